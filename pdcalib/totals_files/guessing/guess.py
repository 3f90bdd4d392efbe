"""The entries of a file whose layout is not stated, and so is proposed from its first rows."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import replace
from itertools import combinations

import numpy as np

from pdcalib.columns.labels.spelling import quoted
from pdcalib.errors import some
from pdcalib.totals_files.arguments import FileArguments
from pdcalib.totals_files.cells.entries import Entries, Labels
from pdcalib.totals_files.cells.grids import CellGrid, filled
from pdcalib.totals_files.cells.notes import Notes
from pdcalib.totals_files.cells.places import (
    AbsentError,
    Filter,
    Place,
    along_row,
    column_spec,
    locate,
)
from pdcalib.totals_files.clues import Clues
from pdcalib.totals_files.guessing.lists import propose_list
from pdcalib.totals_files.guessing.tables import propose_tables
from pdcalib.totals_files.layout import FileLayout
from pdcalib.totals_files.refusals import Choice, ChoiceError, LayoutError

_UNREAD_ROWS_SEARCHED = 500
_TOTAL_WORD = re.compile(r"^(sub)?total\W+|\W+(sub)?total$", re.IGNORECASE)
_NO_ANSWER = {"na", "n/a", "nan", "<na>", "none", "null", "missing", "(missing)"}


def guessed_entries(
    grids: list[CellGrid], arguments: FileArguments, clues: Clues, notes: Notes
) -> list[Entries]:
    where, tables, absent = Filter(arguments.where, notes), list[Entries](), []
    for grid in grids:
        try:
            filters = {spec: locate(grid, spec, "where") for spec in where.wanted}
        except AbsentError as error:
            absent.append(error)
            notes.skip(f"the sheet {quoted(grid.sheet)}")
            continue
        view = _without_filters(grid, filters, where)
        layouts = propose_list(view, clues, arguments, notes) or propose_tables(
            view, clues, arguments, notes
        )
        if not layouts:
            notes.skip(f"the sheet {quoted(grid.sheet)}")
        _check_none_lost(view, layouts, clues)
        # A header may recur on each page.
        alike: dict[Hashable, list[Entries]] = {}
        for layout in layouts:
            if len(table := _entries(layout, grid, filters, where, clues)):
                alike.setdefault((*table.labels, table.of), []).append(table)
        tables += map(Entries.joined, alike.values())
    if len(absent) == len(grids):
        raise LayoutError(str(absent[0]))
    where.check()
    if not tables:
        names = some(map(quoted, clues.names), len(clues.names), 12)
        raise LayoutError(
            f"read_totals found no table that it is sure of for the frame's columns ({names})."
        )
    _refuse_rivals(tables)
    return where.checked(tables)


def _without_filters(grid: CellGrid, filters: dict[Hashable, Place], where: Filter) -> CellGrid:
    """A copy to guess from, without the lines that `where=` names and the columns that it drops."""
    cells = grid.cells.copy()
    for spec, place in filters.items():
        if place.kind == "column":
            cells[:, place.at] = None
        elif place.kind == "row":
            line = along_row(grid, place.at, 1)
            line[0] = None
            headed, part = filled(line), where.parts(spec, Labels.of(line))
            first = int(np.argmax(part >= 0))
            cells[: place.at, first] = [along_row(grid, row, 1)[first] for row in range(place.at)]
            cells[:, headed & (part < 0)] = None
            cells[place.at, headed] = (
                grid.cells[place.at, first] if (part >= 0).sum() == 1 else None
            )
    return replace(grid, cells=cells)


def _entries(
    layout: FileLayout, grid: CellGrid, filters: dict[Hashable, Place], where: Filter, clues: Clues
) -> Entries:
    """The entries of a proposed layout, whose labels mean what they do in a typed table."""
    cells, named = layout.grid.cells, list(filters.values())
    for place in (place for place in named if place.kind != "sheet"):
        line = np.s_[:, place.at] if place.kind == "column" else np.s_[: place.at + 1]
        cells[line] = grid.cells[line]
    layout, parts = replace(layout, filters=filters).filtered(where)
    entries = replace(layout.entries(where, parts), outer=())
    if layout.listed:
        return entries
    stubs = [name for name, place in layout.classes.items() if place.kind == "column"]
    is_gap = np.full(len(entries), len(stubs) < len(layout.classes))
    below_sum = np.zeros(len(entries), bool)
    for name in stubs:
        codes, distinct = entries.labels[name]
        is_gap |= codes == len(distinct) - 1
        meant = [_meant(name, cell, clues, is_typed=grid.frame is None) for cell in distinct]
        # A pivot table heads its subtotals as "North Total".
        outer = [_TOTAL_WORD.sub("", c) if clues.is_sum(name, c) else None for c in distinct]
        is_group = np.array([name != stubs[-1] and clues.is_label(name, cell) for cell in outer])
        meant = [outer[n] if is_group[n] else label for n, label in enumerate(meant)]
        labels = Labels(np.where(below_sum, len(meant), codes), [*meant, "Total"])
        entries = entries.relabelled(name, labels.renamed(labels.distinct))
        below_sum |= is_group[codes]
    return entries.take(~is_gap | filled(entries.cells)) if is_gap.any() else entries


def _meant(name: Hashable, cell: object, clues: Clues, *, is_typed: bool) -> object:
    if cell is None:
        # Where the data lack nothing, a row without its inner label can only be a subtotal.
        return "Total" if is_typed and not clues.has_missing(name) else None
    is_absent = isinstance(cell, str) and cell.casefold() in _NO_ANSWER
    return None if is_absent and not clues.is_label(name, cell) else cell


def _check_none_lost(grid: CellGrid, layouts: list[FileLayout], clues: Clues) -> None:
    """Raise if rows that were passed over give the totals of another variable."""
    is_unread = np.full(len(grid.cells), bool(layouts))
    for layout in layouts:
        is_unread[layout.rows] = False
    labels: dict[int, dict[str, int]] = {}
    for row in np.flatnonzero(is_unread)[:_UNREAD_ROWS_SEARCHED].tolist():
        written = ((c, text) for c, text in enumerate(grid.cells[row]) if text is not None)
        column, cell = next(written, (0, None))
        if isinstance(cell, str) and any(map(clues.is_numeral, grid.cells[row, column + 1 :])):
            labels.setdefault(column, {})[cell] = row
    taken = {name for layout in layouts for name in layout.classes}
    for column, rows in labels.items():
        words = {cell: row for cell, row in rows.items() if not clues.is_numeral(cell)}
        for name in [n for n in clues.class_names if n not in taken] if len(rows) > 1 else []:
            labelled = [row for cell, row in words.items() if clues.is_label(name, cell)]
            if len(labelled) >= max(2, len(clues.labels(name)) / 2):
                raise ChoiceError(
                    f"The rows from {grid.address(labelled[0], column)} on give totals of "
                    f"{quoted(name)}, among those of another variable. Read one at a time.",
                    Choice("classes", [column_spec(grid, column)], name),
                )


def _refuse_rivals(tables: list[Entries]) -> None:
    """Raise if two sheets give different totals of the same variables, as for two years."""
    for first, second in combinations(tables, 2):
        alike = ([*first.labels], first.of) == ([*second.labels], second.of)
        if alike and first.cells.tolist() != second.cells.tolist():
            sheets = [table.grids[0].sheet for table in (first, second)]
            raise ChoiceError(
                f"The sheets {' and '.join(map(quoted, sheets))} both give totals of "
                f"{', '.join(map(quoted, first.labels))}. Choose with sheet_name=. If each sheet "
                'is a class of a variable, name "sheet" for it in classes=.',
                Choice("sheet_name", sheets),
            )
