"""Questions that linear algebra settles without a linear program."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdcalib.arrays import Bools, Floats, any_by, divide, entry_rows, max_by, sum_by
from pdcalib.solver.hessians.systems import factoriser
from pdcalib.solver.problem import Problem

_REFINEMENTS = 4


def consistent(problem: Problem, usable: Bools, tol: float) -> Bools:
    """Per area: whether weights of any sign on the `usable` units meet the exact totals.

    This is a rank test. Each refinement removes the part of the miss that the units can
    reach, so what is left lies outside their span.
    """
    exact = problem.with_controls(np.flatnonzero((problem.softness == 0) & ~problem.is_range))
    if not exact.n_controls:
        return np.ones(problem.n_areas, bool)
    weights, inverse = np.zeros(problem.n_units), factoriser(exact)(usable.astype(float))
    for _ in range(_REFINEMENTS):
        weights += usable * (exact.matrix @ inverse(exact.targets - exact.totals(weights)))
    gaps = _gaps(exact, weights)
    failed = any_by(exact.control_area, ~(gaps <= tol), problem.n_areas)
    return ~problem.linked_to(failed)


def _gaps(problem: Problem, weights: Floats) -> Floats:
    # Weights of both signs cancel, so a small total is judged against its cluster's weights.
    level = max_by(problem.unit_cluster, np.abs(weights), problem.n_clusters)
    noise = 1e-4 * (problem.magnitudes.T @ level[problem.unit_cluster])
    sizes = np.maximum(problem.sizes(weights, problem.targets), noise)
    return divide(np.abs(problem.totals(weights) - problem.targets), sizes, 0.0)


def refuted(problem: Problem, direction: Floats, tol: float) -> Bools:
    """Per area: whether the totals, combined by `direction`, ask for more than the limits allow.

    Any direction may be tried. Newton's multipliers run off along one that succeeds.
    """
    cluster, count = problem.control_cluster, problem.n_clusters
    direction = np.where((problem.softness == 0) & ~problem.is_range, np.nan_to_num(direction), 0.0)
    with np.errstate(all="ignore"):
        gain = problem.base * (problem.matrix @ direction)
        ends = np.where(gain > 0, np.minimum(problem.upper, _implied_upper(problem)), problem.lower)
        most = sum_by(problem.unit_cluster, np.where(gain == 0, 0.0, gain * ends), count)
        asked = sum_by(cluster, direction * problem.targets, count)
        doubt = 10 * tol * sum_by(cluster, np.abs(direction) * problem.natural_sizes, count)
        return np.asarray(asked - most > doubt)[problem.area_cluster]


def _implied_upper(problem: Problem) -> Floats:
    """No unit can give a total more than all of it, unless others may take something away."""
    matrix, negative = problem.matrix, (problem.lower < 0) | (problem.base < 0)
    capping = (problem.softness == 0) & ~problem.is_range & (problem.targets > 0)
    capping &= ~any_by(matrix.indices, matrix.data < 0, problem.n_controls)
    capping &= problem.magnitudes.T @ (1.0 * negative) == 0
    share = divide(1.0 * capping, problem.targets, 0.0)[matrix.indices] * matrix.data
    largest = max_by(entry_rows(matrix), share, problem.n_units)
    return divide(np.ones(1), largest * problem.base, np.inf)


def can_lift(problem: Problem, low: Bools, free: Bools) -> Bools:
    """Per area: whether the `free` units can make room for all `low` units to rise together."""
    return consistent(replace(problem, targets=problem.totals(low.astype(float))), free, 1e-9)


def emptied_units(problem: Problem) -> Bools:
    """Units in an exact total of 0 whose terms cannot cancel, so that each must be 0."""
    zero = (problem.targets == 0) & (problem.softness == 0) & ~problem.is_range
    if not zero.any():
        return np.zeros(problem.n_units, bool)
    matrix = problem.matrix
    if problem.signed:
        rising, falling = (
            any_by(matrix.indices, side, problem.n_controls)
            for side in (matrix.data > 0, matrix.data < 0)
        )
        zero &= ~(rising & falling)
    zero &= problem.magnitudes.T @ (problem.lower < 0).astype(float) == 0
    return np.asarray((problem.magnitudes @ zero.astype(float) > 0) & (problem.lower == 0))
