"""Adjustment within cells: those who are kept take over the weight of those who are dropped."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, Sparse, divide, first_of, indicator, sum_by
from pdcalib.columns.codes import group, inverse
from pdcalib.fitting.steps.base import ReplicateBlock
from pdcalib.variance.taylor.derivative import (
    Adjustment,
    Derivative,
    EquationTerm,
    Hessian,
    TargetErrors,
)

JOINED = "had a cell in which nobody was left, and joined it to a neighbour"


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


def joined_groups(kinship: Ints, sums: Floats, is_weak: Callable[[Floats], Bools]) -> Ints:
    """The group of each cell. A weak one joins its closer kin, or else the smaller neighbour.

    `sums` is (figures, cells), with the size first. Cells of a `kinship` below 0 stay apart.
    """
    apart = np.ones(len(kinship), bool)
    while True:
        gaps = np.flatnonzero(apart)
        group_sums = np.add.reduceat(sums, np.append(0, gaps + 1), axis=1)
        before, after = np.append(-1, kinship[gaps]), np.append(kinship[gaps], -1)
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
        return joined_groups(self.cells.kinship, self.sums, is_weak)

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
            into = joined_groups(self.cells.kinship + 1, sums, lambda s: (s[1] == 0) & (s[2] != 0))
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
