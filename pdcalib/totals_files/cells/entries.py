"""The numbers of one margin, each with its labels and its place in the file."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints, first_of, sum_by
from pdcalib.columns.codes import group
from pdcalib.columns.labels.spelling import are_same_label, assignments, plain
from pdcalib.totals_files.cells.grids import CellGrid, Cells


class Labels(NamedTuple):
    """A label for each position, as codes into `distinct`, which ends in None for a blank."""

    codes: Ints
    distinct: list[Any]

    @classmethod
    def of(cls, cells: Cells | Iterable[Any]) -> Labels:
        cells = cells if isinstance(cells, np.ndarray) else np.fromiter(cells, object)
        codes, distinct = pd.factorize(cells)
        return cls(np.where(codes < 0, len(distinct), codes), [*distinct, None])

    @classmethod
    def joined(cls, parts: Sequence[Labels]) -> Labels:
        """The parts end to end, with one code for each label."""
        if len(parts) == 1:
            return parts[0]
        pooled, start, codes = cls.of(label for part in parts for label in part.distinct), 0, []
        for part in parts:
            codes.append(pooled.codes[start : (start := start + len(part.distinct))][part.codes])
        return cls(np.concatenate(codes), pooled.distinct)

    def take(self, chosen: Ints | Bools) -> Labels:
        return Labels(self.codes[chosen], self.distinct)

    def renamed(self, labels: Iterable[Any]) -> Labels:
        """A copy with `labels` in place of the distinct ones. Any that are now equal become one."""
        new = Labels.of(labels)
        return Labels(new.codes[self.codes], new.distinct)

    def matched(self, keys: Sequence[Any]) -> Ints:
        """The position of the key that names each distinct label, or -1.

        A key takes other spellings only if its own is not there, as "1" and "01" may be two codes.
        """
        exact = {_as_typed(key): position for position, key in enumerate(keys)}
        key_of = np.array([exact.get(_as_typed(written), -1) for written in self.distinct])
        taken = set(key_of[:-1].tolist())
        unused = {plain(key): n for n, key in enumerate(keys) if n not in taken}
        for position in np.flatnonzero(key_of < 0) if unused else ():
            key = unused.get(plain(label := self.distinct[position]), -1)
            key_of[position] = key if key >= 0 and are_same_label(keys[key], label) else -1
        return key_of

    @property
    def in_use(self) -> Bools:
        return np.bincount(self.codes, minlength=len(self.distinct)) > 0


def _as_typed(label: object) -> str:
    return label.strip() if isinstance(label, str) else str(plain(label))


class Outline(NamedTuple):
    """Where one table stands: its `header` rows, and the columns and rows that the call names."""

    grid: CellGrid
    header: list[int]
    stubs: list[int]
    label_rows: list[int]
    names_sheet: bool


@dataclass(frozen=True, kw_only=True)
class Entries:
    """The numbers of one table, each with its labels and its place in the file.

    Attributes
    ----------
    places : (entries, 3), each one's outline, row and column
    part : (entries,), which of the values that `where` lists it has. The parts are summed
    values : (entries,), once they are read; NaN if the cell holds no number
    captions : the headings of the numbers
    of : the column that is totalled
    listed : whether they come from a list of variables, levels and targets
    outer : the variables whose blank labels repeat the one before
    """

    outlines: list[Outline]
    labels: dict[Hashable, Labels]
    places: Ints
    part: Ints
    captions: list[str]
    values: Floats = field(default_factory=lambda: np.zeros(0))
    of: Hashable = None
    listed: bool = False
    outer: Sequence[Hashable] = ()

    @classmethod
    def joined(cls, tables: Sequence[Entries]) -> Entries:
        """Tables of the same variables as one, such as those of several pages or sheets."""
        if len(tables) == 1:
            return tables[0]
        places = [table.places + np.array([n, 0, 0]) for n, table in enumerate(tables)]
        return replace(
            tables[0],
            outlines=[outline for table in tables for outline in table.outlines],
            labels={n: Labels.joined([t.labels[n] for t in tables]) for n in tables[0].labels},
            places=np.vstack(places),
            part=np.concatenate([table.part for table in tables]),
        )

    def __len__(self) -> int:
        return len(self.part)

    @property
    def grids(self) -> list[CellGrid]:
        return [outline.grid for outline in self.outlines]

    @property
    def cells(self) -> Cells:
        cells = np.empty(len(self), object)
        for position, grid in enumerate(self.grids):
            on_grid = slice(None) if len(self.grids) == 1 else self.places[:, 0] == position
            cells[on_grid] = grid.cells[self.places[on_grid, 1], self.places[on_grid, 2]]
        return cells

    def cell(self, entry: int) -> Any:
        sheet, row, column = self.places[entry]
        return self.grids[sheet].cells[row, column]

    def address(self, entry: int) -> str:
        sheet, row, column = self.places[entry].tolist()
        return self.grids[int(sheet)].address(row, column)

    def describe(self, entry: int, without: Hashable = None) -> str:
        """An entry's labels as text, such as "sex=F, age=30+"."""
        names = [name for name in self.labels if name != without]
        labels = (self.labels[name].distinct[self.labels[name].codes[entry]] for name in names)
        return assignments(names, labels)

    def take(self, chosen: Ints | Bools) -> Entries:
        if chosen.dtype == bool and chosen.all():
            return self
        return replace(
            self,
            labels={name: labels.take(chosen) for name, labels in self.labels.items()},
            places=self.places[chosen],
            part=self.part[chosen],
            values=self.values[chosen] if len(self.values) else self.values,
        )

    def relabelled(self, name: Hashable, labels: Labels) -> Entries:
        return replace(self, labels=self.labels | {name: labels})

    def groups(self, *, without: Hashable = None, by_part: bool = True) -> tuple[Ints, int]:
        """A code shared by entries with the same labels and part, and the number of codes."""
        variables = [labels for name, labels in self.labels.items() if name != without]
        keys = [(labels.codes, len(labels.distinct)) for labels in variables]
        keys += [(self.part, int(self.part.max(initial=0)) + 1)] * by_part
        return group([codes for codes, _ in keys], [size for _, size in keys], len(self))

    def summed(self, groups: Ints, count: int) -> Entries:
        """One entry per group, with its sum. It stands at the first, or at one with no number."""
        first, unread = first_of(groups, count), np.flatnonzero(np.isnan(self.values))
        first[groups[unread]] = unread
        order = np.argsort(first)
        return replace(self.take(first[order]), values=sum_by(groups, self.values, count)[order])
