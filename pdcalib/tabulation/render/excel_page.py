"""Text and numbers on a sheet of Excel, with room to be read. This module needs openpyxl."""

from __future__ import annotations

from functools import cache
from textwrap import wrap
from typing import Any

from openpyxl.styles import Alignment, Font
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.hyperlink import Hyperlink
from openpyxl.worksheet.page import PageMargins
from openpyxl.worksheet.properties import PageSetupProperties

from pdcalib.tabulation.render.model import printable

_LINE_HEIGHT, _TALLEST_ROW, _UPRIGHT_WIDTH = 14.0, 409.0, 100


def lines_needed(text: str, room: float) -> int:
    """`room` is in characters."""
    return sum(len(wrap(part, max(int(room), 1))) or 1 for part in text.split("\n"))


@cache
def font(size: float = 10, **style: Any) -> Font:
    return Font("Arial", size, **style)


_alignment = cache(Alignment)


class Page:
    """`widths` are those of the sheet's columns, in characters."""

    def __init__(self, sheet: Any, widths: list[float]) -> None:
        self.sheet, self.widths = sheet, widths
        sheet.sheet_view.showGridLines = False

    def text(self, row: int, column: int, text: str, font: Font, **alignment: Any) -> None:
        cell = self.sheet.cell(row, column, printable(text))
        # Otherwise "=1+1" would be a formula, at once or when the cell is next edited.
        cell.data_type, cell.quotePrefix = "s", text.startswith(("=", "+", "-", "@"))
        cell.font, cell.alignment = font, _alignment(**alignment)

    def number(self, row: int, column: int, value: float, code: str, font: Font) -> None:
        cell = self.sheet.cell(row, column, value)
        cell.number_format, cell.font = code, font

    def link(self, row: int, text: str, to: Any) -> None:
        self.text(row, 1, text, font(color="1A56A0", underline="single"), vertical="top")
        place = f"'{to.title}'!A1"
        self.sheet.cell(row, 1).hyperlink = Hyperlink(ref="", location=place, display=text)

    def widen(self, column: int, characters: float) -> None:
        self.widths[column - 1] = max(self.widths[column - 1], characters + 1.2)

    def set_height(self, row: int, lines: float) -> None:
        self.sheet.row_dimensions[row].height = min(_LINE_HEIGHT * lines, _TALLEST_ROW)

    def merge(self, row: int, first: int) -> float:
        """Over about a page's width, which is returned in characters."""
        last, room = first, 0.0
        end = min((own.id for own in self.sheet.col_breaks.brk), default=len(self.widths))
        while last < end and room < _UPRIGHT_WIDTH:
            last, room = last + 1, room + self.widths[last]
        self.sheet.merge_cells(None, row, first + 1, row, last)
        return room

    def paragraph(self, row: int, text: str, font: Font) -> None:
        """Merged cells do not grow to fit their text, so the row is given its height."""
        # Where the first column is repeated on every page, it would show half a sentence.
        first, scale = int(bool(self.sheet.print_title_cols)), (font.sz or 10) / 10
        self.text(row, first + 1, text, font, wrap_text=True, vertical="top")
        self.set_height(row, scale * lines_needed(text, self.merge(row, first) / (0.95 * scale)))

    def set_up(self, *, one_page_wide: bool = True) -> None:
        """Once the widths are known."""
        sheet = self.sheet
        for column, width in enumerate(self.widths, 1):
            sheet.column_dimensions[get_column_letter(column)].width = width
        sheet.page_margins = PageMargins(left=0.5, right=0.5, top=0.6, bottom=0.6)
        turned = sum(self.widths) > _UPRIGHT_WIDTH
        sheet.page_setup.orientation = "landscape" if turned else "portrait"
        if one_page_wide:
            sheet.sheet_properties.pageSetUpPr = PageSetupProperties(fitToPage=True)
            sheet.page_setup.fitToWidth, sheet.page_setup.fitToHeight = 1, 0
