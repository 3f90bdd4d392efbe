"""The pollster's sheet: a row for each variable, level and target."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from pdcalib.totals_files.arguments import FileArguments
from pdcalib.totals_files.cells.grids import CellGrid
from pdcalib.totals_files.cells.notes import Notes
from pdcalib.totals_files.cells.places import Place
from pdcalib.totals_files.clues import Clues
from pdcalib.totals_files.guessing.columns import first_rows
from pdcalib.totals_files.guessing.values import choose_values
from pdcalib.totals_files.layout import FileLayout


def propose_list(
    grid: CellGrid, clues: Clues, arguments: FileArguments, notes: Notes
) -> list[FileLayout]:
    """A layout for each variable of the list; none if the sheet is no such list."""
    if (list_columns := _list_columns(grid, clues)) is None:
        return []
    variable, level, start = list_columns
    rows = grid.cells.tolist()
    others = [column for column in range(len(rows[0])) if column not in (variable, level)]
    numeric = [c for c in others if any(clues.is_numeral(r[c]) for r in rows[start : start + 3])]
    if start and rows[start][variable] is None:
        start = max(row for row in range(start) if clues.name(rows[row][variable]) is not None)
    above = next((r for r in range(start - 1, -1, -1) if any(rows[r])), None)
    header = above if above is not None and rows[above][level] is not None else None
    captions = {
        c: [] if header is None or rows[header][c] is None else [str(rows[header][c])]
        for c in numeric
    }
    target = choose_values(grid, captions, range(start, len(rows)), arguments, notes)
    for row in range(start):
        if row != header:
            notes.skip_row(grid, row)
    rows_of: dict[Hashable, list[int]] = {}
    name = None
    for row, cells in enumerate(rows[start:], start):
        named, label = clues.name(cells[variable]), cells[level]
        name = name if named is None else named
        whole = named is None and clues.is_sum(None, cells[variable]) and label is None
        if named is None and cells[variable] is not None and not whole:
            has_target = label is not None and clues.is_numeral(cells[target])
            if has_target and not clues.is_remark(cells[variable]):
                role = f"The variable at {grid.address(row, variable)}"
                raise clues.reader.unknown(cells[variable], role)
            notes.skip_row(grid, row)
            continue
        if cells[target] is None and not clues.is_label(name, label):
            if label is not None:
                notes.skip_row(grid, row)
            continue
        rows_of.setdefault(name, []).append(row)
        grid.cells[row, level] = "Total" if whole else label
    head, columns, layouts = [] if header is None else [header], np.array([target]), []
    for name, of_name in rows_of.items():
        layout = FileLayout(grid, {name: Place("column", level)}, head, np.array(of_name), columns)
        layouts.append(replace(layout, is_merged=False, captions=captions[target], listed=True))
    return layouts


def _list_columns(grid: CellGrid, clues: Clues) -> tuple[int, int, int] | None:
    """The columns of the variables and of their levels, and the first row with a target."""
    rows, width = grid.cells[first_rows(grid, 0, len(grid.cells))].tolist(), grid.cells.shape[1]
    filled = [c for c in range(width) if any(cells[c] is not None for cells in rows)]
    for variable, level in pairwise(filled[:-1]):
        if not any(map(clues.name, {cells[variable] for cells in rows})):
            continue
        name, counted, fitting = None, 0, []
        for row, cells in enumerate(rows):
            if cells[variable] is not None:
                name = clues.name(cells[variable])
            if cells[level] is not None and any(map(clues.is_numeral, cells[level + 1 :])):
                counted += not clues.is_sum(None, cells[level])
                if name is not None and clues.is_label(name, cells[level]):
                    fitting.append(row)
        if len(fitting) >= max(2, counted / 2):
            start = fitting[0]
            while start and _is_entry(rows[start - 1], variable, level, clues):
                start -= 1
            if any(clues.name(cells[variable]) for cells in rows[: start + 1]):
                return variable, level, start
    return None


def _is_entry(cells: list[Any], variable: int, level: int, clues: Clues) -> bool:
    """Whether a row belongs to the list, be its level unknown or its target a dash."""
    name = clues.name(cells[variable])
    if name is not None and clues.is_label(name, cells[level]):
        return True
    of_frame = name is not None or cells[variable] is None
    return of_frame and cells[level] is not None and any(map(clues.is_numeral, cells[level + 1 :]))
