"""Statistics of domains, under one set of weights or under many at once."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, Sparse, divide, indicator, offsets, sum_by

_ENTRIES_AT_ONCE = 10_000_000
_ROWS_OF_ONE_HOUSEHOLD = 5


@dataclass(frozen=True)
class Sum:
    """The weighted sum of `values`, or the count, in each domain; -1 is in none."""

    domain: Ints
    size: int
    values: Floats | None = None

    @cached_property
    def matrix(self) -> Sparse:
        return indicator(self.domain, self.size, self.values)

    def under(self, weights: Floats) -> Floats:
        if weights.ndim > 1:
            return np.asarray(self.matrix.T @ weights)
        terms = weights if self.values is None else weights * self.values
        return sum_by(self.domain + np.intp(1), terms, self.size + 1)[1:]

    def contributors(self, weights: Floats) -> Floats:
        """How many rows add something to each domain."""
        terms = weights if self.values is None else weights * self.values
        return Sum(self.domain, self.size).under(1.0 * (terms != 0))


@dataclass(frozen=True)
class Ratio:
    """Each domain's sum over the sum `below` of its `parent`; just the sum if there is none."""

    above: Sum
    below: Sum | None = None
    parent: Ints | None = None

    def _denominators(self, weights: Floats) -> Floats:
        assert self.below is not None
        sums = self.below.under(weights)
        return sums if self.parent is None else sums[self.parent]

    def under(self, weights: Floats) -> Floats:
        sums = self.above.under(weights)
        return sums if self.below is None else divide(sums, self._denominators(weights))

    def influences(self, weights: Floats, *, dense: bool) -> Iterator[Sparse]:
        """Blocks of (rows, domains) whose weighted totals vary as the statistics do."""
        size, above = self.above.size, self.above.matrix.tocsc()
        step = (
            max(_ENTRIES_AT_ONCE // len(weights), 1) if dense or self.parent is not None else size
        )
        if self.below is not None:
            below, estimate = self.below.matrix.tocsc(), np.nan_to_num(self.under(weights))
            shrink = divide(np.ones(1), self._denominators(weights), 0.0)
        for start in range(0, size, step):
            own = np.arange(start, min(start + step, size))
            block = above[:, own]
            if self.below is not None:
                explained = below[:, own if self.parent is None else self.parent[own]]
                block = (
                    block - explained @ sparse.diags_array(estimate[own])
                ) @ sparse.diags_array(shrink[own])
            yield block.tocsr()


@dataclass(frozen=True)
class Quantile:
    """The smallest value at or below which the share `q` of a domain's weight lies."""

    domain: Ints
    size: int
    values: Floats
    q: float

    @cached_property
    def _order(self) -> Ints:
        inside = np.flatnonzero(self.domain >= 0)
        return inside[np.lexsort((self.values[inside], self.domain[inside]))]

    def under(self, weights: Floats) -> Floats:
        if weights.ndim > 1:
            return np.column_stack([self.under(column) for column in weights.T])
        return self.at(weights, np.full(self.size, self.q))

    def at(self, weights: Floats, shares: Floats) -> Floats:
        """For a share of each domain's own; NaN outside 0 to 1."""
        order = self._order[weights[self._order] != 0]
        domain, values = self.domain[order], self.values[order]
        ends = offsets(np.bincount(domain, minlength=self.size))
        # Shares, not weights, are cumulated, so that a large domain cannot swamp a small one.
        totals = sum_by(domain, weights[order], self.size)
        running = np.concatenate([[0], np.cumsum(divide(weights[order], totals[domain], 0.0))])
        reached = running[1:] - running[ends[domain]] >= shares[domain] - 1e-10
        reached[:-1] &= (values[1:] != values[:-1]) | (domain[1:] != domain[:-1])
        found, hits = np.full(self.size, np.nan), np.flatnonzero(reached)[::-1]
        found[domain[hits]] = values[hits]
        return np.where((shares >= 0) & (totals > 0), found, np.nan)

    def _share(self, inside: Bools) -> Ratio:
        return Ratio(Sum(self.domain, self.size, 1.0 * inside), Sum(self.domain, self.size))

    def share_below(self, estimates: Floats, weights: Floats) -> Ratio:
        """At or below; strictly below for a tied highest value, whose share would never vary."""
        at = estimates[self.domain]
        highest = self._share(self.values > at).above.contributors(weights) == 0
        strictly = (highest & self.tied(estimates, weights))[self.domain]
        return self._share(np.where(strictly, self.values < at, self.values <= at))

    def tied(self, estimates: Floats, weights: Floats) -> Bools:
        """Whether the estimate's value is shared by more rows than one household could explain."""
        equal = self._share(self.values == estimates[self.domain]).above.contributors(weights)
        rows = Sum(self.domain, self.size).contributors(weights)
        return np.asarray(equal > np.maximum(np.sqrt(rows) / 4, _ROWS_OF_ONE_HOUSEHOLD))


Statistic = Ratio | Quantile
