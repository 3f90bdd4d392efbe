import numpy as np
import pandas as pd
import pytest

import pdcalib


def assert_same(found, expected):
    assert list(found.index) == list(expected.index)
    assert list(found.columns) == list(expected.columns)
    assert (found.index.names, found.columns.names) == (
        expected.index.names,
        expected.columns.names,
    )
    np.testing.assert_allclose(found, expected.fillna(0), rtol=1e-12)


@pytest.mark.parametrize("normalize", [False, True, "index", "columns"])
@pytest.mark.parametrize("margins", [False, True])
@pytest.mark.parametrize(
    ("index", "columns"), [(["RAC1P"], ["tenure"]), (["SEX", "MAR"], ["tenure", "HTYPE"])]
)
def test_tables_equal_those_of_pandas(acs, index, columns, margins, normalize):
    df, case = acs
    fit = df.calib.fit(**case)
    options = {"margins": margins, "normalize": normalize}
    expected = pd.crosstab(
        [df[c] for c in index], [df[c] for c in columns], fit.weights, aggfunc="sum", **options
    )
    assert_same(df.calib.crosstab(index, columns, weight=fit, **options), expected)


def test_household_means_and_medians(acs, housing):
    df, _ = acs
    given = {"weight": "WGTP", "values": "HINCP", "household": "SERIALNO", "margins": True}
    expanded = housing.loc[
        housing.index.repeat(housing.WGTP), ["TEN", "NWESR", "HINCP"]
    ].reset_index(drop=True)
    for stat, how in (("mean", "mean"), ("median", lambda x: x.quantile(0.5, "lower"))):
        expected = expanded.pivot_table("HINCP", "TEN", "NWESR", how, margins=True)
        np.testing.assert_allclose(df.calib.crosstab("TEN", "NWESR", stat=stat, **given), expected)


def test_category_order_and_missing_classes(people):
    people["size"] = pd.Categorical(
        ["small", "large", None, "small", None] * 2, ["small", "unused", "large"]
    )
    table = people.calib.crosstab("size", people.sex.where(people.hh > 1), weight="w", margins=True)
    assert table.index.fillna("?").tolist() == ["small", "large", "?", "All"]
    assert table.columns.fillna("?").tolist() == ["F", "M", "?", "All"]
    assert table["All"].tolist() == [8, 4, 11, 23]


def test_one_way(people):
    assert people.calib.crosstab("sex", weight="w", margins=True).total.to_dict() == {
        "F": 14,
        "M": 9,
        "All": 23,
    }


@pytest.mark.parametrize("rng", [None, 1])
def test_rounded_tables_and_percentages_add_up(town, rng):
    df = town.persons.assign(w=lambda df: 1 + df.hh % 7 / 9)
    given = {"index": ["sex", "age_group"], "columns": "race", "weight": "w", "margins": True}
    table = df.calib.crosstab(**given, round_to=5, rng=rng)
    assert (table % 5 == 0).all(axis=None)
    assert ((table - df.calib.crosstab(**given)).abs() < 5).all(axis=None)
    assert table[:-1].sum().equals(table.iloc[-1])
    for normalize, axis in (("index", 1), ("columns", 0)):
        shares = df.calib.crosstab(**given, normalize=normalize, round_to=0.01, rng=rng)
        assert ((shares * 100).round().sum(axis=axis) == 100).all()
        assert ((shares - df.calib.crosstab(**given, normalize=normalize)).abs() < 0.01).all(
            axis=None
        )
    assert df.calib.crosstab(**given, normalize=True, round_to=0.001, rng=rng).iloc[-1, -1] == 1


def test_standard_errors_match_estimate(town):
    df = town.persons
    fit = df.calib.fit(town.person_totals("sex", "age_group"), household="hh")
    given = {"weight": fit, "psu": "block"}
    table = df.calib.crosstab("race", "tenure", se=True, margins=True, **given)
    np.testing.assert_allclose(
        table.iloc[:-1, :-1], df.calib.estimate(by=["race", "tenure"], **given).se.unstack()
    )
    np.testing.assert_allclose(table["All"][:-1], df.calib.estimate(by="race", **given).se)
    shares = df.calib.crosstab("race", "tenure", se=True, normalize="index", **given)
    np.testing.assert_allclose(
        shares, df.calib.estimate("tenure", stat="share", by="race", **given).se.unstack()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight": "gap"}, "'gap' is missing in 1 row"),
        ({"values": "gap"}, "skipna=True"),
        ({"household": "hh"}, "'sex' varies within"),
        ({"stat": "mean"}, "needs values="),
        ({"stat": "mean", "values": "w", "round_to": 1}, "round_to= cannot"),
        ({"rng": 0}, "rng= cannot"),
        ({"psu": "hh"}, "psu= cannot"),
        ({"normalize": "rows"}, "normalize="),
    ],
)
def test_errors(people, options, message):
    with pytest.raises(pdcalib.InputError, match=message):
        people.assign(gap=people.w.where(people.index != 2)).calib.crosstab(
            "sex", "tenure", **options
        )


@pytest.mark.parametrize("size", [5, 350])
def test_a_share_without_a_base_has_no_error_in_a_table_of_any_size(size):
    df = pd.DataFrame({"a": np.arange(4 * size) % size, "b": np.arange(4 * size) // 4, "y": 1.0})
    df.loc[df["a"] == 0, "y"] = np.nan
    se = df.calib.crosstab("a", "b", values="y", skipna=True, normalize="index", se=True)
    assert se.isna().sum(axis=1).tolist() == [size] + [0] * (size - 1)
