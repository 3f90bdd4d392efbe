"""`balance`, against plain pandas."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from oracles import random_survey, sums

from pdcalib import InputError, Means, Nonresponse, Shares, Totals

AGES = {0: 0.2, 1: 0.3, 2: 0.5}


@pytest.fixture
def df():
    df = random_survey(0, 80, 2)
    return df.assign(responded=df.hh % 4 > 0, age=df.age.mask(df.index % 9 == 0, 99))


def test_margins_that_were_fitted_and_others(df):
    sexes = sums(df, df.true, "sex")
    fit = df.calib.fit(sexes, weight="d", household="hh", steps=[Nonresponse("responded")])
    others = [Shares({"age": AGES}), Means({"income": 3e4}), Totals(3e4 * sexes.sum(), of="income")]
    table = df.calib.balance([sexes, *others, 5], weight=fit, as_missing=[99]).table
    assert table.loc["sex", "smd_after"].abs().max() < 1e-8
    kept = df[df.responded].assign(w=fit.weights, one=1.0)
    answered, target = kept[kept.age < 99], pd.Series(AGES)
    found = [sums(answered, answered[w], "age") / answered[w].sum() for w in ("one", "d", "w")]
    found += [(own - target) / np.sqrt(target * (1 - target)) for own in found[1:]]
    np.testing.assert_allclose(table.loc["age"], np.column_stack([target, *found]))
    means = [np.average(kept.income, weights=kept[w]) for w in ("one", "d", "w")]
    spread = np.sqrt(np.cov(kept.income, aweights=kept.d, ddof=0))
    expected = [3e4, *means, *((own - 3e4) / spread for own in means[1:])]
    np.testing.assert_allclose(table.loc[["mean income", "income"]], [expected] * 2)
    assert len(table) == 7


def test_households_by_area(df):
    homes = df.drop_duplicates("hh")
    totals = sums(homes, homes.true, ["area", "tenure"])
    found = df.calib.balance(household_totals=totals, household="hh", by="area", weight="d")
    for name, own in {
        "target": totals,
        "weighted": sums(homes, homes.d, ["area", "tenure"]),
    }.items():
        np.testing.assert_allclose(found.table[name], own / own.groupby("area").transform("sum"))
    assert found.table.index.names == ["area", "margin", "level"]


def test_labels_stay_text_and_must_match():
    df = pd.DataFrame({"kind": ["<b>$a$", "<b>$a$", "b"]})
    found = df.calib.balance({"kind": {"<b>$a$": 1, "b": 1}})
    assert "&lt;b&gt;" in found._repr_html_()
    figure = found.plot()
    assert [own.get_text() for own in figure.axes[0].get_yticklabels()] == [
        "kind: <b>$a$",
        "kind: b",
    ]
    np.testing.assert_allclose(figure.axes[0].collections[1].get_offsets()[:, 0], [1 / 3, -1 / 3])
    plt.close(figure)
    with pytest.raises(InputError, match="no total for 'b'"):
        df.calib.balance({"kind": {"<b>$a$": 1, "c": 1}})


@pytest.mark.parametrize("shift", [0, 1.7e9])
def test_a_constant_added_to_a_column_changes_no_standardised_difference(shift):
    rng = np.random.default_rng(0)
    df = pd.DataFrame(
        {"y": rng.integers(1, 90, 800), "g": [0, 1] * 400, "d": rng.uniform(1, 3, 800)}
    )
    moved = df.assign(y=df.y + shift)
    for margin, part in [
        (Means({"y": 40 + shift}), df),
        (Means({"g": {0: 40 + shift}}, of="y", partial=True), df[df.g == 0]),
        (Totals((40 + shift) * df.d.sum(), of="y"), df),
    ]:
        sd = np.sqrt(np.cov(part.y, aweights=part.d, ddof=0))
        smd = moved.calib.balance(margin, weight="d", base="d").table.smd_after.item()
        assert smd == pytest.approx((np.average(part.y, weights=part.d) - 40) / sd, rel=1e-4)
