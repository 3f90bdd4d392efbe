"""A `Problem`, together with what ties it to the user's rows and labels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdcalib.arrays import (
    Bools,
    Floats,
    Ints,
    constant,
    divide,
    indicator,
    is_constant,
    pick,
    sum_by,
)
from pdcalib.columns.units import Units
from pdcalib.encoding.bounds import Bounds
from pdcalib.encoding.controls import Controls
from pdcalib.encoding.incidence import IncidenceMatrix
from pdcalib.encoding.softness import softened
from pdcalib.solver.feasibility.consistency import emptied_units
from pdcalib.solver.problem import Problem


@dataclass(frozen=True, kw_only=True)
class EncodedProblem:
    """The problem has a row for each cell: one unit, or several that are identical.

    Attributes
    ----------
    base, scale, cell_of_unit : (units,)
    cell_sample : (cells,)
        One unit of each cell. Both maps are None where every unit is a cell.
    asked_zero : (cells,)
        Cells in a class whose total is 0.
    sampled : (cells,), optional
        How many sampled units each cell is worth. By default, as many as have a base weight.
    """

    units: Units
    base: Floats
    scale: Floats
    cell_of_unit: Ints | None
    cell_sample: Ints | None
    cell_area: Ints
    controls: Controls
    incidence: IncidenceMatrix
    bounds: Bounds
    notes: list[str]
    problem: Problem
    asked_zero: Bools
    sampled: Floats | None = None

    @classmethod
    def build(cls, **fields: Any) -> EncodedProblem:
        return cls(problem=None, asked_zero=None, **fields).with_base(fields["base"])  # type: ignore[arg-type]

    @property
    def is_merged(self) -> bool:
        return self.cell_of_unit is not None

    @property
    def unit_area(self) -> Ints:
        return np.asarray(self.to_units(self.cell_area))

    def to_cells(self, values: Floats) -> Floats:
        """Sum (units, ...) over the units of each cell."""
        if self.cell_of_unit is None:
            return values
        if values.ndim == 1:
            return sum_by(self.cell_of_unit, values, len(self.cell_area))
        return np.asarray(indicator(self.cell_of_unit, len(self.cell_area)).T @ values)

    def to_units(self, values: Any) -> Any:
        return values if self.cell_of_unit is None else pick(values, self.cell_of_unit)

    def bounds_in(self, units: Ints, areas: Ints) -> Bounds:
        """Of units that are lent to other areas, whose mean weight then counts for trimming."""
        bounds = self.bounds.of(units)
        if self.bounds.mean is None:
            return bounds
        mean = np.full(self.problem.n_areas, np.nan)
        mean[self.unit_area] = self.bounds.mean
        return replace(bounds, mean=mean[areas])

    def _sampled(self, values: Floats) -> Floats:
        return values if self.cell_sample is None else pick(values, self.cell_sample)

    def copies_in(self, bases: Floats) -> Floats:
        """How many times each unit counts in replicates with these base weights (units, ...)."""
        return np.where(self.base != 0, divide(bases.T, self.base), bases.T != 0).T

    def for_replicate(self, base: Floats, mean: Floats | None = None) -> EncodedProblem:
        """The same estimator on a replicate: a unit that counts twice may weigh twice its limit.

        Soft totals are weighed against the whole sample, however many units the replicate omits.
        """
        copies = self.copies_in(base) if self.bounds.on_weights else None
        sampled = self.to_cells(1.0 * (self.base != 0)) if self.controls.se.any() else None
        bounds = replace(self.bounds, mean=mean, copies=copies)
        return replace(self, bounds=bounds, sampled=sampled).with_base(base)

    def with_base(self, base: Floats, controls: Controls | None = None) -> EncodedProblem:
        """The same margins on other base weights, or with other values."""
        cell_base, scale = self.to_cells(base), self._sampled(self.scale)
        controls = (controls or self.controls).on_base(self.incidence, cell_base)
        bounds = self.bounds if self.cell_sample is None else self.bounds.of(self.cell_sample)
        lower, upper = bounds.factor_range(self._sampled(base))
        control_area, shared = controls.placement()
        targets = controls.targets(self.incidence, cell_base)
        problem = Problem(
            matrix=controls.matrix(self.incidence),
            base=cell_base,
            lower=lower,
            upper=upper,
            scale=scale,
            unit_area=self.cell_area,
            targets=targets,
            leeway=controls.leeway(targets),
            softness=constant(0, len(control_area)),
            control_area=control_area,
            shared=shared,
            n_areas=controls.areas.size,
        )
        if any(margin.se is not None for margin in controls.margins):
            live = self.to_cells(1.0 * (base != 0)) if self.sampled is None else self.sampled
            problem = softened(problem, controls, self.incidence, live)
        asked_zero = _asked_zero(problem, controls)
        if self.bounds.lowest < 0 and asked_zero.any():
            # Otherwise weights of both signs could cancel to meet a total of 0.
            problem = replace(problem, lower=np.where(asked_zero, np.maximum(lower, 0), lower))
        if not is_constant(scale):
            problem = problem.fixing(scale == 0, np.clip(1, problem.lower, problem.upper))
        return replace(self, base=base, controls=controls, problem=problem, asked_zero=asked_zero)


def _asked_zero(problem: Problem, controls: Controls) -> Bools:
    asked = (problem.targets == 0) & (problem.softness == 0) & ~problem.is_range
    asked &= ~controls.is_ratio | ((controls.values == 0) & ~controls.is_mean)
    if not asked.any():
        return np.zeros(problem.n_units, bool)
    zero_totals = replace(problem, targets=1.0 - asked, lower=constant(0, problem.n_units))
    return emptied_units(zero_totals)
