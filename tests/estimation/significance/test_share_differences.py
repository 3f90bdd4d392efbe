"""Tests between shares near 0 and on small bases."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest
from share_rates import exact_rate, simulated_rates

from pdcalib import AnyOf, CalibWarning, Means, SampleDesign


def two_groups(first, second):
    """Each is (hits, rows)."""
    parts = [pd.DataFrame({"yes": np.arange(rows) < hits}) for hits, rows in (first, second)]
    return pd.concat(parts, keys=[*"ab"], names=["group"]).reset_index().assign(d=100.0)


def compared(df, stat="share", **given):
    return df.calib.compare("yes", stat=stat, by="group", interval="normal", **given).iloc[0]


@pytest.mark.parametrize("stat", ["share", "mean"])
def test_none_of_25_against_50_of_1000(stat):
    df = two_groups((0, 25), (50, 1000))
    found = compared(df, stat)
    none, some = (binomtest(*counts).proportion_ci() for counts in ((0, 25), (50, 1000)))
    assert found.difference == pytest.approx(-0.05)
    assert found.se == pytest.approx(np.sqrt(0.05 * 0.95 / 1000 * 1025 / 1024))
    assert found.ci_low == pytest.approx(-some.high, rel=1e-3)
    assert found.ci_high == pytest.approx(-0.05 + np.hypot(none.high, 0.05 - some.low), rel=1e-3)
    assert found.p > 0.4
    assert not any(df.calib.tabulate("yes", "group", letters=True).cells.letters)


@pytest.mark.parametrize("design", [None, SampleDesign()])
def test_the_interval_reaches_0_at_the_level_of_p(design):
    df = two_groups((9, 20), (4, 60))
    given = {
        "stat": "share",
        "by": "group",
        "design": design,
        "interval": "t" if design else "normal",
    }
    p = df.calib.compare("yes", **given).p.item()
    assert 1e-4 < p < 0.01
    assert df.calib.compare("yes", **given, level=1 - p).ci_low.item() == pytest.approx(0, abs=1e-7)


def test_large_bases_keep_walds_test():
    found = compared(two_groups((100, 200), (124, 200)))
    assert found.ci_high - found.difference == pytest.approx(1.959964 * found.se)


def test_two_classes_of_one_base_are_the_binomial_test():
    df = two_groups((3, 20), (0, 0))
    found = df.calib.compare(df.yes.map({True: "a", False: "b"}), stat="share", interval="normal")
    assert found.p.item() == pytest.approx(binomtest(3, 20).pvalue, rel=0.4)


def test_a_census_needs_no_test():
    assert compared(two_groups((0, 25), (1, 1000)), census=True).p < 1e-6


@pytest.mark.parametrize("share", [0.01, 0.05, 0.2, 0.5])
@pytest.mark.parametrize("bases", [(10, 10), (10, 300), (50, 300), (70, 70)], ids=str)
def test_false_findings(bases, share):
    assert exact_rate(bases, [share] * 2) < 0.07


@pytest.mark.extended
@pytest.mark.parametrize("share", [0.03, 0.3])
def test_false_findings_with_unequal_weights(share):
    assert simulated_rates([15, 50, 300], 5, 1, share).max() < 0.07


def test_power():
    assert exact_rate([200, 200], [0.5, 0.62]) > 0.62


def test_letters_for_rare_answers():
    df = pd.DataFrame(np.random.default_rng(0).random((550, 100)) < 0.03).add_prefix("brand")
    brands, groups = AnyOf(list(df), name="Used"), pd.Series(df.index < 50, name="small")
    assert (df.calib.tabulate([brands], groups, letters=True).letters != "").any(
        axis=1
    ).mean() <= 0.07


@pytest.mark.parametrize("census", [False, True])
def test_a_large_offset_leaves_a_difference_as_it_is(census):
    df = pd.DataFrame(
        {"group": np.repeat([*"ab"], 200), "y": np.random.default_rng(0).normal(0, 5, 400)}
    )
    expected = -df.groupby("group").y.mean().diff()["b"]
    found = df.calib.compare(df.y + 1.7e9, stat="mean", by="group", census=census)
    assert found.difference.item() == pytest.approx(expected, rel=1e-4)


def test_means_that_were_calibrated_to_one_value_do_not_differ():
    df = pd.DataFrame(
        {"group": np.repeat([*"ab"], 200), "y": np.random.default_rng(0).normal(9, 5, 400)}
    )
    fit = df.calib.fit([4000, Means({"group": {"a": 9, "b": 9}}, of="y")])
    assert df.calib.compare("y", stat="mean", by="group", weight=fit).difference.item() == 0


@pytest.mark.parametrize("stat", ["share", "total"])
@pytest.mark.parametrize("skipna", [False, True])
def test_a_class_that_one_domain_lacks_is_compared_too(stat, skipna):
    df = two_groups((0, 25), (50, 100))
    answer = df.yes.map({True: "yes", False: "no"}).mask(df.index == 124).rename("answer")
    given = {"stat": stat, "by": "group", "interval": "normal", "skipna": skipna}
    found = df.calib.compare(answer, **given)
    expected = df.calib.compare(df.yes.astype("boolean").mask(answer.isna() & skipna), **given)
    assert len(found) == 3 - skipna
    np.testing.assert_allclose(found.loc["a", "b", "yes"], expected.iloc[0], rtol=1e-6)


def test_a_mean_of_flags_that_are_all_0_is_not_taken_as_certain():
    df = two_groups((0, 25), (50, 100))
    with pytest.warns(CalibWarning, match="no width for 1 figure"):
        df.calib.estimate(1 * df.yes, stat="mean", by="group", design=SampleDesign())
