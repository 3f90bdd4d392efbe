"""How much of the sample each domain holds, by several measures."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdcalib.arrays import Floats, Ints, constant, divide, sum_inside
from pdcalib.design.stages import Clusters
from pdcalib.estimation.statistics.sums import Sum, by_entry


@dataclass(frozen=True)
class DomainSizes:
    """The sizes of the domains that `members` counts the rows of. Each is (domains,).

    `clusters` and `inclusion` are as in `VarianceEstimator`.
    """

    members: Sum
    weights: Floats
    clusters: Clusters | None
    inclusion: Floats | float

    @cached_property
    def _domain(self) -> Ints:
        """The domain of each entry, or -1 if its row has no weight."""
        weighted = by_entry(self.members.overlap, self.weights != 0)
        return (
            self.members.domain if weighted.all() else np.where(weighted, self.members.domain, -1)
        )

    @cached_property
    def rows(self) -> Ints:
        """The rows that have a weight."""
        return sum_inside(self._domain, constant(1, len(self._domain)), self.members.size).astype(
            np.intp
        )

    @cached_property
    def dof(self) -> Floats:
        size, overlap = self.members.size, self.members.overlap
        if self.clusters is None:
            return np.full(size, np.inf)
        return self.clusters.dof(self._domain, size, overlap.rows if overlap else None)

    @cached_property
    def kish(self) -> Floats:
        """(Σ w)² / Σ (1 - π) w²: the effective sample size that the weights alone suggest."""
        squares = self.weights**2 * (1 - self.inclusion) * (self.clusters is not None)
        return divide(self.members.under(self.weights) ** 2, self.members.under(squares), np.inf)

    @cached_property
    def terms(self) -> Floats:
        """(Σ w²)³ / (Σ |w|³)²: the terms of a plain sum that is as near normal (Berry 1941)."""
        squares, sums = self.weights * self.weights, self.members.under
        return divide(sums(squares) ** 3, sums(squares * np.abs(self.weights)) ** 2)
