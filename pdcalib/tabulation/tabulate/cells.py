"""The figures of a table, block by block, from the code of `estimate` and `compare`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, reduce
from itertools import chain, islice
from operator import and_
from typing import NamedTuple, cast, get_args

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, divide, order_by
from pdcalib.estimation.intervals import Estimates, IntervalRule, combine_draws
from pdcalib.estimation.statistics.base import DomainStatistic
from pdcalib.estimation.statistics.sums import Overlap
from pdcalib.estimation.variance_estimators import VarianceEstimator
from pdcalib.tabulation.grid import Members, TableGrid, TabulatedStat
from pdcalib.tabulation.language.language import Language
from pdcalib.tabulation.tabulate.axes import Axis, NumericSummary, Part
from pdcalib.tabulation.tabulate.statistics import StatOptions

# Up to here a statistic's time goes on fixed costs. Beyond, on covariances that no cell needs.
_MOST_ENTRIES = 60_000
# By kind: "weighted", "unweighted" and, if it is asked for, "effective".
Bases = dict[str, Floats]


@dataclass(frozen=True)
class Stack:
    """Neighbouring parts, estimated together, at `span`. `answered` is as in `Variable`."""

    members: Members
    span: slice
    answered: Bools | None
    summary: NumericSummary | None


def stacks(parts: Iterable[Part], *, depth: float, by_base: bool) -> Iterator[Stack]:
    """The parts, stacked as far as is quick. With `by_base` a stack has one base, and else none.

    They will be crossed with classes of this `depth`; if it is endless, none are stacked.
    """
    first, pending, entries = None, list[tuple[Ints, Ints]](), 0.0
    for variable, part, span in parts:
        rows = np.flatnonzero(part.of_row >= 0)
        answered = variable.answered if by_base else None
        single = Stack(Members(part.of_row, part.size), span, answered, part.summary)
        entries += (added := depth * max(len(rows), 1))
        if first is not None and (entries > _MOST_ENTRIES or not _can_stack(first, single)):
            yield _stacked(first, pending, span.start)
            first, pending, entries = None, [], added
        first, end = first or single, span.stop
        pending.append(
            (rows, np.add(part.of_row[rows], span.start - first.span.start, dtype=np.int32))
        )
    if first is not None:
        yield _stacked(first, pending, end)


def _can_stack(first: Stack, other: Stack) -> bool:
    if first.summary is not None or other.summary is not None:
        return False
    if first.answered is None or other.answered is None:
        return first.answered is other.answered
    return np.array_equal(first.answered, other.answered)


def _stacked(first: Stack, pending: list[tuple[Ints, Ints]], end: int) -> Stack:
    """One stack, from `first` to the line `end`. `pending` has each part's rows and classes."""
    if len(pending) == 1:
        return first
    (rows, codes), length = zip(*pending, strict=True), len(first.members.codes)
    if all(len(of_part) == length for of_part in rows):
        counts, by_row = np.full(length, len(pending)), np.column_stack(codes).ravel()
    else:
        counts = np.bincount(entry_rows := np.concatenate(rows), minlength=length)
        by_row = np.concatenate(codes)[order_by(entry_rows)]
    members = Members(by_row, end - first.span.start, Overlap(counts))
    return Stack(members, slice(first.span.start, end), first.answered, None)


class Measured(NamedTuple):
    """Each cell's figures, the number of rows that it counts, and its margin of error.

    `weighted` is the weight of those rows, if the table `shows_counts` and it is not a summary.
    """

    figures: Estimates
    counts: Ints
    moe: Floats
    weighted: Floats


@dataclass(frozen=True)
class Block:
    """Cells that are one statistic. `table` has their stat, values and rule.

    They are `signed` if they are a net whose values are 1, -1 or 0.
    """

    table: Tabulation
    statistic: DomainStatistic
    lines: slice
    columns: slice
    signed: bool

    @cached_property
    def by_weight_set(self) -> list[Estimates]:
        """The cells' estimates under each set of weights."""
        estimators = self.table.variance_estimators
        return [estimator.measure(self.statistic, self.table.rule) for estimator in estimators]

    @property
    def cells(self) -> Ints:
        """The numbers of its cells in the whole table."""
        lines, columns = (np.arange(span.start, span.stop) for span in (self.lines, self.columns))
        return np.ravel(lines[:, None] * self.table.banner.size + columns)

    def measured(self) -> Measured:
        table, figures = self.table, combine_draws(self.by_weight_set, self.table.rule)
        if table.stat == "share":
            whole = table.is_whole[self.lines, self.columns].ravel()
            figures = _with_certain_shares(figures, whole)
        weights = table.variance_estimators[0].weights
        counts = self.statistic.rows_counted(weights)
        if self.signed:
            counts = self.statistic.sums[0].contributors(weights).astype(np.intp)
        moe = self._margins_of_error(figures, counts)
        return Measured(figures, counts, moe, self._weighted_counts(figures))

    def _weighted_counts(self, figures: Estimates) -> Floats:
        table, statistic = self.table, self.statistic
        if not table.shows_counts:
            return np.full(statistic.size, np.nan)
        if table.in_percent and statistic.sums:
            return statistic.sums[0].under(table.weights) + 0 * figures.estimate
        part = figures.estimate if table.in_percent else 1 + 0 * figures.estimate
        return np.asarray(part * statistic.domains.sums(table.weights))

    def _margins_of_error(self, figures: Estimates, counts: Ints) -> Floats:
        """Each cell's margin of error. An amount that nobody has gets none.

        A cell with none of its base, or all, has a standard error of 0 but is not certain. It gets
        the width of the exact binomial interval.
        """
        table, level = self.table, self.table.rule.level
        moe = IntervalRule("t", level).critical(figures.reference) * figures.se
        sampled = (figures.dof < np.inf) & ~np.isnan(figures.se)
        is_count = table.stat == "total" and (table.values is None or self.signed)
        if not (is_count or self.signed or table.in_percent or self.statistic.is_proportion):
            return np.where(sampled & (figures.se == 0) & (figures.estimate == 0), np.nan, moe)
        unanimous = np.abs(figures.estimate) > 1 - 1e-14
        at_end = np.abs(figures.estimate - 0.5) > 0.5 - 1e-14
        if is_count or self.signed:
            at_end = (counts == 0) | (unanimous & (not is_count))
        at_end &= sampled
        if not at_end.any():
            return moe
        width = 1 - ((1 - level) / 2) ** divide(np.ones(1), figures.rows)
        base = self.statistic.domains.sums(table.weights) if is_count else 1
        # Whoever leaves one side of a lead may join the other.
        return np.where(at_end, width * base * (1 + (unanimous & self.signed)), moe)


def joined(blocks: list[tuple[Ints, Measured]]) -> Measured:
    """The measurements of the whole table, from each block's cell numbers and measurements."""
    order = np.argsort(np.concatenate([cells for cells, _ in blocks]))
    figures, *others = zip(*(measured for _, measured in blocks), strict=True)
    by_name = {
        column.name: np.concatenate([getattr(of_block, column.name) for of_block in figures])[order]
        for column in fields(Estimates)
    }
    return Measured(Estimates(**by_name), *(np.concatenate(arrays)[order] for arrays in others))


def _with_certain_shares(figures: Estimates, whole: Bools) -> Estimates:
    """The figures, without error where a share is of the `whole` base, and so 1 by definition."""
    exact = figures.estimate.round()
    fixed: dict[str, Floats | float] = dict.fromkeys(["estimate", "low", "high"], exact)
    fixed |= {"se": 0 * exact, "caveats": 0, "dof": np.inf, "reference": np.inf}
    changes = {name: np.where(whole, fixed[name], getattr(figures, name)) for name in fixed}
    return replace(figures, **changes)


@dataclass(frozen=True, kw_only=True)
class Tabulation:
    """A table that is read and ready to be estimated. Its cells are numbered line by line.

    Attributes
    ----------
    in_percent : whether its figures are shares, and are printed as percentages
    overall : whether shares are of everyone, and not of their column
    counted, values : (rows,)
    subject, noun : the name of the values, and of what is counted
    """

    side: Axis
    banner: Axis
    stat: str
    options: StatOptions
    in_percent: bool
    shows_counts: bool
    overall: bool
    counted: Bools
    values: Floats | None
    subject: str | None
    noun: str
    variance_estimators: list[VarianceEstimator]
    rule: IntervalRule
    language: Language
    _kept_stacks: dict[tuple[float, bool], list[Stack]] = field(default_factory=dict, init=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.side.size, self.banner.size

    @property
    def symmetric_rule(self) -> IntervalRule:
        """The interval for means and differences, which take no beta or logit one."""
        return IntervalRule("normal" if self.rule.name == "normal" else "t", self.rule.level)

    @property
    def has_errors(self) -> bool:
        """Whether the figures have errors, as even a census's do with draws or nonresponse."""
        estimators = self.variance_estimators
        return len(estimators) > 1 or estimators[0].clusters is not None

    @cached_property
    def weights(self) -> Floats:
        """Each row's mean weight over the sets of weights; 0 where it is not counted."""
        weight_sets = [estimator.weights for estimator in self.variance_estimators]
        return np.asarray(np.mean(weight_sets, axis=0) * self.counted)

    @property
    def base_decimals(self) -> int:
        """The decimals of a weighted base: none, unless the weights sum to little, as to 1."""
        weights = self.weights
        if not 0 < (total := weights.sum()) < np.count_nonzero(weights) / 2:
            return 0
        return max(3 - int(np.floor(np.log10(total * 1.0001))), 0)

    @property
    def is_whole(self) -> Bools:
        """Whether each cell is its own base, (lines, columns)."""
        return np.outer(self.side.is_everyone, self.banner.is_everyone | (not self.overall))

    def cell_name(self, cell: int) -> str:
        """The cell's name for a warning."""
        line, column = divmod(cell, self.banner.size)
        return f"{self.side.line_name(line)} by {self.banner.line_name(column)}"

    def in_base(self, *answered: Bools | None) -> Bools:
        """Whether each row is counted and answered all of these variables."""
        return reduce(and_, (rows for rows in answered if rows is not None), self.counted)

    def _banner_stacks(self, depth: float, *, by_base: bool) -> Iterable[Stack]:
        """The banner's stacks. If there is only one, it is small, and is kept for the bases."""
        if (kept := self._kept_stacks.get((depth, by_base))) is not None:
            return kept
        remaining = stacks(self.banner.parts(), depth=depth, by_base=by_base)
        if len(first := list(islice(remaining, 2))) == 1:
            self._kept_stacks[depth, by_base] = first
        return chain(first, remaining)

    def blocks(self, columns: Iterable[Part] | None = None) -> Iterator[Block]:
        """The blocks of the side under the banner or other `columns`. Only sums are stacked."""
        stats = {self.stat, *(summary.stat for summary in self.side.summaries)}
        depth = 1.0 if stats <= {"share", "total", "mean"} else np.inf
        others = columns and stacks(columns, depth=depth, by_base=self.overall)
        for across in others or self._banner_stacks(depth, by_base=self.overall):
            everyone = across.members.within(self.counted)
            for down in stacks(self.side.parts(), depth=depth * everyone.depth, by_base=True):
                table = self
                base = everyone if down.answered is None else everyone.within(down.answered)
                if (summary := down.summary) is not None:
                    table = self._of_summary(summary)
                grid = TableGrid(down.members, base, self.in_base(down.answered, across.answered))
                signed = summary is not None and summary.signs is not None
                yield Block(table, table.statistic(grid), down.span, across.span, signed)

    def statistic(self, grid: TableGrid) -> DomainStatistic:
        if self.stat in get_args(TabulatedStat):
            whole = grid.summed(rows=True, columns=self.overall)
            return grid.statistic(cast(TabulatedStat, self.stat), self.values, whole)
        weights = self.variance_estimators[0].weights
        return self.options.statistic(self.stat, grid.cells(), self.values, weights)

    def _of_summary(self, summary: NumericSummary) -> Tabulation:
        """The table, as it would be if all its lines were like this one."""
        table = replace(self, stat=summary.stat, values=summary.values, rule=self.symmetric_rule)
        return replace(table, in_percent=False, shows_counts=False)

    def bases(self, *, effective: bool) -> Bases:
        """The bases of the figures, each as (variables of the side, columns)."""
        answered = [variable.answered for variable in self.side.variables]
        return self.sizes(answered, overall=self.overall, effective=effective)

    def column_sizes(self) -> Bases:
        """The three bases of a variable that everyone answered, (1, columns)."""
        return self.sizes([None], overall=False, effective=True)

    def sizes(self, answered: list[Bools | None], *, overall: bool, effective: bool) -> Bases:
        """The bases among those who `answered`, by kind. The effective one is Kish's (1965)."""
        sums = np.zeros((3, len(answered), self.banner.size))
        for across in self._banner_stacks(1, by_base=overall):
            for position, rows in enumerate(answered):
                base = self.in_base(rows, across.answered)
                total = (Members.everyone(base) if overall else across.members).total()
                weights = self.weights * base
                sums[0, position, across.span] = total.under(weights)
                sums[1, position, across.span] = total.contributors(weights)
                if effective:
                    sums[2, position, across.span] = total.under(weights**2)
        bases = {"weighted": sums[0], "unweighted": sums[1]}
        return bases | {"effective": divide(sums[0] ** 2, sums[2], 0)} if effective else bases
