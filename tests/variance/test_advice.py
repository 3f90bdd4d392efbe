"""Advice about weights, replicates and designs, followed through to the right number."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pdcalib import (
    Borrow,
    CalibWarning,
    InputError,
    Nonresponse,
    Relax,
    Replicates,
    SampleDesign,
    Totals,
    WeightDraws,
)
from pdcalib.estimation import variance_estimators

DESIGN = SampleDesign(strata="stratum", psu="psu")
SEXES = {"sex": {"F": 1300, "M": 1100}}


@pytest.fixture(scope="module")
def df():
    """Six strata of two PSUs, which have 20 rows each."""
    rng, rows = np.random.default_rng(0), np.arange(240)
    df = pd.DataFrame({"stratum": rows // 40, "psu": rows // 20, "w": 10.0})
    return df.assign(
        y=rng.normal(5, 2, 240), sex=rng.choice(["F", "M"], 240), answered=rows % 4 > 0
    )


@pytest.fixture(scope="module")
def halves(df):
    return df.calib.replicates("brr", weight="w", design=DESIGN, rng=0)


def refused(advice):
    return pytest.raises(InputError, match=advice)


def warned(advice):
    return pytest.warns(CalibWarning, match=advice)


def se(df, values="y", **options):
    return df.calib.estimate(values, **options).se.item()


def clustered(df, terms):
    """The standard error of a total, from PSUs drawn with replacement within strata."""
    totals = terms.groupby([df.stratum, df.psu]).sum().groupby(level=0)
    return pytest.approx(np.sqrt((totals.var() * totals.size()).sum()))


def over_halves(df, halves, adjust):
    """The standard error of the total of y, with every half-sample adjusted by plain pandas."""
    totals = halves.weights.apply(lambda weights: adjust(weights) @ df.y)
    return pytest.approx(np.sqrt(((totals - adjust(df.w) @ df.y) ** 2).mean()))


def by_sex(df):
    return lambda w: w * df.sex.map(SEXES["sex"]) / w.groupby(df.sex).transform("sum")


class TestDesigns:
    @pytest.mark.parametrize("condition", ["psu % 2 == 0 or stratum < 3", "psu == 0"])
    def test_a_filter_becomes_a_domain(self, df, condition):
        with refused("whole sample, with the filter's condition as by="):
            se(df.query(condition), weight="w", design=DESIGN)
        inside = df.eval(condition)
        with warned("single PSU") if condition == "psu == 0" else nullcontext():
            totals = df.calib.estimate("y", by=inside, weight="w", design=DESIGN)
        assert totals.se.iloc[1] == clustered(df, df.w * df.y * inside)

    def test_weights_that_miss_the_population(self, df):
        with warned("Is psu= missing"):
            se(df, weight="w", design=SampleDesign(strata="stratum", population=40))
        design = replace(DESIGN, population=20)
        assert se(df, weight="w", design=design) / 0.9**0.5 == clustered(df, df.w * df.y)
        design, women = SampleDesign(population=2400), df.sex == "F"
        with warned("as by="):
            se(df[women], weight="w", design=design)
        totals = df.calib.estimate("y", by="sex", weight="w", design=design)
        assert totals.se["F"] == pytest.approx(2400 * (df.y * women).std() * np.sqrt(0.9 / 240))

    def test_two_spellings_of_a_psu(self, df):
        mixed = df.psu.astype(object).where(df.sex == "F", df.psu.astype(str) + " ")
        with warned(r"astype\(str\).str.strip\(\)"):
            se(df, weight="w", strata="stratum", psu=mixed)
        mended = mixed.astype(str).str.strip()
        assert se(df, weight="w", strata="stratum", psu=mended) == clustered(df, df.w * df.y)

    def test_a_stage_without_probabilities_needs_weights(self, df):
        design = replace(DESIGN, within=SampleDesign(population=100))
        with refused("Pass weight="):
            se(df, design=design)
        assert se(df, weight="w", design=design) == clustered(df, df.w * df.y)

    def test_a_fraction_goes_in_probability(self, df):
        with refused("A sampling fraction goes in probability="):
            se(df, design=replace(DESIGN, population=0.1))
        assert se(df, design=replace(DESIGN, probability=0.1)) / 0.9**0.5 == clustered(
            df, 10 * df.y
        )

    def test_a_later_stage_goes_in_within(self, df):
        chance = df.sex.map({"F": 0.5, "M": 0.25})
        with refused("a later stage goes in within="):
            se(df, design=replace(DESIGN, probability=0.2 * chance))
        design = replace(
            DESIGN, probability=0.2, within=SampleDesign(probability=chance, poisson=True)
        )
        terms = df.y / (0.2 * chance)
        later = 0.2 * ((1 - chance) * terms**2).sum()
        assert np.sqrt((se(df, design=design) ** 2 - later) / 0.8) == clustered(df, terms)

    def test_poisson_needs_probability(self, df):
        with refused("needs probability="):
            SampleDesign(poisson=True)
        design = SampleDesign(probability=0.1, poisson=True)
        assert se(df, design=design) == pytest.approx(np.sqrt(0.9 * ((10 * df.y) ** 2).sum()))

    def test_a_single_psu_is_settled_in_the_design(self, df):
        lonely = df[df.psu > 0]
        with refused("single_psu=") as refusal:
            se(lonely, weight="w", design=DESIGN)
        assert "SampleDesign" in str(refusal.value)
        design, rest = replace(DESIGN, single_psu="certainty"), df[df.stratum > 0]
        assert se(lonely, weight="w", design=design) == clustered(rest, rest.w * rest.y)

    def test_a_fit_takes_a_whole_design_and_the_whole_frame(self, df):
        fit = df.calib.fit(2400, weight="w", design=SampleDesign())
        with refused("pass a whole design="):
            se(df, weight=fit, psu="psu")
        assert se(df, weight=fit, design=DESIGN) == clustered(df, df.w * df.y)
        later, women = df.assign(cluster=df.psu), df.sex == "F"
        design = replace(DESIGN, psu="cluster")
        with refused("Estimate on the whole frame, with by="):
            se(later[women], weight=fit, design=design)
        totals = later.calib.estimate("y", by="sex", weight=fit, design=design)
        assert totals.se["F"] == clustered(df, df.w * df.y * women)


class TestMakingReplicates:
    @pytest.mark.parametrize(
        ("method", "options", "advice", "mended"),
        [
            ("jk1", {"strata": "stratum"}, 'use "jkn"', {"method": "jkn"}),
            ("brr", {}, "needs strata=", {"strata": "stratum"}),
            ("fay", {"strata": "stratum", "n": 6}, "must be 8 or", {"n": 8}),
        ],
    )
    def test_options(self, df, method, options, advice, mended):
        options = {"method": method, "weight": "w", "psu": "psu", **options}
        with refused(advice):
            df.calib.replicates(**options)
        replicates = df.calib.replicates(**options | mended)
        assert se(df, weight="w", replicates=replicates) == clustered(df, df.w * df.y)

    def test_the_bootstrap_covers_poisson_sampling_and_later_stages(self, df):
        poisson = SampleDesign(probability=0.1, poisson=True)
        with refused('use "bootstrap"'):
            df.calib.replicates("sdr", design=poisson)
        staged = replace(DESIGN, population=2.5, within=SampleDesign(population=160))
        with warned('"bootstrap" covers every stage'):
            df.calib.replicates("jkn", design=staged)
        first = clustered(df, 10 * df.y).expected ** 2
        second = (10 * df.y).groupby(df.psu).var().sum() * 20 * (1 - 20 / 160)
        variances = [0.9 * ((10 * df.y) ** 2).sum(), 0.2 * first + 0.8 * second]
        for design, variance in zip((poisson, staged), variances, strict=True):
            replicates = df.calib.replicates("bootstrap", design=design, n=2000, rng=0)
            assert se(df, replicates=replicates) == pytest.approx(variance**0.5, rel=0.05)

    def test_the_nearest_count_of_successive_differences(self, df):
        df = df[:40]
        with refused("nearest that works is 48"):
            df.calib.replicates("sdr", weight="w", n=50)
        terms = (df.w * df.y).to_numpy()
        expected = np.sqrt(((terms - np.roll(terms, 1)) ** 2).sum() / 2)
        replicates = df.calib.replicates("sdr", weight="w", n=48)
        assert se(df, weight="w", replicates=replicates) == pytest.approx(expected)

    def test_too_many_for_memory(self, df):
        large = df.loc[df.index.repeat(300)].reset_index(drop=True)
        with refused("Give psu= and strata="):
            large.calib.replicates("jkn", weight="w")
        replicates = large.calib.replicates("jkn", weight="w", strata="stratum", psu="psu")
        assert se(large, weight="w", replicates=replicates) == clustered(df, 3000 * df.y)

    def test_a_census_has_the_error_of_its_nonresponse(self, df):
        census, steps = SampleDesign(population=240), [Nonresponse("answered")]
        with refused("Without replicates, a fit still has the error"):
            df.calib.fit(steps=steps, design=census, replicates="jk1")
        expected = 240 * df.y[df.answered].std() * np.sqrt(0.25 / 180)
        fit = df.calib.fit(steps=steps, design=census)
        assert se(df, weight=fit) == pytest.approx(expected, rel=0.01)


class TestReplicatesOfAFile:
    def test_a_frame_with_blanks(self, df, halves):
        columns = halves.weights.replace(0, np.nan)
        with refused("takes Replicates"):
            se(df, weight="w", replicates=columns)
        with refused(r"fillna\(0\)"):
            se(df, weight="w", replicates=Replicates(columns, "brr"))
        replicates = Replicates(columns.fillna(0), "brr")
        assert se(df, weight="w", replicates=replicates) == clustered(df, df.w * df.y)

    @pytest.mark.parametrize(("method", "option"), [("jkn", "scale"), ("fay", "rho")])
    def test_the_rule_needs_a_number(self, df, method, option):
        columns = df.calib.replicates(method, weight="w", design=DESIGN).weights
        with refused(f"needs {option}="):
            Replicates(columns, method)
        replicates = Replicates(columns, method, **{option: 0.5})
        assert se(df, weight="w", replicates=replicates) == clustered(df, df.w * df.y)

    def test_a_stray_column_is_left_out(self, df, halves):
        columns = halves.weights.assign(flag=1.0)
        with warned("leave it out"):
            se(df, weight="w", replicates=Replicates(columns, "brr"))
        replicates = Replicates(columns.drop(columns="flag"), "brr")
        assert se(df, weight="w", replicates=replicates) == clustered(df, df.w * df.y)

    def test_the_same_rows_are_selected(self, df, halves):
        first = df[:120]
        with warned("select the same rows of the weights"):
            se(first, weight="w", replicates=Replicates(halves.weights, "brr"))
        replicates = Replicates(halves.weights[:120], "brr")
        assert se(first, weight="w", replicates=replicates) == clustered(first, first.w * first.y)


class TestAdjustingReplicates:
    def test_they_go_through_the_fit(self, df, halves):
        fit = df.calib.fit(SEXES, weight="w")
        with refused(r"Pass them to df.calib.fit\(replicates="):
            se(df, weight=fit, replicates=halves)
        with warned(r"Pass base replicates to df.calib.fit\(replicates="):
            se(df, weight=fit.weights, replicates=halves)
        fit = df.calib.fit(SEXES, weight="w", replicates=halves)
        assert se(df, weight=fit) == over_halves(df, halves, by_sex(df))

    def test_a_step_uses_its_weights_and_returns_weights(self, df, halves):
        with refused("as in weight=weight"):
            halves.apply(lambda weight: df.calib.rake(SEXES))
        with refused("Return its `.weights`"):
            halves.apply(lambda weight: df.calib.fit(SEXES, weight=weight))
        raked = halves.apply(lambda weight: df.calib.fit(SEXES, weight=weight).weights)
        assert se(df, replicates=raked) == over_halves(df, halves, by_sex(df))

    def test_rows_that_a_step_leaves_out_get_weight_0(self, df, halves):
        kept = df.index < 230
        with refused("give them weight 0"):
            halves.apply(lambda weight: weight[kept])
        with refused(r"fillna\(0\)"):
            halves.apply(lambda weight: weight.where(kept))
        replicates = halves.apply(lambda weight: weight.where(kept).fillna(0))
        assert se(df, replicates=replicates) == clustered(df, df.w * df.y * kept)

    def test_draws_take_them_when_made(self, df, halves):
        total, options = Totals(2400, se=100), {"weight": "w", "draws": 5, "rng": 0}
        with refused("pass them to draw_weights"):
            se(df, weight=df.calib.draw_weights(total, **options), replicates=halves)
        draws = df.calib.draw_weights(total, **options, replicates=halves)
        within = clustered(df, df.w * df.y).expected ** 2 * (draws.weights.mean() ** 2).mean() / 100
        between = 1.2 * (df.y @ draws.weights).var()
        assert se(df, weight=draws) == pytest.approx(np.sqrt(within + between))


class TestWeights:
    def test_one_column_of_draws(self, df):
        draws = WeightDraws(df[["w"]].assign(other=12.0))
        with refused("Pass one column of its `.weights`"):
            df.calib.inverse_factor(draws)
        np.testing.assert_allclose(df.calib.inverse_factor(draws.weights["other"]), 1 / 12)

    def test_skipped_areas_are_left_out(self, df):
        df = df.assign(sex=df.sex.where(df.stratum > 0, "F"))
        totals = pd.Series(
            200, pd.MultiIndex.from_product([range(6), ["F", "M"]], names=["stratum", "sex"])
        )
        with warned("Skipped"):
            fit = df.calib.fit(totals, by="stratum", weight="w", on_infeasible="skip")
        rest = df[df.stratum > 0]
        with refused("Fit again without them"):
            se(rest, weight=fit)
        fit, cells = (
            rest.calib.fit(totals.loc[1:], by="stratum", weight="w"),
            rest.groupby(["stratum", "sex"]).y,
        )
        expected = np.sqrt((200**2 * cells.var(ddof=0) / cells.size()).sum() * 200 / 199)
        assert se(rest, weight=fit) == pytest.approx(expected)

    def test_negative_weights_are_bounded(self):
        df, totals = pd.DataFrame({"x": [0, 1, 2]}), [3, Totals(5.5, of="x")]
        with warned(r"Pass bounds=\(0, None\)"):
            df.calib.rake(totals, distance="linear")
        weights = df.calib.rake(totals, distance="linear", bounds=(0, None))
        np.testing.assert_allclose(weights, [0, 0.5, 2.5], atol=1e-7)

    def test_borrowed_households_are_on_the_roster(self):
        df = pd.DataFrame({"zone": [0, 0, 1, 1], "sex": list("FFFM")})
        index = pd.MultiIndex.from_product([[0, 1], ["F", "M"]], names=["zone", "sex"])
        with warned("Borrowed"):
            fit = df.calib.fit(pd.Series([4, 2, 3, 5], index), by="zone", on_infeasible=Borrow())
        with refused("Work on `.roster`, with its column 'weight'"):
            df.calib.crosstab("sex", weight=fit)
        np.testing.assert_allclose(fit.roster.calib.crosstab("sex", weight="weight").total, [7, 7])


class TestCaveats:
    def test_nonresponse_goes_in_the_steps(self, df):
        design = SampleDesign(probability=0.8)
        adjusted = df.calib.adjust_nonresponse(responded="answered", weight=df.w / 8)
        with warned(r"adjust with df.calib.fit\(steps=\[Nonresponse"):
            se(df, weight=adjusted, design=design)
        fit = df.calib.fit(steps=[Nonresponse("answered")], design=design)
        expected = 300 * df.y[df.answered].std() * np.sqrt((1 - 180 / 300) / 180)
        assert se(df, weight=fit) == pytest.approx(expected, rel=0.01)

    def test_a_reference_survey_is_given_its_design(self, df):
        poll = pd.DataFrame({"sex": list("FM") * 30})
        poll["woman"] = 1.0 * (poll.sex == "F")
        with warned("Give df.calib.totals its design="):
            se(poll, "woman", weight=poll.calib.fit(df.calib.totals("sex", weight="w")))
        fit = poll.calib.fit(df.calib.totals("sex", weight="w", design=DESIGN))
        assert se(poll, "woman", weight=fit) == clustered(df, df.w * (df.sex == "F"))

    def test_a_range_becomes_a_standard_error(self, df):
        df = df.assign(woman=1.0 * (df.sex == "F"))
        count, variance = 10 * df.woman.sum(), 2400**2 * df.woman.var() / 240
        ranged = Totals(count * 1.02, of="woman", within=0.03)
        with warned("se= in place of within="):
            se(df, "woman", weight=df.calib.fit([2400, ranged], weight="w", replicates="jk1"))
        fit = df.calib.fit([2400, replace(ranged, within=None, se=40)], weight="w")
        assert se(df, "woman", weight=fit) == pytest.approx(
            (40**-2 + 1 / variance) ** -0.5, rel=0.01
        )

    def test_a_poverty_rate_is_bootstrapped(self, df):
        options = {"stat": "poverty_rate", "weight": "w"}
        with warned("Use bootstrap"):
            se(df, **options, replicates=df.calib.replicates("jk1", weight="w"))
        resampled = np.random.default_rng(1).choice(df.y, (4000, 240))
        rates = (resampled < 0.6 * np.median(resampled, axis=1, keepdims=True)).mean(axis=1)
        bootstrap = df.calib.replicates("bootstrap", weight="w", n=1000, rng=0)
        assert se(df, **options, replicates=bootstrap) == pytest.approx(rates.std(), rel=0.08)

    def test_a_total_that_was_given_up_is_left_out(self, df):
        df = df.assign(woman=1.0 * (df.sex == "F"))
        totals, bounds = [2400, Totals(2000, of="woman")], (0.5, 1.5)
        with warned("Repaired"):
            fit = df.calib.fit(totals, weight="w", bounds=bounds, on_infeasible="drop")
        with warned("leave out those totals beforehand"):
            se(df, "woman", weight=fit)
        fit = df.calib.fit(totals[:1], weight="w", bounds=bounds)
        assert se(df, "woman", weight=fit) == pytest.approx(2400 * df.woman.sem())

    def test_misses_are_shared_out(self, df):
        df = df.assign(woman=1.0 * (df.sex == "F"))
        totals, options = [2700, Totals(2200, of="woman")], {"weight": "w", "bounds": (0.5, 1.5)}
        with warned("Repaired"):
            dropped = df.calib.fit(totals, **options, on_infeasible="drop")
        with warned(r'Relax\("squared"\)'):
            se(df, "woman", weight=dropped)
        with warned("Repaired"):
            fit = df.calib.fit(totals, **options, on_infeasible=Relax("squared"))
        # Every woman is on the upper bound, in any sample.
        assert se(df, "woman", weight=fit) == pytest.approx(1.5 * 2400 * df.woman.sem())

    def test_ties_are_bootstrapped(self, df):
        df, options = df.assign(y=df.y.round()), {"stat": "poverty_rate", "weight": "w"}
        with warned("Bootstrap replicates are the best guide"):
            se(df, **options)
        resampled = np.sort(np.random.default_rng(1).choice(df.y, (4000, 240)))
        rates = (resampled < 0.6 * resampled[:, [120]]).mean(axis=1)
        bootstrap = df.calib.replicates("bootstrap", weight="w", n=1000, rng=0)
        assert se(df, **options, replicates=bootstrap) == pytest.approx(rates.std(), rel=0.08)

    def test_a_reference_survey_too_large_to_linearise_gets_replicates(self, df, monkeypatch):
        monkeypatch.setattr(variance_estimators, "_MOST_RESIDUALS", 0)
        options = {"weight": "w", "design": DESIGN}
        with refused("Fit it with replicates="):
            df.calib.totals(["sex"], weight=df.calib.fit(2400, **options))
        margins = df.calib.totals(["sex"], weight=df.calib.fit(2400, **options, replicates="jkn"))
        poll = df.assign(woman=1.0 * (df.sex == "F"))
        # The poll's count of women is the survey's, and so has its error.
        expected = clustered(poll, poll.w * poll.woman)
        assert se(poll, "woman", weight=poll.calib.fit(margins, weight="w")) == expected

    def test_fewer_totals(self, df):
        df = df.assign(pair=df.index // 2)
        fit = df.calib.fit(df.groupby("pair").w.sum(), weight="w", replicates="sdr")
        with warned("Use fewer totals"):
            se(df, weight=fit)
        assert se(df, weight=df.calib.fit(2400, weight="w")) == pytest.approx(2400 * df.y.sem())

    def test_bounds_are_widened(self, df):
        above = df.y > df.y.median()
        totals = [2400, Totals(10 * df.y @ np.where(above, 1.199, 0.801), of="y")]
        df = df.assign(z=np.random.default_rng(1).normal(size=240))
        with warned("Widen the bounds"):
            se(
                df,
                "z",
                weight=df.calib.fit(totals, weight="w", distance="linear", bounds=(0.8, 1.2)),
            )
        fit = df.calib.fit(totals, weight="w", distance="linear", bounds=(0.1, 5))
        residuals = df.z - np.polyval(np.polyfit(df.y, df.z, 1), df.y)
        expected = (fit.weights * residuals).std() * np.sqrt(240)
        assert se(df, "z", weight=fit) == pytest.approx(expected, rel=0.01)
