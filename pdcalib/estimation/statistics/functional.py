"""Statistics that need each domain's whole distribution, and their names in `stat=`."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from pdcalib.arrays import Floats, Ints, Sparse, indicator, scale_rows
from pdcalib.estimation.statistics.base import DomainStatistic
from pdcalib.estimation.statistics.ratio import Ratio
from pdcalib.estimation.statistics.sums import Domains, Sum
from pdcalib.variance.taylor.linearisation import Influence

FUNCTIONALS: dict[str, type[Functional]] = {}


@dataclass(frozen=True)
class Functional(DomainStatistic):
    """A statistic of the `values` of each `domain`, both by row.

    A subclass that is declared with `stat="name"` is offered under that name. If it `is_share`, it
    gets the intervals and tests of shares.
    """

    domain: Ints
    size: int
    values: Floats

    is_share: ClassVar[bool] = False

    def __init_subclass__(cls, stat: str | None = None) -> None:
        if stat is not None:
            FUNCTIONALS[stat] = cls

    @classmethod
    def of(cls, domain: Ints, size: int, values: Floats, weights: Floats) -> Self:
        """The statistic for a sample whose full weights are these."""
        return cls(domain, size, values)

    @abstractmethod
    def under_one(self, weights: Floats) -> Floats:
        """The figures under one set of weights."""

    @property
    def domains(self) -> Domains:
        return Domains(self.domain, self.size)

    @cached_property
    def rising_order(self) -> Ints:
        """The rows that are in a domain, by domain and then by value."""
        inside = np.flatnonzero(self.domain >= 0)
        return inside[np.lexsort((self.values[inside], self.domain[inside]))]

    def totals(self, terms: Floats) -> Floats:
        """Each domain's sum of these terms by row."""
        return Sum(self.domain, self.size).under(terms)

    def as_influence(self, by_row: Floats) -> Influence:
        """The influence of rows that each move only the figure of their own domain."""
        finite = np.nan_to_num(by_row, posinf=0, neginf=0)
        return Influence.of(indicator(self.domain, self.size, finite))

    def under(self, weights: Floats) -> Floats:
        if weights.ndim > 1:
            return np.column_stack([self.under_one(np.array(column)) for column in weights.T])
        return self.under_one(weights)

    def on_rows(self, rows: Ints) -> Self:
        return replace(self, domain=self.domain[rows], values=self.values[rows])

    def under_sparse(self, runs: Iterable[Sparse], shares: Sparse) -> Floats:
        figures = []
        for weights in (run[[i]] @ shares for run in runs for i in range(run.shape[0])):
            figures.append(self.on_rows(weights.indices).under_one(weights.data))
        return np.array(figures)

    def simple_variance(self, weights: Floats, finite: bool) -> Floats:
        # A figure varies within its domain, and through what all share, such as a poverty line.
        (influence,) = self.influences(weights)
        member = indicator(self.domain, self.size)
        shared, loadings = influence.shared, influence.loadings
        inside = influence.direct.sum(axis=1) - shared.multiply(member @ loadings.T).sum(axis=1)
        squares = scale_rows(shared.multiply(shared).tocsr(), weights)
        outside = squares.sum(axis=0) - (member.T @ squares).toarray()
        interval = weights.sum() / np.count_nonzero(weights) - finite
        others = interval * (outside * loadings.T.toarray() ** 2).sum(axis=1)
        within = Ratio(Sum(self.domain, self.size, inside)).simple_variance(weights, finite)
        return np.asarray(within + others)
