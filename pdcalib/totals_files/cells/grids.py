"""A sheet, a text file or a frame as a grid of cells. Text stays text, so that "01" survives."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pdcalib.arrays import Ints
from pdcalib.columns.labels.spelling import quoted
from pdcalib.errors import InputError

Cells: TypeAlias = NDArray[np.object_]

MAX_CELLS, _MOST_WITH_BLANKS = 5_000_000, 20_000_000
INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a\x00"
_WITHOUT_INVISIBLE = dict.fromkeys(map(ord, INVISIBLE))


class Percent(float):
    """A workbook's number in a percent format, as it is shown: 51 for 51%."""


class Uncalculated(str):
    """A formula whose value the workbook does not hold."""

    __slots__ = ()


@dataclass(frozen=True, eq=False)
class CellGrid:
    """The cells of one sheet, text file or frame, with None for a blank.

    `sheet` is None for a text file, and `frame` is the DataFrame that it was made of, if any.
    `formatted` is False if raised text could not be told from the rest. A text file has the number
    of `fields` in each row, and may be `garbled` if nothing showed its code page.
    """

    cells: Cells
    sheet: str | None = None
    hidden: bool = False
    formatted: bool = True
    frame: pd.DataFrame | None = None
    fields: Ints | None = None
    garbled: bool = False

    def address(self, row: int, column: int) -> str:
        """A cell's name for messages: "Sheet1!B3", or in a frame its row and column."""
        if self.frame is not None and (place := row - self.frame.columns.nlevels) >= 0:
            heading = self.cells[row - place - 1, column]
            name = letters(column) if heading is None else quoted(heading)
            return f"row {quoted(self.frame.index[place])} of the column {name}"
        return f"{'' if self.sheet is None else self.sheet + '!'}{letters(column)}{row + 1}"


def letters(column: int) -> str:
    """A spreadsheet's name for the column: A for 0, AA for 26."""
    rounds, last = divmod(column, 26)
    return (letters(rounds - 1) if rounds else "") + chr(ord("A") + last)


def filled(cells: Cells) -> NDArray[np.bool_]:
    return np.asarray(np.not_equal(cells, None))  # type: ignore[call-overload]


def any_filled(cells: Cells, axis: int) -> NDArray[np.bool_]:
    return np.asarray(filled(cells).any(axis=axis))


def too_large(what: str) -> InputError:
    return InputError(f"read_totals takes at most {what}. Cut the file down with pandas first.")


def check_size(height: int, width: int) -> None:
    if height * width > MAX_CELLS:
        raise too_large(f"{MAX_CELLS:,} cells in a sheet")


def cells_of(rows: Iterable[Iterable[Any]], tidy: Callable[[Any], Any]) -> tuple[Cells, Ints]:
    """The rows as an array, less blanks at the right and the end; and each one's length.

    `tidy` may give "" for a blank.
    """
    flat: list[Any] = []
    ends = [0]
    for row in rows:
        flat += row
        ends.append(len(flat))
        if ends[-1] > _MOST_WITH_BLANKS:
            raise too_large(f"{MAX_CELLS:,} cells in a sheet")
    tidy_cells, lengths = np.fromiter(map(tidy, flat), object, len(flat)), np.diff(ends)
    written = filled(tidy_cells) & (tidy_cells != "")
    if written.all() and len(flat) == len(lengths) * lengths.max(initial=0) > 0:
        check_size(len(lengths), lengths[0])
        return tidy_cells.reshape(len(lengths), -1), lengths
    down = np.repeat(np.arange(len(lengths)), lengths)[written]
    across = np.flatnonzero(written) - np.take(ends, down)
    check_size(*(shape := (down.max(initial=-1) + 1, across.max(initial=-1) + 1)))
    cells = np.full(shape, None, object)
    cells[down, across] = tidy_cells[written]
    return cells, lengths


def tidied(cell: Any) -> Any:
    """The cell stripped of padding, invisible marks and the ="..." that keeps a code as text."""
    if type(cell) is not str:
        return cell
    cell = cell.translate(_WITHOUT_INVISIBLE).strip()
    return (cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell) or None


def grid_of_frame(frame: pd.DataFrame) -> CellGrid:
    """A grid whose first rows are the column names, and first columns any labels of the index."""
    numbered = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    stubs = [] if numbered else range(frame.index.nlevels)
    depth = frame.columns.nlevels
    check_size(depth + len(frame), len(stubs) + frame.shape[1])
    cells = np.full((depth + len(frame), len(stubs) + frame.shape[1]), None, object)
    for level in range(depth):
        cells[level, len(stubs) :] = _tidy_column(frame.columns.get_level_values(level))
    for level in stubs:
        cells[depth - 1, level] = frame.index.names[level]
        cells[depth:, level] = _tidy_column(frame.index.get_level_values(level))
    for place, (_, column) in enumerate(frame.items(), len(stubs)):
        cells[depth:, place] = _tidy_column(column)
    return CellGrid(cells, frame=frame)


def _tidy_column(column: pd.Series | pd.Index) -> Cells:
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:
        codes, distinct = pd.factorize(column.map(str))
    return np.fromiter([*map(tidied, distinct.tolist()), None], object).take(np.asarray(codes))
