"""Publication tables and books as sheets of an Excel workbook. This module needs openpyxl."""

from __future__ import annotations

import re
from bisect import bisect_right
from functools import cache
from itertools import accumulate
from math import ceil, isnan
from textwrap import wrap
from typing import Any

from openpyxl.styles import Alignment, Border, Font, Side
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.hyperlink import Hyperlink
from openpyxl.worksheet.page import PageMargins
from openpyxl.worksheet.pagebreak import Break
from openpyxl.worksheet.properties import PageSetupProperties

from pdcalib.tabulation.language.numbers import NumberFormat
from pdcalib.tabulation.render.files import Sheets
from pdcalib.tabulation.render.model import METHODS, Line, Printout, Section, Volume, printable
from pdcalib.tabulation.render.paging import parts_to_fit

_LINE_HEIGHT, _TALLEST_ROW, _UPRIGHT_WIDTH = 14.0, 409.0, 100
_RULE, _HAIR = Side(style="thin"), Side(style="thin", color="BBBBBB")
_WIDEST_LABEL, _WIDEST_HEADING = 45, 18
# In characters: the widest table that is shrunk to one page, and what a page of a wider one holds.
# Then the scale, in percent, at which the wider one is printed.
_ONE_PAGE, _PAGE, _PAGED_SCALE = 200, 180, 70
# A far wider table of up to so many lines is written in parts of so many characters.
_FEW_LINES, _PART, _ROWS_ON_A_PAGE = 12, 150, 40
# In characters.
_CONTENTS_WIDTHS, _METHODS_WIDTHS = [12.0, 85.0], [34.0, *[12.0] * 6]
# A workbook's marks for decimals and thousands are those of a locale, named here by its code.
_LOCALES = {(",", " "): "[$-40C]", (",", "."): "[$-407]", (".", "'"): "[$-807]"}
# A workbook reads this as the code of a character.
_CHARACTER_CODE = re.compile("_(?=x[0-9A-Fa-f]{4}_)")


def lines_needed(text: str, room: float) -> int:
    """The number of lines that the text takes, when wrapped to `room` characters."""
    return sum(len(wrap(part, max(int(room), 1))) or 1 for part in text.split("\n"))


@cache
def font(size: float = 10, **style: Any) -> Font:
    return Font("Arial", size, **style)


_alignment = cache(Alignment)
_SMALL_GREY = font(size=9, color="666666")


class Page:
    """A sheet that is being written, with the `widths` of its columns in characters."""

    def __init__(self, sheet: Any, widths: list[float]) -> None:
        self.sheet, self.widths = sheet, widths
        sheet.sheet_view.showGridLines = False

    def text(self, row: int, column: int, text: str, font: Font, **alignment: Any) -> None:
        cell = self.sheet.cell(row, column, _CHARACTER_CODE.sub("_x005F_", printable(text)))
        # Otherwise "=1+1" would be a formula, at once or when the cell is next edited.
        cell.data_type, cell.quotePrefix = "s", text.startswith(("=", "+", "-", "@"))
        cell.font, cell.alignment = font, _alignment(**alignment)

    def number(self, row: int, column: int, value: float, code: str, font: Font) -> None:
        cell = self.sheet.cell(row, column, value)
        cell.number_format, cell.font = code, font

    def link(self, row: int, text: str, to: Any) -> None:
        self.text(row, 1, text, font(color="1A56A0", underline="single"), vertical="top")
        place = "'{}'!A1".format(to.title.replace("'", "''"))
        self.sheet.cell(row, 1).hyperlink = Hyperlink(ref="", location=place, display=text)

    def widen(self, column: int, characters: float) -> None:
        self.widths[column - 1] = max(self.widths[column - 1], characters + 1.2)

    def set_height(self, row: int, lines: float) -> None:
        self.sheet.row_dimensions[row].height = min(_LINE_HEIGHT * lines, _TALLEST_ROW)

    def merge(self, row: int, first: int) -> float:
        """Merge about a page of the row, after `first` columns; return its width in characters."""
        last, room = first, 0.0
        breaks = (page_break.id for page_break in self.sheet.col_breaks.brk)
        end = min(breaks, default=len(self.widths))
        while last < end and room < _UPRIGHT_WIDTH:
            last, room = last + 1, room + self.widths[last]
        self.sheet.merge_cells(None, row, first + 1, row, last)
        return room

    def paragraph(self, row: int, text: str, font: Font) -> None:
        """Write text over merged cells, and set the height, since those do not grow to fit it."""
        # Where the first column is repeated on every page, it would show half a sentence.
        first, scale = int(bool(self.sheet.print_title_cols)), (font.sz or 10) / 10
        self.text(row, first + 1, text, font, wrap_text=True, vertical="top")
        self.set_height(row, scale * lines_needed(text, self.merge(row, first) / (0.95 * scale)))

    def set_up(self, *, one_page_wide: bool = True) -> None:
        """Set the widths and the layout for printing. Call it once the widths are known."""
        sheet = self.sheet
        for column, width in enumerate(self.widths, 1):
            sheet.column_dimensions[get_column_letter(column)].width = width
        sheet.page_margins = PageMargins(left=0.5, right=0.5, top=0.6, bottom=0.6)
        turned = sum(self.widths) > _UPRIGHT_WIDTH
        sheet.page_setup.orientation = "landscape" if turned else "portrait"
        if one_page_wide:
            sheet.sheet_properties.pageSetUpPr = PageSetupProperties(fitToPage=True)
            sheet.page_setup.fitToWidth, sheet.page_setup.fitToHeight = 1, 0


def write_table(sheet: Any, table: Printout) -> tuple[Page, int]:
    """Write the table on a sheet by itself, and return the page and its first free row."""
    page, widest = Page(sheet, []), _widest_column(table)
    if len(table.lines) <= _FEW_LINES and widest * len(table.columns) > 2 * _PART:
        return page, _write_in_parts(page, table, widest)
    grid = TableOnPage(page, table, 1)
    grid.write_figures()
    page.set_up(one_page_wide=sum(page.widths) <= _ONE_PAGE)
    if sum(page.widths) > _ONE_PAGE:
        grid.break_pages()
    sheet.freeze_panes, sheet.print_title_rows = f"B{grid.first}", f"{grid.top}:{grid.first - 1}"
    return page, grid.write_text()


def _widest_column(table: Printout) -> float:
    """About how many characters the widest column takes, with its margins, details and marks."""
    cells = (cell for line in table.lines for cell in line.cells)
    figures = max((len(cell.one_line()) for cell in cells), default=0)
    heading = max(len(path[-1]) for path in table.lettered_columns())
    return max(1.1 * figures + 3, min(1.2 * heading + 2, _WIDEST_HEADING))


def _write_in_parts(page: Page, table: Printout, widest: float) -> int:
    """Write a short, wide table as parts one below another, and return the first free row.

    Side by side, its few lines would take a printed page for every ten columns or so.
    """
    grids, start, first_on_page = [], 1, 1
    for part, _ in parts_to_fit(table, [widest] * len(table.columns), _PART):
        grids.append(grid := TableOnPage(page, part, start, like=table))
        grid.write_figures()
        if grid.end - first_on_page > _ROWS_ON_A_PAGE:
            page.sheet.row_breaks.append(Break(id=(first_on_page := start) - 1))
        start = grid.end + 2
    page.set_up()
    return [grid.write_text() for grid in grids][-1]


def _format_code(form: NumberFormat, *, margin: bool = False) -> str:
    decimal, thousands = form.notation.decimal, form.notation.thousands
    digits = ("#,##0" if thousands else "0") + ("." + "0" * form.decimals if form.decimals else "")
    locale = _LOCALES.get((decimal, thousands.strip().replace("\u2019", "'") or " "), "")
    percent = ("%" if form.notation.percent == "%" else "\\ %") * form.percent
    return locale + '"±"' * margin + digits + percent


class TableOnPage:
    """A table at its place on a sheet.

    Its title is in the row `start`, its headings begin at `top`, and its lines at `first`. Each
    column takes one of the sheet's for its figures, and others for any margins, details and marks.
    A part of a table takes as many as the whole, which it is `like`.
    """

    def __init__(
        self, page: Page, table: Printout, start: int, like: Printout | None = None
    ) -> None:
        self._page, self._sheet, self._table, self._start = page, page.sheet, table, start
        cells = [c for line in (like or table).lines for c in line.cells if not isnan(c.value)]
        self._margins = any(not isnan(cell.margin) for cell in cells)
        self._marks = any(cell.marks or cell.letters for cell in cells)
        self._span = 1 + self._margins + any(cell.details for cell in cells) + self._marks
        self._width = 1 + self._span * len(table.columns)
        page.widths += [1.0] * (self._width - len(page.widths))
        self.top = start + 2 + bool(table.title)
        self.first = self.top + table.depth
        self.end = self.first + len(table.lines) - 1

    def write_figures(self) -> None:
        for row, line in enumerate(self._table.lines, self.first):
            self._write_line(row, line)
        self._write_headers(self.top)
        self._draw_rules(self.top, self.first, self.end)

    def write_text(self, title_size: float = 13) -> int:
        """Write the titles and notes, once the widths are known, and return the first free row."""
        page, table = self._page, self._table
        for row, line in enumerate(table.lines, self.first):
            self._make_room(row, line)
        if table.title:
            page.paragraph(self._start, table.title, font(size=title_size, bold=True))
        page.paragraph(self.top - 2, table.subtitle, font())
        for row, note in enumerate(table.notes, self.end + 2):
            page.paragraph(row, note, font(size=9))
        return self.end + 1 + len(table.notes) + bool(table.notes)

    def break_pages(self) -> None:
        """Break a table too wide for one page, between top headings or else between columns."""
        sheet, widths = self._sheet, self._page.widths
        sheet.print_title_cols, sheet.page_setup.scale = "A:A", _PAGED_SCALE
        ends = list(accumulate(widths))[:: self._span]
        start, starts = 0, self._table.starts
        while (stop := bisect_right(ends, ends[start] + _PAGE - widths[0]) - 1) < len(ends) - 1:
            fitting = (column for column in starts if start < column <= stop)
            start = max(fitting, default=max(stop, start + 1))
            sheet.col_breaks.append(Break(id=1 + start * self._span))

    def _write_line(self, row: int, line: Line) -> None:
        line_font = font(bold=line.is_bold, italic=line.kind == "base")
        length = 1.1 * len(line.label) + 2 * line.indent
        wrapped = length > _WIDEST_LABEL or "\n" in line.label
        self._page.text(
            row, 1, line.label, line_font, horizontal="left", indent=line.indent, wrap_text=wrapped
        )
        self._page.widen(1, min(length, _WIDEST_LABEL))
        for position, cell in enumerate(line.cells):
            column, form = 2 + position * self._span, cell.format
            cell_font = font(bold=cell.strong, italic=line.kind == "base")
            if (stand_in := cell.stand_in()) is not None:
                if stand_in:
                    self._page.text(row, column, stand_in, cell_font, horizontal="right")
                    self._page.widen(column, 1.1 * len(stand_in))
                continue
            self._page.number(row, column, form.stored(cell.value), _format_code(form), cell_font)
            self._page.widen(column, 1.1 * len(cell.text))
            if not isnan(cell.margin):
                shown = cell.margin_text + form.notation.percent * form.percent
                margin, code = form.stepped(cell.margin), _format_code(form, margin=True)
                if form.hides(cell.margin):
                    margin, code = cell.margin, f'"{shown}"'
                self._page.number(row, column + 1, form.stored(margin), code, _SMALL_GREY)
                self._page.widen(column + 1, len(shown))
            if cell.details:
                beside = column + 1 + self._margins
                style, side = (cell_font, "left") if self._table.inline else (_SMALL_GREY, "right")
                self._page.text(
                    row,
                    beside,
                    cell.details,
                    style,
                    horizontal=side,
                    indent=int(self._table.inline),
                )
                self._page.widen(beside, 0.9 * len(cell.details) + 2 * self._table.inline)
            if marks := f"{cell.marks} {cell.letters}".strip():
                self._page.text(row, column + self._span - 1, marks, font(size=9, bold=True))
                self._page.widen(column + self._span - 1, len(marks))

    def _make_room(self, row: int, line: Line) -> None:
        """Fit a long label: heighten its row, and merge the cells beside it if they are empty."""
        if not self._sheet.cell(row, 1).alignment.wrap_text:
            return
        room = self._page.widths[0]
        if not line.cells and not self._sheet.print_title_cols:
            room = self._page.merge(row, 0)
        self._page.set_height(row, lines_needed(line.label, (room - 2 * line.indent) / 1.1))

    def _write_headers(self, top: int) -> None:
        table, lines = self._table, [1] * self._table.depth
        for header in sorted(table.headers(), key=lambda header: -header.row):
            row, column = top + header.row, 2 + header.column * self._span
            width = header.width * self._span
            text = header.lettered_text
            room = sum(self._page.widths[column - 1 : column - 1 + width])
            wanted = max(min(1.2 * len(text) + 2, _WIDEST_HEADING), room)
            self._page.widths[column - 1] += wanted - room
            needed = ceil(1.2 * len(text) / wanted) - header.height + 1
            lines[header.row] = max(lines[header.row], needed)
            self._page.text(row, column, text, font(bold=True), horizontal="center", wrap_text=True)
            if width > 1 or header.height > 1:
                last_row = row + header.height - 1
                self._sheet.merge_cells(None, row, column, last_row, column + width - 1)
        for row, count in enumerate(lines, top):
            self._page.set_height(row, count + 0.15)

    def _draw_rules(self, top: int, first: int, end: int) -> None:
        starts = {2 + start * self._span for start in self._table.starts}
        breaks = {first + line for line in self._table.breaks}
        for row in range(top, end + 1):
            above = _RULE if row in (top, first) else _HAIR if row in breaks else None
            below = _RULE if row in (first - 1, end) else None
            plain, parted = (Border(left=side, top=above, bottom=below) for side in (None, _HAIR))
            for column in range(1, self._width + 1):
                if above or below or column in starts:
                    self._sheet.cell(row, column).border = parted if column in starts else plain


def write_book(sheets: Sheets, book: Volume) -> None:
    contents = sheets.add(None, back := book.language.say("Contents"))
    *of_tables, of_methods = pages = [sheets.add(None, name) for name, _ in book.contents]
    _write_contents(Page(contents, [*_CONTENTS_WIDTHS]), book, pages)
    for sheet, table in zip(of_tables, book.tables, strict=True):
        page, free = write_table(sheet, table)
        page.link(free + 1, back, contents)
    page = Page(of_methods, [*_METHODS_WIDTHS])
    page.link(_write_methods(page, book.methods), back, contents)


def _write_contents(page: Page, book: Volume, sheets: list[Any]) -> None:
    page.set_up()
    page.paragraph(1, book.title, font(size=15, bold=True))
    page.paragraph(3, book.language.say("Contents"), font(size=12, bold=True))
    for row, (sheet, (name, subject)) in enumerate(zip(sheets, book.contents, strict=True), 4):
        page.link(row, name, sheet)
        page.text(row, 2, subject, font(), wrap_text=True, vertical="top")
        page.set_height(row, lines_needed(subject, page.widths[1]) + 0.2)


def _write_methods(page: Page, sections: list[Section]) -> int:
    """Write the page on methods, and return its first free row."""
    page.paragraph(1, METHODS, font(size=15, bold=True))
    row = 3
    for section in sections:
        page.paragraph(row, section.heading, font(size=13, bold=True))
        row += 1
        for content in section.contents:
            if isinstance(content, Printout):
                (table := TableOnPage(page, content, row + 1)).write_figures()
                row = table.write_text(title_size=11)
            else:
                page.paragraph(row, content, font())
                row += 1
        row += 1
    page.set_up()
    page.sheet.page_setup.orientation = "portrait"
    return row
