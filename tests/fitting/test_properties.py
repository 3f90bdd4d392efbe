"""What must hold of any fit, on seeded random surveys."""

import numpy as np
import pandas as pd
import pytest
import workloads
from oracles import dummies, random_survey, sums
from scipy.optimize import linprog

import pdcalib
from pdcalib import Totals

GRADIENTS = {
    "raking": np.log,
    "linear": lambda g: g - 1,
    "ml": lambda g: 1 - 1 / g,
    "chi2": lambda g: (1 - 1 / g**2) / 2,
    "logit": lambda g: np.log((g - 0.7) / (1.4 - g)) - np.log(0.3 / 0.4),
}
SEEDS = range(6)


def arguments(df, by=()):
    heads = df.drop_duplicates("hh")
    income = sums(heads, heads.true * heads.income, [*by, "tenure"])
    return {
        "totals": [sums(df, df.true, [*by, "sex", "age"]), sums(df, df.true, [*by, "sex"])],
        "household_totals": [sums(heads, heads.true, [*by, "tenure"]), Totals(income, of="income")],
        "household": "hh",
        "weight": "d",
        "by": list(by) or None,
    }


def limits(distance):
    return {"distance": distance, "bounds": (0.7, 1.4) if distance == "logit" else None}


def design(df):
    heads = df.drop_duplicates("hh")
    tenure = dummies(heads.tenure)
    return np.hstack(
        [pd.crosstab(df.hh, [df.sex, df.age]), tenure, tenure * heads[["income"]].to_numpy() / 1e4]
    )


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("distance", GRADIENTS)
@pytest.mark.parametrize("bounded", [False, True])
def test_totals_bounds_and_optimality(seed, distance, bounded):
    df = random_survey(seed)
    heads, matrix, options = df.drop_duplicates("hh"), design(df), limits(distance)
    low, high = np.full(len(heads), -np.inf), np.full(len(heads), np.inf)
    if bounded:
        cap = heads.true.quantile(0.97)
        options = {
            "distance": distance,
            "bounds": (0.7, 1.4) if distance == "logit" else (0.75, 1.35),
        }
        options["weight_bounds"] = (None, cap := max(cap, heads.true.max()))
        low, high = heads.d * options["bounds"][0], np.minimum(heads.d * options["bounds"][1], cap)
    w = df.calib.rake(**arguments(df), **options)
    assert (w.groupby(df.hh).nunique() == 1).all()
    w = w[heads.index].to_numpy()
    np.testing.assert_allclose(matrix.T @ w, matrix.T @ heads.true, rtol=1e-9)
    assert ((w >= low * (1 - 1e-15)) & (w <= high * (1 + 1e-15))).all()
    # Karush-Kuhn-Tucker: the gradient is linear in the rows, except for pressing on a bound.
    gradient = GRADIENTS[distance](w / heads.d.to_numpy())
    at_low, at_high = np.isclose(w, low, 1e-12), np.isclose(w, high, 1e-12)
    rows = np.vstack([matrix[~at_high], -matrix[~at_low]])
    allowed = np.concatenate([gradient[~at_high], -gradient[~at_low]]) + 1e-7
    assert linprog(np.zeros(matrix.shape[1]), rows, allowed, bounds=(None, None)).status == 0


@pytest.mark.parametrize("seed", SEEDS)
def test_order_index_and_dtype_do_not_matter_and_the_frame_is_untouched(seed):
    df = random_survey(seed, areas=3)
    given = arguments(df, ["area"])
    expected = df.calib.rake(**given)
    other = df.sample(frac=1, random_state=seed)
    expected = expected[other.index].to_numpy()
    other = other.astype({"sex": "category", "age": "Int8", "tenure": object, "area": float})
    other = other.assign(hh="h" + other.hh.astype(str)).set_axis(np.arange(len(df)) % 7)
    before = other.copy(deep=True)
    found = other.calib.rake(**given)
    assert found.name == "weight"
    assert found.index.equals(other.index)
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    pd.testing.assert_frame_equal(other, before)
    assert other.attrs == {}


@pytest.mark.parametrize("distance", GRADIENTS)
def test_an_area_alone_gets_the_weights_it_gets_in_a_batch(distance):
    df = random_survey(1, areas=12)
    together = df.calib.rake(**arguments(df, ["area"]), **limits(distance))
    for _, area in df.groupby("area"):
        alone = area.calib.rake(**arguments(area), **limits(distance))
        np.testing.assert_allclose(alone, together[area.index], rtol=1e-9)


@pytest.mark.parametrize("distance", ["raking", "ml", "chi2"])
@pytest.mark.parametrize("bounds", [None, (0.75, 1.35)])
def test_newton_and_cyclic_agree(distance, bounds):
    df = random_survey(2, areas=2)
    given = arguments(df, ["area"]) | {"distance": distance, "bounds": bounds}
    cyclic = df.calib.fit(**given, solver="cyclic")
    np.testing.assert_allclose(cyclic.weights, df.calib.rake(**given), rtol=1e-6)
    assert cyclic.areas.iterations.min() > 20


def test_threads_do_not_change_a_bit():
    df, persons, households = workloads.census(500)
    given = {"household": "hh", "household_totals": households, "by": "block"}
    assert df.calib.rake(persons, **given, n_jobs=1).equals(
        df.calib.rake(persons, **given, n_jobs=2)
    )


def test_classic_raking_equals_iterative_proportional_fitting():
    df, margins = workloads.poll(3000)
    expected = pd.Series(1.0, df.index)
    for _ in range(200):
        for name, margin in margins.items():
            factor = margin / expected.groupby(df[name].astype(str)).sum()
            expected *= factor[df[name].astype(str)].to_numpy()
    np.testing.assert_allclose(df.calib.rake(margins), expected, rtol=1e-7)


@pytest.mark.parametrize("distance", ["raking", "linear", "ml", "chi2"])
@pytest.mark.parametrize(
    ("base", "level"), [(1e-9, 1), (1e12, 1), (1, 1e12), (1, 1e-9), (1e12, 1e12)]
)
def test_extreme_scales_poststratify_exactly(people, distance, base, level):
    totals = pd.Series({"F": 30 * level, "M": 20 * level}).rename_axis("sex")
    w = people.calib.rake(totals, weight=people.w * base, distance=distance)
    expected = people.w / people.groupby("sex").w.transform("sum") * people.sex.map(totals)
    np.testing.assert_allclose(w, expected, rtol=1e-8)


def test_one_area_with_thousands_of_totals():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"hh": np.arange(30_000) // 2, "kind": rng.integers(0, 1500, 30_000)})
    totals = sums(df, rng.uniform(0.8, 1.3, 15_000)[df.hh], "kind")
    np.testing.assert_allclose(
        sums(df, df.calib.rake(totals, household="hh"), "kind"), totals, rtol=1e-9
    )


def test_negative_linear_weights_come_with_a_warning():
    df = pd.DataFrame({"x": [1.0, 2, 3, 10]})
    with pytest.warns(pdcalib.CalibWarning, match=r"negative.*bounds=") as caught:
        w = df.calib.rake([4, {"x": 5}], distance="linear")
    assert w.min() < 0
    assert caught[0].filename == __file__


def test_too_few_iterations_raise():
    df = random_survey(0)
    with pytest.raises(pdcalib.ConvergenceError, match="max_iter"):
        df.calib.rake(**arguments(df), max_iter=1)


def test_wrong_weights_from_the_solver_are_never_returned(monkeypatch, people):
    from pdcalib.fitting import fitter as fitting

    honest = fitting.solve

    def slightly_off(*args):
        solution = honest(*args)
        solution.factors[0] *= 1 + 1e-6
        return solution

    monkeypatch.setattr(fitting, "solve", slightly_off)
    with pytest.raises(pdcalib.ConvergenceError):
        people.calib.rake({"sex": {"F": 6, "M": 7}}, household="hh")


@pytest.mark.parametrize("distance", ["raking", "ml", "chi2"])
def test_a_unit_without_base_weight_holds_nothing_back(distance):
    df = pd.DataFrame({"x": [0.0, 1, 2, 500], "d": [1.0, 1, 1, 0]})
    totals = [3, {"x": 5}]
    found = df.calib.rake(totals, weight="d", distance=distance)
    np.testing.assert_allclose(found, [*df[:3].calib.rake(totals, distance=distance), 0])
