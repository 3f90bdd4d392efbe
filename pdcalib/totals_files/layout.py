"""Where a table's labels and numbers stand, and the one reader of its entries."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pdcalib.arrays import Ints
from pdcalib.columns.labels.spelling import plain, quoted
from pdcalib.errors import InputError, some
from pdcalib.totals_files.arguments import FileArguments
from pdcalib.totals_files.cells.entries import Entries, Labels, Outline
from pdcalib.totals_files.cells.grids import CellGrid, any_filled, letters
from pdcalib.totals_files.cells.notes import Notes
from pdcalib.totals_files.cells.places import (
    AbsentError,
    Filter,
    Place,
    along_row,
    by_position,
    column_spec,
    down_column,
    find_heading,
    locate,
    row_of_headings,
    shown,
)
from pdcalib.totals_files.meaning import PERIOD
from pdcalib.totals_files.refusals import Choice, ChoiceError, LayoutError

_MAY_BE_NUMBER = re.compile(r"[^\w]*\d|=")


@dataclass(frozen=True)
class FileLayout:
    """A table in the terms of `classes=`, `where=` and `values=`, whether stated or proposed.

    Attributes
    ----------
    classes, filters : the place of each variable, and of each condition of `where=`
    rows, columns : those that may hold its numbers
    top : the first row whose merged headings bound those below
    inner : further columns that show a row to be a part of the group above it
    is_merged : whether a blank label may repeat the one above
    captions, of, listed : as in `Entries`
    """

    grid: CellGrid
    classes: dict[Hashable, Place]
    header: list[int]
    rows: Ints
    columns: Ints
    filters: dict[Hashable, Place] = field(default_factory=dict)
    top: int = 0
    inner: list[int] = field(default_factory=list)
    is_merged: bool = True
    captions: list[str] = field(default_factory=list)
    of: Hashable = None
    listed: bool = False

    def lines(self, kind: str) -> list[int]:
        """The columns, or the rows, that hold labels."""
        places = (*self.classes.values(), *self.filters.values())
        return sorted({place.at for place in places if place.kind == kind})

    @cached_property
    def start(self) -> int:
        return 1 + max(self.header, default=-1)

    def labels(self, place: Place) -> Labels:
        """A column's label for each row, a row's for each column, or the sheet's name."""
        grid, stubs = self.grid, self.lines("column")
        if place.kind == "sheet":
            return Labels.of([grid.sheet])
        if place.kind == "column":
            others = [*stubs, *self.inner * (place.at != stubs[-1])] * self.is_merged
            return Labels.of(down_column(grid, place.at, others, self.start))
        first = next(column for column in range(len(stubs) + 1) if column not in stubs)
        cells = along_row(grid, place.at, first, self.top)
        cells[stubs] = None
        return Labels.of(cells)

    def filtered(self, where: Filter) -> tuple[FileLayout, list[Ints]]:
        """The part that passes `where=`, and which listed value each line of each condition has."""
        kept, parts = {"column": self.rows, "row": self.columns, "sheet": np.zeros(1, np.intp)}, []
        for spec, place in self.filters.items():
            start = self.start * (place.kind == "column")
            parts.append(part := where.parts(spec, self.labels(place), start))
            kept[place.kind] = kept[place.kind][part[kept[place.kind]] >= 0]
        rows = kept["column"] if len(kept["sheet"]) else self.rows[:0]
        return replace(self, rows=rows, columns=kept["row"]), parts

    def entries(self, where: Filter, parts: list[Ints]) -> Entries:
        """An entry for each cell of the rows that have a label or a number."""
        grid, stubs, columns = self.grid, self.lines("column"), self.columns
        read = np.append(stubs, columns).astype(int)
        # Most rows have a number in their last column.
        is_read = any_filled(grid.cells[self.rows[:, None], read[-1:]], 1)
        is_read[~is_read] = any_filled(grid.cells[self.rows[~is_read, None], read], 1)
        rows = self.rows[is_read]
        size = len(rows) * len(columns)
        at = np.zeros(size, np.intp), np.repeat(rows, len(columns)), np.tile(columns, len(rows))
        filters, classes = zip(parts, self.filters.values(), strict=True), self.classes.items()
        picking = {(place.kind, place.at) for place in self.classes.values()}
        where.picking |= {
            s for s, place in self.filters.items() if (place.kind, place.at) in picking
        }
        outer = [name for name, place in classes if place.at in self.lines(place.kind)[:-1]]
        has_sheet = bool(self.lines("sheet"))
        outline = Outline(grid, self.header, stubs, self.lines("row"), has_sheet)
        return Entries(
            outlines=[outline],
            labels={name: self.labels(place).take(place.by_entry(*at)) for name, place in classes},
            places=np.column_stack(at),
            part=where.joined((part[place.by_entry(*at)] for part, place in filters), size),
            captions=self.captions,
            of=self.of,
            listed=self.listed,
            outer=outer if grid.frame is None else (),
        )


def stated_entries(grids: list[CellGrid], arguments: FileArguments, notes: Notes) -> Entries:
    """All sheets' entries as one table. A sheet that lacks a heading is skipped unless named."""
    where, tables, absent = Filter(arguments.where, notes), [], []
    for grid in grids:
        try:
            tables.append(_sheet_entries(grid, arguments, where))
        except AbsentError as error:
            absent.append(error)
            notes.skip(f"the sheet {quoted(grid.sheet)}")
    if absent and (not tables or arguments.sheet_name is not None or where.lacks("sheet")):
        raise LayoutError(str(absent[-1] if not tables else absent[0]))
    where.check()
    if not (tables := [table for table in tables if len(table)]):
        raise LayoutError("No number is left for these classes= and this where=.")
    return where.checked([Entries.joined(tables)])[0]


def _sheet_entries(grid: CellGrid, arguments: FileArguments, where: Filter) -> Entries:
    specs = arguments.classes or {}
    classes = {name: locate(grid, spec, "classes") for name, spec in specs.items()}
    filters = {spec: locate(grid, spec, "where") for spec in where.wanted}
    places, values = [*classes.values(), *filters.values()], arguments.values
    stubs = sorted({place.at for place in places if place.kind == "column"})
    row_of_values, columns = _under_values(grid, values, stubs)
    header = sorted({row_of_values, *(place.last_of_header for place in places)} - {-1})
    rows = np.arange(1 + max(header, default=-1), len(grid.cells))
    _check_one_table(layout := FileLayout(grid, classes, header, rows, columns, filters))
    layout, parts = layout.filtered(where)
    totals, is_long = _columns_with_numbers(layout, row_of_values), not layout.lines("row")
    if values is None and is_long and len(totals) > 1:
        totals = [_only_totals(layout, totals)]
    caption = str(values) if row_of_values >= 0 else None
    if len(totals) == 1 and row_of_values > 0:
        _check_is_heading(layout, totals[0], values)
    elif len(totals) == 1 and caption is None and is_long:
        caption = grid.cells[row_of_headings(grid), totals[0]]
    captions = [caption] if isinstance(caption, str) else []
    return replace(layout, columns=np.array(totals, int), captions=captions).entries(where, parts)


def _under_values(grid: CellGrid, values: Hashable, stubs: list[int]) -> tuple[int, Ints]:
    """The row of the heading `values=`, or -1; and the columns that may hold the totals."""
    free = np.setdiff1d(np.arange(grid.cells.shape[1]), stubs)
    if values is None:
        return -1, free
    if (place := by_position(grid, values, "values")) is not None and place.kind == "column":
        return -1, np.array([place.at])
    row, columns = find_heading(grid, values, "values", stubs)
    heads = along_row(grid, row, columns[0])
    return row, free[[heads[column] == heads[columns[0]] for column in free]]


def _check_one_table(layout: FileLayout) -> None:
    """Raise if a row of the header comes again with other headings. An exact repeat is fine."""
    cells, stubs = layout.grid.cells, layout.lines("column")
    for row in layout.header if stubs else ():
        is_alike = np.all(cells[layout.start :, stubs] == cells[row, stubs], axis=1)
        headings = set(np.delete(cells[row], stubs).tolist()) - {None}
        for later in (layout.start + np.flatnonzero(is_alike)).tolist():
            same = any((cells[later] == cells[above]).all() for above in layout.header)
            if not same and headings & set(np.delete(cells[later], stubs).tolist()):
                raise InputError(
                    f"Another table, with other headings, begins in row {later + 1}, and classes= "
                    "reads one. Leave classes= out, or give each table a sheet of its own."
                )


def _columns_with_numbers(layout: FileLayout, row_of_values: int) -> list[int]:
    """The columns with a number in the layout's rows, or a heading of their own."""
    named = layout.lines("row")[-1:] or [row_of_values] * (row_of_values >= 0)
    headed, columns = any_filled(layout.grid.cells[named], 0), layout.columns.tolist()
    return [
        c
        for c in columns
        if len(layout.rows) and (headed[c] or _first_number(layout, c) is not None)
    ]


def _only_totals(layout: FileLayout, columns: list[int]) -> int:
    """The one column that is not all one period, such as 2021Q2. Raises if there are more."""
    cells = {c: [*filter(None, layout.grid.cells[layout.rows[:100], c])] for c in columns}
    first = {column: _first_number(layout, column) for column in columns}
    periods = [c for c in columns if PERIOD.fullmatch(str(plain(first[c])))]
    others = [c for c in columns if not (c in periods and len(set(cells[c])) == 1 < len(cells[c]))]
    if len(columns := others or columns) == 1:
        return columns[0]
    specs = {column: column_spec(layout.grid, column) for column in columns}
    cases = some((f"{specs[c]!r} ({shown(first[c])})" for c in columns), len(columns), 15)
    # Totals seldom repeat, so those columns come first whose numbers differ most.
    columns.sort(key=lambda c: (c in periods, " " in str(first[c]), -min(len(set(cells[c])), 5)))
    raise ChoiceError(
        f"The columns {cases} could each hold the totals. Name one as values=, or if their "
        'headings are classes, add their "row 1" to classes=.',
        Choice("values", [specs[column] for column in columns]),
    )


def _first_number(layout: FileLayout, column: int) -> object:
    """The column's first cell that looks like a number, flagged or not; else None."""
    written = (cell for row in layout.rows if (cell := layout.grid.cells[row, column]) is not None)
    return next((cell for cell in written if _MAY_BE_NUMBER.match(str(cell))), None)


def _check_is_heading(layout: FileLayout, column: int, values: Hashable) -> None:
    """Raise if `values=` fills the column and does not head it, as a year may."""
    cells = [cell for cell in layout.grid.cells[layout.rows[:1000], column] if cell]
    recurs = sum(plain(cell) == plain(values) for cell in cells) > len(cells) / 50
    if recurs and (len(set(cells)) <= len(cells) / 2 or len(set(cells)) == 1):
        raise InputError(
            f"values= names {quoted(values)}, which is no heading but fills column "
            f"{letters(column)}. Pass where={{{column_spec(layout.grid, column)!r}: "
            f"{quoted(values)}}}, and the heading of the totals as values=."
        )
