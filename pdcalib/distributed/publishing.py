"""Crosstabs and samples of a Dask frame."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from dask.base import compute
from dask.delayed import delayed

from pdcalib.accessor import CalibAccessor
from pdcalib.arrays import Seed, constant, divide, first_of, sum_by
from pdcalib.columns import rules
from pdcalib.columns.reader import Reader
from pdcalib.distributed import partitions
from pdcalib.distributed.partitioned_fit import column_names
from pdcalib.distributed.partitions import Hashes, Lazy, Router, key_hashes
from pdcalib.errors import InputError, check_unused
from pdcalib.publish.crosstabs import TableStat
from pdcalib.publish.records import Records
from pdcalib.publish.samples import ADDED_COLUMNS, check_sample_arguments, check_sizes_listed
from pdcalib.publish.weights import read_weights

_WEIGHT, _VALUE = "_calib_weight", "_calib_value"
_LOTS = 1024


def _with_weight(frame: Lazy, weight: Any) -> tuple[Lazy, Any]:
    if hasattr(weight, "npartitions"):
        return partitions.attach(frame, weight, _WEIGHT), _WEIGHT
    return frame, weight


def _condense(
    part: pd.DataFrame, classes: list[Hashable], stat: TableStat, given: dict[str, Any]
) -> pd.DataFrame | None:
    """The fewest weighted rows that give the same table."""
    if not len(part):
        return None
    reader = Reader(part)
    records = Records(reader, given["household"], given["skipna"])
    weights = read_weights(reader, given["weight"], rules.AMOUNT)
    records.check_weights(weights)
    values = (
        np.ones(len(part))
        if given["values"] is None
        else records.values(given["values"], "values", weights)
    )
    key, cell = records.classes([*classes, *([values] if stat == "median" else [])], "index")
    reader.faults.check()
    counted, first = weights * (records.counted(cell) >= 0), first_of(cell, key.size)
    weight, total = sum_by(cell, counted, key.size), sum_by(cell, counted * values, key.size)
    if stat == "total":
        weight, value = total, constant(1, key.size)
    else:
        value = values[first] if stat == "median" else divide(total, weight, 0.0)
    return part[classes].take(first).assign(**{_WEIGHT: weight, _VALUE: value})


def crosstab(
    frame: Lazy,
    index: Any,
    columns: Any,
    stat: TableStat,
    given: dict[str, Any],
    options: dict[str, Any],
) -> pd.DataFrame:
    check_unused("on Dask", se=options.get("se"))
    reader, lazy_weight = (
        Reader(frame._meta, empty_ok=True),
        hasattr(given["weight"], "npartitions"),
    )
    if given["values"] is None:
        check_unused("without values=", skipna=given["skipna"])
    classes = column_names(reader, index=index, columns=columns)
    households = column_names(reader, household=given["household"])
    others = column_names(
        reader, values=given["values"], weight=None if lazy_weight else given["weight"]
    )
    frame, weight = _with_weight(
        frame[list(dict.fromkeys([*classes, *households, *others]))], given["weight"]
    )
    parts = (
        partitions.regroup(frame, Router(households, frame.npartitions))
        if households
        else partitions.pieces(frame)
    )
    found = compute(
        *(delayed(_condense)(part, classes, stat, given | {"weight": weight}) for part in parts)
    )
    if all(part is None for part in found):
        raise InputError("The frame has no rows.")
    cells = pd.concat(found, ignore_index=True)
    values = None if given["values"] is None else cells[_VALUE].rename(given["values"])
    return CalibAccessor(cells).crosstab(
        index, columns, weight=_WEIGHT, values=values, stat=stat, **options
    )


def _draw(
    part: pd.DataFrame,
    entropy: int,
    meta: pd.DataFrame,
    n: Any,
    strata: list[Hashable],
    options: dict[str, Any],
) -> pd.DataFrame:
    """Each lot of strata has its own seed, so the draw does not depend on the partitions."""
    rows, drawn = partitions.without_stamps(part), []
    lots = key_hashes(rows, strata) % _LOTS
    for lot, own in pd.Series(lots).groupby(lots).indices.items():
        size = n[_lots_of(n, strata) == lot] if isinstance(n, pd.Series) else n
        found = CalibAccessor(rows.take(own)).sample(
            size, rng=np.random.SeedSequence([entropy, int(lot)]), **options
        )
        drawn.append(found.drop(columns=_WEIGHT, errors="ignore"))
    return pd.concat(drawn) if drawn else meta


def _lots_of(sizes: pd.Series, strata: list[Hashable]) -> Hashes:
    return key_hashes(sizes.index.to_frame(index=False).set_axis(strata, axis=1), strata) % _LOTS


def sample(frame: Lazy, n: Any, rng: Seed, options: dict[str, Any]) -> Lazy:
    reader = Reader(frame._meta, empty_ok=True)
    check_sample_arguments(
        frame._meta,
        n,
        options["frac"],
        options["sort_by"],
        options["method"],
        options["balance_on"],
    )
    strata = column_names(reader, strata=options["strata"])
    if not strata:
        raise InputError("On Dask, sample needs strata=: they are what is drawn in parallel.")
    meta = frame._meta.assign(**dict.fromkeys(ADDED_COLUMNS, np.zeros(0)))
    frame, weight = _with_weight(frame, options["weight"])
    n = pd.Series(n) if isinstance(n, Mapping) else n
    if isinstance(n, pd.Series):
        present = frame[strata].drop_duplicates().compute().set_index(strata).index
        check_sizes_listed(n, present)
    by_lot = pd.Series(np.arange(_LOTS) % frame.npartitions)
    parts = partitions.regroup(frame, Router(strata, frame.npartitions, by_lot, _LOTS))
    # The seed is fixed now, so that a task that is run again draws the same households.
    entropy = int(np.random.default_rng(rng).integers(2**63))
    options = options | {"weight": weight}
    drawn = [delayed(_draw)(part, entropy, meta, n, strata, options) for part in parts]
    return partitions.collect(drawn, meta)
