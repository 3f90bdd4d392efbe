"""Rounding weights up or down so that totals are missed by least, area after area."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import scipy

from pdcalib.arrays import Bools, Floats, Grouped, Ints, Sparse, any_by, divide, indicator, sum_by
from pdcalib.blas import single_threaded_blas
from pdcalib.rounding.swaps import AreaCounts, Search

# Weights meet their totals only to the solver's tolerance.
_NOISE, _DUST = 1e-9, 1e-4
# While later areas can still make up for it, a shared total's miss counts for this much.
_CARRIED = 0.2
_LARGEST_COUNT = 10
# Linked areas with at most this many units between them get a search as one.
_SEARCHED_JOINTLY = 150


@dataclass(frozen=True)
class Block:
    """One area's units, the totals that they count in, and their (units, controls) rows."""

    units: Ints
    controls: Ints
    rows: Floats | Sparse


@dataclass(frozen=True)
class Rounding:
    """
    Attributes
    ----------
    cost, shared : (controls,)
    classes : (controls,), alike for the totals of one class in different areas
    carried : (classes,), what the areas so far have too much. The rounding adds to it
    component : (areas,), alike for areas that share totals
    counted : whether each area's number of units must be that of its weights, or next to it
    track : shows progress over some items, given their number
    """

    cost: Floats
    shared: Bools
    classes: Ints
    carried: Floats
    component: Ints
    counted: bool
    track: Callable[[Iterable[int], int], Iterable[int]]


def split_whole(weights: Floats) -> tuple[Floats, Floats]:
    """The whole parts, and the fractions."""
    nearest = np.round(weights)
    weights = np.where(np.abs(weights - nearest) < _NOISE, nearest, weights)
    whole = np.floor(weights)
    return whole, weights - whole


def miss_costs(matrix: Sparse) -> Floats:
    """1 for a count. An amount, such as income, is measured in what one unit brings to it."""
    width = matrix.shape[1]
    entries = sum_by(matrix.indices, 1.0 * (matrix.data != 0), width)
    typical = divide(sum_by(matrix.indices, np.abs(matrix.data), width), entries, 1.0)
    return np.where((typical > 0.5) & (typical <= _LARGEST_COUNT), 1.0, 1 / typical)


@single_threaded_blas()
def round_closest(
    chances: Floats,
    block: Callable[[int], Block],
    sizes: Floats,
    rounding: Rounding,
    rng: np.random.Generator,
) -> Bools:
    """Which units go up, so that the totals stay near those of `chances`.

    `sizes` are the areas' sums of chances. Small areas have little choice, so they go first and
    leave what they miss, of shared totals and of each class over all areas, to larger ones.
    """
    state = _State(chances, rounding, rng)
    areas = np.flatnonzero(sizes > 0)
    areas = areas[np.argsort(sizes[areas].astype(np.float32), kind="stable")]
    shared: dict[int, Ints] = {}
    units = np.zeros(len(sizes))
    for area in rounding.track(areas.tolist(), len(areas)):
        state.start(own := block(area))
        if rounding.shared[own.controls].any():
            shared[area], units[area] = own.controls[rounding.shared[own.controls]], len(own.units)
    for area in rounding.track(reversed(shared), len(shared)):
        if state.misses(shared[area], 0.5):
            state.improve([block(area)])
    in_component = sum_by(rounding.component, units, len(units))
    members = Grouped(rounding.component[areas], len(units))
    for component in np.flatnonzero((in_component > 0) & (in_component <= _SEARCHED_JOINTLY))[
        :, None
    ]:
        state.improve([block(area) for area in areas[members.of(component)]])
    state.carry_shared()
    for area, controls in shared.items():
        if state.owed(controls).any():
            state.make_up(block(area))
    return state.raised


class _State:
    """Which units are `raised` so far, and by how much that exceeds each total."""

    def __init__(self, chances: Floats, rounding: Rounding, rng: np.random.Generator) -> None:
        self._chances, self._rounding, self._rng = chances, rounding, rng
        self.raised, self._excess = np.zeros(len(chances), bool), np.zeros(len(rounding.cost))
        # Order sampling (Rosén 1997): taking the highest keys keeps near to the chances.
        with np.errstate(divide="ignore"):
            self._keys = scipy.special.logit(chances) + rng.logistic(size=len(chances))
        self._surplus = 0.0

    def misses(self, controls: Ints, more_than: float) -> bool:
        return bool(
            (np.abs(self._excess[controls]) * self._rounding.cost[controls] > more_than).any()
        )

    def start(self, own: Block) -> None:
        size = self._chances[own.units].sum()
        count = int(np.clip(round(size - self._surplus), *_whole_counts(size)))
        self.raised[own.units[np.argsort(-self._keys[own.units])[:count]]] = True
        self._excess[own.controls] += (self.raised[own.units] - self._chances[own.units]) @ own.rows
        rounding, local = self._rounding, ~self._rounding.shared[own.controls]
        totals = self._chances[own.units] @ own.rows
        shift = self._within_a_unit(own, self.owed(own.controls), totals) * local
        self._excess[own.controls] -= shift
        self.improve([own], carrying=True)
        missed = self._excess[own.controls] + shift
        np.add.at(rounding.carried, rounding.classes[own.controls], missed * local)
        self._surplus += self.raised[own.units].sum() - size

    def owed(self, controls: Ints) -> Floats:
        """What the classes of these totals lack over all areas. Less than a unit is left owing."""
        owed = -self._rounding.carried[self._rounding.classes[controls]]
        return np.asarray(owed * (np.abs(owed) * self._rounding.cost[controls] >= 1))

    def carry_shared(self) -> None:
        """Count the misses of shared totals, which are known only when all their areas are done."""
        rounding = self._rounding
        np.add.at(rounding.carried, rounding.classes, self._excess * rounding.shared)

    def make_up(self, own: Block) -> None:
        """Move the area's shared totals towards what their classes lack."""
        rounding, shared = self._rounding, self._rounding.shared[own.controls]
        before = self._excess[own.controls]
        aim = self._within_a_unit(own, before + self.owed(own.controls), -before) * shared
        if not ((np.abs(aim) > _DUST) & (np.abs(aim - before) > _DUST)).any():
            return
        self._excess[own.controls] -= aim
        self.improve([own])
        self._excess[own.controls] += aim
        moved = self._excess[own.controls] - before
        np.add.at(rounding.carried, rounding.classes[own.controls], moved)

    def _within_a_unit(self, own: Block, shift: Floats, totals: Floats) -> Floats:
        """How far totals may move to make up for other areas (Floyd and Steinberg 1976).

        A count stays between the whole numbers next to it, and an amount within a unit's worth.
        Only the fractions of `totals` matter.
        """
        worth = 1 / self._rounding.cost[own.controls]
        if isinstance(rows := own.rows, np.ndarray):
            counts = (rows == rows.round()).all(axis=0)
        else:
            counts = ~any_by(rows.indices, rows.data % 1 != 0, rows.shape[1])
        counts &= worth == 1
        low = np.where(counts, np.floor(totals + _DUST) - totals, -worth)
        high = np.where(counts, np.ceil(totals - _DUST) - totals, worth)
        return np.asarray(np.clip(shift, low, high))

    def improve(self, blocks: list[Block], *, carrying: bool = False) -> None:
        own = blocks[0] if len(blocks) == 1 else _joined(blocks)
        rounding, raised = self._rounding, self.raised[own.units]
        urgent = ~(rounding.shared[own.controls] & carrying)
        cost = rounding.cost[own.controls] * np.where(urgent, 1, _CARRIED)
        counts = None
        if rounding.counted:
            area = np.arange(len(blocks)).repeat([len(block.units) for block in blocks])
            middle = [np.mean(_whole_counts(self._chances[b.units].sum())) for b in blocks]
            counts = AreaCounts(area, sum_by(area, raised, len(blocks)) - middle)
        order = np.argsort(-self._keys[own.units])
        search = Search(own.rows, self._excess[own.controls], order, raised, counts)
        search.run(cost, urgent, self._rng)
        self.raised[own.units] = False
        self.raised[own.units[search.raised]] = True
        self._excess[own.controls] = search.excess


def _whole_counts(size: float) -> tuple[int, int]:
    return int(size + _DUST), int(np.ceil(size - _DUST))


def _joined(blocks: list[Block]) -> Block:
    controls = np.unique(np.concatenate([block.controls for block in blocks]))
    rows = [
        block.rows @ indicator(np.searchsorted(controls, block.controls), len(controls)).toarray()
        for block in blocks
    ]
    return Block(np.concatenate([block.units for block in blocks]), controls, np.vstack(rows))
