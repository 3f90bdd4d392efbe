"""Horvitz-Thompson totals by domain, under one set of weights or many."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pdcalib.arrays import (
    Floats,
    Ints,
    Sparse,
    index_type,
    indicator,
    offsets,
    row_range,
    sum_inside,
)
from pdcalib.parallel import Workers

_ROWS_BY_STRETCH = 20_000


@dataclass(frozen=True)
class Overlap:
    """Domains that overlap, such as the columns of a table under different headings.

    Each row has as many entries as its `counts`: one for each domain that it lies in.
    Without an overlap the entries are the rows, and that of a row in no domain is -1.
    """

    counts: Ints

    @cached_property
    def rows(self) -> Ints:
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def starts(self) -> Ints:
        return (starts := offsets(self.counts)).astype(index_type(starts[-1]))


def by_entry(overlap: Overlap | None, by_row: NDArray[Any]) -> NDArray[Any]:
    """The value of each entry's row."""
    return by_row if overlap is None else by_row[overlap.rows]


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

    @cached_property
    def _summing(self) -> sparse.csc_array:
        return self.matrix.T

    def matrix_of(self, values: Floats | None) -> Sparse:
        """The matrix (rows, domains) with these values by entry, or else with ones."""
        domain: Ints = self.domain.astype(index_type(self.size), copy=False)
        if (overlap := self.overlap) is None:
            return indicator(domain, self.size, values)
        data = np.ones(len(domain)) if values is None else values
        return sparse.csr_array((data, domain, overlap.starts), (len(overlap.counts), self.size))

    def under(self, weights: Floats) -> Floats:
        if weights.ndim > 1:
            return under_replicates([self], weights)[0]
        if self.overlap is not None:
            return np.asarray(self._summing @ weights)
        terms = weights if self.values is None else weights * self.values
        return sum_inside(self.domain, terms, self.size)

    def contributors(self, weights: Floats) -> Floats:
        """How many rows add something to each domain."""
        if self.values is None:
            return self.under(1.0 * (weights != 0))
        return self.of_ones().contributors(weights * self.values)

    def of_ones(self) -> Sum:
        """The total of 1 in the same domains."""
        return self if self.values is None else replace(self, values=None)


def under_replicates(sums: list[Sum], weights: Floats) -> list[Floats]:
    """Each sum as (domains, replicates), for weights (rows, replicates)."""
    matrices = [total.matrix for total in sums]
    if weights.flags.c_contiguous or len(weights) < _ROWS_BY_STRETCH:
        return [np.asarray(matrix.T @ weights) for matrix in matrices]

    # A frame keeps each column together, so stretches of rows are transposed within the cache.
    def sum_stretch(span: slice) -> list[Floats]:
        rows = np.ascontiguousarray(weights[span])
        return [row_range(matrix, span.start, span.stop).T @ rows for matrix in matrices]

    stretches = Workers().stretches(sum_stretch, len(weights), weights.shape[1], 20 * sums[0].size)
    return [np.sum(parts, axis=0) for parts in zip(*stretches, strict=True)]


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
