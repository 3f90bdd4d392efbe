"""Newton's method on the multipliers of shared totals, each response a pass over a file."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pdcalib.arrays import Floats, divide
from pdcalib.blas import single_threaded_blas
from pdcalib.solver.coupling import Response

# Directions in which the totals respond less than this are fixed by the pieces' own.
_IMPLIED = 1e-9
# No step changes the predictor of a unit by much more than this.
_LONGEST = 4.0
_SHORTENINGS = 30


@dataclass(frozen=True)
class Position:
    """The state of the iteration on the shared totals.

    Attributes
    ----------
    gaps : the relative miss of each total
    direction : Newton's next step
    stuck : a direction in which the totals are missed and cannot move; 0 if there is none
    """

    multipliers: Floats
    response: Response
    gaps: Floats
    direction: Floats
    stuck: Floats


def outer_steps(
    respond: Callable[[Floats], Response | None], targets: Floats, first: Response, tol: float
) -> Iterator[Position]:
    """Newton's positions, from multipliers of 0 for as long as there is a way on.

    `respond` returns None for a step too far.
    """
    multipliers, response = np.zeros(len(targets)), first
    while True:
        lacking, sizes = targets - response.totals, np.maximum(np.abs(targets), response.sizes)
        direction, stuck, left = _direction(response, lacking)
        is_stuck = (divide(np.abs(left), sizes, 0.0) > tol).any()
        gaps = divide(np.abs(lacking), sizes, 0.0)
        yield Position(multipliers, response, gaps, direction, stuck * is_stuck)
        reach = float(np.abs(direction * response.largest).max(initial=0))
        so_far = float(np.abs(multipliers * response.largest).max(initial=0))
        step: Floats = direction * (min(1.0, max(_LONGEST, so_far) / reach) if reach else 1.0)
        descent = step @ lacking
        for _ in range(_SHORTENINGS if descent > 0 else 0):
            trial = respond(multipliers + step)
            risen = np.inf if trial is None else step @ (trial.totals - response.totals)
            if trial is not None and risen <= 1.6 * descent:
                multipliers, response = multipliers + step, trial
                break
            shorter = max(float(descent / risen), 0.2)
            step, descent = step * shorter, descent * shorter
        else:
            return


@single_threaded_blas()
def _direction(response: Response, lacking: Floats) -> tuple[Floats, Floats, Floats]:
    """Newton's direction, that in which no total moves, and what is lacking along the latter."""
    root = np.sqrt(np.where(response.diagonal > 0, response.diagonal, 1.0))
    values, vectors = np.linalg.eigh(response.complement.toarray() / np.outer(root, root))
    along, free = vectors.T @ (lacking / root), values > _IMPLIED
    left = vectors[:, ~free] @ along[~free]
    return vectors[:, free] @ (along[free] / values[free]) / root, left / root, left * root
