"""The linear programs behind feasibility, scaled so that HiGHS can be believed.

Each is separable by component, so one call serves a batch of small areas.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy import sparse

from pdcalib.arrays import Floats, max_by, scale_rows, sum_by
from pdcalib.errors import ConvergenceError
from pdcalib.solver.problem import Problem

_TOLERANCES = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


def minimise(cost: Floats, low: Floats, high: Floats, **constraints: Any) -> Any:
    """scipy's result for a program that is known to have an optimum."""
    bounds = np.column_stack([low, high])
    for options in ({**_TOLERANCES, "presolve": False}, _TOLERANCES, {}):
        optimum = scipy.optimize.linprog(cost, bounds=bounds, options=options, **constraints)
        if optimum.status == 0:
            return optimum
    raise ConvergenceError(f"A feasibility test broke down numerically: {optimum.message}")


def _least_misses(rows: Any, right: Floats, low: Floats, high: Floats) -> Any:
    count, units = rows.shape
    slack = sparse.eye_array(count)
    return minimise(
        np.concatenate([np.zeros(units), np.ones(2 * count)]),
        np.concatenate([low, np.zeros(2 * count)]),
        np.concatenate([high, np.full(2 * count, np.inf)]),
        A_eq=sparse.hstack([sparse.csr_array(rows), slack, -slack]),
        b_eq=right,
    )


def elastic(rows: Any, right: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The misses of least absolute sum, and the dual prices of the totals."""
    if not len(right):
        return right, right
    optimum = _least_misses(rows, right, low, high)
    short, over = optimum.x[len(low) :].reshape(2, -1)
    return short - over, optimum.eqlin.marginals


@dataclass(frozen=True)
class Program:
    """The constraints `rows @ z == right` and `low <= z <= high` of a problem.

    z is a weight over the typical weight of its component.

    Attributes
    ----------
    rows : (controls, units)
        Its largest entry in every row is 1.
    weight_unit : (units,)
    total_unit : (controls,)
        What z = 1, and 1 on the right, stand for.
    """

    rows: sparse.csr_array
    right: Floats
    low: Floats
    high: Floats
    weight_unit: Floats
    total_unit: Floats

    @classmethod
    def of(cls, problem: Problem) -> Program:
        """The scaled program of a problem that has exact totals only."""
        problem, count = problem.written_out(), problem.n_components
        rows = problem.transposed.tocsr()
        rows.sum_duplicates()
        largest = problem.largest_entries
        units = np.maximum(np.bincount(problem.unit_component, minlength=count), 1)
        typical = max_by(problem.control_component, np.abs(problem.targets) / largest, count)
        typical = typical / units
        fallback = sum_by(problem.unit_component, np.abs(problem.base), count) / units
        typical = np.where(typical > 0, typical, np.where(fallback > 0, fallback, 1.0))
        weight_unit = typical[problem.unit_component]
        total_unit = typical[problem.control_component] * largest
        with np.errstate(invalid="ignore"):
            ends = np.array([problem.lower, problem.upper]) * (problem.base / weight_unit)
        ends[:, problem.base == 0] = 0
        low, high = ends.min(axis=0), ends.max(axis=0)
        right = problem.targets / total_unit
        return cls(scale_rows(rows, 1 / largest), right, low, high, weight_unit, total_unit)


def shortfall(rows: Floats, right: Floats, low: Floats, high: Floats, tol: float) -> Floats | None:
    """Prices under which a new unit helps if it earns any; None if the totals can hold."""
    allowed = tol * max(np.abs(right).max(initial=0), 1.0)
    if not rows.shape[1]:
        return None if np.abs(right).sum() <= allowed else right
    if (closest := _by_least_squares(rows, right, low, high, allowed)) is not None:
        return None if closest.holds else closest.miss / np.abs(closest.miss).max()
    misses, prices = elastic(rows, right, low, high)
    return None if np.abs(misses).sum() <= allowed else prices


def find_point(rows: Any, right: Floats, low: Floats, high: Floats, tol: float) -> Floats | None:
    """A z within its limits with `rows @ z == right`, or None; `rows` may be dense or sparse."""
    allowed = tol * max(np.abs(right).max(initial=0), 1.0)
    count, units = rows.shape
    if not units or not count:
        return np.clip(0, low, high) if np.abs(right).sum() <= allowed else None
    is_dense = isinstance(rows, np.ndarray)
    if is_dense and (closest := _by_least_squares(rows, right, low, high, allowed)):
        return closest.point if closest.holds else None
    optimum = _least_misses(rows, right, low, high)
    return optimum.x[:units] if optimum.fun <= allowed else None


class _Closest(NamedTuple):
    point: Floats
    miss: Floats
    holds: bool


def _by_least_squares(
    rows: Floats, right: Floats, low: Floats, high: Floats, allowed: float
) -> _Closest | None:
    """The closest point by non-negative least squares; None if that proves nothing.

    On a small area it is many times quicker than a linear program.
    """
    if not np.isfinite(low).all():
        return None
    capped = np.flatnonzero(high < np.inf)
    system, wanted = rows, right - rows @ low
    if (len(rows) + len(capped)) * (len(low) + len(capped)) > 40_000:
        return None
    if len(capped):
        caps = np.hstack([np.eye(len(low))[capped], np.eye(len(capped))])
        system = np.vstack([np.pad(rows, ((0, 0), (0, len(capped)))), caps])
        wanted = np.concatenate([wanted, (high - low)[capped]])
    try:
        above = scipy.optimize.nnls(system, wanted)[0]
    except RuntimeError:
        return None
    miss = wanted - system @ above
    size = np.abs(miss).sum()
    # The miss is a Farkas certificate if no unit can reduce it.
    if size > allowed and (miss @ system).max() > 1e-9 * size:
        return None
    return _Closest(low + above[: len(low)], miss[: len(rows)], bool(size <= allowed))
