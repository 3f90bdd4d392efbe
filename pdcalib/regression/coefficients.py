"""The coefficients of a generalised linear model, as a statistic (Binder 1983).

They solve Σ w x (y - μ) = 0, so a row's influence is the inverse information times its score.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pdcalib.arrays import Floats, Ints, index_type, offsets
from pdcalib.estimation.statistics.base import Statistic
from pdcalib.parallel import Workers
from pdcalib.regression.likelihood import Likelihood
from pdcalib.variance.taylor.linearisation import Influence


@dataclass(frozen=True)
class Coefficients(Statistic):
    """The coefficients for the `rows` that are fitted. `weights` are the full sample's."""

    likelihood: Likelihood
    rows: Ints
    weights: Floats

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.likelihood.size

    @cached_property
    def _maximum(self) -> tuple[Floats, Floats]:
        return self.likelihood.maximised(self.weights[self.rows])

    def under(self, weights: Floats) -> Floats:
        """The coefficients. A replicate that cannot be fitted has NaN, and the sample raises."""
        likelihood, (solution, _) = self.likelihood, self._maximum
        fitted = weights if len(self.rows) == len(weights) else weights[self.rows]
        if weights.ndim > 1:
            solution = likelihood.of_replicates(fitted, solution)
        elif weights is not self.weights:
            solution, _ = likelihood.maximised(fitted, solution)
        return np.asarray(likelihood.predictors.to_basis @ solution)

    def influences(self, weights: Floats) -> Iterator[Influence]:
        assert weights is self.weights
        likelihood, (solution, information) = self.likelihood, self._maximum
        predictors, influence = likelihood.predictors, np.empty((len(self.rows), self.size))
        slopes = np.linalg.solve(information, predictors.to_basis.T)
        dtype = index_type(influence.size + len(weights))
        columns = np.empty(influence.shape, dtype)

        @np.errstate(over="ignore")
        def work(span: slice) -> None:
            basis = predictors.basis(span)
            basis *= likelihood.outcome[span] - likelihood.family.mean(
                solution @ basis + likelihood.offset[span]
            )
            influence[span], columns[span] = basis.T @ slopes, np.arange(self.size)

        Workers().stretches(work, *influence.shape)
        starts = offsets(np.bincount(self.rows, minlength=len(weights)) * self.size).astype(dtype)
        parts = influence.ravel(), columns.ravel(), starts
        yield Influence.of(sparse.csr_array(parts, (len(weights), self.size)))
