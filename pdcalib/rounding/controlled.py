"""Controlled rounding of a two-way table to whole numbers (Cox 1987).

The cells and their sums form a flow in a network: down the row sums, through a cell, and up the
column sums. A flow can always be rounded, edge by edge, to a neighbouring whole one.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy import sparse

from pdcalib.arrays import Floats, Ints, first_of, indicator, offsets, sum_by
from pdcalib.errors import ConvergenceError
from pdcalib.rounding.cycles import round_flow
from pdcalib.rounding.program import cheapest_steps, cost_of_raising

_MOST_SNAPPED = 0.05
# What a change in a sum costs, beside 1 in a cell: enough only to decide ties.
_TIE_BREAK = 1e-6


def round_cells(
    table: Floats,
    row_groups: Sequence[Ints] = (),
    column_groups: Sequence[Ints] = (),
    rng: np.random.Generator | None = None,
    precision: float = 0.0,
) -> Floats:
    """The closest rounding, or with `rng` an unbiased one.

    The groups are nested, the coarsest first, and each numbers the rows or columns from 0.
    `precision` is the relative error of values that were stored with few digits.
    """
    row, column = np.divmod(np.arange(table.size), table.shape[1])
    rows, columns = [g[row] for g in row_groups], [g[column] for g in column_groups]
    everything = np.zeros(table.size, np.intp)
    down = [everything, *rows, row, *(_crossed(row, group) for group in columns)]
    up = [everything, *columns, column, *(_crossed(group, column) for group in rows)]
    values = table.ravel()
    cells = _snapped(values, np.maximum(max(1e-12, precision) * np.abs(values), 1e-9))
    whole = np.floor(cells)
    parts = np.clip(cells - whole, 0, 1)
    # Sums that were calibrated to a multiple meet it only to the solver's tolerance.
    noise = max(2e-9, precision) * np.abs(values)
    if rng is not None:
        raised = _unbiased(parts, noise, down, up, rng)
    elif parts.any():
        corners = [_crossed(first, second) for first in rows for second in columns]
        raised = _closest(parts, noise, [*down, *up[1:]], corners)
    else:
        raised = parts
    return np.asarray((whole + raised).reshape(table.shape))


def _crossed(first: Ints, second: Ints) -> Ints:
    return first * (int(second.max()) + 1) + second


def _snapped(values: Floats, noise: Floats) -> Floats:
    """Take values that are whole but for noise as whole; never so many that the flow breaks."""
    nearest = np.round(values)
    moves = np.abs(values - nearest)
    near = moves <= noise
    if moves[near].sum() > _MOST_SNAPPED:
        smallest = np.sort(moves[near])
        near &= moves < smallest[np.searchsorted(np.cumsum(smallest)[:-1], _MOST_SNAPPED)]
    return np.where(near, nearest, values)


def _sums(parts: Floats, noise: Floats, sets: Ints) -> Floats:
    count = int(sets.max()) + 1
    return _snapped(sum_by(sets, parts, count), np.maximum(sum_by(sets, noise, count), 2e-9))


def _closest(parts: Floats, noise: Floats, nested: list[Ints], corners: list[Ints]) -> Floats:
    """1 for each cell that goes up, so that the cells change by least in sum.

    Every sum of the `nested` groupings goes to a neighbouring whole number, and so do those of the
    `corners` if they can.
    """
    fractional, raised = np.flatnonzero(parts), np.zeros(len(parts))

    def raised_within(families: list[Ints], *, network: bool) -> Floats:
        sums = np.concatenate([_sums(parts, noise, sets) for sets in families])
        members = sparse.vstack(
            [indicator(sets[fractional], int(sets.max()) + 1).T for sets in families]
        )
        cost = cost_of_raising(parts[fractional])
        cost += _TIE_BREAK * (members.T @ cost_of_raising(sums % 1))
        low, high = np.floor(sums), np.ceil(sums)
        raised[fractional] = cheapest_steps(cost, members, low, high, 1, network=network)
        return raised

    if corners:
        with suppress(ConvergenceError):
            return raised_within(nested + corners, network=False)
    return raised_within(nested, network=True)


def _unbiased(
    parts: Floats, noise: Floats, down: list[Ints], up: list[Ints], rng: np.random.Generator
) -> Floats:
    starts = offsets(np.array([int(sets.max()) + 1 for sets in (*down, *up)]))
    nodes = [sets + start for sets, start in zip((*down, *up), starts, strict=False)]
    path = [*nodes[: len(down)], *nodes[len(down) :][::-1], nodes[0]]
    carried = [*down[1:], np.arange(len(parts)), *up[::-1]]
    tails, heads, flows = [], [], []
    for tail, head, sets in zip(path, path[1:], carried, strict=False):
        sample = first_of(sets, int(sets.max()) + 1)
        tails.append(tail[sample])
        heads.append(head[sample])
        flows.append(parts if sets is carried[len(down) - 1] else _sums(parts, noise, sets) % 1)
    rounded = round_flow(np.concatenate(tails), np.concatenate(heads), np.concatenate(flows), rng)
    first = sum(map(len, flows[: len(down) - 1]))
    return rounded[first : first + len(parts)]
