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
from pdcalib.rounding.program import cheapest_steps, cost_of_raising

_MOST_SNAPPED = 0.05
# What a change in a sum costs, beside 1 in a cell: enough only to decide ties.
_TIE_BREAK = 1e-6
_DUST = 1e-12


def round_cells(
    table: Floats,
    row_groups: Sequence[Ints] = (),
    column_groups: Sequence[Ints] = (),
    rng: np.random.Generator | None = None,
    precision: float = 0.0,
) -> Floats:
    """The table in whole numbers: the closest rounding, or with `rng` an unbiased one.

    The groups are nested, the coarsest first, and each numbers the rows or columns from 0.
    `precision` is the relative error of values that were stored with few digits.
    """
    row, column = np.divmod(np.arange(table.size), table.shape[1])
    rows, columns = [group[row] for group in row_groups], [group[column] for group in column_groups]
    everything = np.zeros(table.size, np.intp)
    down = [everything, *rows, row, *(_crossed(row, group) for group in columns)]
    up = [everything, *columns, column, *(_crossed(group, column) for group in rows)]
    values = table.ravel()
    cells = _snapped(values, np.maximum(max(1e-12, precision) * np.abs(values), 1e-9))
    whole = np.floor(cells)
    fractions = np.clip(cells - whole, 0, 1)
    # Sums that were calibrated to a multiple meet it only to the solver's tolerance.
    noise = max(2e-9, precision) * np.abs(values)
    if rng is not None:
        raised = _raised_at_random(fractions, noise, down, up, rng)
    elif fractions.any():
        corners = [_crossed(first, second) for first in rows for second in columns]
        raised = _raised_closest(fractions, noise, [*down, *up[1:]], corners)
    else:
        raised = fractions
    return np.asarray((whole + raised).reshape(table.shape))


def _crossed(first: Ints, second: Ints) -> Ints:
    """A code for each pair of codes."""
    return first * (int(second.max()) + 1) + second


def _snapped(values: Floats, noise: Floats) -> Floats:
    """The values, made whole where only noise is left; never so many that the flow breaks."""
    nearest = np.round(values)
    moves = np.abs(values - nearest)
    near = moves <= noise
    if moves[near].sum() > _MOST_SNAPPED:
        smallest = np.sort(moves[near])
        near &= moves < smallest[np.searchsorted(np.cumsum(smallest)[:-1], _MOST_SNAPPED)]
    return np.where(near, nearest, values)


def _group_sums(fractions: Floats, noise: Floats, grouping: Ints) -> Floats:
    count = int(grouping.max()) + 1
    sums_noise = np.maximum(sum_by(grouping, noise, count), 2e-9)
    return _snapped(sum_by(grouping, fractions, count), sums_noise)


def _raised_closest(
    fractions: Floats, noise: Floats, nested: list[Ints], corners: list[Ints]
) -> Floats:
    """1 for each cell that goes up, so that the cells change by least in sum.

    Every sum of the `nested` groupings goes to a neighbouring whole number, and so do those of the
    `corners` if they can.
    """
    fractional, raised = np.flatnonzero(fractions), np.zeros(len(fractions))

    def raised_within(groupings: list[Ints], *, network: bool) -> Floats:
        sums = np.concatenate([_group_sums(fractions, noise, grouping) for grouping in groupings])
        members = sparse.vstack(
            [indicator(grouping[fractional], int(grouping.max()) + 1).T for grouping in groupings]
        )
        cost = cost_of_raising(fractions[fractional])
        cost += _TIE_BREAK * (members.T @ cost_of_raising(sums % 1))
        low, high = np.floor(sums), np.ceil(sums)
        raised[fractional] = cheapest_steps(cost, members, low, high, 1, network=network)
        return raised

    if corners:
        with suppress(ConvergenceError):
            return raised_within(nested + corners, network=False)
    return raised_within(nested, network=True)


def _raised_at_random(
    fractions: Floats, noise: Floats, down: list[Ints], up: list[Ints], rng: np.random.Generator
) -> Floats:
    """1 for each cell that goes up, which it does with its fraction as the probability.

    The flow runs through the groupings of `down`, the cells, and those of `up` in reverse.
    """
    starts = offsets(np.array([int(grouping.max()) + 1 for grouping in (*down, *up)]))
    nodes = [grouping + start for grouping, start in zip((*down, *up), starts, strict=False)]
    path = [*nodes[: len(down)], *nodes[len(down) :][::-1], nodes[0]]
    carried = [*down[1:], np.arange(len(fractions)), *up[::-1]]
    tails, heads, flows = [], [], []
    for tail, head, grouping in zip(path, path[1:], carried, strict=False):
        first_cell = first_of(grouping, int(grouping.max()) + 1)
        tails.append(tail[first_cell])
        heads.append(head[first_cell])
        is_cells = grouping is carried[len(down) - 1]
        flows.append(fractions if is_cells else _group_sums(fractions, noise, grouping) % 1)
    rounded = round_flow(np.concatenate(tails), np.concatenate(heads), np.concatenate(flows), rng)
    first = sum(map(len, flows[: len(down) - 1]))
    return rounded[first : first + len(fractions)]


def round_flow(tails: Ints, heads: Ints, fractions: Floats, rng: np.random.Generator) -> Floats:
    """Each fraction rounded to 0 or 1, keeping its expectation and every node's balance.

    A node with one fractional edge has another, so a walk along them must close a cycle.
    Pushing flow round it, one way or the other, settles at least one edge.
    """
    tail, head, flow = tails.tolist(), heads.tolist(), fractions.tolist()
    is_open = (fractions > 0).tolist()
    edges_at: list[list[int]] = [[] for _ in range(max(*tail, *head) + 1)]
    for edge in np.flatnonzero(fractions).tolist():
        edges_at[tail[edge]].append(edge)
        edges_at[head[edge]].append(edge)
    chances = rng.random(len(flow)).tolist()
    place = [-1] * len(edges_at)
    for start in range(len(edges_at)):
        nodes: list[int] = [start]
        path: list[int] = []
        place[start] = 0
        while nodes:
            node = nodes[-1]
            edge = _open_edge(edges_at[node], is_open, path[-1] if path else -1)
            if edge < 0:
                # A dead end: the edge that led here is whole but for rounding.
                place[nodes.pop()] = -1
                if path:
                    is_open[path.pop()] = False
                continue
            path.append(edge)
            other = head[edge] if tail[edge] == node else tail[edge]
            if place[other] < 0:
                place[other] = len(nodes)
                nodes.append(other)
                continue
            first = place[other]
            cycle = path[first:]
            forward = [tail[e] == n for e, n in zip(cycle, nodes[first:], strict=True)]
            keep = first + _push(cycle, forward, flow, is_open, chances.pop())
            for node in nodes[keep + 1 :]:
                place[node] = -1
            del nodes[keep + 1 :], path[keep:]
    return np.array(flow).round()


def _open_edge(edges: list[int], is_open: list[bool], barred: int) -> int:
    """The last open edge other than `barred`, or -1. Taking the last keeps cycles short."""
    while edges and not is_open[edges[-1]]:
        edges.pop()
    if edges and edges[-1] != barred:
        return edges[-1]
    while len(edges) > 1 and not is_open[edges[-2]]:
        del edges[-2]
    return edges[-2] if len(edges) > 1 else -1


def _push(
    cycle: list[int], forward: list[bool], flow: list[float], is_open: list[bool], chance: float
) -> int:
    """Push until an edge is whole, and return the position of the first that is."""
    along = [flow[e] if ahead else 1 - flow[e] for e, ahead in zip(cycle, forward, strict=True)]
    most, least = 1 - max(along), min(along)
    shift = most if chance * (most + least) < least else -least
    first = len(cycle)
    for position, edge in enumerate(cycle):
        flow[edge] += shift if forward[position] else -shift
        if not _DUST < flow[edge] < 1 - _DUST:
            is_open[edge] = False
            first = min(first, position)
    return first
