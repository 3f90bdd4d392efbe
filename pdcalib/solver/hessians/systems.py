"""Linear systems in the Hessian `X' diag(curvature) X + diag(softness)`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse

from pdcalib.arrays import Floats, Ints, Sparse, offsets, rank_within, scale_rows
from pdcalib.solver.hessians.arrow import Arrow
from pdcalib.solver.hessians.inverses import Inverse, invert_stack
from pdcalib.solver.parts import MAX_BATCHED_CONTROLS, PART_COST
from pdcalib.solver.problem import Problem

MAX_DENSE_CONTROLS = 700
_CELLS_IN_CACHE = 30_000

# From unit curvatures to a function of (controls,) or (controls, columns).
Factoriser: TypeAlias = Callable[[Floats], Inverse]


def factoriser(problem: Problem) -> Factoriser:
    """The quickest way to invert this problem's Hessian for one curvature after another."""
    width = int(np.bincount(problem.control_cluster).max(initial=1))
    terms = np.square(np.diff(problem.matrix.indptr), dtype=float).sum() / 2
    if problem.n_clusters > 1 and width <= MAX_BATCHED_CONTROLS and terms <= 4 * PART_COST:
        return _Stacked(problem, width)
    if problem.n_controls <= (MAX_BATCHED_CONTROLS if problem.n_areas > 1 else MAX_DENSE_CONTROLS):
        return _Dense(problem)
    return Arrow(problem)


class _Stacked:
    """Many small clusters: all Hessians from one sparse product, then one batched solve."""

    def __init__(self, problem: Problem, width: int) -> None:
        self._problem, self._width = problem, width
        place = rank_within(problem.control_cluster, problem.n_clusters)
        self._slot = problem.control_cluster * width + place
        self._pairs, self._order = _pair_map(
            problem.matrix, self._slot * width, place, problem.n_clusters * width * width
        )

    def __call__(self, curvature: Floats) -> Inverse:
        shape = self._problem.n_clusters, self._width
        half = (self._pairs @ curvature[self._order]).reshape(*shape, -1)
        hessians = half + half.transpose(0, 2, 1)
        if self._problem.softness.any():
            diagonal = self._slot * self._width + self._slot % self._width
            hessians.reshape(-1)[diagonal] += self._problem.softness
        invert = invert_stack(hessians)

        def inverse(right: Floats) -> Floats:
            padded = np.zeros((shape[0] * shape[1], *right.shape[1:]))
            padded[self._slot] = right
            return invert(padded.reshape(*shape, -1)).reshape(padded.shape).take(self._slot, axis=0)

        return inverse


def _pair_map(
    matrix: Sparse, row_start: Ints, place: Ints, cells: int
) -> tuple[sparse.csc_array, Ints]:
    """The map from unit curvatures, taken in the returned order, to half of every Hessian."""
    lengths = np.diff(matrix.indptr)
    order = np.argsort(lengths.astype(np.int16), kind="stable")
    ends = offsets(lengths[order] * (lengths[order] + 1) // 2).astype(np.int32)
    targets, products = np.empty(ends[-1], np.int32), np.empty(ends[-1])
    row_start, place = row_start.astype(np.int32), place.astype(np.int32)
    all_ones = not (matrix.data != 1).any()
    done = 0
    for length, count in enumerate(np.bincount(lengths)):
        if length and count:
            entries = matrix.indptr[order[done : done + count]] + np.arange(length)[:, None]
            columns = matrix.indices.take(entries)
            left, right = np.nonzero(np.tri(length, dtype=bool))
            span = slice(ends[done], ends[done + count])
            pair_cells = row_start.take(columns)[left] + place.take(columns)[right]
            targets[span].reshape(count, -1)[:] = pair_cells.T
            block = products[span].reshape(count, -1)
            block[:] = np.where(left == right, 0.5, 1.0)
            if not all_ones:
                values = matrix.data.take(entries)
                block *= (values[left] * values[right]).T
        done += count
    return sparse.csc_array((products, targets, ends), shape=(cells, len(order))), order


class _Dense:
    """Few totals: one dense Hessian."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        cells = problem.n_units * problem.n_controls
        crowded = cells <= max(4 * problem.matrix.nnz, 50_000)
        self._rows = problem.matrix.toarray() if crowded else None
        self._columns = None if crowded else problem.transposed.tocsr()

    def __call__(self, curvature: Floats) -> Inverse:
        if self._rows is not None:
            hessian = np.zeros((self._problem.n_controls,) * 2)
            step = max(_CELLS_IN_CACHE // max(len(hessian), 1), len(hessian))
            for start in range(0, len(curvature), step):
                rows = self._rows[start : start + step]
                hessian += rows.T @ (rows * curvature[start : start + step, None])
        else:
            hessian = (self._columns @ scale_rows(self._problem.matrix, curvature)).toarray()
        hessian[np.diag_indices_from(hessian)] += self._problem.softness
        invert = invert_stack(hessian[None])
        return lambda right: invert(right.reshape(1, len(right), -1)).reshape(right.shape)
