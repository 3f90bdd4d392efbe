"""Factors along a line in the dual space, and the search for how far to go on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, is_constant, pick
from pdcalib.solver.distances import Distance
from pdcalib.solver.problem import Problem

_MAX_TRIALS = 80


@dataclass(frozen=True)
class Link:
    """A distance held within per-unit limits; None where no limit can bind."""

    distance: Distance
    lower: Floats | None
    upper: Floats | None

    @classmethod
    def of(cls, problem: Problem, distance: Distance) -> Link:
        lower, upper = (v[:1] if is_constant(v) else v for v in (problem.lower, problem.upper))
        return cls(
            distance,
            problem.lower if (lower > distance.lowest).any() else None,
            problem.upper if (upper < np.inf).any() else None,
        )

    def at(self, units: Ints) -> Link:
        lower, upper = (None if v is None else pick(v, units) for v in (self.lower, self.upper))
        return Link(self.distance, lower, upper)

    def factors(self, predictor: Floats) -> Floats:
        """The factors, cut to their limits, for a predictor of (units,) or (units, columns)."""
        factors = self.distance.factor(predictor)
        if self.lower is not None:
            np.maximum(factors.T, self.lower, out=factors.T)
        if self.upper is not None:
            np.minimum(factors.T, self.upper, out=factors.T)
        return factors

    def slopes(self, factors: Floats, residue: Floats | float) -> Floats:
        """The slope of the link at each factor.

        A unit on a limit keeps `residue` of its slope, or the dual would be flat there. That is
        capped, since a slope that grows faster than the factor would outweigh all the free units.
        """
        slopes = self.distance.slope(factors)
        low = False if self.lower is None else factors <= self.lower
        high = False if self.upper is None else factors >= self.upper
        if self.lower is None and self.upper is None:
            return slopes
        kept = np.where(low & high, 0.0, residue) * np.minimum(slopes, np.maximum(factors, 1))
        return np.where(low | high, kept, slopes)


def step_lengths(
    rise: Callable[[Floats], Floats], descent: Floats, active: Bools, overshoot: float
) -> Floats:
    """A step length for each of many independent lines.

    The dual is convex, so its slope along a line only rises: from `-descent`, by `rise(length)`.
    Bracketing that slope needs no objective values, whose differences drown in rounding near the
    solution. The last call of `rise` is made with the returned lengths.
    """
    searching = active & (descent > 0)
    length = searching.astype(float)
    short, long = np.zeros(len(length)), np.full(len(length), np.inf)
    for trial in range(_MAX_TRIALS):
        risen = rise(length)
        too_far = searching & ~(risen <= (1 + overshoot) * descent)
        too_near = searching & (risen < 0.2 * descent) & (long < np.inf)
        searching = too_far | too_near
        if not searching.any():
            return length
        long, short = np.where(too_far, length, long), np.where(too_near, length, short)
        # On a plateau the secant barely moves, so each trial must cut more than the last.
        secant = np.clip(np.nan_to_num(descent / risen), 0.1, max(0.95 - 0.2 * trial, 0.1))
        next_length = np.where(short > 0, (short + long) / 2, length * secant)
        length = np.where(searching, next_length, length)
    length = np.where(searching, short, length)
    rise(length)
    return length
