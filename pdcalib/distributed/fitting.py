"""The pandas fit, run on partitions that each hold whole groups of linked areas."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from dask.delayed import delayed

from pdcalib.distributed import partitions, routing
from pdcalib.distributed.partitions import Lazy, Router, collect, pieces, telling_the_user
from pdcalib.distributed.totals import Sheet, read_sheets, with_rows
from pdcalib.errors import InputError, check_unused
from pdcalib.inputs.encode import Encoder, Inputs
from pdcalib.inputs.margins import Agree, Margin
from pdcalib.inputs.reader import Reader
from pdcalib.weighting.calibrate import calibrate, check_no_borrowing, read_arguments
from pdcalib.weighting.fitting import Fitter
from pdcalib.weighting.options import Options
from pdcalib.weighting.remedies.choices import Pool


def column_names(reader: Reader, **arguments: Any) -> list[Hashable]:
    """The columns that arguments name, checked against the frame's metadata."""
    names = []
    for role, spec in arguments.items():
        for name in reader.listed(spec):
            if not pd.api.types.is_hashable(name) or hasattr(name, "npartitions"):
                raise InputError(
                    f"On Dask, {role}= takes column names. Assign the Series to the frame first."
                )
            if name not in reader.frame.columns:
                raise reader.unknown(name, f"{role}=")
            names.append(name)
    return list(dict.fromkeys(names))


class PartitionedFit:
    """Each task gets the rows of some areas and their totals, and does what pandas would."""

    def __init__(self, frame: Lazy, shuffle: bool, arguments: dict[str, Any]) -> None:
        check_unused(
            "on Dask", **{name: arguments.get(name) for name in ("covariance", "progress")}
        )
        inputs, self._options = read_arguments({"n_jobs": 1} | arguments | {"progress": False})
        check_no_borrowing(self._options, "on Dask")
        reader = Reader(frame._meta, empty_ok=True)
        self._by = column_names(reader, by=inputs.by)
        if not self._by:
            raise InputError("On Dask, by= is needed: the areas are what is fitted in parallel.")
        self._sheets = read_sheets(reader, "household_totals", inputs.household_totals)
        self._sheets += read_sheets(reader, "totals", inputs.totals)
        if not self._sheets:
            raise InputError("Give totals, household_totals, or both.")
        self._pools = [
            column_names(reader, Pool=r.within)
            for r in self._options.policy.repairs
            if isinstance(r, Pool)
        ]
        own = {
            name: getattr(inputs, name) for name in ("by", "household", "weight", "scale", "vacant")
        }
        used = column_names(
            reader, **own, totals=[c for sheet in self._sheets for c in sheet.columns(reader)]
        )
        self._frame = frame[
            list(dict.fromkeys([*used, *(name for pool in self._pools for name in pool)]))
        ]
        self._inputs, self._shuffle = replace(inputs, totals=None, household_totals=None), shuffle

    def _tasks(self, work: Callable[..., Any]) -> list[Lazy]:
        keys, areas = self._keys()
        regions = [
            list(key)
            for key in dict.fromkeys([*keys, *map(tuple, self._pools)])
            if key not in (None, tuple(self._by))
        ]
        routers = self._routers(keys, regions, areas)
        if self._shuffle:
            rows = partitions.regroup(self._frame, routers[tuple(self._by)])
        else:
            rows = pieces(self._frame)
        tables = [
            self._cut(sheet, routers.get(key), len(rows))
            for sheet, key in zip(self._sheets, keys, strict=True)
        ]
        job = delayed(
            ([(s.argument, s.margin) for s in self._sheets], self._inputs, self._options),
            traverse=False,
        )
        # Waiting for the routers makes every task wait for their checks.
        checked = None if self._shuffle else delayed(len)(list(routers.values()))
        return [
            delayed(telling_the_user)(
                _run, work, part, [table[i] for table in tables], job, checked
            )
            for i, part in enumerate(rows)
        ]

    def _keys(self) -> tuple[list[tuple[Hashable, ...] | None], pd.DataFrame | None]:
        """The columns by which each sheet is cut; None if every partition gets all of it."""
        local = [set(self._by) <= set(sheet.names) for sheet in self._sheets]
        wide = [
            sheet
            for sheet, own in zip(self._sheets, local, strict=True)
            if sheet.spans_areas and not own
        ]
        areas = None
        if wide or self._pools:
            candidates = [
                name for names in [*(sheet.names for sheet in wide), *self._pools] for name in names
            ]
            areas = routing.regional_columns(self._frame, self._by, candidates)
            for name in (name for pool in self._pools for name in pool if name not in areas):
                raise InputError(f"Pool: {name!r} varies within an area of by={self._by}.")
        keys = [
            tuple(self._by)
            if own
            else None
            if not sheet.spans_areas or areas is None
            else tuple(n for n in sheet.names if n in areas)
            for sheet, own in zip(self._sheets, local, strict=True)
        ]
        return keys, areas

    def _routers(
        self, keys: list[Any], regions: list[list[Hashable]], areas: pd.DataFrame | None
    ) -> dict[Any, Any]:
        if self._shuffle and areas is not None:
            return routing.linked_routers(
                areas, self._by, regions or [self._by], self._frame.npartitions
            )
        if self._shuffle:
            return {tuple(self._by): Router(self._by, self._frame.npartitions)}
        routers = {}
        for names in [self._by, *regions]:
            lazy = [
                s.rows
                for s, key in zip(self._sheets, keys, strict=True)
                if key == tuple(names) and names and _is_lazy(s)
            ]
            if any(rows.npartitions != self._frame.npartitions for rows in lazy):
                raise InputError(
                    "With shuffle=False, Dask totals need the same partitions as the frame."
                )
            routers[tuple(names)] = routing.router_in_place([self._frame, *lazy], names, self._by)
        return routers

    def _cut(self, sheet: Sheet, router: Any, count: int) -> list[Any]:
        if sheet.rows is None:
            return [None] * count
        if not _is_lazy(sheet):
            whole = delayed(sheet.rows, traverse=False)
        elif router is None or count == 1:
            whole = delayed(pd.concat)(pieces(sheet.rows))
        elif self._shuffle:
            return [delayed(_as_table)(part) for part in partitions.regroup(sheet.rows, router)]
        else:
            return pieces(sheet.rows)
        return (
            [whole] * count if router is None else list(delayed(_split, nout=count)(whole, router))
        )

    def weights(self) -> Lazy:
        frame = self._frame
        parts = self._tasks(_stamped_weights if self._shuffle else _weights)
        meta = pd.Series([], frame._meta.index, float, "weight")
        divisions = frame.divisions if frame.known_divisions else None
        return collect(
            partitions.send_back(parts, frame) if self._shuffle else parts, meta, divisions
        )

    def statuses(self) -> Lazy:
        meta = (
            self._frame._meta[self._by].reset_index(drop=True).assign(status=pd.Series(dtype=str))
        )
        return collect([delayed(_or_empty)(part, meta) for part in self._tasks(_statuses)], meta)


def _is_lazy(sheet: Sheet) -> bool:
    return hasattr(sheet.rows, "npartitions")


def _as_table(part: pd.DataFrame) -> pd.DataFrame:
    return partitions.without_stamps(part).reset_index(drop=True)


def _split(table: pd.DataFrame, router: Router) -> list[pd.DataFrame]:
    bucket = router(table)
    order = np.argsort(bucket, kind="stable")
    return [
        table.take(rows)
        for rows in np.split(order, np.searchsorted(bucket[order], range(1, router.buckets)))
    ]


def _run(
    work: Callable[..., Any],
    part: pd.DataFrame,
    tables: list[pd.DataFrame | None],
    job: tuple[list[tuple[str, Margin]], Inputs, Options],
    checked: object,
) -> Any:
    margins, inputs, options = job
    given: dict[str, Any] = {"totals": [], "household_totals": []}
    for (argument, margin), rows in zip(margins, tables, strict=True):
        # Without rows, only the totals of areas are left to speak of anything.
        local = (
            rows is not None
            and len(rows)
            and set(Reader(part, empty_ok=True).listed(inputs.by)) <= set(rows)
        )
        if len(part) or (local and not isinstance(margin, Agree)):
            given[argument].append(with_rows(margin, rows))
    if not any(given.values()):
        return work(part, None, options)
    return work(part, replace(inputs, **given), options)


def _weights(part: pd.DataFrame, inputs: Inputs | None, options: Options) -> pd.Series:
    if inputs is None:
        return pd.Series([], part.index, float, "weight")
    return calibrate(Reader(part, empty_ok=True), inputs, options).weights


def _stamped_weights(part: pd.DataFrame, inputs: Inputs | None, options: Options) -> pd.DataFrame:
    return partitions.stamped(part, _weights(part, inputs, options))


def _statuses(part: pd.DataFrame, inputs: Inputs | None, options: Options) -> pd.DataFrame | None:
    if inputs is None:
        return None
    fitter = Fitter(Encoder(Reader(part, empty_ok=True), inputs), options)
    return fitter.diagnosis(fitter.attempt(fitter.encoded)).areas.reset_index()


def _or_empty(part: pd.DataFrame | None, meta: pd.DataFrame) -> pd.DataFrame:
    return meta if part is None else part
