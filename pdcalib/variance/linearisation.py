"""The variance of statistics, from that of weighted totals which vary as they do."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pdcalib.arrays import Floats, Ints, Sparse, chained, indicator, scale_rows, sum_by
from pdcalib.solver.regression import regress, regression_matrix
from pdcalib.variance.residuals import Regression
from pdcalib.variance.stages import Stage

ENTRIES_AT_ONCE = 5_000_000
# Up to this many totals and denominators, their products with each other are cheap.
_FEW_SHARED = 2000
# A difference of squares that is smaller than this share of them has lost too many digits.
_CANCELLED = 1e-6


@dataclass(frozen=True)
class Influence:
    """The variables `own - shared @ loadings`, which would be dense if written out.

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


@dataclass(frozen=True)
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
    regression: Regression | None = None

    @cached_property
    def _adders(self) -> list[tuple[Stage, Callable[[Sparse], Sparse]]]:
        """Each stage that has a variance, with the way from (units, columns) to (psus, columns)."""
        first = slice(None) if self.first_row is None else self.first_row
        return [
            (stage, _adder(stage.psu_of_row[first], stage.n_psus))
            for stage in self.stages
            if stage.correction.any()
        ]

    def variance(self, influence: Influence) -> Floats:
        if self.unit_of_row is not None:
            placing = indicator(self.unit_of_row, len(self.weights)).T.tocsr()
            influence = Influence(
                placing @ influence.own, placing @ influence.shared, influence.loadings
            )
        cost, count = self._entries(influence), influence.own.shape[1]
        width = influence.shared.shape[1]
        width += 0 if self.regression is None else self.regression.problem.n_controls
        variance, left = np.zeros(count), np.arange(count)
        if _worth_expanding(cost.sum(), influence.own.nnz + len(self.weights), count, width):
            variance, size = self._expanded(influence)
            left = np.flatnonzero(variance < _CANCELLED * size)
        for run in in_runs(cost[left]):
            chosen = indicator(left[run], count).T.tocsr()
            whole = len(run) == count
            variance[left[run]] = self._written_out(
                influence if whole else influence.combined(chosen)
            )
        return variance

    def _entries(self, influence: Influence) -> Floats:
        """What writing out each figure's residuals would take."""

        def reach(values: Sparse) -> Floats:
            if self.regression is not None:
                return self.regression.reach(values)
            return 1.0 * np.bincount(values.indices, minlength=values.shape[1])

        through_shared = (influence.loadings != 0).T @ reach(influence.shared)
        return np.asarray(reach(influence.own) + through_shared)

    def _written_out(self, influence: Influence) -> Floats:
        values, regression = influence.own, self.regression
        if influence.shared.shape[1]:
            values = values - influence.shared @ influence.loadings
        parts, variance = scale_rows(values, self.weights), np.zeros(values.shape[1])
        if regression is not None:
            moments = regression.cell_moments(values.T.tocsr()) @ regression.cell_rows
            coefficients = regress(regression.problem, moments.T.tocsr())
            parts = parts - regression.carriers @ (regression.terms @ coefficients)
            noise = regression.noise @ coefficients
            variance += sum_by(noise.indices, noise.data**2, len(variance))
        for stage, adder in self._adders:
            variance += stage.spread(adder(parts))
        return variance

    def _expanded(self, influence: Influence) -> tuple[Floats, Floats]:
        """Each variance as that of `own`, less twice a covariance, plus that of the rest.

        The residuals are never formed, so that time is linear in rows plus figures. Also returns
        the size of the terms that cancel.
        """
        regression, own = self.regression, influence.own
        blocks = [] if regression is None else [(regression.carriers, regression.terms)]
        if (count := influence.shared.shape[1]) or not blocks:
            blocks.append((scale_rows(influence.shared, self.weights), sparse.eye_array(count)))
        sides, terms = (
            [side for side, _ in blocks],
            sparse.block_diag([t for _, t in blocks], "csr"),
        )
        carriers = sparse.hstack(sides, format="csr") if len(sides) > 1 else sides[0]
        parts = scale_rows(own, self.weights)
        slopes_of = self._slopes(influence)
        square, stages = np.zeros((terms.shape[1],) * 2), []
        variance, size = np.zeros((2, own.shape[1]))
        if regression is not None:
            width = regression.problem.n_controls
            square[:width, :width] = _dense(regression.noise.T @ regression.noise)
        for stage, adder in self._adders:
            totals, shared = adder(parts), _SharedTotals(stage, adder(carriers), terms)
            stages.append((totals.T.tocsr(), shared))
            square += shared.square()
            variance += stage.spread(totals)
            size += stage.scale @ totals.power(2)
        for run in in_runs(np.full(own.shape[1], len(square))):
            span = slice(run[0], run[-1] + 1)
            slopes = slopes_of(span)
            rest = np.einsum("ij,ij->i", slopes @ square, slopes)
            variance[span] += rest
            size[span] += np.abs(rest)
            for totals, shared in stages:
                variance[span] -= 2 * np.einsum("ij,ij->i", shared.cross(totals[span]), slopes)
        return variance, size

    def _slopes(self, influence: Influence) -> Callable[[slice], Floats]:
        """For a run of figures: their coefficients on the totals, and then their loadings."""
        regression, loadings = self.regression, influence.loadings.T.tocsr()
        if regression is None:
            return lambda span: _dense(loadings[span])
        solving, rows = regression_matrix(regression.problem), _compact(regression.cell_rows)
        own, shared = (
            regression.cell_moments(m.T.tocsr()) for m in (influence.own, influence.shared)
        )
        of_shared = _dense(shared @ rows)

        def slopes(span: slice) -> Floats:
            moments = _dense(own[span] @ rows)
            if not len(of_shared):
                return moments @ solving
            fitted = (moments - loadings[span] @ of_shared) @ solving
            return np.hstack([fitted, _dense(loadings[span])])

        return slopes


def _adder(psu: Ints, count: int) -> Callable[[Sparse], Sparse]:
    if np.array_equal(psu, np.arange(count)):
        return lambda values: values
    summing = indicator(psu, count).T.tocsr()
    return lambda values: summing @ values


def _worth_expanding(written_out: float, entries: int, figures: int, shared: int) -> bool:
    expanded = 4 * entries + figures * shared + shared**3 / 100
    return shared <= _FEW_SHARED and written_out > max(expanded, ENTRIES_AT_ONCE / 20)


class _SharedTotals:
    """A stage's totals of the variables that figures share: `carriers @ terms`, by PSU."""

    def __init__(self, stage: Stage, carriers: Sparse, terms: Sparse) -> None:
        if carriers.nnz > 3 * stage.n_psus:
            # Only for PSUs of a unit or so does it pay to keep the product apart.
            carriers, terms = carriers @ terms, sparse.eye_array(terms.shape[1], format="csr")
        self.stage, self._carriers, self._terms = stage, carriers, _compact(terms)
        self._scaled = scale_rows(carriers, stage.scale)
        means, sums = (each @ carriers @ terms for each in (stage.centres, stage.by_centre))
        self._means, self._sums = _compact(means), _compact(sums)
        self._against = _compact(scale_rows(means, stage.mass) - sums)
        self._to_means, self._to_sums = (
            each.T.toarray() if each.shape[0] == 1 else each.T.tocsr()
            for each in (stage.centres, stage.by_centre)
        )

    def cross(self, totals: Sparse) -> Floats:
        """The covariances (figures, shared), for totals (figures, psus)."""
        plain = _dense(chained(totals, self._scaled) @ self._terms)
        plain += _dense((totals @ self._to_means) @ self._against)
        plain -= _dense((totals @ self._to_sums) @ self._means)
        return plain

    def square(self) -> Floats:
        terms, carriers = self._terms, self._carriers
        plain = _dense(terms.T @ ((carriers.T.tocsr() @ self._scaled) @ terms))
        return plain + _dense(self._means.T @ self._against) - _dense(self._sums.T @ self._means)


def _compact(matrix: Sparse) -> Sparse | Floats:
    """Dense where that is small, since products with it are then much quicker."""
    return matrix.toarray() if np.prod(matrix.shape) <= ENTRIES_AT_ONCE else matrix


def _dense(matrix: Sparse | Floats) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def in_runs(entries: Floats) -> list[Ints]:
    """The positions, cut into runs whose entries are few enough to hold at once."""
    cuts = np.flatnonzero(np.diff(np.cumsum(entries) // ENTRIES_AT_ONCE)) + 1
    return np.split(np.arange(len(entries)), cuts) if len(entries) else []
