import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog, minimize

import pdcalib
from pdcalib import Relax, Totals

pytestmark = pytest.mark.filterwarnings("ignore::pdcalib.CalibWarning")
DISTANCES = ["raking", "linear", "ml", "chi2", "logit"]


@pytest.mark.parametrize("remedy", ["relax", Relax("absolute")])
@pytest.mark.parametrize("distance", DISTANCES)
def test_equal_misses_go_to_the_weights_closest_to_the_base(remedy, distance):
    df = pd.DataFrame({"s": ["a"] * 10 + ["b"] * 1000})
    options = {"on_infeasible": remedy, "distance": distance, "bounds": (0.2, 5)}
    weights = df.calib.rake([990, {"s": {"a": 10, "b": 1000}}], **options)
    np.testing.assert_allclose(weights, 990 / 1010, rtol=1e-6)


@pytest.mark.parametrize("small", ["AK", "NM", "WY"])
def test_drop_gives_up_the_total_that_moves_the_weights_least(small):
    sizes = {"CA": 600, "TX": 390, small: 10}
    df = pd.DataFrame({"state": np.repeat(list(sizes), list(sizes.values()))})
    weights = df.calib.rake([990, {"state": sizes}], on_infeasible="drop")
    assert weights.groupby(df.state).sum().to_dict() == pytest.approx(sizes | {"CA": 590})


def amounts(seed, rows=40):
    """Three skewed amounts whose totals the bounds (0.5, 2) cannot all reach."""
    rng = np.random.default_rng(seed)
    values = rng.lognormal([3, 8, 12], 1, (rows, 3)) * (rng.random((rows, 3)) < 0.6)
    df = pd.DataFrame(values, columns=list("abc")).assign(d=rng.lognormal(4, 0.5, rows))
    matrix = np.vstack([np.ones(rows), values.T]) * df.d.to_numpy()
    targets = matrix.sum(axis=1) * [1, *rng.permutation([1.9, 0.55, 1.5])]
    return df, [targets[0], dict(zip("abc", targets[1:], strict=True))], matrix, targets


def factors(df, totals, remedy, distance="raking"):
    options = {"bounds": (0.5, 2), "on_infeasible": remedy, "distance": distance}
    return (df.calib.rake(totals, weight="d", **options) / df.d).to_numpy()


@pytest.mark.parametrize("seed", range(10))
def test_relax_takes_one_margin_after_another(seed):
    df, totals, matrix, targets = amounts(seed)
    rows, best = matrix / targets[:, None], []
    for count, row in enumerate(rows):
        held = {"A_eq": rows[:count], "b_eq": best} if count else {}
        ends = [sign * linprog(sign * row, bounds=(0.5, 2), **held).fun for sign in (1, -1)]
        best.append(np.clip(1, *ends))
    found = factors(df, totals, "relax", DISTANCES[seed % 5])
    np.testing.assert_allclose(rows @ found, best, rtol=1e-6)


@pytest.mark.parametrize("misses", ["absolute", "relative"])
@pytest.mark.parametrize("seed", range(5))
def test_the_least_misses_are_those_of_highs(seed, misses):
    df, totals, matrix, targets = amounts(seed)
    rows, slack = matrix / targets[:, None], np.eye(4)[:, 1:]
    cost = targets[1:] / targets[1:].max() if misses == "absolute" else np.ones(3)
    least = linprog(
        np.r_[np.zeros(len(df)), cost, cost],
        A_eq=np.hstack([rows, slack, -slack]),
        b_eq=np.ones(4),
        bounds=[(0.5, 2)] * len(df) + [(0, None)] * 6,
        options={"dual_feasibility_tolerance": 1e-10},
    )
    missed = np.abs(rows @ factors(df, totals, Relax(misses), DISTANCES[seed]) - 1)
    assert missed[0] < 1e-9 < least.fun
    assert cost @ missed[1:] == pytest.approx(least.fun, rel=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_the_least_squared_misses_are_those_of_a_general_optimiser(seed):
    df, totals, matrix, targets = amounts(seed)
    rows = matrix / targets[:, None]
    least = minimize(
        lambda g: ((rows @ g - 1) ** 2).sum(),
        np.ones(len(df)),
        jac=lambda g: 2 * (rows @ g - 1) @ rows,
        method="SLSQP",
        bounds=[(0.5, 2)] * len(df),
        constraints={"type": "eq", "fun": lambda g: rows[0] @ g - 1},
        options={"ftol": 1e-15, "maxiter": 2000},
    )
    found = factors(df, totals, Relax("squared"), DISTANCES[seed])
    assert least.fun > 1e-4
    np.testing.assert_allclose(rows @ found, rows @ least.x, atol=1e-6)


def test_priorities_are_relaxed_in_turn():
    df = pd.DataFrame({"x": [1.0] * 100, "y": [1.0] * 100})
    totals = [Totals(120, of="x", priority=1), Totals(150, of="y", priority=2)]
    assert df.calib.rake(totals, on_infeasible=Relax("squared")).sum() == pytest.approx(150)
    together = df.calib.rake({"x": 120, "y": 150}, on_infeasible=Relax("squared")).sum()
    assert together == pytest.approx((1 / 120 + 1 / 150) / (1 / 120**2 + 1 / 150**2))


def test_each_replicate_is_relaxed_as_a_fit_of_its_own_would_be():
    df, totals, _, _ = amounts(0)
    columns = [f"r{i}" for i in range(3)]
    df[columns] = np.random.default_rng(1).uniform(0.9, 1.1, (len(df), 3)) * df[["d"]].to_numpy()
    options = {"bounds": (0.5, 2), "on_infeasible": Relax("squared")}
    replicates = pdcalib.Replicates(df[columns], scale=1)
    fit = df.calib.fit(totals, weight="d", replicates=replicates, **options)
    for name in columns:
        alone = df.calib.rake(totals, weight=name, **options)
        np.testing.assert_allclose(fit.replicates.weights[name], alone, rtol=1e-5)


@pytest.mark.parametrize("distance", DISTANCES)
@pytest.mark.parametrize("se", [1e-1, 1e-3, 1e-7])
def test_tight_soft_totals_give_way_to_bounds(distance, se):
    df = pd.DataFrame({"g": ["a"] * 10 + ["b"] * 90})
    totals = [100, Totals({"g": {"a": 40, "b": 60}}, se=se)]
    weights = df.calib.rake(totals, bounds=(0.5, 2), distance=distance)
    np.testing.assert_allclose(weights, [2] * 10 + [80 / 90] * 90, rtol=1e-6)


def test_chi2_reaches_extreme_factors():
    df = pd.DataFrame({"g": list("abc")})
    targets = {"a": 1e-6, "b": 1.0, "c": 1e5}
    weights = df.calib.rake({"g": targets}, distance="chi2")
    np.testing.assert_allclose(weights, list(targets.values()), rtol=1e-8)


def test_an_unknown_measure_is_refused():
    with pytest.raises(pdcalib.InputError, match="absolute"):
        Relax("largest")


@pytest.mark.parametrize(
    "remedy", ["relax", Relax("absolute"), Relax("relative"), Relax("squared")]
)
def test_sums_that_barely_disagree_leave_the_count_whole(remedy):
    rng = np.random.default_rng(0)
    excess = np.repeat(10.0 ** -np.arange(3, 8.5, 0.5), 2) * np.tile([1, -1], 11)
    df = pd.DataFrame({"area": np.repeat(np.arange(22), 30), "c": np.tile([0, 1, 2], 220)})
    df["d"] = rng.lognormal(3, 0.5, len(df))
    true = df.d * rng.lognormal(0, 0.2, len(df))
    counts = true.groupby(df.area).sum()
    classes = true.groupby([df.area, df.c]).sum() * np.repeat(1 + excess, 3)
    weights = df.calib.rake([counts, classes], weight="d", by="area", on_infeasible=remedy)
    np.testing.assert_allclose(weights.groupby(df.area).sum(), counts, rtol=1e-9)
    misses = (weights.groupby([df.area, df.c]).sum() - classes).abs().groupby("area").sum()
    np.testing.assert_allclose(misses / counts, np.abs(excess), atol=2e-9)
