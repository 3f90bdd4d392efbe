"""Writing sheets with openpyxl, which alone can add them to a workbook that exists."""

from __future__ import annotations

import re
from functools import cache
from io import BytesIO
from typing import Any

from openpyxl import Workbook
from openpyxl.styles import Alignment, Border, Font, Side
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.hyperlink import Hyperlink
from openpyxl.worksheet.page import PageMargins
from openpyxl.worksheet.pagebreak import Break
from openpyxl.worksheet.properties import PageSetupProperties

from pdcalib.tabulation.render.excel.sheet import PAGE_MARGINS, TYPEFACE, Rules, SheetLayout, Style

# A workbook reads this as the code of a character.
_CHARACTER_CODE = re.compile("_(?=x[0-9A-Fa-f]{4}_)")


class OpenpyxlBook:
    """A workbook of openpyxl's, or a new one."""

    def __init__(self, book: Any = None) -> None:
        if book is None:
            book = Workbook()
            book.remove(book.worksheets[0])
        self._book = book
        self._font, self._alignment, self._border = cache(_font), cache(_alignment), cache(_border)

    @property
    def names(self) -> list[str]:
        return list(self._book.sheetnames)

    def add(self, name: str) -> None:
        """Add an empty sheet, in place of any that has this name."""
        names, place = [old.casefold() for old in self.names], None
        if name.casefold() in names:
            place = names.index(name.casefold())
            del self._book[self.names[place]]
        self._book.create_sheet(name, place)

    def content(self) -> bytes:
        self._book.save(packed := BytesIO())
        return packed.getvalue()

    def fill(self, name: str, sheet: SheetLayout) -> None:
        worksheet = self._book[name]
        _set_up(worksheet, sheet)
        for corners in sheet.merged:
            worksheet.merge_cells(None, *corners)
        for place, (value, style) in sheet.cells.items():
            cell = worksheet.cell(*place)
            cell.font = self._font(style)
            if isinstance(value, str):
                cell.value = _CHARACTER_CODE.sub("_x005F_", value)
                cell.data_type, cell.quotePrefix = "s", style.quoted
                cell.alignment = self._alignment(style)
            else:
                cell.value, cell.number_format = value, style.code
        for place, rules in sheet.rules.items():
            worksheet.cell(*place).border = self._border(rules)
        for row, location in sheet.links.items():
            text = str(sheet.cells[row, 1][0])
            worksheet.cell(row, 1).hyperlink = Hyperlink(ref="", location=location, display=text)


def _font(style: Style) -> Font:
    looks: dict[str, Any] = {"bold": style.bold, "italic": style.italic, "color": style.color}
    return Font(TYPEFACE, style.size, underline="single" if style.underlined else None, **looks)


def _alignment(style: Style) -> Alignment:
    return Alignment(style.horizontal, style.vertical, wrap_text=style.wrapped, indent=style.indent)


def _border(rules: Rules) -> Border:
    left, top, bottom = (None if c is None else Side("thin", c or None) for c in rules)
    return Border(left=left, top=top, bottom=bottom)


def _set_up(worksheet: Any, sheet: SheetLayout) -> None:
    """Set the sizes of rows and columns, and the layout for the screen and for printing."""
    worksheet.sheet_view.showGridLines = False
    for column, width in enumerate(sheet.widths, 1):
        worksheet.column_dimensions[get_column_letter(column)].width = width
    for row, height in sheet.heights.items():
        worksheet.row_dimensions[row].height = height
    worksheet.page_margins = PageMargins(**PAGE_MARGINS)
    worksheet.page_setup.orientation = "landscape" if sheet.is_landscape else "portrait"
    if sheet.scale is None:
        worksheet.sheet_properties.pageSetUpPr = PageSetupProperties(fitToPage=True)
        worksheet.page_setup.fitToWidth, worksheet.page_setup.fitToHeight = 1, 0
    else:
        worksheet.print_title_cols, worksheet.page_setup.scale = "A:A", sheet.scale
    if sheet.header is not None:
        top, last = sheet.header
        worksheet.freeze_panes, worksheet.print_title_rows = f"B{last + 1}", f"{top}:{last}"
    for row in sheet.row_breaks:
        worksheet.row_breaks.append(Break(id=row))
    for column in sheet.column_breaks:
        worksheet.col_breaks.append(Break(id=column))
