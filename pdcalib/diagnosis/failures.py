"""The failures of a fit, one small problem each, worked out only when asked for."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, constant
from pdcalib.encoding.bounds import Bounds
from pdcalib.encoding.encoded import EncodedProblem
from pdcalib.solver.feasibility.conflicts import (
    as_one_area,
    is_feasible,
    least_widening,
    minimal_conflict,
    nearest_ratio,
    nearest_totals,
)
from pdcalib.solver.feasibility.programs import Program
from pdcalib.solver.parts import Part, Splitter
from pdcalib.solver.problem import Problem, Verdict
from pdcalib.solver.solve import Method, solve


@dataclass(frozen=True)
class Failure:
    """An area that fails on its own totals, or linked areas that fail together."""

    encoded: EncodedProblem
    part: Part
    tol: float

    @cached_property
    def conflict(self) -> Ints:
        """Controls of the part."""
        return minimal_conflict(self.part.problem, self.tol)

    def targets(self, controls: Ints) -> Floats:
        """Of controls of the part, as the user gave them."""
        own, ids = self.encoded.controls, self.part.controls[controls]
        return np.where(own.is_ratio[ids], own.values[ids], self.part.problem.targets[controls])

    @cached_property
    def nearest(self) -> Floats:
        nearest = nearest_totals(self.part.problem, self.conflict)
        ids = self.part.controls[self.conflict]
        for position in np.flatnonzero(self.encoded.controls.is_ratio[ids]):
            nearest[position] = self._nearest_ratio(int(position), ids[position])
        return nearest

    def _nearest_ratio(self, position: int, control: int) -> float:
        incidence, others = (
            self.encoded.incidence,
            self.part.problem.with_controls(np.delete(self.conflict, position)),
        )
        if (
            incidence.denominators is None
            or self.part.units.max(initial=0) >= incidence.counts.shape[0]
        ):
            return np.nan
        columns = [
            matrix[self.part.units][:, [control]]
            for matrix in (incidence.counts, incidence.denominators)
        ]
        count = others.n_controls + 2
        problem = replace(
            others,
            matrix=sparse.hstack([others.matrix, *columns], format="csr"),
            targets=np.append(others.targets, [0, 0]),
            softness=constant(0, count),
            control_area=np.zeros(count, np.intp),
            shared=np.zeros(count, bool),
        )
        return nearest_ratio(problem, float(self.encoded.controls.values[control]))

    @cached_property
    def working_bounds(self) -> Bounds | None:
        """The least widening of the bounds that lets the totals hold, if any does."""
        bounds, encoded, problem = self.encoded.bounds, self.encoded, self.part.problem
        if not bounds.given:
            return None
        floor = 0.0 if bounds.lowest >= 0 else -np.inf
        lower = np.where(encoded.asked_zero[self.part.units], 0.0, floor)
        natural = replace(problem, lower=lower, upper=constant(np.inf, problem.n_units))
        natural = natural.fixing(problem.scale == 0, 1.0)
        exact = np.flatnonzero(problem.softness == 0)
        if not is_feasible(
            Program.of(as_one_area(natural, exact)), np.arange(len(exact)), self.tol
        ):
            return None
        base = encoded.base[
            self.part.units if encoded.cell_sample is None else encoded.cell_sample[self.part.units]
        ]
        ends = np.array([*bounds.factor, *bounds.weight])
        sides = np.array([-1, 1, -1, 1])
        given = np.flatnonzero(np.isfinite(ends))
        multipliers = [np.ones(problem.n_units)] * 2 + [base] * 2
        moves = least_widening(natural, [(multipliers[i], ends[i], sides[i]) for i in given])
        for end, move in zip(given, moves, strict=True):
            if move > 1e-12:
                ends[end] = _rounded_outwards(ends[end] + sides[end] * move, sides[end], floor)
        return Bounds(bounds.lowest, (ends[0], ends[1]), (ends[2], ends[3]))


def _rounded_outwards(value: float, side: int, floor: float) -> float:
    """To five digits, and strictly outside, as the logit distance needs."""
    if abs(value) < 1e-12:
        return 0.0
    step = 10.0 ** (np.floor(np.log10(abs(value))) - 4)
    return max(float(f"{side * (np.floor(side * value / step + 1e-6) + 1) * step:.5g}"), floor)


def failures(
    encoded: EncodedProblem, problem: Problem, failing: Bools, method: Method
) -> Iterator[Failure]:
    local = np.flatnonzero(~problem.shared)
    alone, at_fault = problem, failing
    if len(local) < problem.n_controls:
        alone = problem.with_controls(local)
        at_fault = failing & (solve(alone, method, failing).verdict >= Verdict.INFEASIBLE)
    yield from _failures(encoded, alone, local, at_fault, method)
    if (failing & ~at_fault).any():
        kept = np.flatnonzero(problem.shared | ~at_fault[problem.control_area])
        yield from _failures(
            encoded, problem.with_controls(kept), kept, failing & ~at_fault, method
        )


def _failures(
    encoded: EncodedProblem, problem: Problem, controls: Ints, areas: Bools, method: Method
) -> Iterator[Failure]:
    splitter = Splitter(problem)
    for cluster in splitter.clusters_of(areas)[:, None]:
        part = splitter.take(cluster)
        yield Failure(encoded, replace(part, controls=controls[part.controls]), method.aim)
