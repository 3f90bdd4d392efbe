"""Controlled rounding of values that are tied by any sums, as the blocks of one table are.

One block is a network, and can always be rounded to neighbouring whole numbers. Blocks that share
their margins are not, so now and then a value must move further.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import scipy
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Sparse
from pdcalib.errors import ConvergenceError
from pdcalib.rounding.program import cheapest_steps, cost_of_raising

# Sums that were calibrated to a multiple meet it only to the solver's tolerance.
_NOISE = 2e-9
# The cost of each step beyond a neighbouring whole number.
_FURTHER = 10.0
# Beyond `_LARGE` values the simplex method is slow, so only some are searched. A sum of more than
# `_SHORT` values would bring too many into that search.
_LARGE, _SHORT = 10_000, 40


def round_linked(values: Floats, relations: Sparse, importance: Floats, empty: Bools) -> Floats:
    """Whole numbers near `values`, by `importance`, for which `relations @ them` is still 0.

    Those that are `empty` stay 0, and none changes its sign. The cost is the sum of the absolute
    changes, each times its importance. Callers weigh margins above cells, since several tables
    print a margin. `round_cells` counts the cells only, so the two round one table differently.
    """
    nearest = np.round(values)
    exact = np.abs(values - nearest) <= _NOISE * np.maximum(np.abs(values), 1)
    if not (relations @ nearest).any():
        return nearest
    whole, count = np.where(exact, nearest, np.floor(values)), len(values)
    lacking = -(relations @ whole)
    cost, most = importance * cost_of_raising(values - whole), 1.0 * ~exact
    if count > _LARGE and (raised := _near_relaxation(cost, relations, lacking, most)) is not None:
        return whole + raised
    with suppress(ConvergenceError):
        return whole + cheapest_steps(cost, relations, lacking, lacking, most, approximate=True)
    # No rounding to neighbours was found, so further steps up and down are allowed, at a price.
    up = np.where(empty, 0, np.where(values < 0, -whole - most, np.inf))
    down = np.where(values < 0, np.inf, whole)
    cost = np.concatenate([cost, _FURTHER * importance, _FURTHER * importance])
    sums = sparse.hstack([relations, relations, -relations], format="csr")
    most = np.concatenate([most, up, down])
    with suppress(ConvergenceError):
        steps = cheapest_steps(cost, sums, lacking, lacking, most, approximate=True)
        return np.asarray(whole + np.array([1, 1, -1]) @ steps.reshape(3, count))
    raise ConvergenceError("The table could not be rounded as a whole. Tabulate it in parts.")


def _near_relaxation(
    cost: Floats, relations: Sparse, lacking: Floats, most: Floats
) -> Floats | None:
    """Whole steps with `relations @ steps == lacking`, near the linear program's; or None.

    That program leaves few fractions, so only those and their neighbours are searched.
    """
    bounds = np.column_stack([np.zeros(len(most)), most])
    # Presolving would spend ten times as long on finding the sums that follow from others.
    options = {"presolve": False}
    relaxed = scipy.optimize.linprog(
        cost, A_eq=relations, b_eq=lacking, bounds=bounds, method="highs-ipm", options=options
    )
    if relaxed.x is None:
        return None
    steps = np.round(relaxed.x)
    free = np.abs(relaxed.x - steps) > 1e-6
    links = abs(relations[np.diff(relations.indptr) <= _SHORT])
    if not free.any():
        return steps if np.array_equal(relations @ steps, lacking) else None
    for _ in range(3):
        free |= links.T @ (links @ free) > 0
        rest, sums = lacking - relations @ (steps * ~free), relations[:, free]
        with suppress(ConvergenceError):
            steps[free] = cheapest_steps(cost[free], sums, rest, rest, most[free], approximate=True)
            return np.asarray(steps)
    return None
