"""How the columns of a frame relate to those of an earlier state of it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import pandas as pd

from pdcalib.arrays import Ints, first_of
from pdcalib.columns.codes import Coded, group
from pdcalib.columns.numerals import is_numeric
from pdcalib.columns.rules import varies_within
from pdcalib.columns.source import Source
from pdcalib.errors import InputError


class Comparison:
    """Named index levels count as columns. A change of type alone is no change."""

    def __init__(self, now: pd.DataFrame, then: pd.DataFrame) -> None:
        self.now, self.then = Source(now), Source(then)
        self._translated: dict[Hashable, Ints] = {}

    @cached_property
    def earlier(self) -> list[Hashable]:
        return _usable(self.then)

    @cached_property
    def common(self) -> list[Hashable]:
        present = set(_usable(self.now))
        return [name for name in self.earlier if name in present]

    def old(self, name: Hashable) -> Coded:
        return self.then.coded(name, "")

    def translated(self, name: Hashable) -> Ints:
        """Each present value's code in the earlier column, or -1."""
        if name not in self._translated:
            new = self.now.coded(name, "")
            self._translated[name] = _positions(new, self.old(name))[new.codes]
        return self._translated[name]

    def same(self, name: Hashable, rows: Ints | None) -> bool:
        """Whether each row holds what its earlier row held. None stands for all rows, in order."""
        now, then = self.now.series(name, ""), self.then.series(name, "").array
        then = then if rows is None else then.take(rows)
        if now.dtype == self.then.series(name, "").dtype:
            return bool(now.array.equals(then))
        if is_numeric(now) and is_numeric(before := pd.Series(then, copy=False)):
            narrow = before.dtype.kind == "f" and getattr(now.dtype, "itemsize", 8) == 4
            ours, theirs = (
                c.to_numpy(np.float32 if narrow else float, na_value=np.nan) for c in (now, before)
            )
            return np.array_equal(ours, theirs, equal_nan=True)
        codes = self.old(name).codes
        return np.array_equal(self.translated(name), codes if rows is None else codes[rows])

    def is_recoding(self, name: Hashable, rows: Ints) -> bool:
        """Whether rows that had one value still have one value."""
        old = self.old(name)
        return self.is_constant_within(name, old.codes[rows], old.size)

    def is_constant_within(self, name: Hashable, groups: Ints, count: int) -> bool:
        codes = self.now.coded(name, "").codes
        return not varies_within(codes, groups, first_of(groups, count)).any()

    def has_only_old_values(self, name: Hashable) -> bool:
        return bool(self.translated(name).min() >= 0)

    def kinds(self, names: Sequence[Hashable]) -> tuple[Ints, int]:
        """The earlier rows, numbered by their values in these columns."""
        columns = [self.old(name) for name in names]
        return group([c.codes for c in columns], [c.size for c in columns], self.then.length)

    def joint_kinds(self, names: Sequence[Hashable]) -> tuple[Ints, Ints, int]:
        """As `kinds`, for the present rows too; the columns must have only old values."""
        codes = [np.concatenate([self.translated(n), self.old(n).codes]) for n in names]
        sizes = [self.old(name).size for name in names]
        kind, count = group(codes, sizes, self.now.length + self.then.length)
        return kind[: self.now.length], kind[self.now.length :], count


def _usable(source: Source) -> list[Hashable]:
    """Neither repeated nor holding collections."""
    frame = source.frame
    names = frame.columns[~frame.columns.duplicated(keep=False)].tolist()
    names += [n for n in frame.index.names if n is not None and n not in frame.columns]
    opaque = {n for n, dtype in frame.dtypes.items() if dtype.kind == "O"}
    return [name for name in names if name not in opaque or _is_hashable(source, name)]


def _is_hashable(source: Source, name: Hashable) -> bool:
    column = source.series(name, "")
    if isinstance(column.dtype, pd.CategoricalDtype | pd.StringDtype):
        return True
    try:
        source.coded(name, "")
    except InputError:
        return False
    return True


def _positions(new: Coded, old: Coded) -> Ints:
    """Of the new labels among the old, by value or else as text."""
    ours, theirs = (_known_labels(column) for column in (new, old))
    found = np.full(len(ours), -1)
    for as_type in (None, np.float32, str):
        if as_type is np.float32 and not (ours.dtype == np.float32 and theirs.dtype.kind == "f"):
            continue
        with suppress(TypeError, ValueError, pd.errors.InvalidIndexError):
            pair = [
                labels if as_type is None else labels.astype(as_type) for labels in (theirs, ours)
            ]
            found = np.where(found < 0, pair[0].get_indexer(pair[1]), found)
        if found.min(initial=0) >= 0:
            break
    return np.append(found, -1 if old.missing is None else old.missing)


def _known_labels(column: Coded) -> pd.Index:
    labels = column.labels[: column.missing]
    labels = labels.categories[labels.codes] if isinstance(labels, pd.CategoricalIndex) else labels
    # Intervals would take in the numbers that lie inside them.
    return labels.astype(object) if isinstance(labels, pd.IntervalIndex) else labels
