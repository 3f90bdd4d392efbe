"""Signs that pandas read a file of totals otherwise than its author meant."""

from __future__ import annotations

from itertools import pairwise

import pandas as pd

from pdcalib.columns.labels.spelling import is_total_word, plain, quoted
from pdcalib.columns.numerals import is_numeric
from pdcalib.columns.reader import Reader
from pdcalib.errors import InputError, some


def refuse_if_misread(frame: pd.DataFrame, reader: Reader) -> None:
    """Raise if the frame shows a sign of having been misread.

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
