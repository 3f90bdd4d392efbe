"""Settling labels, number formats and scales once, since no partition sees them all."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence

import pandas as pd
from dask.dataframe.dispatch import make_meta
from dask.delayed import delayed

from pdcalib.columns.codes import encode_column
from pdcalib.columns.numerals import is_numeric, telling_cells
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import WholeFile
from pdcalib.distributed.partitions import Lazy, pieces
from pdcalib.distributed.sheets import Sheet, with_rows
from pdcalib.margins.forms import Excerpt
from pdcalib.margins.kinds import Margin, Shares
from pdcalib.margins.scales import largest_sum, region_names
from pdcalib.margins.stated import read_margins

Names = list[Hashable]
Seen = tuple[dict[Hashable, list[object]], dict[Hashable, list[object]]]


def whole_file(
    frame: Lazy, classes: Names, numbers: Names, regional: Iterable[Hashable] = ()
) -> Lazy:
    """A lazy `WholeFile`. It reads the frame only for classes, and for numbers written as text."""
    meta = make_meta(frame)
    numbers = [name for name in numbers if not is_numeric(meta[name])]
    columns = list(dict.fromkeys([*classes, *numbers]))
    seen = [
        delayed(_seen)(part, classes, numbers)
        for part in (pieces(frame[columns]) if columns else [])
    ]
    return delayed(_together)(seen, list(regional))


def _seen(part: pd.DataFrame, classes: Names, numbers: Names) -> Seen:
    labels = {name: list(encode_column(part[name]).labels) for name in classes}
    return labels, {name: telling_cells(part[name]) for name in numbers}


def _together(seen: list[Seen], regional: Names) -> WholeFile:
    labels, numerals = seen[0] if seen else ({}, {})
    return WholeFile(
        labels={name: _distinct([own[name] for own, _ in seen]) for name in labels},
        numerals={name: _telling([own[name] for _, own in seen]) for name in numerals},
        regional=frozenset(regional),
    )


def _distinct(found: list[list[object]]) -> pd.Index:
    every = [label for own in found for label in own]
    return pd.Index(every, dtype=object, tupleize_cols=False).unique()


def _telling(found: list[list[object]]) -> list[object]:
    return telling_cells(pd.Series([cell for own in found for cell in own], dtype=object))


def _telling_totals(table: pd.DataFrame) -> list[object]:
    return telling_cells(table["total"])


def excerpts(
    sheets: Sequence[Sheet], tables: list[list[Lazy]], meta: pd.DataFrame, by: Names, whole: Lazy
) -> list[list[Lazy]]:
    """For each sheet, each partition's rows as an `Excerpt`."""
    formats = [_format_of(sheet, own) for sheet, own in zip(sheets, tables, strict=True)]
    sums: dict[Hashable, list[Lazy]] = {sheet.origin: [] for sheet in sheets}
    for sheet, own, cells in zip(sheets, tables, formats, strict=True):
        if isinstance(sheet.margin, Shares) and sheet.margin.partial:
            margin = delayed(sheet.margin, traverse=False)
            sums[sheet.origin] += [
                delayed(_largest_sum)(margin, delayed(Excerpt)(rows, cells), meta, by, whole)
                for rows in own
            ]
    largest = {origin: delayed(max)(own) if own else 0.0 for origin, own in sums.items()}
    return [
        [
            None if rows is None else delayed(Excerpt)(rows, cells, largest[sheet.origin])
            for rows in own
        ]
        for sheet, own, cells in zip(sheets, tables, formats, strict=True)
    ]


def _format_of(sheet: Sheet, tables: list[Lazy]) -> Lazy:
    if sheet.rows is None or is_numeric(make_meta(sheet.rows)["total"]):
        return []
    return delayed(_telling)([delayed(_telling_totals)(table) for table in tables])


def _largest_sum(
    margin: Margin, rows: Excerpt, meta: pd.DataFrame, by: Names, whole: WholeFile
) -> float:
    """Faults are left for the fit to report."""
    reader = Reader(meta, whole, empty_ok=True)
    found = read_margins(reader, with_rows(margin, rows), households=False)
    regions = [region_names(stated, by, whole.regional.__contains__) for stated in found]
    return max(map(largest_sum, found, regions), default=0.0)
