"""Crosstabs and samples of a Dask frame."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from dask.base import compute
from dask.dataframe.dispatch import make_meta
from dask.delayed import delayed

from pdcalib.arrays import constant, divide, first_of, sum_by
from pdcalib.columns import rules
from pdcalib.columns.codes import labelled
from pdcalib.columns.reader import Reader
from pdcalib.distributed import partitions
from pdcalib.distributed.partitioned_fit import column_names
from pdcalib.distributed.partitions import Hashes, Lazy, Router, key_hashes
from pdcalib.errors import InputError, check_unused
from pdcalib.publish import crosstabs, samples
from pdcalib.publish.crosstabs import CrosstabArguments
from pdcalib.publish.records import Records
from pdcalib.publish.samples import (
    ADDED_COLUMNS,
    SampleArguments,
    check_no_clashes,
    check_sizes_listed,
)
from pdcalib.publish.weights import read_weights

_WEIGHT, _VALUE = "_calib_weight", "_calib_value"
_LOTS = 1024


def _with_weight(frame: Lazy, weight: Any) -> tuple[Lazy, Any]:
    if hasattr(weight, "npartitions"):
        return partitions.attach(frame, weight, _WEIGHT), _WEIGHT
    return frame, weight


def _condense(
    part: pd.DataFrame, classes: list[Hashable], given: CrosstabArguments
) -> pd.DataFrame | None:
    """The fewest weighted rows that give the same table."""
    if not len(part):
        return None
    reader, stat = Reader(part), given.stat
    records = Records(reader, given.household, given.skipna)
    weights = read_weights(reader, given.weight, rules.AMOUNT)
    records.check_weights(weights)
    values = (
        np.ones(len(part))
        if given.values is None
        else records.values(given.values, "values", weights)
    )
    key, cell = records.classes([*classes, *([values] if stat == "median" else [])], "index")
    reader.check()
    counted, first = weights * (records.counted(cell) >= 0), first_of(cell, key.size)
    weight, total = sum_by(cell, counted, key.size), sum_by(cell, counted * values, key.size)
    if stat == "total":
        weight, value = total, constant(1, key.size)
    else:
        value = values[first] if stat == "median" else divide(total, weight, 0.0)
    return part[classes].take(first).assign(**{_WEIGHT: weight, _VALUE: value})


def crosstab(frame: Lazy, given: CrosstabArguments) -> pd.DataFrame:
    check_unused("on Dask", se=given.se)
    reader, lazy_weight = (
        Reader(make_meta(frame), empty_ok=True),
        hasattr(given.weight, "npartitions"),
    )
    classes = column_names(reader, index=given.index, columns=given.columns)
    households = column_names(reader, household=given.household)
    others = column_names(reader, values=given.values, weight=None if lazy_weight else given.weight)
    frame, weight = _with_weight(
        frame[list(dict.fromkeys([*classes, *households, *others]))], given.weight
    )
    parts = (
        partitions.regroup(frame, Router(households, frame.npartitions))
        if households
        else partitions.pieces(frame)
    )
    job = delayed(replace(given, weight=weight), traverse=False)
    found = compute(*(delayed(_condense)(part, classes, job) for part in parts))
    if all(part is None for part in found):
        raise InputError("The frame has no rows.")
    cells = pd.concat(found, ignore_index=True)
    values = None if given.values is None else cells[_VALUE].rename(given.values)
    return crosstabs.crosstab(cells, replace(given, weight=_WEIGHT, values=values, household=None))


def _draw(
    part: pd.DataFrame,
    entropy: int,
    meta: pd.DataFrame,
    strata: list[Hashable],
    given: SampleArguments,
) -> pd.DataFrame:
    """Each lot of strata has its own seed, so the draw does not depend on the partitions."""
    rows, n, drawn = partitions.without_stamps(part), given.n, []
    lots = key_hashes(rows, strata) % _LOTS
    for lot, own in pd.Series(lots).groupby(lots).indices.items():
        size = n[_lots_of(n, strata) == lot] if isinstance(n, pd.Series) else n
        seed = np.random.SeedSequence([entropy, int(lot)])
        found = samples.sample(rows.take(own), replace(given, n=size, rng=seed))
        drawn.append(found.drop(columns=_WEIGHT, errors="ignore"))
    return pd.concat(drawn) if drawn else meta


def _lots_of(sizes: pd.Series, strata: list[Hashable]) -> Hashes:
    return key_hashes(sizes.index.to_frame(index=False).set_axis(strata, axis=1), strata) % _LOTS


def sample(frame: Lazy, given: SampleArguments) -> Lazy:
    reader = Reader(make_meta(frame), empty_ok=True)
    check_no_clashes(make_meta(frame))
    strata = column_names(reader, strata=given.strata)
    if not strata:
        raise InputError("On Dask, sample needs strata=: they are what is drawn in parallel.")
    meta = make_meta(frame).assign(**dict.fromkeys(ADDED_COLUMNS, np.zeros(0)))
    frame, weight = _with_weight(frame, given.weight)
    n = labelled(given.n) if isinstance(given.n, Mapping) else given.n
    if isinstance(n, pd.Series):
        present = frame[strata].drop_duplicates().compute().set_index(strata).index
        check_sizes_listed(n, present)
    by_lot = pd.Series(np.arange(_LOTS) % frame.npartitions)
    parts = partitions.regroup(frame, Router(strata, frame.npartitions, by_lot, _LOTS))
    # The seed is fixed now, so that a task that is run again draws the same households.
    entropy = int(np.random.default_rng(given.rng).integers(2**63))
    job = delayed(replace(given, n=n, weight=weight, rng=None), traverse=False)
    drawn = [delayed(_draw)(part, entropy, meta, strata, job) for part in parts]
    return partitions.collect(drawn, meta)
