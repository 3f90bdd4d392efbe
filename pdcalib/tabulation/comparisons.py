"""Which cells of a table are tested against which, by the code of `compare`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pdcalib.arrays import Floats, Ints
from pdcalib.estimation.significance.contrasts import check_pair_count, differences, pairs_within
from pdcalib.tabulation.axes import MISSING, Classes, Variable
from pdcalib.tabulation.cell_estimates import Tabulation

Against = Literal["each", "rest", "previous"]

_NO_TESTS = (*np.zeros((3, 0), np.intp), *np.zeros((2, 0)))


@dataclass(frozen=True)
class PairTests:
    """Between pairs of cells in one line, by their flat positions; `family` is by pair too.

    Where the second of a pair is the rest of the sample and has no cell, it has that of the first.
    """

    first: Ints
    second: Ints
    family: Ints
    difference: Floats
    p: Floats


@dataclass(frozen=True)
class _Comparison:
    """`pairs` is (2, pairs) of the classes `across`, and `columns` has the column of each class."""

    across: Classes
    pairs: Ints
    columns: Ints


def pair_tests(table: Tabulation, against: Against) -> PairTests:
    found = [
        tests
        for variable, span in table.banner.spans()
        for comparison in _comparisons(variable, span.start, against)
        for tests in _tests(table, comparison, span.start, against)
    ]
    return PairTests(*map(np.concatenate, zip(_NO_TESTS, *found, strict=True)))


def _comparisons(variable: Variable, first_column: int, against: Against) -> Iterator[_Comparison]:
    start, only_pair = 0, np.array([[0], [1]])
    for part in () if variable.is_everyone else variable.parts:
        columns = first_column + start + np.arange(part.size)
        if against == "rest" and part.size == 2 and (part.of_row >= 0).all():
            # Each is the rest to the other, which is one test and not two.
            yield _Comparison(part, only_pair, columns)
        elif against == "rest":
            for own, column in enumerate(columns):
                inside = Classes(np.where(part.of_row == own, 0, 1), 2)
                yield _Comparison(inside, only_pair, np.array([column, column]))
        elif against == "each" and part.size > 1:
            yield _Comparison(part, np.array(pairs_within(np.zeros(part.size, np.intp))), columns)
        elif later := _followers(variable.labels[start : start + part.size]):
            yield _Comparison(part, np.array([later, np.subtract(later, 1)]), columns)
        start += part.size


def _followers(labels: list[tuple[object, ...]]) -> list[int]:
    """The first wave of the men does not follow the last of the women."""
    return [
        own
        for own in range(1, len(labels))
        if labels[own][:-1] == labels[own - 1][:-1] and labels[own][-1] != MISSING
    ]


def _tests(
    whole: Tabulation, comparison: _Comparison, first_column: int, against: Against
) -> Iterator[tuple[Ints, Ints, Ints, Floats, Floats]]:
    for table, _, statistic, lines in whole.blocks(comparison.across):
        if against == "rest" and table.stat == "total":
            continue
        starts = whole.banner.size * np.arange(lines.start, lines.stop)
        check_pair_count(len(starts) * comparison.pairs.shape[1])
        offsets = comparison.across.size * np.arange(len(starts))[:, None]
        first, second = ((offsets + own).ravel() for own in comparison.pairs)
        rule = table.symmetric_rule
        found = differences(
            table.variance_estimators, statistic, first, second, rule, shares=table.stat == "share"
        )
        cells = (starts[:, None] + comparison.columns).ravel()
        family = np.repeat(starts + first_column, comparison.pairs.shape[1])
        yield cells[first], cells[second], family, found.estimate, found.p
