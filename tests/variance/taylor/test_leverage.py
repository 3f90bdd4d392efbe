"""Few rows for each total. y is independent noise of variance 1, so the true error is known."""

import numpy as np
import pandas as pd
import pytest

from pdcalib import CalibWarning, Factors, SampleDesign


def small_areas(most, areas=400):
    rng = np.random.default_rng(0)
    cell = np.repeat(np.arange(3 * areas), rng.integers(1, most + 1, 3 * areas))
    df = pd.DataFrame({"area": cell // 3, "age": cell % 3, "d": 40.0})
    totals = pd.Series(
        100.0, pd.MultiIndex.from_product([range(areas), range(3)], names=["area", "age"])
    )
    return df.assign(y=rng.normal(size=len(df))), totals


def ratio(df, fit):
    se = df.calib.estimate("y", stat="mean", weight=fit).se.item()
    return se * fit.weights.sum() / np.sqrt((fit.weights**2).sum())


@pytest.mark.parametrize("linked", [False, True])
@pytest.mark.parametrize("strata", [None, "area"])
@pytest.mark.parametrize("most", [4, 8])
def test_overfitted_residuals_are_corrected(most, strata, linked):
    df, totals = small_areas(most)
    totals = [totals, totals.sum()] if linked else totals
    fit = df.calib.fit(totals, weight="d", by="area", design=SampleDesign(strata=strata))
    assert ratio(df, fit) == pytest.approx(1, abs=0.08)


def test_strata_that_already_allow_for_their_totals_are_not_corrected_twice():
    df, _ = small_areas(1)
    given = {"weight": "d", "design": SampleDesign(strata="area")}
    fit = df.calib.fit(3 * 40 * df.groupby("area").size() / 3, by="area", **given)
    expected = df.calib.estimate("y", **given)
    pd.testing.assert_frame_equal(df.calib.estimate("y", weight=fit), expected)


def test_the_variation_of_factors_is_not_inflated():
    df, _ = small_areas(4)
    df["d"] = np.random.default_rng(1).uniform(20, 60, len(df))
    fit = df.calib.fit(Factors({"age": dict.fromkeys(range(3), 1.1)}), weight="d", by="area")
    expected = 1.1 * np.sqrt(len(df)) * df.d.std()
    assert df.calib.estimate(weight=fit).se.item() == pytest.approx(expected, rel=1e-6)


def test_totals_for_each_psu_leave_nothing_to_measure():
    df, totals = small_areas(20, areas=30)
    fit = df.calib.fit(totals, weight="d", by="area", design=SampleDesign(psu="area"))
    with pytest.warns(CalibWarning, match="few rows or PSUs"):
        df.calib.estimate("y", weight=fit)


def test_replicates_are_not_corrected_and_say_so():
    df, totals = small_areas(4, areas=30)
    replicates = df.calib.replicates("fay", weight="d", strata="area")
    fit = df.calib.fit(totals, weight="d", by="area", replicates=replicates)
    with pytest.warns(CalibWarning, match="few rows or PSUs"):
        df.calib.estimate("y", weight=fit)
    df.calib.estimate("age", weight=fit)
