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
    """Newton's run on a problem without ranges, converged only where no doubt is left."""
    run = newton(problem, distance, tol, NEWTON_STEPS, patient=False)
    run.converged &= ~near_boundary(problem, run)
    return run


def held_at_ends(problem: Problem, distance: Distance, tol: float, factors: Floats) -> Run:
    """Newton's run with each range that `factors` break held at that end, and the others free.

    That is the optimum if no other range is left then, and every end holds its total back.
    """
    overall, ends = Run.start(problem, distance), _ends_passed(problem, factors, tol)
    hopeful = np.ones(problem.n_areas, bool)
    for _ in range(_ROUNDS):
        part = part_of(problem, hopeful)
        pending, end = part.problem, ends[part.controls]
        kept = np.flatnonzero(~pending.is_range | (end != 0))
        posed = pending.held_at(end).with_controls(kept)
        run, multipliers = plain_run(posed, distance, tol), np.zeros(pending.n_controls)
        multipliers[kept] = run.multipliers
        passed = _ends_passed(pending, run.factors, tol)
        idle = end * multipliers * pending.largest_entries > tol
        ends[part.controls] = np.where(idle, 0, end + passed * (end == 0))
        wrong = pending.control_component[idle | (passed != 0)]
        n_wrong = np.bincount(wrong, minlength=pending.n_components)[pending.area_component]
        changed = n_wrong > 0
        failed = pending.linked_to(~run.converged) | (n_wrong > _MOST_WRONG_ENDS)
        overall.factors[part.units], overall.multipliers[part.controls] = run.factors, multipliers
        overall.iterations[part.areas] += run.iterations
        overall.converged[part.areas], hopeful[part.areas] = ~failed & ~changed, ~failed & changed
        if not hopeful.any():
            break
    return overall


def _ends_passed(problem: Problem, factors: Floats, tol: float) -> Ints:
    """The end that each total has passed by over `tol`: -1 for the lower, 1 the upper, else 0."""
    weights = problem.base * factors
    tolerance = -tol * problem.sizes(weights, problem.targets)
    below, above = problem.on_edges(problem.totals(weights), tolerance)
    return np.asarray(1 * above - 1 * below)
