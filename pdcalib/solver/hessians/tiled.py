"""The Hessian of areas with the same rows: one product gives the blocks of them all."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, Sparse, indicator, sum_by
from pdcalib.solver.hessians.inverses import (
    RIDGE,
    Inverse,
    explicit_inverses,
    invert_sparse,
    invert_stack,
)
from pdcalib.solver.hessians.pairs import PairMap
from pdcalib.solver.shared_rows import SharedRows

# With more, a dense block per area costs more than the sparse rows would.
MAX_SLOTS = 1000
_MOST_PAIRS = 10_000_000
# With less softness than this beside its diagonal, a block may be nearly singular.
_FIRM = 1e-6


def _assembler(seed: Sparse) -> Callable[[Floats], Floats]:
    """A function from curvatures (kinds, areas) to Hessians (areas, columns, columns)."""
    kinds, width = seed.shape
    if np.square(np.diff(seed.indptr), dtype=float).sum() > 2 * _MOST_PAIRS:
        rows = seed.toarray()
        return lambda grid: np.array([rows.T @ (rows * curvature[:, None]) for curvature in grid.T])
    return PairMap(seed, np.zeros(kinds, np.intp), np.arange(width), 1, width).side_by_side


def _submatrices(blocks: Floats, down: Ints, across: Ints) -> Floats:
    return blocks.take(down, axis=1).take(across, axis=2)


@dataclass(frozen=True)
class _Eliminated:
    """The result of eliminating the areas' local slots. Functions map (areas, slots, 1).

    Attributes
    ----------
    invert : their inverse
    forward, back : the border times that inverse, and the transpose of that
    rest : (areas, shared slots, shared slots), what is left of the shared ones' blocks
    """

    invert: Inverse
    forward: Inverse
    back: Inverse
    rest: Floats


def _eliminate(
    blocks: Floats, early: Ints, late: Ints, softness: Floats, present: Bools, reused: bool
) -> _Eliminated:
    local, border = _submatrices(blocks, early, early), _submatrices(blocks, early, late)
    if not present.all():
        local *= present[:, :, None] & present[:, None, :]
        border *= present[:, :, None]
    np.einsum("aii->ai", local)[:] += softness
    invert = invert_stack(local, reused=reused)
    solved = invert(border) if border.size else border
    rest = _submatrices(blocks, late, late) - border.transpose(0, 2, 1) @ solved
    return _Eliminated(invert, solved.transpose(0, 2, 1).__matmul__, solved.__matmul__, rest)


def _eliminate_twins(blocks: Floats, early: Ints, softness: Floats) -> _Eliminated:
    """The elimination for the same soft totals at two levels, where all blocks are one H.

    With M the inverse of H + S, M H is I - M S, and H - H M H is S - S M S.
    """
    local, soft = _submatrices(blocks, early, early), softness[:, :, None]
    np.einsum("aii->ai", local)[:] += softness
    inverse = explicit_inverses(local)
    rest = np.multiply(inverse, -soft, out=local)
    rest *= softness[:, None]
    np.einsum("aii->ai", rest)[:] += softness
    return _Eliminated(
        inverse.__matmul__,
        lambda right: right - soft * (inverse @ right),
        lambda shared: shared - inverse @ (soft * shared),
        rest,
    )


class Tiled:
    """A `Factoriser` that eliminates each area's local slots, then solves the Schur complement."""

    def __init__(self, matrix: SharedRows, softness: Floats, reused: bool) -> None:
        self._matrix, self._softness, self._reused = matrix, np.append(softness, 0.0), reused
        self._assemble = _assembler(matrix.seed)
        control = matrix.control
        span = np.append(np.bincount(control.ravel() + 1, minlength=matrix.n_controls + 1)[1:], 0)
        late = (span[control] > 1).any(axis=0)
        self._local, self._columns = control[:, ~late], (matrix.column[~late], matrix.column[late])
        shared = control[:, late]
        self._complement = _Complement(shared, span, self._softness) if late.any() else None

    def __call__(self, curvature: Floats) -> Inverse:
        blocks, (early, late) = self._assemble(self._matrix.grid(curvature)), self._columns
        diagonal, softness = np.einsum("aii->ai", blocks), self._softness[self._local]
        if np.array_equal(early, late) and (softness > _FIRM * diagonal[:, early]).all():
            areas = _eliminate_twins(blocks, early, softness)
        else:
            areas = _eliminate(blocks, early, late, softness, self._local >= 0, self._reused)
        if (complement := self._complement) is not None:
            invert_shared = complement.invert(areas.rest, diagonal[:, late])

        def inverse(right: Floats) -> Floats:
            # The last place stands for no control.
            right = np.append(right, 0.0)
            answer: Floats = np.zeros(len(right))
            local_answer = areas.invert(local := right[self._local][:, :, None])
            if complement is not None:
                answer = invert_shared(right - complement.gathered(areas.forward(local)))
                local_answer -= areas.back(answer[complement.control][:, :, None])
            answer[self._local] = local_answer[:, :, 0]
            return answer[:-1]

        return inverse


class _Complement:
    """The Schur complement of the shared totals, summed over the areas of each region first."""

    def __init__(self, control: Ints, span: Ints, softness: Floats) -> None:
        self.control, self._softness = control, softness
        self._regions, region = np.unique(control, axis=0, return_inverse=True)
        self._adding = indicator(region.ravel(), len(self._regions)).T.tocsr()
        shared, counts = np.unique(self._regions[self._regions >= 0], return_counts=True)
        self._apart = bool((counts == 1).all())
        # Tracts come before the whole file, so that factorising fills in little.
        self._shared = shared[np.argsort(span[shared], kind="stable")]

    def gathered(self, values: Floats) -> Floats:
        """Each control's sum of `values`, (areas, slots), with a last place for no control."""
        size = len(self._softness)
        return sum_by(self.control.ravel() % size, values.ravel(), size)

    def invert(self, blocks: Floats, diagonal: Floats) -> Inverse:
        """The inverse of the complement that the areas' `blocks` add up to.

        Cancelling leaves errors in proportion to the `diagonal` before it, so the ridge is too.
        """
        regions, sizes = self._regions, self.gathered(diagonal) + self._softness
        blocks = (self._adding @ blocks.reshape(len(blocks), -1)).reshape(-1, *blocks.shape[1:])
        present = regions >= 0
        if not present.all():
            blocks *= present[:, :, None] & present[:, None, :]
        if self._apart:
            np.einsum("rii->ri", blocks)[:] += (self._softness + RIDGE * sizes)[regions] * present
            invert, chosen = invert_stack(blocks), regions
        else:
            invert, chosen = self._sparse(blocks, sizes), self._shared

        def inverse(right: Floats) -> Floats:
            answer = np.zeros(len(right))
            answer[chosen] = invert(right[chosen][..., None])[..., 0]
            answer[-1] = 0
            return answer

        return inverse

    def _sparse(self, blocks: Floats, sizes: Floats) -> Inverse:
        shared, place = self._shared, np.zeros(len(sizes), np.intp)
        place[shared] = np.arange(len(shared))
        places = place[self._regions]
        down, across = np.broadcast_arrays(places[:, :, None], places[:, None])
        entries = blocks.ravel(), (down.ravel(), across.ravel())
        complement = sparse.csr_array(entries, shape=(len(shared), len(shared)))
        complement = complement + sparse.diags_array(self._softness[shared])
        return invert_sparse(complement, sizes[shared], iterate=False)
