"""Cutting a problem into independent parts, each a run of whole components."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Grouped, Ints, any_by, is_sorted, max_by, pick, sum_by
from pdcalib.solver.problem import Problem, Solution
from pdcalib.solver.shared_rows import Rows, SharedRows, row_lengths

# Components with more totals than this are too wide for a stack of dense Hessians.
MAX_BATCHED_CONTROLS = 200
# Hessian terms per part: about what stays in the processor's cache.
PART_COST = 600_000
# What the vector operations on one unit are worth, where its Hessian terms are next to free.
_SHARED_ROW_COST = 8.0


@dataclass(frozen=True)
class Part:
    """A problem of its own, sorted by component, and where its pieces stand in the whole."""

    problem: Problem
    units: Ints
    controls: Ints
    areas: Ints

    def read(self, whole: Solution) -> Solution:
        """The part's share of a solution, with no iterations counted."""
        return Solution(
            factors=whole.factors[self.units],
            zeroed=whole.zeroed[self.units],
            multipliers=whole.multipliers[self.controls],
            verdict=whole.verdict[self.areas],
            iterations=np.zeros(len(self.areas), np.int64),
            alone=whole.alone[self.areas],
        )

    def write(self, solution: Solution, into: Solution) -> None:
        """Copy the part's `solution` into that of the whole, and add its iterations."""
        into.factors[self.units] = solution.factors
        into.zeroed[self.units] = solution.zeroed
        into.multipliers[self.controls] = solution.multipliers
        into.alone[self.areas] = solution.alone
        into.verdict[self.areas] = solution.verdict
        into.iterations[self.areas] += solution.iterations


class Splitter:
    """Takes parts out of a problem, each in time proportional to its own size."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._units = Grouped(problem.unit_component, problem.n_components)
        self._controls = Grouped(problem.control_component, problem.n_components)
        self._areas = Grouped(problem.area_component, problem.n_components)
        # Scratch space, safe on threads because parts own disjoint controls and areas.
        self._new_control = np.zeros(problem.n_controls, np.int32)
        self._new_area = np.zeros(problem.n_areas, np.intp)

    def take(self, components: Ints) -> Part:
        whole = self.problem
        units, controls = self._units.of(components), self._controls.of(components)
        areas = self._areas.of(components)
        if whole.n_components == len(components) == 1:
            return Part(whole, units, controls, areas)
        self._new_control[controls] = np.arange(len(controls))
        self._new_area[areas] = np.arange(len(areas))
        problem = Problem(
            matrix=self._rows(units, controls, areas),
            base=pick(whole.base, units),
            lower=pick(whole.lower, units),
            upper=pick(whole.upper, units),
            scale=pick(whole.scale, units),
            unit_area=self._new_area[whole.unit_area[units]],
            targets=whole.targets[controls],
            softness=pick(whole.softness, controls),
            control_area=self._new_area[whole.control_area[controls]],
            shared=whole.shared[controls],
            n_areas=len(areas),
            level=None if whole.level is None else whole.level[areas],
            leeway=None if whole.leeway is None else whole.leeway[controls],
            offset=None if whole.offset is None else whole.offset[units],
        )
        return Part(problem, units, controls, areas)

    def _rows(self, units: Ints, controls: Ints, areas: Ints) -> Rows:
        rows = self.problem.matrix[units]
        if not isinstance(rows, SharedRows):
            entries = rows.data, self._new_control.take(rows.indices), rows.indptr.astype(np.int32)
            return sparse.csr_array(entries, shape=(len(units), len(controls)))
        table, component = rows.control[areas], self.problem.area_component[areas, None]
        # An area with no member in a shared total may lie outside that total's component.
        inside = (table >= 0) & (self.problem.control_component[table] == component)
        table = np.where(inside, self._new_control[table], -1)
        return replace(rows, area=self._new_area[rows.area]).with_table(table, len(controls))

    def components_of(self, areas: Bools | None) -> Ints:
        problem = self.problem
        if areas is None:
            return np.arange(problem.n_components)
        return np.flatnonzero(any_by(problem.area_component, areas, problem.n_components))

    def batches(self, areas: Bools | None = None, budget: float = PART_COST) -> list[Ints]:
        """The components of `areas` in batches of like width, so that padding wastes little."""
        components = self.components_of(areas)
        if len(components) < 2:
            return [components] if len(components) else []
        cost, band = self._costs(components)
        order = np.argsort(band, kind="stable")
        ends = np.cumsum(cost[order])
        alone = cost[order] > budget / 2
        cut = (np.diff(ends // budget) != 0) | (np.diff(band[order]) != 0) | alone[1:] | alone[:-1]
        return np.split(components[order], np.flatnonzero(cut) + 1)

    def _costs(self, components: Ints) -> tuple[Floats, Floats]:
        """Each component's cost in Hessian terms, and its band of width, which a batch shares."""
        problem = self.problem
        if isinstance(problem.matrix, SharedRows):
            blocks = self._areas.counts[components] * problem.matrix.seed.shape[1] ** 2 / 2
            cost = _SHARED_ROW_COST * self._units.counts[components] + blocks
            return cost, np.zeros(len(components))
        entries = row_lengths(problem.matrix)
        terms = sum_by(problem.unit_component, entries * (entries + 1.0) / 2, problem.n_components)
        width = self._controls.counts[components]
        wide = width > MAX_BATCHED_CONTROLS
        cost = terms[components] + np.where(wide, 50 * width, width**2) + 10
        return cost, np.where(wide, 99, np.ceil(3 * np.log2(np.maximum(width, 8))))


def part_of(problem: Problem, areas: Bools) -> Part:
    """The components of `areas` as one part."""
    splitter = Splitter(problem)
    return splitter.take(splitter.components_of(areas))


class ByComponent:
    """Sums, maxima and spreading by component, with shortcuts for one component and for runs."""

    def __init__(self, component: Ints, count: int) -> None:
        self._component, self._count = component, count
        self.sizes = np.bincount(component, minlength=count)
        in_runs = self.sizes.all() and is_sorted(component)
        self._starts = np.cumsum(self.sizes) - self.sizes if in_runs else None

    def spread(self, values: NDArray[Any]) -> NDArray[Any]:
        """Each unit's value, from those of the components; left to broadcast if there is one."""
        if self._count == 1:
            return values
        return values.take(self._component) if self._starts is None else values.repeat(self.sizes)

    def dot(self, first: Floats, second: Floats) -> Floats:
        return np.array([first @ second]) if self._count == 1 else self.sum(first * second)

    def sum(self, values: Floats) -> Floats:
        if self._starts is None:
            return sum_by(self._component, values, self._count)
        return np.add.reduceat(values, self._starts)

    def max(self, values: Floats) -> Floats:
        """Each component's largest value, and at least 0."""
        if self._starts is None:
            return max_by(self._component, values, self._count)
        return np.maximum(np.maximum.reduceat(values, self._starts), 0)
