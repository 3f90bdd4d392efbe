"""Every plain form of totals, read into a Series indexed by classes, or refused as misread."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pdcalib.columns.codes import decoded
from pdcalib.columns.labels.spelling import is_total_word, plain, quoted
from pdcalib.columns.numerals import is_number, is_numeric
from pdcalib.columns.reader import Reader
from pdcalib.errors import InputError, some
from pdcalib.margins.kinds import Margin


@dataclass(frozen=True)
class RawTable:
    """Totals as the user wrote them. `names` is empty for a single number."""

    values: pd.Series
    names: list[Hashable]
    of: Any = None
    elsewhere: Sequence[object] = ()
    largest_sum: float = 0.0


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Some rows of a table, with what settles the format and the scale of all of it."""

    rows: pd.DataFrame
    elsewhere: Sequence[object]
    largest_sum: float = 0.0


def raw_tables(totals: object, of: Any, reader: Reader) -> list[RawTable]:
    """A table for each key of a dict, or one for any other form of totals."""
    if isinstance(totals, Excerpt):
        (raw,) = raw_tables(totals.rows, of, reader)
        return [replace(raw, elsewhere=totals.elsewhere, largest_sum=totals.largest_sum)]
    if isinstance(totals, Mapping):
        if not totals:
            raise InputError("The dict of totals is empty.")
        return [_table_of_key(key, value, of, reader) for key, value in totals.items()]
    if isinstance(totals, pd.DataFrame):
        totals = _stack(totals, reader)
    if isinstance(totals, pd.Series):
        if None in totals.index.names:
            raise InputError(
                "A Series of totals needs index levels named after columns, as "
                "groupby(...).size() gives. Name them with rename_axis, or pass {column: series}."
            )
        return [RawTable(totals, list(totals.index.names), of)]
    if is_number(totals) or isinstance(totals, str):
        return [RawTable(pd.Series([totals], ["all"]), [], of)]
    raise InputError(
        f"Totals must be a number, a dict, a Series or a DataFrame, not {type(totals).__name__}."
    )


def raw_tables_of(argument: str, totals: object, of: Any, reader: Reader) -> list[RawTable]:
    """The `raw_tables` of this argument, which an error names if it is not `totals`."""
    try:
        return raw_tables(totals, of, reader)
    except InputError as error:
        if argument != "totals":
            error.args = (f"{argument}=: {error}",)
        raise


def _table_of_key(key: Hashable, totals: object, of: Any, reader: Reader) -> RawTable:
    names = list(key) if isinstance(key, tuple) and not reader.knows(key) else [key]
    if isinstance(totals, Margin):
        kind = type(totals).__name__
        raise InputError(f"Put {kind} around the dict: {kind}({{{quoted(key)}: ...}}).")
    if isinstance(totals, Mapping):
        fitting = (isinstance(labels, tuple) and len(labels) == len(names) for labels in totals)
        if len(names) > 1 and not all(fitting):
            raise InputError(f"The totals for {quoted(key)} need keys of {len(names)} labels each.")
        levels = zip(*totals, strict=True) if len(names) > 1 else [list(totals)]
        labels = [pd.Index(list(level), dtype=object, tupleize_cols=False) for level in levels]
        return RawTable(pd.Series(list(totals.values()), crossed(labels)), names, of)
    if isinstance(totals, pd.DataFrame):
        totals = _stack(totals, reader)
    if isinstance(totals, pd.Series):
        indexed = list(totals.index.names)
        by_columns = all(map(reader.knows, indexed))
        if by_columns and set(names) <= set(indexed):
            return RawTable(totals, indexed, of)
        if len(indexed) != len(names) or (by_columns and not set(names) & set(indexed)):
            raise InputError(
                f"The totals for {quoted(key)} are indexed by {indexed}. For totals of a numeric "
                f"column by class, pass Totals(series, of={quoted(key)})."
            )
        return RawTable(totals, names, of)
    if of is not None:
        raise InputError(f"{{{quoted(key)}: number}} names a column to total, and so does of=.")
    return raw_tables(totals, key, reader)[0]


def crossed(levels: list[pd.Index]) -> pd.Index:
    """An index of these levels. `from_arrays` would make floats of integers beside a blank."""
    if len(levels) == 1:
        return levels[0]
    codes, labels = zip(*(level.factorize() for level in levels), strict=True)
    return pd.MultiIndex(labels, codes, names=[level.name for level in levels])


def _blank(cells: pd.Series) -> pd.Series:
    if is_numeric(cells) or isinstance(cells.dtype, pd.CategoricalDtype):
        return cells.isna()
    return cells.isna() | (cells.astype(str).str.strip() == "")


def _says_nothing(cells: pd.Series) -> bool:
    """Whether the column is empty, or the row numbers that `to_csv` writes."""
    numbered = str(cells.name) == "Unnamed: 0" and cells.tolist() == list(range(len(cells)))
    return numbered or bool(_blank(cells).all())


def _stack(frame: pd.DataFrame, reader: Reader) -> pd.Series:
    """A long frame with a column `total`, or a two-way table, as a Series."""
    _refuse_if_misread(frame, reader)
    unnamed = [plain(name) == "" or str(name).startswith("Unnamed: ") for name in frame.columns]
    kept = [i for i, bare in enumerate(unnamed) if not (bare and _says_nothing(frame.iloc[:, i]))]
    frame = frame.iloc[:, kept]
    totals = [i for i, name in enumerate(frame.columns) if plain(name) == "total"]
    two_way = None not in frame.columns.names and None not in frame.index.names
    if two_way and (not totals or all(reader.find(n) is not None for n in frame.columns.names)):
        row, column = np.divmod(np.arange(frame.size), frame.shape[1])
        levels = [
            axis.get_level_values(level).take(positions)
            for axis, positions in ((frame.index, row), (frame.columns, column))
            for level in range(axis.nlevels)
        ]
        cells = pd.Series(frame.to_numpy().ravel(), crossed(levels))
        return cells[~_blank(cells).to_numpy()]
    if len(totals) != 1:
        raise InputError(
            "A frame of totals needs class columns and a column 'total', or else named axes, as "
            "rename_axis(index=..., columns=...) gives. This one has the columns "
            f"{some(map(quoted, frame.columns), frame.shape[1])}. If they are run together or "
            "are not the header, pass sep= or skiprows= to read_csv. df.calib.read_totals finds "
            "the table in a file by itself."
        )
    named = [level for level, name in enumerate(frame.index.names) if name is not None]
    classes = [frame.index.get_level_values(level) for level in named]
    others = [i for i in range(frame.shape[1]) if i != totals[0]]
    classes += [pd.Index(decoded(frame.iloc[:, i])) for i in others]
    if not classes:
        raise InputError("The frame of totals has a column 'total', but no class columns.")
    return frame.iloc[:, totals[0]].set_axis(crossed(classes))


def _refuse_if_misread(frame: pd.DataFrame, reader: Reader) -> None:
    """Raise if the frame shows that pandas read its file otherwise than the author meant.

    Each sign rules out any right reading, so it only changes what the error says. The functions
    below return their sign's sentence, or "".
    """
    if frame.columns.nlevels > 1 or not frame.columns.is_unique:
        return
    for sign in (_separator, _title, _trailing_separator, _two_way, _blank_labels, _footnote):
        if cause := sign(frame, reader):
            raise InputError(f"{cause} Or let df.calib.read_totals read the file.")


def _total_column(frame: pd.DataFrame) -> pd.Series | None:
    names = [name for name in frame.columns if plain(name) == "total"]
    return frame[names[0]] if len(names) == 1 and frame.columns.name is None else None


def _sees_every_label(reader: Reader) -> bool:
    return reader.length > 0 and reader.whole is None


def _separator(frame: pd.DataFrame, reader: Reader) -> str:
    for name in (*frame.index.names, *frame.columns[:1]) if frame.shape[1] < 2 else ():
        for mark in ";\t|," if isinstance(name, str) and reader.find(name) is None else "":
            if any(reader.find(part) is not None for part in name.split(mark)):
                return f"The header {name!r} was read as one column. Pass sep={mark!r} to read_csv."
    return ""


def _title(frame: pd.DataFrame, reader: Reader) -> str:
    if not any(str(name).startswith("Unnamed: ") for name in frame.columns[-1:]):
        return ""
    for position, (label, *cells) in enumerate(frame.head(20).itertuples()):
        named = any(isinstance(c, str) and reader.find(c) is not None for c in (label, *cells))
        if named and not any(reader.find(n) is not None for n in (*frame.index.names, *frame)):
            return (
                f"The header seems to be row {position + 1} of the frame, below a title. Pass "
                "skiprows= or header= when reading it."
            )
    return ""


def _trailing_separator(frame: pd.DataFrame, reader: Reader) -> str:
    shifted = frame.index.names == [None] and not isinstance(frame.index, pd.RangeIndex)
    total = _total_column(frame)
    if total is None or not (shifted and len(total) and total.isna().all()):
        return ""
    return (
        "The totals are empty and the labels are in the index, as when rows end in a trailing "
        "separator. Pass index_col=False to read_csv."
    )


def _two_way(frame: pd.DataFrame, reader: Reader) -> str:
    strays = [n for n in frame.columns if reader.find(n) is None and not is_total_word(n)]
    strays = [name for name in strays if not str(name).startswith("Unnamed: ")]
    if frame.columns.name is not None or len(strays) < 2:
        return ""
    if not all(is_numeric(frame[name]) for name in strays):
        return ""
    return (
        f"{some(map(quoted, strays), len(strays))} are not columns of the data. If they are the "
        "classes of a two-way table, name its axes: set_index(...).rename_axis(columns=...)."
    )


def _blank_labels(frame: pd.DataFrame, reader: Reader) -> str:
    total = _total_column(frame)
    classes = [name for name in frame.columns if reader.find(name) is not None]
    if total is None or len(classes) < 2 or not _sees_every_label(reader):
        return ""
    for name, inner in pairwise(classes):
        blank = frame[name].isna() & frame[inner].notna() & total.notna() & total.ne(0)
        if not blank.any() or any(map(is_total_word, frame[inner][blank])):
            continue
        if reader.vocabulary(reader.find(name)).column.missing is None:
            return (
                f"{quoted(name)} is blank in {blank.sum():,} rows of the totals, as below merged "
                "cells. If they repeat the label above, use ffill()."
            )
    return ""


def _footnote(frame: pd.DataFrame, reader: Reader) -> str:
    total = _total_column(frame)
    if total is None or not len(frame) or pd.notna(total.iloc[-1]):
        return ""
    name, note = reader.find(frame.columns[0]), frame.iloc[-1, 0]
    if name is None or not isinstance(note, str) or not _sees_every_label(reader):
        return ""
    is_prose = " " in note.strip() and not is_total_word(note)
    if is_prose and reader.vocabulary(name).find(pd.Index([note]))[0] < 0:
        return f"The last row, {quoted(note)}, seems to be a footnote. Remove it."
    return ""
