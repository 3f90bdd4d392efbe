"""Unbiased rounding of a network flow, one cycle of fractional edges at a time."""

from __future__ import annotations

import numpy as np

from pdcalib.arrays import Floats, Ints

_DUST = 1e-12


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
