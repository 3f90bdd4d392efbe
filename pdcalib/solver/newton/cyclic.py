"""Cyclic coordinate descent (Fagan and Greenberg 1988; Zaslavsky 1988, section 10.2)."""

from __future__ import annotations

import numpy as np

from pdcalib.arrays import Bools, Ints, divide, entry_rows, rank_within, sum_by
from pdcalib.solver.distances import Distance
from pdcalib.solver.newton.iteration import Run
from pdcalib.solver.newton.link import Link, step_lengths
from pdcalib.solver.problem import Problem


def cyclic(problem: Problem, distance: Distance, tol: float, max_cycles: int) -> Run:
    """The run that adjusts one total at a time, by a safeguarded Newton step, until all hold."""
    run, link = Run.start(problem, distance), Link.of(problem, distance)
    turns = [_Turn(problem, link, controls) for controls in _schedule(problem)]
    with np.errstate(all="ignore"):
        for cycle in range(max_cycles + 1):
            converged = run.shortfall(problem)[1] <= tol
            run.converged = converged[problem.area_component]
            if converged.all() or cycle == max_cycles:
                break
            run.iterations += ~run.converged
            for turn in turns:
                turn.take(run, ~converged)
    return run


def _schedule(problem: Problem) -> list[Ints]:
    """Groups of controls that have no unit in common, and so can take their turn together."""
    component = problem.n_areas + problem.control_component
    owner = np.where(problem.shared, component, problem.control_area)
    turn = 2 * rank_within(owner, 2 * problem.n_areas) + problem.shared
    return [np.flatnonzero(turn == value) for value in np.unique(turn)]


class _Turn:
    """One step for each of some controls that have no unit in common."""

    def __init__(self, problem: Problem, link: Link, controls: Ints) -> None:
        columns = problem.matrix[:, controls].tocsr()
        columns.sum_duplicates()
        self._problem, self._controls = problem, controls
        self._units, self._column, self._values = entry_rows(columns), columns.indices, columns.data
        self._link = link.at(self._units)
        self._pull = problem.base[self._units] * self._values
        self._drift = problem.scale[self._units] * self._values

    def take(self, run: Run, active: Bools) -> None:
        problem, controls, column = self._problem, self._controls, self._column
        start, before = run.predictor[self._units], run.factors[self._units]
        softness, count = problem.softness[controls], len(controls)
        lacking = problem.targets[controls] - sum_by(column, self._pull * before, count)
        lacking -= softness * run.multipliers[controls]
        slopes = self._pull * self._drift * self._link.slopes(before, 1e-3)
        step = divide(lacking, sum_by(column, slopes, count) + softness, 0.0)

        def rise(length: np.ndarray) -> np.ndarray:
            run.predictor[self._units] = start + (length * step)[column] * self._drift
            run.factors[self._units] = after = self._link.factors(run.predictor[self._units])
            gained = sum_by(column, self._pull * (after - before), count)
            return np.asarray(step * (gained + softness * length * step))

        moving = active[problem.control_component[controls]]
        length = step_lengths(rise, step * lacking, moving, 0.2)
        run.multipliers[controls] += length * step
