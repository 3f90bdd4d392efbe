"""Irreducible infeasible sets of a large or linked component, by the interior point method.

It answers the questions of `iis_simplex`, whose programs grow too slow here. On small areas it
takes twice as long, so both are kept.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdcalib.arrays import Floats, Ints, constant
from pdcalib.solver.distances import LINEAR, RAKING
from pdcalib.solver.feasibility.iis_simplex import Limit
from pdcalib.solver.feasibility.linear_programs import minimise
from pdcalib.solver.feasibility.optimal_face import check_feasibility, least_misses
from pdcalib.solver.problem import Problem, Verdict
from pdcalib.solver.solve import Method, solve

_MOST_CUTS = 60


def is_feasible(problem: Problem, controls: Ints, method: Method) -> bool:
    """Whether `controls` can hold together. Any distance would tell, so the quickest is used."""
    tried = problem.with_controls(controls)
    # Units that stand for leeway have no distance, so Newton cannot take them.
    if np.isinf(problem.scale).any():
        return not check_feasibility(tried, method.aim, method.workers).infeasible.any()
    distance = LINEAR if (problem.lower < 0).any() else RAKING
    quickest = Method(distance, method.tol, workers=method.workers)
    return not (solve(tried, quickest).verdict >= Verdict.INFEASIBLE).any()


def minimal_conflict(problem: Problem, held: Ints, suspects: Ints, method: Method) -> Ints:
    """A minimal set of `suspects`, listed likeliest first, that conflicts on top of `held`."""

    def conflict(controls: Ints) -> bool:
        return not is_feasible(problem, np.sort(np.concatenate([held, controls])), method)

    needed = suspects[:0]
    for _ in method.workers.track(range(len(suspects)), len(suspects), "Conflicts"):
        if len(needed) and conflict(needed):
            break
        # The shortest run that conflicts ends in a total that is needed. Short ones go first.
        passing, failing = 0, len(suspects)
        while failing - passing > 1:
            middle = min(2 * passing + 1, (passing + failing) // 2)
            conflicting = conflict(np.concatenate([needed, suspects[:middle]]))
            passing, failing = (passing, middle) if conflicting else (middle, failing)
        needed, suspects = np.append(needed, suspects[failing - 1 : failing]), suspects[:passing]
        if not len(suspects):
            break
    return np.sort(needed)


def nearest_totals(problem: Problem, held: Ints, conflict: Ints, method: Method) -> Floats:
    """The closest value of each total of a minimal conflict at which the rest and `held` hold."""
    controls = np.sort(np.concatenate([held, conflict]))
    posed, nearest = problem.with_controls(controls), []
    for control in method.workers.track(conflict.tolist(), len(conflict), "Nearest totals"):
        face = least_misses(posed, np.where(controls == control, 1.0, np.inf), method.workers)
        nearest.append(face.attained[controls == control].item())
    return np.array(nearest)


def least_widening(problem: Problem, limits: list[Limit], method: Method) -> Floats | None:
    """How far each limit must move for the totals to hold; None if no widening is found.

    It uses cutting planes: the prices of each failure rule out some widenings (Benders 1962).
    """
    problem = problem.exact()
    live, base = problem.base > 0, problem.base
    values, sides = (np.array([limit[i] for limit in limits], float) for i in (1, 2))
    multipliers = [limit[0] for limit in limits]
    per_unit = np.where(live, 1 / np.where(live, multipliers, 1), np.nan)
    sizes = np.array([multiplier[live].mean() for multiplier in multipliers])
    moves, cuts, needs = np.zeros(len(limits)), [], []
    cost, low, high = np.ones(len(limits)), constant(0, len(limits)), constant(np.inf, len(limits))
    for _ in method.workers.track(range(_MOST_CUTS), _MOST_CUTS, "Bounds"):
        ends = (values + sides * moves)[:, None] * per_unit
        lower = np.fmax.reduce([problem.lower, *ends[sides < 0]])
        upper = np.fmin.reduce([problem.upper, *ends[sides > 0]])
        bounded = replace(problem, lower=np.minimum(lower, upper), upper=upper)
        face = least_misses(bounded, 1 / problem.natural_sizes, method.workers)
        weights = base * face.factors
        missed = bounded.gaps(weights) * bounded.sizes(weights, problem.targets)
        objective = (missed / problem.natural_sizes).sum()
        if objective <= 0.1 * method.aim:
            return moves
        # Each unit on a limit would cut the miss at this rate, if that limit gave way.
        gain = base * (problem.matrix @ (face.prices / problem.natural_sizes))
        binding = ends == np.where(sides[:, None] > 0, upper, lower)
        rates = np.nansum(binding * np.maximum(sides[:, None] * gain, 0) * per_unit, axis=1)
        cuts.append(rates * sizes / objective)
        needs.append(1 + rates @ moves / objective)
        if not rates.any():
            return None
        optimum = minimise(cost, low, high, A_ub=-np.array(cuts), b_ub=-np.array(needs))
        # A little further, so that the last cuts need not creep up on the edge.
        moves = optimum.x * sizes * (1 + 1e-5)
    return None
