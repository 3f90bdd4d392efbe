"""Writing sheets with XlsxWriter, which is several times quicker than openpyxl."""

from __future__ import annotations

from functools import cache
from io import BytesIO
from math import ceil
from typing import Any

from xlsxwriter import Workbook

from pdcalib.tabulation.render.excel.sheet import PAGE_MARGINS, TYPEFACE, Rules, SheetLayout, Style

# XlsxWriter takes sizes in whole pixels, of which a character and a point have so many.
_CHARACTER, _POINT = 7, 4 / 3


class XlsxWriterBook:
    """A workbook of XlsxWriter's, or a new one in memory. It cannot have sheets to replace."""

    def __init__(self, book: Any = None) -> None:
        self._packed = BytesIO()
        self._book = Workbook(self._packed, {"in_memory": True}) if book is None else book
        self._format = cache(self._new_format)

    @property
    def names(self) -> list[str]:
        return list(self._book.sheetnames)

    def add(self, name: str) -> None:
        self._book.add_worksheet(name)

    def content(self) -> bytes:
        self._book.close()
        return self._packed.getvalue()

    def fill(self, name: str, sheet: SheetLayout) -> None:
        worksheet = self._book.get_worksheet_by_name(name)
        _set_up(worksheet, sheet)
        for corners in sheet.merged:
            worksheet.merge_range(*(number - 1 for number in corners), None, None)
        for row, location in sheet.links.items():
            worksheet.write_url(row - 1, 0, f"internal:{location}", None, sheet.cells[row, 1][0])
        rules = dict(sheet.rules)
        for place, (value, style) in sheet.cells.items():
            row, column, form = (
                place[0] - 1,
                place[1] - 1,
                self._format(style, rules.pop(place, None)),
            )
            if value is None:
                worksheet.write_blank(row, column, None, form)
            elif not isinstance(value, str):
                worksheet.write_number(row, column, value, form)
            elif value.startswith("<r>"):
                # XlsxWriter may take such text for XML, and copy it as it is, but not in pieces.
                worksheet.write_rich_string(row, column, "<", form, value[1:], form)
            else:
                worksheet.write_string(row, column, value, form)
        for (row, column), of_blank in rules.items():
            worksheet.write_blank(row - 1, column - 1, None, self._format(None, of_blank))

    def _new_format(self, style: Style | None, rules: Rules | None) -> Any:
        properties = {} if style is None else _properties(style)
        for side, color in rules._asdict().items() if rules else ():
            if color is not None:
                properties |= {side: 1, f"{side}_color": color and f"#{color}"}
        return self._book.add_format({name: value for name, value in properties.items() if value})


def _properties(style: Style) -> dict[str, object]:
    return {
        "font_name": TYPEFACE,
        "font_size": style.size,
        "bold": style.bold,
        "italic": style.italic,
        "font_color": style.color and f"#{style.color}",
        "underline": int(style.underlined),
        "num_format": style.code,
        "align": style.horizontal,
        "valign": style.vertical,
        "text_wrap": style.wrapped,
        "indent": style.indent,
        "quote_prefix": style.quoted,
    }


def _set_up(worksheet: Any, sheet: SheetLayout) -> None:
    """Set the sizes of rows and columns, and the layout for the screen and for printing."""
    worksheet.hide_gridlines(2)
    for column, width in enumerate(sheet.widths):
        worksheet.set_column_pixels(column, column, ceil(width * _CHARACTER - 1e-9))
    for row, height in sheet.heights.items():
        worksheet.set_row_pixels(row - 1, ceil(height * _POINT - 1e-9))
    worksheet.set_margins(**PAGE_MARGINS)
    if sheet.is_landscape:
        worksheet.set_landscape()
    else:
        worksheet.set_portrait()
    if sheet.scale is None:
        worksheet.fit_to_pages(1, 0)
    else:
        worksheet.set_print_scale(sheet.scale)
        worksheet.repeat_columns(0)
    if sheet.header is not None:
        worksheet.freeze_panes(sheet.header[1], 1)
        worksheet.repeat_rows(sheet.header[0] - 1, sheet.header[1] - 1)
    worksheet.set_h_pagebreaks(sheet.row_breaks)
    worksheet.set_v_pagebreaks(sheet.column_breaks)
