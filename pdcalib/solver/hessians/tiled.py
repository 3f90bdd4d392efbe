"""The Hessian of areas with the same rows: one product gives the blocks of them all."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from pdcalib.arrays import Floats, Ints, Sparse, sum_by
from pdcalib.solver.hessians.inverses import RIDGE, Inverse, invert_sparse, invert_stack
from pdcalib.solver.hessians.pairs import PairMap
from pdcalib.solver.shared_rows import SharedRows

# With more, a dense block per area costs more than the sparse rows would.
MAX_SLOTS = 1000
_MOST_PAIRS = 10_000_000
_DENSE_COMPLEMENT = 400


def _by_areas(rows: Floats, grid: Floats) -> Floats:
    return np.array([rows.T @ (rows * curvature[:, None]) for curvature in grid.T])


def _assembler(seed: Sparse) -> Callable[[Floats], Floats]:
    """From curvatures (kinds, areas) to (areas, columns, columns)."""
    kinds, width = seed.shape
    if np.square(np.diff(seed.indptr), dtype=float).sum() > 2 * _MOST_PAIRS:
        return partial(_by_areas, seed.toarray())
    return PairMap(seed, np.zeros(kinds, np.intp), np.arange(width), 1, width).side_by_side


class Tiled:
    """Each area's own slots are eliminated, which leaves the Schur complement of the others."""

    def __init__(self, matrix: SharedRows, softness: Floats, reused: bool) -> None:
        self._matrix, self._softness, self._reused = matrix, np.append(softness, 0.0), reused
        self._assemble = _assembler(matrix.seed)
        control = matrix.control
        span = np.bincount(control.ravel() + 1, minlength=matrix.n_controls + 1)[1:]
        late = (np.append(span, 0)[control] > 1).any(axis=0)
        self._own, self._columns = control[:, ~late], (matrix.column[~late], matrix.column[late])
        shared = np.setdiff1d(control[:, late], -1)
        # Tracts come before the whole region, so that factorising the complement fills in little.
        self._shared = shared[np.argsort(span[shared], kind="stable")]
        place = np.full(matrix.n_controls + 1, len(shared))
        place[self._shared] = np.arange(len(shared))
        # The last place takes what belongs to no control.
        self._place: Ints = place[control[:, late]]

    def __call__(self, curvature: Floats) -> Inverse:
        blocks, (own, late) = self._assemble(self._matrix.grid(curvature)), self._columns
        present = self._own >= 0
        local, border = blocks[:, own[:, None], own], blocks[:, own[:, None], late]
        if not present.all():
            local *= present[:, :, None] & present[:, None, :]
            border *= present[:, :, None]
        np.einsum("aii->ai", local)[:] += self._softness[self._own]
        invert_local = invert_stack(local, reused=self._reused)
        solved = invert_local(border) if border.size else border
        invert_shared = self._complement(blocks[:, late[:, None], late], border, solved)
        size, place = len(self._shared), self._place

        def inverse(right: Floats) -> Floats:
            answer, padded = np.zeros(len(right) + 1), np.append(right, 0.0)[self._own]
            found = invert_local(padded[:, :, None])[:, :, 0]
            if size:
                taken = sum_by(place.ravel(), (padded[:, None] @ solved).ravel(), size + 1)[:-1]
                answer[self._shared] = shared = invert_shared(right[self._shared] - taken)
                found -= (solved @ np.append(shared, 0.0)[place][:, :, None])[:, :, 0]
            answer[self._own] = found
            return answer[:-1]

        return inverse

    def _complement(self, corner: Floats, border: Floats, solved: Floats) -> Inverse:
        size, place, softness = len(self._shared), self._place, self._softness[self._shared]
        diagonal = sum_by(place.ravel(), np.einsum("aii->ai", corner).ravel(), size + 1)[:-1]
        corner -= border.transpose(0, 2, 1) @ solved
        if size <= _DENSE_COMPLEMENT:
            cells = (place[:, :, None] * (size + 1) + place[:, None, :]).ravel()
            whole = sum_by(cells, corner.ravel(), (size + 1) ** 2).reshape(size + 1, -1)[:-1, :-1]
            # What cancels leaves dust in proportion to the corner, so the ridge must be too.
            dense = invert_stack((whole + np.diag(softness + RIDGE * diagonal))[None])
            return lambda right: dense(right[None, :, None]).ravel()
        down, across = np.broadcast_arrays(place[:, :, None], place[:, None, :])
        entries = corner.ravel(), (down.ravel(), across.ravel())
        complement = sparse.csr_array(entries, shape=(size + 1, size + 1))[:-1, :-1]
        complement = complement + sparse.diags_array(softness)
        invert = invert_sparse(complement, diagonal + softness, iterate=False)
        return lambda right: invert(right[:, None]).ravel()
