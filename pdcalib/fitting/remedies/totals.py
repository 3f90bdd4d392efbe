"""Remedies that change or give up totals: rescale, drop and relax."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdcalib.arrays import Bools, Floats, any_by, divide, sum_by
from pdcalib.columns.codes import inverse
from pdcalib.diagnosis.overlaps import common_regions, count_the_same
from pdcalib.diagnosis.statuses import TotalStatus
from pdcalib.encoding.binding import BoundMargin
from pdcalib.fitting.ratios import FLOOR, with_levels
from pdcalib.fitting.remedies.plan import SUMMED, Plan, sub_margins
from pdcalib.fitting.remedies.repair import Repair
from pdcalib.solver.feasibility.keeping import keepable
from pdcalib.solver.feasibility.least_misses import least_miss_factors
from pdcalib.solver.problem import Verdict
from pdcalib.solver.solve import solve

# A margin of more variables than this is reframed up to two-way interactions only.
_FULLY_REFRAMED = 6


def rescale(repair: Repair) -> None:
    """Scale each complete margin to agree with the more important ones."""
    plan, failing, controls = repair.plan, repair.failing, repair.encoded.controls
    targets = plan.problem.targets.copy()
    settled: list[tuple[BoundMargin, Bools]] = []
    for position in controls.importance:
        margin, own = controls.margins[position], plan.keys.margin == position
        if margin.partial or margin.basis == "ratio" or plan.problem.softness[own].any():
            continue
        shared = [
            (common_regions(margin.regions, other.regions), theirs)
            for other, theirs in settled
            if count_the_same(margin, other)
        ]
        if shared:
            # The settled margins agree with each other, so the finest comparison is enough.
            (ours_in, theirs_in, count), theirs = max(shared, key=lambda pair: pair[0][2])
            place = ours_in[plan.keys.region[own]]
            wanted = sum_by(theirs_in[plan.keys.region[theirs]], targets[theirs], count)
            ratio = divide(wanted, sum_by(place, targets[own], count), 1.0)[place]
            off = plan.exact_in(failing)[own] & (np.abs(ratio - 1) > 1e-13) & (ratio >= 0)
            targets[own] *= np.where(off, ratio, 1.0)
        settled.append((margin, own))
    changed = np.zeros(plan.problem.n_areas, bool)
    changed[plan.problem.control_area[targets != plan.problem.targets]] = True
    if changed.any():
        repair.record(plan.problem.linked_to(changed), "rescale")
        repair.adopt(
            plan.aiming_at(targets, targets != plan.problem.targets), changed, TotalStatus.RESCALED
        )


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


def relax(repair: Repair) -> None:
    """Move the totals to the nearest that can hold."""
    failing, plan = repair.failing, repair.plan
    problem = plan.problem
    factors, weights, moved, ratio_missed = _least_misses(repair)
    # Solving again could meet a ratio's new total at another level, and so miss the ratio by more.
    settled = (factors == problem.lower) & (np.abs(factors) <= FLOOR)
    settled |= problem.linked_to(ratio_missed)[problem.unit_area]
    # Totals that are met move by their last digits too, so that the new set agrees exactly.
    attained = np.where(plan.exact_in(failing), problem.totals(weights), problem.targets)
    plan = plan.aiming_at(attained, moved)
    touched = repair.solution.verdict >= Verdict.INFEASIBLE
    touched[problem.control_area[moved & ~problem.shared]] = True
    repair.record(touched, "relax")
    plan = replace(plan, problem=plan.problem.fixing(settled, factors))
    repair.adopt(plan, failing, TotalStatus.RELAXED)


def _least_misses(repair: Repair) -> tuple[Floats, Floats, Bools, Bools]:
    """Factors, weights, the controls that they miss, and the areas where they miss a ratio.

    The miss of a ratio shrinks with the weights. So one that cannot hold goes last, after the
    other totals and a total for its own denominator have settled the level.
    """
    failing, plan, controls = repair.failing, repair.plan, repair.encoded.controls
    problem, margin = plan.problem, plan.keys.margin
    below = repair.encoded.design.followed_by([d.design for d in repair.donors]).denominators
    is_ratio = np.array([m.basis == "ratio" for m in controls.margins])[margin]
    is_count = np.array([m.is_count for m in controls.margins])[margin]
    posed, tier, demoted = problem, controls.tier[margin], np.zeros(len(margin), bool)
    while True:
        factors = least_miss_factors(posed, tier, failing, repair.method)
        weights = np.where(failing[problem.unit_area], problem.base * factors, 0.0)
        moved = plan.exact_in(failing) & (problem.gaps(weights) > 0.1 * repair.method.tol)
        if (
            below is None
            or below.shape[0] != problem.n_units
            or not (moved & is_ratio & ~demoted).any()
        ):
            return factors, weights, moved, any_by(problem.control_area, demoted, problem.n_areas)
        demoted |= moved & is_ratio
        posed, last = (
            with_levels(problem, below @ plan.mixing, demoted, is_count),
            len(controls.margins),
        )
        tier = np.concatenate(
            [controls.tier[margin] + (last + 1) * demoted, np.full(demoted.sum(), last)]
        )
