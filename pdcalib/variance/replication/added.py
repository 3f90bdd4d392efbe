"""Further replicates, for the variance that a fit otherwise adds by linearisation.

That variance is a sum of squares over sources: uncertain totals, and the units that a phase kept.
Each replicate moves every source up or down, by the signs of a Hadamard matrix, and the weights
follow by the fit's derivative (Fuller 1998). With a row of that matrix for each source, the squares
add up exactly. Where sources must share rows, they do so on average.
"""

from __future__ import annotations

from collections.abc import Iterator
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pdcalib.arrays import (
    ENTRIES_AT_ONCE,
    MAX_DENSE_CELLS,
    Floats,
    Grouped,
    Sparse,
    any_by,
    connected_components,
    divide,
    indicator,
    offsets,
    scale_rows,
)
from pdcalib.solver.regression import regress
from pdcalib.variance.replication.factors import hadamard, has_hadamard
from pdcalib.variance.replication.replicates import column_slices
from pdcalib.variance.taylor.derivative import TargetErrors, diagonalised, reference_errors
from pdcalib.variance.taylor.linearisation import Linearisation

# With K replicates, a standard error that is all of this kind has a relative error of 1 / √(2 K).
# The most give 3%. Very large frames get fewer, down to the number that gives 6%.
_MOST, _MOST_IF_LARGE, _FEWEST = 512, 128, 8
# Sources move by half their standard error, as in Fay's method, or by less if a weight would
# otherwise lose over this share of itself. They move by no less than the last.
_REACH, _LARGEST_FALL, _LEAST_REACH = 0.5, 0.9, 0.01


class Added(NamedTuple):
    """How far the weights move (units, replicates), and the scale of each replicate."""

    moves: Floats
    scale: float


def added_replicates(linearisation: Linearisation, lost_share: float) -> Iterator[Added]:
    """The replicates for the error of the totals, and then those for the phases.

    `lost_share` is the largest share of a variance that the phases make up, or 0 to leave them out.
    """
    most = min(_MOST, max(_MOST_IF_LARGE, MAX_DENSE_CELLS // len(linearisation.weights)))
    loadings = _loadings(linearisation)
    if sources := loadings.shape[0]:
        rows, signs = _dealt(sources, most)
        yield _added(linearisation, signs, (loadings.T @ rows).tocsr(), {})
    if not lost_share or not (draws := linearisation.phases):
        return
    # Only a unit that was kept is a source. The largest get the rows that are not shared.
    variances = [
        draw.stage.fpc
        * any_by(
            draw.psu + 1, linearisation.derivatives[draw.position].slope != 0, draw.stage.n_psus + 1
        )[1:]
        for draw in draws
    ]
    variance = np.concatenate(variances)
    order = np.argsort(-variance, kind="stable")[: np.count_nonzero(variance)]
    rows, signs = _dealt(len(order), min(most, max(_FEWEST, ceil(_MOST * lost_share**2))))
    by_unit = scale_rows((indicator(order, len(variance)).T @ rows).tocsr(), np.sqrt(variance))
    starts = offsets(np.array([len(of_draw) for of_draw in variances]))
    copies = {
        draw.position: indicator(np.where(draw.psu < 0, -1, start + draw.psu), len(variance))
        @ by_unit
        for draw, start in zip(draws, starts, strict=False)
    }
    yield _added(linearisation, signs, sparse.csr_array((loadings.shape[1], len(signs))), copies)


def _dealt(sources: int, most: int) -> tuple[Sparse, Floats]:
    """Each source's row and sign (sources, rows), and those rows of a Hadamard matrix."""
    order = next(filter(has_hadamard, range(min(sources + 1, most), 2 * _MOST)))
    rng, rounds = np.random.default_rng(0), sources // (order - 1) + 1
    rows = rng.permuted(np.tile(np.arange(order - 1), (rounds, 1)), axis=1).ravel()[:sources]
    # The first row is left out, so that the replicates average to the weights.
    return indicator(rows, order - 1, rng.choice([-1.0, 1.0], sources)), 1.0 * hadamard(order)[1:]


def _loadings(linearisation: Linearisation) -> Sparse:
    """L (sources, equations) with L'L the covariance of the targets, the last adjustment first."""
    blocks = [derivative.target_errors for derivative in linearisation.derivatives[::-1]]
    loadings = sparse.block_diag([errors.loadings for errors in blocks], format="csr")
    errors = TargetErrors(sparse.csr_array(loadings), np.concatenate([e.signs for e in blocks]))
    if (reference := reference_errors(linearisation.derivatives[::-1], fewest=True)) is not None:
        errors += reference
    entries, (sources, equations) = errors.loadings.tocoo(), errors.loadings.shape
    component = connected_components(entries.row, sources + entries.col, sources + equations)[
        :sources
    ]
    signed = np.unique(component[errors.signs < 0])
    members, parts = (
        Grouped(component, sources + equations),
        [errors.loadings[~np.isin(component, signed)]],
    )
    for tied in (members.of(np.array([number])) for number in signed):
        if len(used := np.unique(errors.loadings[tied].indices)):
            part = diagonalised(TargetErrors(errors.loadings[tied][:, used], errors.signs[tied]))
            parts.append(part.loadings @ indicator(used, equations))
    stacked = sparse.vstack(parts, format="csr")
    return stacked[abs(stacked).sum(axis=1) > 0]


def _added(
    linearisation: Linearisation, signs: Floats, shifts: Sparse, copies: dict[int, Sparse]
) -> Added:
    """The replicates in which `shifts` of the targets and `copies` of the units follow `signs`."""
    weights, count = linearisation.weights[:, None], signs.shape[1]
    moves = np.empty((len(weights), count))
    for columns in column_slices(count, ENTRIES_AT_ONCE // len(weights)):
        chosen = signs[:, columns]
        drawn = {position: of_phase @ chosen for position, of_phase in copies.items()}
        moves[:, columns] = _moves(linearisation, shifts @ chosen, drawn)
    fall = divide(-moves.min(axis=1), weights[:, 0].clip(0), 0.0).max()
    reach = float(np.clip(_LARGEST_FALL / max(fall, _LARGEST_FALL), _LEAST_REACH, _REACH))
    moves *= reach
    return Added(moves, 1 / (count * reach**2))


def _moves(linearisation: Linearisation, shifts: Floats, drawn: dict[int, Floats]) -> Floats:
    """How the weights move, by walking forwards the adjustments that linearisation walks back."""
    nothing = np.zeros((len(linearisation.weights), shifts.shape[1]))
    # By position: the extra copies of each unit, and the change in the weight of each copy.
    copies, changes, end = {-1: nothing}, {-1: nothing}, len(shifts)
    for position, derivative in enumerate(linearisation.derivatives):
        copies[position] = copies[position - 1] + drawn.get(position, 0)
        gaps, end = shifts[end - derivative.hessian.size : end], end - derivative.hessian.size
        for term in derivative.terms:
            source, moved_by = max(position - term.lag, -1), position - max(term.lag, 1)
            groups = term.by_copy.T @ copies[source] + term.by_weight.T @ changes[moved_by]
            gaps = gaps - term.rows.T @ groups
        multipliers = regress(derivative.hessian.problem, sparse.csr_array(gaps)).toarray()
        carried = derivative.slope[:, None] * changes[position - 1]
        changes[position] = carried + derivative.responses(multipliers)
    last = len(linearisation.derivatives) - 1
    return np.asarray(copies[last] * linearisation.weights[:, None] + changes[last])
