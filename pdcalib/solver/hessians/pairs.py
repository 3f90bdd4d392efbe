"""Many small Hessians from one sparse product, once the pairs of entries have been listed."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, Sparse, offsets


class PairMap:
    """The products of each row's pairs of entries, as a linear map from curvatures to Hessians.

    Each unit adds to one `block` of `count`, and each column has a `place` of `width`.
    """

    def __init__(self, matrix: Sparse, block: Ints, place: Ints, count: int, width: int) -> None:
        self._shape = count, width, width
        lengths = np.diff(matrix.indptr)
        self._order = order = np.argsort(lengths.astype(np.int16), kind="stable")
        ends = offsets(lengths[order] * (lengths[order] + 1) // 2).astype(np.int32)
        targets, products = np.empty(ends[-1], np.int32), np.empty(ends[-1])
        block, place = (block * width).astype(np.int32), place.astype(np.int32)
        all_ones = not (matrix.data != 1).any()
        done = 0
        for length, units in enumerate(np.bincount(lengths)):
            if length and units:
                rows = order[done : done + units]
                entries = matrix.indptr[rows] + np.arange(length)[:, None]
                places = place.take(matrix.indices.take(entries))
                left, right = np.nonzero(np.tri(length, dtype=bool))
                span = slice(ends[done], ends[done + units])
                cells = ((block.take(rows) + places) * np.int32(width))[left] + places[right]
                targets[span].reshape(units, -1)[:] = cells.T
                pairs = products[span].reshape(units, -1)
                pairs[:] = np.where(left == right, 0.5, 1.0)
                if not all_ones:
                    values = matrix.data.take(entries)
                    pairs *= (values[left] * values[right]).T
            done += units
        shape = count * width * width, len(order)
        self._pairs = sparse.csc_array((products, targets, ends), shape=shape)

    def hessians(self, curvature: Floats, blocks: Bools | slice = slice(None)) -> Floats:
        half = (self._pairs @ curvature[self._order]).reshape(self._shape)[blocks]
        return np.asarray(half + half.transpose(0, 2, 1))

    def side_by_side(self, curvatures: Floats) -> Floats:
        """The Hessian of the only block under each column of `curvatures`, (units, columns)."""
        half = (self._pairs @ curvatures[self._order]).T.reshape(-1, *self._shape[1:])
        return np.asarray(half + half.transpose(0, 2, 1))
