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
from pdcalib.distributed.fitted_part import (
    Fit,
    by_row,
    fit_alone,
    part_tables,
    with_area_columns,
    with_result_columns,
)
from pdcalib.distributed.lazy_weights import ADVICE, FittedFrame, lazy_weights
from pdcalib.distributed.partitioning import shuffling
from pdcalib.distributed.partitioning.layout import Layout
from pdcalib.distributed.partitioning.partitions import (
    Hashes,
    Lazy,
    collect,
    forwarding_warnings,
    pieces,
)
from pdcalib.distributed.partitioning.sheets import (
    Sheet,
    excerpts,
    read_sheets,
    spans_areas,
    warning_of_unused_answers,
    whole_file,
    with_rows,
)
from pdcalib.distributed.spanning import SpanningSolver, Work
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


def numeric_columns(
    reader: Reader, inputs: Inputs, options: Options, sheets: list[Sheet]
) -> list[Hashable]:
    """The columns that the fit reads as numbers, checked against the frame's metadata."""
    ends = list(options.bounds.columns)
    names = column_names(reader, weight=[inputs.weight], scale=[inputs.scale])
    names += column_names(reader, vacant=[inputs.vacant], bounds=ends[:2], weight_bounds=ends[2:])
    for sheet in sheets:
        names += column_names(reader, **{sheet.argument: sheet.columns(reader)[len(sheet.names) :]})
    return names


class PartitionedFit:
    """A lazy fit, whose tasks each take some areas' rows and totals and do what pandas would."""

    def __init__(
        self, frame: Lazy, inputs: FitArguments, shuffle: bool, *, may_span: bool = True
    ) -> None:
        check_unused("on Dask", progress=inputs.progress, schema=inputs.schema)
        jobs = 1 if inputs.n_jobs is None else inputs.n_jobs
        self._options = read_options(replace(inputs, n_jobs=jobs, progress=False))
        self._options.check_no_borrowing("on Dask")
        reader = Reader(make_meta(frame), empty_ok=True)
        self._by = column_names(reader, by=inputs.by)
        if not self._by:
            raise InputError("On Dask, by= is needed: the areas are what is fitted in parallel.")
        self._sheets = read_sheets(reader, inputs)
        pools = [remedy for remedy in self._options.policy.repairs if isinstance(remedy, Pool)]
        self._pools = [column_names(reader, Pool=pool.within) for pool in pools]
        used = column_names(
            reader,
            by=inputs.by,
            household=inputs.household,
            weight=inputs.weight,
            scale=inputs.scale,
            vacant=inputs.vacant,
        )
        numbers = numeric_columns(reader, inputs, self._options, self._sheets)
        for sheet in self._sheets:
            used += column_names(reader, **{sheet.argument: sheet.columns(reader)})
        used += numbers
        # Setting a column changes a Dask frame in place.
        self._frame, self._shuffle = (frame := frame.copy()), shuffle
        self._used = list(dict.fromkeys([*used, *(name for pool in self._pools for name in pool)]))
        self._inputs = replace(inputs, totals=None, household_totals=None)
        self._meta = make_meta(frame)[self._used]
        self._layout = self._lay_out(may_span and _can_span(self._options))
        whole = whole_file(frame, self._classes_to_gather(), numbers, self._layout.regional)
        answers = {name for sheet in self._sheets for name in sheet.columns(reader)}
        names = [name for name in self._used if name in answers and name not in self._by]
        self._whole = warning_of_unused_answers(whole, frame, names, inputs.as_missing)
        self._fits = self._solve_spanning() or [fit_alone] * frame.npartitions

    def _lay_out(self, may_span: bool) -> Layout:
        """Which areas and totals each task gets. With `may_span`, a total may cover several."""
        frame = self._frame[self._used]
        return Layout(frame, self._by, self._sheets, self._pools, self._shuffle, may_span)

    def _solve_spanning(self) -> list[Fit] | None:
        """Solve the totals that span partitions, and return each task's fit function, or else None.

        If a small file is better fitted whole, it is laid out anew, and this is None too.
        """
        if not self._layout.spanning:
            return None
        self._whole = delayed(self._whole.compute(), traverse=False)
        arguments = [sheet.argument for sheet in self._sheets]
        origins = frozenset(
            (arguments[i], arguments[:i].count(arguments[i])) for i in self._layout.spanning
        )

        def run_on_partitions(work: Work) -> list[Any]:
            return list(compute(*self._tasks(repeat(work), pieces(self._frame[self._used]))))

        fits = SpanningSolver(run_on_partitions, origins, self._options, self._by).fits()
        if fits is None:
            self._shuffle = True
            self._layout = self._lay_out(may_span=False)
        return fits

    def _classes_to_gather(self) -> list[Hashable]:
        """The class columns whose labels must be gathered from all partitions.

        Area columns are not, since areas that could be confused share a partition. Nor are the
        integer classes of plain counts.
        """
        names = [
            name
            for sheet in self._sheets
            for name in sheet.names
            if not (isinstance(sheet.margin, Totals) and self._meta[name].dtype.kind in "iu")
        ]
        return [name for name in dict.fromkeys(names) if name not in self._by]

    def _tasks(self, works: Iterable[Work], parts: list[Lazy]) -> list[Lazy]:
        """What each of `works` returns on its task's rows and totals, lazily."""
        layout = self._layout
        margins = [(sheet.argument, sheet.margin) for sheet in self._sheets]
        job = delayed((margins, self._inputs, self._options), traverse=False)
        sheet_excerpts = excerpts(self._sheets, layout.tables, self._meta, self._by, self._whole)
        dealt = zip(layout.deal(parts), *sheet_excerpts, strict=True)
        run = delayed(forwarding_warnings)
        return [
            run(_run_task, work, part, totals, job, self._whole, layout.checks)
            for work, (part, *totals) in zip(works, dealt, strict=False)
        ]

    def _collect(self, parts: list[Lazy], meta: pd.DataFrame | pd.Series) -> Lazy:
        """The parts as one Dask collection, with the divisions of the fitted frame."""
        divisions = self._frame.divisions if self._frame.known_divisions else None
        return collect(parts, meta, divisions, lineage.prefix_after(self._frame))

    def weights(self) -> dd.Series:
        work = _stamped_weights if self._shuffle else _weights
        parts = pieces(self._frame[self._used])
        fitted = self._tasks([partial(work, fit) for fit in self._fits], parts)
        if self._shuffle:
            fitted = shuffling.send_back(fitted, self._meta, {"weight": np.zeros(0)}, len(parts))
            fitted = [part["weight"] for part in fitted]
        if lineage.labels_vary(self._frame):
            fitted[0] = delayed(forwarding_warnings)(_warn_of_labels, fitted[0])
        series = self._collect(fitted, pd.Series([], self._meta.index, float, "weight"))
        return lazy_weights(series, FittedFrame(self._frame, self.assigned))

    def assigned(self, name: str, columns: list[Hashable] | None = None) -> Lazy:
        """The frame, or `columns` and the fit's, with the weights as `name`, from one read."""
        frame = self._frame
        frame = frame if columns is None else frame[list(dict.fromkeys([*columns, *self._used]))]
        return self._with_results(frame, {"weight": name})

    def roster(self) -> Lazy:
        """The frame with `weight`, `borrowed` (always False), and a number for each `unit`."""
        names = {"weight": "_calib_weight", "unit": "_calib_unit"}
        fitted = self._with_results(self._frame, names)
        parts = [delayed(_as_roster)(part) for part in pieces(fitted)]
        return self._collect(parts, _as_roster(make_meta(fitted)))

    def _with_results(self, frame: Lazy, names: dict[str, str]) -> Lazy:
        """The frame with results of `by_row` added. `names` maps each to its column's name."""
        blank = {key: _RESULTS[key] for key in names}
        parts, meta = pieces(frame), _assign_results(make_meta(frame), blank, names)
        wrap = _hashed_results if self._shuffle else _rows_with_results
        count = self._frame.npartitions
        works = [partial(wrap, names, (n, count), fit) for n, fit in enumerate(self._fits)]
        if not self._shuffle:
            return self._collect(self._tasks(works, parts), meta)
        fitted = self._tasks(works, [part[self._used] for part in parts])
        results = blank | {"signature": np.zeros(0, np.uint64)}
        fitted = shuffling.send_back(fitted, self._meta, results, len(parts))
        pairs = zip(parts, fitted, strict=True)
        return self._collect([delayed(_rejoined)(*pair, self._used, names) for pair in pairs], meta)

    def tables(self) -> list[Lazy]:
        """Each task's lazy tables of results: its rows of `.areas` and of `.controls`."""
        works = [partial(part_tables, fit) for fit in self._fits]
        return self._tasks(works, pieces(self._frame[self._used]))

    def base_in(self, frame: Lazy) -> Hashable:
        """The name of the base weights, or None. Raises if they have changed since the fit."""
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
        """An empty frame of the `by` columns."""
        return self._meta[self._by].reset_index(drop=True)

    @property
    def region_columns(self) -> pd.DataFrame:
        """An empty frame of the geographic columns of the fit's table of totals.

        Their types allow blanks, for a total that covers several of their values.
        """
        if (wider := self._layout.wider_columns) is None:
            return self.area_columns
        columns = self._meta[list(dict.fromkeys([*self._by, *wider]))].reset_index(drop=True)
        nullable = [name for name in columns if columns[name].dtype.kind in "iub"]
        return columns.astype(columns[nullable].convert_dtypes().dtypes.to_dict())

    def statuses(self) -> Lazy:
        """A lazy row per area, with its `status`."""
        meta = with_result_columns(self.area_columns, {"status": str})
        parts = self._tasks(repeat(partial(_statuses, meta)), pieces(self._frame[self._used]))
        return collect(parts, meta)


def _run_task(
    work: Callable[..., Any],
    part: pd.DataFrame,
    totals: list[Excerpt | None],
    job: tuple[list[tuple[str, Margin]], Inputs, Options],
    whole: WholeFile,
    _checks: object,
) -> Any:
    """What `work` returns for one partition. Its inputs are None if there is nothing to fit.

    `_checks` is there so that the task waits for the layout's checks.
    """
    margins, inputs, options = job
    passed: dict[str, Any] = {"totals": [], "household_totals": []}
    reader = Reader(part, whole, empty_ok=True)
    reader.take_as_missing(inputs.as_missing)
    by = set(reader.listed(inputs.by))
    of_areas = [t is not None and len(t.rows) > 0 and by <= set(t.rows) for t in totals]
    if not len(part) and not any(of_areas):
        return work(reader, None, options)
    for (argument, margin), table, local in zip(margins, totals, of_areas, strict=True):
        # Areas without rows have their own totals, and whatever holds in every area.
        in_every_area = not spans_areas(margin) and (table is None or len(table.rows) > 0)
        if len(part) or local or in_every_area:
            passed[argument].append(with_rows(margin, table))
    return work(reader, replace(inputs, **passed), options)


def _can_span(options: Options) -> bool:
    """Whether totals that span partitions can be fitted under these options without a shuffle."""
    special = options.bounds.trims or options.method.cyclic or options.policy.acts_on_merit
    return options.bounding == "exact" and not special


def _weights(fit: Fit, reader: Reader, inputs: Inputs | None, options: Options) -> pd.Series:
    weights = by_row(fit, reader, inputs, options)["weight"]
    return pd.Series(weights, reader.frame.index, float, "weight")


def _row_results(
    names: Iterable[str], task: tuple[int, int], *fitting: Any
) -> dict[str, np.ndarray]:
    """The named results of `by_row`, with units numbered apart from those of other tasks.

    `task` is this task's position and the number of tasks.
    """
    results = by_row(*fitting)
    results["unit"] = results["unit"].astype(np.int64) * task[1] + task[0]
    return {name: results[name] for name in names}


def _assign_results(frame: pd.DataFrame, results: Any, names: dict[str, str]) -> pd.DataFrame:
    return frame.assign(**{name: np.asarray(results[key]) for key, name in names.items()})


def _rows_with_results(
    names: dict[str, str], task: tuple[int, int], fit: Fit, reader: Reader, *rest: Any
) -> pd.DataFrame:
    return _assign_results(reader.frame, _row_results(names, task, fit, reader, *rest), names)


def _as_roster(part: pd.DataFrame) -> pd.DataFrame:
    """The partition with its results under the names that `roster` gives them."""
    added = {"weight": part["_calib_weight"], "borrowed": False, "unit": part["_calib_unit"]}
    rows = set_aside(part.drop(columns=["_calib_weight", "_calib_unit"]), added)
    return rows.assign(**{name: getattr(column, "array", column) for name, column in added.items()})


def _stamped_weights(
    fit: Fit, reader: Reader, inputs: Inputs | None, options: Options
) -> pd.DataFrame:
    """The weights, with the partition and place that each row came from, for `send_back`."""
    weights = _weights(fit, reader, inputs, options)
    return shuffling.stamped(reader.frame, {"weight": weights.to_numpy()})


def _signatures(rows: pd.DataFrame) -> Hashes:
    """A hash of each row's values."""
    return np.asarray(pd.util.hash_pandas_object(rows, index=False))


def _hashed_results(
    names: dict[str, str], task: tuple[int, int], fit: Fit, reader: Reader, *rest: Any
) -> pd.DataFrame:
    """Each row's results, its hash, and where it came from, for `send_back`."""
    signatures = _signatures(shuffling.without_stamps(reader.frame))
    results = _row_results(names, task, fit, reader, *rest)
    return shuffling.stamped(reader.frame, results | {"signature": signatures})


def _rejoined(
    part: pd.DataFrame, results: pd.DataFrame, used: list[Hashable], names: dict[str, str]
) -> pd.DataFrame:
    """The partition with its results, which are matched to the rows by their signatures.

    A lost partition is read again, perhaps in another order. Equal rows weigh the same.
    """
    as_read, as_fitted = _signatures(part[used]), results["signature"].to_numpy()
    if not np.array_equal(as_read, as_fitted):
        read_order, fitted_order = np.argsort(as_read), np.argsort(as_fitted)
        if not np.array_equal(as_read[read_order], as_fitted[fitted_order]):
            raise InputError(
                "A partition held other rows when it was read again. Call persist() first."
            )
        results = results.take(fitted_order[inverse(read_order)])
    return _assign_results(part, results, names)


def _warn_of_labels(weights: pd.Series) -> pd.Series:
    """The weights unchanged, after a warning that their labels mean nothing."""
    warn(
        "These weights cannot be matched to rows: after a merge, Dask orders and numbers them anew "
        f"in each read. {ADVICE}"
    )
    return weights


def _statuses(
    meta: pd.DataFrame, reader: Reader, inputs: Inputs | None, options: Options
) -> pd.DataFrame:
    if inputs is None:
        return meta
    return with_area_columns(Fitter.of(ProblemBuilder(reader, inputs), options).diagnose().areas)
