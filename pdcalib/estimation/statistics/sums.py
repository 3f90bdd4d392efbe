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
    constant,
    index_type,
    indicator,
    offsets,
    row_range,
    sum_inside,
)
from pdcalib.parallel import Workers

_TILE_ROWS, _TILE_COLUMNS = 20_000, 16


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
            return self.under(constant(1, len(weights)) if weights.all() else 1.0 * (weights != 0))
        return self.of_ones().contributors(weights * self.values)

    def of_ones(self) -> Sum:
        """The total of 1 in the same domains."""
        return self if self.values is None else replace(self, values=None)


def under_replicates(sums: list[Sum], weights: Floats) -> list[Floats]:
    """Each sum as (domains, replicates), for weights (rows, replicates)."""
    rows, count = weights.shape
    if rows <= _TILE_ROWS:
        return [np.asarray(total.matrix.T @ weights) for total in sums]
    ends = offsets(np.array([total.size for total in sums]))
    by_column = not weights.flags.c_contiguous

    def sum_stretch(span: slice) -> Floats:
        summing, totals = _summing_stretch(sums, ends, span), np.empty((ends[-1], count))
        # A frame keeps each column together, so it is transposed in tiles that fit the cache.
        width = _TILE_COLUMNS if by_column else count
        for columns in (slice(start, start + width) for start in range(0, count, width)):
            totals[:, columns] = summing @ np.ascontiguousarray(weights[span, columns])
        return totals

    stretches = Workers().stretches(sum_stretch, rows, count, max(_TILE_ROWS, 20 * int(ends[-1])))
    return np.split(np.sum(stretches, axis=0), ends[1:-1])


def _summing_stretch(sums: list[Sum], ends: Ints, span: slice) -> sparse.csc_array:
    """The matrix (domains of all the sums, rows) for a stretch of the rows."""
    if any(total.overlap is not None for total in sums):
        parts = [row_range(total.matrix, span.start, span.stop) for total in sums]
        return sparse.hstack(parts, format="csr").T
    shape = span.stop - span.start, len(sums)
    domains, values = np.empty(shape, index_type(ends[-1])), np.empty(shape)
    for position, total in enumerate(sums):
        domains[:, position] = np.add(total.domain[span], ends[position], dtype=np.intp)
        values[:, position] = 1 if total.values is None else total.values[span]
    inside = np.column_stack([total.domain[span] >= 0 for total in sums])
    if not inside.all():
        entries = values[inside], domains[inside], offsets(inside.sum(axis=1))
        return sparse.csc_array(entries, (ends[-1], shape[0]))
    starts = np.arange(0, values.size + 1, len(sums), dtype=domains.dtype)
    return sparse.csc_array((values.ravel(), domains.ravel(), starts), (ends[-1], shape[0]))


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
