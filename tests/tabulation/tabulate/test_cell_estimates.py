from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pdcalib
from pdcalib import AnyOf, Replicates, SampleDesign, WeightDraws

FIGURES = ["estimate", "se", "ci_low", "ci_high", "cv", "n", "n_domain", "df"]
DESIGN = SampleDesign(psu="psu")


def weighting(df, kind):
    totals = {"household": "hh", "weight": "w", "totals": df.groupby("sex").w.sum() * 1.1}
    if kind == "replicates":
        replicates = df.calib.replicates("bootstrap", design=DESIGN, weight="w", n=30, rng=0)
        return {"weight": df.calib.fit(**totals, replicates=replicates)}
    if kind == "draws":
        draws = pd.DataFrame({k: df.w * (1 + 0.1 * np.sin(k * df.hh)) for k in range(3)})
        return {"weight": WeightDraws(draws), "design": DESIGN}
    return {"weight": df.calib.fit(**totals, design=DESIGN) if kind == "fit" else "w"}


@pytest.mark.parametrize("kind", ["plain", "fit", "replicates", "draws"])
@pytest.mark.parametrize("stat", ["share", "total", "mean", "median"])
@pytest.mark.parametrize("skipna", [False, True])
def test_every_cell_is_that_of_estimate(survey, kind, stat, skipna):
    df = survey.astype({"age": "category"})
    given = weighting(df, kind) | {"stat": stat, "skipna": skipna, "level": 0.9}
    values = "income" if stat in ("mean", "median") else None
    table = df.calib.tabulate(["tenure", "age"], ["region", ("sex", "car")], values=values, **given)
    banners = {"All": [], "region": ["region"], "sex / car": ["sex", "car"]}
    for (variable, across), cells in table.cells.groupby(["variable", "column_variable"]):
        by = banners[across]
        if values is None:
            expected = df.calib.estimate(variable, by=by, details=True, **given)
        else:
            expected = df.calib.estimate(values, by=[*by, variable], details=True, **given)
        expected = expected.reset_index()
        level = expected[variable].astype(object).where(expected[variable].notna(), "(missing)")
        column = expected[by].astype(str).agg(" / ".join, axis=1) if by else ["All"] * len(level)
        found = cells.set_index(["level", "column_level"])[FIGURES]
        expected = expected.set_index([level, column]).loc[found.index, FIGURES]
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)
    assert ("(missing)" in table.estimates.loc["tenure"].index) != skipna


def test_frames_have_one_shape_and_hold_plain_sums(survey):
    table = survey.calib.tabulate(["tenure", "sex"], ["region"], weight="w", skipna=True, level=0.9)
    assert table.estimates.columns.tolist()[:2] == [("All", "All"), ("region", "north")]
    for frame in (table.moe, table.n, table.suppressed, table.letters):
        assert frame.index.equals(table.estimates.index)
        assert frame.columns.equals(table.estimates.columns)
    sums = pd.crosstab(survey.tenure, survey.region, survey.w, aggfunc="sum")
    np.testing.assert_allclose(table.estimates.loc["tenure"]["region"], sums / sums.sum())
    np.testing.assert_allclose(table.bases.loc["tenure", "weighted"]["region"], sums.sum())
    np.testing.assert_allclose(
        table.bases.loc["sex", "unweighted"]["region"], survey.groupby("region").size()
    )
    np.testing.assert_allclose(table.cells.moe, 1.6448536 * table.cells.se)


def test_households_count_once(survey):
    found = survey.calib.tabulate("tenure", "region", weight="w", stat="total", household="hh")
    heads = survey.drop_duplicates("hh").calib.tabulate(
        "tenure", "region", weight="w", stat="total"
    )
    pd.testing.assert_frame_equal(found.cells, heads.cells)
    for varying in ("sex", AnyOf(["car"])):
        with pytest.raises(pdcalib.InputError, match="household"):
            survey.calib.tabulate(varying, weight="w", household="hh")


@pytest.mark.parametrize("skipna", [False, True])
def test_several_answers_from_flags_or_lists(survey, skipna):
    silent = survey.index % 7 == 0
    flags = survey[["bus", "car"]].astype("boolean").mask(pd.Series(silent), axis=0)
    lists = survey[["bus", "car"]].apply(lambda row: list(row.index[row]), axis=1).mask(silent)
    df = survey.assign(**flags, travel=lists)
    fit = df.calib.fit(df.groupby("sex").w.sum(), weight="w")
    df = df[df.age > 0]
    tables = [
        df.calib.tabulate(AnyOf(options, name="Travel"), "sex", weight=fit, skipna=skipna)
        for options in (["bus", "car"], "travel", {"bus": df.bus, "car": "car"})
    ]
    for table in tables[1:]:
        pd.testing.assert_frame_equal(table.cells, tables[0].cells)
    asked = df.car if skipna else df.car.eq(True).fillna(False)
    expected = df.calib.estimate(asked, stat="share", by="sex", weight=fit, skipna=True)
    found = tables[0].cells.query("level == 'car' and column_variable == 'sex'")
    np.testing.assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]])
    assert (tables[0].estimates.sum() > 1).all()


def test_several_answers_across_the_top(survey):
    table = survey.calib.tabulate("sex", AnyOf(["bus", "car"], name="Travel"), stat="total")
    assert (
        table.estimates["Travel"].to_numpy().tolist()
        == survey.groupby("sex")[["bus", "car"]].sum().to_numpy().tolist()
    )


def test_true_and_1_stay_two_labels(survey):
    levels = survey.calib.tabulate(["age", "car"]).cells.level
    assert list(map(str, levels)) == ["0", "1", "2", "False", "True"]


def test_crosstab_can_leave_out_missing_classes_beside_values(survey):
    given = {"values": "income", "stat": "mean", "margins": True}
    found = survey.calib.crosstab("tenure", "sex", dropna=True, **given)
    expected = survey.pivot_table("income", "tenure", "sex", margins=True)
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"index": "tenur"}, "Did you mean 'tenure'"),
        ({"index": ["sex", "sex"]}, "more than one variable called 'sex'"),
        ({"index": [["sex", "age"]]}, "A tuple nests"),
        ({"index": [("sex", AnyOf(["car"]))]}, "cannot be nested"),
        ({"index": AnyOf(["age"])}, "'age' is neither True nor False"),
        ({"index": AnyOf("region")}, "holds no list"),
        ({"index": "income", "columns": "w", "round_to": 0.01}, "Is it an id"),
        ({"index": "sex", "stat": "mean"}, "needs values="),
        ({"index": "sex", "round_to": 5}, "whole percent"),
        ({"index": "sex", "stat": "total", "suppress": "nchs"}, 'for stat="share"'),
        ({"index": "sex", "suppress": 30}, "takes Suppress"),
        ({"index": "sex", "letters": "tukey"}, "not one of"),
    ],
)
def test_faults_are_named(survey, given, message):
    with pytest.raises(pdcalib.InputError, match=message):
        survey.calib.tabulate(**given)


@pytest.mark.parity
@pytest.mark.parametrize("stat", ["share", "total", "mean"])
def test_acs_tables_match_r_survey(housing, stat):
    df = housing.dropna(subset=["TEN", "HINCP"])
    df = df.assign(
        tenure=np.where(df.TEN <= 2, "own", "rent"), size=df.NP.clip(upper=4).astype(str)
    )
    table = df.calib.tabulate(
        ["size", "tenure"],
        ["tenure", pd.Series(np.where(df.HINCP > 75000, "yes", "no"), df.index, name="rich")],
        stat=stat,
        values="HINCP" if stat == "mean" else None,
        weight="WGTP",
        replicates=Replicates(df.filter(regex=r"^WGTP\d+$"), "sdr"),
    )
    keys = ["variable", "level", "column_variable", "column_level"]
    answers = pd.read_csv(Path(__file__).parents[2] / "variance/parity/acs_answers.csv")
    expected = answers[answers.stat == stat].set_index(keys)[["estimate", "se"]]
    found = table.cells.set_index(keys).loc[expected.index, ["estimate", "se"]]
    assert len(found) == 28
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-12)


def test_the_bureaus_published_figures(data):
    df = pd.read_csv(data / "acs_washington/housing.csv.gz").copy()
    published = pd.read_csv(data / "acs_washington/published.csv")
    df["occupied"] = df.TEN.notna().map({True: "yes"})
    df["owned"] = df.TEN.map({1: "own", 2: "own", 3: "rent", 4: "rent"})
    df["vacant"] = df.VACS.notna().map({True: "yes"})
    df["reason"] = df.VACS.replace({3: 2, 2: 3, 4: 3, 5: 3, 6: 3, 7: 3})
    table = df.calib.tabulate(
        ["occupied", "owned", "TEN", "vacant", "reason"],
        stat="total",
        margins=True,
        skipna=True,
        level=0.9,
        weight="WGTP",
        replicates=Replicates(df.filter(regex=r"^wgtp\d+$"), "sdr"),
    )
    assert table.cells.estimate.round().tolist() == published.pums_est_15.tolist()
    assert table.cells.se.round().tolist() == published.pums_se_15.tolist()
