import warnings

import numpy as np
import pandas as pd
import pytest
import workloads
from oracles import CLASSES, block_system, feasible, random_survey, sums
from scipy.optimize import linprog

import pdcalib
from pdcalib import Borrow, Collapse, Pool, Totals


def repair(df, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = df.calib.fit(*args, **options)
    assert [w.category for w in caught] == [pdcalib.CalibWarning]
    controls = fit.controls.query("status not in ('skipped', 'soft')")
    met = np.isclose(controls.after, controls.target, rtol=1e-9, atol=1e-12)
    assert (met == (controls.status == "met")).all()
    return fit


@pytest.fixture(scope="module")
def census():
    df, persons, households = workloads.census(40, 50)
    df["tract"] = df.block // 10
    return df, {"totals": persons, "household": "hh", "household_totals": households, "by": "block"}


def main_effects(df, weights, by):
    return pd.concat(
        [
            sums(df, weights, [by, name]).unstack(fill_value=0).rename(columns=str)
            for name in CLASSES
        ],
        axis=1,
    )


def wanted_effects(totals):
    cells = totals.reset_index(name="n")
    return main_effects(cells, cells.n, "block")


def test_skip(census):
    df, given = census
    status = df.calib.diagnose(**given).areas.status
    fit = repair(df, **given, on_infeasible="skip")
    assert fit.areas.status.equals(status.where(status == "ok", "skipped"))
    assert fit.weights.isna().tolist() == (df.block.map(status) != "ok").tolist()


REMEDIES = [
    "drop",
    "relax",
    ["rescale", Collapse({"age": workloads.AGES, "sex": ["F", "M"]}), "relax"],
    [Pool("tract", keep=0), "drop"],
    [Borrow("tract"), "drop"],
]


@pytest.mark.parametrize("remedy", REMEDIES, ids=["drop", "relax", "collapse", "pool", "borrow"])
@pytest.mark.parametrize(
    ("distance", "bounds"),
    [
        ("raking", None),
        ("linear", None),
        ("ml", None),
        ("chi2", None),
        ("logit", (0.3, 3)),
        ("raking", (0.5, 2)),
        ("linear", (0, 2)),
    ],
)
def test_every_remedy_with_every_distance(remedy, distance, bounds):
    df, persons, households = workloads.census(10, 60, seed=2)
    df["tract"] = df.block // 10
    given = {
        "household": "hh",
        "household_totals": households,
        "by": "block",
        "distance": distance,
        "bounds": bounds,
    }
    fit = repair(df, persons, **given, on_infeasible=remedy)
    roster = fit.roster
    assert roster.weight.between(
        *(bounds or (-np.inf if distance == "linear" else 0, np.inf))
    ).all()
    np.testing.assert_allclose(
        roster.drop_duplicates("unit").groupby("block").weight.sum(), households
    )
    after = sums(roster, roster.weight, ["block", *CLASSES]).reindex(persons.index)
    np.testing.assert_allclose(fit.controls.after[10:], after, atol=1e-9)
    if not isinstance(remedy[0], Pool):
        plain = repair(df, persons, **given, on_infeasible="skip").weights.dropna()
        assert fit.weights[plain.index].equals(plain)


@pytest.mark.parametrize("remedy", REMEDIES, ids=["drop", "relax", "collapse", "pool", "borrow"])
def test_remedies_do_not_depend_on_row_order(remedy):
    df, persons, households = workloads.census(6, 45, seed=3)
    df["tract"] = 0
    given = {
        "household": "hh",
        "household_totals": households,
        "by": "block",
        "on_infeasible": remedy,
    }
    other = df.sample(frac=1, random_state=0)
    np.testing.assert_allclose(
        repair(other, persons, **given).weights.sort_index(),
        repair(df, persons, **given).weights,
        atol=1e-6,
    )


class TestDrop:
    @pytest.mark.parametrize("size", [12, 50])
    def test_counts_and_main_effects_hold_wherever_they_can(self, size):
        df, persons, households = workloads.census(40, size)
        fit = repair(
            df,
            persons,
            household="hh",
            household_totals=households,
            by="block",
            on_infeasible="drop",
        )
        np.testing.assert_allclose(fit.areas.sum_weights, households)
        wanted, found = wanted_effects(persons), main_effects(df, fit.weights, "block")
        for block, rows in df.groupby("block"):
            effects = main_effects(rows, 1.0, "hh").reindex(columns=wanted.columns, fill_value=0)
            matrix = np.vstack([np.ones(size), effects.to_numpy().T])
            possible = feasible(matrix, np.append(households[block], wanted.loc[block]))
            assert np.allclose(found.loc[block], wanted.loc[block], rtol=1e-8) == possible

    def test_no_dropped_total_could_have_been_kept(self):
        df, persons, households = workloads.census(6, 40)
        fit = repair(
            df,
            persons,
            household="hh",
            household_totals=households,
            by="block",
            on_infeasible="drop",
        )
        for block, rows in df.groupby("block"):
            matrix, targets = block_system(rows, persons[block], households[block])
            cells = persons[block].index.to_frame(index=False)
            subsets = [[c for i, c in enumerate(CLASSES) if mask >> i & 1] for mask in range(1, 16)]
            adders = [
                pd.get_dummies(cells.groupby(s, observed=True).ngroup()).to_numpy(float).T
                for s in subsets
            ]
            adder = np.vstack([np.ones((1, len(cells))), *adders])
            matrix, targets = (
                np.vstack([matrix[:1], adder @ matrix[1:]]),
                np.append(targets[0], adder @ targets[1:]),
            )
            held = np.isclose(matrix @ fit.household_weights[rows.hh.unique()], targets, rtol=1e-8)
            for extra in np.flatnonzero(~held)[::4]:
                trial = [*np.flatnonzero(held), extra]
                assert not feasible(matrix[trial], targets[trial])

    def test_priority_decides(self, people):
        sex, tenure = {"sex": {"F": 6, "M": 6}}, {"tenure": {"own": 5, "rent": 9}}
        assert repair(people, [sex, tenure], on_infeasible="drop").weights.sum() == pytest.approx(
            12
        )
        assert repair(
            people, [sex, Totals(tenure, priority=1)], on_infeasible="drop"
        ).weights.sum() == pytest.approx(14)

    def test_with_shared_totals(self, census):
        df, given = census
        heads = df.drop_duplicates("hh")
        by_tract = sums(heads, 1.05, ["tract", "race"])
        fit = repair(
            df,
            **given | {"household_totals": [given["household_totals"], by_tract]},
            on_infeasible="drop",
        )
        np.testing.assert_allclose(sums(heads, fit.weights, ["tract", "race"]), by_tract)


class TestRelax:
    def test_misses_are_least_in_order_of_priority(self, census):
        df, given = census
        fit = repair(df, **given, on_infeasible="relax")
        for block, rows in df.groupby("block"):
            matrix, targets = block_system(
                rows, given["totals"][block], given["household_totals"][block]
            )
            slack = np.eye(len(targets))[:, 1:]
            cost = np.r_[np.zeros(50), np.ones(2 * slack.shape[1])]
            least = linprog(cost, A_eq=np.hstack([matrix, slack, -slack]), b_eq=targets).fun
            misses = matrix @ fit.household_weights[rows.hh.unique()] - targets
            assert (misses[0], np.abs(misses).sum()) == pytest.approx((0, least), abs=1e-6)

    def test_among_equal_misses_the_weights_are_closest_to_the_base(self, people):
        fit = repair(
            people,
            {"sex": {"F": 500, "M": 500}, "tenure": {"own": 401, "rent": 600}},
            on_infeasible="relax",
        )
        # Equal weights have the least miss, 1, so no other weights may be chosen.
        np.testing.assert_allclose(fit.weights, 100)
        df = pd.DataFrame({"s": ["a"] * 10 + ["b"] * 1000})
        fit = repair(df, [990, {"s": {"a": 10, "b": 1000}}], on_infeasible="relax")
        np.testing.assert_allclose(fit.weights, 990 / 1010)

    def test_a_more_important_regional_total_moves_the_local_ones(self):
        df = random_survey(0, areas=4).assign(tract=lambda df: df.area // 2)
        totals = [{"tract": {0: 600, 1: 600}}, {"area": {0: 400, 1: 400, 2: 300, 3: 300}}]
        fit = repair(df, totals, by="area", on_infeasible="relax")
        assert sums(df, fit.weights, "tract").tolist() == pytest.approx([600, 600])
        assert fit.areas.status.tolist() == ["repaired", "repaired", "ok", "ok"]


class TestRescale:
    def test_to_the_most_important_margin(self, people):
        totals = [
            {"sex": {"F": 500, "M": 500}},
            Totals({"tenure": {"own": 800, "rent": 1200}}, priority=1),
        ]
        fit = repair(people, totals, on_infeasible="rescale")
        assert fit.controls.after.tolist() == pytest.approx([1000, 1000, 800, 1200])
        assert fit.controls.status.tolist() == ["rescaled", "rescaled", "met", "met"]
        assert fit.areas.remedy.item() == "rescale"

    def test_blocks_to_their_tract(self):
        df = random_survey(0, areas=4).assign(tract=lambda df: df.area // 2)
        totals = [{"tract": {0: 600, 1: 600}}, {"area": {0: 600, 1: 200, 2: 300, 3: 300}}]
        w = repair(df, totals, by="area", on_infeasible="rescale").weights
        assert sums(df, w, "area").tolist() == pytest.approx([450, 150, 300, 300])

    def test_it_raises_where_it_does_not_help(self, people):
        with pytest.raises(pdcalib.InfeasibleError, match="did not help"):
            people.calib.rake({"sex": {"F": 5, "M": 5, "X": 1}}, on_infeasible="rescale")


class TestCollapse:
    df = pd.DataFrame({"age": list("aaaaaabbddd")})
    totals = Totals({"age": {"a": 12, "b": 6, "c": 2, "d": 9}})

    @pytest.mark.parametrize(
        ("remedy", "weights", "words"),
        [
            (Collapse({"age": list("abcd")}), [2, 4, 3], "b+c"),
            (Collapse({"age": [["a", "b"], ["c", "d"]]}), [2, 3, 11 / 3], "c+d"),
            (Collapse({"age": list("abcd")}, min_count=3), [2, 3.4, 3.4], "b+c+d"),
            (Collapse({"age": list("abcd")}, max_factor=3.5), [2, 3.4, 3.4], "b+c+d"),
        ],
    )
    def test_neighbours_merge(self, remedy, weights, words):
        fit = repair(self.df, self.totals, on_infeasible=remedy)
        assert fit.weights.groupby(self.df.age).first().tolist() == pytest.approx(weights)
        assert fit.areas.remedy.item() == f"collapse age {words}"

    def test_a_limit_that_cannot_be_reached_is_announced(self):
        with pytest.warns(pdcalib.CalibWarning, match="max_factor=2 could not be reached"):
            self.df.calib.rake(
                self.totals, on_infeasible=Collapse({"age": list("abcd")}, max_factor=2)
            )


class TestPool:
    @pytest.mark.parametrize("keep", [None, 1])
    def test_full_classes_hold_by_tract(self, census, keep):
        df, given = census
        fit = repair(df, **given, on_infeasible=Pool("tract", keep=keep))
        cells = given["totals"].reset_index(name="n").assign(tract=lambda cells: cells.block // 10)
        np.testing.assert_allclose(
            sums(df, fit.weights, ["tract", *CLASSES]), sums(cells, cells.n, ["tract", *CLASSES])
        )
        assert np.allclose(
            main_effects(df, fit.weights, "block"), wanted_effects(given["totals"])
        ) == (keep == 1)
        assert np.allclose(fit.areas.sum_weights, given["household_totals"]) == (keep == 1)

    def test_an_area_pooled_in_vain_keeps_its_own_weights(self):
        df = pd.DataFrame({"block": [1, 2], "tract": 0, "x": "a"})
        totals = {("block", "x"): {(1, "a"): 3, (2, "a"): 5, (2, "b"): 1}}
        fit = repair(df, totals, by="block", on_infeasible=[Pool("tract"), "skip"])
        np.testing.assert_allclose(fit.weights, [3, np.nan])
        assert fit.areas.status.tolist() == ["ok", "skipped"]


class TestBorrow:
    def test_donors_are_whole_households_of_the_tract(self, census):
        df, given = census
        fit = repair(df, **given, on_infeasible=Borrow("tract"))
        roster = fit.roster
        found = sums(roster, roster.weight, ["block", *CLASSES])
        np.testing.assert_allclose(found, given["totals"])
        lent = roster[roster.borrowed]
        assert (lent.hh // 50 != lent.block).all()
        assert (lent.hh // 500 == lent.block // 10).all()
        assert (
            lent.groupby("unit").size() == lent.groupby("unit").hh.first().map(df.hh.value_counts())
        ).all()
        with pytest.raises(pdcalib.InputError, match="roster"):
            df.calib.crosstab("sex", weight=fit)

    def test_weight_is_drawn_off_an_extreme_household(self):
        df = pd.DataFrame({"block": [1, 1, 2, 2, 2, 2], "x": list("abbbba")})
        totals = {("block", "x"): {(1, "a"): 1, (1, "b"): 6, (2, "a"): 1, (2, "b"): 3}}
        roster = repair(df, totals, by="block", on_infeasible=Borrow(max_factor=2.5)).roster
        assert roster.query("block == 1 and x == 'b'").weight.tolist() == pytest.approx([2, 2, 2])

    def test_an_area_without_rows(self):
        df = pd.DataFrame({"block": [1, 1], "x": list("ab")})
        totals = {("block", "x"): {(1, "a"): 2, (1, "b"): 2, (2, "b"): 4}}
        roster = repair(df, totals, by="block", on_infeasible=Borrow()).roster
        assert roster.iloc[-1][["block", "x", "weight"]].tolist() == [2, "b", pytest.approx(4)]


class TestRatiosNeverVanish:
    df = pd.DataFrame({"hh": range(4), "sex": list("FMFM"), "income": [10, 20, 30, 40]})

    def test_impossible_shares_beside_a_soft_count_fail(self):
        totals = [Totals(100, se=5), pdcalib.Shares({"sex": {"F": 40, "M": 50, "X": 10}})]
        assert self.df.calib.diagnose(totals).areas.status.tolist() == ["infeasible"]

    @pytest.mark.parametrize(("bounds", "mean"), [(None, 40), ((0.5, 100), 39.7)])
    def test_relaxing_moves_the_mean_and_keeps_the_count(self, bounds, mean):
        fit = repair(
            self.df, [pdcalib.Means(41, of="income"), 100], on_infeasible="relax", bounds=bounds
        )
        assert fit.controls.after.tolist() == pytest.approx([mean, 100], abs=1e-3)

    @pytest.mark.parametrize("remedy", ["relax", "drop"])
    @pytest.mark.parametrize("count", [[], [100]])
    def test_the_level_is_kept(self, remedy, count):
        fit = repair(self.df, [pdcalib.Means(41, of="income"), *count], on_infeasible=remedy)
        assert fit.weights.sum() == pytest.approx(sum(count) or 4, rel=1e-9)

    def test_a_donor_makes_the_mean_hold_exactly(self):
        df = self.df.assign(block=[1, 1, 2, 2], income=[10, 20, 30, 60])
        roster = repair(
            df, pdcalib.Means(40, of="income"), by="block", on_infeasible=Borrow()
        ).roster
        for _, block in roster.groupby("block"):
            assert np.average(block.income, weights=block.weight) == pytest.approx(40, rel=1e-9)


def test_drop_after_pool_and_recoding_after_both():
    df = pd.DataFrame({"area": [0, 0, 0, 1, 1, 1], "k": [*"aababb"], "all": 0})
    totals = pd.Series(
        [6.0, 2, 1, 2, 6, 1], pd.MultiIndex.from_product([[0, 1], [*"abc"]], names=["area", "k"])
    )
    given = {"by": "area", "on_infeasible": [Pool("all"), "drop"]}
    with pytest.warns(pdcalib.CalibWarning, match="Repaired"):
        weights = df.calib.rake([totals.groupby("area").sum(), totals], **given)
    assert weights.sum() == pytest.approx(18)
    with pytest.warns(pdcalib.CalibWarning, match="Repaired"):
        cut = df.calib.rake(totals, **given, bounds=(0.5, 2), bounding="recode")
    np.testing.assert_allclose(cut, 2)
