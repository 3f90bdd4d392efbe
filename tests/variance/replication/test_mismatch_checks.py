import numpy as np
import pandas as pd
import pytest
from oracles import random_survey, sums

import pdcalib
from pdcalib import Factors, Replicates

METHODS = {"jk1": {}, "brr": {"strata": "area"}, "bootstrap": {"rng": 0}}


def foreign():
    return pytest.warns(pdcalib.CalibWarning, match="not (seem to )?belong to these weights")


@pytest.fixture(scope="module")
def df():
    df = random_survey(0, 6, 31)
    return df.assign(responded=df.hh % 4 > 0)


def base_replicates(df, method, known):
    made = df.calib.replicates(method, weight="d", household="hh", **METHODS[method])
    return made if known else Replicates(made.weights, method)


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("method", METHODS)
def test_base_replicates_beside_raked_weights_of_the_same_sum(df, method, known):
    replicates = base_replicates(df, method, known)
    totals = sums(df, df.d, "sex") + np.array([300, -300])
    fit = df.calib.fit(totals, weight="d", household="hh", replicates=replicates)
    with foreign():
        df.calib.estimate("income", weight=fit.weights, replicates=replicates)
    with foreign():
        df.calib.estimate("income", weight="d", replicates=fit.replicates)
    own = fit.replicates if known else Replicates(fit.replicates.weights, method)
    pd.testing.assert_frame_equal(
        df.calib.estimate("income", weight=fit.weights.astype("float32"), replicates=own),
        df.calib.estimate("income", weight=fit),
    )


@pytest.mark.extended
@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("method", METHODS)
def test_replicates_that_missed_the_nonresponse_adjustment(df, method, known):
    def adjust(weight):
        return df.calib.adjust_nonresponse(responded="responded", weight=weight.clip(0))

    replicates = base_replicates(df, method, known)
    with foreign():
        df.calib.fit(3000, weight=adjust(df.d), replicates=replicates)
    replicates.weights = replicates.weights.apply(adjust)
    df.calib.fit(3000, weight=adjust(df.d), replicates=replicates)


def published_files(data):
    for name in ("acs_oregon", "acs_washington"):
        df = pd.read_csv(data / name / "housing.csv.gz").copy()
        yield df, "WGTP", Replicates(df.filter(regex=r"(?i)^WGTP\d+$")), ["NP", "TEN"]
    for name in ("diary", "interview"):
        df = pd.read_csv(data / f"ce_2014q2/{name}.csv.gz", na_values=".").copy()
        replicates = Replicates(df.filter(like="WTREP").fillna(0), "brr")
        yield df, "FINLWT21", replicates, ["FAM_SIZE", "CUTENURE"]


def test_published_files_raise_no_alarm_until_their_weights_are_adjusted(data):
    for df, weight, replicates, classes in published_files(data):
        for name in classes:
            df.calib.estimate(by=name, weight=weight, replicates=replicates)
            df[df[name] == 2].calib.estimate(weight=weight, replicates=replicates)
        factors = Factors({classes[0]: {1: 1.08, 2: 0.92}}, partial=True)
        with foreign():
            df.calib.estimate(weight=df.calib.rake(factors, weight=weight), replicates=replicates)


def without_the_base_column(adjustment):
    """A frame of adjusted weights, and the unadjusted replicates."""
    rng = np.random.default_rng(0)
    base, kind = rng.uniform(20, 200, 4000), np.arange(4000) % 2
    factors = rng.choice([1, 1, 0.293, 1.707], (4000, 80))
    df = pd.DataFrame({"kind": kind, "w": base * (1 + adjustment * (2 * kind - 1))})
    return df, Replicates(pd.DataFrame(factors * base[:, None]), "sdr")


def test_a_heavy_adjustment_shows_in_the_rows():
    df, replicates = without_the_base_column(0.3)
    with foreign():
        df.calib.fit(df.w.sum(), weight="w", replicates=replicates)


def test_a_light_adjustment_shows_in_an_estimate():
    df, replicates = without_the_base_column(0.04)
    df.calib.estimate(weight="w", replicates=replicates)
    with foreign():
        df.calib.estimate(by="kind", weight="w", replicates=replicates)


@pytest.mark.parametrize("level", [1, 100], ids=["relative weights", "expansion weights"])
@pytest.mark.parametrize("stray", ["ones", "flag", "id", "id of the same sum", "zeros"])
@pytest.mark.parametrize("method", ["sdr", "bootstrap", "jk1"])
def test_a_stray_column_is_named(method, stray, level):
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"w": level * rng.uniform(0.2, 1.8, 1000), "psu": np.arange(1000) % 40})
    given = {"n": 40, "rng": 0} if method == "bootstrap" else {}
    columns = df.calib.replicates(method, weight="w", psu="psu", **given).weights
    df.calib.estimate(weight="w", replicates=Replicates(columns, method))
    strays = {"ones": 1, "flag": df.psu % 2, "id": df.index, "zeros": 0}
    columns = columns.assign(repflag=strays.get(stray, df.index * level / 500))
    with pytest.warns(pdcalib.CalibWarning, match="'repflag' does not look like"):
        table = df.calib.tabulate(
            None, stat="total", weight="w", replicates=Replicates(columns, method)
        )
    assert "do not match the weights" in str(table)


def test_a_mismatch_in_the_fit_reaches_its_estimates():
    df, replicates = without_the_base_column(0.3)
    with foreign():
        fit = df.calib.fit(df.w.sum(), weight="w", replicates=replicates)
    with foreign():
        df.calib.estimate(by="kind", weight=fit)
