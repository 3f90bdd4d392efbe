import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pdcalib import AnyOf, CalibWarning, InputError, Numeric, Question, SampleDesign, Suppress


@pytest.fixture(scope="module")
def tracker():
    rng, size = np.random.default_rng(3), 3000
    df = pd.DataFrame({"wave": rng.integers(0, 4, size), "sex": rng.choice([*"FM"], size)})
    rate = np.array([0.4, 0.55, 0.52, 0.42])[df.wave] + 0.05 * (df.sex == "F")
    df["yes"], df["w"] = rng.random(size) < rate, rng.uniform(1, 3, size)
    return df.assign(y=rng.normal(5 * rate, 2), web=rng.random(size) < rate, psu=df.index // 10)


def wald(df, values, first, second):
    """The difference of two weighted means over its standard error, clustered by PSU."""
    means = [np.average(values[own], weights=df.w[own]) for own in (first, second)]
    one, other = (
        df.w * own * (values - mean) / df.w[own].sum()
        for own, mean in zip((first, second), means, strict=True)
    )
    by_psu = (one - other).groupby(df.psu).sum()
    return (means[0] - means[1]) / (np.sqrt(len(by_psu)) * by_psu.std())


def arrows(scores, level):
    """Holm's method."""
    p, found = 2 * stats.norm.sf(np.abs(scores)), [""] * len(scores)
    for rank, own in enumerate(np.argsort(p)):
        if p[own] * (len(p) - rank) >= 1 - level:
            break
        found[own] = "▲" if scores[own] > 0 else "▼"
    return found


@pytest.mark.parametrize("level", [0.8, 0.95, 0.99, 0.9999])
def test_arrows_against_the_rest_and_the_previous_wave(tracker, level):
    df, side = tracker, [Question("yes"), Numeric("y")]
    given = {"weight": "w", "psu": "psu", "letters": True, "level": level, "interval": "normal"}
    top = ["wave", "sex", AnyOf(["web"], name="Mode")]
    rest = df.calib.tabulate(side, top, against="rest", **given).letters
    previous = df.calib.tabulate(side, ("sex", "wave"), against="previous", **given).letters
    for line, values in {("yes", True): 1.0 * df.yes, ("y", "Mean"): df.y}.items():
        waves = [wald(df, values, df.wave == own, df.wave != own) for own in range(4)]
        sexes, web = (wald(df, values, own, ~own) for own in (df.sex == "F", df.web))
        expected = [arrows(own, level) for own in (waves, [sexes], [-sexes], [web])]
        assert rest.loc[line].tolist() == ["", *np.concatenate(expected)]
        cell = {(s, n): (df.sex == s) & (df.wave == n) for s in "FM" for n in range(4)}
        steps = [wald(df, values, cell[s, n], cell[s, n - 1]) for s, n in cell if n]
        found = arrows(steps, level)
        assert previous.loc[line].tolist() == ["", "", *found[:3], "", *found[3:]]
    assert {"▲", "▼"} <= set(rest.to_numpy().ravel())


def test_a_small_base_is_withheld_and_in_no_test(tracker):
    df = tracker[(tracker.wave != 1) | (tracker.index < 400)]
    small, given = (df.wave == 1).sum(), {"letters": "none", "against": "previous", "level": 0.5}
    for least, withheld in ((small, False), (small + 1, True)):
        table = df.calib.tabulate("yes", "wave", suppress=Suppress(min_base=least), **given)
        assert table.suppressed.any().tolist() == [False, False, withheld, False, False]
    assert set(table.letters["wave"][[1, 2]].to_numpy().ravel()) == {""}
    assert f"its base has fewer than {small + 1} cases" in str(table)
    assert "above or below the column to its left" in str(table)


def test_each_block_has_the_test_of_its_own_two_variables(tracker):
    df = tracker.assign(one="x")
    fit = df.calib.fit(
        df.groupby(["sex", "wave"]).w.sum(), weight="w", design=SampleDesign(psu="psu")
    )
    asked = Question("yes", nets={"n": [True]}, scores={True: 1, False: 0}, where="web")
    table = df.calib.tabulate(
        [asked, "sex"], ["wave", AnyOf(["web"]), "one"], weight=fit, test=True
    )
    expected = df[df.web].calib.independence("yes", "wave", weight=fit)
    assert list(table.tests.index) == [("yes", "wave"), ("yes: Mean", "wave"), ("sex", "wave")]
    assert table.tests.iloc[0, :4].tolist() == pytest.approx(expected.tolist())
    assert "independence for sex: by wave, none is possible." in str(table)


def test_without_weights_the_block_test_is_close_to_pearsons(tracker):
    table = tracker.calib.tabulate("sex", "wave", test=True)
    p = stats.chi2_contingency(pd.crosstab(tracker.sex, tracker.wave)).pvalue
    assert table.tests.p.item() == pytest.approx(p, abs=0.002)
    assert f"by wave, p = {table.tests.p.item():.3f}." in str(table)
    with pytest.warns(CalibWarning, match="Merge the rare classes"):
        table = tracker.head(25).calib.tabulate("sex", "wave", test=True, interval="beta")
    assert "in doubt, as the cells have few cases" in str(table)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"against": "rest"}, "needs letters=True"),
        ({"against": "last", "letters": True}, "not one of"),
        ({"against": "rest", "letters": True, "stat": "total"}, "not for totals"),
        ({"test": True, "stat": "total", "values": "y"}, "without values="),
        ({"test": True, "census": True}, "no census or draws"),
        ({"test": True, "columns": None}, "in both index= and columns="),
    ],
)
def test_faults_are_named(tracker, given, message):
    with pytest.raises(InputError, match=message):
        tracker.calib.tabulate("yes", **{"columns": "wave"} | given)


@pytest.mark.parametrize("edit", ["column", "nothing"])
def test_a_fit_keeps_nothing_that_an_edited_banner_outdates(edit):
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.integers(0, 4, (3000, 3)), columns=["q", "region", "group"])
    totals = {"region": {0: 900, 1: 800, 2: 700, 3: 600}}
    given = {"index": "q", "columns": ["region", "group"], "letters": True, "interval": "t"}
    used, fresh = df.calib.fit(totals), df.calib.fit(totals)
    df.calib.tabulate(weight=used, **given)
    if edit == "column":
        df.loc[df.q == 0, "group"] = 3
    tables = [df.calib.tabulate(weight=fit, **given).cells for fit in (used, fresh)]
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def test_tables_add_nothing_to_a_pickled_fit():
    df = pd.DataFrame(np.random.default_rng(0).integers(0, 2, (3000, 2)), columns=["q", "sex"])
    fit = df.calib.fit({"sex": {0: 1000, 1: 2000}})
    df.calib.estimate("q", weight=fit)
    before = len(pickle.dumps(fit))
    df.calib.tabulate("q", "sex", weight=fit, letters=True)
    assert len(pickle.dumps(fit)) < 1.01 * before
