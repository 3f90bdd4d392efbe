"""Estimates by domain, with their standard errors and design effects."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Ints, divide, indicator, scale_rows
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.numerals import is_number
from pdcalib.columns.units import is_relative
from pdcalib.estimation.estimands import EstimateArguments, read_estimands
from pdcalib.estimation.intervals import Estimates, IntervalRule, IntervalWarnings, combine_draws
from pdcalib.estimation.statistics.estimators import (
    Domains,
    Functional,
    Quantile,
    Ratio,
    Statistic,
    Sum,
)
from pdcalib.estimation.statistics.user_function import UserFunction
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
        if given.stat == "mean" and isinstance(statistic, Ratio):
            warnings.about_constant_flags(found, statistic)
        columns = figure_columns(found, statistic, first, details=details)
        tables.append(pd.DataFrame(columns, estimands.index)[estimands.listed])
    if given.q is None or is_number(given.q):
        return tables[0]
    stacked = pd.concat(tables, keys=estimands.quantiles, names=["q"])
    return stacked if estimands.has_domains else stacked.droplevel(1)


def measure(
    variance_estimators: list[VarianceEstimator], statistic: Statistic, rule: IntervalRule
) -> Estimates:
    return combine_draws([own.measure(statistic, rule) for own in variance_estimators], rule)


def figure_columns(
    found: Estimates, statistic: Statistic, variance_estimator: VarianceEstimator, *, details: bool
) -> dict[str, np.ndarray]:
    columns: dict[str, np.ndarray] = {
        "estimate": found.estimate,
        "se": found.se,
        "ci_low": found.low,
        "ci_high": found.high,
        "cv": divide(found.se, np.abs(found.estimate)),
        "n": rows_counted(statistic, variance_estimator),
    }
    if details:
        effects = design_effects(statistic, found, variance_estimator)
        columns |= {"df": found.least_dof, "deff": effects}
        columns |= {"n_effective": divide(found.rows, effects, np.inf), "n_domain": found.rows}
    return columns


def rows_counted(statistic: Statistic, variance_estimator: VarianceEstimator) -> Ints:
    counted = 1.0 * (variance_estimator.weights != 0)
    if isinstance(statistic, UserFunction):
        return statistic.domains.sums(counted).astype(np.intp)
    return (
        Sum(statistic.domain, statistic.size, None, statistic.overlap)
        .under(counted)
        .astype(np.intp)
    )


def design_effects(
    statistic: Statistic, figures: Estimates, variance_estimator: VarianceEstimator
) -> Floats:
    """For a quantile, that of the share below it."""
    weights, variance = variance_estimator.weights, figures.se**2
    if isinstance(statistic, Quantile):
        statistic = statistic.share_below(figures.estimate, weights)
        variance = np.where(
            figures.in_one_psu, np.nan, variance_estimator.variance(statistic).value
        )
    if isinstance(statistic, UserFunction):
        return np.full(statistic.size, np.nan)
    finite = variance_estimator.finite or not is_relative(weights)
    if isinstance(statistic, Functional):
        simple = _simple_variance_of_influence(statistic, weights, finite)
    else:
        simple = _simple_variance(statistic, weights, finite)
    return divide(variance, np.where(simple > 0, simple, 0.0))


def _simple_variance_of_influence(statistic: Functional, weights: Floats, finite: bool) -> Floats:
    """Within its own domain, and through what it shares with the others, such as a poverty line."""
    (influence,) = statistic.influences(weights)
    domain, size, loadings = statistic.domain, statistic.size, influence.loadings
    member = indicator(domain, size)
    own = influence.own.sum(axis=1) - influence.shared.multiply(member @ loadings.T).sum(axis=1)
    squares = scale_rows(influence.shared.multiply(influence.shared).tocsr(), weights)
    outside = squares.sum(axis=0) - (member.T @ squares).toarray()
    interval = weights.sum() / np.count_nonzero(weights) - finite
    others = interval * (outside * loadings.T.toarray() ** 2).sum(axis=1)
    return np.asarray(_simple_variance(Ratio(Sum(domain, size, own)), weights, finite) + others)


def _simple_variance(statistic: Ratio, weights: Floats, finite: bool) -> Floats:
    """A total varies as the mean does, times the population."""
    numerator, domains = statistic.numerator, statistic.domains
    if statistic.denominator is None and numerator.values is None and statistic.among is None:
        # A domain's size is no mean over that domain, but over everyone.
        domains = Domains(np.minimum(numerator.domain, 0), 1, np.zeros(numerator.size, np.intp))
    size, rows = domains.sums(weights), domains.sums(1.0 * (weights != 0))
    denominator = statistic.denominator
    unit = (
        np.ones(len(weights))
        if denominator is None or denominator.values is None
        else denominator.values
    )
    whole = domains.sums(weights * unit)
    centre, inside = divide(numerator.under(weights), whole), Sum(numerator.domain, numerator.size)
    values = 1.0 if numerator.values is None else numerator.values
    squares = inside.under(weights * (values - centre[numerator.domain] * unit) ** 2)
    if domains.of_figure is not None:
        squares += centre**2 * (domains.sums(weights * unit**2) - inside.under(weights * unit**2))
    variance = divide(size * squares, rows - 1) * (1 - divide(rows, size) * finite)
    return variance if denominator is None else divide(variance, whole**2)
