"""What a refusal shows of a file: its rows and columns of labels, and whose labels those are."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pdcalib.columns.labels.spelling import plain, quoted
from pdcalib.errors import some
from pdcalib.totals_files.arguments import FileArguments
from pdcalib.totals_files.cells.grids import CellGrid, Cells, any_filled, letters
from pdcalib.totals_files.cells.places import column_spec, row_of_headings, shown
from pdcalib.totals_files.clues import Clues
from pdcalib.totals_files.matching.bands import read_bands

# How much of a file is looked at, and how much is shown.
_ROWS, _COLUMNS, _SHEETS = 3000, 40, 12
_COLUMNS_SHOWN, _NUMERIC_SHOWN, _LONGEST = 10, 2, 70


class _CellLine(NamedTuple):
    """A row, a column or the sheets, with its distinct cells. `spec` is how options name it."""

    title: str
    spec: Hashable
    cells: list[Any]

    def __str__(self) -> str:
        most = 16 if self.title.startswith("row") and len(str(self.cells)) < 300 else 6
        cells = [*map(_shortened, self.cells[:most])]
        if len(self.cells) > most:
            cells[-3:] = ["...", *map(_shortened, self.cells[-2:])]
        return f"  {self.title}: {', '.join(cells)}"

    @property
    def is_numeric(self) -> bool:
        """Whether it seems to hold amounts, and not codes or years, which are short and few."""
        first = self.cells[:50]
        numbers = [cell for cell in first if re.match(r"-?\d[\d,. ]*( \w{1,3})?$", str(cell))]
        large = sum(len(str(cell)) > 4 or not isinstance(plain(cell), int) for cell in numbers)
        return len(numbers) > len(first) / 2 and (large > 1 or len(self.cells) > 200)


def _shortened(cell: Any) -> str:
    return text if len(text := shown(cell)) <= _LONGEST else text[:_LONGEST] + "..."


def _distinct(cells: Cells) -> list[Any]:
    return [cell for cell in pd.unique(cells) if cell is not None]


@dataclass(frozen=True)
class Overview:
    """One sheet's first rows and its columns, and the `places` of the variables among them."""

    grid: CellGrid
    rows: list[_CellLine]
    columns: list[_CellLine]
    places: dict[Hashable, Hashable]

    @classmethod
    def of(cls, grid: CellGrid, sheets: list[str], clues: Clues) -> Overview:
        cells, head, columns = grid.cells[:_ROWS], row_of_headings(grid), []
        wide = np.flatnonzero(any_filled(cells[: head + 2, 1:], 1))[-5:] + 1
        rows = [_CellLine(f"row {n}", f"row {n}", _distinct(cells[n - 1, :_ROWS])) for n in wide]
        for n, heading in enumerate(cells[head, :_COLUMNS]):
            title = f"column {letters(n)}" + f", headed {_shortened(heading)}" * (
                heading is not None
            )
            if below := _distinct(cells[head + 1 :, n]):
                columns.append(_CellLine(title, column_spec(grid, n), below))
        rows, places = [row for row in rows if not row.is_numeric], {}
        lines = [*rows, *columns, _CellLine("", "sheet", sheets if sheets[1:] else [])]
        for name in clues.class_names[:_COLUMNS]:
            fits = [_fit(name, line, clues) for line in lines]
            if max(fits)[0] >= 0.5:
                places[name] = lines[fits.index(max(fits))].spec
        return cls(grid, rows, columns, places)

    def lines(self) -> Iterator[str]:
        sheet, specs = self.grid.sheet, self.places.values()
        amounts = [c for c in self.columns if c.is_numeric and c.spec not in specs]
        telling = [column for column in self.columns if column not in amounts[_NUMERIC_SHOWN:]]
        telling.sort(key=lambda column: (column.spec not in specs, len(column.cells) == 1))
        yield "The file has:" if sheet is None else f"The sheet {sheet!r} has:"
        yield from map(
            str, [*self.rows, *(c for c in self.columns if c in telling[:_COLUMNS_SHOWN])]
        )


def _fit(name: Hashable, line: _CellLine, clues: Clues) -> tuple[float, float]:
    """The share of the variable's classes that the line has, and how many of its cells are such."""
    is_named = clues.name(line.spec) == name
    # Bare numbers are classes only under the variable's name, or if they count up as ages do.
    takes_numbers = is_named or {*map(plain, line.cells)} >= {*range(16)}
    cells = [cell for cell in line.cells if takes_numbers or not clues.is_numeral(cell)]
    recognised, covered = clues.fit(name, cells)
    count = round(recognised * len(clues.distinct(cells)))
    return max(covered * (count >= min(2, len(clues.labels(name)))), 0.5 * is_named), count


def overviews(grids: list[CellGrid], clues: Clues, arguments: FileArguments) -> list[Overview]:
    """The overviews of the sheets that have the most variables. Ranges count as bands."""
    bands = [name for name in clues.class_names[:_COLUMNS] if has_ranges(name, clues)]
    banded = Clues(clues.reader, replace(arguments, bands=bands))
    sheets = [grid.sheet for grid in grids if grid.sheet is not None]
    each = [Overview.of(grid, sheets, banded) for grid in grids[:_SHEETS]]
    most = max(len(overview.places) for overview in each)
    likely = [overview for overview in each if len(overview.places) == most]
    return likely if most else sorted(likely, key=lambda overview: -overview.grid.cells.size)


def has_ranges(name: Hashable, clues: Clues) -> bool:
    labels = clues.written_labels(name)
    is_worded = 1 < len(labels) < 200 and not all(isinstance(plain(label), int) for label in labels)
    return name in clues.banded or (
        is_worded and sum(map(bool, read_bands(labels))) > len(labels) / 2
    )


def say_sheets(grids: list[CellGrid]) -> list[str]:
    listed = some((quoted(grid.sheet) for grid in grids), len(grids), _SHEETS)
    return [f"The workbook has the sheets {listed}."] * (len(grids) > 1)
