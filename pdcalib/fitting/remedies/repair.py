"""A fit in the middle of being repaired."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdcalib.arrays import Bools, Ints, max_by
from pdcalib.diagnosis.statuses import TotalStatus
from pdcalib.encoding.encoded import EncodedProblem
from pdcalib.encoding.incidence import IncidenceMatrix
from pdcalib.fitting.remedies.plan import Plan
from pdcalib.solver.problem import Problem, Solution, Verdict
from pdcalib.solver.solve import Method, solve


@dataclass(frozen=True)
class Donors:
    """Borrowed units, which follow the cells in the problem."""

    unit: Ints
    area: Ints
    incidence: IncidenceMatrix


@dataclass
class Repair:
    """
    Attributes
    ----------
    given_up : (user's controls,)
        The remedy that first altered each total, as a `TotalStatus`.
    done : (areas,)
        What was done in each area, in words.
    face : Problem, optional
        After relaxing, one whose solutions are the weights with the least misses.
    """

    encoded: EncodedProblem
    method: Method
    plan: Plan
    solution: Solution
    given_up: Ints
    done: NDArray[Any]
    donors: list[Donors] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    face: Problem | None = None

    @classmethod
    def start(
        cls, encoded: EncodedProblem, method: Method, plan: Plan, solution: Solution
    ) -> Repair:
        given_up = np.full(plan.problem.n_controls, TotalStatus.MET, np.int8)
        return cls(
            encoded, method, plan, solution, given_up, np.full(plan.problem.n_areas, "", object)
        )

    @property
    def failing(self) -> Bools:
        """The areas without weights: those that fail, and those that share totals with them."""
        return self.plan.problem.linked_to(self.solution.verdict >= Verdict.INFEASIBLE)

    @property
    def changed(self) -> Bools:
        """The areas in which some remedy has acted."""
        return np.asarray(self.done != "")

    def undo_where_in_vain(self, first: Solution, posed: Problem, failed: Bools) -> None:
        """An area that was fine until it was pooled with a hopeless one gets its weights back."""
        spared = self.failing & ~posed.linked_to(failed)
        units = np.flatnonzero(spared[posed.unit_area])
        self.solution.factors[units] = first.factors[units]
        self.given_up[spared[posed.control_area]] = TotalStatus.MET
        self.done[spared] = ""

    def extreme(self, max_factor: float | None) -> Bools:
        """Solved areas with a factor above the limit."""
        problem = self.plan.problem
        if max_factor is None:
            return np.zeros(problem.n_areas, bool)
        factors = np.where(problem.base > 0, self.solution.factors, 0.0)
        largest = max_by(problem.unit_area, factors, problem.n_areas)
        return (largest > max_factor * (1 + 1e-9)) & ~self.failing

    def note_extremes(self, max_factor: float | None) -> None:
        if count := int(self.extreme(max_factor).sum()):
            self.remarks.append(
                f"max_factor={max_factor} could not be reached in {count:,} of them."
            )

    def adopt(
        self, plan: Plan, areas: Bools, status: TotalStatus, solved: Solution | None = None
    ) -> None:
        """Go over to `plan`, which differs only in `areas`. Those are solved, unless they are."""
        areas = plan.problem.linked_to(self.plan.problem.linked_to(areas))
        surviving = np.zeros(len(self.given_up), bool)
        surviving[plan.original[plan.original >= 0]] = True
        self.given_up[~surviving & (self.given_up == TotalStatus.MET)] = status
        old, new = self.solution, solved or solve(plan.problem, self.method, areas)
        same = np.flatnonzero(~areas[self.plan.problem.unit_area])
        new.factors[same], new.zeroed[same] = old.factors[same], old.zeroed[same]
        new.verdict[~areas], new.alone[~areas] = old.verdict[~areas], old.alone[~areas]
        new.iterations += old.iterations
        self.plan, self.solution = plan, new

    def record(self, areas: Bools | Ints, words: Any) -> None:
        """`words` is one text, or one per area."""
        before = self.done[areas]
        self.done[areas] = np.where(before == "", "", before + "; ") + words
