"""Following the path to its end, and making the point there exact."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, any_by, constant, divide, is_sorted, max_by, sum_by
from pdcalib.blas import single_threaded_blas
from pdcalib.parallel import Workers
from pdcalib.solver.distances import Distance
from pdcalib.solver.hessians.systems import Factoriser, factoriser
from pdcalib.solver.interior.path import NEAR, Path
from pdcalib.solver.parts import Part, part_of
from pdcalib.solver.problem import Problem
from pdcalib.solver.shared_rows import entrywise

MAX_STEPS = 120
# The relative miss of an exact total that counts as rounding.
EXACT = 2e-12
_WORTH_ZOOMING = 1e-10
_ZOOMED_REACH = 1e3


@dataclass(frozen=True)
class Optimum:
    """The point at which the interior point method ends.

    Attributes
    ----------
    factors : (units,)
    pinned : (units,)
        Units that sit on a limit in every optimal solution.
    multipliers : (controls,)
    converged, steps : (areas,)
    """

    factors: Floats
    pinned: Bools
    multipliers: Floats
    converged: Bools
    steps: Ints

    def adopt(self, part: Part, optimum: Optimum) -> None:
        """Take over the optimum of one part."""
        self.factors[part.units], self.pinned[part.units] = optimum.factors, optimum.pinned
        self.multipliers[part.controls] = optimum.multipliers
        self.converged[part.areas] = optimum.converged
        self.steps[part.areas] += optimum.steps


def minimise(
    problem: Problem, cost: Floats, workers: Workers, *, rough_above: float = np.inf
) -> Optimum:
    """The optimum of a problem that has a solution and no leeway. Costs should be at most 1 or so.

    A linear program whose objective is sure to exceed `rough_above` is solved to four digits only.
    """
    best, gaps = _end_of_path(problem, cost, workers, None, rough_above, MAX_STEPS)
    if not best.converged.all():
        part = part_of(problem, ~best.converged)
        retried, left = _end_of_path(
            part.problem, cost[part.units], workers, None, rough_above, 3 * MAX_STEPS, wary=True
        )
        best.adopt(part, retried)
        gaps[part.areas] = left
    if not problem.softness.any() and (gaps > _WORTH_ZOOMING).any():
        return _zoomed(problem, cost, workers, best, gaps)
    return best


def _zoomed(
    problem: Problem, cost: Floats, workers: Workers, first: Optimum, gaps: Floats
) -> Optimum:
    """The optimum after solving for the change from `first`, magnified until its gap is 1.

    The Hessian's ridge hides a unit that is under a millionth of the others, such as the slack of
    two sums that barely disagree. `gaps` are by area.
    """
    part = part_of(problem, gaps > _WORTH_ZOOMING)
    inexact, start = part.problem, first.factors[part.units]
    size = max_by(inexact.area_component, gaps[part.areas], inexact.n_components)
    step = size[inexact.unit_component]
    below, above = (inexact.lower - start) / step, (inexact.upper - start) / step
    lower, upper = np.maximum(below, -_ZOOMED_REACH), np.minimum(above, _ZOOMED_REACH)
    lacking = inexact.targets - inexact.totals(inexact.base * start)
    targets = lacking / size[inexact.control_component]
    magnified = replace(inexact, lower=lower, upper=upper, targets=targets)
    change, left = _end_of_path(magnified, cost[part.units], workers, None, np.inf, MAX_STEPS)
    better = ~inexact.linked_to(~(change.converged & (left < 1e-3)))
    low, high = (change.pinned & (change.factors == end) for end in (below, above))
    moved = np.clip(start + step * change.factors, inexact.lower, inexact.upper)
    moved = np.select([low, high], [inexact.lower, inexact.upper], moved)
    units, controls = better[inexact.unit_area], better[inexact.control_area]
    first.factors[part.units[units]] = moved[units]
    first.pinned[part.units[units]] = (low | high)[units]
    first.multipliers[part.controls[controls]] = change.multipliers[controls]
    return first


def _end_of_path(
    problem: Problem,
    cost: Floats,
    workers: Workers,
    distance: Distance | None,
    rough_above: float,
    max_steps: int,
    *,
    wary: bool = False,
) -> tuple[Optimum, Floats]:
    """The optimum at the path's end, and each area's gap with its units put on their limits.

    The gap is 0 where the optimum is only rough.
    """
    moving = np.flatnonzero((problem.lower < problem.upper) & (problem.base != 0))
    factors = np.where(problem.base != 0, problem.lower, np.clip(1, problem.lower, problem.upper))
    factors[moving] = 0
    inner = problem
    if len(moving) < problem.n_units:
        left = problem.targets - problem.totals(problem.base * factors)
        inner = replace(problem.with_units(moving), targets=left)
    sizes = problem.natural_sizes
    with np.errstate(all="ignore"), single_threaded_blas():
        path = Path(inner, np.array(cost[moving]), distance, workers.n_jobs, wary=wary)
        if distance is None:
            finish = _linear_finish(inner, path, cost[moving], rough_above)
        else:
            finish = _convex_finish(path)
        done, steps, earlier = _follow(path, finish, workers, max_steps)
        rough = path.gap > 1e-6 * rough_above
        candidates = _candidate_limits(inner, path, earlier, distance)
        factors[moving], snapped, gaps = _made_exact(inner, path, candidates, sizes, ~rough)
    pinned = np.zeros(problem.n_units, bool)
    pinned[moving] = snapped
    component = inner.area_component
    gaps = np.where(np.isfinite(gaps), gaps, 0.0)[component]
    return Optimum(factors, pinned, path.multipliers, done[component], steps[component]), gaps


def closest_weights(
    problem: Problem, distance: Distance, workers: Workers, max_steps: int | None = None
) -> Optimum:
    """The optimum under `distance`, by the interior point method.

    It is slower than Newton, but untroubled by ranges, tight soft totals and extreme factors.
    """
    posed, count = problem.with_leeway_as_units(), problem.n_units
    cost = constant(0, posed.n_units) if posed.offset is None else -posed.base * posed.offset
    steps = max_steps or MAX_STEPS
    first, second = (_resolvable_softness(problem, resolution) for resolution in (1e-10, 1e-8))
    best, _ = _end_of_path(replace(posed, softness=first), cost, workers, distance, np.inf, steps)
    retry = any_by(posed.control_area, first != second, posed.n_areas) & ~best.converged
    if retry.any():
        part = part_of(replace(posed, softness=second), retry)
        retried, _ = _end_of_path(part.problem, cost[part.units], workers, distance, np.inf, steps)
        best.adopt(part, retried)
    return replace(best, factors=best.factors[:count], pinned=best.pinned[:count])


def _resolvable_softness(problem: Problem, resolution: float) -> Floats:
    """The softness, raised in proportion where rounding would swamp it, until it barely counts."""
    if not problem.softness.any():
        return problem.softness
    spread = np.where(problem.lower < problem.upper, np.abs(problem.base) * problem.scale, 0.0)
    diagonal = entrywise(problem.matrix, problem.matrix.data**2).T @ spread
    tightness = divide(diagonal, problem.softness, 0.0)
    component = problem.control_component
    most = max_by(component, tightness, problem.n_components)[component]
    raised = np.minimum(problem.softness * most * resolution, 1e-4 * diagonal)
    return np.asarray(np.maximum(problem.softness, raised))


def _linear_finish(
    problem: Problem, path: Path, cost: Floats, rough_above: float
) -> Callable[[], tuple[Bools, Floats]]:
    """A function that tells which components are done, and the gap that they aim at."""

    def finish() -> tuple[Bools, Floats]:
        squares = problem.softness * path.multipliers**2 / 2
        objective = path.units.dot(cost, path.factors)
        objective += sum_by(problem.control_component, squares, problem.n_components)
        aim = (1e-16 if problem.softness.any() else 1e-12) + 1e-10 * np.abs(objective)
        rough = (objective > rough_above) & (path.gap < 1e-4 * objective) & (path.unmet < 1e-6)
        return rough | ((path.gap <= aim) & (path.unmet < 1e-10) & (path.moved < 1e-9)), aim

    return finish


def _convex_finish(path: Path) -> Callable[[], tuple[Bools, Floats]]:
    least_pull = 1 / path.units.max(divide(np.ones(1), path.pull, 0.0))
    aim = 1e-12 * np.where(least_pull < np.inf, least_pull, 1) * np.maximum(path.units.sizes, 1)
    return lambda: ((path.gap <= aim) & (path.unmet < 1e-10) & (path.moved < 1e-7), aim)


def _follow(
    path: Path, finish: Callable[[], tuple[Bools, Floats]], workers: Workers, max_steps: int
) -> tuple[Bools, Ints, list[Floats]]:
    """Follow the path; return which components finished, their steps, and earlier ratios.

    Those are each limit's room over its price, as it was when the gap was still far from its aim.
    """
    active, steps = path.units.sizes > 0, np.zeros(len(path.gap), np.int64)
    done = ~active
    earlier: list[Floats] = [side.room / side.price for side in path.sides]
    for _ in workers.track(range(max_steps), max_steps, "Linear programs"):
        finished, aim = finish()
        done |= finished & (steps > 0)
        active &= ~done
        if not active.any():
            break
        for side, ratio in zip(path.sides, earlier, strict=True):
            early = side.groups.spread(active & (path.gap > 100 * aim) & (path.gap < 1e9 * aim))
            if early.any():
                np.copyto(ratio, side.room / side.price, where=early)
        steps += active
        active &= path.advance(active, 0.01 * aim)
    near = (path.gap < NEAR * 0.01 * finish()[1]) & (path.unmet < 1e-10) & (path.moved < 1e-5)
    return done | near, steps, earlier


def _candidate_limits(
    problem: Problem, path: Path, earlier: list[Floats], distance: Distance | None
) -> Iterator[Floats]:
    """Ever more careful guesses at the limit that each unit ends on; NaN for none.

    On the way there its room vanishes faster than its price, which needs no scale to see.
    """
    for nearer_than in (1e-3, 1e-6, 1e-9, 0.0):
        limits = np.full(problem.n_units, np.nan)
        for side, before in zip(path.sides, earlier, strict=True):
            limit = (problem.lower if side.sign > 0 else problem.upper)[side.units]
            closing = (side.room / side.price < 0.3 * before) & (side.room < nearer_than)
            if distance is not None:
                closing &= (limit > distance.lowest) | (path.pull[side.units] == 0)
            limits[side.units] = np.where(closing, limit, limits[side.units])
        yield limits


def _made_exact(
    problem: Problem, path: Path, candidates: Iterator[Floats], sizes: Floats, wanted: Bools
) -> tuple[Floats, Bools, Floats]:
    """The factors with units put on their limits, which units those are, and each component's gap.

    The boldest guess is taken for which the other units can make up. The gap is that under the
    boldest of all: where that fails, the limits are in doubt. Among a great many units some always
    are, so a large component reports its best guess.
    """
    factors = path.factors
    best, pinned = np.clip(factors, problem.lower, problem.upper), np.zeros(len(factors), bool)
    least, pending = np.full(problem.n_components, np.inf), wanted.copy()
    boldest = least
    for guess, limits in enumerate(candidates):
        if not pending.any():
            break
        part = part_of(problem, pending[problem.area_component])
        snapped = ~np.isnan(limits[part.units])
        start = np.where(snapped, limits[part.units], factors[part.units])
        exact = part.problem.exact()
        same = exact.n_controls == problem.n_controls and bool(pending.all())
        same = same and is_sorted(part.units) and is_sorted(part.controls)
        exact_sizes = sizes[part.controls[part.problem.softness == 0]]
        trial, gaps = _projected(exact, start, exact_sizes, path.factorise if same else None)
        worst = np.full(problem.n_components, np.inf)
        worst[pending] = max_by(problem.area_component[part.areas], gaps, len(worst))[pending]
        better = (worst < 0.5 * least)[problem.unit_component[part.units]]
        best[part.units[better]], pinned[part.units[better]] = trial[better], snapped[better]
        least = np.fmin(least, worst)
        boldest = boldest if guess else least
        pending &= least > EXACT
    return best, pinned, np.where(problem.large_components, least, boldest)


def _projected(
    problem: Problem, factors: Floats, sizes: Floats, factorise: Factoriser | None
) -> tuple[Floats, Floats]:
    """Factors that meet the totals, each moved in step with its room; and each area's worst gap."""
    factors = np.clip(factors, problem.lower, problem.upper)
    to_limit = np.minimum(factors - problem.lower, problem.upper - factors)
    room = np.minimum(to_limit, 1 + np.abs(factors))
    inverse = None
    for attempt in range(5):
        weights = problem.base * factors
        lacking = problem.targets - problem.totals(weights)
        scale = np.maximum(problem.sizes(weights, problem.targets), 1e-3 * sizes)
        gaps = max_by(problem.control_area, divide(np.abs(lacking), scale, 0.0), problem.n_areas)
        if attempt == 4 or not (gaps > 1e-3 * EXACT).any():
            break
        factorise = factorise or factoriser(problem, reused=True)
        inverse = inverse or factorise(np.abs(problem.base) * room)
        change = np.sign(problem.base) * room * (problem.matrix @ inverse(lacking))
        factors = np.clip(factors + np.nan_to_num(change), problem.lower, problem.upper)
    return factors, gaps
