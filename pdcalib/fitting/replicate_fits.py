"""Calibrating every replicate as the full sample was."""

from __future__ import annotations

import numpy as np

from pdcalib.arrays import Floats
from pdcalib.columns.spelling import quoted
from pdcalib.diagnosis.statuses import AreaStatus
from pdcalib.errors import ConvergenceError, InputError, plural, some, warn
from pdcalib.fitting.fitter import Fitter, SolvedAreas
from pdcalib.fitting.outcome import Outcome
from pdcalib.fitting.warm_replicates import WarmStart, can_start_warm
from pdcalib.variance.replication.matrix import ReplicateMatrix

_UNIT_CELLS_AT_ONCE = 8_000_000
_TOLD = {
    AreaStatus.REPAIRED: "were repaired",
    AreaStatus.SKIPPED: "could not be fitted everywhere, and have NaN weights there",
    AreaStatus.BOUNDARY: "could be fitted only by giving some units weight 0",
}


def calibrate_replicates(fitter: Fitter, full: Outcome, bases: ReplicateMatrix) -> Floats:
    """The weights, (rows, replicates)."""
    units, names = full.encoded.units, bases.names
    weights = np.empty((len(units.rows), len(names)))
    troubled: dict[AreaStatus, list[str]] = {status: [] for status in _TOLD}
    start = WarmStart(fitter.options, full) if can_start_warm(fitter.options, full) else None
    for columns, block in bases.blocks(max(_UNIT_CELLS_AT_ONCE // units.size, 1)):
        fitted = _fit_block(fitter, full, start, units.of(block), names[columns], troubled)
        weights[:, columns] = units.to_rows(fitted)
    told = [
        f"{len(listed)} of {plural(len(names), 'replicate')} {_TOLD[status]}: "
        f"{some(listed, len(listed), 20)}."
        for status, listed in troubled.items()
        if listed
    ]
    if told:
        warn(" ".join(told))
    return weights


def _fit_block(
    fitter: Fitter,
    full: Outcome,
    start: WarmStart | None,
    bases: Floats,
    names: list[object],
    troubled: dict[AreaStatus, list[str]],
) -> Floats:
    """From base weights to weights, both (units, replicates)."""
    warm = None if start is None else start.fit(bases)
    weights = np.empty(bases.shape) if warm is None else warm.weights
    statuses = [full.status] * len(names)
    left = np.arange(len(names)) if warm is None else np.flatnonzero(~warm.done.all(axis=0))
    for column in fitter.options.method.workers.track(left.tolist(), len(left), "Replicates"):
        subject, known = f"Replicate {quoted(names[column])}: ", None
        if start is not None and warm is not None:
            known = SolvedAreas(warm.done[:, column] & ~start.inherited, warm.factors[:, column])
        try:
            encoded = full.encoded.for_replicate(np.ascontiguousarray(bases[:, column]))
            outcome = fitter.fit(encoded, subject, known)
        except (ConvergenceError, InputError) as error:
            raise type(error)(subject + str(error)) from None
        weights[:, column], statuses[column] = outcome.weights, outcome.status
    for status, listed in troubled.items():
        listed += [
            quoted(n) for n, own in zip(names, statuses, strict=True) if (own == status).any()
        ]
    return weights
