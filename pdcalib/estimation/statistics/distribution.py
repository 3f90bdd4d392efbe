"""The spread of a distribution: its variance, and the EU's indicators of inequality and poverty.

Their influence functions are those of Deville (1999), Osier (2009) and Langel and Tillé (2011).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, any_by, divide, indicator, offsets
from pdcalib.estimation.statistics.functional import Functional
from pdcalib.estimation.statistics.quantile import Quantile
from pdcalib.estimation.statistics.sums import Sum
from pdcalib.variance.caveats import Caveat
from pdcalib.variance.taylor.linearisation import Influence

POVERTY_LINE = 0.6
# The poverty line takes the first value whose cumulative share exceeds q, and not just reaches it.
_BEYOND = 2e-10
# With fewer rows, intervals for inequality cover under 90%, by examples/studies/weak_spots.py.
_FEWEST_ROWS = 200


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
class StandardDeviation(PopulationVariance, stat="sd"):
    """The root of the variance."""

    def under_one(self, weights: Floats) -> Floats:
        variance = super().under_one(weights)
        return np.sqrt(np.where(variance < 0, np.nan, variance))

    def influences(self, weights: Floats) -> Iterator[Influence]:
        squares, totals = self._squares(weights)
        sd = self.under_one(weights)[self.domain]
        yield self.as_influence(divide(squares - sd**2, 2 * sd * totals[self.domain]))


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

    def doubts(self, weights: Floats) -> Ints:
        return _few_rows(self, weights)


@dataclass(frozen=True)
class PovertyRate(Functional, stat="poverty_rate"):
    """The share below 60% of a median.

    `line` has each row's group with a median of its own, or -1. By default all domains share one.
    """

    line: Ints | None = None

    is_smooth = False
    is_share = True

    @cached_property
    def _median(self) -> Quantile:
        line = np.minimum(self.domain, 0) if self.line is None else self.line
        return Quantile(line, max(int(line.max(initial=0)), 0) + 1, self.values, 0.5 + _BEYOND)

    def on_rows(self, rows: Ints) -> Self:
        return replace(super().on_rows(rows), line=None if self.line is None else self.line[rows])

    def under_one(self, weights: Floats) -> Floats:
        poor = self.values < POVERTY_LINE * self._median.under(weights)[self._median.domain]
        return divide(self.totals(weights * poor), self.totals(weights))

    def influences(self, weights: Floats) -> Iterator[Influence]:
        # A line moves with its median, and each rate with the density of incomes at the line.
        group, lines, counts = self._median.domain, self._median.size, self.totals(weights)
        median, rate = self._median.under(weights)[group], self.under_one(weights)
        poor, width = self.values < POVERTY_LINE * median, self._bandwidths(weights)[group]

        def kernel_terms(point: Floats) -> Floats:
            return np.nan_to_num(weights * np.exp(-0.5 * ((self.values - point) / width) ** 2))

        at_median = self._median.totals(kernel_terms(median))
        at_line = divide(
            kernel_terms(POVERTY_LINE * median), at_median[group] * counts[self.domain], 0.0
        )
        loadings = indicator(group, lines).T @ indicator(self.domain, self.size, at_line)
        direct = self.as_influence(divide(poor - rate[self.domain], counts[self.domain])).direct
        below = indicator(group, lines, (self.values <= median) - 0.5)
        yield Influence(direct, below, (POVERTY_LINE * loadings).tocsr())

    def _bandwidths(self, weights: Floats) -> Floats:
        """Silverman's (1986) bandwidth in each group with a line; NaN if it has no spread."""
        median = self._median
        low, high = (median.at(weights, np.full(median.size, q)) for q in (0.25, 0.75))
        effective = divide(median.totals(weights) ** 2, median.totals(weights**2))
        return np.where(high > low, 0.9 * (high - low) / 1.34 * effective**-0.2, np.nan)

    def jumps(self, weights: Floats) -> Bools:
        """Whether the line may well cross a heap of values, or is held fast by one."""
        median = self._median
        heaps, (low, high) = median.heaps(weights), median.likely_range(weights)
        group, values = heaps.domain[heaps.is_large], heaps.values[heaps.is_large]
        is_crossed = (POVERTY_LINE * low[group] <= values) & (values < POVERTY_LINE * high[group])
        is_held = (low[group] == values) & (values == high[group])
        jumping = any_by(group, is_crossed | is_held, median.size)
        return np.asarray(self.totals(weights * np.append(jumping, False)[median.domain]) != 0)


@dataclass(frozen=True)
class QuintileRatio(Functional, stat="quintile_ratio"):
    """S80/S20: the income of the top fifth of the weight, over that of the bottom fifth.

    The rows on the two limits are split, so it does not jump as they change.
    """

    def _parts(self, weights: Floats) -> tuple[Floats, Floats]:
        """What each row's weight is multiplied by in the income of the bottom, and of the top."""
        low, high = (
            self._quantile.at(weights, np.full(self.size, q))[self.domain] for q in (0.2, 0.8)
        )
        of_bottom = 0.2 * low - np.maximum(low - self.values, 0)
        return of_bottom, 0.2 * high + np.maximum(self.values - high, 0)

    @cached_property
    def _quantile(self) -> Quantile:
        return Quantile(self.domain, self.size, self.values, 0.2)

    def under_one(self, weights: Floats) -> Floats:
        bottom, top = (self.totals(weights * part) for part in self._parts(weights))
        return divide(top, bottom)

    def influences(self, weights: Floats) -> Iterator[Influence]:
        of_bottom, of_top = self._parts(weights)
        bottom, top = (self.totals(weights * part)[self.domain] for part in (of_bottom, of_top))
        yield self.as_influence(divide(of_top - divide(top, bottom) * of_bottom, bottom))

    def meaningless(self, weights: Floats) -> Bools:
        return _out_of_range(self, weights, np.inf)

    def doubts(self, weights: Floats) -> Ints:
        return _few_rows(self, weights)


def _few_rows(measure: Functional, weights: Floats) -> Ints:
    return np.where(measure.rows_counted(weights) < _FEWEST_ROWS, Caveat.SMALL_DOMAIN.value, 0)


def _out_of_range(measure: Functional, weights: Floats, most: float) -> Bools:
    """Whether each figure lies outside 0 to `most`. A few negative incomes do no harm."""
    figures, income = measure.under(weights), measure.totals(weights * measure.values)
    sound = (figures >= -1e-9) & (figures <= most) & (income > 0)
    return np.asarray(~sound & (measure.totals(weights) != 0))
