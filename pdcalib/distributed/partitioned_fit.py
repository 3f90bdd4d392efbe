"""The pandas fit, run on partitions that each hold whole groups of linked areas."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from functools import partial
from itertools import repeat
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.base import compute
from dask.dataframe.dispatch import make_meta
from dask.delayed import delayed

from pdcalib.columns.codes import inverse
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Columns, WholeFile, set_aside
from pdcalib.distributed import lineage
from pdcalib.distributed.fitted_part import Fit, by_row, fit_alone, tables
from pdcalib.distributed.lazy_weights import ADVICE, FittedFrame, lazy_weights
from pdcalib.distributed.partitioning import shuffling
from pdcalib.distributed.partitioning.layout import Layout
from pdcalib.distributed.partitioning.partitions import (
    Hashes,
    Lazy,
    collect,
    pieces,
    telling_the_user,
)
from pdcalib.distributed.partitioning.sheets import excerpts, read_sheets, whole_file, with_rows
from pdcalib.distributed.spanning import Spanning, Work
from pdcalib.encoding.builder import Inputs, ProblemBuilder
from pdcalib.errors import InputError, check_unused, warn
from pdcalib.fitting.fitter import Fitter
from pdcalib.fitting.options import FitArguments, Options, read_options
from pdcalib.fitting.remedies.choices import Pool
from pdcalib.margins.forms import Excerpt
from pdcalib.margins.kinds import Margin, Totals
from pdcalib.results.calibration import Calibration

_RESULTS: dict[str, np.ndarray] = {"weight": np.zeros(0), "unit": np.zeros(0, np.int64)}


def column_names(reader: Reader, **arguments: Columns | None) -> list[Hashable]:
    """The columns that arguments name, checked against the frame's metadata."""
    names = []
    for role, spec in arguments.items():
        for name in (name for name in reader.listed(spec) if name is not None):
            if not pd.api.types.is_hashable(name) or isinstance(name, dd.Series | Calibration):
                raise InputError(
                    f"On Dask, {role}= takes column names. Assign the values to the frame first."
                )
            if name not in reader.frame.columns:
                raise reader.unknown(name, f"{role}=")
            names.append(name)
    return list(dict.fromkeys(names))


class PartitionedFit:
    """Each task gets the rows of some areas and their totals, and does what pandas would."""

    def __init__(
        self, frame: Lazy, inputs: FitArguments, shuffle: bool, *, may_span: bool = True
    ) -> None:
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
            bounds=list(self._options.bounds.columns),
            totals=[column for sheet in self._sheets for column in sheet.columns(reader)],
        )
        # Setting a column changes a Dask frame in place.
        self._frame, self._shuffle = (frame := frame.copy()), shuffle
        self._used = list(dict.fromkeys([*used, *(name for pool in self._pools for name in pool)]))
        self._inputs = replace(inputs, totals=None, household_totals=None)
        self._meta = make_meta(frame)[self._used]
        self._layout = self._lay_out(may_span and _can_span(self._options))
        amounts = [c for sheet in self._sheets for c in sheet.columns(reader)[len(sheet.names) :]]
        numbers = column_names(reader, given=[inputs.weight, inputs.scale, inputs.vacant, *amounts])
        numbers += column_names(reader, bounds=list(self._options.bounds.columns))
        self._whole = whole_file(frame, self._classes_to_survey(), numbers, self._layout.regional)
        self._fits = self._settle() or [fit_alone] * frame.npartitions

    def _lay_out(self, may_span: bool) -> Layout:
        frame = self._frame[self._used]
        return Layout(frame, self._by, self._sheets, self._pools, self._shuffle, may_span)

    def _settle(self) -> list[Fit] | None:
        """A fit for each task, where totals span partitions. This makes the passes."""
        if not self._layout.spanning:
            return None
        self._whole = delayed(self._whole.compute(), traverse=False)
        arguments = [sheet.argument for sheet in self._sheets]
        origins = frozenset(
            (arguments[i], arguments[:i].count(arguments[i])) for i in self._layout.spanning
        )

        def each(work: Work) -> list[Any]:
            return list(compute(*self._tasks(repeat(work), pieces(self._frame[self._used]))))

        fits = Spanning(each, origins, self._options, self._by).fits()
        if fits is None:
            self._shuffle = True
            self._layout = self._lay_out(may_span=False)
        return fits

    def _classes_to_survey(self) -> list[Hashable]:
        """Areas that could be confused share a partition, and so do counts by whole numbers."""
        names = [
            name
            for sheet in self._sheets
            for name in sheet.names
            if not (isinstance(sheet.margin, Totals) and self._meta[name].dtype.kind in "iu")
        ]
        return [name for name in dict.fromkeys(names) if name not in self._by]

    def _tasks(self, works: Iterable[Work], parts: list[Lazy]) -> list[Lazy]:
        layout = self._layout
        margins = [(sheet.argument, sheet.margin) for sheet in self._sheets]
        job = delayed((margins, self._inputs, self._options), traverse=False)
        cut = excerpts(self._sheets, layout.tables, self._meta, self._by, self._whole)
        return [
            delayed(telling_the_user)(_run, work, part, totals, job, self._whole, layout.checks)
            for work, (part, *totals) in zip(
                works, zip(layout.deal(parts), *cut, strict=True), strict=False
            )
        ]

    def _collect(self, parts: list[Lazy], meta: pd.DataFrame | pd.Series) -> Lazy:
        divisions = self._frame.divisions if self._frame.known_divisions else None
        return collect(parts, meta, divisions, lineage.prefix_after(self._frame))

    def weights(self) -> Lazy:
        works = [
            partial(_stamped_weights if self._shuffle else _weights, own) for own in self._fits
        ]
        parts = pieces(self._frame[self._used])
        if self._shuffle:
            found = self._tasks(works, parts)
            found = shuffling.send_back(found, self._meta, {"weight": np.zeros(0)}, len(parts))
            found = [part["weight"] for part in found]
        else:
            found = self._tasks(works, parts)
        if lineage.labels_vary(self._frame):
            found[0] = delayed(telling_the_user)(_warn_of_labels, found[0])
        series = self._collect(found, pd.Series([], self._meta.index, float, "weight"))
        return lazy_weights(series, FittedFrame(self._frame, self.assigned))

    def assigned(self, name: str, columns: list[Hashable] | None = None) -> Lazy:
        """The frame or some of its `columns`, with the weights, both from one read."""
        frame = self._frame
        frame = frame if columns is None else frame[list(dict.fromkeys([*columns, *self._used]))]
        return self._beside(frame, {"weight": name})

    def roster(self) -> Lazy:
        names = {"weight": "_calib_weight", "unit": "_calib_unit"}
        both = self._beside(self._frame, names)
        return self._collect(
            [delayed(_as_roster)(own) for own in pieces(both)], _as_roster(make_meta(both))
        )

    def _beside(self, frame: Lazy, names: dict[str, str]) -> Lazy:
        """`names` says which results of `by_row` to add, and what to call them."""
        blank = {own: _RESULTS[own] for own in names}
        parts, meta = pieces(frame), _with(make_meta(frame), blank, names)
        wrap = _signed if self._shuffle else _added
        works = [
            partial(wrap, names, (n, self._frame.npartitions), fit)
            for n, fit in enumerate(self._fits)
        ]
        if not self._shuffle:
            return self._collect(self._tasks(works, parts), meta)
        found = self._tasks(works, [part[self._used] for part in parts])
        results = blank | {"signature": np.zeros(0, np.uint64)}
        found = shuffling.send_back(found, self._meta, results, len(parts))
        pairs = zip(parts, found, strict=True)
        return self._collect([delayed(_rejoined)(*pair, self._used, names) for pair in pairs], meta)

    def tables(self) -> list[Lazy]:
        works = [partial(tables, fit) for fit in self._fits]
        return self._tasks(works, pieces(self._frame[self._used]))

    def base_in(self, frame: Lazy) -> Hashable:
        """The column of base weights, if the frame still has it as it was fitted."""
        if (name := self._inputs.weight) is None:
            return None
        if name not in frame.columns or not lineage.same_column(frame, self._frame, name):
            raise InputError(
                f"The inverse factors need the fit's base weights, and {quoted(name)} may have "
                "changed since. Name the column that holds them as base=."
            )
        return name

    @property
    def area_columns(self) -> pd.DataFrame:
        return self._meta[self._by].reset_index(drop=True)

    @property
    def region_columns(self) -> pd.DataFrame:
        """Those of `.controls`, which are missing for a total that covers several values."""
        wider = self._layout.wider_columns
        columns = self._meta[list(dict.fromkeys([*self._by, *(wider or [])]))].reset_index(
            drop=True
        )
        whole = [
            name for name in columns if columns[name].dtype.kind in "iub" and wider is not None
        ]
        return columns.astype(columns[whole].convert_dtypes().dtypes.to_dict())

    def statuses(self) -> Lazy:
        meta = self.area_columns.assign(status=pd.Series(dtype=str))
        found = self._tasks(repeat(_statuses), pieces(self._frame[self._used]))
        return collect([delayed(_or_empty)(part, meta) for part in found], meta)


def _run(
    work: Callable[..., Any],
    part: pd.DataFrame,
    totals: list[Excerpt | None],
    job: tuple[list[tuple[str, Margin]], Inputs, Options],
    whole: WholeFile,
    _checks: object,
) -> Any:
    margins, inputs, options = job
    given: dict[str, list[Margin]] = {"totals": [], "household_totals": []}
    reader = Reader(part, whole, empty_ok=True)
    reader.take_as_missing(inputs.as_missing)
    by = set(reader.listed(inputs.by))
    for (argument, margin), table in zip(margins, totals, strict=True):
        # Without rows, only the totals of areas are left to speak of anything.
        if len(part) or (table is not None and len(table.rows) and by <= set(table.rows)):
            given[argument].append(with_rows(margin, table))
    inputs = replace(inputs, totals=given["totals"], household_totals=given["household_totals"])
    return work(reader, inputs if any(given.values()) else None, options)


def _can_span(options: Options) -> bool:
    """Whether each area's weights follow from its own totals and the multipliers of the others."""
    special = options.bounds.trims or options.method.cyclic or options.policy.acts_on_merit
    return options.bounding == "exact" and not special


def _weights(fit: Fit, reader: Reader, inputs: Inputs | None, options: Options) -> pd.Series:
    weights = by_row(fit, reader, inputs, options)["weight"]
    return pd.Series(weights, reader.frame.index, float, "weight")


def _results(names: Iterable[str], task: tuple[int, int], *fitting: Any) -> dict[str, np.ndarray]:
    """`task` is its position and the number of tasks, which keep its units apart from others."""
    found = by_row(*fitting)
    found["unit"] = found["unit"].astype(np.int64) * task[1] + task[0]
    return {name: found[name] for name in names}


def _with(frame: pd.DataFrame, results: Any, names: dict[str, str]) -> pd.DataFrame:
    return frame.assign(**{name: np.asarray(results[own]) for own, name in names.items()})


def _added(
    names: dict[str, str], task: tuple[int, int], fit: Fit, reader: Reader, *rest: Any
) -> pd.DataFrame:
    return _with(reader.frame, _results(names, task, fit, reader, *rest), names)


def _as_roster(part: pd.DataFrame) -> pd.DataFrame:
    added = {"weight": part["_calib_weight"], "borrowed": False, "unit": part["_calib_unit"]}
    rows = set_aside(part.drop(columns=["_calib_weight", "_calib_unit"]), added)
    return rows.assign(**{name: getattr(own, "array", own) for name, own in added.items()})


def _stamped_weights(
    fit: Fit, reader: Reader, inputs: Inputs | None, options: Options
) -> pd.DataFrame:
    return shuffling.stamped(
        reader.frame, {"weight": _weights(fit, reader, inputs, options).to_numpy()}
    )


def _signatures(rows: pd.DataFrame) -> Hashes:
    return np.asarray(pd.util.hash_pandas_object(rows, index=False))


def _signed(
    names: dict[str, str], task: tuple[int, int], fit: Fit, reader: Reader, *rest: Any
) -> pd.DataFrame:
    signatures = _signatures(shuffling.without_stamps(reader.frame))
    results = _results(names, task, fit, reader, *rest)
    return shuffling.stamped(reader.frame, results | {"signature": signatures})


def _rejoined(
    part: pd.DataFrame, found: pd.DataFrame, used: list[Hashable], names: dict[str, str]
) -> pd.DataFrame:
    """A lost partition is read again, perhaps in another order. Equal rows weigh the same."""
    ours, theirs = _signatures(part[used]), found["signature"].to_numpy()
    if not np.array_equal(ours, theirs):
        our_order, their_order = np.argsort(ours), np.argsort(theirs)
        if not np.array_equal(ours[our_order], theirs[their_order]):
            raise InputError(
                "A partition held other rows when it was read again. Call persist() first."
            )
        found = found.take(their_order[inverse(our_order)])
    return _with(part, found, names)


def _warn_of_labels(weights: pd.Series) -> pd.Series:
    warn(
        "These weights cannot be matched to rows: after a merge, Dask orders and numbers them anew "
        f"in each read. {ADVICE}"
    )
    return weights


def _statuses(reader: Reader, inputs: Inputs | None, options: Options) -> pd.DataFrame | None:
    if inputs is None:
        return None
    return Fitter.of(ProblemBuilder(reader, inputs), options).diagnose().areas.reset_index()


def _or_empty(part: pd.DataFrame | None, meta: pd.DataFrame) -> pd.DataFrame:
    return meta if part is None else part
