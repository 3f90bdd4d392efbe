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
from pdcalib.design.stages import Stage
from pdcalib.variance.taylor.derivative import Derivative, EquationTerm, TargetErrors, side_by_side
from pdcalib.variance.taylor.phases import Draw


def in_batches(entries: Floats) -> list[Ints]:
    """The positions, cut into runs whose entries are few enough to hold at once."""
    cuts = np.flatnonzero(np.diff(np.cumsum(entries) // ENTRIES_AT_ONCE)) + 1
    return np.split(np.arange(len(entries)), cuts) if len(entries) else []


class ExpandedVariance:
    """All that depends only on the shared variables.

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
        terms = [
            _PlacedTerm(position, term, term.rows @ indicator(np.arange(start, end), width))
            for position, start, end in zip(
                reversed(range(len(derivatives))), starts, starts[1:], strict=False
            )
            for term in derivatives[position].terms
        ]
        self._weights = weights
        self._kept: tuple[Sparse, Sparse, tuple[Floats, Floats]] | None = None
        self._steps = _steps_backwards(derivatives, starts, terms, (denominators, of_all))
        self._stages = []
        for draw in draws:
            own = [placed for placed in terms if placed.source >= draw.position]
            pairs = [(scale_rows(denominators, weights), of_all)] * bool(count or not own)
            groups, rows = zip(*pairs, *((t.term.by_copy, t.rows) for t in own), strict=True)
            totals = draw.totals(side_by_side(list(groups)))
            shared = _SharedTotals(draw.stage, totals, sparse.vstack(rows, format="csr"))
            self._stages.append((draw.totals, shared))
        errors = [own.target_errors.covariance for own in backwards]
        self._covariance = scipy.linalg.block_diag(np.zeros((count, count)), *errors)
        if reference is not None:
            self._covariance[count:, count:] += reference.covariance
        for _, shared in self._stages:
            self._covariance += shared.covariance

    def variance(self, own: Sparse, loadings: Sparse) -> tuple[Floats, Floats]:
        """Of `own - denominators @ loadings`. Also the size of the terms that cancel."""
        parts, crossing = scale_rows(own, self._weights), []
        variance, size = np.zeros((2, own.shape[1]))
        for adder, shared in self._stages:
            totals = adder(parts)
            crossing.append((totals.T.tocsr(), shared))
            variance += shared.stage.variance(totals)
            size += squared_entries(totals).T @ shared.stage.scale
        by_figure, loadings = own.T.tocsr(), loadings.T.tocsr()
        for run in in_batches(np.full(own.shape[1], len(self._covariance))):
            span = slice(run[0], run[-1] + 1)
            coefficients = self._coefficients(_rows(by_figure, span), loadings[span])
            rest = np.einsum("ij,ij->i", coefficients @ self._covariance, coefficients)
            variance[span] += rest
            size[span] += np.abs(rest)
            for totals, shared in crossing:
                variance[span] -= 2 * np.einsum(
                    "ij,ij->i", shared.cross(_rows(totals, span)), coefficients
                )
        return variance, size

    @single_threaded_blas()
    def covariance(self, own: Sparse, loadings: Sparse) -> tuple[Floats, Floats]:
        """As `variance`, for a few figures. The last is kept, as their differences may follow."""
        if (kept := self._kept) and are_equal(kept[0], own) and are_equal(kept[1], loadings):
            return kept[2]
        parts = scale_rows(own, self._weights)
        coefficients = self._coefficients(own.T.tocsr(), loadings.T.tocsr())
        covariance = coefficients @ self._covariance @ coefficients.T
        size = np.abs(covariance.diagonal())
        for adder, shared in self._stages:
            totals = adder(parts)
            by_figure = totals.T.tocsr()
            crossed = shared.cross(by_figure) @ coefficients.T
            covariance += shared.stage.covariance(totals, by_figure) - crossed - crossed.T
            size += squared_entries(by_figure) @ shared.stage.scale
        self._kept = own, loadings, (covariance, size)
        return covariance, size

    def _coefficients(self, own: Sparse, loadings: Sparse) -> Floats:
        """For some figures, on all the shared variables."""
        found = dense(loadings)
        for step in self._steps:
            moments = dense(step.derivative.cell_moments(own) @ step.cell_rows)
            if found.shape[1]:
                moments -= found @ step.moments_of_shared
            solved = moments @ step.inverse_hessian
            found = np.hstack([found, solved]) if found.shape[1] else solved
            if step is not self._steps[-1]:
                own = with_entries(own, own.data * step.derivative.slope[own.indices])
        return found


@dataclass(frozen=True)
class _Step:
    """`moments_of_shared` is (the shared variables that come before its own, its equations)."""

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


def _steps_backwards(
    derivatives: list[Derivative],
    starts: Ints,
    terms: list[_PlacedTerm],
    denominators: tuple[Sparse, Sparse],
) -> list[_Step]:
    steps: list[_Step] = []
    shared = [denominators]
    for position, start in zip(reversed(range(len(derivatives))), starts, strict=False):
        derivative = derivatives[position]
        shared += [(own.term.by_weight, own.rows) for own in terms if own.moved_by == position]
        rows = compact(derivative.cell_rows)
        moments = sum(
            dense(group_rows[:, :start].T @ derivative.cell_moments(groups.T.tocsr()) @ rows)
            for groups, group_rows in shared
        )
        inverse = derivative.hessian.inverse()
        steps.append(_Step(derivative, rows, inverse, np.asarray(moments)))
        if position:
            shared = [(scale_rows(groups, derivative.slope), own) for groups, own in shared]
    return steps


class _SharedTotals:
    """A stage's totals of the variables that figures share: `groups @ group_rows`, by PSU.

    Attributes
    ----------
    covariance : (shared, shared)
        Their covariances with each other.
    """

    def __init__(self, stage: Stage, groups: Sparse, group_rows: Sparse) -> None:
        if groups.nnz > 3 * stage.n_psus:
            # Only for PSUs of a unit or so does it pay to keep the product apart.
            groups = groups @ group_rows
            group_rows = sparse.eye_array(group_rows.shape[1], format="csr")
        self.stage = stage
        self._group_rows = compact(group_rows)
        self._scaled = scale_rows(groups, stage.scale)
        means, sums = (each @ groups @ group_rows for each in (stage.centres, stage.by_centre))
        self._means, self._against = compact(means), compact(scale_rows(means, stage.mass) - sums)
        self._to_means, self._to_sums = stage.to_centres
        self.covariance = dense(
            self._group_rows.T @ ((groups.T.tocsr() @ self._scaled) @ self._group_rows)
        )
        if self._scaled.nnz > np.prod(self._scaled.shape) / 10:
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


def _rows(matrix: Sparse, span: slice) -> Sparse:
    return matrix if span.stop - span.start == matrix.shape[0] else matrix[span]
