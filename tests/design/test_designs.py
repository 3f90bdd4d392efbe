"""What R cannot check: expected values are textbook formulas, or all possible samples."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from oracles import random_survey, sums

import pdcalib
from pdcalib import Factors, Means, Replicates, SampleDesign, Totals
from pdcalib.variance.taylor import linearisation, many_domains

SCHOOLS = SampleDesign(
    strata="stratum",
    psu="school",
    population="schools",
    within=SampleDesign(population="pupils"),
)


@pytest.fixture(scope="module")
def pupils():
    rng = np.random.default_rng(0)
    school = np.repeat(np.arange(24), 6)
    df = pd.DataFrame({"school": school, "stratum": school // 8, "sex": rng.choice([*"FM"], 144)})
    df["schools"], df["pupils"] = np.array([8, 12, 40])[df.stratum], 8 + school % 5 * 4
    df["p"] = np.where(school < 2, 1, rng.uniform(0.1, 0.7, 24)[school])
    df["lonely"] = np.where(school == 23, 3, df.stratum)
    df["w"] = df.schools / 8 * df.pupils / 6
    return df.assign(y=rng.normal(10, 1, 24)[school] + rng.normal(0, 4, 144))


def variance(df, **given):
    return df.calib.estimate("y", **given).se.item() ** 2


def test_two_stages_are_unbiased_over_all_possible_samples():
    population = np.array([[1.0, 4, 9], [2, 3, 20], [7, 7, 1]])
    design = SampleDesign(psu="school", population=3, within=SampleDesign(population=3))
    found = []
    for schools in combinations(range(3), 2):
        for chosen in product(combinations(range(3), 2), repeat=2):
            y = np.concatenate(
                [population[s, list(c)] for s, c in zip(schools, chosen, strict=True)]
            )
            df = pd.DataFrame({"school": np.repeat(schools, 2), "y": y})
            found.append(df.calib.estimate("y", design=design).iloc[0])
    found = pd.DataFrame(found)
    assert found.estimate.mean() == pytest.approx(population.sum())
    assert (found.se**2).mean() == pytest.approx(found.estimate.var(ddof=0))


def test_adjust_compares_a_single_psu_with_the_mean_of_all(pupils):
    totals = sums(pupils, pupils.w * pupils.y, ["lonely", "school"])
    others = totals.drop(3).groupby("lonely")
    expected = (others.var() * others.size()).sum() + (totals[3].item() - totals.mean()) ** 2
    given = {"weight": "w", "strata": "lonely", "psu": "school", "single_psu": "adjust"}
    assert variance(pupils, **given, interval="t") == pytest.approx(expected)


ONE_STAGE = {
    "finite": SampleDesign(strata="stratum", psu="school", population="schools"),
    "brewer": SampleDesign(strata="stratum", psu="school", probability="p"),
    "poisson": SampleDesign(psu="school", probability="p", poisson=True),
    "adjust": SampleDesign(strata="lonely", psu="school", single_psu="adjust"),
    "average": SampleDesign(strata="lonely", psu="school", single_psu="average"),
    "merge": SampleDesign(strata="lonely", psu="school", probability="p", single_psu="merge"),
}


@pytest.mark.parametrize("name", ONE_STAGE)
def test_the_jackknife_gives_a_total_the_variance_of_its_design(pupils, name):
    given = {"weight": "w", "design": ONE_STAGE[name]}
    replicated = pupils.calib.estimate(
        "y", weight="w", replicates=pupils.calib.replicates("jkn", **given), details=True
    )
    columns = ["se", "ci_low", "df"]
    linearised = pupils.calib.estimate("y", **given, details=True)
    np.testing.assert_allclose(replicated[columns], linearised[columns])


@pytest.mark.parametrize("name", [*ONE_STAGE, "two stages"])
def test_the_bootstrap_gives_it_on_average(pupils, name):
    given = {"weight": "w", "design": ONE_STAGE.get(name, SCHOOLS)}
    replicates = pupils.calib.replicates("bootstrap", **given, n=6000, rng=0)
    assert replicates.weights.min().min() >= 0
    expected = variance(pupils, **given)
    assert variance(pupils, weight="w", replicates=replicates) == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize("single_psu", ["certainty", "adjust", "average"])
def test_half_samples_respect_the_correction(pupils, single_psu):
    df = pupils[pupils.school > 0].assign(pair=lambda df: df.school // 2)
    design = SampleDesign(strata="pair", psu="school", population="schools", single_psu=single_psu)
    replicates = df.calib.replicates("fay", design=design, weight="w")
    expected = variance(df, weight="w", design=design)
    assert variance(df, weight="w", replicates=replicates) == pytest.approx(expected)


def test_a_jackknife_says_that_it_leaves_out_later_stages(pupils):
    with pytest.warns(pdcalib.CalibWarning, match="first stage only"):
        pupils.calib.replicates("jkn", design=SCHOOLS)


def test_a_design_is_stated_once_and_gives_the_weights(pupils):
    totals = {"sex": {"F": 2400, "M": 2500}}
    fit, plain = pupils.calib.fit(totals, design=SCHOOLS), pupils.calib.fit(totals, weight="w")
    np.testing.assert_allclose(fit.weights, plain.weights)
    expected = pupils.calib.estimate("y", stat="mean", by="sex", weight=plain, design=SCHOOLS)
    girls = pupils[pupils.sex == "F"].sort_values("y")
    for given in ({"weight": fit}, {"weight": plain, "design": SCHOOLS}):
        np.testing.assert_allclose(girls.calib.estimate("y", stat="mean", **given), expected[:1])
        errors = pupils.calib.crosstab("sex", values="y", stat="mean", se=True, **given)
        np.testing.assert_allclose(errors.y, expected.se)
    np.testing.assert_allclose(
        pupils.calib.crosstab("sex", design=SCHOOLS).total, sums(pupils, pupils.w, "sex")
    )
    with pytest.raises(pdcalib.InputError, match="'schools' has been added or changed"):
        girls.assign(schools=girls.schools * 2).calib.estimate(weight=plain, design=SCHOOLS)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"population": 0.1}, "sampling fraction goes in probability="),
        ({"strata": "stratum", "population": "pupils"}, r"differs within 3 .*\(stratum=0\)"),
        ({"psu": "stratum", "probability": "p"}, r"differs within 3 of the PSUs: \(stratum=0\)"),
        ({"probability": "pupils"}, "probability='pupils' is not above 0 and at most 1"),
        ({"poisson": True}, "needs probability="),
        ({"population": 9, "probability": "p"}, "population= cannot be used"),
        ({"psu": "shool"}, "Did you mean 'school'"),
        ({"psu": "school", "population": 99, "within": SampleDesign()}, "Pass weight="),
        (
            {"psu": "school", "population": 99, "within": SampleDesign(psu="p", population=3)},
            r"strata of stage 2: \(school=0\)",
        ),
    ],
)
def test_faulty_designs(pupils, design, message):
    with pytest.raises(pdcalib.InputError, match=message):
        pupils.calib.estimate("y", design=SampleDesign(**design))


def test_a_design_and_its_shorthand_do_not_mix(pupils):
    fit = pupils.calib.fit(5000, design=SCHOOLS)
    for given in ({"design": SCHOOLS}, {"weight": fit}):
        with pytest.raises(pdcalib.InputError, match="psu= cannot be used"):
            pupils.calib.estimate("y", psu="school", **given)


@pytest.mark.extended
@pytest.mark.parametrize("method", ["systematic", "pivotal", "poisson"])
def test_the_error_of_a_pps_sample_is_its_true_spread(method):
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"w": rng.lognormal(0, 1.6, 600), "y": rng.normal(5, 2, 600)})
    design = SampleDesign(probability="inclusion_probability", poisson=method == "poisson")
    # In any one order, a systematic draw has a variance of its own, which no sample can show.
    frames = (df.sample(frac=1, random_state=seed, ignore_index=True) for seed in range(150))
    drawn = [own.calib.sample(120, weight="w", method=method, rng=rng) for own in frames]
    assert (drawn[0].inclusion_probability == 1).sum() > 15
    found = pd.concat(s.calib.estimate("y", weight="sample_weight", design=design) for s in drawn)
    assert found.se.mean() == pytest.approx(found.estimate.std(), rel=0.2)


@pytest.mark.parametrize("replicated", [False, True])
def test_a_soft_total_adds_its_own_error(replicated):
    df = pd.DataFrame({"t": ["own"] * 240 + ["rent"] * 160, "d": 25.0})
    replicates = df.calib.replicates("jk1", weight="d") if replicated else None
    soft = Totals({"t": {"own": 6000}}, se=100, partial=True)
    fit = df.calib.fit([10000, soft], weight="d", replicates=replicates)
    by_precision = (100**-2 + 1 / (10000**2 * 0.24 / 399)) ** -0.5
    assert df.calib.estimate("t", weight=fit).se["own"] == pytest.approx(by_precision, rel=0.003)
    if replicated:
        with pytest.warns(pdcalib.CalibWarning, match="soft totals"):
            df.calib.estimate("t", weight=fit.weights, replicates=fit.replicates)


def test_a_soft_mean_adds_its_own_error():
    df = pd.DataFrame({"y": np.random.default_rng(0).normal(50, 10, 400), "d": 25.0})
    fit = df.calib.fit([10000, Means({"y": df.y.mean()}, se=0.3)], weight="d")
    found = df.calib.estimate("y", stat="mean", weight=fit).se.item()
    assert found == pytest.approx((0.3**-2 + 400 / df.y.var()) ** -0.5, rel=0.003)


def test_errors_from_a_saved_file(pupils):
    fit = pupils.calib.fit({"sex": {"F": 480, "M": 500}}, design=SCHOOLS)
    saved = pupils.assign(w=fit.weights)
    again = saved.calib.fit(saved.groupby("sex").w.sum(), weight="w", design=SCHOOLS)
    assert variance(saved, weight=again) == pytest.approx(variance(pupils, weight=fit))


@pytest.mark.parametrize("stat", ["total", "mean", "share"])
@pytest.mark.parametrize("by", [None, "area"])
def test_both_routes_to_many_domains_give_each_its_own_error(stat, by, monkeypatch):
    df = random_survey(3, households=60, areas=3).assign(zone=lambda df: df.hh % 11)
    totals = [
        Factors({"sex": {"F": 1.05, "M": 1.1}}),
        Totals(sums(df, df.true, ["area", "age"]), se=50),
    ]
    fit = df.calib.fit(totals, weight="d", household="hh", by=by)
    given = {"weight": fit, "design": SampleDesign(strata="area", psu="hh", population=500)}

    def alone(zone):
        inside = 1.0 * (df.zone == zone)
        below = {"total": None, "mean": inside, "share": df.income}[stat]
        kind = "total" if below is None else "ratio"
        return df.calib.estimate(
            df.income * inside, stat=kind, denominator=below, **given
        ).se.item()

    expected = [alone(zone) for zone in range(11)]
    monkeypatch.setattr(many_domains, "ENTRIES_AT_ONCE", 100)
    for expanded in (False, True):
        monkeypatch.setattr(linearisation, "_worth_expanding", lambda *_, e=expanded: e)
        found = df.calib.estimate("income", stat=stat, by="zone", **given)
        np.testing.assert_allclose(found.se, expected, rtol=1e-7)


def test_expanding_loses_no_digits_where_calibration_explains_nearly_all(monkeypatch):
    df = pd.DataFrame({"y": 1e9 + np.random.default_rng(0).normal(size=500)})
    monkeypatch.setattr(linearisation, "_worth_expanding", lambda *_: True)
    found = variance(df, weight=df.calib.fit(500))
    assert found == pytest.approx(500 * df.y.var(), rel=1e-6)


def test_apply_repeats_a_step_in_every_replicate(pupils):
    answered = pupils.index % 5 > 0

    def adjust(weight):
        return pupils.calib.adjust_nonresponse(responded=answered, cells="sex", weight=weight)

    base = pupils.calib.replicates("bootstrap", design=SCHOOLS, n=30, rng=0)
    adjusted = base.apply(adjust)
    by_sex = base.weights.groupby(pupils.sex).transform("sum")
    kept = base.weights.mul(answered, axis=0)
    np.testing.assert_allclose(
        adjusted.weights, kept * by_sex / kept.groupby(pupils.sex).transform("sum")
    )
    assert base.apply(lambda w: adjust(w)[answered][::-1]).weights.equals(adjusted.weights)
    given = {"weight": adjust(pupils.w), "replicates": adjusted}
    assert pupils[answered].calib.estimate("sex", **given, details=True).df.tolist() == [29, 29]
    with pytest.warns(pdcalib.CalibWarning, match="do not belong"):
        pupils.calib.estimate("sex", weight="w", replicates=adjusted)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda w: w.to_numpy(), "must return a Series"),
        (lambda w: w.where(w > 0), "Replicate 'rep1': the result is missing"),
        (lambda w: w[5:].reset_index(drop=True), "keep the index labels"),
        (lambda w: w * 0 + 1, "the same weights"),
        (lambda w: w.to_frame().calib.adjust_nonresponse(responded=w < 0), "'rep1': There are no"),
    ],
)
def test_faulty_steps(pupils, step, message):
    with pytest.raises(pdcalib.InputError, match=message):
        pupils.calib.replicates("jk1", psu="school").apply(step)


def test_wrapped_replicates_have_degrees_of_freedom(pupils):
    made = pupils.calib.replicates("jkn", strata="stratum", psu="school", weight="w")

    def freedom(by=None, **given):
        wrapped = Replicates(made.weights, "jkn", scale=made.scale, **given)
        options = {"by": by, "interval": "t", "details": True}
        return pupils.calib.estimate("y", weight="w", replicates=wrapped, **options).df.tolist()

    assert (freedom(), freedom(df=12), freedom("stratum")) == ([21], [12], [7, 7, 7])


def test_halves_of_a_stratum_give_one_degree_of_freedom(pupils):
    replicates = pupils.calib.replicates("fay", design=ONE_STAGE["finite"], n=64)
    # The first of the three strata was taken whole.
    assert pupils.calib.estimate("y", replicates=replicates, details=True).df.item() == 2


def test_saved_replicates_keep_their_rule_and_bring_their_weights(pupils):
    design = SampleDesign(strata="stratum", population="many")
    df = pupils.assign(many=60 * (1 + pupils.stratum))
    made = df.calib.replicates("jkn", design=design)
    again = Replicates(made.weights, made.method, scale=made.scale, df=made.df)
    expected = df.calib.estimate("y", design=design, details=True)
    for given in (
        {"replicates": made},
        {"weight": df.calib.fit(360, replicates=made)},
        {"replicates": again, "weight": df.many / 48, "interval": "t"},
    ):
        found = df.calib.estimate("y", **given, details=True)
        np.testing.assert_allclose(found[["ci_low", "df"]], expected[["ci_low", "df"]])


def test_slips_that_would_shrink_the_errors_bring_a_warning(pupils):
    with pytest.warns(pdcalib.CalibWarning, match="about 200 rows, but the weights sum to"):
        pupils.calib.estimate("y", weight="w", design=SampleDesign(population=200))
    mixed = pupils.school.astype(object).where(pupils.sex == "F", pupils.school.astype(str))
    with pytest.warns(pdcalib.CalibWarning, match="such as 0 and '0'"):
        pupils.calib.estimate("y", psu=mixed)
    columns = pupils.calib.replicates("jk1", weight="w").weights.assign(w=pupils.w)
    with pytest.warns(pdcalib.CalibWarning, match="itself among the replicates"):
        pupils.calib.estimate("y", weight="w", replicates=Replicates(columns, "jk1"))


def test_steps_take_the_negative_replicates_of_the_acs(acs):
    df, case = acs
    columns = df.filter(regex=r"^WGTP\d+$")
    base = Replicates(columns.loc[:, columns.min() < 0].iloc[:, :3], "sdr")
    raked = base.apply(lambda weight: df.calib.rake(**case | {"weight": weight}))
    for name, weights in raked.weights.items():
        np.testing.assert_allclose(
            weights.groupby([df.SEX, df.age], observed=True).sum(), case["totals"]
        )
        assert np.array_equal(np.sign(weights), np.sign(columns[name]))
    answered, head = df.SERIALNO % 4 > 0, ~df.SERIALNO.duplicated()
    adjusted = base.apply(lambda w: df.calib.adjust_nonresponse(responded=answered, weight=w))
    np.testing.assert_allclose(adjusted.weights.sum(), base.weights.sum())
    given = {"household": "SERIALNO", "principal": head}
    principal = base.apply(lambda w: df.calib.principal_person(case["totals"], **given, weight=w))
    before = base.weights.groupby([df.SEX, df.age], observed=True).transform("sum")
    wanted = df.groupby(["SEX", "age"], observed=True).PWGTP.transform("sum")
    np.testing.assert_allclose(
        principal.weights[head], (base.weights / before).mul(wanted, axis=0)[head]
    )
    with pytest.raises(pdcalib.InputError, match="negative"):
        df.calib.adjust_nonresponse(responded=answered, weight=base.weights.iloc[:, 0])


def test_a_single_unit_after_a_stage_with_replacement_is_no_error():
    df = pd.DataFrame({"district": np.repeat(range(10), [1, 2, 3, 4, 5] * 2), "school": range(30)})
    df["y"] = np.random.default_rng(0).normal(size=30)
    design = SampleDesign(psu="district", within=SampleDesign(psu="school"))
    assert variance(df, design=design) == pytest.approx(10 * df.groupby("district").y.sum().var())
