"""The sheets of a workbook as grids, with each cell as a person would read it."""

from __future__ import annotations

import inspect
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, TypeAlias

from pdcalib.columns.labels.spelling import quoted
from pdcalib.errors import InputError, missing_extra, some
from pdcalib.totals_files.cells.grids import (
    CellGrid,
    Percent,
    Uncalculated,
    cells_of,
    check_size,
    tidied,
    too_large,
)

SheetNames: TypeAlias = str | int | Sequence[str | int] | None

ZIP, COMPOUND = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
MAX_UNPACKED_BYTES = 500_000_000
_STRICT = re.compile(rb"purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument)/(main|relationships)")
_RAISED_MARK = re.compile(
    rb"<((?:\w+:)?)r><\1rPr>(?:<[^<>]*/>)*?<\1vertAlign val=.superscript. ?/>(?:<[^<>]*/>)*</\1rPr>"
    rb"<\1t(?: [^<>]*)?>(?:[\d\s,*()\[\]]+|\s*\(?[a-d]\)?\s*)</\1t></\1r>"
)
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")
_TO_BE_CALCULATED = re.compile(rb"fullCalcOnLoad=.(1|true)")
_ODS_CELL = re.compile(
    rb'<table:table-cell( (?=[^>]*(?:"percentage"|"error"|:formula=))[^>]*?)'
    rb"(?:/>|>(.*?)</table:table-cell>)",
    re.DOTALL,
)
_ATTRIBUTE, _MARK = re.compile(rb'([\w:-]+)="([^"]*)"'), "\ue000"
_IGNORE_OPENPYXL = ("ignore", None, Warning, re.compile(r"openpyxl(\.|$)"), 0)


def read_workbook(content: bytes, wanted: SheetNames) -> list[CellGrid]:
    with _refusing_damage():
        parts = _unpacked(content) if content.startswith(ZIP) else {}
    if any(name.endswith("workbook.xml") for name in parts):
        return _by_openpyxl(parts, wanted)
    return _by_calamine(parts, wanted) if parts else _by_xlrd(content, wanted)


@contextmanager
def _muting_openpyxl() -> Iterator[None]:
    """Mute openpyxl's warnings, which are about styles and other parts that are not read.

    Each call adds one filter and takes it out again. `warnings.catch_warnings` would swap the
    whole list, which threads that overlap then put back in the wrong order.
    """
    filters: Any = warnings.filters
    filters.insert(0, _IGNORE_OPENPYXL)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(_IGNORE_OPENPYXL)


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """Turn whatever a reader raises for a damaged file into InputError, and mute its warnings."""
    try:
        with _muting_openpyxl():
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = "has a password" if "password" in str(error).lower() else "is damaged"
        raise InputError(f"The workbook {cause}, or is no workbook at all: {error}") from None


def _unpacked(content: bytes) -> dict[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise too_large(f"{MAX_UNPACKED_BYTES // 10**6} MB when a workbook is unpacked")
        return {name: archive.read(name) for name in archive.namelist()}


def _chosen_sheets(names: list[str], wanted: SheetNames) -> list[str]:
    if wanted is None:
        return names
    chosen = []
    for sheet in [wanted] if isinstance(wanted, str | int) else wanted:
        if isinstance(sheet, int) and 0 <= sheet < len(names):
            sheet = names[sheet]
        if sheet not in names:
            have = some(map(quoted, names), len(names), 12)
            raise InputError(f"The workbook has no sheet {quoted(sheet)}. It has {have}.")
        chosen.append(str(sheet))
    return chosen


def _by_calamine(parts: dict[str, bytes], wanted: SheetNames) -> list[CellGrid]:
    try:
        from python_calamine import CalamineWorkbook, SheetVisibleEnum
    except ImportError as error:
        raise missing_extra("Reading .ods", "python-calamine", "excel") from error
    # Newer releases warn unless they are told about merged cells. Older ones lack the keyword.
    keywords = inspect.signature(CalamineWorkbook.get_sheet_by_name).parameters
    options = {"load_merged_cells": False} if "load_merged_cells" in keywords else {}
    with _refusing_damage():
        if "content.xml" in parts:
            parts = parts | {"content.xml": _ODS_CELL.sub(_ods_cell, parts["content.xml"])}
        book, grids = CalamineWorkbook.from_filelike(io.BytesIO(_repacked(parts))), []
        tabs = book.sheets_metadata
        shown = {tab.name for tab in tabs if tab.visible == SheetVisibleEnum.Visible}
        for name in _chosen_sheets(book.sheet_names, wanted):
            sheet = book.get_sheet_by_name(name, **options)
            check_size(*(sheet.end or (0, 0)))
            cells, _ = cells_of(sheet.to_python(False), _ods_value)
            hidden = wanted is None and name not in shown
            grids.append(CellGrid(cells, name, hidden, formatted=False))
    return grids


def _ods_cell(cell: re.Match[bytes]) -> bytes:
    """A cell of .ods, as marked text if it is a percentage, an error or a formula with no value."""
    named = dict(_ATTRIBUTE.findall(cell[1]))
    if named.get(b"calcext:value-type") == b"error":
        text = re.sub(rb"<[^>]*>", b"", cell[2] or b"").strip() or b"#N/A"
    elif named.get(b"office:value-type") == b"percentage":
        text = f"{_MARK}%".encode() + named[b"office:value"]
    elif b"table:formula" in named and b"office:value-type" not in named and not cell[2]:
        text = f"{_MARK}=".encode() + named[b"table:formula"].partition(b"=")[2]
    else:
        return cell[0]
    spans = b"".join(b' %s="%s"' % pair for pair in named.items() if b":number-" in pair[0])
    return (
        b'<table:table-cell%s office:value-type="string"><text:p>%s</text:p></table:table-cell>'
        % (spans, text)
    )


def _ods_value(cell: Any) -> Any:
    if type(cell) is str and cell.startswith(_MARK):
        return Percent(100 * float(cell[2:])) if cell[1] == "%" else Uncalculated(cell[1:])
    return tidied(cell)


def _by_xlrd(content: bytes, wanted: SheetNames) -> list[CellGrid]:
    try:
        import xlrd
    except ImportError as error:
        raise missing_extra("Reading .xls", "xlrd", "excel") from error

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            number_format = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
            return _in_format(cell.value, number_format or "")
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else tidied(cell.value)

    with _refusing_damage():
        book = xlrd.open_workbook(
            file_contents=content, formatting_info=True, logfile=io.StringIO()
        )
        sheets = map(book.sheet_by_name, _chosen_sheets(book.sheet_names(), wanted))
        return [
            CellGrid(
                cells_of(s.get_rows(), value)[0],
                s.name,
                wanted is None and s.visibility > 0,
                formatted=False,
            )
            for s in sheets
        ]


def _by_openpyxl(parts: dict[str, bytes], wanted: SheetNames) -> list[CellGrid]:
    try:
        from openpyxl import load_workbook
    except ImportError as error:
        raise missing_extra("Reading a workbook", "openpyxl", "excel") from error
    content = _repacked(parts)
    has_formulas = any("sheets/" in name and _FORMULA.search(xml) for name, xml in parts.items())
    stale = any("workbook" in name and _TO_BE_CALCULATED.search(xml) for name, xml in parts.items())
    with _refusing_damage():
        book, grids = load_workbook(io.BytesIO(content), read_only=True, data_only=True), []
        formulas = load_workbook(io.BytesIO(content), read_only=True) if has_formulas else None
        for name in _chosen_sheets([sheet.title for sheet in book.worksheets], wanted):
            rows = (list(map(_displayed_value, row)) for row in _rows(book[name]))
            if formulas is not None:
                pairs = zip(rows, _rows(formulas[name]), strict=True)
                rows = (_with_formulas(*pair, stale=stale) for pair in pairs)
            hidden = wanted is None and book[name].sheet_state != "visible"
            grids.append(CellGrid(cells_of(rows, tidied)[0], name, hidden))
    return grids


def _repacked(parts: dict[str, bytes]) -> bytes:
    """The workbook zipped again, in the ordinary dialect and without raised footnote marks.

    openpyxl knows no Strict workbook, and would join such a mark to its number.
    """
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, part in parts.items():
            if b"purl.oclc.org" in part:
                part = _STRICT.sub(rb"schemas.openxmlformats.org/\1/2006/\2", part)
            archive.writestr(name, _RAISED_MARK.sub(b"", part) if b"superscript" in part else part)
    return packed.getvalue()


def _rows(sheet: Any) -> Any:
    # The size that a sheet states for itself can be wrong either way.
    sheet.reset_dimensions()
    return sheet.iter_rows()


def _with_formulas(values: list[Any], cells: Sequence[Any], *, stale: bool) -> list[Any]:
    """The row's values, with `Uncalculated` for formulas that have none.

    A program that cannot calculate leaves no value, or 0 and a request to calculate.
    """
    return [
        Uncalculated(getattr(cell.value, "text", cell.value))
        if cell.data_type == "f" and (value is None or (stale and value == 0))
        else value
        for value, cell in zip(values, cells, strict=True)
    ]


def _displayed_value(cell: Any) -> Any:
    value = cell.value
    if type(value) is str and "_x" in value:
        return re.sub(r"_x00([01][\dA-F])_", lambda escape: chr(int(escape[1], 16)), value)
    if value is None and cell.data_type == "str":
        # A formula whose value is empty text has been calculated.
        return ""
    return _in_format(value, cell.number_format) if type(value) in (int, float) else value


def _in_format(number: float, number_format: str) -> float:
    return Percent(factor * number) if (factor := _percent_factor(number_format)) else number


@cache
def _percent_factor(number_format: str) -> int:
    """100 for a percent format, 1 if its sign is quoted, else 0. After _ or * it is padding."""
    tokens = re.findall(r'"[^"]*"|\[[^\]]*\]|[\\_*].|.', number_format)
    tokens = tokens[: tokens.index(";")] if ";" in tokens else tokens
    if "%" in tokens:
        return 100
    return int(any(token[0] in '"\\' and token.strip('"\\ ') == "%" for token in tokens))
