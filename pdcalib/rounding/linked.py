"""Controlled rounding of values that are tied by any sums, as the blocks of one table are.

One block is a network, and can always be rounded to neighbouring whole numbers. Blocks that share
their margins are not, so now and then a value must move further.
"""

from __future__ import annotations

import numpy as np
import scipy
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Sparse
from pdcalib.errors import ConvergenceError

# Sums that were calibrated to a multiple meet it only to the solver's tolerance.
_NOISE = 2e-9
_FURTHER = 10.0
# Beyond this many values the simplex method is slow. Sums of more than `_SHORT` reach too far.
_LARGE, _SHORT = 10_000, 40
_SEARCH = {"mip_rel_gap": 0.01, "node_limit": 200}


def round_linked(values: Floats, relations: Sparse, importance: Floats, empty: Bools) -> Floats:
    """Whole numbers near `values`, by `importance`, for which `relations @ them` is still 0.

    Those that are `empty` stay 0, and none changes its sign.
    """
    nearest = np.round(values)
    exact = np.abs(values - nearest) <= _NOISE * np.maximum(np.abs(values), 1)
    if not (relations @ nearest).any():
        return nearest
    whole, count = np.where(exact, nearest, np.floor(values)), len(values)
    lacking = -(relations @ whole)
    cost, most = importance * (1 - 2 * (values - whole)), 1.0 * ~exact
    raised = _near_relaxation(cost, relations, lacking, most) if count > _LARGE else None
    raised = _solved(cost, relations, lacking, most) if raised is None else raised
    if raised is not None:
        return whole + raised
    up = np.where(empty, 0, np.where(values < 0, -whole - most, np.inf))
    down = np.where(values < 0, np.inf, whole)
    steps = _solved(
        np.concatenate([cost, _FURTHER * importance, _FURTHER * importance]),
        sparse.hstack([relations, relations, -relations], format="csr"),
        lacking,
        np.concatenate([most, up, down]),
    )
    if steps is None:
        raise ConvergenceError("The table could not be rounded as a whole. Tabulate it in parts.")
    return np.asarray(whole + np.array([1, 1, -1]) @ steps.reshape(3, count))


def _near_relaxation(cost: Floats, matrix: Sparse, right: Floats, most: Floats) -> Floats | None:
    """The linear program leaves few fractions, so only those and their neighbours are searched."""
    bounds = np.column_stack([np.zeros(len(most)), most])
    # Presolving would spend ten times as long on finding the sums that follow from others.
    relaxed = scipy.optimize.linprog(
        cost,
        A_eq=matrix,
        b_eq=right,
        bounds=bounds,
        method="highs-ipm",
        options={"presolve": False},
    )
    if relaxed.x is None:
        return None
    found = np.round(relaxed.x)
    free, links = np.abs(relaxed.x - found) > 1e-6, abs(matrix[np.diff(matrix.indptr) <= _SHORT])
    if not free.any():
        return found if np.array_equal(matrix @ found, right) else None
    for _ in range(3):
        free |= links.T @ (links @ free) > 0
        left = right - matrix @ (found * ~free)
        if (own := _solved(cost[free], matrix[:, free], left, most[free])) is not None:
            found[free] = own
            return np.asarray(found)
    return None


def _solved(cost: Floats, matrix: Sparse, right: Floats, most: Floats) -> Floats | None:
    result = scipy.optimize.milp(
        cost,
        constraints=scipy.optimize.LinearConstraint(matrix, right, right),
        bounds=scipy.optimize.Bounds(0, most),
        integrality=1,
        options=dict(_SEARCH),
    )
    found = None if result.x is None else np.round(result.x)
    return found if found is not None and np.array_equal(matrix @ found, right) else None
