"""Steps do not depend on rounding or on rows outside them, and tell of cells that are unlike."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import binom

from pdcalib import (
    Calibrate,
    CalibWarning,
    Eligibility,
    InputError,
    Nonresponse,
    Replicates,
    Subsample,
    Trim,
)
from pdcalib.fitting.steps.unlike_rates import is_plainly_lower


def counted(**classes):
    """From (respondents, cases) for each class."""
    rows = [(name, i < yes) for name, (yes, n) in classes.items() for i in range(n)]
    return pd.DataFrame(rows, columns=["kind", "responded"])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("scale", [1, 3.7, 1e6])
def test_equal_propensities_share_a_class(scale, weighted):
    """The model is saturated, so the propensities are the classes' rates, and q, r and s tie."""
    one = counted(p=(8, 20), q=(12, 20), r=(18, 30), s=(6, 10), t=(14, 20), u=(18, 20))
    df = pd.concat([one.assign(area=0), one.assign(area=1)], ignore_index=True)
    rng = np.random.default_rng(int(scale))
    df["d"] = scale * df.kind.map(dict(zip("pqrstu", rng.uniform(1, 9, 6), strict=True)))
    if not weighted:
        df["d"] *= rng.uniform(1, 3, len(df))
    # The rates of q, r and s tie in the replicates too, but differ from the full sample's.
    tied = df.kind.isin([*"qrs"])
    bases = pd.DataFrame({k: df.d * np.where(tied & df.responded, k, 1) for k in (0.8, 0.9, 1.1)})
    cell = [df.area, df.kind.map(dict(zip("pqrstu", [0, 0, 0, 0, 1, 1], strict=True)))]
    renamed = df.assign(kind=df.kind.map(dict(zip("pqrstu", rng.permutation(6), strict=True))))
    fit = renamed.sample(frac=1, random_state=rng).calib.fit(
        weight="d",
        by="area",
        steps=[Nonresponse("responded", predictors="kind", classes=2, weighted=weighted)],
        replicates=Replicates(bases, "bootstrap"),
    )
    for weights, base in [
        (fit.weights, df.d),
        *((fit.replicates.weights[k], bases[k]) for k in bases),
    ]:
        kept = base * df.responded
        factor = base.groupby(cell).transform("sum") / kept.groupby(cell).transform("sum")
        np.testing.assert_allclose(weights[df.index], kept * factor)


@pytest.mark.parametrize(("gap", "factors"), [(0.5e-8, 1), (2e-8, 2)])
def test_how_close_a_tie_is(gap, factors):
    df = counted(p=(3, 6), q=(2, 4))
    df["d"] = np.where((df.kind == "q") & df.responded, 1 + 4 * gap, 1)
    step = Nonresponse("responded", predictors="kind", classes=2)
    ratios = (df.calib.rake(weight="d", steps=[step]) / df.d)[df.responded]
    assert ratios.round(12).nunique() == factors


def test_weights_on_a_limit_share_the_excess_whatever_their_rounding():
    df = pd.DataFrame({"d": [0.3, 0.1 + 0.2, 0.1 + 0.2, 0.1 + 0.2, 2.0]})
    weights = df.calib.rake(weight="d", steps=[Trim(upper=1.2, quantiles=(0.5, None))])
    np.testing.assert_allclose(weights, [0.5, 0.5, 0.5, 0.5, 1.2])


def test_the_most_classes_take_little_memory():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"x": rng.permutation(20_000) / 20_000})
    df["responded"] = rng.random(20_000) < 0.6 + 0.3 * df.x
    tracemalloc.start()
    weights = df.calib.rake(steps=[Nonresponse("responded", predictors="x", classes=1000)])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15e6
    rate = df.responded.groupby(pd.qcut(df.x, 1000, labels=False)).transform("mean")
    np.testing.assert_allclose(weights, df.responded / rate)


@pytest.mark.parametrize("left_out", ["step", "among", "weight"])
@pytest.mark.parametrize(
    ("dtype", "unit", "outside"),
    [
        ("float", 0.5, np.nan),
        ("Float64", 1, None),
        ("Int64", 1, None),
        ("int", 1, np.arange(200)),
        ("str", 0.5, "not known"),
        ("str", 1, "0.5"),
        ("object", 0.5, "not known"),
    ],
)
def test_rows_outside_the_step_do_not_decide_a_predictors_type(left_out, dtype, unit, outside):
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"x": rng.integers(1, 7, 200) * unit, "inside": rng.random(200) < 0.8})
    df = df.astype({"x": dtype}).assign(responded=rng.random(200) < 0.6, d=1.0)
    alone = df[df.inside].calib.rake(steps=[Nonresponse("responded", predictors="x")])
    df["x"] = df.x.where(df.inside, outside)
    steps = [
        Nonresponse("responded", predictors="x", among="inside" if left_out == "among" else None)
    ]
    if left_out == "step":
        steps, alone = [Eligibility("inside"), *steps], alone / df.inside.mean()
    if left_out == "weight":
        df["d"] *= df.inside
    np.testing.assert_allclose(df.calib.rake(weight="d", steps=steps)[df.inside], alone)


def test_vacant_rows_may_be_blank_in_a_calibration_to_the_sample():
    df = pd.DataFrame({"hh": range(120), "sex": ["F", "M", "M", "F", "F", None] * 20})
    df = df.assign(
        selected=df.hh % 5 < 3, age=(df.hh % 7).where(df.sex.notna()), empty=df.sex.isna()
    )
    steps = [Subsample("selected"), Calibrate(classes=["sex"], sums=["age"])]
    weights = df.calib.rake(household="hh", vacant="empty", steps=steps)
    np.testing.assert_allclose(weights.groupby(df.sex).sum(), [60, 40])
    assert (weights * df.age).sum() == pytest.approx(df.age.sum())
    with pytest.raises(InputError, match=r"'sex' is missing in 1 row \(5\)"):
        df.calib.rake(household="hh", vacant=df["empty"] & (df.hh > 5), steps=steps)


def test_the_likelihood_ratio_against_a_numerical_one():
    def evidence(kept):
        def loss(rate):
            return -binom.logpmf([kept, 70], [60, 90], [0.75 * rate, rate]).sum()

        free = binom.logpmf([kept, 70], [60, 90], [kept / 60, 70 / 90]).sum()
        return free + minimize_scalar(loss, bounds=(0, 1)).fun

    kept = np.arange(10, 30)
    low, high = np.array([kept, 60.0 + 0 * kept]), np.tile([[70.0], [90.0]], 20)
    expected = [evidence(count) > np.log(20 / 0.01) for count in kept]
    assert 0 < sum(expected) < 20
    assert is_plainly_lower(low, high, 0.75).tolist() == expected


@pytest.mark.parametrize(
    "adjust",
    [
        lambda df, **limit: df.calib.adjust_nonresponse(
            responded="responded", cells="kind", **limit
        ),
        lambda df, **limit: df.calib.rake(steps=[Eligibility("responded", cells="kind", **limit)]),
        lambda df, **limit: df.calib.rake(
            steps=[Nonresponse("responded", predictors="kind", classes=2, **limit)]
        ),
    ],
)
@pytest.mark.parametrize(
    ("unlike", "alike", "limit"),
    [
        # None of n beside n of n has a likelihood ratio of 3⁻ⁿ, and the level is 1/200.
        ({"a": (0, 5), "b": (5, 5)}, {"a": (0, 4), "b": (4, 4)}, {"min_count": 1}),
        (
            {"a": (5600, 10_000), "b": (8000, 10_000)},
            {"a": (6000, 10_000), "b": (8000, 10_000)},
            {"max_factor": 1.6},
        ),
    ],
)
def test_joining_unlike_cells_brings_a_warning(adjust, unlike, alike, limit):
    with pytest.warns(CalibWarning, match=rf"plainly differ.* has {unlike['a'][0]:,} res"):
        adjust(counted(**unlike), **limit)
    df = counted(**alike)
    np.testing.assert_allclose(adjust(df, **limit), df.responded / df.responded.mean())


@pytest.mark.parametrize("limit", [{"min_count": 1}, {"min_count": 10}, {"max_factor": 2.5}])
@pytest.mark.parametrize("size", [30, 150])
def test_small_cells_of_many_areas_are_joined_quietly(limit, size):
    rng = np.random.default_rng(size)
    age = rng.choice(4, 400 * size, p=[0.08, 0.22, 0.4, 0.3])
    df = pd.DataFrame({"area": np.arange(len(age)) // size, "age": age})
    df["responded"] = rng.random(len(df)) < np.array([0.45, 0.6, 0.7, 0.8])[age]
    weights = df.calib.rake(by="area", steps=[Nonresponse("responded", cells="age", **limit)])
    np.testing.assert_allclose(weights.groupby(df.area).sum(), size)


@pytest.mark.parametrize("model", [{"cells": "kind"}, {"predictors": "kind", "classes": 2}])
def test_a_class_that_is_spread_over_many_small_cells(model):
    def adjust(answering):
        areas = [counted(a=(int(area < answering), 1), b=(1, 1)) for area in (0, 299)]
        df = pd.concat([areas[0]] * answering + [areas[1]] * (300 - answering), ignore_index=True)
        step = Nonresponse("responded", **model, min_count=1)
        return df.assign(area=df.index // 2).calib.rake(by="area", steps=[step])

    with pytest.warns(CalibWarning, match=r"\(kind=a\) has 60 respondents of 300, against 240 of"):
        adjust(60)
    assert adjust(100).sum() == pytest.approx(600)
