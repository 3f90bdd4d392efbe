"""How large each zone is, as the factor that scales the seed's base weights to it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pdcalib.allocation.seed import SeedSample
from pdcalib.arrays import Bools, Floats, Ints, any_by, divide, sum_by, with_entries
from pdcalib.encoding.binding import BoundMargin
from pdcalib.encoding.controls import Controls
from pdcalib.encoding.shares import sets_level

# Where the totals give no household at all, base weights of 0 would rule out any repair.
_NEXT_TO_NONE = 0.5


def zone_scales(seed: SeedSample, controls: Controls, table: Ints, slots: list[slice]) -> Floats:
    """Zones share their seed equally, until totals say more. Later evidence overrides earlier.

    `table` is (zones, slots) of controls, and `slots` are those of each margin.
    """
    base = seed.by_region(seed.base)
    sums = (base @ seed.counts).toarray()
    holders = (base @ with_entries(seed.counts, np.ones(seed.counts.nnz))).sum(axis=0)
    # An amount is read as the number of households that it takes to make it up.
    typical = divide(sums.sum(axis=0), holders, 0.0)
    typical[any_by(seed.counts.indices, seed.counts.data < 0, len(typical))] = 0
    scale = 1 / np.bincount(seed.region)[seed.region]
    for positions in _evidence(controls.margins):
        first = controls.margins[positions[0]]
        region = np.arange(len(scale)) if first.of_areas else first.regions.of_area
        wanted, had = np.zeros((2, int(region.max()) + 1))
        for position in positions:
            margin, own = controls.margins[position], table[:, slots[position]]
            worth: Floats = np.ones(own.shape[1])
            if not _is_count(margin):
                worth = divide(worth, typical[slots[position]], 0.0)
            worth = worth * (own >= 0)
            before = scale * (sums[seed.region, slots[position]] * worth).sum(axis=1)
            level = 1.0 if margin.basis == "fixed" else before.sum()
            asked = level * (controls.values[own] * worth).sum(axis=1)
            had += sum_by(region, before, len(had))
            wanted += sum_by(region, asked, len(had)) / np.bincount(region)
        scale = scale * divide(np.where(wanted > 0, wanted, _NEXT_TO_NONE), had, 1.0)[region]
    return np.where(_empty(controls, seed.bounds.given), 0.0, scale)


def _is_count(margin: BoundMargin) -> bool:
    return margin.of_areas or (sets_level(margin) and margin.basis == "fixed")


def _evidence(margins: list[BoundMargin]) -> Iterator[list[int]]:
    """Amounts and partial counts, level by level; then one complete count after another."""
    levels: dict[tuple[int, str], list[int]] = {}
    for position, margin in enumerate(margins):
        if margin.basis == "fixed" and not _is_count(margin):
            levels.setdefault((margin.regions.size, margin.regions.scope), []).append(position)
    yield from (levels[level] for level in sorted(levels))

    def weight(position: int) -> tuple[float, bool, float, int]:
        margin = margins[position]
        fineness = margin.size if margin.of_areas else margin.regions.size
        return fineness, margin.counts != "persons", margin.priority or 0, -position

    counts = [position for position, margin in enumerate(margins) if _is_count(margin)]
    yield from ([position] for position in sorted(counts, key=weight))


def _empty(controls: Controls, bounded: bool) -> Bools:
    """Zones with an exact count of 0, and no total of their own that says otherwise.

    Under bounds the count decides alone, since base weights above 0 might not let it hold.
    """
    counted_out, claimed = np.zeros((2, controls.areas.size), bool)
    # Dwellings may be vacant, so persons decide only where households are not counted.
    by_households = any(_is_count(m) and m.households for m in controls.margins)
    for margin in controls.margins:
        regions = margin.regions
        if margin.basis == "fixed" and not margin.of_areas:
            some = any_by(margin.region, margin.values != 0, regions.size)[regions.of_area]
            listed = np.bincount(margin.region, minlength=regions.size)[regions.of_area] > 0
            claimed |= some & regions.are_areas
            if _is_count(margin) and margin.se is None and margin.households == by_households:
                counted_out |= listed & ~some
    return np.asarray(counted_out & (bounded | ~claimed))
