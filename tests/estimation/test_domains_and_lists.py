"""`where=`, lists of variables, `stat="sd"` and `line_by=`, beside the older options."""

import numpy as np
import pandas as pd
import pytest

import pdcalib
from pdcalib import InputError, Nonresponse, SampleDesign

TOWN = pdcalib.datasets.town(tracts=4, blocks_per_tract=8, block_size=15)
DF = TOWN.persons.assign(adult=lambda df: df.age >= 15, opened=lambda df: df.hh % 6 > 0)
DF = DF.assign(pay=(DF.income * DF.age / 80).where(DF.adult), job=DF.role.where(DF.adult))
DESIGN = SampleDesign(strata="tract", psu="block")


def fitted(**options):
    steps = [Nonresponse("opened", cells="tenure")]
    return DF.calib.fit(
        TOWN.person_totals("sex"), household="hh", steps=steps, design=DESIGN, **options
    )


SOURCES = {
    "design": lambda: {"design": DESIGN},
    "fit": lambda: {"weight": fitted()},
    "replicates": lambda: {"weight": fitted(replicates="jkn")},
    "draws": lambda: {
        "weight": DF.calib.draw_undercount(
            within=pdcalib.Factors(0.02, se=0.01), household="hh", draws=3, rng=0
        ),
        "design": DESIGN,
    },
}


@pytest.fixture(params=SOURCES, scope="module")
def sample(request):
    return SOURCES[request.param]()


@pytest.mark.parametrize(
    "where", ["adult", DF.adult, lambda df: df.age >= 15], ids=["name", "Series", "function"]
)
@pytest.mark.parametrize("stat", ["total", "mean", "sd"])
def test_where_gives_the_figures_of_a_domain(sample, where, stat):
    found = DF.calib.estimate("pay", stat=stat, by="age_group", where=where, details=True, **sample)
    filled = DF.assign(pay=DF.pay.fillna(DF.age))
    expected = filled.calib.estimate("pay", stat=stat, by="age_group", details=True, **sample).iloc[
        1:
    ]
    assert list(found.index) == list(expected.index)
    np.testing.assert_allclose(found, expected)


def test_where_keeps_the_psus_without_a_row_and_lists_only_its_own_strata():
    inside = (DF.block % 8 < 3) & (DF.tract > 1)
    found = DF.calib.estimate("age", by="tract", where=inside, design=DESIGN)
    totals = (DF.age * inside).groupby([DF.tract, DF.block]).sum().groupby("tract")
    assert list(found.index) == [2, 3, 4]
    np.testing.assert_allclose(found.se, np.sqrt(8 * totals.var())[1:])


def test_where_in_tables_and_tests():
    fit = fitted()
    adults, calls = (
        DF[DF.adult],
        {
            "compare": {"values": "pay", "stat": "mean", "by": "sex"},
            "independence": {"index": "job", "columns": "sex"},
            "crosstab": {"index": "age_group", "columns": "job", "se": True, "margins": True},
        },
    )
    for name, options in calls.items():
        found = getattr(DF.calib, name)(**options, weight=fit, where="adult")
        np.testing.assert_allclose(
            found, getattr(adults.calib, name)(**options, weight=fit), atol=1e-9
        )
    table, expected = (
        DF.calib.tabulate("job", "age_group", weight=fit, where="adult"),
        adults.calib.tabulate("job", "age_group", weight=fit),
    )
    pd.testing.assert_frame_equal(table.moe, expected.moe)
    pd.testing.assert_frame_equal(table.bases, expected.bases)
    assert "Only cases for which adult holds are counted." in str(table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": DF.age > 200}, "holds for no row"),
        ({"where": "age"}, "where="),
        ({"where": "adult", "household": "hh"}, "where= varies within"),
        ({"where": DF.age > 10}, "values='pay' is missing in 1?[0-9][0-9] rows"),
        ({"line_by": "sex"}, "line_by= cannot be used"),
        ({"values": ["age", DF.age * 2]}, "two columns of one name"),
    ],
)
def test_faults(options, message):
    with pytest.raises(InputError, match=message):
        DF.calib.estimate(**{"values": "pay"} | options)


@pytest.mark.parametrize("by", [None, "sex", ["sex", "tenure"]], ids=str)
@pytest.mark.parametrize(
    "figure",
    [
        {"stat": "mean"},
        {"stat": "quantile", "q": [0.3, 0.6]},
        {"stat": "ratio", "denominator": "income"},
    ],
    ids=str,
)
def test_each_of_a_list_has_its_own_figures_and_blanks(by, figure):
    options = {"by": by, "weight": fitted(), "skipna": True, **figure}
    found = DF.calib.estimate(["pay", "hh"], **options)
    assert found.index.names[0] == "variable"
    for name in ("pay", "hh"):
        np.testing.assert_array_equal(found.loc[[name]], DF.calib.estimate(name, **options))
    assert DF.calib.covariance(["pay", "hh"], **options).index.equals(found.index)


def test_lists_of_classes_and_of_differences():
    found = DF.calib.estimate(["tenure", "adult", "race"], stat="share", by="sex", design=DESIGN)
    assert found.index.names == ["variable", "sex", "level"]
    women = DF[DF.sex == "F"]
    assert found.estimate["race", "F", "b"] == pytest.approx((women.race == "b").mean())
    assert found.estimate["adult", "F", "all"] == pytest.approx(women.adult.mean())
    apart = DF.calib.compare(["age", "income"], stat="mean", by="sex", design=DESIGN).difference
    assert apart["age", "F", "M"] == pytest.approx(women.age.mean() - DF.age[DF.sex == "M"].mean())
    ratio = DF.calib.estimate(["income", "age"], stat="ratio").estimate
    assert ratio.to_dict() == {"all": pytest.approx(DF.income.sum() / DF.age.sum())}


def test_the_standard_deviation_is_the_root_of_the_variance():
    sd, variance = (
        DF.calib.estimate("age", stat=stat, by="sex", design=DESIGN) for stat in ("sd", "variance")
    )
    np.testing.assert_allclose(sd.estimate, DF.groupby("sex", observed=True).age.std())
    np.testing.assert_allclose(sd.se, variance.se / (2 * sd.estimate))


def years():
    rng = np.random.default_rng(0)
    first = pd.DataFrame({"id": range(1500), "year": 1, "y": rng.lognormal(10, 0.6, 1500)})
    second = first.assign(year=2, y=first.y * rng.lognormal(0.3, 0.2, 1500))
    return pd.concat([first, second], ignore_index=True).assign(
        w=50.0, child=lambda df: df.id % 3 == 0
    )


def test_each_year_has_its_own_line_and_the_error_of_it():
    df, options = years(), {"stat": "poverty_rate", "weight": "w", "psu": "id"}
    found = df.calib.estimate("y", by="year", line_by="year", **options)
    for year, rows in df.groupby("year"):
        np.testing.assert_allclose(found.loc[[year]], rows.calib.estimate("y", **options))
    pooled = df.calib.estimate("y", line_by="year", **options)
    average = df.calib.contrast({1: 0.5, 2: 0.5}, "y", by="year", line_by="year", **options)
    np.testing.assert_allclose(pooled[["estimate", "se"]], average[["estimate", "se"]])
    change = df.calib.compare("y", by="year", line_by="year", **options)
    assert change.difference.item() == pytest.approx(-found.estimate.diff()[2])


def test_where_leaves_the_line_that_of_everyone():
    df, options = years(), {"stat": "poverty_rate", "weight": "w", "psu": "id"}
    df["y"] *= np.where(df.child, 0.7, 1)
    for line in ({}, {"line_by": "year"}):
        found = df.calib.estimate("y", where="child", **options, **line)
        np.testing.assert_allclose(
            found, df.calib.estimate("y", by="child", **options, **line).iloc[[1]]
        )
