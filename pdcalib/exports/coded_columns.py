"""Columns as Stata and SPSS hold them: numbers, dates or text, with labels for the codes."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pdcalib.columns.labels.answers import Coding, code_order
from pdcalib.columns.labels.spelling import printed
from pdcalib.columns.numerals import is_number

# Stata keeps the largest 32-bit integers for missing values, and a float holds 53 bits exactly.
_LARGEST_INTEGER, _LARGEST_EXACT = 2_000_000_000, 2**53


@dataclass(frozen=True)
class FileColumn:
    """A column, with the labels of its codes. `letters` are Stata's missing values in it."""

    values: pd.Series
    labels: dict[Any, str] = field(default_factory=dict)
    letters: list[str] = field(default_factory=list)


def as_text(column: pd.Series, blank: str | None = "") -> pd.Series:
    """The column as objects that are text. To Stata and SPSS, a blank is the empty text."""
    known = zip(column.tolist(), column.notna(), strict=True)
    cells = [printed(cell) if is_known else blank for cell, is_known in known]
    return pd.Series(cells, column.index, object, column.name)


def coded(column: pd.Series, coding: Coding) -> FileColumn:
    """The column with any categories as codes: the file's own, or else 1, 2, 3 in their order."""
    labels = {
        int(code) if isinstance(code, bool | np.bool_) else code: printed(label)
        for code, label in coding.labels.items()
    }
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = column.cat.categories.tolist()
        if (codes := _own_codes(categories, coding)) is None:
            codes = list(range(1, len(categories) + 1))
            labels = dict(zip(codes, map(printed, categories), strict=True))
        column = (
            pd.Series([*codes, np.nan], dtype=object).take(column.cat.codes).set_axis(column.index)
        )
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if column.dtype.kind == "M":
        times = (
            pd.to_datetime(column.astype(object))
            if isinstance(column.dtype, pd.ArrowDtype)
            else column
        )
        return FileColumn(times.dt.tz_localize(None))
    if column.dtype.kind in "biuf":
        return FileColumn(_numbers(column), labels)
    return _of_objects(column.astype(object), coding, labels)


def without_absent(column: pd.Series, coding: Coding) -> Coding:
    """The coding without the codes that are in no row, either as they are or by their label."""
    present, names = set(column.dropna().unique()), coding.names(coding.labels)
    labels = {}
    for code, label in coding.labels.items():
        if code in present or label in present:
            labels[code] = label
        elif names[code] in present:
            labels[code] = names[code]
    return replace(coding, labels=labels)


def _own_codes(categories: list[Any], coding: Coding) -> list[Any] | None:
    """The code of each category, if those are numbers or the labels that `labelled` gave."""
    unlabelled = (c for c in categories if is_number(c) and c not in coding.labels)
    names = coding.names(sorted({*coding.labels, *unlabelled}, key=code_order))
    code_of = {name: code for code, name in names.items()}
    are_numbers = all(is_number(c) or isinstance(c, bool) for c in categories)
    if all(c in code_of for c in categories) and not (
        are_numbers and {*categories} <= {*coding.labels}
    ):
        return [code_of[category] for category in categories]
    return categories if are_numbers or {*categories} <= {*coding.labels} else None


def _numbers(column: pd.Series) -> pd.Series:
    """The numbers in a type that both programs hold exactly, or else as text."""
    numbers = pd.Series(column.to_numpy(float, na_value=np.nan), column.index)
    if column.dtype.kind == "f":
        return numbers
    largest = numbers.abs().max()
    if largest >= _LARGEST_EXACT:
        return as_text(column)
    return numbers if numbers.hasnans or largest > _LARGEST_INTEGER else numbers.astype(np.int32)


def _of_objects(column: pd.Series, coding: Coding, labels: dict[Any, str]) -> FileColumn:
    letters = [low for low, _ in coding.missing if isinstance(low, str) and len(low) == 1]
    known = column.dropna()
    is_letter = np.array([isinstance(cell, str) and cell in letters for cell in known], bool)
    kinds = {*map(type, known[~is_letter])}
    if kinds and kinds <= {dt.date}:
        return FileColumn(column.where(column.notna(), None))
    if not kinds or not all(issubclass(kind, int | float | np.number | np.bool_) for kind in kinds):
        return FileColumn(as_text(column), labels)
    if is_letter.any():
        return FileColumn(column, labels, letters)
    whole = not any(issubclass(kind, float | np.floating) for kind in kinds)
    if whole and max(map(abs, map(int, known))) >= _LARGEST_EXACT:
        return FileColumn(as_text(column), labels)
    return FileColumn(
        _numbers(column.astype("Float64").astype("Int64" if whole else "Float64")), labels
    )
