"""Variances as that of a figure's own rows, less twice a covariance, plus that of what is shared.

The residuals are never formed, so time is linear in rows plus figures.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pdcalib.arrays import Floats, Ints, Sparse, chained, scale_rows, with_entries
from pdcalib.design.stages import Stage
from pdcalib.solver.regression import regression_matrix
from pdcalib.variance.taylor.greg_residuals import Regression

ENTRIES_AT_ONCE = 5_000_000


def in_runs(entries: Floats) -> list[Ints]:
    """The positions, cut into runs whose entries are few enough to hold at once."""
    cuts = np.flatnonzero(np.diff(np.cumsum(entries) // ENTRIES_AT_ONCE)) + 1
    return np.split(np.arange(len(entries)), cuts) if len(entries) else []


class Expansion:
    """All that depends only on the shared variables: the totals of the fit, then `denominators`."""

    def __init__(
        self,
        adders: list[tuple[Stage, Callable[[Sparse], Sparse]]],
        weights: Floats,
        regression: Regression | None,
        denominators: Sparse,
    ) -> None:
        self._weights, self._regression = weights, regression
        blocks = [] if regression is None else [(regression.carriers, regression.terms)]
        if (count := denominators.shape[1]) or not blocks:
            blocks.append((scale_rows(denominators, weights), sparse.eye_array(count)))
        sides, terms = (
            [side for side, _ in blocks],
            sparse.block_diag([t for _, t in blocks], "csr"),
        )
        carriers = sparse.hstack(sides, format="csr") if len(sides) > 1 else sides[0]
        self._stages = [
            (adder, _SharedTotals(stage, adder(carriers), terms)) for stage, adder in adders
        ]
        self._square = np.zeros((terms.shape[1],) * 2)
        for _, shared in self._stages:
            self._square += shared.square
        if regression is not None:
            self._solving, self._rows = (
                regression_matrix(regression.problem),
                _compact(regression.cell_rows),
            )
            self._of_shared = _dense(regression.cell_moments(denominators.T.tocsr()) @ self._rows)
            width = len(self._solving)
            self._square[:width, :width] += _dense(regression.noise.T @ regression.noise)

    def variance(self, own: Sparse, loadings: Sparse) -> tuple[Floats, Floats]:
        """Of `own - denominators @ loadings`. Also the size of the terms that cancel."""
        parts, crossing = scale_rows(own, self._weights), []
        variance, size = np.zeros((2, own.shape[1]))
        for adder, shared in self._stages:
            totals = adder(parts)
            crossing.append((totals.T.tocsr(), shared))
            variance += shared.stage.spread(totals)
            # Not `power`, which sorts in place the indices that `totals` shares with `own`.
            size += with_entries(totals, totals.data**2).T @ shared.stage.scale
        by_figure, loadings = own.T.tocsr(), loadings.T.tocsr()
        for run in in_runs(np.full(own.shape[1], len(self._square))):
            span = slice(run[0], run[-1] + 1)
            slopes = self._slopes(_rows(by_figure, span), loadings[span])
            rest = np.einsum("ij,ij->i", slopes @ self._square, slopes)
            variance[span] += rest
            size[span] += np.abs(rest)
            for totals, shared in crossing:
                variance[span] -= 2 * np.einsum(
                    "ij,ij->i", shared.cross(_rows(totals, span)), slopes
                )
        return variance, size

    def _slopes(self, own: Sparse, loadings: Sparse) -> Floats:
        """For some figures: their coefficients on the totals, and then their loadings."""
        if self._regression is None:
            return _dense(loadings)
        moments = _dense(self._regression.cell_moments(own) @ self._rows)
        if not loadings.shape[1]:
            return moments @ self._solving
        return np.hstack([(moments - loadings @ self._of_shared) @ self._solving, _dense(loadings)])


class _SharedTotals:
    """A stage's totals of the variables that figures share: `carriers @ terms`, by PSU.

    Attributes
    ----------
    square : (shared, shared)
        Their covariances with each other.
    """

    def __init__(self, stage: Stage, carriers: Sparse, terms: Sparse) -> None:
        if carriers.nnz > 3 * stage.n_psus:
            # Only for PSUs of a unit or so does it pay to keep the product apart.
            carriers, terms = carriers @ terms, sparse.eye_array(terms.shape[1], format="csr")
        self.stage, self._terms, self._scaled = (
            stage,
            _compact(terms),
            scale_rows(carriers, stage.scale),
        )
        means, sums = (each @ carriers @ terms for each in (stage.centres, stage.by_centre))
        self._means, self._against = _compact(means), _compact(scale_rows(means, stage.mass) - sums)
        self._to_means, self._to_sums = (
            each.T.toarray() if each.shape[0] == 1 else each.T.tocsr()
            for each in (stage.centres, stage.by_centre)
        )
        self.square = _dense(self._terms.T @ ((carriers.T.tocsr() @ self._scaled) @ self._terms))
        self.square += _dense(self._means.T @ self._against) - _dense(sums.T @ self._means)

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
