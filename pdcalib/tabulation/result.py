"""The result of `tabulate`."""

from __future__ import annotations

import re
from os import PathLike
from pathlib import Path
from typing import IO

import pandas as pd

from pdcalib.errors import InputError, missing_extra
from pdcalib.tabulation.render.html import table_fragment, table_page
from pdcalib.tabulation.render.model import Printout
from pdcalib.tabulation.render.text import table_text

_NOT_IN_SHEET_NAMES = re.compile(r"[\\/*?:\[\]\x00-\x1f]|^'|'$")
_LONGEST_SHEET_NAME = 31


class PublicationTable:
    """The result of `df.calib.tabulate`. Where a cell is suppressed, its figures are NaN.

    Attributes
    ----------
    estimates, moe, n, suppressed, letters : DataFrame
        Of one shape. Both axes have the levels `variable` and `level`.
    bases : DataFrame
        For each variable of the side, the `weighted` and `unweighted` base of each column.
    cells : DataFrame
        A row per cell: `variable`, `level`, `column_variable` and `column_level`; `estimate`,
        `unrounded`, `se`, `moe`, `ci_low`, `ci_high`, `cv`, `n`, `n_domain` and `df`; `suppressed`,
        `marks` and `letters`.
    """

    def __init__(
        self,
        axes: tuple[pd.MultiIndex, pd.MultiIndex],
        figures: pd.DataFrame,
        bases: pd.DataFrame,
        printout: Printout,
    ) -> None:
        def wide(name: str) -> pd.DataFrame:
            return pd.DataFrame(figures[name].to_numpy().reshape(*map(len, axes)), *axes, copy=True)

        self.estimates, self.moe, self.n = wide("estimate"), wide("moe"), wide("n")
        self.suppressed, self.letters = wide("suppressed"), wide("letters")
        self.bases, self._printout = bases, printout
        lines, columns = (axis.to_frame(index=False) for axis in axes)
        self.cells = lines.merge(columns.add_prefix("column_"), how="cross").join(figures)

    def to_html(self, path: str | PathLike[str] | None = None) -> str | None:
        """Write a self-contained page, or return it as text if there is no `path`."""
        page = table_page(self._printout)
        if path is None:
            return page
        Path(path).write_text(page, encoding="utf-8")
        return None

    def to_excel(
        self,
        path: str | PathLike[str] | IO[bytes] | pd.ExcelWriter,
        *,
        sheet_name: str | None = None,
    ) -> None:
        """Write a workbook, or add a sheet to `pd.ExcelWriter(path, engine="openpyxl")`.

        The sheet is named after the title by default. This needs the extra `excel`.
        """
        try:
            from pdcalib.tabulation.render.excel import add_sheet, new_workbook
        except ImportError as error:
            raise missing_extra("to_excel", "openpyxl", "excel") from error
        shared = isinstance(path, pd.ExcelWriter)
        if isinstance(path, pd.ExcelWriter) and path.engine != "openpyxl":
            raise InputError('to_excel needs pd.ExcelWriter(path, engine="openpyxl").')
        if isinstance(path, str | PathLike) and not shared and Path(path).suffix.lower() != ".xlsx":
            raise InputError(f"The name of a workbook ends in .xlsx, which {str(path)!r} does not.")
        book = path.book if isinstance(path, pd.ExcelWriter) else new_workbook()
        add_sheet(
            book, self._printout, _sheet_name(sheet_name, self._printout.title, book.sheetnames)
        )
        if not shared:
            book.save(path)

    def __repr__(self) -> str:
        return table_text(self._printout)

    def _repr_html_(self) -> str:
        return table_fragment(self._printout)


def _sheet_name(given: str | None, title: str, sheets: list[str]) -> str:
    taken = {sheet.casefold() for sheet in sheets}
    if given is not None:
        if not 0 < len(given) <= _LONGEST_SHEET_NAME or _NOT_IN_SHEET_NAMES.search(given):
            raise InputError(
                f"sheet_name={given!r} needs 1 to {_LONGEST_SHEET_NAME} characters, and none of "
                "\\ / * ? : [ ]."
            )
        if given.casefold() in taken:
            raise InputError(f"The workbook already has a sheet {given!r}.")
        return given
    stem = " ".join(_NOT_IN_SHEET_NAMES.sub(" ", title).split())
    name, count = stem[:_LONGEST_SHEET_NAME].strip(" '") or f"Table {len(sheets) + 1}", 1
    while name.casefold() in taken:
        count += 1
        name = f"{stem[: _LONGEST_SHEET_NAME - 6].strip() or 'Table'} ({count})"
    return name
