import pickle

import numpy as np
import pandas as pd
import pytest
import workloads
from oracles import block_system, feasible, random_survey, sums, verdict
from scipy.optimize import linprog

import pdcalib
from pdcalib import InfeasibleError, Means


def blocks(size, count, seed=0):
    df, persons, households = workloads.census(count, size, seed)
    given = {"totals": persons, "household": "hh", "household_totals": households, "by": "block"}
    systems = {b: block_system(rows, persons[b], households[b]) for b, rows in df.groupby("block")}
    return df, given, systems


@pytest.mark.extended
@pytest.mark.parametrize("size", [20, 50, 100])
@pytest.mark.parametrize("bounds", [(0, None), (0.4, 2.5)])
def test_verdicts_agree_with_a_rank_test_and_a_linear_program(size, bounds):
    df, given, systems = blocks(size, 100)
    expected = [verdict(*system, bounds) for system in systems.values()]
    assert df.calib.diagnose(**given, bounds=bounds).areas.status.tolist() == expected


@pytest.mark.parametrize(("size", "count"), [(20, 8), (50, 12), (70, 25)])
@pytest.mark.parametrize("bounds", [(0, None), (0.4, 2.5)])
def test_conflicts_are_minimal_and_nearest_values_are_nearest(size, count, bounds):
    df, given, systems = blocks(size, count, seed=1)
    diagnosis = df.calib.diagnose(**given, bounds=bounds)
    assert (
        set(diagnosis.conflicts.block)
        == set(diagnosis.areas.query("status != 'ok'").index)
        != set()
    )
    for block, conflict in diagnosis.conflicts.groupby("block"):
        levels = ["all", *map(", ".join, given["totals"][block].index)]
        rows = [levels.index(level) for level in conflict.level]
        matrix, targets = (part[rows] for part in systems[block])
        np.testing.assert_allclose(conflict.target, targets)
        assert not feasible(matrix, targets, bounds)
        for i, nearest in enumerate(conflict.nearest):
            side = np.sign(nearest - targets[i])
            best = linprog(
                side * matrix[i],
                A_eq=np.delete(matrix, i, 0),
                b_eq=np.delete(targets, i),
                bounds=bounds,
            )
            assert best.status == 0
            assert nearest == pytest.approx(side * best.fun, abs=1e-6)


def message(df, *args, **options):
    with pytest.raises(InfeasibleError) as caught:
        df.calib.rake(*args, **options)
    return str(caught.value)


class TestSentences:
    def test_a_class_that_nobody_belongs_to(self, people):
        totals = {
            ("tenure", "sex"): {
                ("own", "F"): 3,
                ("own", "M"): 3,
                ("own", "X"): 12,
                ("rent", "F"): 4,
                ("rent", "M"): 4,
            }
        }
        assert message(people, totals, household="hh", by="tenure").splitlines()[:2] == [
            "1 of 2 areas cannot meet its totals.",
            "  tenure=own: (sex=X) needs 12 persons, but no household there has one.",
        ]

    def test_too_many_for_the_households(self, people):
        totals = pdcalib.Totals({"sex": {"M": 45}}, partial=True)
        text = message(people, totals, household="hh", household_totals=21)
        assert (
            "households=21 and (sex=M)=45 conflict; if the other holds, (sex=M) can be at most 42."
            in text
        )

    def test_a_shared_sub_margin(self):
        df = random_survey(0)
        first, second = sums(df, df.true, ["sex", "age"]), sums(df, df.true, ["sex", "tenure"])
        text = message(df, [first, second + np.array([5, 0, -5, 0])])
        assert (
            f"sum to {first['F'].sum():,.7g} for (sex=F), "
            f"but those of sex × tenure to {first['F'].sum() + 5:,.7g}" in text
        )

    def test_local_totals_that_exceed_a_regional_one(self):
        df = random_survey(0, areas=4).assign(tract=lambda df: df.area // 2)
        local = pdcalib.Totals({"area": {0: 700, 2: 100}}, partial=True)
        text = message(df, [local, {"tract": {0: 600, 1: 600}}], by="area")
        assert (
            "tract=0: the totals of rows by area sum to 700, but those of rows by tract to 600."
            in text
        )

    def test_only_five_cases_are_shown(self):
        df, given, _ = blocks(20, 12)
        lines = message(df, **given).splitlines()
        assert (len(lines), lines[6]) == (8, "  ... and 7 more areas.")

    @pytest.mark.parametrize("count", [[], [10]])
    def test_a_mean_beyond_every_row(self, people, count):
        diagnosis = people.calib.diagnose([*count, Means(75, of="income")])
        assert diagnosis.areas.status.tolist() == ["infeasible"]
        assert diagnosis.conflicts[["target", "nearest"]].to_numpy().tolist() == [
            [75, pytest.approx(70)]
        ]


@pytest.mark.parametrize("distance", ["raking", "linear", "logit"])
def test_the_tightest_bounds_work_and_tighter_ones_do_not(people, distance):
    given = {"totals": {"sex": {"F": 5, "M": 8}}, "household": "hh", "distance": distance}
    diagnosis = people.calib.diagnose(**given, bounds=(0.8, 1.2))
    lower, upper = diagnosis.bounds.iloc[0][["lower", "upper"]]
    assert f"bounds=({lower:g}, {upper:g})" in repr(diagnosis)
    assert people.calib.rake(**given, bounds=(lower, upper)).between(lower, upper).all()
    matrix = pd.crosstab(people.sex, people.hh).to_numpy()
    assert not feasible(matrix, [5, 8], (lower + 1e-3, upper))
    assert not feasible(matrix, [5, 8], (lower, upper - 1e-3))


def test_the_tightest_weight_bound(people):
    bounds = people.calib.diagnose(50, weight="w", weight_bounds=(None, 4)).bounds
    assert bounds.weight_upper.item() == pytest.approx(5, abs=2e-4)


@pytest.mark.parametrize("distance", ["raking", "linear", "ml", "chi2", "logit"])
@pytest.mark.parametrize("copies", [1, 3000])
def test_boundary_problems_give_exact_zeros(distance, copies):
    """As many men as households, and no household has two: those with none must go."""
    df = pd.DataFrame({"men": [1] * 3 * copies + [0], "women": [0, 1, 2] * copies + [1]})
    totals = [6 * copies, {"men": 6 * copies, "women": 6 * copies}]
    with pytest.warns(pdcalib.CalibWarning, match="exactly 0 for 1 row"):
        fit = df.calib.fit(totals, distance=distance, bounds=(0, 5))
    assert fit.weights.iloc[-1] == 0
    np.testing.assert_allclose(fit.weights[:-1], 2)
    assert fit.areas.status.tolist() == ["boundary"]


@pytest.mark.parametrize("seed", range(4))
def test_exactly_the_units_that_must_be_zero_are_zero(seed):
    rng = np.random.default_rng(seed)
    matrix, true = (
        rng.integers(0, 3, (20, 8, 4)),
        rng.integers(1, 4, (20, 8)) * (rng.random((20, 8)) < 0.3),
    )
    df = pd.DataFrame(matrix.reshape(-1, 4), columns=list("abcd")).assign(area=np.arange(160) // 8)
    targets = pd.DataFrame(np.einsum("au,auk->ak", true, matrix), columns=list("abcd")).rename_axis(
        "area"
    )
    with pytest.warns(pdcalib.CalibWarning, match="boundary"):
        w = df.calib.rake([pdcalib.Totals(targets[c], of=c) for c in "abcd"], by="area")
    for unit, weight in enumerate(w):
        area = unit // 8
        most = linprog(
            -np.eye(8)[unit % 8], A_eq=matrix[area].T, b_eq=targets.iloc[area], bounds=(0, 1e3)
        )
        assert (weight == 0) == (-most.fun < 1e-9)


def test_a_nearly_infeasible_problem_keeps_its_tiny_weight():
    w = pd.DataFrame({"men": [1, 0]}).calib.rake([5, {"men": 5 - 1e-5}])
    assert w[1] == pytest.approx(1e-5, rel=1e-3)


def test_the_error_pickles_with_its_diagnosis():
    df, given, _ = blocks(20, 2)
    with pytest.raises(InfeasibleError) as caught:
        df.calib.rake(**given)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert str(copy) == str(caught.value)
    assert not copy.diagnosis.ok
    pd.testing.assert_frame_equal(copy.diagnosis.conflicts, df.calib.diagnose(**given).conflicts)


def test_a_fine_problem_has_no_conflicts(people):
    diagnosis = people.calib.diagnose(20)
    assert diagnosis.ok
    assert diagnosis.conflicts.empty
    assert list(diagnosis.conflicts)[:4] == ["margin", "level", "target", "nearest"]
