"""Calibrating every replicate as the full sample was."""

from __future__ import annotations

import numpy as np

from pdcalib.arrays import Bools, Floats, divide
from pdcalib.columns.spelling import quoted
from pdcalib.diagnosis.statuses import AreaStatus
from pdcalib.errors import ConvergenceError, InputError, plural, some, warn
from pdcalib.fitting.fitter import Fitter
from pdcalib.fitting.outcome import Outcome
from pdcalib.solver.warm_starts import solve_nearby
from pdcalib.variance.replicate_matrix import ReplicateMatrix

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
    for columns, block in bases.blocks(max(_UNIT_CELLS_AT_ONCE // units.size, 1)):
        fitted = _fit_block(fitter, full, units.of(block), names[columns], troubled)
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
    bases: Floats,
    names: list[object],
    troubled: dict[AreaStatus, list[str]],
) -> Floats:
    """From base weights to weights, both (units, replicates)."""
    weights: Floats = np.empty(bases.shape)
    fitted: Bools = np.zeros(len(names), bool)
    if _is_plain(fitter, full):
        weights, fitted = _fit_together(fitter, full, bases)
    left = np.flatnonzero(~fitted).tolist()
    for column in fitter.options.method.workers.track(left, len(left), "Replicates"):
        subject = f"Replicate {quoted(names[column])}: "
        try:
            outcome = fitter.fit(
                full.encoded.with_base(np.ascontiguousarray(bases[:, column])), subject
            )
        except (ConvergenceError, InputError) as error:
            raise type(error)(subject + str(error)) from None
        weights[:, column] = outcome.weights
        for status, listed in troubled.items():
            if (outcome.status == status).any():
                listed.append(quoted(names[column]))
    return weights


def _is_plain(fitter: Fitter, full: Outcome) -> bool:
    """Whether each replicate poses the full sample's problem, but for base weights and targets."""
    options = fitter.options
    return (
        options.bounding == "exact"
        and options.covariance is None
        and not options.bounds.on_weights
        and not options.bounds.by_unit
        and not full.encoded.controls.keeps_missing
        and not options.method.cyclic
        and not options.policy.acts_on_merit
        and not full.encoded.problem.softness.any()
        and full.encoded.problem.leeway is None
        and bool((full.status == AreaStatus.OK).all())
    )


def _fit_together(fitter: Fitter, full: Outcome, bases: Floats) -> tuple[Floats, Bools]:
    encoded, method = full.encoded, fitter.options.method
    problem = encoded.problem.fixing(full.solution.zeroed, 0)
    cells = encoded.to_cells(bases)
    targets = encoded.controls.targets(encoded.incidence, cells)
    factors, converged = solve_nearby(problem, method, full.solution, cells, targets)
    with np.errstate(all="ignore"):
        factors = encoded.to_units(factors)
        weights = encoded.bounds.weights(bases, factors)
        summed = encoded.to_cells(weights)
        misses = np.abs(problem.totals(summed) - targets)
        held = (divide(misses, problem.sizes(summed, targets), 0.0) <= method.tol).all(axis=0)
    return weights, np.asarray(converged.all(axis=0) & held)
