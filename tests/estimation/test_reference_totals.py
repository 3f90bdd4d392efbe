"""The sampling error of a reference survey, in estimates from a sample weighted to it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from oracles import dummies, nudged_se, random_survey

from pdcalib import Calibrate, CalibWarning, Nonresponse, Replicates, SampleDesign, Shares

DESIGN = SampleDesign(psu="psu")


def survey(seed):
    df = random_survey(seed, 150, 2).assign(psu=lambda df: df.hh % 12)
    return df.assign(y=df.age + df.income / 2e4 + (df.tenure == "own"), rooms=df.income**0.3)


POLL, REFERENCE = survey(1), survey(2)
EXACT = {"weight": "d", "tol": 1e-12}


def se(fit):
    return POLL.calib.estimate("y", weight=fit).se.item()


def from_reference(margins, **given):
    """What the reference adds to the variance, by nudging each of its PSUs."""

    def total(copies):
        nudged = REFERENCE.assign(d=REFERENCE.d * copies)
        return POLL.calib.rake(**margins(nudged, census=True), **EXACT, **given) @ POLL.y

    return nudged_se(REFERENCE.psu, total, 1e-6) ** 2


def plain(df, **drawn):
    return {
        "totals": df.calib.totals(["sex", ["age", "tenure"]], means="rooms", weight="d", **drawn)
    }


def by_area(df, **drawn):
    return {
        "totals": df.calib.totals(["age"], means="rooms", weight="d", by="area", **drawn),
        "by": "area",
    }


def two_calls(df, **drawn):
    homes = df.calib.totals(["tenure"], weight="d", household="hh", **drawn)
    return {
        "totals": df.calib.totals(["age"], weight="d", **drawn),
        "household_totals": homes,
        "household": "hh",
    }


def beside_shares(df, **drawn):
    return {
        "totals": [*df.calib.totals(weight="d", **drawn), Shares({"age": {0: 20, 1: 30, 2: 50}})]
    }


def scaled(df, **drawn):
    (margin,) = df.calib.totals(["age"], weight="d", **drawn)
    return {"totals": replace(margin, x=3 * margin.x[::-1], priority=1)}


def sorted_between_calls(df, **drawn):
    later = df.sort_values("income").calib.totals(["sex"], weight="d", **drawn)
    return {"totals": df.calib.totals(["age"], weight="d", **drawn) + later}


def two_calibrations(df, **drawn):
    first = Calibrate(df.calib.totals(["age", "tenure"], weight="d", **drawn))
    return {"totals": df.calib.totals(["sex"], weight="d", **drawn), "steps": [first]}


def far_from_the_poll(df, **drawn):
    return {
        "totals": df.assign(rooms=df.rooms + 3).calib.totals(means="rooms", weight="d", **drawn)
    }


def with_refusals(df, missing="free", **drawn):
    given = {"weight": "d", "as_missing": {"age": [2]}}
    margins = df.calib.totals(["age", "sex"], by="area", **given, **drawn)
    return {"totals": Shares(margins, missing=missing), "as_missing": {"age": [2]}, "by": "area"}


def keeping_refusals(df, **drawn):
    given = with_refusals(df, "keep", **drawn)
    return given | {"totals": [given["totals"], pd.Series(500, pd.Index([0, 1], name="area"))]}


def before_nonresponse(df, **drawn):
    first = Calibrate(df.calib.totals(["age"], weight="d", **drawn))
    return {
        "totals": Shares({"sex": {"F": 50, "M": 50}}),
        "steps": [first, Nonresponse(POLL.hh % 5 > 0)],
    }


@pytest.mark.extended
@pytest.mark.parametrize("replicates", [None, "jk1"])
@pytest.mark.parametrize(
    "margins",
    [
        plain,
        by_area,
        two_calls,
        beside_shares,
        scaled,
        before_nonresponse,
        sorted_between_calls,
        two_calibrations,
        far_from_the_poll,
        keeping_refusals,
    ],
)
def test_its_covariance_joins_the_variance(margins, replicates):
    def variance(**drawn):
        given = margins(REFERENCE, **drawn)
        return se(POLL.calib.fit(**given, **EXACT, design=DESIGN, replicates=replicates)) ** 2

    # A reference with next to no error leaves the poll's own part, by the same derivative.
    certain = SampleDesign(psu="psu", population=12 + 1e-7)
    added = variance(design=DESIGN) - variance(design=certain)
    assert added == pytest.approx(from_reference(margins), rel=1e-4)


def test_shares_that_leave_a_third_of_the_rows_free():
    """The shares also set how a free row is spread, which linearisation takes as given."""
    certain = SampleDesign(psu="psu", population=12 + 1e-7)
    whole, own = (
        se(POLL.calib.fit(**with_refusals(REFERENCE, design=design), **EXACT, design=DESIGN))
        for design in (DESIGN, certain)
    )
    assert (whole**2 - own**2) ** 0.5 == pytest.approx(
        from_reference(with_refusals) ** 0.5, rel=0.03
    )


@pytest.mark.parametrize("kind", ["strata", "replicates", "fit", "fit with replicates"])
def test_a_fitted_total_has_the_error_that_the_reference_gives_it(kind):
    design = SampleDesign(strata="area", psu="psu", population=40)
    drawn = {"weight": "d", "design": design}
    if kind == "replicates":
        drawn = {
            "weight": "d",
            "replicates": REFERENCE.calib.replicates("bootstrap", **drawn, rng=0),
        }
    elif kind != "strata":
        steps, method = [Nonresponse(REFERENCE.hh % 5 > 0)], None if kind == "fit" else "jkn"
        drawn = {"weight": REFERENCE.calib.fit(6000, **drawn, steps=steps, replicates=method)}
    fit = POLL.calib.fit(REFERENCE.calib.totals(["age", "sex"], **drawn), design=DESIGN)
    for stat in ("total", "share"):
        expected = REFERENCE.calib.estimate(by="age", stat=stat, **drawn).se
        np.testing.assert_allclose(
            POLL.calib.estimate(by="age", stat=stat, weight=fit).se,
            expected,
            0.02 if stat == "share" else 1e-6,
        )
    census = POLL.calib.estimate(by="age", weight=fit, census=True)
    np.testing.assert_allclose(census.se, REFERENCE.calib.estimate(by="age", **drawn).se, 1e-6)


def test_by_the_formula():
    fit = POLL.calib.fit(REFERENCE.calib.totals(["age"], weight="d", design=SampleDesign()))
    means = POLL.groupby("age").y.mean()
    own = fit.weights * (POLL.y - means[POLL.age].to_numpy())
    theirs = REFERENCE.d * (dummies(REFERENCE.age) @ means)
    assert se(fit) ** 2 == pytest.approx(len(own) * own.var() + len(theirs) * theirs.var())


def test_an_error_that_is_left_out_brings_a_warning_and_a_footnote():
    fit = POLL.calib.fit(REFERENCE.calib.totals(["age"], weight="d"), replicates="sdr")
    for asked in (
        {"weight": fit},
        {"weight": fit, "psu": "hh"},
        {"weight": fit.weights, "replicates": fit.replicates},
    ):
        with pytest.warns(CalibWarning, match="reference survey.*census=True"):
            POLL.calib.estimate("y", **asked)
    with pytest.warns(CalibWarning):
        assert "survey that the totals" in " ".join(
            repr(POLL.calib.tabulate("sex", weight=fit)).split()
        )
    se(POLL.calib.fit(REFERENCE.calib.totals(["age"])))


def test_two_calls_that_disagree_on_the_psus_cannot_be_joined():
    with pytest.warns(CalibWarning, match="psu= if some count"):
        se(POLL.calib.fit(**two_calls(REFERENCE, design=SampleDesign())))


def test_persons_and_households_from_two_files():
    made = REFERENCE.calib.replicates("jk1", weight="d", psu="psu")
    persons = REFERENCE.join(made.weights)
    homes = persons.drop_duplicates("hh").reset_index(drop=True)

    def drawn(df):
        return {"weight": "d", "replicates": Replicates(df.filter(like="rep"), "jk1")}

    given = {"totals": persons.calib.totals(["sex"], **drawn(persons)), "household": "hh"}
    fit = POLL.calib.fit(**given, household_totals=homes.calib.totals(**drawn(homes)))
    size = POLL.groupby("hh").d.transform("size")
    found = POLL.calib.estimate(size, stat="mean", weight=fit, household="hh").se.item()
    expected = persons.calib.estimate(
        persons.groupby("hh").d.transform("size"),
        stat="mean",
        household="hh",
        **drawn(persons),
        interval="t",
    )
    assert found == pytest.approx(expected.se.item(), rel=0.02)
    given["totals"] = persons.calib.totals(["sex"], weight="d", design=DESIGN)
    with pytest.warns(CalibWarning, match="from one frame"):
        se(POLL.calib.fit(**given, household_totals=homes.calib.totals(weight="d", design=DESIGN)))


def test_refusals_count_in_the_missing_class():
    (margin,) = pd.DataFrame({"age": [1, 1, 98, 99]}).calib.totals("age", as_missing=[98, 99])
    assert margin.x.tolist() == [2, 2]
    assert margin.x.index.hasnans
