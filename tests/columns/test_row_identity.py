"""Weights stay on their rows, whatever pandas does between the fit and the figure."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import workloads
from oracles import random_survey, sums

import pdcalib
from pdcalib import Factors, InputError, Replicates, Totals, WeightDraws

# Each step takes the frame and `truth`, the fitted position of each row, which pdcalib never sees.


def on_rows(step):
    def both(df, truth, rng):
        moved = step(df.assign(truth=truth), rng)
        return moved.drop(columns="truth"), moved.truth.to_numpy()

    return both


def any_column(df, rng):
    return rng.choice(df.columns.drop("truth"))


def recode(df, rng):
    name = rng.choice([c for c in ("sex", "age", "tenure") if c in df] or ["kept"])
    codes = pd.factorize(df[name], sort=True)[0]
    labels = df[name].drop_duplicates().sort_values().to_numpy()
    options = [labels[::-1][codes], labels[codes.clip(max=1)], [f"class {c}" for c in codes]]
    return df.assign(**{name: options[rng.integers(3)]})


def retype(df, rng):
    name = rng.choice([c for c in ("hh", "sex", "age", "id") if c in df] or ["kept"])
    return df.astype({name: [str, "category", object][rng.integers(3)]})


def through_parquet(df, rng):
    buffer = io.BytesIO()
    df.to_parquet(buffer, index=bool(rng.integers(2)))
    return pd.read_parquet(buffer)


def merge(df, rng):
    key, copies = any_column(df, rng), rng.integers(1, 3)
    other = pd.concat([df[[key]].drop_duplicates().sample(frac=1, random_state=rng)] * copies)
    return df.merge(other, how=rng.choice(["inner", "left", "right"]))


def split_and_stack(df, rng):
    chosen = rng.random(len(df)) < 0.5
    return pd.concat([df[chosen], df[~chosen]], ignore_index=bool(rng.integers(2)))


LABEL_KEEPING = [
    lambda df, rng: df[rng.random(len(df)) < 0.8],
    lambda df, rng: df[df[(c := any_column(df, rng))] != df[c].iloc[0]],
    lambda df, rng: df.iloc[rng.integers(3) : len(df) - rng.integers(3)],
    lambda df, rng: df.sort_values(any_column(df, rng), ascending=False, kind="stable"),
    lambda df, rng: df.sample(frac=0.9, replace=bool(rng.integers(2)), random_state=rng),
    lambda df, rng: df.assign(extra=rng.random(len(df))),
    retype,
]
OTHERS = [
    lambda df, rng: df.reset_index(drop=True),
    lambda df, rng: df.sort_values(any_column(df, rng), ignore_index=True),
    lambda df, rng: df.assign(id=np.arange(len(df))),
    lambda df, rng: df.drop(columns={any_column(df, rng)} - {"kept"}),
    recode,
    through_parquet,
    merge,
    split_and_stack,
]


def made(kind):
    """A frame, and everything that can be made from it."""
    df = random_survey(kind, 30).drop(columns=["area", "true"]).assign(kept=1)
    given = {"household": "hh", "weight": "d"}
    if kind % 4 == 1:
        df, given = df[["sex", "age", "tenure", "kept"]], {}
    elif kind % 4 == 2:
        df = df.assign(id=np.arange(len(df)))
    elif kind % 4 == 3:
        df, given = df[["sex", "age", "kept"]].sort_values(["sex", "age"], ignore_index=True), {}
    totals = [df.groupby(c).size() * 9 for c in ("sex", "age")]
    totals = [Totals(totals[0] * [0.8, 1.2], se=3), Totals(totals[1][:1], partial=True)]
    exact = [Totals(margin.x, partial=margin.partial) for margin in totals]
    replicates = df.calib.replicates("jk1", **given)
    fit = df.calib.fit(exact, **given)
    refitted = df.calib.fit(exact, **given, replicates=replicates)
    return df, fit, refitted, df.calib.draw_weights(totals, **given, draws=3, rng=0)


def check_publishing(df, truth, rng, fit, refitted, draws):
    """By one way of publishing. The figures come from plain arrays and the true positions."""
    w, way = fit.weights.to_numpy()[truth], rng.integers(6)
    # Rows that nothing tells apart may swap replicates, so values follow the weight.
    y = pd.Series(np.sin(w.round(6) * 1e3), df.index)
    if way == 0:
        found, expected = df.calib.estimate(y, weight=fit).estimate, w @ y
    elif way == 1:
        found, expected = df.calib.crosstab("kept", values=y, weight=fit).iloc[0], w @ y
    elif way == 2:
        found, expected = df.calib.inverse_factor(fit), 1 / fit.factors.to_numpy()[truth]
    elif way == 3:
        drawn = df.assign(expected=w).calib.sample(3, weight=fit, rng=0)
        found, expected = drawn.sample_weight * drawn.inclusion_probability, drawn.expected
    elif way == 4:
        found = df.calib.estimate(y, weight=draws, census=True).estimate
        expected = (y.to_numpy() @ draws.weights.to_numpy()[truth]).mean()
    else:
        given = {"weight": refitted} if rng.integers(2) else {"weight": pd.Series(w, df.index)}
        found = df.calib.estimate(y, **given, replicates=refitted.replicates).se
        repeated = y.to_numpy() @ refitted.replicates.weights.to_numpy()[truth]
        expected = np.sqrt((1 - 1 / len(repeated)) * ((repeated - w @ y) ** 2).sum())
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-5)


@pytest.mark.extended
@pytest.mark.parametrize("kind", range(4))
def test_any_chain_of_steps_gives_the_right_figure_or_is_refused(kind):
    rng, answered = np.random.default_rng(kind), 0
    start, *results = made(kind)
    for _ in range(120):
        df, truth, steps = start, np.arange(len(start)), [*LABEL_KEEPING, *OTHERS]
        chain = rng.integers(len(steps), size=rng.integers(1, 5))
        for step in chain:
            after = on_rows(steps[step])(df, truth, rng)
            df, truth = after if len(after[0]) > 5 else (df, truth)
        try:
            check_publishing(df, truth, rng, *results)
            answered += 1
        except InputError as error:
            said = str(error)
            assert "renumbered" in said
            assert chain.max() >= len(LABEL_KEEPING)
    assert answered > 30


def test_a_renumbered_frame_gets_its_own_weights_where_a_column_identifies_rows():
    df = pd.DataFrame({"sex": list("FFMM"), "y": [1.0, 2, 3, 4]})
    fit = df.calib.fit({"sex": {"F": 200, "M": 20}})
    men = df[df.sex == "M"].reset_index(drop=True)
    assert men.calib.estimate(weight=fit).estimate.item() == pytest.approx(20)
    with pytest.raises(InputError, match="renumbered"):
        men[["sex"]].calib.estimate(weight=fit)


@pytest.mark.parametrize("advice", ["join", "ids"])
def test_the_errors_advice_carries_a_fit_through_a_merge(advice):
    df = random_survey(1)
    df = df.assign(row=range(len(df))) if advice == "ids" else df
    fit = df.calib.fit(sums(df, df.true, "age"), weight="d")
    other = pd.DataFrame({"age": [2, 0], "stage": ["old", "young"]})
    with pytest.raises(InputError, match=r"df.join\(other.set_index\(key\), on=key\)"):
        df.drop(columns="row", errors="ignore").merge(other).calib.crosstab("stage", weight=fit)
    merged = df.merge(other) if advice == "ids" else df.join(other.set_index("age"), on="age")
    table = merged.calib.crosstab("stage", weight=fit).total
    np.testing.assert_allclose(table[["young", "old"]], sums(df, df.true, "age")[[0, 2]])


@pytest.mark.parametrize("pickled", [False, True])
def test_recoding_and_filtering_keep_working_without_any_id(pickled):
    df, margins = workloads.poll(2000)
    fit = df.calib.fit(margins)
    fit = pickle.loads(pickle.dumps(fit)) if pickled else fit
    recoded = df.assign(age=np.where(df.age == "age0", "young", "old"))
    for frame in (recoded, recoded[df.sex == "sex1"], df.loc[df.sex == "sex1", ["age", "edu"]]):
        found = frame.calib.crosstab("age", weight=fit).total
        np.testing.assert_allclose(found, sums(frame, fit.weights, "age"))


def test_a_few_columns_of_a_filtered_frame_are_enough_if_they_vary():
    df = random_survey(0, 200)
    fit = df.calib.fit(sums(df, df.true, "sex"), household="hh", weight="d")
    shared = df.loc[df.hh.duplicated(keep=False), ["tenure", "income"]]
    found = shared.calib.crosstab("tenure", weight=fit).total
    np.testing.assert_allclose(found, sums(shared, fit.weights, "tenure"))


def test_rows_that_were_never_fitted_are_refused(people):
    fit = people.calib.fit({"sex": {"F": 6, "M": 7}})
    for ignore_index in (False, True):
        both = pd.concat([people, people[:2].assign(income=1.5)], ignore_index=ignore_index)
        with pytest.raises(InputError, match="new fit"):
            both.calib.estimate("income", weight=fit)


def test_labels_forced_onto_other_rows_are_seen_through(people):
    fit = people.calib.fit({"sex": {"F": 6, "M": 7}})
    with pytest.raises(InputError, match="renumbered"):
        people.sort_values("sex").set_axis(people.index).calib.crosstab("sex", weight=fit)


def test_a_design_follows_its_rows_through_a_renumbering():
    df = random_survey(2, 12, 3)
    df["y"] = np.random.default_rng(0).random(len(df))
    fit = df.calib.fit(sums(df, df.true, "age"), weight="d")
    moved = df.sort_values("y", ignore_index=True)
    for frame in (df, moved):
        frame["cluster"] = frame.hh // 2
    found, expected = (
        frame.calib.estimate("y", weight=fit, strata="area", psu=frame.cluster)
        for frame in (moved, df)
    )
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize("wrap", ["replicates", "draws"])
def test_weights_from_the_frames_own_columns_follow_their_rows(wrap):
    df = random_survey(3)
    columns = df.calib.replicates("bootstrap", weight="d", n=8, rng=0).weights
    df = df.join(columns.replace(0, np.nan))
    men = df[df.sex == "M"].reset_index(drop=True)
    repeated = columns[df.sex == "M"].sum()
    if wrap == "draws":
        found = men.calib.estimate(weight=WeightDraws(columns), census=True).estimate
        assert found.item() == pytest.approx(repeated.mean())
        with pytest.warns(pdcalib.CalibWarning, match="renumbered"):
            men[["sex"]].calib.estimate(weight=WeightDraws(columns), census=True)
    else:
        found = men.calib.estimate(weight="d", replicates=Replicates(columns, "bootstrap")).se
        assert found.item() == pytest.approx(np.sqrt(((repeated - men.d.sum()) ** 2).sum() / 7))


def test_draws_of_an_undercount_know_their_rows(people):
    draws = people.calib.draw_undercount(whole=Factors(0.1, se=0.01), household="hh", rng=0)
    with pytest.raises(InputError, match="renumbered"):
        people[people.sex == "M"][["sex"]].reset_index(drop=True).calib.estimate(weight=draws)


@pytest.mark.parametrize("as_series", [False, True])
def test_a_fit_does_not_follow_later_edits(as_series):
    df = pd.DataFrame({"hh": [0, 0, 1, 2, 3, 3, 4, 5], "sex": list("FMFMFFMM"), "d": 1.0})
    totals, ids = pd.Series({"F": 10.0, "M": 20.0}).rename_axis("sex"), df.hh.copy()
    fit, before = df.calib.fit(totals, household=ids if as_series else "hh", weight="d"), df.copy()
    df.loc[2, ["hh", "d"]], ids.iloc[2], totals.iloc[0] = 5, 5, 99
    assert fit.weights[df.sex == "F"].sum() == pytest.approx(10)
    assert fit.controls.target.tolist() == [10, 20]
    assert fit.household_weights.index.tolist() == list(range(6))
    pd.testing.assert_frame_equal(fit.roster[list(before)], before)


@pytest.mark.parametrize("as_index", [False, True])
def test_ids_that_were_issued_again_do_not_vouch_for_other_rows(as_index):
    def wave(seed):
        df = random_survey(seed, 60)[["sex", "age", "d"]][:100]
        df = df.assign(id=[f"R{i:03}" for i in range(100)])
        return df.set_index("id") if as_index else df

    first = wave(0)
    fit = first.calib.fit({"sex": {"F": 800, "M": 200}}, weight="d")
    with pytest.raises(InputError, match="'sex', 'age', 'd' changed"):
        wave(1).calib.crosstab("sex", weight=fit)
    overwritten = first.assign(d=fit.weights)[first.age > 0]
    found = overwritten.calib.crosstab("sex", weight=fit).total
    np.testing.assert_allclose(found, overwritten.groupby("sex").d.sum())
