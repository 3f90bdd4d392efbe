"""The weights that miss their totals by least, one priority after another."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, any_by, max_by
from pdcalib.solver.feasibility.faces import least_misses
from pdcalib.solver.merging import merge_alike
from pdcalib.solver.parts import Part, part_of
from pdcalib.solver.problem import Problem, Solution
from pdcalib.solver.solve import Method, for_batches, solve
from pdcalib.solver.workers import Workers

# Where some miss is worth less than _FAINT of the dearest, all below _SMALL are priced again.
_FAINT, _SMALL = 1e-5, 1e-3


@dataclass(frozen=True)
class Misses:
    """The sum of `cost × |miss|`, or of its squares, is made least in each `tier`, from 0 up."""

    tier: Ints
    cost: Floats
    squared: bool = False


def solve_relaxed(problem: Problem, misses: Misses, areas: Bools, method: Method) -> Solution:
    """Of all weights with the least misses, those closest to the base weights.

    Each tier narrows the problem to its best weights, so the order of ties decides nothing.
    """
    part, solution = part_of(problem, areas), Solution.blank(problem)
    narrowed, merged = merge_alike(part.problem)
    tier = np.where(narrowed.softness == 0, misses.tier[part.controls], np.inf)
    for current in method.workers.track(
        tiers := np.unique(tier[tier < np.inf]), len(tiers), "Relaxing"
    ):
        cost = np.where(tier == current, misses.cost[part.controls], np.inf)
        narrowed = _narrowed(
            narrowed, np.flatnonzero(tier <= current), cost, misses.squared, method
        )
    found = solve(narrowed, replace(method, proven=True))
    part.write(replace(found, factors=found.factors[merged], zeroed=found.zeroed[merged]), solution)
    return solution


def _best(problem: Problem, cost: Floats, squared: bool, workers: Workers) -> Problem:
    """Beside billions, the miss of a count is lost in rounding, so it gets a turn of its own."""
    face = least_misses(problem, cost, workers, squared=squared).problem
    worth = np.where(cost < np.inf, cost * problem.natural_sizes, 0.0)
    dearest = max_by(problem.control_cluster, worth, problem.n_clusters)[problem.control_cluster]
    lost = (worth > 0) & (worth < _FAINT * dearest)
    faint = any_by(problem.control_cluster, lost, problem.n_clusters)[problem.control_cluster]
    faint &= (worth > 0) & (worth < _SMALL * dearest)
    if squared or not faint.any():
        return face
    first, left = (
        np.zeros((len(cost), 2)) if p.leeway is None else p.leeway for p in (problem, face)
    )
    again = replace(
        face,
        targets=np.where(faint, problem.targets, face.targets),
        leeway=np.where(faint[:, None], first, left),
    )
    return _best(again, np.where(faint, cost, np.inf), squared, workers)


def _narrowed(
    problem: Problem, controls: Ints, cost: Floats, squared: bool, method: Method
) -> Problem:
    lower, upper, targets = (np.array(v) for v in (problem.lower, problem.upper, problem.targets))
    leeway = np.zeros((len(targets), 2)) if problem.leeway is None else problem.leeway.copy()

    def work(part: Part) -> None:
        own = controls[part.controls]
        workers = method.inside(part.problem).workers
        face = _best(part.problem, cost[own], squared, workers)
        lower[part.units], upper[part.units], targets[own] = face.lower, face.upper, face.targets
        leeway[own] = 0 if face.leeway is None else face.leeway

    posed = problem.with_controls(controls)
    open_to_miss = any_by(posed.control_area, cost[controls] < np.inf, posed.n_areas)
    for_batches(posed, work, replace(method.workers, progress=False), "", open_to_miss)
    return replace(
        problem, lower=lower, upper=upper, targets=targets, leeway=leeway if leeway.any() else None
    )
