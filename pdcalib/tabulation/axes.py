"""The variables down the side of a table, or across its top."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import TypeAlias

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Ints, offsets
from pdcalib.columns.numerals import is_number
from pdcalib.columns.source import Column
from pdcalib.columns.spelling import quoted, text
from pdcalib.errors import InputError
from pdcalib.estimation.domains import Records
from pdcalib.tabulation.multiple_response import AnyOf, read_choices

Entry: TypeAlias = Column | AnyOf | tuple[Column, ...]
Entries: TypeAlias = Entry | Sequence[Entry] | None

ALL, MISSING = "All", "(missing)"


@dataclass(frozen=True)
class Classes:
    """Classes that do not overlap: each row's, or -1."""

    of_row: Ints
    size: int


@dataclass(frozen=True)
class Variable:
    """
    Attributes
    ----------
    labels : for each line, a label for each level of nesting
    parts : the lines in turn; several parts if they overlap
    answered : (rows,), or None if the base is everyone
    """

    name: str
    labels: list[tuple[Hashable, ...]]
    parts: list[Classes]
    answered: Bools | None = None
    overlaps: bool = False
    is_everyone: bool = False


@dataclass(frozen=True)
class Axis:
    variables: list[Variable]

    @property
    def size(self) -> int:
        return sum(len(variable.labels) for variable in self.variables)

    def spans(self) -> Iterator[tuple[Variable, slice]]:
        starts = offsets(np.array([len(variable.labels) for variable in self.variables]))
        for position, variable in enumerate(self.variables):
            yield variable, slice(*starts[position : position + 2].tolist())

    def parts(self) -> Iterator[tuple[Variable, Classes, slice]]:
        for variable, span in self.spans():
            start = span.start
            for part in variable.parts:
                if part.size:
                    yield variable, part, slice(start, start + part.size)
                start += part.size

    def index(self) -> pd.MultiIndex:
        names = [variable.name for variable in self.variables for _ in variable.labels]
        labels = [
            label[0] if len(label) == 1 else " / ".join(map(printed, label))
            for variable in self.variables
            for label in variable.labels
        ]
        if any(is_number(label) and label in (0, 1) for label in labels):
            # In one level of an index, True and 1 would be one label.
            labels = [str(own) if isinstance(own, bool | np.bool_) else own for own in labels]
        codes, distinct = pd.factorize(pd.Series(labels, dtype=object))
        outer, variables = pd.factorize(pd.Series(names, dtype=object))
        return pd.MultiIndex([variables, distinct], [outer, codes], names=["variable", "level"])


def printed(label: object) -> str:
    """Without the decimals of a code, or the midnight of a date."""
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return text(label).removesuffix(" 00:00:00") if isinstance(label, datetime) else text(label)


def read_axis(
    records: Records, entries: Entries, role: str, *, skipna: bool, everyone: bool
) -> Axis:
    """With `everyone`, or without entries, the first line is for all rows."""
    listed = list(entries) if isinstance(entries, list | pd.Index) else [entries]
    listed = [entry for entry in listed if entry is not None]
    variables = []
    if everyone or not listed:
        rows = Classes(np.zeros(records.reader.length, np.intp), 1)
        variables.append(Variable(ALL, [(ALL,)], [rows], is_everyone=True))
    for entry in listed:
        with records.reader.faults.collecting():
            read = _choices if isinstance(entry, AnyOf) else _classes
            variables.append(read(records, entry, role, skipna))
    names = [variable.name for variable in variables]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(
            f"{role}= has more than one variable called {quoted(twice[0])}. Rename one of them."
        )
    return Axis(variables)


def _classes(records: Records, entry: Entry, role: str, skipna: bool) -> Variable:
    columns = records.reader.listed(entry)
    if isinstance(entry, list) or not columns or any(isinstance(c, AnyOf) for c in columns):
        raise InputError(
            f'{role}= takes a list of columns. A tuple nests them, as in ("sex", "age"). '
            "AnyOf cannot be nested."
        )
    key, line = records.classes(columns, role)
    name, first = " / ".join(map(text, key.names)), key.first[key.order]
    codes = [column.codes[first] for column in key.columns]
    blank = np.array([own == c.missing for own, c in zip(codes, key.columns, strict=True)])
    levels = [
        np.where(lacking, MISSING, column.labels.to_numpy(object)[own])
        for column, own, lacking in zip(key.columns, codes, blank, strict=True)
    ]
    labels, shown = list(zip(*levels, strict=True)), np.asarray(~blank.any(axis=0))
    if not skipna or shown.all():
        return Variable(name, labels, [Classes(line.astype(np.intp), key.size)])
    place = np.where(shown, np.cumsum(shown) - 1, -1)[line]
    labels = [label for label, kept in zip(labels, shown, strict=True) if kept]
    return Variable(name, labels, [Classes(place, len(labels))], place >= 0)


def _choices(records: Records, entry: Entry, role: str, skipna: bool) -> Variable:
    assert isinstance(entry, AnyOf)
    found = read_choices(records.reader, records.units, entry)
    labels: list[tuple[Hashable, ...]] = [(label,) for label in found.labels]
    lines, answered = list(found.chosen), None
    if found.missing.any() and skipna:
        answered = ~found.missing
    elif found.missing.any():
        labels, lines = [*labels, (MISSING,)], [*lines, found.missing]
    parts = [Classes(np.where(line, 0, -1), 1) for line in lines]
    return Variable(found.name, labels, parts, answered, overlaps=True)
