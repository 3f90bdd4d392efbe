"""The units that get one weight each: households, or else single rows."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pdcalib.arrays import Floats, Ints, constant, is_constant, pick
from pdcalib.columns import rules
from pdcalib.columns.codes import Key, encode_column
from pdcalib.columns.reader import Column, Columns, Reader
from pdcalib.columns.spelling import quoted
from pdcalib.errors import plural, some


@dataclass(frozen=True)
class Units:
    rows: pd.Index
    households: Key | None = None

    @classmethod
    def read(cls, reader: Reader, household: Columns | None) -> Units:
        """Falls back to single rows where the ids are faulty, so that other checks can go on."""
        with reader.faults.collecting():
            key = reader.key(household, "household") if reader.listed(household) else None
            if key is not None and all(column.missing is None for column in key.columns):
                return cls(reader.frame.index, key)
        return cls(reader.frame.index)

    @property
    def size(self) -> int:
        return len(self.rows) if self.households is None else self.households.size

    @property
    def noun(self) -> str:
        return "row" if self.households is None else "household"

    @property
    def of_row(self) -> Ints:
        return np.arange(self.size) if self.households is None else self.households.codes

    @property
    def first(self) -> Ints:
        return np.arange(self.size) if self.households is None else self.households.first

    @cached_property
    def order(self) -> Ints:
        """Households by id; rows as they stand."""
        return np.arange(self.size) if self.households is None else self.households.order

    def index(self) -> pd.Index:
        return self.rows if self.households is None else self.households.index()

    def canonical_order(self, frame: pd.DataFrame) -> Ints:
        """An order that shuffling the rows does not change, for anything random."""
        if self.households is not None:
            return self.order
        if self.rows.is_unique and self.rows.is_monotonic_increasing:
            return np.arange(self.size)
        levels = [pd.Series(self.rows.get_level_values(i)) for i in range(self.rows.nlevels)]
        keys = [encode_column(level).in_order().codes for level in levels]
        if not self.rows.is_unique:
            keys.append(pd.util.hash_pandas_object(frame, index=False).to_numpy())
        return np.lexsort(keys[::-1])

    def to_rows(self, values: NDArray[Any]) -> NDArray[Any]:
        return values if self.households is None else pick(values, self.households.codes)

    def series(self, values: NDArray[Any], name: str) -> pd.Series:
        """One value per unit, spread over the frame's rows."""
        spread = self.to_rows(values)
        copy = spread is values or not spread.flags.writeable
        return pd.Series(spread, self.rows, name=name, copy=copy)

    def collapse(
        self, reader: Reader, values: NDArray[Any], subject: str, hint: str = ""
    ) -> NDArray[Any]:
        """One value per unit, from a column that must not vary within a household."""
        if self.households is None:
            return values
        key = self.households
        if is_constant(values) or (key.starts is not None and _steady_in_runs(values, key.starts)):
            return pick(values, key.first)
        differs = rules.varies_within(values, key.codes, key.first)
        if differs.any():
            differs = np.asarray(differs.reshape(len(differs), -1).any(axis=1))
            faulty = np.unique(key.codes[differs])
            ids = some(map(quoted, key.index()[faulty[:5]]), len(faulty))
            reader.faults.add(
                f"{subject} varies within {plural(len(faulty), 'household')} "
                f"({', '.join(map(str, key.names))} {ids}), in {reader.rows(differs)}.{hint}"
            )
        return values.take(key.first, axis=0)

    def numbers(
        self, reader: Reader, spec: Column, role: str, checks: tuple[rules.Rule, ...] = rules.COUNT
    ) -> Floats:
        subject = f"{role}={quoted(reader.series(spec, role).name)}"
        return self.collapse(reader, reader.numbers(spec, role, checks), subject)

    def base_weights(self, reader: Reader, weight: Column | None, role: str = "weight") -> Floats:
        """1 by default, and also where the column is faulty, so that other checks can go on."""
        if weight is not None:
            with reader.faults.collecting():
                # A copy, because the result outlives the call and the frame may change.
                return self.numbers(reader, weight, role).copy()
        return constant(1, self.size)

    def groups(self, reader: Reader, key: Key, role: str, hint: str = "") -> Ints:
        """The group of each unit."""
        if not key.columns:
            return np.zeros(self.size, np.intp)
        names: list[Hashable] = key.names
        subject = f"{role}={quoted(names[0]) if len(names) == 1 else names}"
        return self.collapse(reader, key.codes, subject, hint)


def _steady_in_runs(values: NDArray[Any], starts: Ints) -> bool:
    """A quick way to see that nothing varies, where each household's rows stand together."""
    changes = values[1:] != values[:-1]
    changes[starts[1:] - 1] = False
    return not changes.any()
