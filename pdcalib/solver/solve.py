"""The solver: Newton first, then a rank test, and a linear program only for what is left."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pdcalib.arrays import Bools, Ints, any_by, max_by
from pdcalib.solver.distances import RAKING, Distance
from pdcalib.solver.feasibility.consistency import can_lift, consistent, emptied_units
from pdcalib.solver.feasibility.programs import PROGRAM_COST, Program
from pdcalib.solver.merging import merge_alike
from pdcalib.solver.newton.cyclic import cyclic
from pdcalib.solver.newton.iteration import Run, newton
from pdcalib.solver.parts import Part, Splitter, part_of, parts
from pdcalib.solver.problem import Problem, Solution, Verdict
from pdcalib.solver.workers import Workers

NEWTON_STEPS = 300
CYCLES = 20_000
# Below this many units per area, finding the identical ones costs more than it saves.
_WORTH_MERGING = 500


@dataclass(frozen=True)
class Method:
    """How to solve: everything that is not part of the problem itself."""

    distance: Distance = RAKING
    tol: float = 1e-9
    max_iter: int | None = None
    cyclic: bool = False
    workers: Workers = field(default_factory=Workers)

    @property
    def aim(self) -> float:
        """Inside the tolerance, so that summing in another order cannot take a total outside."""
        return 0.9 * self.tol


def for_batches(
    problem: Problem,
    work: Callable[[Part], None],
    workers: Workers,
    label: str,
    areas: Bools | None = None,
    **size: float,
) -> None:
    """Call `work` on every batch of the clusters of `areas`."""
    splitter = Splitter(problem)

    def job(clusters: Ints) -> None:
        work(splitter.take(clusters))

    workers.map(job, splitter.batches(areas, **size), label)


def solve(problem: Problem, method: Method, areas: Bools | None = None) -> Solution:
    """Solve the clusters of `areas`, by default all of them."""
    solution = Solution.blank(problem)

    def work(part: Part) -> None:
        part.write(_solve_from_level(part.problem, method), solution)

    for_batches(problem, work, method.workers, "Fitting", areas)
    return solution


def _solve_from_level(problem: Problem, method: Method) -> Solution:
    """The logit distance is tied to bounds around 1, so it cannot start elsewhere."""
    if problem.level is None or method.distance.name == "logit":
        return _solve_merged(problem, method)
    level = problem.level[problem.unit_area]
    scaled = replace(
        problem,
        base=problem.base * level,
        lower=problem.lower / level,
        upper=problem.upper / level,
        level=None,
    )
    solution = _solve_merged(scaled, method)
    return replace(
        solution, factors=np.clip(solution.factors * level, problem.lower, problem.upper)
    )


def _solve_merged(problem: Problem, method: Method) -> Solution:
    if problem.n_units < _WORTH_MERGING * problem.n_areas:
        return _solve_part(problem, method)
    smaller, merged = merge_alike(problem)
    solution = _solve_part(smaller, method)
    return replace(solution, factors=solution.factors[merged], zeroed=solution.zeroed[merged])


def _solve_part(problem: Problem, method: Method) -> Solution:
    # A unit with no base weight holds nothing back, so its factor could run off to infinity.
    problem = problem.fixing(problem.base == 0, 0)
    newton_only = replace(method, cyclic=False, max_iter=None) if method.cyclic else method
    solution = _settle(problem, newton_only, emptied_units(problem))
    if method.cyclic:
        part = part_of(problem.fixing(solution.zeroed, 0), _solved(problem, solution))
        run = cyclic(part.problem, method.distance, method.aim, method.max_iter or CYCLES)
        solution.iterations[:] = 0
        part.write(_solution(run, solution.zeroed[part.units]), solution)
    return solution


def _solved(problem: Problem, solution: Solution) -> Bools:
    return ~problem.linked_to(solution.verdict != Verdict.SOLVED)


def _newton(problem: Problem, method: Method, zeroed: Bools, *, patient: bool) -> Run:
    steps = method.max_iter or NEWTON_STEPS
    return newton(problem.fixing(zeroed, 0), method.distance, method.aim, steps, patient=patient)


def _solution(run: Run, zeroed: Bools) -> Solution:
    verdict = np.where(run.converged, Verdict.SOLVED, Verdict.UNFINISHED).astype(np.int8)
    return Solution(run.factors, zeroed.copy(), run.multipliers, verdict, run.iterations)


def _settle(problem: Problem, method: Method, zeroed: Bools, locals_pass: bool = False) -> Solution:
    run = _newton(problem, method, zeroed, patient=False)
    solution = _solution(run, zeroed)
    doubtful = ~run.converged | _near_boundary(problem.fixing(zeroed, 0), run)
    if not doubtful.any():
        return solution
    part = part_of(problem, doubtful)
    first = Solution(
        solution.factors[part.units],
        zeroed[part.units],
        solution.multipliers[part.controls],
        solution.verdict[part.areas],
        np.zeros(len(part.areas), np.int64),
    )
    if part.problem.shared.any() and not part.problem.shared.all() and not locals_pass:
        part.write(_settle_linked(part.problem, method, first.zeroed), solution)
    else:
        part.write(_investigate(part.problem, method, first), solution)
    return solution


def _near_boundary(problem: Problem, run: Run) -> Bools:
    """Converged areas in which some units might be 0 in every solution."""
    low = run.fading
    if run.factors.min(initial=np.inf) < 1e-6 * run.factors.max(initial=0.0):
        level = max_by(problem.unit_cluster, run.factors, problem.n_clusters)
        low = low | (run.factors <= 1e-6 * level[problem.unit_cluster])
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


def _settle_linked(problem: Problem, method: Method, zeroed: Bools) -> Solution:
    """Try each area on its own totals first: that is cheap, and puts the blame where it lies."""
    alone = problem.with_controls(np.flatnonzero(~problem.shared))
    local = solve(alone, replace(method, workers=Workers(1, False)))
    failed = local.verdict >= Verdict.INFEASIBLE
    kept = np.flatnonzero(problem.shared | ~failed[problem.control_area])
    zeroed = (zeroed | local.zeroed) & ~failed[problem.unit_area]
    solution = _settle(problem.with_controls(kept), method, zeroed, locals_pass=True)
    multipliers = np.zeros(problem.n_controls)
    multipliers[kept] = solution.multipliers
    return replace(
        solution, multipliers=multipliers, verdict=np.where(failed, local.verdict, solution.verdict)
    )


def _investigate(problem: Problem, method: Method, solution: Solution) -> Solution:
    """Decide the areas that Newton left in doubt, and solve those that turn out solvable."""
    converged = solution.verdict == Verdict.SOLVED
    possible = converged | consistent(problem, problem.base != 0, method.aim)
    solution.verdict[~possible] = Verdict.INCONSISTENT
    for part in parts(problem, possible & ~converged, PROGRAM_COST):
        program = Program.of(part.problem.exact())
        beyond = program.beyond_tolerance(program.elastic()[0], method.aim)
        possible[part.areas] = ~part.problem.linked_to(beyond)
        solution.verdict[part.areas[~possible[part.areas]]] = Verdict.INFEASIBLE
    for part in parts(problem, possible, PROGRAM_COST):
        zeroed = solution.zeroed[part.units]
        zeroed |= Program.of(part.problem.fixing(zeroed, 0).exact()).forced_zeros()
        _retry(part, method, zeroed, solution)
    # Weights too small for the program to tell from 0 may yet be needed.
    for part in parts(problem, solution.verdict == Verdict.UNFINISHED, PROGRAM_COST):
        _retry(part, method, emptied_units(part.problem), solution)
    return solution


def _retry(part: Part, method: Method, zeroed: Bools, solution: Solution) -> None:
    run = _newton(part.problem, method, zeroed, patient=True)
    part.write(_solution(run, zeroed), solution)
