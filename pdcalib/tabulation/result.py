"""The result of `tabulate`."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import IO

import pandas as pd

from pdcalib.errors import InputError, missing_extra
from pdcalib.tabulation.render.html import table_fragment, table_page
from pdcalib.tabulation.render.model import Printout
from pdcalib.tabulation.render.text import table_text
from pdcalib.tabulation.render.workbook import Destination, sheets_of


class PublicationTable:
    """The result of `df.calib.tabulate`. Where a cell is suppressed, its figures are NaN.

    Attributes
    ----------
    estimates, moe, n, suppressed, letters : DataFrame
        Of one shape. Both axes have the levels `variable` and `level`.
    bases : DataFrame
        For each variable of the side, the `weighted` and `unweighted` base of each column, and
        the `effective` one if it is shown.
    cells : DataFrame
        A row per cell: `variable`, `level`, `column_variable` and `column_level`; `estimate`,
        `unrounded`, `se`, `moe`, `ci_low`, `ci_high`, `cv`, `n`, `n_domain` and `df`; `suppressed`,
        `marks` and `letters`.
    tests : DataFrame or None
        With `test=True`, a row per block: `statistic`, `df`, `df_denominator`, `p` and `few_cases`.
    """

    def __init__(
        self,
        axes: tuple[pd.MultiIndex, pd.MultiIndex],
        figures: pd.DataFrame,
        bases: pd.DataFrame,
        printout: Printout,
        tests: pd.DataFrame | None = None,
    ) -> None:
        def wide(name: str) -> pd.DataFrame:
            return pd.DataFrame(figures[name].to_numpy().reshape(*map(len, axes)), *axes, copy=True)

        self.estimates, self.moe, self.n = wide("estimate"), wide("moe"), wide("n")
        self.suppressed, self.letters = wide("suppressed"), wide("letters")
        self.bases, self.tests, self._printout = bases, tests, printout
        lines, columns = (axis.to_frame(index=False) for axis in axes)
        self.cells = lines.merge(columns.add_prefix("column_"), how="cross").join(figures)

    def to_html(self, path: str | PathLike[str] | None = None) -> str | None:
        """Write a self-contained page, or return it as text if there is no `path`."""
        page = table_page(self._printout)
        if path is None:
            return page
        Path(path).write_text(page, encoding="utf-8")
        return None

    def to_excel(self, path: Destination, *, sheet_name: str | None = None) -> None:
        """Write a workbook, or add a sheet to `pd.ExcelWriter(path, engine="openpyxl")`.

        The sheet is named after the title by default, and a writer's `if_sheet_exists` is obeyed.
        This needs the extra `excel`.
        """
        with sheets_of(path) as sheets:
            from pdcalib.tabulation.render.excel import write_table

            write_table(sheets.add(sheet_name, self._printout.title), self._printout)

    def to_docx(self, path: str | PathLike[str] | IO[bytes]) -> None:
        """Write a Word document. This needs the extra `word`.

        The headings repeat on every page, and a table too wide for a page is continued below.

        Examples
        --------
        >>> import io
        >>> import pdcalib
        >>> table = pdcalib.datasets.town().persons.calib.tabulate("tenure", "sex")
        >>> table.to_docx(io.BytesIO())
        """
        try:
            from pdcalib.tabulation.render.word import table_document
        except ImportError as error:
            raise missing_extra("to_docx", "python-docx", "word") from error
        if isinstance(path, str | PathLike):
            if Path(path).suffix.lower() != ".docx":
                raise InputError(
                    f"The name of a document ends in .docx, which {str(path)!r} does not."
                )
            path = str(Path(path))
        table_document(self._printout).save(path)

    def __repr__(self) -> str:
        return table_text(self._printout)

    def _repr_html_(self) -> str:
        return table_fragment(self._printout)
