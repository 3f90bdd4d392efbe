"""Margins that speak of the same people, and where they disagree."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from pdcalib.arrays import Floats, Ints, connected_components, first_of, sum_by
from pdcalib.columns.areas import Regions
from pdcalib.columns.codes import group
from pdcalib.columns.labels.spelling import assignments
from pdcalib.encoding.binding import BoundMargin


def count_the_same(first: BoundMargin, second: BoundMargin) -> bool:
    """Whether two margins total the same amounts over the same units, so that sums compare."""
    alike = first.counts == second.counts or "rows" in (first.counts, second.counts)
    return alike and first.summed == second.summed and "ratio" not in (first.basis, second.basis)


def common_regions(first: Regions, second: Regions) -> tuple[Ints, Ints, int]:
    """The smallest regions made of whole regions of both: the one each lies in, and their count."""
    count = first.size + second.size
    place = connected_components(first.of_area, first.size + second.of_area, count)
    return place[: first.size], place[first.size :], int(place.max()) + 1


def find_disagreement(
    first: BoundMargin, second: BoundMargin, shared: list[Hashable], tol: float
) -> tuple[str, float, float] | None:
    """The first cell of the variables `shared` where two margins' sums differ, and both sums.

    The cell is "" for the grand total. The margins' values must be their targets.
    """
    *places, count = common_regions(first.regions, second.regions)
    pair = first, second
    columns = [np.concatenate([p[m.region] for p, m in zip(places, pair, strict=True)])]
    for name in shared:
        columns.append(np.concatenate([m.classes[m.variables.index(name)] for m in pair]))
    labels = [max((m.labels[m.variables.index(name)] for m in pair), key=len) for name in shared]
    cell, cells = group(columns, [count, *map(len, labels)], first.size + second.size)
    sums: list[Floats] = []
    whole = []
    for margin, codes in zip(pair, np.split(cell, [first.size]), strict=True):
        sums.append(sum_by(codes, margin.values, cells))
        # A partial margin says how many a cell holds only if it lists that very cell.
        listed = len(margin.variables) == len(shared) and margin.regions.size == count
        whole.append((np.bincount(codes, minlength=cells) > 0) & (listed or not margin.partial))
    apart = np.abs(sums[0] - sums[1]) > tol * np.maximum(np.abs(sums[0]), np.abs(sums[1]))
    exceeding = (whole[0] & (sums[1] > sums[0])) | (whole[1] & (sums[0] > sums[1]))
    wrong = np.flatnonzero(apart & ((whole[0] & whole[1]) | (exceeding & (first.of is None))))
    if not len(wrong):
        return None
    entry = first_of(cell, cells)[wrong[0]]
    cell_labels = (level[c[entry]] for level, c in zip(labels, columns[1:], strict=True))
    return assignments(shared, cell_labels), float(sums[0][wrong[0]]), float(sums[1][wrong[0]])
