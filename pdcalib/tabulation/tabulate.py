"""`tabulate`, from the frame to the table."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints, divide
from pdcalib.columns.reader import Reader
from pdcalib.columns.spelling import quoted, text
from pdcalib.columns.value_labels import read_headings
from pdcalib.errors import InputError
from pdcalib.estimation.domains import Records
from pdcalib.estimation.estimands import read_variance_estimators
from pdcalib.estimation.interval_warnings import IntervalWarnings
from pdcalib.estimation.intervals import Estimates, IntervalRule, usual_interval
from pdcalib.tabulation.arguments import TabulateArguments
from pdcalib.tabulation.axes import MAX_CELLS, MAX_COLUMNS, MAX_ROUNDED_CELLS, Axis
from pdcalib.tabulation.block_tests import block_tests
from pdcalib.tabulation.cell_estimates import Measured, Tabulation, joined
from pdcalib.tabulation.comparisons import Against, Comparisons, PairTests
from pdcalib.tabulation.layout import set_out
from pdcalib.tabulation.questions.entries import read_axis
from pdcalib.tabulation.questions.questionnaire import Questionnaire
from pdcalib.tabulation.result import PublicationTable
from pdcalib.tabulation.rounded.printed import rounded_figures
from pdcalib.tabulation.significance import (
    cell_arrows,
    cell_letters,
    column_letters,
    explain_letters,
)
from pdcalib.tabulation.suppression import Mark, caveat_marks, low_base_marks, marks

_FIGURES = ["estimate", "unrounded", "se", "moe", "ci_low", "ci_high", "cv"]


def tabulate(frame: pd.DataFrame, given: TabulateArguments) -> PublicationTable:
    reader = Reader(frame)
    reader.take_as_missing(given.as_missing)
    records = Records(reader, given.household, given.skipna)
    table = _read(records, given)
    axes = table.side.index(), table.banner.index()
    tests, remarks = block_tests(table) if given.test else (None, [])
    (found, counts, moe), pairs = _measured(table, given.against if given.letters else None)
    marked = marks(given.suppress, found, counts, table.noun)
    shown = ~marked[0].cells if marked else np.ones(len(counts), bool)
    marked += caveat_marks(found, shown) + low_base_marks(given.low_base, found, shown, table.noun)
    summaries = np.repeat(table.side.is_summary, table.banner.size)
    warnings = IntervalWarnings(lambda cell: _cell_name(axes, cell), shown)
    warnings.about_errors(found)
    if given.interval is None and table.rule.name == "normal":
        for own, shares in ((~summaries, given.stat == "share"), (summaries, False)):
            replace(warnings, shown=shown & own).about_normal_intervals(found, shares=shares)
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
    figures = _figures(found, estimates.ravel(), moe, counts, shown, marked)
    letters = [""] * table.banner.size
    if pairs is not None and (correction := given.correction) is not None:
        if given.against == "each":
            letters = column_letters(table.banner)
            figures["letters"] = cell_letters(pairs, shown, letters, correction, given.level)
        else:
            figures["letters"] = cell_arrows(pairs, shown, given.against, correction, given.level)
        if len(pairs.p):
            remarks.insert(0, explain_letters(given.against, correction, given.level))
    printout = set_out(table, given, figures, bases, letters, marked, remarks)
    return PublicationTable(axes, figures, _bases(table, bases, axes[1]), printout, tests)


def _read(records: Records, given: TabulateArguments) -> Tabulation:
    reader, values = records.reader, None
    variance_estimators = read_variance_estimators(
        records, given.weight, given, census=given.census
    )
    everyone = np.zeros(reader.length, np.intp)
    weights = np.mean([own.weights for own in variance_estimators], axis=0)
    weights = np.where(records.counted(everyone) == 0, weights, 0.0)
    form = Questionnaire(
        records=records,
        role="index",
        observed=given.observed,
        weights=weights,
        texts=read_headings(given.labels),
    )
    side = read_axis(form, given.index, everyone=given.margins)
    banner = read_axis(replace(form, role="columns"), given.columns, everyone=True)
    if given.values is not None:
        with reader.faults.collecting():
            values = records.values(given.values, "values", variance_estimators[0].weights)
    reader.check()
    _check_axes(side, banner, given)
    usual = usual_interval(stated=variance_estimators[0].stated, shares=given.stat == "share")
    return Tabulation(
        side=side,
        banner=banner,
        stat=given.stat,
        counted=records.counted(everyone) == 0,
        values=values,
        subject=None if values is None else form.heading(form.name_of(given.values)),
        noun="household" if records.units.ids else "case",
        variance_estimators=variance_estimators,
        rule=IntervalRule(given.interval or usual, given.level),
    )


def _measured(table: Tabulation, against: Against | None) -> tuple[Measured, PairTests | None]:
    comparisons, blocks = against and Comparisons(table, against), []
    for block in table.blocks():
        blocks.append((block.cells, block.measured()))
        if comparisons:
            comparisons.take(block)
    return joined(blocks), comparisons.tests() if comparisons else None


def _check_axes(side: Axis, banner: Axis, given: TabulateArguments) -> None:
    most = MAX_ROUNDED_CELLS if given.round_to and given.stat in ("share", "total") else MAX_CELLS
    if side.size * banner.size > most or banner.size > MAX_COLUMNS:
        largest = max([*side.variables, *banner.variables], key=lambda own: len(own.labels))
        raise InputError(
            f"The table would have {side.size:,} rows and {banner.size:,} columns, and the most is "
            f"{most:,} cells{' with round_to=' * (most < MAX_CELLS)} and {MAX_COLUMNS:,} columns. "
            f"{quoted(largest.name)} has {len(largest.labels):,} classes. Is it an id or an amount?"
        )
    if not side.size:
        raise InputError("Nobody answered the variables of index=, so the table has no rows.")
    if given.suppress == "nchs" and side.is_summary.any():
        raise InputError(
            'suppress="nchs" is for shares, and has no rule for Numeric or scores=. Use Suppress.'
        )


def _cell_name(axes: tuple[pd.MultiIndex, pd.MultiIndex], cell: int) -> str:
    line, column = divmod(cell, len(axes[1]))
    return " by ".join(
        "=".join(dict.fromkeys(map(text, label))) for label in (axes[0][line], axes[1][column])
    )


def _figures(
    found: Estimates, estimates: Floats, moe: Floats, counts: Ints, shown: Bools, marked: list[Mark]
) -> pd.DataFrame:
    cv = divide(found.se, np.abs(found.estimate))
    parts = estimates, found.estimate, found.se, moe, found.low, found.high, cv
    figures = pd.DataFrame(dict(zip(_FIGURES, parts, strict=True)))
    withheld = ~shown
    if withheld.any():
        figures = figures.astype(float)
        figures.loc[withheld] = np.nan
    signs = ["".join(mark.sign for mark in marked if mark.cells[c]) for c in range(len(counts))]
    return figures.assign(
        n=counts,
        n_domain=found.rows,
        df=found.least_dof,
        suppressed=withheld,
        marks=signs,
        letters="",
    )


def _without_withheld(weighted: Floats, unweighted: Floats, withheld: Ints) -> Floats:
    """A count of a whole column is also its base. `withheld` has those cells' rows, and else -1."""
    same = np.array([(withheld == base).any(axis=0) & (base > 0) for base in unweighted])
    return np.where(same, np.nan, weighted) if same.any() else weighted


def _bases(table: Tabulation, bases: dict[str, Floats], columns: pd.Index) -> pd.DataFrame:
    names = [variable.base_name for variable in table.side.variables]
    index = pd.MultiIndex.from_product([names, list(bases)], names=["variable", "base"])
    return pd.DataFrame(np.stack([*bases.values()], 1).reshape(len(index), -1), index, columns)
