"""An exported file, with the printed lines alone, gives the errors of the fit."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from oracles import random_survey

from pdcalib import (
    Calibrate,
    CalibWarning,
    Nonresponse,
    Replicates,
    SampleDesign,
    Shares,
    Subsample,
    Totals,
)


def survey(seed=1, homes=400):
    df, rng = random_survey(seed, homes), np.random.default_rng(seed)
    df = df.assign(stratum=df.hh % 5, psu=df.hh // 5 % 4, opened=(rng.random(homes) < 0.7)[df.hh])
    df["spoke"] = rng.random(len(df)) < 0.8
    df["chance"] = (0.2 + 0.1 * df.psu).where(df.stratum + df.psu > 0, 1.0)
    df["listed"] = df.groupby("stratum").hh.transform("nunique") * np.where(df.stratum, 1000, 1)
    return df.assign(y=df.age + df.income / 2e4 + (df.tenure == "own") + rng.normal(size=len(df)))


DF = survey()
SHUFFLED = DF.assign(of_home=0.1 + DF.hh % 17 / 20).sample(frac=1, random_state=0)
CLUSTERS = SampleDesign(strata="stratum", psu="psu")
FINITE = SampleDesign(strata="stratum", psu="psu", population=10)
TAKE_ALL = SampleDesign(strata="stratum", psu="hh", population="listed")
SEXES = (1.1 * DF.groupby("sex").d.sum()).rename(None)
AGES = DF.groupby("age").d.sum() / DF.d.sum()
NONRESPONSE = [Nonresponse("opened", cells="stratum")]


def by_replicates(method, design=CLUSTERS, center="estimate", **options):
    made = DF.calib.replicates(method, weight="d", design=design, **options)
    made.center = center
    df = DF.assign(y=DF.y.where(DF.opened | (design is FINITE)))
    steps = None if design is FINITE else NONRESPONSE
    return df.calib.fit(SEXES, weight="d", household="hh", steps=steps, replicates=made)


def with_totals(totals, method="jkn", center="estimate", **options):
    made = DF.calib.replicates(method, weight="d", design=CLUSTERS)
    made.center = center
    return DF.calib.fit(totals, weight="d", replicates=made, **options)


def in_two_phases(method):
    options = {"design": TAKE_ALL, "replicates": method, "rng": 0}
    homes = DF.calib.fit(household="hh", steps=NONRESPONSE, **options)
    return DF[DF.opened].calib.fit(weight=homes, steps=[Subsample("spoke", strata="stratum")])


def of_design(design, **options):
    return DF.calib.fit(weight="d", design=design, **options)


REFERENCE = survey(2, 100).assign(d=lambda df: 4 * df.d)
MARGINS = REFERENCE.calib.totals(["age", "tenure"], weight="d", design=SampleDesign(psu="hh"))
EXACT = {
    "brr": lambda: by_replicates("brr"),
    "fay": lambda: by_replicates("fay", rho=0.3),
    "jk1": lambda: by_replicates("jk1", SampleDesign(psu=["stratum", "psu"])),
    "groups": lambda: by_replicates("jk1", n=10),
    "jk2": lambda: by_replicates("jk2"),
    "jkn": lambda: by_replicates(
        "jkn", SampleDesign(strata=DF.stratum > 1, psu=["stratum", "psu"])
    ),
    "finite jkn": lambda: by_replicates("jkn", FINITE),
    "sdr": lambda: by_replicates("sdr", n=20),
    "bootstrap": lambda: by_replicates("bootstrap", n=30, rng=0),
    "about the mean": lambda: by_replicates("bootstrap", center="mean", n=30, rng=0),
    "rows": lambda: DF.assign(d=DF.d * DF.opened, y=DF.y.where(DF.opened)).calib.fit(weight="d"),
    "households": lambda: of_design(None, household="hh"),
    "clusters": lambda: of_design(CLUSTERS),
    "finite": lambda: of_design(FINITE),
    "take-all": lambda: DF.calib.fit(design=TAKE_ALL),
    "unequal": lambda: of_design(SampleDesign(strata="stratum", psu="psu", probability="chance")),
    "unequal, many": lambda: SHUFFLED.calib.fit(
        design=SampleDesign(strata="stratum", psu="hh", probability="of_home")
    ),
    "unequal, twice": lambda: SHUFFLED.calib.fit(
        design=SampleDesign(
            strata="stratum",
            psu="psu",
            probability="chance",
            within=SampleDesign(psu="hh", probability="of_home"),
        )
    ),
    "two stages": lambda: of_design(
        SampleDesign(
            strata="stratum", psu="psu", population=10, within=SampleDesign(psu="hh", population=50)
        )
    ),
    "then replaced": lambda: of_design(
        SampleDesign(strata="stratum", psu="psu", population=10, within=SampleDesign(psu="hh"))
    ),
    **{
        rule: lambda rule=rule: of_design(
            SampleDesign(
                strata=DF.stratum.mask(DF.stratum + DF.psu == 0, -1), psu="psu", single_psu=rule
            )
        )
        for rule in ("merge", "certainty", "average")
    },
}
ADDED = {
    "soft": lambda: with_totals(Totals(SEXES, se=0.03 * SEXES)),
    "soft, about the mean": lambda: with_totals(Totals(SEXES, se=0.03 * SEXES), "brr", "mean"),
    "soft shares": lambda: with_totals([SEXES, Shares(AGES, se=0.02)], "fay"),
    "reference": lambda: with_totals(MARGINS, household="hh"),
    "reference first": lambda: with_totals(
        Shares(SEXES, normalize=True), steps=[Calibrate(MARGINS), *NONRESPONSE]
    ),
    "take-all": lambda: DF.calib.fit(
        household="hh", design=TAKE_ALL, steps=NONRESPONSE, replicates="sdr"
    ),
    "model and sample": lambda: DF.calib.fit(
        household="hh",
        design=TAKE_ALL,
        steps=[Nonresponse("opened", predictors="income"), Calibrate(classes=["age", "stratum"])],
        replicates="sdr",
    ),
    "census": lambda: DF.calib.fit(
        household="hh", design=SampleDesign(psu="hh", population=400), steps=NONRESPONSE
    ),
    "two phases": lambda: in_two_phases("bootstrap"),
}
FITS = [pytest.param(make, 1e-6, id=name) for name, make in EXACT.items()]
FITS += [pytest.param(make, 0.1, id=f"added: {name}") for name, make in ADDED.items()]


def errors(df, fit):
    """Those of the total of y, and of its mean in all and in each stratum."""
    figures = [{}, {"stat": "mean"}, {"stat": "mean", "by": "stratum"}]
    return np.concatenate(
        [df.calib.estimate("y", weight=fit, interval="t", **f).se for f in figures]
    )


def in_python(fit):
    fit.export(buffer := io.BytesIO(), format="parquet")
    exec(fit.setup("python"), names := {"data": pd.read_parquet(buffer)})
    return names["data"], names["fit"]


@pytest.mark.parametrize(("make", "tolerance"), FITS)
def test_the_lines_for_python_give_the_errors_of_the_fit(make, tolerance):
    fit = make()
    np.testing.assert_allclose(errors(*in_python(fit)), errors(fit.frame, fit), tolerance, 1e-9)


R_ERRORS = """
by_stratum <- svyby(~y, ~stratum, design, svymean)
all <- c(SE(svytotal(~y, design)), SE(svymean(~y, design)), SE(by_stratum))
cat(sprintf("%.12g", all), degf(design))
"""


@pytest.mark.extended
@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R, with the package survey")
@pytest.mark.parametrize(("make", "tolerance"), FITS)
def test_r_survey_gives_the_errors_of_the_fit(make, tolerance, tmp_path, request):
    fit = make()
    fit.export(tmp_path / "file.csv", keep=["y", "stratum"])
    (tmp_path / "run.R").write_text(f'data <- read.csv("file.csv")\n{fit.setup("r")}{R_ERRORS}')
    run = subprocess.run(["Rscript", "run.R"], cwd=tmp_path, capture_output=True, text=True)
    assert (run.returncode, "Warning" in run.stderr) == (0, False), run.stderr
    *found, dof = map(float, run.stdout.split())
    # R averages over the strata of a domain, and pdcalib over all.
    count = 2 if request.node.callspec.id == "average" else None
    np.testing.assert_allclose(found[:count], errors(fit.frame, fit)[:count], tolerance, 1e-9)
    if fit.replicates is not None:
        assert dof == fit.frame.calib.estimate("y", weight=fit, details=True).df.item()


@pytest.mark.parametrize("name", [name for name in ADDED if name != "two phases"])
def test_with_a_row_for_each_source_the_variance_of_a_total_is_exact(name):
    fit = ADDED[name]()
    data, again = in_python(fit)
    for by in (None, "stratum", "tenure"):
        found, expected = (
            df.calib.estimate("y", by=by, weight=f, interval="t").se
            for df, f in ((data, again), (fit.frame, fit))
        )
        np.testing.assert_allclose(found, expected, 1e-6)
    assert data.filter(regex="^rep").min().min() >= 0


def test_a_take_all_stratum_has_the_textbook_error_beside_any_weights():
    fit = ADDED["take-all"]()
    data, again = in_python(fit)
    sums = DF[DF.opened & (DF.stratum == 0)].groupby("hh").y.sum()
    expected = 80 * np.sqrt((1 - len(sums) / 80) * sums.var() / len(sums))
    assert data.calib.estimate("y", by="stratum", weight=again).se[0] == pytest.approx(
        expected, rel=0.02
    )
    with pytest.warns(CalibWarning, match="leave out the error of nonresponse.*fit.export"):
        assert fit.replicates.weights.shape[1] == 80


def test_added_replicates_keep_the_exact_totals_and_are_few_where_little_is_lost():
    design = SampleDesign(psu="hh", population=4000)
    fit = DF.calib.fit(SEXES, household="hh", design=design, steps=NONRESPONSE, replicates="sdr")
    data, again = in_python(fit)
    columns = data.filter(regex="^rep")
    assert columns.shape[1] == 88
    assert columns.min().min() >= 0
    np.testing.assert_allclose(columns.groupby(data.sex).sum(), np.tile(SEXES, (88, 1)).T)
    np.testing.assert_allclose(errors(data, again), errors(DF, fit), 0.03)


@pytest.mark.parametrize(("population", "count"), [(8000, 80), (4000, 88)])
def test_a_loss_of_two_percent_is_where_replicates_are_added(population, count):
    """A unit loses π (1 - p) / (1 - π p) of its variance, which is 1.5% and 3.2% here."""
    design = SampleDesign(psu="hh", population=population)
    fit = DF.calib.fit(household="hh", design=design, steps=Nonresponse("opened"), replicates="sdr")
    assert in_python(fit)[1].replicates.weights.shape[1] == count


@pytest.mark.parametrize("program", ["r", "stata", "sas", "python"])
def test_the_lines_say_what_the_errors_leave_out(program):
    def comments(fit):
        return " ".join(
            word for word in fit.setup(program).split() if word not in ("#", "*", "/*", "*/")
        )

    fit = of_design(CLUSTERS, totals=Totals(SEXES, se=99), steps=NONRESPONSE)
    for words in ("leave out the calibration", "for nonresponse", "soft totals", "replicates="):
        assert words in comments(fit)
    assert "leave out" not in comments(of_design(CLUSTERS))
    with pytest.warns(CalibWarning, match="lacks some of its PSUs"):
        assert "PSUs that have no row" in comments(
            DF[DF.psu > 0].calib.fit(weight=of_design(CLUSTERS))
        )
    homes = of_design(None, household="hh", steps=NONRESPONSE)
    assert "PSUs that have no row" in comments(DF[DF.opened].calib.fit(weight=homes))
    unknown = with_totals(REFERENCE.calib.totals("age", weight="d"))
    assert "sampling error of the survey that the totals come from" in comments(unknown)


def test_the_lines_for_stata_and_sas():
    def lines(fit, program):
        text = fit.setup(program).replace("///", "")
        return " ".join(" ".join(line for line in text.splitlines() if line[0] not in "*/").split())

    columns = pd.DataFrame({"a": [2, 0, 1, 1], "b": [0, 2, 1, 1], "c": [1, 1, -1, 3]})
    fit = pd.DataFrame({"w": [1] * 4}).calib.fit(
        weight="w", replicates=Replicates(columns, "jkn", scale=[0.5, 0.5, 0.25], df=2)
    )
    assert lines(fit, "stata") == (
        "svyset [iweight=weight], jkrweight(rep1-rep3, multiplier(0.5 0.5 0.25) stratum(1 1 2)) "
        "vce(jackknife) mse dof(2)"
    )
    assert lines(fit, "sas") == (
        "proc surveymeans data=data varmethod=jackknife; repweights rep1-rep3 / df=2 negative "
        "jkcoefs=(0.5 0.5 0.25); weight weight; run;"
    )
    assert lines(EXACT["two stages"](), "stata") == (
        "svyset psu [pweight=weight], strata(stratum) fpc(design_probability) || hh, "
        "strata(design_stratum2) fpc(design_probability2) singleunit(certainty)"
    )
    assert lines(EXACT["finite"](), "sas") == (
        "proc sort data=data(keep=stratum design_probability rename=(design_probability=_RATE_)) "
        "out=rates nodupkey; by stratum; run; proc surveymeans data=data nomcar rate=rates; "
        "strata stratum; cluster psu; weight weight; run;"
    )
