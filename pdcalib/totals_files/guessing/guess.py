"""The entries of a file whose layout is not stated."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from itertools import combinations

import numpy as np

from pdcalib.arrays import Ints
from pdcalib.columns.labels.spelling import quoted
from pdcalib.errors import InputError, some
from pdcalib.totals_files.advice import LayoutError, name_column
from pdcalib.totals_files.arguments import FileArguments
from pdcalib.totals_files.cells.entries import Entries, Labels
from pdcalib.totals_files.cells.grids import CellGrid, any_filled, filled
from pdcalib.totals_files.cells.notes import Notes
from pdcalib.totals_files.cells.places import (
    AbsentError,
    Filter,
    Place,
    along_row,
    labels_at,
    locate,
)
from pdcalib.totals_files.clues import Clues
from pdcalib.totals_files.guessing.guessed_table import GuessedTable
from pdcalib.totals_files.guessing.lists import read_list
from pdcalib.totals_files.guessing.tables import read_tables

_UNREAD_ROWS_SEARCHED = 500


def guessed_entries(
    grids: list[CellGrid], arguments: FileArguments, clues: Clues, notes: Notes
) -> list[Entries]:
    where, tables, entries, absent = Filter(arguments.where, notes), [], [], []
    for whole in grids:
        try:
            grid, parts = _filtered(whole, where)
        except AbsentError as error:
            absent.append(error)
            notes.skip(f"the sheet {quoted(whole.sheet)}")
            continue
        listed = read_list(grid, clues, arguments, notes)
        on_sheet = listed or read_tables(grid, clues, arguments, notes)
        if not on_sheet:
            notes.skip(f"the sheet {quoted(grid.sheet)}")
        tables += (on_sheet := _joined([table for table in on_sheet if table.labels]))
        entries += [kept for table in on_sheet if len(kept := _entries(table, whole, parts, where))]
        _check_none_lost(grid, on_sheet, clues)
    if len(absent) == len(grids):
        raise LayoutError(str(absent[0]))
    where.check()
    if not entries:
        names = some(map(quoted, clues.names), len(clues.names), 12)
        raise LayoutError(
            f"read_totals found no table that it is sure of for the frame's columns ({names})."
        )
    where.check_kept(np.concatenate([table.part for table in entries]))
    _refuse_rivals(tables)
    return entries


def _filtered(grid: CellGrid, where: Filter) -> tuple[CellGrid, list[Ints]]:
    """The grid without the lines that `where` names, and for each of those the part of each cell.

    The other rows stay for now, as they may hold a label for those below.
    """
    cells, parts = grid.cells.copy() if where.wanted else grid.cells, []
    for spec in where.wanted:
        place = locate(grid, spec, "where")
        stubs, start = range(cells.shape[1] if place.kind == "column" else 1), place.heading + 1
        if place.kind == "column" and place.at:
            _check_not_merged(grid, spec, place)
            stubs = range(place.at, place.at + 1)
        part = where.parts(spec, labels := labels_at(grid, place, stubs, start), start)
        if place.kind == "row":
            headed = labels.codes < len(labels.distinct) - 1
            first = int(np.argmax(part >= 0))
            for row in range(place.at):
                cells[row, first] = along_row(grid, row, 1)[first]
            cells[:, headed & (part < 0)] = None
            only_one = (part >= 0).sum() == 1
            cells[place.at, headed] = grid.cells[place.at, first] if only_one else None
        elif place.kind == "column":
            cells[:, place.at], part = None, part[:, None]
        parts.append(np.broadcast_to(part, cells.shape))
    return replace(grid, cells=cells), parts


def _check_not_merged(grid: CellGrid, spec: Hashable, place: Place) -> None:
    """Raise if labels up to this column are merged: without it, their blanks cannot be filled."""
    body = grid.cells[place.heading + 1 :]
    written = filled(body[any_filled(body[:, place.at + 1 :], 1), : place.at + 1])
    if (written.any(axis=0) & ~written.all(axis=0)).any():
        raise LayoutError(
            f"where= names {quoted(spec)}, and labels in or before that column are blank, as if "
            "merged. That needs classes=."
        )


def _entries(table: GuessedTable, grid: CellGrid, parts: list[Ints], where: Filter) -> Entries:
    """The table's entries that pass `where=`."""
    rows, columns = np.array(table.places).T
    of_entries = [part[rows, columns] for part in parts]
    entries = Entries(
        grids=[grid],
        labels=dict(zip(table.names, map(Labels.of, zip(*table.labels, strict=True)), strict=True)),
        places=np.column_stack([0 * rows, rows, columns]),
        part=where.joined(of_entries, len(rows)),
        captions=table.captions,
        of=table.of,
        listed=table.listed,
    )
    return entries.take(np.all([rows >= 0, *(part >= 0 for part in of_entries)], axis=0))


def _check_none_lost(grid: CellGrid, tables: list[GuessedTable], clues: Clues) -> None:
    """Raise if rows that were passed over give the totals of another variable."""
    if not tables:
        return
    read = {row for table in tables for row, _ in table.places}
    unread = [row for row in range(len(grid.rows)) if row not in read][:_UNREAD_ROWS_SEARCHED]
    labels: dict[int, dict[str, int]] = {}
    for row in unread:
        written = ((c, text) for c, text in enumerate(grid.rows[row]) if text is not None)
        column, cell = next(written, (0, None))
        if isinstance(cell, str) and any(map(clues.is_numeral, grid.rows[row][column + 1 :])):
            labels.setdefault(column, {})[cell] = row
    taken = {name for table in tables for name in table.names}
    for column, rows in labels.items():
        words = {cell: row for cell, row in rows.items() if not clues.is_numeral(cell)}
        for name in [n for n in clues.class_names if n not in taken] if len(rows) > 1 else []:
            labelled = [row for cell, row in words.items() if clues.is_label(name, cell)]
            if len(labelled) >= max(2, len(clues.labels(name)) / 2):
                raise InputError(
                    f"The rows from {grid.address(labelled[0], column)} on give totals of "
                    f"{quoted(name)}, among those of another variable. Read one variable at a "
                    f"time, as with classes={{{quoted(name)}: {name_column(grid, column)}}}, "
                    "drop_others=True."
                )


def _joined(tables: list[GuessedTable]) -> list[GuessedTable]:
    """The tables, with those of the same variables as one: a header may recur on each page."""
    joined: list[GuessedTable] = []
    for table in tables:
        same = (prior for prior in joined if (prior.names, prior.of) == (table.names, table.of))
        if (first := next(same, None)) is None:
            joined.append(table)
        else:
            first.labels += table.labels
            first.places += table.places
    return joined


def _refuse_rivals(tables: list[GuessedTable]) -> None:
    """Raise if two sheets give different totals of the same variables, as for two years."""
    for first, second in combinations(tables, 2):
        alike = (first.names, first.of) == (second.names, second.of)
        if alike and first.cells != second.cells:
            raise InputError(
                f"The sheets {quoted(first.grid.sheet)} and {quoted(second.grid.sheet)} both give "
                f"totals of {', '.join(map(quoted, first.names))}. Choose with sheet_name=. If "
                'each sheet is a class of a variable, name "sheet" for it in classes=.'
            )
