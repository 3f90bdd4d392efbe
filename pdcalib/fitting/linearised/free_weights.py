"""How each weight responds when the multipliers move, which is its weight in the regression."""

from __future__ import annotations

import numpy as np

from pdcalib.arrays import Bools, Floats, any_by, constant, sum_by
from pdcalib.fitting.outcome import Outcome

# Under the logit distance, a unit whose slope has fallen to this is about to reach its bound.
_SATURATED = 0.2
# The share of the weight that may lie on its bounds, before the totals count as barely feasible.
_MOSTLY = 0.75


def _on_bound(outcome: Outcome) -> Bools:
    problem, factors = outcome.solved, outcome.solution.factors
    dust = 1e-7 * np.abs(factors)
    on_bound = (factors <= problem.lower + dust) | (factors >= problem.upper - dust)
    return np.asarray(on_bound & (problem.base * problem.scale != 0))


def regression_slopes(outcome: Outcome, altered: Bools) -> Floats:
    """By row of the problem: its weight in the regression, over base weight × scale.

    That is 1 in plain calibration, as in the textbook. In components with active bounds, or with
    controls that are `altered`, it is the slope F' of the link, which gives the exact derivative.
    """
    problem, distance, factors = outcome.solved, outcome.distance, outcome.solution.factors
    if outcome.covariance is not None:
        return constant(1, problem.n_units)
    is_logit, on_bound, live = distance.name == "logit", _on_bound(outcome), problem.base != 0
    level = 1.0 if problem.level is None or is_logit else problem.level[problem.unit_area]
    slopes = np.where(live & ~on_bound, level * distance.slope(factors / level), 0.0)
    bounded = on_bound & (factors != 0)
    if is_logit:
        bounded |= live & (factors != 0) & (slopes < _SATURATED)
    if outcome.halving is not None:
        slopes *= outcome.halving
        bounded |= outcome.halving < 1
    areas = any_by(problem.unit_area, bounded, problem.n_areas)
    areas |= any_by(problem.control_area, altered, problem.n_areas)
    return np.where(problem.linked_to(areas)[problem.unit_area], slopes, ~on_bound)


def barely_feasible(outcome: Outcome) -> Bools:
    """By control: whether nearly all the weight of its component lies on its bounds."""
    problem = outcome.solved
    if outcome.covariance is not None or not outcome.encoded.bounds.given:
        return np.zeros(problem.n_controls, bool)
    live = np.abs(problem.base) * (outcome.solution.factors != 0) * (problem.scale != 0)
    whole, bound = (
        sum_by(problem.unit_component, own, problem.n_components)
        for own in (live, live * _on_bound(outcome))
    )
    return np.asarray((bound > _MOSTLY * whole)[problem.control_component])
