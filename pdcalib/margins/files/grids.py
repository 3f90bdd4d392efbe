"""A file as grids of cells. Text stays text, so that "1.200" and "01" survive."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import re
import zipfile
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import IO, Any, TypeAlias

from pdcalib.columns.spelling import quoted
from pdcalib.errors import InputError, missing_extra, some

File: TypeAlias = str | PathLike[str] | IO[bytes] | IO[str]

MAX_BYTES, MAX_UNPACKED_BYTES, MAX_CELLS = 20_000_000, 100_000_000, 1_000_000
_SEPARATORS = ",;\t|"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [*(f"cp{n}" for n in (1252, 1250, 1251, *range(1253, 1259), 874)), "mac_roman"]
_CODE_PAGES += [f"cp{n}" for n in (850, 866, 932, 936, 949, 950)]
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a\x00"))
_LINES_SAMPLED = 300


class Percent(float):
    """A workbook's number in a percent format, as it is shown: 51 for 51%."""


@dataclass(frozen=True)
class Grid:
    """Rows of one length. A blank cell is None. `sheet` is None for a text file."""

    rows: list[list[Any]]
    sheet: str | None
    hidden: bool = False

    def address(self, row: int, column: int) -> str:
        """As a spreadsheet would name the cell."""
        letters, column = "", column + 1
        while column:
            column, last = divmod(column - 1, 26)
            letters = chr(ord("A") + last) + letters
        return f"{'' if self.sheet is None else self.sheet + '!'}{letters}{row + 1}"


def read_grids(
    file: File,
    *,
    sheet_name: str | int | Sequence[str | int] | None,
    encoding: str | None,
    sep: str | None,
    spellings: Callable[[], Iterable[str]],
    is_name: Callable[[Hashable], bool],
) -> list[Grid]:
    """`spellings` are the data's own words, which show the code page of the file."""
    content = _content(file)
    if isinstance(content, bytes) and content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old .xls workbook, or one with a password. Save it as .xlsx.")
    if isinstance(content, bytes) and content.startswith(b"PK\x03\x04"):
        if encoding is not None or sep is not None:
            raise InputError("encoding= and sep= are for text files, and this is a workbook.")
        return list(_sheets(content, sheet_name))
    if sheet_name is not None:
        raise InputError("sheet_name= is for workbooks, and this is a text file.")
    text = content if isinstance(content, str) else _decoded(content, encoding, spellings)
    return [_grid(_parsed(text.translate(_INVISIBLE), sep, is_name), None)]


def _too_large(what: str) -> InputError:
    return InputError(
        f"read_totals takes at most {what}. Read a larger file with pandas, and pass the frame."
    )


def _content(file: File | gzip.GzipFile) -> bytes | str:
    if isinstance(file, str | PathLike):
        with Path(file).expanduser().open("rb") as opened:
            return _content(opened)
    if not hasattr(file, "read"):
        raise InputError(f"read_totals takes a path or a buffer, not a {type(file).__name__}.")
    content = file.read(MAX_BYTES + 1)
    if isinstance(content, bytes) and content.startswith(b"\x1f\x8b") and len(content) <= MAX_BYTES:
        return _content(gzip.GzipFile(fileobj=io.BytesIO(content)))
    if len(content) > MAX_BYTES:
        raise _too_large(f"{MAX_BYTES // 10**6} MB")
    return content


def _decoded(content: bytes, encoding: str | None, spellings: Callable[[], Iterable[str]]) -> str:
    known = encoding or next(
        (name for mark, name in _MARKS.items() if content.startswith(mark)), ""
    )
    if not known and content[:200].count(0) > len(content[:200]) / 10:
        known = "utf-16-be" if content[:200:2].count(0) > content[1:200:2].count(0) else "utf-16-le"
    try:
        return content.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"encoding={encoding!r} is not known.") from None
    except UnicodeError as error:
        if known:
            raise InputError(f"The file is not {known} text: {error}. Pass encoding=.") from None
    words = [word.casefold() for word in spellings() if not word.isascii()][:500]

    def matches(page: str) -> int:
        sample = content[:200_000].decode(page, "replace").casefold()
        return sum(word in sample for word in words)

    return content.decode(max(_CODE_PAGES, key=matches), "replace")


def _parsed(text: str, sep: str | None, is_name: Callable[[Hashable], bool]) -> Iterator[list[str]]:
    if stated := re.match(r'"?sep=(.)"?[,;]*(?=[\r\n])', text):
        sep, text = sep or stated[1], text[stated.end() :]
    if sep is not None and len(sep) != 1:
        raise InputError(f"sep={sep!r} must be one character.")

    def split(mark: str) -> Iterator[list[str]]:
        try:
            yield from csv.reader(
                io.StringIO(text, newline=""), delimiter=mark, skipinitialspace=True
            )
        except csv.Error as error:
            raise InputError(f"The file is not a table of text: {error}.") from None

    def evidence(mark: str) -> tuple[bool, int, bool]:
        rows = [row for row, _ in zip(split(mark), range(_LINES_SAMPLED), strict=False) if row[1:]]
        # Commas also stand in numbers and sentences, so they lose a tie.
        named = any(is_name(cell.strip()) for row in rows for cell in row)
        return named, len(rows), mark != ","

    return split(sep or max(_SEPARATORS, key=evidence))


def _sheets(content: bytes, wanted: str | int | Sequence[str | int] | None) -> Iterator[Grid]:
    try:
        import openpyxl
    except ImportError as error:
        raise missing_extra("Reading a workbook", "openpyxl", "excel") from error
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise _too_large(f"{MAX_UNPACKED_BYTES // 10**6} MB when a workbook is unpacked")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise InputError(f"The file is not an .xlsx workbook: {error}.") from None
    sheets: dict[str | int, Any] = dict(enumerate(book.worksheets))
    sheets |= {sheet.title: sheet for sheet in book.worksheets}
    names = [wanted] if isinstance(wanted, str | int) else wanted or book.sheetnames
    if unknown := [name for name in names if name not in sheets and wanted is not None]:
        have = some(map(quoted, book.sheetnames), len(book.sheetnames), 12)
        raise InputError(f"The workbook has no sheet {quoted(unknown[0])}. It has {have}.")
    for sheet in (sheets[name] for name in names if name in sheets):
        # The size that a sheet states for itself can be wrong either way.
        sheet.reset_dimensions()
        hidden = sheet.sheet_state != "visible" and wanted is None
        yield _grid(
            ([_shown(cell) for cell in row] for row in sheet.iter_rows()), sheet.title, hidden
        )


def _shown(cell: Any) -> Any:
    number = isinstance(cell.value, int | float) and not isinstance(cell.value, bool)
    if number and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
        return Percent(100 * cell.value)
    return cell.value


def _grid(rows: Iterable[Sequence[Any]], sheet: str | None, hidden: bool = False) -> Grid:
    kept: list[list[Any]] = []
    width = filled = 0
    for row in rows:
        cells = [_tidied(cell) for cell in row]
        while cells and cells[-1] is None:
            cells.pop()
        kept.append(cells)
        width, filled = max(width, len(cells)), len(kept) if cells else filled
        if width * filled > MAX_CELLS:
            raise _too_large(f"{MAX_CELLS:,} cells in a sheet")
    return Grid([cells + [None] * (width - len(cells)) for cells in kept[:filled]], sheet, hidden)


def _tidied(cell: Any) -> Any:
    """Spreadsheets write ="01" to keep a code as text."""
    if not isinstance(cell, str):
        return cell
    cell = cell.translate(_INVISIBLE).strip()
    return (cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell) or None
