"""The figures of a table, block by block, from the code of `estimate` and `compare`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, reduce
from itertools import chain, islice
from operator import and_
from typing import NamedTuple

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, divide, order_by
from pdcalib.estimation.intervals import Estimates, IntervalRule, combine_draws
from pdcalib.estimation.statistics.base import DomainStatistic
from pdcalib.estimation.statistics.sums import Overlap
from pdcalib.estimation.variance_estimators import VarianceEstimator
from pdcalib.tabulation.grid import Members, TableGrid, TabulatedStat
from pdcalib.tabulation.tabulate.axes import Axis, NumericSummary, Part

# Up to here a statistic's time goes on fixed costs. Beyond, on covariances that no cell needs.
_MOST_ENTRIES = 60_000


@dataclass(frozen=True)
class Stack:
    """Neighbouring parts. `span` is their place on the axis, and `answered` is as in `Variable`."""

    members: Members
    span: slice
    answered: Bools | None
    summary: NumericSummary | None


def stacks(parts: Iterable[Part], *, depth: float, by_base: bool) -> Iterator[Stack]:
    """They will be crossed with classes of this `depth`; if it is endless, none are stacked.

    With `by_base`, the parts of a stack have one base, and otherwise the stack has none.
    """
    first, held, entries = None, list[tuple[Ints, Ints]](), 0.0
    for variable, part, span in parts:
        rows = np.flatnonzero(part.of_row >= 0)
        answered = variable.answered if by_base else None
        own = Stack(Members(part.of_row, part.size), span, answered, part.summary)
        entries += (added := depth * max(len(rows), 1))
        if first is not None and (entries > _MOST_ENTRIES or not _alike(first, own)):
            yield _stacked(first, held, span.start)
            first, held, entries = None, [], added
        first, end = first or own, span.stop
        held.append((rows, part.of_row[rows] + np.intp(span.start - first.span.start)))
    if first is not None:
        yield _stacked(first, held, end)


def _alike(first: Stack, other: Stack) -> bool:
    if first.summary is not None or other.summary is not None:
        return False
    if first.answered is None or other.answered is None:
        return first.answered is other.answered
    return np.array_equal(first.answered, other.answered)


def _stacked(first: Stack, held: list[tuple[Ints, Ints]], end: int) -> Stack:
    """`held` has the rows of each part, and their classes."""
    if len(held) == 1:
        return first
    rows, codes = map(np.concatenate, zip(*held, strict=True))
    overlap = Overlap(np.bincount(rows, minlength=len(first.members.codes)))
    members = Members(codes[order_by(rows)], end - first.span.start, overlap)
    return Stack(members, slice(first.span.start, end), first.answered, None)


class Measured(NamedTuple):
    """By cell: its figures, the rows that it counts, and its margin of error."""

    found: Estimates
    counts: Ints
    moe: Floats


@dataclass(frozen=True)
class Block:
    """Cells that are one statistic. `table` has their stat, values and rule."""

    table: Tabulation
    statistic: DomainStatistic
    lines: slice
    columns: slice

    @cached_property
    def sets(self) -> list[Estimates]:
        """One for each set of weights."""
        return [
            own.measure(self.statistic, self.table.rule) for own in self.table.variance_estimators
        ]

    @property
    def cells(self) -> Ints:
        lines, columns = (np.arange(own.start, own.stop) for own in (self.lines, self.columns))
        return np.ravel(lines[:, None] * self.table.banner.size + columns)

    def measured(self) -> Measured:
        table, found = self.table, combine_draws(self.sets, self.table.rule)
        if table.stat == "share":
            found = _certain(found, table.is_whole[self.lines, self.columns].ravel())
        counts = self.statistic.rows_counted(table.variance_estimators[0].weights)
        return Measured(found, counts, table.margins_of_error(self.statistic, found, counts))


def joined(blocks: list[tuple[Ints, Measured]]) -> Measured:
    """From the cells of each block, and what was measured there."""
    order = np.argsort(np.concatenate([cells for cells, _ in blocks]))
    found, counts, moe = zip(*(own for _, own in blocks), strict=True)
    figures = {
        each.name: np.concatenate([getattr(own, each.name) for own in found])[order]
        for each in fields(Estimates)
    }
    return Measured(Estimates(**figures), np.concatenate(counts)[order], np.concatenate(moe)[order])


def _certain(found: Estimates, whole: Bools) -> Estimates:
    """The share of the `whole` base is 1 by definition."""
    one = found.estimate.round()
    fixed: dict[str, Floats | float] = {"estimate": one, "low": one, "high": one, "se": 0 * one}
    fixed |= {"caveats": 0, "dof": np.inf, "reference": np.inf}
    return replace(
        found, **{name: np.where(whole, own, getattr(found, name)) for name, own in fixed.items()}
    )


@dataclass(frozen=True, kw_only=True)
class Tabulation:
    """Cells are numbered line by line.

    Attributes
    ----------
    overall : whether shares are of everyone, and not of their column
    counted, values : (rows,)
    subject, noun : the name of the values, and of what is counted
    """

    side: Axis
    banner: Axis
    stat: TabulatedStat
    overall: bool
    counted: Bools
    values: Floats | None
    subject: str | None
    noun: str
    variance_estimators: list[VarianceEstimator]
    rule: IntervalRule
    _only_stacks: dict[tuple[float, bool], list[Stack]] = field(default_factory=dict, init=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.side.size, self.banner.size

    @property
    def symmetric_rule(self) -> IntervalRule:
        """For means and differences, which take no beta or logit interval."""
        return IntervalRule("normal" if self.rule.name == "normal" else "t", self.rule.level)

    @property
    def has_errors(self) -> bool:
        """Even a census has, with draws of its weights or with nonresponse."""
        estimators = self.variance_estimators
        return len(estimators) > 1 or estimators[0].clusters is not None

    @cached_property
    def weights(self) -> Floats:
        """By row; 0 where it is not counted."""
        return np.asarray(
            np.mean([own.weights for own in self.variance_estimators], axis=0) * self.counted
        )

    @property
    def base_decimals(self) -> int:
        """Whole numbers do for any population, but not for weights that sum to 1 or 100."""
        weights = self.weights
        if not 0 < (total := weights.sum()) < np.count_nonzero(weights) / 2:
            return 0
        return max(3 - int(np.floor(np.log10(total * 1.0001))), 0)

    @property
    def is_whole(self) -> Bools:
        """(lines, columns): the cells that are their own base."""
        return np.outer(self.side.is_everyone, self.banner.is_everyone | (not self.overall))

    def in_base(self, *answered: Bools | None) -> Bools:
        return reduce(and_, (own for own in answered if own is not None), self.counted)

    def _banner_stacks(self, depth: float, *, by_base: bool) -> Iterable[Stack]:
        """A banner that makes one stack is small, and is kept for the bases."""
        if (kept := self._only_stacks.get((depth, by_base))) is not None:
            return kept
        found = stacks(self.banner.parts(), depth=depth, by_base=by_base)
        if len(first := list(islice(found, 2))) == 1:
            self._only_stacks[depth, by_base] = first
        return chain(first, found)

    def blocks(self, columns: Iterable[Part] | None = None) -> Iterator[Block]:
        """The side under the banner, or under other `columns`. Medians cannot be stacked."""
        stats = {self.stat, *(own.stat for own in self.side.summaries)}
        depth = np.inf if "median" in stats else 1.0
        given = columns and stacks(columns, depth=depth, by_base=self.overall)
        for across in given or self._banner_stacks(depth, by_base=self.overall):
            everyone = across.members.within(self.counted)
            for down in stacks(self.side.parts(), depth=depth * everyone.depth, by_base=True):
                table = self
                base = everyone if down.answered is None else everyone.within(down.answered)
                if (own := down.summary) is not None:
                    rule = self.symmetric_rule
                    table = replace(self, stat=own.stat, values=own.values, rule=rule)
                grid = TableGrid(down.members, base, self.in_base(down.answered, across.answered))
                whole = grid.summed(rows=True, columns=self.overall)
                statistic = grid.statistic(table.stat, table.values, whole)
                yield Block(table, statistic, down.span, across.span)

    def margins_of_error(
        self, statistic: DomainStatistic, found: Estimates, counts: Ints
    ) -> Floats:
        """A cell with none of its base, or all, has a standard error of 0 but is not certain.

        It gets the width of the exact binomial interval. An amount that nobody has gets no margin.
        """
        moe = IntervalRule("t", self.rule.level).critical(found.reference) * found.se
        sampled = (found.dof < np.inf) & ~np.isnan(found.se)
        is_count = self.stat == "total" and self.values is None
        is_share = self.stat == "share" or statistic.is_proportion
        if not (is_share or is_count):
            return np.where(sampled & (found.se == 0) & (found.estimate == 0), np.nan, moe)
        at_end = sampled & (counts == 0 if is_count else np.abs(found.estimate - 0.5) > 0.5 - 1e-14)
        if not at_end.any():
            return moe
        width = 1 - ((1 - self.rule.level) / 2) ** divide(np.ones(1), found.rows)
        return np.where(
            at_end, width * (statistic.domains.sums(self.weights) if is_count else 1), moe
        )

    def bases(self, *, effective: bool) -> dict[str, Floats]:
        """By kind, (variables of the side, columns)."""
        answered = [variable.answered for variable in self.side.variables]
        return self._sizes(answered, overall=self.overall, effective=effective)

    def column_sizes(self) -> dict[str, Floats]:
        """As `bases`, of a variable that everyone answered."""
        return self._sizes([None], overall=False, effective=True)

    def _sizes(
        self, answered: list[Bools | None], *, overall: bool, effective: bool
    ) -> dict[str, Floats]:
        """The effective base is Kish's (1965)."""
        found = np.zeros((3, len(answered), self.banner.size))
        for across in self._banner_stacks(1, by_base=overall):
            for position, own in enumerate(answered):
                base = self.in_base(own, across.answered)
                adding = (Members.everyone(base) if overall else across.members).total()
                weights = self.weights * base
                found[0, position, across.span] = adding.under(weights)
                found[1, position, across.span] = adding.contributors(weights)
                if effective:
                    found[2, position, across.span] = adding.under(weights**2)
        bases = {"weighted": found[0], "unweighted": found[1]}
        return bases | {"effective": divide(found[0] ** 2, found[2], 0)} if effective else bases
