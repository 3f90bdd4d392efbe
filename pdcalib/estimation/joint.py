"""All the figures of a call taken together, and their covariance."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Ints
from pdcalib.columns.labels.spelling import quoted
from pdcalib.errors import InputError
from pdcalib.estimation.estimands import EstimateArguments, by_quantile, by_variable, read_variables
from pdcalib.estimation.intervals import (
    Estimates,
    IntervalRule,
    IntervalWarnings,
    combine_covariances,
    combine_draws,
)
from pdcalib.estimation.statistics.base import DomainStatistic, Stacked
from pdcalib.estimation.variance_estimators import VarianceEstimator, rescaled

MAX_FIGURES = 5000


@dataclass(frozen=True)
class JointFigures:
    """The figures of all statistics in turn. Those that `estimate` lists stand at `places`."""

    index: pd.Index
    places: Ints
    statistics: list[DomainStatistic]
    estimators: list[VarianceEstimator]
    rule: IntervalRule

    @classmethod
    def read(cls, frame: pd.DataFrame, arguments: EstimateArguments) -> JointFigures:
        variables, tables = read_variables(frame, arguments), []
        statistics: list[DomainStatistic] = []
        for estimands in variables:
            of_variable = []
            for statistic in estimands.statistics:
                places = sum(earlier.size for earlier in statistics) + np.arange(statistic.size)
                of_variable.append(
                    pd.DataFrame({"place": places}, estimands.index)[estimands.listed]
                )
                statistics.append(statistic)
            tables.append(by_quantile(of_variable, estimands, arguments))
        table, first = by_variable(tables, variables), variables[0]
        if (count := sum(statistic.size for statistic in statistics)) > MAX_FIGURES:
            raise InputError(
                f"There are {count:,} figures to take together, and the most is {MAX_FIGURES:,}. "
                "Use where=, or put the domains that are of no interest into one."
            )
        rule = first.rule(arguments, shares=False)
        return cls(
            table.index, table["place"].to_numpy(), statistics, first.variance_estimators, rule
        )

    def measured(self, estimator: VarianceEstimator) -> tuple[Estimates, Stacked]:
        """Every figure with its own error, and the statistic that gives their covariances."""
        parts = [estimator.measure(statistic, self.rule) for statistic in self.statistics]
        names = (field.name for field in fields(Estimates))
        joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        pairs = zip(self.statistics, parts, strict=True)
        return Estimates(**joined), Stacked(
            [each.smoothed(estimator, part) for each, part in pairs]
        )


def covariance(frame: pd.DataFrame, arguments: EstimateArguments) -> pd.DataFrame:
    joint, sets, matrices = JointFigures.read(frame, arguments), [], list[Floats]()
    for estimator in joint.estimators:
        figures, statistic = joint.measured(estimator)
        matrix = estimator.variance(statistic, jointly=True).covariance
        assert matrix is not None
        sets.append(figures)
        matrices.append(rescaled(matrix, figures.se**2))
    figures = combine_draws(sets, joint.rule)
    labels = dict(zip(joint.places, joint.index, strict=True))
    shown = np.isin(np.arange(len(figures.se)), joint.places)
    IntervalWarnings(lambda place: quoted(labels[place]), shown).about_errors(figures)
    matrix = combine_covariances([draw.estimate for draw in sets], matrices)
    unknown = np.isnan(figures.se)
    matrix[unknown], matrix[:, unknown] = np.nan, np.nan
    return pd.DataFrame(matrix[np.ix_(joint.places, joint.places)], joint.index, joint.index.copy())
