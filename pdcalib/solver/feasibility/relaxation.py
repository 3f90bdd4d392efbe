"""The weights that miss their totals by least, one priority after another."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, any_by, max_by
from pdcalib.parallel import Workers
from pdcalib.solver.feasibility.consistency import emptied_units, implied_totals
from pdcalib.solver.feasibility.optimal_face import least_misses
from pdcalib.solver.feasibility.shortcuts import plain_run
from pdcalib.solver.merging import merge_alike, merged_if_worth_it
from pdcalib.solver.parts import Part, part_of
from pdcalib.solver.problem import Problem, Solution, Verdict
from pdcalib.solver.solve import Method, for_batches, solve

# Where some miss is worth less than _FAINT of the dearest, all below _SMALL are priced again.
_FAINT, _SMALL = 1e-5, 1e-3


@dataclass(frozen=True)
class Misses:
    """What to minimise: the sum of `cost × |miss|`, or of its squares, in each `tier` from 0 up.

    Totals of a higher `level` cover wider regions.
    """

    tier: Ints
    cost: Floats
    level: Ints
    squared: bool = False


def solve_relaxed(
    problem: Problem, misses: Misses, areas: Bools, method: Method
) -> tuple[Solution, Problem]:
    """The closest weights with the least misses, and a problem that just such weights solve.

    Each tier narrows the problem to its best weights, so the order of ties decides nothing.
    """
    part, solution = part_of(problem, areas), Solution.blank(problem)
    smaller, merged = merge_alike(part.problem)
    controls = part.controls
    tier, cost, level = misses.tier[controls], misses.cost[controls], misses.level[controls]
    narrowing = _Narrowing(smaller, Misses(tier, cost, level, misses.squared), method)
    narrowing.by_levels(np.flatnonzero(smaller.softness == 0), known_to_fail=True)
    closest = solve(narrowing.problem, replace(method, proven=True))
    closest.verdict[narrowing.unsure] = Verdict.UNFINISHED
    closest = replace(closest, factors=closest.factors[merged], zeroed=closest.zeroed[merged])
    part.write(closest, solution)
    face, lower, upper = narrowing.problem, np.array(problem.lower), np.array(problem.upper)
    lower[part.units], upper[part.units] = face.lower[merged], face.upper[merged]
    targets, leeway = problem.targets.copy(), _leeway(problem).copy()
    targets[controls], leeway[controls] = face.targets, _leeway(face)
    return solution, _with_limits(problem, lower, upper, targets, leeway)


class _Narrowing:
    """A problem on its way to having just the best weights as its solutions.

    Attributes
    ----------
    unsure : (areas,), where a linear program did not finish
    """

    def __init__(self, problem: Problem, misses: Misses, method: Method) -> None:
        self.problem = self._posed = problem
        self._misses, self._method = misses, method
        self.unsure = np.zeros(problem.n_areas, bool)

    def by_levels(self, controls: Ints, *, known_to_fail: bool = False) -> None:
        """Settle the narrower regions first, which is cheap because they are small.

        If the widest totals can then hold, no weights do better. If they rank last, they make do
        with what is left. Only otherwise must all be weighed together.
        """
        tier, level = self._misses.tier[controls], self._misses.level[controls]
        widest = level == level.max(initial=0)
        if not widest.all():
            self.by_levels(controls[~widest])
        doubtful = np.ones(self.problem.n_areas, bool)
        if not (known_to_fail and np.array_equal(self.problem.targets, self._posed.targets)):
            doubtful = ~self._narrow(controls, doubtful, self._as_it_holds)
        if not (doubtful.any() and len(controls)):
            return
        if tier[widest].min() <= tier[~widest].max(initial=-1):
            self._undo(doubtful)
            widest[:] = True
        tiers = np.unique(tier[widest])
        for current in self._method.workers.track(tiers, len(tiers), "Relaxing"):
            self._by_tier(controls[tier <= current], int(current), doubtful)

    def _by_tier(self, controls: Ints, tier: int, areas: Bools) -> None:
        misses = self._misses
        cost = np.where(misses.tier == tier, misses.cost, np.inf)
        priced = any_by(self.problem.control_area[controls], cost[controls] < np.inf, len(areas))

        def narrowed(problem: Problem, part_controls: Ints) -> tuple[Problem, Bools]:
            workers = self._method.inside(problem).workers
            by_algebra = _face_by_algebra(problem, cost[part_controls] < np.inf)
            return by_algebra or _best_face(problem, cost[part_controls], misses.squared, workers)

        self.unsure |= ~self._narrow(controls, areas & priced, narrowed)

    def _as_it_holds(self, problem: Problem, _: Ints) -> tuple[Problem, Bools]:
        """The problem with its forced zeros, and the areas in which Newton meets all its totals.

        Ranges are held to their middle, which leaves most room.
        """
        emptied, method = emptied_units(problem), self._method
        held = replace(problem.fixing(emptied, 0), leeway=None)
        holding = plain_run(held, method.distance, method.aim).converged
        return problem.fixing(emptied & holding[problem.unit_area], 0), holding

    def _narrow(
        self,
        controls: Ints,
        areas: Bools,
        narrowed: Callable[[Problem, Ints], tuple[Problem, Bools]],
    ) -> Bools:
        """Narrow the components that `controls` make of `areas`; return the areas that succeed."""
        old, succeeded = self.problem, np.ones(len(areas), bool)
        lower, upper, targets = (np.array(v) for v in (old.lower, old.upper, old.targets))
        leeway = _leeway(old).copy()

        def work(part: Part) -> None:
            problem, part_controls = part.problem, controls[part.controls]
            problem, unit = merged_if_worth_it(problem)
            face, succeeded[part.areas] = narrowed(problem, part_controls)
            lower[part.units], upper[part.units] = face.lower[unit], face.upper[unit]
            targets[part_controls], leeway[part_controls] = face.targets, _leeway(face)

        quiet = replace(self._method.workers, progress=False)
        for_batches(old.with_controls(controls), work, quiet, "", areas)
        self.problem = _with_limits(old, lower, upper, targets, leeway)
        return succeeded

    def _undo(self, areas: Bools) -> None:
        first, now = self._posed, self.problem
        units, controls = areas[now.unit_area], areas[now.control_area]
        self.unsure &= ~areas
        self.problem = _with_limits(
            now,
            np.where(units, first.lower, now.lower),
            np.where(units, first.upper, now.upper),
            np.where(controls, first.targets, now.targets),
            np.where(controls[:, None], _leeway(first), _leeway(now)),
        )


def _with_limits(
    problem: Problem, lower: Floats, upper: Floats, targets: Floats, leeway: Floats
) -> Problem:
    ranges = leeway if leeway.any() else None
    return replace(problem, lower=lower, upper=upper, targets=targets, leeway=ranges)


def _leeway(problem: Problem) -> Floats:
    return np.zeros((problem.n_controls, 2)) if problem.leeway is None else problem.leeway


def _face_by_algebra(problem: Problem, elastic: Bools) -> tuple[Problem, Bools] | None:
    """The face and its areas, if the other totals fix the `elastic` ones, as zones do a region."""
    if not (problem.is_large and problem.shared[elastic].all()):
        return None
    values = implied_totals(problem, ~elastic & ~problem.is_range)
    if np.isnan(values[elastic]).any():
        return None
    targets = np.where(elastic, values, problem.targets)
    leeway = np.where(elastic[:, None], np.inf, _leeway(problem))
    return replace(problem, targets=targets, leeway=leeway), np.ones(problem.n_areas, bool)


def _best_face(
    problem: Problem, cost: Floats, squared: bool, workers: Workers
) -> tuple[Problem, Bools]:
    """The face of the least misses, and the areas that converged.

    Beside billions, the miss of a count is lost in rounding, so it gets a turn of its own.
    """
    first = least_misses(problem, cost, workers, squared=squared)
    worth = np.where(cost < np.inf, cost * problem.natural_sizes, 0.0)
    component = problem.control_component
    dearest = max_by(component, worth, problem.n_components)[component]
    lost = (worth > 0) & (worth < _FAINT * dearest)
    faint = any_by(component, lost, problem.n_components)[component]
    faint &= (worth > 0) & (worth < _SMALL * dearest)
    if squared or not faint.any():
        return first.problem, first.converged
    again = replace(
        first.problem,
        targets=np.where(faint, problem.targets, first.problem.targets),
        leeway=np.where(faint[:, None], _leeway(problem), _leeway(first.problem)),
    )
    face, converged = _best_face(again, np.where(faint, cost, np.inf), squared, workers)
    return face, converged & first.converged
