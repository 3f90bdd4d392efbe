"""Tests that an amount is alike in several groups: of its means, or of its ranks.

They are R survey's `regTermTest` of a linear model on the groups, and its `svyranktest`.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from pdcalib.arrays import Floats, Ints, divide
from pdcalib.errors import InputError, warn
from pdcalib.estimation.intervals import IntervalRule
from pdcalib.estimation.significance.independence import f_test, warn_of_caveats
from pdcalib.estimation.statistics.ratio import Ratio
from pdcalib.estimation.statistics.sums import Domains, Sum
from pdcalib.estimation.variance_estimators import VarianceEstimator

# A judgement, as for Wald's test of independence: a group needs this many effective cases.
_FEWEST_CASES = 10
# Differences whose errors are under this share of the values' spread are fixed by the totals.
_FIXED = 1e-6


def mid_ranks(values: Floats, weights: Floats) -> Floats:
    """Each value's rank, as the share of the weight below it and half of that at it."""
    _, place = np.unique(values, return_inverse=True)
    at_value = np.bincount(place, weights)
    return divide(at_value.cumsum() - at_value / 2, np.array(weights.sum()))[place]


def has_few_cases(group: Ints, size: int, weights: Floats) -> bool:
    """Whether some group has too few effective cases for Wald's test."""
    total = Sum(group, size)
    return bool((total.under(weights) ** 2 < _FEWEST_CASES * total.under(weights**2)).any())


def equal_means_test(
    estimator: VarianceEstimator, group: Ints, size: int, values: Floats, name: str
) -> tuple[Floats, bool]:
    """Wald's F, its two degrees of freedom and p; and whether the errors have a caveat.

    `group` has each row's group, or -1.
    """
    means = Ratio(Sum(group, size, values), Sum(group, size))
    figures = estimator.measure(means, IntervalRule("t", 0.95))
    has_caveat = warn_of_caveats(figures, name)
    variance = estimator.variance(means, jointly=True)
    assert variance.covariance is not None
    contrasts = linalg.null_space(np.ones((1, size)))
    differences, covariance = (
        figures.estimate @ contrasts,
        contrasts.T @ variance.covariance @ contrasts,
    )
    (of_design,), _ = estimator.dof_and_rows(Domains(np.minimum(group, 0), 1))
    dof = variance.dof(np.full(size, max(of_design + 1 - size, 0))).min()
    spread = np.ptp(values[group >= 0])
    is_unknown = not (dof > 0 and spread > 0) or np.isnan(figures.se).any()
    if is_unknown or np.linalg.eigvalsh(covariance)[0] <= (_FIXED * spread) ** 2:
        raise InputError(f"The errors of {name} are unknown or 0, so there is nothing to test.")
    if has_few_cases(group, size, estimator.weights):
        warn(
            f"A group of {name} has fewer than {_FEWEST_CASES} effective cases, so p may be too "
            "small. Merge the rare classes."
        )
    statistic = differences @ np.linalg.solve(covariance, differences) / (size - 1)
    return f_test(statistic, size - 1, dof), has_caveat
