"""Estimates by domain, with their standard errors."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pdcalib.arrays import Ints, divide
from pdcalib.columns.numerals import is_number
from pdcalib.columns.spelling import quoted
from pdcalib.estimation.arguments import EstimateArguments, read_question
from pdcalib.estimation.design_effects import design_effects
from pdcalib.estimation.estimators import Quantile, Statistic
from pdcalib.estimation.interval_warnings import Doubts
from pdcalib.estimation.intervals import IntervalRule, Measured, combine_draws
from pdcalib.estimation.variance_estimators import Uncertainty


def estimate(frame: pd.DataFrame, given: EstimateArguments, *, details: bool) -> pd.DataFrame:
    question, shares = read_question(frame, given), given.stat == "share"
    rule, first = question.rule(given, shares=shares), question.uncertainties[0]
    doubts = Doubts(lambda position: quoted(question.index[position]), question.listed)
    tables = []
    for statistic in question.statistics:
        found = measure(question.uncertainties, statistic, rule)
        doubts.about_errors(found)
        if given.interval is None and rule.name == "normal":
            doubts.about_normal_intervals(found, shares=shares)
        columns = figure_columns(found, statistic, first, details=details)
        tables.append(pd.DataFrame(columns, question.index)[question.listed])
    if given.q is None or is_number(given.q):
        return tables[0]
    stacked = pd.concat(tables, keys=question.quantiles, names=["q"])
    return stacked if question.has_domains else stacked.droplevel(1)


def measure(uncertainties: list[Uncertainty], statistic: Statistic, rule: IntervalRule) -> Measured:
    sets = [uncertainty.measure(statistic, rule) for uncertainty in uncertainties]
    return combine_draws(sets, rule) if len(sets) > 1 else sets[0]


def figure_columns(
    found: Measured, statistic: Statistic, uncertainty: Uncertainty, *, details: bool
) -> dict[str, np.ndarray]:
    columns: dict[str, np.ndarray] = {
        "estimate": found.estimate,
        "se": found.se,
        "ci_low": found.low,
        "ci_high": found.high,
        "cv": divide(found.se, np.abs(found.estimate)),
        "n": rows_counted(statistic, uncertainty),
    }
    if details:
        effects = design_effects(statistic, found, uncertainty)
        columns |= {"df": found.freedom, "deff": effects}
        columns |= {"n_effective": divide(found.rows, effects, np.inf), "n_domain": found.rows}
    return columns


def rows_counted(statistic: Statistic, uncertainty: Uncertainty) -> Ints:
    domain = statistic.domain if isinstance(statistic, Quantile) else statistic.above.domain
    return np.bincount(domain[(domain >= 0) & (uncertainty.weights != 0)], minlength=statistic.size)
