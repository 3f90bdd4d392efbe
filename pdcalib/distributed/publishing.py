"""Crosstabs and samples of a Dask frame."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.base import compute
from dask.dataframe.dispatch import make_meta
from dask.dataframe.utils import has_known_categories
from dask.delayed import delayed

from pdcalib.arrays import Floats, constant, divide, first_of, sum_by
from pdcalib.columns.codes import label_order, labelled
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import WholeFile
from pdcalib.distributed import lineage
from pdcalib.distributed.lazy_weights import with_weight
from pdcalib.distributed.partitioned_fit import column_names
from pdcalib.distributed.partitioning import partitions, shuffling
from pdcalib.distributed.partitioning.partitions import Hashes, Lazy, Router, key_hashes
from pdcalib.distributed.partitioning.sheets import whole_file
from pdcalib.errors import InputError
from pdcalib.estimation.weighted_sample import WeightedSample
from pdcalib.public_use.sample import (
    ADDED_COLUMNS,
    DrawArguments,
    check_no_clashes,
    check_sizes_listed,
)
from pdcalib.public_use.sample import sample as sample_in_memory
from pdcalib.tabulation.crosstab import CrosstabArguments
from pdcalib.tabulation.crosstab import crosstab as crosstab_in_memory

# Errors may quote these names.
_WEIGHT, _VALUE = "<the weights>", "<the values>"
# Strata are hashed into this many lots, each of which is drawn with a seed of its own.
_LOTS = 1024


def _rows_and_weight(frame: Lazy, columns: list[Hashable], weight: Any) -> tuple[Lazy, Any]:
    """A frame of the `columns` and any Series of weights, and the weight's name in it."""
    columns = list(dict.fromkeys(columns))
    if isinstance(weight, dd.Series):
        return with_weight(frame, columns, weight, _WEIGHT), _WEIGHT
    return frame[columns], weight


def _whole_file_of_numbers(rows: Lazy, *names: Hashable) -> Lazy:
    return whole_file(rows, [], [name for name in names if name is not None])


def _condensed(
    part: pd.DataFrame, classes: list[Hashable], arguments: CrosstabArguments, whole: WholeFile
) -> pd.DataFrame | None:
    """The fewest weighted rows that give the same table as the partition; None if it is empty."""
    if not len(part):
        return None
    sample, stat = WeightedSample.read(part, arguments, whole=whole), arguments.stat
    reader, records, weights = sample.reader, sample.records, sample.weights
    values: Floats = np.ones(len(part))
    if arguments.values is not None:
        values = records.values(arguments.values, "values", weights)
    key, cell = records.classes([*classes, *([values] if stat == "median" else [])], "index")
    reader.check()
    counted, first = weights * (records.counted(cell) >= 0), first_of(cell, key.size)
    weight, total = sum_by(cell, counted, key.size), sum_by(cell, counted * values, key.size)
    if stat == "total":
        weight, value = total, constant(1, key.size)
    else:
        value = values[first] if stat == "median" else divide(total, weight, 0.0)
    return part[classes].take(first).assign(**{_WEIGHT: weight, _VALUE: value})


def crosstab(frame: Lazy, arguments: CrosstabArguments) -> pd.DataFrame:
    """The table, made in memory from each partition's condensed rows."""
    reader = Reader(make_meta(frame), empty_ok=True)
    classes = column_names(reader, index=arguments.index, columns=arguments.columns)
    households = column_names(reader, household=arguments.household)
    named = None if hasattr(arguments.weight, "npartitions") else arguments.weight
    others = column_names(reader, values=arguments.values, weight=[named])
    frame, weight = _rows_and_weight(frame, [*classes, *households, *others], arguments.weight)
    parts, whole = partitions.pieces(frame), _whole_file_of_numbers(frame, weight, arguments.values)
    if households:
        parts = shuffling.regroup(parts, make_meta(frame), Router(households, len(parts)))
    job = delayed(replace(arguments, weight=weight), traverse=False)
    condensed = compute(*(delayed(_condensed)(part, classes, job, whole) for part in parts))
    if all(part is None for part in condensed):
        raise InputError("The frame has no rows.")
    cells = pd.concat(condensed, ignore_index=True)
    values = None if arguments.values is None else cells[_VALUE].rename(arguments.values)
    of_cells = replace(arguments, weight=_WEIGHT, values=values, household=None)
    return crosstab_in_memory(cells, of_cells)


def _drawn_rows(
    part: pd.DataFrame,
    entropy: int,
    meta: pd.DataFrame,
    strata: list[Hashable],
    arguments: DrawArguments,
    whole: WholeFile,
) -> pd.DataFrame:
    """One partition's sample. It is seeded by lot, and so does not depend on the partitions."""
    rows, n, drawn = shuffling.without_stamps(part), arguments.n, []
    rows = _with_sorted_categories(rows, meta)
    lots = key_hashes(rows, strata) % _LOTS
    for lot, positions in pd.Series(lots).groupby(lots).indices.items():
        size = n[_lots_of_sizes(n, strata) == lot] if isinstance(n, pd.Series) else n
        seed = np.random.SeedSequence([entropy, int(lot)])
        lot_sample = sample_in_memory(
            rows.take(positions), replace(arguments, n=size, rng=seed), whole
        )
        drawn.append(lot_sample.drop(columns=_WEIGHT, errors="ignore"))
    return pd.concat(drawn) if drawn else meta


def _with_sorted_categories(rows: pd.DataFrame, meta: pd.DataFrame) -> pd.DataFrame:
    """The rows with unknown categories sorted, since the draw follows their order."""
    rows = rows.copy(deep=False)
    for name, column in meta.select_dtypes("category").items():
        dtype = rows[name].dtype
        is_known = has_known_categories(column)
        if isinstance(dtype, pd.CategoricalDtype) and not (dtype.ordered or is_known):
            in_order = dtype.categories[label_order(dtype.categories)]
            rows[name] = rows[name].cat.reorder_categories(in_order)
    return rows


def _lots_of_sizes(sizes: pd.Series, strata: list[Hashable]) -> Hashes:
    return key_hashes(sizes.index.to_frame(index=False).set_axis(strata, axis=1), strata) % _LOTS


def sample(frame: Lazy, arguments: DrawArguments) -> Lazy:
    """A lazy sample, whose tasks each draw from whole strata."""
    reader = Reader(make_meta(frame), empty_ok=True)
    check_no_clashes(make_meta(frame))
    strata = column_names(reader, strata=arguments.strata)
    if not strata:
        raise InputError("On Dask, sample needs strata=: they are what is drawn in parallel.")
    meta = make_meta(frame).assign(**dict.fromkeys(ADDED_COLUMNS, np.zeros(0)))
    lazy_weight = isinstance(arguments.weight, dd.Series)
    column_names(reader, weight=[None if lazy_weight else arguments.weight], base=arguments.base)
    rows, weight = _rows_and_weight(frame, list(frame.columns), arguments.weight)
    whole = _whole_file_of_numbers(rows, weight, arguments.base)
    n = labelled(arguments.n) if isinstance(arguments.n, Mapping) else arguments.n
    if isinstance(n, pd.Series):
        present = frame[strata].drop_duplicates().compute().set_index(strata).index
        check_sizes_listed(n, present)
    parts = partitions.pieces(rows)
    by_lot = pd.Series(np.arange(_LOTS) % len(parts))
    parts = shuffling.regroup(parts, make_meta(rows), Router(strata, len(parts), by_lot, _LOTS))
    # The seed is fixed now, so that a task that is run again draws the same households.
    entropy = int(np.random.default_rng(arguments.rng).integers(2**63))
    job = delayed(replace(arguments, n=n, weight=weight, rng=None), traverse=False)
    drawn = [delayed(_drawn_rows)(part, entropy, meta, strata, job, whole) for part in parts]
    return partitions.collect(drawn, meta, prefix=lineage.prefix_after(frame))
