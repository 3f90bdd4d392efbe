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
class AreaUnits:
    """One area's units, the totals that they count in, and their (units, controls) rows."""

    units: Ints
    controls: Ints
    rows: Floats | Sparse


@dataclass(frozen=True)
class Rounding:
    """What `round_closest` must know of the totals and the areas.

    Attributes
    ----------
    cost : (controls,), of missing each total by 1
    shared : (controls,), whether a total spans several areas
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
    """The cost of missing each column's total by 1.

    It is 1 for a count. An amount, such as income, is measured in what one unit brings to it.
    """
    width = matrix.shape[1]
    entries = sum_by(matrix.indices, 1.0 * (matrix.data != 0), width)
    typical = divide(sum_by(matrix.indices, np.abs(matrix.data), width), entries, 1.0)
    return np.where((typical > 0.5) & (typical <= _LARGEST_COUNT), 1.0, 1 / typical)


@single_threaded_blas()
def round_closest(
    chances: Floats,
    units_of: Callable[[int], AreaUnits],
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
    shared_controls: dict[int, Ints] = {}
    unit_counts = np.zeros(len(sizes))
    for area in rounding.track(areas.tolist(), len(areas)):
        state.start(started := units_of(area))
        if rounding.shared[started.controls].any():
            shared_controls[area] = started.controls[rounding.shared[started.controls]]
            unit_counts[area] = len(started.units)
    for area in rounding.track(reversed(shared_controls), len(shared_controls)):
        if state.misses(shared_controls[area], 0.5):
            state.improve([units_of(area)])
    in_component = sum_by(rounding.component, unit_counts, len(unit_counts))
    members = Grouped(rounding.component[areas], len(unit_counts))
    small = (in_component > 0) & (in_component <= _SEARCHED_JOINTLY)
    for component in np.flatnonzero(small)[:, None]:
        state.improve([units_of(area) for area in areas[members.of(component)]])
    state.carry_shared()
    for area, controls in shared_controls.items():
        if state.owed(controls).any():
            state.make_up(units_of(area))
    return state.raised


class _State:
    """A rounding under way: which units are `raised`, and by how much each total is exceeded."""

    def __init__(self, chances: Floats, rounding: Rounding, rng: np.random.Generator) -> None:
        self._chances, self._rounding, self._rng = chances, rounding, rng
        self.raised, self._excess = np.zeros(len(chances), bool), np.zeros(len(rounding.cost))
        # Order sampling (Rosén 1997): taking the highest keys keeps near to the chances.
        with np.errstate(divide="ignore"):
            self._keys = scipy.special.logit(chances) + rng.logistic(size=len(chances))
        self._surplus = 0.0

    def misses(self, controls: Ints, more_than: float) -> bool:
        """Whether the miss of any of these totals costs `more_than` this."""
        costs = np.abs(self._excess[controls]) * self._rounding.cost[controls]
        return bool((costs > more_than).any())

    def start(self, area: AreaUnits) -> None:
        """Round an area for the first time, and carry what it misses on to later areas."""
        chances = self._chances[area.units]
        size = chances.sum()
        count = int(np.clip(round(size - self._surplus), *_whole_counts(size)))
        self.raised[area.units[np.argsort(-self._keys[area.units])[:count]]] = True
        self._excess[area.controls] += (self.raised[area.units] - chances) @ area.rows
        rounding, local = self._rounding, ~self._rounding.shared[area.controls]
        shift = self._within_a_unit(area, self.owed(area.controls), chances @ area.rows) * local
        self._excess[area.controls] -= shift
        self.improve([area], carrying=True)
        missed = self._excess[area.controls] + shift
        np.add.at(rounding.carried, rounding.classes[area.controls], missed * local)
        self._surplus += self.raised[area.units].sum() - size

    def owed(self, controls: Ints) -> Floats:
        """What the classes of these totals lack over all areas. Less than a unit is left owing."""
        owed = -self._rounding.carried[self._rounding.classes[controls]]
        return np.asarray(owed * (np.abs(owed) * self._rounding.cost[controls] >= 1))

    def carry_shared(self) -> None:
        """Count the misses of shared totals, which are known only when all their areas are done."""
        rounding = self._rounding
        np.add.at(rounding.carried, rounding.classes, self._excess * rounding.shared)

    def make_up(self, area: AreaUnits) -> None:
        """Move the area's shared totals towards what their classes lack."""
        rounding, shared = self._rounding, self._rounding.shared[area.controls]
        before = self._excess[area.controls]
        aim = self._within_a_unit(area, before + self.owed(area.controls), -before) * shared
        if not ((np.abs(aim) > _DUST) & (np.abs(aim - before) > _DUST)).any():
            return
        self._excess[area.controls] -= aim
        self.improve([area])
        self._excess[area.controls] += aim
        moved = self._excess[area.controls] - before
        np.add.at(rounding.carried, rounding.classes[area.controls], moved)

    def _within_a_unit(self, area: AreaUnits, shift: Floats, totals: Floats) -> Floats:
        """How far totals may move to make up for other areas (Floyd and Steinberg 1976).

        A count stays between the whole numbers next to it, and an amount within a unit's worth.
        Only the fractions of `totals` matter.
        """
        worth = 1 / self._rounding.cost[area.controls]
        if isinstance(rows := area.rows, np.ndarray):
            counts = (rows == rows.round()).all(axis=0)
        else:
            counts = ~any_by(rows.indices, rows.data % 1 != 0, rows.shape[1])
        counts &= worth == 1
        low = np.where(counts, np.floor(totals + _DUST) - totals, -worth)
        high = np.where(counts, np.ceil(totals - _DUST) - totals, worth)
        return np.asarray(np.clip(shift, low, high))

    def improve(self, areas: list[AreaUnits], *, carrying: bool = False) -> None:
        """Swap units of these areas, up for down, to bring their totals closer.

        When `carrying`, shared totals count for less, since later areas can make up for them.
        """
        joined = areas[0] if len(areas) == 1 else _joined(areas)
        rounding, raised = self._rounding, self.raised[joined.units]
        urgent = ~(rounding.shared[joined.controls] & carrying)
        cost = rounding.cost[joined.controls] * np.where(urgent, 1, _CARRIED)
        counts = None
        if rounding.counted:
            unit_area = np.arange(len(areas)).repeat([len(area.units) for area in areas])
            middle = [np.mean(_whole_counts(self._chances[area.units].sum())) for area in areas]
            counts = AreaCounts(unit_area, sum_by(unit_area, raised, len(areas)) - middle)
        order = np.argsort(-self._keys[joined.units])
        search = Search(joined.rows, self._excess[joined.controls], order, raised, counts)
        search.run(cost, urgent, self._rng)
        self.raised[joined.units] = False
        self.raised[joined.units[search.raised]] = True
        self._excess[joined.controls] = search.excess


def _whole_counts(size: float) -> tuple[int, int]:
    """The whole numbers just below and above `size`; both the same if it is whole."""
    return int(size + _DUST), int(np.ceil(size - _DUST))


def _joined(areas: list[AreaUnits]) -> AreaUnits:
    """Several areas as one, with dense rows over all their totals."""
    controls = np.unique(np.concatenate([area.controls for area in areas]))
    rows = [
        area.rows @ indicator(np.searchsorted(controls, area.controls), len(controls)).toarray()
        for area in areas
    ]
    return AreaUnits(np.concatenate([area.units for area in areas]), controls, np.vstack(rows))
