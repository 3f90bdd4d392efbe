"""The steps that drop units: unknown eligibility, nonresponse and a second phase."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints, first_of, sum_by
from pdcalib.columns import rules
from pdcalib.columns.codes import inverse
from pdcalib.columns.numerals import is_number
from pdcalib.columns.source import Column, Columns
from pdcalib.errors import InputError, number, plural, some, warn
from pdcalib.fitting.steps.base import AppliedStep, Incoming, ReplicateBlock, Replicator
from pdcalib.fitting.steps.cells import JOINED, CellAdjustment, Cells, KnownChances
from pdcalib.fitting.steps.choices import Eligibility, Nonresponse, Subsample
from pdcalib.fitting.steps.propensity import Predictors, PropensityModel
from pdcalib.fitting.steps.quantiles import AreaQuantiles


@dataclass(frozen=True)
class _Wording:
    name: str
    kept: str
    hint: str


_JOIN = "Pass min_count=1 to join each to a neighbouring cell, or merge classes yourself."
_ELIGIBILITY = _Wording("eligibility", "resolved cases", _JOIN)
_NONRESPONSE = _Wording("nonresponse", "respondents", _JOIN)
_SUBSAMPLE = _Wording("subsample", "selected units", "Merge each with a similar stratum.")


@dataclass(frozen=True)
class _Phase:
    """Those who are `taking_part` are kept or dropped. The others keep their weight."""

    incoming: Incoming
    wording: _Wording
    taking_part: Bools
    flagged: Bools

    @classmethod
    def read(
        cls, incoming: Incoming, wording: _Wording, flag: Column, role: str, among: Column = None
    ) -> _Phase:
        reader, units, taking_part = incoming.reader, incoming.units, incoming.weighted
        if among is not None:
            taking_part = taking_part & units.flags(reader, among, "among")
            reader.check()
            if not taking_part.any():
                raise InputError(
                    f"{reader.subject(among, 'among')} is False for all with a weight."
                )
            incoming.read_only(taking_part)
        flagged = taking_part
        with reader.faults.collecting():
            flagged = units.flags(reader, flag, role)
        return cls(incoming, wording, taking_part, flagged)

    def applied(
        self, adjustment: CellAdjustment | KnownChances | PropensityModel, remarks: list[str]
    ) -> AppliedStep:
        before = self.incoming.weights
        return AppliedStep(
            name=self.wording.name,
            before=before,
            weights=before * adjustment.factors,
            adjustment=adjustment,
            kept=self.flagged | ~self.taking_part,
            remarks=tuple(remarks),
        )

    def cells(self, classes: list[Ints]) -> Cells:
        reader, areas = self.incoming.reader, self.incoming.areas
        area = inverse(reader.grouping(list(areas.names), "by").order)[areas.of_unit]
        return Cells.of(area, classes, self.taking_part)

    def by_columns(
        self,
        columns: Columns | None,
        role: str,
        limits: tuple[int | None, float | None] = (None, None),
        *,
        weighted: bool = True,
    ) -> tuple[AppliedStep, Replicator]:
        reader, units = self.incoming.reader, self.incoming.units
        with reader.faults.collecting():
            units.groups(reader, columns, role)
            for column in reader.listed(columns):
                self.incoming.require_classes(column, role)
        reader.check()
        coded = [reader.coded(column, role).in_order() for column in reader.listed(columns)]
        cells = self.cells([units.of(column.codes) for column in coded])

        def describe(unit: int) -> str:
            key = reader.grouping([*self.incoming.areas.names, *reader.listed(columns)], role)
            return key.describe(key.codes[units.first[unit]]) or "all"

        adjustment = CellAdjustment(cells, self.flagged, self.incoming.weights, weighted)
        adjustment, remarks = self.strengthened(adjustment, limits, describe)
        return self.applied(adjustment, remarks), adjustment.replicated

    def strengthened(
        self,
        adjustment: CellAdjustment,
        limits: tuple[int | None, float | None],
        describe: Callable[[int], str],
    ) -> tuple[CellAdjustment, list[str]]:
        """With weak cells joined, and a remark on that. `describe` names the cell of a unit."""
        first = first_of(adjustment.cells.of_unit + 1, adjustment.cells.size + 1)[1:]
        if rules.in_replicate.get() and not any(limits):
            # Within `Replicates.apply`, these weights are those of a replicate.
            limits = 1, None
            if adjustment.weak(adjustment.sums, *limits).any() and adjustment.sums[0].any():
                warn(f"A replicate {JOINED}.")
        into, wording = adjustment.strengthened(*limits), self.wording

        def name(groups: Ints) -> str:
            def one(own: int) -> str:
                members = first[into == own]
                return some((f"({describe(unit)})" for unit in members), len(members), sep=" + ")

            return some(map(one, groups.tolist()), len(groups), sep="; ")

        adjustment = adjustment.merged(into)
        count, kept, everyone = adjustment.sums
        if len(empty := np.flatnonzero((kept == 0) & (everyone != 0))):
            area, hint = np.append(0, np.cumsum(adjustment.cells.kinship < 0)), wording.hint
            if not sum_by(area, count, len(area))[area[empty]].all():
                hint = "There are none in the whole area, so merge it with another."
                hint = hint if self.incoming.areas.names else "There are none at all."
            cells = plural(len(empty), "cell")
            raise InputError(f"There are no {wording.kept} in {cells}: {name(empty)}. {hint}")
        if len(weak := np.flatnonzero(adjustment.weak(adjustment.sums, *limits))):
            warn(
                f"min_count= or max_factor= cannot be kept in {name(weak)}, which has no neighbour "
                f"left to join. There are as few as {count[weak].min():.0f} {wording.kept}, with a "
                f"factor of up to {number((everyone[weak] / kept[weak]).max(), 3)}."
            )
        grown = np.flatnonzero(np.bincount(into) > 1)
        remark = f"Joined {len(into):,} cells into {into[-1] + 1:,}: {name(grown)}."
        return adjustment, [remark] * bool(len(grown))


def apply_eligibility(step: Eligibility, incoming: Incoming) -> tuple[AppliedStep, Replicator]:
    phase = _Phase.read(incoming, _ELIGIBILITY, step.resolved, "resolved")
    return phase.by_columns(step.cells, "cells", (step.min_count, step.max_factor))


def apply_subsample(step: Subsample, incoming: Incoming) -> tuple[AppliedStep, Replicator]:
    phase = _Phase.read(incoming, _SUBSAMPLE, step.selected, "selected")
    if step.probability is None:
        return phase.by_columns(step.strata, "Subsample: strata", weighted=False)
    reader, given = incoming.reader, step.probability
    reader.check()
    kept = phase.flagged & phase.taking_part
    if not kept.any():
        raise InputError(f"{reader.subject(step.selected, 'selected')} is False in every row.")
    incoming.read_only(kept)
    if is_number(given) and not reader.has(given):
        given = pd.Series(given, reader.frame.index, float, "probability")
    chance = incoming.units.numbers(reader, given, "Subsample: probability", rules.PROBABILITY)
    reader.check()
    adjustment = KnownChances(kept, chance.copy())
    applied = phase.applied(adjustment, [])
    before, after = incoming.weights.sum(), applied.weights.sum()
    # One unit more or less is no sign, even where all were certain.
    se = np.sqrt((1 - chance) @ applied.weights**2 + np.mean(incoming.weights**2 / chance))
    if abs(after - before) > 5 * se:
        warn(
            f"probability= of the Subsample does not fit who was selected: the weights summed to "
            f"{number(before, 4)} before it, and now to {number(after, 4)}."
        )
    return applied, adjustment.replicated


def apply_nonresponse(step: Nonresponse, incoming: Incoming) -> tuple[AppliedStep, Replicator]:
    phase = _Phase.read(incoming, _NONRESPONSE, step.responded, "responded", step.among)
    limits = step.min_count, step.max_factor
    if step.predictors is None:
        return phase.by_columns(step.cells, "cells", limits, weighted=step.weighted)
    predictors = Predictors.read(incoming, step.predictors, phase.taking_part)
    model = PropensityModel.of(
        incoming, predictors, phase.taking_part, phase.flagged, weighted=step.weighted
    )
    if step.classes is None:
        model.check_represented(incoming)
        return phase.applied(model, predictors.remarks), model.replicated
    cut = partial(_in_classes, phase, step.classes)
    adjustment, classes = cut(model.propensities, incoming.weights)

    def describe(unit: int) -> str:
        area = incoming.areas.each().describe(incoming.areas.of_unit[unit])
        return ", ".join(filter(None, [area, f"propensity class {classes[unit] + 1}"]))

    def replicated(block: ReplicateBlock) -> Floats:
        weights = model.propensities_in(block)
        for column, before in enumerate(block.weights.T):
            own = cut(np.array(weights[:, column]), np.array(before))[0]
            own = own.merged(own.strengthened(*limits))
            weights[:, [column]], emptied = own.applied_to(*[own.before[:, None]] * 2)
            block.report(JOINED, emptied + column)
        return weights

    adjustment, remarks = phase.strengthened(adjustment, limits, describe)
    return phase.applied(adjustment, [*predictors.remarks, *remarks]), replicated


def _in_classes(
    phase: _Phase, count: int, propensities: Floats, weights: Floats
) -> tuple[CellAdjustment, Ints]:
    """Cut at the unweighted quantiles of each area. A tie goes to the lower class."""
    areas, live = phase.incoming.areas, phase.taking_part & (weights != 0)
    quantiles = AreaQuantiles(propensities, 1.0 * live, areas.of_unit, areas.size)
    above = [propensities > quantiles.at(own / count)[areas.of_unit] for own in range(1, count)]
    classes = np.sum(above, axis=0)
    return CellAdjustment(phase.cells([classes]), phase.flagged, weights), classes
