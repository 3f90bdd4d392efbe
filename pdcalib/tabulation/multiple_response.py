"""Questions that allow several answers."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools
from pdcalib.columns import rules
from pdcalib.columns.codes import check_dense_size, encode_column
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column
from pdcalib.columns.spelling import quoted, text
from pdcalib.columns.units import Units
from pdcalib.errors import InputError


@dataclass(frozen=True, eq=False)
class AnyOf:
    """A multiple-choice question, for `tabulate`. Its shares may sum to more than 1.

    Parameters
    ----------
    options : list of columns, dict, DataFrame, or one column
        Columns of True and False, a dict from labels to such columns, or one column of lists.
        A row has no answer if all its columns are blank, or its list is missing. Any other blank
        counts as False.
    name : str, optional
        The heading; by default the name of the column, or those of the columns.
    """

    options: Sequence[Column] | Mapping[Any, Column] | pd.DataFrame | Column
    _: KW_ONLY
    name: str | None = None


@dataclass(frozen=True)
class Choices:
    """`chosen` is (options, rows)."""

    name: str
    labels: list[Hashable]
    chosen: Bools
    missing: Bools


def read_choices(reader: Reader, units: Units, question: AnyOf) -> Choices:
    options = question.options
    if isinstance(options, Mapping | pd.DataFrame):
        labels = list(options)
        own = [options[label] for label in labels]
        named = [
            c.rename(n) if isinstance(c, pd.Series) else c for n, c in zip(labels, own, strict=True)
        ]
        found = _from_flags(reader, labels, named)
    elif (columns := reader.listed(options)) and columns[0] is options:
        found = _from_lists(reader, reader.series(options, "AnyOf"))
    else:
        found = _from_flags(reader, [reader.series(c, "AnyOf").name for c in columns], columns)
    for answers in (*found.chosen, found.missing):
        units.collapse(reader, answers, f"AnyOf({quoted(found.name)}): options")
    return Choices(question.name or found.name, found.labels, found.chosen, found.missing)


def _from_flags(reader: Reader, labels: list[Hashable], columns: list[Column]) -> Choices:
    if not columns or len(set(labels)) < len(labels):
        raise InputError("AnyOf needs one or more columns, each with a name of its own.")
    values = np.array([reader.numbers(column, "AnyOf", rules.FLAG_OR_BLANK) for column in columns])
    name = f"Any of {', '.join(map(text, labels))}"
    return Choices(name, labels, values == 1, np.isnan(values).all(axis=0))


def _from_lists(reader: Reader, column: pd.Series) -> Choices:
    cells, missing = column.tolist(), column.isna().to_numpy()
    listed = np.array([isinstance(c, list | tuple | set | frozenset | np.ndarray) for c in cells])
    if (stray := ~listed & ~missing).any():
        raise InputError(
            f"AnyOf({quoted(column.name)}) holds no list in {reader.rows(stray)}. For text, use "
            'str.split first. Columns of True and False go in a list: AnyOf(["car", "bus"]).'
        )
    rows = np.flatnonzero(listed)
    answers = encode_column(pd.Series([a for row in rows for a in cells[row]], dtype=object))
    answers = answers.in_order()
    check_dense_size(len(cells), answers.labels.rename(column.name), "AnyOf")
    chosen = np.zeros((answers.size, len(cells)), bool)
    chosen[answers.codes, np.repeat(rows, [len(cells[row]) for row in rows])] = True
    known = answers.size - (answers.missing is not None)
    return Choices(text(column.name), list(answers.labels[:known]), chosen[:known], missing)
