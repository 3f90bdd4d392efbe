"""Finding the long and two-way tables of a sheet, among its titles and footnotes."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator
from functools import cache
from itertools import pairwise
from typing import Any

from pdcalib.columns.labels.spelling import is_total_word, plain
from pdcalib.totals_files.arguments import FileArguments
from pdcalib.totals_files.cells.grids import CellGrid
from pdcalib.totals_files.cells.notes import Notes
from pdcalib.totals_files.clues import Clues
from pdcalib.totals_files.guessing.columns import Roles, read_roles
from pdcalib.totals_files.guessing.guessed_table import GuessedTable

_DEEPEST_HEADER, _ROWS_SEARCHED = 5, 1000
_TOTAL_WORD = re.compile(r"^(sub)?total\W+|\W+(sub)?total$", re.IGNORECASE)
_NO_ANSWER = {"na", "n/a", "nan", "<na>", "none", "null", "missing", "(missing)"}


def read_tables(
    grid: CellGrid, clues: Clues, arguments: FileArguments, notes: Notes
) -> list[GuessedTable]:
    tables: list[GuessedTable] = []
    done = 0
    for header, start, stop in _Scanner(grid, clues, arguments.values).tables():
        for row in range(done, start):
            if row not in header:
                notes.skip_row(grid, row)
        body = [r for r in range(start, stop) if any(map(clues.is_numeral, grid.rows[r]))]
        first = {r: next(cell for cell in grid.rows[r] if cell is not None) for r in body}
        remarks = [r for r in body if clues.is_remark(first[r])]
        body = body if len(remarks) > len(body) / 2 else sorted(set(body) - set(remarks))
        if not body:
            continue
        roles = read_roles(grid, header, body, clues, arguments, notes)
        if not roles.stubs and not roles.across:
            continue
        tables += _tables_in(grid, roles, range(start, stop), clues, notes)
        done = stop
    for row in range(done, len(grid.rows)) if tables else ():
        notes.skip_row(grid, row)
    return tables


class _Scanner:
    """Splits a sheet into headers and bodies. An anchor is a row that names a variable."""

    def __init__(self, grid: CellGrid, clues: Clues, values: Hashable) -> None:
        self._rows, self._clues, self._values = grid.rows, clues, values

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
        names = enumerate(map(self._clues.names_in, self._rows[row]))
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
        return next((r for r in range(start, len(self._rows)) if self._is_heading(r, named)), None)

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
            return clues.owners(line[column] for line in self._rows[start:])

        for row in range(min(len(self._rows), _ROWS_SEARCHED)):
            cells = [cell for cell in self._rows[row] if cell is not None]
            if self._is_data(row, {}) and not clues.is_remark(cells[0]):
                if clues.is_numeral(cells[0]):
                    return row
                known = any(clues.is_label(name, cells[0]) for name in clues.class_names)
                column = self._rows[row].index(cells[0])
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


def _tables_in(
    grid: CellGrid, roles: Roles, span: range, clues: Clues, notes: Notes
) -> list[GuessedTable]:
    """A table for each column of the data that is totalled, or one of counts."""
    names = [*roles.stubs.values(), *roles.across]
    tables = {of: GuessedTable(grid, names, roles.captions, of) for of in roles.of.values()}
    kept = _rows_with_entries(grid, roles, span, clues, notes)
    for row, labels in zip(kept, _filled_down(grid, roles, kept, clues), strict=True):
        cells = grid.rows[row]
        is_blank = all(cells[column] is None for column in roles.values)
        if is_blank and (None in labels or roles.across):
            continue
        # Where the data lack nothing, a row without its inner label can only be a subtotal.
        stub_labels = [
            "Total"
            if label is None and grid.frame is None and not clues.has_missing(name)
            else label
            for name, label in zip(roles.stubs.values(), labels, strict=True)
        ]
        for column, heads in roles.values.items():
            if cells[column] is not None or not roles.across:
                table = tables[roles.of.get(column)]
                table.labels.append((*stub_labels, *heads))
                table.places.append((row, column))
    return list(tables.values())


def _rows_with_entries(
    grid: CellGrid, roles: Roles, span: range, clues: Clues, notes: Notes
) -> list[int]:
    """The rows that hold totals. Unknown labels may be a class the sample lacks, or a note."""

    def is_known(row: int) -> bool:
        pairs = [(name, grid.rows[row][column]) for column, name in roles.stubs.items()]
        return not pairs or any(clues.is_label(*pair) or clues.is_sum(*pair) for pair in pairs)

    def has_numbers(row: int) -> bool:
        return any(clues.is_numeral(grid.rows[row][column]) for column in roles.values)

    filled = [row for row in span if any(cell is not None for cell in grid.rows[row])]
    last = max((row for row in filled if is_known(row) and has_numbers(row)), default=span.stop)
    kept: list[int] = []
    for row in filled:
        first = next(cell for cell in grid.rows[row] if cell is not None)
        apart = row > last and kept[-1:] != [row - 1]
        if not (is_known(row) and (roles.stubs or has_numbers(row))) and (
            not has_numbers(row) or apart or (row > last and clues.is_remark(first))
        ):
            notes.skip_row(grid, row)
        else:
            kept.append(row)
    return kept


def _filled_down(
    grid: CellGrid, roles: Roles, rows: list[int], clues: Clues
) -> list[tuple[Any, ...]]:
    """Each row's labels, where a blank repeats the label above.

    If that makes a row twice and the data have missing values, the blanks stay: they are a class.
    """

    def label(name: Hashable, cell: Any) -> Any:
        absent = isinstance(cell, str) and cell.casefold() in _NO_ANSWER
        return float("nan") if absent and not clues.is_label(name, cell) else cell

    def of_row(row: int) -> list[Any]:
        labels: list[Any] = []
        for column, name in roles.stubs.items():
            cell, inner = grid.rows[row][column], len(roles.stubs) - len(labels) - 1
            # A pivot table heads its subtotals as "North Total".
            outer = _TOTAL_WORD.sub("", cell) if clues.is_sum(name, cell) else None
            if inner and clues.is_label(name, outer):
                return [*labels, outer, *["Total"] * inner]
            labels.append(label(name, cell))
        return labels

    written, names = list(map(of_row, rows)), list(roles.stubs.values())
    if grid.frame is not None:
        return list(map(tuple, written))
    filled = [list(labels) for labels in written]
    # One row without any label is a grand total, but several are each a group's missing class.
    unlabelled = sum(not any(cell is not None for cell in labels) for labels in written)
    last = len(names) - 1 if unlabelled > 1 and names and clues.has_missing(names[-1]) else 0
    for above, labels in pairwise(filled):
        first = next((depth for depth, cell in enumerate(labels) if cell is not None), last)
        labels[:first] = above[:first]
    repeats = len(set(map(tuple, filled))) < len(filled)
    may_be_missing = any(map(clues.has_missing, names[:-1]))
    return list(map(tuple, written if repeats and may_be_missing else filled))
