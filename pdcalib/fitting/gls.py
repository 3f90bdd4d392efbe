"""The parts of Zieschang's (1990) system that go beyond a diagonal, exactly bounded fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, Sparse, any_by, constant, divide, scale_rows
from pdcalib.columns.codes import inverse
from pdcalib.encoding.encoded import EncodedProblem
from pdcalib.errors import ConvergenceError, InputError
from pdcalib.solver.problem import Problem, Solution, Verdict
from pdcalib.solver.solve import Method, solve

_BANKIER_ROUNDS = 200


@dataclass(frozen=True)
class Covariance:
    """A root of Λ, with `root @ root.T == Λ`, whose columns each lie in one area.

    Then w = d + root @ v, and GLS is the ordinary least-squares problem in v.
    """

    root: Sparse
    column_area: Ints

    @classmethod
    def read(cls, covariance: Any, encoded: EncodedProblem) -> Covariance:
        units, area = encoded.units, encoded.cell_area
        if isinstance(covariance, pd.DataFrame):
            covariance = _in_unit_order(covariance, units.index()[units.order], units.noun)
        try:
            entries = covariance if sparse.issparse(covariance) else np.asarray(covariance)
            matrix = sparse.csr_array(entries, dtype=float)
        except (TypeError, ValueError):
            raise InputError("covariance= must be a numeric matrix.") from None
        if matrix.shape != (units.size, units.size):
            raise InputError(
                f"covariance= has shape {matrix.shape}, but needs a row and a column for each of "
                f"the {units.size:,} {units.noun}s."
            )
        place = inverse(units.order)
        matrix = matrix[place][:, place]
        finite = np.isfinite(matrix.data).all()
        if not finite or abs(matrix - matrix.T).max() > 1e-10 * abs(matrix).max():
            raise InputError("covariance= must be finite and symmetric.")
        first, second = matrix.nonzero()
        if (area[first] != area[second]).any():
            raise InputError(f"covariance= links {units.noun}s that lie in different areas.")
        root, pivots = _root(matrix)
        return cls(root, area[pivots])

    def rescaled(self, base: Floats, full_base: Floats) -> Covariance:
        """The covariance of a replicate, where Λ follows the base weights as diag(d) would."""
        stretch = np.sqrt(np.maximum(divide(base, full_base, 0.0), 0))
        return replace(self, root=scale_rows(self.root, stretch))

    def sparing(self, units: Bools) -> Covariance:
        """The covariance under which the weights of `units` cannot move."""
        return replace(self, root=scale_rows(self.root, 1.0 * ~units))

    def latent(self, problem: Problem, zero: Bools) -> Problem:
        """The problem in v, in which the user's units are fixed at 1, or at 0 where `zero`.

        Each column of the root adds a free unit, whose factor is 1 + v, and a fixed opposite one
        that takes the 1 away again.
        """
        rows, count = (self.root.T @ problem.matrix).tocsr(), len(self.column_area)
        ones, endless = constant(1, count), constant(np.inf, count)
        held = problem.fixing(np.ones(problem.n_units, bool), 1.0 * ~zero)
        free = held.adding_units(rows, ones, -endless, endless, self.column_area)
        both = free.adding_units(-rows, ones, ones, ones, self.column_area)
        return replace(both, scale=1.0 * (both.lower < both.upper), level=None)

    def weights(self, base: Floats, factors: Floats) -> Floats:
        """d + root @ v, from the factors of the `latent` problem."""
        held, moves = factors[: len(base)], factors[len(base) :][: len(self.column_area)] - 1
        return np.asarray(base * held + self.root @ moves)


def _in_unit_order(frame: pd.DataFrame, units: pd.Index, noun: str) -> Floats:
    usable = units.is_unique and all(a.is_unique and len(a) == len(units) for a in frame.axes)
    if not usable or not all(units.isin(axis).all() for axis in frame.axes):
        raise InputError(f"As a frame, covariance= needs each {noun}'s label once on both axes.")
    return np.asarray(frame.loc[units, units])


def _root(matrix: Sparse) -> tuple[Sparse, Ints]:
    """A root of the matrix by sparse LDL', and the unit that each column pivots on.

    A ridge allows units that are perfectly tied.
    """
    diagonal = matrix.diagonal()
    refusal = InputError("covariance= is not positive semi-definite.")
    if (diagonal < 0).any() or abs(matrix)[diagonal == 0].sum():
        raise refusal
    shrink = sparse.diags_array(divide(np.ones(1), np.sqrt(diagonal), 0.0))
    correlation = shrink @ matrix @ shrink + 1e-13 * sparse.eye_array(len(diagonal))
    factors = scipy.sparse.linalg.splu(
        correlation.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    pivots = factors.U.diagonal()
    if pivots.min() < -1e-9 or (factors.perm_r != factors.perm_c).any():
        raise refusal
    kept = np.flatnonzero(pivots > 1e-10)
    lower = sparse.csr_array(factors.L)[factors.perm_r][:, kept]
    root = (lower @ sparse.diags_array(np.sqrt(pivots[kept]))).tocsr()
    return scale_rows(root, np.sqrt(diagonal)), inverse(factors.perm_r)[kept]


def bankier(
    problem: Problem, exact: Solution, method: Method, areas: Bools
) -> tuple[Solution, Floats]:
    """The solution by Bankier's method, and what each unit's Λ was multiplied by.

    It halves the Λ of units whose factor is out of bounds and fits again, until none is.
    """
    held = exact.zeroed | (problem.lower == problem.upper)
    lower = constant(method.distance.lowest, problem.n_units)
    upper = constant(np.inf, problem.n_units)
    loose = replace(problem, lower=lower, upper=upper).fixing(held, exact.factors)
    factors, iterations = exact.factors.copy(), np.zeros_like(exact.iterations)
    for _ in range(_BANKIER_ROUNDS):
        solution, fitted = solve(loose, method, areas), areas[problem.unit_area]
        if (solution.verdict != Verdict.SOLVED).any():
            break
        factors[fitted] = solution.factors[fitted]
        iterations += areas
        outside = (factors < problem.lower) | (factors > problem.upper)
        outside &= fitted & (problem.base != 0)
        if not outside.any():
            halving = divide(loose.scale, problem.scale, 1.0)
            return replace(exact, factors=factors, iterations=iterations), halving
        areas = problem.linked_to(any_by(problem.unit_area, outside, problem.n_areas))
        loose = replace(loose, scale=np.where(outside, loose.scale / 2, loose.scale))
    raise ConvergenceError(
        "Bankier's halving did not bring every factor within its bounds, although such weights "
        'exist. Pass bounding="exact".'
    )
