"""Contrasts between domains: Var(a - b) = Var(a) + Var(b) - 2 Cov(a, b), and its Wald test."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Grouped, Ints, divide, ranges, rank_within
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
from pdcalib.estimation.statistics.base import Contrast, DomainStatistic
from pdcalib.estimation.statistics.sums import Domains
from pdcalib.estimation.variance_estimators import VarianceEstimator
from pdcalib.variance.fit_effects import squared_parts

MAX_PAIRS = 500_000
_TOLERANCE = 1e-8
# Two judgements, whose false findings examples/studies/share_tests.py counts. With this many
# effective cases on either side of both shares, Wald's test holds its level.
_MANY = 30
# A variance from fewer cases than this may be far too small.
_FEW = 10
# Beyond this normal score, the reach is taken to grow in proportion.
_HIGHEST_SCORE = 8.0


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
    contrasts = differences(estimators, statistic, by_draw, (first, second), rule, shares=shares)
    warnings = IntervalWarnings(lambda position: estimands.name(index[position]))
    warnings.about_errors(contrasts)
    if arguments.interval is None and rule.name == "normal":
        warnings.about_normal_intervals(contrasts, shares=False)
    columns = {"difference": contrasts.estimate, "se": contrasts.se}
    columns |= {"ci_low": contrasts.low, "ci_high": contrasts.high, "p": contrasts.p}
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


@dataclass(frozen=True, kw_only=True)
class Differences(Estimates):
    """Differences of figures. `score` is the critical value at which an interval just reaches 0."""

    score: Floats

    @property
    def p(self) -> Floats:
        """The two-sided p-values, from the distribution that gave the intervals."""
        return p_values(self.score, self.reference)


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
    score: Floats = wald.scores
    low, high = np.array([wald.low, wald.high])
    if shares or statistic.is_proportion:
        estimator, domains = estimators[0], statistic.domains
        kish = estimator.kish_sizes(domains)
        sizes = effective_sizes(figures.estimate, figures.se, kish, figures.rows)
        failing = wald_fails(figures.estimate, sizes, domains, estimator.weights)
        small = (failing[first] | failing[second]) & ~np.isnan(wald.se) & (wald.reference > 0)
        both = np.array([first[small], second[small]])
        exact = SharePairs.of(figures.estimate[both], figures.se[both], sizes[both], wald.se[small])
        critical = IntervalRule("t", rule.level).critical(wald.reference[small])
        (low[small], high[small]), score[small] = exact.interval(critical), exact.scores()
    return Differences(**vars(replace(wald, low=low, high=high)), score=score)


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


def effective_sizes(shares: Floats, se: Floats, kish: Floats, rows: Ints) -> Floats:
    """p (1 - p) / se², but at most `kish` where few cases decide it. Infinite without an error."""
    size = divide(shares * (1 - shares), se**2, np.inf)
    few = np.minimum(shares, 1 - shares) * rows < _FEW
    at_end = (shares < 1e-14) | (shares > 1 - 1e-14)
    return np.where(at_end, kish, np.where(few, _at_most(size, kish), size))


def wald_fails(shares: Floats, sizes: Floats, domains: Domains, weights: Floats) -> Bools:
    """Whether each share has too few effective cases for Wald's test.

    A weighted sum is as near normal as a plain one of (Σ w²)³ / (Σ |w|³)² terms (Berry 1941).
    Negative weights can take a share outside 0 to 1, where it is no binomial one.
    """
    squares = weights * weights
    terms = divide(domains.sums(squares) ** 3, domains.sums(squares * np.abs(weights)) ** 2)
    with np.errstate(invalid="ignore"):
        cases = np.minimum(shares, 1 - shares) * _at_most(sizes, terms)
    return np.asarray((cases < _MANY) & (np.abs(shares - 0.5) <= 0.5 + 1e-14))


def _at_most(sizes: Floats, most: Floats) -> Floats:
    """The sizes, capped at `most`. A share that the totals fix keeps its infinite size."""
    return np.where(sizes < 1e6 * most, np.minimum(sizes, most), sizes)


@dataclass(frozen=True)
class SharePairs:
    """Pairs of shares, whose interval and test hold near 0 and 1, and on small bases.

    Each share gets Clopper and Pearson's interval for its effective sample size. With a and b the
    distances to the ends that face each other, and r the shares' correlation, the difference
    reaches √(a² + b² - 2 r a b) that way (Newcombe 1998; Zou and Donner 2008).

    `shares` and `sizes` are (2, pairs), and the difference is the first less the second.
    """

    shares: Floats
    sizes: Floats
    correlation: Floats

    @classmethod
    def of(cls, shares: Floats, se: Floats, sizes: Floats, se_of_difference: Floats) -> SharePairs:
        covariance = ((se**2).sum(axis=0) - se_of_difference**2) / 2
        correlation = np.clip(divide(covariance, se.prod(axis=0), 0.0), -1, 1)
        return cls(np.clip(shares, 0, 1), np.minimum(sizes, 1e12), correlation)

    def interval(self, critical: Floats) -> tuple[Floats, Floats]:
        difference = self.shares[0] - self.shares[1]
        (first, second), (of_first, of_second) = self.shares, self.sizes
        down = _reach(critical, first, second, of_first, of_second, self.correlation)
        up = _reach(critical, second, first, of_second, of_first, self.correlation)
        return np.maximum(difference - down, -1), np.minimum(difference + up, 1)

    def scores(self) -> Floats:
        """The critical value at which the interval just reaches 0."""
        first_higher = self.shares[0] >= self.shares[1]
        shares = np.where(first_higher, self.shares, self.shares[::-1])
        sizes = np.where(first_higher, self.sizes, self.sizes[::-1])
        apart, arrays = shares[0] - shares[1], (*shares, *sizes, self.correlation)
        least, most = (_reach(np.full(len(apart), end), *arrays) for end in (0, _HIGHEST_SCORE))
        scores = np.where(apart <= least, 0.0, _HIGHEST_SCORE * divide(apart, most, np.inf))
        if (between := (apart > least) & (apart < most)).any():
            from scipy.optimize.elementwise import find_root

            scores[between] = find_root(
                lambda score, *pair: _reach(score, *pair) - (pair[0] - pair[1]),
                (0.0, _HIGHEST_SCORE),
                args=tuple(array[between] for array in arrays),
                tolerances={"xatol": 1e-9},
            ).x
        return scores


def _reach(
    score: Floats, high: Floats, low: Floats, of_high: Floats, of_low: Floats, correlation: Floats
) -> Floats:
    """How far below `high - low` the interval goes."""
    tail = scipy.special.ndtr(-np.minimum(score, _HIGHEST_SCORE))
    a = high - _lower_end(high, of_high, tail)
    b = 1 - low - _lower_end(1 - low, of_low, tail)
    beyond = np.maximum(score / _HIGHEST_SCORE, 1)
    return np.asarray(beyond * np.sqrt(np.maximum(a**2 + b**2 - 2 * correlation * a * b, 0)))


def _lower_end(share: Floats, size: Floats, tail: Floats) -> Floats:
    """The lower end of Clopper and Pearson's interval."""
    hits = np.maximum(share * size, 1e-300)
    return np.where(share > 0, scipy.special.betaincinv(hits, size - hits + 1, tail), 0.0)
