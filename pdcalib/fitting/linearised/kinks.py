"""Where another sample would be calibrated by another rule, so that no derivative describes it.

Each function gives, for each of the user's controls, how far its total may move for that reason.
"""

from __future__ import annotations

import numpy as np

from pdcalib.arrays import Floats, divide
from pdcalib.diagnosis.statuses import TotalStatus
from pdcalib.fitting.linearised.held_totals import HeldTotals
from pdcalib.fitting.linearised.ranges import FAR

_REWRITTEN = (TotalStatus.DROPPED, TotalStatus.COLLAPSED, TotalStatus.POOLED)

# How far a total on its edge may move, as a multiple of its standard error, or of half its range
# if that is less. They are judgements, which weigh needless warnings against missing ones.
# A normal total that is clipped at its mean keeps 0.58 of its standard error.
_EDGE_SHIFT = 0.6
# One that is clipped FAR from its mean keeps 0.075.
_FIRM_SHIFT = 0.1
# The jackknife and Fay's method see none of the movement, so all of it is in doubt.
_LOCAL_SHIFT = 1.0


def range_shifts(held: HeldTotals, *, local: bool) -> Floats:
    """How far each total may move because of its range.

    A total on its edge may be there in every sample, or cross the whole range in the next. One that
    is held firmly matters only to a figure that it leaves next to no error. A `local` variance
    takes it for exact, and misjudges a total inside a narrow range too.
    """
    ranges = held.ranges
    if not ranges.half_width.any():
        return ranges.half_width
    se = held.user_se
    multiple = np.where(ranges.firmly, _FIRM_SHIFT, _LOCAL_SHIFT if local else _EDGE_SHIFT)
    on_edge = np.minimum(ranges.half_width, se) * multiple
    narrow = (ranges.half_width > 0) & (ranges.half_width < se) & local
    return np.where(ranges.on_edge, on_edge, se * narrow)


def remedy_shifts(held: HeldTotals) -> Floats:
    """How far each total may move, since the sample decides which ones a remedy gives up."""
    outcome = held.outcome
    if not outcome.policy.repairs:
        return np.zeros(outcome.as_asked.n_controls)
    misses, se = held.user_misses, held.user_se
    shifts = misses * np.isin(outcome.given_up, _REWRITTEN)
    if not outcome.policy.least_squares:
        nearly_met = (outcome.given_up == TotalStatus.RELAXED) & (misses < FAR * se)
        shifts += np.minimum(misses, se) * nearly_met
    if outcome.policy.keeps_controls:
        return shifts
    return np.maximum(shifts, _adjustments_at_risk(held))


def _adjustments_at_risk(held: HeldTotals) -> Floats:
    """The whole adjustment of each total that the bounds only just allow, and so may be lost."""
    problem = held.outcome.encoded.problem
    if not held.outcome.encoded.bounds.are_set or problem.signed:
        return np.zeros(problem.n_controls)
    before = problem.totals(problem.base)
    with np.errstate(invalid="ignore"):
        least = problem.totals(np.where(problem.base == 0, 0.0, problem.base * problem.lower))
        most = problem.totals(np.where(problem.base == 0, 0.0, problem.base * problem.upper))
        reach = FAR * divide(held.user_se, np.abs(held.attained), 0.0)
        tight = (held.attained > most * (1 - reach)) | (held.attained < least * (1 + reach))
    return np.asarray(np.abs(held.attained - before) * (tight & (problem.softness == 0)))
