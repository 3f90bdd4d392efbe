import numpy as np
import pandas as pd
import pytest
from oracles import random_survey
from scipy.optimize import Bounds, LinearConstraint, milp

import pdcalib


def least_miss(rows, weights, areas):
    """Over all ways to round up or down that keep each area's count."""
    (units, width), targets, counts = rows.shape, weights @ rows, np.round(weights @ areas)
    both = np.hstack([np.eye(width), -np.eye(width)])
    result = milp(
        np.repeat([0, 1], [units, 2 * width]),
        constraints=[
            LinearConstraint(np.hstack([rows.T, both]), targets, targets),
            LinearConstraint(np.pad(areas.T, ((0, 0), (0, 2 * width))), counts, counts),
        ],
        integrality=np.repeat([1, 0], [units, 2 * width]),
        bounds=Bounds(
            np.pad(np.floor(weights + 1e-9), (0, 2 * width)),
            np.pad(np.ceil(weights - 1e-9), (0, 2 * width), constant_values=np.inf),
        ),
    )
    return result.fun


def is_optimal(seed, areas, whole):
    rng = np.random.default_rng(seed)
    count = rng.integers(8, 30 // areas + 4) * areas
    hh = np.repeat(np.arange(count), rng.integers(1, 5, count))
    df = pd.DataFrame({"hh": hh, "area": hh % areas, "d": rng.uniform(0.2, 4, count)[hh]})
    df = df.assign(sex=rng.integers(0, 2, len(df)), age=rng.integers(0, 4, len(df)))
    true = pd.Series(rng.integers(1, 6, count) if whole else rng.uniform(0.2, 5, count))
    counts = true.groupby(true.index % areas).sum().rename_axis("area")
    df["true"] = true[hh].to_numpy() * (counts.round() / counts)[df.area].to_numpy()
    totals = [df.groupby(columns).true.sum() for columns in (["area", "sex"], "age")]
    fit = df.calib.fit(
        totals, household="hh", household_totals=counts.round(), by="area", weight="d"
    )
    weights = fit.household_weights.to_numpy()
    rounded = fit.integer_weights(method="closest", rng=seed).groupby(hh).first().to_numpy()
    rows = np.hstack([pd.crosstab(hh, [df.area, df.sex]), pd.crosstab(hh, df.age)])
    members = np.eye(areas)[np.arange(count) % areas]
    assert (np.abs(rounded - weights) < 1).all()
    assert (rounded @ members == counts.round()).all()
    return np.abs((rounded - weights) @ rows).sum() <= least_miss(rows, weights, members) + 1e-5


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::pdcalib.CalibWarning")
@pytest.mark.parametrize("areas", [1, 2])
@pytest.mark.parametrize("whole", [True, False])
def test_small_cases_reach_the_optimum(whole, areas):
    assert np.mean([is_optimal(seed, areas, whole) for seed in range(40)]) >= 0.95


def test_a_large_area_comes_within_a_unit_of_each_total():
    df = random_survey(0, 5000)
    totals = df.groupby(["sex", "age"]).true.sum().round()
    fit = df.calib.fit(totals, household="hh", weight="d")
    found = fit.integer_weights(method="closest", rng=0).groupby([df.sex, df.age]).sum()
    assert (found - totals).abs().max() <= 1


def test_crowded_areas_are_still_unbiased():
    df = pd.DataFrame(
        {"sex": np.arange(1200) % 2, "d": np.tile([1.1, 1.1, 1.5, 1.5, 1.8, 1.8], 200)}
    )
    fit = df.calib.fit({"sex": {0: 880, 1: 880}}, weight="d")
    draws = np.array([fit.integer_weights(rng=seed) for seed in range(50)])
    assert (draws[:, ::2].sum(axis=1) == 880).all()
    means = pd.Series(draws.mean(axis=0)).groupby(df.d).mean()
    np.testing.assert_allclose(means, means.index, atol=4 * 0.5 / np.sqrt(50 * 400))


def test_skipped_areas_and_other_methods():
    df = pd.DataFrame({"area": [0, 0, 1, 1], "sex": [*"FMFF"], "d": [1.0, 2, 1, 2]})
    totals = pd.DataFrame({"F": [2.4, 3], "M": [1.6, 1]}).rename_axis(index="area", columns="sex")
    with pytest.warns(pdcalib.CalibWarning, match="Skipped"):
        fit = df.calib.fit(totals, by="area", on_infeasible="skip")
    assert fit.integer_weights(method="closest").tolist() == [2, 2, pd.NA, pd.NA]
    with pytest.raises(pdcalib.InputError, match="'unbiased', 'closest'"):
        fit.integer_weights(method="nearest")
