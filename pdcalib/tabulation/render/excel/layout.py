"""Publication tables and books, laid out on the sheets of a workbook."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator
from functools import lru_cache
from itertools import accumulate, count, repeat
from math import ceil, isnan
from typing import NamedTuple

from pdcalib.tabulation.language.numbers import NumberFormat
from pdcalib.tabulation.render.excel.sheet import Rules, SheetLayout, Style, lines_needed
from pdcalib.tabulation.render.model import METHODS, Cell, Line, Printout, Section, Volume
from pdcalib.tabulation.render.paging import parts_to_fit

_RULE, _HAIR = "", "BBBBBB"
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
_GREY = "666666"
_MARKS, _DETAILS = Style(9, bold=True), Style(9, color=_GREY, horizontal="right")
_HEADING = Style(bold=True, horizontal="center", wrapped=True)


def table_sheet(table: Printout) -> tuple[SheetLayout, int]:
    """A sheet with only this table, and its first free row."""
    sheet = SheetLayout()
    if len(table.lines) <= _FEW_LINES:
        widest = _widest_column(table)
        if widest * len(table.columns) > 2 * _PART:
            return sheet, _write_in_parts(sheet, table, widest)
    grid = TableOnSheet(sheet, table, 1)
    grid.write_figures()
    if sum(sheet.widths) > _ONE_PAGE:
        grid.break_pages()
    sheet.header = grid.top, grid.first - 1
    return sheet, grid.write_text()


def _widest_column(table: Printout) -> float:
    """About how many characters the widest column takes, with its margins, details and marks."""
    cells = (cell for line in table.lines for cell in line.cells)
    figures = max((len(cell.one_line()) for cell in cells), default=0)
    heading = max(len(path[-1]) for path in table.lettered_columns())
    return max(1.1 * figures + 3, min(1.2 * heading + 2, _WIDEST_HEADING))


def _write_in_parts(sheet: SheetLayout, table: Printout, widest: float) -> int:
    """Write a short, wide table as parts one below another, and return the first free row.

    Side by side, its few lines would take a printed page for every ten columns or so.
    """
    grids, start, first_on_page = list[TableOnSheet](), 1, 1
    extras = _Extras.of(table)
    for part, _ in parts_to_fit(table, [widest] * len(table.columns), _PART):
        grids.append(grid := TableOnSheet(sheet, part, start, extras))
        grid.write_figures()
        if grid.end - first_on_page > _ROWS_ON_A_PAGE:
            sheet.row_breaks.append((first_on_page := start) - 1)
        start = grid.end + 2
    return [grid.write_text() for grid in grids][-1]


@lru_cache(maxsize=256)
def _number_styles(form: NumberFormat, bold: bool, italic: bool) -> tuple[Style, Style]:
    """The style of a figure in this format, and that of its margin of error."""
    decimal, thousands = form.notation.decimal, form.notation.thousands
    digits = ("#,##0" if thousands else "0") + ("." + "0" * form.decimals if form.decimals else "")
    locale = _LOCALES.get((decimal, thousands.strip().replace("\u2019", "'") or " "), "")
    digits += ("%" if form.notation.percent == "%" else "\\ %") * form.percent
    of_figure = Style(bold=bold, italic=italic, code=locale + digits)
    return of_figure, Style(9, color=_GREY, code=f'{locale}"±"{digits}')


class _Extras(NamedTuple):
    """Whether a table's figures have these beside them, each of which takes a column."""

    margins: bool
    details: bool
    marks: bool

    @classmethod
    def of(cls, table: Printout) -> _Extras:
        cells = [cell for line in table.lines for cell in line.cells if not isnan(cell.value)]
        return cls(
            any(not isnan(cell.margin) for cell in cells),
            any(cell.details for cell in cells),
            any(cell.marks or cell.letters for cell in cells),
        )


class TableOnSheet:
    """A table at its place on a sheet.

    Its title is in the row `start`, its headings begin at `top`, and its lines at `first`. Each
    column takes one of the sheet's for its figures, and others for the `extras`. A part of a table
    is given those of the whole.
    """

    def __init__(
        self, sheet: SheetLayout, table: Printout, start: int, extras: _Extras | None = None
    ) -> None:
        self._sheet, self._table, self._start = sheet, table, start
        self._extras = extras or _Extras.of(table)
        self._span = 1 + sum(self._extras)
        self._width = 1 + self._span * len(table.columns)
        sheet.widths += [1.0] * (self._width - len(sheet.widths))
        self.top = start + 2 + bool(table.title)
        self.first = self.top + table.depth
        self.end = self.first + len(table.lines) - 1

    def write_figures(self) -> None:
        for row, line in enumerate(self._table.lines, self.first):
            self._write_line(row, line)
        self._write_headers()
        self._draw_rules()

    def write_text(self, title_size: float = 13) -> int:
        """Write the titles and notes, once the widths are known, and return the first free row."""
        sheet, table = self._sheet, self._table
        for row, line in enumerate(table.lines, self.first):
            if _is_wrapped(line):
                self._make_room(row, line)
        if table.title:
            sheet.paragraph(self._start, table.title, title_size, bold=True)
        sheet.paragraph(self.top - 2, table.subtitle)
        for row, note in enumerate(table.notes, self.end + 2):
            sheet.paragraph(row, note, 9)
        return self.end + 1 + len(table.notes) + bool(table.notes)

    def break_pages(self) -> None:
        """Break a table too wide for one page, between top headings or else between columns."""
        sheet, widths = self._sheet, self._sheet.widths
        sheet.scale = _PAGED_SCALE
        ends = list(accumulate(widths))[:: self._span]
        start, starts = 0, self._table.starts
        while (stop := bisect_right(ends, ends[start] + _PAGE - widths[0]) - 1) < len(ends) - 1:
            fitting = (column for column in starts if start < column <= stop)
            start = max(fitting, default=max(stop, start + 1))
            sheet.column_breaks.append(1 + start * self._span)

    def _write_line(self, row: int, line: Line) -> None:
        sheet, italic = self._sheet, line.kind == "base"
        style = Style(10, line.is_bold, italic, horizontal="left", indent=line.indent)
        sheet.text(row, 1, line.label, style._replace(wrapped=_is_wrapped(line)))
        sheet.widen(1, min(_label_length(line), _WIDEST_LABEL))
        for column, cell in zip(count(2, self._span), line.cells, strict=False):
            if (stand_in := cell.stand_in()) is None:
                self._write_figure(row, column, cell, italic=italic)
            elif stand_in:
                sheet.text(
                    row, column, stand_in, Style(10, cell.strong, italic, horizontal="right")
                )
                sheet.widen(column, 1.1 * len(stand_in))

    def _write_figure(self, row: int, column: int, cell: Cell, *, italic: bool) -> None:
        sheet, form, inline = self._sheet, cell.format, self._table.inline
        of_figure, of_margin = _number_styles(form, cell.strong, italic)
        sheet.number(row, column, form.stored(cell.value), of_figure)
        sheet.widen(column, 1.1 * len(cell.text))
        if not isnan(cell.margin):
            shown = cell.margin_text + form.notation.percent * form.percent
            margin = form.stepped(cell.margin)
            if form.hides(cell.margin):
                margin, of_margin = cell.margin, of_margin._replace(code=f'"{shown}"')
            sheet.number(row, column + 1, form.stored(margin), of_margin)
            sheet.widen(column + 1, len(shown))
        if cell.details:
            beside = column + 1 + self._extras.margins
            in_line = Style(10, cell.strong, italic, horizontal="left", indent=1)
            sheet.text(row, beside, cell.details, in_line if inline else _DETAILS)
            sheet.widen(beside, 0.9 * len(cell.details) + 2 * inline)
        if marks := f"{cell.marks} {cell.letters}".strip():
            sheet.text(row, column + self._span - 1, marks, _MARKS)
            sheet.widen(column + self._span - 1, len(marks))

    def _make_room(self, row: int, line: Line) -> None:
        """Fit a long label: heighten its row, and merge the cells beside it if they are empty."""
        sheet = self._sheet
        room = sheet.widths[0] if line.cells or sheet.scale else sheet.merge_page(row, 0)
        sheet.set_height(row, lines_needed(line.label, (room - 2 * line.indent) / 1.1))

    def _write_headers(self) -> None:
        sheet, lines = self._sheet, [1] * self._table.depth
        for header in sorted(self._table.headers, key=lambda header: -header.row):
            row, column = self.top + header.row, 2 + header.column * self._span
            width = header.width * self._span
            text = header.lettered_text
            room = sum(sheet.widths[column - 1 : column - 1 + width])
            wanted = max(min(1.2 * len(text) + 2, _WIDEST_HEADING), room)
            sheet.widths[column - 1] += wanted - room
            needed = ceil(1.2 * len(text) / wanted) - header.height + 1
            lines[header.row] = max(lines[header.row], needed)
            sheet.text(row, column, text, _HEADING)
            sheet.merge(row, column, row + header.height - 1, column + width - 1)
        for row, needed in enumerate(lines, self.top):
            sheet.set_height(row, needed + 0.15)

    def _draw_rules(self) -> None:
        rules, top, first, end = self._sheet.rules, self.top, self.first, self.end
        starts = [2 + start * self._span for start in self._table.starts]
        breaks = {first + line for line in self._table.breaks}
        for row in range(top, end + 1):
            above = _RULE if row in (top, first) else _HAIR if row in breaks else None
            below = _RULE if row in (first - 1, end) else None
            if (above, below) != (None, None):
                places = zip(repeat(row), range(1, self._width + 1))
                rules.update(dict.fromkeys(places, Rules(None, above, below)))
            rules.update(dict.fromkeys(zip(repeat(row), starts), Rules(_HAIR, above, below)))


def _label_length(line: Line) -> float:
    return 1.1 * len(line.label) + 2 * line.indent


def _is_wrapped(line: Line) -> bool:
    return _label_length(line) > _WIDEST_LABEL or "\n" in line.label


def book_sheets(book: Volume, names: list[str]) -> Iterator[SheetLayout]:
    """The contents, each table and the methods, whose sheets have these `names`."""
    back = book.language.say("Contents")
    yield _contents_sheet(book, names[1:])
    for table in book.tables:
        sheet, free = table_sheet(table)
        sheet.link(free + 1, back, names[0])
        yield sheet
    sheet, free = _methods_sheet(book.methods)
    sheet.link(free, back, names[0])
    yield sheet


def _contents_sheet(book: Volume, names: list[str]) -> SheetLayout:
    sheet = SheetLayout([*_CONTENTS_WIDTHS])
    sheet.paragraph(1, book.title, 15, bold=True)
    sheet.paragraph(3, book.language.say("Contents"), 12, bold=True)
    for row, (sheet_name, (name, subject)) in enumerate(zip(names, book.contents, strict=True), 4):
        sheet.link(row, name, sheet_name)
        sheet.text(row, 2, subject, Style(vertical="top", wrapped=True))
        sheet.set_height(row, lines_needed(subject, sheet.widths[1]) + 0.2)
    return sheet


def _methods_sheet(sections: list[Section]) -> tuple[SheetLayout, int]:
    """The page on methods, and its first free row."""
    sheet, row = SheetLayout([*_METHODS_WIDTHS], upright=True), 3
    sheet.paragraph(1, METHODS, 15, bold=True)
    for section in sections:
        sheet.paragraph(row, section.heading, 13, bold=True)
        row += 1
        for content in section.contents:
            if isinstance(content, Printout):
                (table := TableOnSheet(sheet, content, row + 1)).write_figures()
                row = table.write_text(title_size=11)
            else:
                sheet.paragraph(row, content)
                row += 1
        row += 1
    return sheet, row
