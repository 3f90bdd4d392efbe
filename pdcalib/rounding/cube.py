"""Balanced selection by the cube method (Deville and Tillé 2004), on many small groups at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, Sparse, divide, max_by, rank_within, with_entries
from pdcalib.blas import single_threaded_blas

_DUST = 1e-10
_CELLS_AT_ONCE = 200_000


@single_threaded_blas()
def cube(chances: Floats, balance: Sparse, stratum: Ints, rng: np.random.Generator) -> Bools:
    """Which units are drawn. In each stratum `balance.T @ drawn` stays near `balance.T @ chances`.

    The flight keeps every column exactly. The landing gives them up one by one, the last first.
    """
    chances, width = chances.astype(float), balance.shape[1]
    largest = max_by(balance.indices, np.abs(balance.data), width)
    balance = with_entries(balance, divide(balance.data, largest[balance.indices], 0.0))
    size, count = max(2 * width, 8), int(stratum.max(initial=0)) + 1
    waiting = rng.permutation(len(chances))
    waiting = waiting[np.argsort(stratum[waiting], kind="stable")]
    while True:
        waiting = waiting[(chances[waiting] > _DUST) & (chances[waiting] < 1 - _DUST)]
        peers = np.bincount(stratum[waiting], minlength=count)[stratum[waiting]]
        flying = (peers > size) & (rank_within(stratum[waiting], count) < peers // size * size)
        if not flying.any():
            break
        _settle(chances, balance, waiting[flying].reshape(-1, size), _flight_directions, rng)
    for left in np.unique(peers):
        groups = waiting[peers == left].reshape(-1, left)
        _settle(chances, balance, groups, _landing_directions, rng)
    return chances > 0.5


def _settle(
    chances: Floats,
    balance: Sparse,
    groups: Ints,
    directions: Callable[[Floats], Floats],
    rng: np.random.Generator,
) -> None:
    """Move `chances` to 0 or 1 in place, a unit per direction, in each row of `groups`."""
    step = max(_CELLS_AT_ONCE // (groups.shape[1] * max(groups.shape[1], balance.shape[1])), 1)
    for start in range(0, len(groups), step):
        units = groups[start : start + step]
        columns = balance[units.ravel()].toarray().reshape(*units.shape, -1)
        chances[units] = _walk(chances[units], directions(columns), rng)


def _flight_directions(columns: Floats) -> Floats:
    """Directions that disturb no column, (groups, directions, units).

    `columns` is (groups, units, columns).
    """
    return np.linalg.qr(columns, "complete")[0][:, :, columns.shape[2] :].transpose(0, 2, 1).copy()


def _landing_directions(columns: Floats) -> Floats:
    """A direction per unit: first those that disturb nothing, then ever earlier columns."""
    rest = columns.transpose(0, 2, 1).copy()
    redundant = np.zeros(rest.shape[:2], bool)
    for position in range(rest.shape[1]):
        column, later = rest[:, position], rest[:, position + 1 :]
        length = np.einsum("gu,gu->g", column, column)
        redundant[:, position] = length < 1e-16
        scaled = column / np.where(length < 1e-16, np.inf, length)[:, None]
        later -= (later @ column[:, :, None]) * scaled[:, None]
    ordered = np.take_along_axis(columns, np.argsort(redundant, axis=1, kind="stable")[:, None], 2)
    return np.linalg.qr(ordered, "complete")[0][:, :, ::-1].transpose(0, 2, 1).copy()


def _walk(chances: Floats, directions: Floats, rng: np.random.Generator) -> Floats:
    """The chances after a step along each direction, up or down without bias.

    Each step goes on until one more unit is settled.
    """
    groups = np.arange(len(chances))
    for position in range(directions.shape[1]):
        along, later = directions[:, position], directions[:, position + 1 :]
        along = along / np.abs(along).max(axis=1, keepdims=True)
        along[np.abs(along) < 1e-9] = 0
        room_up = divide(np.where(along > 0, 1 - chances, chances), np.abs(along), np.inf)
        room_down = divide(np.where(along > 0, chances, 1 - chances), np.abs(along), np.inf)
        up, down = room_up.min(axis=1), room_down.min(axis=1)
        rising = rng.random(len(up)) * (up + down) < down
        settled = np.where(rising, room_up.argmin(axis=1), room_down.argmin(axis=1))
        chances = np.clip(chances + np.where(rising, up, -down)[:, None] * along, 0, 1)
        chances[groups, settled] = np.round(chances[groups, settled])
        multiples = later[groups, :, settled] / along[groups, settled, None]
        later -= multiples[:, :, None] * along[:, None]
        later[groups, :, settled] = 0
    return chances
