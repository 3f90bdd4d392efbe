import numpy as np
import pandas as pd
import pytest

from pdcalib import CalibWarning, SampleDesign


@pytest.fixture
def df():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {"firm": range(800), "y": rng.normal(size=800), "answered": rng.random(800) < 0.5}
    )


def shrunk():
    return pytest.warns(CalibWarning, match="make up for nonresponse")


def adjusted(df, weight):
    return df.calib.adjust_nonresponse(responded="answered", weight=weight)


@pytest.mark.parametrize("population", [800, 1000])
def test_nonrespondents_that_count_as_sampled(df, population):
    weights = adjusted(df, pd.Series(population / 800, df.index))
    for design in (
        SampleDesign(psu="firm", population=population),
        SampleDesign(probability=800 / population),
    ):
        for weight in (weights, df.calib.fit(population, weight=weights)):
            with shrunk():
                df.calib.estimate("y", stat="mean", weight=weight, design=design)
    found = df.calib.estimate(
        "y", stat="mean", weight=weights, design=SampleDesign(population=population)
    )
    own = df.y[df.answered]
    assert found.se.item() == pytest.approx(
        own.std() * np.sqrt((1 - len(own) / population) / len(own))
    )


def test_replicates_that_repeat_the_adjustment(df):
    base = df.calib.replicates("bootstrap", design=SampleDesign(population=1000), n=20, rng=0)
    fit = df.calib.fit(1000, replicates=base.apply(lambda weight: adjusted(df, weight)))
    with shrunk():
        table = df.calib.tabulate(None, stat="mean", values="y", weight=fit)
    assert "error from nonresponse" in str(table)


def test_units_out_of_scope_and_small_fractions_bring_no_warning(df):
    df.calib.estimate(
        "y", weight=1.25 * df.answered, design=SampleDesign(psu="firm", population=1000)
    )
    weights = adjusted(df, pd.Series(20.0, df.index))
    df.calib.estimate("y", weight=weights, design=SampleDesign(psu="firm", population=16_000))
