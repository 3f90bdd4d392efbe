"""Domains that overlap, such as the columns of a table under different headings."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pdcalib.arrays import Floats, Ints, Sparse, index_type, indicator, offsets

_Values = TypeVar("_Values", bound=NDArray[Any])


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
