"""The pandas fit, run on partitions that each hold whole groups of linked areas."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import pandas as pd
from dask.dataframe.dispatch import make_meta
from dask.delayed import delayed

from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Columns
from pdcalib.distributed import partitions
from pdcalib.distributed.layout import Layout
from pdcalib.distributed.partitions import Lazy, collect, telling_the_user
from pdcalib.distributed.sheets import read_sheets, with_rows
from pdcalib.encoding.builder import ProblemBuilder
from pdcalib.encoding.inputs import Inputs
from pdcalib.errors import InputError, check_unused
from pdcalib.fitting.arguments import FitArguments
from pdcalib.fitting.fitter import Fitter
from pdcalib.fitting.options import Options, read_options
from pdcalib.fitting.remedies.choices import Pool
from pdcalib.margins.kinds import Margin
from pdcalib.weighting.raking import calibrate


def column_names(reader: Reader, **arguments: Columns | None) -> list[Hashable]:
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

    def __init__(self, frame: Lazy, inputs: FitArguments, shuffle: bool) -> None:
        check_unused(
            "on Dask", covariance=inputs.covariance, progress=inputs.progress, schema=inputs.schema
        )
        jobs = 1 if inputs.n_jobs is None else inputs.n_jobs
        self._options = read_options(replace(inputs, n_jobs=jobs, progress=False))
        self._options.check_no_borrowing("on Dask")
        reader = Reader(make_meta(frame), empty_ok=True)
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
        used = column_names(
            reader,
            by=inputs.by,
            household=inputs.household,
            weight=inputs.weight,
            scale=inputs.scale,
            vacant=inputs.vacant,
            totals=[column for sheet in self._sheets for column in sheet.columns(reader)],
        )
        self._frame = frame[
            list(dict.fromkeys([*used, *(name for pool in self._pools for name in pool)]))
        ]
        self._inputs, self._shuffle = replace(inputs, totals=None, household_totals=None), shuffle

    def _tasks(self, work: Callable[..., Any]) -> list[Lazy]:
        layout = Layout(self._frame, self._by, self._sheets, self._pools, self._shuffle)
        margins = [(sheet.argument, sheet.margin) for sheet in self._sheets]
        job = delayed((margins, self._inputs, self._options), traverse=False)
        return [
            delayed(telling_the_user)(_run, work, part, tables, job, layout.checks)
            for part, *tables in zip(layout.rows, *layout.tables, strict=True)
        ]

    def weights(self) -> Lazy:
        frame = self._frame
        parts = self._tasks(_stamped_weights if self._shuffle else _weights)
        meta = pd.Series([], make_meta(frame).index, float, "weight")
        divisions = frame.divisions if frame.known_divisions else None
        return collect(
            partitions.send_back(parts, frame) if self._shuffle else parts, meta, divisions
        )

    def statuses(self) -> Lazy:
        meta = (
            make_meta(self._frame)[self._by]
            .reset_index(drop=True)
            .assign(status=pd.Series(dtype=str))
        )
        return collect([delayed(_or_empty)(part, meta) for part in self._tasks(_statuses)], meta)


def _run(
    work: Callable[..., Any],
    part: pd.DataFrame,
    tables: list[pd.DataFrame | None],
    job: tuple[list[tuple[str, Margin]], Inputs, Options],
    _checks: object,
) -> Any:
    margins, inputs, options = job
    given: dict[str, list[Margin]] = {"totals": [], "household_totals": []}
    by = set(Reader(part, empty_ok=True).listed(inputs.by))
    for (argument, margin), rows in zip(margins, tables, strict=True):
        # Without rows, only the totals of areas are left to speak of anything.
        if len(part) or (rows is not None and len(rows) and by <= set(rows)):
            given[argument].append(with_rows(margin, rows))
    if not any(given.values()):
        return work(part, None, options)
    return work(
        part,
        replace(inputs, totals=given["totals"], household_totals=given["household_totals"]),
        options,
    )


def _weights(part: pd.DataFrame, inputs: Inputs | None, options: Options) -> pd.Series:
    if inputs is None:
        return pd.Series([], part.index, float, "weight")
    return calibrate(Reader(part, empty_ok=True), inputs, options).weights


def _stamped_weights(part: pd.DataFrame, inputs: Inputs | None, options: Options) -> pd.DataFrame:
    return partitions.stamped(part, _weights(part, inputs, options))


def _statuses(part: pd.DataFrame, inputs: Inputs | None, options: Options) -> pd.DataFrame | None:
    if inputs is None:
        return None
    fitter = Fitter(ProblemBuilder(Reader(part, empty_ok=True), inputs), options)
    return fitter.diagnose().areas.reset_index()


def _or_empty(part: pd.DataFrame | None, meta: pd.DataFrame) -> pd.DataFrame:
    return meta if part is None else part
