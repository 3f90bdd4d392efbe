"""Mehrotra's (1992) predictor and corrector, for all components of a problem at once.

It minimises `cost @ factors`, plus any distance, plus the squared misses of soft totals. The normal
equations are `X' diag(c) X + diag(softness)`, which is the Hessian that Newton inverts.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, divide, max_by
from pdcalib.solver.distances import Distance
from pdcalib.solver.hessians.inverses import Inverse
from pdcalib.solver.hessians.systems import factoriser
from pdcalib.solver.parts import ByComponent
from pdcalib.solver.problem import Problem

# How far to go towards the nearest limit.
_BOLDNESS, _WARY_BOLDNESS = 0.9995, 0.9
# Within this multiple of the least gap, rounding may stop all progress.
NEAR = 1e6


@dataclass
class _Side:
    """The units with a lower limit, or with an upper one: their `room` to it, and its `price`."""

    sign: float
    units: Ints | slice
    groups: ByComponent
    room: Floats
    price: Floats


@dataclass(frozen=True)
class _PrimalDualStep:
    """The changes that a full step would make; `rooms` and `prices` have an array for each side."""

    factors: Floats
    multipliers: Floats
    rooms: list[Floats]
    prices: list[Floats]


class Path:
    """The iterates of the interior point method. A `wary` path is slower, and surer.

    No unit may be fixed or lack a base weight.

    Attributes
    ----------
    gap : (components,)
        How far the objective may still be from its least.
    unmet : (components,)
        The share that is left of the start's misses, primal or dual.
    moved : (components,)
        The relative size of the last step in what is not linear: factors, or else soft totals.
    """

    def __init__(
        self,
        problem: Problem,
        cost: Floats,
        distance: Distance | None,
        n_jobs: int | None,
        *,
        wary: bool,
    ) -> None:
        self._problem, self._cost, self._distance = problem, cost, distance
        self.factorise = factoriser(problem, reused=True, n_jobs=n_jobs)
        count = problem.n_components
        self.units = ByComponent(problem.unit_component, count)
        self.pull = np.abs(problem.base) / problem.scale
        self.factors = _start(problem, self._far_start(wary) if distance is None else 1.0)
        self.multipliers = np.zeros(problem.n_controls)
        self.unmet = np.ones(count)
        self.moved: Floats = np.ones(count)
        # Mehrotra's steps can go round in circles. Once the gap has grown, plain ones take over.
        self._wary = np.full(count, wary)
        self._free = np.flatnonzero(np.isinf(problem.lower) & np.isinf(problem.upper))
        effort = np.abs(cost) if distance is None else self.pull
        level = self.units.max(effort)
        self.sides = [
            side
            for sign, limit in ((1.0, problem.lower), (-1.0, problem.upper))
            if (side := self._side(sign, limit, np.where(level > 0, level, 1.0))) is not None
        ]
        self._pairs = np.maximum(sum(side.groups.sizes for side in self.sides), np.ones(count))
        self.gap = self._gap([s.room for s in self.sides], [s.price for s in self.sides])

    def _far_start(self, wary: bool) -> Floats:
        """Factors that give each unit at least its component's mean weight, or if `wary` its sum.

        The path stalls if a unit must grow far beyond its start, as a rare and light one may.
        """
        weights, real = np.abs(self._problem.base), np.isfinite(self._problem.scale)
        whole = self.units.sum(weights * real)
        level = whole if wary else divide(whole, self.units.sum(1.0 * real), 0.0)
        return np.asarray(np.maximum(self.units.spread(level) * (real | wary) / weights, 1))

    def _side(self, sign: float, limit: Floats, level: Floats) -> _Side | None:
        finite = np.isfinite(limit)
        if not finite.any():
            return None
        units = slice(None) if finite.all() else np.flatnonzero(finite)
        groups = ByComponent(self._problem.unit_component[units], len(level))
        room = sign * (self.factors[units] - limit[units])
        return _Side(sign, units, groups, room, groups.spread(level) / room)

    def _gap(self, rooms: list[Floats], prices: list[Floats]) -> Floats:
        parts = zip(self.sides, rooms, prices, strict=True)
        return sum((s.groups.dot(r, p) for s, r, p in parts), np.zeros(len(self.unmet)))

    def _gap_after(self, step: _PrimalDualStep, primal: Floats, dual: Floats) -> Floats:
        moves = list(zip(self.sides, step.rooms, step.prices, strict=True))
        return self._gap(
            [side.room + side.groups.spread(primal) * room for side, room, _ in moves],
            [side.price + side.groups.spread(dual) * price for side, _, price in moves],
        )

    def advance(self, active: Bools, least_gap: Floats) -> Bools:
        """Take one step in the active components; return which of them could move."""
        problem = self._problem
        gradient, curvature = self._derivatives()
        gradient -= problem.base * (problem.matrix @ self.multipliers)
        reach = problem.base / curvature
        # A component that is done needs no inverse.
        inverse = self.factorise(np.where(self.units.spread(active), problem.base * reach, 0.0))
        lacking = problem.targets - problem.totals(problem.base * self.factors)
        lacking -= problem.softness * self.multipliers
        lacking[~active[problem.control_component]] = 0
        step = self._direction(inverse, reach, lacking, gradient, [])
        if self.sides:
            aims = self._corrections(step, least_gap)
            step = self._direction(inverse, reach, lacking, gradient, aims)
        primal, dual = self._lengths(step, np.where(self._wary, _WARY_BOLDNESS, _BOLDNESS))
        sound = active & np.isfinite(self.units.sum(step.factors) + primal + dual)
        near = (self.gap < NEAR * least_gap) & (self.unmet < 1e-10)
        if (near & sound).any():
            leap = self._gap_after(step, primal, dual) > np.maximum(2 * self.gap, 100 * least_gap)
            sound &= ~(near & leap)
        primal, dual = np.where(sound, primal, 0.0), np.where(sound, dual, 0.0)
        self._take(step, primal, dual, bool(sound.all()))
        return np.asarray(sound & (np.maximum(primal, dual) > 1e-10))

    def _derivatives(self) -> tuple[Floats, Floats]:
        gradient, curvature = self._cost.copy(), np.zeros(len(self.factors))
        if self._distance is not None:
            factors = np.where(self.pull > 0, self.factors, 1.0)
            gradient += self.pull * self._distance.gradient(factors)
            curvature += self.pull / self._distance.slope(factors)
        for side in self.sides:
            curvature[side.units] += side.price / side.room
        if self._distance is None and self._problem.softness.any():
            # Units that move too freely would swell the Hessian's ridge beyond the softness.
            curvature += 1e-9 / (1 + self.factors**2)
        elif len(free := self._free):
            # A unit without limits moves as if it had distant ones.
            mean = np.maximum(self.gap / self._pairs, 1e-6)[self._problem.unit_component[free]]
            distant = 1e-3 * mean / (1 + self.factors[free] ** 2)
            curvature[free] = np.where(curvature[free] > 0, curvature[free], distant)
        return gradient, curvature

    def _direction(
        self, inverse: Inverse, reach: Floats, lacking: Floats, gradient: Floats, aims: list[Floats]
    ) -> _PrimalDualStep:
        """Newton's step. `aims` are what each price becomes if its unit stands still; 0 if none."""
        problem, push = self._problem, gradient / self._problem.base
        for side, aim in zip(self.sides, aims, strict=False):
            push[side.units] -= side.sign * aim / problem.base[side.units]
        multipliers = inverse(lacking + problem.totals(problem.base * reach * push))
        factors = reach * (problem.matrix @ multipliers - push)
        rooms: list[Floats] = [side.sign * factors[side.units] for side in self.sides]
        prices: list[Floats] = [
            -s.price * (1 + room / s.room) for s, room in zip(self.sides, rooms, strict=True)
        ]
        for price, aim in zip(prices, aims, strict=False):
            price += aim
        return _PrimalDualStep(factors, multipliers, rooms, prices)

    def _corrections(self, step: _PrimalDualStep, least_gap: Floats) -> list[Floats]:
        """The `aims` of Mehrotra's corrector, after the predictor `step`."""
        primal, dual = self._lengths(step, 1.0)
        reached = self._gap_after(step, primal, dual)
        centring = np.clip(divide(reached, self.gap, 0.0) ** 3, np.where(self._wary, 0.15, 1e-4), 1)
        # After a short predictor, its second-order term describes no step that will be taken.
        trust = np.where(np.minimum(primal, dual) < 0.1, primal * dual, 1.0) * ~self._wary
        mean = np.maximum(centring * self.gap, least_gap) / self._pairs
        return [
            (side.groups.spread(mean) - side.groups.spread(trust) * room * price) / side.room
            for side, room, price in zip(self.sides, step.rooms, step.prices, strict=True)
        ]

    def _lengths(self, step: _PrimalDualStep, boldness: Floats | float) -> tuple[Floats, Floats]:
        """Each component's primal and dual step length, at most `boldness` of the way."""
        primal, dual = np.zeros((2, len(self.gap)))
        for side, room, price in zip(self.sides, step.rooms, step.prices, strict=True):
            primal = np.maximum(primal, side.groups.max(-room / side.room) / boldness)
            dual = np.maximum(dual, side.groups.max(-price / side.price) / boldness)
        if self._distance is not None:
            # The distance's own curvature changes quickly near its ends.
            for end in filter(np.isfinite, (self._distance.lowest, self._distance.highest)):
                closing = divide(step.factors, end - self.factors, 0.0) * (self.pull > 0)
                primal = np.maximum(primal, self.units.max(closing) / 0.9)
        if self._distance is not None or self._problem.softness.any():
            primal = dual = np.maximum(primal, dual)
        return 1 / np.maximum(primal, 1), 1 / np.maximum(dual, 1)

    def _take(self, step: _PrimalDualStep, primal: Floats, dual: Floats, all_sound: bool) -> None:
        def scaled(length: Floats, change: Floats) -> Floats:
            return length * change if all_sound else np.where(length > 0, length * change, 0.0)

        change = scaled(self.units.spread(primal), step.factors)
        self.factors += change
        self.multipliers += scaled(dual[self._problem.control_component], step.multipliers)
        for side, room, price in zip(self.sides, step.rooms, step.prices, strict=True):
            side.room = side.room + scaled(side.groups.spread(primal), room)
            side.price = side.price + scaled(side.groups.spread(dual), price)
        gap = self._gap([s.room for s in self.sides], [s.price for s in self.sides])
        self._wary |= (gap > 1.01 * self.gap) & (self.unmet < 1e-3)
        self.gap = gap
        self.unmet *= 1 - np.minimum(primal, dual)
        if self._distance is not None:
            np.clip(self.factors, self._problem.lower, self._problem.upper, out=self.factors)
            relative = np.abs(change) / (np.abs(self.factors) + 1e-6) * (self.pull > 0)
            self.moved = np.where(primal > 0, self.units.max(relative) / primal, self.moved)
        else:
            problem = self._problem
            relative = np.abs(problem.softness * step.multipliers) / problem.natural_sizes
            self.moved = max_by(problem.control_component, relative, len(gap))


def _start(problem: Problem, far: Floats | float) -> Floats:
    """Factors well inside their limits and near 1, or near `far` where there is no upper limit."""
    margin = np.minimum(0.25 * (problem.upper - problem.lower), 0.5)
    wanted = np.where(np.isinf(problem.upper), far, 1.0)
    return np.clip(wanted, problem.lower + margin, problem.upper - margin)
