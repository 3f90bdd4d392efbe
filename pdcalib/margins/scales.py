"""Whether shares are proportions or percentages.

Complete shares show it by their sum. Partial ones cannot, so a margin is judged as a whole.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np

from pdcalib.arrays import sum_by
from pdcalib.columns.codes import group
from pdcalib.columns.labels.spelling import quoted
from pdcalib.errors import warn
from pdcalib.margins.stated import SHARE_TOLERANCE, StatedMargin


def region_names(
    stated: StatedMargin, by: Sequence[Hashable], is_regional: Callable[[Hashable], bool]
) -> list[Hashable]:
    """The columns of a table that say where its entries hold; the others are classes."""
    columns = list(stated.table.codes)
    if stated.is_local(by):
        return list(by)
    names = [n for n in columns if stated.kind in ("total", "share") and is_regional(n)]
    # Shares are shares of something, even if it happens not to vary within any area.
    return [] if stated.kind == "share" and names == columns else names


def largest_sum(stated: StatedMargin, regions: Sequence[Hashable]) -> float:
    """The largest sum of shares in any region, or one that is known from elsewhere.

    The table adds nothing if it has percent signs or is normalised, as that needs no guess.
    """
    table = stated.table
    if table.percent or stated.normalize:
        return stated.largest_sum
    codes = [table.codes[name] for name in regions]
    region, count = group(codes, [int(c.max(initial=0)) + 1 for c in codes], len(table.values))
    return max(float(sum_by(region, table.values, count).max(initial=0)), stated.largest_sum)


def with_scales(margins: list[StatedMargin], regions: list[list[Hashable]]) -> list[StatedMargin]:
    """The margins, where each table of shares has the largest sum among all of its margin."""
    largest: dict[Hashable, float] = {}
    for stated, names in zip(margins, regions, strict=True):
        if stated.kind == "share":
            largest[stated.origin] = max(largest.get(stated.origin, 0), largest_sum(stated, names))
    scaled = [
        replace(s, largest_sum=largest[s.origin]) if s.kind == "share" else s for s in margins
    ]
    if max(largest.values(), default=0) > 1 + SHARE_TOLERANCE:
        for stated in scaled:
            if stated.partial and 0 < stated.largest_sum <= 1 + SHARE_TOLERANCE:
                _warn_of_mixed_scales(stated)
    return scaled


def _warn_of_mixed_scales(stated: StatedMargin) -> None:
    value = float(np.max(stated.table.values, initial=0))
    warn(
        f"The partial shares of {', '.join(map(quoted, stated.table.codes))} are read as "
        f"proportions, so {value:g} is {100 * value:g}%, although other shares are percentages. "
        f'To say which you mean, write "{value:g}%" or "{100 * value:g}%".'
    )
