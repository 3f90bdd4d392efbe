"""Quantiles by domain, with the intervals of Woodruff (1952)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, divide, max_by, offsets, sum_by
from pdcalib.estimation.intervals import Estimates, IntervalRule
from pdcalib.estimation.statistics.base import Statistic
from pdcalib.estimation.statistics.functional import Functional
from pdcalib.estimation.statistics.ratio import Ratio
from pdcalib.estimation.statistics.sums import Sum
from pdcalib.estimation.variance_estimators import VarianceEstimator
from pdcalib.variance.taylor.linearisation import Influence

# Judgements. A tie needs more rows than one household has, and more than this multiple of √n, which
# is half the standard error of the number of rows below a median.
_ROWS_OF_ONE_HOUSEHOLD, _TIED_PER_ROOT = 5, 0.25
# Judgements, which examples/studies/weak_spots.py checks. A heap that upsets a standard error needs
# this many rows and this multiple of √n. It stands out if other values have this share of its rows.
_ROWS_OF_A_HEAP, _HEAPED_PER_ROOT, _BESIDE_A_HEAP = 10, 1.0, 0.2
# Even heaps need this multiple. On a rating scale, ties are expected and the interval holds.
_COARSE_PER_ROOT, _POINTS_OF_A_SCALE = 2.0, 12


class Heaps(NamedTuple):
    """The distinct `values` of each `domain`, in order, and the `rows` that have each."""

    domain: Ints
    values: Floats
    rows: Ints
    is_large: Bools


@dataclass(frozen=True)
class Quantile(Functional):
    """The smallest value at or below which the share `q` of a domain's weight lies."""

    q: float

    is_smooth = False

    def under_one(self, weights: Floats) -> Floats:
        return self.at(weights, np.full(self.size, self.q))

    def influences(self, weights: Floats) -> Iterator[Influence]:
        """No influences, since they would need a density. `share_below` is linearised instead."""
        return iter(())

    def at(self, weights: Floats, shares: Floats) -> Floats:
        """Each domain's quantile for its entry of `shares`, which is NaN outside 0 to 1."""
        order = self.rising_order[weights[self.rising_order] != 0]
        domain, values = self.domain[order], self.values[order]
        ends = offsets(np.bincount(domain, minlength=self.size))
        # Shares, not weights, are cumulated, so that a large domain cannot swamp a small one.
        totals = sum_by(domain, weights[order], self.size)
        running = np.concatenate([[0], np.cumsum(divide(weights[order], totals[domain], 0.0))])
        reached = running[1:] - running[ends[domain]] >= shares[domain] - 1e-10
        reached[:-1] &= (values[1:] != values[:-1]) | (domain[1:] != domain[:-1])
        quantiles, hits = np.full(self.size, np.nan), np.flatnonzero(reached)[::-1]
        quantiles[domain[hits]] = values[hits]
        return np.where((shares >= 0) & (totals > 0), quantiles, np.nan)

    def _count(self, marked: Bools) -> Sum:
        return Sum(self.domain, self.size, 1.0 * marked)

    def share_below(self, estimates: Floats, weights: Floats) -> Ratio:
        """The share at or below each estimate.

        For a tied highest value that would never vary, so there it is the share strictly below.
        """
        at = estimates[self.domain]
        highest = self._count(self.values > at).contributors(weights) == 0
        strictly = (highest & self.tied(estimates, weights))[self.domain]
        below = np.where(strictly, self.values < at, self.values <= at)
        return Ratio(self._count(below), Sum(self.domain, self.size))

    def tied(self, estimates: Floats, weights: Floats) -> Bools:
        """Whether the estimate's value is shared by more rows than one household could explain."""
        equal = self._count(self.values == estimates[self.domain]).contributors(weights)
        rows = Sum(self.domain, self.size).contributors(weights)
        return np.asarray(
            equal > np.maximum(_TIED_PER_ROOT * np.sqrt(rows), _ROWS_OF_ONE_HOUSEHOLD)
        )

    def heaps(self, weights: Floats) -> Heaps:
        order = self.rising_order[weights[self.rising_order] != 0]
        domain, values = self.domain[order], self.values[order]
        is_new = np.append(True, (values[1:] != values[:-1]) | (domain[1:] != domain[:-1]))
        starts = np.flatnonzero(is_new[: len(order)])
        rows, sizes = np.diff(starts, append=len(order)), np.bincount(domain, minlength=self.size)
        least = np.maximum(_HEAPED_PER_ROOT * np.sqrt(sizes), _ROWS_OF_A_HEAP)
        return Heaps(domain[starts], values[starts], rows, rows > least[domain[starts]])

    def likely_range(self, weights: Floats) -> tuple[Floats, Floats]:
        """The ends of the 95% interval that a simple sample of each domain's rows would give."""
        reach = 2 * np.sqrt(
            divide(np.array(self.q * (1 - self.q)), self.rows_counted(weights), 0.0)
        )
        low, high = (self.at(weights, np.clip(self.q + side * reach, 0, 1)) for side in (-1, 1))
        return low, high

    def jumps(self, weights: Floats) -> Bools:
        """Whether it lies among heaps and rare values, or between very large heaps of an amount."""
        if not (heaps := self.heaps(weights)).is_large.any():
            return np.zeros(self.size, bool)
        (low, high), domain = self.likely_range(weights), heaps.domain
        near = (low[domain] <= heaps.values) & (heaps.values <= high[domain])
        largest = max_by(domain, heaps.rows * (near & heaps.is_large), self.size)
        beside = near & (heaps.rows < _BESIDE_A_HEAP * largest[domain])
        is_coarse = largest > _COARSE_PER_ROOT * np.sqrt(self.rows_counted(weights))
        is_coarse &= (low < high) & (np.bincount(domain, minlength=self.size) > _POINTS_OF_A_SCALE)
        return np.asarray(is_coarse | (np.bincount(domain[beside], minlength=self.size) > 1))

    def smoothed(self, estimator: VarianceEstimator, figures: Estimates) -> Statistic:
        share = self.share_below(figures.estimate, estimator.weights)
        # A quantile moves against the share below it, by the slope that its interval shows.
        slopes = -np.nan_to_num(divide(figures.se, np.sqrt(estimator.variance(share).value), 0.0))
        start = figures.estimate - slopes * share.under(estimator.weights)
        return SmoothedQuantile(
            self, share, slopes, None if estimator.replicates_quantiles else start
        )

    def with_intervals(
        self, estimator: VarianceEstimator, figures: Estimates, rule: IntervalRule
    ) -> Estimates:
        if not estimator.replicates_quantiles:
            return self._by_woodruff(estimator, figures, rule)
        variance = estimator.variance(self)
        se = np.where(figures.in_one_psu, np.nan, np.sqrt(variance.value))
        direct = replace(figures, se=se, left_out=variance.left_out, caveats=variance.caveats)
        direct = rule.applied(direct)
        tied = self.tied(figures.estimate, estimator.weights)
        if not tied.any() and estimator.effects is None:
            return direct
        # Among ties the replicates jump between a few values, which no normal interval describes.
        mapped = self._by_woodruff(estimator, figures, rule)
        low, high = np.where(tied, [mapped.low, mapped.high], [direct.low, direct.high])
        return replace(direct, low=low, high=high, caveats=direct.caveats | mapped.caveats)

    def _by_woodruff(
        self, estimator: VarianceEstimator, figures: Estimates, rule: IntervalRule
    ) -> Estimates:
        """The figures with the interval of the share below the quantile, mapped back to values.

        It is centred on q. With ties, the share at or below the estimate can lie far above that.
        """
        weights = estimator.weights
        share = estimator.with_errors(self.share_below(figures.estimate, weights), figures)
        critical = rule.critical(share.dof)
        low, high = (self.at(weights, self.q + side * critical * share.se) for side in (-1, 1))
        se = (high - low) / (2 * critical)
        share = replace(share, caveats=share.caveats | estimator.flags(self))
        return replace(share, se=se, low=low, high=high, reference=rule.reference(share.dof))

    def design_effects(self, estimator: VarianceEstimator, figures: Estimates) -> Floats:
        """The design effect of the share below each quantile."""
        share = self.share_below(figures.estimate, estimator.weights)
        se = np.where(figures.in_one_psu, np.nan, np.sqrt(estimator.variance(share).value))
        return share.design_effects(estimator, replace(figures, se=se))


@dataclass(frozen=True)
class SmoothedQuantile(Statistic):
    """Quantiles whose influence is `slopes` times that of the `share` below them.

    With a `start`, their values under other weights follow that share too.
    """

    quantile: Quantile
    share: Ratio
    slopes: Floats
    start: Floats | None

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.quantile.size

    @property
    def is_smooth(self) -> bool:
        return self.start is not None

    def under(self, weights: Floats) -> Floats:
        if self.start is None:
            return self.quantile.under(weights)
        return np.asarray((self.start + self.slopes * self.share.under(weights).T).T)

    def influences(self, weights: Floats) -> Iterator[Influence]:
        for influence in self.share.influences(weights):
            yield influence.combined(sparse.diags_array(self.slopes, format="csr"))

    def jumps(self, weights: Floats) -> Bools:
        return self.quantile.jumps(weights)
