"""Bounds in multiples of the mean weight, which is itself a result of the fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pdcalib.arrays import Bools, Floats, any_by, divide, sum_by
from pdcalib.encoding.encoded import EncodedProblem
from pdcalib.errors import ConvergenceError, InputError
from pdcalib.fitting.outcome import Outcome

_ROUNDS = 50


class MeanSearch:
    """The search for a mean weight that trimming around it gives back.

    It is the secant method, since the mean follows the bounds by a nearly constant share.
    """

    def __init__(self, mean: Floats, tol: float) -> None:
        self.mean, self._tol = mean, tol
        self._earlier: tuple[Floats, Floats] | None = None

    def drifts(self, attained: Floats) -> Bools:
        """Whether each `attained` mean differs from `mean`, which then takes its next step."""
        mean, earlier = self.mean, self._earlier
        drifting = np.abs(attained - mean) > 5 * self._tol * mean
        share = 0.0 if earlier is None else divide(attained - earlier[1], mean - earlier[0], 0.0)
        step = (attained - mean) / (1 - np.clip(np.nan_to_num(share), 0, 0.99))
        self.mean = np.where(drifting, np.maximum(mean + step, mean / 2), mean)
        self._earlier = mean, attained
        return drifting


def trimmed(encoded: EncodedProblem, attempt: Callable[[EncodedProblem], Outcome]) -> Outcome:
    """The outcome of fitting without trimming, then around that mean, until the mean stays.

    Where a count of the units is among the totals, it does so at once.
    """
    bounds = replace(encoded.bounds, mean=None)
    outcome = attempt(replace(encoded, bounds=bounds).with_base(encoded.base))
    search = MeanSearch(_mean_weights(outcome), outcome.tol)
    for _ in range(_ROUNDS):
        bounds = replace(encoded.bounds, mean=search.mean[encoded.unit_area])
        posed = replace(encoded, bounds=bounds).with_base(encoded.base)
        crossed = posed.problem.lower > posed.problem.upper
        if crossed.any():
            areas = outcome.name_areas(any_by(posed.cell_area, crossed, len(search.mean)))
            raise InputError(
                f"Some units of {areas} have no weight within both trim= and the bounds: "
                "their base weights lie too far from the mean. Widen either, or give only one."
            )
        outcome = attempt(posed)
        if not (drifting := search.drifts(_mean_weights(outcome))).any():
            return outcome
    raise ConvergenceError(
        f"The mean weight of {outcome.name_areas(drifting)} does not settle under trim=. Add a "
        "count of the units to the totals, or use weight_bounds=."
    )


def _mean_weights(outcome: Outcome) -> Floats:
    """Each area's mean weight, over donors and units of positive base weight; NaN if none."""
    encoded, problem = outcome.encoded, outcome.solved
    copies = 1.0 if encoded.bounds.copies is None else encoded.bounds.copies
    live = encoded.to_cells(copies * (encoded.base > 0))
    counts = np.concatenate([live, np.ones(problem.n_units - len(live))])
    weights = np.where(counts > 0, problem.base * outcome.solution.factors, 0.0)
    total = sum_by(problem.unit_area, weights, problem.n_areas)
    mean = divide(total, sum_by(problem.unit_area, counts, problem.n_areas))
    return np.where(outcome.posed.linked_to(outcome.failing) | ~(mean > 0), np.nan, mean)
