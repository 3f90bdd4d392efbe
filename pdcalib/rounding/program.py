"""The integer program behind every closest rounding of a table."""

from __future__ import annotations

import numpy as np
import scipy

from pdcalib.arrays import Floats, Sparse
from pdcalib.errors import ConvergenceError


def cost_of_raising(fractions: Floats) -> Floats:
    """How much further a value moves if it is rounded up than down: (1 - f) - f."""
    return 1 - 2 * fractions


def cheapest_steps(
    cost: Floats,
    sums: Sparse,
    low: Floats,
    high: Floats,
    most: Floats | float,
    *,
    network: bool = False,
    approximate: bool = False,
) -> Floats:
    """Whole steps from 0 to `most`, of least `cost @ steps`, with `low <= sums @ steps <= high`.

    If the sums form a `network`, the linear program's solution is whole, and needs no search. An
    `approximate` search stops within 1% of the least cost, or after 200 nodes. Raises
    ConvergenceError if no such steps are found.
    """
    solution = scipy.optimize.milp(
        cost,
        constraints=scipy.optimize.LinearConstraint(sums, low, high),
        bounds=scipy.optimize.Bounds(0, most),
        integrality=int(not network),
        options={"mip_rel_gap": 0.01, "node_limit": 200} if approximate else {"mip_rel_gap": 0},
    )
    if solution.x is not None:
        steps = np.round(solution.x)
        reached = sums @ steps
        if ((low <= reached) & (reached <= high)).all():
            return np.asarray(steps)
    raise ConvergenceError(f"The table could not be rounded: {solution.message}")
