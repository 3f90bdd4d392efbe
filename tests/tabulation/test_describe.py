"""`describe`, against calculations in numpy and against R survey."""

from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pdcalib import (
    AnyOf,
    CalibWarning,
    Grid,
    InputError,
    Means,
    Numeric,
    Question,
    SampleDesign,
    Totals,
)

DESIGN = SampleDesign(psu="psu")


@pytest.fixture(scope="module")
def df(survey):
    rng = np.random.default_rng(1)
    return survey.assign(pay=pd.Series(rng.lognormal(6, 1, 700)).mask(rng.random(700) < 0.1))


def quantile(rows, q):
    rows = rows.sort_values("pay")
    return rows.pay[rows.w.cumsum() >= q * rows.w.sum()].iloc[0]


def wald_p(df, y):
    """That of the groups in a weighted linear model, with the sandwich over PSUs."""
    x, w = pd.get_dummies(df.region).to_numpy(float, copy=True), (df.w * y.notna()).to_numpy()
    x[:, 0], y = 1, y.fillna(0).to_numpy()
    bread = np.linalg.inv(x.T @ (w[:, None] * x))
    slopes = bread @ x.T @ (w * y)
    scores = pd.DataFrame(x * (w * (y - x @ slopes))[:, None]).groupby(df.psu.to_numpy()).sum()
    covariance = bread @ scores.cov().to_numpy() @ bread * len(scores)
    f = slopes[1:] @ np.linalg.solve(covariance[1:, 1:], slopes[1:]) / 2
    return stats.f.sf(f, 2, df.psu[w > 0].nunique() - 3)


def test_every_printed_figure(df):
    variables = ["income", Numeric("pay", stats="median"), "tenure", "car"]
    table = df.calib.describe(variables, by="region", weight="w", design=DESIGN, decimals=2)
    frame = table.to_frame()
    for column, rows in enumerate([df, *(rows for _, rows in df.groupby("region"))]):
        n, paid, housed = len(rows), rows.dropna(subset="pay"), rows.dropna(subset="tenure")
        mean = np.average(rows.income, weights=rows.w)
        sd = np.sqrt(np.average((rows.income - mean) ** 2, weights=rows.w) * n / (n - 1))

        def share(flags, of):
            return f"{flags.sum()} ({np.average(flags, weights=of.w):.2%})"

        assert frame.columns[column][1].endswith(f"=\xa0{n})")
        assert frame.iloc[:, column].tolist() == [
            f"{mean:.2f} ({sd:.2f})",
            "{:,.2f} ({:,.2f}, {:,.2f})".format(*(quantile(paid, q) for q in (0.5, 0.25, 0.75))),
            str(n - len(paid)),
            "",
            *(share(housed.tenure == tenure, housed) for tenure in ("own", "rent")),
            str(n - len(housed)),
            share(rows.car, rows),
        ]
    known = df.dropna(subset="pay")
    ranks = known.pay.map(lambda pay: known.w @ ((known.pay < pay) + (known.pay == pay) / 2))
    given = {"weight": "w", "design": DESIGN, "skipna": True}
    expected = [wald_p(df, df.income), wald_p(df, ranks.reindex(df.index))]
    expected += [df.calib.independence(name, "region", **given).p for name in ("tenure", "car")]
    assert table.tests.p.tolist() == pytest.approx(expected)
    assert frame.iloc[[0, 1, 3, 7], -1].tolist() == [*(f"{p:.3f}" for p in expected[:3]), "<0.001"]


@pytest.mark.parametrize(
    ("by", "of_means", "of_ranks"),
    [("stype", 0.02921200312, 0.03785018786), ("awards", 0.02229352381, 0.03546350105)],
)
def test_the_tests_are_those_of_regtermtest_and_svyranktest(data, by, of_means, of_ranks):
    df = pd.read_csv(data / "jobs/apistrat.csv.gz")
    # R ranks tied values by the order of their rows, so these have no ties.
    untied = Numeric((df.api00 + df.snum / 1e5).rename("untied"), stats="median")
    design = SampleDesign(strata="stype", population="fpc")
    table = df.calib.describe(["api00", untied], by=by, weight="pw", design=design)
    assert table.tests.p.tolist() == pytest.approx([of_means, of_ranks], 1e-6)


@pytest.mark.parametrize("replicates", [None, "jk1"])
def test_the_test_of_means_is_that_of_the_model_under_a_fit(df, replicates):
    totals = df.groupby("sex").w.sum() * 1.1
    fit = df.calib.fit(totals, household="hh", weight="w", design=DESIGN, replicates=replicates)
    given = {"weight": fit, "household": "hh", "where": lambda df: df.hh % 5 > 0}
    expected = df.calib.glm("income ~ region", **given).terms.iloc[0].tolist()
    for table in (
        df.calib.describe("income", by="region", **given),
        df.calib.tabulate(Numeric("income"), "region", test=True, **given),
        df.calib.tabulate(None, "region", values="income", stat="mean", test=True, **given),
    ):
        assert table.tests.iloc[0, :4].tolist() == pytest.approx(expected)


def test_codes_are_classes_unless_they_are_declared_amounts(df):
    meta = SimpleNamespace(
        variable_value_labels={"code": {code: f"Class {code}" for code in range(12)}},
        column_names_to_labels={},
    )
    coded = df.assign(code=df.hh % 12, half=df.age / 2)
    variables = ["age", Numeric("age", name="years"), "half", "code"]
    lines = coded.calib.describe(variables, labels=meta).to_frame().index
    headings = ["age, n (%)", "years, mean (SD)", "half, mean (SD)", "code, n (%)"]
    assert list(lines.unique("variable")) == headings
    assert lines[-1][1] == "Class 11"


def test_those_who_were_not_asked_or_have_no_group_are_not_missing_answers(df):
    asked = Question("tenure", where="car", base="Drivers")
    table = df.assign(sex=df.sex.mask(df.index < 9)).calib.describe(
        [asked, AnyOf(["bus"])], by="sex"
    )
    assert table.to_frame().iloc[3, 0] == str((df.car & df.tenure.isna()).sum())
    assert "Base of tenure: Drivers, if they answered." in str(table)
    assert "Cases without sex, which count only in the first column: 9." in str(table)


def test_a_census_and_draws_have_no_tests_unless_they_are_asked_for(df):
    draws = df.calib.draw_weights(Totals(9000, se=50), weight="w", draws=3, rng=0)
    for given in ({"census": True}, {"weight": draws}):
        assert df.calib.describe("income", by="sex", **given).tests is None
        with pytest.raises(InputError, match="no census or draws"):
            df.calib.describe("income", by="sex", test=True, **given)
    assert df.calib.describe("income", by="sex", test=False).to_frame().shape == (1, 3)


@pytest.mark.parametrize(("rows", "doubted"), [(9, True), (10, False)])
def test_a_group_of_under_ten_cases_puts_its_p_value_in_doubt(df, rows, doubted):
    grouped = df.assign(small=df.index % 70 + (df.index >= 70 * rows) == 0)
    with pytest.warns(CalibWarning, match="effective cases") if doubted else nullcontext():
        table = grouped.calib.describe("income", by="small")
    assert ("§ The p-value is in doubt" in str(table)) == doubted


def test_means_that_the_totals_fix_are_not_tested(df):
    means = Means(df.groupby("sex").income.mean(), of="income")
    table = df.calib.describe("income", by="sex", weight=df.calib.fit(means, weight="w"))
    assert table.tests.p.isna().all()
    assert "No test is possible" in str(table)


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ([], {}, "one or more columns"),
        ("wage", {}, "variables=.*wage"),
        ("age", {"test": True}, "two or more groups"),
        (Numeric("pay", stats="total"), {}, "mean.*median"),
        (Question("age", scores={0: 1}), {}, "is for tabulate"),
        (Grid(["car"], across=True), {}, "is for tabulate"),
    ],
)
def test_faults_are_named(df, variables, options, message):
    with pytest.raises(InputError, match=message):
        df.calib.describe(variables, **options)
