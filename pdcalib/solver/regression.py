"""Regressing variables on the totals of a problem, weighted by base × scale."""

from __future__ import annotations

import numpy as np
import scipy
from scipy import sparse

from pdcalib.arrays import (
    Bools,
    Floats,
    Grouped,
    Ints,
    Sparse,
    any_by,
    divide,
    rank_within,
    scale_rows,
    squared_entries,
    with_entries,
)
from pdcalib.parallel import Workers
from pdcalib.solver.hessians.inverses import RIDGE
from pdcalib.solver.hessians.systems import factoriser
from pdcalib.solver.parts import Part
from pdcalib.solver.problem import Problem
from pdcalib.solver.solve import for_batches


def regress(problem: Problem, moments: Sparse) -> Sparse:
    """Coefficients (controls, columns), from `X' diag(base * scale) y` of the same shape.

    A variable has coefficients only in the components that it touches.
    """
    none = np.zeros(0, np.intp)
    entries: list[tuple[Floats, Ints, Ints]] = [(np.zeros(0), none, none)]

    def work(part: Part) -> None:
        values, controls, columns = _regress_part(part.problem, moments[part.controls])
        entries.append((values, part.controls[controls], columns))

    touched = any_by(problem.control_area, np.diff(moments.indptr) > 0, problem.n_areas)
    for_batches(problem, work, Workers(progress=False), "Regressing", touched)
    values, controls, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (controls, columns)), shape=moments.shape)


def _regress_part(problem: Problem, moments: Sparse) -> tuple[Floats, Ints, Ints]:
    """The coefficients, as values with their controls and columns.

    Variables of different components share a right-hand side.
    """
    entries, width = moments.tocoo(), moments.shape[1]
    keys = problem.control_component[entries.row].astype(np.int64) * width + entries.col
    pairs, pair = np.unique(keys, return_inverse=True)
    component, column = np.divmod(pairs, width)
    slot = rank_within(component, problem.n_components)
    right = np.zeros((problem.n_controls, slot.max() + 1))
    right[entries.row, slot[pair]] = entries.data
    curvature = problem.base * problem.scale
    inverse = factoriser(problem)(curvature)
    coefficients = inverse(right)
    reached = problem.totals(curvature[:, None] * (problem.matrix @ coefficients))
    lacking = right - reached - problem.softness[:, None] * coefficients
    coefficients = coefficients + inverse(lacking)
    members = Grouped(problem.control_component, problem.n_components)
    controls, counts = members.of(component), members.counts[component]
    return coefficients[controls, np.repeat(slot, counts)], controls, np.repeat(column, counts)


def regression_matrix(problem: Problem) -> Floats:
    """The (controls, controls) map from moments to coefficients, for few totals and many y."""
    weighted = scale_rows(problem.matrix, problem.base * problem.scale)
    hessian = (problem.transposed.tocsr() @ weighted).toarray() + np.diag(problem.softness)
    if not len(hessian):
        return np.zeros((0, 0))
    shrink = divide(np.ones(1), np.sqrt(np.abs(np.diag(hessian))), 0.0)
    shrink = np.outer(shrink, shrink)
    return np.asarray(scipy.linalg.pinvh(hessian * shrink, rtol=RIDGE) * shrink)


def squared_sums(problem: Problem, weights: Floats) -> Floats:
    """Σ weights × x², for each control."""
    matrix = problem.matrix.tocsr().copy()
    matrix.sum_duplicates()
    return np.asarray(squared_entries(matrix).T @ weights)


def hessian_diagonal(problem: Problem) -> Floats:
    """The diagonal of X' diag(abs(base × scale)) X, which leaves out the softness."""
    return squared_sums(problem, np.abs(problem.base * problem.scale))


def hat_diagonal(problem: Problem, rows: Sparse, scales: Floats, areas: Bools) -> Floats:
    """The diagonal of H⁻¹ R' diag(scales) R in `areas`. Each row of R lies in one component."""
    by_control, diagonal = rows.T.tocsr(), np.zeros(problem.n_controls)

    def work(part: Part) -> None:
        part_columns = by_control[part.controls]
        scaled = with_entries(part_columns, part_columns.data * scales[part_columns.indices])
        moments = scaled @ part_columns.T
        if moments.nnz:
            values, controls, columns = _regress_part(part.problem, moments)
            on_diagonal = controls == columns
            diagonal[part.controls[controls[on_diagonal]]] = values[on_diagonal]

    for_batches(problem, work, Workers(progress=False), "Regressing", areas)
    return diagonal
