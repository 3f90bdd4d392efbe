"""The least that some totals must be missed by, and all the weights that achieve it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pdcalib.arrays import Bools, Floats, any_by, constant, divide, max_by, sum_by
from pdcalib.parallel import Workers
from pdcalib.solver.interior.optimum import Optimum, minimise
from pdcalib.solver.problem import Problem
from pdcalib.solver.shared_rows import entrywise

# A relative miss so large that four digits of it will do.
_CLEAR_MISS = 1e-4


@dataclass(frozen=True)
class Face:
    """All the weights that miss the totals by least.

    Attributes
    ----------
    problem : Problem
        Its solutions are exactly the best weights: units are fixed and totals given leeway to suit.
    factors : (units,)
        One of them, from the middle.
    prices : (controls,)
        What raising each target by its natural size would add to the objective.
    converged : (areas,)
    slack : (areas,)
        The relative misses that the method chose, summed over the component. Not for squares.
    """

    problem: Problem
    factors: Floats
    prices: Floats
    converged: Bools
    slack: Floats

    @property
    def attained(self) -> Floats:
        return self.problem.totals(self.problem.base * self.factors)


def least_misses(
    problem: Problem, cost: Floats, workers: Workers, *, squared: bool = False, rough: bool = False
) -> Face:
    """The face with the least sum of `cost × |miss|`, or of its squares. No total may be soft.

    Totals of infinite cost hold, and must be able to. If `rough`, a clear miss gets four digits.
    """
    sizes, elastic = problem.natural_sizes, np.flatnonzero(cost < np.inf)
    worth, component = cost[elastic] * sizes[elastic], problem.control_component[elastic]
    worth /= max_by(component, worth, problem.n_components, 1e-300)[component]
    posed = problem.with_leeway_as_units()
    costs = np.zeros(posed.n_units)
    if squared:
        softness = np.zeros(problem.n_controls)
        softness[elastic] = (sizes[elastic] / worth) ** 2
        posed = replace(posed, softness=softness)
    else:
        both, count = np.tile(elastic, 2), 2 * len(elastic)
        signs = np.repeat([1.0, -1.0], len(elastic))
        # The slack takes its size from the totals alone, not from the units of their leeway.
        slack = problem.with_slack(both, signs, constant(0, count), constant(np.inf, count))
        new = slack.with_units(np.arange(problem.n_units, slack.n_units))
        posed = posed.adding_units(new.matrix, new.base, new.lower, new.upper, new.unit_area)
        costs = np.concatenate([costs, worth, worth])
    best = minimise(posed, costs, workers, rough_above=_CLEAR_MISS if rough else np.inf)
    pinned = best.pinned | _idle_slack(posed, costs, best)
    narrowed = _narrowed(problem, posed.fixing(pinned, best.factors), best.factors)
    taken = sum_by(posed.unit_component, (costs > 0) * best.factors, posed.n_components)
    factors, prices = best.factors[: problem.n_units], best.multipliers * sizes
    return Face(narrowed, factors, prices, best.converged, taken[problem.area_component])


def _idle_slack(posed: Problem, costs: Floats, best: Optimum) -> Bools:
    """Slack that is all but 0 in every optimum, though rounding may have kept it off its limit.

    Left free, it would let later tiers miss its total by any amount. Either next to nothing is
    missed, or it costs more than the multipliers say that it is worth.
    """
    least = sum_by(posed.unit_component, costs * best.factors, posed.n_components)
    overpriced = costs - posed.base * (posed.matrix @ best.multipliers) > 1e-3 * costs
    unused = least[posed.unit_component] < 1e-6 * costs
    return np.asarray((costs > 0) & (unused | (overpriced & (best.factors < 1e-7))))


@dataclass(frozen=True)
class Feasibility:
    """The verdict on whether the exact totals of a problem can hold.

    Attributes
    ----------
    infeasible : (areas,)
    unproven : (areas,)
        Those of them whose miss is far more than the method chose, so that it may be rounding.
    problem : Problem
        For the other areas: units that have no choice are fixed, and the targets agree exactly.
    """

    infeasible: Bools
    unproven: Bools
    problem: Problem


def check_feasibility(problem: Problem, tol: float, workers: Workers) -> Feasibility:
    """Whether the exact totals can hold."""
    controls = np.flatnonzero(problem.softness == 0)
    if not len(controls):
        nowhere = np.zeros(problem.n_areas, bool)
        return Feasibility(nowhere, nowhere, problem)
    exact = problem.with_controls(controls)
    face = least_misses(exact, 1 / exact.natural_sizes, workers, rough=True)
    gaps = exact.gaps(exact.base * face.factors)
    missed = ~(gaps <= 0.5 * tol)
    missing = problem.linked_to(any_by(exact.control_area, missed, problem.n_areas))
    attained = np.zeros(problem.n_controls)
    attained[controls] = face.attained
    # Where the method broke down, it has shown nothing either way.
    shown = ~missing[problem.unit_area]
    narrowed = problem.fixing(shown & (face.problem.lower == face.problem.upper), face.factors)
    agreed = (problem.softness == 0) & ~missing[problem.control_area]
    # Each target moves as little as will let its total take the value attained.
    moves = problem.beyond_leeway(np.where(agreed, attained, problem.targets) - problem.targets)
    narrowed = replace(narrowed, targets=problem.targets + moves)
    lost = missing & ~problem.linked_to(~face.converged)
    worst = max_by(exact.control_component, gaps, exact.n_components)[exact.area_component]
    return Feasibility(lost, lost & (face.slack < np.minimum(0.1 * worst, 1e-7)), narrowed)


def priced_miss(problem: Problem, workers: Workers) -> tuple[Floats, Floats]:
    """The prices of totals that cannot hold, and roughly their values at the least miss.

    Of linked areas only the shared totals may be missed.
    """
    controls = np.flatnonzero(problem.softness == 0)
    exact = problem.with_controls(controls)
    cost = _costs_of_shared(exact) if exact.shared.any() else 1 / exact.natural_sizes
    face = least_misses(exact, cost, workers, rough=True)
    prices, attained = np.zeros((2, problem.n_controls))
    prices[controls], attained[controls] = face.prices, face.attained
    return prices, attained


def _costs_of_shared(problem: Problem) -> Floats:
    """The cost of missing each total, which is infinite unless it is shared.

    Counts cost 1, so that a margin's classes get equal prices, which are easy to read.
    """
    data = problem.magnitudes.data
    count, total, ones = (
        entrywise(problem.matrix, values).T @ np.ones(problem.n_units)
        for values in (np.ones(len(data)), data, 1.0 * (data == 1))
    )
    typical = np.where((ones > 0) | (total == 0), 1.0, divide(total, count))
    return np.where(problem.shared, 1 / typical, np.inf)


def _narrowed(problem: Problem, posed: Problem, factors: Floats) -> Problem:
    """The problem aimed at the totals attained, with the leeway that unpinned slack allows."""
    count = problem.n_units
    slack = posed.matrix[count:].tocsr()
    size = slack.data * posed.base[count:]
    ends = (np.array([posed.lower[count:], posed.upper[count:]]) - factors[count:]) * size
    below = sum_by(slack.indices, ends.max(axis=0), problem.n_controls)
    above = sum_by(slack.indices, -ends.min(axis=0), problem.n_controls)
    leeway = np.column_stack([below, above])
    return replace(
        problem,
        lower=posed.lower[:count],
        upper=posed.upper[:count],
        targets=problem.totals(problem.base * factors[:count]),
        leeway=leeway if leeway.any() else None,
    )
