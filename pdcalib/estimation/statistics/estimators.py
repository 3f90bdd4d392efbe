"""Horvitz-Thompson totals, ratios and quantiles by domain, under one set of weights or many."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pdcalib.arrays import (
    Bools,
    Floats,
    Ints,
    Sparse,
    divide,
    index_type,
    indicator,
    offsets,
    row_range,
    sum_by,
    sum_inside,
)
from pdcalib.parallel import Workers
from pdcalib.variance.taylor.linearisation import Influence

_Values = TypeVar("_Values", bound=NDArray[Any])
_ROWS_OF_ONE_HOUSEHOLD = 5
_ROWS_BY_STRETCH = 20_000


@dataclass(frozen=True)
class Overlap:
    """Each row has as many entries as its `counts`: one for each domain that it lies in.

    Without an overlap the entries are the rows, and that of a row in no domain is -1.
    """

    counts: Ints

    @cached_property
    def rows(self) -> Ints:
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def starts(self) -> Ints:
        return offsets(self.counts).astype(index_type(len(self.rows)))


def by_entry(overlap: Overlap | None, by_row: _Values) -> _Values:
    return by_row if overlap is None else by_row[overlap.rows]  # type: ignore[return-value]


def entry_matrix(overlap: Overlap | None, domain: Ints, size: int, values: Floats | None) -> Sparse:
    """(rows, domains), from the domain and the value of each entry."""
    domain = domain.astype(index_type(size), copy=False)
    if overlap is None:
        return indicator(domain, size, values)
    data = np.ones(len(domain)) if values is None else values
    return sparse.csr_array((data, domain, overlap.starts), shape=(len(overlap.counts), size))


@dataclass(frozen=True)
class Sum:
    """The Horvitz-Thompson total Σ w y of `values`, or Σ w, in each domain.

    `values` are by row, and `domain` is by entry of the `overlap`.
    """

    domain: Ints
    size: int
    values: Floats | None = None
    overlap: Overlap | None = None

    @cached_property
    def entry_values(self) -> Floats | None:
        return None if self.values is None else by_entry(self.overlap, self.values)

    @cached_property
    def matrix(self) -> Sparse:
        return self.matrix_of(self.entry_values)

    def matrix_of(self, by_entry: Floats | None) -> Sparse:
        return entry_matrix(self.overlap, self.domain, self.size, by_entry)

    def under(self, weights: Floats) -> Floats:
        if weights.ndim > 1:
            return _under_replicates([self], weights)[0]
        if self.overlap is not None:
            return np.asarray(weights @ self.matrix)
        terms = weights if self.values is None else weights * self.values
        return sum_inside(self.domain, terms, self.size)

    def contributors(self, weights: Floats) -> Floats:
        """How many rows add something to each domain."""
        if self.values is None:
            return self.under(1.0 * (weights != 0))
        return replace(self, values=None).contributors(weights * self.values)


def _under_replicates(sums: list[Sum], weights: Floats) -> list[Floats]:
    """A frame keeps each column together. Stretches of rows are turned round in the cache."""
    if weights.flags.c_contiguous or len(weights) < _ROWS_BY_STRETCH:
        return [np.asarray(own.matrix.T @ weights) for own in sums]
    matrices = [own.matrix for own in sums]

    def work(span: slice) -> list[Floats]:
        rows = np.ascontiguousarray(weights[span])
        return [row_range(own, span.start, span.stop).T @ rows for own in matrices]

    found = Workers().stretches(work, len(weights), weights.shape[1], 20 * sums[0].size)
    return [np.sum(own, axis=0) for own in zip(*found, strict=True)]


@dataclass(frozen=True)
class Domains:
    """The rows that figures rest on: for the share of a class, all that it is a share of."""

    of_row: Ints
    size: int
    of_figure: Ints | None = None
    overlap: Overlap | None = None

    def by_figure(self, values: NDArray[Any]) -> NDArray[Any]:
        return values if self.of_figure is None else values[self.of_figure]

    def sums(self, values: Floats) -> Floats:
        return self.by_figure(Sum(self.of_row, self.size, None, self.overlap).under(values))


@dataclass(frozen=True)
class Ratio:
    """Σ w y / Σ w x, with the denominator of each figure's `parent`. For x = 1 it is Hájek's mean.

    Without a denominator it is the total, and without a `parent` both sums are over the same rows.
    `among` is for counts of classes.
    """

    numerator: Sum
    denominator: Sum | None = None
    parent: Ints | None = None
    among: Domains | None = None

    @property
    def size(self) -> int:
        return self.numerator.size

    @property
    def domain(self) -> Ints:
        return self.numerator.domain

    @property
    def overlap(self) -> Overlap | None:
        return self.numerator.overlap

    @property
    def domains(self) -> Domains:
        rows = self.denominator or self.numerator
        return self.among or Domains(rows.domain, rows.size, self.parent, rows.overlap)

    @property
    def is_proportion(self) -> bool:
        """Whether it is the share of rows that have some property, as a mean of 0 and 1 is."""
        values = self.numerator.values
        of_rows = self.denominator is not None and self.denominator.values is None
        return of_rows and (values is None or bool(((values == 0) | (values == 1)).all()))

    def denominators(self, weights: Floats) -> Floats:
        assert self.denominator is not None
        sums = self.denominator.under(weights)
        return sums if self.parent is None else sums[self.parent]

    def under(self, weights: Floats) -> Floats:
        if self.denominator is not None and weights.ndim > 1:
            numerator, denominator = _under_replicates([self.numerator, self.denominator], weights)
            return divide(
                numerator, denominator if self.parent is None else denominator[self.parent]
            )
        sums = self.numerator.under(weights)
        return sums if self.denominator is None else divide(sums, self.denominators(weights))

    def influences(self, weights: Floats) -> Iterator[Influence]:
        """The influence function z = (y - R x) / Σ w x, in batches of figures."""
        numerator, denominator = self.numerator, self.denominator
        if denominator is None:
            yield Influence.of(numerator.matrix)
            return
        reciprocal = divide(np.ones(1), self.denominators(weights), 0.0)
        estimate = numerator.under(weights) * reciprocal
        values = 1.0 if numerator.entry_values is None else numerator.entry_values
        if self.parent is None:
            unit = 1.0 if denominator.entry_values is None else denominator.entry_values
            linearised = (values - estimate[numerator.domain] * unit) * reciprocal[numerator.domain]
            yield Influence.of(numerator.matrix_of(linearised))
        else:
            own = numerator.matrix_of(values * reciprocal[numerator.domain])
            loadings = indicator(self.parent, denominator.size, estimate * reciprocal).T.tocsr()
            yield Influence(own, denominator.matrix, loadings)


@dataclass(frozen=True)
class Functional(ABC):
    """A statistic of each domain's whole distribution, such as an index of inequality."""

    domain: Ints
    size: int

    has_quantile: ClassVar[bool] = False
    overlap: ClassVar[None] = None

    @property
    def domains(self) -> Domains:
        return Domains(self.domain, self.size)

    def under(self, weights: Floats) -> Floats:
        if weights.ndim > 1:
            return np.column_stack([self.under_one(np.array(column)) for column in weights.T])
        return self.under_one(weights)

    @abstractmethod
    def under_one(self, weights: Floats) -> Floats: ...

    @abstractmethod
    def influences(self, weights: Floats) -> Iterator[Influence]: ...

    def jumps(self, weights: Floats) -> Bools:
        """The figures that ties make jump from sample to sample."""
        return np.zeros(self.size, bool)


@dataclass(frozen=True)
class Contrast:
    """Sums of the figures of a statistic, by `coefficients` (figures, contrasts)."""

    of: Statistic
    coefficients: sparse.csc_array

    @property
    def size(self) -> int:
        return int(self.coefficients.shape[1])

    def under(self, weights: Floats) -> Floats:
        return np.asarray(self.coefficients.T @ self.of.under(weights))

    def influence_of_figures(self, weights: Floats) -> Influence:
        assert not isinstance(self.of, Quantile)
        (whole,) = self.of.influences(weights)
        return whole

    def influences(self, weights: Floats) -> Iterator[Influence]:
        return self.influence_of_figures(weights).summed(self.coefficients)


def rising_order(domain: Ints, values: Floats) -> Ints:
    """The rows that are in a domain, by domain and then by value."""
    inside = np.flatnonzero(domain >= 0)
    return inside[np.lexsort((values[inside], domain[inside]))]


@dataclass(frozen=True)
class Quantile:
    """The smallest value at or below which the share `q` of a domain's weight lies."""

    domain: Ints
    size: int
    values: Floats
    q: float

    overlap: ClassVar[None] = None

    @property
    def domains(self) -> Domains:
        return Domains(self.domain, self.size)

    @cached_property
    def _order(self) -> Ints:
        return rising_order(self.domain, self.values)

    def under(self, weights: Floats) -> Floats:
        if weights.ndim > 1:
            return np.column_stack([self.under(column) for column in weights.T])
        return self.at(weights, np.full(self.size, self.q))

    def at(self, weights: Floats, shares: Floats) -> Floats:
        """For a share of each domain's own; NaN outside 0 to 1."""
        order = self._order[weights[self._order] != 0]
        domain, values = self.domain[order], self.values[order]
        ends = offsets(np.bincount(domain, minlength=self.size))
        # Shares, not weights, are cumulated, so that a large domain cannot swamp a small one.
        totals = sum_by(domain, weights[order], self.size)
        running = np.concatenate([[0], np.cumsum(divide(weights[order], totals[domain], 0.0))])
        reached = running[1:] - running[ends[domain]] >= shares[domain] - 1e-10
        reached[:-1] &= (values[1:] != values[:-1]) | (domain[1:] != domain[:-1])
        found, hits = np.full(self.size, np.nan), np.flatnonzero(reached)[::-1]
        found[domain[hits]] = values[hits]
        return np.where((shares >= 0) & (totals > 0), found, np.nan)

    def _share(self, inside: Bools) -> Ratio:
        return Ratio(Sum(self.domain, self.size, 1.0 * inside), Sum(self.domain, self.size))

    def share_below(self, estimates: Floats, weights: Floats) -> Ratio:
        """At or below; strictly below for a tied highest value, whose share would never vary."""
        at = estimates[self.domain]
        highest = self._share(self.values > at).numerator.contributors(weights) == 0
        strictly = (highest & self.tied(estimates, weights))[self.domain]
        return self._share(np.where(strictly, self.values < at, self.values <= at))

    def tied(self, estimates: Floats, weights: Floats) -> Bools:
        """Whether the estimate's value is shared by more rows than one household could explain."""
        equal = self._share(self.values == estimates[self.domain]).numerator.contributors(weights)
        rows = Sum(self.domain, self.size).contributors(weights)
        return np.asarray(equal > np.maximum(np.sqrt(rows) / 4, _ROWS_OF_ONE_HOUSEHOLD))


Smooth = Ratio | Functional
Statistic = Smooth | Quantile
