"""The tests of whole blocks: of independence for classes, and of means or ranks for amounts."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby
from math import isnan, nan
from typing import NamedTuple

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Ints
from pdcalib.columns.labels.spelling import printed, quoted
from pdcalib.errors import InputError
from pdcalib.estimation.significance.groups import equal_means_test, has_few_cases, mid_ranks
from pdcalib.estimation.significance.independence import MAX_CELLS, expects_few, table_test
from pdcalib.tabulation.language.language import LEAST_P, Language
from pdcalib.tabulation.render.model import Cell
from pdcalib.tabulation.tabulate.axes import Variable
from pdcalib.tabulation.tabulate.cells import Tabulation

_INDEPENDENCE = "Rao and Scott's test of independence"
_OF_AMOUNTS = {"mean": "Wald's test of equal means", "median": "Lumley and Scott's rank test"}


class BlockResult(NamedTuple):
    """The figures of a test, which are NaN if none is possible, and the reasons to doubt it."""

    statistic: float = nan
    df: float = nan
    df_denominator: float = nan
    p: float = nan
    few_cases: bool = False
    has_caveat: bool = False


@dataclass(frozen=True)
class Tested:
    """What is tested of the side, from its `line` on: some classes, or the `values` of one class.

    `name` is for the frame of tests, and `heading` for the footnote.
    """

    method: str
    line: int
    name: str
    heading: str
    classes: Ints
    values: Floats | None = None


class BlockTest(NamedTuple):
    tested: Tested
    across: Variable
    outcome: BlockResult


def block_tests(table: Tabulation) -> list[BlockTest]:
    """The test of all that can be tested of the side, against each variable of the banner."""
    if len(table.variance_estimators) > 1 or not table.has_errors:
        raise InputError("test=True is for a sample with one set of weights: no census or draws.")
    # Nets and `AnyOf` form no groups to compare.
    banner = [(top, part.of_row) for top, part, _ in table.banner.parts() if part.size > 1]
    return [
        BlockTest(tested, top, _outcome(table, tested, across, top.name))
        for tested in _testable(table)
        for top, across in banner
    ]


def _testable(table: Tabulation) -> Iterator[Tested]:
    for variable, part, span in table.side.parts():
        heading, summary = ", ".join(variable.headings), part.summary
        first = next(s.start for v, s in table.side.spans() if v is variable)
        if summary is None and table.values is None:
            if part.size > 1:
                yield Tested(_INDEPENDENCE, span.start, variable.name, heading, part.of_row)
            continue
        stat = table.stat if summary is None else summary.stat
        values = table.values if summary is None else summary.values
        if stat not in _OF_AMOUNTS or (summary is not None and summary.signs is not None):
            continue
        assert values is not None
        # A line needs its own name if the variable has other tests.
        is_named = variable.summaries < len(variable.labels) or (
            stat == "median" and ("Mean",) in variable.labels
        )
        for code, line in enumerate(range(span.start, span.stop)):
            name, label = variable.name, " / ".join(map(printed, variable.labels[line - first]))
            if is_named and not variable.is_everyone:
                name = f"{name}: {label}"
            words = ", ".join(variable.printed(line - first)) if summary is None else heading
            if summary is None and table.in_percent:
                classes = np.where(part.of_row == code, values.astype(np.intp), -1)
                yield Tested(_INDEPENDENCE, line, name, words, classes)
            else:
                inside = np.where(part.of_row == code, 0, -1)
                yield Tested(_OF_AMOUNTS[stat], line, name, words, inside, values)


def _outcome(table: Tabulation, tested: Tested, across: Ints, across_name: str) -> BlockResult:
    estimator, name = (
        table.variance_estimators[0],
        f"{quoted(tested.name)} by {quoted(across_name)}",
    )
    counted = (table.weights != 0) & (tested.classes >= 0) & (across >= 0)
    lines, line = np.unique(tested.classes[counted], return_inverse=True)
    columns, column = np.unique(across[counted], return_inverse=True)
    shape, cell = (len(lines), len(columns)), np.full(len(counted), -1)
    cell[counted], weights, values = (
        line * len(columns) + column,
        table.weights * counted,
        tested.values,
    )
    if len(columns) < 2 or (len(lines) < 2 and values is None) or np.prod(shape) > MAX_CELLS:
        return BlockResult()
    # One block that cannot be tested, such as one that the totals fix, stops no table.
    with suppress(InputError):
        if values is None:
            figures, has_caveat = table_test(estimator, cell, shape, "F", name)
            totals = np.bincount(cell[counted], weights[counted], shape[0] * shape[1])
            few_cases = expects_few(totals.reshape(shape) / totals.sum(), weights[counted])
        else:
            values = (
                mid_ranks(values, weights) if tested.method == _OF_AMOUNTS["median"] else values
            )
            figures, has_caveat = equal_means_test(estimator, cell, len(columns), values, name)
            few_cases = has_few_cases(cell, len(columns), weights)
        return BlockResult._make([*figures, few_cases, has_caveat])
    return BlockResult()


def tests_frame(tests: list[BlockTest]) -> pd.DataFrame:
    names = [(test.tested.name, test.across.name) for test in tests]
    index = pd.MultiIndex.from_tuples(names, names=["variable", "column_variable"])
    figures = pd.DataFrame([test.outcome for test in tests], index, list(BlockResult._fields))
    return figures.drop(columns="has_caveat")


def say_tests(tests: list[BlockTest], language: Language) -> Iterator[str]:
    """A footnote for each thing that is tested."""
    for (method, heading), run in groupby(tests, lambda t: (t.tested.method, t.tested.heading)):
        results = language.semicolons(
            language.say(
                "by {name}, {result}",
                name=top.headings[-1],
                result=say_p(language, outcome.p, outcome.few_cases),
            )
            for _, top, outcome in run
        )
        test = language.say(method)
        yield language.say(
            "{test} for {name}: {results}.", test=test, name=heading, results=results
        )


def say_p(language: Language, p: float, few_cases: float = False) -> str:
    if isnan(p):
        return language.say("none is possible")
    digits = language.p_value(p)
    result = f"p < {digits[1:]}" if digits[0] == "<" else f"p = {digits}"
    doubt = "{result} (in doubt, as the cells have few cases)"
    return language.say(doubt, result=result) if few_cases else result


def p_cell(p: float, language: Language, marks: str = "") -> Cell:
    if p < LEAST_P:
        return Cell.of_words(language.p_value(p) + marks)
    return Cell(p, language.format(3), marks=marks * (not isnan(p)))
