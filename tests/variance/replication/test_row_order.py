"""Replicates stay on their rows when a sort renumbers rows that are alike to the weighting."""

import pickle

import numpy as np
import pandas as pd
import pytest

from pdcalib import InputError, Replicates, SampleDesign, Totals

SEXES = {"sex": {"F": 1300, "M": 1100}}


@pytest.fixture(scope="module")
def df():
    rng, rows = np.random.default_rng(0), np.arange(240)
    strata = {"sex": np.where(rows < 120, "F", "M"), "zone": rows // 24, "block": rows // 4}
    return pd.DataFrame({**strata, "w": 10.0, "y": rng.normal(size=240)})


def by_hand(frame, weights, replicates):
    """The error of the total of y, in a frame that still has the labels that the rows had."""
    deviations = replicates.weights.sub(weights, axis=0).mul(frame.y, axis=0).sum()
    return np.sqrt(np.sum(replicates.scale * deviations**2))


@pytest.mark.parametrize("method", ["sdr", "bootstrap", "jk1", "jkn", "brr", "fay"])
@pytest.mark.parametrize("within", ["sex", "block"])
def test_every_method_follows_its_rows(df, method, within):
    strata = None if method in ("jk1", "sdr", "bootstrap") else "sex"
    seed = {"rng": 0} if method in ("bootstrap", "brr", "fay") else {}
    base = df.calib.replicates(method, weight="w", strata=strata, **seed)
    fit = df.calib.fit(SEXES, weight="w", replicates=base)
    moved = df.sort_values([within, "y"], ignore_index=True)
    se = moved.calib.estimate("y", weight="w", replicates=base).se.item()
    assert se == pytest.approx(by_hand(df, df.w, base))
    for fitted in (fit, moved.calib.fit(SEXES, weight="w", replicates=base)):
        se = moved.calib.estimate("y", weight=fitted).se.item()
        assert se == pytest.approx(by_hand(df, fit.weights, fit.replicates))


@pytest.mark.parametrize("within", ["sex", "block"])
@pytest.mark.parametrize("then", ["nothing", "filter", "new ids"])
def test_rows_that_cannot_be_told_apart_are_refused(df, within, then):
    df = df.assign(y=np.sign(df.y))
    df = df.assign(id=range(240)) if then == "new ids" else df
    fit = df.calib.fit(SEXES, weight="w", replicates="sdr")
    moved = df.sort_values([within, "y"], ignore_index=True)
    moved = {"filter": moved[moved.zone > 0], "new ids": moved.assign(id=range(240))}.get(
        then, moved
    )
    with pytest.raises(InputError, match="cannot find its rows"):
        moved.calib.estimate("y", weight=fit)


@pytest.mark.parametrize("options", [{"household": "block"}, {"design": SampleDesign(psu="block")}])
def test_clusters_need_no_id_for_their_members(df, options):
    df = df.assign(y=np.sign(df.y))
    fit = df.calib.fit(SEXES, weight="w", replicates="sdr", **options)
    se = df.sort_values(["block", "y"], ignore_index=True).calib.estimate("y", weight=fit).se.item()
    assert se == pytest.approx(by_hand(df, fit.weights, fit.replicates))


def test_draws_wrapped_columns_and_pickles_follow_their_rows(df):
    base = df.calib.replicates("sdr", weight="w")
    draws = df.calib.draw_weights(Totals(SEXES, se=9), weight="w", replicates=base, draws=2, rng=0)
    wrapped = df.calib.fit(SEXES, weight="w", replicates=Replicates(base.weights))
    pickled = pickle.loads(pickle.dumps(df.calib.fit(SEXES, weight="w", replicates=base)))
    moved = df.sort_values(["block", "y"], ignore_index=True)
    for weight in (draws, wrapped, pickled):
        pd.testing.assert_frame_equal(*(f.calib.estimate("y", weight=weight) for f in (moved, df)))


def test_filters_and_edits_that_keep_the_labels_need_no_id(df):
    rng = np.random.default_rng(1)
    df = df.assign(y=np.sign(df.y), age=rng.integers(5, size=240))
    fit = df.calib.fit(SEXES, weight="w", replicates="sdr")
    edited = df.assign(y=df.y.mask(rng.random(240) < 0.2, 1.0))[df.age > 0]
    narrow = df.loc[df.sex == "M", ["sex", "w"]].assign(z=rng.normal(size=120))
    reversed_scale = df.assign(y=-df.y).sample(frac=0.4, random_state=0)[["sex", "w", "age", "y"]]
    for frame, name in ((edited, "y"), (narrow, "z"), (reversed_scale, "y")):
        se = frame.calib.estimate(name, weight=fit).se.item()
        frame = frame.assign(y=frame[name])
        assert se == pytest.approx(by_hand(frame, fit.weights, fit.replicates))


@pytest.mark.parametrize("column", ["answer", "y"])
def test_a_small_group_may_be_recoded(df, column):
    df = df.assign(id=range(240), answer=(df.y > 0).astype(int))
    df = df[["id", "sex", "zone", "w", column]]
    fit = df.calib.fit(SEXES, weight="w", replicates="sdr")
    group = df[df.zone == 3]
    group = group.assign(**{column: 1 - group[column].round()})
    se = group.calib.estimate(column, weight=fit).se.item()
    assert se == pytest.approx(by_hand(group.assign(y=group[column]), fit.weights, fit.replicates))


@pytest.mark.parametrize("factor", [-1, 100])
def test_a_recoding_does_not_hide_a_sort_before_a_filter(df, factor):
    df = df.assign(y=np.sign(df.y))
    fit = df.calib.fit(SEXES, weight="w", replicates="sdr")
    moved = df.sort_values(["block", "y"], ignore_index=True).query("zone > 0")
    with pytest.raises(InputError, match="cannot find its rows"):
        moved.assign(y=moved.y * factor).calib.estimate("y", weight=fit)
