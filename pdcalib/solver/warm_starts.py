"""Solving one problem again for many sets of base weights."""

from __future__ import annotations

import numpy as np

from pdcalib.arrays import Bools, Floats, any_by, divide, is_constant
from pdcalib.solver.hessians.inverses import Inverse
from pdcalib.solver.hessians.systems import factoriser
from pdcalib.solver.newton.link import Link
from pdcalib.solver.parts import Splitter
from pdcalib.solver.problem import Problem, Solution
from pdcalib.solver.solve import Method
from pdcalib.solver.workers import Workers

_MAX_STEPS = 60
_COLUMNS_AT_ONCE = 8


def solve_nearby(
    problem: Problem, method: Method, full: Solution, bases: Floats, targets: Floats
) -> tuple[Floats, Bools]:
    """Start every column from the full-sample multipliers, and reuse the full-sample Hessian.

    Parameters
    ----------
    bases : (units, columns)
    targets : (controls, columns)

    Returns
    -------
    factors : (units, columns)
    converged : (areas, columns)
        Where False, that column needs the full solver.
    """
    factors = np.empty(bases.shape)
    converged = np.zeros((problem.n_areas, bases.shape[1]), bool)
    splitter = Splitter(problem)
    batches = splitter.batches()
    blocks = [slice(c, c + _COLUMNS_AT_ONCE) for c in range(0, bases.shape[1], _COLUMNS_AT_ONCE)]
    inner = method.workers if len(batches) == 1 else Workers(1, False)

    def solve_batch(clusters: np.ndarray) -> None:
        part = splitter.take(clusters)
        chord = _Chord(part.problem, method, full.multipliers[part.controls])

        def solve_block(block: slice) -> None:
            with np.errstate(all="ignore"):
                found, done = chord.run(bases[part.units, block], targets[part.controls, block])
            factors[part.units, block], converged[part.areas, block] = found, done

        inner.map(solve_block, blocks, "Replicates")

    method.workers.map(solve_batch, batches, "Replicates")
    return factors, converged


class _Chord:
    def __init__(self, problem: Problem, method: Method, multipliers: Floats) -> None:
        self._problem, self._aim, self._multipliers = problem, method.aim, multipliers
        self._link = Link.of(problem, method.distance)
        self._start = method.distance.origin + problem.scale * (problem.matrix @ multipliers)
        slopes = self._link.slopes(self._link.factors(self._start), 1e-3)
        self._inverse: Inverse = factoriser(problem)(problem.base * problem.scale * slopes)
        self._scaled = not (is_constant(problem.scale) and problem.scale[0] == 1)

    def run(self, bases: Floats, targets: Floats) -> tuple[Floats, Bools]:
        problem = self._problem
        predictor = np.repeat(self._start[:, None], bases.shape[1], axis=1)
        multipliers = np.repeat(self._multipliers[:, None], bases.shape[1], axis=1)
        previous = np.full(bases.shape[1], np.inf)
        for step in range(_MAX_STEPS + 1):
            factors = self._link.factors(predictor)
            weights = factors * bases
            slack = problem.softness[:, None] * multipliers
            lacking = targets - problem.totals(weights) - slack
            gaps = divide(np.abs(lacking), problem.sizes(weights, targets) + np.abs(slack), 0.0)
            worst = gaps.max(axis=0, initial=0.0)
            going = (worst > self._aim) & (worst < 0.9 * previous)
            if step == _MAX_STEPS or not going.any():
                break
            previous = np.where(going, worst, 0.0)
            direction = self._inverse(np.where(going, lacking, 0.0))
            multipliers += direction
            drift = problem.matrix @ direction
            predictor += drift * problem.scale[:, None] if self._scaled else drift
        missed = [any_by(problem.control_area, ~(g <= self._aim), problem.n_areas) for g in gaps.T]
        return factors, np.column_stack([~problem.linked_to(areas) for areas in missed])
