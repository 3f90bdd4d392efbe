"""Fitting the areas of a region together (Zaslavsky 1988, sections 5.2.2 and 5.2.3)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdcalib.arrays import Ints, any_by
from pdcalib.columns.source import Columns
from pdcalib.diagnosis.statuses import TotalStatus
from pdcalib.encoding.builder import ProblemBuilder
from pdcalib.fitting.remedies.choices import Pool
from pdcalib.fitting.remedies.repair import Repair, Sums, sub_margins
from pdcalib.solver.problem import Verdict


def region_of_areas(builder: ProblemBuilder, within: Columns | None, role: str) -> Ints:
    reader, areas = builder.reader, builder.areas
    names = [reader.adopt(column, role) for column in reader.listed(within)]
    return areas.regions(names).of_area


def pool(choice: Pool, region: Ints, repair: Repair) -> None:
    """Replace the totals of each area by their sums over its `region`, where any area fails."""
    at_fault = repair.solution.verdict >= Verdict.INFEASIBLE
    pooled = any_by(region, at_fault, int(region.max()) + 1)[region]
    if not pooled.any():
        return
    plan = repair.plan
    local = plan.exact_in(pooled) & ~plan.problem.shared
    if choice.keep is not None:
        local &= plan.keys.order > choice.keep
    controls = np.flatnonzero(local)
    keys = plan.keys.take(controls)
    wider = plan.keys.region.max() + 1 + region[plan.problem.control_area[controls]]
    sums = [Sums(controls, replace(keys, region=wider), keys.family)]
    if choice.keep is not None:
        sums += sub_margins(plan.keys, controls, [choice.keep])
    repair.record(pooled, "pool")
    repair.adopt(plan.regrouped(~local, sums), pooled, TotalStatus.POOLED)
