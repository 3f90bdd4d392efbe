"""Whether cells that are joined keep plainly different shares of their units.

Neighbouring cells nearly always differ a little, and a weak cell is picked for its low rate. So the
test is not of equal rates but of their ratio, and it allows for every cell that might be picked.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from pdcalib.arrays import Bools, Floats, Ints, divide, first_of, sum_by
from pdcalib.columns.codes import group
from pdcalib.columns.source import Column
from pdcalib.errors import some
from pdcalib.fitting.steps.base import Incoming

# All three are judgements. Rates plainly differ if one is shown to be under this part of the other.
_CELL_RATIO = 0.75
# The same for a class over the whole sample, whose size would show up every ordinary difference.
_CLASS_RATIO = 1 / 3
# The level of the test, which is divided among the cells or classes (Bonferroni).
_LEVEL = 0.01


def is_plainly_lower(low: Floats, high: Floats, ratio: float) -> Bools:
    """Whether each rate of `low` is shown to be under `ratio` times that of `high`.

    Both are (2, comparisons): the units that are kept, and all units. The binomial likelihood
    ratio serves as the p-value, as in Chernoff's bound, which is cautious in small cells too.
    """
    (kept_low, n_low), (kept_high, n_high) = low, high
    # The likeliest higher rate, given the ratio, is the lesser root of a p² - b p + c.
    a, c = ratio * (n_low + n_high), kept_low + kept_high
    b = ratio * (n_low + kept_high) + kept_low + n_high
    rate = np.minimum(divide(2 * c, b + np.sqrt(np.maximum(b * b - 4 * a * c, 0)), 0.0), 1)
    evidence = sum(
        scipy.special.rel_entr(kept, n * p) + scipy.special.rel_entr(n - kept, n * (1 - p))
        for (kept, n), p in ((low, ratio * rate), (high, rate))
    )
    comparisons = np.count_nonzero(n_low + n_high) or 1
    lower = kept_low * n_high < ratio * kept_high * n_low
    return np.asarray(lower & (evidence > np.log(comparisons / _LEVEL)))


@dataclass(frozen=True)
class JoinedCells:
    """Cells and the groups that they are joined into. Messages call the `kept` by the `noun`.

    Attributes
    ----------
    cell : (units,), -1 for a unit that takes no part
    into : (cells,)
    """

    incoming: Incoming
    cell: Ints
    kept: Bools
    into: Ints
    noun: str

    @cached_property
    def _members(self) -> Ints:
        return np.flatnonzero((self.cell >= 0) & (self.incoming.weights != 0))

    def _counts(self, codes: Ints, size: int) -> Floats:
        """How many are kept and how many there are, (2, size), for codes by member."""
        kept = np.bincount(codes[self.kept[self._members]], minlength=size)
        return np.array([kept, np.bincount(codes, minlength=size)], float)

    @cached_property
    def _cell_counts(self) -> Floats:
        return self._counts(self.cell[self._members], len(self.into))

    @cached_property
    def _group_counts(self) -> Floats:
        return np.array([sum_by(self.into, row, len(self.into)) for row in self._cell_counts])

    def say_unlike(self, describe: Callable[[int], str], variables: list[list[Column]]) -> str:
        """The cells, or else the classes of `variables`, that differ, with advice; empty if none.

        `describe` names a cell.
        """
        cases = self._unlike_cells(describe)
        for columns in variables:
            cases = cases or self._unlike_classes(columns)
        return cases and (
            f"{cases}. If a column is known only for {self.noun}, leave it out. Otherwise "
            "merge classes yourself, choosing those that are alike in what the survey measures."
        )

    def _unlike_cells(self, describe: Callable[[int], str]) -> str:
        counts = self._cell_counts
        others = self._group_counts[:, self.into] - counts
        lower = is_plainly_lower(counts, others, _CELL_RATIO)
        higher = is_plainly_lower(others, counts, _CELL_RATIO)
        # Of a pair, the lower cell tells all.
        unlike = lower | (higher & ~np.isin(self.into, self.into[lower]))
        return self._say(unlike, counts, others, describe)

    def _unlike_classes(self, columns: list[Column]) -> str:
        """The classes whose rate in the whole sample is far below that of those they join.

        That finds a class that is spread over many cells, each too small to show anything.
        """
        key = self.incoming.reader.grouping(columns, "cells")
        codes = self.incoming.units.of(key.codes)[self._members]
        groups = self.into[self.cell[self._members]]
        part, count = group([groups, codes], [len(self.into), key.size], len(codes))
        first = first_of(part, count)
        beside = self._group_counts[:, groups[first]] - self._counts(part, count)
        beside *= np.bincount(self.into)[groups[first]] > 1
        others = np.array([sum_by(codes[first], row, key.size) for row in beside])
        counts = self._counts(codes, key.size)
        unlike = is_plainly_lower(counts, others, _CLASS_RATIO)
        return self._say(unlike, counts, others, key.describe)

    def _say(
        self, unlike: Bools, counts: Floats, others: Floats, describe: Callable[[int], str]
    ) -> str:
        cases = (
            f"({describe(at)}) has {counts[0, at]:,.0f} {self.noun} of {counts[1, at]:,.0f}, "
            f"against {others[0, at]:,.0f} of {others[1, at]:,.0f} beside it"
            for at in np.flatnonzero(unlike).tolist()
        )
        return some(cases, int(unlike.sum()), sep="; ")
