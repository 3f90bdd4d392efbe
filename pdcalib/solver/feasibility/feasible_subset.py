"""Keeping each total, in order, if it can hold with those kept before it."""

from __future__ import annotations

import numpy as np
import scipy
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, dense
from pdcalib.parallel import Workers
from pdcalib.solver.feasibility.iis_interior import is_feasible
from pdcalib.solver.feasibility.iis_simplex import as_one_area
from pdcalib.solver.feasibility.linear_programs import Program, find_point
from pdcalib.solver.parts import PART_COST, Part
from pdcalib.solver.problem import Problem
from pdcalib.solver.solve import Method, for_batches

_MAX_DENSE_CELLS = 2_000_000


def keepable(problem: Problem, rank: Ints, areas: Bools, method: Method) -> Bools:
    """Which totals stay, when those of `areas` are tried in the order of `rank`."""
    kept, problem = np.ones(problem.n_controls, bool), problem.with_leeway_as_units()

    def work(part: Part) -> None:
        piece = part.problem
        exact = np.flatnonzero(piece.softness == 0)
        order = exact[np.lexsort((rank[part.controls[exact]], piece.control_component[exact]))]
        if piece.n_components > 1:
            chosen = _keep(piece, order, method.aim)
        elif (joined := as_one_area(piece, order)).n_units * len(order) <= _MAX_DENSE_CELLS:
            chosen = _keep(joined, np.arange(len(order)), method.aim)
        else:
            chosen = _bisect(piece, order, method)
        kept[part.controls[order]] = chosen

    # The work is many tiny calls, which threads would only slow down.
    workers = Workers(1, method.workers.progress)
    for_batches(problem, work, workers, "Dropping", areas, budget=6 * PART_COST)
    return kept


def _keep(problem: Problem, order: Ints, tol: float) -> Bools:
    """Whether each control of `order` stays. It and the units must be sorted by component."""
    program = Program.of(problem)
    rows, right = program.rows[order], program.right[order]
    edges = np.arange(problem.n_components + 1)
    control_ends = np.searchsorted(problem.control_component[order], edges)
    unit_ends = np.searchsorted(problem.unit_component, edges)
    start = problem.base / program.weight_unit
    # With each component's units numbered from 0, its block is a slice of the rows.
    first_unit = np.repeat(unit_ends[problem.control_component[order]], np.diff(rows.indptr))
    shape = len(order), int(np.diff(unit_ends).max())
    rows = sparse.csr_array((rows.data, rows.indices - first_unit, rows.indptr), shape=shape)
    blocks = rows.toarray() if shape[0] * shape[1] <= _MAX_DENSE_CELLS else rows
    kept = np.zeros(len(order), bool)
    for component in range(problem.n_components):
        controls = slice(*control_ends[component : component + 2])
        units = slice(*unit_ends[component : component + 2])
        low, high = program.low[units], program.high[units]
        block = dense(blocks[controls, : len(low)])
        kept[controls] = _walk(block, right[controls], low, high, start[units], tol)
    return kept


def _bisect(problem: Problem, order: Ints, method: Method) -> Bools:
    """Whether each control of `order` stays, by trying whole runs and halving those that fail."""
    kept = np.zeros(len(order), bool)
    waiting = [np.arange(len(order))]
    while waiting:
        run = waiting.pop()
        if is_feasible(problem, np.sort(np.concatenate([order[kept], order[run]])), method):
            kept[run] = True
        elif len(run) > 1:
            waiting += reversed(np.array_split(run, 2))
    return kept


def _walk(
    rows: Floats, right: Floats, low: Floats, high: Floats, start: Floats, tol: float
) -> Bools:
    """Whether each row stays. A feasible point is carried along, so that few need a program.

    `free` holds what is left of each row outside the span of the kept ones. With nothing left,
    a total is implied or contradicted. Otherwise moving along it meets the total and disturbs
    no kept one, which settles the matter if the point stays within its limits.
    """
    point = np.clip(start, low, high)
    free = np.ascontiguousarray(rows * (low < high))
    floor = (1e-16 * np.einsum("ij,ij->i", free, free)).tolist()
    capped = bool((high < np.inf).any())
    kept = np.zeros(len(rows), bool)
    # BLAS is called directly because these vectors are so short that overhead is all.
    for position, direction in enumerate(free if free.size else ()):
        length = scipy.linalg.blas.ddot(direction, direction)
        if length <= floor[position]:
            continue
        step = (right[position] - scipy.linalg.blas.ddot(rows[position], point)) / length
        moved = scipy.linalg.blas.daxpy(direction, point.copy(), len(point), step)
        kept[position] = True
        if np.count_nonzero(moved < low) or (capped and np.count_nonzero(moved > high)):
            moved = find_point(rows[kept], right[kept], low, high, tol)
        if moved is None:
            kept[position] = False
            continue
        point, rest = moved, free[position + 1 :]
        if len(rest):
            overlaps = scipy.linalg.blas.dgemv(1, rest.T, direction, trans=1)
            scipy.linalg.blas.dger(-1 / length, direction, overlaps, a=rest.T, overwrite_a=1)
    # Implied totals need not be stated, but a zero tells the solver directly which units are 0.
    implied = np.einsum("ij,ij->i", free, free) <= floor
    return np.asarray(kept | (implied & (right == 0) & (np.abs(rows @ point) <= 1e-3 * tol)))
