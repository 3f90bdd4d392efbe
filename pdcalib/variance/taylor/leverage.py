"""How much of the variance the residuals keep, where a calibration has few rows for each total.

A regression fits part of the noise. For independent noise, the estimated variance of a total is too
small by tr(H⁻¹ Cov(X)), with the covariance as the design estimates it. Where each unit is a PSU,
that is Σ w² h for the leverages h, which is the bias that HC2 corrects (MacKinnon and White 1985).
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pdcalib.arrays import (
    Floats,
    Ints,
    Sparse,
    divide,
    first_of,
    indicator,
    scale_rows,
    squared_entries,
    sum_by,
)
from pdcalib.columns.codes import group
from pdcalib.design.stages import Draw
from pdcalib.solver.problem import Problem
from pdcalib.solver.regression import hat_diagonal, hessian_diagonal
from pdcalib.variance.taylor.derivative import Derivative

# Residuals that keep this share of the variance are taken as they are, as in the textbook. It is a
# judgement: ordinary fits keep the textbook's error, which is then at most 11% too small.
ENOUGH = 0.8
_WIDEST = 2000


def kept_shares(
    derivative: Derivative, position: int, weights: Floats, draws: list[Draw]
) -> Floats | None:
    """The share of variance that residuals keep in each unit's area; None if all keep enough."""
    problem = derivative.hessian.problem
    if not problem.n_controls or not draws or not derivative.pull.any():
        return None
    # Totals that span so many areas have rows enough.
    if (too_wide := _is_wide(problem) & problem.shared).any():
        problem = problem.with_controls(np.flatnonzero(~too_wide))
    area = derivative.of_units(problem.unit_area)
    fpc = np.sum([draw.stage.fpc[draw.psu] * (draw.psu >= 0) for draw in draws], axis=0)
    whole = sum_by(area, fpc * weights**2, problem.n_areas)
    parts = []
    for draw in draws:
        pull = np.abs(derivative.pull)
        if derivative.retention is not None and draw.position < position:
            # The targets, which come from the units before the phase, give the rest back.
            pull = pull * (1 - derivative.retention)
        units = scale_rows(derivative.cells, weights * np.sqrt(pull))
        parts.append(_psu_rows(draw, problem.area_component[area], units))
    rows = sparse.vstack([block for block, _ in parts], "csr") @ problem.matrix[: units.shape[1]]
    scales = np.concatenate([scale for _, scale in parts])
    squares, diagonal = squared_entries(rows).T, hessian_diagonal(problem) + problem.softness
    at_most = _lost_shares(problem, divide(squares @ np.maximum(scales, 0), diagonal, 0.0), whole)
    if not (doubtful := at_most > 1 - ENOUGH).any():
        return None
    wide, lost = _is_wide(problem), divide(squares @ scales, diagonal, 0.0)
    doubtful[problem.control_area[wide]] = False
    exact = problem.linked_to(doubtful)[problem.control_area]
    lost = np.where(exact, hat_diagonal(problem, rows, scales, doubtful), lost)
    kept = np.clip(1 - _lost_shares(problem, lost, whole), 0, 1)
    return kept[area] if kept.min() < ENOUGH else None


def _is_wide(problem: Problem) -> np.ndarray:
    """Whether each control's component is too wide for a dense inverse."""
    return (np.bincount(problem.control_component) > _WIDEST)[problem.control_component]


def _psu_rows(draw: Draw, component: Ints, units: Sparse) -> tuple[Sparse, Floats]:
    """Rows t and scales a with Cov(X) = Σ a t t' in each component: of PSUs, then of strata."""
    stage, psu = draw.stage, draw.psu
    inside, width = np.flatnonzero(psu >= 0), int(component.max()) + 1
    piece, count = group([psu[inside], component[inside]], [stage.n_psus, width], len(inside))
    first = inside[first_of(piece, count)]
    sampled = units if len(inside) == len(psu) else units[inside]
    totals = indicator(piece, count).T.tocsr() @ sampled
    scale = stage.scale[psu[first]]
    if stage.poisson:
        return totals, scale
    centre = stage.centre_of_psu[psu[first]]
    stratum, strata = group([centre, component[first]], [len(stage.mass), width], count)
    sums = indicator(stratum, strata, scale).T.tocsr() @ totals
    several = np.bincount(stage.centre_of_psu, minlength=len(stage.mass)) > 1
    against = divide(-1.0 * several, stage.mass, 0.0)[centre[first_of(stratum, strata)]]
    return sparse.vstack([totals, sums], "csr"), np.concatenate([scale, against])


def _lost_shares(problem: Problem, lost: Floats, whole: Floats) -> Floats:
    """The share of variance that each area loses. Shared controls spread theirs by component."""
    local = sum_by(problem.control_area, lost * ~problem.shared, problem.n_areas)
    count, component = problem.n_components, problem.area_component
    shared = sum_by(problem.control_component, lost * problem.shared, count)
    of_component = divide(shared, sum_by(component, whole, count), 0.0)[component]
    return divide(local, whole, 0.0) + of_component
