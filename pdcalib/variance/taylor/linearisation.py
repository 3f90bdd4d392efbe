"""Taylor linearisation: Var(θ) ≈ Var(Σ w z), for the influence function z (Deville 1999)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pdcalib.arrays import Floats, Ints, Sparse, indicator, scale_rows
from pdcalib.design.stages import Stage
from pdcalib.variance.taylor.derivative import Derivative
from pdcalib.variance.taylor.leverage import kept_shares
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
    derivatives : of the fit's adjustments, in the order in which they were made
    """

    stages: list[Stage]
    weights: Floats
    first_row: Ints | None = None
    unit_of_row: Ints | None = None
    derivatives: list[Derivative] = field(default_factory=list)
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

    def kept_shares(self, stages: list[Stage]) -> Floats | None:
        """By row of the frame: how much variance the last adjustment leaves in the residuals."""
        first = slice(None) if self.first_row is None else self.first_row
        drawn = [(stage, stage.psu_of_row[first]) for stage in stages if stage.fpc.any()]
        kept = kept_shares(self.derivatives[-1], self.weights, drawn)
        return kept if kept is None or self.unit_of_row is None else kept[self.unit_of_row]

    def of_residuals(self) -> Linearisation:
        """With every target taken as a constant."""
        return replace(self, derivatives=[own.with_fixed_targets() for own in self.derivatives])

    def variance(self, influence: Influence) -> Floats:
        shared = influence.shared
        influence = Influence(
            self._placing(influence.own), self._placing(shared), influence.loadings
        )
        cost, count = self._entries(influence), influence.own.shape[1]
        width = influence.shared.shape[1]
        width += sum(derivative.problem.n_controls for derivative in self.derivatives)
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
            if self.derivatives:
                return np.asarray(sum(own.residual_entries(values) for own in self.derivatives))
            return 1.0 * np.bincount(values.indices, minlength=values.shape[1])

        through_shared = (influence.loadings != 0).T @ residual_entries(influence.shared)
        return np.asarray(residual_entries(influence.own) + through_shared)

    def _written_out(self, influence: Influence) -> Floats:
        values = influence.own
        if influence.shared.shape[1]:
            values = values - influence.shared @ influence.loadings
        parts, variance = scale_rows(values, self.weights), np.zeros(values.shape[1])
        for derivative in reversed(self.derivatives):
            coefficients = derivative.coefficients(values)
            variance += derivative.target_errors.variance(coefficients)
            by_group = derivative.group_rows @ coefficients
            if self._psu_totals:
                parts = parts - derivative.per_copy @ by_group
            if derivative is not self.derivatives[0]:
                values = scale_rows(values, derivative.slope) - derivative.per_weight @ by_group
        for stage, adder in self._psu_totals:
            variance += stage.variance(adder(parts))
        return variance

    def _expanded(self, shared: Sparse, placed: Sparse) -> ExpandedVariance:
        """The last is kept, since the blocks of a table share their denominators."""
        known_as = shared if shared.shape[1] else None
        if self._kept is None or self._kept[0] is not known_as:
            self._kept = (
                known_as,
                ExpandedVariance(self._psu_totals, self.weights, self.derivatives, placed),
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
