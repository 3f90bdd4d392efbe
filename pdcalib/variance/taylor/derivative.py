"""The derivative of one adjustment of the weights (Demnati and Rao 2004).

An adjustment turns weights v into w(v, λ), where λ solves some estimating equations. For a total
Σ w z it has coefficients B = H⁻¹ Σ (∂w/∂λ) z, with H the derivative of the equations in λ. Each
unit's part w z of the total then loses B times what the unit adds to the equations. For plain
calibration that leaves the GREG residual w (z - x'B) of Deville and Särndal (1992).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pdcalib.arrays import Floats, Ints, Sparse, chained, indicator, offsets, scale_rows, sum_by
from pdcalib.blas import single_threaded_blas
from pdcalib.margins.reference_surveys import Survey
from pdcalib.solver.problem import Problem
from pdcalib.solver.regression import regress
from pdcalib.variance.caveats import Caveat

_FEW_TOTALS = 2000


@dataclass(frozen=True)
class EquationTerm:
    """What the units add to the estimating equations: a multiple of `members @ rows`.

    Attributes
    ----------
    members : (units, groups)
    rows : (groups, equations)
    per_copy, per_weight : (units,)
        The multiple for one more copy of the unit in the sample, and for one more of its weight v.
    lag : int
        0 for a term of the units that the adjustment keeps. Otherwise it is how the targets move
        with the sample, as that was before this many adjustments, this one included. `per_weight`
        then refers to the weights of that time.
    """

    members: Sparse
    rows: Sparse
    per_copy: Floats
    per_weight: Floats
    lag: int = 0

    @cached_property
    def by_copy(self) -> Sparse:
        return scale_rows(self.members, self.per_copy)

    @cached_property
    def by_weight(self) -> Sparse:
        return scale_rows(self.members, self.per_weight)


@dataclass(frozen=True)
class TargetErrors:
    """The covariance L' diag(signs) L of the targets, with `loadings` L as (sources, equations)."""

    loadings: Sparse
    signs: Floats

    @classmethod
    def independent(cls, se: Floats) -> TargetErrors:
        uncertain = np.flatnonzero(se)
        return cls(indicator(uncertain, len(se), se[uncertain]), np.ones(len(uncertain)))

    @classmethod
    def none(cls, size: int) -> TargetErrors:
        return cls.independent(np.zeros(size))

    def __add__(self, other: TargetErrors) -> TargetErrors:
        loadings = sparse.vstack([self.loadings, other.loadings], format="csr")
        return TargetErrors(loadings, np.concatenate([self.signs, other.signs]))

    def through(self, mixing: Sparse) -> TargetErrors:
        """The errors of the sums of targets that are the columns of `mixing`."""
        return TargetErrors(self.loadings @ mixing, self.signs)

    @property
    def covariance(self) -> Floats:
        return np.asarray((self.loadings.T @ scale_rows(self.loadings, self.signs)).toarray())

    def variance(self, coefficients: Sparse) -> Floats:
        """B' Cov(t) B, for each column B."""
        moves = (self.loadings @ coefficients).tocoo()
        squares = sum_by(moves.col, self.signs[moves.row] * moves.data**2, moves.shape[1])
        return np.maximum(squares, 0)


@dataclass(frozen=True)
class Hessian:
    """H = X' diag(base × scale) X + diag(softness) of a `problem`, whose first rows are the cells.

    The problem's areas tell which equations can be solved apart.
    """

    problem: Problem

    @classmethod
    def diagonal(cls, entries: Floats, cell_rows: Sparse, area: Ints) -> Hessian:
        """A diagonal H, with a cell for each equation. `area` is by cell."""
        nothing = np.zeros(len(entries))
        problem = replace(Problem.single(cell_rows, nothing, nothing), softness=entries)
        return cls(replace(problem, unit_area=area, control_area=area, n_areas=int(area[-1]) + 1))

    @classmethod
    def empty(cls) -> Hessian:
        """The H of an adjustment with one cell and no equations."""
        return cls(Problem.single(sparse.csr_array((1, 0)), np.zeros(1), np.zeros(0)))

    @property
    def size(self) -> int:
        return self.problem.n_controls


@dataclass(frozen=True, kw_only=True)
class Derivative:
    """How the weights of one adjustment respond to the sample.

    Only the last two fields have defaults, so that no adjustment can leave out a part unawares.

    Attributes
    ----------
    cells : (units, cells)
    response : (units,)
        ∂w/∂(x'λ), which is 0 for a weight on its bound.
    root : (units, columns), or None
        That of a non-diagonal Λ, which stands in for `response` where that is not 0.
    slope : (units,)
        ∂w/∂v, with λ held.
    pull : (units,)
        What each unit's own noise counts for in H, which gives its leverage.
    retention : (units,), or None
        If the adjustment drops units, the chance that each one had of being kept.
    terms : what the units add to the equations
    target_errors : the error of targets that come from outside the sample
    from_surveys : that of targets from reference surveys, as loadings (sources, equations)
    unit : if the rows are pieces of the units that were adjusted, the unit of each, or -1
    """

    hessian: Hessian
    cells: Sparse
    response: Floats
    root: Sparse | None
    slope: Floats
    pull: Floats
    retention: Floats | None
    terms: list[EquationTerm]
    target_errors: TargetErrors
    from_surveys: tuple[tuple[Survey, Sparse], ...] = ()
    unit: Ints | None = None

    @cached_property
    def cell_rows(self) -> Sparse:
        return self.hessian.problem.matrix[: self.cells.shape[1]]

    @cached_property
    def _responding_cells(self) -> Sparse:
        return scale_rows(self.cells, self.response)

    def cell_moments(self, values: Sparse) -> Sparse:
        """Σ (∂w/∂(x'λ)) z as (figures, cells), for z as (figures, units)."""
        if self.root is None:
            return chained(values, self._responding_cells)
        responding, on_cells = self._tied_cells
        return values @ responding @ on_cells

    def responses(self, multipliers: Floats) -> Floats:
        """How the weights (units, columns) move with the multipliers (equations, columns)."""
        by_cell = self.cell_rows @ multipliers
        if self.root is None:
            return np.asarray(self._responding_cells @ by_cell)
        responding, on_cells = self._tied_cells
        return np.asarray(responding @ (on_cells @ by_cell))

    @cached_property
    def _tied_cells(self) -> tuple[Sparse, Sparse]:
        """The two factors of `_responding_cells` under a non-diagonal Λ."""
        assert self.root is not None
        cells = (
            self.cells if self.unit is None else scale_rows(self.cells, shares_of_units(self.unit))
        )
        return scale_rows(self.root, 1.0 * (self.response != 0)), (self.root.T @ cells).tocsr()

    def coefficients(self, values: Sparse) -> Sparse:
        """B as (equations, figures), from z as (units, figures)."""
        moments = self.cell_moments(values.T.tocsr()) @ self.cell_rows
        return regress(self.hessian.problem, moments.T.tocsr())

    def with_fixed_targets(self) -> Derivative:
        terms = [term for term in self.terms if not term.lag]
        exact = TargetErrors.none(self.hessian.size)
        return replace(self, terms=terms, target_errors=exact, from_surveys=())

    def of_units(self, of_cells: Ints) -> Ints:
        """Each unit's value, from values by cell."""
        return np.asarray(of_cells[self.cells.indices])

    @property
    def unit_component(self) -> Ints:
        """Each unit's component: the units that its residuals reach."""
        if self.root is not None:
            return np.zeros(len(self.slope), np.intp)
        return self.of_units(self.hessian.problem.unit_component)


def shares_of_units(unit: Ints) -> Floats:
    """One over the number of pieces of each piece's unit, and 0 where that is -1."""
    return np.asarray((unit >= 0) / np.bincount(unit + 1)[unit + 1])


def side_by_side(blocks: list[Sparse]) -> Sparse:
    return blocks[0] if len(blocks) == 1 else sparse.hstack(blocks, format="csr")


class Adjustment(ABC):
    """A step from weights to weights. A fit is a list of them, which linearisation walks back."""

    @abstractmethod
    def derivative(self, *, replicated: bool) -> Derivative:
        """The derivative at its weights. If `replicated`, it omits errors that replicates show."""

    def kinks(self, *, local: bool) -> dict[Caveat, Derivative]:
        """Choices that may fall otherwise in another sample, which no derivative can see.

        The `target_errors` of each say how far such a choice would move the totals. A variance
        is `local` if it looks only close to the sample, as the jackknife and Fay's method do.
        """
        return {}


def reference_errors(derivatives: list[Derivative], *, fewest: bool = False) -> TargetErrors | None:
    """The errors from reference surveys, on the equations of all the derivatives in turn.

    They come from the `fewest` sources, or else in the form that is quickest to use.
    """
    errors = [*errors_by_survey(derivatives, fewest=fewest).values()]
    return sum(errors[1:], errors[0]) if errors else None


def errors_by_survey(
    derivatives: list[Derivative], *, fewest: bool = False
) -> dict[Survey, TargetErrors]:
    starts = offsets(np.array([derivative.hessian.size for derivative in derivatives], np.intp))
    surveys: dict[Survey, Sparse] = {}
    for derivative, start, end in zip(derivatives, starts, starts[1:], strict=False):
        for survey, loadings in derivative.from_surveys:
            placed = loadings @ indicator(np.arange(start, end), int(starts[-1]))
            known = next((other for other in surveys if other.shares_errors_with(survey)), survey)
            surveys[known] = surveys[known] + placed if known in surveys else placed
    return {
        survey: _compact(TargetErrors(summed, survey.signs), fewest=fewest)
        for survey, summed in surveys.items()
    }


def _compact(errors: TargetErrors, *, fewest: bool) -> TargetErrors:
    """The same errors from no more sources than totals, where a survey has one for each PSU.

    That takes time in the cube of the totals, which pays only if it leaves fewer entries.
    """
    sources, totals = errors.loadings.shape
    is_wanted = fewest or errors.loadings.nnz > totals**2
    return diagonalised(errors) if is_wanted and totals <= min(sources, _FEW_TOTALS) else errors


@single_threaded_blas()
def diagonalised(errors: TargetErrors) -> TargetErrors:
    """The same errors from their principal components, all of which have the sign 1."""
    covariance = errors.covariance
    spread = np.sqrt(np.abs(np.diag(covariance)))
    spread[spread == 0] = 1
    values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    real = values > 1e-12 * values.max(initial=0)
    loadings = (vectors[:, real] * np.sqrt(values[real])).T * spread
    return TargetErrors(sparse.csr_array(loadings), np.ones(len(loadings)))
