"""The Hessian of areas with shared totals: eliminate the areas, then solve the Schur complement."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pdcalib.arrays import (
    Bools,
    Floats,
    Grouped,
    Ints,
    Sparse,
    entry_rows,
    indicator,
    max_by,
    rank_within,
    scale_rows,
    with_entries,
)
from pdcalib.parallel import Workers
from pdcalib.solver.hessians.inverses import Inverse, invert_sparse, invert_stack
from pdcalib.solver.hessians.pairs import PairMap
from pdcalib.solver.parts import MAX_BATCHED_CONTROLS
from pdcalib.solver.problem import Problem

_ENTRIES_PER_BATCH = 60_000
_CELLS_PER_BATCH = 250_000
_ALWAYS_FACTORISED = 4000


@dataclass(frozen=True)
class _AreaBatch:
    """Some areas, with their local totals padded to one width.

    Attributes
    ----------
    slots : (controls,)
        Where each of their local `controls` stands among areas × width.
    touched : (shared,)
        The shared totals that they take part in.
    assemble : from the curvatures of its units to (areas × width, width + shared)
    """

    units: Ints
    controls: Ints
    slots: Ints
    touched: Ints
    width: int
    assemble: Callable[[Floats], Floats]

    def eliminate(
        self, curvature: Floats, softness: Floats, reused: bool
    ) -> tuple[Inverse, Floats, Floats]:
        """The inverse of the local blocks, that inverse times the border, and their product."""
        width = self.width
        both = self.assemble(curvature[self.units])
        both[self.slots, self.slots % width] += softness[self.controls]
        invert = invert_stack(both[:, :width].reshape(-1, width, width).copy(), reused=reused)
        border = both[:, width:]

        def inverse(right: Floats) -> Floats:
            stacked = right.reshape(len(right) // width, width, right.shape[1])
            return invert(stacked).reshape(right.shape)

        solved = inverse(border)
        return inverse, solved, border.T @ solved


def _is_sparse(rows: Sparse) -> bool:
    """Whether listing its pairs of entries takes little more memory than the matrix."""
    return bool(np.square(np.diff(rows.indptr), dtype=float).sum() <= 16 * rows.nnz)


def _by_product(rows: Sparse, area: Ints, count: int, width: int) -> Callable[[Floats], Floats]:
    """A function from curvatures to the areas' rows of the Hessian, by a sparse product."""
    left = rows[:, :width]
    indices = left.indices + np.repeat(area * width, np.diff(left.indptr))
    spread = sparse.csr_array((left.data, indices, left.indptr), shape=(len(area), count * width))
    columns = spread.T.tocsr()
    return lambda curvature: (columns @ scale_rows(rows, curvature)).toarray()


def _by_pairs(rows: Sparse, area: Ints, count: int, width: int) -> Callable[[Floats], Floats]:
    """The function of `_by_product`, from listed pairs: dearer to set up, and quicker to call."""
    whole = rows.shape[1]
    pairs = PairMap(rows, area, np.arange(whole), count, whole)
    return lambda curvature: pairs.hessians(curvature)[:, :width].reshape(count * width, whole)


class Arrow:
    """A `Factoriser` for linked areas. Totals of an area too wide to eliminate count as shared."""

    def __init__(self, problem: Problem, reused: bool, workers: Workers) -> None:
        self._problem, self._reused, self._workers = problem, reused, workers
        self._matrix = problem.matrix.tocsr()
        counts = np.bincount(problem.control_area[~problem.shared], minlength=problem.n_areas)
        wide = counts > MAX_BATCHED_CONTROLS
        late = problem.shared | wide[problem.control_area]
        self._iterate = bool(wide.any()) and not (reused and late.sum() <= _ALWAYS_FACTORISED)
        # Tracts come before the whole file, so that factorising the complement fills in little.
        reach = np.bincount(self._matrix.indices, minlength=problem.n_controls)
        pattern = with_entries(self._matrix, np.ones(self._matrix.nnz))
        per_area = indicator(problem.unit_area, problem.n_areas).T.tocsr() @ pattern
        span = np.bincount(per_area.indices, minlength=problem.n_controls)
        shared = np.flatnonzero(late)
        self._shared = shared[np.lexsort((reach[shared], span[shared]))]
        self._rows = self._matrix[:, self._shared]
        self._columns = self._rows.T.tocsr()
        self._batches = list(self._cut(late, per_area[:, self._shared], (counts > 0) & ~wide))

    def _cut(self, late: Bools, touching: Sparse, wanted: Bools) -> Iterator[_AreaBatch]:
        """The `wanted` areas in batches, by narrowest shared total, which keeps borders narrow."""
        problem, count = self._problem, self._problem.n_areas
        local = np.flatnonzero(~late)
        units = Grouped(problem.unit_area, count)
        controls = Grouped(problem.control_area[local], count)
        narrowest = -max_by(entry_rows(touching), -touching.indices, count, -np.inf)
        areas = np.flatnonzero(wanted)
        areas = areas[np.argsort(narrowest[areas], kind="stable")]
        entries = np.bincount(problem.unit_area, np.diff(self._matrix.indptr), count)[areas]
        cuts = np.flatnonzero(np.diff(np.cumsum(entries) // _ENTRIES_PER_BATCH)) + 1
        waiting = np.split(areas, cuts) if len(areas) else []
        place = np.zeros(problem.n_controls, np.intp)
        place[local] = rank_within(problem.control_area[local], count)
        while waiting:
            areas = waiting.pop()
            touched, width = np.unique(touching[areas].indices), int(controls.counts[areas].max())
            if len(areas) > 1 and len(areas) * width * (width + len(touched)) > _CELLS_PER_BATCH:
                waiting += np.array_split(areas, 2)
                continue
            members, batch_controls = units.of(areas), local[controls.of(areas)]
            first_slot = np.arange(len(areas)) * width
            place[self._shared[touched]] = width + np.arange(len(touched))
            block = self._matrix[members]
            parts = block.data, place[block.indices], block.indptr
            rows = sparse.csr_array(parts, shape=(len(members), width + len(touched)))
            area = np.repeat(np.arange(len(areas)), units.counts[areas])
            listed = self._reused and len(touched) <= width and _is_sparse(rows)
            assemble = (_by_pairs if listed else _by_product)(rows, area, len(areas), width)
            slots = np.repeat(first_slot, controls.counts[areas]) + place[batch_controls]
            yield _AreaBatch(members, batch_controls, slots, touched, width, assemble)

    def __call__(self, curvature: Floats) -> Inverse:
        softness, size = self._problem.softness, len(self._shared)
        corner = self._columns @ scale_rows(self._rows, curvature)
        corner = corner + sparse.diags_array(softness[self._shared], shape=(size, size))
        eliminated = self._workers.map(
            lambda b: b.eliminate(curvature, softness, self._reused), self._batches, ""
        )
        complement = corner
        if eliminated:
            down = np.concatenate([np.repeat(b.touched, len(b.touched)) for b in self._batches])
            across = np.concatenate([np.tile(b.touched, len(b.touched)) for b in self._batches])
            values = np.concatenate([product.ravel() for _, _, product in eliminated])
            complement = corner - sparse.csr_array((values, (down, across)), shape=(size, size))
        invert = invert_sparse(complement, corner.diagonal(), iterate=self._iterate)

        def inverse(right: Floats) -> Floats:
            columns = right.reshape(len(right), -1)
            answer, shared, padded = np.empty(columns.shape), columns[self._shared], []
            for b, (_, solved, _) in zip(self._batches, eliminated, strict=True):
                padded.append(np.zeros((len(solved), columns.shape[1])))
                padded[-1][b.slots] = columns[b.controls]
                shared[b.touched] -= solved.T @ padded[-1]
            answer[self._shared] = shared = invert(shared) if size else shared
            for b, (local, solved, _), side in zip(self._batches, eliminated, padded, strict=True):
                answer[b.controls] = (local(side) - solved @ shared[b.touched])[b.slots]
            return answer.reshape(right.shape)

        return inverse
