"""What a fit came to, checked on the weights that are handed back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, Sparse, any_by, divide
from pdcalib.diagnosis.statuses import AreaStatus, TotalStatus
from pdcalib.encoding.bounds import Bounds
from pdcalib.encoding.encoded import EncodedProblem
from pdcalib.encoding.incidence import IncidenceMatrix
from pdcalib.errors import ConvergenceError, InputError, some
from pdcalib.fitting.gls import Covariance
from pdcalib.fitting.ratios import vanished
from pdcalib.fitting.remedies.repair import Donors
from pdcalib.solver.problem import Problem, Solution
from pdcalib.variance.linearisation import Regression


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """
    Attributes
    ----------
    posed, solved : Problem
        As first given to the solver, and as last; `mixing` leads from one to the other.
    weights : (units,)
    donor_weights : (donors,)
    status, done : (areas,)
    total_status : (controls,)
    """

    encoded: EncodedProblem
    posed: Problem
    solved: Problem
    solution: Solution
    weights: Floats
    status: Ints
    total_status: Ints
    mixing: Sparse | None = None
    covariance: Covariance | None = None
    done: NDArray[Any] | None = None
    donors: tuple[Donors, ...] = ()
    donor_weights: Floats | None = None
    remarks: tuple[str, ...] = ()

    @property
    def failing(self) -> Bools:
        return self.status >= AreaStatus.INFEASIBLE

    @cached_property
    def incidence(self) -> IncidenceMatrix:
        return self.encoded.incidence.followed_by([donors.incidence for donors in self.donors])

    @cached_property
    def cell_weights(self) -> Floats:
        """Of the cells and then the donors, summed from the weights that the user gets."""
        cells = self.encoded.to_cells(self.weights)
        return cells if self.donor_weights is None else np.concatenate([cells, self.donor_weights])

    @cached_property
    def as_asked(self) -> Problem:
        """The user's totals, on cells and donors. Only its matrix and targets are meant."""
        problem = self.encoded.problem
        return (
            replace(problem, matrix=self.encoded.controls.matrix(self.incidence))
            if self.donors
            else problem
        )

    @cached_property
    def gaps(self) -> Floats:
        return self.as_asked.gaps(self.cell_weights)

    def regression(self) -> Regression:
        """On the totals that hold. One that was relaxed or recoded is not known in advance."""
        mixing = self.mixing
        if mixing is None:
            mixing = sparse.eye_array(self.solved.n_controls, format="csr")
        asked, weights = self.as_asked, self.cell_weights
        misses = np.abs(mixing.T @ (asked.totals(weights) - asked.targets))
        holding = misses <= 1e-6 * (mixing.T @ asked.sizes(weights, asked.targets))
        excused = np.isin(
            self.total_status, (TotalStatus.MET, TotalStatus.SOFT, TotalStatus.RESCALED)
        )
        kept = np.flatnonzero(holding | (mixing.T @ (1.0 * ~excused) == 0))
        root = None if self.covariance is None else self.covariance.root
        return Regression(self.encoded, self.solved.with_controls(kept), mixing[:, kept], root)

    def name_areas(self, marked: Bools) -> str:
        areas = self.encoded.controls.areas
        named = (f"({areas.describe(area)})" for area in np.flatnonzero(marked))
        return some(named, int(marked.sum())) if areas.names else "the frame"

    def verified(self, bounds: Bounds, tol: float) -> Outcome:
        """Mark the totals that hold, and raise unless every other one was given up on request."""
        asked, weights = self.as_asked, self.cell_weights
        skipped = self.status == AreaStatus.SKIPPED
        status = np.where(self.gaps <= tol, TotalStatus.MET, self.total_status)
        status[asked.softness > 0] = TotalStatus.SOFT
        status[skipped[asked.control_area]] = TotalStatus.SKIPPED
        wrong = any_by(
            asked.control_area, (status == TotalStatus.MET) & ~(self.gaps <= tol), asked.n_areas
        )
        if self.mixing is not None:
            sizes = self.mixing.T @ np.maximum(
                asked.magnitudes.T @ np.abs(weights), np.abs(asked.targets)
            )
            misses = np.abs(self.mixing.T @ asked.totals(weights) - self.solved.targets)
            missed = ~(divide(misses, np.maximum(sizes, np.abs(self.solved.targets)), 0.0) <= tol)
            missed = any_by(
                self.solved.control_area, missed & (self.solved.softness == 0), asked.n_areas
            )
            recoded = any_by(asked.control_area, status == TotalStatus.RECODED, asked.n_areas)
            wrong |= missed & (self.status == AreaStatus.REPAIRED) & ~self.solved.linked_to(recoded)
        if not np.isfinite(self.weights.sum()):
            wrong |= (
                any_by(self.encoded.unit_area, ~np.isfinite(self.weights), asked.n_areas) & ~skipped
            )
        if wrong.any():
            worst = np.nanmax(self.gaps[wrong[asked.control_area]], initial=0)
            raise ConvergenceError(
                f"The weights for {self.name_areas(wrong)} miss a total by {worst:.2g} of its "
                f"size, and tol is {tol:g}. Weights that meet the totals exist; try a larger "
                "max_iter=, a larger tol=, or another distance."
            )
        if bounds.broken_by(self.encoded.base, self.weights):
            raise ConvergenceError("The fitted weights break their bounds.")
        self._check_ratios(status)
        checked = replace(self, total_status=status)
        checked.__dict__.update(gaps=self.gaps, cell_weights=weights)
        return checked

    def _check_ratios(self, status: Ints) -> None:
        encoded, below = self.encoded, self.incidence.denominators
        if below is None:
            return
        gone = vanished(encoded, below.T @ self.cell_weights) & (status == TotalStatus.MET)
        if gone.any():
            margin = encoded.controls.margins[encoded.controls.margin_of[gone.argmax()]]
            areas = any_by(encoded.problem.control_area, gone, len(self.status))
            raise InputError(
                f"The margin {margin.name} holds in {self.name_areas(areas)} only if all its rows "
                "get weight 0. Add a count of those rows to see what it conflicts with."
            )
