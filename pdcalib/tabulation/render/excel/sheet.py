"""A sheet of a workbook, as plain values. Rows and columns are numbered from 1."""

from __future__ import annotations

from dataclasses import dataclass, field
from math import isfinite
from textwrap import wrap
from typing import Literal, NamedTuple, TypeAlias

from pdcalib.tabulation.render.model import printable

TYPEFACE = "Arial"
# In inches.
PAGE_MARGINS = {"left": 0.5, "right": 0.5, "top": 0.6, "bottom": 0.6}
# In characters: the widest sheet that is printed upright.
UPRIGHT_WIDTH = 100
# In points.
_LINE_HEIGHT, _TALLEST_ROW = 14.0, 409.0

Place: TypeAlias = tuple[int, int]


class Style(NamedTuple):
    """How a cell looks. `code` is its number format, and a `quoted` one stays text when edited."""

    size: float = 10
    bold: bool = False
    italic: bool = False
    color: str | None = None
    underlined: bool = False
    code: str = "General"
    horizontal: Literal["left", "center", "right"] | None = None
    vertical: Literal["top"] | None = None
    wrapped: bool = False
    indent: int = 0
    quoted: bool = False


class Rules(NamedTuple):
    """The colour of the thin line on each side of a cell; "" is the usual one, and None no line."""

    left: str | None
    top: str | None
    bottom: str | None


_LINK = Style(color="1A56A0", underlined=True, vertical="top")


def lines_needed(text: str, room: float) -> int:
    """The number of lines that the text takes, when wrapped to `room` characters."""
    return sum(len(wrap(part, max(int(room), 1))) or 1 for part in text.split("\n"))


@dataclass
class SheetLayout:
    """A sheet that is being laid out.

    Attributes
    ----------
    widths, heights : of the columns in characters, and of some rows in points
    merged : the first row and column of each merged range, and the last
    links : the place in the workbook that the first cell of a row leads to
    header : the first and last row of the headings, which stay in view and repeat on every page
    row_breaks, column_breaks : those after which a page ends
    scale : in percent, if it is printed on several pages across, which repeat the first column
    upright : whether it is printed upright however wide it is
    """

    widths: list[float] = field(default_factory=list)
    heights: dict[int, float] = field(default_factory=dict)
    cells: dict[Place, tuple[str | float | None, Style]] = field(default_factory=dict)
    rules: dict[Place, Rules] = field(default_factory=dict)
    merged: list[tuple[int, int, int, int]] = field(default_factory=list)
    links: dict[int, str] = field(default_factory=dict)
    header: tuple[int, int] | None = None
    row_breaks: list[int] = field(default_factory=list)
    column_breaks: list[int] = field(default_factory=list)
    scale: int | None = None
    upright: bool = False

    @property
    def is_landscape(self) -> bool:
        return not self.upright and sum(self.widths) > UPRIGHT_WIDTH

    def text(self, row: int, column: int, text: str, style: Style) -> None:
        # Otherwise "=1+1" would be a formula when the cell is next edited.
        if text.startswith(("=", "+", "-", "@")):
            style = style._replace(quoted=True)
        self.cells[row, column] = printable(text), style

    def number(self, row: int, column: int, value: float, style: Style) -> None:
        """Put a number into a cell. A workbook has no infinity, so that leaves it blank."""
        self.cells[row, column] = value if isfinite(value) else None, style

    def link(self, row: int, text: str, sheet_name: str) -> None:
        self.text(row, 1, text, _LINK)
        self.links[row] = "'{}'!A1".format(sheet_name.replace("'", "''"))

    def widen(self, column: int, characters: float) -> None:
        if characters + 1.2 > self.widths[column - 1]:
            self.widths[column - 1] = characters + 1.2

    def set_height(self, row: int, lines: float) -> None:
        self.heights[row] = min(_LINE_HEIGHT * lines, _TALLEST_ROW)

    def merge(self, row: int, column: int, last_row: int, last_column: int) -> None:
        if (row, column) != (last_row, last_column):
            self.merged.append((row, column, last_row, last_column))

    def merge_page(self, row: int, first: int) -> float:
        """Merge about a page of the row, after `first` columns; return its width in characters."""
        last, room = first, 0.0
        end = min(self.column_breaks, default=len(self.widths))
        while last < end and room < UPRIGHT_WIDTH:
            last, room = last + 1, room + self.widths[last]
        self.merge(row, first + 1, row, last)
        return room

    def paragraph(self, row: int, text: str, size: float = 10, *, bold: bool = False) -> None:
        """Write text over merged cells, and set the height, since those do not grow to fit it."""
        # Where the first column is repeated on every page, it would show half a sentence.
        first, scale = int(self.scale is not None), size / 10
        self.text(row, first + 1, text, Style(size, bold, vertical="top", wrapped=True))
        room = self.merge_page(row, first) / (0.95 * scale)
        self.set_height(row, scale * lines_needed(text, room))
