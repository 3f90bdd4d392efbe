"""The arguments of `estimate` and `compare`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

from pdcalib.columns.blanks import AsMissing
from pdcalib.columns.source import Column, Columns
from pdcalib.errors import check_choice, check_unused
from pdcalib.estimation.intervals import IntervalName, check_interval, check_level
from pdcalib.estimation.statistics.user_function import StatFunction
from pdcalib.estimation.variance_selection import VarianceArguments, VarianceKeywords
from pdcalib.results.weight_argument import Weight
from pdcalib.results.weight_draws import WeightDraws

PlainStat = Literal["total", "mean", "share", "ratio", "quantile", "median"]
DistributionStat = Literal["variance", "gini", "poverty_rate", "quintile_ratio"]
EstimateStat: TypeAlias = PlainStat | DistributionStat | StatFunction


@dataclass(frozen=True, kw_only=True)
class EstimateArguments(VarianceArguments):
    values: Columns | None
    stat: EstimateStat
    by: Columns | None
    weight: Weight | WeightDraws | None = None
    household: Columns | None = None
    denominator: Column | None = None
    q: float | Sequence[float] | None = None
    census: bool = False
    level: float = 0.95
    skipna: bool = False
    as_missing: AsMissing = None
    interval: IntervalName | None = None

    def __post_init__(self) -> None:
        if callable(self.stat):
            unused = {"values": self.values, "denominator": self.denominator, "q": self.q}
            unused["as_missing"] = self.as_missing
            check_unused(
                "with a function as stat=, which gets the whole frame", **unused, skipna=self.skipna
            )
        else:
            check_choice("stat", self.stat, [*get_args(PlainStat), *get_args(DistributionStat)])
        check_level(self.level)
        check_interval(self.interval, "share" if self.is_share else "")

    @property
    def is_share(self) -> bool:
        return self.stat in ("share", "poverty_rate")


class EstimateKeywords(VarianceKeywords, total=False):
    weight: Weight | WeightDraws | None
    household: Columns | None
    denominator: Column | None
    q: float | None
    census: bool
    level: float
    skipna: bool
    as_missing: AsMissing
    interval: IntervalName | None
