"""Estimates by domain, with their standard errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, divide, first_of
from pdcalib.columns import rules
from pdcalib.columns.numerals import is_number
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column, Columns
from pdcalib.errors import InputError, check_choice, check_unused
from pdcalib.publish.records import Records, holds_classes
from pdcalib.publish.statistics import Quantile, Ratio, Statistic, Sum
from pdcalib.publish.uncertainty import Sampling, Uncertainty, combine_draws, read_uncertainty
from pdcalib.publish.weights import Weight, read_weights
from pdcalib.results.weight_draws import WeightDraws, weights_for

EstimateStat = Literal["total", "mean", "share", "ratio", "quantile", "median"]


@dataclass(frozen=True, kw_only=True)
class EstimateArguments(Sampling):
    values: Columns | None
    stat: EstimateStat
    by: Columns | None
    weight: Weight | WeightDraws | None
    household: Columns | None
    denominator: Column | None
    q: float | Sequence[float] | None
    census: bool
    level: float
    skipna: bool

    def __post_init__(self) -> None:
        check_choice("stat", self.stat, get_args(EstimateStat))
        if not (is_number(self.level) and 0 < self.level < 1):
            raise InputError(f"level={self.level!r} must lie between 0 and 1, such as 0.95.")


def estimate(frame: pd.DataFrame, given: EstimateArguments) -> pd.DataFrame:
    stat, by, q, level = given.stat, given.by, given.q, given.level
    reader = Reader(frame)
    columns = reader.listed(given.values)
    columns += [] if given.denominator is None else [given.denominator]
    _check_arguments(stat, len(columns), given.denominator, q)
    records = Records(reader, given.household, given.skipna)
    uncertainties = [
        _uncertainty(records, own, given, given.census)
        for own in _sets(reader, given.weight, given)
    ]
    with reader.faults.collecting():
        index, listed, statistics = _statistics(
            records, columns, stat, by, _shares(stat, q), uncertainties[0].weights
        )
    reader.check()
    tables = []
    for statistic in statistics:
        intervals = [uncertainty.interval(statistic, level) for uncertainty in uncertainties]
        found = combine_draws(intervals, level) if len(intervals) > 1 else intervals[0]
        domain = statistic.domain if isinstance(statistic, Quantile) else statistic.above.domain
        counted = domain[(domain >= 0) & (uncertainties[0].weights != 0)]
        figures: dict[str, np.ndarray] = {
            "estimate": found.estimate,
            "se": found.se,
            "ci_low": found.low,
            "ci_high": found.high,
        }
        figures |= {
            "cv": divide(found.se, np.abs(found.estimate)),
            "n": np.bincount(counted, minlength=len(index)),
        }
        tables.append(pd.DataFrame(figures, index)[listed])
    if q is None or is_number(q):
        return tables[0]
    stacked = pd.concat(tables, keys=_shares(stat, q), names=["q"])
    return stacked if reader.listed(by) else stacked.droplevel(1)


def _check_arguments(stat: str, columns: int, denominator: object, q: object) -> None:
    reason = f'with stat="{stat}"'
    if stat != "ratio":
        check_unused(reason, denominator=denominator)
    if stat != "quantile":
        check_unused(reason, q=q)
    if stat == "ratio" and columns != 2:
        raise InputError('stat="ratio" needs values= and denominator=.')
    if stat != "ratio" and (columns > 1 or (not columns and stat not in ("total", "share"))):
        raise InputError(f'stat="{stat}" needs one column as values=.')


def _shares(stat: str, q: float | Sequence[float] | None) -> list[float]:
    shares = list(np.ravel(0.5 if q is None else q))
    if not shares or not all(is_number(share) and 0 <= share <= 1 for share in shares):
        raise InputError(f"q={q!r} must lie between 0 and 1.")
    return shares if stat in ("quantile", "median") else []


def _sets(
    reader: Reader, weight: Weight | WeightDraws | None, sampling: Sampling
) -> Sequence[Weight | None]:
    if not isinstance(weight, WeightDraws):
        return [weight]
    check_unused("with WeightDraws; pass them to draw_weights", replicates=sampling.replicates)
    return weight.fits or weights_for(weight, reader)


def _uncertainty(
    records: Records, weight: Weight | None, sampling: Sampling, census: bool
) -> Uncertainty:
    if census:
        check_unused("with census=True", replicates=sampling.replicates, **sampling.design_options)
        found = Uncertainty(read_weights(records.reader, weight, rules.AMOUNT))
    else:
        found = read_uncertainty(records.reader, records.units, weight, sampling)
    records.check_weights(found.weights)
    return found


def _statistics(
    records: Records,
    columns: list[Column],
    stat: str,
    by: Columns | None,
    shares: list[float],
    weights: Floats,
) -> tuple[pd.Index, Bools, list[Statistic]]:
    """The domains, which of them to show, and a statistic for each quantile or else one."""
    reader = records.reader
    first = reader.series(columns[0], "values") if columns else None
    classes = (
        columns if first is not None and stat in ("total", "share") and holds_classes(first) else []
    )
    numbers = [records.values(column, "values", weights) for column in ([] if classes else columns)]
    skipped = classes if columns else reader.listed(by)
    records.skip_missing(skipped)
    key, domain = records.classes([*reader.listed(by), *classes], "by")
    index = key.index()[key.order] if key.columns else pd.Index(["all"])
    listed = records.listed(key, len(skipped))
    above = Sum(records.counted(domain), key.size, numbers[0] if numbers else None)
    if shares:
        return (
            index,
            listed,
            [Quantile(above.domain, key.size, numbers[0], share) for share in shares],
        )
    if stat == "total":
        return index, listed, [Ratio(above)]
    if stat != "share" or (first is not None and pd.api.types.infer_dtype(first) == "boolean"):
        return (
            index,
            listed,
            [Ratio(above, Sum(above.domain, key.size, numbers[1] if stat == "ratio" else None))],
        )
    if not key.columns:
        raise InputError('stat="share" needs by=, or values= that are classes or True and False.')
    wholes, whole = records.classes(by if classes else None, "by")
    parent = whole[first_of(domain, key.size)]
    return (
        index,
        listed,
        [Ratio(above, Sum(records.counted(whole), wholes.size, above.values), parent)],
    )
