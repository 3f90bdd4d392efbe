"""A matched file reproduces the frame's totals, with their errors. So does a whole survey."""

import numpy as np
import pandas as pd
import pytest

import pdcalib
from pdcalib import CalibWarning, InputError, Nonresponse, Replicates, SampleDesign, Totals

TOWN = pdcalib.datasets.town(tracts=12, blocks_per_tract=20, block_size=40)
KEEP = ["sex", "age_group", "tenure", "income"]
CROSSED = ["sex", "age_group"]
DESIGN = SampleDesign(strata="tract", psu="block")


@pytest.fixture(scope="module")
def census():
    totals = TOWN.person_totals("tract", *CROSSED)
    return TOWN.persons.calib.fit(totals, household="hh", by="tract")


@pytest.fixture(scope="module")
def df():
    df = TOWN.persons.query("block % 4 == 0").assign(d=4.0, opened=lambda df: df.hh % 5 > 0)
    return df.assign(key=np.random.default_rng(0).random(len(df)))


def released(fit, **options):
    given = {"weight": fit, "household": "hh", "keep": KEEP, "rng": 0}
    return fit.frame.calib.public_use(**given | options)


def sums(data, weights, classes, households=False):
    """The totals under each column of weights."""
    rows = ~data.hh.duplicated() if households else data.hh.notna()
    return weights[rows].groupby([data[name][rows] for name in classes], observed=True).sum()


def errors(file, classes, households=False):
    totals = sums(file.data, file.data.filter(regex="^weight$|^rep"), classes, households)
    return np.sqrt((totals.sub(totals.weight, axis=0) ** 2).sum(axis=1) * 4 / 80)


@pytest.mark.parametrize(
    "size",
    [
        {"frac": 0.03},
        {"n": 30},
        {"frac": 0.03, "method": "poisson"},
        {"frac": 0.03, "balance_on": "tenure", "top_code": {"income": 0.95}},
    ],
)
def test_weights_and_replicates_of_a_census_reproduce_its_totals(census, size):
    file = released(census, **size, strata="tract", match=[tuple(CROSSED), "tenure"], census=True)
    weights = file.data.filter(regex="^weight$|^rep")
    for classes, households in [(CROSSED, False), (["tenure"], False), (["tenure"], True)]:
        expected = sums(census.frame, census.weights, classes, households)
        found = sums(file.data, weights, classes, households)
        np.testing.assert_allclose(found.div(expected, axis=0), 1, 1e-8)
    assert weights.min().min() > 0
    assert weights.groupby(file.data.hh).nunique().max().max() == 1
    assert "totals of sex × age_group, tenure" in file.codebook.description["weight"]


def test_true_takes_the_kept_part_of_the_fits_margins_which_have_no_error(census):
    file = released(census, frac=0.05, keep=["age_group", "tenure"], match=True)
    expected = sums(census.frame, census.weights, ["age_group"])
    found = sums(file.data, file.data.filter(regex="^weight$|^rep"), ["age_group"])
    np.testing.assert_allclose(found.div(expected, axis=0), 1, 1e-8)
    assert errors(file, ["tenure"]).min() > 100


def test_a_total_that_was_recoded_or_filtered_since_the_fit_is_not_fixed(census):
    df = census.frame
    for changed in (df.assign(sex=df.sex.where(df.age < 50, "F")), df[df.tenure == "own"]):
        file = changed.calib.public_use(
            frac=0.05, weight=census, household="hh", keep="sex", match="sex", rng=0
        )
        expected = changed.calib.estimate(by="sex", weight=census).se
        np.testing.assert_allclose(errors(file, ["sex"]), expected, 0.02)


def test_matching_changes_no_row_and_weights_follow_from_what_is_kept(census):
    plain, matched = (released(census, frac=0.05, match=match) for match in (None, True))
    pd.testing.assert_frame_equal(plain.data[["hh", *KEEP]], matched.data[["hh", *KEEP]])
    data = matched.data
    members = pd.crosstab(data.hh, data.sex.astype(str) + data.age_group.astype(str)).assign(one=1)
    logs = np.log(data.groupby("hh").weight.first())
    np.testing.assert_allclose(members @ np.linalg.lstsq(members, logs, rcond=None)[0], logs)


def test_an_amount_is_matched_by_its_total(census):
    data = released(census, frac=0.05, match="income", census=True).data.drop_duplicates("hh")
    homes = census.frame.assign(w=census.weights).drop_duplicates("hh")
    assert data.weight @ data.income == pytest.approx(homes.w @ homes.income, rel=1e-8)


def sexes(df):
    return 1.05 * df.groupby("sex", observed=True).d.sum()


SURVEYS = {
    "design": lambda df: df.calib.fit(weight="d", household="hh", design=DESIGN),
    "calibrated": lambda df: df.calib.fit(sexes(df), weight="d", household="hh", design=DESIGN),
    "soft": lambda df: df.calib.fit(
        Totals(sexes(df), se=200), weight="d", household="hh", design=DESIGN
    ),
    "steps": lambda df: df.calib.fit(
        sexes(df),
        weight="d",
        household="hh",
        design=DESIGN,
        steps=[Nonresponse("opened")],
        replicates="jkn",
    ),
    "no design": lambda df: df.calib.fit(sexes(df), weight="d", household="hh"),
}


@pytest.mark.parametrize("size", [{"n": 600}, {}], ids=["drawn", "whole"])
@pytest.mark.parametrize("make", SURVEYS.values(), ids=SURVEYS)
def test_matched_totals_of_a_survey_keep_their_errors(df, make, size):
    fit = make(df)
    file = released(fit, **size, match=["sex", "tenure"], hidden="tract")
    for column in ("sex", "tenure"):
        expected = df.calib.estimate(by=column, weight=fit)
        np.testing.assert_allclose(
            sums(file.data, file.data.weight, [column]), expected.estimate, 1e-8
        )
        # The fit adds a little to its errors for the degrees of freedom that its totals take.
        np.testing.assert_allclose(errors(file, [column]), expected.se, 0.01, 1e-3)


def test_a_whole_survey_with_hidden_areas_gives_the_producers_figures(df):
    fit = df.calib.fit(sexes(df), weight=df.d * (1 + df.hh % 7 / 9), household="hh", design=DESIGN)
    file = df.calib.public_use(weight=fit, keep=KEEP, rng=0)
    assert (len(file.data), file.data.hh.nunique()) == (len(df), df.hh.nunique())
    for figure in ({"by": "age_group"}, {"values": "income", "stat": "mean", "by": "tenure"}):
        found = file.data.calib.estimate(**figure, replicates=file.replicates)
        expected = df.calib.estimate(**figure, weight=fit)
        np.testing.assert_allclose(found.estimate, expected.estimate, 1e-8)
        np.testing.assert_allclose(found.se, expected.se, 0.02)


@pytest.mark.parametrize("name", ["steps", "soft", "wrapped"])
def test_with_nothing_hidden_weights_and_replicates_stay(df, name):
    made = df.calib.replicates("jkn", weight="d", design=DESIGN)
    keep = ["key", "tenure", "tract", "block"]
    if name == "wrapped":
        wrapped, keep = Replicates(made.weights.copy(), "jkn", scale=made.scale), keep[:2]
        fit = df.calib.fit(weight="d", replicates=wrapped)
    elif name == "soft":
        fit = df.calib.fit(Totals(sexes(df), se=200), weight="d", household="hh", replicates=made)
    else:
        fit = SURVEYS[name](df)
    file = df.calib.public_use(weight=fit, keep=keep, rng=0)
    rows = df.reset_index().set_index("key")["index"][file.data.key]
    assert sorted(rows) == list(df.index[fit.weights > 0])
    np.testing.assert_array_equal(file.data.weight, fit.weights[rows])
    if name != "soft":
        np.testing.assert_array_equal(file.replicates.weights, fit.replicates.weights.loc[rows])
    columns = file.data.filter(regex="^rep")
    told = eval(file.codebook.description["weight"].partition("that is ")[2][:-1])
    for replicates in (file.replicates, told):
        found = file.data.calib.estimate(by="tenure", weight="weight", replicates=replicates)
        np.testing.assert_allclose(found.se, df.calib.estimate(by="tenure", weight=fit).se, 1e-6)
    assert file.replicates.weights.equals(columns)
    assert (
        df.calib.public_use(weight=fit, keep=keep, replicates=80).replicates.weights.shape[1] == 80
    )


def test_a_gain_that_the_file_cannot_keep_is_told_with_its_factor(df):
    fit = df.calib.fit(TOWN.person_totals("age_group"), weight="d", household="hh", design=DESIGN)
    df = df.assign(young=(df.age_group == "0-14") | (df.key < 0.02))
    with pytest.warns(CalibWarning, match="figures of young .* times the right"):
        file = df.calib.public_use(weight=fit, keep="young", match=False, rng=0)
    ratio = errors(file, ["young"]) / df.calib.estimate(by="young", weight=fit).se
    low, high = map(float, file.codebook.description["young"].split("young ")[1].split()[:3:2])
    assert 1.5 < low <= 1.05 * ratio.min() and ratio.max() <= 1.05 * high  # noqa: PT018
    assert "times the right" in file.setup("r")
    file = df.calib.public_use(weight=fit, keep="young", match=["young"], rng=0)
    np.testing.assert_allclose(
        errors(file, ["young"]), df.calib.estimate(by="young", weight=fit).se, 0.02
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"match": "race"}, "match= names 'race', which is not in keep="),
        ({"match": "income", "top_code": {"income": 0.9}}, "whose true amounts top_code= hides"),
        ({"match": [("age",)], "keep": "age", "frac": 0.005}, "nobody with age="),
        ({"match": True, "keep": "tenure"}, "no column of its margins is in keep="),
        ({"match": True, "weight": None}, "weight= is no fit"),
        ({"frac": None, "sort_by": "tract"}, "sort_by= cannot be used without n= or frac="),
        ({"n": 9}, "either n= or frac="),
    ],
)
def test_faults(census, options, message):
    with pytest.raises(InputError, match=message):
        released(census, **{"frac": 0.05} | options)


def test_totals_that_the_draw_cannot_meet_or_only_just():
    df = pd.DataFrame({"a": np.arange(1000) % 10, "b": np.arange(1000) % 10})
    df.loc[0, "b"] = 1
    options = {"keep": ["a", "b"], "sort_by": "a", "census": True, "rng": 0}
    with pytest.raises(InputError, match="cannot all meet"):
        df.calib.public_use(200, match=["a", "b"], **options)
    df.calib.public_use(55, match="a", **options)
    with pytest.warns(CalibWarning, match="54 rows to meet 11 totals"):
        df.calib.public_use(54, match="a", **options)


def oversampled(predicted):
    """Strata of two PSUs. Weights go with race, and with age or a PSU that predicts it."""
    rng, row = np.random.default_rng(0), np.arange(4000)
    df = pd.DataFrame({"stratum": row // 400, "psu": row // 200 % 2})
    df["race"], df["old"] = rng.integers(0, 2, (2, 4000))
    df["old"] = df.old.where(rng.random(4000) > predicted, df.psu)
    factors = np.where(df.race == df.old, 3, 1) * rng.uniform(0.5, 1.5, 4000)
    df["w"] = 100 * (np.where(df.race == df.psu, 3, 1) if predicted else factors)
    return df, {"weight": "w", "design": SampleDesign(strata="stratum", psu="psu"), "rng": 0}


@pytest.mark.parametrize("keep", [["stratum"], ["stratum", "psu"]])
def test_psus_within_kept_strata_do_not_flatten_the_weights(keep):
    df, options = oversampled(0)
    data = df.calib.public_use(keep=[*keep, "race", "old"], **options).data
    expected = df.groupby(["race", "old"]).w.sum()
    np.testing.assert_allclose(data.groupby(["race", "old"]).weight.sum(), expected, 0.005)
    assert (sorted(data.weight) == sorted(df.w)) == ("psu" in keep)


def test_matching_does_not_hide_a_bias_in_two_way_tables():
    df, options = oversampled(0.9)
    df = df.assign(half=df.race ^ df.psu)
    with pytest.raises(InputError, match="a cell of race by old"):
        df.calib.public_use(keep=["race", "old"], hidden="half", **options)


def test_a_top_code_under_the_surveys_own_replicates_is_told_and_new_ones_mend_it():
    df = pd.DataFrame({"y": np.random.default_rng(0).lognormal(0, 1, 2000), "w": 50.0})
    fit = df.calib.fit(weight="w", replicates="bootstrap", rng=0)
    options = {"weight": fit, "keep": "y", "top_code": {"y": 0.9}, "rng": 0}
    with pytest.warns(CalibWarning, match=r"figures of y 0\.[78].*replicates= another number"):
        df.calib.public_use(**options)
    file = df.calib.public_use(**options, replicates=100)
    found = file.data.calib.estimate("y", stat="mean", replicates=file.replicates).se.item()
    assert found == pytest.approx(df.y.sem(), rel=0.2)


def test_an_area_that_shaped_the_weights_is_listed_in_a_clustered_survey_too(df):
    options = {"design": SampleDesign(psu=df.hh % 50), "household": "hh", "keep": "sex", "rng": 0}
    risk = df.calib.public_use(weight=df.d + df.tract / 9, **options).risk
    assert risk.set_index(["column", "detail"]).figure["weight", "tract"] > 2


def test_a_whole_survey_makes_up_for_replicates_of_households_without_a_weight():
    """The ACS has such households. The file lacks them, and its totals must err as before."""
    rng, df = np.random.default_rng(0), TOWN.persons.query("block % 8 == 0")
    factors = rng.choice([0.3, 1, 1.7], (df.hh.max() + 1, 20))[df.hh]
    columns = pd.DataFrame(8 * factors, df.index).add_prefix("rep")
    df = df.assign(w=8.0 * (df.hh % 300 > 0))
    fit = df.calib.fit(household="hh", weight="w", replicates=Replicates(columns, "sdr"))
    file = released(fit, hidden=[])
    assert len(file.data) == (df.w > 0).sum() < len(df)
    for classes in (["sex"], ["age_group"], ["tenure"]):
        found = sums(file.data, file.data.filter(regex="^rep"), classes)
        np.testing.assert_allclose(found, sums(df, columns, classes), rtol=1e-9)
    with pytest.warns(CalibWarning, match="of weight 0 whose replicates are not 0"):
        released(fit, hidden=[], match=False)


def test_whole_number_weights_and_their_replicates_are_not_taken_for_areas():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"w": rng.integers(1, 30, 2000) * 10, "sex": rng.choice(["F", "M"], 2000)})
    columns = pd.DataFrame(df[["w"]].to_numpy() * rng.choice([5, 15], (2000, 20)) // 10)
    df = df.join(columns := columns.add_prefix("w"))
    fit = df.calib.fit(weight="w", replicates=Replicates(columns, "fay", rho=0.5))
    assert not df.calib.public_use(weight=fit, keep="sex").risk.detail.isin(df.columns).any()
