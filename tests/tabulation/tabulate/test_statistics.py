"""Every statistic of `estimate` in a table, and counts, CVs and units in print."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import stats

from pdcalib import CalibWarning, Grid, InputError, Nonresponse, Numeric, SampleDesign, Suppress

RNG = np.random.default_rng(0)
DF = pd.DataFrame(
    {"a": RNG.integers(0, 2, 2400), "b": RNG.integers(0, 2, 2400), "psu": np.arange(2400) // 40}
)
DF = DF.assign(
    y=RNG.lognormal(9 + DF.b / 4, 0.6), x=RNG.uniform(1, 4, 2400), w=RNG.uniform(500, 3000, 2400)
)
DF = DF.assign(ill=RNG.random(2400) < 0.2, answered=RNG.random(2400) < 0.9)
DESIGN = SampleDesign(psu="psu")
STATS = [
    {"stat": "ratio", "denominator": "x"},
    {"stat": "quantile", "q": 0.9},
    *({"stat": stat} for stat in ["variance", "sd", "gini", "poverty_rate", "quintile_ratio"]),
    {"stat": "poverty_rate", "line_by": "b"},
]


@pytest.fixture(scope="module", params=[None, "bootstrap"])
def fit(request):
    replicates = request.param and DF.calib.replicates(
        "bootstrap", weight="w", design=DESIGN, n=20, rng=0
    )
    steps, totals = [Nonresponse("answered", cells="a")], DF.groupby("b").w.sum()
    return DF.calib.fit(totals, weight="w", design=DESIGN, steps=steps, replicates=replicates)


@pytest.mark.parametrize("where", [None, lambda df: df.x < 3.5], ids=["all", "domain"])
@pytest.mark.parametrize("stat", STATS, ids=str)
def test_cells_are_the_figures_of_estimate(fit, stat, where):
    given = {"values": "y", "weight": fit, "where": where, **stat}
    cells = DF.calib.tabulate("a", "b", letters=True, **given).cells
    names = ["estimate", "se", "ci_low", "ci_high"]
    for by, rows in (("a", cells.column_level == "All"), (["a", "b"], cells.column_level != "All")):
        np.testing.assert_allclose(cells.loc[rows, names], DF.calib.estimate(by=by, **given)[names])


def test_a_function_must_give_one_number():
    given = {"weight": "w", "replicates": DF.calib.replicates("jk1", weight="w", psu="psu")}
    table = DF.calib.tabulate("a", stat=lambda df, w: np.average(df.y, weights=w), **given)
    np.testing.assert_allclose(
        table.moe, DF.calib.tabulate("a", values="y", stat="mean", **given).moe
    )
    with pytest.raises(InputError, match="must return one number"):
        DF.calib.tabulate("a", stat=lambda df, w: df[["x", "y"]].mean(), **given)


def test_a_gini_coefficient_without_meaning_is_told():
    with pytest.warns(CalibWarning, match="has no meaning for a=0 by All"):
        DF.calib.tabulate("a", values=DF.y - 9000, stat="gini")


def test_spreads_of_a_numeric_question():
    table = DF.calib.tabulate(Numeric("y", stats=["sd", "q1", "q3"]))
    quartiles = np.quantile(DF.y, [0.25, 0.75], method="inverted_cdf")
    np.testing.assert_allclose(table.cells.estimate, [DF.y.std(), *quartiles])


@pytest.mark.parametrize(
    "ill", [DF.ill, DF.ill.astype("boolean"), 1.0 * DF.ill], ids=["bool", "nullable", "0, 1"]
)
def test_a_prevalence_is_the_share_of_true(fit, ill):
    options = {"weight": fit, "suppress": "nchs", "letters": "none", "test": True, "level": 0.5}
    options["show"] = ["estimate", "ci", "count"]
    prevalence = DF.calib.tabulate(None, "b", values=ill, stat="mean", **options)
    shares = DF.calib.tabulate("ill", "b", **options)
    assert prevalence.to_frame().iloc[0].tolist() == shares.to_frame().iloc[1].tolist()
    np.testing.assert_allclose(prevalence.tests.p, shares.tests.p)


def test_counts_and_cvs_beside_a_share_are_withheld_with_it():
    show, few = ["estimate", "count", "cv"], Suppress(min_n=1000)
    table = DF.calib.tabulate("ill", weight="w", show=show, unit=1000, suppress=few)
    count, cv = (
        DF.w[~DF.ill].sum(),
        DF.calib.estimate("ill", stat="share", weight="w").eval("se / (1 - estimate)").item(),
    )
    printed = f"{count / DF.w.sum():.1%} cv {cv:.1%} N={count / 1000:,.0f}"
    assert table.to_frame()["All"].tolist() == [printed, "*", f"{DF.w.sum() / 1000:,.0f}", "2,400"]
    assert table.cells["count"].fillna(0).tolist() == pytest.approx([count, 0])
    assert "weighted counts (N) in thousands" in str(table)
    assert "Weighted base in thousands" in str(table)


@pytest.mark.parametrize(
    ("unit", "step"), [(1, 1000), (1000, 1000), (1000, 50_000), (1e6, 100_000)]
)
def test_errors_have_the_unit_and_the_rounding_of_their_figures(unit, step):
    show = ["estimate", "moe", "se", "ci"]
    table = DF.calib.tabulate("a", weight="w", stat="total", round_to=step, unit=unit, show=show)
    cell, decimals = table.cells.iloc[0], int(step < unit)
    figures = [
        round(cell[name] / step) * step / unit
        for name in ("estimate", "moe", "se", "ci_low", "ci_high")
    ]
    estimate, moe, se, low, high = (f"{figure:,.{decimals}f}" for figure in figures)
    se = se if figures[2] else f"<{step / unit}"
    assert table.to_frame().iloc[0, 0] == f"{estimate} ±{moe} se {se} ({low} to {high})"
    table.to_excel(buffer := io.BytesIO())
    row = next(r for r in openpyxl.load_workbook(buffer).active.values if r[0] == "0")
    assert row[1:3] == pytest.approx(figures[:2], abs=0.5 * 10**-decimals)


def test_two_levels_of_cv():
    cv = DF.calib.tabulate("a", "ill").cells.cv
    flag, most = cv.nlargest(4).iloc[-1], cv.nlargest(2).iloc[-1]
    table = DF.calib.tabulate("a", "ill", suppress=Suppress(flag_cv=flag, max_cv=most))
    assert table.cells.marks.tolist() == np.select([cv > most, cv > flag], ["*", "#"], "").tolist()
    assert "*" not in str(DF.calib.tabulate("a", "ill", suppress=Suppress(flag_cv=flag)))
    with pytest.raises(InputError, match="less than max_cv"):
        Suppress(flag_cv=0.3, max_cv=0.3)


def test_a_margin_of_over_100_points_is_marked():
    df = pd.DataFrame({"psu": np.arange(200) % 20, "q": np.arange(200) % 3 == 0})
    cells = df.calib.tabulate("q", df.index.isin([0, 1, 60, 21]), design=DESIGN).cells
    assert (cells.moe > 1).any()
    assert (cells.marks == "§").equals(cells.moe > 1)


def nchs_withholds(p, se, n, dof):
    """The rule of NCHS's macro for NHANES, which judges widths in tenths of a point."""
    effective = p * (1 - p) / se**2 if 0 < p < 1 else n
    penalty = (stats.t.ppf(0.975, n - 1) / stats.t.ppf(0.975, dof)) ** 2 if 0 < p < 1 else 1
    size = min(n, effective * penalty)
    low = stats.beta.ppf(0.025, size * p, size * (1 - p) + 1) if p > 0 else 0
    width = (stats.beta.ppf(0.975, size * p + 1, size * (1 - p)) if p < 1 else 1) - low
    points, relative = round(100 * width, 1), round(100 * width / p, 1) if p else np.inf
    return min(effective, n) < 30 or points >= 30 or (points > 5 and relative > 130)


def test_nchs_judges_simulated_cells_as_the_macro_does():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(800), rng.integers(28, 130, 800))
    df = pd.DataFrame(
        {"g": group, "psu": rng.integers(0, 26, len(group)), "w": rng.uniform(9, 11, len(group))}
    )
    df["yes"], df["stratum"] = rng.random(len(df)) < rng.uniform(0, 0.5, 800)[group], df.psu // 2
    given = {"weight": "w", "design": SampleDesign(strata="stratum", psu="psu")}
    figures = df.calib.tabulate("yes", "g", **given).cells[["estimate", "se", "n_domain", "df"]]
    expected = [nchs_withholds(*cell) for cell in figures.round(12).to_numpy()]
    assert (
        df.calib.tabulate("yes", "g", suppress="nchs", **given).cells.suppressed.tolist()
        == expected
    )
    assert 300 < sum(expected) < 1300


@pytest.mark.parametrize("banner", [None, "b"])
def test_a_grid_across_has_the_cells_of_one_that_is_not(banner):
    df = DF.assign(a=DF.a.where(DF.answered), c=DF.ill.astype(int))
    options = {"items": ["a", "c"], "nets": {"Any": [0, 1]}, "scores": {0: 0, 1: 10}}
    down, across = (
        df.calib.tabulate(Grid(**options, across=across), banner, weight="w", letters=True)
        for across in (False, True)
    )
    pd.testing.assert_frame_equal(across.cells, down.cells)
    lines = down.to_frame().drop("Base: Those who answered", level="level").to_numpy()
    np.testing.assert_array_equal(across.to_frame(), np.vstack([lines[:6].T, lines[6:].T]))
    assert "Row percentages" in str(across)
    assert "Base of a: Those who answered." in str(across)
    with pytest.raises(InputError, match="stands alone"):
        df.calib.tabulate([Grid(**options, across=True), "b"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stat": "ratio", "values": "y"}, "needs values= and denominator="),
        ({"stat": "gini"}, "needs values="),
        ({"q": 0.3}, "q= cannot be used"),
        ({"stat": "quantile", "values": "y", "q": 30}, "between 0 and 1"),
        ({"line_by": "b"}, "line_by= cannot be used"),
        ({"stat": "mean", "values": "y", "suppress": "nchs"}, "True and False"),
        ({"stat": "mean", "values": "y", "interval": "beta"}, "for shares only"),
        ({"stat": "sd", "values": "y", "test": True}, "is for means"),
        ({"stat": "total", "show": ["estimate", "count"]}, "not for a table of counts"),
        ({"stat": "gini", "values": "y", "unit": 1000}, "has no unit"),
        ({"stat": "mean", "values": "ill", "round_to": 1}, "Shares are fractions"),
        ({"unit": 0}, "positive number"),
    ],
)
def test_faults_are_named(options, message):
    with pytest.raises(InputError, match=message):
        DF.calib.tabulate("a", **options)


def test_rows_that_lack_the_tables_unit_are_named():
    table = DF.calib.tabulate(["a", Numeric("y", stats="total")], stat="total", unit=1000)
    assert (
        table.to_frame().loc["y", "All"].item()
        == f"{DF.y.sum():,.0f} ±{table.moe.iloc[-1, 0]:,.0f}"
    )
    assert "The unit does not apply to y (Total)." in str(table)


def test_a_withheld_weighted_count_is_not_shown_as_a_base():
    options = {"show": ["estimate", "count"], "suppress": Suppress(min_n=1000), "margins": True}
    table = DF.calib.tabulate("a", "ill", weight="w", **options)
    assert f"{DF.w[DF.ill].sum():,.0f}" not in str(table)
