"""The units that get one weight each: households, or else single rows."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pdcalib.arrays import Bools, Floats, Ints, constant, pick
from pdcalib.columns import rules
from pdcalib.columns.codes import Key, encode_column
from pdcalib.columns.identity import RowIdentity
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.reader import Reader
from pdcalib.columns.rules import ConstantInHousehold
from pdcalib.columns.source import Column, Columns

# A judgement. Weights that are scaled to the sample average 1. Those that sum to the population
# average less than this only if over half of it was sampled.
_LEAST_MEAN_WEIGHT = 2
# pandas reads the 0 of a SAS transport file as this, the least number of IBM's format.
_SAS_ZERO = 16.0**-65
# A judgement. It takes in that number after any rescaling, and is far below what a sum can show.
_NEGLIGIBLE_SHARE = 1e-60


def with_true_zeros(weights: Floats) -> Floats:
    """The weights, with 0 for those that are 0 in all but name; the same array if none is."""
    lowest = weights.min(initial=np.inf)
    largest = max(weights.max(initial=0), -lowest)
    all_zero = abs(largest - _SAS_ZERO) < 1e-6 * _SAS_ZERO
    limit = 2 * largest if all_zero else _NEGLIGIBLE_SHARE * largest
    if lowest >= limit or not np.isfinite(limit):
        return weights
    tiny = (weights < limit) & (weights > -limit) & (weights != 0)
    return np.where(tiny, 0.0, weights) if tiny.any() else weights


def is_relative(weights: Floats) -> bool:
    """Whether the weights other than 0 are too small to tell the population's size."""
    return bool(weights.sum() < _LEAST_MEAN_WEIGHT * np.count_nonzero(weights))


@dataclass(frozen=True)
class Units:
    """The households of a frame, as its columns `ids` give them; without them, its rows."""

    rows: pd.Index
    households: Key | None = None
    ids: Sequence[Column] = ()

    @classmethod
    def read(cls, reader: Reader, household: Columns | None) -> Units:
        """The households; single rows where the ids are faulty, so that other checks can go on."""
        ids = reader.listed(household)
        with reader.faults.collecting():
            key = reader.key(ids, "household")
            if ids:
                known = all(column.missing is None for column in key.columns)
                return cls(reader.frame.index, key if known else None, ids)
        return cls(reader.frame.index)

    @property
    def size(self) -> int:
        return len(self.rows) if self.households is None else self.households.size

    @property
    def noun(self) -> str:
        return "row" if self.households is None else "household"

    @property
    def why_none(self) -> str:
        """The reason that messages give for an area without units."""
        return "the data have no rows there"

    @property
    def is_first(self) -> Bools:
        """Whether each row is the one that stands for its unit, (rows,)."""
        first = np.zeros(len(self.rows), bool)
        first[self.first] = True
        return first

    @property
    def of_row(self) -> Ints:
        return np.arange(self.size) if self.households is None else self.households.codes

    @property
    def first(self) -> Ints:
        return np.arange(self.size) if self.households is None else self.households.first

    @cached_property
    def order(self) -> Ints:
        """The units in order: households by id, and rows as they stand."""
        return np.arange(self.size) if self.households is None else self.households.order

    def index(self) -> pd.Index:
        return self.rows if self.households is None else self.households.index()

    def canonical_order(self, frame: pd.DataFrame) -> Ints:
        """The units in an order that shuffling the rows does not change, for anything random."""
        if self.households is not None:
            return self.order
        if self.rows.is_unique and self.rows.is_monotonic_increasing:
            return np.arange(self.size)
        levels = [pd.Series(self.rows.get_level_values(i)) for i in range(self.rows.nlevels)]
        keys = [encode_column(level).in_order().codes for level in levels]
        if not self.rows.is_unique:
            try:
                hashes = pd.util.hash_pandas_object(frame, index=False)
            except TypeError:
                # Lists, such as the answers to a multiple-choice question, have no hash.
                hashes = pd.util.hash_pandas_object(frame.astype(str), index=False)
            keys.append(hashes.to_numpy())
        return np.lexsort(keys[::-1])

    def identity(
        self, reader: Reader, weights: Floats, inputs: list[Hashable] | None
    ) -> RowIdentity:
        """The identity of weights (rows,) made from the reader's frame. That must be a snapshot."""
        named = all(map(reader.has, self.ids))
        return RowIdentity(reader.frame, weights, inputs, list(self.ids) if named else [])

    def to_rows(self, values: NDArray[Any]) -> NDArray[Any]:
        return values if self.households is None else pick(values, self.households.codes)

    def series(self, values: NDArray[Any], name: str) -> pd.Series:
        """A Series over the frame's rows, from one value per unit."""
        spread = self.to_rows(values)
        copy = spread is values or not spread.flags.writeable
        return pd.Series(spread, self.rows, name=name, copy=copy)

    def of(self, values: NDArray[Any]) -> NDArray[Any]:
        """Each unit's value, from values by row that do not vary within a household."""
        return values if self.households is None else pick(values, self.households.first)

    def collapse(self, reader: Reader, values: NDArray[Any], role: str) -> NDArray[Any]:
        """Each unit's value, from an array (rows, ...) that must not vary within a household."""
        if self.ids:
            shown = values if values.ndim == 1 else values[:, 0]
            column = pd.Series(shown, self.rows, name=role, copy=False)
            constancy = ConstantInHousehold(self.ids, [column], lambda _: values, f"{role}=")
            reader.faults.require(constancy.rule())
        return self.of(values)

    def numbers(
        self, reader: Reader, spec: Column, role: str, checks: rules.Tests = rules.COUNT
    ) -> Floats:
        """Each unit's number in the column, which must not vary within a household."""
        values = reader.numbers(spec, role, checks)
        self.require_constant_numbers(reader, spec, role, reader.subject(spec, role))
        return self.of(values)

    def require_constant_numbers(
        self, reader: Reader, spec: Column, role: str, subject: str, hint: str = ""
    ) -> None:
        if self.ids:
            read = partial(rules.read_floats, spec, role)
            reader.faults.require(ConstantInHousehold(self.ids, [spec], read, subject, hint).rule())

    def require_constant_classes(
        self, reader: Reader, specs: Sequence[Column], role: str, subject: str, hint: str = ""
    ) -> None:
        if self.ids:
            read = partial(rules.read_codes, specs, role)
            reader.faults.require(ConstantInHousehold(self.ids, specs, read, subject, hint).rule())

    def flags(self, reader: Reader, spec: Column, role: str) -> Bools:
        return np.asarray(self.numbers(reader, spec, role, rules.FLAG) == 1)

    def base_weights(
        self, reader: Reader, weight: Column | None, role: str = "weight", *, signed: bool = False
    ) -> Floats:
        """Each unit's weight; 1 without a column or with a faulty one, so that checks can go on."""
        if weight is not None:
            with reader.faults.collecting():
                checks = rules.AMOUNT if signed or rules.in_replicate.get() else rules.COUNT
                # A copy, because the result outlives the call and the frame may change.
                return with_true_zeros(self.numbers(reader, weight, role, checks)).copy()
        return constant(1, self.size)

    def groups(self, reader: Reader, spec: Columns | None, role: str, hint: str = "") -> Ints:
        """The group of each unit, as `reader.key` numbers them."""
        key = reader.grouping(spec, role)
        if not key.columns:
            return np.zeros(self.size, np.intp)
        subject = f"{role}={quoted(key.names[0]) if len(key.names) == 1 else key.names}"
        self.require_constant_classes(reader, reader.listed(spec), role, subject, hint)
        return self.of(key.codes)
