"""The places that options name: a heading, "column B", "row 8" or "sheet"."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, reduce
from itertools import compress
from math import prod
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Ints
from pdcalib.columns.labels.spelling import assignments, closest, is_total_word, plain, quoted
from pdcalib.errors import InputError, some
from pdcalib.totals_files.cells.entries import Entries, Labels
from pdcalib.totals_files.cells.grids import CellGrid, Cells, any_filled, filled, letters
from pdcalib.totals_files.cells.notes import Notes

# Headings are looked for among this many rows, and this many stand over one another at most.
_HEAD_ROWS, _DEEPEST_HEADER = 100, 10


class AbsentError(InputError):
    """A sheet lacks a place that an option names."""


class Place(NamedTuple):
    """A column, a row or the sheet's name. `heading` is the row of a column's heading, or -1."""

    kind: Literal["column", "row", "sheet"]
    at: int = 0
    heading: int = -1

    @property
    def last_of_header(self) -> int:
        return self.at if self.kind == "row" else self.heading

    def by_entry(self, sheets: Ints, rows: Ints, columns: Ints) -> Ints:
        """Each entry's position in this line of labels."""
        return {"column": rows, "row": columns, "sheet": sheets}[self.kind]


def by_position(grid: CellGrid, spec: Hashable, option: str) -> Place | None:
    """The place that "column B", "row 8" or "sheet" names; None if `spec` is a heading."""
    form = r"column ([a-z]{1,3})|row ([1-9]\d*)|sheet"
    if not isinstance(spec, str) or not (match := re.fullmatch(form, spec.strip().lower())):
        return None
    if match[1]:
        at = reduce(lambda sofar, letter: 26 * sofar + ord(letter) - ord("a") + 1, match[1], 0) - 1
        place = Place("column", at)
    else:
        place = Place("row", int(match[2]) - 1) if match[2] else Place("sheet")
    if place.kind == "sheet" and grid.sheet is None:
        return None
    height, width = grid.cells.shape
    if place.at >= (height if place.kind == "row" else width):
        end = f"row {height} and column {letters(width - 1)}"
        raise AbsentError(f"{option}= names {spec!r}, but {_say_sheet(grid)} ends at {end}.")
    return place


def locate(grid: CellGrid, spec: Hashable, option: str) -> Place:
    if (place := by_position(grid, spec, option)) is not None:
        return place
    if grid.frame is not None and spec is not None and spec in grid.frame.columns.names:
        return Place("row", grid.frame.columns.names.index(spec))
    row, columns = find_heading(grid, spec, option)
    if columns[1:]:
        others = some((f'"column {letters(column)}"' for column in columns), len(columns))
        raise InputError(
            f"{option}= names {quoted(spec)}, which heads {others}. Name one of those."
        )
    return Place("column", columns[0], row)


def find_heading(
    grid: CellGrid, heading: Hashable, option: str, taken: Sequence[int] = ()
) -> tuple[int, list[int]]:
    """The first row with the heading outside the columns `taken`, and its columns there.

    Cells with the exact spelling win over others.
    """
    if not isinstance(heading, Hashable):
        raise InputError(
            f'{option}= takes a heading, "column B", "row 8" or "sheet", not {heading!r}.'
        )
    wanted, key, seen = plain(heading), cache(plain), dict[Any, None]()
    depth = max(min(_HEAD_ROWS, 50_000 // grid.cells.shape[1]), 20)
    for row, cells in enumerate(grid.cells[:depth]):
        free = {c: cell for c, cell in enumerate(cells) if cell is not None and c not in taken}
        if alike := [column for column, cell in free.items() if key(cell) == wanted]:
            return row, [column for column in alike if free[column] == heading] or alike
        seen |= dict.fromkeys(free.values() if row < 2 * _DEEPEST_HEADER else ())
    guess = closest(heading, seen, 0.7)
    raise AbsentError(
        f"{option}= names {quoted(heading)}, which heads no {'other ' * bool(taken)}column of "
        f"{_say_sheet(grid)}."
        + (f" Did you mean {guess}?" if guess and isinstance(wanted, str) else "")
    )


def row_of_headings(grid: CellGrid) -> int:
    """The first row that is over half as full as the fullest near the top."""
    counts = filled(grid.cells[: 4 * _DEEPEST_HEADER]).sum(axis=1)
    return int(np.argmax(counts >= min(counts.max(), max(0.55 * counts.max(), 2))))


def column_spec(grid: CellGrid, column: int) -> Hashable:
    """The column as an option would name it: by its heading if unique, else as "column B"."""
    row = row_of_headings(grid)
    heading, above = grid.cells[row, column], grid.cells[: row + 1].ravel().tolist()
    is_unique = heading is not None and above.count(heading) == 1
    return as_option(heading) if is_unique else f"column {letters(column)}"


def _say_sheet(grid: CellGrid) -> str:
    return "the file" if grid.sheet is None else f"the sheet {grid.sheet!r}"


def along_row(grid: CellGrid, row: int, first: int, top: int = 0) -> Cells:
    """A row's cells, with merged headings repeated to the right as far as those above reach.

    Nothing is repeated up to the column `first`, where the stubs end. Rows above `top` are no
    part of the header.
    """
    cells = grid.cells[max(row - _DEEPEST_HEADER, min(top, row)) : row + 1]
    starts = any_filled(cells, 0)
    starts[: first + 1] = True
    return np.asarray(cells[-1, _last_marked(starts)])


def _last_marked(marked: Bools) -> Ints:
    """The last marked position up to each position."""
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked)), 0))


def down_column(grid: CellGrid, column: int, stubs: Sequence[int], start: int) -> Cells:
    """A column's cells, with merged labels repeated downwards.

    A blank repeats the label above, if there is one to its right and no new one to its left.
    """
    cells = grid.cells[:, column]
    inner, outer = [c for c in stubs if c > column], [c for c in stubs if c < column]
    if not inner or grid.frame is not None or (written := filled(cells))[start:].all():
        return cells
    starts = written | any_filled(grid.cells[:, outer], 1)
    starts[: start + 1] = True
    return np.where(any_filled(grid.cells[:, inner], 1), cells[_last_marked(starts)], cells)


class Filter:
    """The conditions of `where=`. Each value that they list must turn up on some sheet."""

    def __init__(self, where: Mapping[Any, Any] | None, notes: Notes) -> None:
        self._notes = notes
        self.wanted = {
            spec: list(dict.fromkeys(values)) if pd.api.types.is_list_like(values) else [values]
            for spec, values in (where or {}).items()
        }
        for spec, values in self.wanted.items():
            if values[1:] and (sums := list(filter(is_total_word, values))):
                raise InputError(
                    f"where= lists {quoted(sums[0])} for {quoted(spec)} beside other values, "
                    "which would then count twice."
                )
        # Conditions on the place of a variable pick among its classes, and add nothing up.
        self.picking: set[Hashable] = set()
        self._seen: dict[Hashable, dict[Any, None]] = {spec: {} for spec in self.wanted}

    def parts(self, spec: Hashable, labels: Labels, start: int = 0) -> Ints:
        """Which listed value each position has, or -1. Labels from `start` on count as seen."""
        part_of, keys = labels.matched(self.wanted[spec]), set(map(plain, self.wanted[spec]))
        met = Labels(labels.codes[start:], labels.distinct).in_use
        self._seen[spec] |= dict.fromkeys(compress(labels.distinct, met))
        for code in np.flatnonzero(met & (part_of < 0)):
            if plain(label := labels.distinct[code]) in keys:
                self._notes.skip(f"{shown(label)} in {quoted(spec)}, which where= spells otherwise")
        return part_of[labels.codes]

    def joined(self, parts: Iterable[Ints], length: int) -> Ints:
        """Each kept entry's combination of listed values, from its part in each condition."""
        combined = np.zeros(length, np.intp)
        for part, values in zip(parts, self.wanted.values(), strict=True):
            combined = combined * len(values) + part
        return combined

    def lacks(self, spec: Hashable) -> list[Any]:
        """The values listed for `spec` that no sheet has shown."""
        seen, values = [*self._seen.get(spec, ())], self.wanted.get(spec, [])
        matched = set(Labels(np.zeros(0, np.intp), [*seen, None]).matched(values)[:-1].tolist())
        return [value for position, value in enumerate(values) if position not in matched]

    def check(self) -> None:
        """Raise if a condition lists no value, or one that the file lacks."""
        for spec, values in self.wanted.items():
            seen = [label for label in self._seen[spec] if label is not None]
            if not values:
                raise InputError(f"where= lists no value for {quoted(spec)}.")
            if lacking := self.lacks(spec):
                raise InputError(
                    f"where= asks for {quoted(lacking[0])} in {quoted(spec)}, which has "
                    f"{some(map(shown, seen), len(seen), 8) or 'only blanks'}."
                )

    def checked(self, tables: list[Entries]) -> list[Entries]:
        """The tables, whose parts are then only those to add up."""
        self._check_kept(np.concatenate([table.part for table in tables]))
        if not self.picking:
            return tables
        shape = [len(values) for values in self.wanted.values()]
        is_summed = np.array([spec not in self.picking for spec in self.wanted])[:, None]
        parts = (np.array(np.unravel_index(table.part, shape)) * is_summed for table in tables)
        return [replace(t, part=self.joined(p, len(t))) for t, p in zip(tables, parts, strict=True)]

    def _check_kept(self, parts: Ints) -> None:
        """Raise if the other conditions leave a value no entry. Note a combination with none."""
        lists = {spec: values for spec, values in self.wanted.items() if values[1:]}
        shape = [len(values) for values in lists.values()]
        if not lists or len(kept := np.unique(parts)) == prod(shape):
            return
        for (spec, values), used in zip(lists.items(), np.unravel_index(kept, shape), strict=True):
            if len(absent := np.setdiff1d(np.arange(len(values)), used)):
                raise InputError(
                    f"where= lists {quoted(values[absent[0]])} for {quoted(spec)}, but the other "
                    "conditions leave it no number. Leave it out, or change them."
                )
        gap = np.unravel_index(np.setdiff1d(np.arange(len(kept) + 1), kept)[0], shape)
        values = [listed[position] for listed, position in zip(lists.values(), gap, strict=True)]
        self._notes.add(f"found nothing to add for ({assignments([*lists], values)}) of where=.")


def as_option(cell: Any) -> Hashable:
    """A cell as it would be given in an option."""
    if isinstance(cell, float) and not cell.is_integer():
        return float(f"{cell:.12g}")
    return str(cell) if isinstance(cell, str) else None if (key := plain(cell)) == "" else key


def shown(cell: Any) -> str:
    return repr(as_option(cell))
