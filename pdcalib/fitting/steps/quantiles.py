"""Interpolated quantiles within areas, as numpy and R give them by default."""

from __future__ import annotations

import numpy as np

from pdcalib.arrays import Floats, Ints, offsets, sum_by


class AreaQuantiles:
    """Quantiles by area. A unit counts as often as its `copies` say, even 0 or a fraction."""

    def __init__(self, values: Floats, copies: Floats, area: Ints, n_areas: int) -> None:
        units = np.flatnonzero(copies > 0)
        units = units[np.lexsort((values[units], area[units]))]
        self._sorted = np.append(values[units], np.nan)
        self._cumulative = np.append([0], np.cumsum(copies[units]))
        self._ends = offsets(np.bincount(area[units], minlength=n_areas))
        self.counts = sum_by(area[units], copies[units], n_areas)

    def at(self, share: float | Floats) -> Floats:
        """Each area's quantile; NaN where there are no units."""
        position = np.round(np.maximum(self.counts - 1, 0) * share, 8)
        whole = np.floor(position)
        below, above = self._order_statistic(whole), self._order_statistic(whole + 1)
        return np.where(self.counts > 0, below + (position - whole) * (above - below), np.nan)

    def _order_statistic(self, position: Floats) -> Floats:
        start, end = self._ends[:-1], self._ends[1:]
        place = np.searchsorted(self._cumulative, self._cumulative[start] + position + 1e-6) - 1
        return np.asarray(self._sorted[np.clip(place, start, np.maximum(end - 1, start))])
