"""Questions that linear algebra settles without a linear program."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdcalib.arrays import Bools, Floats, any_by, divide, max_by, sum_by
from pdcalib.solver.hessians.systems import factoriser
from pdcalib.solver.problem import Problem
from pdcalib.solver.shared_rows import entrywise, largest_in_rows

_REFINEMENTS = 4


def consistent(problem: Problem, usable: Bools, tol: float) -> Bools:
    """Whether weights of any sign on the `usable` units meet the exact totals, (areas,).

    This is a rank test. Each refinement removes the part of the miss that the units can
    reach, so what is left lies outside their span.
    """
    exact = problem.with_controls(np.flatnonzero((problem.softness == 0) & ~problem.is_range))
    if not exact.n_controls:
        return np.ones(problem.n_areas, bool)
    weights, inverse = np.zeros(problem.n_units), factoriser(exact)(usable.astype(float))
    for _ in range(_REFINEMENTS):
        weights += usable * (exact.matrix @ inverse(exact.targets - exact.totals(weights)))
    # Weights of both signs cancel, so a small total is judged against its component's weights.
    level = max_by(exact.unit_component, np.abs(weights), exact.n_components)
    noise = 1e-4 * (exact.magnitudes.T @ level[exact.unit_component])
    sizes = np.maximum(exact.sizes(weights, exact.targets), noise)
    gaps = divide(np.abs(exact.totals(weights) - exact.targets), sizes, 0.0)
    failed = any_by(exact.control_area, ~(gaps <= tol), problem.n_areas)
    return ~problem.linked_to(failed)


def implied_totals(problem: Problem, held: Bools) -> Floats:
    """The value that each total must take if the `held` ones hold; NaN if they leave it open.

    A random change of the free weights that disturbs no held total moves just the open ones.
    """
    free, exact = (problem.lower < problem.upper) & (problem.base != 0), np.flatnonzero(held)
    exact_only = problem.with_controls(exact)
    spread = np.abs(problem.base) * free
    inverse = factoriser(exact_only, reused=True)(spread)
    point = problem.base * np.clip(1, problem.lower, problem.upper)
    change = spread * np.random.default_rng(0).uniform(-1, 1, problem.n_units)
    sizes = problem.magnitudes.T @ np.abs(change)
    for weights, wanted in ((point, exact_only.targets), (change, 0.0)):
        for _ in range(_REFINEMENTS):
            weights += spread * (exact_only.matrix @ inverse(wanted - exact_only.totals(weights)))
    fixed = np.abs(problem.totals(change)) <= 1e-13 * sizes
    return np.where(fixed, problem.totals(point), np.nan)


def refuted(problem: Problem, direction: Floats, tol: float) -> Bools:
    """Whether the totals, combined by `direction`, ask for more than the limits allow, (areas,).

    Any direction may be tried. Newton's multipliers run off along one that succeeds.
    """
    component, count = problem.control_component, problem.n_components
    direction = np.where((problem.softness == 0) & ~problem.is_range, np.nan_to_num(direction), 0.0)
    with np.errstate(all="ignore"):
        gain = problem.base * (problem.matrix @ direction)
        ends = np.where(gain > 0, np.minimum(problem.upper, _implied_upper(problem)), problem.lower)
        most = sum_by(problem.unit_component, np.where(gain == 0, 0.0, gain * ends), count)
        asked = sum_by(component, direction * problem.targets, count)
        doubt = 10 * tol * sum_by(component, np.abs(direction) * problem.natural_sizes, count)
        return np.asarray(asked - most > doubt)[problem.area_component]


def _implied_upper(problem: Problem) -> Floats:
    """The factor at which each unit alone would fill a total that no other can take from."""
    matrix, negative = problem.matrix, (problem.lower < 0) | (problem.base < 0)
    capping = (problem.softness == 0) & ~problem.is_range & (problem.targets > 0)
    capping &= ~_has_entries(problem, -1) if problem.signed else True
    capping &= problem.magnitudes.T @ (1.0 * negative) == 0
    largest = largest_in_rows(matrix, divide(1.0 * capping, problem.targets, 0.0))
    return divide(np.ones(1), largest * problem.base, np.inf)


def _has_entries(problem: Problem, sign: int) -> Bools:
    marked = entrywise(problem.matrix, 1.0 * (sign * problem.matrix.data > 0))
    return np.asarray(marked.T @ np.ones(problem.n_units) > 0)


def can_lift(problem: Problem, low: Bools, free: Bools) -> Bools:
    """Whether the `free` units can make room for all `low` units to rise together, (areas,)."""
    return consistent(replace(problem, targets=problem.totals(low.astype(float))), free, 1e-9)


def emptied_units(problem: Problem) -> Bools:
    """Units in an exact total of 0 whose terms cannot cancel, so that each must be 0."""
    zero = (problem.targets == 0) & (problem.softness == 0) & ~problem.is_range
    if not zero.any():
        return np.zeros(problem.n_units, bool)
    if problem.signed:
        zero &= ~(_has_entries(problem, 1) & _has_entries(problem, -1))
    zero &= problem.magnitudes.T @ (problem.lower < 0).astype(float) == 0
    return np.asarray((problem.magnitudes @ zero.astype(float) > 0) & (problem.lower == 0))
