"""The numbers of one margin, each with its labels and its place in the file."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints, first_of, sum_by
from pdcalib.columns.codes import group
from pdcalib.columns.labels.spelling import assignments, may_be_one, plain
from pdcalib.totals_files.cells.grids import Cells, Grid


class Labels(NamedTuple):
    """A blank is the label None."""

    codes: Ints
    distinct: list[Any]

    @classmethod
    def of(cls, cells: Cells | Iterable[Any]) -> Labels:
        cells = cells if isinstance(cells, np.ndarray) else np.fromiter(cells, object)
        codes, distinct = pd.factorize(cells)
        return cls(np.where(codes < 0, len(distinct), codes), [*distinct, None])

    @classmethod
    def joined(cls, parts: Sequence[Labels]) -> Labels:
        if len(parts) == 1:
            return parts[0]
        every, start, codes = cls.of(own for part in parts for own in part.distinct), 0, []
        for part in parts:
            codes.append(every.codes[start : (start := start + len(part.distinct))][part.codes])
        return cls(np.concatenate(codes), every.distinct)

    def take(self, chosen: Ints | Bools) -> Labels:
        return Labels(self.codes[chosen], self.distinct)

    def renamed(self, labels: Iterable[Any]) -> Labels:
        """With one for each of the distinct labels. Those that are now the same become one."""
        new = Labels.of(labels)
        return Labels(new.codes[self.codes], new.distinct)

    def matched(self, keys: Sequence[Any]) -> Ints:
        """For each distinct label, which of the keys names it, or -1.

        A key takes other spellings only if its own is not there, as "1" and "01" may be two codes.
        """
        exact = {_as_typed(key): position for position, key in enumerate(keys)}
        found = np.array([exact.get(_as_typed(own), -1) for own in self.distinct])
        taken = set(found[:-1].tolist())
        left = {plain(key): n for n, key in enumerate(keys) if n not in taken}
        for position in np.flatnonzero(found < 0) if left else ():
            key = left.get(plain(label := self.distinct[position]), -1)
            found[position] = key if key >= 0 and may_be_one(keys[key], label) else -1
        return found

    @property
    def in_use(self) -> Bools:
        return np.bincount(self.codes, minlength=len(self.distinct)) > 0


def _as_typed(label: object) -> str:
    return label.strip() if isinstance(label, str) else str(plain(label))


@dataclass(frozen=True, kw_only=True)
class Entries:
    """
    Attributes
    ----------
    places : (entries, 3), each one's grid, row and column
    part : (entries,), which of the values that `where` lists it has. The parts are summed
    values : (entries,), once they are read; NaN if the cell holds no number
    captions : the headings of the numbers
    of : the column that is totalled
    listed : whether they come from a list of variables, levels and targets
    outer : the variables whose blank labels repeat the one before
    """

    grids: list[Grid]
    labels: dict[Hashable, Labels]
    places: Ints
    part: Ints
    captions: list[str]
    values: Floats = field(default_factory=lambda: np.zeros(0))
    of: Hashable = None
    listed: bool = False
    outer: Sequence[Hashable] = ()

    def __len__(self) -> int:
        return len(self.part)

    @property
    def cells(self) -> Cells:
        found = np.empty(len(self), object)
        for position, grid in enumerate(self.grids):
            own = slice(None) if len(self.grids) == 1 else self.places[:, 0] == position
            found[own] = grid.cells[self.places[own, 1], self.places[own, 2]]
        return found

    def cell(self, entry: int) -> Any:
        sheet, row, column = self.places[entry]
        return self.grids[sheet].cells[row, column]

    def address(self, entry: int) -> str:
        sheet, row, column = self.places[entry].tolist()
        return self.grids[int(sheet)].address(row, column)

    def describe(self, entry: int, without: Hashable = None) -> str:
        names = [name for name in self.labels if name != without]
        labels = (self.labels[name].distinct[self.labels[name].codes[entry]] for name in names)
        return assignments(names, labels)

    def take(self, chosen: Ints | Bools) -> Entries:
        if chosen.dtype == bool and chosen.all():
            return self
        return replace(
            self,
            labels={name: own.take(chosen) for name, own in self.labels.items()},
            places=self.places[chosen],
            part=self.part[chosen],
            values=self.values[chosen] if len(self.values) else self.values,
        )

    def relabelled(self, name: Hashable, labels: Labels) -> Entries:
        return replace(self, labels=self.labels | {name: labels})

    def groups(self, *, without: Hashable = None, by_part: bool = True) -> tuple[Ints, int]:
        """Of the entries that have the same labels."""
        keys = [
            (own.codes, len(own.distinct)) for name, own in self.labels.items() if name != without
        ]
        keys += [(self.part, int(self.part.max(initial=0)) + 1)] * by_part
        return group([codes for codes, _ in keys], [size for _, size in keys], len(self))

    def summed(self, groups: Ints, count: int) -> Entries:
        """A sum stands at its first entry, or at one that has no number."""
        first, unread = first_of(groups, count), np.flatnonzero(np.isnan(self.values))
        first[groups[unread]] = unread
        order = np.argsort(first)
        return replace(self.take(first[order]), values=sum_by(groups, self.values, count)[order])
