"""A publication table as a sheet of an Excel workbook. This module needs openpyxl."""

from __future__ import annotations

from bisect import bisect_right
from itertools import accumulate
from math import ceil, isnan
from typing import Any

from openpyxl.styles import Border, Side
from openpyxl.worksheet.pagebreak import Break

from pdcalib.tabulation.render.excel_page import Page, font, lines_needed
from pdcalib.tabulation.render.model import Line, NumberFormat, Printout

_RULE, _HAIR = Side(style="thin"), Side(style="thin", color="BBBBBB")
_GREY, _WIDEST_LABEL, _WIDEST_HEADING = "666666", 45, 18
# In characters: the most that is shrunk to one page, and what a page holds at a scale in percent.
_ONE_PAGE, _PAGE, _PAGED_SCALE = 200, 180, 70


def write_table(sheet: Any, table: Printout) -> tuple[Page, int]:
    """On a sheet of its own. The page is returned with its first free row."""
    grid = TableOnPage(page := Page(sheet, []), table, 1)
    grid.write_figures()
    page.set_up(one_page_wide=sum(page.widths) <= _ONE_PAGE)
    if sum(page.widths) > _ONE_PAGE:
        grid.break_pages()
    sheet.freeze_panes, sheet.print_title_rows = f"B{grid.first}", f"{grid.top}:{grid.first - 1}"
    return page, grid.write_text()


def _code(form: NumberFormat, *, margin: bool = False) -> str:
    digits = "#,##0" + ("." + "0" * form.decimals if form.decimals else "")
    return '"±"' * margin + digits + "%" * form.percent


class TableOnPage:
    """A column of the table takes one for its figures, and any for margins, details and marks.

    Its title is in the row `start`, its headings begin at `top`, and its lines at `first`.
    """

    def __init__(self, page: Page, table: Printout, start: int) -> None:
        self._page, self._sheet, self._table, self._start = page, page.sheet, table, start
        cells = [cell for line in table.lines for cell in line.cells if not isnan(cell.value)]
        self._margins = any(not isnan(cell.margin) for cell in cells)
        self._marks = any(cell.marks or cell.letters for cell in cells)
        self._span = 1 + self._margins + any(cell.details for cell in cells) + self._marks
        self._width = 1 + self._span * len(table.columns)
        page.widths += [1.0] * (self._width - len(page.widths))
        self.top = start + 2 + bool(table.title)
        self.first = self.top + table.depth
        self._end = self.first + len(table.lines) - 1

    def write_figures(self) -> None:
        for row, line in enumerate(self._table.lines, self.first):
            self._line(row, line)
        self._headers(self.top)
        self._rules(self.top, self.first, self._end)

    def write_text(self, title_size: float = 13) -> int:
        """Once the page is set up. The first free row is returned."""
        page, table = self._page, self._table
        for row, line in enumerate(table.lines, self.first):
            self._make_room(row, line)
        if table.title:
            page.paragraph(self._start, table.title, font(size=title_size, bold=True))
        page.paragraph(self.top - 2, table.subtitle, font())
        for row, note in enumerate(table.notes, self._end + 2):
            page.paragraph(row, note, font(size=9))
        return self._end + 1 + len(table.notes) + bool(table.notes)

    def break_pages(self) -> None:
        """Between headings or columns, where one page wide would not be legible."""
        sheet, widths = self._sheet, self._page.widths
        sheet.print_title_cols, sheet.page_setup.scale = "A:A", _PAGED_SCALE
        ends = list(accumulate(widths))[:: self._span]
        start, starts = 0, self._table.starts
        while (stop := bisect_right(ends, ends[start] + _PAGE - widths[0]) - 1) < len(ends) - 1:
            start = max(
                (own for own in starts if start < own <= stop), default=max(stop, start + 1)
            )
            sheet.col_breaks.append(Break(id=1 + start * self._span))

    def _line(self, row: int, line: Line) -> None:
        usual = font(bold=line.kind == "heading" and not line.indent, italic=line.kind == "base")
        length = 1.1 * len(line.label) + 2 * line.indent
        wrapped = length > _WIDEST_LABEL or "\n" in line.label
        self._page.text(
            row, 1, line.label, usual, horizontal="left", indent=line.indent, wrap_text=wrapped
        )
        self._page.widen(1, min(length, _WIDEST_LABEL))
        for position, cell in enumerate(line.cells):
            column = 2 + position * self._span
            if (stand_in := cell.stand_in()) is not None:
                self._page.text(row, column, stand_in, usual, horizontal="right")
                continue
            self._page.number(row, column, cell.value, _code(cell.format), usual)
            self._page.widen(column, 1.1 * len(cell.text))
            if not isnan(cell.margin):
                code = _code(cell.format, margin=True)
                if cell.format.hides(cell.margin):
                    shown = cell.margin_text + "%" * cell.format.percent
                    code = f'"{shown}"'
                self._page.number(row, column + 1, cell.margin, code, font(size=9, color=_GREY))
                self._page.widen(column + 1, len(cell.format.text(cell.margin)) + 1)
            if cell.details:
                beside = column + 1 + self._margins
                self._page.text(
                    row, beside, cell.details, font(size=9, color=_GREY), horizontal="right"
                )
                self._page.widen(beside, 0.9 * len(cell.details))
            if marks := f"{cell.marks} {cell.letters}".strip():
                self._page.text(row, column + self._span - 1, marks, font(size=9, bold=True))
                self._page.widen(column + self._span - 1, len(marks))

    def _make_room(self, row: int, line: Line) -> None:
        """A long line without figures runs on over the cells beside it. Others get a taller row."""
        if not self._sheet.cell(row, 1).alignment.wrap_text:
            return
        room = self._page.widths[0]
        if not line.cells and not self._sheet.print_title_cols:
            room = self._page.merge(row, 0)
        self._page.set_height(row, lines_needed(line.label, (room - 2 * line.indent) / 1.1))

    def _headers(self, top: int) -> None:
        table, lines = self._table, [1] * self._table.depth
        for header in sorted(table.headers(), key=lambda header: -header.row):
            row, column = top + header.row, 2 + header.column * self._span
            width = header.width * self._span
            last = header.row + header.height == table.depth
            letter = table.letters[header.column] if last else ""
            text = f"{header.text} ({letter})" if letter else header.text
            room = sum(self._page.widths[column - 1 : column - 1 + width])
            wanted = max(min(1.2 * len(text) + 2, _WIDEST_HEADING), room)
            self._page.widths[column - 1] += wanted - room
            needed = ceil(1.2 * len(text) / wanted) - header.height + 1
            lines[header.row] = max(lines[header.row], needed)
            self._page.text(row, column, text, font(bold=True), horizontal="center", wrap_text=True)
            if width > 1 or header.height > 1:
                self._sheet.merge_cells(
                    None, row, column, row + header.height - 1, column + width - 1
                )
        for row, count in enumerate(lines, top):
            self._page.set_height(row, count + 0.15)

    def _rules(self, top: int, first: int, end: int) -> None:
        starts = {2 + start * self._span for start in self._table.starts}
        breaks = {first + line for line in self._table.breaks}
        for row in range(top, end + 1):
            above = _RULE if row in (top, first) else _HAIR if row in breaks else None
            below = _RULE if row in (first - 1, end) else None
            plain, parted = (Border(left=side, top=above, bottom=below) for side in (None, _HAIR))
            for column in range(1, self._width + 1):
                if above or below or column in starts:
                    self._sheet.cell(row, column).border = parted if column in starts else plain
