"""Linear systems in the Hessian `X' diag(curvature) X + diag(softness)`.

Overlapping margins make it singular. It is scaled to a unit diagonal and given a tiny ridge,
which changes the steps slightly and the solution not at all.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg, splu

from pdcalib.arrays import Floats, Ints, Sparse, divide, offsets, rank_within, scale_rows
from pdcalib.solver.parts import MAX_BATCHED_CONTROLS, PART_COST
from pdcalib.solver.problem import Problem

RIDGE = 1e-12
MAX_DENSE_CONTROLS = 700

# Takes and gives (controls,) or (controls, columns).
Inverse: TypeAlias = Callable[[Floats], Floats]
Factoriser: TypeAlias = Callable[[Floats], Inverse]


def factoriser(problem: Problem) -> Factoriser:
    """The quickest way to invert this problem's Hessian for one curvature after another."""
    width = int(np.bincount(problem.control_cluster).max(initial=1))
    terms = np.square(np.diff(problem.matrix.indptr), dtype=float).sum() / 2
    if problem.n_clusters > 1 and width <= MAX_BATCHED_CONTROLS and terms <= 4 * PART_COST:
        return _Stacked(problem, width)
    if problem.n_controls <= (MAX_BATCHED_CONTROLS if problem.n_areas > 1 else MAX_DENSE_CONTROLS):
        return _Dense(problem)
    return _Arrow(problem)


def _invert_stack(hessians: Floats) -> Callable[[Floats], Floats]:
    """For (clusters, width, width), a function of (clusters, width, columns)."""
    diagonal = np.einsum("cii->ci", hessians)
    # A control that no unit can move gets a unit diagonal, which keeps the stack regular.
    unmoved = diagonal == 0
    diagonal *= 1 + RIDGE
    diagonal[unmoved] = 1
    # Pivoting compares the rows, so rows are scaled; scaling columns too would change nothing.
    shrink = 1 / np.sqrt(np.abs(diagonal))[:, :, None]
    hessians *= shrink
    shrink[unmoved] = 0
    return lambda right: np.linalg.solve(hessians, right * shrink)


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
        invert = _invert_stack(hessians)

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
        crowded = cells <= max(8 * problem.matrix.nnz, 50_000)
        self._rows = problem.matrix.toarray() if crowded else None
        self._columns = None if crowded else problem.transposed.tocsr()

    def __call__(self, curvature: Floats) -> Inverse:
        if self._rows is not None:
            hessian = self._rows.T @ (self._rows * curvature[:, None])
        else:
            hessian = (self._columns @ scale_rows(self._problem.matrix, curvature)).toarray()
        hessian[np.diag_indices_from(hessian)] += self._problem.softness
        invert = _invert_stack(hessian[None])
        return lambda right: invert(right.reshape(1, len(right), -1)).reshape(right.shape)


class _Arrow:
    """Many totals: a sparse Hessian.

    Local totals are eliminated first, area by area, which leaves the Schur complement of the
    shared ones and fills in nothing else. Where one area has very many totals no such order
    need exist, so conjugate gradients are tried first.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        local = np.bincount(problem.control_area[~problem.shared], minlength=problem.n_areas)
        self._wide = local.max() > MAX_BATCHED_CONTROLS
        late = problem.shared | (local > MAX_BATCHED_CONTROLS)[problem.control_area]
        reach = np.bincount(problem.matrix.indices, minlength=problem.n_controls)
        span = _area_span(problem) if problem.shared.any() else late
        self._order = np.lexsort((problem.control_area, np.where(late, reach, 0), span * late))
        self._rows = problem.matrix[:, self._order]
        self._columns = self._rows.T.tocsr()

    def __call__(self, curvature: Floats) -> Inverse:
        softness = self._problem.softness[self._order]
        hessian = self._columns @ scale_rows(self._rows, curvature)
        shrink = divide(np.ones(1), np.sqrt(np.abs(hessian.diagonal() + softness)), 0.0)
        hessian.data *= shrink[hessian.indices]
        ridge = np.where(shrink > 0, softness * shrink**2 + RIDGE, 1.0)
        hessian = scale_rows(hessian, shrink) + sparse.diags_array(ridge)
        factors = None

        def solve(right: Floats) -> Floats:
            nonlocal factors
            if self._wide and factors is None and right.shape[1] == 1:
                answer, failed = cg(hessian, right[:, 0], rtol=1e-8, maxiter=1000)
                if not failed:
                    return np.asarray(answer)[:, None]
            if factors is None:
                factors = splu(
                    hessian.T, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True}
                )
            return np.asarray(factors.solve(right))

        def inverse(right: Floats) -> Floats:
            columns = right.reshape(len(right), -1)
            answer = np.empty(columns.shape)
            answer[self._order] = solve(columns[self._order] * shrink[:, None]) * shrink[:, None]
            return answer.reshape(right.shape)

        return inverse


def _area_span(problem: Problem) -> Ints:
    """The number of areas that each control reaches."""
    areas = np.repeat(problem.unit_area, np.diff(problem.matrix.indptr))
    reached = sparse.csr_array(
        (np.ones(len(areas), bool), (problem.matrix.indices, areas)),
        shape=(problem.n_controls, problem.n_areas),
    )
    return np.asarray(np.diff(reached.indptr))
