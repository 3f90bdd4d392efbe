"""The places that options name: a heading, "column B", "row 8" or "sheet"."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cache, reduce
from math import prod
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Ints
from pdcalib.columns.labels.spelling import assignments, closest, is_total_word, plain, quoted
from pdcalib.errors import InputError, some
from pdcalib.totals_files.cells.entries import Labels
from pdcalib.totals_files.cells.grids import Cells, Grid, any_filled, filled, letters
from pdcalib.totals_files.cells.notes import Notes

# Headings are looked for among this many rows, and this many stand over one another at most.
_HEAD_ROWS, _DEEPEST_HEADER = 100, 10


class AbsentError(InputError):
    """A sheet lacks a place that an option names."""


class Place(NamedTuple):
    """`heading` is the row in which a column's heading was found, or -1."""

    kind: Literal["column", "row", "sheet"]
    at: int = 0
    heading: int = -1

    @property
    def last_of_header(self) -> int:
        return self.at if self.kind == "row" else self.heading

    def by_entry(self, sheets: Ints, rows: Ints, columns: Ints) -> Ints:
        """The position in its line of labels."""
        return {"column": rows, "row": columns, "sheet": sheets}[self.kind]


def by_position(grid: Grid, spec: Hashable, option: str) -> Place | None:
    form = r"column ([a-z]{1,3})|row ([1-9]\d*)|sheet"
    if not isinstance(spec, str) or not (found := re.fullmatch(form, spec.strip().lower())):
        return None
    if found[1]:
        at = reduce(lambda sofar, own: 26 * sofar + ord(own) - ord("a") + 1, found[1], 0) - 1
        place = Place("column", at)
    else:
        place = Place("row", int(found[2]) - 1) if found[2] else Place("sheet")
    if place.kind == "sheet" and grid.sheet is None:
        return None
    height, width = grid.cells.shape
    if place.at >= (height if place.kind == "row" else width):
        end = f"row {height} and column {letters(width - 1)}"
        raise AbsentError(f"{option}= names {spec!r}, but {_name(grid)} ends at {end}.")
    return place


def locate(grid: Grid, spec: Hashable, option: str) -> Place:
    if (place := by_position(grid, spec, option)) is not None:
        return place
    if grid.frame is not None and spec is not None and spec in grid.frame.columns.names:
        return Place("row", grid.frame.columns.names.index(spec))
    row, columns = find_heading(grid, spec, option)
    if columns[1:]:
        others = some((f'"column {letters(own)}"' for own in columns), len(columns))
        raise InputError(
            f"{option}= names {quoted(spec)}, which heads {others}. Name one of those."
        )
    return Place("column", columns[0], row)


def find_heading(
    grid: Grid, heading: Hashable, option: str, taken: Sequence[int] = ()
) -> tuple[int, list[int]]:
    """The first row that has it outside the columns `taken`, and where. Its own spelling wins."""
    if not isinstance(heading, Hashable):
        raise InputError(
            f'{option}= takes a heading, "column B", "row 8" or "sheet", not {heading!r}.'
        )
    wanted, key, seen = plain(heading), cache(plain), dict[Any, None]()
    for row, cells in enumerate(
        grid.cells[: max(min(_HEAD_ROWS, 50_000 // grid.cells.shape[1]), 20)]
    ):
        own = {c: cell for c, cell in enumerate(cells) if cell is not None and c not in taken}
        if alike := [column for column, cell in own.items() if key(cell) == wanted]:
            return row, [column for column in alike if own[column] == heading] or alike
        seen |= dict.fromkeys(own.values() if row < 2 * _DEEPEST_HEADER else ())
    guess = closest(heading, seen, 0.7)
    raise AbsentError(
        f"{option}= names {quoted(heading)}, which heads no {'other ' * bool(taken)}column of "
        f"{_name(grid)}." + (f" Did you mean {guess}?" if guess and isinstance(wanted, str) else "")
    )


def _name(grid: Grid) -> str:
    return "the file" if grid.sheet is None else f"the sheet {grid.sheet!r}"


def along_row(grid: Grid, row: int, first: int) -> Cells:
    """A merged heading reaches right, as far as the headings above it do. Stubs end at `first`."""
    cells = grid.cells[max(row - _DEEPEST_HEADER, 0) : row + 1]
    starts = any_filled(cells, 0)
    starts[: first + 1] = True
    return np.asarray(cells[-1, _last_of(starts)])


def _last_of(marked: Bools) -> Ints:
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked)), 0))


def _down_column(grid: Grid, column: int, stubs: Sequence[int], start: int) -> Cells:
    """A blank repeats the label above, if there is one to its right and no new one to its left."""
    cells = grid.cells[:, column]
    inner, outer = [c for c in stubs if c > column], [c for c in stubs if c < column]
    if not inner or grid.frame is not None or (written := filled(cells))[start:].all():
        return cells
    starts = written | any_filled(grid.cells[:, outer], 1)
    starts[: start + 1] = True
    return np.where(any_filled(grid.cells[:, inner], 1), cells[_last_of(starts)], cells)


def labels_at(grid: Grid, place: Place, stubs: Sequence[int], start: int) -> Labels:
    """By row, by column or for the sheet. The body begins at the row `start`."""
    if place.kind == "sheet":
        return Labels.of([grid.sheet])
    if place.kind == "row":
        first = next(column for column in range(len(stubs) + 1) if column not in stubs)
        cells = along_row(grid, place.at, first)
        cells[list(stubs)] = None
        return Labels.of(cells)
    return Labels.of(_down_column(grid, place.at, stubs, start))


class Filter:
    """`where=`. Each value that it lists must turn up on some sheet."""

    def __init__(self, where: Mapping[Any, Any] | None, notes: Notes) -> None:
        self._notes = notes
        self.wanted = {
            spec: list(dict.fromkeys(own)) if pd.api.types.is_list_like(own) else [own]
            for spec, own in (where or {}).items()
        }
        for spec, values in self.wanted.items():
            if values[1:] and (sums := list(filter(is_total_word, values))):
                raise InputError(
                    f"where= lists {quoted(sums[0])} for {quoted(spec)} beside other values, "
                    "which would then count twice."
                )
        self._seen: dict[Hashable, dict[Any, None]] = {spec: {} for spec in self.wanted}

    def parts(self, spec: Hashable, labels: Labels, start: int = 0) -> Ints:
        """For each position, which of the values it has, or -1. Those from `start` on are seen."""
        found, keys = labels.matched(self.wanted[spec]), set(map(plain, self.wanted[spec]))
        met = Labels(labels.codes[start:], labels.distinct).in_use
        self._seen[spec] |= {
            own: None for own, used in zip(labels.distinct, met, strict=True) if used
        }
        for own in np.flatnonzero(met & (found < 0)):
            if plain(label := labels.distinct[own]) in keys:
                self._notes.skip(f"{shown(label)} in {quoted(spec)}, which where= spells otherwise")
        return found[labels.codes]

    def joined(self, parts: Iterable[Ints], length: int) -> Ints:
        """Of entries that are kept, from their parts in each condition."""
        found = np.zeros(length, np.intp)
        for own, values in zip(parts, self.wanted.values(), strict=True):
            found = found * len(values) + own
        return found

    def lacks(self, spec: Hashable) -> list[Any]:
        seen, values = [*self._seen.get(spec, ())], self.wanted.get(spec, [])
        found = set(Labels(np.zeros(0, np.intp), [*seen, None]).matched(values)[:-1].tolist())
        return [own for position, own in enumerate(values) if position not in found]

    def check(self) -> None:
        for spec, values in self.wanted.items():
            seen = [own for own in self._seen[spec] if own is not None]
            if not values:
                raise InputError(f"where= lists no value for {quoted(spec)}.")
            if lacking := self.lacks(spec):
                first = quoted(lacking[0])
                raise InputError(
                    f"where= asks for {first} in {quoted(spec)}, which has "
                    f"{some(map(shown, seen), len(seen), 8) or 'only blanks'}."
                )

    def check_kept(self, parts: Ints) -> None:
        """A value may be in the file, and yet in no row that passes the other conditions."""
        lists = {spec: values for spec, values in self.wanted.items() if values[1:]}
        shape = [len(values) for values in lists.values()]
        if not lists or len(kept := np.unique(parts)) == prod(shape):
            return
        for (spec, values), own in zip(lists.items(), np.unravel_index(kept, shape), strict=True):
            if len(absent := np.setdiff1d(np.arange(len(values)), own)):
                raise InputError(
                    f"where= lists {quoted(values[absent[0]])} for {quoted(spec)}, but the other "
                    "conditions leave it no number. Leave it out, or change them."
                )
        gap = np.unravel_index(np.setdiff1d(np.arange(len(kept) + 1), kept)[0], shape)
        values = [own[position] for own, position in zip(lists.values(), gap, strict=True)]
        self._notes.add(f"found nothing to add for ({assignments([*lists], values)}) of where=.")


def shown(cell: Any) -> str:
    """A cell as it would be typed in an option."""
    if isinstance(cell, float) and not cell.is_integer():
        return f"{cell:.12g}"
    key = plain(cell)
    return quoted(cell) if isinstance(cell, str) else repr(key if key != "" else None)
