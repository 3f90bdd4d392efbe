"""The failures of a fit, one small problem each, worked out only when asked for."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import chain

import numpy as np
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, Sparse, any_by, constant
from pdcalib.encoding.bounds import Bounds
from pdcalib.encoding.encoded import EncodedProblem
from pdcalib.solver.feasibility import iis_interior, iis_simplex
from pdcalib.solver.feasibility.iis_simplex import as_one_area
from pdcalib.solver.feasibility.optimal_face import priced_miss
from pdcalib.solver.parts import Part, Splitter
from pdcalib.solver.problem import Problem, Solution, Verdict
from pdcalib.solver.solve import Method


@dataclass(frozen=True)
class Attempt:
    """The problem that was last solved; `mixing` leads to it from the user's totals."""

    encoded: EncodedProblem
    problem: Problem
    solution: Solution
    mixing: Sparse | None
    method: Method


@dataclass(frozen=True)
class Failure:
    """An area that fails on its own totals, or linked areas that fail together.

    Controls are numbered as in the part, unless they are called the user's.
    """

    attempt: Attempt
    part: Part
    # Where areas that share totals fail alone too: all of them, with all their totals.
    component: Failure | None = None

    @property
    def encoded(self) -> EncodedProblem:
        return self.attempt.encoded

    @property
    def whole(self) -> Failure:
        """The failure that bounds must be wide enough for: its component's, or itself."""
        return self.component or self

    @property
    def lacks_totals(self) -> bool:
        """Whether some areas' own totals are left out, which makes sums over areas too small."""
        return self.component is not None and bool(self.part.problem.shared.any())

    @cached_property
    def _sources(self) -> sparse.csc_array | None:
        mixing = self.attempt.mixing
        return None if mixing is None else mixing[:, self.part.controls].tocsc()

    def sources(self, control: int) -> Ints:
        """The user's controls that this control adds up."""
        if (mixing := self._sources) is None:
            return self.part.controls[control : control + 1]
        return np.sort(mixing.indices[mixing.indptr[control] : mixing.indptr[control + 1]])

    @cached_property
    def origins(self) -> Ints:
        """The user's control that each control is; -1 for a sum of several."""
        if (mixing := self._sources) is None:
            return self.part.controls
        return np.where(np.diff(mixing.indptr) == 1, mixing.indices[mixing.indptr[:-1]], -1)

    @cached_property
    def held(self) -> Ints:
        """The exact unshared totals of linked areas. They hold, so the others are to blame."""
        problem = self.part.problem
        return np.flatnonzero(~problem.shared & (problem.softness == 0) & problem.shared.any())

    @cached_property
    def is_large(self) -> bool:
        problem = self.part.problem
        if problem.shared.any() or not problem.is_large:
            return problem.is_large
        return as_one_area(problem, np.flatnonzero(problem.softness == 0)).is_large

    @cached_property
    def least_miss(self) -> tuple[Floats, Floats]:
        """The totals' prices, and their values, at the least miss; to about four digits."""
        return priced_miss(self.part.problem, self.attempt.method.workers)

    @cached_property
    def suspects(self) -> Ints:
        """The controls that may be to blame: first those that ask too much, the worst first."""
        problem, (prices, attained) = self.part.problem, self.least_miss
        share = prices * problem.beyond_leeway(problem.targets - attained) / problem.natural_sizes
        candidates = np.setdiff1d(np.flatnonzero(problem.softness == 0), self.held)
        keys = -np.abs(prices).round(6), -share.round(6), (prices < 0) | (share < 1e-6)
        return candidates[np.lexsort([key[candidates] for key in keys])]

    @cached_property
    def lone_conflicts(self) -> tuple[Ints, Floats]:
        """Totals that are out of reach even alone, the worst first, and how far each can go."""
        return iis_simplex.infeasible_alone(self.part.problem, self.attempt.method.aim)

    @property
    def _by_simplex(self) -> bool:
        return not (self.is_large or len(self.held))

    @cached_property
    def conflict(self) -> Ints:
        """A minimal set of controls that cannot hold together (an IIS)."""
        problem, method = self.part.problem, self.attempt.method
        if self._by_simplex:
            return iis_simplex.minimal_conflict(problem, method.aim)
        if not len(self.held) and len(alone := self.lone_conflicts[0]):
            return alone[:1]
        return iis_interior.minimal_conflict(problem, self.held, self.suspects, method)

    def _is_ratio(self, controls: Ints) -> Bools:
        origins = self.origins[controls]
        return self.encoded.controls.is_ratio[origins] & (origins >= 0)

    def targets(self, controls: Ints) -> Floats:
        """The targets as users think of them: a mean as a mean."""
        values = self.encoded.controls.values[self.origins[controls]]
        return np.where(self._is_ratio(controls), values, self.part.problem.targets[controls])

    @cached_property
    def nearest(self) -> Floats:
        """For each control of the conflict, its closest value at which the others can hold."""
        problem, conflict = self.part.problem, self.conflict
        if self._by_simplex:
            nearest = iis_simplex.nearest_totals(problem, conflict)
        else:
            nearest = iis_interior.nearest_totals(problem, self.held, conflict, self.attempt.method)
        for position in np.flatnonzero(self._is_ratio(conflict)):
            nearest[position] = self._nearest_ratio(int(position), self.origins[conflict[position]])
        return nearest

    def _nearest_ratio(self, position: int, control: int) -> float:
        incidence, units = self.encoded.incidence, self.part.units
        holding = np.union1d(self.held, np.delete(self.conflict, position))
        others = self.part.problem.with_controls(holding)
        if incidence.denominators is None or units.max(initial=0) >= incidence.counts.shape[0]:
            return np.nan
        columns = [part[units][:, [control]] for part in (incidence.counts, incidence.denominators)]
        count = others.n_controls + 2
        problem = replace(
            others,
            matrix=sparse.hstack([others.matrix, *columns], format="csr"),
            targets=np.append(others.targets, [0, 0]),
            softness=constant(0, count),
            control_area=np.zeros(count, np.intp),
            shared=np.zeros(count, bool),
            leeway=None if others.leeway is None else np.pad(others.leeway, ((0, 2), (0, 0))),
        )
        return iis_simplex.nearest_ratio(problem, float(self.encoded.controls.ratios[control]))

    @cached_property
    def working_bounds(self) -> Bounds | None:
        """The bounds, widened as little as lets the totals hold; None if none are found."""
        bounds, encoded, problem = self.encoded.bounds, self.encoded, self.part.problem
        borrowed = self.part.units.max(initial=0) >= len(encoded.cell_area)
        unsettled = bounds.trims and not encoded.controls.fixes_mean_weights
        if not bounds.are_set or bounds.has_columns or borrowed or unsettled:
            return None
        floor = 0.0 if bounds.lowest >= 0 else -np.inf
        lower = np.where(encoded.asked_zero[self.part.units], 0.0, floor)
        natural = replace(problem, lower=lower, upper=constant(np.inf, problem.n_units))
        natural = natural.fixing(problem.scale == 0, 1.0)
        exact = np.flatnonzero(problem.softness == 0)
        method = self.attempt.method
        if not iis_interior.is_feasible(natural, exact, method):
            return None
        cells = self.part.units
        units = cells if encoded.cell_sample is None else encoded.cell_sample[cells]
        base = encoded.base[units]
        relative = base if bounds.mean is None else np.nan_to_num(base / bounds.mean[units])
        ends, sides = np.array([*bounds.factor, *bounds.weight, *bounds.trim]), np.tile([-1, 1], 3)
        finite = np.flatnonzero(np.isfinite(ends))
        multipliers = [np.ones(problem.n_units)] * 2 + [base] * 2 + [relative] * 2
        limits = [(multipliers[i], ends[i], sides[i]) for i in finite]
        if not self.is_large:
            moves = iis_simplex.least_widening(natural, limits)
        elif (widening := iis_interior.least_widening(natural, limits, method)) is None:
            return None
        else:
            moves = widening
        for end, move in zip(finite, moves, strict=True):
            if move > 1e-12:
                ends[end] = _rounded_outwards(ends[end] + sides[end] * move, sides[end], floor)
        factor, weight, trim = zip(ends[::2], ends[1::2], strict=True)
        return Bounds(bounds.lowest, factor, weight, trim=trim)


def _rounded_outwards(bound: float, side: int, floor: float) -> float:
    """The bound to five digits, and strictly outside, as the logit distance needs."""
    if abs(bound) < 1e-12:
        return 0.0
    step = 10.0 ** (np.floor(np.log10(abs(bound))) - 4)
    return max(float(f"{side * (np.floor(side * bound / step + 1e-6) + 1) * step:.5g}"), floor)


def failures(attempt: Attempt) -> Iterator[Failure]:
    problem, solution = attempt.problem, attempt.solution
    failing = solution.verdict >= Verdict.INFEASIBLE
    linked = problem.linked_components
    at_fault = failing & (solution.alone | ~linked[problem.area_component])
    split = any_by(problem.area_component, at_fault, problem.n_components) & linked
    splitter = cache(lambda: Splitter(problem))
    whole = cache(lambda component: Failure(attempt, splitter().take(np.array([component]))))
    for part in chain(
        _parts(problem, ~problem.shared, at_fault),
        _parts(problem, problem.shared | ~at_fault[problem.control_area], failing & ~at_fault),
    ):
        component = problem.area_component[part.areas[0]]
        yield Failure(attempt, part, whole(component) if split[component] else None)


def _parts(problem: Problem, kept: Bools, areas: Bools) -> Iterator[Part]:
    """The part for each component of these areas, with only the `kept` controls."""
    if not areas.any():
        return
    controls = np.flatnonzero(kept)
    splitter = Splitter(problem.with_controls(controls))
    for component in splitter.components_of(areas)[:, None]:
        part = splitter.take(component)
        yield replace(part, controls=controls[part.controls])
