"""`ddf.calib.fit` against pandas, with no falling back on a single partition."""

import os
from functools import partial

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from oracles import random_survey, sums

from pdcalib import Agree, CalibError, Collapse, Factors, Means, Pool, Relax, Shares, Totals
from pdcalib.distributed import spanning

pytestmark = pytest.mark.filterwarnings("ignore::pdcalib.CalibWarning")

OWN = {
    "counts": lambda t: t("area", "sex"),
    "ranges": lambda t: Totals(t("area", "sex") * 1.02, within=0.05),
    "soft": lambda t: Totals(t("area", "age"), se=15),
    "shares": lambda t: Shares(t("area", "sex") / t("area")),
    "shares and counts": lambda t: [t("area"), Shares(t("area", "age") / t("area"))],
    "means": lambda t: Means(t("area", of="income") / t("area"), of="income"),
    "amounts": lambda t: Totals(t("area", of="income"), of="income"),
    "factors": lambda t: Factors({"tenure": {"rent": 1.1}}, partial=True),
    "none": lambda t: [],
}
WIDER = {
    "file": lambda t: t("age"),
    "states": lambda t: t("state", "tenure"),
    "partial": lambda t: [Totals(t("state", "age").drop(0, level="age"), partial=True), t("tract")],
    "amounts": lambda t: Totals(t("sex", of="income"), of="income"),
    "range": lambda t: Totals(t("age"), within=0.01),
    "soft": lambda t: Totals(t("age"), se=30),
    "agree": lambda t: Agree("wave", on="sex"),
    "none": lambda t: [],
}
REMEDIES = [
    "raise",
    "skip",
    "drop",
    "relax",
    ["rescale", "relax"],
    Relax("absolute"),
    Relax("squared"),
    [Collapse({"age": [0, 1, 2]}), "relax"],
    [Pool("tract"), "drop"],
]
REFUSALS = "span partitions|cannot be skipped"


def random_case(seed):
    rng = np.random.default_rng(seed)
    df = random_survey(seed, 30, 8).assign(
        state=lambda df: df.area // 4, tract=lambda df: df.area // 2
    )
    df = df.assign(wave=df.hh % 2).sort_values("area", kind="stable", ignore_index=True)
    df["true"] *= rng.choice([1, 1, 1.3, 20 if seed % 7 == 0 else 1])
    own, wider = (list(kinds)[seed % len(kinds)] for kinds in (OWN, WIDER))

    def total(*columns, of=None, weights=df.true):
        return sums(df, weights * (1 if of is None else df[of]), list(columns))

    # In half the cases, an area's own totals ask for far too many of some rows.
    odd = df.true * np.where(
        (df.area == 3) & (df.sex == "F") & (df.age == 1), rng.choice([1, 12]), 1
    )
    margins = [OWN[own](partial(total, weights=odd)), WIDER[wider](total)]
    totals = [m for some in margins for m in (some if isinstance(some, list) else [some])]
    given = {"by": "area", "weight": "d", "household": rng.choice(["hh", None])}
    given["distance"] = str(rng.choice(["raking", "linear", "chi2", "ml"]))
    given["bounds"] = None if seed % 7 == 0 else [None, (0.3, 3)][rng.integers(2)]
    return (
        df,
        totals or [total("area")],
        given | {"on_infeasible": REMEDIES[rng.integers(len(REMEDIES))]},
    )


def in_order(frame):
    keys = frame[[name for name in ("margin", "level", "area", "state", "tract") if name in frame]]
    return frame.iloc[np.lexsort(keys.astype("string").fillna("").to_numpy(str).T)].reset_index(
        drop=True
    )


def compare(seed):
    """Whether there were weights on both sides."""
    df, totals, given = random_case(seed)
    try:
        expected = df.calib.fit(totals, **given)
    except CalibError:
        expected = None
    try:
        fit = dd.from_pandas(df, 3).calib.fit(totals, **given)
        weights, controls, areas = dask.compute(fit.weights, fit.controls, fit.areas)
    except CalibError as error:
        said = str(error)
        assert expected is None or any(own in said for own in REFUSALS.split("|"))
        return False
    np.testing.assert_allclose(weights, expected.weights, rtol=2e-5, atol=1e-5)
    found, wanted = in_order(controls), in_order(expected.controls)
    assert found.status.tolist() == wanted.status.tolist()
    figures = ["target", "before", "after"]
    np.testing.assert_allclose(found[figures], wanted[figures], rtol=2e-5, atol=1e-4)
    areas = areas.set_index("area").sort_index()
    assert list(areas) == list(expected.areas)
    np.testing.assert_allclose(areas.sum_weights, expected.areas.sum_weights, rtol=2e-5)
    return True


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(spanning, "SMALL_FILE", 0)


@pytest.mark.extended
@pytest.mark.parametrize("batch", range(2))
def test_every_kind_of_margin_and_remedy_gives_the_fit_of_pandas_or_is_refused(batch):
    with dask.config.set(scheduler="synchronous"):
        assert sum(map(compare, range(18 * batch, 18 * batch + 18))) >= 10


DF = random_survey(1, 30, 8).sort_values("area", kind="stable", ignore_index=True)
BROKEN = sums(DF, DF.true * np.where(DF.area == 3, 30, 1), ["area", "sex"])
TOTALS = [BROKEN, Totals(sums(DF, DF.true, ["age"])[:1], partial=True)]
GIVEN = {
    "by": "area",
    "weight": "d",
    "household": "hh",
    "bounds": (0.2, 4),
    "on_infeasible": "drop",
}


@pytest.mark.parametrize("shuffle", [True, False])
def test_the_roster_and_the_fit_as_weights(shuffle):
    df = DF.assign(weight=0, weight_original=1)
    ddf = dd.from_map(lambda part: part, [part for _, part in df.groupby(df.area // 2)])
    fit, expected = ddf.calib.fit(TOTALS, shuffle=shuffle, **GIVEN), df.calib.fit(TOTALS, **GIVEN)
    roster = fit.roster.compute()
    assert roster.columns.is_unique
    pd.testing.assert_frame_equal(
        roster.drop(columns="unit"), expected.roster.drop(columns="unit"), check_dtype=False
    )
    assert (
        roster.groupby("hh").unit.nunique().max() == roster.groupby("unit").hh.nunique().max() == 1
    )
    ddf["d"] = fit.weights
    table = ddf.calib.crosstab("sex", weight=fit)
    np.testing.assert_allclose(table.to_numpy().ravel(), sums(DF, expected.weights, ["sex"]))


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
def test_a_killed_worker_changes_neither_weights_nor_controls(tmp_path):
    expected, marker = DF.calib.fit(TOTALS, **GIVEN), tmp_path / "reads"

    # A local function travels by value. The workers cannot import this module.
    def die_once(part, after):
        """The worker ends when this partition is read for the time after `after`."""
        if part.area.iloc[0] == 4:
            with marker.open("a") as file:
                file.write("x")
            if len(marker.read_text()) == after + 1:
                os._exit(1)
        return part

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    parts = [part for _, part in DF.groupby(DF.area // 2)]
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster):
        for after in (3, 5):
            marker.write_text("")
            ddf = dd.from_map(partial(die_once, after=after), parts, meta=DF[:0])
            fit = ddf.calib.fit(TOTALS, shuffle=False, **GIVEN)
            weights, controls = fit.weights.compute(), fit.controls.compute()
            assert len(marker.read_text()) > after + 1
            np.testing.assert_allclose(weights, expected.weights, rtol=1e-6)
            assert in_order(controls).status.tolist() == in_order(expected.controls).status.tolist()
            np.testing.assert_allclose(in_order(controls).after, in_order(expected.controls).after)


@pytest.mark.extended
@pytest.mark.parametrize("labels", [list("xxyy"), [1, 1, 2, 2]])
@pytest.mark.parametrize("national", [False, True])
@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("how", ["known", "unknown", "categorize"])
def test_categorical_areas_are_fitted_and_go_to_parquet(labels, national, shuffle, how, tmp_path):
    people = pd.DataFrame({"v": 1, "age": list("abba"), "area": labels, "sex": list("FMFM")})
    totals = [people.groupby(["area", "sex"]).size() * 2.0]
    totals += [people.groupby("age").size() * 2.0] * national
    lazy = dd.from_pandas(people.astype({"area": "category"} if how == "known" else {}), 2)
    if how != "known":
        lazy = (
            lazy.categorize(["area"]) if how == "categorize" else lazy.astype({"area": "category"})
        )
    fit = lazy.calib.fit(totals, by="area", shuffle=shuffle)
    assert fit.weights.compute().tolist() == pytest.approx([2] * 4)
    for name in ("areas", "controls"):
        table = getattr(fit, name)
        assert set(table.compute().area.dropna()) == set(labels)
        # Dask takes unknown categories for text when it writes.
        if how != "unknown" or isinstance(labels[0], str):
            table.to_parquet(tmp_path / name)
            assert set(pd.read_parquet(tmp_path / name).area.dropna()) == set(labels)


def test_a_sample_takes_its_inverse_factors_from_the_base_weights_of_the_fit():
    df = pd.DataFrame({"area": list("xxyy"), "sex": list("FMFM"), "d": 100.0})
    ddf = dd.from_pandas(df, 2)
    fit = ddf.calib.fit(df.drop(columns="d").assign(total=[125, 200] * 2), by="area", weight="d")
    ddf["kept"] = ddf.d
    draw = partial(ddf.calib.sample, 2, strata="area", weight=fit)
    assert draw().compute().sort_index().inverse_factor.tolist() == pytest.approx([0.8, 0.5] * 2)
    changed = ddf.assign(d=1.0)
    with pytest.raises(CalibError, match="'d' may have changed"):
        changed.calib.sample(2, strata="area", weight=fit)
    drawn = changed.calib.sample(2, strata="area", weight=fit, base="kept").compute()
    assert drawn.sort_index().inverse_factor.tolist() == pytest.approx([0.8, 0.5] * 2)
