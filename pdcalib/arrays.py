"""Array types, and the few operations on integer codes that every layer needs."""

from __future__ import annotations

from math import prod
from typing import Any, TypeAlias

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy import sparse

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = sparse.csr_array
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

MAX_DENSE_CELLS = 250_000_000
ENTRIES_AT_ONCE = 5_000_000


def constant(value: float, size: int) -> Floats:
    """A read-only vector that takes no memory."""
    return np.broadcast_to(np.float64(value), (size,))


def is_constant(values: NDArray[Any]) -> bool:
    """Whether `values` was made by `constant`."""
    return len(values) > 0 and values.strides[0] == 0


def pick(values: NDArray[Any], positions: Ints) -> NDArray[Any]:
    """`values[positions]`, which stays free of memory for a constant."""
    if is_constant(values):
        return np.broadcast_to(values[0], positions.shape)
    return values.take(positions, axis=0)


def sum_by(codes: Ints, values: NDArray[Any], size: int) -> Floats:
    """The sum of the values of each code, (size,)."""
    if is_constant(values):
        return np.bincount(codes, minlength=size) * float(values[0])
    return np.bincount(codes, values, size).astype(float, copy=False)


def sum_inside(codes: Ints, values: NDArray[Any], size: int) -> Floats:
    """The sum of the values of each code, leaving out those whose code is -1."""
    if codes.min(initial=0) >= 0:
        return sum_by(codes, values, size)
    return sum_by(codes + np.intp(1), values, size + 1)[1:]


def max_by(codes: Ints, values: NDArray[Any], size: int, empty: float = 0.0) -> Floats:
    """The largest value of each code, and at least `empty`."""
    largest = np.full(size, empty, float)
    with np.errstate(invalid="ignore"):
        np.maximum.at(largest, codes, values.astype(float, copy=False))
    return largest


def any_by(codes: Ints, marked: Bools, size: int) -> Bools:
    """Whether each code has a marked position. Further axes of `marked` are kept."""
    has_mark = np.zeros((size, *marked.shape[1:]), bool)
    rows, *others = np.nonzero(marked)
    has_mark[codes[rows], *others] = True
    return has_mark


def index_type(size: int) -> type[np.int32] | type[np.int64]:
    return np.int32 if size < 2**31 else np.int64


def first_of(codes: Ints, size: int) -> Ints:
    """The position at which each code first appears; 0 for a code that never does."""
    first = np.zeros(size, np.intp)
    first[codes[::-1]] = np.arange(len(codes) - 1, -1, -1, dtype=index_type(len(codes)))
    return first


def one_of(codes: Ints, size: int) -> Ints:
    """Some position at which each code appears. It is quicker than `first_of`."""
    position = np.zeros(size, index_type(len(codes)))
    position[codes] = np.arange(len(codes), dtype=position.dtype)
    return position.astype(np.intp)


def divide(top: NDArray[Any], bottom: NDArray[Any], otherwise: float = np.nan) -> Floats:
    """`top / bottom`, and `otherwise` where `bottom` is 0."""
    out = np.full(np.broadcast(top, bottom).shape, otherwise, float)
    np.divide(top, bottom, out=out, where=bottom != 0)
    return out


def is_sorted(values: NDArray[Any]) -> bool:
    return bool((values[1:] >= values[:-1]).all())


def is_identity(positions: Ints, size: int) -> bool:
    """Whether these positions among `size` are all of them, in order."""
    return len(positions) == size and bool((positions[1:] > positions[:-1]).all())


def order_by(codes: Ints) -> Ints:
    """A stable order of non-negative codes, in linear time."""
    if is_sorted(codes):
        return np.arange(len(codes))
    ones = np.ones(len(codes), np.int8)
    by_position = sparse.csr_array((ones, codes, np.arange(len(codes) + 1)))
    return np.asarray(by_position.tocsc().indices, np.intp)


def offsets(counts: NDArray[Any]) -> Ints:
    """Where each run starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.intp)])


def ranges(starts: Ints, counts: Ints) -> Ints:
    """The concatenation of `arange(start, start + count)`."""
    ends = offsets(counts)
    return np.repeat(starts - ends[:-1], counts) + np.arange(ends[-1])


class Grouped:
    """The positions that hold each code."""

    def __init__(self, codes: Ints, size: int) -> None:
        self.counts = np.bincount(codes, minlength=size)
        self._starts = offsets(self.counts)
        self._order = order_by(codes)

    def of(self, codes: Ints) -> Ints:
        """The positions that hold these codes, code after code."""
        return self._order[ranges(self._starts[codes], self.counts[codes])]


def rank_within(codes: Ints, size: int) -> Ints:
    """The number of earlier positions that hold the same code, for each position."""
    order = order_by(codes)
    rank = np.empty(len(codes), np.intp)
    rank[order] = np.arange(len(codes)) - offsets(np.bincount(codes, minlength=size))[codes[order]]
    return rank


def indicator(codes: Ints, size: int, values: Floats | None = None) -> Sparse:
    """A matrix with one entry per row, in column `codes[row]`; none where the code is -1."""
    present = codes >= 0
    data = np.ones(len(codes)) if values is None else np.array(values, float)
    if present.all():
        parts = data, codes, np.arange(len(codes) + 1, dtype=index_type(len(codes)))
    else:
        parts = data[present], codes[present], offsets(present)
    return sparse.csr_array(parts, shape=(len(codes), size))


def entry_rows(matrix: Sparse) -> Ints:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def row_range(matrix: Sparse, start: int, stop: int) -> Sparse:
    """`matrix[start:stop]`, without a copy."""
    ends = matrix.indptr[start : stop + 1]
    parts = matrix.data[ends[0] : ends[-1]], matrix.indices[ends[0] : ends[-1]], ends - ends[0]
    return sparse.csr_array(parts, shape=(stop - start, matrix.shape[1]))


def scale_rows(matrix: Sparse, factors: Floats) -> Sparse:
    lengths = np.diff(matrix.indptr)
    single = len(lengths) == matrix.nnz and lengths.all()
    data = matrix.data * (factors if single else np.repeat(factors, lengths))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def chained(left: Sparse, right: Sparse) -> Sparse:
    """`left @ right` with its entries left in pieces: quicker, if the rows of `right` are short."""
    if right.nnz == right.shape[0] and np.diff(right.indptr).all():
        parts = left.data * right.data[left.indices], right.indices[left.indices], left.indptr
    else:
        pieces = scale_rows(right[left.indices], left.data)
        parts = pieces.data, pieces.indices, pieces.indptr[left.indptr]
    return sparse.csr_array(parts, shape=(left.shape[0], right.shape[1]))


def with_entries(matrix: Sparse, data: Floats) -> Sparse:
    """A matrix with other stored values, which shares the index arrays of this one."""
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def compact(matrix: Sparse) -> Sparse | Floats:
    """The matrix, made dense if it is small, since products with it are then much quicker."""
    return matrix.toarray() if prod(matrix.shape) <= ENTRIES_AT_ONCE else matrix


def dense(matrix: Sparse | Floats) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def are_equal(first: Sparse, second: Sparse) -> bool:
    """Whether they hold the same entries in the same order."""
    if first is second:
        return True
    return first.shape == second.shape and all(
        np.array_equal(getattr(first, name), getattr(second, name))
        for name in ("indices", "indptr", "data")
    )


def squared_entries(matrix: Sparse) -> Sparse:
    """The matrix with each stored entry squared.

    scipy's `power` would sort in place the indices that the matrix may share with another.
    """
    return with_entries(matrix, matrix.data**2)


def connected_components(first: Ints, second: Ints, size: int) -> Ints:
    """The connected component of each of `size` nodes, given the two ends of every link."""
    links = sparse.coo_array((np.ones(len(first), bool), (first, second)), shape=(size, size))
    return np.asarray(scipy.sparse.csgraph.connected_components(links, directed=False)[1], np.intp)
