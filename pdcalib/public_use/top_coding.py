"""Replacing the highest amounts by their mean, so that the total still holds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, any_by, divide, first_of, max_by, sum_by
from pdcalib.columns.rules import varies_within


@dataclass(frozen=True)
class TopCode:
    """A column of amounts after top-coding.

    Attributes
    ----------
    values : (rows,), with the `mean` in place of those above the `limit`
    coded : (households,)
    hidden_spread : how many times further from the overall mean the true amounts lie
    breaks_tie : whether some values at the limit are replaced too
    """

    values: Floats
    limit: float
    mean: float
    coded: Bools
    hidden_spread: float
    breaks_tie: bool


def top_code(values: Floats, unit: Ints, weights: Floats, limit: float, min_count: int) -> TopCode:
    """The values, top-coded at `limit`, which is a quantile by household weight if it is below 1.

    An amount of the whole household counts once. The limit falls until `min_count` lie above it.
    """
    count, known = len(weights), ~np.isnan(values)
    first = first_of(unit, count)
    counted = weights[unit] * known
    if not varies_within(values, unit, first).any():
        counted *= np.arange(len(unit)) == first[unit]
    if limit < 1 and known.any():
        order = np.argsort(values)
        limit = values[order[np.argmax(np.cumsum(counted[order]) >= limit * counted.sum())]]
        is_reached = True
    else:
        is_reached = bool((values > limit).any())
    above = values > limit
    if is_reached and any_by(unit, above, count).sum() < min_count:
        highest = max_by(unit[known], values[known], count, -np.inf)
        # A tie, as among the zeros of a rare amount, goes by the file's own random order.
        top = np.lexsort((first, -highest))[:min_count]
        top = top[np.isfinite(highest[top])]
        above = np.isin(unit, top) & (values >= highest[top].min(initial=np.inf))
        limit = values[known & ~above].max(initial=values[known].min(initial=np.inf))
    if not above.any():
        return TopCode(values, limit, np.nan, np.zeros(count, bool), 1.0, False)
    mean = float(np.average(values[above], weights=counted[above]))
    replaced, coded = np.where(above, mean, values), any_by(unit, above, count)
    centre = np.average(values[known], weights=counted[known])
    before, after = (
        np.sum(sum_by(unit, np.nan_to_num(counted * (amounts - centre)), count)[coded] ** 2)
        for amounts in (values, replaced)
    )
    spread = float(np.sqrt(divide(np.array(before), np.array(after), 1.0)))
    breaks_tie = bool((values[above] == limit).any())
    return TopCode(replaced, limit, mean, coded, max(spread, 1.0), breaks_tie)
