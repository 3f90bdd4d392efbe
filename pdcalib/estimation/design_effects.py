"""The variance that a simple random sample of the same size would give."""

from __future__ import annotations

import numpy as np

from pdcalib.arrays import Floats, divide
from pdcalib.columns.units import is_relative
from pdcalib.estimation.estimators import Domains, Quantile, Ratio, Statistic, Sum
from pdcalib.estimation.intervals import Measured
from pdcalib.estimation.variance_estimators import Uncertainty


def design_effects(statistic: Statistic, figures: Measured, uncertainty: Uncertainty) -> Floats:
    """For a quantile, that of the share below it."""
    weights, variance = uncertainty.weights, figures.se**2
    if isinstance(statistic, Quantile):
        statistic = statistic.share_below(figures.estimate, weights)
        variance = np.where(figures.in_one_psu, np.nan, uncertainty.variance(statistic)[0])
    finite = uncertainty.finite or not is_relative(weights)
    simple = _simple_variance(statistic, weights, finite)
    return divide(variance, np.where(simple > 0, simple, 0.0))


def _simple_variance(statistic: Ratio, weights: Floats, finite: bool) -> Floats:
    """A total varies as the mean does, times the population."""
    above, domains = statistic.above, statistic.domains
    if statistic.below is None and above.values is None and statistic.among is None:
        # A domain's size is no mean over that domain, but over everyone.
        domains = Domains(np.minimum(above.domain, 0), 1, np.zeros(above.size, np.intp))
    size, rows = domains.sums(weights), domains.sums(1.0 * (weights != 0))
    below = statistic.below
    unit = np.ones(len(weights)) if below is None or below.values is None else below.values
    whole = domains.sums(weights * unit)
    centre, inside = divide(above.under(weights), whole), Sum(above.domain, above.size)
    values = 1.0 if above.values is None else above.values
    squares = inside.under(weights * (values - centre[above.domain] * unit) ** 2)
    if domains.of_figure is not None:
        squares += centre**2 * (domains.sums(weights * unit**2) - inside.under(weights * unit**2))
    variance = divide(size * squares, rows - 1) * (1 - divide(rows, size) * finite)
    return variance if below is None else divide(variance, whole**2)
