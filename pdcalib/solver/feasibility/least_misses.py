"""The attainable totals that miss the given ones by least, one priority after another."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, constant, indicator, max_by
from pdcalib.errors import ConvergenceError
from pdcalib.solver.distances import LINEAR, RAKING
from pdcalib.solver.feasibility.programs import PROGRAM_COST, Program, minimise
from pdcalib.solver.merging import merge_alike
from pdcalib.solver.parts import Part, parts
from pdcalib.solver.problem import Problem, Verdict
from pdcalib.solver.solve import Method, for_batches, solve
from pdcalib.solver.workers import Workers


def least_miss_factors(problem: Problem, level: Ints, areas: Bools, method: Method) -> Floats:
    """Factors that miss the totals of the lowest `level` by least, then the next, and so on.

    Every total gets two slack units, for a miss on either side. A linear program per level finds
    which units must sit on a limit for that level's sum of misses to be least. Calibrating the
    rest picks one point among the ties, so the answer does not hang on the program's vertex.
    """
    factors = np.full(problem.n_units, np.nan)
    distance = LINEAR if (problem.lower < 0).any() else RAKING
    tie_break = Method(distance, min(method.tol, 1e-11), workers=Workers(1, False))

    def work(part: Part) -> None:
        exact = np.flatnonzero(part.problem.softness == 0)
        piece, merged = merge_alike(part.problem.with_controls(exact))
        factors[part.units] = _relax(piece, level[part.controls[exact]], tie_break)[merged]

    for_batches(problem, work, method.workers, "Relaxing", areas, budget=PROGRAM_COST)
    return factors


def _relax(problem: Problem, level: Ints, method: Method) -> Floats:
    elastic = _with_slack(problem)
    slack_level = np.concatenate([np.full(problem.n_units, -1), level, level])
    factors = np.full(elastic.n_units, np.nan)
    pending = np.ones(problem.n_areas, bool)
    if problem.shared.any():
        # If each area's own least misses let the shared totals hold, no joint answer is better.
        own = np.concatenate([np.ones(problem.n_units, bool), ~problem.shared, ~problem.shared])
        alone = elastic.with_controls(np.flatnonzero(~problem.shared)).fixing(~own, 0)
        lower, upper = _best_face(alone, slack_level)
        solution = solve(replace(elastic, lower=lower, upper=upper), method)
        factors, pending = solution.factors, solution.verdict != Verdict.SOLVED
    for part in parts(elastic, pending, PROGRAM_COST):
        lower, upper = _best_face(part.problem, slack_level[part.units])
        solution = solve(replace(part.problem, lower=lower, upper=upper), method)
        if (solution.verdict != Verdict.SOLVED).any():
            raise ConvergenceError("The least misses could not be found; try on_infeasible='drop'.")
        factors[part.units] = solution.factors
    return factors[: problem.n_units]


def _with_slack(problem: Problem) -> Problem:
    """Slack weighs as much as its total, so tied misses are shared in proportion to the totals."""
    count = problem.n_controls
    largest = max_by(problem.matrix.indices, problem.magnitudes.data, count)
    largest[largest == 0] = 1
    typical = Program.of(problem).total_unit
    size = np.maximum(np.abs(problem.targets), typical) / largest
    controls = np.tile(np.arange(count), 2)
    return problem.adding_units(
        indicator(controls, count, np.concatenate([largest, -largest])),
        size[controls],
        constant(0, 2 * count),
        constant(np.inf, 2 * count),
        problem.control_area[controls],
    )


def _best_face(problem: Problem, slack_level: Ints) -> tuple[Floats, Floats]:
    """Limits that leave exactly the solutions with the least misses."""
    lower, upper = np.array(problem.lower), np.array(problem.upper)
    for part in parts(problem, None, PROGRAM_COST):
        program, levels = Program.of(part.problem), slack_level[part.units]
        if not part.problem.n_controls:
            continue
        low, high = program.low.copy(), program.high.copy()
        worth = _slack_worth(part.problem)
        point = None
        for current in np.unique(levels[(levels >= 0) & (high > 0)]):
            missing = levels == current
            if point is not None and not point[missing].any():
                high[missing] = 0
                continue
            cost = np.where(missing, worth, 0.0)
            cost /= max_by(part.problem.unit_cluster, cost, part.problem.n_clusters, 1e-300)[
                part.problem.unit_cluster
            ]
            point = _narrow(program, cost, low, high)
        at_low, at_high = high < program.high, low > program.low
        upper[part.units[at_low]] = lower[part.units[at_low]]
        lower[part.units[at_high]] = upper[part.units[at_high]]
    return lower, upper


def _slack_worth(problem: Problem) -> Floats:
    """How much of a total one unit of slack weight stands for."""
    return np.asarray(problem.magnitudes @ np.ones(problem.n_controls))


def _narrow(program: Program, cost: Floats, low: Floats, high: Floats) -> Floats:
    """Minimise `cost`, and pin to its limit every variable whose reduced cost holds it there."""
    free = np.flatnonzero(low < high)
    point = np.where(low < high, 0.0, low)
    result = minimise(
        cost[free],
        low[free],
        high[free],
        A_eq=program.rows[:, free],
        b_eq=program.right - program.rows @ point,
    )
    point[free] = result.x
    held_low, held_high = free[result.lower.marginals > 1e-8], free[result.upper.marginals < -1e-8]
    high[held_low], low[held_high] = low[held_low], high[held_high]
    return point
