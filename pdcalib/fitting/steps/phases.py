"""What all steps share that drop units: who takes part, who is kept, and the weighting cells."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, Sparse, divide, first_of, indicator, sum_by
from pdcalib.columns import rules
from pdcalib.columns.codes import Coded, group, inverse
from pdcalib.columns.source import Column, Columns
from pdcalib.errors import InputError, number, plural, some, warn
from pdcalib.fitting.steps.base import AppliedStep, Incoming, ReplicateBlock, Replicator
from pdcalib.fitting.steps.rates import ResponseRates, WeightingCells
from pdcalib.fitting.steps.unlike_rates import JoinedCells
from pdcalib.variance.taylor.derivative import (
    Adjustment,
    Derivative,
    EquationTerm,
    Hessian,
    TargetErrors,
)

JOINED = "had a cell in which nobody was left, and joined it to a neighbour"
_JOIN = "Pass min_count=1 to join each to a neighbouring cell, or merge classes yourself."
# A cell's `min_count` and `max_factor`.
CellLimits = tuple[int | None, float | None]


@dataclass(frozen=True)
class Cells:
    """Weighting cells, numbered in the order of their areas and labels.

    Attributes
    ----------
    of_unit : (units,), -1 for a unit that takes no part
    kinship : (cells - 1,)
        For two neighbours: -1 in different areas, else how many leading columns they share.
    """

    of_unit: Ints
    kinship: Ints

    @classmethod
    def of(cls, area: Ints, columns: list[Ints], taking_part: Bools) -> Cells:
        """The cells of these codes by unit, which must follow the order of their labels."""
        members = np.flatnonzero(taking_part)
        keys = [codes[members] for codes in (area, *columns)]
        cell, count = group(keys, [int(codes.max(initial=0)) + 1 for codes in keys], len(members))
        first = first_of(cell, count)
        same = np.array([np.diff(codes[first]) == 0 for codes in keys])
        of_unit = np.full(len(area), -1)
        of_unit[members] = cell
        return cls(of_unit, np.cumprod(same, axis=0).sum(axis=0) - 1)

    @property
    def size(self) -> int:
        return len(self.kinship) + 1


def _joined_groups(kinship: Ints, sums: Floats, is_weak: Callable[[Floats], Bools]) -> Ints:
    """The group of each cell. A weak one joins its closer kin, or else the smaller neighbour.

    `sums` is (figures, cells), with the size first. Cells of a `kinship` below 0 stay apart.
    """
    apart = np.ones(len(kinship), bool)
    while True:
        gaps = np.flatnonzero(apart)
        group_sums = np.add.reduceat(sums, np.append(0, gaps + 1), axis=1)
        before, after = np.append([-1], kinship[gaps]), np.append(kinship[gaps], [-1])
        weak = is_weak(group_sums) & (np.maximum(before, after) >= 0)
        if not weak.any():
            return np.append(0, np.cumsum(apart))
        size, place = group_sums[0], np.arange(len(weak))
        in_area = place - np.maximum.accumulate(place * (before < 0))
        # Of two weak neighbours the weaker goes first, which may be enough for both.
        turn = np.where(weak, inverse(np.lexsort((in_area % 2, size))), len(weak))
        goes_first = (before < 0) | (turn < np.roll(turn, 1))
        goes_first &= (after < 0) | (turn < np.roll(turn, -1))
        smaller_before = np.roll(size, 1) <= np.roll(size, -1)
        backwards = (before > after) | ((before == after) & smaller_before)
        apart[gaps[(place - backwards)[weak & goes_first]]] = False


@dataclass(frozen=True)
class CellAdjustment(Adjustment):
    """A factor Σ c / Σ r c for each cell: r marks the kept, and c is the weight or else 1."""

    cells: Cells
    kept: Bools
    before: Floats
    weighted: bool = True

    @cached_property
    def _slot(self) -> Ints:
        """Each unit's slot: its cell if kept, cell + size if dropped, and 2 × size if outside."""
        cell, size = self.cells.of_unit, self.cells.size
        return np.where(cell < 0, 2 * size, cell + size * ~self.kept)

    @cached_property
    def _adding(self) -> Sparse:
        return indicator(self._slot, 2 * self.cells.size + 1).T

    def _sums(self, values: Floats) -> tuple[Floats, Floats]:
        """Each cell's sum over the units that are kept, and over all its units."""
        sums, size = self._adding @ values, self.cells.size
        return sums[:size], sums[:size] + sums[size:-1]

    @cached_property
    def _counted(self) -> Floats:
        return self.before if self.weighted else 1.0 * (self.before != 0)

    @cached_property
    def sums(self) -> Floats:
        """How many units are kept, Σ c over those, and Σ c over everyone, (3, cells)."""
        return np.array([self._sums(1.0 * (self.before != 0))[0], *self._sums(self._counted)])

    def _on_units(self, factors: Floats) -> Floats:
        """Each unit's factor: its cell's if it is kept, 0 if dropped, and 1 if outside."""
        outside = np.ones((1, *factors.shape[1:]))
        return np.concatenate([factors, np.zeros(factors.shape), outside]).take(self._slot, axis=0)

    @cached_property
    def factors(self) -> Floats:
        return self._on_units(divide(self.sums[2], self.sums[1], 0.0))

    def is_weak(self, sums: Floats, min_count: int | None, max_factor: float | None) -> Bools:
        """Whether each cell with these `sums` keeps too few units, or has too large a factor."""
        count, kept, everyone = sums
        too_large = everyone > max_factor * kept * (1 + 1e-12) if max_factor else False
        return np.asarray(((count < (min_count or 0)) | too_large) & (everyone != 0))

    def groups_to_join(self, min_count: int | None, max_factor: float | None) -> Ints:
        """The group that each cell must join, within its area."""
        is_weak = partial(self.is_weak, min_count=min_count, max_factor=max_factor)
        return _joined_groups(self.cells.kinship, self.sums, is_weak)

    def merged(self, into: Ints) -> CellAdjustment:
        of_unit = np.where(self.cells.of_unit < 0, -1, into[self.cells.of_unit])
        return replace(self, cells=Cells(of_unit, self.cells.kinship[np.diff(into) > 0]))

    def replicated(self, block: ReplicateBlock) -> Floats:
        counted = block.weights if self.weighted else block.copies * (block.weights != 0)
        weights, emptied = self.applied_to(block.weights, counted)
        block.report(JOINED, emptied)
        return weights

    def applied_to(self, weights: Floats, counted: Floats) -> tuple[Floats, Ints]:
        """The adjusted weights (units, replicates), and the replicates that had cells joined."""
        kept, everyone = self._sums(counted)
        emptied = np.flatnonzero(((kept == 0) & (everyone != 0)).any(axis=0))
        for column in emptied:
            sums = np.array([self.sums[0], kept[:, column], everyone[:, column]])
            # A whole area may be emptied too, and then it joins the next.
            into = _joined_groups(self.cells.kinship + 1, sums, lambda s: (s[1] == 0) & (s[2] != 0))
            kept[:, column] = sum_by(into, sums[1], len(into))[into]
            everyone[:, column] = sum_by(into, sums[2], len(into))[into]
        adjusted = self._on_units(divide(everyone, kept, 0.0))
        adjusted *= weights
        return adjusted, emptied

    def derivative(self, *, replicated: bool) -> Derivative:
        size, inside = self.cells.size, self.cells.of_unit >= 0
        cell = np.maximum(self.cells.of_unit, 0)
        hessian, response = self._sums(self.before)[0], self.before * (inside & self.kept)
        # Counts are put on the scale of the weights, so that H is the same either way.
        counted = self._counted * inside * divide(hessian, self.sums[1], 0.0)[cell]
        members, rows = indicator(cell, size), sparse.eye_array(size, format="csr")
        follows = 1.0 * inside * self.weighted
        return Derivative(
            hessian=Hessian.diagonal(hessian, rows, np.arange(size)),
            cells=members,
            response=response,
            root=None,
            slope=self.factors,
            pull=response,
            retention=np.clip(divide(np.ones(1), self.factors, 1.0), 0, 1),
            terms=[
                EquationTerm(members, rows, counted * self.factors, follows * self.factors),
                EquationTerm(members, rows, -counted, -follows, lag=1),
            ],
            target_errors=TargetErrors.none(size),
        )


def say_none_in_area(incoming: Incoming) -> str:
    """The hint for an area in which no unit is kept."""
    if incoming.areas.names:
        return "There are none in the whole area, so merge it with another."
    return "There are none at all."


@dataclass(frozen=True)
class Phase:
    """A step that keeps the `flagged` of the units `taking_part`. Others keep their weight.

    Messages call the kept units by the `noun`. A step that cannot join cells has a `hint` for a
    cell without any.
    """

    incoming: Incoming
    noun: str
    taking_part: Bools
    flagged: Bools
    hint: str = ""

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
            incoming.excuse_all_but(taking_part)
        flagged = taking_part
        with reader.faults.collecting():
            flagged = units.flags(reader, flag, role)
        return cls(incoming, noun, taking_part, flagged)

    def applied(
        self,
        adjustment: Adjustment,
        factors: Floats,
        remarks: Sequence[str] = (),
        cells: WeightingCells | None = None,
    ) -> AppliedStep:
        """The step. Without `cells`, its rates are those of each area."""
        before = self.incoming.weights
        if cells is None:
            areas = self.cells([])
            cells = self.labelled(areas, np.arange(areas.size), [])
        weights = before * factors
        return AppliedStep(
            before=before,
            weights=weights,
            adjustment=adjustment,
            kept=self.flagged | ~self.taking_part,
            rates=ResponseRates.of(cells, self.flagged, before, weights),
            remarks=tuple(remarks),
        )

    def labelled(self, cells: Cells, group: Ints, classes: Sequence[Coded]) -> WeightingCells:
        """The cells with the labels of their areas and `classes`, which are by row."""
        reader, units = self.incoming.reader, self.incoming.units
        rows = units.first[first_of(cells.of_unit + 1, cells.size + 1)[1:]]
        columns = [*(reader.coded(name, "by") for name in self.incoming.areas.names), *classes]
        labels = [(column.name, column.labels.take(column.codes[rows])) for column in columns]
        return WeightingCells(cells.of_unit, labels, group)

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
                self.incoming.require_classes(column, role, self.flagged)
        reader.check()
        coded = [reader.coded(column, role).in_order() for column in reader.listed(columns)]
        cells = self.cells([units.of(column.codes) for column in coded])

        def describe(unit: int) -> str:
            key = reader.grouping([*self.incoming.areas.names, *reader.listed(columns)], role)
            return key.describe(key.codes[units.first[unit]]) or "all"

        adjustment = CellAdjustment(cells, self.flagged, self.incoming.weights, weighted)
        variables = [[column] for column in reader.listed(columns)]
        adjustment, into, remarks = self.with_weak_cells_joined(
            adjustment, limits, describe, variables
        )
        applied = self.applied(
            adjustment, adjustment.factors, remarks, self.labelled(cells, into, coded)
        )
        return applied, adjustment.replicated

    def with_weak_cells_joined(
        self,
        adjustment: CellAdjustment,
        limits: CellLimits,
        describe: Callable[[int], str],
        variables: list[list[Column]],
    ) -> tuple[CellAdjustment, Ints, list[str]]:
        """The adjustment with weak cells joined, the group that each cell went into, and remarks.

        `describe` names a unit's cell, and `variables` has the columns of the classes behind it.
        """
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

        apart, adjustment = adjustment, adjustment.merged(into)

        def say_unlike(groups: Ints) -> str:
            if groups[-1] + 1 == len(groups) or rules.in_replicate.get():
                return ""
            joined = JoinedCells(
                self.incoming, apart.cells.of_unit, self.flagged, groups, self.noun
            )
            return joined.say_unlike(lambda cell: describe(first[cell]), variables)

        count, kept, everyone = adjustment.sums
        if len(empty := np.flatnonzero((kept == 0) & (everyone != 0))):
            area, hint = np.append(0, np.cumsum(adjustment.cells.kinship < 0)), self.hint
            if not sum_by(area, count, len(area))[area[empty]].all():
                hint = say_none_in_area(self.incoming)
            elif not hint:
                unlike = say_unlike(apart.groups_to_join(1, None))
                hint = f"Their neighbours cannot stand in for them. {unlike}" if unlike else _JOIN
            cells = plural(len(empty), "cell")
            raise InputError(f"There are no {self.noun} in {cells}: {say(empty)}. {hint}")
        if unlike := say_unlike(into):
            warn(f"min_count= or max_factor= joined cells whose rates plainly differ. {unlike}")
        if len(weak := np.flatnonzero(adjustment.is_weak(adjustment.sums, *limits))):
            warn(
                f"min_count= or max_factor= cannot be kept in {say(weak)}, which has no neighbour "
                f"left to join. There are as few as {count[weak].min():.0f} {self.noun}, with a "
                f"factor of up to {number((everyone[weak] / kept[weak]).max(), 3)}."
            )
        grown = np.flatnonzero(np.bincount(into) > 1)
        remark = f"Joined {len(into):,} cells into {into[-1] + 1:,}: {say(grown)}."
        return adjustment, into, [remark] * bool(len(grown))
