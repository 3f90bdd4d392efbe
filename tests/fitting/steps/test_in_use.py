"""What steps report and refuse, and how they meet the other features."""

import pickle

import numpy as np
import pandas as pd
import pytest
from oracles import random_survey, sums

from pdcalib import (
    Borrow,
    Calibrate,
    CalibWarning,
    Eligibility,
    InfeasibleError,
    InputError,
    Nonresponse,
    SampleDesign,
    Subsample,
    Trim,
)

SEXES = {"sex": {"F": 1500, "M": 1400}}


def cells(*rows):
    """From (region, age, respondents, nonrespondents)."""
    listed = [(r, a, i < yes) for r, a, yes, no in rows for i in range(yes + no)]
    return pd.DataFrame(listed, columns=["region", "age", "responded"])


def factors(df, by=None, **options):
    step = Nonresponse("responded", cells="age" if by else ["region", "age"], **options)
    fit = df.calib.fit(steps=[step], by=by)
    return fit, fit.weights[df.responded].groupby([df.region, df.age]).first().tolist()


@pytest.fixture
def df():
    df = random_survey(0, 120)
    df["responded"] = df.hh % 4 > 0
    return df.assign(
        sex=df.sex.where(df.responded), said=df.age.map(dict(enumerate("abc"))).where(df.responded)
    )


def test_weak_cells_join_their_closer_kin_and_then_the_smaller_neighbour():
    df = cells(("N", 1, 9, 1), ("N", 2, 1, 3), ("N", 3, 5, 1), ("S", 1, 2, 2), ("S", 2, 8, 0))
    for options in ({"min_count": 3}, {"max_factor": 1.9}):
        fit, found = factors(df.sample(frac=1, random_state=0), **options)
        assert found == pytest.approx([10 / 9, 10 / 6, 10 / 6, 1.2, 1.2])
    assert "(region=N, age=2) + (region=N, age=3)" in fit.summary().notes[0]


def test_cells_stay_within_their_area():
    df = cells(("N", 1, 1, 1), ("N", 2, 1, 3), ("S", 1, 9, 1))
    with pytest.warns(CalibWarning, match="cannot be kept in .*region=N.* as few as 2 resp"):
        assert factors(df, "region", min_count=5)[1] == pytest.approx([3, 3, 10 / 9])
    assert factors(df, min_count=5)[1] == pytest.approx([16 / 11] * 3)
    with pytest.raises(InputError, match="none in the whole area"):
        factors(cells(("N", 1, 0, 1), ("S", 1, 9, 1)), "region", min_count=1)


def test_a_cell_without_respondents_names_the_option_that_helps():
    df = cells(("N", 1, 4, 0), ("N", 2, 0, 2))
    with pytest.raises(InputError, match=r"Step 1 \(Nonresponse\).*age=2.*min_count=1"):
        factors(df)
    assert factors(df, min_count=1)[1] == [1.5]
    assert df.calib.adjust_nonresponse(responded="responded", cells="age", min_count=1).sum() == 6


@pytest.mark.parametrize(
    "step",
    [
        Nonresponse("responded", cells="age"),
        Eligibility("responded", cells="age"),
        Subsample("responded", strata="age"),
        Nonresponse("responded", predictors="age"),
    ],
)
def test_a_cell_that_one_replicate_empties(step):
    df = cells(("N", 1, 1, 2), ("N", 2, 6, 3))
    with pytest.warns(CalibWarning, match=r"Step 1 .*1 of 12 replicates had a .*: 'rep1'\.$"):
        fit = df.calib.fit(steps=[step], replicates="jk1")
    np.testing.assert_allclose(fit.replicates.weights["rep1"], 2.0 * (df.responded & (df.age == 2)))
    np.testing.assert_allclose(fit.replicates.weights.sum(), 12)


def test_also_within_apply():
    df = cells(("N", 1, 1, 2), ("N", 2, 6, 3))
    with pytest.warns(CalibWarning, match="joined it to a neighbour"):
        adjusted = df.calib.replicates("jk1").apply(
            lambda w: df.calib.adjust_nonresponse(responded="responded", cells="age", weight=w)
        )
    np.testing.assert_allclose(adjusted.weights.sum(), 12)


def test_separation():
    df = cells(("N", 1, 4, 0), ("N", 2, 2, 2), ("S", 2, 0, 2))
    model = [Nonresponse("responded", predictors=["region", "age"])]
    assert df[:8].calib.rake(steps=model).tolist() == pytest.approx([1] * 4 + [2, 2, 0, 0])
    with pytest.raises(InputError, match=r"no respondents in \(region=S\).*classes=5"):
        df.calib.rake(steps=model)
    advised = Nonresponse("responded", predictors=["region", "age"], classes=5, min_count=1)
    assert df.calib.rake(steps=[advised]).sum() == pytest.approx(10)
    line = pd.DataFrame({"x": np.arange(40.0), "responded": np.arange(40) > 9})
    with pytest.raises(InputError, match=r"perfectly.* 10 rows"):
        line.calib.rake(steps=[Nonresponse("responded", predictors="x")])


def test_nonrespondents_may_be_blank_in_all_that_comes_later(df):
    given = {"household": "hh", "weight": "d"}
    fit = df.calib.fit(SEXES, **given, steps=[Nonresponse("responded", cells="tenure")])
    assert sums(df, fit.weights, "sex").to_dict() == pytest.approx(SEXES["sex"])
    kept = df[df.responded]
    for asked in (
        lambda own: own.calib.estimate("said", stat="share", by="sex", weight=fit, interval="t"),
        lambda own: own.calib.crosstab("said", "sex", weight=fit, se=True),
        lambda own: own.calib.tabulate("said", "sex", weight=fit).bases,
    ):
        pd.testing.assert_frame_equal(asked(df), asked(kept))
    with pytest.raises(
        InputError, match=r"cells='sex' is missing in .*known for those who are dropped"
    ):
        df.calib.rake(weight="d", steps=[Nonresponse("responded", cells="sex")])
    with pytest.raises(InputError, match="responded='responded' varies within"):
        df.assign(responded=df.age > 0).calib.rake(**given, steps=[Nonresponse("responded")])


def test_households_whose_members_are_unknown_are_calibrated_as_households(df):
    homes, given = df.drop_duplicates("hh"), {"weight": "d", "household": "hh"}
    listed = df[df.responded | ~df.hh.duplicated()]
    fit = listed.calib.fit(**given, steps=[Nonresponse("responded"), Calibrate(classes="tenure")])
    np.testing.assert_allclose(sums(homes, fit.weights, "tenure"), sums(homes, homes.d, "tenure"))
    with pytest.raises(InputError, match="'age' varies within"):
        listed.calib.fit(**given, steps=[Nonresponse("responded"), Calibrate(classes="age")])


def test_predictors_as_text_and_chances_that_do_not_fit(df):
    steps = [Nonresponse("responded", predictors="income")]
    as_text = df.assign(income=df.income.round(2).astype(str))
    np.testing.assert_allclose(as_text.calib.rake(steps=steps), df.calib.rake(steps=steps), 1e-6)
    with pytest.warns(CalibWarning, match="whole numbers as text, and gets one slope"):
        df.assign(income=(df.hh % 30).astype(str)).calib.rake(steps=steps)
    for chance in (1.0, 0.05):
        with pytest.warns(CalibWarning, match="does not fit who was selected"):
            df.calib.rake(steps=[Subsample("responded", probability=chance)])


def test_refusals_form_a_cell(df):
    steps = [Nonresponse("responded", cells="coded")]
    found = df.assign(coded=df.age + 97).calib.rake(steps=steps, as_missing=[98, 99])
    np.testing.assert_allclose(found, df.assign(coded=df.age > 0).calib.rake(steps=steps))


def test_what_each_step_did(df):
    steps = [Nonresponse("responded"), Calibrate(SEXES), Trim(upper=20), Trim(lower=8)]
    fit = pickle.loads(pickle.dumps(df.calib.fit(weight="d", steps=steps, replicates="sdr")))
    assert fit.steps.index.tolist() == ["nonresponse", "calibration", "trim", "trim 2"]
    before, after = (fit.step_weights[name][df.responded] for name in ("calibration", "trim"))
    effect = (after**2).mean() / after.mean() ** 2
    expected = [len(after), 2900, effect, (after / before).min(), (after / before).max()]
    assert fit.steps.loc["trim"].tolist() == pytest.approx(expected)
    np.testing.assert_allclose(fit.controls.after, sums(df, fit.weights, "sex"))
    assert set(fit.controls.status) == {"trimmed"}
    np.testing.assert_allclose(fit.factors, fit.weights / df.d)
    assert "trim 2" in repr(fit.summary())
    assert "<h3>Steps</h3>" in fit.to_html()
    assert (np.abs(fit.integer_weights(rng=0) - fit.weights) < 1).all()


def test_a_chain_without_totals_has_every_result(df):
    fit = df.calib.fit(weight="d", household="hh", steps=Nonresponse("responded"))
    assert fit.controls.empty
    assert "Totals" not in repr(fit.summary())
    assert fit.areas.sum_weights.item() == pytest.approx(df.drop_duplicates("hh").d.sum())
    assert fit.roster.weight.equals(fit.weights)
    assert "<img" in fit.to_html()


def test_diagnose_and_validate_follow_the_steps(df):
    steps = [Nonresponse(df.age > 0)]
    ages = {"age": {0: 10, 1: 10, 2: 10}}
    assert df.calib.diagnose(ages).ok
    assert not df.calib.diagnose(ages, steps=steps).ok
    assert not df.calib.diagnose(steps=[*steps, Calibrate(classes="age"), Trim(upper=9)]).ok
    with pytest.raises(InfeasibleError, match=r"Step 2 \(Calibrate\)"):
        df.calib.rake(steps=[*steps, Calibrate(ages)])
    assert df.calib.validate(SEXES, steps=[Nonresponse("responded")]) is df


def test_remedies_of_the_last_step(df):
    df = df.assign(area=df.hh % 2, sex=df.sex.mask(df.hh % 2 == 0, "F"))
    totals = pd.Series(100.0, pd.MultiIndex.from_product([[0, 1], [*"FM"]], names=["area", "sex"]))
    given = {"by": "area", "steps": [Nonresponse("responded")]}
    with pytest.warns(CalibWarning, match="Borrowed"):
        roster = df.calib.fit(totals, **given, on_infeasible=Borrow()).roster
    np.testing.assert_allclose(sums(roster, roster.weight, ["area", "sex"]), 100)
    with pytest.warns(CalibWarning, match="Skipped 1"):
        weights = df.calib.rake(totals, **given, on_infeasible="skip")
    assert weights.isna().equals(df.area == 0)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda: {"steps": [SEXES]}, "Totals go in Calibrate"),
        (
            lambda: {"steps": [Trim(upper=9)], "bounds": (0, 2)},
            "bounds= cannot be used without totals",
        ),
        (lambda: {"steps": [Trim(0.5, 3)]}, "not multiples of their mean"),
        (lambda: {"steps": [Trim(quantiles=(1, 99))]}, "between 0 and 1"),
        (lambda: {"steps": [Trim()]}, "Trim needs"),
        (lambda: {"steps": [Calibrate(classes="age")]}, "no Eligibility, Nonresponse or Subsample"),
        (lambda: {"steps": [Calibrate(9, on_infeasible="skip"), Trim(1)]}, "for the last step"),
        (lambda: {"steps": [Nonresponse("age")]}, "neither True nor False"),
        (
            lambda: {"steps": [Nonresponse("responded", cells="age", predictors="d")]},
            "cells= cannot",
        ),
        (lambda: {"steps": [Nonresponse("responded", predictors="d", min_count=5)]}, "classes="),
        (lambda: {"steps": [Subsample("responded", probability="d")]}, "at most 1"),
        (lambda: {"totals": 9, "replicates": "jackknife"}, "not one of"),
        (lambda: {"totals": 9, "rng": 0}, "rng= cannot be used"),
    ],
)
def test_faults(df, given, message):
    with pytest.raises(InputError, match=message):
        df.calib.fit(weight="d", **given())


def test_replicates_by_name_are_those_of_the_design(df):
    design = SampleDesign(strata="tenure", psu="hh")
    made = df.calib.replicates("bootstrap", design=design, weight="d", rng=3)
    named = df.calib.fit(900, weight="d", design=design, replicates="bootstrap", rng=3)
    np.testing.assert_allclose(named.replicates.weights, made.weights * 900 / made.weights.sum())
