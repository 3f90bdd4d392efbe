"""Contrasts between domains: Var(a - b) = Var(a) + Var(b) - 2 Cov(a, b), and its Wald test."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Grouped, Ints, ranges, rank_within
from pdcalib.columns.numerals import is_number
from pdcalib.errors import InputError
from pdcalib.estimation.estimands import Estimands, EstimateArguments, by_variable, read_variables
from pdcalib.estimation.intervals import (
    Estimates,
    IntervalRule,
    IntervalWarnings,
    combine_draws,
    p_values,
)
from pdcalib.estimation.significance.share_pairs import SharePairs, effective_sizes, wald_fails
from pdcalib.estimation.statistics.base import Contrast, DomainStatistic
from pdcalib.estimation.variance_estimators import VarianceEstimator
from pdcalib.variance.fit_effects import squared_parts

MAX_PAIRS = 500_000
_TOLERANCE = 1e-8


def compare(frame: pd.DataFrame, arguments: EstimateArguments) -> pd.DataFrame:
    if arguments.interval in ("logit", "beta"):
        raise InputError('A difference takes interval="t" or "normal".')
    if arguments.q is not None and not is_number(arguments.q):
        raise InputError("compare takes one number as q=.")
    variables = read_variables(frame, arguments, complete=True)
    return by_variable([_compared(each, arguments) for each in variables], variables)


def _compared(estimands: Estimands, arguments: EstimateArguments) -> pd.DataFrame:
    first, second, index = _pairs(estimands)
    rule = estimands.rule(arguments, shares=False)
    (statistic,), shares = estimands.statistics, arguments.is_share
    estimators = estimands.variance_estimators
    by_draw = [estimator.measure(statistic, rule) for estimator in estimators]
    tested = differences(estimators, statistic, by_draw, (first, second), rule, shares=shares)
    low, high = tested.interval(rule.level)
    contrasts = replace(tested.wald, low=low, high=high)
    warnings = IntervalWarnings(lambda position: estimands.name(index[position]))
    warnings.about_errors(contrasts)
    if arguments.interval is None and rule.name == "normal":
        warnings.about_normal_intervals(contrasts, shares=False)
    columns = {"difference": contrasts.estimate, "se": contrasts.se}
    columns |= {"ci_low": contrasts.low, "ci_high": contrasts.high, "p": tested.p()}
    return pd.DataFrame(columns, index)


def _pairs(estimands: Estimands) -> tuple[Ints, Ints, pd.Index]:
    """The positions of each pair's first and second figure, and the pairs' labels.

    Domains are compared within each class, and classes only if there are no domains.
    """
    shown = np.flatnonzero(estimands.listed)
    labels, classes = estimands.index[shown], None
    if estimands.has_domains and estimands.has_classes:
        labels, classes = labels.droplevel(-1), labels.get_level_values(-1)
    kind = np.zeros(len(shown), np.intp)
    if classes is not None:
        kind = pd.factorize(classes, sort=True, use_na_sentinel=False)[0]
    first, second = _pairs_within(kind)
    if not len(first):
        raise InputError("compare needs two or more domains in by=, or classes in values=.")
    domain = pd.factorize(labels, use_na_sentinel=False)[0]
    order = np.lexsort([kind[first], domain[second], domain[first]])
    first, second = first[order], second[order]
    levels = [labels.to_flat_index()[side] for side in (first, second)]
    levels += [] if classes is None else [classes[first]]
    names = ["first", "second", *([] if classes is None else [classes.name])]
    return shown[first], shown[second], pd.MultiIndex.from_arrays(levels, names=names)


def check_pair_count(count: int) -> None:
    if count > MAX_PAIRS:
        raise InputError(
            f"There would be {count:,} pairs to compare, and the most is {MAX_PAIRS:,}. "
            "Put the domains that are of no interest into one."
        )


def _pairs_within(kind: Ints) -> tuple[Ints, Ints]:
    """Every two positions of one kind, the earlier first."""
    size = int(kind.max(initial=0)) + 1
    grouped = Grouped(kind, size)
    order = grouped.of(np.arange(size))
    later = (grouped.counts[kind] - 1 - rank_within(kind, size))[order]
    check_pair_count(int(later.sum()))
    return np.repeat(order, later), order[ranges(np.arange(len(order)) + 1, later)]


@dataclass(frozen=True)
class Differences:
    """Differences of figures, by `wald`. Those at the positions `small` are tested as `shares`."""

    wald: Estimates
    small: Ints
    shares: SharePairs

    @cached_property
    def _wald_p(self) -> Floats:
        return p_values(self.wald.scores, self.wald.reference)

    @property
    def is_testable(self) -> Bools:
        return ~np.isnan(self._wald_p)

    def p(self) -> Floats:
        """The two-sided p-values, from the distribution that gives the intervals."""
        p = self._wald_p.copy()
        p[self.small] = p_values(self.shares.scores(), self.wald.reference[self.small])
        return p

    def interval(self, level: float) -> Floats:
        """The low and high ends, (2, pairs). `level` is that of `wald`."""
        ends = np.array([self.wald.low, self.wald.high])
        critical = IntervalRule("t", level).critical(self.wald.reference[self.small])
        ends[:, self.small] = self.shares.interval(critical)
        return ends

    def have_p_below(self, limits: Floats) -> Bools:
        """Whether each p-value is below its limit, which is quicker to tell than what it is."""
        below = self._wald_p < limits
        below[self.small] = False
        tails, dof = limits[self.small] / 2, self.wald.reference[self.small]
        # Student's quantiles are slow, and matter only where the normal one is passed.
        asked = np.flatnonzero(tails > 0)
        passed = asked[self.shares.take(asked).differ(-scipy.special.ndtri(tails[asked]))]
        below[self.small[passed]] = True
        if len(passed := passed[dof[passed] < np.inf]):
            critical = -scipy.special.stdtrit(dof[passed], tails[passed])
            below[self.small[passed]] = self.shares.take(passed).differ(critical)
        return below


def differences(
    estimators: list[VarianceEstimator],
    statistic: DomainStatistic,
    by_draw: list[Estimates],
    pairs: tuple[Ints, Ints],
    rule: IntervalRule,
    *,
    shares: bool,
) -> Differences:
    """The pairs' differences, from what each estimator measured, with the lesser dof of the two."""
    first, second = pairs
    sets = [
        _wald_differences(estimator, statistic, figures, first, second, rule)
        for estimator, figures in zip(estimators, by_draw, strict=True)
    ]
    wald, figures = combine_draws(sets, rule), combine_draws(by_draw, rule)
    sizes: Floats = np.zeros(statistic.size)
    failing: Bools = np.zeros(statistic.size, bool)
    if shares or statistic.is_proportion:
        by_figure, of_domains = statistic.domains.by_figure, estimators[0].sizes(statistic.domains)
        kish = by_figure(of_domains.kish)
        sizes = effective_sizes(figures.estimate, figures.se, kish, figures.rows)
        failing = wald_fails(figures.estimate, sizes, by_figure(of_domains.terms))
    has_error = ~np.isnan(wald.se) & (wald.reference > 0)
    small = np.flatnonzero((failing[first] | failing[second]) & has_error)
    both = np.array([first[small], second[small]])
    exact = SharePairs.of(figures.estimate[both], figures.se[both], sizes[both], wald.se[small])
    return Differences(wald, small, exact)


def _wald_differences(
    estimator: VarianceEstimator,
    statistic: DomainStatistic,
    figures: Estimates,
    first: Ints,
    second: Ints,
    rule: IntervalRule,
) -> Estimates:
    count = len(first)
    entries = np.tile([1.0, -1.0], count), np.column_stack([first, second]).ravel()
    signs = sparse.csc_array((*entries, 2 * np.arange(count + 1)), shape=(statistic.size, count))
    variance = estimator.variance(Contrast(statistic.smoothed(estimator, figures), signs))
    se = np.where(np.isnan(figures.se[first] + figures.se[second]), np.nan, np.sqrt(variance.value))
    if (tied := statistic.tied(figures.estimate, estimator.weights)).any():
        cautious = np.maximum(se, _se_among_ties(figures, first, second, rule))
        se = np.where(tied[first] | tied[second], cautious, se)
    difference = figures.estimate[first] - figures.estimate[second]
    noise, size = np.abs(difference) + se, np.abs(figures.estimate[first])
    if (close := noise < _TOLERANCE * size).any():
        # Figures that were calibrated to one value differ by the fit's tolerance, with no error.
        spread = _uncalibrated_se(statistic, estimator.weights)
        fixed = noise < 1e-3 * (spread[first] + spread[second]) + 1e-13 * size
        difference[close & fixed] = 0
    contrasts = Estimates(
        estimate=difference,
        se=se,
        dof=variance.with_small_parts(np.minimum(figures.dof[first], figures.dof[second])),
        rows=figures.rows[first] + figures.rows[second],
        left_out=variance.left_out,
        caveats=variance.caveats,
    )
    return rule.applied(contrasts)


def _uncalibrated_se(statistic: DomainStatistic, weights: Floats) -> Floats:
    """Each figure's rough error without the fit, which does not grow if a constant is added."""
    if not statistic.sums:
        return np.zeros(statistic.size)
    (influence,) = statistic.influences(weights)
    return np.asarray(np.sqrt(squared_parts(influence, weights).sum(axis=1)))


def _se_among_ties(figures: Estimates, first: Ints, second: Ints, rule: IntervalRule) -> Floats:
    """An error for the difference of quantiles that jump, which spans both intervals in full."""
    below, above = figures.estimate - figures.low, figures.high - figures.estimate
    margin = np.maximum(below[first] + above[second], above[first] + below[second])
    critical = rule.critical(np.minimum(figures.dof[first], figures.dof[second]))
    return np.asarray((1 + 1e-9) * margin / critical)
