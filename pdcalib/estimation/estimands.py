"""What `estimate` and its siblings are asked for, read into domains, statistics and weights."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints, first_of
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.numerals import is_number
from pdcalib.columns.source import Column, Columns
from pdcalib.errors import InputError, check_choice, check_unused, some, warn
from pdcalib.estimation.domains import Records, holds_classes
from pdcalib.estimation.intervals import (
    IntervalName,
    IntervalRule,
    check_interval,
    check_level,
    usual_interval,
)
from pdcalib.estimation.statistics.base import DomainStatistic
from pdcalib.estimation.statistics.distribution import PovertyRate
from pdcalib.estimation.statistics.functional import FUNCTIONALS
from pdcalib.estimation.statistics.quantile import Quantile
from pdcalib.estimation.statistics.ratio import Ratio
from pdcalib.estimation.statistics.sums import Domains, Sum
from pdcalib.estimation.statistics.user_function import StatFunction, UserFunction
from pdcalib.estimation.variance_estimators import VarianceEstimator
from pdcalib.estimation.weighted_sample import WeightedSample
from pdcalib.variance.sample_arguments import SampleArguments

PlainStat = Literal["total", "mean", "share", "ratio", "quantile", "median"]
# For type checkers alone. What is offered is in `FUNCTIONALS`.
DistributionStat = Literal["variance", "sd", "gini", "poverty_rate", "quintile_ratio"]
EstimateStat: TypeAlias = PlainStat | DistributionStat | StatFunction
_MOST_CROSSED = 1_000_000


@dataclass(frozen=True, kw_only=True)
class EstimateArguments(SampleArguments):
    values: Columns | None
    stat: EstimateStat
    by: Columns | None
    denominator: Column | None = None
    q: float | Sequence[float] | None = None
    line_by: Columns | None = None
    level: float = 0.95
    interval: IntervalName | None = None

    def __post_init__(self) -> None:
        if callable(self.stat):
            unused = {"values": self.values, "denominator": self.denominator, "q": self.q}
            unused |= {"as_missing": self.as_missing, "skipna": self.skipna}
            check_unused("with a function as stat=, which gets the whole frame", **unused)
        check_stat(self.stat)
        if self.stat != "poverty_rate":
            check_unused('unless stat="poverty_rate"', line_by=self.line_by)
        check_level(self.level)
        check_interval(self.interval, "share" if self.is_share else "")

    @property
    def is_share(self) -> bool:
        functional = FUNCTIONALS.get(self.stat) if isinstance(self.stat, str) else None
        return self.stat == "share" or (functional is not None and functional.is_share)


@dataclass(frozen=True)
class Estimands:
    """The figures that a call asks for, and the estimators of their variance.

    Attributes
    ----------
    index : each figure's domain if it `has_domains`, and then its class if it `has_classes`
    listed : which of them to show
    statistics : one for each of `quantiles`, or else one
    variance_estimators : one for each set of weights
    variable : the name of the column, if it is one of a list
    """

    index: pd.Index
    listed: Bools
    has_domains: bool
    has_classes: bool
    quantiles: list[float]
    statistics: list[DomainStatistic]
    variance_estimators: list[VarianceEstimator]
    variable: Hashable = None

    def name(self, label: Hashable) -> str:
        """A figure as warnings name it."""
        return quoted(label) + f" of {quoted(self.variable)}" * (self.variable is not None)

    def rule(self, arguments: EstimateArguments, *, shares: bool) -> IntervalRule:
        usual = usual_interval(stated=self.variance_estimators[0].stated, shares=shares)
        return IntervalRule(arguments.interval or usual, arguments.level)


def read_variables(
    frame: pd.DataFrame, arguments: EstimateArguments, *, complete: bool = False
) -> list[Estimands]:
    """The estimands of each column in `values=`.

    If `complete`, each domain has a figure for every class, even one that it lacks.
    """
    sample = WeightedSample.read(frame, arguments, blank_domains=True)
    reader, stat, denominator = sample.reader, arguments.stat, arguments.denominator
    if callable(stat):
        return [_estimands_of_function(sample, stat, arguments.by)]
    values = reader.listed(arguments.values)
    # Two columns alone are also a way to write one ratio.
    if len(values) < 2 or (stat == "ratio" and denominator is None):
        variables = [_estimands(sample, arguments, values, complete)]
    else:
        names = [reader.series(column, "values").name for column in values]
        if len(set(names)) < len(names):
            raise InputError("values= lists two columns of one name. Rename one.")
        variables = [
            replace(_estimands(sample, arguments, [column], complete), variable=name)
            for column, name in zip(values, names, strict=True)
        ]
    reader.warn_of_unused_answers()
    return variables


def by_quantile(
    tables: list[pd.DataFrame], estimands: Estimands, arguments: EstimateArguments
) -> pd.DataFrame:
    """The one table, or those of a list in `q=` under a first level `q`."""
    if arguments.q is None or is_number(arguments.q):
        return tables[0]
    stacked = pd.concat(tables, keys=estimands.quantiles, names=["q"])
    return stacked if estimands.has_domains else stacked.droplevel(1)


def by_variable(tables: list[pd.DataFrame], variables: list[Estimands]) -> pd.DataFrame:
    """The one table, or those of a list of variables under a first level `variable`."""
    if len(tables) == 1:
        return tables[0]
    with_classes, parts = any(estimands.has_classes for estimands in variables), []
    for table, estimands in zip(tables, variables, strict=True):
        levels = [table.index.get_level_values(i) for i in range(table.index.nlevels)]
        if table.index.names == [None] and not estimands.has_domains:
            # It holds only "all".
            levels = []
        if with_classes and table.index.names[0] != "first" and not estimands.has_classes:
            levels.append(pd.Index(["all"] * len(table), name="level"))
        elif with_classes and estimands.has_classes and (estimands.has_domains or len(levels) == 1):
            levels[-1] = levels[-1].astype(object).rename("level")
        name = pd.Index([estimands.variable] * len(table), name="variable", tupleize_cols=False)
        parts.append(table.set_axis(pd.MultiIndex.from_arrays([name, *levels]) if levels else name))
    if len({part.index.nlevels for part in parts}) > 1:
        raise InputError("values= mixes classes and numbers. Compare those in two calls.")
    return pd.concat(parts)


def _estimands(
    sample: WeightedSample, arguments: EstimateArguments, values: list[Column], complete: bool
) -> Estimands:
    reader, stat = sample.reader, str(arguments.stat)
    columns = values + ([] if arguments.denominator is None else [arguments.denominator])
    check_stat_arguments(stat, len(columns), arguments.denominator, arguments.q)
    weights, records = sample.estimators[0].weights, sample.new_records()
    quantiles = read_quantiles(stat, arguments.q)
    with reader.faults.collecting():
        index, listed, has_classes, statistics = _statistics(
            records, columns, stat, arguments.by, quantiles, weights, complete
        )
    reader.check()
    if stat == "poverty_rate" and (arguments.where is not None or arguments.line_by is not None):
        everyone, domains = sample, statistics[0].domains
        if arguments.where is not None:
            everyone = WeightedSample.read(reader.frame, replace(arguments, where=None))
        lines = poverty_lines(everyone, values[0], arguments.line_by)
        statistics = [PovertyRate(domains.of_row, domains.size, *lines)]
    if len(meaningless := index[statistics[0].meaningless(weights)]):
        warn_of_meaningless(stat, [*map(quoted, meaningless)])
    has_domains, estimators = bool(reader.listed(arguments.by)), sample.estimators
    return Estimands(index, listed, has_domains, has_classes, quantiles, statistics, estimators)


def warn_of_meaningless(stat: str, figures: list[str]) -> None:
    named = some(figures, len(figures))
    warn(f'stat="{stat}" has no meaning for {named}, where too many values are 0 or negative.')


def poverty_lines(
    everyone: WeightedSample, column: Column, line_by: Columns | None
) -> tuple[Floats, Ints]:
    """Each row's income, and its group with a line of its own, or -1 if it does not count."""
    records = everyone.new_records()
    incomes = records.values(column, "values", everyone.weight_sets[0])
    everyone.reader.key(line_by, "line_by")
    _, line = records.classes(line_by, "line_by")
    try:
        everyone.reader.check()
    except InputError as error:
        error.add_note("The poverty line rests on all rows, also those outside where=.")
        raise
    return incomes, records.counted(line)


def _estimands_of_function(
    sample: WeightedSample, function: StatFunction, by: Columns | None
) -> Estimands:
    estimators, records = sample.estimators, sample.records
    key, domain = records.classes(by, "by")
    sample.reader.check()
    frame, weights = sample.reader.frame, estimators[0].weights
    statistic = UserFunction.read(function, frame, records.counted(domain), key.size, weights)
    index, labels = key.index()[key.order] if key.columns else pd.Index(["all"]), statistic.labels
    if labels is not None:
        labels = labels.to_flat_index()
        index = _crossed(index, labels) if key.columns else labels
    listed, has_domains = np.ones(len(index), bool), bool(key.columns)
    return Estimands(index, listed, has_domains, labels is not None, [], [statistic], estimators)


def _crossed(outer: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    levels = [outer.get_level_values(i).repeat(len(inner)) for i in range(outer.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, inner[np.tile(np.arange(len(inner)), len(outer))]])


def check_stat(stat: EstimateStat) -> None:
    if not callable(stat):
        check_choice("stat", stat, [*get_args(PlainStat), *FUNCTIONALS])


def check_stat_arguments(stat: str, columns: int, denominator: object, q: object) -> None:
    reason = f'with stat="{stat}"'
    if stat != "ratio":
        check_unused(reason, denominator=denominator)
    if stat != "quantile":
        check_unused(reason, q=q)
    if stat == "ratio" and columns != 2:
        raise InputError('stat="ratio" needs values= and denominator=.')
    if stat != "ratio" and (columns > 1 or (not columns and stat not in ("total", "share"))):
        raise InputError(f'stat="{stat}" needs one column as values=.')


def read_quantiles(stat: str, q: float | Sequence[float] | None) -> list[float]:
    shares = list(np.ravel(0.5 if q is None else q))
    if not shares or not all(is_number(share) and 0 <= share <= 1 for share in shares):
        raise InputError(f"q={q!r} must lie between 0 and 1.")
    return shares if stat in ("quantile", "median") else []


def _statistics(
    records: Records,
    columns: list[Column],
    stat: str,
    by: Columns | None,
    quantiles: list[float],
    weights: Floats,
    complete: bool,
) -> tuple[pd.Index, Bools, bool, list[DomainStatistic]]:
    """The figures' index, which of them to list, whether they have classes, and the statistics."""
    reader = records.reader
    first = reader.series(columns[0], "values") if columns else None
    by_class = first is not None and stat in ("total", "share") and holds_classes(first)
    classes = columns if by_class else []
    numbers = [records.values(column, "values", weights) for column in ([] if classes else columns)]
    skipped = (classes if columns else reader.listed(by)) if records.skipna else []
    records.skip_missing(skipped)
    key, domain = records.classes([*reader.listed(by), *classes], "values" if by is None else "by")
    index = key.index()[key.order] if key.columns else pd.Index(["all"])
    listed, wholes = records.listed(key, len(skipped)), None
    if classes or stat == "share":
        outer, whole = records.classes(by if classes else None, "by")
        parent = whole[first_of(domain, key.size)]
        if complete and classes and outer.columns:
            inner, place = records.classes(classes, "values")
            if outer.size * inner.size > _MOST_CROSSED:
                raise InputError(
                    f"There are {inner.size:,} classes to compare in {outer.size:,} domains, and "
                    f"the most is {_MOST_CROSSED:,} figures. Is a column an id?"
                )
            domain = whole.astype(np.intp) * inner.size + place
            index = _crossed(*(side.index()[side.order] for side in (outer, inner)))
            listed = np.tile(records.listed(inner, len(skipped)), outer.size)
            parent = np.arange(outer.size).repeat(inner.size)
        wholes = Domains(records.counted(whole), outer.size, parent)
    domain, size = records.counted(domain), len(index)
    numerator = Sum(domain, size, numbers[0] if numbers else None)
    statistics: list[DomainStatistic]
    if quantiles:
        statistics = [Quantile(domain, size, numbers[0], q) for q in quantiles]
    elif stat in FUNCTIONALS:
        statistics = [FUNCTIONALS[stat].of(domain, size, numbers[0], weights)]
    elif stat == "total":
        statistics = [Ratio(numerator, among=wholes)]
    elif wholes is None or (first is not None and pd.api.types.infer_dtype(first) == "boolean"):
        statistics = [Ratio(numerator, Sum(domain, size, numbers[1] if stat == "ratio" else None))]
    elif key.columns:
        if first is not None and numbers:
            _warn_of_coded_outcome(first.name, numbers[0][(domain >= 0) & (weights != 0)])
        base = Sum(wholes.of_row, wholes.size, numerator.values)
        statistics = [Ratio(numerator, base, wholes.of_figure)]
    else:
        raise InputError('stat="share" needs by=, or values= that are classes or True and False.')
    return index, listed, by_class, statistics


def _warn_of_coded_outcome(name: Hashable, values: Floats) -> None:
    """Warn of a share of 0 and 1, or of 1 and 2, which is seldom meant as that of an amount."""
    low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
    if (low, high) in ((0, 1), (1, 2)) and ((values == low) | (values == high)).all():
        warn(
            f'stat="share" gives each domain\'s part of the total of {quoted(name)}, which holds '
            f"only {low:.0f} and {high:.0f}. For the share of 1 within each domain, pass "
            f"df[{quoted(name)}] == 1. For the domains' shares among those with 1, make them the "
            f"values, with by={quoted(name)}."
        )
