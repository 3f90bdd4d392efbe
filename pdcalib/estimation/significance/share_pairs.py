"""The difference of two shares that have too few cases for Wald's test."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from pdcalib.arrays import Bools, Floats, Ints, divide

# Two judgements, whose false findings examples/studies/share_tests.py counts. With this many
# effective cases on either side of both shares, Wald's test holds its level.
_MANY = 30
# A variance from fewer cases than this may be far too small.
_FEW = 10
# Beyond this normal score, the reach is taken to grow in proportion.
_HIGHEST_SCORE = 8.0


def effective_sizes(shares: Floats, se: Floats, kish: Floats, rows: Ints) -> Floats:
    """p (1 - p) / se², but at most `kish` where few cases decide it. Infinite without an error."""
    size = divide(shares * (1 - shares), se**2, np.inf)
    few = np.minimum(shares, 1 - shares) * rows < _FEW
    at_end = (shares < 1e-14) | (shares > 1 - 1e-14)
    return np.where(at_end, kish, np.where(few, _at_most(size, kish), size))


def wald_fails(shares: Floats, sizes: Floats, terms: Floats) -> Bools:
    """Whether each share has too few effective cases for Wald's test.

    `terms` are as in `DomainSizes`. Negative weights can take a share outside 0 to 1, where it is
    no binomial one.
    """
    with np.errstate(invalid="ignore"):
        cases = np.minimum(shares, 1 - shares) * _at_most(sizes, terms)
    return np.asarray((cases < _MANY) & (np.abs(shares - 0.5) <= 0.5 + 1e-14))


def _at_most(sizes: Floats, most: Floats) -> Floats:
    """The sizes, capped at `most`. A share that the totals fix keeps its infinite size."""
    return np.where(sizes < 1e6 * most, np.minimum(sizes, most), sizes)


@dataclass(frozen=True)
class SharePairs:
    """Pairs of shares, whose interval and test hold near 0 and 1, and on small bases.

    Each share gets Clopper and Pearson's interval for its effective sample size. With a and b the
    distances to the ends that face each other, and r the shares' correlation, the difference
    reaches √(a² + b² - 2 r a b) that way (Newcombe 1998; Zou and Donner 2008).

    `shares` and `sizes` are (2, pairs), and the difference is the first less the second.
    """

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

    def take(self, pairs: Ints) -> SharePairs:
        return SharePairs(self.shares[:, pairs], self.sizes[:, pairs], self.correlation[pairs])

    def _higher_first(self) -> tuple[Floats, ...]:
        """The arguments of `_reach` that follow the score."""
        first_higher = self.shares[0] >= self.shares[1]
        shares = np.where(first_higher, self.shares, self.shares[::-1])
        return *shares, *np.where(first_higher, self.sizes, self.sizes[::-1]), self.correlation

    def differ(self, critical: Floats) -> Bools:
        """Whether the interval for these critical values leaves out 0."""
        apart = np.abs(self.shares[0] - self.shares[1])
        return np.asarray(apart > _reach(critical, *self._higher_first()))

    def scores(self) -> Floats:
        """The critical value at which the interval just reaches 0."""
        apart, arrays = np.abs(self.shares[0] - self.shares[1]), self._higher_first()
        least, most = (_reach(np.full(len(apart), end), *arrays) for end in (0, _HIGHEST_SCORE))
        scores = np.where(apart <= least, 0.0, _HIGHEST_SCORE * divide(apart, most, np.inf))
        if (between := (apart > least) & (apart < most)).any():
            from scipy.optimize.elementwise import find_root

            scores[between] = find_root(
                lambda score, *pair: _reach(score, *pair) - (pair[0] - pair[1]),
                (0.0, _HIGHEST_SCORE),
                args=tuple(array[between] for array in arrays),
                tolerances={"xatol": 1e-9},
            ).x
        return scores


def _reach(
    score: Floats, high: Floats, low: Floats, of_high: Floats, of_low: Floats, correlation: Floats
) -> Floats:
    """How far below `high - low` the interval goes."""
    tail = scipy.special.ndtr(-np.minimum(score, _HIGHEST_SCORE))
    a = high - _lower_end(high, of_high, tail)
    b = 1 - low - _lower_end(1 - low, of_low, tail)
    beyond = np.maximum(score / _HIGHEST_SCORE, 1)
    return np.asarray(beyond * np.sqrt(np.maximum(a**2 + b**2 - 2 * correlation * a * b, 0)))


def _lower_end(share: Floats, size: Floats, tail: Floats) -> Floats:
    """The lower end of Clopper and Pearson's interval."""
    hits = np.maximum(share * size, 1e-300)
    return np.where(share > 0, scipy.special.betaincinv(hits, size - hits + 1, tail), 0.0)
