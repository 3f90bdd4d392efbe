import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import pdcalib
from pdcalib import Factors, Means, Shares, Totals


@pytest.fixture
def df():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"sex": list("FM") * 20, "area": np.repeat([1, 2], 20)})
    return frame.assign(income=rng.lognormal(3, 0.5, 40), d=rng.uniform(1, 3, 40))


def closest(df, rows, low, high, bounds):
    """Raking by a general optimiser, with `low <= rows @ weights <= high`."""
    d = df.d.to_numpy()
    matrix = np.array(rows, float) * d
    result = minimize(
        lambda g: d @ (g * np.log(g) - g),
        np.ones(len(d)),
        jac=lambda g: d * np.log(g),
        method="SLSQP",
        bounds=[bounds] * len(d),
        constraints={"type": "ineq", "fun": lambda g: np.r_[matrix @ g - low, high - matrix @ g]},
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    return d * result.x


@pytest.mark.parametrize("distance", ["raking", "linear", "ml", "chi2", "logit"])
def test_each_total_moves_to_the_nearer_end_of_its_range_or_not_at_all(distance):
    frame = pd.DataFrame({"g": np.repeat(list("abc"), 100)})
    totals = Totals({"g": {"a": 120, "b": 101, "c": 80}}, within=0.05)
    fit = frame.calib.fit(totals, distance=distance, bounds=(0.5, 2))
    assert fit.weights.groupby(frame.g).sum().tolist() == pytest.approx([114, 100, 84])
    assert (fit.controls.status == "met").all()


@pytest.mark.parametrize("bounds", [(0.01, 10), (0.8, 1.6)])
def test_ranges_of_every_kind_against_a_general_optimiser(df, bounds):
    women, mean = (df.sex == "F").to_numpy(), 1.1 * np.average(df.income, weights=df.d)
    count = 1.1 * df.d.sum()
    totals = [
        Totals(count, within=0.01),
        Shares({"sex": {"F": 0.56}}, partial=True, within=0.02),
        Means(mean, of="income", within=0.03),
    ]
    rows = [np.ones(40), women - 0.56 * 0.98, 0.56 * 1.02 - women]
    rows += [df.income - 0.97 * mean, 1.03 * mean - df.income]
    expected = closest(df, rows, [0.99 * count, 0, 0, 0, 0], [1.01 * count] + [1e6] * 4, bounds)
    np.testing.assert_allclose(
        df.calib.rake(totals, weight="d", bounds=bounds), expected, rtol=1e-5
    )


def test_factors_by_area(df):
    totals = Factors({"sex": {"F": 1.2, "M": 1.01}}, within=0.05)
    weights = df.calib.rake(totals, weight="d", by="area")
    np.testing.assert_allclose(weights / df.d, np.where(df.sex == "F", 1.14, 1), rtol=1e-8)


def test_a_range_that_areas_share(df):
    counts, women = df.groupby("area").d.sum(), df.sex == "F"
    target = 1.3 * df.d[women].sum()
    totals = [counts, Totals({"sex": {"F": target}}, partial=True, within=0.1)]
    rows = [df.area == 1, df.area == 2, women]
    expected = closest(df, rows, [*counts, 0.9 * target], [*counts, 1.1 * target], (0.01, 10))
    np.testing.assert_allclose(df.calib.rake(totals, weight="d", by="area"), expected, rtol=1e-5)


def test_every_replicate_keeps_within_the_range(df):
    replicates = df.calib.replicates("bootstrap", weight="d", n=8, rng=0)
    target = df.d.sum()
    fit = df.calib.fit(Totals(target, within=0.02), weight="d", replicates=replicates)
    expected = replicates.weights.sum().clip(0.98 * target, 1.02 * target)
    np.testing.assert_allclose(fit.replicates.weights.sum(), expected, rtol=1e-8)


def test_a_range_out_of_reach_fails_and_can_be_relaxed(df):
    totals = [100, Totals({"sex": {"F": 60, "M": 60}}, within=0.1)]
    with pytest.raises(pdcalib.InfeasibleError, match=r"sex.*±10%"):
        df.calib.rake(totals)
    with pytest.warns(pdcalib.CalibWarning):
        weights = df.calib.rake(totals, on_infeasible="relax")
    np.testing.assert_allclose(weights, 2.5)


@pytest.mark.parametrize("options", [{"within": 2}, {"within": -0.1}, {"within": 0.1, "se": 1}])
def test_bad_ranges_are_refused(df, options):
    with pytest.raises(pdcalib.InputError, match="within"):
        df.calib.rake(Totals(100, **options))


@pytest.mark.parametrize(
    ("ranged", "exact"),
    [
        (
            Factors({"sex": {"F": 2.2, "M": 2.4}}, within=0.5),
            Factors({"sex": {"F": 1.1, "M": 1.2}}),
        ),
        (
            Shares({"sex": {"F": 0.8}}, partial=True, within=0.125),
            Shares({"sex": {"F": 0.7}}, partial=True),
        ),
        (Shares({"sex": {"F": 0.8, "M": 0.2}}, within=0.5), Shares({"sex": {"F": 0.7, "M": 0.3}})),
    ],
)
def test_a_total_held_firmly_on_its_edge_has_the_errors_of_an_exact_total_there(df, ranged, exact):
    first, second = (
        df.calib.estimate("income", stat="total", by="sex", weight=df.calib.fit(m, weight="d"))
        for m in (ranged, exact)
    )
    pd.testing.assert_frame_equal(first, second, rtol=1e-6)


def test_the_range_of_a_mean_is_one_total_in_every_display(df):
    fit = df.calib.fit([100, Means(25, of="income", within=0.01)])
    assert len(fit.controls) == len(fit.summary().margins) == 2
    assert "upper end" not in fit.to_html()
