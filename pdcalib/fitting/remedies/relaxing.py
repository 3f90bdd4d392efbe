"""Moving totals to the nearest that can hold."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdcalib.arrays import Bools, Floats, any_by
from pdcalib.diagnosis.statuses import TotalStatus
from pdcalib.fitting.ratios import FLOOR, with_levels
from pdcalib.fitting.remedies.repair import Repair
from pdcalib.solver.feasibility.least_misses import least_miss_factors
from pdcalib.solver.problem import Verdict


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
    below = repair.encoded.incidence.followed_by([d.incidence for d in repair.donors]).denominators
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
