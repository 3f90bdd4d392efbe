"""The solver: Newton first, then a rank test, and the interior point method for what is left."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, any_by, max_by
from pdcalib.parallel import Workers
from pdcalib.solver.distances import RAKING, Distance
from pdcalib.solver.feasibility.consistency import consistent, emptied_units, refuted
from pdcalib.solver.feasibility.optimal_face import within_reach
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
        """Inside the tolerance, so that summing in another order cannot take a total outside."""
        return 0.9 * self.tol

    def inside(self, problem: Problem) -> Method:
        """For work within one part. Small parts run side by side, so they get no threads or bar."""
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

    def job(components: Ints) -> None:
        work(splitter.take(components))

    workers.map(job, splitter.batches(areas, **size), label)


def solve(problem: Problem, method: Method, areas: Bools | None = None) -> Solution:
    """Solve the components of `areas`, by default all of them."""
    solution = Solution.blank(problem)

    def work(part: Part) -> None:
        part.write(_solve_from_level(part.problem, method), solution)

    for_batches(problem, work, method.workers, "Fitting", areas)
    return solution


def from_level(problem: Problem, distance: Distance) -> tuple[Problem, Floats | float]:
    """With the base weights moved to its level, and what that leaves factors to be multiplied by.

    The logit distance is tied to bounds around 1, so it cannot start elsewhere.
    """
    if problem.level is None or distance.name == "logit":
        return problem, 1.0
    level = problem.level[problem.unit_area]
    lower, upper = problem.lower / level, problem.upper / level
    return replace(problem, base=problem.base * level, lower=lower, upper=upper, level=None), level


def _solve_from_level(problem: Problem, method: Method) -> Solution:
    scaled, level = from_level(problem, method.distance)
    solution = _solve_merged(scaled, method)
    if scaled is problem:
        return solution
    return replace(
        solution, factors=np.clip(solution.factors * level, problem.lower, problem.upper)
    )


def _solve_merged(problem: Problem, method: Method) -> Solution:
    smaller, merged = (problem, slice(None)) if method.merged else merged_if_worth_it(problem)
    solution = _solve_part(smaller, replace(method, merged=False))
    return replace(solution, factors=solution.factors[merged], zeroed=solution.zeroed[merged])


def _solve_part(problem: Problem, method: Method) -> Solution:
    # A unit with no base weight holds nothing back, so its factor could run off to infinity.
    problem = problem.fixing(problem.base == 0, 0)
    method = method.inside(problem)
    newton_only = replace(method, cyclic=False, max_iter=None) if method.cyclic else method
    if problem.is_range.any():
        return _settle_ranges(problem, newton_only)
    solution = _settle(problem, newton_only, emptied_units(problem))
    if method.cyclic:
        part = part_of(problem.fixing(solution.zeroed, 0), _solved(problem, solution))
        run = cyclic(part.problem, method.distance, method.aim, method.max_iter or CYCLES)
        solution.iterations[:] = 0
        part.write(_solution(part.problem, run, solution.zeroed[part.units]), solution)
    return solution


def _solved(problem: Problem, solution: Solution) -> Bools:
    return ~problem.linked_to(solution.verdict != Verdict.SOLVED)


def _solution(problem: Problem, run: Run, zeroed: Bools) -> Solution:
    verdict = np.where(run.converged, Verdict.SOLVED, Verdict.UNFINISHED).astype(np.int8)
    return replace(
        Solution.blank(problem),
        factors=run.factors,
        zeroed=zeroed.copy(),
        multipliers=run.multipliers,
        verdict=verdict,
        iterations=run.iterations,
    )


def _solve_some(problem: Problem, controls: Bools, method: Method) -> Solution:
    """With only some of the totals."""
    kept = np.flatnonzero(controls)
    return solve(problem.with_controls(kept), method).widened(kept, problem.n_controls)


def _settle_ranges(problem: Problem, method: Method) -> Solution:
    """Often the weights that ignore the ranges lie within them, and then they are the closest.

    Without the ranges of the widest regions a component falls apart, so those are left out first.
    """
    loose = problem.is_range & problem.shared
    if loose.any():
        members = entrywise(problem.matrix, np.ones(len(problem.matrix.data))).T @ np.ones(
            problem.n_units
        )
        widest = max_by(problem.control_component, members * problem.shared, problem.n_components)
        loose &= members > 0.5 * widest[problem.control_component]
    loose = loose if loose.any() else problem.is_range
    solution = _solve_some(problem, ~loose, method)
    outside = loose & ~(problem.gaps(problem.base * solution.factors) <= method.aim)
    doubtful = any_by(problem.control_area, outside, problem.n_areas)
    doubtful &= ~problem.linked_to(solution.verdict >= Verdict.INFEASIBLE)
    if doubtful.any():
        part = part_of(problem, doubtful)
        part.write(_bring_within(part.problem, method, part.read(solution)), solution)
    return solution


def _bring_within(problem: Problem, method: Method, first: Solution) -> Solution:
    run = held_at_ends(problem.fixing(first.zeroed, 0), method.distance, method.aim, first.factors)
    solution = _solution(problem, run, first.zeroed)
    if not run.converged.all():
        part = part_of(problem, ~run.converged)
        first.verdict[:] = Verdict.UNFINISHED
        part.write(_look_closer(part.problem, method, part.read(first)), solution)
    return solution


def _settle(problem: Problem, method: Method, zeroed: Bools, own_hold: bool = False) -> Solution:
    """With `own_hold`, each area is known to be able to meet its own totals."""
    held, steps = problem.fixing(zeroed, 0), method.max_iter or NEWTON_STEPS
    run = newton(held, method.distance, method.aim, steps, patient=False)
    solution = _solution(problem, run, zeroed)
    doubtful = ~run.converged if method.proven else ~run.converged | near_boundary(held, run)
    if doubtful.any():
        part = part_of(problem, doubtful)
        part.write(_look_closer(part.problem, method, part.read(solution), own_hold), solution)
    return solution


def _look_closer(
    problem: Problem, method: Method, first: Solution, own_hold: bool = False
) -> Solution:
    """Try each area on its own totals first: that is cheap, and puts the blame where it lies."""
    if method.proven:
        return _solution(problem, _converge(problem.fixing(first.zeroed, 0), method), first.zeroed)
    if own_hold or problem.shared.all() or not problem.shared.any():
        return _investigate(problem, method, first)
    local = _solve_some(problem, ~problem.shared, method)
    failed = local.verdict >= Verdict.INFEASIBLE
    zeroed = (first.zeroed | local.zeroed) & ~failed[problem.unit_area]
    if not failed.any() and np.array_equal(zeroed, first.zeroed):
        return _investigate(problem, method, first)
    if not method.finds_every_failure and problem.linked_to(failed).all():
        return replace(first, verdict=np.where(failed, local.verdict, Verdict.SOLVED), alone=failed)
    kept = np.flatnonzero(problem.shared | ~failed[problem.control_area])
    rest = problem.with_controls(kept)
    if rest.is_range.any():
        unfinished = np.full(rest.n_areas, Verdict.UNFINISHED, np.int8)
        blank = replace(Solution.blank(rest), zeroed=zeroed, verdict=unfinished)
        solution = _investigate(rest, method, blank)
    else:
        solution = _settle(rest, method, zeroed, own_hold=True)
    solution = solution.widened(kept, problem.n_controls)
    return replace(
        solution, verdict=np.where(failed, local.verdict, solution.verdict), alone=failed
    )


def _investigate(problem: Problem, method: Method, solution: Solution) -> Solution:
    """Decide the areas that Newton left in doubt, and solve those that turn out solvable."""
    possible = solution.verdict == Verdict.SOLVED
    possible |= consistent(problem, problem.base != 0, method.aim)
    solution.verdict[~possible] = Verdict.INCONSISTENT
    if (unsolved := possible & (solution.verdict != Verdict.SOLVED)).any():
        lost = unsolved & refuted(problem, solution.multipliers, method.aim)
        solution.verdict[lost], possible = Verdict.INFEASIBLE, possible & ~lost
    if possible.any():
        part = part_of(problem, possible)
        first = part.read(solution)
        part.write(_decide(part.problem.fixing(first.zeroed, 0), method, first), solution)
    return solution


def _decide(problem: Problem, method: Method, solution: Solution) -> Solution:
    reach = within_reach(problem, method.aim, method.workers)
    lost = reach.out_of_reach & (solution.verdict != Verdict.SOLVED)
    solution.verdict[lost] = Verdict.INFEASIBLE
    newly = (reach.problem.upper == 0) & (problem.lower == 0) & (problem.upper > 0)
    # An area that Newton solved needs no second run, unless some of its weights must be 0.
    again = any_by(problem.unit_area, newly, problem.n_areas) | (solution.verdict != Verdict.SOLVED)
    if (again := problem.linked_to(again) & ~reach.out_of_reach).any():
        part = part_of(reach.problem, again)
        zeroed = (solution.zeroed | newly)[part.units]
        part.write(_solution(part.problem, _converge(part.problem, method), zeroed), solution)
    if (lost & reach.unproven).any():
        part = part_of(problem, lost & reach.unproven)
        own, run = part.problem, _converge(part.problem, method)
        found = _solution(own, run, solution.zeroed[part.units])
        missed = ~(own.gaps(own.base * run.factors) <= method.aim) & (own.softness == 0)
        failed = ~run.converged | any_by(own.control_area, missed, own.n_areas)
        found.verdict[own.linked_to(failed)] = Verdict.INFEASIBLE
        part.write(found, solution)
    return solution


def _converge(problem: Problem, method: Method) -> Run:
    """On a problem that has a solution, with no more units on a limit than need be."""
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
