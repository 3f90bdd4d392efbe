"""A publication table as a sheet of an Excel workbook. This module needs openpyxl."""

from __future__ import annotations

from bisect import bisect_right
from itertools import accumulate
from math import ceil, isnan
from textwrap import wrap
from typing import Any

from openpyxl.styles import Alignment, Border, Font, Side
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.page import PageMargins
from openpyxl.worksheet.pagebreak import Break
from openpyxl.worksheet.properties import PageSetupProperties

from pdcalib.tabulation.render.model import Line, NumberFormat, Printout, printable

_RULE, _HAIR = Side(style="thin"), Side(style="thin", color="BBBBBB")
_GREY, _LINE_HEIGHT, _TALLEST_ROW = "666666", 14.0, 409.0
_WIDEST_LABEL, _WIDEST_HEADING, _UPRIGHT_WIDTH = 45, 18, 100
# In characters: the most that is shrunk to one page, and what a page holds at a scale in percent.
_ONE_PAGE, _PAGE, _PAGED_SCALE = 200, 180, 70


def write_table(sheet: Any, table: Printout) -> None:
    _Sheet(sheet, table).write()


def _lines_needed(text: str, room: float) -> int:
    """`room` is in characters."""
    return sum(len(wrap(part, max(int(room), 1))) or 1 for part in text.split("\n"))


def _font(size: float = 10, **style: Any) -> Font:
    return Font("Arial", size, **style)


def _code(form: NumberFormat, *, margin: bool = False) -> str:
    digits = "#,##0" + ("." + "0" * form.decimals if form.decimals else "")
    return '"±"' * margin + digits + "%" * form.percent


class _Sheet:
    """A column of the table takes one for its figures, and any for margins, details and marks."""

    def __init__(self, sheet: Any, table: Printout) -> None:
        self._sheet, self._table = sheet, table
        cells = [cell for line in table.lines for cell in line.cells if not isnan(cell.value)]
        self._margins = any(not isnan(cell.margin) for cell in cells)
        self._marks = any(cell.marks or cell.letters for cell in cells)
        self._span = 1 + self._margins + any(cell.details for cell in cells) + self._marks
        self._widths = [0.0] * (1 + self._span * len(table.columns))

    def write(self) -> None:
        sheet, table = self._sheet, self._table
        top = 4 if table.title else 3
        first = top + table.depth
        for row, line in enumerate(table.lines, first):
            self._line(row, line)
        end = first + len(table.lines) - 1
        self._headers(top)
        self._rules(top, first, end)
        for column, width in enumerate(self._widths, 1):
            sheet.column_dimensions[get_column_letter(column)].width = width
        self._pages()
        for row, line in enumerate(table.lines, first):
            self._make_room(row, line)
        if table.title:
            self._paragraph(1, table.title, _font(size=13, bold=True))
        self._paragraph(top - 2, table.subtitle, _font())
        for row, note in enumerate(table.notes, end + 2):
            self._paragraph(row, note, _font(size=9))
        sheet.freeze_panes = f"B{first}"
        sheet.sheet_view.showGridLines = False
        sheet.print_title_rows = f"{top}:{first - 1}"

    @property
    def _paged(self) -> bool:
        return sum(self._widths) > _ONE_PAGE

    def _pages(self) -> None:
        """One page wide if that stays legible, and else broken between headings or columns."""
        sheet, widths = self._sheet, self._widths
        sheet.page_margins = PageMargins(left=0.5, right=0.5, top=0.6, bottom=0.6)
        sheet.page_setup.orientation = "landscape" if sum(widths) > _UPRIGHT_WIDTH else "portrait"
        if not self._paged:
            sheet.sheet_properties.pageSetUpPr = PageSetupProperties(fitToPage=True)
            sheet.page_setup.fitToWidth, sheet.page_setup.fitToHeight = 1, 0
            return
        sheet.print_title_cols, sheet.page_setup.scale = "A:A", _PAGED_SCALE
        ends = list(accumulate(widths))[:: self._span]
        start, starts = 0, self._table.starts
        while (stop := bisect_right(ends, ends[start] + _PAGE - widths[0]) - 1) < len(ends) - 1:
            start = max(
                (own for own in starts if start < own <= stop), default=max(stop, start + 1)
            )
            sheet.col_breaks.append(Break(id=1 + start * self._span))

    def _text(self, row: int, column: int, text: str, font: Font, **alignment: Any) -> None:
        cell = self._sheet.cell(row, column, printable(text))
        # Otherwise "=1+1" would be a formula, at once or when the cell is next edited.
        cell.data_type, cell.quotePrefix = "s", text.startswith(("=", "+", "-", "@"))
        cell.font, cell.alignment = font, Alignment(**alignment)

    def _number(self, row: int, column: int, value: float, code: str, font: Font) -> None:
        cell = self._sheet.cell(row, column, value)
        cell.number_format, cell.font = code, font

    def _widen(self, column: int, characters: float) -> None:
        self._widths[column - 1] = max(self._widths[column - 1], characters + 1.2)

    def _line(self, row: int, line: Line) -> None:
        font = _font(bold=line.kind == "heading" and not line.indent, italic=line.kind == "base")
        length = 1.1 * len(line.label) + 2 * line.indent
        wrapped = length > _WIDEST_LABEL or "\n" in line.label
        self._text(
            row, 1, line.label, font, horizontal="left", indent=line.indent, wrap_text=wrapped
        )
        self._widen(1, min(length, _WIDEST_LABEL))
        for position, cell in enumerate(line.cells):
            column = 2 + position * self._span
            if (stand_in := cell.stand_in()) is not None:
                self._text(row, column, stand_in, font, horizontal="right")
                continue
            self._number(row, column, cell.value, _code(cell.format), font)
            self._widen(column, 1.1 * len(cell.text))
            if not isnan(cell.margin):
                code = _code(cell.format, margin=True)
                if cell.format.hides(cell.margin):
                    shown = cell.margin_text + "%" * cell.format.percent
                    code = f'"{shown}"'
                self._number(row, column + 1, cell.margin, code, _font(size=9, color=_GREY))
                self._widen(column + 1, len(cell.format.text(cell.margin)) + 1)
            if cell.details:
                beside = column + 1 + self._margins
                self._text(
                    row, beside, cell.details, _font(size=9, color=_GREY), horizontal="right"
                )
                self._widen(beside, 0.9 * len(cell.details))
            if marks := f"{cell.marks} {cell.letters}".strip():
                self._text(row, column + self._span - 1, marks, _font(size=9, bold=True))
                self._widen(column + self._span - 1, len(marks))

    def _make_room(self, row: int, line: Line) -> None:
        """A long line without figures runs on over the cells beside it. Others get a taller row."""
        if not self._sheet.cell(row, 1).alignment.wrap_text:
            return
        room = self._widths[0]
        if not line.cells and not self._paged:
            room = self._merge(row, 0)
        self._set_height(row, _lines_needed(line.label, (room - 2 * line.indent) / 1.1))

    def _set_height(self, row: int, lines: float) -> None:
        self._sheet.row_dimensions[row].height = min(_LINE_HEIGHT * lines, _TALLEST_ROW)

    def _merge(self, row: int, first: int) -> float:
        """Over about a page's width, which is returned in characters."""
        last, room = first, 0.0
        end = min((own.id for own in self._sheet.col_breaks.brk), default=len(self._widths))
        while last < end and room < _UPRIGHT_WIDTH:
            last, room = last + 1, room + self._widths[last]
        self._sheet.merge_cells(None, row, first + 1, row, last)
        return room

    def _headers(self, top: int) -> None:
        table, lines = self._table, [1] * self._table.depth
        self._widths = [max(width, 1.0) for width in self._widths]
        for header in sorted(table.headers(), key=lambda header: -header.row):
            row, column = top + header.row, 2 + header.column * self._span
            width = header.width * self._span
            last = header.row + header.height == table.depth
            letter = table.letters[header.column] if last else ""
            text = f"{header.text} ({letter})" if letter else header.text
            room = sum(self._widths[column - 1 : column - 1 + width])
            wanted = max(min(1.2 * len(text) + 2, _WIDEST_HEADING), room)
            self._widths[column - 1] += wanted - room
            needed = ceil(1.2 * len(text) / wanted) - header.height + 1
            lines[header.row] = max(lines[header.row], needed)
            self._text(row, column, text, _font(bold=True), horizontal="center", wrap_text=True)
            if width > 1 or header.height > 1:
                self._sheet.merge_cells(
                    None, row, column, row + header.height - 1, column + width - 1
                )
        for row, count in enumerate(lines, top):
            self._set_height(row, count + 0.15)

    def _rules(self, top: int, first: int, end: int) -> None:
        starts = {2 + start * self._span for start in self._table.starts}
        breaks = {first + line for line in self._table.breaks}
        for row in range(top, end + 1):
            above = _RULE if row in (top, first) else _HAIR if row in breaks else None
            below = _RULE if row in (first - 1, end) else None
            plain, parted = (Border(left=side, top=above, bottom=below) for side in (None, _HAIR))
            for column in range(1, len(self._widths) + 1):
                if above or below or column in starts:
                    self._sheet.cell(row, column).border = parted if column in starts else plain

    def _paragraph(self, row: int, text: str, font: Font) -> None:
        """Merged cells do not grow to fit their text, so the row is given its height."""
        # The first column is repeated on every page, where it would show half a sentence.
        first, scale = int(self._paged), (font.sz or 10) / 10
        self._text(row, first + 1, text, font, wrap_text=True, vertical="top")
        self._set_height(row, scale * _lines_needed(text, self._merge(row, first) / (0.95 * scale)))
