"""The promise: weights meet their totals and bounds, or the result says what was given up."""

from __future__ import annotations

import numpy as np

from pdcalib.arrays import Bools, any_by, divide
from pdcalib.diagnosis.statuses import AreaStatus, TotalStatus
from pdcalib.encoding.bounds import Bounds
from pdcalib.errors import ConvergenceError, InputError
from pdcalib.fitting.outcome import Outcome
from pdcalib.fitting.ratios import vanished
from pdcalib.solver.problem import Verdict

_ADVICE = "Try a larger max_iter=, a larger tol=, or another distance."


def verify(outcome: Outcome, bounds: Bounds) -> None:
    _check_solver_finished(outcome)
    _check_weights_are_finite(outcome)
    _check_totals_hold_unless_given_up(outcome)
    _check_rewritten_totals_hold(outcome)
    _check_bounds_hold(outcome, bounds)
    _check_ratios_have_members(outcome)


def _check_solver_finished(outcome: Outcome) -> None:
    """Weights can meet the exact totals and yet be far from the closest, or from the soft ones."""
    unfinished = outcome.solution.verdict == Verdict.UNFINISHED
    if (areas := unfinished & (outcome.status != AreaStatus.SKIPPED)).any():
        raise ConvergenceError(
            f"The solver did not finish for {outcome.name_areas(areas)}. {_ADVICE}"
        )


def _check_weights_are_finite(outcome: Outcome) -> None:
    if not np.isfinite(outcome.weights.sum()):
        lacking = ~np.isfinite(outcome.weights)
        areas = any_by(outcome.encoded.unit_area, lacking, len(outcome.status))
        _refuse(outcome, areas & (outcome.status != AreaStatus.SKIPPED))


def _check_totals_hold_unless_given_up(outcome: Outcome) -> None:
    missed = ~(outcome.gaps <= outcome.tol)
    _refuse(outcome, _areas_of(outcome, missed & (outcome.total_status == TotalStatus.MET)))


def _check_rewritten_totals_hold(outcome: Outcome) -> None:
    """What a remedy put in place of the user's totals, such as the sum of two classes."""
    mixing, solved = outcome.mixing, outcome.solved
    if mixing is None:
        return
    asked, weights = outcome.as_asked, outcome.cell_weights
    sizes = mixing.T @ np.maximum(asked.magnitudes.T @ np.abs(weights), np.abs(asked.targets))
    misses = np.abs(solved.beyond_leeway(mixing.T @ asked.totals(weights) - solved.targets))
    gaps = divide(misses, np.maximum(sizes, np.abs(solved.targets)), 0.0)
    missed = ~(gaps <= outcome.tol) & (solved.softness == 0)
    repaired = outcome.status == AreaStatus.REPAIRED
    recoded = solved.linked_to(_areas_of(outcome, outcome.total_status == TotalStatus.RECODED))
    _refuse(outcome, any_by(solved.control_area, missed, solved.n_areas) & repaired & ~recoded)


def _check_bounds_hold(outcome: Outcome, bounds: Bounds) -> None:
    if bounds.broken_by(outcome.encoded.base, outcome.weights):
        raise ConvergenceError("The fitted weights break their bounds.")


def _check_ratios_have_members(outcome: Outcome) -> None:
    """Weights of 0 would meet any mean."""
    encoded, denominators = outcome.encoded, outcome.incidence.denominators
    if denominators is None:
        return
    gone = vanished(encoded, denominators.T @ outcome.cell_weights)
    gone &= outcome.total_status == TotalStatus.MET
    if gone.any():
        margin = encoded.controls.margins[encoded.controls.margin_of[gone.argmax()]]
        raise InputError(
            f"The margin {margin.name} holds in {outcome.name_areas(_areas_of(outcome, gone))} "
            "only if all its rows get weight 0. Add a count of those rows to see what it "
            "conflicts with."
        )


def _areas_of(outcome: Outcome, controls: Bools) -> Bools:
    return any_by(outcome.as_asked.control_area, controls, len(outcome.status))


def _refuse(outcome: Outcome, areas: Bools) -> None:
    if areas.any():
        worst = np.nanmax(outcome.gaps[areas[outcome.as_asked.control_area]], initial=0)
        raise ConvergenceError(
            f"The weights for {outcome.name_areas(areas)} miss a total by {worst:.2g} of its "
            f"size, and tol is {outcome.tol:g}. {_ADVICE}"
        )
