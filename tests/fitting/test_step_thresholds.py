"""Either side of each threshold in the steps, and in the derivative of a bounded calibration."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special

from pdcalib import Calibrate, InputError, Nonresponse, Subsample, Totals, Trim

ROWS = 4000
Z = np.linspace(-1, 1, ROWS)


def with_warnings(call, *args, **kwargs):
    with warnings.catch_warnings(record=True, action="always") as caught:
        returned = call(*args, **kwargs)
    return returned, " ".join(str(warning.message) for warning in caught)


def se_of_sum(influence):
    return np.sqrt(len(influence)) * influence.std(ddof=1)


def estimate_after(factors, y, **options):
    """The estimate of y's total and its warnings, after a fit to the totals that `factors` give."""
    df = pd.DataFrame({"z": Z + 2, "y": y, "d": 1.0})
    totals = [factors.sum(), Totals(factors @ df.z, of="z")]
    fit = df.calib.fit(totals, weight="d", bounds=(0.5, 1.5), **options)
    np.testing.assert_allclose(fit.weights, factors, rtol=1e-6)
    return with_warnings(df.calib.estimate, "y", weight=fit)


@pytest.mark.parametrize(("least_slope", "exact"), [(0.19, True), (0.21, False)])
def test_a_logit_fit_counts_as_bounded_once_a_slope_is_under_a_fifth(least_slope, exact):
    """Within bounds of 0.5 and 1.5, the factor 0.5 + p has the slope 4 p (1 - p)."""
    p = special.expit(Z * special.logit((1 + np.sqrt(1 - least_slope)) / 2))
    y, regression_weights = Z**2, 4 * p * (1 - p) if exact else np.ones(ROWS)
    residuals = y - np.polyval(np.polyfit(Z, y, 1, w=np.sqrt(regression_weights)), Z)
    se = estimate_after(0.5 + p, y, distance="logit")[0].se.item()
    assert se == pytest.approx(se_of_sum((0.5 + p) * residuals), rel=2e-3)


@pytest.mark.parametrize(("on_bounds", "warns"), [(0.74, False), (0.76, True)])
def test_over_three_quarters_of_the_weight_on_its_bounds_brings_a_warning(on_bounds, warns):
    factors = np.clip(1 + 0.5 * Z / (1 - on_bounds), 0.5, 1.5)
    y = Z + np.random.default_rng(0).normal(0, 0.3, ROWS)
    assert ("lies on its bounds" in estimate_after(factors, y, distance="linear")[1]) == warns


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize(("score", "warns"), [(4.9, False), (5.1, True)])
def test_a_subsample_over_five_errors_from_its_expected_size_brings_a_warning(score, warns, sign):
    """At a chance of a half, k units estimate 2 k, with a Horvitz-Thompson variance of 2 k."""
    sizes = np.arange(1, ROWS)
    size = sizes[np.abs((2 * sizes - ROWS) / np.sqrt(2 * sizes) - sign * score).argmin()]
    df = pd.DataFrame({"selected": np.arange(ROWS) < size})
    warned = with_warnings(df.calib.rake, steps=[Subsample("selected", probability=0.5)])[1]
    assert ("does not fit who was selected" in warned) == warns


class TestLeastPropensity:
    """With one class variable, a propensity is the weighted response rate of its class."""

    def adjusted(self, rate):
        df = pd.DataFrame({"kind": list("aabb"), "responded": [True, False] * 2})
        df["d"] = [1, 1, rate, 1 - rate]
        return df.calib.rake(weight="d", steps=[Nonresponse("responded", predictors="kind")])

    def test_over_a_millionth_is_divided_by(self):
        np.testing.assert_allclose(self.adjusted(1.1e-6), [2, 0, 1, 0], rtol=1e-3)

    def test_under_a_millionth_is_refused(self):
        with pytest.raises(InputError, match="nobody stands in"):
            self.adjusted(0.9e-6)


@pytest.mark.parametrize(("singles", "counts_households"), [(22, True), (23, False)])
def test_single_rows_with_a_chance_under_five_percent_hide_members(singles, counts_households):
    """Both dropped households have one row, by a chance of 0.22² = 0.048 or 0.23² = 0.053."""
    household = np.repeat(np.arange(102), [1] * (2 + singles) + [2] * (100 - singles))
    df = pd.DataFrame({"hh": household, "responded": household >= 2, "kind": "a"})
    steps = [Nonresponse("responded"), Calibrate(classes=["kind"])]
    weights = df.calib.rake(household="hh", steps=steps)
    if counts_households:
        assert weights.groupby(df.hh).first().sum() == pytest.approx(102)
    else:
        assert weights.sum() == pytest.approx(len(df))


@pytest.mark.parametrize(
    ("share", "ranks"),
    [(0.9, 2 * np.sqrt(100 * 0.9 * 0.1)), (0.985, 2 * np.sqrt(100 * 0.985 * 0.015)), (0.993, 2)],
    ids=["two errors", "over two ranks", "two ranks at least"],
)
def test_the_density_at_a_trimmed_quantile_is_taken_over_woodruffs_interval(share, ranks):
    """The weights' tail is curved, so that any other interval gives another density."""
    d = 1 / np.linspace(1, 0.03, 100)
    df = pd.DataFrame({"d": d, "y": np.random.default_rng(0).normal(size=100) + d})
    fit = df.calib.fit(weight="d", steps=[Trim(quantiles=(None, share))])
    limit, weights, y = np.quantile(d, share), fit.weights.to_numpy(), df.y.to_numpy()
    cut = np.isclose(weights, limit)
    ends = np.clip([share - ranks / 100, share + ranks / 100], 0, 1)
    sparsity = np.ptp(np.quantile(d, ends)) / np.ptp(ends)
    on_limit = sparsity * (share - (d <= limit)) / 100
    # What a unit loses, or a rising limit takes, is made up by the free units in equal parts.
    free_mean = y[~cut].mean()
    influence = weights * y + (d - weights) * free_mean + on_limit * (y[cut] - free_mean).sum()
    se = with_warnings(df.calib.estimate, "y", weight=fit)[0].se.item()
    assert se == pytest.approx(se_of_sum(influence), rel=1e-6)
