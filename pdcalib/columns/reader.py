"""Reading columns from the user's frame, and checking them on the way."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats
from pdcalib.columns import rules
from pdcalib.columns.codes import Coded, Key, encode_column
from pdcalib.columns.faults import Faults
from pdcalib.columns.numerals import read_numbers
from pdcalib.columns.spelling import closest, plain, quoted
from pdcalib.columns.vocabulary import Vocabulary
from pdcalib.errors import InputError, plural, some

Column: TypeAlias = Hashable | pd.Series
Columns: TypeAlias = Column | Sequence[Column]


class Reader:
    """Faults that still leave something to work on are collected; the rest are raised."""

    def __init__(self, frame: pd.DataFrame, *, empty_ok: bool = False) -> None:
        if not (len(frame) or empty_ok):
            raise InputError("The frame has no rows.")
        self.frame, self.length = frame, len(frame)
        self.faults = Faults()
        self.notes: list[str] = []
        self._given: dict[Hashable, pd.Series] = {}
        self._coded: dict[Hashable, Coded] = {}
        self._vocabularies: dict[Hashable, Vocabulary] = {}

    def has(self, name: object) -> bool:
        if not pd.api.types.is_hashable(name) or name is None:
            return False
        return name in self._given or name in self.frame.columns or name in self.frame.index.names

    def find(self, name: Hashable) -> Hashable | None:
        """The column that a name in the totals refers to, allowing for case and spacing."""
        if self.has(name):
            return name
        alike = [column for column in self.frame.columns if plain(column) == plain(name)]
        return alike[0] if len(alike) == 1 and name is not None else None

    def unknown(self, name: object, role: str) -> InputError:
        guess = closest(name, self.frame.columns, 0.6)
        columns = some(map(quoted, self.frame.columns), self.frame.shape[1], 12)
        return InputError(
            f"{role}: the frame has no column {quoted(name)}. "
            + (f"Did you mean {guess}?" if guess else f"It has {columns}.")
        )

    def listed(self, spec: Columns | None) -> list[Column]:
        if isinstance(spec, list | pd.Index) or (isinstance(spec, tuple) and not self.has(spec)):
            return list(spec)
        return [] if spec is None else [spec]

    def series(self, spec: Column, role: str) -> pd.Series:
        if isinstance(spec, np.ndarray) and spec.shape == (self.length,):
            return pd.Series(spec, self.frame.index, name=role)
        if isinstance(spec, pd.Series):
            aligned: pd.Series = self.align(spec, role)
            return aligned if aligned.name is not None else aligned.rename(role)
        if not pd.api.types.is_hashable(spec) or hasattr(spec, "weights"):
            hint = " Pass its `.weights`; replicates are made from base weights, and given to fit."
            raise InputError(
                f"{role}= takes one column or a Series, not a {type(spec).__name__}."
                + (hint if hasattr(spec, "household_weights") else "")
            )
        if not self.has(spec):
            raise self.unknown(spec, f"{role}=")
        if spec in self._given:
            return self._given[spec]
        if spec not in self.frame.columns:
            return pd.Series(self.frame.index.get_level_values(spec), self.frame.index, name=spec)
        column = self.frame[spec]
        if isinstance(column, pd.DataFrame):
            raise InputError(f"{role}=: the frame has more than one column {quoted(spec)}.")
        return column

    def align(self, given: Any, role: str) -> Any:
        """A Series or frame in the order of the rows, matched by label."""
        rows, names = self.frame.index, given.index.names
        if names != rows.names and all(name in self.frame.columns for name in names):
            rows = self.frame.set_index(list(names)).index
        if given.index.equals(rows):
            return given if rows is self.frame.index else given.set_axis(self.frame.index)
        if not given.index.is_unique or given.index.nlevels != rows.nlevels:
            raise InputError(
                f"{role}= cannot be aligned with the frame: its index differs, and has "
                + ("other levels." if given.index.is_unique else "repeated labels.")
            )
        positions = given.index.get_indexer(rows)
        if (positions < 0).any():
            raise InputError(
                f"{role}= cannot be aligned with the frame: it lacks {self.rows(positions < 0)}."
            )
        return given.take(positions).set_axis(self.frame.index)

    def rows(self, marked: Bools) -> str:
        positions = np.flatnonzero(marked)
        labels = map(quoted, self.frame.index[positions[:5]])
        return f"{plural(len(positions), 'row')} ({some(labels, len(positions))})"

    def coded(self, spec: Column, role: str) -> Coded:
        if not pd.api.types.is_hashable(spec):
            return encode_column(self.series(spec, role))
        if spec not in self._coded:
            self._coded[spec] = encode_column(self.series(spec, role))
        return self._coded[spec]

    def adopt(self, spec: Column, role: str) -> Hashable:
        """Let totals refer to a Series by its name, as they would to a column."""
        column = self.series(spec, role)
        if isinstance(spec, pd.Series | np.ndarray):
            self._given[column.name] = column
            self._coded.pop(column.name, None)
        name: Hashable = column.name
        return name

    def vocabulary(self, name: Hashable) -> Vocabulary:
        if name not in self._vocabularies:
            self._vocabularies[name] = Vocabulary(self.coded(name, "totals"), self.notes)
        return self._vocabularies[name]

    def key(self, spec: Columns | None, role: str, *, missing_ok: bool = False) -> Key:
        """The groups of one or more columns; one group if there are none."""
        columns = [self.coded(column, role) for column in self.listed(spec)]
        for column in columns:
            if column.missing is not None and not missing_ok:
                where = self.rows(column.codes == column.missing)
                self.faults.add(f"{role}={quoted(column.name)} is missing in {where}.")
        return Key(columns, self.length)

    def numbers(self, spec: Column, role: str, checks: tuple[rules.Rule, ...]) -> Floats:
        column = self.series(spec, role)
        subject = f"{role}={quoted(column.name)}"
        values, percent = read_numbers(column, subject)
        for rule, broken in rules.broken_rules(values, checks):
            self.faults.add(f"{subject} is {rule.fault} in {self.rows(broken)}.")
        return values / 100 if percent else values

    def flags(self, spec: Column, role: str) -> Bools:
        try:
            values = self.numbers(spec, role, rules.AMOUNT)
        except InputError:
            values = np.full(self.length, -1.0)
        other = (values != 0) & (values != 1) & ~np.isnan(values)
        if other.any():
            name = quoted(self.series(spec, role).name)
            self.faults.add(f"{role}={name} is neither True nor False in {self.rows(other)}.")
        return np.asarray(values == 1)
