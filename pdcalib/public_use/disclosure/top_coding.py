"""Replacing the highest or the lowest amounts by their mean, so that the total still holds."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints, any_by, divide, first_of, max_by, sum_by
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.rules import varies_within
from pdcalib.columns.source import Source
from pdcalib.errors import InputError, number
from pdcalib.public_use.arguments import PublicUseArguments
from pdcalib.public_use.tallies import KeptColumns

# A judgement: a column that has lost more than this share of its amounts is flat.
_MOST_REPLACED = 0.5


@dataclass(frozen=True)
class TailCode:
    """A column of amounts with its top or its bottom coded.

    Attributes
    ----------
    before, values : (rows,), the second with the `mean` in place of those beyond the `limit`
    replaced : (rows,)
    coded : (households,)
    hidden_spread : how many times further from the overall mean the true amounts lie
    breaks_tie : whether some values at the limit are replaced too
    """

    before: Floats
    values: Floats
    limit: float
    mean: float
    replaced: Bools
    coded: Bools
    hidden_spread: float
    breaks_tie: bool
    name: Hashable = None
    end: Literal["top", "bottom"] = "top"

    @property
    def beyond(self) -> str:
        return f"{'above' if self.end == 'top' else 'below'} {number(self.limit)}"


def code_tails(
    kept: KeptColumns, arguments: PublicUseArguments, unit: Ints, weights: Floats
) -> list[TailCode]:
    """The codes that were asked for. That of a column's bottom starts from that of its top."""
    tops, bottoms, codes = arguments.top_code or {}, arguments.bottom_code or {}, []
    for name in dict.fromkeys([*tops, *bottoms]):
        source = Source(pd.DataFrame({name: kept.columns[name]}))
        amounts, replaced = source.parsed(name, "top_code"), np.zeros(len(unit), bool)
        for end, limits in (("top", tops), ("bottom", bottoms)):
            if name in limits:
                coder = _top_code if end == "top" else _bottom_code
                limit = limits[name]
                code = coder(amounts, unit, weights, limit, 0 < limit < 1, arguments.min_count)
                codes.append(code := replace(code, name=name))
                amounts, replaced = code.values, replaced | code.replaced
                _refuse_if_flat(code, replaced, limit)
    return codes


def _refuse_if_flat(code: TailCode, replaced: Bools, asked: float) -> None:
    counted = ~np.isnan(code.before)
    if 50 <= asked < 100 if code.end == "top" else 1 <= asked < 50:
        # It may be meant as a percentile, and then many zeros must not hide the slip.
        counted &= code.before != 0
    if (lost := np.count_nonzero(replaced & counted)) > _MOST_REPLACED * counted.sum():
        quantile = 0.99 if code.end == "top" else 0.01
        raise InputError(
            f"{code.end}_code={{{quoted(code.name)}: {number(asked)}}} would flatten the column: "
            f"{lost:,} of its {counted.sum():,} amounts would be replaced by their mean. For the "
            f"{code.end} 1%, write {quantile}. At least min_count households are always replaced."
        )


def _bottom_code(
    values: Floats, unit: Ints, weights: Floats, limit: float, is_quantile: bool, min_count: int
) -> TailCode:
    """The top code of the negated amounts, turned back."""
    limit = 1 - limit if is_quantile else -limit
    top = _top_code(-values, unit, weights, limit, is_quantile, min_count)
    turned = replace(top, before=values, values=-top.values, end="bottom")
    return replace(turned, limit=0 - top.limit, mean=0 - top.mean)


def _top_code(
    values: Floats, unit: Ints, weights: Floats, limit: float, is_quantile: bool, min_count: int
) -> TailCode:
    """The values, top-coded at `limit`, which may be a quantile by household weight.

    An amount of the whole household counts once. The limit falls until `min_count` lie above it.
    """
    count, known = len(weights), ~np.isnan(values)
    first = first_of(unit, count)
    counted = weights[unit] * known
    if not varies_within(values, unit, first).any():
        counted *= np.arange(len(unit)) == first[unit]
    if is_quantile and known.any():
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
        return TailCode(values, values, limit, np.nan, above, np.zeros(count, bool), 1.0, False)
    mean = float(np.average(values[above], weights=counted[above]))
    replaced, coded = np.where(above, mean, values), any_by(unit, above, count)
    centre = np.average(values[known], weights=counted[known])
    before, after = (
        np.sum(sum_by(unit, np.nan_to_num(counted * (amounts - centre)), count)[coded] ** 2)
        for amounts in (values, replaced)
    )
    spread = float(np.sqrt(divide(np.array(before), np.array(after), 1.0)))
    breaks_tie = bool((values[above] == limit).any())
    return TailCode(values, replaced, limit, mean, above, coded, max(spread, 1.0), breaks_tie)
