"""Scaling margins whose sums disagree."""

from __future__ import annotations

import numpy as np

from pdcalib.arrays import Bools, Floats, any_by, divide, sum_by
from pdcalib.diagnosis.overlaps import common_regions, count_the_same
from pdcalib.diagnosis.statuses import TotalStatus
from pdcalib.encoding.binding import BoundMargin
from pdcalib.fitting.remedies.repair import Repair


def scaled_targets(repair: Repair) -> Floats:
    """The targets, with each complete margin scaled to agree with the more important ones."""
    plan, failing, controls = repair.plan, repair.failing, repair.encoded.controls
    targets = plan.problem.targets.copy()
    settled: list[tuple[BoundMargin, Bools]] = []
    for position in controls.importance:
        margin, in_margin = controls.margins[position], plan.keys.margin == position
        is_loose = margin.within or plan.problem.softness[in_margin].any()
        if margin.partial or margin.basis == "ratio" or is_loose:
            continue
        shared = [
            (common_regions(margin.regions, other.regions), in_other)
            for other, in_other in settled
            if count_the_same(margin, other)
        ]
        if shared:
            # The settled margins agree with each other, so the finest comparison is enough.
            (common, other_common, count), in_other = max(shared, key=lambda pair: pair[0][2])
            place = common[plan.keys.region[in_margin]]
            wanted = sum_by(other_common[plan.keys.region[in_other]], targets[in_other], count)
            ratio = divide(wanted, sum_by(place, targets[in_margin], count), 1.0)[place]
            off = plan.exact_in(failing)[in_margin] & (np.abs(ratio - 1) > 1e-13) & (ratio >= 0)
            targets[in_margin] *= np.where(off, ratio, 1.0)
        settled.append((margin, in_margin))
    return targets


def rescale(repair: Repair) -> None:
    plan, targets = repair.plan, scaled_targets(repair)
    moved = targets != plan.problem.targets
    changed = any_by(plan.problem.control_area, moved, plan.problem.n_areas)
    if changed.any():
        repair.record(plan.problem.linked_to(changed), "rescale")
        repair.adopt(plan.aiming_at(targets, moved), changed, TotalStatus.RESCALED)
