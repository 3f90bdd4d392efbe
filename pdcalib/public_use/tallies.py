"""Totals of a public file's kept columns, on its own rows or on those of the frame."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints, Sparse
from pdcalib.columns.codes import Coded, Key, encode_column
from pdcalib.columns.labels.spelling import text
from pdcalib.columns.numerals import MAX_CLASS_CODES, is_numeric
from pdcalib.estimation.statistics.sums import Sum

# Judgements. A column with more classes has no figures that readers would publish, and a class of
# fewer households has none that they could rely on.
MOST_CLASSES, FEWEST_HOUSEHOLDS = 50, 30


def as_amounts(column: pd.Series) -> Floats:
    """The numbers, with 0 for blanks."""
    return np.asarray(np.nan_to_num(column.to_numpy(float, na_value=np.nan), posinf=0, neginf=0))


def households_in(sums: Sparse) -> Ints:
    """How many households add something to each column of (households, totals)."""
    return np.bincount(sums.indices[sums.data != 0], minlength=sums.shape[1])


@dataclass(frozen=True)
class Tally:
    """The count of rows or of `households`, or their sum `of` an amount, by crossed `classes`."""

    classes: tuple[Hashable, ...] = ()
    of: Hashable = None
    households: bool = False

    @property
    def names(self) -> list[Hashable]:
        return [*self.classes, *[self.of] * (self.of is not None)]

    def __str__(self) -> str:
        crossed = " × ".join(map(text, self.classes))
        if self.of is None:
            return crossed
        return f"{text(self.of)} by {crossed}" if crossed else text(self.of)


@dataclass
class KeptColumns:
    """The kept columns on some rows. Each household has one row that `is_first`."""

    columns: dict[Hashable, pd.Series]
    is_first: Bools
    _coded: dict[Hashable, Coded] = field(default_factory=dict)
    _keys: dict[tuple[Hashable, ...], Key] = field(default_factory=dict)

    def coded(self, name: Hashable) -> Coded:
        if name not in self._coded:
            self._coded[name] = encode_column(self.columns[name])
        return self._coded[name]

    def holds_amounts(self, name: Hashable) -> bool:
        return is_numeric(self.columns[name]) and self.coded(name).size > MAX_CLASS_CODES

    @property
    def class_names(self) -> tuple[Hashable, ...]:
        return tuple(name for name in self.columns if not self.holds_amounts(name))

    def key(self, classes: tuple[Hashable, ...]) -> Key:
        if classes not in self._keys:
            self._keys[classes] = Key([*map(self.coded, classes)], len(self.is_first))
        return self._keys[classes]

    def with_amounts(self, amounts: dict[Hashable, Floats]) -> KeptColumns:
        """The same columns, but for these."""
        changed = {name: pd.Series(values, name=name) for name, values in amounts.items()}
        coded = {name: column for name, column in self._coded.items() if name not in changed}
        return KeptColumns(self.columns | changed, self.is_first, coded)

    def one_way(self) -> list[Tally]:
        """A tally of rows for each column of amounts, and for each of not too many classes."""
        return [
            Tally(of=name) if self.holds_amounts(name) else Tally((name,))
            for name in self.columns
            if self.holds_amounts(name) or self.coded(name).size <= MOST_CLASSES
        ]

    def sum(self, tally: Tally, classes: Ints | None = None, size: int = 0) -> Sum:
        """The tally as a `Sum`. Its `classes` may be given, if they are numbered elsewhere."""
        if classes is None:
            classes, size = self.key(tally.classes).codes, self.key(tally.classes).size
        domain = np.where(self.is_first, classes, -1) if tally.households else classes
        values = None if tally.of is None else as_amounts(self.columns[tally.of])
        return Sum(domain, size, values)
