"""Newton's method on the dual, for all components of a problem at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, divide, is_constant, max_by, sum_by
from pdcalib.solver.distances import Distance
from pdcalib.solver.hessians.systems import Factoriser, factoriser
from pdcalib.solver.newton.link import Link, step_lengths
from pdcalib.solver.parts import ByComponent, Part, part_of
from pdcalib.solver.problem import Problem

NEWTON_STEPS = 300
# A component whose gap has not halved in this many steps is handed to the feasibility tests.
_PATIENCE = 6


@dataclass
class Run:
    """The state of an iteration on the dual.

    Attributes
    ----------
    predictor, factors : (units,)
    fading : (units,)
        Units whose factor still fell steeply in the last step: they may be heading for 0.
    multipliers : (controls,)
    converged, iterations : (areas,)
    """

    predictor: Floats
    factors: Floats
    fading: Bools
    multipliers: Floats
    converged: Bools
    iterations: Ints

    @classmethod
    def start(cls, problem: Problem, distance: Distance) -> Run:
        predictor = np.full(problem.n_units, distance.origin)
        if problem.offset is not None:
            predictor += problem.scale * problem.offset
        return cls(
            predictor,
            Link.of(problem, distance).factors(predictor),
            np.zeros(problem.n_units, bool),
            np.zeros(problem.n_controls),
            np.zeros(problem.n_areas, bool),
            np.zeros(problem.n_areas, np.int64),
        )

    def shortfall(self, problem: Problem) -> tuple[Floats, Floats]:
        """What each control still lacks, and the worst relative lack in each component."""
        weights = problem.base * self.factors
        slack = problem.softness * self.multipliers
        lacking = problem.targets - problem.totals(weights) - slack
        sizes = problem.sizes(weights, problem.targets) + np.abs(slack)
        gaps = divide(np.abs(lacking), sizes, 0.0)
        return lacking, max_by(problem.control_component, gaps, problem.n_components)


def newton(
    problem: Problem, distance: Distance, tol: float, max_iter: int, *, patient: bool
) -> Run:
    """The run that ends when the totals hold, or, unless `patient`, when a component stalls."""
    run = Run.start(problem, distance)
    with np.errstate(all="ignore"):
        _iterate(problem, distance, run, tol, range(max_iter), patient)
    return run


def _iterate(
    problem: Problem, distance: Distance, run: Run, tol: float, steps: range, patient: bool
) -> None:
    stepper = _Stepper(problem, distance)
    active = np.ones(problem.n_components, bool)
    best, waited = np.full(problem.n_components, np.inf), np.zeros(problem.n_components, int)
    for step in range(steps.start, steps.stop + 1):
        lacking, gap = run.shortfall(problem)
        run.converged[:] = (gap <= tol)[problem.area_component]
        improved = gap < best / 2
        best, waited = np.where(improved, gap, best), np.where(improved, 0, waited + 1)
        active &= (gap > tol) & (patient | (waited < _PATIENCE))
        if step == steps.stop or not active.any():
            return
        if problem.n_components > 8 and active.mean() < 0.4:
            part = part_of(problem, active[problem.area_component])
            _continue_alone(part, distance, run, tol, range(step, steps.stop), patient)
            return
        run.iterations += active[problem.area_component]
        active &= stepper.advance(run, lacking, gap, active, 0.4 if step < 5 else 0.01, patient)


def _continue_alone(
    part: Part, distance: Distance, run: Run, tol: float, steps: range, patient: bool
) -> None:
    """Go on with one part only, so that the finished components cost nothing."""
    places = {"predictor": part.units, "factors": part.units, "fading": part.units}
    places |= {"multipliers": part.controls, "converged": part.areas, "iterations": part.areas}
    rest = Run(**{name: getattr(run, name)[place] for name, place in places.items()})
    _iterate(part.problem, distance, rest, tol, steps, patient)
    for name, place in places.items():
        getattr(run, name)[place] = getattr(rest, name)


class _Stepper:
    def __init__(self, problem: Problem, distance: Distance) -> None:
        self._problem, self._link = problem, Link.of(problem, distance)
        self._factorise: Factoriser | None = None
        self._scaled = not (is_constant(problem.scale) and problem.scale[0] == 1)
        self._units = ByComponent(problem.unit_component, problem.n_components)

    def advance(
        self, run: Run, lacking: Floats, gap: Floats, active: Bools, overshoot: float, patient: bool
    ) -> Bools:
        """Take one step in the active components; say which of them are worth another."""
        problem, link = self._problem, self._link
        component, count = problem.control_component, problem.n_components
        self._factorise = self._factorise or factoriser(problem)
        residue: Floats | float = 0.0
        if link.lower is not None or link.upper is not None:
            residue = self._units.spread(np.clip(1e-3 * gap, 1e-10, 1e-3))
        curvature = problem.base * link.slopes(run.factors, residue)
        if self._scaled:
            curvature *= problem.scale
        direction = self._factorise(curvature)(np.where(active[component], lacking, 0.0))
        direction[~np.isfinite(direction)] = 0.0
        lever = problem.matrix @ direction
        drift = lever * problem.scale if self._scaled else lever
        descent = sum_by(component, direction * lacking, count)
        stiffness = sum_by(component, problem.softness * direction**2, count)
        predictor, factors = run.predictor, run.factors
        pull = problem.base * lever

        def rise(length: Floats) -> Floats:
            nonlocal predictor, factors
            change = drift if (length == 1).all() else self._units.spread(length) * drift
            predictor = run.predictor + change
            factors = link.factors(predictor)
            return self._units.sum((factors - run.factors) * pull) + length * stiffness

        length = step_lengths(rise, descent, active, overshoot)
        moved = length > 0
        fading = factors < 0.9 * run.factors
        if not moved.all():
            fading = np.where(moved[problem.unit_component], fading, run.fading)
        run.predictor, run.factors, run.fading = predictor, factors, fading
        run.multipliers += length[component] * direction
        if patient:
            return moved
        # Where the ridge, not the units, absorbs nearly all of the descent, totals contradict.
        absorbed = self._units.sum(curvature * lever * lever) + stiffness
        return moved & ((absorbed > 1e-4 * descent) | (gap < 1e-6))
