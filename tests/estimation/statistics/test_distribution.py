import numpy as np
import pandas as pd
import pytest
from oracles import nudged_se

from pdcalib import CalibWarning, InputError, SampleDesign, Totals

# R's laeken and survey, with the percentages as fractions.
EUSILC = {
    "gini": (0.2648962, 0.003641384),
    "poverty_rate": (0.1444422, 0.005835178),
}


@pytest.mark.parity
@pytest.mark.parametrize("stat", EUSILC)
def test_the_indicators_of_eusilc(data, stat):
    df = pd.read_csv(data / "jobs/eusilc.csv.gz")
    given = {"stat": stat, "weight": "weight"}
    replicates = df.calib.replicates("jk1", weight="weight", psu="group")
    found = df.calib.estimate("income", **given, replicates=replicates).iloc[0]
    assert (found.estimate, found.se) == pytest.approx(EUSILC[stat], rel=1e-6)
    linearised = df.calib.estimate("income", **given, psu="group").se.item()
    assert linearised == pytest.approx(EUSILC[stat][1], rel=0.05)


def quintile_ratio(frame, weights):
    """From the Lorenz curve, which is straight between rows."""
    order = np.argsort(frame.y.to_numpy())
    y, w = frame.y.to_numpy()[order], np.asarray(weights)[order]
    curve = np.interp(
        [0.2, 0.8, 1], np.append(0, w.cumsum()) / w.sum(), np.append(0, (w * y).cumsum())
    )
    return (curve[2] - curve[1]) / curve[0]


def test_the_quintile_ratio_of_eusilc_splits_the_rows_on_its_limits(data):
    df = pd.read_csv(data / "jobs/eusilc.csv.gz").rename(columns={"income": "y"})
    replicates = df.calib.replicates("jk1", weight="weight", psu="group")
    given = {"stat": "quintile_ratio", "weight": "weight", "interval": "t"}
    found = df.calib.estimate("y", **given, replicates=replicates).iloc[0]
    each = np.array([quintile_ratio(df, weights) for _, weights in replicates.weights.items()])
    assert found.estimate == pytest.approx(3.971440, rel=1e-6)
    assert found.se == pytest.approx(np.sqrt(39 / 40 * ((each - found.estimate) ** 2).sum()))
    assert df.calib.estimate("y", **given, psu="group").se.item() == pytest.approx(found.se, 0.02)


def test_the_quintile_ratio_of_bands():
    df = pd.DataFrame({"y": np.repeat([10.0, 20, 30, 40, 50], [100, 200, 200, 200, 300])})
    found = df.calib.estimate("y", stat="quintile_ratio").iloc[0]
    # The bottom fifth averages 20 - 50 p, for the share p at 10.
    assert found.estimate == pytest.approx(50 / 15)
    assert found.se == pytest.approx(50 / 15**2 * 50 * np.sqrt(0.09 / 999))


def incomes(rows=800, seed=0):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"area": rng.integers(0, 2, rows), "w": rng.uniform(50, 150, rows)})
    return df.assign(y=rng.lognormal(10 + 0.4 * df.area, 0.5), psu=df.index % 20)


def gini(frame, weights):
    y, w = frame.y.to_numpy(), np.asarray(weights)
    return w @ np.abs(y[:, None] - y) @ w / (2 * w.sum() * (w @ y))


def variance(frame, weights):
    return np.cov(frame.y, aweights=weights, ddof=0) * len(frame) / (len(frame) - 1)


@pytest.mark.parametrize("definition", [gini, variance])
def test_smooth_statistics_by_domain_after_a_fit(definition):
    df = incomes()
    given = {"totals": [41_000, {"y": 1.2e9}], "distance": "linear", "tol": 1e-12}

    def by_area(copies):
        weights = df.calib.rake(**given, weight=df.w * copies)
        return np.array([definition(own, weights[own.index]) for _, own in df.groupby("area")])

    asked = {"stat": definition.__name__, "by": "area", "weight": df.calib.fit(**given, weight="w")}
    found = df.calib.estimate("y", **asked, psu="psu")
    np.testing.assert_allclose(found.estimate, by_area(1))
    np.testing.assert_allclose(found.se, nudged_se(df.psu, by_area), rtol=1e-3)
    difference = df.calib.compare("y", **asked, psu="psu").se.item()
    assert difference == pytest.approx(
        nudged_se(df.psu, lambda a: np.diff(by_area(a))[0]), rel=1e-3
    )


def test_all_domains_share_one_poverty_line():
    df = pd.DataFrame({"y": [5.0, 6, 8, 10, 12, 14, 3, 30], "area": [0] * 4 + [1] * 4})
    # The median is 10, the first value with more than half at or below it. 6 is not below the line.
    found = df.calib.estimate("y", stat="poverty_rate", by="area", census=True)
    assert found.estimate.tolist() == [0.25, 0.25]


@pytest.mark.extended
@pytest.mark.parametrize("stat", ["poverty_rate", "quintile_ratio"])
def test_linearised_errors_match_the_spread_of_samples(stat):
    samples = (incomes(1500, seed) for seed in range(200))
    found = pd.concat(
        df.calib.estimate("y", stat=stat, by="area", weight="w", details=True) for df in samples
    )
    by_area = found.groupby("area")
    np.testing.assert_allclose(by_area.se.mean(), by_area.estimate.std(), rtol=0.15)
    np.testing.assert_allclose(by_area.deff.mean(), 1.1, rtol=0.15)


def test_ties_and_the_plain_jackknife_bring_a_warning():
    df = incomes()
    with pytest.warns(CalibWarning, match="many rows tie"):
        df.calib.estimate((df.y / 2000).round(), stat="poverty_rate", weight="w")
    with pytest.warns(CalibWarning, match="jackknife misjudges"):
        df.calib.estimate("y", stat="poverty_rate", replicates=df.calib.replicates("jk1"))


def test_a_function_sees_only_its_domain_and_gets_the_errors_of_replicates():
    df = incomes()
    given = {
        "by": "area",
        "weight": "w",
        "replicates": df.calib.replicates("jk1", weight="w", psu="psu"),
    }
    expected = df.calib.estimate("y", stat="gini", **given)
    pd.testing.assert_frame_equal(df.calib.estimate(stat=gini, **given), expected)

    def both(frame, weights):
        found = pd.Series({"gini": gini(frame, weights), "rows": len(frame)})
        frame["y"], weights[:] = 0.0, 0
        return found

    found = df.calib.estimate(stat=both, **given)
    pd.testing.assert_frame_equal(found.xs("gini", level=1), expected)
    assert found.xs("rows", level=1).estimate.tolist() == df.groupby("area").size().tolist()
    pd.testing.assert_frame_equal(df, incomes())
    difference = df.calib.compare("y", stat="gini", **given).se.item()
    assert df.calib.compare(stat=both, **given).se.iloc[0] == pytest.approx(difference)


def test_what_a_function_cannot_have():
    df = incomes()
    replicates = df.calib.replicates("jk1", weight="w", psu="psu")
    with pytest.raises(InputError, match="cannot be linearised"):
        df.calib.estimate(stat=gini, weight="w")
    with pytest.raises(InputError, match="must return a number"):
        df.calib.estimate(stat=lambda *_: "high", weight="w", replicates=replicates)
    soft = df.calib.fit(Totals(82_000, se=1000), weight="w", replicates=replicates)
    with pytest.warns(CalibWarning, match="soft totals"):
        df.calib.estimate(stat=gini, weight=soft)

    def median(frame, weights):
        running = weights[frame.y.sort_values().index].cumsum()
        return frame.y[running.ge(weights.sum() / 2).idxmax()]

    with pytest.warns(CalibWarning, match="jackknife misjudges"):
        df.calib.estimate(stat=median, weight="w", replicates=replicates)


def test_a_poverty_rate_of_0_is_not_taken_as_certain():
    df = incomes(1000)
    df["few"] = (df.y > df.y.median()) & (df.index < 40)
    given = {"stat": "poverty_rate", "by": "few", "weight": "w", "design": SampleDesign()}
    found = df.calib.estimate("y", **given).loc[True]
    assert found.ci_high == pytest.approx(1 - 0.025 ** (1 / df.few.sum()))
    assert df.calib.compare("y", **given).p.item() > 0.01


@pytest.mark.parametrize("stat", ["gini", "quintile_ratio"])
def test_values_that_leave_no_meaning(stat):
    df = incomes()
    for values in (df.y - 40_000 * (df.area == 0), df.y * df.area):
        with pytest.warns(CalibWarning, match="no meaning for 0, where"):
            df.calib.estimate(values, stat=stat, by="area", weight="w")
