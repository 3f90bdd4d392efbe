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


def range_shifts(held: HeldTotals, *, local: bool) -> Floats:
    """A total on its edge may be there in every sample, or cross the whole range in the next.

    One that is held firmly matters only to a figure that it leaves next to no error. A `local`
    variance takes it for exact, and misjudges a total inside a narrow range too.
    """
    ranges = held.ranges
    if not ranges.half_width.any():
        return ranges.half_width
    se = held.user_se
    on_edge = np.minimum(ranges.half_width, se) * np.where(ranges.firmly, 0.1, 1 if local else 0.6)
    narrow = (ranges.half_width > 0) & (ranges.half_width < se) & local
    return np.where(ranges.on_edge, on_edge, se * narrow)


def remedy_shifts(held: HeldTotals) -> Floats:
    """Which totals a remedy gives up depends on the sample, and so does whether it is needed."""
    outcome = held.outcome
    if not outcome.policy.repairs:
        return np.zeros(outcome.as_asked.n_controls)
    misses, se = held.user_misses, held.user_se
    shifts = misses * np.isin(outcome.given_up, _REWRITTEN)
    if not outcome.policy.least_squares:
        shifts += (
            np.minimum(misses, se) * (outcome.given_up == TotalStatus.RELAXED) * (misses < FAR * se)
        )
    if outcome.policy.keeps_controls:
        return shifts
    return np.maximum(shifts, _at_risk(held))


def _at_risk(held: HeldTotals) -> Floats:
    """A total that the bounds only just allow would lose its whole adjustment, if given up."""
    problem = held.outcome.encoded.problem
    if not held.outcome.encoded.bounds.given or problem.signed:
        return np.zeros(problem.n_controls)
    before = problem.totals(problem.base)
    with np.errstate(invalid="ignore"):
        least, most = (
            problem.totals(np.where(problem.base == 0, 0.0, problem.base * end))
            for end in (problem.lower, problem.upper)
        )
        reach = 2 * divide(held.user_se, np.abs(held.attained), 0.0)
        tight = (held.attained > most * (1 - reach)) | (held.attained < least * (1 + reach))
    return np.asarray(np.abs(held.attained - before) * (tight & (problem.softness == 0)))
