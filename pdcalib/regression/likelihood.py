"""The weighted likelihood of a generalised linear model, and its maximum."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pdcalib.arrays import Bools, Floats, Ints
from pdcalib.parallel import Workers
from pdcalib.regression.families import Family

# A column that the earlier ones give but for this share of its length is collinear, as in R.
_COLLINEAR = 1e-7
# Newton's method stops at this change in the predictors. Under separation, some of them
# grow by 1 in each step, and after 37 their probability is 1 to the last digit.
_LAST_CHANGE, _MOST_STEPS, _MOST_HALVINGS = 1e-7, 30, 20
# Replicates take so many steps together, each with the one information that it starts from.
_SHARED_STEPS, _SHARED_CHANGE = 8, 1e-8
# A replicate has lost a coefficient if it keeps under this share of the information on it.
_LOST = 1e-10
# With this many rows for each coefficient in a part of them, that part's fit makes a good start.
_ROWS_FOR_A_START, _PART = 500, 16
# Up to this many, the products of columns are formed once for all replicates.
_MOST_PRODUCTS = 500


class CollinearError(Exception):
    """The `column` is a sum of multiples of the `others`, which stand before it."""

    def __init__(self, column: int, others: Ints) -> None:
        self.column, self.others = column, others


class SeparationError(Exception):
    """The likelihood rises for ever as these `columns` move, which changes only these `rows`."""

    def __init__(self, columns: Ints, rows: int) -> None:
        self.columns, self.rows = columns, rows


def _summed(work: Callable[[slice], Floats], rows: int, width: int) -> Floats:
    """The sum of what `work` gives for stretches of the rows, which stay in the cache."""

    @np.errstate(all="ignore")
    def quietly(span: slice) -> Floats:
        return work(span)

    return np.asarray(sum(Workers().stretches(quietly, rows, width, 256)))


@dataclass(frozen=True)
class PredictorBasis:
    """A `matrix` (rows, columns), which times `to_basis` is orthonormal under the weights.

    Newton's method works on that basis, where no digits are lost to scales or near collinearity.
    """

    matrix: Floats
    to_basis: Floats
    lengths: Floats

    @classmethod
    def of(cls, matrix: Floats, weights: Floats) -> PredictorBasis:
        (rows, count), roots = matrix.shape, np.sqrt(np.abs(weights) / np.abs(weights).sum())
        parts = Workers().stretches(
            lambda span: np.linalg.qr(matrix[span] * roots[span, None], mode="r"),
            rows,
            2 * count,
            4 * count,
        )
        triangle = np.array(np.linalg.qr(np.vstack([*parts, np.zeros((count, count))]), mode="r"))
        lengths = np.linalg.norm(triangle, axis=0)
        for column in np.flatnonzero(np.abs(triangle.diagonal()) <= _COLLINEAR * lengths)[:1]:
            earlier = slice(column)
            multiples = np.linalg.solve(triangle[earlier, earlier], triangle[earlier, column])
            matters = np.abs(multiples) * lengths[earlier] > 1e-5 * lengths[column]
            raise CollinearError(int(column), np.flatnonzero(matters))
        return cls(matrix, linalg.solve_triangular(triangle, np.eye(count)), lengths)

    def basis(self, span: slice) -> Floats:
        """These rows on the basis, as (columns, rows)."""
        return np.asarray(self.to_basis.T @ self.matrix[span].T)


class _Point(NamedTuple):
    """The log likelihood at a solution on the basis, with its slope and its curvature."""

    likelihood: float
    score: Floats
    information: Floats


@dataclass(frozen=True)
class Likelihood:
    """The rows that are fitted. Solutions are on the basis of the `predictors`."""

    family: Family
    predictors: PredictorBasis
    outcome: Floats
    offset: Floats

    @property
    def size(self) -> int:
        return len(self.predictors.to_basis)

    def at(self, solution: Floats | None, weights: Floats) -> _Point:
        """The point of a solution. For None, it is where each mean is near its outcome."""
        family = self.family
        near = family.start(self.outcome) if solution is None else self.offset

        def work(span: slice) -> Floats:
            basis, outcome, weight = self.predictors.basis(span), self.outcome[span], weights[span]
            predictor = near[span] if solution is None else solution @ basis + near[span]
            mean = family.mean(predictor)
            curvature, residuals = weight * family.variance(mean), weight * (outcome - mean)
            if solution is None:
                residuals += curvature * (predictor - self.offset[span])
            likelihood = weight @ (outcome * predictor - family.cumulant(predictor))
            return np.hstack(
                [likelihood, basis @ residuals, ((basis * curvature) @ basis.T).ravel()]
            )

        likelihood, score, information = np.split(
            _summed(work, len(weights), self.size), [1, 1 + self.size]
        )
        return _Point(likelihood.item(), score, information.reshape(self.size, self.size))

    def maximised(self, weights: Floats, start: Floats | None = None) -> tuple[Floats, Floats]:
        """The solution and its information, by Newton's method. A step too far is halved."""
        solution = self._start(weights) if start is None else start
        point = self.at(solution, weights)
        step: Floats = np.ones(self.size)
        for _ in range(_MOST_STEPS):
            if (proposed := _newton_step(point)) is None:
                break
            step = proposed
            if self.family.is_linear or self._is_settled(step):
                return solution + step, point.information
            for halving in range(_MOST_HALVINGS):
                reached = self.at(moved := solution + step / 2**halving, weights)
                if reached.likelihood >= point.likelihood - 1e-12 * abs(point.likelihood):
                    break
            solution, point = moved, reached
        changes = np.abs(self.predictors.matrix @ (self.predictors.to_basis @ step))[weights != 0]
        moves = np.abs(self.predictors.to_basis @ step) * self.predictors.lengths
        rows = np.count_nonzero(changes > 0.1 * min(changes.max(), 1))
        raise SeparationError(np.flatnonzero(moves > 0.01 * moves.max()), int(rows))

    def _is_settled(self, step: Floats) -> bool:
        # A step's length is the typical change in a predictor, which is never above the largest.
        if np.linalg.norm(step) > _LAST_CHANGE:
            return False
        changes = self.predictors.matrix @ (self.predictors.to_basis @ step)
        return bool(np.abs(changes).max() < 10 * _LAST_CHANGE)

    def _start(self, weights: Floats) -> Floats:
        if len(weights) >= _PART * _ROWS_FOR_A_START * self.size and not self.family.is_linear:
            part = replace(self.predictors, matrix=self.predictors.matrix[::_PART])
            smaller = Likelihood(self.family, part, self.outcome[::_PART], self.offset[::_PART])
            with suppress(SeparationError):
                start, information = smaller.maximised(weights[::_PART])
                if not _is_singular(information):
                    return start
        step = _newton_step(self.at(None, np.abs(weights)))
        return np.zeros(self.size) if step is None else step

    def of_replicates(self, weights: Floats, start: Floats) -> Floats:
        """The solutions (columns, replicates), or NaN, for weights (rows, replicates)."""
        informations = self._informations(weights, start)
        is_lost, solutions = (
            _is_singular(informations),
            np.repeat(start[:, None], weights.shape[1], 1),
        )
        left = np.flatnonzero(~is_lost)
        for _ in range(_SHARED_STEPS):
            if not len(left):
                break
            scores = self._scores(
                solutions[:, left], weights, slice(None) if len(left) == len(is_lost) else left
            )
            steps = np.linalg.solve(informations[left], scores[:, :, None])[:, :, 0].T
            solutions[:, left] += steps
            is_done = (np.linalg.norm(steps, axis=0) < _SHARED_CHANGE) | self.family.is_linear
            left = left[~is_done]
        for column in left:
            try:
                solutions[:, column] = self.maximised(np.array(weights[:, column]), start)[0]
            except SeparationError:
                is_lost[column] = True
        solutions[:, is_lost] = np.nan
        return solutions

    def _informations(self, weights: Floats, solution: Floats) -> Floats:
        """Each replicate's information at this solution, (replicates, columns, columns)."""
        first, second = np.triu_indices(self.size)

        def work(span: slice) -> Floats:
            basis = self.predictors.basis(span)
            variance = self.family.variance(self.family.mean(solution @ basis + self.offset[span]))
            return np.asarray((basis[first] * (basis * variance)[second]) @ weights[span])

        if len(first) > _MOST_PRODUCTS:
            return np.array([self.at(solution, column).information for column in weights.T])
        informations = np.empty((weights.shape[1], self.size, self.size))
        informations[:, first, second] = informations[:, second, first] = _summed(
            work, len(weights), self.size * 4
        ).T
        return informations

    def _scores(self, solutions: Floats, weights: Floats, chosen: Ints | slice) -> Floats:
        """The scores (replicates, columns) of the `chosen` replicates, each at its solution."""

        def work(span: slice) -> Floats:
            basis = self.predictors.basis(span)
            residuals = self.outcome[span] - self.family.mean(
                solutions.T @ basis + self.offset[span]
            )
            residuals *= weights[span][:, chosen].T
            return np.asarray(residuals @ basis.T)

        return _summed(work, len(weights), 2 * solutions.shape[1])


def _newton_step(point: _Point) -> Floats | None:
    with suppress(np.linalg.LinAlgError):
        if np.isfinite(step := np.linalg.solve(point.information, point.score)).all():
            return step
    return None


def _is_singular(informations: Floats) -> Bools:
    sizes = np.abs(np.linalg.eigvalsh(informations))
    return np.asarray(~(sizes.min(axis=-1) > _LOST * sizes.max(axis=-1)))
