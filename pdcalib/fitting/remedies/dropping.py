"""Giving up the totals that cannot hold with more important ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdcalib.arrays import Bools, Floats, divide
from pdcalib.columns.codes import inverse
from pdcalib.diagnosis.statuses import TotalStatus
from pdcalib.fitting.remedies.repair import SUMMED, Plan, Repair, sub_margins
from pdcalib.fitting.remedies.rescaling import scaled_targets
from pdcalib.solver.distances import Distance
from pdcalib.solver.feasibility.feasible_subset import keepable
from pdcalib.solver.problem import Problem, Verdict
from pdcalib.solver.solve import solve

# A margin of more variables than this is reframed up to two-way interactions only.
_FULLY_REFRAMED = 6


def drop(repair: Repair) -> None:
    """Reframe each margin as grand total, main effects and interactions, and keep what can hold."""
    failing, plan = repair.failing, repair.plan
    repair.record(repair.solution.verdict >= Verdict.INFEASIBLE, "drop")
    # Totals that the kept ones imply hold only as well as the sum of their errors.
    repair.method = replace(repair.method, tol=min(repair.method.tol, 1e-11))
    if plan.problem.shared[plan.exact_in(failing)].any():
        # Settling each area's own conflicts first leaves little for the large joint programs.
        local = np.flatnonzero(~plan.problem.shared)
        alone = solve(plan.problem.with_controls(local), repair.method, failing)
        at_fault = failing & (alone.verdict >= Verdict.INFEASIBLE)
        repair.adopt(_thinned(repair, at_fault, local_only=True), failing, TotalStatus.DROPPED)
    if (failing := repair.failing).any():
        repair.adopt(_thinned(repair, failing, local_only=False), failing, TotalStatus.DROPPED)


def _thinned(repair: Repair, areas: Bools, *, local_only: bool) -> Plan:
    """The plan without the totals of `areas` that cannot hold with more important ones."""
    plan = repair.plan
    problem, excess = plan.problem, _excess(repair)
    # In a large component, the areas' own totals stay as they have been settled.
    large = (problem.large_components & problem.linked_components)[problem.control_component]
    settled = large & ~problem.shared & (not local_only)
    open_to_drop = np.flatnonzero(plan.exact_in(areas) & ~(local_only & problem.shared) & ~settled)
    width = plan.keys.classes.shape[1]
    orders = range(width if width <= _FULLY_REFRAMED else 3)
    everything = np.ones(problem.n_controls, bool)
    plan = plan.regrouped(everything, list(sub_margins(plan.keys, open_to_drop, orders)))
    keys, problem = plan.keys, plan.problem
    importance = repair.encoded.controls.rank[keys.margin]
    importance[np.flatnonzero(settled)] = -1
    crossing = (keys.classes == SUMMED).T[::-1]
    harm = _harm_of_dropping(problem, excess[keys.margin, keys.region], repair.method.distance)
    sort_keys = [keys.region, *keys.classes.T[::-1], *harm, *crossing, keys.order, importance]
    rank = inverse(np.lexsort(sort_keys))
    tried = np.flatnonzero(~(local_only & problem.shared))
    kept = np.ones(problem.n_controls, bool)
    kept[tried] = keepable(problem.with_controls(tried), rank[tried], areas, repair.method)
    return plan.keeping(np.flatnonzero(kept))


def _excess(repair: Repair) -> Floats:
    """What each sum must grow by to agree with the more important margins, (margins, regions)."""
    keys, targets = repair.plan.keys, repair.plan.problem.targets
    excess = np.zeros((len(repair.encoded.controls.margins), keys.region.max() + 1))
    # Pooled totals belong to no region of their margin, so their sums cannot be compared.
    if not (repair.given_up == TotalStatus.POOLED).any():
        np.add.at(excess, (keys.margin, keys.region), scaled_targets(repair) - targets)
    return excess


def _harm_of_dropping(problem: Problem, excess: Floats, distance: Distance) -> list[Floats]:
    """Sort keys, the main one last, that put last the total whose loss moves the weights least.

    Where sums disagree, the dropped total takes the whole `excess`, at a cost in distance that
    Simpson's rule gives. Otherwise the total that pulls hardest is the best one to lose.
    """
    before = problem.totals(problem.base)
    start, step = divide(problem.targets, before, 1.0), divide(excess, before, 0.0)
    with np.errstate(all="ignore"):
        slopes = [distance.gradient(start + part * step) for part in (0, 0.5, 1)]
        added = np.where(excess == 0, 0.0, excess * (slopes[0] + 4 * slopes[1] + slopes[2]) / 6)
        pull = np.abs(before * (start - 1) * slopes[0])
    # Single precision, so that the order of the rows cannot break a tie.
    keys = np.nan_to_num([pull, -np.nan_to_num(added, nan=np.inf)]).clip(-1e30, 1e30)
    return list(keys.astype(np.float32))
