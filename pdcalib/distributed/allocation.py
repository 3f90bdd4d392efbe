"""`allocate` on Dask: a task for each run of seed regions that share no total with the others."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Literal, overload

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.dataframe.dispatch import make_meta
from dask.delayed import delayed

from pdcalib.allocation.allocate import AllocateArguments, allocate
from pdcalib.allocation.allocation import Allocation
from pdcalib.allocation.seed import flat_zones
from pdcalib.allocation.spread import linked_areas
from pdcalib.allocation.synthesis import ID, joined_rows
from pdcalib.allocation.zones import SeedReader, Zones, zone_frame
from pdcalib.arguments.calls import checked
from pdcalib.arrays import Ints, Seed
from pdcalib.columns.source import WholeFile
from pdcalib.distributed.fitted_part import with_area_columns, with_result_columns
from pdcalib.distributed.partitioned_fit import column_names, numeric_columns
from pdcalib.distributed.partitioning import partitions, routing, shuffling
from pdcalib.distributed.partitioning.partitions import (
    Lazy,
    Router,
    collect,
    forwarding_warnings,
    pieces,
)
from pdcalib.distributed.partitioning.sheets import (
    Sheet,
    excerpts,
    read_sheets,
    spans_areas,
    whole_file,
    with_rows,
)
from pdcalib.encoding.controls import area_column_name
from pdcalib.errors import check_unused
from pdcalib.fitting.remedies.choices import Pool
from pdcalib.margins.forms import Excerpt
from pdcalib.margins.kinds import Margin
from pdcalib.results.unsaved import NotSaved

ZONES_PER_TASK = 1000
# A task numbers its households from its own multiple of this.
_IDS_PER_TASK = 10**9


@checked()
class DaskAllocation(NotSaved):
    """The lazy result of `ddf.calib.allocate`. Each frame that is computed fits anew."""

    _instead = "Write its `.synthesize()` with Dask's to_parquet."

    def __init__(
        self, parts: list[Lazy], people: pd.DataFrame, zones: pd.DataFrame, ids: list[Hashable]
    ) -> None:
        self._parts, self._people, self._zones, self._ids = parts, people, zones, ids

    @property
    def areas(self) -> dd.DataFrame:
        """A lazy row per zone, with its id as a column."""
        numbers = ["max_gap", "sum_weights", "min_factor", "max_factor", "scale", "n_effective"]
        types = {"status": str, "iterations": int, **dict.fromkeys(numbers, float), "remedy": str}
        meta = with_result_columns(self._zones[self._ids], types)
        frame: dd.DataFrame = collect([delayed(_areas)(part) for part in self._parts], meta)
        return frame

    @overload
    def synthesize(
        self, *, rng: Seed = None, return_misses: Literal[False] = False
    ) -> dd.DataFrame: ...

    @overload
    def synthesize(
        self, *, rng: Seed = None, return_misses: Literal[True]
    ) -> tuple[dd.DataFrame, dd.DataFrame]: ...

    def synthesize(
        self, *, rng: Seed = None, return_misses: bool = False
    ) -> dd.DataFrame | tuple[dd.DataFrame, dd.DataFrame]:
        """Whole households as in pandas, but lazy. The draw differs, and the new ids have gaps."""
        seeds = np.random.default_rng(rng).integers(2**63, size=len(self._parts)).tolist()
        drawn = [
            delayed(_synthesized)(part, seed, position, return_misses)
            for position, (part, seed) in enumerate(zip(self._parts, seeds, strict=True))
        ]
        people: dd.DataFrame = collect([pair[0] for pair in drawn], self._people)
        if not return_misses:
            return people
        types: dict[str, type] = dict.fromkeys(["margin", "level"], str)
        types |= dict.fromkeys(["target", "fitted", "synthetic", "miss"], float)
        meta = with_result_columns(
            self._zones.convert_dtypes().rename(columns=area_column_name), types
        )
        return people, collect([delayed(_with_all_columns)(pair[1], meta) for pair in drawn], meta)


def _areas(allocation: Allocation) -> pd.DataFrame:
    return with_area_columns(allocation.areas)


def _with_all_columns(misses: pd.DataFrame, meta: pd.DataFrame) -> pd.DataFrame:
    """The misses with the columns of `meta`: a task has only those that its own totals name."""
    return misses.reindex(columns=meta.columns).astype(meta.dtypes)


def _synthesized(
    allocation: Allocation, seed: int, position: int, with_misses: bool
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """One task's synthetic people, with ids that no other task uses, and its misses or None."""
    if with_misses:
        people, misses = allocation.synthesize(rng=seed, return_misses=True)
    else:
        people, misses = allocation.synthesize(rng=seed), None
    people[ID] += position * _IDS_PER_TASK
    return people, misses


def allocate_lazily(frame: Lazy, arguments: AllocateArguments) -> DaskAllocation:
    check_unused("on Dask", progress=arguments.progress, schema=arguments.schema)
    arguments = replace(arguments, n_jobs=arguments.n_jobs or 1, progress=False)
    meta, options, zone_table = make_meta(frame), arguments.options(), zone_frame(arguments.zones)
    reader = SeedReader(meta, zone_table, arguments.match, empty_ok=True)
    zones = Zones(reader)
    sheets = [sheet.in_memory() for sheet in read_sheets(reader, arguments)]
    column_names(reader, household=arguments.household, match=arguments.match)
    numbers = numeric_columns(reader, arguments, options, sheets)
    classes = [name for sheet in sheets for name in sheet.names if not zones.is_regional(name)]
    regional = [*zones.names, *zone_table.columns]
    whole = whole_file(frame, [*dict.fromkeys(classes)], numbers, regional)

    scopes = [_scope(sheet, zones) for sheet in sheets]
    pools = [reader.listed(r.within) for r in options.policy.repairs if isinstance(r, Pool)]
    linking = [reader.match, *pools, *(scope for scope in scopes if scope is not None)]
    bucket = _task_of_zone([zones.wider(names, "Pool") for names in linking], zones.size)
    flat, count = flat_zones(zone_table.take(zones.rows)), int(bucket.max()) + 1

    def router(names: list[Hashable]) -> Router:
        return routing.router_by_table(flat, names, bucket, count)

    tables = [
        [sheet.rows] * count if not scope else partitions.split(sheet.rows, router(scope))
        for sheet, scope in zip(sheets, scopes, strict=True)
    ]
    lazy = [[None if t is None else delayed(t, traverse=False) for t in split] for split in tables]
    people = joined_rows(meta, flat[:0], reader.match, np.zeros(0, np.int64))
    sheet_excerpts = excerpts(sheets, lazy, people, zones.names, whole)
    bare = replace(arguments, totals=None, household_totals=None, zones=zone_table[:0])
    job = delayed((bare, [(sheet.argument, sheet.margin) for sheet in sheets]), traverse=False)
    rows = shuffling.regroup(pieces(frame), meta, router(reader.match))
    parts = []
    for task, (part, *totals) in enumerate(zip(rows, *sheet_excerpts, strict=True)):
        task_zones = delayed(zone_table.take(zones.rows[bucket == task]), traverse=False)
        parts.append(delayed(forwarding_warnings)(_allocated, part, task_zones, totals, job, whole))
    keys = list(dict.fromkeys([*zones.names, *(name for scope in scopes for name in scope or ())]))
    return DaskAllocation(parts, people, flat[:0][keys], zones.names)


def _scope(sheet: Sheet, zones: Zones) -> list[Hashable] | None:
    """The columns of the regions that a sheet ties together; None if it ties none."""
    if sheet.is_of_areas(zones.names):
        return []
    names = [name for name in sheet.names if zones.is_regional(name)]
    if set(zones.names) <= set(names):
        return list(zones.names)
    return names if names or spans_areas(sheet.margin) else None


def _task_of_zone(divisions: list[Ints], count: int) -> Ints:
    """Each zone's task. Zones in one region of any of the `divisions` get the same."""
    component = linked_areas(divisions, count)
    sizes = np.bincount(component)
    task = np.unique((np.cumsum(sizes) - sizes) // ZONES_PER_TASK, return_inverse=True)[1]
    return task[component]


def _allocated(
    part: pd.DataFrame,
    zones: pd.DataFrame,
    tables: list[Excerpt | None],
    job: tuple[AllocateArguments, list[tuple[str, Margin]]],
    whole: WholeFile,
) -> Allocation:
    """The allocation of one task's part of the seed to its zones."""
    arguments, margins = job
    passed: dict[str, Any] = {"totals": [], "household_totals": []}
    for (argument, margin), table in zip(margins, tables, strict=True):
        passed[argument].append(with_rows(margin, table))
    arguments = replace(arguments, zones=zones, **passed)
    return allocate(shuffling.without_stamps(part), arguments, whole)
