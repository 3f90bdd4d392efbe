"""The promise: weights meet their totals and bounds, or the result says what was given up."""

from __future__ import annotations

import numpy as np

from pdcalib.arrays import Bools, any_by, divide
from pdcalib.diagnosis.statuses import AreaStatus
from pdcalib.encoding.bounds import Bounds
from pdcalib.errors import ConvergenceError, InputError
from pdcalib.fitting.outcome import Candidate, Outcome
from pdcalib.fitting.ratios import vanished
from pdcalib.solver.problem import Verdict

_ADVICE = "Try a larger max_iter=, a larger tol=, or another distance."


def verify(outcome: Outcome, bounds: Bounds) -> None:
    """Raise unless the weights keep their bounds and meet every total that was not given up."""
    _check_solver_finished(outcome)
    _refuse_misses(outcome, _not_finite(outcome) & (outcome.status != AreaStatus.SKIPPED))
    _refuse_misses(outcome, _areas_of(outcome, _missed_totals(outcome)))
    _check_rewritten_totals_hold(outcome)
    if _outside_bounds(outcome, bounds).any():
        raise ConvergenceError("The fitted weights break their bounds.")
    _check_ratios_have_members(outcome)


def verified_areas(candidate: Candidate) -> Bools:
    """Whether each area passes the checks of `verify`, (areas, ...), with no error raised."""
    with np.errstate(all="ignore"):
        totals = _areas_of(candidate, _missed_totals(candidate) | _emptied_ratios(candidate))
        outside = _outside_bounds(candidate, candidate.encoded.bounds)
        return ~(totals | outside | _not_finite(candidate))


def _not_finite(candidate: Candidate) -> Bools:
    weights = candidate.weights
    return _areas_of_units(candidate, None if np.isfinite(weights.sum()) else ~np.isfinite(weights))


def _missed_totals(candidate: Candidate) -> Bools:
    return np.asarray(~(candidate.gaps <= candidate.tol).T & candidate.must_hold).T


def _outside_bounds(candidate: Candidate, bounds: Bounds) -> Bools:
    return _areas_of_units(candidate, bounds.broken_by(candidate.encoded.base, candidate.weights))


def _emptied_ratios(candidate: Candidate) -> Bools:
    """Whether each control is a ratio that holds only because its rows have weight 0."""
    if (denominators := candidate.incidence.denominators) is None:
        return np.zeros(candidate.gaps.shape, bool)
    gone = vanished(candidate.encoded, denominators.T @ candidate.cell_weights)
    return np.asarray(gone.T & candidate.must_hold).T


def _check_solver_finished(outcome: Outcome) -> None:
    """Raise if the solver stopped early: weights may meet exact totals and not be the closest."""
    unfinished = outcome.solution.verdict == Verdict.UNFINISHED
    if (areas := unfinished & (outcome.status != AreaStatus.SKIPPED)).any():
        names = outcome.name_areas(areas)
        raise ConvergenceError(f"The solver did not finish for {names}. {_ADVICE}")


def _check_rewritten_totals_hold(outcome: Outcome) -> None:
    """Raise if a total that a remedy made, such as the sum of two classes, is missed."""
    mixing, solved = outcome.mixing, outcome.solved
    if mixing is None:
        return
    asked, weights = outcome.as_asked, outcome.cell_weights
    sizes = mixing.T @ np.maximum(asked.magnitudes.T @ np.abs(weights), np.abs(asked.targets))
    misses = np.abs(solved.beyond_leeway(mixing.T @ asked.totals(weights) - solved.targets))
    gaps = divide(misses, np.maximum(sizes, np.abs(solved.targets)), 0.0)
    missed = ~(gaps <= outcome.tol) & (solved.softness == 0)
    repaired = outcome.status == AreaStatus.REPAIRED
    cut = None if outcome.unrecoded is None else outcome.weights != outcome.unrecoded
    recoded = solved.linked_to(outcome.posed.linked_to(_areas_of_units(outcome, cut)))
    missing = any_by(solved.control_area, missed, solved.n_areas)
    _refuse_misses(outcome, missing & repaired & ~recoded)


def _check_ratios_have_members(outcome: Outcome) -> None:
    encoded, gone = outcome.encoded, _emptied_ratios(outcome)
    if gone.any():
        margin = encoded.controls.margins[encoded.controls.margin_of[gone.argmax()]]
        raise InputError(
            f"The margin {margin.name} holds in {outcome.name_areas(_areas_of(outcome, gone))} "
            "only if all its rows get weight 0. Add a count of those rows to see what it "
            "conflicts with."
        )


def _areas_of(candidate: Candidate, controls: Bools) -> Bools:
    return any_by(candidate.as_asked.control_area, controls, candidate.as_asked.n_areas)


def _areas_of_units(candidate: Candidate, units: Bools | None) -> Bools:
    count = candidate.as_asked.n_areas
    if units is None:
        return np.zeros((count, *candidate.weights.shape[1:]), bool)
    return any_by(candidate.encoded.unit_area, units, count)


def _refuse_misses(outcome: Outcome, areas: Bools) -> None:
    """Raise if there are any `areas`, with their worst miss."""
    if areas.any():
        worst = np.nanmax(outcome.gaps[areas[outcome.as_asked.control_area]], initial=0)
        raise ConvergenceError(
            f"The weights for {outcome.name_areas(areas)} miss a total by {worst:.2g} of its "
            f"size, and tol is {outcome.tol:g}. {_ADVICE}"
        )
