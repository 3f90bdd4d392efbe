"""Var(y - XB) = Var(y) - 2 Cov(y, X) B + B' Var(X) B, for many domains at once.

The residuals are never formed, so time is linear in rows plus figures.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pdcalib.arrays import Floats, Ints, Sparse, chained, scale_rows, with_entries
from pdcalib.design.stages import Stage
from pdcalib.solver.regression import regression_matrix
from pdcalib.variance.taylor.greg_residuals import GregRegression

ENTRIES_AT_ONCE = 5_000_000


def in_batches(entries: Floats) -> list[Ints]:
    """The positions, cut into runs whose entries are few enough to hold at once."""
    cuts = np.flatnonzero(np.diff(np.cumsum(entries) // ENTRIES_AT_ONCE)) + 1
    return np.split(np.arange(len(entries)), cuts) if len(entries) else []


class ExpandedVariance:
    """All that depends only on the shared variables: the totals of the fit, then `denominators`."""

    def __init__(
        self,
        psu_totals: list[tuple[Stage, Callable[[Sparse], Sparse]]],
        weights: Floats,
        regression: GregRegression | None,
        denominators: Sparse,
    ) -> None:
        self._weights, self._regression = weights, regression
        blocks = [] if regression is None else [(regression.weighted_cells, regression.cell_totals)]
        if (count := denominators.shape[1]) or not blocks:
            blocks.append((scale_rows(denominators, weights), sparse.eye_array(count)))
        sides = [side for side, _ in blocks]
        cell_totals = sparse.block_diag([t for _, t in blocks], "csr")
        weighted_cells = sparse.hstack(sides, format="csr") if len(sides) > 1 else sides[0]
        self._stages = [
            (adder, _SharedTotals(stage, adder(weighted_cells), cell_totals))
            for stage, adder in psu_totals
        ]
        self._covariance = np.zeros((cell_totals.shape[1],) * 2)
        for _, shared in self._stages:
            self._covariance += shared.covariance
        if regression is not None:
            self._inverse_hessian = regression_matrix(regression.problem)
            self._rows = _compact(regression.cell_rows)
            self._of_shared = _dense(regression.cell_moments(denominators.T.tocsr()) @ self._rows)
            width = len(self._inverse_hessian)
            self._covariance[:width, :width] += _dense(
                regression.target_errors.T @ regression.target_errors
            )

    def variance(self, own: Sparse, loadings: Sparse) -> tuple[Floats, Floats]:
        """Of `own - denominators @ loadings`. Also the size of the terms that cancel."""
        parts, crossing = scale_rows(own, self._weights), []
        variance, size = np.zeros((2, own.shape[1]))
        for adder, shared in self._stages:
            totals = adder(parts)
            crossing.append((totals.T.tocsr(), shared))
            variance += shared.stage.variance(totals)
            # Not `power`, which sorts in place the indices that `totals` shares with `own`.
            size += with_entries(totals, totals.data**2).T @ shared.stage.scale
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

    def _coefficients(self, own: Sparse, loadings: Sparse) -> Floats:
        """For some figures: their coefficients on the totals, and then their loadings."""
        if self._regression is None:
            return _dense(loadings)
        moments = _dense(self._regression.cell_moments(own) @ self._rows)
        if not loadings.shape[1]:
            return moments @ self._inverse_hessian
        return np.hstack(
            [(moments - loadings @ self._of_shared) @ self._inverse_hessian, _dense(loadings)]
        )


class _SharedTotals:
    """A stage's totals of the variables that figures share: `weighted_cells @ cell_totals`, by PSU.

    Attributes
    ----------
    covariance : (shared, shared)
        Their covariances with each other.
    """

    def __init__(self, stage: Stage, weighted_cells: Sparse, cell_totals: Sparse) -> None:
        if weighted_cells.nnz > 3 * stage.n_psus:
            # Only for PSUs of a unit or so does it pay to keep the product apart.
            weighted_cells = weighted_cells @ cell_totals
            cell_totals = sparse.eye_array(cell_totals.shape[1], format="csr")
        self.stage = stage
        self._terms = _compact(cell_totals)
        self._scaled = scale_rows(weighted_cells, stage.scale)
        means, sums = (
            each @ weighted_cells @ cell_totals for each in (stage.centres, stage.by_centre)
        )
        self._means, self._against = _compact(means), _compact(scale_rows(means, stage.mass) - sums)
        self._to_means, self._to_sums = (
            each.T.toarray() if each.shape[0] == 1 else each.T.tocsr()
            for each in (stage.centres, stage.by_centre)
        )
        self.covariance = _dense(
            self._terms.T @ ((weighted_cells.T.tocsr() @ self._scaled) @ self._terms)
        )
        self.covariance += _dense(self._means.T @ self._against) - _dense(sums.T @ self._means)

    def cross(self, totals: Sparse) -> Floats:
        """The covariances (figures, shared), for totals (figures, psus)."""
        # Summing the pieces first pays where each figure has many PSUs.
        few = totals.shape[0] * self._scaled.shape[1] < totals.nnz
        scaled = totals @ self._scaled if few else chained(totals, self._scaled)
        plain = _dense(scaled @ self._terms)
        plain += _dense((totals @ self._to_means) @ self._against)
        plain -= _dense((totals @ self._to_sums) @ self._means)
        return plain


def _rows(matrix: Sparse, span: slice) -> Sparse:
    return matrix if span.stop - span.start == matrix.shape[0] else matrix[span]


def _compact(matrix: Sparse) -> Sparse | Floats:
    """Dense where that is small, since products with it are then much quicker."""
    return matrix.toarray() if np.prod(matrix.shape) <= ENTRIES_AT_ONCE else matrix


def _dense(matrix: Sparse | Floats) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())
