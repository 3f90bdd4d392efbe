"""`glm` under every source of weights, against scipy, and what it says when it cannot fit."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from oracles import random_survey
from scipy import optimize, special

import pdcalib
from pdcalib import Book, CalibWarning, InputError, Nonresponse, SampleDesign, Totals
from pdcalib.regression import likelihood

rng = np.random.default_rng(0)
DF = random_survey(0, 300).assign(psu=lambda df: df.hh % 30, opened=lambda df: df.hh % 7 > 0)
DF["x"], DF["time"] = rng.normal(size=len(DF)), rng.uniform(1, 3, len(DF))
DF["gaussian"] = DF.x + rng.normal(size=len(DF))
DF["binomial"] = rng.random(len(DF)) < special.expit(DF.x)
DF["poisson"] = rng.poisson(np.exp(DF.x / 2))
DESIGN = SampleDesign(psu="psu")
SEXES = (1.1 * DF.groupby("sex").d.sum()).rename(None)
MEANS = {"gaussian": np.asarray, "binomial": special.expit, "poisson": np.exp}
X = np.column_stack([np.ones(len(DF)), DF.x, DF.sex == "M"])


def by_scipy(family, weights, offset=0):
    weights, y = np.asarray(weights) / np.sum(weights), DF[family].to_numpy(float)
    scores = lambda b: X.T @ (weights * (y - MEANS[family](X @ b + offset)))  # noqa: E731
    return optimize.root(scores, np.zeros(3), tol=1e-13).x


def glm(family, df=DF, **options):
    return df.calib.glm(f"{family} ~ x + sex", family=family, **options)


def fitted(weight="d", **options):
    steps = [Nonresponse("opened", cells="tenure")]
    return DF.calib.fit(SEXES, weight=weight, household="hh", steps=steps, **options)


@pytest.mark.parametrize("family", MEANS)
def test_linearised_errors_follow_the_steps_and_the_calibration(family):
    """Each PSU's influence is the change when its base weights are nudged."""
    blank = DF.assign(x=DF.x.where(DF.opened))
    model = glm(family, blank, weight=fitted(design=DESIGN, distance="linear"))
    np.testing.assert_allclose(
        model.coefficients.estimate, by_scipy(family, fitted(distance="linear").weights), 1e-8
    )
    nudged = [
        by_scipy(family, fitted(DF.d * (1 + 1e-5 * (DF.psu == psu)), distance="linear").weights)
        for psu in range(30)
    ]
    np.testing.assert_allclose(
        model.covariance, 30 * np.cov(np.transpose(nudged)) / 1e-10, 0.05, 1e-5
    )
    assert model.n == DF.opened.sum()


@pytest.mark.parametrize("products", [500, 0])
@pytest.mark.parametrize("family", MEANS)
def test_every_replicate_is_fitted(family, products, monkeypatch):
    monkeypatch.setattr(likelihood, "_MOST_PRODUCTS", products)
    fit = fitted(design=DESIGN, replicates="bootstrap", rng=0)
    moves = np.array([by_scipy(family, w) for _, w in fit.replicates.weights.items()]) - by_scipy(
        family, fit.weights
    )
    np.testing.assert_allclose(glm(family, weight=fit).covariance, moves.T @ moves / 199, 1e-5)


def test_a_start_from_a_part_of_the_rows_ends_at_the_same_place(monkeypatch):
    expected = by_scipy("binomial", DF.d)
    monkeypatch.setattr(likelihood, "_ROWS_FOR_A_START", 1)
    np.testing.assert_allclose(glm("binomial", weight="d").coefficients.estimate, expected, 1e-9)
    rare = DF.assign(sex=np.where(DF.index % 16 == 3, "M", "F"))
    found = glm("binomial", rare, weight="d").coefficients
    monkeypatch.undo()
    np.testing.assert_allclose(found, glm("binomial", rare, weight="d").coefficients, 1e-6)


def test_draws_are_combined_by_rubins_rules():
    draws = DF.calib.draw_weights(Totals(SEXES, se=900), weight="d", draws=4, rng=0)
    each = [glm("binomial", weight=fit, design=DESIGN) for fit in draws.fits]
    estimates = np.array([by_scipy("binomial", w) for _, w in draws.weights.items()])
    model = glm("binomial", weight=draws, design=DESIGN)
    np.testing.assert_allclose(model.coefficients.estimate, estimates.mean(axis=0))
    within = np.mean([one.covariance for one in each], axis=0)
    np.testing.assert_allclose(model.covariance, within + 1.25 * np.cov(estimates.T))
    np.testing.assert_allclose(model.terms.p, model.coefficients.p[1:])


def test_an_intercept_is_a_mean_of_households_in_a_domain_with_soft_totals():
    fit = DF.calib.fit(
        Totals(SEXES, se=500), weight="d", household="hh", design=DESIGN, replicates="jk1"
    )
    options = {"weight": fit, "household": "hh", "where": DF.tenure == "own", "level": 0.9}
    found = DF.calib.glm("income ~ 1", **options).coefficients
    np.testing.assert_allclose(
        found.iloc[:, :4], DF.calib.estimate("income", stat="mean", **options).iloc[:, :4]
    )


def test_offsets_scales_splines_and_non_answers():
    model = DF.calib.glm("poisson ~ x + sex + offset(np.log(time))", family="poisson", weight="d")
    np.testing.assert_allclose(
        model.coefficients.estimate, by_scipy("poisson", DF.d, np.log(DF.time.to_numpy()))
    )
    df = DF.assign(**{"the year": 2020 + DF.x})
    curved, centred = (
        df.calib.glm(f"gaussian ~ {x} + I({x} ** 2)").coefficients for x in ("`the year`", "x")
    )
    np.testing.assert_allclose(curved.iloc[2], centred.iloc[2], 1e-6)
    assert DF.calib.glm("gaussian ~ bs(x, df=4) * sex").terms.df.tolist() == [4, 1, 4]
    coded = DF.assign(x=DF.x.where(DF.opened, 99))
    found = glm("gaussian", coded, weight="d", as_missing=[99], skipna=True).coefficients.estimate
    np.testing.assert_allclose(found, by_scipy("gaussian", DF.d * DF.opened))


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("I(x > 0) ~ x + sex", "binomial", r"separation: x.* predicts I\(x > 0\) perfectly"),
        (
            "I(binomial | (age == 2)) ~ x + C(age)",
            "binomial",
            r"no finite coefficient for C\(age\)\[T.2\]\.",
        ),
        (
            "I(poisson * (sex == 'F')) ~ sex",
            "poisson",
            f"perfectly in {(DF.sex == 'M').sum()} rows",
        ),
        ("gaussian ~ x + time + I(x - 3 * time)", "gaussian", "follows exactly from x, time,"),
        ("gaussian ~ x + I(0 * x + 2)", "gaussian", "is the same in every row"),
        ("gaussian ~ blank", "gaussian", "'blank' is missing in .* skipna=True"),
        ("gaussian ~ np.log(x)", "gaussian", r"np.log\(x\) is infinite or undefined in"),
        ("gaussian ~ tenur", "gaussian", "Did you mean 'tenure'"),
        ("gaussian ~ C(x) * sex", "gaussian", "Is it an id or an amount"),
        ("tenure ~ x", "binomial", r"as in I\(tenure == 'rent'\) ~"),
        ("poisson ~ x", "binomial", "needs an outcome from 0 to 1"),
        ("x ~ sex", "poisson", "needs counts"),
        ("x + sex", "gaussian", "needs an outcome, ~ and predictors"),
    ],
)
def test_faults(formula, family, message):
    with pytest.raises(InputError, match=message):
        DF.assign(blank=DF.x.where(DF.opened)).calib.glm(formula, family=family)


def test_too_few_degrees_of_freedom_and_the_way_out():
    options = {"formula": "gaussian ~ x + time + sex", "psu": DF.hh % 4}
    with pytest.warns(CalibWarning, match="3 degrees of freedom, too few for 4 coefficients"):
        model = DF.calib.glm(**options)
    assert model.coefficients.se.notna().all()
    assert model.coefficients.p.isna().all()
    assert "too few degrees of freedom" in str(model)
    assert DF.calib.glm(**options, interval="normal").terms.p.notna().all()
    with pytest.warns(CalibWarning, match=r"to test C\(hh % 7\) as a whole"):
        DF.calib.glm("gaussian ~ C(hh % 7)", psu=DF.hh % 4, interval="normal")


def test_a_replicate_that_cannot_be_fitted_is_named_and_fays_can_be():
    df = DF.assign(rare=DF.psu.isin([4, 5]) & (DF.binomial == (DF.psu == 4)), pair=DF.psu % 15)
    made = df.calib.replicates("jk1", psu="psu")
    with pytest.warns(CalibWarning, match=r"cannot be fitted in 2 replicates \('rep5', 'rep6'\)"):
        model = df.calib.glm("binomial ~ rare", family="binomial", replicates=made)
    assert "§ The margin of error may be too small" in str(model)
    fay = df.calib.replicates("fay", strata="pair", psu="psu")
    df.calib.glm("binomial ~ rare", family="binomial", replicates=fay)


def test_a_class_in_one_psu_is_told_and_loses_its_replicate():
    df = DF.assign(group=np.where(DF.psu == 0, "a", DF.sex.str.lower()))
    with pytest.warns(CalibWarning, match=r"too small for group\[a\], whose rows lie in one PSU"):
        df.calib.glm("gaussian ~ group", design=DESIGN)
    with pytest.warns(CalibWarning) as caught:
        df.calib.glm("gaussian ~ group", replicates=df.calib.replicates("jk1", design=DESIGN))
    assert "('rep1')" in str(caught[0].message)


def test_the_table_of_odds_ratios():
    df = DF.assign(age=DF.age.map(lambda code: f"=1+{code} <u>"))
    model = df.calib.glm("binomial ~ x + C(age)", family="binomial", weight=fitted(design=DESIGN))
    table = model.table(
        exp=True, labels={"age": "Age group", "binomial": "being ill"}, decimals=3, title="Risks"
    )
    ratios = np.exp(model.coefficients[["estimate", "ci_low", "ci_high"]])
    np.testing.assert_allclose(table.cells[list(ratios)], ratios)
    lines = [" ".join(line.split()) for line in str(table).splitlines()]
    assert lines[:2] == ["Risks", "Logistic regression of being ill"]
    assert "x {:.3f} {:.3f} {:.3f} <0.001".format(*ratios.loc["x"]) in lines
    assert "=1+0 <u> (reference) 1.000" in lines
    assert (
        f"Wald's F test of each whole term: Age group, p = {model.terms.p['C(age)']:.3f}." in lines
    )
    page = Book([table, DF.calib.tabulate("sex")]).to_html()
    assert "<u>" not in page
    assert "allows for the steps of the weighting" in page
    table.to_docx(io.BytesIO())
    table.to_excel(buffer := io.BytesIO())
    assert all(
        cell.data_type != "f" for row in openpyxl.load_workbook(buffer).active for cell in row
    )
    assert isinstance(model, pdcalib.Model)
    with pytest.raises(InputError, match="exp=True"):
        glm("gaussian").table(exp=True)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("C(age.map({0: 'a', 1: 'b'}))", r"C\(age.map.* is infinite or undefined in"),
        ("I(age.map({0: 'a', 1: 'b'}))", "is infinite or undefined in"),
        ("C(age, levels=[1, 0])", "levels= of C.. lacks 2"),
        ("I(age^2)", "is no power"),
    ],
)
@pytest.mark.parametrize("skipna", [False, True])
def test_terms_that_would_mean_something_else_are_refused(term, message, skipna):
    with pytest.raises(InputError, match=message):
        DF.calib.glm(f"gaussian ~ {term}", skipna=skipna)


def test_powers_of_integers_do_not_overflow():
    df = DF.assign(pay=(1e5 * (5 + DF.x)).astype(int))
    slope = df.calib.glm("gaussian ~ I(pay ** 4)").coefficients.estimate.iloc[1]
    assert slope == pytest.approx(
        np.polyfit((1.0 * df.pay) ** 4, df.gaussian, 1)[0], abs=0, rel=1e-6
    )


def test_classes_of_a_calculation_are_counted_and_printed_as_such():
    df = pd.concat([DF] * 4, ignore_index=True)
    df["amount"], df["code"] = np.arange(len(df)) * 7.5, 1.0 * df.age % 2
    df["band"] = pd.cut(df.x, 2, labels=["low", "high"])
    formula = "gaussian ~ C(amount > 900) + C(code, levels=[1, 0]) * I(band > 'low')"
    lines = [line.split("  ")[line[0] == " "] for line in str(df.calib.glm(formula)).splitlines()]
    assert lines[4:10] == [
        "amount > 900",
        "False (reference)",
        "True",
        "code",
        "1 (reference)",
        "0",
    ]
    assert lines[11:13] == ["code × I(band > 'low')", "0"]
