"""Which cells of a table are tested against which, by the code of `compare`."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints
from pdcalib.estimation.significance.contrasts import check_pair_count, differences
from pdcalib.tabulation.axes import MISSING, Axis, Classes, Part, Variable
from pdcalib.tabulation.cell_estimates import Block, Tabulation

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


class Comparisons:
    """Pairs of columns. Against the rest they are not the banner's, but two for each of those."""

    def __init__(self, table: Tabulation, against: Against) -> None:
        self._table, self._against, self._found = table, against, [_NO_TESTS]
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
        """A block of the table, whose figures then need not be measured twice."""
        if self._against != "rest":
            self._test(block)

    def tests(self) -> PairTests:
        """Once every block has been taken."""
        if self._against == "rest":
            for block in self._table.blocks(_with_the_rest(self._table.banner)):
                if block.table.stat != "total":
                    self._test(block)
        return PairTests(*map(np.concatenate, zip(*self._found, strict=True)))

    def _test(self, block: Block) -> None:
        table, columns = block.table, block.columns
        pairs = self._pairs[:, (columns.start <= self._pairs[0]) & (self._pairs[0] < columns.stop)]
        if not pairs.size:
            return
        starts = table.banner.size * np.arange(block.lines.start, block.lines.stop)[:, None]
        check_pair_count(len(starts) * pairs.shape[1])
        offsets = (columns.stop - columns.start) * np.arange(len(starts))[:, None] - columns.start
        found = differences(
            table.variance_estimators,
            block.statistic,
            block.sets,
            ((offsets + pairs[0]).ravel(), (offsets + pairs[1]).ravel()),
            table.symmetric_rule,
            shares=table.stat == "share",
        )
        first, second = ((starts + self._columns[own]).ravel() for own in pairs)
        family = (starts + self._families[pairs[0]]).ravel()
        self._found.append((first, second, family, found.estimate, found.p))


def _are_rest_to_each_other(variable: Variable, part: Classes) -> bool:
    """That is one test, and not two."""
    return part.size == 2 and not ((part.of_row < 0) & _base(variable)).any()


def _base(variable: Variable) -> Bools | bool:
    return True if variable.answered is None else variable.answered


def _with_the_rest(banner: Axis) -> Iterator[Part]:
    start = 0
    for variable, part, _ in banner.parts():
        if variable.is_everyone:
            continue
        for own in range(1 if _are_rest_to_each_other(variable, part) else part.size):
            inside = Classes(np.where(_base(variable), part.of_row != own, -1), 2)
            yield variable, inside, slice(start, start := start + 2)


def _pairs_among(labels: list[tuple[Hashable, ...]], against: Against) -> Ints:
    """(2, pairs), of the classes of one part."""
    if against == "each":
        check_pair_count(len(labels) * (len(labels) - 1) // 2)
        return np.array(np.nonzero(~np.tri(len(labels), dtype=bool)))
    later = np.array(_followers(labels), np.intp)
    return np.array([later, later - 1])


def _followers(labels: list[tuple[Hashable, ...]]) -> list[int]:
    """The first wave of the men does not follow the last of the women."""
    return [
        own
        for own in range(1, len(labels))
        if labels[own][:-1] == labels[own - 1][:-1] and labels[own][-1] != MISSING
    ]
