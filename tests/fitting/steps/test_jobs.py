"""Real weighting jobs, each in one call, against R survey's weights and standard errors."""

import numpy as np
import pandas as pd
import pytest

from pdcalib import Calibrate, Eligibility, Nonresponse, SampleDesign, Subsample, Totals, Trim


@pytest.fixture
def job(data):
    return lambda name: pd.read_csv(data / f"jobs/{name}.csv.gz")


def margins(table):
    return {name: own.set_index("level").total.to_dict() for name, own in table.groupby("variable")}


def assert_weights(found, expected):
    np.testing.assert_allclose(found, expected.fillna(0), rtol=1e-8)


def figure(df, column, fit, stat="mean"):
    found = df.calib.estimate(column, stat=stat, weight=fit, skipna=True)
    return found.estimate.item(), found.se.item()


def test_involvement(job):
    df = job("involvement")
    steps = [
        Eligibility(df.status != "unknown", cells="race"),
        Nonresponse(
            df.status == "respondent", cells=["sex", "email"], among=df.status != "ineligible"
        ),
    ]
    given = {"weight": "base_weight", "design": SampleDesign(psu="group"), "replicates": "jk1"}
    fit = df.calib.fit(margins(job("involvement_totals")), steps=steps, **given)
    assert_weights(fit.step_weights, df[["eligibility_weight", "nr_weight", "final_weight"]])
    assert figure(df, "agrees", fit) == pytest.approx((0.5299007, 0.008639119), rel=1e-6)
    assert figure(df, "agrees", fit, "total") == pytest.approx((10037.07, 166.3059), rel=1e-6)
    before = df.calib.fit(steps=steps, **given)
    assert figure(df, "agrees", before) == pytest.approx((0.5560402, 0.009021354), rel=1e-6)


def test_vaccination(job):
    df, steps = job("vaccination"), [Nonresponse("responded", cells=["race", "educ"])]
    given = {"weight": "base_weight", "steps": steps, "replicates": "jk1"}
    fit = df.calib.fit(margins(job("vaccination_totals")), **given)
    assert_weights(fit.step_weights, df[["nr_weight", "final_weight"]])
    assert figure(df, "vaccinated", fit) == pytest.approx((0.5254688, 0.02254419), rel=1e-6)
    before = df.calib.fit(**given)
    assert figure(df, "vaccinated", before) == pytest.approx((0.5304365, 0.02252715), rel=1e-6)


@pytest.mark.parametrize("kind", ["weighted", "unweighted"])
def test_nhis(job, kind):
    df = job("nhis")
    model = {
        "predictors": ["age", "hisp", "race", "parents_r", "educ_r"],
        "weighted": kind == "weighted",
    }
    given = {"weight": "svywt", "design": SampleDesign(strata="stratum", psu="psu")}
    fit = df.calib.fit(steps=[Nonresponse("resp", **model)], **given, replicates="jkn")
    assert_weights(fit.weights, df.resp * df.svywt / df[f"p_{kind}"])
    if kind == "weighted":
        assert figure(df, "age", fit) == pytest.approx((45.56861, 0.3571275), rel=1e-6)
    classed = df.calib.fit(steps=[Nonresponse("resp", **model, classes=5)], **given)
    cell, kept = df[f"class_{kind}"], df.svywt * df.resp
    rate = kept.groupby(cell).transform("sum") / df.svywt.groupby(cell).transform("sum")
    assert_weights(classed.weights, kept / rate)


def test_nwtco(job):
    df, second = job("nwtco"), Subsample("phase2", strata="relapsed")
    fit = df.calib.fit(
        steps=[second, Calibrate(classes=["stage", "instit"], sums=["age"], distance="linear")]
    )
    assert_weights(fit.step_weights, df[["phase2_weight", "calibrated_weight"]])
    for own, (mean, se) in [
        (df.calib.fit(steps=[second]), (0.1232407, 0.0105269)),
        (fit, (0.1181808, 0.008538396)),
    ]:
        found = figure(df, "unfavourable", own)
        assert found == (pytest.approx(mean, rel=1e-6), pytest.approx(se, rel=0.02))


def test_smho(job):
    register = job("smho")
    df, beds = register[register.sampled == 1], register.groupby("hosp_type").BEDS.sum()
    totals = [
        len(register),
        register[["SEENCNT", "EOYCNT"]].sum().to_dict(),
        Totals(beds, of="BEDS"),
    ]
    steps = [Calibrate(totals, distance="linear", bounds=(0.6, 1.6)), Trim(3.5, 14)]
    fit = df.calib.fit(weight="base_weight", steps=steps)
    assert_weights(fit.step_weights, df[["bounded_weight", "trimmed_weight"]])
    assert fit.controls.status.tolist() == ["met", *["trimmed"] * 6]
    assert fit.controls.after[1] == pytest.approx(df.trimmed_weight @ df.SEENCNT)
