"""What all steps share that drop units: who takes part, who is kept, and the weighting cells."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, first_of, sum_by
from pdcalib.columns import rules
from pdcalib.columns.codes import inverse
from pdcalib.columns.source import Column, Columns
from pdcalib.errors import InputError, number, plural, some, warn
from pdcalib.fitting.steps.base import AppliedStep, Incoming, Replicator
from pdcalib.fitting.steps.cells import JOINED, CellAdjustment, Cells
from pdcalib.variance.taylor.derivative import Adjustment

# A cell's `min_count` and `max_factor`.
CellLimits = tuple[int | None, float | None]


@dataclass(frozen=True)
class Phase:
    """A step that keeps the `flagged` of the units `taking_part`. Others keep their weight.

    Messages call the kept units by the `noun`, and give the `hint` for a cell without any.
    """

    incoming: Incoming
    noun: str
    taking_part: Bools
    flagged: Bools
    hint: str = "Pass min_count=1 to join each to a neighbouring cell, or merge classes yourself."

    @classmethod
    def read(
        cls, incoming: Incoming, noun: str, flag: Column, role: str, among: Column = None
    ) -> Phase:
        reader, units, taking_part = incoming.reader, incoming.units, incoming.weighted
        if among is not None:
            taking_part = taking_part & units.flags(reader, among, "among")
            reader.check()
            if not taking_part.any():
                subject = reader.subject(among, "among")
                raise InputError(f"{subject} is False for all with a weight.")
            incoming.read_only(taking_part)
        flagged = taking_part
        with reader.faults.collecting():
            flagged = units.flags(reader, flag, role)
        return cls(incoming, noun, taking_part, flagged)

    def applied(
        self, adjustment: Adjustment, factors: Floats, remarks: Sequence[str] = ()
    ) -> AppliedStep:
        before = self.incoming.weights
        return AppliedStep(
            before=before,
            weights=before * factors,
            adjustment=adjustment,
            kept=self.flagged | ~self.taking_part,
            remarks=tuple(remarks),
        )

    def cells(self, classes: list[Ints]) -> Cells:
        """The cells of these classes, which are codes by unit, within each area."""
        reader, areas = self.incoming.reader, self.incoming.areas
        area = inverse(reader.grouping(list(areas.names), "by").order)[areas.of_unit]
        return Cells.of(area, classes, self.taking_part)

    def adjust_in_cells(
        self,
        columns: Columns | None,
        role: str,
        limits: CellLimits = (None, None),
        *,
        weighted: bool = True,
    ) -> tuple[AppliedStep, Replicator]:
        """The step in which the kept take over the weight of their cell of `columns`."""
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
        adjustment, remarks = self.with_weak_cells_joined(adjustment, limits, describe)
        return self.applied(adjustment, adjustment.factors, remarks), adjustment.replicated

    def with_weak_cells_joined(
        self, adjustment: CellAdjustment, limits: CellLimits, describe: Callable[[int], str]
    ) -> tuple[CellAdjustment, list[str]]:
        """The adjustment with weak cells joined, and remarks. `describe` names a unit's cell."""
        first = first_of(adjustment.cells.of_unit + 1, adjustment.cells.size + 1)[1:]
        if rules.in_replicate.get() and not any(limits):
            # Within `Replicates.apply`, these weights are those of a replicate.
            limits = 1, None
            if adjustment.is_weak(adjustment.sums, *limits).any() and adjustment.sums[0].any():
                warn(f"A replicate {JOINED}.")
        into = adjustment.groups_to_join(*limits)

        def say(groups: Ints) -> str:
            def say_group(group: int) -> str:
                members = first[into == group]
                return some((f"({describe(unit)})" for unit in members), len(members), sep=" + ")

            return some(map(say_group, groups.tolist()), len(groups), sep="; ")

        adjustment = adjustment.merged(into)
        count, kept, everyone = adjustment.sums
        if len(empty := np.flatnonzero((kept == 0) & (everyone != 0))):
            area, hint = np.append(0, np.cumsum(adjustment.cells.kinship < 0)), self.hint
            if not sum_by(area, count, len(area))[area[empty]].all():
                hint = "There are none in the whole area, so merge it with another."
                hint = hint if self.incoming.areas.names else "There are none at all."
            cells = plural(len(empty), "cell")
            raise InputError(f"There are no {self.noun} in {cells}: {say(empty)}. {hint}")
        if len(weak := np.flatnonzero(adjustment.is_weak(adjustment.sums, *limits))):
            warn(
                f"min_count= or max_factor= cannot be kept in {say(weak)}, which has no neighbour "
                f"left to join. There are as few as {count[weak].min():.0f} {self.noun}, with a "
                f"factor of up to {number((everyone[weak] / kept[weak]).max(), 3)}."
            )
        grown = np.flatnonzero(np.bincount(into) > 1)
        remark = f"Joined {len(into):,} cells into {into[-1] + 1:,}: {say(grown)}."
        return adjustment, [remark] * bool(len(grown))
