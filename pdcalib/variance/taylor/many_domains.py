"""Var(y - XB) = Var(y) - 2 Cov(y, X) B + B' Var(X) B, for many domains at once.

The residuals are never formed, so time is linear in rows plus figures.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy
from scipy import sparse

from pdcalib.arrays import (
    ENTRIES_AT_ONCE,
    Floats,
    Ints,
    Sparse,
    are_equal,
    chained,
    compact,
    dense,
    indicator,
    offsets,
    scale_rows,
    squared_entries,
    with_entries,
)
from pdcalib.blas import single_threaded_blas
from pdcalib.design.stages import Draw, Stage, is_well_filled
from pdcalib.solver.regression import regression_matrix
from pdcalib.variance.taylor.derivative import Derivative, EquationTerm, TargetErrors, side_by_side


def in_batches(entries: Floats) -> list[Ints]:
    """The positions, cut into runs whose entries are few enough to hold at once."""
    cuts = np.flatnonzero(np.diff(np.cumsum(entries) // ENTRIES_AT_ONCE)) + 1
    return np.split(np.arange(len(entries)), cuts) if len(entries) else []


class Expansion:
    """The expansion of variances, with all that depends only on the shared variables at hand.

    Those are the `denominators`, and then the equations of each adjustment, the last one first.
    """

    def __init__(
        self,
        draws: list[Draw],
        weights: Floats,
        derivatives: list[Derivative],
        reference: TargetErrors | None,
        denominators: Sparse,
    ) -> None:
        backwards, count = derivatives[::-1], denominators.shape[1]
        starts = count + offsets(np.array([step.hessian.size for step in backwards], np.intp))
        width = int(starts[-1])
        of_all = indicator(np.arange(count), width)
        positions = reversed(range(len(derivatives)))
        terms = [
            _PlacedTerm(position, term, term.rows @ indicator(np.arange(start, end), width))
            for position, start, end in zip(positions, starts, starts[1:], strict=False)
            for term in derivatives[position].terms
        ]
        self._weights = weights
        self._last_covariance: tuple[Sparse, Sparse, tuple[Floats, Floats]] | None = None
        self._steps = _regressions_backwards(derivatives, starts, terms, (denominators, of_all))
        self._stages = []
        for draw in draws:
            later = [placed for placed in terms if placed.source >= draw.position]
            pairs = [(scale_rows(denominators, weights), of_all)] * bool(count or not later)
            groups, rows = zip(*pairs, *((t.term.by_copy, t.rows) for t in later), strict=True)
            totals = draw.totals(side_by_side(list(groups)))
            shared = _SharedTotals(draw.stage, totals, sparse.vstack(rows, format="csr"))
            self._stages.append((draw, shared))
        errors = [step.target_errors.covariance for step in backwards]
        self._covariance = scipy.linalg.block_diag(np.zeros((count, count)), *errors)
        if reference is not None:
            self._covariance[count:, count:] += reference.covariance
        for _, shared in self._stages:
            self._covariance += shared.covariance

    def variance(self, direct: Sparse, loadings: Sparse) -> tuple[Floats, Floats]:
        """The variances of `direct - denominators @ loadings`, and the size of what cancels."""
        parts, crossing = scale_rows(direct, self._weights), []
        variance, size = np.zeros((2, direct.shape[1]))
        for draw, shared in self._stages:
            totals = draw.totals(parts)
            crossing.append((totals.T.tocsr(), shared))
            variance += draw.stage.variance(totals)
            size += squared_entries(totals).T @ draw.stage.scale
        by_figure, loadings = direct.T.tocsr(), loadings.T.tocsr()
        for run in in_batches(np.full(direct.shape[1], len(self._covariance))):
            span = slice(run[0], run[-1] + 1)
            coefficients = self._coefficients(_row_span(by_figure, span), loadings[span])
            rest = np.einsum("ij,ij->i", coefficients @ self._covariance, coefficients)
            variance[span] += rest
            size[span] += np.abs(rest)
            for totals, shared in crossing:
                crossed = shared.cross(_row_span(totals, span))
                variance[span] -= 2 * np.einsum("ij,ij->i", crossed, coefficients)
        return variance, size

    @single_threaded_blas()
    def covariance(self, direct: Sparse, loadings: Sparse) -> tuple[Floats, Floats]:
        """The covariances of a few figures, and the size of what cancels."""
        # The differences of the same figures often follow.
        last = self._last_covariance
        if last and are_equal(last[0], direct) and are_equal(last[1], loadings):
            return last[2]
        parts = scale_rows(direct, self._weights)
        coefficients = self._coefficients(direct.T.tocsr(), loadings.T.tocsr())
        covariance = coefficients @ self._covariance @ coefficients.T
        size = np.abs(covariance.diagonal())
        for draw, shared in self._stages:
            totals = draw.totals(parts)
            by_figure = totals.T.tocsr()
            crossed = shared.cross(by_figure) @ coefficients.T
            covariance += draw.stage.covariance(totals, by_figure) - crossed - crossed.T
            size += squared_entries(by_figure) @ draw.stage.scale
        self._last_covariance = direct, loadings, (covariance, size)
        return covariance, size

    def _coefficients(self, direct: Sparse, loadings: Sparse) -> Floats:
        """The coefficients (figures, shared variables), from arguments that come by figure."""
        coefficients = dense(loadings)
        for step in self._steps:
            moments = dense(step.derivative.cell_moments(direct) @ step.cell_rows)
            if coefficients.shape[1]:
                moments -= coefficients @ step.moments_of_shared
            solved = moments @ step.inverse_hessian
            coefficients = np.hstack([coefficients, solved]) if coefficients.shape[1] else solved
            if step is not self._steps[-1]:
                direct = with_entries(direct, direct.data * step.derivative.slope[direct.indices])
        return coefficients


@dataclass(frozen=True)
class _Regression:
    """One adjustment's regression. `moments_of_shared` is (earlier variables, its equations)."""

    derivative: Derivative
    cell_rows: Sparse | Floats
    inverse_hessian: Floats
    moments_of_shared: Floats


@dataclass(frozen=True)
class _PlacedTerm:
    """A term of the adjustment at `position`, with `rows` on all the shared variables."""

    position: int
    term: EquationTerm
    rows: Sparse

    @property
    def source(self) -> int:
        """The adjustment whose weights it is a multiple of; -1 is the design."""
        return max(self.position - self.term.lag, -1)

    @property
    def moved_by(self) -> int:
        """The adjustment whose weights its `per_weight` refers to."""
        return self.position - max(self.term.lag, 1)


def _regressions_backwards(
    derivatives: list[Derivative],
    starts: Ints,
    terms: list[_PlacedTerm],
    denominators: tuple[Sparse, Sparse],
) -> list[_Regression]:
    steps: list[_Regression] = []
    shared = [denominators]
    for position, start in zip(reversed(range(len(derivatives))), starts, strict=False):
        derivative = derivatives[position]
        shared += [(t.term.by_weight, t.rows) for t in terms if t.moved_by == position]
        rows = compact(derivative.cell_rows)
        moments = sum(
            dense(group_rows[:, :start].T @ derivative.cell_moments(groups.T.tocsr()) @ rows)
            for groups, group_rows in shared
        )
        inverse = regression_matrix(derivative.hessian.problem)
        steps.append(_Regression(derivative, rows, inverse, np.asarray(moments)))
        if position:
            shared = [(scale_rows(groups, derivative.slope), placed) for groups, placed in shared]
    return steps


class _SharedTotals:
    """A stage's totals `groups @ group_rows` of the shared variables, and their `covariance`."""

    def __init__(self, stage: Stage, groups: Sparse, group_rows: Sparse) -> None:
        if groups.nnz > 3 * stage.n_psus:
            # Only for PSUs of a unit or so does it pay to keep the product apart.
            groups = groups @ group_rows
            group_rows = sparse.eye_array(group_rows.shape[1], format="csr")
        self._group_rows = compact(group_rows)
        self._scaled = scale_rows(groups, stage.scale)
        means, sums = (left @ groups @ group_rows for left in (stage.centres, stage.by_centre))
        self._means, self._against = compact(means), compact(scale_rows(means, stage.mass) - sums)
        self._to_means, self._to_sums = stage.to_centres
        products = groups.T.tocsr() @ self._scaled
        self.covariance = dense(self._group_rows.T @ (products @ self._group_rows))
        if is_well_filled(self._scaled):
            self._scaled = compact(self._scaled)
        self.covariance += dense(self._means.T @ self._against) - dense(sums.T @ self._means)

    def cross(self, totals: Sparse) -> Floats:
        """The covariances (figures, shared), for totals (figures, psus)."""
        # Summing the pieces first pays where each figure has many PSUs.
        few = totals.shape[0] * self._scaled.shape[1] < totals.nnz
        summed = few or isinstance(self._scaled, np.ndarray)
        scaled = totals @ self._scaled if summed else chained(totals, self._scaled)
        plain = dense(scaled @ self._group_rows)
        plain += dense((totals @ self._to_means) @ self._against)
        plain -= dense((totals @ self._to_sums) @ self._means)
        return plain


def _row_span(matrix: Sparse, span: slice) -> Sparse:
    return matrix if span.stop - span.start == matrix.shape[0] else matrix[span]
