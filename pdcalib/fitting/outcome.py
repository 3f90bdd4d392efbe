"""What a fit came to, measured on the weights that are handed back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, Sparse, divide
from pdcalib.diagnosis.statuses import AreaStatus, TotalStatus
from pdcalib.encoding.encoded import EncodedProblem
from pdcalib.encoding.incidence import IncidenceMatrix
from pdcalib.fitting.gls import Covariance
from pdcalib.fitting.remedies.repair import Donors
from pdcalib.solver.problem import Problem, Solution
from pdcalib.variance.taylor.greg_residuals import GregRegression


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """Weights to be verified. With `encoded`, they may have a column for each replicate."""

    encoded: EncodedProblem
    weights: Floats
    tol: float

    @cached_property
    def incidence(self) -> IncidenceMatrix:
        return self.encoded.incidence

    @cached_property
    def cell_weights(self) -> Floats:
        return self.encoded.to_cells(self.weights)

    @cached_property
    def as_asked(self) -> Problem:
        return self.encoded.problem

    @cached_property
    def gaps(self) -> Floats:
        return self.as_asked.gaps(self.cell_weights)

    @property
    def must_hold(self) -> Bools:
        return np.asarray(self.as_asked.softness == 0)


@dataclass(frozen=True, kw_only=True)
class Outcome(Candidate):
    """
    Attributes
    ----------
    posed, solved : Problem
        As first given to the solver, and as last; `mixing` leads from one to the other.
    face : Problem or None
        On the user's totals, with just the weights that the remedies left to choose from. None if
        the remedies did what other base weights might not have them do.
    weights : (units,)
    donor_weights : (donors,)
    status, done : (areas,)
    given_up : (controls,)
        The remedy that excuses a miss of each total, as a `TotalStatus`.
    """

    posed: Problem
    solved: Problem
    face: Problem | None
    solution: Solution
    status: Ints
    given_up: Ints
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

    @property
    def must_hold(self) -> Bools:
        return np.asarray(self.total_status == TotalStatus.MET)

    @cached_property
    def total_status(self) -> Ints:
        """A total that holds is met, whatever a remedy did to it."""
        asked = self.as_asked
        status = np.where(self.gaps <= self.tol, TotalStatus.MET, self.given_up)
        status[asked.softness > 0] = TotalStatus.SOFT
        status[(self.status == AreaStatus.SKIPPED)[asked.control_area]] = TotalStatus.SKIPPED
        return status

    def regression(self) -> GregRegression:
        """On the totals that hold. One that was relaxed or recoded is not known in advance."""
        mixing = self.mixing
        if mixing is None:
            mixing = sparse.eye_array(self.solved.n_controls, format="csr")
        asked, weights = self.as_asked, self.cell_weights
        excess = mixing.T @ (asked.totals(weights) - asked.targets)
        dust = 1e-6 * (mixing.T @ asked.sizes(weights, asked.targets))
        holding = np.abs(self.solved.beyond_leeway(excess)) <= dust
        # A total that lies inside its range holds nothing back.
        slack = np.all([self.solved.beyond_leeway(excess + s * dust) == 0 for s in (-1, 1)], axis=0)
        excused = np.isin(
            self.total_status, (TotalStatus.MET, TotalStatus.SOFT, TotalStatus.RESCALED)
        )
        kept = np.flatnonzero(
            (holding | (mixing.T @ (1.0 * ~excused) == 0)) & ~(slack & self.solved.is_range)
        )
        root = None if self.covariance is None else self.covariance.root
        problem = self.solved.with_controls(kept)
        if problem.level is not None:
            # The regression is weighted by the base weights as given, so softness must follow.
            problem = replace(
                problem, softness=problem.softness / problem.level[problem.control_area]
            )
        held_ratio = np.where(
            asked.is_range, divide(asked.totals(weights), asked.targets, 1.0), 1.0
        )
        return GregRegression(
            encoded=self.encoded,
            problem=problem,
            mixing=mixing[:, kept],
            root=root,
            weights=self.weights,
            held_ratio=held_ratio,
            target_se=self._target_se(),
        )

    def _target_se(self) -> Floats:
        """The standard error of each soft total, in the units that it is solved in."""
        encoded, controls = self.encoded, self.encoded.controls
        if not controls.se.any():
            return controls.se
        fitted, base = (
            controls.multipliers(encoded.incidence, weights)
            for weights in (self.cell_weights, encoded.problem.base)
        )
        return np.asarray(controls.se * np.abs(np.where(controls.is_ratio, fitted, base)))

    def name_areas(self, marked: Bools) -> str:
        return self.encoded.controls.areas.name(marked)
