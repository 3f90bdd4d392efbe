"""Contrasts between domains: Var(a - b) = Var(a) + Var(b) - 2 Cov(a, b), and its Wald test."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy
from scipy import sparse

from pdcalib.arrays import Floats, Grouped, Ints, divide, ranges, rank_within
from pdcalib.columns.numerals import is_number
from pdcalib.columns.spelling import quoted
from pdcalib.errors import InputError
from pdcalib.estimation.arguments import Estimands, EstimateArguments, read_estimands
from pdcalib.estimation.estimators import Contrast, Quantile, Statistic
from pdcalib.estimation.interval_warnings import IntervalWarnings
from pdcalib.estimation.intervals import Estimates, IntervalRule, combine_draws
from pdcalib.estimation.variance_estimators import VarianceEstimator

MAX_PAIRS = 500_000
_TOLERANCE = 1e-8


def compare(frame: pd.DataFrame, given: EstimateArguments) -> pd.DataFrame:
    if given.interval in ("logit", "beta"):
        raise InputError('A difference takes interval="t" or "normal".')
    if given.q is not None and not is_number(given.q):
        raise InputError("compare takes one number as q=.")
    estimands = read_estimands(frame, given)
    first, second, index = _pairs(estimands)
    rule = estimands.rule(given, shares=False)
    found = differences(estimands.variance_estimators, estimands.statistics[0], first, second, rule)
    warnings = IntervalWarnings(lambda position: quoted(index[position]))
    warnings.about_errors(found)
    if given.interval is None and rule.name == "normal":
        warnings.about_normal_intervals(found, shares=False)
    columns = {"difference": found.estimate, "se": found.se}
    columns |= {"ci_low": found.low, "ci_high": found.high, "p": p_values(found)}
    return pd.DataFrame(columns, index)


def _pairs(estimands: Estimands) -> tuple[Ints, Ints, pd.Index]:
    """Domains are compared within each class, and classes only if there are no domains."""
    shown = np.flatnonzero(estimands.listed)
    labels, classes = estimands.index[shown], None
    if estimands.has_domains and estimands.has_classes:
        labels, classes = labels.droplevel(-1), labels.get_level_values(-1)
    kind = np.zeros(len(shown), np.intp)
    if classes is not None:
        kind = pd.factorize(classes, sort=True, use_na_sentinel=False)[0]
    first, second = pairs_within(kind)
    if not len(first):
        raise InputError("compare needs two or more domains in by=, or classes in values=.")
    domain = pd.factorize(labels, use_na_sentinel=False)[0]
    order = np.lexsort([kind[first], domain[second], domain[first]])
    first, second = first[order], second[order]
    levels = [labels.to_flat_index()[side] for side in (first, second)]
    levels += [] if classes is None else [classes[first]]
    names = ["first", "second", *([] if classes is None else [classes.name])]
    return shown[first], shown[second], pd.MultiIndex.from_arrays(levels, names=names)


def pairs_within(kind: Ints) -> tuple[Ints, Ints]:
    """Every two positions of one kind, the earlier first."""
    size = int(kind.max(initial=0)) + 1
    grouped = Grouped(kind, size)
    order = grouped.of(np.arange(size))
    later = (grouped.counts[kind] - 1 - rank_within(kind, size))[order]
    if later.sum() > MAX_PAIRS:
        raise InputError(
            f"There would be {later.sum():,} pairs to compare, and the most is {MAX_PAIRS:,}. "
            "Put the domains that are of no interest into one."
        )
    return np.repeat(order, later), order[ranges(np.arange(len(order)) + 1, later)]


def differences(
    variance_estimators: list[VarianceEstimator],
    statistic: Statistic,
    first: Ints,
    second: Ints,
    rule: IntervalRule,
) -> Estimates:
    """A pair has the degrees of freedom of the domain with fewer."""
    count = len(first)
    entries = np.tile([1.0, -1.0], count), np.column_stack([first, second]).ravel()
    signs = sparse.csc_array((*entries, 2 * np.arange(count + 1)), shape=(statistic.size, count))
    contrast, sets = Contrast(statistic, signs), []
    for variance_estimator in variance_estimators:
        each = variance_estimator.measure(statistic, rule)
        variance, left_out = variance_estimator.contrast_variance(contrast, each)
        se = np.where(np.isnan(each.se[first] + each.se[second]), np.nan, np.sqrt(variance))
        if isinstance(statistic, Quantile):
            tied = statistic.tied(each.estimate, variance_estimator.weights)
            se = np.where(
                tied[first] | tied[second],
                np.maximum(se, _among_ties(each, first, second, rule)),
                se,
            )
        difference = each.estimate[first] - each.estimate[second]
        # Figures that were calibrated to one value differ by the fit's tolerance, with no error.
        difference[np.abs(difference) + se < _TOLERANCE * np.abs(each.estimate[first])] = 0
        found = Estimates(
            estimate=difference,
            se=se,
            dof=np.minimum(each.dof[first], each.dof[second]),
            rows=each.rows[first] + each.rows[second],
            left_out=left_out,
        )
        sets.append(rule.applied(found))
    return combine_draws(sets, rule) if len(sets) > 1 else sets[0]


def _among_ties(each: Estimates, first: Ints, second: Ints, rule: IntervalRule) -> Floats:
    """Such quantiles jump, so their difference gets an error that spans both intervals in full."""
    below, above = each.estimate - each.low, each.high - each.estimate
    margin = np.maximum(below[first] + above[second], above[first] + below[second])
    critical = rule.critical(np.minimum(each.dof[first], each.dof[second]))
    return np.asarray((1 + 1e-9) * margin / critical)


def p_values(found: Estimates) -> Floats:
    """Two-sided, from the distribution that gave the intervals."""
    score = -np.abs(divide(found.estimate, found.se, np.inf))
    score[(found.se == 0) & (found.estimate == 0)] = 0
    dof = found.reference
    tails = scipy.special.stdtr(np.where(dof > 0, dof, np.nan), score)
    return np.asarray(2 * np.where(dof == np.inf, scipy.special.ndtr(score), tails))
