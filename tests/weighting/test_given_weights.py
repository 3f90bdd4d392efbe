"""A fit of weights that came with the file, and the audit trail of any fit."""

import re

import numpy as np
import pandas as pd
import pytest
from oracles import dummies, random_survey

import pdcalib
from pdcalib import Book, CalibWarning, InputError, Nonresponse, Replicates, SampleDesign

DESIGN = SampleDesign(psu="psu")


@pytest.fixture(scope="module")
def df():
    df = random_survey(1, 300, 2).assign(psu=lambda df: df.hh % 30)
    return df.assign(y=df.age + df.income / 2e4 + (df.tenure == "own"), rooms=df.income**0.3)


def total(df, **sample):
    return df.calib.estimate("y", details=True, **sample)


def residual_se(df, x, by_household=False):
    """The error of the total of y from its residuals on x, weighted by the given weights."""
    frame = pd.DataFrame(np.column_stack([x, df.y]))
    units = df.drop_duplicates("hh").sort_values("hh") if by_household else df
    columns = (frame.groupby(df.hh.to_numpy()).sum() if by_household else frame).to_numpy()
    x, y, root = columns[:, :-1], columns[:, -1], np.sqrt(units.d.to_numpy())
    residuals = y - x @ np.linalg.lstsq(x * root[:, None], y * root, rcond=None)[0]
    return np.sqrt(30 * (units.d * residuals).groupby(units.psu).sum().var())


@pytest.mark.parametrize("sign", [1, -1])
def test_the_weights_stay_and_have_the_errors_of_their_column(df, sign):
    df = df.assign(d=df.d.mask(df.hh == 3, sign * df.d).mask(df.hh == 5, 0))
    columns = df.calib.replicates("jk1", weight=df.d.abs(), psu="psu").weights.mul(
        np.sign(df.d), axis=0
    )
    for drawn in ({"design": DESIGN}, {"replicates": Replicates(columns, "jk1")}, {}):
        fit = df.calib.fit(weight="d", **drawn)
        np.testing.assert_array_equal(fit.weights, df.d)
        pd.testing.assert_frame_equal(total(df, weight=fit), total(df, weight="d", **drawn))


def test_rows_without_a_weight_may_be_blank(df):
    df = df.assign(d=df.d * (df.hh > 9), y=df.y.where(df.hh > 9))
    expected = total(df, weight="d", design=DESIGN, skipna=True)
    pd.testing.assert_frame_equal(
        total(df, weight=df.calib.fit(weight="d", design=DESIGN)), expected
    )


def test_a_design_alone_gives_the_weights(df):
    fit = df.calib.fit(design=SampleDesign(psu="psu", population=90))
    np.testing.assert_allclose(fit.weights, 3)
    assert "those of the sample design" in repr(fit)


@pytest.mark.parametrize("options", [{}, {"totals": [], "weight": "d"}])
def test_a_call_with_nothing_to_fit_or_to_hold_is_still_refused(df, options):
    with pytest.raises(InputError, match="Give totals"):
        df.calib.fit(**options)


def test_options_of_a_calibration_are_not_ignored(df):
    with pytest.raises(InputError, match="bounds= cannot be used without totals"):
        df.calib.fit(weight="d", bounds=(0.5, 2))


def test_calibrated_elsewhere_gives_the_errors_of_residuals(df):
    fit = df.calib.fit(weight="d", design=DESIGN, calibrated_to=[("sex", "age"), "tenure", "rooms"])
    np.testing.assert_array_equal(fit.weights, df.d)
    x = np.column_stack([dummies(df.sex + df.age.astype(str)), dummies(df.tenure), df.rooms])
    assert total(df, weight=fit).se.item() == pytest.approx(residual_se(df, x))


def test_calibrated_elsewhere_by_areas_and_households(df):
    calibrated = {"totals": ["sex"], "household_totals": ["tenure"]}
    fit = df.calib.fit(
        weight="d", design=DESIGN, household="hh", by="area", calibrated_to=calibrated
    )
    area, heads = df.area.astype(str), ~df.hh.duplicated().to_numpy()[:, None]
    x = np.column_stack([dummies(area + df.sex), dummies(area + df.tenure) * heads])
    assert total(df, weight=fit).se.item() == pytest.approx(residual_se(df, x, by_household=True))


def test_replicates_are_held_to_the_same_totals(df):
    made = df.calib.fit(
        {"sex": {"F": 5000, "M": 4000}}, weight="d", design=DESIGN, replicates="jk1"
    )
    file = df.assign(w=made.weights)
    wrapped = Replicates(made.replicates.weights.copy(), "jk1")
    for replicates in (wrapped, "jk1"):
        fit = file.calib.fit(weight="w", design=DESIGN, replicates=replicates, calibrated_to="sex")
        np.testing.assert_allclose(fit.replicates.weights, made.replicates.weights, 1e-8)


def test_new_steps_follow_the_calibration_that_was_done_elsewhere(df):
    fit = df.calib.fit(9000, weight="d", calibrated_to="sex", steps=[Nonresponse(df.hh % 4 > 0)])
    assert list(fit.steps.index) == ["earlier calibration", "nonresponse", "calibration"]
    with pytest.raises(InputError, match=r"^Step 1 \(Nonresponse\)"):
        df.calib.fit(weight="d", calibrated_to="sex", steps=[Nonresponse("absent")])


def test_faults_of_calibrated_to_are_named(df):
    for calibrated, message in [
        ("absent", "calibrated_to=: the frame has no column"),
        (df.sex.where(df.hh > 0), "calibrated_to='sex' is missing in"),
        ({"sex": {"F": 1}}, "has the keys"),
    ]:
        with pytest.raises(InputError, match=message):
            df.calib.fit(weight="d", calibrated_to=calibrated)
    with pytest.raises(InputError, match="needs weight="):
        df.calib.fit(calibrated_to="sex")


@pytest.mark.parametrize("count", [[], [()]])
def test_an_amount_fixes_the_count_only_if_that_is_named(df, count):
    fit = df.calib.fit(weight="d", design=DESIGN, calibrated_to=["rooms", *count])
    x = np.column_stack([df.rooms, *[np.ones(len(df))] * len(count)])
    assert total(df, weight=fit).se.item() == pytest.approx(residual_se(df, x))


def test_many_codes_of_which_one_is_rare_may_be_amounts(df):
    df = df.assign(code=np.where(df.index < 3, 99, df.index % 20))
    df.calib.fit(weight="d", calibrated_to="code")
    with pytest.warns(CalibWarning, match="21 whole numbers, which are taken for classes"):
        df.iloc[1:].calib.fit(weight="d", calibrated_to="code")


@pytest.mark.parametrize(("codes", "totals"), [(100, 100), (101, 1)])
def test_over_a_hundred_whole_numbers_are_amounts_with_a_warning(df, codes, totals):
    df = df.assign(code=df.index % codes)
    if totals == 1:
        with pytest.warns(CalibWarning, match="taken for amounts"):
            df.calib.fit(weight="d", calibrated_to="code")
        assert (
            len(
                df.astype({"code": "category"}).calib.fit(weight="d", calibrated_to="code").controls
            )
            == 101
        )
        df = df.astype({"code": "Float64"})
    assert len(df.calib.fit(weight="d", calibrated_to="code").controls) == totals


def test_reports_say_that_the_weights_came_with_the_file(df):
    for calibrated, errors in (
        (None, "takes the weights as given"),
        ("sex", "allows for the steps"),
    ):
        fit = df.calib.fit(weight="d", design=DESIGN, calibrated_to=calibrated)
        page = Book([df.calib.tabulate("tenure", weight=fit)]).to_html()
        assert all("came with the file" in text for text in (repr(fit), fit.to_html(), page))
        assert errors in page
        assert ("calibrated to targets for sex" in page) == bool(calibrated)


@pytest.mark.parametrize("seed", [918273, None])
def test_reports_give_a_seed_that_repeats_the_run(df, seed):
    options = {"weight": "d", "design": DESIGN, "replicates": "bootstrap"}
    fit = df.calib.fit(
        steps=[Nonresponse(df.hh % 4 > 0)], weight=df.calib.fit(9000, **options, rng=seed)
    )
    told = int(re.search(r"Seed +(\d+)", repr(fit.summary()))[1])
    again = df.calib.fit(
        steps=[Nonresponse(df.hh % 4 > 0)], weight=df.calib.fit(9000, **options, rng=told)
    )
    pd.testing.assert_frame_equal(again.replicates.weights, fit.replicates.weights)
    assert seed in (told, None)
    page = Book([df.calib.tabulate("tenure", weight=fit)]).to_html()
    assert f"pdcalib {pdcalib.__version__}. The seed of the replicates is {told}." in page


def test_a_generator_is_not_reported_as_a_seed(df):
    made = df.calib.replicates("bootstrap", weight="d", n=4, rng=np.random.default_rng(0))
    assert "not known" in repr(df.calib.fit(9000, weight="d", replicates=made).summary())


def test_response_rates_list_the_cells_as_they_were_before_joining():
    df = pd.DataFrame({"age": [1, 1, 1, 2, 2, 3, 3, 3, 3], "d": [1.0, 2, 3, 4, 4, 1, 1, 1, 0]})
    df["answered"] = [True, True, False, False, False, True, True, True, False]
    step = Nonresponse("answered", cells="age", min_count=1)
    rates = df.calib.fit(weight="d", steps=[step]).response_rates.loc["nonresponse"]
    expected = {
        "cases": [3, 2, 3],
        "respondents": [2, 0, 3],
        "weighted_rate": [0.5, 0, 1],
        "factor": [14 / 3, 14 / 3, 1],
        "joined_to": ["age=2", "age=1", ""],
    }
    pd.testing.assert_frame_equal(
        rates, pd.DataFrame(expected, pd.Index(["age=1", "age=2", "age=3"], name="cell"))
    )
    assert df.calib.fit(30).response_rates.empty


@pytest.mark.parametrize("classes", [None, 2])
def test_response_rates_of_a_model_are_by_area_and_class(df, classes):
    df = df.assign(answered=df.hh % 4 > 0)
    step = Nonresponse("answered", predictors="rooms", classes=classes)
    rates = df.calib.fit(weight="d", household="hh", by="area", steps=[step]).response_rates
    homes = df.drop_duplicates("hh").groupby("area").answered
    by_area = rates.groupby(lambda label: label[1].split(",")[0])
    assert by_area.cases.sum().tolist() == homes.size().tolist()
    assert by_area.respondents.sum().tolist() == homes.sum().tolist()
    assert rates.index[0][1] == "area=0" + ", propensity class=1" * bool(classes)
