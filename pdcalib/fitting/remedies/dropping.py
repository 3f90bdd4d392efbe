"""Giving up the totals that cannot hold with more important ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdcalib.arrays import Bools
from pdcalib.columns.codes import inverse
from pdcalib.diagnosis.statuses import TotalStatus
from pdcalib.fitting.remedies.plan import SUMMED, Plan, sub_margins
from pdcalib.fitting.remedies.repair import Repair
from pdcalib.solver.feasibility.keeping import keepable
from pdcalib.solver.problem import Verdict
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
    plan = repair.plan
    open_to_drop = np.flatnonzero(plan.exact_in(areas) & ~(local_only & plan.problem.shared))
    width = plan.keys.classes.shape[1]
    orders = range(width if width <= _FULLY_REFRAMED else 3)
    everything = np.ones(plan.problem.n_controls, bool)
    plan = plan.regrouped(everything, list(sub_margins(plan.keys, open_to_drop, orders)))
    keys, problem = plan.keys, plan.problem
    importance = inverse(np.array(repair.encoded.controls.importance))[keys.margin]
    crossing = (keys.classes == SUMMED).T[::-1]
    rank = inverse(
        np.lexsort([keys.region, *keys.classes.T[::-1], *crossing, keys.order, importance])
    )
    tried = np.flatnonzero(~(local_only & problem.shared))
    kept = np.ones(problem.n_controls, bool)
    kept[tried] = keepable(problem.with_controls(tried), rank[tried], areas, repair.method)
    return plan.keeping(np.flatnonzero(kept))
