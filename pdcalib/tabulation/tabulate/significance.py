"""The tests of a table: which cells are compared, and their letters and arrows."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from string import ascii_lowercase
from typing import Literal, NamedTuple

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, any_by, divide
from pdcalib.estimation.significance.contrasts import Differences, check_pair_count, differences
from pdcalib.tabulation.tabulate.axes import MISSING, Axis, Classes, Part, Variable
from pdcalib.tabulation.tabulate.cells import Block, Tabulation

Against = Literal["each", "rest", "previous"]
Correction = Literal["holm", "bonferroni", "none"]

ABOVE, BELOW = "▲", "▼"


class SignificantPairs(NamedTuple):
    """Pairs of cells that differ, by their numbers, and whether the first is `above` the second.

    Where the second of a pair is the rest of the sample and has no cell, it has that of the first.
    """

    first: Ints
    second: Ints
    above: Bools

    def cell_arrows(self, cells: int, against: Against) -> list[str]:
        arrows, above = np.full(cells, ""), self.above
        if against == "rest":
            arrows[self.second] = np.where(above, BELOW, ABOVE)
        arrows[self.first] = np.where(above, ABOVE, BELOW)
        return list(map(str, arrows))

    def cell_letters(self, cells: int, letters: list[str]) -> list[str]:
        """Each cell's `letters`: those of the columns that it is above in these tests."""
        ends = np.array([self.first, self.second])
        higher, lower = np.where(self.above, ends, ends[::-1])
        beaten: list[list[str]] = [[] for _ in range(cells)]
        for cell, other in sorted(zip(higher.tolist(), lower.tolist(), strict=True)):
            beaten[cell].append(letters[other % len(letters)])
        return [" ".join(below) for below in beaten]


@dataclass(frozen=True)
class PairTests:
    """Tests between pairs of cells in one line. A `family` is corrected as one.

    `blocks` have the differences of the pairs in turn.
    """

    first: Ints
    second: Ints
    family: Ints
    blocks: list[Differences]

    def significant(self, shown: Bools, correction: Correction, level: float) -> SignificantPairs:
        """The pairs that differ. A cell that is not `shown`, or has no error, is in no pair."""
        testable = np.concatenate([block.is_testable for block in self.blocks])
        undecided = asked = shown[self.first] & shown[self.second] & testable
        differ = np.zeros(len(asked), bool)
        while asked.any():
            sizes = np.bincount(self.family[undecided], minlength=len(shown))[self.family]
            limits = divide((1 - level) * asked, np.ones(1) if correction == "none" else sizes, 0)
            differ |= (rejected := self._have_p_below(limits))
            undecided = undecided & ~rejected
            # Holm's method asks again of the rest of a family, which has become smaller.
            has_shrunk = any_by(self.family, rejected, len(shown))[self.family]
            asked = undecided & has_shrunk & (correction == "holm")
        above = np.concatenate([block.wald.estimate > 0 for block in self.blocks])
        return SignificantPairs(self.first[differ], self.second[differ], above[differ])

    def _have_p_below(self, limits: Floats) -> Bools:
        ends = np.cumsum([len(block.wald.estimate) for block in self.blocks])
        by_block = zip(self.blocks, np.split(limits, ends[:-1]), strict=True)
        return np.concatenate([block.have_p_below(limit) for block, limit in by_block])


class Comparisons:
    """The tests between a table's columns. Against the rest, each column becomes a pair."""

    def __init__(self, table: Tabulation, against: Against) -> None:
        self._table, self._against = table, against
        self._cells, self._differences = list[tuple[Ints, Ints, Ints]](), list[Differences]()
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

    def tests(self) -> PairTests | None:
        """All the tests, once every block has been taken; None if there is no pair."""
        if self._against == "rest":
            for block in self._table.blocks(_with_the_rest(self._table.banner)):
                if block.table.stat != "total":
                    self._test(block)
        if not self._differences:
            return None
        first, second, family = map(np.concatenate, zip(*self._cells, strict=True))
        return PairTests(first, second, family, self._differences)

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
            shares=table.in_percent,
        )
        first, second = ((starts + self._columns[end]).ravel() for end in pairs)
        family = (starts + self._families[pairs[0]]).ravel()
        self._cells.append((first, second, family))
        self._differences.append(contrasts)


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
    table: Tabulation, against: Against, correction: Correction, *, of_rows: bool
) -> str:
    say, (compared, line) = table.language.say, ("row", "column") if of_rows else ("column", "row")
    meaning = say(
        f"Letters name the {compared}s under the same heading that a figure is significantly above"
    )
    if against != "each":
        before = "the row above it" if of_rows else "the column to its left"
        other = say("the other cases under its heading" if against == "rest" else before)
        meaning = say("▲ and ▼ mark a figure significantly above or below {other}", other=other)
    rule = f"{{author}}'s correction for the pairs within each {line} and heading"
    if correction == "none":
        rule = "no correction for the number of pairs"
    return say(
        "{meaning}: two-sided tests at the {level} level, with {rule}.",
        meaning=meaning,
        level=table.language.percent(1 - table.rule.level),
        rule=say(rule, author=correction.title()),
    )
