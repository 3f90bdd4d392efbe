"""Where Newton's method settles a question that would otherwise take a linear program."""

from __future__ import annotations

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, any_by, max_by
from pdcalib.solver.distances import Distance
from pdcalib.solver.feasibility.consistency import can_lift
from pdcalib.solver.newton.iteration import NEWTON_STEPS, Run, newton
from pdcalib.solver.parts import part_of
from pdcalib.solver.problem import Problem

_ROUNDS = 4
# A guess that got more ends of a component wrong will not be mended in the rounds that are left.
_MOST_WRONG_ENDS = 100


def near_boundary(problem: Problem, run: Run) -> Bools:
    """Converged areas in which some units might be 0 in every solution."""
    low = run.fading
    if run.factors.min(initial=np.inf) < 1e-6 * run.factors.max(initial=0.0):
        level = max_by(problem.unit_component, run.factors, problem.n_components)
        low = low | (run.factors <= 1e-6 * level[problem.unit_component])
    if not low.any():
        return np.zeros(problem.n_areas, bool)
    low = low & (problem.lower == 0) & (problem.upper > 0) & (problem.base > 0)
    near = problem.linked_to(any_by(problem.unit_area, low, problem.n_areas)) & run.converged
    if near.any():
        part = part_of(problem, near)
        free = ~low & (run.factors > problem.lower) & (run.factors < problem.upper)
        free &= problem.base != 0
        near[part.areas] = ~can_lift(part.problem, low[part.units], free[part.units])
    return near


def plain_run(problem: Problem, distance: Distance, tol: float) -> Run:
    """Without ranges. It counts as converged only where no doubt is left."""
    run = newton(problem, distance, tol, NEWTON_STEPS, patient=False)
    run.converged &= ~near_boundary(problem, run)
    return run


def held_at_ends(problem: Problem, distance: Distance, tol: float, factors: Floats) -> Run:
    """Hold each range that `factors` leave at the end that they pass, and let the others be.

    That is the optimum if no other range is left then, and every end holds its total back.
    """
    result, ends = Run.start(problem, distance), _passed(problem, factors, tol)
    hopeful = np.ones(problem.n_areas, bool)
    for _ in range(_ROUNDS):
        part = part_of(problem, hopeful)
        own, end = part.problem, ends[part.controls]
        kept = np.flatnonzero(~own.is_range | (end != 0))
        posed = own.held_at(end).with_controls(kept)
        run, multipliers = plain_run(posed, distance, tol), np.zeros(own.n_controls)
        multipliers[kept] = run.multipliers
        passed = _passed(own, run.factors, tol)
        idle = end * multipliers * own.largest_entries > tol
        ends[part.controls] = np.where(idle, 0, end + passed * (end == 0))
        wrong = np.bincount(own.control_component[idle | (passed != 0)], minlength=own.n_components)
        changed = wrong[own.area_component] > 0
        failed = own.linked_to(~run.converged) | (wrong[own.area_component] > _MOST_WRONG_ENDS)
        result.factors[part.units], result.multipliers[part.controls] = run.factors, multipliers
        result.iterations[part.areas] += run.iterations
        result.converged[part.areas], hopeful[part.areas] = ~failed & ~changed, ~failed & changed
        if not hopeful.any():
            break
    return result


def _passed(problem: Problem, factors: Floats, tol: float) -> Ints:
    """-1 for a total below its range, and 1 for one above it."""
    weights = problem.base * factors
    tolerance = -tol * problem.sizes(weights, problem.targets)
    below, above = problem.on_edges(problem.totals(weights), tolerance)
    return 1 * above - 1 * below
