"""Estimates by domain, with their standard errors and design effects."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pdcalib.arrays import divide
from pdcalib.estimation.estimands import (
    Estimands,
    EstimateArguments,
    by_quantile,
    by_variable,
    read_variables,
)
from pdcalib.estimation.intervals import Estimates, IntervalRule, IntervalWarnings, combine_draws
from pdcalib.estimation.statistics.base import DomainStatistic
from pdcalib.estimation.variance_estimators import VarianceEstimator


def estimate(frame: pd.DataFrame, arguments: EstimateArguments, *, details: bool) -> pd.DataFrame:
    variables = read_variables(frame, arguments)
    return by_variable([_table(each, arguments, details) for each in variables], variables)


def _table(estimands: Estimands, arguments: EstimateArguments, details: bool) -> pd.DataFrame:
    shares = arguments.is_share
    rule, estimator = estimands.rule(arguments, shares=shares), estimands.variance_estimators[0]
    index, listed = estimands.index, estimands.listed
    warnings = IntervalWarnings(lambda position: estimands.name(index[position]), listed)
    tables = []
    for statistic in estimands.statistics:
        figures = measure(estimands.variance_estimators, statistic, rule)
        warnings.about_errors(figures)
        if arguments.interval is None and rule.name == "normal":
            warnings.about_normal_intervals(figures, shares=shares)
        if arguments.stat == "mean" and (figures.se == 0).any() and statistic.is_proportion:
            warnings.about_constant_flags(figures)
        columns: dict[str, np.ndarray] = {"estimate": figures.estimate, "se": figures.se}
        columns |= {"ci_low": figures.low, "ci_high": figures.high}
        columns["cv"] = divide(figures.se, np.abs(figures.estimate))
        columns["n"] = statistic.rows_counted(estimator.weights)
        if details:
            deff = statistic.design_effects(estimator, figures)
            columns |= {"df": figures.least_dof, "deff": deff}
            columns |= {"n_effective": divide(figures.rows, deff, np.inf), "n_domain": figures.rows}
        table = pd.DataFrame(columns, index)
        tables.append(table if listed.all() else table[listed])
    return by_quantile(tables, estimands, arguments)


def measure(
    estimators: list[VarianceEstimator], statistic: DomainStatistic, rule: IntervalRule
) -> Estimates:
    """The figures with their errors and intervals, combined over the sets of weights."""
    return combine_draws([estimator.measure(statistic, rule) for estimator in estimators], rule)
