"""The entries of a file whose layout `classes=` states. Nothing is guessed."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from pdcalib.arrays import Ints
from pdcalib.columns.labels.spelling import plain, quoted
from pdcalib.errors import InputError, some
from pdcalib.totals_files.advice import LayoutError, heading_of, name_column
from pdcalib.totals_files.arguments import FileArguments
from pdcalib.totals_files.cells.entries import Entries, Labels
from pdcalib.totals_files.cells.grids import CellGrid, any_filled, letters
from pdcalib.totals_files.cells.notes import Notes
from pdcalib.totals_files.cells.places import (
    AbsentError,
    Filter,
    Place,
    along_row,
    by_position,
    find_heading,
    labels_at,
    locate,
    shown,
)

_MAY_BE_NUMBER = re.compile(r"[^\w]*\d|=")


def stated_entries(grids: list[CellGrid], arguments: FileArguments, notes: Notes) -> Entries:
    """All sheets' entries as one table. A sheet that lacks a heading is skipped unless named."""
    where, tables, absent = Filter(arguments.where, notes), [], []
    for grid in grids:
        try:
            tables.append(_StatedSheet(grid, arguments, where).entries())
        except AbsentError as error:
            absent.append(error)
            notes.skip(f"the sheet {quoted(grid.sheet)}")
    if absent and (not tables or arguments.sheet_name is not None or where.lacks("sheet")):
        raise LayoutError(str(absent[-1] if not tables else absent[0]))
    where.check()
    if not (tables := [table for table in tables if len(table)]):
        raise LayoutError("No number is left for these classes= and this where=.")
    where.check_kept(part := np.concatenate([table.part for table in tables]))
    places = [table.places + np.array([sheet, 0, 0]) for sheet, table in enumerate(tables)]
    labels = {n: Labels.joined([table.labels[n] for table in tables]) for n in tables[0].labels}
    sheets = [table.grids[0] for table in tables]
    return replace(tables[0], grids=sheets, labels=labels, places=np.vstack(places), part=part)


class _StatedSheet:
    """One sheet, with the places that `classes=`, `where=` and `values=` name in it."""

    def __init__(self, grid: CellGrid, arguments: FileArguments, where: Filter) -> None:
        self._grid, self._values, self._where = grid, arguments.values, where
        classes = arguments.classes or {}
        self._classes = {name: locate(grid, spec, "classes") for name, spec in classes.items()}
        self._filters = {spec: locate(grid, spec, "where") for spec in where.wanted}
        places = [*self._classes.values(), *self._filters.values()]
        self._stubs = sorted({place.at for place in places if place.kind == "column"})
        self._rows_of_labels = sorted({place.at for place in places if place.kind == "row"})
        self._row_of_values, self._columns = self._under_values()
        header = {self._row_of_values, *(place.last_of_header for place in places)}
        self._start = 1 + max(header)
        for row in sorted(header - {-1}):
            self._check_one_table(row, sorted(header - {-1}))

    def _check_one_table(self, row: int, header: list[int]) -> None:
        """Raise if the header's `row` comes again with other headings. An exact repeat is fine."""
        cells, stubs = self._grid.cells, self._stubs
        is_alike = np.all(cells[self._start :, stubs] == cells[row, stubs], axis=1)
        alike = self._start + np.flatnonzero(is_alike)
        headings = set(np.delete(cells[row], stubs).tolist()) - {None}
        for later in alike.tolist() if stubs else ():
            same = any((cells[later] == cells[above]).all() for above in header)
            if not same and headings & set(np.delete(cells[later], stubs).tolist()):
                raise InputError(
                    f"Another table, with other headings, begins in row {later + 1}, and classes= "
                    "reads one. Leave classes= out, or give each table a sheet of its own."
                )

    def _under_values(self) -> tuple[int, Ints]:
        """The row of the heading `values=`, or -1; and the columns that may hold the totals."""
        grid, values = self._grid, self._values
        free = np.setdiff1d(np.arange(grid.cells.shape[1]), self._stubs)
        if values is None:
            return -1, free
        if (place := by_position(grid, values, "values")) is not None and place.kind == "column":
            return -1, np.array([place.at])
        row, columns = find_heading(grid, values, "values", self._stubs)
        heads = along_row(grid, row, columns[0])
        return row, free[[heads[column] == heads[columns[0]] for column in free]]

    def entries(self) -> Entries:
        grid = self._grid
        kept = {"column": np.arange(self._start, len(grid.cells)), "row": self._columns}
        kept["sheet"], parts = np.zeros(1, np.intp), []
        for spec, place in self._filters.items():
            start = self._start * (place.kind == "column")
            parts.append(part := self._where.parts(spec, self._labels(place), start))
            kept[place.kind] = kept[place.kind][part[kept[place.kind]] >= 0]
        rows = kept["column"][: len(grid.cells) * len(kept["sheet"])]
        columns = self._columns_with_numbers(rows, kept["row"])
        read = np.append(self._stubs, columns).astype(int)
        rows = rows[any_filled(grid.cells[rows[:, None], read], 1)]
        size = len(rows) * len(columns)
        at = np.zeros(size, np.intp), np.repeat(rows, len(columns)), np.tile(columns, len(rows))
        filters = zip(parts, self._filters.values(), strict=True)
        classes = self._classes.items()
        return Entries(
            grids=[grid],
            labels={name: self._labels(place).take(place.by_entry(*at)) for name, place in classes},
            places=np.column_stack(at),
            part=self._where.joined((part[place.by_entry(*at)] for part, place in filters), size),
            captions=self._captions(columns),
            outer=[name for name, place in classes if grid.frame is None and self._is_outer(place)],
        )

    def _labels(self, place: Place) -> Labels:
        return labels_at(self._grid, place, self._stubs, self._start)

    def _is_outer(self, place: Place) -> bool:
        """Whether another line of labels lies between this one and the numbers."""
        lines = {"column": self._stubs, "row": self._rows_of_labels}.get(place.kind, [])
        return place.at in lines[:-1]

    def _captions(self, columns: Ints) -> list[str]:
        if self._row_of_values >= 0:
            return [str(self._values)]
        if len(columns) != 1 or self._rows_of_labels:
            return []
        heading = heading_of(self._grid, columns[0])
        return [heading] if isinstance(heading, str) else []

    def _columns_with_numbers(self, rows: Ints, columns: Ints) -> Ints:
        """The `columns` with a number in these rows, or a heading of their own."""
        grid = self._grid
        if not len(rows):
            return columns[:0]
        named = self._rows_of_labels[-1:] or [self._row_of_values] * (self._row_of_values >= 0)
        headed = any_filled(grid.cells[named], 0)
        kept = [c for c in columns.tolist() if headed[c] or self._first_number(rows, c) is not None]
        if self._values is None and not self._rows_of_labels and kept[1:]:
            cases = (
                f"{name_column(grid, column)} ({shown(self._first_number(rows, column))})"
                for column in kept
            )
            raise InputError(
                f"The columns {some(cases, len(kept), 15)} could each hold the totals. Name one "
                'as values=, or if their headings are classes, add their "row 1" to classes=.'
            )
        if self._row_of_values > 0 and len(kept) == 1:
            self._check_is_heading(rows, kept[0])
        return np.array(kept, np.intp)

    def _first_number(self, rows: Ints, column: int) -> object:
        """The column's first cell that looks like a number, flagged or not; else None."""
        cells = self._grid.cells
        written = (cell for row in rows if (cell := cells[row, column]) is not None)
        return next((cell for cell in written if _MAY_BE_NUMBER.match(str(cell))), None)

    def _check_is_heading(self, rows: Ints, column: int) -> None:
        """Raise if `values=` fills the column and does not head it, as a year may."""
        cells: list[Hashable] = [cell for cell in self._grid.cells[rows[:1000], column] if cell]
        recurs = sum(plain(cell) == plain(self._values) for cell in cells) > len(cells) / 50
        if recurs and (len(set(cells)) <= len(cells) / 2 or len(set(cells)) == 1):
            raise InputError(
                f"values= names {quoted(self._values)}, which is no heading but fills column "
                f"{letters(column)}. Pass where={{{name_column(self._grid, column)}: "
                f"{quoted(self._values)}}}, and the heading of the totals as values=."
            )
