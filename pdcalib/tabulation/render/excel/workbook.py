"""The workbook that tables go into, whose sheets get names that Excel allows."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from typing import Protocol, TypeAlias
from weakref import WeakKeyDictionary

import pandas as pd

from pdcalib.errors import InputError, missing_extra
from pdcalib.files import BinaryFile, check_suffix, write_file
from pdcalib.tabulation.language.language import ENGLISH, Language
from pdcalib.tabulation.render.excel.sheet import SheetLayout
from pdcalib.tabulation.render.model import printable

Destination: TypeAlias = "BinaryFile | pd.ExcelWriter"

_NOT_IN_NAMES = re.compile(r"[\\/*?:\[\]\t\n\r]|^'|'$")
_LONGEST_NAME, _RESERVED = 31, "history"
# By writer, the sheets that it was given. Two titles may begin alike, and the second table must
# not replace the first.
_written: WeakKeyDictionary[pd.ExcelWriter, set[str]] = WeakKeyDictionary()


class Engine(Protocol):
    """A workbook of one of the libraries that write them."""

    @property
    def names(self) -> list[str]: ...

    def add(self, name: str) -> None: ...

    def fill(self, name: str, sheet: SheetLayout) -> None: ...

    def content(self) -> bytes: ...


class Workbook:
    """A workbook to add sheets to. `if_exists` is the `if_sheet_exists` of pandas.

    `written` has the names, in lower case, of the sheets that hold tables of this script.
    """

    def __init__(self, engine: Engine, if_exists: str, written: set[str]) -> None:
        self._engine, self._if_exists, self._written = engine, if_exists, written
        self._taken = {name.casefold() for name in engine.names}

    def add(self, name: str | None, title: str, language: Language = ENGLISH) -> str:
        """The name of a new, empty sheet, which follows the `title` if it has no `name`."""
        stem = _name_from_title(title) if name is None else _checked_name(name)
        replaces = self._if_exists == "replace" and bool(stem)
        if name is not None and name.casefold() in self._taken and not replaces:
            self._check_new(name)
        kept = self._taken
        if replaces:
            kept = self._written & self._taken if name is None else set()
        stem = stem or _name_from_title(language.say("Table {number}", number=len(self._taken) + 1))
        names = (free for free in _numbered_names(stem) if free.casefold() != _RESERVED)
        self._engine.add(free := next(free for free in names if free.casefold() not in kept))
        self._taken.add(free.casefold())
        self._written.add(free.casefold())
        return free

    def fill(self, name: str, sheet: SheetLayout) -> None:
        self._engine.fill(name, sheet)

    def _check_new(self, name: str) -> None:
        if self._if_exists != "new":
            why = " A table cannot overlay it, since old figures would show through."
            raise InputError(
                f"The workbook already has a sheet {name!r}.{why * (self._if_exists == 'overlay')} "
                'Choose another name, or append with if_sheet_exists="replace".'
            )


@contextmanager
def workbook_at(path: Destination) -> Iterator[Workbook]:
    """A new workbook, which is saved on exit, or that of a writer, which is not."""
    if isinstance(path, pd.ExcelWriter):
        yield Workbook(_engine_of(path), path.if_sheet_exists, _written.setdefault(path, set()))
        return
    engine = _new_engine()
    check_suffix(path, "workbook", ".xlsx")
    yield Workbook(engine, "error", set())
    write_file(path, engine.content())


def _engine_of(writer: pd.ExcelWriter) -> Engine:
    if writer.engine == "xlsxwriter":
        from pdcalib.tabulation.render.excel.with_xlsxwriter import XlsxWriterBook

        return XlsxWriterBook(writer.book)
    if writer.engine == "openpyxl":
        from pdcalib.tabulation.render.excel.with_openpyxl import OpenpyxlBook

        return OpenpyxlBook(writer.book)
    raise InputError('to_excel needs a pd.ExcelWriter with engine="xlsxwriter" or "openpyxl".')


def _new_engine() -> Engine:
    with suppress(ImportError):
        from pdcalib.tabulation.render.excel.with_xlsxwriter import XlsxWriterBook

        return XlsxWriterBook()
    try:
        from pdcalib.tabulation.render.excel.with_openpyxl import OpenpyxlBook
    except ImportError as error:
        raise missing_extra("to_excel", "XlsxWriter or openpyxl", "excel") from error
    return OpenpyxlBook()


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
