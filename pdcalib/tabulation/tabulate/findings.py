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
from pdcalib.tabulation.tabulate.suppression import Mark, caveat_marks, low_base_marks, marks

# The columns of `PublicationTable.cells`, each as (lines, columns).
Figures: TypeAlias = dict[str, NDArray[Any]]


@dataclass(frozen=True, kw_only=True)
class Findings:
    """For row percentages, `bases` and `letters` have the side in place of the banner.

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


def find(table: Tabulation, given: TabulateArguments) -> Findings:
    if given.normalize != "index":
        return _by_column(table, given)
    # Row percentages are the column percentages of the table turned on its side.
    found = _by_column(replace(table, side=table.banner, banner=table.side), given)
    return replace(found, figures={name: own.T for name, own in found.figures.items()})


def _by_column(table: Tabulation, given: TabulateArguments) -> Findings:
    measured, pairs = _measured(table, given.against if given.letters else None)
    found, counts = measured.found, measured.counts
    marked = marks(given.suppress, found, counts, table.noun)
    shown = ~marked[0].cells if marked else np.ones(len(counts), bool)
    marked += caveat_marks(found, shown) + low_base_marks(given.low_base, found, shown, table.noun)
    summaries = np.repeat(table.side.is_summary, table.banner.size)
    _warn(table, given, found, shown, summaries)
    bases = table.bases(effective="effective_base" in given.display.shown)
    estimates, unweighted = found.estimate.reshape(table.shape), bases["unweighted"]
    if given.round_to is not None:
        estimates, bases["weighted"], cases = rounded_figures(
            table, estimates, given.round_to, census=given.census
        )
        bases["unweighted"] = unweighted if cases is None else 1.0 * cases
    if given.stat == "total" and given.values is None:
        withheld = np.where(shown | summaries, -1, counts).reshape(table.shape)
        bases["weighted"] = _without_withheld(bases["weighted"], unweighted, withheld)
    letters, signs, remarks = [""] * table.banner.size, [""] * len(counts), []
    if pairs is not None and (correction := given.correction) is not None:
        if given.against == "each":
            letters = column_letters(table.banner)
            signs = cell_letters(pairs, shown, letters, correction, given.level)
        else:
            signs = cell_arrows(pairs, shown, given.against, correction, given.level)
        if len(pairs.p):
            rows = given.normalize == "index"
            remarks = [explain_letters(given.against, correction, given.level, of_rows=rows)]
    figures = _figures(measured, estimates.ravel(), shown, marked)
    figures["letters"] = np.array(signs, object)
    return Findings(
        figures={name: own.reshape(table.shape) for name, own in figures.items()},
        bases=bases,
        letters=letters,
        marks=[f"{mark.sign} {mark.footnote}" for mark in marked if mark.cells.any()],
        remarks=remarks,
    )


def _measured(table: Tabulation, against: Against | None) -> tuple[Measured, PairTests | None]:
    comparisons, blocks = against and Comparisons(table, against), []
    for block in table.blocks():
        blocks.append((block.cells, block.measured()))
        if comparisons:
            comparisons.take(block)
    return joined(blocks), comparisons.tests() if comparisons else None


def _warn(
    table: Tabulation, given: TabulateArguments, found: Estimates, shown: Bools, summaries: Bools
) -> None:
    def cell_name(cell: int) -> str:
        line, column = divmod(cell, table.banner.size)
        return f"{table.side.name_of(line)} by {table.banner.name_of(column)}"

    warnings = IntervalWarnings(cell_name, shown)
    warnings.about_errors(found)
    if given.interval is None and table.rule.name == "normal":
        for own, shares in ((~summaries, given.stat == "share"), (summaries, False)):
            replace(warnings, shown=shown & own).about_normal_intervals(found, shares=shares)


def _figures(measured: Measured, estimates: Floats, shown: Bools, marked: list[Mark]) -> Figures:
    found = measured.found
    secret = {
        "estimate": estimates,
        "unrounded": found.estimate,
        "se": found.se,
        "moe": measured.moe,
        "ci_low": found.low,
        "ci_high": found.high,
        "cv": divide(found.se, np.abs(found.estimate)),
    }
    if not shown.all():
        secret = {name: np.where(shown, own, np.nan) for name, own in secret.items()}
    signs = np.full(len(shown), "", object)
    for mark in marked:
        signs[mark.cells] += mark.sign
    known: Figures = {"n": measured.counts, "n_domain": found.rows, "df": found.least_dof}
    return {**secret, **known, "suppressed": ~shown, "marks": signs}


def _without_withheld(weighted: Floats, unweighted: Floats, withheld: Ints) -> Floats:
    """A count of a whole column is also its base. `withheld` has those cells' rows, and else -1."""
    same = np.array([(withheld == base).any(axis=0) & (base > 0) for base in unweighted])
    return np.where(same, np.nan, weighted) if same.any() else weighted
