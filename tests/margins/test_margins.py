"""Every form of margin means what it says."""

import numpy as np
import pandas as pd
import pytest
from oracles import dummies, gls, random_survey, sums

import pdcalib
from pdcalib import Factors, Means, Shares, Totals

CELLS = {("F", "own"): 4.0, ("F", "rent"): 9.0, ("M", "own"): 6.0, ("M", "rent"): 12.0}
SERIES = pd.Series(CELLS).rename_axis(["sex", "tenure"])


@pytest.mark.parametrize(
    "form",
    [
        {("sex", "tenure"): CELLS},
        SERIES,
        SERIES.swaplevel().iloc[::-1],
        SERIES.reset_index(name="total"),
        SERIES.to_frame("total"),
        SERIES.unstack(),
        Totals(SERIES),
        [31, SERIES, {"sex": {"F": 13, "M": 18}}],
        [31, Shares(SERIES / 31)],
        [Shares(SERIES / 0.31), {"sex": {"F": 13, "M": 18}}],
        Factors(SERIES / [2, 3, 2, 3]),
    ],
)
def test_forms_are_equivalent(people, form):
    np.testing.assert_allclose(people.calib.rake(form), [2, 3, 2, 3, 4, 4, 3, 3, 3, 4])


def test_numeric_totals_and_means(people):
    heads = people.drop_duplicates("hh")
    by_total = people.calib.rake(household="hh", household_totals=[16, {"income": 560}], weight="w")
    assert (by_total * people.income)[heads.index].sum() == pytest.approx(560)
    fit = people.calib.fit(
        household="hh", household_totals=[16, Means(35, of="income")], weight="w"
    )
    np.testing.assert_allclose(fit.weights, by_total)
    mean = fit.controls.iloc[1]
    assert (mean.margin, mean.target, mean.after) == ("mean income", 35, pytest.approx(35))
    assert mean.before == pytest.approx(np.average(heads.income, weights=heads.w))


def test_shares_means_and_factors_apply_within_each_area():
    df = random_survey(3, areas=3)
    given = {"household": "hh", "weight": "d", "by": "area"}
    w = df.calib.rake(Shares({"sex": {"F": 52, "M": 48}}), **given)
    np.testing.assert_allclose(
        sums(df, w, ["area", "sex"]), np.outer(sums(df, df.d, "area"), [0.52, 0.48]).ravel()
    )
    w = df.calib.rake(Factors({"sex": {"F": 1.1, "M": 1.0}}), **given)
    np.testing.assert_allclose(
        sums(df, w, ["area", "sex"]) / sums(df, df.d, ["area", "sex"]), [1.1, 1] * 3
    )
    w = df.calib.rake(Means({"tenure": {"own": 3e4, "rent": 2.5e4}}, of="income"), **given)
    means = sums(df, w * df.income, ["area", "tenure"]) / sums(df, w, ["area", "tenure"])
    np.testing.assert_allclose(means, [3e4, 2.5e4] * 3)


def test_person_shares_take_their_level_from_a_household_count(people):
    w = people.calib.rake(
        Shares({"sex": {"F": 0.6, "M": 0.4}}), household="hh", household_totals=6000
    )
    assert w.groupby(people.hh).first().sum() == pytest.approx(6000)
    assert w[people.sex == "F"].sum() / w.sum() == pytest.approx(0.6)


@pytest.mark.parametrize("count", [[], [50]])
def test_partial_shares_are_shares_of_everyone(people, count):
    w = people.calib.rake([*count, Shares({"sex": {"F": 0.7}}, partial=True)])
    assert (w[people.sex == "F"].sum() / w.sum(), w.sum()) == pytest.approx((0.7, sum(count) or 10))


def test_institutions_are_left_out_of_the_household_total(people):
    people["institution"] = people.hh == 6
    w = people.calib.rake(
        {"sex": {"F": 6, "M": 7}},
        household="hh",
        household_totals=Totals({"institution": {False: 5.5}}, partial=True),
    )
    assert w.groupby(people.hh).first()[:5].sum() == pytest.approx(5.5)
    assert sums(people, w, "sex").tolist() == pytest.approx([6, 7])


def test_zero_base_weight_stays_zero_within_any_bounds(people):
    people.loc[people.hh == 2, "w"] = 0
    fit = people.calib.fit(
        {"sex": {"F": 12, "M": 10}}, household="hh", weight="w", weight_bounds=(0.5, 9)
    )
    assert fit.household_weights[2] == 0
    assert fit.factors.isna().tolist() == (people.hh == 2).tolist()
    assert fit.areas.status.tolist() == ["ok"]


def test_totals_at_three_levels_match_the_dense_formula():
    df = random_survey(4, households=15, areas=90).assign(tract=lambda df: df.area // 10)
    levels = [["area", "sex"], ["tract", "age"], ["tenure"]]
    fit = df.calib.fit(
        [sums(df, df.true, c) for c in levels],
        household="hh",
        weight="d",
        by="area",
        distance="linear",
    )
    matrix = np.hstack([pd.crosstab(df.hh, [df[name] for name in columns]) for columns in levels])
    heads = df.drop_duplicates("hh")
    expected = gls(matrix, heads.d.to_numpy(), matrix.T @ heads.true)
    np.testing.assert_allclose(fit.household_weights, expected, rtol=1e-8)
    assert fit.controls.groupby("margin")[["area", "tract"]].count().to_numpy().tolist() == [
        [0, 27],
        [180, 0],
        [0, 0],
    ]


class TestSoftTotals:
    def test_they_match_ridge_regression(self):
        df = random_survey(5).assign(d=1.0)
        targets, se = np.array([80.0, 70.0]), np.array([2.0, 5.0])
        soft = Totals({"sex": dict(zip("FM", targets, strict=True))}, se={"F": 2, "M": 5})
        fit = df.calib.fit(soft, distance="linear")
        matrix = dummies(df.sex)
        multipliers = np.linalg.solve(
            matrix.T @ matrix + np.diag(se**2), targets - matrix.sum(axis=0)
        )
        np.testing.assert_allclose(fit.weights, 1 + matrix @ multipliers)
        assert set(fit.controls.status) == {"soft"}

    @pytest.mark.parametrize("unit", [1, 1e4])
    def test_they_give_way_to_exact_totals_and_bounds_in_any_unit(self, people, unit):
        soft = Totals({"sex": {"F": 14 * unit, "M": 11 * unit}}, se=unit)
        w = people.calib.rake([24 * unit, soft], weight=people.w * unit, bounds=(0.9, 1.05)) / unit
        # Women would take 13.5 of the 24, but their bound stops them at 1.05 x 14.
        assert w.sum() == pytest.approx(24)
        assert sums(people, w, "sex").tolist() == pytest.approx([14.55, 9.45])

    def test_a_large_miss_is_announced(self, people):
        with pytest.warns(pdcalib.CalibWarning, match="standard errors"):
            people.calib.rake([10, Totals({"sex": {"F": 9, "M": 9}}, se=0.1)])


def test_composition(people):
    expected = pd.crosstab(people.hh, [people.sex, people.tenure])
    shuffled = people.iloc[::-1].calib
    pd.testing.assert_frame_equal(
        shuffled.composition(household="hh", classes=["sex", "tenure"]), expected
    )
    thin = shuffled.composition(household="hh", classes=["sex", "tenure"], sparse=True)
    pd.testing.assert_frame_equal(thin.sparse.to_dense(), expected)


def test_template_holds_the_current_counts_and_goes_back_in(people):
    template = people.calib.template("sex", by="tenure", weight="w")
    assert template.to_numpy().tolist() == [
        ["own", "F", 5],
        ["own", "M", 4],
        ["rent", "F", 9],
        ["rent", "M", 5],
    ]
    np.testing.assert_allclose(people.calib.rake(template, by="tenure", weight="w"), people.w)
    assert people.calib.template("tenure", household="hh").total.tolist() == [3, 3]
