"""What a fit came to, measured on the weights that are handed back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdcalib.arrays import Bools, Floats, Ints, Sparse
from pdcalib.diagnosis.statuses import AreaStatus, TotalStatus
from pdcalib.encoding.encoded import EncodedProblem
from pdcalib.encoding.incidence import IncidenceMatrix
from pdcalib.fitting.gls import Covariance
from pdcalib.fitting.remedies.choices import Policy
from pdcalib.fitting.remedies.repair import Donors
from pdcalib.solver.distances import Distance
from pdcalib.solver.problem import Problem, Solution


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
    """A fit's weights, with the problem that they solve and all that remedies did to it.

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
    given_up : (controls,), the remedy that excuses a miss of each total, as a `TotalStatus`
    unrecoded : (units,), the weights before they were cut to their bounds, if any were
    halving : (cells,), what Bankier's method multiplied Λ by, if it was used
    """

    posed: Problem
    solved: Problem
    face: Problem | None
    solution: Solution
    status: Ints
    given_up: Ints
    distance: Distance
    policy: Policy
    mixing: Sparse | None = None
    covariance: Covariance | None = None
    done: NDArray[Any] | None = None
    donors: tuple[Donors, ...] = ()
    donor_weights: Floats | None = None
    remarks: tuple[str, ...] = ()
    unrecoded: Floats | None = None
    halving: Floats | None = None

    @property
    def failing(self) -> Bools:
        return self.status >= AreaStatus.INFEASIBLE

    @cached_property
    def incidence(self) -> IncidenceMatrix:
        return self.encoded.incidence.followed_by([donors.incidence for donors in self.donors])

    @cached_property
    def cell_weights(self) -> Floats:
        """The weights of the cells and then the donors, summed from those that the user gets."""
        cells = self.encoded.to_cells(self.weights)
        return cells if self.donor_weights is None else np.concatenate([cells, self.donor_weights])

    @cached_property
    def as_asked(self) -> Problem:
        """The user's totals, on cells and donors. Only its matrix and targets are meant."""
        if not self.donors:
            return self.encoded.problem
        return replace(self.encoded.problem, matrix=self.encoded.controls.matrix(self.incidence))

    @property
    def must_hold(self) -> Bools:
        return np.asarray(self.total_status == TotalStatus.MET)

    @cached_property
    def total_status(self) -> Ints:
        """Each control's `TotalStatus`. A total that holds is met, whatever a remedy did to it."""
        asked = self.as_asked
        status = np.where(self.gaps <= self.tol, TotalStatus.MET, self.given_up)
        status[asked.softness > 0] = TotalStatus.SOFT
        status[(self.status == AreaStatus.SKIPPED)[asked.control_area]] = TotalStatus.SKIPPED
        return status

    def name_areas(self, marked: Bools) -> str:
        return self.encoded.controls.areas.name(marked)
