"""Taylor linearisation: Var(θ) ≈ Var(Σ w z), for the influence function z (Deville 1999)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pdcalib.arrays import Floats, Ints, Sparse, indicator, scale_rows, sum_by
from pdcalib.design.stages import Stage
from pdcalib.solver.regression import regress
from pdcalib.variance.taylor.greg_residuals import GregRegression
from pdcalib.variance.taylor.many_domains import ENTRIES_AT_ONCE, ExpandedVariance, in_batches

# Up to this many totals and denominators, their products with each other are cheap.
_FEW_SHARED = 2000
# A difference of squares that is smaller than this share of them has lost too many digits.
_CANCELLED = 1e-6


@dataclass(frozen=True)
class Influence:
    """Linearised variables z = `own - shared @ loadings`, which would be dense if written out.

    Attributes
    ----------
    own : (rows, figures)
    shared : (rows, denominators)
    loadings : (denominators, figures)
    """

    own: Sparse
    shared: Sparse
    loadings: Sparse

    @classmethod
    def of(cls, own: Sparse) -> Influence:
        return cls(own, sparse.csr_array((own.shape[0], 0)), sparse.csr_array((0, own.shape[1])))

    def combined(self, weights: Sparse) -> Influence:
        """Of sums of these figures, by `weights` (figures, sums)."""
        return replace(self, own=self.own @ weights, loadings=self.loadings @ weights)


@dataclass
class Linearisation:
    """Its units are those of the fit, or else the rows.

    Attributes
    ----------
    weights, first_row : (units,)
    unit_of_row : (rows of the frame,), or None if they are the units
    """

    stages: list[Stage]
    weights: Floats
    first_row: Ints | None = None
    unit_of_row: Ints | None = None
    regression: GregRegression | None = None
    _kept: tuple[Sparse | None, ExpandedVariance] | None = field(default=None, init=False)

    @cached_property
    def _psu_totals(self) -> list[tuple[Stage, Callable[[Sparse], Sparse]]]:
        """Each stage that has a variance, with the way from (units, columns) to (psus, columns)."""
        first = slice(None) if self.first_row is None else self.first_row
        return [
            (stage, _adder(stage.psu_of_row[first], stage.n_psus))
            for stage in self.stages
            if stage.fpc.any()
        ]

    @cached_property
    def _placing(self) -> Callable[[Sparse], Sparse]:
        rows = np.arange(len(self.weights)) if self.unit_of_row is None else self.unit_of_row
        return _adder(rows, len(self.weights))

    def variance(self, influence: Influence) -> Floats:
        shared = influence.shared
        influence = Influence(
            self._placing(influence.own), self._placing(shared), influence.loadings
        )
        cost, count = self._entries(influence), influence.own.shape[1]
        width = influence.shared.shape[1]
        width += 0 if self.regression is None else self.regression.problem.n_controls
        variance, left = np.zeros(count), np.arange(count)
        if _worth_expanding(cost.sum(), influence.own.nnz + len(self.weights), count, width):
            expansion = self._expanded(shared, influence.shared)
            variance, size = expansion.variance(influence.own, influence.loadings)
            left = np.flatnonzero(variance < _CANCELLED * size)
        for run in in_batches(cost[left]):
            chosen = indicator(left[run], count).T.tocsr()
            whole = len(run) == count
            variance[left[run]] = self._written_out(
                influence if whole else influence.combined(chosen)
            )
        return variance

    def _entries(self, influence: Influence) -> Floats:
        """What writing out each figure's residuals would take."""

        def residual_entries(values: Sparse) -> Floats:
            if self.regression is not None:
                return self.regression.residual_entries(values)
            return 1.0 * np.bincount(values.indices, minlength=values.shape[1])

        through_shared = (influence.loadings != 0).T @ residual_entries(influence.shared)
        return np.asarray(residual_entries(influence.own) + through_shared)

    def _written_out(self, influence: Influence) -> Floats:
        values, regression = influence.own, self.regression
        if influence.shared.shape[1]:
            values = values - influence.shared @ influence.loadings
        parts, variance = scale_rows(values, self.weights), np.zeros(values.shape[1])
        if regression is not None:
            moments = regression.cell_moments(values.T.tocsr()) @ regression.cell_rows
            coefficients = regress(regression.problem, moments.T.tocsr())
            parts = parts - regression.weighted_cells @ (regression.cell_totals @ coefficients)
            target_errors = regression.target_errors @ coefficients
            variance += sum_by(target_errors.indices, target_errors.data**2, len(variance))
        for stage, adder in self._psu_totals:
            variance += stage.variance(adder(parts))
        return variance

    def _expanded(self, shared: Sparse, placed: Sparse) -> ExpandedVariance:
        """The last is kept, since the blocks of a table share their denominators."""
        known_as = shared if shared.shape[1] else None
        if self._kept is None or self._kept[0] is not known_as:
            self._kept = (
                known_as,
                ExpandedVariance(self._psu_totals, self.weights, self.regression, placed),
            )
        return self._kept[1]


def _adder(psu: Ints, count: int) -> Callable[[Sparse], Sparse]:
    if np.array_equal(psu, np.arange(count)):
        return lambda values: values
    summing = indicator(psu, count).T.tocsr()
    return lambda values: summing @ values


def _worth_expanding(written_out: float, entries: int, figures: int, shared: int) -> bool:
    expanded = 2 * entries + figures * shared + shared**3 / 100
    return shared <= _FEW_SHARED and written_out > max(expanded, ENTRIES_AT_ONCE / 20)
