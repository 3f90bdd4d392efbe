"""Keeping means and shares from being "met" by weights that vanish.

A ratio N'w / D'w = r is solved as (N - r D)'w = 0, which weights of 0 always satisfy.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Sparse, any_by, constant, divide, sum_by
from pdcalib.encoding.encoded import EncodedProblem
from pdcalib.solver.problem import Problem, Solution, Verdict

# The least factor of a ratio's units, in areas that are known to fail. A judgement: far enough
# above the solver's rounding to keep a denominator, and small enough to add little to the misses.
FLOOR = 1e-3


def needs_members(encoded: EncodedProblem) -> Bools:
    """The ratios that mean nothing without weight below the line. Surveys may agree on 0."""
    margins = encoded.controls.margins
    return encoded.controls.marked([m.basis == "ratio" and m.kind != "agree" for m in margins])


def vanished(encoded: EncodedProblem, denominators: Floats) -> Bools:
    """The controls that had members, and whose weighted `denominators` are now 0."""
    assert encoded.incidence.denominators is not None
    before = encoded.incidence.denominators.T @ (encoded.problem.base.T * ~encoded.asked_zero).T
    gone = (before > 0) & (np.abs(denominators) <= 1e-12 * before)
    return np.asarray(needs_members(encoded) & (encoded.problem.softness == 0) & gone.T).T


def with_floor(encoded: EncodedProblem, problem: Problem, solution: Solution) -> Problem:
    """The problem with ratios' rows kept off 0 where they vanish or totals fail; else itself."""
    denominators = encoded.incidence.denominators
    if denominators is None or problem.n_units != denominators.shape[0]:
        return problem
    gone = vanished(encoded, denominators.T @ (problem.base * solution.factors))
    failing = solution.verdict >= Verdict.INFEASIBLE
    areas = problem.linked_to(failing | any_by(problem.control_area, gone, problem.n_areas))
    members = denominators @ (1.0 * needs_members(encoded)) != 0
    raised = members & areas[problem.unit_area] & ~encoded.asked_zero
    raised &= (problem.lower == 0) & (problem.upper > FLOOR)
    if not raised.any():
        return problem
    return replace(problem, lower=np.where(raised, FLOOR, problem.lower))


def with_levels(problem: Problem, denominators: Sparse, ratios: Bools, counts: Bools) -> Problem:
    """The problem with a total for each of `ratios`' denominators, grown as `counts` ask."""
    component, before = problem.control_component, problem.totals(problem.base)
    wanted = sum_by(component[counts], problem.targets[counts], problem.n_components)
    had = sum_by(component[counts], before[counts], problem.n_components)
    columns = denominators[:, np.flatnonzero(ratios)]
    levels = (columns.T @ problem.base) * divide(wanted, had, 1.0)[component[ratios]]
    leeway = None if problem.leeway is None else np.pad(problem.leeway, ((0, len(levels)), (0, 0)))
    return replace(
        problem,
        matrix=sparse.hstack([problem.matrix, columns], format="csr"),
        targets=np.concatenate([problem.targets, levels]),
        softness=np.concatenate([problem.softness, constant(0, len(levels))]),
        control_area=np.concatenate([problem.control_area, problem.control_area[ratios]]),
        shared=np.concatenate([problem.shared, problem.shared[ratios]]),
        leeway=leeway,
    )
