"""Weighing totals that have standard errors against the sample."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdcalib.arrays import Bools, Floats, divide, sum_by
from pdcalib.encoding.controls import Controls
from pdcalib.encoding.incidence import IncidenceMatrix
from pdcalib.encoding.shares import sets_level
from pdcalib.solver.problem import Problem

# Base weights that are off by more than this factor were never meant to sum to the population.
_OTHER_SCALE = 2.0


def softened(
    problem: Problem, controls: Controls, incidence: IncidenceMatrix, live: Floats
) -> Problem:
    """The softness is a total's variance over the typical fitted weight of its component.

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


def _sums(problem: Problem, values: Floats, controls: Bools) -> Floats:
    return sum_by(problem.control_component[controls], values[controls], problem.n_components)


def _growth(problem: Problem, counts: Bools) -> Floats:
    """Per component, what these counts ask for over what the base weights give."""
    wanted = _sums(problem, problem.targets, counts)
    before = _sums(problem, problem.totals(problem.base), counts)
    return np.where(wanted > 0, divide(wanted, before, 1.0), 1.0)


def _level(problem: Problem, controls: Controls, se: Floats) -> Floats:
    """Per component, the factor that brings base weights of another scale to that of the totals.

    Such weights say nothing of the population's size, and must not hold a soft count back.
    """
    fixed = controls.marked([m.basis == "fixed" and m.of is None for m in controls.margins])
    complete = controls.marked([sets_level(m) or m.kind == "share" for m in controls.margins])
    soft = controls.marked([margin.se is not None for margin in controls.margins])
    level = np.ones(problem.n_components)
    # Later, better evidence overrides earlier.
    for counts in (fixed & soft, fixed & complete, complete & ~soft & ~controls.is_ratio):
        wanted, growth = _sums(problem, problem.targets, counts), _growth(problem, counts)
        error = divide(np.sqrt(_sums(problem, se**2, counts)), wanted, np.inf)
        far = np.abs(np.log(np.abs(growth))) > np.maximum(np.log(_OTHER_SCALE), 3 * error)
        level = np.where(wanted > 0, np.where(far & (growth > 0), growth, 1.0), level)
    return np.where(_sums(problem, se, se > 0) > 0, level, 1.0)
