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
from pdcalib.totals_files.cells.grids import Grid, any_filled, letters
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


def stated_entries(grids: list[Grid], given: FileArguments, notes: Notes) -> Entries:
    """Unless they are named, the sheets that lack a heading are passed over."""
    where, found, absent = Filter(given.where, notes), [], []
    for grid in grids:
        try:
            found.append(_Sheet(grid, given, where).entries())
        except AbsentError as error:
            absent.append(error)
            notes.skip(f"the sheet {quoted(grid.sheet)}")
    if absent and (not found or given.sheet_name is not None or where.lacks("sheet")):
        raise LayoutError(str(absent[-1] if not found else absent[0]))
    where.check()
    if not (found := [own for own in found if len(own)]):
        raise LayoutError("No number is left for these classes= and this where=.")
    where.check_kept(part := np.concatenate([own.part for own in found]))
    places = [own.places + np.array([sheet, 0, 0]) for sheet, own in enumerate(found)]
    return replace(
        found[0],
        grids=[own.grids[0] for own in found],
        labels={
            name: Labels.joined([own.labels[name] for own in found]) for name in found[0].labels
        },
        places=np.vstack(places),
        part=part,
    )


class _Sheet:
    def __init__(self, grid: Grid, given: FileArguments, where: Filter) -> None:
        self._grid, self._values, self._where = grid, given.values, where
        self._classes = {
            name: locate(grid, own, "classes") for name, own in (given.classes or {}).items()
        }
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
        """A header may come again, as on each page, but not with other headings."""
        cells, stubs = self._grid.cells, self._stubs
        alike = self._start + np.flatnonzero(
            np.all(cells[self._start :, stubs] == cells[row, stubs], axis=1)
        )
        headings = set(np.delete(cells[row], stubs).tolist()) - {None}
        for own in alike.tolist() if stubs else ():
            same = any((cells[own] == cells[above]).all() for above in header)
            if not same and headings & set(np.delete(cells[own], stubs).tolist()):
                raise InputError(
                    f"Another table, with other headings, begins in row {own + 1}, and classes= "
                    "reads one. Leave classes= out, or give each table a sheet of its own."
                )

    def _under_values(self) -> tuple[int, Ints]:
        """The row of the heading, or -1; and the columns that may hold the totals."""
        grid, values = self._grid, self._values
        free = np.setdiff1d(np.arange(grid.cells.shape[1]), self._stubs)
        if values is None:
            return -1, free
        if (place := by_position(grid, values, "values")) is not None and place.kind == "column":
            return -1, np.array([place.at])
        row, columns = find_heading(grid, values, "values", self._stubs)
        heads = along_row(grid, row, columns[0])
        return row, free[[heads[own] == heads[columns[0]] for own in free]]

    def entries(self) -> Entries:
        grid = self._grid
        kept = {"column": np.arange(self._start, len(grid.cells)), "row": self._columns}
        kept["sheet"], parts = np.zeros(1, np.intp), []
        for spec, place in self._filters.items():
            start = self._start * (place.kind == "column")
            parts.append(own := self._where.parts(spec, self._labels(place), start))
            kept[place.kind] = kept[place.kind][own[kept[place.kind]] >= 0]
        rows = kept["column"][: len(grid.cells) * len(kept["sheet"])]
        columns = self._with_numbers(rows, kept["row"])
        rows = rows[
            any_filled(grid.cells[rows[:, None], np.append(self._stubs, columns).astype(int)], 1)
        ]
        size = len(rows) * len(columns)
        at = np.zeros(size, np.intp), np.repeat(rows, len(columns)), np.tile(columns, len(rows))
        filters = zip(parts, self._filters.values(), strict=True)
        return Entries(
            grids=[grid],
            labels={
                n: self._labels(own).take(own.by_entry(*at)) for n, own in self._classes.items()
            },
            places=np.column_stack(at),
            part=self._where.joined((own[place.by_entry(*at)] for own, place in filters), size),
            captions=self._captions(columns),
            outer=[
                n for n, own in self._classes.items() if grid.frame is None and self._is_outer(own)
            ],
        )

    def _labels(self, place: Place) -> Labels:
        return labels_at(self._grid, place, self._stubs, self._start)

    def _is_outer(self, place: Place) -> bool:
        return (
            place.at
            in {"column": self._stubs, "row": self._rows_of_labels}.get(place.kind, [])[:-1]
        )

    def _captions(self, columns: Ints) -> list[str]:
        if self._row_of_values >= 0:
            return [str(self._values)]
        named = len(columns) == 1 and not self._rows_of_labels
        return (
            [own for own in [heading_of(self._grid, columns[0])] if isinstance(own, str)]
            if named
            else []
        )

    def _with_numbers(self, rows: Ints, columns: Ints) -> Ints:
        """Of the `columns`. One that has a heading of its own in a row of labels stays anyway."""
        grid = self._grid
        if not len(rows):
            return columns[:0]
        named = self._rows_of_labels[-1:] or [self._row_of_values] * (self._row_of_values >= 0)
        headed = any_filled(grid.cells[named], 0)
        found = [
            own
            for own in columns.tolist()
            if headed[own] or self._first_number(rows, own) is not None
        ]
        if self._values is None and not self._rows_of_labels and found[1:]:
            cases = (
                f"{name_column(grid, own)} ({shown(self._first_number(rows, own))})"
                for own in found
            )
            raise InputError(
                f"The columns {some(cases, len(found), 15)} could each hold the totals. Name one "
                'as values=, or if their headings are classes, add their "row 1" to classes=.'
            )
        if self._row_of_values > 0 and len(found) == 1:
            self._check_is_heading(rows, found[0])
        return np.array(found, np.intp)

    def _first_number(self, rows: Ints, column: int) -> object:
        """Or of what may be one with a flag."""
        cells = self._grid.cells
        own = (cell for row in rows if (cell := cells[row, column]) is not None)
        return next((cell for cell in own if _MAY_BE_NUMBER.match(str(cell))), None)

    def _check_is_heading(self, rows: Ints, column: int) -> None:
        """In a long table, a year stands in its column and not over one."""
        cells: list[Hashable] = [cell for cell in self._grid.cells[rows[:1000], column] if cell]
        if sum(plain(cell) == plain(self._values) for cell in cells) > len(cells) / 50 and (
            len(set(cells)) <= len(cells) / 2 or len(set(cells)) == 1
        ):
            raise InputError(
                f"values= names {quoted(self._values)}, which is no heading but fills column "
                f"{letters(column)}. Pass where={{{name_column(self._grid, column)}: "
                f"{quoted(self._values)}}}, and the heading of the totals as values=."
            )
