"""What shares are shares of: a count among the margins, or else the base weights."""

from __future__ import annotations

from dataclasses import replace

from pdcalib.arrays import sum_by
from pdcalib.encoding.binding import BoundMargin
from pdcalib.encoding.controls import most_important_first


def sets_level(margin: BoundMargin) -> bool:
    """Whether the margin fixes a count of all persons or all households."""
    counts = margin.kind in ("total", "factor") and margin.of is None and not margin.partial
    return counts or margin.of_areas


def level_left_open(margins: list[BoundMargin]) -> bool | None:
    """Whether the sum of weights to hold is that of households; None if none needs holding."""
    if any(map(sets_level, margins)):
        return None
    drifting = [m for m in margins if m.kind == "share" and m.partial]
    if not drifting and all(margin.kind == "mean" for margin in margins):
        drifting = margins
    return drifting[0].households if drifting else None


def levels_at_risk(margins: list[BoundMargin], *, repairs: bool) -> list[BoundMargin]:
    """The shares that may be missed, one margin for each kind of unit that is counted.

    Complete shares hold the base-weighted total, but only as long as they are all met.
    """
    shares = [m for m in margins if m.basis == "area" and (repairs or not m.is_exact)]
    return list({margin.counts: margin for margin in shares}.values())


def with_share_levels(margins: list[BoundMargin]) -> list[BoundMargin]:
    """The margins, with each margin of shares tied to what it is a share of."""
    counts = [margins[i] for i in most_important_first(margins) if sets_level(margins[i])]
    return [_level_shares(m, counts) if m.kind == "share" else m for m in margins]


def _level_shares(shares: BoundMargin, counts: list[BoundMargin]) -> BoundMargin:
    """The shares as totals if an exact count gives their level; as ratios beside other counts."""
    counts = [count for count in counts if not (count.of_areas and shares.of_areas)]
    for count in counts:
        alike = count.counts == shares.counts or "rows" in (count.counts, shares.counts)
        known = alike and count.basis == "fixed" and count.is_exact
        known = known and not (count.sampling and count.sampling.survey)
        if known and (count.regions.are_areas or shares.of_areas):
            region = count.region * (not shares.of_areas)
            level = sum_by(region, count.values, count.regions.size)[shares.region]
            se = None if shares.se is None else shares.se * level
            return replace(shares, basis="fixed", values=shares.values * level, se=se)
    # A count of other units, or of a wider region, leaves each area's level to the fit.
    return replace(shares, basis="ratio") if counts else shares
