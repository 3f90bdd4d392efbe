"""The paired jackknife, the one that deletes groups, and what wrapped columns show of a method."""

import numpy as np
import pandas as pd
import pytest

from pdcalib import CalibWarning, InputError, Replicates, SampleDesign


def sample(strata=10, psus=2, rows=600):
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"y": rng.normal(50, 10, rows), "w": rng.uniform(20, 60, rows)})
    return df.assign(stratum=df.index % strata, psu=df.index // strata % psus)


def total(df, replicates):
    options = {"weight": "w", "replicates": replicates, "details": True, "interval": "t"}
    return df.calib.estimate("y", **options).iloc[0]


def by_pairs(df):
    sums = (df.w * df.y).groupby([df.stratum, df.psu]).sum().unstack()
    return (sums[0] - sums[1]) ** 2


def paired_columns(df, count):
    return pd.DataFrame({z: df.w * np.where(df.stratum == z, 2 * df.psu, 1) for z in range(count)})


@pytest.mark.parametrize("count", [10, 75])
@pytest.mark.parametrize("method", [("jk2", {}), ("jkn", {"scale": 1})])
def test_pairs_have_one_degree_of_freedom_each_however_many_columns_pad_them(count, method):
    df = sample()
    found = total(df, Replicates(paired_columns(df, count), method[0], **method[1]))
    assert found.se == pytest.approx(by_pairs(df).sum() ** 0.5)
    assert found.df == 10


def test_padding_adds_no_degrees_of_freedom_after_a_fit_or_rounding():
    df = sample()
    assert total(df, Replicates(paired_columns(df, 75).round(2), "jk2")).df == 10
    fit = df.calib.fit(30_000, weight="w", replicates=Replicates(paired_columns(df, 75), "jk2"))
    assert df.calib.estimate("y", weight=fit, details=True).df.item() == 10


def test_a_column_that_moves_one_row_of_many_is_no_padding():
    df = sample(rows=9000)
    columns = paired_columns(df, 12)
    columns.loc[1, 10] *= 2
    assert total(df, Replicates(columns, "jk2")).df == 11


@pytest.mark.parametrize("population", [None, 8])
def test_the_paired_jackknife_is_made(population):
    df, design = sample(), SampleDesign(strata="stratum", psu="psu", population=population)
    made = df.calib.replicates("jk2", weight="w", design=design)
    found, fpc = total(df, made), 1 if population is None else 0.75
    assert found.se == pytest.approx((fpc * by_pairs(df).sum()) ** 0.5)
    assert (made.weights.shape[1], found.df) == (10, 10)


def test_groups_are_deleted_as_in_the_textbook():
    df = sample()
    made = df.calib.replicates("jk1", weight="w", n=50, rng=3)
    factors = made.weights.div(df.w, axis=0)
    assert ((factors == 0).sum() == 12).all()
    assert ((factors == 0).sum(axis=1) == 1).all()
    np.testing.assert_allclose(factors.to_numpy()[factors != 0], 50 / 49)
    sums = (df.w * df.y).groupby(factors.idxmin(axis=1)).sum()
    assert total(df, made).se == pytest.approx((50 * sums.var()) ** 0.5)
    assert made.df == 49


@pytest.mark.parametrize(("psus", "population"), [(2, None), (7, 14), (20, None), (33, 66)])
def test_groups_within_strata_give_an_unbiased_variance(psus, population):
    """Its expectation for independent PSU totals of variance 1 is the sum of the squared moves."""
    df = sample(strata=12, psus=psus, rows=12 * psus).assign(w=1.0)
    design = SampleDesign(strata="stratum", psu="psu", population=population)
    made = df.calib.replicates("jk1", weight="w", design=design, n=20)
    expected = len(df) * (0.5 if population else 1)
    assert made.scale * ((made.weights - 1) ** 2).sum().sum() == pytest.approx(expected, rel=0.01)
    np.testing.assert_allclose(made.weights.groupby(df.stratum).sum(), psus)
    assert made.weights.min().min() >= 0


def test_groups_do_not_follow_the_order_of_the_ids():
    df = sample(rows=4000).assign(w=1.0).sort_values("y", ignore_index=True)
    found = total(df, df.calib.replicates("jk1", weight="w", n=200))
    assert found.se == pytest.approx(len(df) * df.y.sem(), rel=0.15)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("jk1", {"n": 30, "strata": "stratum", "psu": "psu"}, "30 groups cannot be made of 20"),
        ("jkn", {"n": 5, "strata": "stratum"}, 'to delete groups, use "jk1"'),
        ("jk2", {}, "needs strata="),
        ("jk2", {"strata": pd.Series(0, range(600))}, "two or more strata"),
    ],
)
def test_what_cannot_be_made_is_refused(method, options, message):
    with pytest.raises(InputError, match=message):
        sample().calib.replicates(method, weight="w", **options)


def made_columns(method, population=None, **options):
    df = sample(strata=30)
    design = SampleDesign(strata="stratum", psu="psu", population=population)
    return df, df.calib.replicates(method, weight="w", design=design, **options).weights.copy()


@pytest.mark.parametrize(
    ("method", "options", "kind"),
    [
        ("jk1", {"n": 10}, "jackknife"),
        ("jk2", {}, "jackknife"),
        ("jkn", {}, "jackknife"),
        ("brr", {}, "half-samples"),
        ("bootstrap", {"rng": 0}, "bootstrap"),
        ("fay", {"rho": 0.3}, "rho=0.3"),
        ("fay", {"rho": 0.7}, "rho=0.7"),
    ],
)
def test_columns_of_another_method_warn_under_the_default(method, options, kind):
    df, columns = made_columns(method, **options)
    with pytest.warns(CalibWarning, match=f"by default, but these columns look like.*{kind}"):
        total(df, Replicates(columns))
    with pytest.warns(CalibWarning, match="by default"):
        df.calib.fit(30_000, weight="w", replicates=Replicates(columns))
    total(df, Replicates(columns, "sdr"))


@pytest.mark.parametrize(("method", "population"), [("sdr", None), ("sdr", 3), ("fay", None)])
def test_columns_that_the_default_suits_do_not_warn(method, population):
    df, columns = made_columns(method, population)
    exact = by_pairs(df).sum() * (1 if population is None else 1 / 3)
    assert total(df, Replicates(columns)).se == pytest.approx(exact**0.5, rel=0.01)
