"""Labels, scales and levels are settled from the whole input, or the user is told."""

import numpy as np
import pandas as pd
import pytest
from oracles import sums

import pdcalib
from pdcalib import Agree, CalibWarning, InputError, Means, Shares, Totals

USERS = pd.DataFrame({"a": np.arange(400) % 2 == 0, "b": np.arange(400) < 8})
BIG = 2**60


def share(weights, rows):
    return weights[rows].sum() / weights.sum()


@pytest.mark.parametrize(
    ("a", "b"), [(62, 0.9), (0.62, 0.009), ("62%", "0.9%"), ("62%", 0.009), (62, "0.9%")]
)
def test_one_margin_of_partial_shares_has_one_scale(a, b):
    w = USERS.calib.rake(Shares({"a": {True: a}, "b": {True: b}}, partial=True))
    assert (share(w, USERS.a), share(w, USERS.b)) == pytest.approx((0.62, 0.009))


def test_proportions_beside_percentages_are_queried():
    percentages = Shares({"a": {True: 62, False: 38}})
    with pytest.warns(CalibWarning, match=r'0.9 is 90%.*write "0.9%" or "90%"'):
        USERS.calib.rake([percentages, Shares({"b": {True: 0.9}}, partial=True)])
    w = USERS.calib.rake([percentages, Shares({"b": {True: "0.9%"}}, partial=True)])
    assert share(w, USERS.b) == pytest.approx(0.009)


def test_standard_errors_with_percent_signs_follow_small_percentages():
    given = {"a": {True: 62}, "b": {True: 0.9}}
    signed, plain = (USERS.calib.rake(Shares(given, partial=True, se=se)) for se in ("0.5%", 0.5))
    np.testing.assert_allclose(signed, plain)


@pytest.mark.parametrize(
    ("ours", "other", "theirs"),
    [("1.1", "1.2", "1.10"), ("1", "2", "01"), (1234567.8, 5.5, 1234567.9)],
)
def test_labels_that_differ_stay_apart(ours, other, theirs):
    df = pd.DataFrame({"c": [ours, ours, other, other]})
    w = df.calib.rake({"c": {ours: 8, other: 12, theirs: 0}})
    assert w.tolist() == pytest.approx([4, 4, 6, 6])


def test_a_total_does_not_go_to_a_code_that_is_the_same_number():
    df = pd.DataFrame({"c": ["1.1", "1.2"]})
    with pytest.raises(pdcalib.InfeasibleError, match=r"c=1\.10"):
        df.calib.rake(Totals({"c": {"1.10": 100}}, partial=True))
    assert df.calib.rake({"c": {1.1: 2, 1.2: 3}}).tolist() == pytest.approx([2, 3])
    single = df.astype("float32")
    assert single.calib.rake({"c": {1.1: 2, "1.20": 3}}).tolist() == pytest.approx([2, 3])


def test_large_ids_keep_every_digit_beside_a_missing_label():
    df = pd.DataFrame({"id": [BIG + 1, BIG + 1, BIG + 2, BIG + 2], "c": list("xxyy")})
    crossed = {(BIG + 1, "x"): 8, (BIG + 2, "y"): 12, (None, "y"): 0}
    for totals in ({"id": {BIG + 1: 8, BIG + 2: 12, None: 0}}, {("id", "c"): crossed}):
        assert df.calib.rake(
            [totals, df.groupby(["id", "c"]).size() * [4, 6]]
        ).sum() == pytest.approx(20)
        fit = df.calib.fit(totals, by="id")
        assert fit.weights.tolist() == pytest.approx([4, 4, 6, 6])
        assert list(fit.areas.index.dropna()) == list(fit.controls.id[:2]) == [BIG + 1, BIG + 2]


def test_agree_queries_a_column_that_may_hold_many_codes():
    df = pd.DataFrame({"wave": np.arange(120) % 2, "state": np.arange(120) // 4})
    with pytest.warns(CalibWarning, match="30 whole numbers could also be class codes"):
        df.calib.rake(Agree("wave", on="state"))
    df.calib.rake(Agree("wave", of="state"))


POLL = pd.DataFrame({"sex": ["F", "M"] * 50, "age": ["y"] * 20 + ["o"] * 80, "d": 2.0})


@pytest.mark.parametrize("remedy", ["relax", "drop"])
@pytest.mark.parametrize("partial", [False, True])
def test_shares_keep_the_base_total_under_remedies(remedy, partial):
    given = {"sex": {"F": 0.5, "M": 0.45, "X": 0.05}, "age": {"y": 0.4, "o": 0.6}}
    with pytest.warns(CalibWarning, match="Repaired"):
        w = POLL.calib.rake(Shares(given, partial=partial), weight="d", on_infeasible=remedy)
    assert (w.sum(), share(w, POLL.age == "y")) == pytest.approx((200, 0.4))


@pytest.mark.parametrize("distance", ["raking", "linear"])
@pytest.mark.parametrize(
    "margin",
    [Shares({"age": {"y": 0.5, "o": 0.5}}, se=0.05), Means({"x": 0.5}), Means({"x": 0.5}, se=0.05)],
)
def test_soft_shares_and_means_keep_the_base_total_of_each_area(margin, distance):
    df = POLL.assign(x=POLL.age == "y")
    w = df.calib.rake(margin, weight="d", by="sex", distance=distance)
    assert sums(df, w, "sex").tolist() == pytest.approx([100, 100])


@pytest.mark.parametrize("distance", ["raking", "linear", "ml", "chi2"])
@pytest.mark.parametrize("count", [[], [1e7]])
def test_soft_population_totals_weight_a_poll_whatever_the_scale_of_its_base(distance, count):
    df = pd.DataFrame({"sex": ["F"] * 70 + ["M"] * 30, "hh": np.arange(100) ** 2 // 200})
    given = {"totals": [*count, Totals({"sex": {"F": 5e6, "M": 5e6}}, se=2e4)], "household": "hh"}
    fit, scaled = (
        df.assign(d=d).calib.fit(**given, weight="d", distance=distance) for d in (1, 1e5)
    )
    np.testing.assert_allclose(fit.weights, scaled.weights, rtol=1e-7)
    np.testing.assert_allclose(sums(df, fit.weights, "sex"), 5e6, rtol=0.002)
    np.testing.assert_allclose(fit.factors, fit.weights)
    np.testing.assert_allclose(
        *(df.calib.estimate("hh", weight=f).se for f in (fit, scaled)), rtol=1e-6
    )


def test_margins_of_ids_are_refused_before_they_are_expanded():
    rng, n = np.random.default_rng(0), 200_000
    df = pd.DataFrame(
        {"id": range(n), "a": rng.integers(0, 15_000, n), "t": rng.integers(0, 60_000, n)}
    )
    shares = Shares(df.a.value_counts(normalize=True))
    for given in (
        {"totals": shares, "by": "t"},
        {"totals": Agree("id", on=df.a.astype(str))},
        {"totals": shares, "household": "id", "household_totals": n},
    ):
        with pytest.raises(InputError, match=r"the limit is.*an id\?"):
            df.calib.rake(**given)
