"""What a user must be told about weights that were nevertheless returned."""

from __future__ import annotations

import numpy as np

from pdcalib.arrays import Bools, Ints
from pdcalib.columns.areas import Regions
from pdcalib.diagnosis.statuses import AreaStatus, TotalStatus, tally
from pdcalib.encoding.controls import Controls
from pdcalib.errors import number, plural, some, warn
from pdcalib.fitting.outcome import Outcome
from pdcalib.report.display import say_counts

# A normal error is larger than this in 0.27% of cases, so the stated one is then in doubt.
_SOFT_MISS_IN_SE = 3


def notices(outcome: Outcome) -> list[str]:
    sentences = [_say_remedies(outcome), _say_boundary(outcome), _say_negative(outcome)]
    sentences.append(say_soft_misses(outcome.encoded.controls, far_soft_totals(outcome)))
    return [sentence for sentence in sentences if sentence]


def announce(outcome: Outcome, subject: str) -> None:
    """Give one warning with all the notices."""
    sentences = notices(outcome)
    if (outcome.total_status != TotalStatus.MET).any() and sentences:
        sentences.append("See `.controls` and `.areas` of `df.calib.fit`.")
    if sentences:
        warn(subject + " ".join(sentences))


def _count_zeroed(outcome: Outcome, status: AreaStatus) -> int:
    encoded = outcome.encoded
    zero = (outcome.weights == 0) & (encoded.base != 0) & ~encoded.to_units(encoded.asked_zero)
    return int((zero & (outcome.status == status)[encoded.unit_area]).sum())


def say_repaired(areas: Regions, status: Ints, total_status: Ints) -> str:
    if not (repaired := status == AreaStatus.REPAIRED).any():
        return ""
    sentence = (
        f"Repaired {repaired.sum():,} of {plural(len(status), 'area')}: {areas.name(repaired)}."
    )
    counts = tally(TotalStatus, total_status[total_status > TotalStatus.SKIPPED])
    return f"{sentence} Totals not met: {say_counts(counts)}." if counts else sentence


def say_skipped(areas: Regions, status: Ints) -> str:
    if not (skipped := status == AreaStatus.SKIPPED).any():
        return ""
    return (
        f"Skipped {skipped.sum():,} of {plural(len(status), 'area')}, whose weights are NaN: "
        f"{areas.name(skipped)}."
    )


def _say_remedies(outcome: Outcome) -> str:
    noun, areas = outcome.encoded.units.noun, outcome.encoded.controls.areas
    parts = [say_repaired(areas, outcome.status, outcome.total_status)]
    if parts[0]:
        if outcome.donor_weights is not None:
            borrowed = plural(len(outcome.donor_weights), noun)
            parts.append(f"Borrowed {borrowed}; the totals hold on `.roster`, not on `.weights`.")
        if zeroed := _count_zeroed(outcome, AreaStatus.REPAIRED):
            parts.append(f"That left {plural(zeroed, noun)} with weight 0.")
    return " ".join(filter(None, [*parts, *outcome.remarks, say_skipped(areas, outcome.status)]))


def _say_boundary(outcome: Outcome) -> str:
    boundary = outcome.status == AreaStatus.BOUNDARY
    if not boundary.any():
        return ""
    zeroed = plural(_count_zeroed(outcome, AreaStatus.BOUNDARY), outcome.encoded.units.noun)
    return (
        f"The totals for {outcome.name_areas(boundary)} lie on the boundary of what is possible: "
        f"they hold only with a weight of exactly 0 for {zeroed}."
    )


def _say_negative(outcome: Outcome) -> str:
    if outcome.encoded.bounds.lowest >= 0:
        return ""
    negative = (outcome.weights < 0) & (outcome.encoded.base > 0)
    if not negative.any():
        return ""
    units = plural(int(negative.sum()), outcome.encoded.units.noun)
    return (
        f"The weight is negative for {units}, down to {number(outcome.weights[negative].min(), 4)}."
        " Pass bounds=(0, None), or use another distance."
    )


def far_soft_totals(outcome: Outcome) -> Bools:
    encoded, soft = outcome.encoded, outcome.total_status == TotalStatus.SOFT
    if not soft.any():
        return np.asarray(soft)
    controls, asked = encoded.controls, outcome.as_asked
    se = controls.se * np.abs(controls.multipliers(encoded.incidence, encoded.problem.base))
    if outcome.incidence.denominators is not None:
        fitted = controls.se * np.abs(controls.multipliers(outcome.incidence, outcome.cell_weights))
        se = np.where(controls.is_ratio, fitted, se)
    misses = np.abs(asked.totals(outcome.cell_weights) - asked.targets)
    return np.asarray(soft & (misses > _SOFT_MISS_IN_SE * se))


def say_soft_misses(controls: Controls, far: Bools) -> str:
    if not far.any():
        return ""
    names = [controls.margins[i].name for i in np.unique(controls.margin_of[far])]
    return (
        f"The weights miss {plural(int(far.sum()), 'soft total')} of {some(names, len(names))} by "
        f"more than {_SOFT_MISS_IN_SE} standard errors."
    )
