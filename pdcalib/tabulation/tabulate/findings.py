"""All that a table says of its cells: figures, bases, marks and letters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pdcalib.arrays import Bools, Floats, Ints, divide
from pdcalib.estimation.estimands import warn_of_meaningless
from pdcalib.estimation.intervals import Estimates, IntervalWarnings
from pdcalib.tabulation.rounded.printed import rounded_figures
from pdcalib.tabulation.tabulate.arguments import TabulateArguments
from pdcalib.tabulation.tabulate.cells import Bases, Measured, Tabulation, joined
from pdcalib.tabulation.tabulate.significance import Comparisons, column_letters, explain_letters
from pdcalib.tabulation.tabulate.suppression import Mark, cell_marks

# The columns of `PublicationTable.cells`, each as (lines, columns).
Figures: TypeAlias = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Findings:
    """All that a table says of its cells. If shares are `by_row`, its rows are the columns below.

    Attributes
    ----------
    bases : each (variables of the side, columns)
    letters : the letter of each column, or ""
    marks, remarks : the footnotes on marks, and on letters
    """

    figures: Figures
    bases: Bases
    letters: list[str]
    marks: list[str]
    remarks: list[str]
    by_row: bool


def table_findings(table: Tabulation, arguments: TabulateArguments, *, across: bool) -> Findings:
    """The findings. A grid that is printed `across` has its banner's columns as rows."""
    if arguments.normalize != "index":
        return _findings_by_column(table, arguments, compares_rows=across)
    # Row percentages are the column percentages of the table turned on its side.
    table = replace(table, side=table.banner, banner=table.side)
    turned = _findings_by_column(table, arguments, compares_rows=True)
    return replace(turned, figures={name: values.T for name, values in turned.figures.items()})


def _findings_by_column(
    table: Tabulation, arguments: TabulateArguments, *, compares_rows: bool
) -> Findings:
    against, level, by_row = arguments.against, arguments.level, arguments.normalize == "index"
    comparisons = Comparisons(table, against) if arguments.letters else None
    measured = _measure(table, comparisons)
    pairs = comparisons.tests() if comparisons else None
    figures, counts = measured.figures, measured.counts
    shown, marks = cell_marks(table, measured, arguments.suppress, arguments.low_base)
    if not arguments.is_description:
        _warn_of_intervals(table, arguments, figures, shown)
    bases = table.bases(effective="effective_base" in arguments.shown)
    estimates, unweighted = figures.estimate.reshape(table.shape), bases["unweighted"]
    if arguments.round_to is not None:
        estimates, bases["weighted"], cases = rounded_figures(
            table, estimates, arguments.round_to, census=arguments.census
        )
        bases["unweighted"] = unweighted if cases is None else 1.0 * cases
    of_counts = table.stat == "total" or (table.stat == "share" and table.shows_counts)
    if of_counts and table.values is None:
        summaries = np.repeat(table.side.is_summary, table.banner.size)
        withheld = np.where(shown | summaries, -1, counts).reshape(table.shape)
        bases["weighted"] = _without_withheld(bases["weighted"], unweighted, withheld)
    letters, signs, remarks = [""] * table.banner.size, [""] * len(counts), []
    if arguments.letters and against == "each":
        letters = column_letters(table.banner)
    if pairs is not None and (correction := arguments.correction) is not None:
        significant = pairs.significant(shown, correction, level)
        if against == "each":
            signs = significant.cell_letters(len(counts), letters)
        else:
            signs = significant.cell_arrows(len(counts), against)
        remarks = [explain_letters(table, against, correction, of_rows=compares_rows)]
    by_name = _cell_table(measured, estimates.ravel(), shown, marks)
    if table.shows_counts:
        by_name["count"] = np.where(shown, measured.weighted, np.nan)
    by_name["letters"] = np.array(signs, object)
    by_name = {name: values.reshape(table.shape) for name, values in by_name.items()}
    footnotes = [f"{mark.sign} {mark.footnote}" for mark in marks if mark.cells.any()]
    return Findings(by_name, bases, letters, footnotes, remarks, by_row)


def _measure(table: Tabulation, comparisons: Comparisons | None) -> Measured:
    """The measurements of all cells. Any `comparisons` take each block on the way."""
    blocks, meaningless = [], list[int]()
    for block in table.blocks():
        meaningless += block.cells[block.statistic.meaningless(table.weights)].tolist()
        blocks.append((block.cells, block.measured()))
        if comparisons:
            comparisons.take(block)
    if meaningless:
        warn_of_meaningless(table.stat, [*map(table.cell_name, meaningless)])
    return joined(blocks)


def _warn_of_intervals(
    table: Tabulation, arguments: TabulateArguments, figures: Estimates, shown: Bools
) -> None:
    warnings = IntervalWarnings(table.cell_name, shown)
    warnings.about_errors(figures)
    uses_intervals = arguments.letters or arguments.shown & {"moe", "ci"}
    if arguments.interval is None and table.rule.name == "normal" and uses_intervals:
        summaries = np.repeat(table.side.is_summary, table.banner.size)
        for cells, shares in ((~summaries, table.in_percent), (summaries, False)):
            about_cells = replace(warnings, shown=shown & cells)
            about_cells.about_normal_intervals(figures, shares=shares, ends="ci" in arguments.shown)


def _cell_table(measured: Measured, estimates: Floats, shown: Bools, marks: list[Mark]) -> Figures:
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
