"""Each piece of advice about steps, followed through to the right number."""

import numpy as np
import pandas as pd
import pytest
from oracles import dummies, gls
from scipy.special import expit

from pdcalib import (
    Borrow,
    Calibrate,
    CalibWarning,
    ConvergenceError,
    Eligibility,
    InputError,
    Nonresponse,
    Subsample,
    Trim,
)
from pdcalib.fitting.steps import propensity

KINDS = {"kind": {0: 100, 1: 200, 2: 300}}


@pytest.fixture
def df():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"kind": np.arange(300) % 3, "x": rng.normal(size=300)})
    return df.assign(responded=rng.random(300) < 0.7, d=rng.uniform(1, 3, 300))


def refused(advice, error=InputError):
    return pytest.raises(error, match=advice)


def rake(df, *steps, **options):
    return df.calib.rake(weight="d", steps=list(steps), **options)


def respond(df, **options):
    return rake(df, Nonresponse("responded", **options))


def assert_cells(weights, df, cell):
    kept = df.d * df.responded
    factor = df.d.groupby(cell).transform("sum") / kept.groupby(cell).transform("sum")
    np.testing.assert_allclose(weights, kept * factor)


def chances(df, column, counted):
    """Logistic regression by Newton's method."""
    x, beta = np.column_stack([np.ones(len(df)), column]).astype(float), np.zeros(2)
    for _ in range(15):
        p = expit(x @ beta)
        beta += np.linalg.solve(
            (x.T * np.array(counted * p * (1 - p))) @ x, (counted * (df.responded - p)) @ x
        )
    return p


def assert_slope(weights, df, column):
    np.testing.assert_allclose(weights, df.d * df.responded / chances(df, column, df.d))


def poststratified(df):
    return df.d * df.kind.map(KINDS["kind"]) / df.d.groupby(df.kind).transform("sum")


ADJUSTERS = {
    "cells": lambda df, column, **more: respond(df, cells=column, **more),
    "short": lambda df, column, **more: df.calib.adjust_nonresponse(
        responded="responded", cells=column, weight="d", **more
    ),
    "eligibility": lambda df, column, **more: rake(
        df, Eligibility("responded", cells=column, **more)
    ),
    "model": lambda df, column: respond(df, predictors=column),
    "sample": lambda df, column: rake(
        df, Nonresponse("responded"), *[Calibrate(classes=column or "d", tol=1e-11)] * bool(column)
    ),
}
JOINERS = ["cells", "short", "eligibility"]


@pytest.mark.parametrize("name", ADJUSTERS)
@pytest.mark.parametrize("dtype", ["float", "Int64", "category"])
def test_blanks_that_strike_all_alike_become_a_class(df, name, dtype):
    df["asked"] = df.kind.where(df.kind < 2).astype(dtype)
    with refused(r'astype\("string"\).fillna\("unknown"\)'):
        ADJUSTERS[name](df, "asked")
    df["asked"] = df.asked.astype("string").fillna("unknown")
    assert_cells(ADJUSTERS[name](df, "asked"), df, df.kind)


@pytest.mark.parametrize("name", ADJUSTERS)
def test_a_column_that_only_respondents_were_asked(df, name):
    adjust = ADJUSTERS[name]
    df["asked"] = df.kind.where(df.responded & (df.index > 9))
    with refused("Fill in their true classes, or leave the column out.$"):
        adjust(df, "asked")
    assert_cells(adjust(df.assign(asked=df.kind), "asked"), df, df.kind)
    assert_cells(adjust(df, None), df, 0 * df.kind)


@pytest.mark.parametrize(("kept", "advice"), [(2, "leave the column out"), (3, "fillna")])
def test_blanks_are_no_class_if_kept_half_as_often(kept, advice):
    df = pd.DataFrame({"asked": [None] * 4 + ["a"], "responded": [*(np.arange(4) < kept), True]})
    with refused(advice):
        respond(df.assign(d=1), cells="asked")


@pytest.mark.parametrize("name", JOINERS)
def test_a_cell_of_all_the_nonrespondents(name):
    df = pd.DataFrame({"tenure": ["own", "rent"] * 200, "responded": np.arange(400) < 240, "d": 1})
    df["asked"], adjust = df.tenure.where(df.responded, "unknown"), ADJUSTERS[name]
    advice = r"unknown\) has 0 .* of 160, against 120 of 120 .* known only for .*, leave it out"
    with refused(advice) as error:
        adjust(df, "asked")
    assert "min_count" not in str(error.value)
    with pytest.warns(CalibWarning, match=advice):
        adjust(df, "asked", min_count=1)
    np.testing.assert_allclose(adjust(df, None).groupby(df.tenure).sum(), [200, 200])


@pytest.mark.parametrize("name", JOINERS)
def test_unlike_neighbours_are_merged_by_hand(df, name):
    df["responded"] &= (df.kind < 2) | (df.index < 30)
    with pytest.warns(CalibWarning, match="merge classes yourself"):
        ADJUSTERS[name](df, "kind", min_count=20)
    df["kind"] %= 2
    assert_cells(ADJUSTERS[name](df, "kind", min_count=20), df, df.kind)


@pytest.fixture
def rare(df):
    """Two nonrespondents have a class to themselves."""
    df.loc[df.index[~df.responded][:2], "kind"] = 3
    return df


@pytest.mark.parametrize("name", JOINERS)
def test_a_small_cell_without_respondents(rare, name):
    with refused("Pass min_count=1 .* or merge classes yourself"):
        ADJUSTERS[name](rare, "kind")
    merged = rare.kind.clip(0, 2)
    assert_cells(ADJUSTERS[name](rare, "kind", min_count=1), rare, merged)
    assert_cells(ADJUSTERS[name](rare, merged), rare, merged)


def test_a_small_class_of_a_predictor_without_respondents(rare):
    with refused("fewer predictors.* merge it .* classes=5 and min_count=1"):
        respond(rare, predictors=["kind", "x"])
    assert_slope(respond(rare, predictors="x"), rare, rare.x)
    assert_cells(respond(rare, predictors=rare.kind.clip(0, 2)), rare, rare.kind.clip(0, 2))
    rates = (rare.d * rare.responded).groupby(rare.kind).sum() / rare.d.groupby(rare.kind).sum()
    rate = rare.kind.map(rates)
    cell = np.searchsorted(rate.quantile([0.2, 0.4, 0.6, 0.8]), rate)
    assert_cells(respond(rare, predictors="kind", classes=5, min_count=1), rare, cell)


def test_predictors_that_tell_who_responded(df, monkeypatch):
    df["minutes"] = df.responded * 30 + df.d
    with refused("perfectly.* Use fewer predictors, and none that is known only for respondents.$"):
        respond(df, predictors=["x", "minutes"])
    with monkeypatch.context() as patch:
        patch.setattr(propensity, "_TOL", 1e-300)
        with refused("Use fewer of them, or cells=", ConvergenceError):
            respond(df, predictors=["x", "minutes"])
    assert_slope(respond(df, predictors="x"), df, df.x)
    assert_cells(respond(df, cells="kind"), df, df.kind)


@pytest.mark.parametrize(
    "options", [{}, {"predictors": "one"}, {"predictors": "one", "classes": 2}]
)
def test_an_area_without_respondents(rare, options):
    step, rare["one"] = Nonresponse("responded", **options), "all"
    with refused("none in the whole area, so merge it with another"):
        rake(rare, step, by="kind")
    rare["kind"] = rare.kind.clip(0, 2)
    assert_cells(rake(rare, step, by="kind"), rare, rare.kind)


def test_a_stratum_from_which_nobody_was_selected(rare):
    with refused("Merge each with a similar stratum"):
        rake(rare, Subsample("responded", strata="kind"))
    rare = rare.assign(kind=rare.kind.clip(0, 2), d=1.0)
    assert_cells(rake(rare, Subsample("responded", strata="kind")), rare, rare.kind)


@pytest.mark.parametrize(("dtype", "blank"), [(float, np.nan), (object, "n/a"), (str, "n/a")])
def test_floats_that_blanks_may_have_made(df, dtype, blank):
    inside = df.index >= 20
    df = df.assign(d=df.d * inside, rooms=(1.0 * df.kind).astype(dtype).where(inside, blank))
    with pytest.warns(CalibWarning, match=r'astype\("category"\).*astype\("Float64"\)'):
        assert_slope(respond(df, predictors="rooms"), df, df.kind)
    amounts = pd.to_numeric(df.rooms, errors="coerce").astype("Float64")
    assert_slope(respond(df, predictors=amounts), df, df.kind)
    assert_cells(respond(df, predictors=df.rooms.astype("category")), df, df.kind)
    assert_slope(respond(df, predictors=1.0 * df.kind), df, df.kind)
    assert_cells(respond(df, predictors=df.kind.clip(0, 1).where(inside)), df, df.kind > 0)


def test_whole_numbers_as_text(df):
    codes = pd.Series(df.index % 25)
    df["text"], df.loc[0, "d"] = codes.astype(str).mask(df.index == 0, "n/a"), 0
    with pytest.warns(CalibWarning, match=r'astype\("category"\).*to_numeric\(errors="coerce"\)'):
        respond(df, predictors="text")
    assert_cells(respond(df, predictors=df.text.astype("category")), df, codes)
    assert_slope(respond(df, predictors=pd.to_numeric(df.text, errors="coerce")), df, codes)


def test_times(df):
    df["sent"] = pd.Timestamp("2020-01-15") + pd.to_timedelta(30 * df.kind, "D")
    with refused(r"such as \.dt\.month"):
        respond(df, predictors="sent")
    assert_cells(respond(df, predictors=df.sent.dt.month), df, df.kind)


def test_too_many_classes_of_a_predictor(df):
    df = pd.concat([df] * 7, ignore_index=True)
    df["amount"] = pd.Categorical(df.index / 1000)
    with refused("If it is an id, leave it out. If it holds amounts, make floats of them"):
        respond(df, predictors=["x", "amount"])
    assert_slope(respond(df, predictors=["x"]), df, df.x)
    assert_slope(respond(df, predictors=df.amount.astype(float)), df, df.index / 1000)


def test_options_of_a_model(df):
    with refused("limit of 1,000. Five are usual.* leave classes= out"):
        respond(df, predictors="x", classes=1001)
    with refused("unless classes= makes cells of them"):
        respond(df, predictors="x", min_count=5)
    with refused("weighted="):
        respond(df, predictors="x", weighted="d")
    assert_slope(respond(df, predictors="x"), df, df.x)
    quintile = pd.qcut(df.x, 5, labels=False)
    assert_cells(respond(df, predictors="x", classes=5, min_count=5), df, quintile)


@pytest.mark.filterwarnings("ignore:.*negative:pdcalib.CalibWarning")
def test_negative_weights_of_an_earlier_step(df):
    totals, x = [600, {"x": 400}], np.column_stack([np.ones(300), df.x])
    linear = Calibrate(totals, distance="linear")
    with refused("Pass weighted=False"):
        rake(df, linear, Nonresponse("responded", predictors="x"))
    weights = rake(df, linear, Nonresponse("responded", predictors="x", weighted=False))
    before = gls(x, df.d.to_numpy(), np.array([600, 400]))
    np.testing.assert_allclose(weights, before * df.responded / chances(df, df.x, np.ones(300)))
    with refused(r"Give it bounds=\(0, None\)"):
        rake(df, linear, totals=KINDS)
    weights = rake(df, Calibrate(totals, distance="linear", bounds=(0, None)), totals=KINDS)
    for _ in range(20):
        before = gls(x, df.d.to_numpy() * (before > 0), np.array([600, 400]))
    np.testing.assert_allclose(weights, poststratified(df.assign(d=before)), atol=1e-6)


def test_where_totals_and_their_options_go(df):
    with refused(r"Totals go in Calibrate\(totals\)"):
        rake(df, KINDS)
    with refused("Calibrate needs totals"):
        Calibrate()
    np.testing.assert_allclose(rake(df, Calibrate(KINDS)), poststratified(df))
    with refused(r"give it to Calibrate\(\.\.\.\)"):
        rake(df, Calibrate([KINDS, {"x": 50}]), distance="linear")
    x, totals = np.column_stack([dummies(df.kind), df.x]), np.array([100, 200, 300, 50])
    weights = rake(df, Calibrate([KINDS, {"x": 50}], distance="linear"))
    np.testing.assert_allclose(weights, gls(x, df.d.to_numpy(), totals))


def test_remedies_that_only_the_last_calibration_has():
    df = pd.DataFrame({"area": [0, 0, 1, 1], "sex": [*"FFFM"], "d": 1.0})
    totals = pd.Series(10.0, pd.MultiIndex.from_product([[0, 1], [*"FM"]], names=["area", "sex"]))
    with refused("give the totals to the fit itself"):
        rake(df, Calibrate(totals, on_infeasible=Borrow()), by="area")
    with pytest.warns(CalibWarning, match="Borrowed"):
        roster = df.calib.fit(totals, weight="d", by="area", on_infeasible=Borrow()).roster
    np.testing.assert_allclose(roster.groupby(["area", "sex"]).weight.sum(), totals)
    skipping = Calibrate(totals, on_infeasible="skip")
    with refused("it is for the last step"):
        rake(df, skipping, Trim(upper=20), by="area")
    with pytest.warns(CalibWarning, match="Skipped"):
        weights = rake(df, Trim(upper=20), skipping, by="area")
    np.testing.assert_allclose(weights, [np.nan, np.nan, 10, 10])


def test_limits_of_trim():
    df = pd.DataFrame({"d": [10, 20, 90]})
    with refused("not multiples of their mean; widen them"):
        rake(df, Trim(upper=1.5))
    with refused("as upper= or in quantiles=, not both"):
        Trim(upper=60, quantiles=(None, 0.75))
    with refused("Trim needs lower=, upper= or quantiles="):
        Trim()
    np.testing.assert_allclose(rake(df, Trim(upper=1.5 * 40)), [25, 35, 60])
    np.testing.assert_allclose(rake(df, Trim(quantiles=(None, 0.75))), [27.5, 37.5, 55])


def test_trimming_within_apply():
    df, step = pd.DataFrame({"d": [10, 10, 20, 90]}), Trim(upper=60)
    replicates = df.calib.replicates("jk1", weight="d")
    with pytest.warns(CalibWarning, match="Pass the replicates to df.calib.fit instead"):
        replicates.apply(lambda weight: df.calib.rake(weight=weight, steps=[step]))
    fit = df.calib.fit(weight="d", steps=[step], replicates=replicates)
    np.testing.assert_allclose(fit.replicates.weights["rep1"], np.array([0, 25, 35, 60]) * 4 / 3)


def test_blanks_of_an_ordered_column_become_a_class_that_keeps_the_order():
    levels = pd.CategoricalDtype(["Low", "Mid", "High"], ordered=True)
    df = pd.DataFrame({"c": pd.Series(np.repeat(["Low", "Mid", "High", None], [8, 8, 4, 20]))})
    df = df.astype(levels).assign(responded=df.index % 4 > 0)
    steps = [Nonresponse("responded", cells="c", min_count=5)]
    with refused(r'cat.add_categories\("unknown"\).fillna'):
        df.calib.fit(steps=steps)
    df["c"] = df["c"].cat.add_categories("unknown").fillna("unknown")
    fit = df.calib.fit(steps=steps)
    assert "(c=Mid) + (c=High)" in " ".join(fit.summary().notes)
    assert fit.weights[df["responded"]].tolist() == pytest.approx([4 / 3] * 30)
