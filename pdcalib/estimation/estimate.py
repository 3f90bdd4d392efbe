"""Estimates by domain, with their standard errors and design effects."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pdcalib.arrays import divide
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.numerals import is_number
from pdcalib.estimation.estimands import EstimateArguments, read_estimands
from pdcalib.estimation.intervals import Estimates, IntervalRule, IntervalWarnings, combine_draws
from pdcalib.estimation.statistics.base import DomainStatistic
from pdcalib.estimation.variance_estimators import VarianceEstimator


def estimate(frame: pd.DataFrame, given: EstimateArguments, *, details: bool) -> pd.DataFrame:
    estimands, shares = read_estimands(frame, given), given.is_share
    rule, first = estimands.rule(given, shares=shares), estimands.variance_estimators[0]
    warnings = IntervalWarnings(
        lambda position: quoted(estimands.index[position]), estimands.listed
    )
    tables = []
    for statistic in estimands.statistics:
        found = measure(estimands.variance_estimators, statistic, rule)
        warnings.about_errors(found)
        if given.interval is None and rule.name == "normal":
            warnings.about_normal_intervals(found, shares=shares)
        if given.stat == "mean" and (found.se == 0).any() and statistic.is_proportion:
            warnings.about_constant_flags(found)
        columns = figure_columns(found, statistic, first, details=details)
        tables.append(pd.DataFrame(columns, estimands.index)[estimands.listed])
    if given.q is None or is_number(given.q):
        return tables[0]
    stacked = pd.concat(tables, keys=estimands.quantiles, names=["q"])
    return stacked if estimands.has_domains else stacked.droplevel(1)


def measure(
    variance_estimators: list[VarianceEstimator], statistic: DomainStatistic, rule: IntervalRule
) -> Estimates:
    return combine_draws([own.measure(statistic, rule) for own in variance_estimators], rule)


def figure_columns(
    found: Estimates,
    statistic: DomainStatistic,
    variance_estimator: VarianceEstimator,
    *,
    details: bool,
) -> dict[str, np.ndarray]:
    columns: dict[str, np.ndarray] = {
        "estimate": found.estimate,
        "se": found.se,
        "ci_low": found.low,
        "ci_high": found.high,
        "cv": divide(found.se, np.abs(found.estimate)),
        "n": statistic.rows_counted(variance_estimator.weights),
    }
    if details:
        effects = statistic.design_effects(variance_estimator, found)
        columns |= {"df": found.least_dof, "deff": effects}
        columns |= {"n_effective": divide(found.rows, effects, np.inf), "n_domain": found.rows}
    return columns
