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
from pdcalib.encoding.shares import sets_level
from pdcalib.solver.feasibility.consistency import emptied_units
from pdcalib.solver.problem import Problem

# Base weights were never meant to sum to the population if they are off by more than this factor,
# and by this many standard errors of the counts. Both are judgements: an undercount seldom halves
# a total, and chance gives three standard errors in 0.3% of samples.
_OTHER_SCALE, _BEYOND_CHANCE = 2.0, 3


@dataclass(frozen=True)
class Resampled:
    """What differs in replicates, each (units, ...).

    Attributes
    ----------
    base : the weights to be calibrated
    copies : how many times each unit counts, if there are limits on the weights
    earlier : as in `EncodedProblem`
    """

    base: Floats
    copies: Floats | None
    earlier: Floats | None

    def column(self, position: int) -> Resampled:
        copies = None if self.copies is None else np.array(self.copies[:, position])
        earlier = None if self.earlier is None else np.array(self.earlier[:, position])
        return Resampled(np.array(self.base[:, position]), copies, earlier)


@dataclass(frozen=True, kw_only=True)
class EncodedProblem:
    """A `Problem` with its ties to the frame. Its rows are cells: one unit, or identical ones.

    Attributes
    ----------
    base, scale, cell_of_unit : (units,)
    cell_sample : (cells,), one unit of each cell. Both maps are None where every unit is a cell
    asked_zero : (cells,), those in a class whose total is 0
    sampled : (cells,), how many sampled units each is worth; by default, those with a base weight
    members : (cells,), how many units each stands for, if the units are themselves kinds of unit
    earlier : (units,), an earlier step's weights, from which margins of the sample take targets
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
    members: Ints | None = None
    earlier: Floats | None = None

    @classmethod
    def build(cls, **fields: Any) -> EncodedProblem:
        return cls(problem=None, asked_zero=None, **fields).with_base(fields["base"])  # type: ignore[arg-type]

    @property
    def is_merged(self) -> bool:
        return self.cell_of_unit is not None

    @property
    def unit_area(self) -> Ints:
        return np.asarray(self.to_units(self.cell_area))

    @property
    def units_in_cells(self) -> Floats:
        """How many units with a base weight each cell stands for."""
        weighted = self.to_cells(1.0 * (self.base != 0))
        return weighted if self.members is None else weighted * self.members

    def to_cells(self, values: Floats) -> Floats:
        """The sums of values (units, ...) over each cell's units."""
        if self.cell_of_unit is None:
            return values
        if values.ndim == 1:
            return sum_by(self.cell_of_unit, values, len(self.cell_area))
        return np.asarray(indicator(self.cell_of_unit, len(self.cell_area)).T @ values)

    def to_units(self, values: Any) -> Any:
        return values if self.cell_of_unit is None else pick(values, self.cell_of_unit)

    def bounds_in(self, units: Ints, areas: Ints) -> Bounds:
        """The bounds of units lent to other areas, whose mean weight then counts for trimming."""
        bounds = self.bounds.of(units)
        if self.bounds.mean is None:
            return bounds
        mean = np.full(self.problem.n_areas, np.nan)
        mean[self.unit_area] = self.bounds.mean
        return replace(bounds, mean=mean[areas])

    def _one_per_cell(self, values: Floats) -> Floats:
        return values if self.cell_sample is None else pick(values, self.cell_sample)

    def for_replicate(self, replicate: Resampled, mean: Floats | None = None) -> EncodedProblem:
        """The same estimator on a replicate: a unit that counts twice may weigh twice its limit.

        Soft totals are weighed against the whole sample, however many units the replicate omits.
        """
        sampled = self.to_cells(1.0 * (self.base != 0)) if self.controls.se.any() else None
        bounds = replace(self.bounds, mean=mean, copies=replicate.copies)
        encoded = replace(self, bounds=bounds, sampled=sampled, earlier=replicate.earlier)
        return encoded.with_base(replicate.base)

    def with_base(self, base: Floats, controls: Controls | None = None) -> EncodedProblem:
        """The same margins on other base weights, or with other values."""
        cell_base, scale = self.to_cells(base), self._one_per_cell(self.scale)
        controls = (controls or self.controls).on_base(self.incidence, cell_base)
        if self.earlier is not None:
            controls = replace(controls, earlier=self.to_cells(self.earlier))
        bounds = self.bounds if self.cell_sample is None else self.bounds.of(self.cell_sample)
        lower, upper = bounds.factor_range(self._one_per_cell(base))
        placements = (margin.placement() for margin in controls.margins)
        control_area, shared = map(np.concatenate, zip(*placements, strict=True))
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
            problem = _softened(problem, controls, self.incidence, live)
        asked_zero = _asked_zero(problem, controls)
        if self.bounds.lowest < 0 and asked_zero.any():
            # Otherwise weights of both signs could cancel to meet a total of 0.
            problem = replace(problem, lower=np.where(asked_zero, np.maximum(lower, 0), lower))
        if not is_constant(scale):
            problem = problem.fixing(scale == 0, np.clip(1, problem.lower, problem.upper))
        return replace(self, base=base, controls=controls, problem=problem, asked_zero=asked_zero)


def _asked_zero(problem: Problem, controls: Controls) -> Bools:
    """The cells that count towards an exact total of 0, and so must weigh 0."""
    asked = (problem.targets == 0) & (problem.softness == 0) & ~problem.is_range
    asked &= ~controls.is_ratio | ((controls.values == 0) & ~controls.is_mean)
    if not asked.any():
        return np.zeros(problem.n_units, bool)
    zero_totals = replace(problem, targets=1.0 - asked, lower=constant(0, problem.n_units))
    return emptied_units(zero_totals)


def _softened(
    problem: Problem, controls: Controls, incidence: IncidenceMatrix, live: Floats
) -> Problem:
    """The problem with softness: a total's variance over its component's typical fitted weight.

    The sample's own total has a variance of about that weight times the Hessian, so the two are
    weighed by their precision. `live` counts each cell's units that have a base weight.
    """
    component, count = problem.control_component, problem.n_components
    se = controls.se * np.abs(controls.multipliers(incidence, problem.base))
    exact = controls.marked([margin.is_count for margin in controls.margins]) & (se == 0)
    level = _level(problem, controls, se)
    growth = np.where(level != 1, level, _growth(problem, exact))[component]
    weight, units = (sum_by(problem.unit_component, v, count) for v in (np.abs(problem.base), live))
    mean = divide(weight, units)
    typical = np.where(mean > 0, mean, 1.0)[component] * growth
    grows = controls.is_ratio & ~controls.marked([m.kind == "agree" for m in controls.margins])
    return replace(
        problem,
        softness=(se * np.where(grows, growth, 1.0)) ** 2 / typical,
        level=level[problem.area_component] if (level != 1).any() else None,
    )


def _component_sums(problem: Problem, values: Floats, controls: Bools) -> Floats:
    return sum_by(problem.control_component[controls], values[controls], problem.n_components)


def _growth(problem: Problem, counts: Bools) -> Floats:
    """Each component's ratio of what these counts ask for to what the base weights give."""
    wanted = _component_sums(problem, problem.targets, counts)
    before = _component_sums(problem, problem.totals(problem.base), counts)
    return np.where(wanted > 0, divide(wanted, before, 1.0), 1.0)


def _level(problem: Problem, controls: Controls, se: Floats) -> Floats:
    """Each component's factor that brings base weights of another scale to that of the totals.

    Such weights say nothing of the population's size, and must not hold a soft count back.
    """
    fixed = controls.marked([m.basis == "fixed" and m.of is None for m in controls.margins])
    complete = controls.marked([sets_level(m) or m.kind == "share" for m in controls.margins])
    soft = controls.marked([margin.se is not None for margin in controls.margins])
    level = np.ones(problem.n_components)
    # Later, better evidence overrides earlier.
    for counts in (fixed & soft, fixed & complete, complete & ~soft & ~controls.is_ratio):
        wanted, growth = _component_sums(problem, problem.targets, counts), _growth(problem, counts)
        error = divide(np.sqrt(_component_sums(problem, se**2, counts)), wanted, np.inf)
        limit = np.maximum(np.log(_OTHER_SCALE), _BEYOND_CHANCE * error)
        far = np.abs(np.log(np.abs(growth))) > limit
        level = np.where(wanted > 0, np.where(far & (growth > 0), growth, 1.0), level)
    return np.where(_component_sums(problem, se, se > 0) > 0, level, 1.0)
