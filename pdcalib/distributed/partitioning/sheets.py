"""Margins, cut up so that each partition gets the totals of its own areas."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.dataframe as dd
import pandas as pd
from dask.dataframe.dispatch import make_meta
from dask.delayed import delayed

from pdcalib.columns.blanks import AsMissing, NonAnswers
from pdcalib.columns.codes import encode_column
from pdcalib.columns.labels.spelling import plain
from pdcalib.columns.numerals import is_numeric, telling_cells
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import WholeFile
from pdcalib.distributed.partitioning.partitions import Lazy, forwarding_warnings, pieces
from pdcalib.encoding.builder import Inputs
from pdcalib.errors import InputError
from pdcalib.margins.forms import Excerpt, RawTable, raw_tables_of
from pdcalib.margins.kinds import Agree, Margin, Shares, Totals
from pdcalib.margins.listing import WideColumn, as_margins
from pdcalib.margins.matching import variables_of
from pdcalib.margins.scales import largest_sum, region_names
from pdcalib.margins.stated import read_margins

Names = list[Hashable]
LabelsAndNumerals = tuple[dict[Hashable, list[object]], dict[Hashable, list[object]]]


@dataclass(frozen=True)
class Sheet:
    """One table of one margin. `rows` is a pandas or Dask frame of `names` and `total`.

    `margin` holds only the options, so that it is light to send; where there is no table to
    cut, `rows` is None and `margin` is whole. The sheets of one margin have the same `origin`.
    """

    argument: str
    margin: Margin
    names: list[Hashable]
    rows: Any = None
    origin: Hashable = None

    @property
    def is_lazy(self) -> bool:
        return isinstance(self.rows, dd.DataFrame)

    def in_memory(self) -> Sheet:
        return replace(self, rows=self.rows.compute()) if self.is_lazy else self

    def is_of_areas(self, by: list[Hashable]) -> bool:
        """Whether these are the areas' shares of the whole file."""
        return isinstance(self.margin, Shares) and set(self.names) <= set(by)

    def columns(self, reader: Reader) -> list[Any]:
        """The frame's columns that the sheet reads: its `names`, then those in its options."""
        margin = self.margin
        of = getattr(margin, "of", None)
        named = [of.column if isinstance(of, WideColumn) else of]
        if isinstance(margin, Agree):
            named = [margin.survey, *reader.listed(margin.of)]
            named += [name for spec in reader.listed(margin.on) for name in reader.listed(spec)]
        others = (
            name if isinstance(name, pd.Series | dd.Series) else reader.find(name) or name
            for name in named
            if name is not None
        )
        return [*self.names, *others]


def spans_areas(margin: Margin) -> bool:
    """Whether a margin that is not indexed by area holds over several areas together."""
    return isinstance(margin, Totals | Agree)


def with_rows(margin: Margin, rows: Excerpt | None) -> Margin:
    """The margin with `rows` as its table, if there are any."""
    return margin if rows is None else replace(margin, x=rows)  # type: ignore[call-arg]


def read_sheets(reader: Reader, inputs: Inputs) -> list[Sheet]:
    """A sheet for each table of `household_totals=` and of `totals=`. Raises if there is none."""
    sheets = [
        replace(sheet, origin=(argument, position))
        for argument in ("household_totals", "totals")
        for position, margin in enumerate(as_margins(getattr(inputs, argument)))
        for sheet in _sheets(reader, argument, margin)
    ]
    if not sheets:
        raise InputError("Give totals, household_totals, or both.")
    return sheets


def _sheets(reader: Reader, argument: str, margin: Margin) -> list[Sheet]:
    totals = getattr(margin, "x", None)
    if isinstance(margin, Agree):
        return [Sheet(argument, margin, [])]
    if isinstance(totals, dd.DataFrame | dd.Series):
        return [_lazy_sheet(reader, argument, margin, totals)]
    raws = raw_tables_of(argument, totals, getattr(margin, "of", None), reader)
    return [_sheet(reader, argument, margin, raw) for raw in raws]


def _sheet(reader: Reader, argument: str, margin: Margin, raw: RawTable) -> Sheet:
    names = variables_of(raw, reader, argument)
    options: dict[str, Any] = {} if raw.of is None else {"of": raw.of}
    if options and not hasattr(margin, "of"):
        raise InputError("Shares needs classes, not a numeric column.")
    if not names:
        return Sheet(argument, replace(margin, x=raw.values.iloc[0], **options), [])  # type: ignore[call-arg]
    if clashing := [name for name in names if plain(name) == "total"]:
        raise InputError(
            f"On Dask, {argument}= cannot be indexed by a column called {clashing[0]!r}. "
            "Rename it, in the frame and in the totals."
        )
    # Not reset_index, which would turn whole numbers beside a missing label into floats.
    levels = [raw.values.index.get_level_values(level) for level in range(len(names))]
    arrays = (pd.Series(level.array, dtype=level.dtype) for level in levels)
    columns = dict(zip(names, arrays, strict=True))
    rows = pd.DataFrame(columns | {"total": raw.values.reset_index(drop=True)})
    return Sheet(argument, replace(margin, x=0, **options), names, rows)  # type: ignore[call-arg]


def _lazy_sheet(reader: Reader, argument: str, margin: Margin, table: Lazy) -> Sheet:
    table = table.copy()
    if isinstance(table, dd.Series):
        table = table.rename("total").to_frame()
    if any(name is not None for name in make_meta(table).index.names):
        table = table.map_partitions(pd.DataFrame.reset_index)
    classes = [name for name in table.columns if plain(name) != "total"]
    if len(classes) != len(table.columns) - 1:
        raise InputError(f"A Dask frame as {argument}= needs class columns and a column 'total'.")
    names = variables_of(RawTable(pd.Series(), classes), reader, argument)
    total = next(name for name in table.columns if name not in classes)
    if [*names, "total"] != [*classes, total]:
        table = table.rename(columns=dict(zip([*classes, total], [*names, "total"], strict=True)))
    return Sheet(argument, replace(margin, x=0), names, table)  # type: ignore[call-arg]


def whole_file(
    frame: Lazy, classes: Names, numbers: Names, regional: Iterable[Hashable] = ()
) -> Lazy:
    """A lazy `WholeFile`. It reads the frame only for classes, and for numbers written as text."""
    meta = make_meta(frame)
    numbers = [name for name in numbers if not is_numeric(meta[name])]
    columns = list(dict.fromkeys([*classes, *numbers]))
    parts = pieces(frame[columns]) if columns else []
    seen = [delayed(_labels_and_numerals)(part, classes, numbers) for part in parts]
    return delayed(_merged_whole_file)(seen, list(regional))


def warning_of_unused_answers(
    whole: Lazy, frame: Lazy, names: Names, as_missing: AsMissing
) -> Lazy:
    """`whole`, which now also warns if `as_missing=` matches nothing in these columns."""
    if as_missing is None:
        return whole
    non_answers = delayed(as_missing, traverse=False)
    held = [delayed(_non_answers_held)(part, non_answers) for part in pieces(frame[names])]
    return delayed(forwarding_warnings)(_warn_of_unused, whole, held, non_answers)


def _non_answers_held(part: pd.DataFrame, as_missing: AsMissing) -> dict[Hashable, pd.Series]:
    """The distinct values of each column that `as_missing=` makes blank in this partition."""
    non_answers = NonAnswers.read(as_missing)
    return {
        name: column[column.notna() & non_answers.blanked(column, "").isna()].drop_duplicates()
        for name, column in part.items()
    }


def _warn_of_unused(
    whole: WholeFile, held: list[dict[Hashable, pd.Series]], as_missing: AsMissing
) -> WholeFile:
    non_answers = NonAnswers.read(as_missing)
    for name in held[0]:
        values = [part[name] for part in held if len(part[name])] or [held[0][name]]
        non_answers.blanked(pd.concat(values), "")
    non_answers.warn_if_not_found(pd.DataFrame())
    return whole


def _labels_and_numerals(part: pd.DataFrame, classes: Names, numbers: Names) -> LabelsAndNumerals:
    """One partition's labels of each class column, and `telling_cells` of each of `numbers`."""
    labels = {name: list(encode_column(part[name]).labels) for name in classes}
    return labels, {name: telling_cells(part[name]) for name in numbers}


def _merged_whole_file(parts: list[LabelsAndNumerals], regional: Names) -> WholeFile:
    labels, numerals = parts[0] if parts else ({}, {})
    return WholeFile(
        labels={name: _distinct_labels([part[name] for part, _ in parts]) for name in labels},
        numerals={name: _merged_cells([part[name] for _, part in parts]) for name in numerals},
        regional=frozenset(regional),
    )


def _distinct_labels(parts: list[list[object]]) -> pd.Index:
    all_labels = [label for labels in parts for label in labels]
    return pd.Index(all_labels, dtype=object, tupleize_cols=False).unique()


def _merged_cells(parts: list[list[object]]) -> list[object]:
    """The `telling_cells` of a whole column, from those of its parts."""
    return telling_cells(pd.Series([cell for cells in parts for cell in cells], dtype=object))


def excerpts(
    sheets: Sequence[Sheet], tables: list[list[Lazy]], meta: pd.DataFrame, by: Names, whole: Lazy
) -> list[list[Lazy]]:
    """Each partition's rows of each sheet as a lazy `Excerpt` or None, by sheet and partition."""
    formats = [_format_clues(sheet, parts) for sheet, parts in zip(sheets, tables, strict=True)]
    sums: dict[Hashable, list[Lazy]] = {sheet.origin: [] for sheet in sheets}
    for sheet, parts, cells in zip(sheets, tables, formats, strict=True):
        if isinstance(sheet.margin, Shares) and sheet.margin.partial:
            margin = delayed(sheet.margin, traverse=False)
            sums[sheet.origin] += [
                delayed(_largest_sum)(margin, delayed(Excerpt)(rows, cells), meta, by, whole)
                for rows in parts
            ]
    largest = {origin: delayed(max)(parts) if parts else 0.0 for origin, parts in sums.items()}
    return [
        [
            None if rows is None else delayed(Excerpt)(rows, cells, largest[sheet.origin])
            for rows in parts
        ]
        for sheet, parts, cells in zip(sheets, tables, formats, strict=True)
    ]


def _format_clues(sheet: Sheet, tables: list[Lazy]) -> Lazy:
    """The cells that settle how a sheet's totals are read, if they are written as text."""
    if sheet.rows is None or is_numeric(make_meta(sheet.rows)["total"]):
        return []
    return delayed(_merged_cells)([delayed(telling_cells)(table["total"]) for table in tables])


def _largest_sum(
    margin: Margin, rows: Excerpt, meta: pd.DataFrame, by: Names, whole: WholeFile
) -> float:
    """The largest sum of these shares in one region. Faults are left for the fit to report."""
    reader = Reader(meta, whole, empty_ok=True)
    stated_margins = read_margins(reader, with_rows(margin, rows), households=False)
    regions = [region_names(stated, by, whole.regional.__contains__) for stated in stated_margins]
    return max(map(largest_sum, stated_margins, regions), default=0.0)
