"""The figures of a table, block by block, from the code of `estimate` and `compare`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Literal, NamedTuple

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, divide
from pdcalib.estimation.estimate import measure, rows_counted
from pdcalib.estimation.intervals import Estimates, IntervalRule
from pdcalib.estimation.statistics.estimators import Domains, Quantile, Ratio, Statistic, Sum
from pdcalib.estimation.variance_estimators import VarianceEstimator
from pdcalib.tabulation.axes import Axis, Classes, Variable

TabulatedStat = Literal["share", "total", "mean", "median"]


class Block(NamedTuple):
    """`table` has the statistic, values and rule of these `lines`."""

    table: Tabulation
    variable: Variable
    statistic: Statistic
    lines: slice


def _certain(found: Estimates) -> Estimates:
    """The share of everyone is 1 by definition."""
    one, endless = found.estimate.round(), np.full(len(found.se), np.inf)
    return replace(
        found,
        caveats=0 * found.caveats,
        estimate=one,
        se=0 * one,
        low=one,
        high=one,
        dof=endless,
        reference=endless,
    )


@dataclass(frozen=True, kw_only=True)
class Tabulation:
    """Cells are numbered line by line.

    Attributes
    ----------
    counted, values : (rows,)
    subject, noun : the name of the values, and of what is counted
    """

    side: Axis
    banner: Axis
    stat: TabulatedStat
    counted: Bools
    values: Floats | None
    subject: str | None
    noun: str
    variance_estimators: list[VarianceEstimator]
    rule: IntervalRule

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

    @property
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

    def _columns(self, across: Classes, answered: Bools | None) -> Sum:
        inside = self.counted if answered is None else self.counted & answered
        return Sum(np.where(inside, across.of_row, -1), across.size, self.values)

    def statistic(self, down: Classes, columns: Sum) -> Statistic:
        column, width = columns.domain, columns.size
        cell = np.where((column < 0) | (down.of_row < 0), -1, down.of_row * width + column)
        numerator = Sum(cell, down.size * width, self.values)
        parent = np.tile(np.arange(width), down.size)
        if self.stat == "share":
            return Ratio(numerator, columns, parent)
        if self.values is None:
            return Ratio(numerator, among=Domains(column, width, parent))
        if self.stat == "median":
            return Quantile(cell, numerator.size, self.values, 0.5)
        return Ratio(numerator, Sum(cell, numerator.size) if self.stat == "mean" else None)

    def blocks(self, across: Classes) -> Iterator[Block]:
        """One for each part of the side, under these columns."""
        everyone = self._columns(across, None)
        for variable, down, lines in self.side.parts():
            answered, table = variable.answered, self
            base = everyone if answered is None else self._columns(across, answered)
            if (own := down.summary) is not None:
                table = replace(self, stat=own.stat, values=own.values, rule=self.symmetric_rule)
            yield Block(table, variable, table.statistic(down, base), lines)

    def measured(self) -> tuple[Estimates, Ints, Floats]:
        """Also the rows that each cell counts, and its margin of error."""
        cells = np.arange(np.prod(self.shape)).reshape(self.shape)
        places, blocks, counts, margins = [], [], [], []
        for _, across, columns in self.banner.parts():
            for table, variable, statistic, lines in self.blocks(across):
                places.append(cells[lines, columns].ravel())
                found = measure(self.variance_estimators, statistic, table.rule)
                is_certain = variable.is_everyone and self.stat == "share"
                blocks.append(_certain(found) if is_certain else found)
                counts.append(rows_counted(statistic, self.variance_estimators[0]))
                margins.append(table.margins_of_error(statistic, blocks[-1], counts[-1]))
        order = np.argsort(np.concatenate(places))
        joined = {
            field.name: np.concatenate([getattr(block, field.name) for block in blocks])[order]
            for field in fields(Estimates)
        }
        return Estimates(**joined), np.concatenate(counts)[order], np.concatenate(margins)[order]

    def margins_of_error(self, statistic: Statistic, found: Estimates, counts: Ints) -> Floats:
        """A cell with none of its base, or all, has a standard error of 0 but is not certain.

        It gets the width of the exact binomial interval. An amount that nobody has gets no margin.
        """
        moe = IntervalRule("t", self.rule.level).critical(found.reference) * found.se
        sampled = (found.dof < np.inf) & ~np.isnan(found.se)
        is_count = self.stat == "total" and self.values is None
        is_share = self.stat == "share" or (
            isinstance(statistic, Ratio) and statistic.is_proportion
        )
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
        """By kind, (variables of the side, columns). The effective base is Kish's (1965)."""
        weights, found = self.weights, np.zeros((3, len(self.side.variables), self.banner.size))
        for position, variable in enumerate(self.side.variables):
            own = weights if variable.answered is None else weights * variable.answered
            for _, across, columns in self.banner.parts():
                adding = Sum(across.of_row, across.size)
                found[:2, position, columns] = adding.under(own), adding.contributors(own)
                if effective:
                    found[2, position, columns] = adding.under(own**2)
        bases = {"weighted": found[0], "unweighted": found[1]}
        return bases | {"effective": divide(found[0] ** 2, found[2], 0)} if effective else bases
