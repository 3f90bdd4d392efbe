"""Saving a Word document or a workbook, whose sheets get names that Excel allows."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from itertools import count
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias
from weakref import WeakSet

import pandas as pd

from pdcalib.errors import InputError, missing_extra
from pdcalib.files import BinaryFile, write_file
from pdcalib.tabulation.language.language import ENGLISH, Language
from pdcalib.tabulation.render.model import Printout, printable

if TYPE_CHECKING:
    from pdcalib.tabulation.render.word import WordDocument

Destination: TypeAlias = "BinaryFile | pd.ExcelWriter"

_NOT_IN_NAMES = re.compile(r"[\\/*?:\[\]\t\n\r]|^'|'$")
_LONGEST_NAME, _RESERVED = 31, "history"
# Two titles may begin alike, and the second table must not replace the first.
_written: WeakSet[Any] = WeakSet()


def _check_suffix(path: BinaryFile, noun: str, suffix: str) -> None:
    if isinstance(path, str | PathLike) and Path(path).suffix.lower() != suffix:
        raise InputError(
            f"The name of a {noun} ends in {suffix}, which path={str(path)!r} does not."
        )


@contextmanager
def word_document(path: BinaryFile, title: str, tables: list[Printout]) -> Iterator[WordDocument]:
    """An empty document, saved to `path` on exit. It is landscape if one of `tables` needs it."""
    try:
        from pdcalib.tabulation.render.word import WordDocument
    except ImportError as error:
        raise missing_extra("to_docx", "python-docx", "word") from error
    _check_suffix(path, "document", ".docx")
    yield (document := WordDocument(title, tables))
    write_file(path, document.content())


class Sheets:
    """The sheets of a workbook, to add to. `if_exists` is the `if_sheet_exists` of pandas."""

    def __init__(self, book: Any, if_exists: str) -> None:
        self._book, self._if_exists = book, if_exists

    def add(self, name: str | None, title: str, language: Language = ENGLISH) -> Any:
        """An empty sheet, named after the `title` if it has no `name`."""
        stem = _name_from_title(title) if name is None else _checked_name(name)
        sheets = {sheet.casefold(): self._book[sheet] for sheet in self._book.sheetnames}
        replaces = self._if_exists == "replace" and bool(stem)
        if name is not None and name.casefold() in sheets and not replaces:
            self._check_new(name)
        untitled = _name_from_title(language.say("Table {number}", number=len(sheets) + 1))
        for free in _numbered_names(stem or untitled):
            old, place = sheets.get(free.casefold()), None
            if old is not None and replaces and (name is not None or old not in _written):
                place = self._book.sheetnames.index(old.title)
                self._book.remove(old)
            elif old is not None or free.casefold() == _RESERVED:
                continue
            break
        _written.add(sheet := self._book.create_sheet(free, place))
        return sheet

    def _check_new(self, name: str) -> None:
        if self._if_exists != "new":
            why = " A table cannot overlay it, since old figures would show through."
            raise InputError(
                f"The workbook already has a sheet {name!r}.{why * (self._if_exists == 'overlay')} "
                'Choose another name, or append with if_sheet_exists="replace".'
            )


@contextmanager
def sheets_of(path: Destination) -> Iterator[Sheets]:
    """The sheets of a new workbook, which is saved on exit, or of a writer's, which is not."""
    try:
        from openpyxl import Workbook
    except ImportError as error:
        raise missing_extra("to_excel", "openpyxl", "excel") from error
    if isinstance(path, pd.ExcelWriter):
        if path.engine != "openpyxl":
            raise InputError('to_excel needs pd.ExcelWriter(path, engine="openpyxl").')
        yield Sheets(path.book, path.if_sheet_exists)
        return
    _check_suffix(path, "workbook", ".xlsx")
    book = Workbook()
    book.remove(book.worksheets[0])
    yield Sheets(book, "error")
    book.save(packed := BytesIO())
    write_file(path, packed.getvalue())


def _cut(text: str, length: int) -> str:
    """The text, cut to `length` as Excel counts it: in units of UTF-16, two for an emoji."""
    return text.encode("utf-16-le")[: 2 * length].decode("utf-16-le", "ignore")


def _checked_name(name: str) -> str:
    if not name or name != _cut(printable(name), _LONGEST_NAME) or _NOT_IN_NAMES.search(name):
        raise InputError(
            f"sheet_name={name!r} needs 1 to {_LONGEST_NAME} printable characters, and none of "
            "\\ / * ? : [ ]. An emoji counts as two."
        )
    if name.casefold() == _RESERVED:
        raise InputError(f"Excel keeps the name {name!r} for itself. Choose another sheet_name=.")
    return name


def _name_from_title(title: str) -> str:
    words = _NOT_IN_NAMES.sub(" ", printable(title)).split()
    return _cut(" ".join(words), _LONGEST_NAME).strip(" '")


def _numbered_names(stem: str) -> Iterator[str]:
    yield stem
    for number in count(2):
        yield f"{_cut(stem, _LONGEST_NAME - 6).strip()} ({number})"
