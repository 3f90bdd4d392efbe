"""Moving totals to the nearest that can hold."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdcalib.arrays import Bools, Floats, any_by
from pdcalib.diagnosis.statuses import TotalStatus
from pdcalib.fitting.ratios import with_levels
from pdcalib.fitting.remedies.choices import Relax
from pdcalib.fitting.remedies.repair import Repair
from pdcalib.solver.feasibility.relaxation import Misses, solve_relaxed
from pdcalib.solver.problem import Problem, Solution, Verdict
from pdcalib.solver.shared_rows import entrywise


def relax(choice: Relax | None, repair: Repair) -> None:
    """Move the totals to the nearest that can hold. Without a `choice`, margin after margin."""
    failing, plan = repair.failing, repair.plan
    problem = plan.problem
    solution, weights, moved = _least_misses(choice, repair)
    touched = repair.solution.verdict >= Verdict.INFEASIBLE
    touched[problem.control_area[moved & ~problem.shared]] = True
    touched |= _unexplained(problem, touched, moved)
    repair.record(touched, "relax")
    plan = plan.aiming_at(np.where(moved, problem.totals(weights), problem.targets), moved)
    # Bankier's halving starts again from this problem, and cannot itself reach a limit.
    on_limit = (solution.factors == problem.lower) | (solution.factors == problem.upper)
    plan = replace(plan, problem=plan.problem.fixing(on_limit, solution.factors))
    repair.adopt(plan, failing, TotalStatus.RELAXED, solution)


def _unexplained(problem: Problem, touched: Bools, moved: Bools) -> Bools:
    """The areas that count in a shared total which moved, though none of them is `touched`."""
    if not (moved & problem.shared).any():
        return touched
    pattern = entrywise(problem.matrix, np.ones(len(problem.matrix.data)))
    alone = moved & problem.shared & (pattern.T @ (1.0 * touched[problem.unit_area]) == 0)
    return any_by(problem.unit_area, pattern @ (1.0 * alone) > 0, problem.n_areas)


def _misses(choice: Relax | None, repair: Repair) -> Misses:
    """The order and the costs by which totals give way under `choice`."""
    plan, controls = repair.plan, repair.encoded.controls
    margin, problem = plan.keys.margin, plan.problem
    # Pooling makes an area's own totals shared.
    fewer = np.array([-m.regions.size for m in controls.margins])[margin]
    level = np.where(problem.shared, 1 + problem.n_areas + fewer, 0)
    if choice is None:
        return Misses(controls.tier[margin], np.ones(len(margin)), level)
    ranks = [(not m.is_count or bool(m.variables), -(m.priority or 0)) for m in controls.margins]
    tier = np.array([sorted(set(ranks)).index(rank) for rank in ranks])[margin]
    if choice.misses == "absolute":
        return Misses(tier, np.ones(len(margin)), level)
    # A mean is solved as a total of 0, so its size is that of the amounts that it stands for.
    encoded = repair.encoded
    sizes = controls.values * controls.multipliers(encoded.incidence, encoded.problem.base)
    sizes = np.abs(plan.mixing.T @ sizes)
    cost = 1 / np.where(sizes > 0, sizes, problem.natural_sizes)
    return Misses(tier, cost, level, choice.misses == "squared")


def _least_misses(choice: Relax | None, repair: Repair) -> tuple[Solution, Floats, Bools]:
    """The solution, its weights, and the controls that they miss.

    The miss of a ratio shrinks with the weights. So one that cannot hold goes last, after the
    other totals and a total for its own denominator have settled the level.
    """
    failing, plan, controls = repair.failing, repair.plan, repair.encoded.controls
    problem, margin = plan.problem, plan.keys.margin
    borrowed = [donors.incidence for donors in repair.donors]
    denominators = repair.encoded.incidence.followed_by(borrowed).denominators
    is_ratio = np.array([m.basis == "ratio" for m in controls.margins])[margin]
    is_count = np.array([m.is_count for m in controls.margins])[margin]
    posed, demoted = problem, np.zeros(len(margin), bool)
    misses = first = _misses(choice, repair)
    while True:
        solution, repair.face = solve_relaxed(posed, misses, failing, repair.method)
        weights = np.where(failing[problem.unit_area], problem.base * solution.factors, 0.0)
        moved = plan.exact_in(failing) & (problem.gaps(weights) > 0.95 * repair.method.tol)
        settled = not (moved & is_ratio & ~demoted).any()
        if settled or denominators is None or denominators.shape[0] != problem.n_units:
            multipliers = solution.multipliers[: len(margin)]
            return replace(solution, multipliers=multipliers), weights, moved
        demoted |= moved & is_ratio
        posed = with_levels(problem, denominators @ plan.mixing, demoted, is_count)
        last = len(controls.margins)
        tier = np.concatenate([first.tier + (last + 1) * demoted, np.full(demoted.sum(), last)])
        cost = np.concatenate([first.cost, 1 / posed.natural_sizes[len(margin) :]])
        level = np.concatenate([first.level, first.level[demoted]])
        misses = Misses(tier, cost, level, first.squared)
