"""The spread of a distribution: its variance, and the EU's indicators of inequality and poverty.

Their influence functions are those of Deville (1999), Osier (2009) and Langel and Tillé (2011).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, divide, indicator, offsets
from pdcalib.estimation.statistics.functional import Functional
from pdcalib.estimation.statistics.quantile import Quantile
from pdcalib.estimation.statistics.sums import Sum
from pdcalib.variance.taylor.linearisation import Influence

POVERTY_LINE = 0.6
# These indicators take the first value whose cumulative share exceeds q, and not just reaches it.
_BEYOND = 2e-10


@dataclass(frozen=True)
class PopulationVariance(Functional, stat="variance"):
    """n / (n - 1) × Σ w (y - ȳ)² / Σ w, as R's `svyvar`. `rows` are the n of the full sample."""

    rows: Floats

    @classmethod
    def of(cls, domain: Ints, size: int, values: Floats, weights: Floats) -> Self:
        return cls(domain, size, values, Sum(domain, size).contributors(weights))

    def _squares(self, weights: Floats) -> tuple[Floats, Floats]:
        """Each row's squared deviation times n / (n - 1), and each domain's Σ w."""
        totals = self.totals(weights)
        mean = np.nan_to_num(divide(self.totals(weights * self.values), totals))
        unbiased = divide(self.rows, self.rows - 1)
        return (self.values - mean[self.domain]) ** 2 * unbiased[self.domain], totals

    def under_one(self, weights: Floats) -> Floats:
        squares, totals = self._squares(weights)
        return divide(self.totals(weights * squares), totals)

    def influences(self, weights: Floats) -> Iterator[Influence]:
        squares, totals = self._squares(weights)
        variance = self.under_one(weights)
        yield self.as_influence(divide(squares - variance[self.domain], totals[self.domain]))


@dataclass(frozen=True)
class Gini(Functional, stat="gini"):
    """G = Σ Σ w w' |y - y'| / (2 N Y), for the totals N = Σ w and Y = Σ w y."""

    def _parts(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Each row's Σ w' |y - y'| / Y, and each domain's N and Y."""
        count, total = self.totals(weights), self.totals(weights * self.values)
        order = self.rising_order
        domain, values = self.domain[order], self.values[order]
        starts = offsets(np.bincount(domain, minlength=self.size))[domain]

        def share_up_to(terms: Floats, sums: Floats) -> Floats:
            running = np.concatenate([[0], np.cumsum(divide(terms, sums[domain], 0.0))])
            return np.asarray(running[1:] - running[starts])

        people = share_up_to(weights[order], count)
        amounts = share_up_to(weights[order] * values, total)
        distances = np.zeros(len(weights))
        relative = values * divide(count, total, 0.0)[domain]
        distances[order] = relative * (2 * people - 1) + 1 - 2 * amounts
        return distances, count, total

    def under_one(self, weights: Floats) -> Floats:
        distances, count, total = self._parts(weights)
        return divide(self.totals(weights * distances), 2 * count * (total != 0))

    def influences(self, weights: Floats) -> Iterator[Influence]:
        distances, count, total = self._parts(weights)
        gini, count, total = np.array([self.under_one(weights), count, total])[:, self.domain]
        yield self.as_influence(divide(distances - gini, count) - gini * divide(self.values, total))

    def meaningless(self, weights: Floats) -> Bools:
        return _out_of_range(self, weights, 1)


@dataclass(frozen=True)
class PovertyRate(Functional, stat="poverty_rate"):
    """The share below 60% of the median of all domains together."""

    is_smooth = False
    is_share = True

    @cached_property
    def _median(self) -> Quantile:
        return Quantile(np.minimum(self.domain, 0), 1, self.values, 0.5 + _BEYOND)

    def under_one(self, weights: Floats) -> Floats:
        (median,) = self._median.under(weights)
        poor = self.values < POVERTY_LINE * median
        return divide(self.totals(weights * poor), self.totals(weights))

    def influences(self, weights: Floats) -> Iterator[Influence]:
        # The line moves with the median, and each rate with the density of incomes at the line.
        (median,), counts = self._median.under(weights), self.totals(weights)
        line, rate = POVERTY_LINE * median, self.under_one(weights)
        at_fixed_line = divide((self.values < line) - rate[self.domain], counts[self.domain])
        at_median = self._kernel_terms(median, weights).sum()
        at_line = divide(self.totals(self._kernel_terms(line, weights)), counts, 0.0)
        loadings = POVERTY_LINE * divide(at_line, np.array(at_median), 0.0)
        below = indicator(self._median.domain, 1, (self.values <= median) - 0.5)
        direct = self.as_influence(at_fixed_line).direct
        yield Influence(direct, below, sparse.csr_array(loadings[None]))

    def _kernel_terms(self, point: float, weights: Floats) -> Floats:
        """Each row's part of a Gaussian kernel density, with Silverman's (1986) bandwidth."""
        weights = weights * (self.domain >= 0)
        low, high = (self._median.at(weights, np.array([q])).item() for q in (0.25, 0.75))
        if not high > low:
            return np.zeros(len(weights))
        width = 0.9 * (high - low) / 1.34 * (weights.sum() ** 2 / (weights @ weights)) ** -0.2
        return np.asarray(weights * np.exp(-0.5 * ((self.values - point) / width) ** 2) / width)

    def jumps(self, weights: Floats) -> Bools:
        """Whether many rows share the median, or the value nearest to the line."""
        median = self._median.under(weights)
        counted = (self.domain >= 0) & (weights != 0)
        apart = np.where(counted, np.abs(self.values - POVERTY_LINE * median), np.inf)
        nearest = self.values[[np.argmin(np.nan_to_num(apart, nan=np.inf))]]
        tied = any(self._median.tied(point, weights).item() for point in (median, nearest))
        return np.full(self.size, tied)


@dataclass(frozen=True)
class QuintileRatio(Functional, stat="quintile_ratio"):
    """S80/S20: the income above the 80% point, over that up to and including the 20% point."""

    is_smooth = False

    @cached_property
    def _quintiles(self) -> tuple[Quantile, Quantile]:
        low, high = (Quantile(self.domain, self.size, self.values, q + _BEYOND) for q in (0.2, 0.8))
        return low, high

    def _parts(self, weights: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The two points by row, and the bottom's and the top's income by domain."""
        low, high = (point.under(weights)[self.domain] for point in self._quintiles)
        income = weights * self.values
        bottom = self.totals(income * (self.values <= low))
        top = self.totals(income * (self.values > high))
        return low, high, bottom, top

    def under_one(self, weights: Floats) -> Floats:
        *_, bottom, top = self._parts(weights)
        return divide(top, bottom)

    def influences(self, weights: Floats) -> Iterator[Influence]:
        low, high, bottom, top = self._parts(weights)
        of_bottom = 0.2 * low - np.maximum(low - self.values, 0)
        of_top = 0.2 * high + np.maximum(self.values - high, 0)
        ratio = divide(top, bottom)[self.domain]
        yield self.as_influence(divide(of_top - ratio * of_bottom, bottom[self.domain]))

    def jumps(self, weights: Floats) -> Bools:
        low, high = (point.tied(point.under(weights), weights) for point in self._quintiles)
        return low | high

    def meaningless(self, weights: Floats) -> Bools:
        return _out_of_range(self, weights, np.inf)


def _out_of_range(measure: Functional, weights: Floats, most: float) -> Bools:
    """Whether each figure lies outside 0 to `most`. A few negative incomes do no harm."""
    figures, income = measure.under(weights), measure.totals(weights * measure.values)
    sound = (figures >= -1e-9) & (figures <= most) & (income > 0)
    return np.asarray(~sound & (measure.totals(weights) != 0))
