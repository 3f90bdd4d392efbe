"""Interpolated quantiles within areas, as numpy and R give them by default."""

from __future__ import annotations

import numpy as np

from pdcalib.arrays import Floats, Ints, offsets, sum_by


class AreaQuantiles:
    """Each unit counts as many times as its `copies` say, which may be 0 or a fraction."""

    def __init__(self, values: Floats, copies: Floats, area: Ints, n_areas: int) -> None:
        units = np.flatnonzero(copies > 0)
        units = units[np.lexsort((values[units], area[units]))]
        self._sorted = np.append(values[units], np.nan)
        self._reached = np.append(0, np.cumsum(copies[units]))
        self._ends = offsets(np.bincount(area[units], minlength=n_areas))
        self.counts = sum_by(area[units], copies[units], n_areas)

    def at(self, share: float | Floats) -> Floats:
        """By area; NaN where there are no units."""
        position = np.round(np.maximum(self.counts - 1, 0) * share, 8)
        whole = np.floor(position)
        below, above = self._counted(whole), self._counted(whole + 1)
        return np.where(self.counts > 0, below + (position - whole) * (above - below), np.nan)

    def _counted(self, position: Floats) -> Floats:
        start, end = self._ends[:-1], self._ends[1:]
        found = np.searchsorted(self._reached, self._reached[start] + position + 1e-6) - 1
        return np.asarray(self._sorted[np.clip(found, start, np.maximum(end - 1, start))])
