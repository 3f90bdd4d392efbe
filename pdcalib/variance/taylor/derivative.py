"""The derivative of one adjustment of the weights (Demnati and Rao 2004).

An adjustment turns weights v into w(v, λ), where λ solves some estimating equations. For a total
Σ w z it has coefficients B = H⁻¹ Σ (∂w/∂λ) z, with H the derivative of the equations in λ. Each
unit's part w z of the total then loses B times what the unit adds to the equations. For plain
calibration that leaves the GREG residual w (z - x'B) of Deville and Särndal (1992).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pdcalib.arrays import Floats, Ints, Sparse, chained, indicator, scale_rows, sum_by
from pdcalib.solver.problem import Problem
from pdcalib.solver.regression import regress


@dataclass(frozen=True)
class EquationTerm:
    """What the units add to the estimating equations: a multiple of `members @ rows`.

    Attributes
    ----------
    members : (units, groups)
    rows : (groups, equations)
    per_copy : (units,)
        The multiple for one more copy of the unit in the sample.
    per_weight : (units,)
        The multiple for one more of the weight v that it comes with.
    of_targets : bool
        Whether this is how the targets move with the sample, as those of `Factors` do.
    """

    members: Sparse
    rows: Sparse
    per_copy: Floats
    per_weight: Floats
    of_targets: bool = False


@dataclass(frozen=True)
class TargetErrors:
    """The covariance L' diag(signs) L of the targets, with `loadings` L as (sources, equations)."""

    loadings: Sparse
    signs: Floats

    @classmethod
    def independent(cls, se: Floats) -> TargetErrors:
        uncertain = np.flatnonzero(se)
        return cls(indicator(uncertain, len(se), se[uncertain]), np.ones(len(uncertain)))

    def __add__(self, other: TargetErrors) -> TargetErrors:
        loadings = sparse.vstack([self.loadings, other.loadings], format="csr")
        return TargetErrors(loadings, np.concatenate([self.signs, other.signs]))

    def through(self, mixing: Sparse) -> TargetErrors:
        """Of the sums of targets that are the columns of `mixing`."""
        return TargetErrors(self.loadings @ mixing, self.signs)

    @property
    def covariance(self) -> Floats:
        return np.asarray((self.loadings.T @ scale_rows(self.loadings, self.signs)).toarray())

    def variance(self, coefficients: Sparse) -> Floats:
        """B' Cov(t) B, for each column B."""
        passed = (self.loadings @ coefficients).tocoo()
        squares = sum_by(passed.col, self.signs[passed.row] * passed.data**2, passed.shape[1])
        return np.maximum(squares, 0)


@dataclass(frozen=True, kw_only=True)
class Derivative:
    """No field has a default, so that no adjustment can leave out a part unawares.

    Attributes
    ----------
    problem : Problem
        H = X' diag(base × scale) X + diag(softness). Its first rows of X are those of the cells.
    cells : (units, cells)
    response : (units,)
        ∂w/∂(x'λ), which is 0 for a weight on its bound.
    root : (units, columns), or None
        That of a non-diagonal Λ, which stands in for `response` where that is not 0.
    slope : (units,)
        ∂w/∂v, with λ held.
    terms : what the units add to the equations
    target_errors : the error of targets that come from outside the sample
    """

    problem: Problem
    cells: Sparse
    response: Floats
    root: Sparse | None
    slope: Floats
    terms: list[EquationTerm]
    target_errors: TargetErrors

    @cached_property
    def cell_rows(self) -> Sparse:
        return self.problem.matrix[: self.cells.shape[1]]

    @cached_property
    def group_rows(self) -> Sparse:
        """(groups, equations), for the groups of all terms."""
        rows = [term.rows for term in self.terms]
        return rows[0] if len(rows) == 1 else sparse.vstack(rows, format="csr")

    @cached_property
    def per_copy(self) -> Sparse:
        """(units, groups)"""
        return side_by_side([scale_rows(term.members, term.per_copy) for term in self.terms])

    @cached_property
    def per_weight(self) -> Sparse:
        """(units, groups)"""
        return side_by_side([scale_rows(term.members, term.per_weight) for term in self.terms])

    @cached_property
    def _responding_cells(self) -> Sparse:
        return scale_rows(self.cells, self.response)

    def cell_moments(self, values: Sparse) -> Sparse:
        """(figures, cells), from z as (figures, units). Times `cell_rows`, it is Σ (∂w/∂λ) z."""
        if self.root is None:
            return chained(values, self._responding_cells)
        responding = scale_rows(self.root, 1.0 * (self.response != 0))
        return (values @ responding) @ self.root.T @ self.cells

    def coefficients(self, values: Sparse) -> Sparse:
        """B as (equations, figures), from z as (units, figures)."""
        moments = self.cell_moments(values.T.tocsr()) @ self.cell_rows
        return regress(self.problem, moments.T.tocsr())

    def with_fixed_targets(self) -> Derivative:
        exact = TargetErrors.independent(np.zeros(self.problem.n_controls))
        terms = [term for term in self.terms if not term.of_targets]
        return replace(self, terms=terms, target_errors=exact)

    def of_units(self, of_cells: Ints) -> Ints:
        return np.asarray(of_cells[self.cells.indices])

    def residual_entries(self, values: Sparse) -> Floats:
        """For each column, about how many entries its residuals take: all of every component."""
        problem = self.problem
        component = self.of_units(problem.unit_component)
        sizes = np.bincount(component, minlength=problem.n_components)
        sizes += np.bincount(problem.control_component, minlength=len(sizes))
        if self.root is not None or problem.n_components == 1:
            return np.full(values.shape[1], sizes.sum(), float)
        touched = abs(values).T.tocsr() @ indicator(component, len(sizes))
        return np.asarray((touched > 0) @ sizes, float)


def side_by_side(blocks: list[Sparse]) -> Sparse:
    return blocks[0] if len(blocks) == 1 else sparse.hstack(blocks, format="csr")
