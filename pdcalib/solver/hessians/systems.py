"""Linear systems in the Hessian `X' diag(curvature) X + diag(softness)`."""

from __future__ import annotations

from collections.abc import Callable
from math import prod
from typing import TypeAlias

import numpy as np

from pdcalib.arrays import Bools, Floats, Sparse, any_by, dense, rank_within, scale_rows
from pdcalib.parallel import Workers
from pdcalib.solver.hessians.arrow import Arrow
from pdcalib.solver.hessians.inverses import Inverse, invert_stack
from pdcalib.solver.hessians.pairs import PairMap
from pdcalib.solver.hessians.tiled import MAX_SLOTS, Tiled
from pdcalib.solver.parts import MAX_BATCHED_CONTROLS, PART_COST
from pdcalib.solver.problem import Problem
from pdcalib.solver.shared_rows import SharedRows, row_lengths

_ALWAYS_DENSE, _EVER_DENSE = 700, 5000
_CELLS_IN_CACHE = 30_000
_CELLS_KEPT = 25_000_000
_MOST_LISTED_CONTROLS, _MOST_LISTED_TERMS = 2000, 25_000_000

# From unit curvatures to a function of (controls,) or, for sparse rows, (controls, columns).
Factoriser: TypeAlias = Callable[[Floats], Inverse]


def factoriser(problem: Problem, *, reused: bool = False, n_jobs: int | None = 1) -> Factoriser:
    """The quickest way to invert this problem's Hessian for one curvature after another.

    `reused` says that each inverse will serve several times, and may be very ill-conditioned.
    Linked areas are eliminated on `n_jobs` threads.
    """
    matrix = problem.matrix
    if isinstance(matrix, SharedRows) and len(matrix.column) <= MAX_SLOTS:
        return Tiled(matrix, problem.softness, reused)
    problem = problem.written_out()
    width = int(np.bincount(problem.control_component).max(initial=1))
    terms = np.square(row_lengths(problem.matrix), dtype=float).sum() / 2
    short = 4 * problem.matrix.nnz < problem.n_units * width and problem.n_units > 1000
    small = width <= MAX_BATCHED_CONTROLS and terms <= 4 * PART_COST
    if (small and (problem.n_components > 1 or short)) or _has_long_rows(problem, terms):
        return _Stacked(problem, width, reused)
    few = problem.n_controls <= (MAX_BATCHED_CONTROLS if problem.n_areas > 1 else _ALWAYS_DENSE)
    if few or (_is_crowded(problem) and problem.n_controls <= _EVER_DENSE):
        return _Dense(problem)
    return Arrow(problem, reused, Workers(n_jobs, progress=False))


def _has_long_rows(problem: Problem, terms: float) -> bool:
    """Whether one area's sparse rows fill its Hessian, as the amounts of tax records do."""
    width = problem.n_controls
    listable = width <= _MOST_LISTED_CONTROLS and width**2 / 2 <= terms <= _MOST_LISTED_TERMS
    return problem.n_areas == 1 and listable and not _is_crowded(problem)


def _is_crowded(problem: Problem) -> bool:
    """Whether dense products of the rows beat sparse ones, whose terms cost far more each."""
    return bool(problem.n_units * problem.n_controls <= max(12 * problem.matrix.nnz, 50_000))


class _Stacked:
    """A `Factoriser` that makes all components' Hessians from one list of pairs, as a stack."""

    def __init__(self, problem: Problem, width: int, reused: bool) -> None:
        self._problem, self._width, self._reused = problem, width, reused
        count = problem.n_components
        place = rank_within(problem.control_component, count)
        self._slot = problem.control_component * width + place
        self._pairs = PairMap(problem.matrix, problem.unit_component, place, count, width)

    def __call__(self, curvature: Floats) -> Inverse:
        problem, width = self._problem, self._width
        wanted: Bools | slice = slice(None)
        if self._reused:
            # Most components finish long before the last, and then have no curvature.
            wanted = any_by(problem.unit_component, curvature != 0, problem.n_components)
            wanted |= any_by(problem.control_component, problem.softness > 0, problem.n_components)
        hessians = self._pairs.hessians(curvature, wanted)
        if problem.softness.any():
            softness = np.zeros(problem.n_components * width)
            softness[self._slot] = problem.softness
            np.einsum("cii->ci", hessians)[:] += softness.reshape(-1, width)[wanted]
        invert = invert_stack(hessians, reused=self._reused)

        def inverse(right: Floats) -> Floats:
            padded = np.zeros((problem.n_components * width, *right.shape[1:]))
            padded[self._slot] = right
            stacked = padded.reshape(problem.n_components, width, -1)
            answer = np.zeros(stacked.shape)
            answer[wanted] = invert(stacked[wanted])
            return answer.reshape(padded.shape).take(self._slot, axis=0)

        return inverse


class _Dense:
    """A `Factoriser` for few totals, with one dense Hessian."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._runs: list[tuple[slice, Floats | Sparse]] = []
        self._columns = None if _is_crowded(problem) else problem.transposed.tocsr()
        if self._columns is None:
            matrix, width = problem.matrix.tocsr(), problem.n_controls
            rows = matrix.toarray() if problem.n_units * width <= _CELLS_KEPT else matrix
            step = max(_CELLS_IN_CACHE // max(width, 1), width)
            spans = (slice(start, start + step) for start in range(0, problem.n_units, step))
            self._runs = [(span, rows[span]) for span in spans]

    def __call__(self, curvature: Floats) -> Inverse:
        if self._columns is None:
            hessian = np.zeros((self._problem.n_controls,) * 2)
            signed = curvature.min(initial=0) < 0
            roots = curvature if signed else np.sqrt(curvature)
            for span, run in self._runs:
                rows = dense(run)
                scaled = rows * roots[span, None]
                # A product with its own transpose takes half the work.
                hessian += (rows if signed else scaled).T @ scaled
        else:
            hessian = (self._columns @ scale_rows(self._problem.matrix, curvature)).toarray()
        hessian[np.diag_indices_from(hessian)] += self._problem.softness
        invert = invert_stack(hessian[None])
        return lambda right: invert(right.reshape(1, len(right), prod(right.shape[1:]))).reshape(
            right.shape
        )
