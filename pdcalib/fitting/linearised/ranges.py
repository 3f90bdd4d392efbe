"""Totals with `within=`, which are clipped: free inside their range, and exact on its edge.

Left alone, such a total is about normal. Clipping keeps a share v of its variance s², and so does
a soft total of variance s² v / (1 - v), which therefore stands in for it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy
from scipy import sparse

from pdcalib.arrays import Bools, Floats, divide
from pdcalib.encoding.controls import shares_in_region
from pdcalib.fitting.outcome import Outcome
from pdcalib.solver.regression import regress

# These thresholds are judgements. The study in examples/studies/error_coverage.py checks the
# standard errors that they give together, and tries no other values.

# A normal total that is this many standard errors from an edge crosses it in 2.3% of samples.
FAR = 2.0
# A total this many standard errors inside its range counts as free. Clipping it there would take
# 1.1% off its variance, against 4% at FAR. Any other keeps v < 0.99, so v / (1 - v) stays finite.
_FREE_BEYOND = 2.5
# A class's soft variance is divided by 1 - share, but by no less than this. Dividing is right if
# the other classes hold it back, and overstates its error if they are free.
_LEAST_REST = 0.1
# The least share of its standard error that a factor's total keeps. At 0 its distance from an edge
# could not be measured in standard errors, and much more would give a fixed factor an error.
_LEAST_MOVED = 1e-3


@dataclass(frozen=True)
class Ranges:
    """How each of the user's controls stands to its range.

    Attributes
    ----------
    free : well inside its range, so that it holds nothing back
    on_edge, firmly : held by its range in this sample; and in nearly all
    stand_in_se : that of the soft total that stands in for it; 0 if it is exact or free
    half_width : 0 unless it may be on its edge in some samples
    """

    free: Bools
    on_edge: Bools
    firmly: Bools
    stand_in_se: Floats
    half_width: Floats

    @classmethod
    def none(cls, count: int) -> Ranges:
        nowhere, nothing = np.zeros(count, bool), np.zeros(count)
        return cls(nowhere, nowhere, nowhere, nothing, nothing)

    @classmethod
    def of(cls, outcome: Outcome, attained: Floats, amounts: Floats, se: Floats) -> Ranges:
        """The ranges of a fit, from each total's `attained` value, its size and its error."""
        asked, controls = outcome.as_asked, outcome.encoded.controls
        half, ranged = controls.within * amounts, asked.is_range
        room = asked.room(attained).min(axis=0)
        # The default tolerance grows with the base weights, which may dwarf the totals.
        on_edge = np.logical_or(*asked.on_edges(attained, 1e-6 * np.maximum(amounts, se)))
        alone = _totals_left_alone(outcome, attained)
        # A factor's target follows the sample, so only what the other totals do to it varies.
        is_factor = controls.marked([margin.basis == "base" for margin in controls.margins])
        moved = np.abs(divide(alone, asked.totals(asked.base), 1.0) - 1)
        se = np.where(is_factor, se * np.clip(moved, _LEAST_MOVED, 1), se)
        inside = asked.room(alone).min(axis=0)
        near_edge = divide(np.where(on_edge, np.minimum(inside, 0), room), se, 0.0)
        firmly, free = on_edge & (near_edge < -FAR), ranged & (near_edge > _FREE_BEYOND)
        # The two ends of a ratio's range are two controls, of which the nearer stands for both.
        lower, upper = controls.ends < 0, controls.ends > 0
        free[lower] |= room[lower] > room[upper]
        free[upper] |= room[upper] >= room[lower]
        varying = ranged & ~free & ~firmly
        low = np.where(varying, -near_edge, 0.0)
        kept = _clipped_variance(low, low + divide(2 * half, se, 0.0)) * varying
        stand_in_se = se * np.sqrt(kept / (1 - kept) / _rest_of_margin(outcome, amounts))
        return cls(free, on_edge, firmly, stand_in_se, half * (ranged & ~free))


def _totals_left_alone(outcome: Outcome, attained: Floats) -> Floats:
    """The totals after a linear calibration to all but the ranges."""
    asked = outcome.as_asked
    exact, before = np.flatnonzero(~asked.is_range), asked.totals(asked.base)
    if not len(exact):
        return before
    problem = asked.with_controls(exact)
    multipliers = regress(problem, sparse.csr_array((attained - before)[exact, None])).toarray()
    return before + asked.totals(asked.base * asked.scale * (problem.matrix @ multipliers[:, 0]))


def _clipped_variance(low: Floats, high: Floats) -> Floats:
    """The variance of a standard normal variable that is clipped to [low, high]."""
    below, above = scipy.special.ndtr(low), scipy.special.ndtr(-high)
    at_low, at_high = (np.exp(-(end**2) / 2) / np.sqrt(2 * np.pi) for end in (low, high))
    mean = low * below + high * above + at_low - at_high
    square = low**2 * below + high**2 * above + 1 - below - above + low * at_low - high * at_high
    return np.asarray(np.maximum(square - mean**2, 0))


def _rest_of_margin(outcome: Outcome, amounts: Floats) -> Floats:
    """1 less each class's share of its margin, and 1 for other totals.

    The classes restrict each other, which must not count twice.
    """
    rest = np.ones(len(amounts))
    for margin, span in outcome.encoded.controls.spans():
        if margin.within and not margin.partial and margin.kind != "mean":
            share = shares_in_region(margin, amounts[span])
            rest[span] = np.where(share < 1, np.maximum(1 - share, _LEAST_REST), 1)
    return rest
