"""The tests of a table: which cells are compared, their letters and arrows, and independence."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import suppress
from itertools import groupby, pairwise
from math import isnan, nan
from string import ascii_lowercase
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints, offsets, rank_within
from pdcalib.columns.labels.spelling import quoted
from pdcalib.errors import InputError
from pdcalib.estimation.significance.contrasts import check_pair_count, differences
from pdcalib.estimation.significance.independence import MAX_CELLS, expects_few, table_test
from pdcalib.tabulation.tabulate.axes import MISSING, Axis, Classes, Part, Variable
from pdcalib.tabulation.tabulate.cells import Block, Tabulation

Against = Literal["each", "rest", "previous"]
Correction = Literal["holm", "bonferroni", "none"]

_NO_TESTS = (*np.zeros((3, 0), np.intp), *np.zeros((2, 0)))
ABOVE, BELOW = "▲", "▼"
_FIGURES = ["statistic", "df", "df_denominator", "p", "few_cases"]


class PairTests(NamedTuple):
    """Tests between pairs of cells in one line, by their numbers. A `family` is corrected as one.

    Where the second of a pair is the rest of the sample and has no cell, it has that of the first.
    """

    first: Ints
    second: Ints
    family: Ints
    difference: Floats
    p: Floats

    def significant(self, shown: Bools, correction: Correction, level: float) -> PairTests:
        """The significant tests. A cell that is not `shown`, or has no error, is in no pair."""
        pairs = np.flatnonzero(shown[self.first] & shown[self.second] & ~np.isnan(self.p))
        pairs = pairs[np.lexsort((self.p[pairs], self.family[pairs]))]
        family = self.family[pairs]
        size = np.bincount(family, minlength=len(shown))[family]
        if correction == "holm":
            size = size - rank_within(family, len(shown))
        failed = self.p[pairs] * (1 if correction == "none" else size) >= 1 - level
        # Holm's method stops at a family's first failure.
        failures = offsets(failed)
        pairs = pairs[failures[1:] == failures[np.searchsorted(family, family)]]
        return PairTests(*(np.take(values, pairs) for values in self))

    def cell_arrows(self, cells: int, against: Against) -> list[str]:
        arrows, above = np.full(cells, ""), self.difference > 0
        if against == "rest":
            arrows[self.second] = np.where(above, BELOW, ABOVE)
        arrows[self.first] = np.where(above, ABOVE, BELOW)
        return list(map(str, arrows))

    def cell_letters(self, cells: int, letters: list[str]) -> list[str]:
        """Each cell's `letters`: those of the columns that it is above in these tests."""
        ends = np.array([self.first, self.second])
        higher, lower = np.where(self.difference > 0, ends, ends[::-1])
        beaten: list[list[str]] = [[] for _ in range(cells)]
        for cell, other in sorted(zip(higher.tolist(), lower.tolist(), strict=True)):
            beaten[cell].append(letters[other % len(letters)])
        return [" ".join(below) for below in beaten]


class Comparisons:
    """The tests between a table's columns. Against the rest, each column becomes a pair."""

    def __init__(self, table: Tabulation, against: Against) -> None:
        self._table, self._against, self._tested = table, against, [_NO_TESTS]
        pairs, columns, families = [np.zeros((2, 0), np.intp)], list[int](), list[int]()
        family_of: dict[str, int] = {}
        for variable, span in table.banner.spans():
            start = span.start
            for part in variable.parts:
                labels = variable.labels[start - span.start :][: part.size]
                if against != "rest":
                    pairs.append(start + _pairs_among(labels, against))
                    columns += range(start, start + part.size)
                elif _are_rest_to_each_other(variable, part):
                    columns += [start, start + 1]
                elif not variable.is_everyone:
                    columns += np.repeat(start + np.arange(part.size), 2).tolist()
                start += part.size
            family = family_of.setdefault(variable.name, span.start)
            families += [family] * (len(columns) - len(families))
        self._columns, self._families = np.array([columns, families], np.intp)
        self._pairs = np.hstack(pairs)
        if against == "rest":
            self._pairs = np.arange(len(columns)).reshape(-1, 2).T

    def take(self, block: Block) -> None:
        """Test the pairs in a block of the table, whose figures then need not be measured twice."""
        if self._against != "rest":
            self._test(block)

    def tests(self) -> PairTests:
        """All the tests, once every block has been taken."""
        if self._against == "rest":
            for block in self._table.blocks(_with_the_rest(self._table.banner)):
                if block.table.stat != "total":
                    self._test(block)
        return PairTests(*map(np.concatenate, zip(*self._tested, strict=True)))

    def _test(self, block: Block) -> None:
        table, columns = block.table, block.columns
        pairs = self._pairs[:, (columns.start <= self._pairs[0]) & (self._pairs[0] < columns.stop)]
        if not pairs.size:
            return
        starts = table.banner.size * np.arange(block.lines.start, block.lines.stop)[:, None]
        check_pair_count(len(starts) * pairs.shape[1])
        offsets = (columns.stop - columns.start) * np.arange(len(starts))[:, None] - columns.start
        contrasts = differences(
            table.variance_estimators,
            block.statistic,
            block.by_weight_set,
            ((offsets + pairs[0]).ravel(), (offsets + pairs[1]).ravel()),
            table.symmetric_rule,
            shares=table.stat == "share",
        )
        first, second = ((starts + self._columns[end]).ravel() for end in pairs)
        family = (starts + self._families[pairs[0]]).ravel()
        self._tested.append((first, second, family, contrasts.estimate, contrasts.p))


def _are_rest_to_each_other(variable: Variable, part: Classes) -> bool:
    """Whether two classes make up the whole base, so that one test against the rest does both."""
    return part.size == 2 and not ((part.of_row < 0) & _answered(variable)).any()


def _answered(variable: Variable) -> Bools | bool:
    return True if variable.answered is None else variable.answered


def _with_the_rest(banner: Axis) -> Iterator[Part]:
    """A part of two classes for each column to test: the column, and the rest of its base."""
    start = 0
    for variable, part, _ in banner.parts():
        if variable.is_everyone:
            continue
        for code in range(1 if _are_rest_to_each_other(variable, part) else part.size):
            inside = Classes(np.where(_answered(variable), part.of_row != code, -1), 2)
            yield variable, inside, slice(start, start := start + 2)


def _pairs_among(labels: list[tuple[Hashable, ...]], against: Against) -> Ints:
    """The pairs to compare among the classes of one part, (2, pairs)."""
    if against == "each":
        check_pair_count(len(labels) * (len(labels) - 1) // 2)
        return np.array(np.nonzero(~np.tri(len(labels), dtype=bool)))
    # The first wave of the men does not follow the last of the women.
    follows = [right[:-1] == left[:-1] and right[-1] != MISSING for left, right in pairwise(labels)]
    earlier = np.flatnonzero(follows)
    return np.array([earlier + 1, earlier])


def column_letters(banner: Axis) -> list[str]:
    """Each column's letter, which is empty if it is compared with no other."""
    letters, count = [""] * banner.size, 0
    for _, part, span in banner.parts():
        for column in range(span.start, span.stop) if part.size > 1 else ():
            letters[column], count = _letter(count), count + 1
    return letters


def _letter(position: int) -> str:
    rounds, last = divmod(position, 26)
    return (_letter(rounds - 1) if rounds else "") + ascii_lowercase[last]


def explain_letters(
    against: Against, correction: Correction, level: float, *, of_rows: bool
) -> str:
    compared, line = ("row", "column") if of_rows else ("column", "row")
    meaning = (
        f"Letters name the {compared}s under the same heading that a figure is significantly above"
    )
    if against != "each":
        before = "the row above it" if of_rows else "the column to its left"
        other = "the other cases under its heading" if against == "rest" else before
        meaning = f"{ABOVE} and {BELOW} mark a figure significantly above or below {other}"
    rule = f"{correction.title()}'s correction for the pairs within each {line} and heading"
    if correction == "none":
        rule = "no correction for the number of pairs"
    return f"{meaning}: two-sided tests at the {100 * (1 - level):.3g}% level, with {rule}."


def block_tests(table: Tabulation) -> tuple[pd.DataFrame, list[str]]:
    """Each block's test of independence, and a footnote for each variable of the side."""
    if len(table.variance_estimators) > 1 or not table.has_errors:
        raise InputError("test=True is for a sample with one set of weights: no census or draws.")
    tested = []
    for side, down in _testable_parts(table.side):
        for top, across in _testable_parts(table.banner):
            name = f"{quoted(side.name)} by {quoted(top.name)}"
            tested.append((side, top, _test_independence(table, down, across, name)))
    if not tested:
        raise InputError("test=True needs a variable with one answer in both index= and columns=.")
    notes = []
    for heading, blocks in groupby(tested, lambda block: ", ".join(block[0].headings)):
        verdicts = (f"by {top.headings[-1]}, {describe_p(*test[3:])}" for _, top, test in blocks)
        notes.append(f"Rao and Scott's test of independence for {heading}: {'; '.join(verdicts)}.")
    names = [(side.name, top.name) for side, top, _ in tested]
    index = pd.MultiIndex.from_tuples(names, names=["variable", "column_variable"])
    figures = pd.DataFrame([test for *_, test in tested], index, _FIGURES)
    return figures.astype({"few_cases": bool}), notes


def _testable_parts(axis: Axis) -> Iterator[tuple[Variable, Ints]]:
    """Each variable with its class by row. Nets, means and `AnyOf` form no table to test."""
    return ((variable, part.of_row) for variable, part, _ in axis.parts() if part.size > 1)


def _test_independence(table: Tabulation, down: Ints, across: Ints, name: str) -> list[float]:
    """Rao and Scott's test as the `_FIGURES`, with NaN if none is possible."""
    weights = table.weights
    counted = (weights != 0) & (down >= 0) & (across >= 0)
    lines, line = np.unique(down[counted], return_inverse=True)
    columns, column = np.unique(across[counted], return_inverse=True)
    shape, cell = (len(lines), len(columns)), np.full(len(weights), -1)
    cell[counted] = line * len(columns) + column
    if min(shape) >= 2 and np.prod(shape) <= MAX_CELLS:
        # One block that cannot be tested, such as one that the totals fix, stops no table.
        with suppress(InputError):
            outcome = table_test(table.variance_estimators[0], cell, shape, "F", name)
            totals = np.bincount(cell[counted], weights[counted], shape[0] * shape[1])
            return [*outcome, expects_few(totals.reshape(shape) / totals.sum(), weights[counted])]
    return [nan] * 4 + [False]


def describe_p(p: float, few_cases: float = 0) -> str:
    if isnan(p):
        return "none is possible"
    doubt = " (in doubt, as the cells have few cases)" * bool(few_cases)
    return ("p < 0.001" if p < 0.001 else f"p = {p:.3f}") + doubt
