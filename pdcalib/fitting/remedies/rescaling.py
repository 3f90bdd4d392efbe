"""Scaling margins whose sums disagree."""

from __future__ import annotations

import numpy as np

from pdcalib.arrays import Bools, Floats, divide, sum_by
from pdcalib.diagnosis.overlaps import common_regions, count_the_same
from pdcalib.diagnosis.statuses import TotalStatus
from pdcalib.encoding.binding import BoundMargin
from pdcalib.fitting.remedies.repair import Repair


def scaled_targets(repair: Repair) -> Floats:
    """With each complete margin scaled to agree with the more important ones."""
    plan, failing, controls = repair.plan, repair.failing, repair.encoded.controls
    targets = plan.problem.targets.copy()
    settled: list[tuple[BoundMargin, Bools]] = []
    for position in controls.importance:
        margin, own = controls.margins[position], plan.keys.margin == position
        if (
            margin.partial
            or margin.basis == "ratio"
            or margin.within
            or plan.problem.softness[own].any()
        ):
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
    return targets


def rescale(repair: Repair) -> None:
    plan, targets = repair.plan, scaled_targets(repair)
    changed = np.zeros(plan.problem.n_areas, bool)
    changed[plan.problem.control_area[targets != plan.problem.targets]] = True
    if changed.any():
        repair.record(plan.problem.linked_to(changed), "rescale")
        repair.adopt(
            plan.aiming_at(targets, targets != plan.problem.targets), changed, TotalStatus.RESCALED
        )
