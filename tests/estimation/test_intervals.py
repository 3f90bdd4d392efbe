"""Intervals, comparisons, and the warnings against false certainty."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pdcalib
from pdcalib import CalibWarning, Replicates, SampleDesign, WeightDraws
from pdcalib.variance.taylor import linearisation

pytestmark = pytest.mark.filterwarnings("error")

SIMPLE = SampleDesign()


@pytest.fixture(scope="module")
def poll():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"g": np.repeat([*"abc"], 40), "vote": rng.choice([*"xyz"], 120)})
    return df.assign(psu=df.index // 4, y=rng.lognormal(3, 0.5, 120), never=False)


def test_a_simple_sample_gets_students_interval(poll):
    found = poll.calib.estimate("y", stat="mean", design=SIMPLE, details=True).iloc[0]
    expected = stats.ttest_1samp(poll.y, 0).confidence_interval()
    assert (found.ci_low, found.ci_high) == pytest.approx(tuple(expected))
    assert (found.df, found.deff, found.n_effective) == pytest.approx((119, 1, 120))


@pytest.mark.parametrize("interval", ["beta", "logit"])
def test_a_share_of_0_or_1_gets_the_exact_binomial_interval(poll, interval):
    for values, hits in ((poll.never, 0), (~poll.never, 120)):
        found = poll.calib.estimate(values, stat="share", interval=interval).iloc[0]
        expected = stats.binomtest(hits, 120).proportion_ci()
        assert (found.ci_low, found.ci_high) == pytest.approx(tuple(expected))


def test_the_domain_of_a_class_is_all_that_it_is_a_share_of(poll):
    found = poll.calib.estimate(
        "vote", stat="share", by="g", design=SampleDesign(psu="psu"), details=True
    )
    assert found.n.tolist() == poll.groupby(["g", "vote"]).size().tolist()
    assert (set(found.n_domain), set(found.df)) == ({40}, {9})


def test_normal_intervals_warn_where_they_are_unsafe(poll):
    with pytest.warns(CalibWarning, match=r"3 figures \('a', 'b', 'c'\), with fewer than 20"):
        found = poll.calib.estimate("y", by="g", psu="psu")
    assert found.equals(poll.calib.estimate("y", by="g", psu="psu", interval="normal"))
    assert list(found) == ["estimate", "se", "ci_low", "ci_high", "cv", "n"]
    for values in (poll.never, pd.Series(poll.index < 2)):
        with pytest.warns(CalibWarning, match='outside 0 to 1.*interval="beta"'):
            poll.calib.estimate(values, stat="share")


@pytest.mark.parametrize("stat", ["mean", "median"])
@pytest.mark.parametrize("method", ["linearised", "calibrated", "made", "wrapped"])
def test_a_domain_in_one_psu_has_no_error(poll, stat, method):
    df = poll.assign(g=np.where(poll.psu == 3, "one", "rest"), w=2.0)
    made = df.calib.replicates("bootstrap", psu="psu", weight="w", rng=0)
    given = {
        "linearised": {"psu": "psu"},
        "calibrated": {"weight": df.calib.fit(df.groupby("vote").size() * 2), "psu": "psu"},
        "made": {"weight": "w", "replicates": made},
        "wrapped": {"weight": "w", "replicates": Replicates(made.weights, "bootstrap")},
    }[method]
    with pytest.warns(CalibWarning, match=r"single PSU for 1 figure \('one'\)"):
        found = df.calib.estimate("y", stat=stat, by="g", **given)
    assert found.loc["one", ["se", "ci_low", "ci_high"]].isna().all()
    assert found.loc["rest"].notna().all()
    with pytest.warns(CalibWarning, match=r"single PSU for 1 figure \('one'\)"):
        errors = df.calib.crosstab("g", values="y", stat=stat, se=True, **given)
    np.testing.assert_allclose(errors.y, found.se)


def test_a_domain_that_was_taken_whole_is_certain(poll):
    design = SampleDesign(psu="psu", probability=np.where(poll.psu == 3, 1, 0.2))
    found = poll.calib.estimate("y", stat="mean", by=poll.psu == 3, design=design).loc[True]
    assert (found.se, found.ci_low) == pytest.approx((0, poll.y[poll.psu == 3].mean()))


def test_a_replicate_without_the_domain_is_left_out():
    df = pd.DataFrame({"y": np.arange(20.0) % 7, "g": np.arange(20) < 4})
    replicates = df.calib.replicates("bootstrap", rng=0)
    with pytest.warns(CalibWarning, match=r"empty in up to 1 replicate for 1 figure \(True\)"):
        found = df.calib.estimate("y", stat="mean", by="g", replicates=replicates, interval="t")
    assert found.se[True] == pytest.approx(0.6385, abs=5e-5)  # From R survey.


def test_independent_domains_are_compared_as_by_welch(poll):
    found = poll.calib.compare("y", stat="mean", by="g", design=SampleDesign(strata="g"))
    assert found.index.tolist() == [("a", "b"), ("a", "c"), ("b", "c")]
    for (first, second), row in found.iterrows():
        score = stats.ttest_ind(poll.y[poll.g == first], poll.y[poll.g == second], equal_var=False)
        assert row.difference / row.se == pytest.approx(score.statistic)
        assert row.p == pytest.approx(2 * stats.t.sf(abs(score.statistic), 39))


def test_the_lead_of_one_class_allows_for_their_covariance(poll):
    found = poll.calib.compare("vote", stat="share").loc["x", "y"]
    lead = 1.0 * (poll.vote == "x") - (poll.vote == "y")
    assert (found.difference, found.se) == pytest.approx((lead.mean(), lead.sem()))
    assert found.p == pytest.approx(2 * stats.norm.sf(abs(lead.mean()) / lead.sem()))


def test_domains_are_compared_within_each_class(poll):
    found = poll.calib.compare("vote", stat="share", by="g", design=SampleDesign(strata="g"))
    assert found.index.names == ["first", "second", "vote"]
    assert found.index.is_monotonic_increasing
    first, second = ((poll.vote[poll.g == g] == "z") * 1.0 for g in "ac")
    expected = first.mean() - second.mean(), np.hypot(first.sem(), second.sem())
    assert tuple(found.loc["a", "c", "z"][:2]) == pytest.approx(expected)


@pytest.mark.parametrize("method", [None, "jkn", "bootstrap"])
def test_medians_of_independent_domains(poll, method):
    given = {"values": "y", "stat": "median", "by": "g", "design": SampleDesign(strata="g")}
    if method is not None:
        seeded = {"rng": 0, "n": 2000} if method == "bootstrap" else {}
        given["replicates"] = poll.calib.replicates(method, design=given.pop("design"), **seeded)
    each, found = poll.calib.estimate(**given), poll.calib.compare(**given).loc["a", "b"]
    assert found.se == pytest.approx(
        np.hypot(*each.se[:2]), rel=0.05 if method == "bootstrap" else 1e-9
    )


def test_draws_are_compared_by_rubins_rules(poll):
    draws = pd.DataFrame(np.random.default_rng(0).uniform(1, 3, (120, 5)))
    gaps = draws.mul(poll.y, axis=0).groupby(poll.g).sum().diff(-1).loc["a"]
    found = poll.calib.compare("y", by="g", weight=WeightDraws(draws), census=True).loc["a", "b"]
    assert (found.difference, found.se**2) == pytest.approx((gaps.mean(), 1.2 * gaps.var()))
    assert found.p == pytest.approx(2 * stats.t.sf(abs(found.difference) / found.se, 4))


@pytest.mark.parametrize(
    "call",
    [
        lambda df: df.calib.compare("y"),
        lambda df: df.calib.compare("vote", stat="share", by="g", interval="beta"),
        lambda df: df.calib.estimate("y", stat="mean", interval="logit"),
        lambda df: df.calib.estimate("y", design="psu"),
        lambda df: pd.DataFrame({"g": range(1001)}).calib.compare(by="g"),
    ],
)
def test_questions_without_an_answer(poll, call):
    with pytest.raises(pdcalib.InputError):
        call(poll)


def test_figures_that_were_calibrated_to_one_value_do_not_differ(poll):
    totals = pd.Series(
        np.tile([50, 30, 20], 3),
        pd.MultiIndex.from_product([[*"abc"], [*"xyz"]], names=["g", "vote"]),
    )
    given = {
        "stat": "share",
        "by": "g",
        "weight": poll.calib.fit(totals, weight="y", design=SIMPLE),
    }
    assert (poll.calib.compare("vote", **given).p == 1).all()
    found = poll.calib.estimate("vote", **given)
    np.testing.assert_allclose(found[["ci_low", "ci_high"]].T, [totals / 100] * 2, atol=1e-6)


@pytest.mark.parametrize("expanded", [False, True])
def test_many_calibrated_differences_at_once(poll, expanded, monkeypatch):
    df = poll.assign(d=np.arange(120) % 5)
    fit = df.calib.fit([{"vote": {"x": 50, "y": 60, "z": 70}}, {"y": 4000}], design=SIMPLE)
    signs = {(a, b): 1.0 * (df.d == a) - (df.d == b) for a in range(5) for b in range(a + 1, 5)}
    expected = [df.calib.estimate(df.y * own, weight=fit).se.item() for own in signs.values()]
    monkeypatch.setattr(linearisation, "_worth_expanding", lambda *_: expanded)
    np.testing.assert_allclose(df.calib.compare("y", by="d", weight=fit).se, expected)
