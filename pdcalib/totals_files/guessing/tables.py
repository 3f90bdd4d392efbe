"""Finding the long and two-way tables of a sheet, among its titles and footnotes."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from pdcalib.arrays import Bools, Ints
from pdcalib.columns.labels.spelling import is_total_word, plain
from pdcalib.totals_files.arguments import FileArguments
from pdcalib.totals_files.cells.entries import Labels
from pdcalib.totals_files.cells.grids import CellGrid, any_filled, filled
from pdcalib.totals_files.cells.notes import Notes
from pdcalib.totals_files.clues import Clues
from pdcalib.totals_files.guessing.columns import first_rows, propose_columns
from pdcalib.totals_files.layout import FileLayout

_DEEPEST_HEADER = 5


def propose_tables(
    grid: CellGrid, clues: Clues, arguments: FileArguments, notes: Notes
) -> list[FileLayout]:
    layouts, done = list[FileLayout](), 0
    for header, start, stop in _Headers(grid, clues, arguments.values).tables():
        for row in (row for row in range(done, start) if row not in header):
            notes.skip_row(grid, row)
        rows_seen = {row: grid.cells[row] for row in first_rows(grid, start, stop)}
        body = [row for row, cells in rows_seen.items() if any(map(clues.is_numeral, cells))]
        remarks = [r for r in body if clues.is_remark(rows_seen[r][filled(rows_seen[r])][0])]
        if not (body := body if len(remarks) > len(body) / 2 else sorted(set(body) - set(remarks))):
            continue
        proposed = propose_columns(grid, header, body, range(start, stop), clues, arguments, notes)
        if proposed[0].classes:
            columns = np.concatenate([layout.columns for layout in proposed])
            rows = _rows_with_entries(replace(proposed[0], columns=columns), clues, notes)
            layouts += [_with_merging(replace(layout, rows=rows), clues) for layout in proposed]
            done = stop
    for row in range(done, len(grid.cells)) if layouts else ():
        notes.skip_row(grid, row)
    return layouts


class _Headers:
    """Splits a sheet into headers and bodies. An anchor is a row that names a variable."""

    def __init__(self, grid: CellGrid, clues: Clues, values: Hashable) -> None:
        self._grid, self._rows, self._clues, self._values = grid, grid.cells, clues, values

    def tables(self) -> Iterator[tuple[list[int], int, int]]:
        """The rows of each header, and where its body starts and stops."""
        rows = self._rows
        anchor = self._next_anchor(0, {})
        if anchor is None and (guess := self._start_without_names()) is not None:
            yield self._header(guess, 0), guess, len(rows)
        floor = 0
        while anchor is not None:
            named = self._variables(anchor)
            start = next((r for r in range(anchor + 1, len(rows)) if self._is_data(r, named)), None)
            if start is None:
                return
            while start - 1 > anchor and self._lacks_only_numbers(start - 1, named):
                start -= 1
            header = self._header(start, floor, anchor)
            for row in header:
                named |= self._variables(row)
            anchor = self._next_anchor(start, named)
            floor = len(rows) if anchor is None else self._top_of(anchor, start)
            yield header, start, floor

    def _variables(self, row: int) -> dict[int, Hashable]:
        """The variable that each cell of the row names, by column."""
        names = enumerate(map(self._clues.names_in, self._rows[row].tolist()))
        return {column: variables[0] for column, variables in names if variables}

    def _n_filled(self, row: int) -> int:
        return sum(cell is not None for cell in self._rows[row])

    def _has_label(self, row: int, named: dict[int, Hashable]) -> bool:
        return any(self._clues.is_label(name, self._rows[row][c]) for c, name in named.items())

    def _is_heading(self, row: int, named: dict[int, Hashable]) -> bool:
        """Whether the row names a column of the data. A label may read like such a name."""
        cells, is_label = self._rows[row], self._clues.is_label
        naming = (c for c in self._variables(row) if not is_total_word(cells[c]))
        return not all(c in named and is_label(named[c], cells[c]) for c in naming)

    def _next_anchor(self, start: int, named: dict[int, Hashable]) -> int | None:
        """The next row that names a variable. Beyond the first rows, only labels are looked at."""
        near = first_rows(self._grid, start, len(self._rows))
        stubs = self._rows[near.stop :, : max(named, default=0) + 1]
        codes, distinct = Labels.of(stubs.ravel())
        is_name = np.array([bool(self._clues.names_in(cell)) for cell in distinct])
        far = near.stop + np.flatnonzero(is_name[codes].reshape(stubs.shape).any(axis=1))
        return next((r for r in (*near, *far.tolist()) if self._is_heading(r, named)), None)

    def _has_number(self, row: int) -> bool:
        return self._n_filled(row) > 1 and any(map(self._clues.is_numeral, self._rows[row]))

    def _is_data(self, row: int, named: dict[int, Hashable]) -> bool:
        """Whether the row has a number, and a label at the left, where headings have none."""
        if not self._has_number(row) or self._is_heading(row, named):
            return False
        below = filter(self._has_number, range(row, min(row + _DEEPEST_HEADER, len(self._rows))))
        left = min(c for r in below for c, cell in enumerate(self._rows[r]) if cell is not None)
        return self._rows[row][left] is not None

    def _lacks_only_numbers(self, row: int, named: dict[int, Hashable]) -> bool:
        """Whether the row's label heads the rows below, or has a dash for its number."""
        left = next((c for c, cell in enumerate(self._rows[row + 1]) if cell is not None), 0)
        labelled = any(cell is not None for cell in self._rows[row][: left + 1])
        return labelled and self._has_label(row, named) and not self._is_heading(row, named)

    def _header(self, start: int, floor: int, anchor: int | None = None) -> list[int]:
        """The rows of the header above `start`. A blank row ends it, as does a one-cell title."""
        header: list[int] = []
        left = min(c for c, cell in enumerate(self._rows[start]) if cell is not None)
        for row in range(start - 1, floor - 1, -1):
            if not self._n_filled(row) and (not header or (anchor is not None and row > anchor)):
                continue
            wide = any(cell is not None for cell in self._rows[row][left + 1 :])
            remark = self._clues.is_remark(self._rows[row][left]) and bool(header)
            belongs = (wide and not remark) or self._variables(row)
            if not belongs or len(header) == _DEEPEST_HEADER:
                if anchor is not None and row > anchor:
                    continue
                break
            header.append(row)
        return header[::-1]

    def _top_of(self, anchor: int, floor: int) -> int:
        """The first row of the anchor's header. Rows above the names have nothing at the left."""
        left = min(self._variables(anchor))
        for above in range(anchor - 1, floor, -1):
            if not self._n_filled(above) or any(self._rows[above][: left + 1]):
                break
            anchor = above
        return anchor

    def _start_without_names(self) -> int | None:
        """The first row of numbers that is no header, where no cell names a column."""
        clues = self._clues

        @cache
        def owners(column: int, start: int) -> list[Hashable]:
            return clues.owners(self._rows[start:, column])

        for row in first_rows(self._grid, 0, len(self._rows)):
            cells = [cell for cell in self._rows[row] if cell is not None]
            if self._is_data(row, {}) and not clues.is_remark(cells[0]):
                if clues.is_numeral(cells[0]):
                    return row
                known = any(clues.is_label(name, cells[0]) for name in clues.class_names)
                column = self._rows[row].tolist().index(cells[0])
                start = min(row, _DEEPEST_HEADER * 4)
                if known and any(clues.is_label(name, cells[0]) for name in owners(column, start)):
                    return self._start_above(row)
        return None

    def _start_above(self, row: int) -> int:
        """The start of a body that may open, above `row`, with classes that the data lack."""
        top = row
        while top and self._is_data(top - 1, {}):
            top -= 1
            if self._values is not None and plain(self._values) in map(plain, self._rows[top]):
                return top + 1
        return top + 1 if row - top > 2 else row


def _rows_with_entries(layout: FileLayout, clues: Clues, notes: Notes) -> Ints:
    """The rows that hold totals. Unknown labels may be a class the sample lacks, or a note."""
    cells, rows = layout.grid.cells, layout.rows
    stubs = {name: place.at for name, place in layout.classes.items() if place.kind == "column"}
    is_kept: Bools = np.zeros(len(cells), bool)
    for name, column in stubs.items():
        codes, distinct = Labels.of(cells[rows, column])
        is_kept[rows] |= np.array(
            [clues.is_label(name, c) or clues.is_sum(name, c) for c in distinct]
        )[codes]

    def has_numbers(row: int) -> bool:
        return any(clues.is_numeral(cells[row, column]) for column in layout.columns)

    known = rows[is_kept[rows]] if stubs else rows
    last = next((row for row in known[::-1] if has_numbers(row)), len(cells))
    unknown = rows[~is_kept[rows]]
    for row in unknown[any_filled(cells[unknown], 1)].tolist():
        first = next(cell for cell in cells[row] if cell is not None)
        is_note = row > last and (not is_kept[row - 1] or clues.is_remark(first))
        is_kept[row] = has_numbers(row) and not is_note
        if not is_kept[row]:
            notes.skip_row(layout.grid, row)
    return np.flatnonzero(is_kept)


def _with_merging(layout: FileLayout, clues: Clues) -> FileLayout:
    """The layout, whose blank labels may be a missing class if the data have missing values."""
    stubs = {name: place for name, place in layout.classes.items() if place.kind == "column"}
    lacking, rows = [*map(clues.has_missing, stubs)], layout.rows
    if not any(lacking):
        return layout
    # One row without any label is a grand total, but several are each a group's missing class.
    unlabelled = ~filled(layout.grid.cells[rows[:, None], layout.lines("column")]).any(axis=1)
    if lacking[-1] and unlabelled.sum() > 1:
        layout = replace(layout, inner=layout.columns.tolist())
    classes = np.array([layout.labels(place).codes[rows] for place in stubs.values()])
    repeats = np.unique(classes, axis=1).shape[1] < len(rows)
    return replace(layout, is_merged=not (repeats and any(lacking[:-1])))
