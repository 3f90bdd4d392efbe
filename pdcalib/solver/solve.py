"""The solver: Newton's method on the dual (Deville and Särndal 1992), w = d F(s x'λ).

Where it stalls or ends near a bound, a rank test finds inconsistent totals, a linear program finds
infeasible ones and forced zeros, and the interior point method solves what is left.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pdcalib.arrays import Bools, Floats, any_by, max_by
from pdcalib.parallel import Workers
from pdcalib.solver.distances import RAKING, Distance
from pdcalib.solver.feasibility.consistency import consistent, emptied_units, refuted
from pdcalib.solver.feasibility.optimal_face import check_feasibility
from pdcalib.solver.feasibility.shortcuts import held_at_ends, near_boundary
from pdcalib.solver.interior.optimum import closest_weights
from pdcalib.solver.merging import merged_if_worth_it
from pdcalib.solver.newton.cyclic import cyclic
from pdcalib.solver.newton.iteration import NEWTON_STEPS, Run, newton
from pdcalib.solver.parts import Part, Splitter, part_of
from pdcalib.solver.problem import Problem, Solution, Verdict
from pdcalib.solver.shared_rows import entrywise

CYCLES = 20_000
# On a problem known to have a solution, Newton gets this many steps before the other method.
_SECOND_CHANCE = 40


@dataclass(frozen=True)
class Method:
    """How to solve: everything that is not part of the problem itself."""

    distance: Distance = RAKING
    tol: float = 1e-9
    max_iter: int | None = None
    cyclic: bool = False
    workers: Workers = field(default_factory=Workers)
    # The problem is known to have a solution, with no unit on a limit that is not fixed there.
    proven: bool = False
    # Units that are alike have been merged already.
    merged: bool = False
    # Off where it is enough to know that linked areas fail, once one of them fails alone.
    finds_every_failure: bool = True

    @property
    def aim(self) -> float:
        """A tolerance inside `tol`, so that summing in another order takes no total outside."""
        return 0.9 * self.tol

    def inside(self, problem: Problem) -> Method:
        """The method for one part. Small parts run side by side, so they get no threads or bar."""
        return self if problem.is_large else replace(self, workers=Workers(1, False))


def for_batches(
    problem: Problem,
    work: Callable[[Part], None],
    workers: Workers,
    label: str,
    areas: Bools | None = None,
    **size: float,
) -> None:
    """Call `work` on every batch of the components of `areas`."""
    splitter = Splitter(problem)
    batches = splitter.batches(areas, **size)
    workers.map(lambda components: work(splitter.take(components)), batches, label)


def solve(problem: Problem, method: Method, areas: Bools | None = None) -> Solution:
    """Solve the components of `areas`, by default all of them."""
    solution = Solution.blank(problem)

    def work(part: Part) -> None:
        part.write(_solve_from_level(part.problem, method), solution)

    for_batches(problem, work, method.workers, "Fitting", areas)
    return solution


def from_level(problem: Problem, distance: Distance) -> tuple[Problem, Floats | float]:
    """The problem with its base weights moved to its level, and what to multiply its factors by.

    The logit distance is tied to bounds around 1, so it cannot start elsewhere.
    """
    if problem.level is None or distance.name == "logit":
        return problem, 1.0
    level = problem.level[problem.unit_area]
    lower, upper = problem.lower / level, problem.upper / level
    return replace(problem, base=problem.base * level, lower=lower, upper=upper, level=None), level


def _solve_from_level(problem: Problem, method: Method) -> Solution:
    scaled, level = from_level(problem, method.distance)
    smaller, merged = (scaled, slice(None)) if method.merged else merged_if_worth_it(scaled)
    solution = _solve_part(smaller, replace(method, merged=False))
    factors = solution.factors[merged]
    if scaled is not problem:
        factors = np.clip(factors * level, problem.lower, problem.upper)
    return replace(solution, factors=factors, zeroed=solution.zeroed[merged])


def _solve_part(problem: Problem, method: Method) -> Solution:
    # A unit with no base weight holds nothing back, so its factor could run off to infinity.
    problem = problem.fixing(problem.base == 0, 0)
    method = method.inside(problem)
    newton_only = replace(method, cyclic=False, max_iter=None) if method.cyclic else method
    if problem.is_range.any():
        return _solve_with_ranges(problem, newton_only)
    solution = _solve_by_newton(problem, newton_only, emptied_units(problem))
    if method.cyclic:
        solved = ~problem.linked_to(solution.verdict != Verdict.SOLVED)
        part = part_of(problem.fixing(solution.zeroed, 0), solved)
        run = cyclic(part.problem, method.distance, method.aim, method.max_iter or CYCLES)
        solution.iterations[:] = 0
        part.write(_solution(run, solution.zeroed[part.units]), solution)
    return solution


def _solution(run: Run, zeroed: Bools) -> Solution:
    verdict = np.where(run.converged, Verdict.SOLVED, Verdict.UNFINISHED).astype(np.int8)
    alone = np.zeros(len(verdict), bool)
    return Solution(run.factors, zeroed.copy(), run.multipliers, verdict, run.iterations, alone)


def _solve_subset(problem: Problem, controls: Bools, method: Method) -> Solution:
    """The solution that meets only the totals in `controls`."""
    kept = np.flatnonzero(controls)
    return solve(problem.with_controls(kept), method).widened(kept, problem.n_controls)


def _solve_with_ranges(problem: Problem, method: Method) -> Solution:
    """The solution of a problem with ranges, which are enforced only where they are broken.

    Often the weights that ignore the ranges lie within them, and then they are the closest. Without
    the ranges of the widest regions a component falls apart, so those are left out first.
    """
    ignored = problem.is_range & problem.shared
    if ignored.any():
        pattern = entrywise(problem.matrix, np.ones(len(problem.matrix.data)))
        members = pattern.T @ np.ones(problem.n_units)
        widest = max_by(problem.control_component, members * problem.shared, problem.n_components)
        ignored &= members > 0.5 * widest[problem.control_component]
    ignored = ignored if ignored.any() else problem.is_range
    solution = _solve_subset(problem, ~ignored, method)
    outside = ignored & ~(problem.gaps(problem.base * solution.factors) <= method.aim)
    undecided = any_by(problem.control_area, outside, problem.n_areas)
    undecided &= ~problem.linked_to(solution.verdict >= Verdict.INFEASIBLE)
    if undecided.any():
        part = part_of(problem, undecided)
        part.write(_enforce_ranges(part.problem, method, part.read(solution)), solution)
    return solution


def _enforce_ranges(problem: Problem, method: Method, first: Solution) -> Solution:
    """The solution with the ranges held, from a `first` one that breaks some."""
    run = held_at_ends(problem.fixing(first.zeroed, 0), method.distance, method.aim, first.factors)
    solution = _solution(run, first.zeroed)
    if not run.converged.all():
        part = part_of(problem, ~run.converged)
        first.verdict[:] = Verdict.UNFINISHED
        part.write(_check_local_totals(part.problem, method, part.read(first)), solution)
    return solution


def _solve_by_newton(
    problem: Problem, method: Method, zeroed: Bools, locally_feasible: bool = False
) -> Solution:
    """The solution by Newton's method, and by the feasibility tests where it leaves doubt.

    With `locally_feasible`, each area is known to be able to meet its own totals.
    """
    held, steps = problem.fixing(zeroed, 0), method.max_iter or NEWTON_STEPS
    run = newton(held, method.distance, method.aim, steps, patient=False)
    solution = _solution(run, zeroed)
    undecided = ~run.converged if method.proven else ~run.converged | near_boundary(held, run)
    if undecided.any():
        part = part_of(problem, undecided)
        checked = _check_local_totals(part.problem, method, part.read(solution), locally_feasible)
        part.write(checked, solution)
    return solution


def _check_local_totals(
    problem: Problem, method: Method, first: Solution, locally_feasible: bool = False
) -> Solution:
    """The solution after trying each area on its own totals, which is cheap and places blame."""
    if method.proven:
        return _solution(_solve_feasible(problem.fixing(first.zeroed, 0), method), first.zeroed)
    if locally_feasible or problem.shared.all() or not problem.shared.any():
        return _check_consistency(problem, method, first)
    local = _solve_subset(problem, ~problem.shared, method)
    failed = local.verdict >= Verdict.INFEASIBLE
    zeroed = (first.zeroed | local.zeroed) & ~failed[problem.unit_area]
    if not failed.any() and np.array_equal(zeroed, first.zeroed):
        return _check_consistency(problem, method, first)
    if not method.finds_every_failure and problem.linked_to(failed).all():
        return replace(first, verdict=np.where(failed, local.verdict, Verdict.SOLVED), alone=failed)
    kept = np.flatnonzero(problem.shared | ~failed[problem.control_area])
    rest = problem.with_controls(kept)
    if rest.is_range.any():
        unfinished = np.full(rest.n_areas, Verdict.UNFINISHED, np.int8)
        blank = replace(Solution.blank(rest), zeroed=zeroed, verdict=unfinished)
        solution = _check_consistency(rest, method, blank)
    else:
        solution = _solve_by_newton(rest, method, zeroed, locally_feasible=True)
    verdict = np.where(failed, local.verdict, solution.verdict)
    return replace(solution.widened(kept, problem.n_controls), verdict=verdict, alone=failed)


def _check_consistency(problem: Problem, method: Method, solution: Solution) -> Solution:
    """The solution after a rank test of X'w = t, a Farkas test, and then a linear program."""
    may_hold = solution.verdict == Verdict.SOLVED
    may_hold |= consistent(problem, problem.base != 0, method.aim)
    solution.verdict[~may_hold] = Verdict.INCONSISTENT
    if (unsolved := may_hold & (solution.verdict != Verdict.SOLVED)).any():
        infeasible = unsolved & refuted(problem, solution.multipliers, method.aim)
        solution.verdict[infeasible], may_hold = Verdict.INFEASIBLE, may_hold & ~infeasible
    if may_hold.any():
        part = part_of(problem, may_hold)
        first = part.read(solution)
        held = part.problem.fixing(first.zeroed, 0)
        part.write(_solve_feasibility_lp(held, method, first), solution)
    return solution


def _solve_feasibility_lp(problem: Problem, method: Method, solution: Solution) -> Solution:
    """The solution after minimising the misses within the bounds and fixing the forced zeros."""
    feasibility = check_feasibility(problem, method.aim, method.workers)
    infeasible = feasibility.infeasible & (solution.verdict != Verdict.SOLVED)
    solution.verdict[infeasible] = Verdict.INFEASIBLE
    forced_zero = (feasibility.problem.upper == 0) & (problem.lower == 0) & (problem.upper > 0)
    # An area that Newton solved needs no second run, unless some of its weights must be 0.
    again = any_by(problem.unit_area, forced_zero, problem.n_areas)
    again |= solution.verdict != Verdict.SOLVED
    if (again := problem.linked_to(again) & ~feasibility.infeasible).any():
        part = part_of(feasibility.problem, again)
        zeroed = (solution.zeroed | forced_zero)[part.units]
        part.write(_solution(_solve_feasible(part.problem, method), zeroed), solution)
    if (infeasible & feasibility.unproven).any():
        part = part_of(problem, infeasible & feasibility.unproven)
        unproven, run = part.problem, _solve_feasible(part.problem, method)
        retried = _solution(run, solution.zeroed[part.units])
        gaps = unproven.gaps(unproven.base * run.factors)
        missed = ~(gaps <= method.aim) & (unproven.softness == 0)
        failed = ~run.converged | any_by(unproven.control_area, missed, unproven.n_areas)
        retried.verdict[unproven.linked_to(failed)] = Verdict.INFEASIBLE
        part.write(retried, solution)
    return solution


def _solve_feasible(problem: Problem, method: Method) -> Run:
    """The optimum of a problem that has a solution, with no more units on a limit than need be."""
    run = Run.start(problem, method.distance)
    if not problem.is_range.any():
        steps = method.max_iter or _SECOND_CHANCE
        run = newton(problem, method.distance, 0.5 * method.aim, steps, patient=True)
    if not run.converged.all():
        part = part_of(problem, ~run.converged)
        best = closest_weights(part.problem, method.distance, method.workers, method.max_iter)
        run.factors[part.units], run.multipliers[part.controls] = best.factors, best.multipliers
        run.converged[part.areas] = best.converged
        run.iterations[part.areas] += best.steps
    return run
