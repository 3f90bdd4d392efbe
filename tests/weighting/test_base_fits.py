"""A fit as the `weight=` of another."""

import pickle
import warnings

import coverage_cases
import coverage_chains
import numpy as np
import pandas as pd
import pytest
from oracles import nudged_se
from scipy import sparse

from pdcalib import (
    Book,
    Borrow,
    Calibrate,
    InputError,
    Nonresponse,
    SampleDesign,
    Subsample,
    Totals,
    Trim,
)

DESIGN = SampleDesign(psu="psu")
HOMES = [
    Nonresponse("opened", cells="region"),
    Calibrate(household_totals={"owner": {0: 900, 1: 1500}}, distance="linear"),
]
PERSONS = [Nonresponse("spoke", cells="young")]
AGES = {"young": {False: 3600, True: 2500}}


@pytest.fixture(scope="module")
def df():
    rng = np.random.default_rng(0)
    homes = pd.DataFrame({"hh": np.arange(240), "d": rng.uniform(8, 12, 240)})
    homes = homes.assign(psu=homes.hh % 12, region=homes.hh % 5, owner=rng.integers(0, 2, 240))
    homes = homes.assign(opened=rng.random(240) < 0.75, income=rng.normal(50, 10, 240))
    df = homes.loc[homes.index.repeat(rng.integers(1, 5, 240))].reset_index(drop=True)
    df["young"] = rng.random(len(df)) < 0.4
    df["spoke"] = df.opened & (rng.random(len(df)) < np.where(df.young, 0.7, 0.9))
    return df.assign(y=df.income + 5 * df.young + 8 * df.owner + rng.normal(0, 3, len(df)))


def se(df, fit, **options):
    return df.calib.estimate("y", stat="mean", weight=fit, **options).se.to_numpy()


def in_two(df, copies=1.0, part=None):
    """The mean from plain weights that are passed on, with each row counted `copies` times."""
    homes = df.calib.rake(household="hh", weight=df.d * copies, steps=HOMES, tol=1e-12)
    persons = df if part is None else df[part]
    weights = persons.calib.rake(AGES, weight=homes, steps=PERSONS, distance="linear", tol=1e-12)
    return np.average(persons.y, weights=weights)


def test_ties_between_households_are_kept_for_their_members(df):
    root = np.sqrt(df.d[~df.hh.duplicated()].to_numpy())
    ties = 0.3 * root[1:] * root[:-1]
    options = {"distance": "linear", "household": "hh", "weight": "d", "design": DESIGN}
    options["covariance"] = sparse.diags_array([ties, root**2, ties], offsets=[-1, 0, 1])
    homes, part = df.calib.fit({"owner": {0: 2900, 1: 3100}}, **options), df[df.spoke]
    assert se(part, part.calib.fit(weight=homes, steps=Trim(upper=1e9))) == pytest.approx(
        se(part, homes)
    )


@pytest.mark.parametrize("frame", ["whole", "respondents", "a part", "merged"])
def test_households_and_then_persons_have_the_numerical_derivative(df, frame):
    part = {"whole": None, "a part": df.region.ne(2) & (df.index % 7 > 0)}.get(frame, df.opened)
    persons = df if part is None else df[part]
    options = {"weight": "d", "design": DESIGN, "steps": HOMES}
    homes = df.calib.fit(household="hh", **options)
    if frame == "merged":
        of_homes = df.drop_duplicates("hh", ignore_index=True).drop(columns=["young", "spoke", "y"])
        homes = of_homes.calib.fit(household="hh", **options)
        persons = (
            persons[["hh", "young", "spoke", "y"]].merge(of_homes).sample(frac=1, random_state=0)
        )
    fit = persons.calib.fit(AGES, weight=homes, steps=PERSONS, distance="linear")
    expected = nudged_se(df.psu, lambda copies: in_two(df, copies, part), 1e-6)
    assert np.average(persons.y, weights=fit.weights) == pytest.approx(in_two(df, 1.0, part))
    assert se(persons, fit) == pytest.approx(expected, rel=1e-4)


def test_many_domains_at_once_have_the_errors_of_each_alone(df, monkeypatch):
    homes = df.calib.fit(household="hh", weight="d", design=DESIGN, steps=HOMES)
    persons = df[df.opened]
    alone = se(persons, persons.calib.fit(AGES, weight=homes, steps=PERSONS), by="region")
    monkeypatch.setattr("pdcalib.variance.taylor.linearisation._worth_expanding", lambda *_: True)
    together = se(persons, persons.calib.fit(AGES, weight=homes, steps=PERSONS), by="region")
    np.testing.assert_allclose(together, alone, 1e-8)


def test_replicates_go_on_from_households_to_persons(df):
    homes = df.calib.fit(household="hh", weight="d", design=DESIGN, steps=HOMES, replicates="jk1")
    persons = df[df.opened]
    fit = persons.calib.fit(AGES, weight=homes, steps=PERSONS, distance="linear")
    means = [in_two(df, (df.psu != psu) * 12 / 11, df.opened) for psu in range(12)]
    expected = np.sqrt(11 / 12 * np.sum((np.array(means) - in_two(df, 1.0, df.opened)) ** 2))
    assert se(persons, fit) == pytest.approx(expected)
    assert se(persons, pickle.loads(pickle.dumps(fit))) == pytest.approx(expected)


def test_without_a_design_the_households_stay_the_psus(df):
    homes = df.calib.fit(household="hh", weight="d", steps=HOMES)
    fit = df.calib.fit(AGES, weight=homes, steps=PERSONS, distance="linear")
    stated = df.calib.fit(household="hh", weight="d", steps=HOMES, design=SampleDesign(psu="hh"))
    expected = se(df, df.calib.fit(AGES, weight=stated, steps=PERSONS, distance="linear"))
    assert se(df, fit) == pytest.approx(expected)
    by_psu = nudged_se(df.psu, lambda copies: in_two(df, copies), 1e-6)
    assert se(df[df.spoke], fit, design=DESIGN) == pytest.approx(by_psu, rel=1e-4)


@pytest.mark.parametrize("drawn", [{"census": True}, {}])
def test_in_a_census_each_phase_has_its_own_units(df, drawn):
    """Households add (1 - p) e², and their members p (1 - q) e² (Shao and Steel 1999)."""
    design = None if drawn else SampleDesign(psu="hh", population=240)
    homes = df.calib.fit(
        household="hh", design=design, steps=[Subsample("opened", probability=0.75)]
    )
    fit = df.calib.fit(weight=homes, steps=[Subsample("spoke", probability=0.8)])
    parts = fit.weights * df.y
    variance = 0.25 * (parts.groupby(df.hh).sum() ** 2).sum() + 0.75 * 0.2 * (parts**2).sum()
    assert df.calib.estimate("y", weight=fit, **drawn).se.item() == pytest.approx(variance**0.5)


def split(df, design, given, replicates, at):
    """The chain's fit, cut into two before the step `at`."""
    steps, own = given["steps"], {k: v for k, v in given.items() if k in ("by", "household")}
    first = df.calib.fit(**own, weight="d", steps=steps[:at], design=design, replicates=replicates)
    return df.calib.fit(given.get("totals"), **own, weight=first, steps=steps[at:])


CUTS = [
    pytest.param(number, at, marks=[pytest.mark.extended] * (number not in (19, 20, 25)))
    for number, case in enumerate(coverage_chains.cases())
    for at in range(
        len(coverage_chains.STEPS.get(case["steps"], [0])) + 2 * (case["steps"] == "chain")
    )
    if case["steps"] != "reference"
]


@pytest.mark.parametrize(("number", "at"), CUTS)
def test_two_fits_equal_one_with_both_sets_of_steps(number, at):
    case, rng = coverage_chains.cases()[number], np.random.default_rng(number)
    df, design, given = coverage_chains.job(case, rng)
    made = coverage_cases.replicates(df, case, rng) if case["replicates"] else None
    with warnings.catch_warnings(action="ignore"):
        for replicates in dict.fromkeys([None, made]):
            one = df.calib.fit(**given, design=design, replicates=replicates)
            two = split(df, design, given, replicates, at)
            np.testing.assert_allclose(two.weights, one.weights, 1e-9)
            pd.testing.assert_frame_equal(two.steps.drop("given", errors="ignore"), one.steps)
            pd.testing.assert_frame_equal(two.controls, one.controls)
            pd.testing.assert_frame_equal(two.response_rates, one.response_rates)
            for figure in coverage_cases.FIGURES.values():
                found, expected = (df.calib.estimate(**figure, weight=fit) for fit in (two, one))
                pd.testing.assert_frame_equal(found, expected, rtol=1e-7)


def test_three_fits_in_a_row_equal_one(df):
    options = {"weight": "d", "design": DESIGN, "replicates": "jk1"}
    steps = [Nonresponse("spoke", cells="region"), Trim(upper=17), Calibrate(classes="young")]
    soft = Totals({"owner": {0: 2900, 1: 3100}}, se=50)
    one = df.calib.fit(steps=[Calibrate(soft), *steps], **options)
    fit = df.calib.fit(soft, **options)
    for step in steps:
        fit = df.sample(frac=1, random_state=1).calib.fit(weight=fit, steps=[step])
    assert se(df, fit) == pytest.approx(se(df, one))


def test_the_reports_show_the_whole_chain(df):
    homes = df.calib.fit(household="hh", weight="d", design=DESIGN, steps=HOMES)
    fit = df.calib.fit(AGES, weight=homes, steps=PERSONS)
    assert list(fit.steps.index) == ["nonresponse", "calibration", "nonresponse 2", "calibration 2"]
    opened = df.hh[df.opened].nunique()
    assert fit.steps.units.tolist() == [opened, opened, df.spoke.sum(), df.spoke.sum()]
    np.testing.assert_allclose(fit.step_weights["calibration"], homes.weights)
    page = Book([df.calib.tabulate("young", weight=fit)]).to_html()
    for words in (
        "class of region",
        "owner (of households)",
        "So far 240 households",
        "class of young",
    ):
        assert words in page
    assert "nonresponse 2" in repr(fit.summary())
    assert df.calib.fit(weight=homes, steps=PERSONS).controls.empty


def test_a_fit_moves_to_another_frame_unchanged(df):
    homes = df.calib.fit(household="hh", weight="d", design=DESIGN, steps=HOMES)
    moved = df.assign(new=1).calib.fit(weight=homes)
    assert ("new" in moved.frame, repr(moved)) == (True, repr(homes))
    pd.testing.assert_frame_equal(moved.controls, homes.controls)
    assert se(df, moved) == se(df, homes)


def test_rake_and_diagnose_take_a_fit_too(df):
    homes = df.calib.fit(household="hh", weight="d", steps=HOMES)
    expected = df.calib.rake(AGES, weight=homes.weights)
    pd.testing.assert_series_equal(df.calib.rake(AGES, weight=homes), expected)
    assert not df.calib.diagnose(AGES, weight=homes, bounds=(0.99, 1.01)).ok


def test_later_edits_do_not_reach_the_replicates_that_are_run_again(df):
    totals = {"owner": {0: 2900, 1: 3100}}
    steps = [Calibrate(totals), Nonresponse("spoke")]
    options = {"weight": "d", "design": DESIGN, "replicates": "jk1"}
    expected = se(df, df.calib.fit(steps=[*steps, Calibrate(classes="young")], **options))
    first = df.calib.fit(steps=steps, **options)
    totals["owner"][0] = 9000
    assert se(df, df.calib.fit(weight=first, steps=Calibrate(classes="young"))) == pytest.approx(
        expected
    )


def test_what_cannot_be_built_is_refused(df):
    homes = df.calib.fit(household="hh", weight="d", design=DESIGN, steps=HOMES)
    df.calib.fit(AGES, weight=homes, design=SampleDesign(psu="psu"))
    for options in ({"design": SampleDesign(psu="hh")}, {"replicates": "jk1"}):
        with pytest.raises(InputError, match="to the first fit"):
            df.calib.fit(AGES, weight=homes, **options)
    with pytest.raises(InputError, match="Give that fit the same household="):
        df.calib.fit(AGES, weight=df.calib.fit(weight="d"), household="hh")
    with pytest.raises(InputError, match="lacks some of that sample"):
        df[df.opened].calib.fit(weight=homes, steps=Calibrate(classes="owner"))
    with pytest.raises(InputError, match="draw_weights cannot be built upon"):
        df.calib.fit(AGES, weight=df.calib.draw_weights(Totals(6000, se=9), draws=2, rng=0).fits[0])
    small = pd.DataFrame({"area": [0, 0, 1, 1], "sex": [*"FMFF"]})
    totals = pd.Series(3.0, pd.MultiIndex.from_product([[0, 1], [*"FM"]], names=["area", "sex"]))
    for remedy, message in ((Borrow(), "borrowed"), ("skip", "skipped areas")):
        with warnings.catch_warnings(action="ignore"):
            first = small.calib.fit(totals, by="area", on_infeasible=remedy)
        with pytest.raises(InputError, match=message):
            small.calib.fit(20, weight=first)
