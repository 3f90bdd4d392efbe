"""The result of `tabulate`."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pdcalib.arguments.calls import checked
from pdcalib.files import BinaryFile, TextFile, save_page, save_text
from pdcalib.report.plots import new_figure
from pdcalib.tabulation.render.excel.layout import table_sheet
from pdcalib.tabulation.render.excel.workbook import Destination, workbook_at
from pdcalib.tabulation.render.files import word_document
from pdcalib.tabulation.render.frame import table_frame
from pdcalib.tabulation.render.html import table_fragment, table_page
from pdcalib.tabulation.render.latex import table_latex
from pdcalib.tabulation.render.markdown import table_markdown
from pdcalib.tabulation.render.model import Printout
from pdcalib.tabulation.render.plot import draw_table
from pdcalib.tabulation.render.text import table_text
from pdcalib.tabulation.tabulate.axes import AxisLabels
from pdcalib.tabulation.tabulate.findings import Findings
from pdcalib.tabulation.tabulate.provenance import TableOrigin

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@checked()
class PublicationTable:
    """The result of `tabulate` or `describe`. Where a cell is suppressed, its figures are NaN.

    Its frames are built on first use.

    Attributes
    ----------
    tests : DataFrame or None
        With `test=True`, a row per block: `statistic`, `df`, `df_denominator`, `p` and `few_cases`.

    Examples
    --------
    >>> import pdcalib
    >>> table = pdcalib.datasets.town().persons.calib.tabulate("tenure", "sex")
    >>> table.estimates.round(3)
    variable          All    sex
    level             All      F      M
    variable level
    tenure   own    0.621  0.616  0.626
             rent   0.379  0.384  0.374
    """

    def __init__(
        self,
        axes: tuple[AxisLabels, AxisLabels],
        findings: Findings,
        printout: Printout,
        provenance: TableOrigin,
        tests: pd.DataFrame | None,
    ) -> None:
        self._axes, self._findings, self._printout = axes, findings, printout
        self._provenance, self.tests = provenance, tests

    @cached_property
    def _indexes(self) -> list[pd.MultiIndex]:
        return [axis.index() for axis in self._axes]

    def _wide(self, name: str) -> pd.DataFrame:
        index, columns = (axis.copy() for axis in self._indexes)
        return pd.DataFrame(self._findings.figures[name], index, columns, copy=True)

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """The figures. Both axes have the levels `variable` and `level`."""
        return self._wide("estimate")

    @cached_property
    def moe(self) -> pd.DataFrame:
        """The margin of error of each figure."""
        return self._wide("moe")

    @cached_property
    def n(self) -> pd.DataFrame:
        """The rows, or households, that each cell counts."""
        return self._wide("n")

    @cached_property
    def suppressed(self) -> pd.DataFrame:
        """True where a figure is withheld."""
        return self._wide("suppressed")

    @cached_property
    def letters(self) -> pd.DataFrame:
        """The letters or the arrow of each cell."""
        return self._wide("letters")

    @cached_property
    def bases(self) -> pd.DataFrame:
        """For each variable of the side, the `weighted` and `unweighted` base of each column.

        The `effective` one follows if it is shown. For row percentages, the axes change places.
        """
        bases, by_row = self._findings.bases, self._findings.by_row
        down, across = (1, 0) if by_row else (0, 1)
        names = [self._axes[down].bases, list(bases)]
        index = pd.MultiIndex.from_product(names, names=["variable", "base"])
        values = np.stack([*bases.values()], 1).reshape(len(index), -1)
        frame = pd.DataFrame(values, index, self._indexes[across].copy())
        return frame.T if by_row else frame

    @cached_property
    def cells(self) -> pd.DataFrame:
        """A row per cell.

        The columns are `variable`, `level`, `column_variable` and `column_level`; `estimate`,
        `unrounded`, `se`, `moe`, `ci_low`, `ci_high`, `cv`, `n`, `n_domain` and `df`; `suppressed`,
        `marks` and `letters`; and `count`, if it is shown.
        """
        lines, columns = (axis.to_frame(index=False) for axis in self._indexes)
        figures = {name: values.ravel() for name, values in self._findings.figures.items()}
        return lines.merge(columns.add_prefix("column_"), how="cross").join(pd.DataFrame(figures))

    def to_frame(self) -> pd.DataFrame:
        """The printed text of every cell. The title, subtitle and notes are in its `attrs`.

        Examples
        --------
        >>> import pdcalib
        >>> table = pdcalib.datasets.town().persons.calib.tabulate("tenure", psu="hh")
        >>> table.to_frame().loc["tenure", "All"].tolist()
        ['62.1% ±1.7', '37.9% ±1.7']
        """
        return table_frame(self._printout)

    def to_markdown(self, path: TextFile | None = None) -> str | None:
        """Write a pipe table with its title and notes, or return it as text if there is no `path`.

        `path` is the name of a file, or a buffer. If the write fails, an existing file stays whole.

        Examples
        --------
        >>> import pdcalib
        >>> table = pdcalib.datasets.town().persons.calib.tabulate("tenure", "sex")
        >>> table.to_markdown("table.md")
        """
        return save_text(table_markdown(self._printout), path)

    def to_latex(self, path: TextFile | None = None) -> str | None:
        """Write a LaTeX table, or return it as text if there is no `path`.

        The document needs the package booktabs, and for a table of over 40 rows longtable too.

        `path` is the name of a file, or a buffer. If the write fails, an existing file stays whole.

        Examples
        --------
        >>> import pdcalib
        >>> table = pdcalib.datasets.town().persons.calib.tabulate("tenure", "sex")
        >>> table.to_latex("table.tex")
        """
        return save_text(table_latex(self._printout), path)

    def plot(self) -> Figure:
        """A figure of the estimates with their intervals. This needs the extra `plot`.

        Suppressed estimates are left out, and the others keep their marks.

        Examples
        --------
        >>> import pdcalib
        >>> table = pdcalib.datasets.town().persons.calib.tabulate("tenure", "sex")
        >>> table.plot().savefig("table.png")
        """
        return new_figure(lambda figure: draw_table(figure, self._printout))

    def to_html(self, path: TextFile | None = None) -> str | None:
        """Write a self-contained page, or return it as text if there is no `path`.

        `path` is the name of a file, or a buffer. If the write fails, an existing file stays whole.

        Examples
        --------
        >>> import pdcalib
        >>> table = pdcalib.datasets.town().persons.calib.tabulate("tenure", "sex")
        >>> table.to_html("table.html")
        """
        return save_page(table_page(self._printout), path)

    def to_excel(self, path: Destination, *, sheet_name: str | None = None) -> None:
        """Write a workbook, or add a sheet to a `pd.ExcelWriter` of openpyxl or XlsxWriter.

        Without `sheet_name`, the sheet is named after the first 31 characters of the title. A
        writer's `if_sheet_exists` is obeyed, so name the sheet if you replace one of several whose
        titles begin alike. This needs the extra `excel`.

        `path` is the name of a file, or a binary buffer. If the write fails, an existing file stays
        whole.

        Examples
        --------
        >>> import pdcalib
        >>> table = pdcalib.datasets.town().persons.calib.tabulate("tenure", "sex")
        >>> table.to_excel("table.xlsx", sheet_name="Tenure")
        """
        printout = self._printout
        with workbook_at(path) as workbook:
            name = workbook.add(sheet_name, printout.title, printout.language)
            workbook.fill(name, table_sheet(printout)[0])

    def to_docx(self, path: BinaryFile) -> None:
        """Write a Word document to `path`. This needs the extra `word`.

        The headings repeat on every page, and a table too wide for a page is continued below.

        `path` is the name of a file, or a binary buffer. If the write fails, an existing file stays
        whole.

        Examples
        --------
        >>> import pdcalib
        >>> table = pdcalib.datasets.town().persons.calib.tabulate("tenure", "sex")
        >>> table.to_docx("table.docx")
        """
        with word_document(path, self._printout.title, [self._printout]) as document:
            document.add_table(self._printout)

    def __repr__(self) -> str:
        return table_text(self._printout)

    def _repr_html_(self) -> str:
        return table_fragment(self._printout)

    def _repr_latex_(self) -> str:
        return table_latex(self._printout, embedded=True)


def parts_of(table: PublicationTable) -> tuple[Printout, TableOrigin]:
    """The table's printout and origin, for `Book`. As a method, this would be public."""
    return table._printout, table._provenance  # noqa: SLF001
