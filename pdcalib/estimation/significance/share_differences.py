"""Intervals and tests for a difference of two shares that hold near 0 and 1, and on small bases.

Each share gets Clopper and Pearson's interval for its effective sample size. With a and b the
distances to the ends that face each other, and r the shares' correlation, the difference reaches
√(a² + b² - 2 r a b) that way (Newcombe 1998; Zou and Donner 2008).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.optimize.elementwise import find_root

from pdcalib.arrays import Bools, Floats, Ints, divide
from pdcalib.estimation.statistics.estimators import Domains

# With this many effective cases on either side of both shares, Wald's test holds its level.
_MANY = 30
# A variance from fewer cases than this may be far too small.
_FEW = 10
# Beyond this normal score, the reach is taken to grow in proportion.
_HIGHEST_SCORE = 8.0


def effective_sizes(shares: Floats, se: Floats, kish: Floats, rows: Ints) -> Floats:
    """p (1 - p) / se², but at most `kish` where few cases decide it. Endless without an error."""
    size = divide(shares * (1 - shares), se**2, np.inf)
    few = np.minimum(shares, 1 - shares) * rows < _FEW
    at_end = (shares < 1e-14) | (shares > 1 - 1e-14)
    return np.where(at_end, kish, np.where(few, _at_most(size, kish), size))


def wald_fails(shares: Floats, sizes: Floats, domains: Domains, weights: Floats) -> Bools:
    """A weighted sum is as near normal as a plain one of (Σ w²)³ / (Σ |w|³)² terms (Berry 1941).

    Negative weights can take a share outside 0 to 1, where it is no binomial one.
    """
    squares = weights * weights
    terms = divide(domains.sums(squares) ** 3, domains.sums(squares * np.abs(weights)) ** 2)
    with np.errstate(invalid="ignore"):
        cases = np.minimum(shares, 1 - shares) * _at_most(sizes, terms)
    return np.asarray((cases < _MANY) & (np.abs(shares - 0.5) <= 0.5 + 1e-14))


def _at_most(sizes: Floats, most: Floats) -> Floats:
    """A share that the totals fix keeps its endless size."""
    return np.where(sizes < 1e6 * most, np.minimum(sizes, most), sizes)


@dataclass(frozen=True)
class SharePairs:
    """`shares` and `sizes` are (2, pairs), and the difference is the first less the second."""

    shares: Floats
    sizes: Floats
    correlation: Floats

    @classmethod
    def of(cls, shares: Floats, se: Floats, sizes: Floats, se_of_difference: Floats) -> SharePairs:
        covariance = ((se**2).sum(axis=0) - se_of_difference**2) / 2
        correlation = np.clip(divide(covariance, se.prod(axis=0), 0.0), -1, 1)
        return cls(np.clip(shares, 0, 1), np.minimum(sizes, 1e12), correlation)

    def interval(self, critical: Floats) -> tuple[Floats, Floats]:
        difference = self.shares[0] - self.shares[1]
        (first, second), (of_first, of_second) = self.shares, self.sizes
        down = _reach(critical, first, second, of_first, of_second, self.correlation)
        up = _reach(critical, second, first, of_second, of_first, self.correlation)
        return np.maximum(difference - down, -1), np.minimum(difference + up, 1)

    def scores(self) -> Floats:
        """The critical value at which the interval just reaches 0."""
        first_higher = self.shares[0] >= self.shares[1]
        shares, sizes = (
            np.where(first_higher, own, own[::-1]) for own in (self.shares, self.sizes)
        )
        apart, given = shares[0] - shares[1], (*shares, *sizes, self.correlation)
        least, most = (_reach(np.full(len(apart), end), *given) for end in (0, _HIGHEST_SCORE))
        scores = np.where(apart <= least, 0.0, _HIGHEST_SCORE * divide(apart, most, np.inf))
        if (between := (apart > least) & (apart < most)).any():
            scores[between] = find_root(
                lambda score, *own: _reach(score, *own) - (own[0] - own[1]),
                (0.0, _HIGHEST_SCORE),
                args=tuple(own[between] for own in given),
                tolerances={"xatol": 1e-9},
            ).x
        return scores


def _reach(
    score: Floats, high: Floats, low: Floats, of_high: Floats, of_low: Floats, correlation: Floats
) -> Floats:
    """How far below `high - low` the interval goes."""
    tail = special.ndtr(-np.minimum(score, _HIGHEST_SCORE))
    a = high - _lower_end(high, of_high, tail)
    b = 1 - low - _lower_end(1 - low, of_low, tail)
    beyond = np.maximum(score / _HIGHEST_SCORE, 1)
    return np.asarray(beyond * np.sqrt(np.maximum(a**2 + b**2 - 2 * correlation * a * b, 0)))


def _lower_end(share: Floats, size: Floats, tail: Floats) -> Floats:
    hits = np.maximum(share * size, 1e-300)
    return np.where(share > 0, special.betaincinv(hits, size - hits + 1, tail), 0.0)
