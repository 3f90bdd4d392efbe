"""Inverting Hessians that overlapping margins have made singular.

Each gets a tiny ridge, relative to its diagonal, which changes the Newton steps slightly and
the solution not at all.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy
from numpy.lib.stride_tricks import as_strided
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Sparse, divide, scale_rows

RIDGE = 1e-12

Inverse: TypeAlias = Callable[[Floats], Floats]


def invert_stack(hessians: Floats, *, reused: bool = False) -> Inverse:
    """A solver of (count, width, columns) for a stack (count, width, width), which it overwrites.

    If it will be `reused`, keeping the factors pays. numpy cannot, so that takes another route.
    """
    diagonal = np.einsum("cii->ci", hessians)
    # A control that no unit can move gets a unit diagonal, which keeps the stack regular.
    unmoved = np.abs(diagonal) < 1e-250
    diagonal *= 1 + RIDGE
    diagonal[unmoved] = 1
    if reused and hessians.size and (inverse := _by_cholesky(hessians, unmoved)) is not None:
        return inverse
    # For one solve of small blocks, Cholesky factors are no quicker than this.
    # Pivoting compares the rows, so rows are scaled; scaling columns too would change nothing.
    shrink = 1 / np.sqrt(np.abs(diagonal))[:, :, None]
    hessians *= shrink
    shrink[unmoved] = 0
    return lambda right: np.linalg.solve(hessians, right * shrink)


def explicit_inverses(hessians: Floats) -> Floats:
    """The inverses of a well-conditioned stack, by products, in half the time of `inv`."""
    factor = np.linalg.cholesky(hessians)
    _invert_lower(factor)
    return factor.transpose(0, 2, 1) @ factor


def _invert_lower(factor: Floats) -> None:
    """Invert a stack of lower triangles in place, half by half."""
    if (half := factor.shape[1] // 2) < 8:
        factor[:] = np.linalg.inv(factor)
        return
    first, last = factor[:, :half, :half], factor[:, half:, half:]
    _invert_lower(first)
    _invert_lower(last)
    factor[:, half:, :half] = -(last @ (factor[:, half:, :half] @ first))


def _by_cholesky(hessians: Floats, unmoved: Bools) -> Inverse | None:
    """A solver that gives LAPACK all the factors as one banded matrix. None if not definite."""
    count, width, _ = hessians.shape
    padded = np.zeros((count, width, 2 * width))
    try:
        padded[:, :, :width] = np.linalg.cholesky(hessians.transpose(0, 2, 1)).transpose(0, 2, 1)
    except np.linalg.LinAlgError:
        return None
    down, across, along = padded.strides
    factor = as_strided(padded, hessians.shape, (down, across + along, along)).reshape(-1, width).T
    if not np.isfinite(factor[0].sum()):
        return None

    def inverse(right: Floats) -> Floats:
        # One block's infinity would spread through the zeros between the blocks.
        flat = np.nan_to_num(right * ~unmoved[:, :, None], nan=0, posinf=0, neginf=0)
        flat = flat.reshape(count * width, right.shape[2])
        solved = scipy.linalg.lapack.dpbtrs(factor, flat, lower=1)[0] if flat.size else flat
        return np.asarray(solved).reshape(right.shape)

    return inverse


def invert_sparse(hessian: Sparse, sizes: Floats, *, iterate: bool) -> Inverse:
    """A solver of (width, columns), for a matrix already in a good order of elimination.

    `sizes` is the diagonal that the ridge is relative to. With `iterate`, conjugate gradients
    are tried before a factorisation, which might fill in completely.
    """
    shrink = divide(np.ones(1), np.sqrt(np.abs(sizes)) * (np.abs(sizes) > 1e-250), 0.0)
    scaled = scale_rows(hessian, shrink)
    scaled.data *= shrink[scaled.indices]
    scaled = scaled + sparse.diags_array(np.where(shrink > 0, RIDGE, 1.0))
    factors = None

    def solve(right: Floats) -> Floats:
        nonlocal factors
        if iterate and factors is None and (answer := _by_gradients(scaled, right)) is not None:
            return answer
        if factors is None:
            options = {"SymmetricMode": True}
            factors = scipy.sparse.linalg.splu(
                scaled.tocsc(), "NATURAL", diag_pivot_thresh=0, options=options
            )
        return np.asarray(factors.solve(right))

    return lambda right: solve(right * shrink[:, None]) * shrink[:, None]


def _by_gradients(matrix: Sparse, right: Floats) -> Floats | None:
    """The solution by conjugate gradients; None if they do not converge."""
    answer = np.zeros(right.shape)
    for column in np.flatnonzero(right.any(axis=0)):
        answer[:, column], failed = scipy.sparse.linalg.cg(
            matrix, right[:, column], rtol=1e-8, maxiter=1000
        )
        if failed:
            return None
    return answer
