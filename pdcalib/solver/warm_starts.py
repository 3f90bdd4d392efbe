"""Solving one problem again for many sets of base weights."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, Sparse, divide, indicator, is_constant, is_sorted
from pdcalib.parallel import Workers
from pdcalib.solver.hessians.inverses import Inverse
from pdcalib.solver.hessians.systems import factoriser
from pdcalib.solver.newton.link import Link
from pdcalib.solver.parts import Part, Splitter
from pdcalib.solver.problem import Problem
from pdcalib.solver.solve import Method

_MAX_STEPS = 60
_COLUMNS_AT_ONCE = 8
_OF_CONTROLS = ("targets", "softness")


@dataclass(frozen=True)
class Variants:
    """How the problem differs from column to column; None where it does not.

    Attributes
    ----------
    bases, lower, upper : (units, columns)
    targets, softness : (controls, columns)
    """

    bases: Floats
    targets: Floats
    softness: Floats | None = None
    lower: Floats | None = None
    upper: Floats | None = None

    def for_part(self, part: Part, columns: slice) -> Variants:
        """The variants of one part, in some columns."""
        selected = {}
        for name in (field.name for field in fields(self)):
            if isinstance(values := getattr(self, name), np.ndarray):
                rows = part.controls if name in _OF_CONTROLS else part.units
                selected[name] = np.ascontiguousarray(values[_as_slice(rows, len(values)), columns])
        return replace(self, **selected)


def _as_slice(rows: Ints, count: int) -> Ints | slice:
    """The `rows`, or if they are all in order a slice, which copies far quicker."""
    return slice(None) if len(rows) == count and is_sorted(rows) else rows


@dataclass(frozen=True)
class Nearby:
    """The solutions of the variants of a problem.

    Attributes
    ----------
    factors : (units, columns)
    multipliers : (controls, columns)
    converged : (areas, columns). Where False, that column needs the full solver.
    """

    factors: Floats
    multipliers: Floats
    converged: Bools


def solve_nearby(
    problem: Problem, method: Method, multipliers: Floats, variants: Variants, areas: Bools
) -> Nearby:
    """Each variant's solution in `areas`, from the full sample's multipliers and its Hessian."""
    count = variants.bases.shape[1]
    nearby = Nearby(
        np.zeros(variants.bases.shape),
        np.zeros(variants.targets.shape),
        np.zeros((problem.n_areas, count), bool),
    )
    splitter = Splitter(problem)
    batches = splitter.batches(areas)
    blocks = [slice(c, c + _COLUMNS_AT_ONCE) for c in range(0, count, _COLUMNS_AT_ONCE)]
    inner = method.workers if len(batches) == 1 else Workers(1, False)

    def solve_batch(components: Ints) -> None:
        part = splitter.take(components)
        chord = _Chord(part.problem, method, multipliers[part.controls])

        def solve_block(block: slice) -> None:
            with np.errstate(all="ignore"):
                solved = chord.run(variants.for_part(part, block))
            nearby.factors[_as_slice(part.units, problem.n_units), block] = solved.factors
            nearby.multipliers[part.controls, block] = solved.multipliers
            nearby.converged[part.areas, block] = solved.converged

        inner.map(solve_block, blocks, "Replicates")

    method.workers.map(solve_batch, batches, "Replicates")
    return nearby


class _Chord:
    """The chord method: Newton's steps, all with the Hessian at the full sample's solution."""

    def __init__(self, problem: Problem, method: Method, multipliers: Floats) -> None:
        self._problem, self._aim, self._multipliers = problem, method.aim, multipliers
        self._link = Link.of(problem, method.distance)
        self._start = method.distance.origin + problem.scale * (problem.matrix @ multipliers)
        slopes = self._link.slopes(self._link.factors(self._start), 1e-3)
        self._inverse: Inverse = factoriser(problem)(problem.base * problem.scale * slopes)
        self._scaled = not (is_constant(problem.scale) and problem.scale[0] == 1)
        self._components = indicator(problem.control_component, problem.n_components).T.tocsr()

    def run(self, variants: Variants) -> Nearby:
        problem, bases, targets = self._problem, variants.bases, variants.targets
        softness = problem.softness[:, None] if variants.softness is None else variants.softness
        # The columns start alike, so unless their limits differ one set of factors serves all.
        predictor = self._start[:, None]
        multipliers = np.repeat(self._multipliers[:, None], bases.shape[1], axis=1)
        link, pace = self._link, _Pace(self._components, problem.control_component)
        if variants.lower is not None and variants.upper is not None:
            link = Link(link.distance, variants.lower.T, variants.upper.T)
            predictor = np.broadcast_to(predictor, bases.shape)
        for step in range(_MAX_STEPS + 1):
            factors = link.factors(predictor)
            weights = factors * bases
            slack = softness * multipliers
            lacking = targets - problem.totals(weights) - slack
            gaps = divide(np.abs(lacking), problem.sizes(weights, targets) + np.abs(slack), 0.0)
            if step == _MAX_STEPS or not pace.is_hopeful(gaps, self._aim).any():
                break
            direction = pace.step(self._inverse(np.nan_to_num(lacking)), lacking)
            multipliers += direction
            change = problem.matrix @ direction
            if self._scaled:
                change *= problem.scale[:, None]
            predictor = np.add(predictor, change, out=change)
        converged = self._components @ (1.0 * ~(gaps <= self._aim)) == 0
        return Nearby(factors, multipliers, converged[problem.area_component])


class _Pace:
    """Scales each component's step by what its last one showed (Barzilai and Borwein 1988).

    Where other units sit on their limits than in the full sample, its Hessian is off by a factor.
    """

    def __init__(self, adding: Sparse, component: Ints) -> None:
        self._adding, self._component = adding, component
        self._last: tuple[Floats, Floats, Floats] | None = None
        self._best: Floats | float = np.inf
        self._waited: Ints | int = 0

    def is_hopeful(self, gaps: Floats, aim: float) -> Bools:
        """Whether each column has yet to converge, and has gained in its last three steps."""
        worst = gaps.max(axis=0, initial=0.0)
        improved = worst < 0.8 * self._best
        self._best = np.where(improved, worst, self._best)
        self._waited = np.where(improved, 0, self._waited + 1)
        return np.asarray((worst > aim) & (self._waited < 3))

    def step(self, direction: Floats, lacking: Floats) -> Floats:
        length = np.ones((self._adding.shape[0], direction.shape[1]))
        if self._last is not None:
            taken, lacked, before = self._last
            expected, gained = (self._adding @ (taken * v) for v in (lacked, lacked - lacking))
            length = np.clip(np.nan_to_num(before * divide(expected, gained, 1.0), nan=1), 0.3, 3)
        self._last = direction * length[self._component], lacking, length
        return self._last[0]
