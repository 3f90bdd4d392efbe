"""Shares of those who answered, alone and in margins that overlap."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from oracles import nudged_se, sums

import pdcalib.distributed  # noqa: F401
from pdcalib import CalibWarning, InputError, Shares, Totals

BY_SEX = [["sex", "age"], ["sex", "education"]]
TRIANGLE = [*BY_SEX, ["age", "education"], ["age"]]


def people(count, seed, women=0.5):
    rng = np.random.default_rng(seed)
    sex = rng.random(count) < women
    age = rng.binomial(2, 0.4 + 0.2 * sex)
    df = pd.DataFrame({"sex": np.where(sex, "F", "M"), "age": age, "area": np.arange(count) % 2})
    return df.assign(education=rng.random(count) < 0.3 + 0.1 * age, d=rng.uniform(1, 2, count))


CENSUS = people(20_000, 0)


def margins(crossed, missing):
    return [Shares(CENSUS.groupby(n).size(), normalize=True, missing=missing) for n in crossed]


def shares(df, weights, names, within=None):
    found = sums(df, weights, names)
    return found / (found.sum() if within is None else found.groupby(within).transform("sum"))


def test_free_rows_are_moved_by_the_other_margins_alone():
    df = people(600, 1, 0.6).assign(age=lambda df: df.age.where(df.index % 10 > 0))
    weights = df.calib.rake([900, *margins([["age"], ["sex"]], "free")], weight="d")
    for name in ("age", "sex"):
        np.testing.assert_allclose(shares(df, weights, name), shares(CENSUS, 1, name))
    # Raking gives log factors that add up, and a free row has the mean of those of the classes.
    logs = np.log(weights / df.d).groupby([df.sex, df.age.fillna(-1)]).first().unstack()
    np.testing.assert_allclose(logs[-1], logs[[0, 1, 2]] @ shares(CENSUS, 1, "age"))
    assert weights.sum() == pytest.approx(900)


def test_overlapping_shares_are_exact_where_refusals_are_spread_evenly():
    df = people(1500, 1, 0.55)
    df = df.assign(
        age=df.age.where(df.index % 20 > 0), education=df.education.where(df.index % 17 > 0)
    )
    weights = df.calib.rake(margins(TRIANGLE, "free"))
    for names in TRIANGLE:
        np.testing.assert_allclose(shares(df, weights, names), shares(CENSUS, 1, names), 0.02)
    df["education"] = people(1500, 1, 0.55).education
    weights = df.calib.rake(margins(BY_SEX, "free"))
    for names in BY_SEX:
        np.testing.assert_allclose(shares(df, weights, names), shares(CENSUS, 1, names))


@pytest.mark.parametrize("missing", ["keep", "free"])
@pytest.mark.parametrize("crossed", [BY_SEX, TRIANGLE])
@pytest.mark.parametrize("count", [[], [5000]])
def test_only_women_refuse_their_age(missing, crossed, count):
    df = people(1000, 1, 0.55)
    refused = (df.sex == "F") & (df.index % 20 == 0)
    df["age"] = df.age.mask(refused, 99)
    weights = df.calib.rake([*count, *margins(crossed, missing)], weight="d", as_missing=[99])
    expected = shares(CENSUS, 1, BY_SEX[0], "sex")
    np.testing.assert_allclose(shares(df[~refused], weights, BY_SEX[0], "sex"), expected)
    np.testing.assert_allclose(shares(df, weights, BY_SEX[1]), shares(CENSUS, 1, BY_SEX[1]))
    change = weights[refused].sum() / weights.sum() / (df.d[refused].sum() / df.d.sum())
    assert change == pytest.approx(1, abs=1e-8 if missing == "keep" else 0.15)


@pytest.mark.parametrize("missing", ["keep", "free"])
def test_blanks_in_every_column_with_areas_replicates_and_dask(missing):
    df = people(900, 2).assign(psu=lambda df: df.index // 2 % 9)
    df["y"] = df.age + df.education + np.sin(df.index)
    for name, every in {"sex": 101, "age": 23, "education": 31}.items():
        df[name] = df[name].astype(object).where(df.index % every > 0)
    totals, given = margins(TRIANGLE, missing), {"by": "area", "distance": "linear", "tol": 1e-12}
    base = df.calib.replicates("jk1", weight="d", psu="psu")
    fit = df.calib.fit(totals, weight="d", **given, replicates=base)
    assert (fit.weights / df.d).between(0.5, 1.7).all()
    np.testing.assert_allclose(
        fit.replicates.weights.rep3, df.calib.rake(totals, weight=base.weights.rep3, **given)
    )
    expected = nudged_se(df.psu, lambda c: df.calib.rake(totals, weight=df.d * c, **given) @ df.y)
    found = df.calib.estimate("y", weight=fit, psu="psu", interval="t")
    assert found.se.item() == pytest.approx(expected, rel=1e-3)
    lazy = dd.from_pandas(df.astype({"age": float, "education": float}), npartitions=2)
    np.testing.assert_allclose(
        lazy.calib.rake(totals, weight="d", **given).compute().sort_index(), fit.weights
    )


@pytest.mark.parametrize(
    ("totals", "advised"),
    [
        (Shares({"age": {0: 50, 1: 50}}), False),
        ([100, {"age": {0: 50, 1: 50}}], False),
        ({"age": {0: 50, 1: 50}, "sex": {"F": 50, "M": 50}}, False),
        (Shares({("sex", "age"): {("F", 0): 50, ("M", 1): 20, ("M", 2): 30}}), False),
        (Shares({"age": {0: 50, 1: 50, 2: 30}}), False),
        ([150, {"age": {0: 50, 1: 50}}], True),
        ({"age": {0: 50, 1: 50}}, True),
    ],
)
def test_partial_is_advised_only_where_it_leaves_weight(totals, advised):
    with pytest.raises(InputError) as raised:
        people(100, 1).calib.rake(totals)
    assert ("partial=True" in str(raised.value)) == advised


def register():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"kind": rng.choice(["a", "b"], 1000), "id": range(1000)})
    return df.assign(beds=rng.integers(10, 30, 1000) * np.where(df.kind == "a", 1, 8), base=10.0)


@pytest.mark.parametrize("weight", ["base", None])
def test_sums_that_are_taken_for_counts(weight):
    beds, df = register().groupby("kind").beds.sum(), register()[::10]
    with pytest.warns(CalibWarning, match=r"look like sums of 'beds'.*of='beds'"):
        df.calib.rake({"kind": beds}, weight=weight)
    df.calib.rake(Totals(beds, of="beds"), weight=weight)
    df.calib.rake(beds.rename("total"), weight=weight)


@pytest.mark.parametrize("weight", ["base", None])
def test_counts_that_only_bear_a_columns_name(weight):
    whole = register().assign(PWGTP=lambda df: df.beds, expansion=lambda df: df.beds / 9)
    df, grouped = whole[::10], whole.groupby("kind")
    for counts in (
        grouped.id.count(),
        grouped.beds.count(),
        grouped.PWGTP.sum(),
        df.groupby("kind").expansion.sum(),
    ):
        assert df.calib.rake(counts, weight=weight).sum() == pytest.approx(counts.sum())
