"""A book as the sheets of an Excel workbook. This module needs openpyxl."""

from __future__ import annotations

from typing import Any

from pdcalib.tabulation.render.excel import TableOnPage, write_table
from pdcalib.tabulation.render.excel_page import Page, font, lines_needed
from pdcalib.tabulation.render.model import CONTENTS, METHODS, Printout, Section, Volume
from pdcalib.tabulation.render.workbook import Sheets

# In characters.
_CONTENTS_WIDTHS, _METHODS_WIDTHS = [12.0, 85.0], [34.0, *[12.0] * 6]


def write_book(sheets: Sheets, book: Volume) -> None:
    contents = sheets.add(None, CONTENTS)
    *of_tables, of_methods = pages = [sheets.add(None, name) for name, _ in book.contents]
    _write_contents(Page(contents, [*_CONTENTS_WIDTHS]), book, pages)
    for sheet, table in zip(of_tables, book.tables, strict=True):
        page, free = write_table(sheet, table)
        page.link(free + 1, CONTENTS, contents)
    page = Page(of_methods, [*_METHODS_WIDTHS])
    page.link(_write_methods(page, book.methods), CONTENTS, contents)


def _write_contents(page: Page, book: Volume, sheets: list[Any]) -> None:
    page.set_up()
    page.paragraph(1, book.title, font(size=15, bold=True))
    page.paragraph(3, CONTENTS, font(size=12, bold=True))
    for row, (sheet, (name, subject)) in enumerate(zip(sheets, book.contents, strict=True), 4):
        page.link(row, name, sheet)
        page.text(row, 2, subject, font(), wrap_text=True, vertical="top")
        page.set_height(row, lines_needed(subject, page.widths[1]) + 0.2)


def _write_methods(page: Page, sections: list[Section]) -> int:
    """The first free row is returned."""
    page.paragraph(1, METHODS, font(size=15, bold=True))
    row = 3
    for section in sections:
        page.paragraph(row, section.heading, font(size=13, bold=True))
        row += 1
        for own in section.contents:
            if isinstance(own, Printout):
                (table := TableOnPage(page, own, row + 1)).write_figures()
                row = table.write_text(title_size=11)
            else:
                page.paragraph(row, own, font())
                row += 1
        row += 1
    page.set_up()
    page.sheet.page_setup.orientation = "portrait"
    return row
