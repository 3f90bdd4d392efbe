"""What shares are shares of, and counts that look like shares."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdcalib.arrays import Floats, sum_by
from pdcalib.encoding.binding import BoundMargin
from pdcalib.encoding.controls import Controls, most_important_first
from pdcalib.encoding.incidence import IncidenceMatrix
from pdcalib.errors import some, warn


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


def warn_if_shares(controls: Controls, incidence: IncidenceMatrix, base: Floats) -> None:
    """Warn of counts that sum to 1 or 100 where the sample does not: they are probably shares."""
    counts = [(m, span) for m, span in controls.spans() if m.kind == "total" and m.of is None]
    if any(not margin.variables for margin, _ in counts):
        return
    for margin, span in counts:
        if margin.partial or not margin.size or margin.places is not None:
            continue
        sums = margin.region_sums(margin.values)
        sums = sums[sums > 0]
        for whole in (1, 100):
            if len(sums) and np.allclose(sums, whole, rtol=0.011, atol=0):
                before = (incidence.counts.T @ base)[span].sum() / len(sums)
                if not 0.8 * whole <= before <= 1.25 * whole:
                    warn(
                        f"The totals for {margin.name} sum to {whole}, and are taken for counts. "
                        "If they are proportions or percentages, pass them as Shares(...)."
                    )


def warn_if_in_thousands(
    controls: Controls, incidence: IncidenceMatrix, base: Floats, n_areas: int
) -> None:
    """Warn of totals a thousandfold off base weights that are on the population's scale."""
    before, off = np.abs(incidence.counts.T @ base), {}
    for margin, span in controls.spans():
        if margin.kind == "total" and margin.places is None and before[span].any():
            ratio = np.abs(margin.values).sum() / before[span].sum()
            # One sample, copied into each of about a thousand areas, is as far off by design.
            copied = 0.5 < ratio * n_areas < 2
            if 500 < ratio < 2000 or (500 * ratio < 1 < 2000 * ratio and not copied):
                off[margin.name] = ratio
    if off:
        ratio = next(iter(off.values()))
        size = f"{ratio:,.0f} times" if ratio > 1 else f"1/{1 / ratio:,.0f} of"
        warn(
            f"The totals for {some(off, len(off))} are {size} what the base weights give. Is one "
            "of them in thousands, or was 1.200 read as 1.2? df.calib.read_totals reads such files."
        )
