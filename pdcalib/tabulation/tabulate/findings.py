"""All that a table says of its cells: figures, bases, marks and letters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pdcalib.arrays import Bools, Floats, Ints, divide
from pdcalib.estimation.intervals import Estimates, IntervalWarnings
from pdcalib.tabulation.rounded.printed import rounded_figures
from pdcalib.tabulation.tabulate.arguments import TabulateArguments
from pdcalib.tabulation.tabulate.cells import Measured, Tabulation, joined
from pdcalib.tabulation.tabulate.significance import (
    Against,
    Comparisons,
    PairTests,
    cell_arrows,
    cell_letters,
    column_letters,
    explain_letters,
)
from pdcalib.tabulation.tabulate.suppression import (
    Mark,
    caveat_marks,
    low_base_marks,
    suppression_marks,
)

# The columns of `PublicationTable.cells`, each as (lines, columns).
Figures: TypeAlias = dict[str, NDArray[Any]]


@dataclass(frozen=True, kw_only=True)
class Findings:
    """All that a table says of its cells. For row percentages, its rows are the "columns" below.

    Attributes
    ----------
    bases : by kind, (variables of the side, columns)
    letters : the letter of each column, or ""
    marks, remarks : the footnotes on marks, and on letters
    """

    figures: Figures
    bases: dict[str, Floats]
    letters: list[str]
    marks: list[str]
    remarks: list[str]


def table_findings(table: Tabulation, arguments: TabulateArguments) -> Findings:
    if arguments.normalize != "index":
        return _findings_by_column(table, arguments)
    # Row percentages are the column percentages of the table turned on its side.
    turned = _findings_by_column(replace(table, side=table.banner, banner=table.side), arguments)
    return replace(turned, figures={name: values.T for name, values in turned.figures.items()})


def _findings_by_column(table: Tabulation, arguments: TabulateArguments) -> Findings:
    measured, pairs = _measure_and_compare(table, arguments.against if arguments.letters else None)
    figures, counts = measured.figures, measured.counts
    marks = suppression_marks(arguments.suppress, figures, counts, table.noun)
    shown = ~marks[0].cells if marks else np.ones(len(counts), bool)
    marks += caveat_marks(figures, shown) + low_base_marks(
        arguments.low_base, figures, shown, table.noun
    )
    summaries = np.repeat(table.side.is_summary, table.banner.size)
    _warn_of_intervals(table, arguments, figures, shown, summaries)
    bases = table.bases(effective="effective_base" in arguments.display.shown)
    estimates, unweighted = figures.estimate.reshape(table.shape), bases["unweighted"]
    if arguments.round_to is not None:
        estimates, bases["weighted"], cases = rounded_figures(
            table, estimates, arguments.round_to, census=arguments.census
        )
        bases["unweighted"] = unweighted if cases is None else 1.0 * cases
    if arguments.stat == "total" and arguments.values is None:
        withheld = np.where(shown | summaries, -1, counts).reshape(table.shape)
        bases["weighted"] = _without_withheld(bases["weighted"], unweighted, withheld)
    letters, signs, remarks = [""] * table.banner.size, [""] * len(counts), []
    if pairs is not None and (correction := arguments.correction) is not None:
        if arguments.against == "each":
            letters = column_letters(table.banner)
            signs = cell_letters(pairs, shown, letters, correction, arguments.level)
        else:
            signs = cell_arrows(pairs, shown, arguments.against, correction, arguments.level)
        if len(pairs.p):
            of_rows = arguments.normalize == "index"
            remarks = [
                explain_letters(arguments.against, correction, arguments.level, of_rows=of_rows)
            ]
    by_name = _cell_figures(measured, estimates.ravel(), shown, marks)
    by_name["letters"] = np.array(signs, object)
    return Findings(
        figures={name: values.reshape(table.shape) for name, values in by_name.items()},
        bases=bases,
        letters=letters,
        marks=[f"{mark.sign} {mark.footnote}" for mark in marks if mark.cells.any()],
        remarks=remarks,
    )


def _measure_and_compare(
    table: Tabulation, against: Against | None
) -> tuple[Measured, PairTests | None]:
    comparisons, blocks = against and Comparisons(table, against), []
    for block in table.blocks():
        blocks.append((block.cells, block.measured()))
        if comparisons:
            comparisons.take(block)
    return joined(blocks), comparisons.tests() if comparisons else None


def _warn_of_intervals(
    table: Tabulation,
    arguments: TabulateArguments,
    figures: Estimates,
    shown: Bools,
    summaries: Bools,
) -> None:
    def cell_name(cell: int) -> str:
        line, column = divmod(cell, table.banner.size)
        return f"{table.side.line_name(line)} by {table.banner.line_name(column)}"

    warnings = IntervalWarnings(cell_name, shown)
    warnings.about_errors(figures)
    if arguments.interval is None and table.rule.name == "normal":
        for cells, shares in ((~summaries, arguments.stat == "share"), (summaries, False)):
            replace(warnings, shown=shown & cells).about_normal_intervals(figures, shares=shares)


def _cell_figures(
    measured: Measured, estimates: Floats, shown: Bools, marks: list[Mark]
) -> Figures:
    """The columns of `PublicationTable.cells` but for the letters, with NaN where withheld."""
    figures = measured.figures
    secret = {
        "estimate": estimates,
        "unrounded": figures.estimate,
        "se": figures.se,
        "moe": measured.moe,
        "ci_low": figures.low,
        "ci_high": figures.high,
        "cv": divide(figures.se, np.abs(figures.estimate)),
    }
    if not shown.all():
        secret = {name: np.where(shown, values, np.nan) for name, values in secret.items()}
    signs = np.full(len(shown), "", object)
    for mark in marks:
        signs[mark.cells] += mark.sign
    known: Figures = {"n": measured.counts, "n_domain": figures.rows, "df": figures.least_dof}
    return {**secret, **known, "suppressed": ~shown, "marks": signs}


def _without_withheld(weighted: Floats, unweighted: Floats, withheld: Ints) -> Floats:
    """The weighted bases, with NaN for any that equals a withheld count of a whole column.

    `withheld` has the number of rows in each withheld cell, and -1 for the others.
    """
    same = np.array([(withheld == base).any(axis=0) & (base > 0) for base in unweighted])
    return np.where(same, np.nan, weighted) if same.any() else weighted
