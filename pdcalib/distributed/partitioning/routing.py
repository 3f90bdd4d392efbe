"""Deciding which areas must be fitted together, and in which partition."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from dask.base import compute
from dask.delayed import delayed

from pdcalib.allocation.spread import linked_areas
from pdcalib.arrays import Ints, first_of
from pdcalib.columns import rules
from pdcalib.columns.codes import Key, encode_column
from pdcalib.columns.labels.spelling import assignments
from pdcalib.distributed.partitioning.partitions import Lazy, Router, key_hashes, pieces
from pdcalib.errors import InputError

Names = list[Hashable]


def _sample_rows(part: pd.DataFrame, by: Names) -> pd.DataFrame:
    """A row per area, and a second one for each column that varies within it."""
    key = Key([encode_column(part[name]) for name in by], len(part))
    rows = [key.first]
    for name in part.columns.difference(by, sort=False):
        differing = rules.varies_within(encode_column(part[name]).codes, key.codes, key.first)
        rows.append(np.flatnonzero(differing)[:1])
    return part.take(np.concatenate(rows))


def regional_columns(frame: Lazy, by: Names, candidates: Names) -> pd.DataFrame:
    """A row per area, with those candidates that never vary within one. This reads the data.

    Its index is the first partition that holds the area.
    """
    columns = list(dict.fromkeys([*by, *candidates]))
    parts = compute(*(delayed(_sample_rows)(part, by) for part in pieces(frame[columns])))
    rows = pd.concat(parts).set_axis(np.arange(len(parts)).repeat([len(part) for part in parts]))
    areas = rows.drop_duplicates(by)
    constant = [n for n in columns if n in by or len(rows.drop_duplicates([*by, n])) == len(areas)]
    return areas[constant]


def is_too_wide(areas: pd.DataFrame, names: Names, partitions: int, shuffle: bool) -> bool:
    """Whether some region would overload a partition or, as the rows lie, is in several."""
    region = pd.factorize(key_hashes(areas, names))[0]
    if shuffle:
        return bool(np.bincount(region, minlength=1).max() > max(1.5 * len(areas) / partitions, 1))
    partition = areas.index.to_numpy()
    return bool(rules.varies_within(partition, region, first_of(region, len(areas))).any())


def linked_routers(
    areas: pd.DataFrame, by: Names, regions: Sequence[Names], buckets: int
) -> dict[tuple[Hashable, ...], Router]:
    """Routers for areas and for each kind of region, which keep every region in one bucket."""
    divisions = [pd.factorize(key_hashes(areas, names))[0] for names in regions]
    component = linked_areas(divisions, len(areas))
    count = min(buckets, int(component.max(initial=0)) + 1)
    # Areas that lie together stay together, so that a partition meets few of the wider regions.
    sizes = np.bincount(component)
    start = (np.cumsum(sizes) - sizes) * count // max(len(areas), 1)
    used, bucket = np.unique(start[component], return_inverse=True)
    count = max(len(used), 1)
    return {tuple(names): router_by_table(areas, names, bucket, count) for names in [by, *regions]}


def router_by_table(areas: pd.DataFrame, names: Names, bucket: Ints, count: int) -> Router:
    """A router that sends a row to the `bucket` of the area it agrees with, else to the first."""
    table = pd.Series(bucket, key_hashes(areas, names))
    return Router(names, count, table[~table.index.duplicated()])


def _distinct_keys(part: pd.DataFrame, names: Names, position: int) -> pd.DataFrame:
    """A row per combination of `names` in the partition, with its hash and `position`."""
    key = Key([encode_column(part[name]) for name in names], len(part))
    keys = part[names].take(key.first)
    return keys.assign(_hash=key_hashes(keys, names), _partition=position)


def _checked_router(part_keys: list[pd.DataFrame], names: Names, by: Names, buckets: int) -> Router:
    """A router to the partition that holds each key. Raises if a key lies in several."""
    keys = pd.concat([part for part in part_keys if len(part)] or part_keys[:1])
    keys = keys.drop_duplicates(["_hash", "_partition"])
    if (split := keys["_hash"].duplicated()).any():
        where = assignments(names, keys.loc[split.to_numpy(), names].iloc[0]) or "the whole file"
        why = (
            " Only exact counts and sums can span partitions, and not in diagnose or beside se=, "
            'trim=, Pool, solver="cyclic" or another bounding=.'
        )
        raise InputError(
            f"shuffle=False needs all rows and totals of {where} in one partition, but they lie "
            f"in several. Partition them alike, or leave shuffle=True.{why * (names != by)}"
        )
    table = pd.Series(keys["_partition"].to_numpy(), keys["_hash"].to_numpy())
    return Router(names, buckets, table)


def router_in_place(frames: Sequence[Lazy], names: Names, by: Names) -> Lazy:
    """A lazy router that follows the partitions as they are, once it has checked that it can."""
    part_keys = [
        delayed(_distinct_keys)(part, names, position)
        for frame in frames
        for position, part in enumerate(pieces(frame[names or by]))
    ]
    return delayed(_checked_router)(part_keys, names, by, frames[0].npartitions)
