"""The search for closer totals: swap a unit that is rounded up for one that is rounded down."""

from __future__ import annotations

from dataclasses import dataclass
from math import comb

import numpy as np
import scipy

from pdcalib.arrays import Bools, Floats, Ints, Sparse, dense

_FIRST_WINDOW = 12
# Work is counted in the entries that are compared: pairs of units times totals.
_WORK_PER_STEP = 1_000_000
_WORK_ON_DETOURS = 4_000_000
_WORK_ON_JOINT_DETOURS = 30_000_000
_MOST_DETOURS = 300
_IDLE_WINDOWS = 3
_GAIN, _DUST = 1e-7, 1e-4
_COST_OF_COUNTS = 1e5


@dataclass(frozen=True)
class AreaCounts:
    """Each unit's `area`, and how far each area's count is above the middle of its two choices."""

    area: Ints
    excess: Floats


class Search:
    """A search that makes the totals' `excess` small, and keeps any `counts` within half a unit.

    Units come in the `order` of their claim to be raised. Those next to the divide are tried
    first, so that rare kinds of unit are not favoured for being useful.
    """

    def __init__(
        self,
        rows: Floats | Sparse,
        excess: Floats,
        order: Ints,
        raised: Bools,
        counts: AreaCounts | None,
    ) -> None:
        self._rows, self._counts, self._width = rows, counts, len(excess)
        self._excess = excess if counts is None else np.concatenate([excess, counts.excess])
        self._cost = np.full(len(self._excess), _COST_OF_COUNTS)
        # A blank unit, numbered -1, changes the count when it is swapped.
        n_blanks = _FIRST_WINDOW // 2 if counts is None else np.count_nonzero(counts.excess)
        blanks = np.full(n_blanks, -1)
        self._up = np.concatenate([blanks, order[raised[order]][::-1]])
        self._down = np.concatenate([blanks, order[~raised[order]]])

    @property
    def raised(self) -> Ints:
        return self._up[self._up >= 0]

    @property
    def excess(self) -> Floats:
        return self._excess[: self._width]

    def run(self, cost: Floats, urgent: Bools, rng: np.random.Generator) -> None:
        """Lower `cost @ |excess|`, and go on while one of the `urgent` totals is missed."""
        if not (len(self._up) and len(self._down) and self._width):
            return
        self._urgent = np.flatnonzero(urgent)
        rows = self._rows
        steps = np.abs(rows).max(axis=0) * cost if isinstance(rows, np.ndarray) else cost
        if steps.max() > 4:
            # Else classes would be given up for an amount, and be hard to win back one by one.
            self._cost[: self._width] = cost / np.maximum(steps, 1)
            self._widen()
        self._cost[: self._width] = cost
        if self._widen():
            self._take_detours(rng)

    def _costed_rows(self, units: Ints) -> Floats:
        """What each unit adds to the totals and to the areas' counts, times their costs."""
        rows = np.zeros((len(units), len(self._cost)))
        rows[:, : self._width] = dense(self._rows[units])
        if self._counts is not None:
            rows[np.arange(len(units)), self._width + self._counts.area[units]] = 1
        rows[units < 0] = 0
        return np.asarray(rows * self._cost)

    def _is_settled(self, miss: Floats) -> bool:
        return bool(np.abs(miss[self._urgent]).max(initial=0) < _DUST)

    def _widen(self) -> bool:
        """Descend in ever wider windows, and return whether it got stuck with all units in view."""
        ups, downs, size, idle, shifts = len(self._up), len(self._down), _FIRST_WINDOW, 0, 0
        while idle < _IDLE_WINDOWS:
            up = (shifts * size + np.arange(min(size, ups))) % ups
            down = (shifts * 3 * size + np.arange(min(3 * size, downs))) % downs
            idle = 0 if self._descend(up, down) else idle + 1
            if self._is_settled(self._excess * self._cost):
                return False
            if len(up) == ups and len(down) == downs:
                return True
            if min(2 * size, ups) * min(6 * size, downs) * self._width <= _WORK_PER_STEP:
                size, idle = 2 * size, 0
            else:
                shifts += 1
        return False

    def _descend(self, up: Ints, down: Ints) -> bool:
        """Make swaps among these places until none helps, and return whether there were any."""
        leaving, entering = self._costed_rows(self._up[up]), self._costed_rows(self._down[down])
        miss = self._excess * self._cost
        least = start = np.abs(miss).sum()
        while least > _GAIN:
            after = scipy.spatial.distance.cdist(leaving - miss, entering, "cityblock")
            partner = after.argmin(axis=1)
            best = after[np.arange(len(up)), partner]
            if not len(helping := np.flatnonzero(best < least - _GAIN)):
                break
            for i in helping[np.argsort(best[helping], kind="stable")].tolist():
                j = partner[i]
                if (swapped_miss := np.abs(miss - leaving[i] + entering[j]).sum()) < least - _GAIN:
                    self._swap(up[i], down[j], leaving[i], entering[j], miss)
                    least = swapped_miss
        self._excess = miss / self._cost
        return bool(least < start)

    def _swap(self, up: int, down: int, leaving: Floats, entering: Floats, miss: Floats) -> None:
        miss += entering - leaving
        leaving[:], entering[:] = entering.copy(), leaving.copy()
        self._up[up], self._down[down] = self._down[down], self._up[up]

    def _take_detours(self, rng: np.random.Generator) -> None:
        """Tabu search (Glover 1989): make the best swap even if it hurts, and bar its undoing."""
        ups, downs = len(self._up), len(self._down)
        if min(ups, downs) == 1:
            # Every other choice is one swap away, and the descent has tried them all.
            return
        leaving, entering = self._costed_rows(self._up), self._costed_rows(self._down)
        areas = len(self._cost) - self._width
        work = _WORK_ON_JOINT_DETOURS if areas > 1 else _WORK_ON_DETOURS
        steps = min(_MOST_DETOURS * max(areas, 1), work // (leaving.size * len(entering)))
        # A few units have few choices, and more steps would only visit them again.
        steps = min(steps, 2 * comb(ups + downs, min(ups, downs, 8)))
        miss = self._excess * self._cost
        least, best = np.abs(miss).sum(), (miss.copy(), self._up.copy(), self._down.copy())
        barred_up, barred_down = np.zeros(len(leaving)), np.zeros(len(entering))
        longest = [min(len(leaving) // 2, 8) + 2, min(len(entering) // 2, 12) + 2]
        for step, tenures in enumerate(rng.integers(1, longest, (steps, 2))):
            after = scipy.spatial.distance.cdist(leaving - miss, entering, "cityblock")
            i, j = divmod(int(after.argmin()), len(entering))
            if after[i, j] >= least - _GAIN:
                barred = (barred_up > step)[:, None] + 1.0 * (barred_down > step)
                penalised = after + 0.01 * _COST_OF_COUNTS * barred
                i, j = divmod(int(penalised.argmin()), len(entering))
            self._swap(i, j, leaving[i], entering[j], miss)
            barred_up[i], barred_down[j] = step + tenures
            if (swapped_miss := np.abs(miss).sum()) < least - _GAIN:
                least, best = swapped_miss, (miss.copy(), self._up.copy(), self._down.copy())
                if self._is_settled(miss):
                    break
        miss, self._up, self._down = best
        self._excess = miss / self._cost
