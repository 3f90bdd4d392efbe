"""Selection with probability proportional to size. Units come sorted by stratum."""

from __future__ import annotations

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, divide, offsets, rank_within, sum_by


def inclusion_probabilities(sizes: Floats, stratum: Ints, wanted: Floats) -> Floats:
    """Units that would exceed 1 are taken for certain, and the rest share what is left."""
    count = len(wanted)
    chances = sizes * divide(wanted, sum_by(stratum, sizes, count), 0.0)[stratum]
    certain = np.zeros(len(sizes), bool)
    while (more := (chances >= 1 - 1e-12) & ~certain).any():
        certain |= more
        left = wanted - np.bincount(stratum[certain], minlength=count)
        rate = divide(np.maximum(left, 0), sum_by(stratum, sizes * ~certain, count), 0.0)
        chances = np.where(certain, 1.0, sizes * rate[stratum])
    return chances


def poisson(chances: Floats, stratum: Ints, rng: np.random.Generator) -> Bools:
    return rng.random(len(chances)) < chances


def systematic(chances: Floats, stratum: Ints, rng: np.random.Generator) -> Bools:
    """One random start per stratum, then steps of 1 along the cumulated chances."""
    counts = np.bincount(stratum)
    ends = offsets(counts)
    running = np.concatenate([[0], np.cumsum(np.where(chances < 1, chances, 0.0))])
    sums = np.diff(running[ends])
    exact = np.where(np.abs(sums - np.round(sums)) < 1e-6, np.round(sums), sums)
    # Stretching out the rounding error makes a whole sample size come out exactly.
    within = (running[1:] - np.repeat(running[ends[:-1]], counts)) / np.repeat(
        divide(sums, exact, 1.0), counts
    )
    passed = np.floor(within + np.repeat(rng.random(len(counts)), counts))
    before = np.concatenate([[0], passed[:-1]])
    before[ends[:-1][counts > 0]] = 0
    return np.asarray((passed > before) | (chances == 1))


def pivotal(chances: Floats, stratum: Ints, rng: np.random.Generator) -> Bools:
    """Random pairs duel until one of each is settled (Deville and Tillé 1998)."""
    chances, count = chances.copy(), int(stratum.max()) + 1
    waiting = rng.permutation(len(chances))
    waiting = waiting[np.argsort(stratum[waiting], kind="stable")]
    while True:
        waiting = waiting[(chances[waiting] > 1e-12) & (chances[waiting] < 1 - 1e-12)]
        seconds = np.flatnonzero(rank_within(stratum[waiting], count) % 2 == 1)
        if not len(seconds):
            return rng.random(len(chances)) < np.round(chances, 9)
        first, second = waiting[seconds - 1], waiting[seconds]
        both = chances[first] + chances[second]
        high = np.minimum(both, 1)
        low = both - high
        first_wins = rng.random(len(both)) * (high - low) < chances[first] - low
        chances[first], chances[second] = (
            np.where(first_wins, high, low),
            np.where(first_wins, low, high),
        )
