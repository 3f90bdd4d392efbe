"""Selection with probability proportional to size. Units come sorted by stratum."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdcalib.arrays import Bools, Floats, Ints, divide, order_by, ranges, rank_within


def stratum_ends(stratum: Ints, count: int) -> Ints:
    """The position at which each stratum starts, and then the end of the last."""
    return np.searchsorted(stratum, np.arange(count + 1))


def run_sums(values: NDArray[Any], ends: Ints) -> Floats:
    """The sum of each stratum; none may be empty."""
    return np.add.reduceat(values, ends[:-1], dtype=float)


def inclusion_probabilities(sizes: Floats, stratum: Ints, wanted: Floats) -> Floats:
    """Each unit's chance, in proportion to its size, for `wanted` units in each stratum.

    Units that would exceed 1 are taken for certain, and the rest share what is left.
    """
    ends = stratum_ends(stratum, len(wanted))
    chances = np.repeat(divide(wanted, run_sums(sizes, ends), 0.0), np.diff(ends))
    chances *= sizes
    certain = np.zeros(len(sizes), bool)
    while (more := (chances >= 1 - 1e-12) & ~certain).any():
        certain |= more
        left = np.maximum(wanted - run_sums(certain, ends), 0)
        rate = divide(left, run_sums(sizes * ~certain, ends), 0.0)
        chances = np.where(certain, 1.0, sizes * rate[stratum])
    return chances


def poisson(chances: Floats, stratum: Ints, rng: np.random.Generator) -> Bools:
    return rng.random(len(chances)) < chances


def systematic(chances: Floats, stratum: Ints, rng: np.random.Generator) -> Bools:
    """Which units are drawn by steps of 1 along the cumulated chances.

    Each stratum has a random start.
    """
    ends, certain = stratum_ends(stratum, int(stratum[-1]) + 1), chances == 1
    running = np.cumsum(np.where(certain, 0.0, chances) if certain.any() else chances)
    marks = np.concatenate([[0], running[ends[1:] - 1]])
    sums = np.diff(marks)
    # Stretching out the rounding error makes a whole sample size come out exactly.
    exact = np.where(np.abs(sums - np.round(sums)) < 1e-6, np.round(sums), sums)
    start = rng.random(len(sums))
    taken = np.ceil(exact - start).astype(np.intp)
    point_stratum = np.repeat(np.arange(len(sums)), taken)
    distances = start[point_stratum] + ranges(0 * taken, taken)
    points = marks[point_stratum] + distances * divide(sums, exact, 1.0)[point_stratum]
    certain[np.searchsorted(running, points, "right").clip(max=ends[point_stratum + 1] - 1)] = True
    return np.asarray(certain)


def pivotal(chances: Floats, stratum: Ints, rng: np.random.Generator) -> Bools:
    chances = duel(chances, stratum, rng)
    return rng.random(len(chances)) < np.round(chances, 9)


def duel(chances: Floats, stratum: Ints, rng: np.random.Generator) -> Floats:
    """The chances after random pairs have duelled until one unit per stratum is left open.

    This is the pivotal method (Deville and Tillé 1998).
    """
    chances, count = chances.copy(), int(stratum.max(initial=0)) + 1
    waiting = rng.permutation(len(chances))
    waiting = waiting[order_by(stratum[waiting])]
    while True:
        waiting = waiting[(chances[waiting] > 1e-12) & (chances[waiting] < 1 - 1e-12)]
        seconds = np.flatnonzero(rank_within(stratum[waiting], count) % 2 == 1)
        if not len(seconds):
            return chances
        first, second = waiting[seconds - 1], waiting[seconds]
        both = chances[first] + chances[second]
        high = np.minimum(both, 1)
        low = both - high
        first_wins = rng.random(len(both)) * (high - low) < chances[first] - low
        chances[first] = np.where(first_wins, high, low)
        chances[second] = np.where(first_wins, low, high)
