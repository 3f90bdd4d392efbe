"""Irreducible infeasible sets of a small component, by the simplex method.

A deletion filter (Chinneck and Dravnieks 1991) on the totals that have a dual price.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TypeAlias

import numpy as np
import scipy
from scipy import sparse

from pdcalib.arrays import Floats, Ints, Sparse, constant, entry_rows, sum_by
from pdcalib.solver.feasibility.linear_programs import Program, elastic, find_point, minimise
from pdcalib.solver.merging import merge_alike
from pdcalib.solver.problem import Problem

_MAX_DENSE_CELLS = 40_000

# (per-unit multiplier of the factor, value, side), the side being -1 below and 1 above.
Limit: TypeAlias = tuple[Floats, float, int]


def as_one_area(problem: Problem, controls: Ints) -> Problem:
    """A problem of one area with some totals of a component, on as few units as will do."""
    kept = problem.with_controls(controls).written_out().with_leeway_as_units()
    joined = replace(
        kept,
        scale=constant(1, kept.n_units),
        unit_area=np.zeros_like(kept.unit_area),
        control_area=np.zeros_like(kept.control_area),
        shared=np.zeros_like(kept.shared),
        n_areas=1,
        level=None,
        offset=None,
    )
    return merge_alike(joined)[0]


def _dense_if_small(rows: Sparse) -> Floats | Sparse:
    return rows.toarray() if rows.shape[0] * rows.shape[1] <= _MAX_DENSE_CELLS else rows


def infeasible_alone(problem: Problem, tol: float) -> tuple[Ints, Floats]:
    """The exact totals that the limits rule out one by one, the worst first, and their reach."""
    matrix = problem.matrix.tocsr().copy()
    matrix.sum_duplicates()
    unit = entry_rows(matrix)
    entry = matrix.data * problem.base[unit]
    limits = np.array([problem.lower[unit], problem.upper[unit]])
    with np.errstate(invalid="ignore"):
        ends = np.where(entry == 0, 0.0, entry * limits)
    least = sum_by(matrix.indices, ends.min(0), problem.n_controls)
    most = sum_by(matrix.indices, ends.max(0), problem.n_controls)
    reach = np.clip(problem.targets, least, most)
    gaps = np.abs(problem.beyond_leeway(reach - problem.targets)) / problem.natural_sizes
    beyond = np.flatnonzero((gaps > tol) & (problem.softness == 0))
    beyond = beyond[np.argsort(-gaps[beyond].astype(np.float32), kind="stable")]
    return beyond, reach[beyond]


def _suspects(problem: Problem, tol: float) -> Ints:
    """Totals that cannot hold together, though some of them may be innocent."""
    if len(alone := infeasible_alone(problem, tol)[0]):
        return alone[:1]
    exact = np.flatnonzero(problem.softness == 0)
    program = Program.of(as_one_area(problem, exact))
    rows, right, low, high = program.rows, program.right, program.low, program.high
    priced = np.flatnonzero(np.abs(elastic(rows, right, low, high)[1]) > 1e-9)
    point = find_point(_dense_if_small(rows[priced]), right[priced], low, high, tol)
    return exact[priced] if point is None else exact


def minimal_conflict(problem: Problem, tol: float) -> Ints:
    """Totals that cannot hold together, but can once any one of them is taken away."""
    controls = _suspects(problem, tol)
    program = Program.of(as_one_area(problem, controls))
    rows = _dense_if_small(program.rows)
    kept = np.ones(len(controls), bool)
    for position in reversed(range(len(controls))):
        kept[position] = False
        rest = np.flatnonzero(kept)
        point = find_point(rows[rest], program.right[rest], program.low, program.high, tol)
        kept[position] = point is not None
    return controls[kept] if kept.any() else controls


def nearest_totals(problem: Problem, conflict: Ints) -> Floats:
    """The closest value of each total of a minimal conflict at which the others can hold."""
    program = Program.of(as_one_area(problem, conflict))
    count, units = program.rows.shape
    misses = np.empty(count)
    # One program per total, solved side by side in as few calls as stay small.
    calls = min(count, 1 + count * (program.rows.nnz + count) // 20_000)
    for freed in np.array_split(np.arange(count), calls):
        copies = len(freed)
        places = np.arange(copies) * count + freed, np.arange(copies)
        slack = sparse.csr_array((np.ones(copies), places), shape=(copies * count, copies))
        repeated = sparse.kron(sparse.eye_array(copies), program.rows)
        slacks = minimise(
            np.concatenate([np.zeros(copies * units), np.ones(2 * copies)]),
            np.concatenate([np.tile(program.low, copies), np.zeros(2 * copies)]),
            np.concatenate([np.tile(program.high, copies), np.full(2 * copies, np.inf)]),
            A_eq=sparse.hstack([repeated, slack, -slack]),
            b_eq=np.tile(program.right, copies),
        ).x[copies * units :]
        misses[freed] = slacks[:copies] - slacks[copies:]
    nearest = problem.targets[conflict] - misses * program.total_unit
    if problem.leeway is not None:
        below, above = problem.leeway[conflict].T
        nearest += np.nan_to_num(np.where(misses > 0, -below, above), posinf=0, neginf=0)
    return np.where(np.abs(nearest) < 1e-9 * program.total_unit, 0.0, nearest)


def least_widening(problem: Problem, limits: list[Limit]) -> Floats:
    """How far each limit must move, at the least sum of relative moves, for the totals to hold.

    `problem` is feasible and carries only the distance's own range.
    """
    live = np.flatnonzero(problem.base > 0)
    problem = problem.exact().with_leeway_as_units()
    program = Program.of(problem)
    per_factor = program.weight_unit[live] / problem.base[live]
    picker = sparse.eye_array(problem.n_units, format="csr")[live]
    blocks, allowed, sizes = [], [], []
    for position, (multiplier, value, side) in enumerate(limits):
        size = float(multiplier[live].mean())
        moves = np.zeros((len(live), len(limits)))
        moves[:, position] = -1
        reach = sparse.diags_array(side * multiplier[live] * per_factor / size) @ picker
        blocks.append(sparse.hstack([reach, sparse.csr_array(moves)]))
        allowed.append(np.full(len(live), side * value / size))
        sizes.append(size)
    optimum = minimise(
        np.concatenate([np.zeros(problem.n_units), np.ones(len(limits))]),
        np.concatenate([program.low, np.zeros(len(limits))]),
        np.concatenate([program.high, np.full(len(limits), np.inf)]),
        A_eq=sparse.hstack([program.rows, sparse.csr_array((len(program.right), len(limits)))]),
        b_eq=program.right,
        A_ub=sparse.vstack(blocks),
        b_ub=np.concatenate(allowed),
    )
    return np.asarray(optimum.x[problem.n_units :] * sizes)


def nearest_ratio(problem: Problem, ratio: float) -> float:
    """The value closest to `ratio` of the last total but one over the last, given the others.

    Dividing every weight by the denominator makes this linear (Charnes and Cooper 1962).
    """
    program = Program.of(as_one_area(problem, np.arange(problem.n_controls)))
    count, units = program.rows.shape
    extra = np.zeros((count, 3))
    extra[:-2, 0], extra[-2, 1:] = -program.right[:-2], (1, -1)
    rescale = program.total_unit[-2] / program.total_unit[-1]
    identity = sparse.eye_array(units, format="csr")
    limits = []
    for side, values in ((-1, program.low), (1, program.high)):
        held = np.flatnonzero(np.isfinite(values))
        beside = sparse.csr_array(values[held, None] * [-1.0, 0, 0])
        limits.append(side * sparse.hstack([identity[held], beside]))
    inequalities = sparse.vstack(limits)
    optimum = scipy.optimize.linprog(
        np.concatenate([np.zeros(units + 1), [1, 1]]),
        A_ub=inequalities,
        b_ub=np.zeros(inequalities.shape[0]),
        A_eq=sparse.hstack([program.rows, sparse.csr_array(extra)]),
        b_eq=np.concatenate([np.zeros(count - 2), [ratio / rescale, 1]]),
        bounds=[(None, None)] * units + [(0, None)] * 3,
    )
    if optimum.status != 0:
        return np.nan
    return float(ratio - (optimum.x[-2] - optimum.x[-1]) * rescale)
