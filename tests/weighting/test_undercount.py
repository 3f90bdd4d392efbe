import numpy as np
import pandas as pd
import pytest
from oracles import sums
from scipy import stats

import pdcalib
from pdcalib import Factors, Means, Totals


def omitted(town, how, *columns):
    everyone = town.population
    return sums(everyone, 1.0 * (everyone.missed == how), list(columns))


@pytest.fixture(scope="module")
def given(town):
    heads = town.population.drop_duplicates("hh")
    return {
        "within": omitted(town, "within", "tract", "sex"),
        "whole": omitted(town, "whole", "tract", "sex"),
        "whole_households": sums(heads, 1.0 * (heads.missed == "whole"), "tract"),
        "household": "hh",
        "by": "tract",
    }


@pytest.mark.parametrize(
    "options", [{}, {"distance": "linear"}, {"distance": "ml"}, {"bounds": (0.88, 1.3)}]
)
def test_the_two_parts_meet_their_own_totals(town, given, options):
    df, heads = town.persons, town.persons.drop_duplicates("hh")
    found = df.calib.adjust_undercount(**given, **options)
    np.testing.assert_allclose(
        sums(df, found.weight, ["tract", "sex"]), town.person_totals("tract", "sex")
    )
    np.testing.assert_allclose(sums(df, found.whole, ["tract", "sex"]), given["whole"])
    np.testing.assert_allclose(sums(heads, found.within, "tract"), heads.groupby("tract").size())
    np.testing.assert_allclose(sums(heads, found.weight, "tract"), town.household_totals("tract"))
    assert (found.whole >= 0).all()
    if "bounds" in options:
        assert not df.calib.adjust_undercount(**given).weight.between(*options["bounds"]).all()
    assert found.weight.between(*options.get("bounds", (0, 9))).all()


def test_it_equals_two_plain_fits(town, given):
    df, common = town.persons, {"household": "hh", "by": "tract"}
    found = df.calib.adjust_undercount(**given)
    whole = df.calib.rake(given["whole"], household_totals=given["whole_households"], **common)
    within = df.calib.rake(
        sums(df, 1, ["tract", "sex"]) + given["within"], household_totals=Factors(1), **common
    )
    np.testing.assert_allclose(
        found[["whole", "within"]], np.column_stack([whole, within]), rtol=1e-7
    )


def test_rates_and_means(town):
    df, heads = town.persons, town.persons.drop_duplicates("hh")
    found = df.calib.adjust_undercount(
        within=Factors({"sex": {"F": 0.01, "M": 0.03}}),
        whole=Factors({"sex": {"F": 0.02, "M": 0.02}}),
        whole_households=Factors(0.025),
        means=Means(60_000, of="income"),
        household="hh",
    )
    np.testing.assert_allclose(sums(df, found.weight, "sex") / sums(df, 1, "sex"), [1.03, 1.05])
    assert np.average(heads.income, weights=found.weight[heads.index]) == pytest.approx(60_000)
    found = df.calib.adjust_undercount(
        whole_households=[20, Means(30_000, of="income")], household="hh"
    )
    assert np.average(heads.income, weights=found.whole[heads.index]) == pytest.approx(30_000)


def test_an_area_that_missed_nobody_and_a_remedy(people):
    given = {
        "whole": {"tenure": {"own": 0, "rent": 9}},
        "whole_households": {"tenure": {"own": 0, "rent": 2}},
        "household": "hh",
        "by": "tenure",
    }
    with pytest.raises(pdcalib.InfeasibleError, match="Whole-household omissions: 1 of 2"):
        people.calib.adjust_undercount(**given)
    with pytest.warns(pdcalib.CalibWarning, match="relaxed"):
        found = people.calib.adjust_undercount(**given, on_infeasible="relax")
    np.testing.assert_allclose(found.whole, 2 * (people.hh == 3))


def test_factors_in_place_of_rates_are_refused(people):
    with pytest.raises(pdcalib.InputError, match="subtract 1"):
        people.calib.adjust_undercount(within=Factors(1.05), household="hh")


class TestDraws:
    def test_rubins_rules(self, people):
        draws = people.calib.draw_weights(
            Totals({"sex": {"F": 30, "M": 20}}, se=2), weight="w", draws=5, rng=0
        )
        each = pd.concat([people.calib.estimate("income", weight=fit) for fit in draws.fits])
        within, between = (each.se**2).mean(), 1.2 * each.estimate.var()
        reach = stats.t.ppf(0.975, 4 * (1 + within / between) ** 2) * np.sqrt(within + between)
        found = people.calib.estimate("income", weight=draws).iloc[0]
        assert found[["estimate", "se", "ci_high"]].tolist() == pytest.approx(
            [each.estimate.mean(), np.sqrt(within + between), each.estimate.mean() + reach]
        )

    @pytest.mark.extended
    def test_totals_are_drawn_with_the_given_covariance(self, people):
        covariance = np.array([[4.0, -3], [-3, 9]])
        draws = people.calib.draw_weights(
            {"sex": {"F": 30, "M": 20}}, totals_covariance=covariance, draws=300, rng=0
        )
        totals = draws.weights.groupby(people.sex).sum()
        np.testing.assert_allclose(totals.mean(axis=1), [30, 20], atol=4 * 3 / 300**0.5)
        np.testing.assert_allclose(np.cov(totals), covariance, rtol=0.4)

    def test_one_rate_errs_alike_in_all_areas(self, town):
        df = town.persons
        draws = df.calib.draw_undercount(
            within=Factors(0.03, se=0.005), household="hh", by="tract", draws=60, rng=0
        )
        rates = draws.weights.groupby(df.tract).mean()
        np.testing.assert_allclose(rates.iloc[0], rates.iloc[1])
        assert df.calib.estimate(weight=draws, census=True).se.item() == pytest.approx(
            0.005 * len(df), rel=0.3
        )

    def test_the_uncertainty_must_be_given(self, people):
        with pytest.raises(pdcalib.InputError, match="se="):
            people.calib.draw_weights(20)


@pytest.fixture(scope="module")
def counted():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"hh": np.repeat(np.arange(900), rng.integers(1, 5, 900))})
    return df.assign(area=df.hh % 3, sex=rng.choice(["F", "M"], len(df)))


@pytest.mark.parametrize("part", ["within", "whole"])
@pytest.mark.parametrize("by", [None, "area"])
def test_an_uncertain_rate_adds_what_it_states(counted, part, by):
    rates = pdcalib.Factors({"sex": {"F": 0.02, "M": 0.03}}, se=0.008)
    weight = counted.calib.adjust_undercount(**{part: rates}, household="hh", by=by).weight
    assert weight.groupby(counted.sex).mean().tolist() == pytest.approx([1.02, 1.03], rel=1e-9)


def test_uncertain_rates_that_conflict_are_weighed_by_their_precision(counted):
    rates = [pdcalib.Factors(0.02, se=0.004), pdcalib.Factors(0.03, se=0.008)]
    with pytest.warns(pdcalib.CalibWarning, match="cannot all hold"):
        weight = counted.calib.adjust_undercount(within=rates, household="hh").weight
    assert weight.mean() - 1 == pytest.approx((4 * 0.02 + 0.03) / 5, rel=1e-3)


def test_tables_of_draws_follow_rubins_rules(counted):
    draws = counted.calib.draw_undercount(
        within=pdcalib.Factors(0.02, se=0.004), household="hh", draws=4, rng=0
    )
    cells = draws.weights.groupby([counted.area, counted.sex]).sum()
    se = (cells.std(axis=1) * 1.25**0.5).unstack()
    crosstab = counted.calib.crosstab
    np.testing.assert_allclose(crosstab("area", "sex", weight=draws), cells.mean(axis=1).unstack())
    np.testing.assert_allclose(crosstab("area", "sex", weight=draws, se=True, census=True), se)
    table = counted.calib.tabulate("area", "sex", weight=draws, stat="total", census=True)
    # Student's t for 3 degrees of freedom.
    np.testing.assert_allclose(table.moe["sex"], 3.182446 * se, rtol=1e-6)
    assert f"±{table.moe.iloc[0, 0]:.0f}" in repr(table)
    assert (table.cells.df == 3).all()
    assert "±" not in repr(counted.calib.tabulate("area", weight=draws.weights.draw1, census=True))


def test_draws_start_from_the_weights_behind_a_designs_replicates():
    df = pd.DataFrame({"s": list("aabb"), "N": [20, 20, 60, 60], "y": [0, 0, 1, 1]})
    replicates = df.calib.replicates("jkn", design=pdcalib.SampleDesign(strata="s", population="N"))
    draws = df.calib.draw_weights(pdcalib.Totals(80, se=1), draws=2, replicates=replicates, rng=0)
    shares = draws.weights.mul(df["y"], axis=0).sum() / draws.weights.sum()
    assert shares.tolist() == pytest.approx([60 / 80] * 2)
