import numpy as np
import pandas as pd
import pytest
from oracles import random_survey, sums

import pdcalib
from pdcalib import Factors, Replicates, Shares


def clustered(strata, psus):
    df = random_survey(strata, households=6 * psus, areas=strata)
    return df.assign(psu=df.hh % psus)


def textbook_variance(df):
    totals = sums(df, df.d * df.income, ["area", "psu"]).groupby("area")
    return (totals.var() * totals.size()).sum()


@pytest.mark.parametrize("strata", [1, 3, 4, 7, 8, 44])
@pytest.mark.parametrize("method", ["brr", "fay", "jkn"])
def test_a_total_gets_exactly_the_textbook_variance(strata, method):
    df = clustered(strata, 2)
    replicates = df.calib.replicates(method, weight="d", strata="area", psu="psu")
    assert df.calib.estimate(
        "income", weight="d", replicates=replicates
    ).se.item() ** 2 == pytest.approx(textbook_variance(df))
    np.testing.assert_allclose(replicates.weights.mean(axis=1), df.d)


def test_the_bootstrap_and_grouped_halves_get_it_on_average():
    df = clustered(5, 3)
    given = {"weight": "d", "strata": "area", "psu": "psu"}

    def variance(method, **options):
        return (
            df.calib.estimate(
                "income", weight="d", replicates=df.calib.replicates(method, **given, **options)
            ).se.item()
            ** 2
        )

    assert variance("bootstrap", n=5000, rng=0) == pytest.approx(textbook_variance(df), rel=0.06)
    assert np.mean([variance("brr", rng=seed) for seed in range(150)]) == pytest.approx(
        textbook_variance(df), rel=0.12
    )


def test_a_single_psu_is_an_error_with_two_ways_out():
    df = clustered(3, 2).query("area != 1 or psu == 0")
    given = {"weight": "d", "strata": "area", "psu": "psu"}
    with pytest.raises(pdcalib.InputError, match=r"\(area=1\).*single_psu="):
        df.calib.replicates("jkn", **given)
    merged = df.assign(psu=df.psu + 2 * df.area, area=df.area.replace(1, 2))
    for option, expected in (("certainty", df[df.area != 1]), ("merge", merged)):
        replicates = df.calib.replicates("jkn", **given, single_psu=option)
        for design in ({"weight": "d", "replicates": replicates}, given | {"single_psu": option}):
            assert df.calib.estimate("income", **design).se.item() ** 2 == pytest.approx(
                textbook_variance(expected)
            )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"household": None},
        {"distance": "logit", "bounds": (0.2, 4)},
        {"distance": "linear", "bounds": (0.6, 1.5)},
        {"weight_bounds": (None, 30), "household": None},
        {"by": "tenure", "distance": "ml"},
    ],
    ids=str,
)
def test_each_replicate_gets_the_weights_of_its_own_fit(options):
    df = random_survey(0, households=40, areas=7).assign(psu=lambda df: df.hh % 2)
    replicates = df.calib.replicates("brr", weight="d", strata="area", psu="psu")
    totals = [Factors({"sex": {"F": 1.05, "M": 1.1}}), Shares({"age": {0: 0.34, 1: 0.33, 2: 0.33}})]
    given = {"household": "hh"} | options
    fit = df.calib.fit(
        totals, weight="d", replicates=Replicates(replicates.weights[::-1], "brr"), **given
    )
    if "weight_bounds" in given:
        # A unit that is in a half-sample counts twice.
        given["weight_bounds"] = None, 2 * given["weight_bounds"][1]
    for name, base in replicates.weights.items():
        np.testing.assert_allclose(
            fit.replicates.weights[name], df.calib.rake(totals, weight=base, **given), rtol=1e-6
        )


def test_a_replicate_that_cannot_be_fitted_is_named(people):
    replicates = Replicates(
        pd.DataFrame({"fine": people.w, "no_men": people.w * (people.sex == "F")}), "brr"
    )
    given = {"totals": {"sex": {"F": 15, "M": 10}}, "weight": "w", "replicates": replicates}
    with pytest.raises(pdcalib.InfeasibleError, match="Replicate 'no_men'"):
        people.calib.fit(**given)
    with pytest.warns(pdcalib.CalibWarning, match="repaired: 'no_men'"):
        assert people.calib.fit(
            **given, on_infeasible="drop"
        ).replicates.weights.sum().tolist() == pytest.approx([25, 25])
    with pytest.warns(pdcalib.CalibWarning, match="NaN weights there: 'no_men'"):
        fit = people.calib.fit(**given, on_infeasible="skip")
    with pytest.raises(pdcalib.InputError, match="no_men"):
        people.calib.estimate("income", weight=fit)


def test_a_filtered_frame_is_a_domain_of_the_fit():
    df = clustered(4, 3)
    fit = df.calib.fit(sums(df, df.true, "age"), household="hh", weight="d")
    given = {"stat": "mean", "weight": fit, "strata": "area", "psu": "psu"}
    by_sex = df.calib.estimate("income", by="sex", **given)
    np.testing.assert_allclose(
        df[df.sex == "M"].calib.estimate("income", **given), by_sex.loc[["M"]]
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda df: Replicates(df[["w", "income"]], "fay"),
        lambda df: Replicates(df[["w", "income"]], "jkn"),
        lambda df: Replicates(df[["w", "income"]], "sdr", rho=0.5),
        lambda df: df.calib.replicates("jk1", strata="tenure"),
        lambda df: df.calib.replicates("brr"),
        lambda df: df.calib.estimate("w", stat="ratio"),
        lambda df: df.calib.estimate("w", q=0.3),
        lambda df: df.calib.estimate(stat="mean"),
        lambda df: df.calib.estimate(psu="hh", replicates=df.calib.replicates("jk1")),
        lambda df: df.calib.estimate(
            weight=df.calib.fit(20), replicates=df.calib.replicates("jk1")
        ),
    ],
)
def test_options_that_make_no_sense(people, call):
    with pytest.raises(pdcalib.InputError):
        call(people)


@pytest.mark.parametrize(
    "margin", [Factors({"sex": {"F": 1.02, "M": 1.03}}), Shares({"sex": {"F": 0.5, "M": 0.5}})]
)
def test_targets_taken_from_the_sample_vary_with_it(margin):
    """The oracle is the derivative of the estimate in each household's base weight."""
    df = random_survey(1, households=25)

    def total(base):
        return df.calib.rake(margin, weight=base, tol=1e-13) @ df.income

    parts = [(total(df.d * (1 + 1e-6 * (df.hh == h))) - total(df.d)) / 1e-6 for h in range(25)]
    found = df.calib.estimate("income", weight=df.calib.fit(margin, weight="d"), psu="hh")
    assert found.se.item() == pytest.approx(np.std(parts, ddof=1) * 5, rel=1e-4)


def test_totals_that_were_missed_are_not_taken_as_known():
    df = random_survey(1)
    with pytest.warns(pdcalib.CalibWarning, match="recoded"):
        fit = df.calib.fit(
            {"sex": {"F": 900, "M": 900}}, weight="d", bounds=(0.99, 1.01), bounding="recode"
        )
    np.testing.assert_allclose(
        df.calib.estimate("sex", weight=fit), df.calib.estimate("sex", weight=fit.weights)
    )


def test_replicates_of_other_weights_bring_a_warning(people):
    multipliers = people.calib.replicates("jk1")
    with pytest.warns(pdcalib.CalibWarning, match="sum to 10 on average, but the weights to 23"):
        people.calib.estimate(weight="w", replicates=multipliers)
    with pytest.warns(pdcalib.CalibWarning, match="full weights"):
        people.calib.fit(30, weight="w", replicates=multipliers)


@pytest.mark.parametrize("household", ["hh", None])
def test_a_renumbered_frame_needs_ids(household):
    df = random_survey(1)
    fit = df.calib.fit(sums(df, df.true, "age"), weight="d", household=household)
    for other in (
        df[df.sex == "M"].reset_index(drop=True),
        df.sort_values("income", ignore_index=True),
    ):
        if household:
            weights = other.hh.map(fit.household_weights)
            found = other.calib.estimate("income", weight=fit).estimate.item()
            assert found == pytest.approx(other.income @ weights)
            continue
        with pytest.raises(pdcalib.InputError, match="renumbered"):
            other.calib.estimate("income", weight=fit)
    with pytest.raises(pdcalib.InputError, match="'cluster' has been added or changed"):
        df.assign(cluster=df.hh // 2)[5:].calib.estimate(weight=fit, psu="cluster")
    merged = df.assign(age=df.age.clip(upper=1)).calib.crosstab("age", weight=fit)
    assert merged.total[1] == pytest.approx(df.true[df.age > 0].sum())


@pytest.mark.parametrize("dtype", [object, "boolean"])
def test_the_share_of_true_within_domains(people, dtype):
    rich = (people.income > 35).astype(dtype).where(people.hh != 6)
    found = people.calib.estimate(rich, stat="share", by="sex", weight="w", skipna=True)
    assert found.estimate.tolist() == pytest.approx([11 / 14, 4 / 6])
