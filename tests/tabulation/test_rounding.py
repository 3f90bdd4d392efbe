import numpy as np
import pandas as pd
import pytest

from pdcalib import AnyOf

SIDE = ["a", "b", ("a", "c"), "d", "broad"]
BANNER = ["b", "a", "e", ("e", "c")]


def frame(seed):
    rng = np.random.default_rng(seed)
    rows = int(rng.choice([25, 80, 600]))
    df = pd.DataFrame({name: rng.integers(0, rng.integers(2, 6), rows) for name in "abcde"})
    return df.assign(
        broad=df.d // 2, w=rng.lognormal(1, 1, rows), b=df.b.where(rng.random(rows) > 0.1)
    )


@pytest.mark.extended
@pytest.mark.parametrize("seed", range(12))
def test_counts_add_up_and_a_total_has_one_value(seed):
    df, given = frame(seed), {"weight": "w", "stat": "total", "census": True}
    exact = df.calib.tabulate(SIDE, BANNER, **given).estimates
    table = df.calib.tabulate(SIDE, BANNER, **given, round_to=5)
    found = table.estimates
    assert (found % 5 == 0).all(axis=None)
    assert ((found - exact).abs() < 10).all(axis=None)
    assert ((found - exact).abs() < 5).mean(axis=None) > 0.99
    assert (found[exact == 0].fillna(0) == 0).all(axis=None)
    bases = table.bases.xs("weighted", level="base")
    assert (bases.nunique() == 1).all()
    assert bases.iloc[0, 0] == 5 * round(df.w.sum() / 5)
    assert (found.groupby("variable", sort=False).sum() == bases).all(axis=None)
    assert (found.T.groupby("variable").sum().nunique() == 1).all()
    np.testing.assert_array_equal(found.loc["a"]["b"], found.loc["b"]["a"].T)
    np.testing.assert_array_equal(found.loc["a"]["All"].T, bases[:1]["a"])
    np.testing.assert_array_equal(
        found.loc["a / c"].groupby(lambda label: label[0]).sum(), found.loc["a"]
    )
    np.testing.assert_array_equal(
        found.loc["d"].groupby(lambda d: d // 2).sum(), found.loc["broad"]
    )
    shuffled = df.sample(frac=1, random_state=0).calib.tabulate(SIDE, BANNER, **given, round_to=5)
    assert shuffled.estimates.equals(found)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("skipna", [False, True])
def test_each_block_of_shares_makes_100(seed, skipna):
    df, given = frame(seed), {"weight": "w", "census": True, "skipna": skipna}
    table = df.calib.tabulate(SIDE, BANNER, **given, round_to=0.01)
    percent = (100 * table.estimates).round(9)
    assert (percent.fillna(0) % 1 == 0).all(axis=None)
    assert (percent.groupby("variable").sum(min_count=1).fillna(100) == 100).all(axis=None)
    assert not ((table.cells.estimate - table.cells.unrounded).abs() >= 0.01).any()
    np.testing.assert_array_equal(
        percent.loc["d"].groupby(lambda d: d // 2).sum(), percent.loc["broad"]
    )
    bases = table.bases.loc["a", "weighted"]
    assert bases["e"].sum() == bases["All"].item() == round(df.w.sum())


def test_answers_that_overlap_add_up_across_only(survey):
    question = AnyOf(["car", "bus"], name="Travel")
    given = {"weight": "w", "skipna": True, "stat": "total", "round_to": 100}
    table = survey.calib.tabulate([question, "tenure"], "region", **given)
    assert table.estimates["region"].sum(axis=1).tolist() == table.estimates["All", "All"].tolist()
    assert (
        table.estimates.loc["tenure"].sum().tolist()
        == table.bases.loc["tenure", "weighted"].tolist()
    )
    shares = survey.calib.tabulate(question, "region", weight="w", round_to=0.01).cells
    np.testing.assert_allclose(shares.estimate, shares.unrounded.round(2))


def test_amounts_of_both_signs_and_means(survey):
    df = survey.assign(gain=survey.income - 27)
    given = {"index": ["sex", "age"], "columns": "region", "values": "gain", "weight": "w"}
    found = df.calib.tabulate(**given, stat="total", round_to=1000).estimates
    assert found.loc["sex"].sum().equals(found.loc["age"].sum())
    means = df.calib.tabulate(**given, stat="mean", round_to=0.5).cells
    np.testing.assert_allclose(means.estimate, (2 * means.unrounded).round() / 2)


@pytest.mark.parametrize(("total", "shown"), [(1, "0.333"), (0.01, "0.00333"), (100, "33.3")])
def test_bases_of_relative_weights_keep_their_digits(total, shown):
    df = pd.DataFrame({"sex": [*"FM"] * 150, "age": np.repeat([*"abc"], 100), "w": total / 300})
    table = df.calib.tabulate("sex", "age", weight="w", round_to=0.01)
    bases = table.bases.loc[("sex", "weighted"), "age"]
    np.testing.assert_allclose(bases, total / 3, atol=total / 1000)
    assert bases.sum() == pytest.approx(total)
    assert shown in str(table).split()
