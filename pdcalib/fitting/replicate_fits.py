"""Calibrating every replicate as the full sample was."""

from __future__ import annotations

import numpy as np

from pdcalib.arrays import Floats
from pdcalib.columns.spelling import quoted
from pdcalib.diagnosis.statuses import AreaStatus
from pdcalib.encoding.encoded import Resampled
from pdcalib.errors import ConvergenceError, InputError
from pdcalib.fitting.fitter import Fitter, SolvedAreas
from pdcalib.fitting.outcome import Outcome
from pdcalib.fitting.warm_replicates import WarmStart, can_start_warm

_TOLD = {
    AreaStatus.REPAIRED: "were repaired",
    AreaStatus.SKIPPED: "could not be fitted everywhere, and have NaN weights there",
    AreaStatus.BOUNDARY: "could be fitted only by giving some units weight 0",
}


class ReplicateFits:
    def __init__(self, fitter: Fitter, full: Outcome) -> None:
        self._fitter, self._full, options = fitter, full, fitter.options
        self._start = WarmStart(options, full) if can_start_warm(options, full) else None

    def fit(self, given: Resampled, names: list[object]) -> tuple[Floats, dict[str, list[int]]]:
        """The weights (units, replicates), and the replicates that something is to be told of."""
        fitter, full, start = self._fitter, self._full, self._start
        warm = None if start is None else start.fit(given)
        weights = np.empty(given.base.shape) if warm is None else warm.weights
        statuses = [full.status] * len(names)
        left = np.arange(len(names)) if warm is None else np.flatnonzero(~warm.done.all(axis=0))
        for column in fitter.options.method.workers.track(left.tolist(), len(left), "Replicates"):
            subject, known = f"Replicate {quoted(names[column])}: ", None
            if start is not None and warm is not None:
                known = SolvedAreas(
                    warm.done[:, column] & ~start.inherited, warm.factors[:, column]
                )
            try:
                outcome = fitter.fit(
                    full.encoded.for_replicate(given.column(column)), subject, known
                )
            except (ConvergenceError, InputError) as error:
                raise type(error)(subject + str(error)) from None
            weights[:, column], statuses[column] = outcome.weights, outcome.status
        return weights, {
            told: [column for column, own in enumerate(statuses) if (own == status).any()]
            for status, told in _TOLD.items()
        }
