"""The one problem that every method is turned into, and its solution."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from pdcalib.arrays import (
    Bools,
    Floats,
    Ints,
    Sparse,
    any_by,
    connected_components,
    constant,
    divide,
    entry_rows,
    indicator,
    is_sorted,
    max_by,
    pick,
    sum_by,
)
from pdcalib.solver.shared_rows import Rows, SharedRows, entrywise, row_lengths, stacked

_LARGE = 20_000


class Verdict(IntEnum):
    SOLVED = 0
    UNFINISHED = 1
    INFEASIBLE = 2
    INCONSISTENT = 3


@dataclass(frozen=True)
class Problem:
    """Find factors in [lower, upper], close to 1, with `matrix.T @ (base * factors) == targets`.

    Attributes
    ----------
    matrix : (units, controls)
        An entry may be stored in several pieces, which add up.
    base, lower, upper, scale, unit_area : (units,)
    targets, control_area : (controls,)
    softness : (controls,)
        A total is missed by its softness times its multiplier; 0 makes it exact.
    shared : (controls,)
        Totals that reach beyond `control_area`, which is then any one of their areas.
    level : (areas,), optional
        The factor that distances are measured from, in place of 1.
    leeway : (controls, 2), optional
        How far below and above its target each total may lie, at no cost.
    offset : (units,), optional
        What totals outside the problem add to each unit's `x @ multipliers`.
    """

    matrix: Rows
    base: Floats
    lower: Floats
    upper: Floats
    scale: Floats
    unit_area: Ints
    targets: Floats
    softness: Floats
    control_area: Ints
    shared: Bools
    n_areas: int
    level: Floats | None = None
    leeway: Floats | None = None
    offset: Floats | None = None

    @classmethod
    def single(cls, matrix: Sparse, base: Floats, targets: Floats, lower: float = 0.0) -> Problem:
        """A problem with one area, exact totals and no upper bounds."""
        units, controls = matrix.shape
        return cls(
            matrix=matrix,
            base=base,
            lower=constant(lower, units),
            upper=constant(np.inf, units),
            scale=constant(1, units),
            unit_area=np.zeros(units, np.intp),
            targets=targets,
            softness=constant(0, controls),
            control_area=np.zeros(controls, np.intp),
            shared=np.zeros(controls, bool),
            n_areas=1,
        )

    @property
    def n_units(self) -> int:
        return len(self.base)

    @property
    def n_controls(self) -> int:
        return len(self.targets)

    @cached_property
    def large_components(self) -> Bools:
        """Whether each component is too large for the simplex method to be quick."""
        entries = sum_by(self.unit_component, row_lengths(self.matrix), self.n_components)
        return entries > _LARGE

    @property
    def is_large(self) -> bool:
        """Whether its components are too large for the simplex method to be quick."""
        return bool(self.matrix.nnz > _LARGE * self.n_components)

    @cached_property
    def area_component(self) -> Ints:
        """Each area's component: areas joined by shared totals, which stand or fall together."""
        if not self.shared.any():
            return np.arange(self.n_areas)
        if isinstance(self.matrix, SharedRows):
            area, control = self.matrix.reach()
        else:
            linking = self.shared[self.matrix.indices]
            area = self.unit_area[entry_rows(self.matrix)[linking]]
            control = self.matrix.indices[linking]
        return connected_components(area, self.control_area[control], self.n_areas)

    @cached_property
    def n_components(self) -> int:
        return int(self.area_component.max(initial=-1)) + 1

    @cached_property
    def unit_component(self) -> Ints:
        return self.area_component[self.unit_area] if self.shared.any() else self.unit_area

    @cached_property
    def control_component(self) -> Ints:
        return self.area_component[self.control_area]

    @cached_property
    def transposed(self) -> Any:
        return self.matrix.T

    @cached_property
    def signed(self) -> bool:
        return bool(self.matrix.data.min(initial=0) < 0)

    @cached_property
    def magnitudes(self) -> Rows:
        return entrywise(self.matrix, np.abs(self.matrix.data)) if self.signed else self.matrix

    def totals(self, weights: Floats) -> Floats:
        return np.asarray(self.transposed @ weights)

    def sizes(self, weights: Floats, targets: Floats) -> Floats:
        """What a miss is measured against: the target, or the terms that cancel to give it."""
        if self.signed or not targets.all():
            return np.asarray(np.maximum(np.abs(targets), self.magnitudes.T @ np.abs(weights)))
        return np.abs(targets)

    def gaps(self, weights: Floats) -> Floats:
        """The relative miss of each total."""
        misses = self.beyond_leeway(self.totals(weights) - self.targets)
        return divide(np.abs(misses), self.sizes(weights, self.targets), 0.0)

    def beyond_leeway(self, excess: Floats) -> Floats:
        """The part of each `excess`, a total less its target, that is a miss."""
        if self.leeway is None:
            return excess
        return excess - np.clip(excess, -self.leeway[:, 0], self.leeway[:, 1])

    @property
    def is_range(self) -> Bools:
        if self.leeway is None:
            return np.zeros(self.n_controls, bool)
        return np.asarray(self.leeway.sum(axis=1) > 0)

    def room(self, totals: Floats) -> Floats:
        """How far each total is above its lower edge, and below its upper one, (2, controls)."""
        excess = totals - self.targets
        return np.array([excess, -excess]) + (0.0 if self.leeway is None else self.leeway.T)

    def on_edges(self, totals: Floats, tolerance: Floats | None = None) -> Bools:
        """Whether each range's total is on or past its lower edge, and its upper, (2, controls).

        It is if it has less room than `tolerance`, which by default allows for the solver's
        rounding. So a negative tolerance finds the totals that are clearly outside.
        """
        tolerance = 1e-7 * self.natural_sizes if tolerance is None else tolerance
        return self.is_range & (self.room(totals) < tolerance)

    def held_at(self, ends: Ints) -> Problem:
        """The problem with each range made exact, at its lower (-1) or upper (1) end or target."""
        if self.leeway is None:
            return self
        shift = np.select([ends < 0, ends > 0], [-self.leeway[:, 0], self.leeway[:, 1]])
        return replace(self, targets=self.targets + shift, leeway=None)

    def with_leeway_as_units(self) -> Problem:
        """The problem with no ranges: a last unit, with no distance, takes up each one's leeway."""
        ranged = np.flatnonzero(self.is_range)
        if self.leeway is None or not len(ranged):
            return self if self.leeway is None else replace(self, leeway=None)
        size = self.natural_sizes[ranged]
        below, above = self.leeway[ranged].T / size
        return replace(self, leeway=None).with_slack(ranged, np.ones(len(ranged)), -above, below)

    def with_slack(self, controls: Ints, signs: Floats, lower: Floats, upper: Floats) -> Problem:
        """The problem with a unit for each of `controls`, worth its natural size at factor 1."""
        largest = self.largest_entries[controls]
        rows = indicator(controls, self.n_controls, signs * largest)
        base = self.natural_sizes[controls] / largest
        grown = self.adding_units(rows, base, lower, upper, self.control_area[controls])
        grown.scale[self.n_units :] = np.inf
        return grown

    @cached_property
    def largest_entries(self) -> Floats:
        if isinstance(matrix := self.magnitudes, SharedRows):
            largest = matrix.largest_in_columns()
        else:
            largest = max_by(matrix.indices, matrix.data, matrix.shape[1])
        return np.where(largest > 0, largest, 1.0)

    @cached_property
    def natural_sizes(self) -> Floats:
        """The size of each total before any weights are known; never 0."""
        sizes = np.maximum(np.abs(self.targets), self.magnitudes.T @ np.abs(self.base))
        return np.where(sizes > 0, sizes, 1.0)

    @property
    def linked_components(self) -> Bools:
        """Whether each component has a total that several areas share."""
        return any_by(self.control_component, self.shared, self.n_components)

    def linked_to(self, areas: Bools) -> Bools:
        """The given areas, and all that share a component with one."""
        return any_by(self.area_component, areas, self.n_components)[self.area_component]

    def with_controls(self, controls: Ints) -> Problem:
        if len(controls) == self.n_controls and is_sorted(controls):
            return self
        return replace(
            self,
            matrix=self.matrix[:, controls],
            targets=self.targets[controls],
            softness=pick(self.softness, controls),
            control_area=self.control_area[controls],
            shared=self.shared[controls],
            leeway=None if self.leeway is None else self.leeway[controls],
        )

    def with_units(self, units: Ints) -> Problem:
        return replace(
            self,
            matrix=self.matrix[units],
            base=pick(self.base, units),
            lower=pick(self.lower, units),
            upper=pick(self.upper, units),
            scale=pick(self.scale, units),
            unit_area=self.unit_area[units],
            offset=None if self.offset is None else self.offset[units],
        )

    def adding_units(
        self, rows: Rows, base: Floats, lower: Floats, upper: Floats, area: Ints
    ) -> Problem:
        return replace(
            self,
            matrix=stacked(self.matrix, rows, area),
            base=np.concatenate([self.base, base]),
            lower=np.concatenate([self.lower, lower]),
            upper=np.concatenate([self.upper, upper]),
            scale=np.concatenate([self.scale, np.ones(len(base))]),
            unit_area=np.concatenate([self.unit_area, area]),
            offset=None if self.offset is None else np.pad(self.offset, (0, len(base))),
        )

    def written_out(self) -> Problem:
        """The problem with a sparse matrix, for methods that have no use for shared rows."""
        if isinstance(self.matrix, SharedRows):
            return replace(self, matrix=self.matrix.tocsr())
        return self

    def exact(self) -> Problem:
        """The problem without its soft totals, which have no say in whether a solution exists."""
        if not self.softness.any():
            return self
        return self.with_controls(np.flatnonzero(self.softness == 0))

    def fixing(self, units: Bools, factors: Floats | float) -> Problem:
        """The problem with both limits of `units` set to `factors`."""
        if not units.any():
            return self
        return replace(
            self,
            lower=np.where(units, factors, self.lower),
            upper=np.where(units, factors, self.upper),
        )


@dataclass
class Solution:
    """The solver's answer to a `Problem`. Factors mean something only in areas that are solved.

    Attributes
    ----------
    factors : (units,)
    zeroed : (units,)
        Units that have weight 0 in every solution.
    multipliers : (controls,)
    verdict, iterations : (areas,)
    alone : (areas,)
        Areas that share totals, but fail on their own ones already.
    """

    factors: Floats
    zeroed: Bools
    multipliers: Floats
    verdict: Ints
    iterations: Ints
    alone: Bools

    def widened(self, controls: Ints, count: int) -> Solution:
        """The solution for `count` controls, of which its problem had only `controls`."""
        multipliers = np.zeros(count)
        multipliers[controls] = self.multipliers
        return replace(self, multipliers=multipliers)

    @classmethod
    def blank(cls, problem: Problem) -> Solution:
        return cls(
            factors=np.full(problem.n_units, np.nan),
            zeroed=np.zeros(problem.n_units, bool),
            multipliers=np.zeros(problem.n_controls),
            verdict=np.zeros(problem.n_areas, np.int8),
            iterations=np.zeros(problem.n_areas, np.int64),
            alone=np.zeros(problem.n_areas, bool),
        )
