"""Nonresponse and subsampling beside a finite population, against the textbook's formulas."""

import numpy as np
import pandas as pd
import pytest

from pdcalib import Calibrate, CalibWarning, Nonresponse, SampleDesign, Subsample
from pdcalib.variance.taylor import linearisation


@pytest.fixture(params=[False, True])
def df(request, monkeypatch):
    monkeypatch.setattr(linearisation, "_worth_expanding", lambda *_: request.param)
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"cell": rng.integers(0, 3, 900), "x": rng.normal(size=900)})
    df["y"] = df.cell + df.x + rng.normal(size=900)
    df["responded"] = rng.random(900) < 0.4 + 0.2 * df.cell
    return df.assign(selected=rng.random(900) < 0.5)


def stratified(df, kept):
    """The variance of a total, if a simple random sample of each cell is kept."""
    size, own = df.groupby("cell").size(), df[kept].groupby("cell").y
    return (size**2 * (1 / own.size() - 1 / size) * own.var(ddof=0)).sum()


@pytest.mark.parametrize(
    "step", [Nonresponse("responded", cells="cell"), Subsample("responded", strata="cell")]
)
@pytest.mark.parametrize("census", [{"census": True}, {"design": SampleDesign(population=900)}])
def test_a_census_with_nonresponse(df, step, census):
    found = df.calib.estimate("y", weight=df.calib.fit(steps=[step]), **census, details=True)
    assert found.se.item() ** 2 == pytest.approx(stratified(df, df.responded))
    assert found.df.item() == df.responded.sum() - 1


def test_two_phases_in_one_census(df):
    steps = [Subsample("selected", strata="cell"), Nonresponse("responded", cells="cell")]
    found = df.calib.estimate("y", weight=df.calib.fit(steps=steps), census=True)
    assert found.se.item() ** 2 == pytest.approx(stratified(df, df.responded & df.selected))


def test_a_phase_calibrated_to_the_one_before_keeps_only_its_residuals(df):
    steps = [Subsample("selected"), Calibrate(sums="x", distance="linear")]
    fit, own = df.calib.fit(steps=steps), df[df.selected]
    residuals = (own.y - np.polyval(np.polyfit(own.x, own.y, 1), own.x)) * fit.weights[df.selected]
    found = df.calib.estimate("y", weight=fit, census=True)
    assert found.se.item() ** 2 == pytest.approx((1 - len(own) / 900) * residuals @ residuals)


@pytest.mark.parametrize("replicates", [None, "jk1"])
def test_half_of_the_population(df, replicates):
    """Särndal, Swensson and Wretman (1992), for response homogeneity groups."""
    steps = [Nonresponse("responded", cells="cell")]
    fit = df.calib.fit(steps=steps, design=SampleDesign(population=1800), replicates=replicates)
    mean = np.average(df.y, weights=fit.weights)
    spread = np.average((df.y - mean) ** 2, weights=fit.weights)
    expected = 1800**2 * 0.5 * spread / 900 + 4 * stratified(df, df.responded)
    assert df.calib.estimate("y", weight=fit).se.item() ** 2 == pytest.approx(expected, rel=0.01)
    if replicates:
        with pytest.warns(CalibWarning, match="shrank the error of nonresponse"):
            df.calib.estimate("y", weight=fit.weights, replicates=fit.replicates)


def test_cells_of_two_respondents_are_corrected_for_their_leverage():
    rng = np.random.default_rng(1)
    df = pd.DataFrame({"cell": np.arange(12_000) // 6, "y": rng.normal(size=12_000)})
    fit = df.calib.fit(steps=[Nonresponse(df.index.to_series() % 6 < 2, cells="cell")])
    found = df.calib.estimate("y", weight=fit, census=True)
    assert found.se.item() ** 2 == pytest.approx(2000 * 36 * (1 / 2 - 1 / 6), rel=0.08)
