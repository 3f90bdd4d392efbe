"""`covariance` and `contrast`, and degrees of freedom that follow the variance."""

import numpy as np
import pandas as pd
import pytest
from oracles import random_survey
from scipy import stats

import pdcalib
from pdcalib import CalibWarning, InputError, Nonresponse, SampleDesign, Subsample, Totals

DF = random_survey(0, 600).assign(psu=lambda df: df.hh % 40, opened=lambda df: df.hh % 7 > 0)
DF["y"] = np.random.default_rng(0).lognormal(3 + 0.2 * (DF.sex == "F"), 0.5)
DESIGN = SampleDesign(psu="psu")
SEXES = (1.1 * DF.groupby("sex").d.sum()).rename(None)


def fitted(totals=SEXES, **options):
    return DF.calib.fit(
        totals, weight="d", household="hh", design=DESIGN, steps=[Nonresponse("opened")], **options
    )


SOURCES = {
    "design": lambda: {"weight": "d", "design": DESIGN},
    "fit": lambda: {"weight": fitted()},
    "soft": lambda: {"weight": fitted(Totals(SEXES, se=300))},
    "jackknife": lambda: {"weight": fitted(replicates="jk1")},
    "soft bootstrap": lambda: {
        "weight": fitted(Totals(SEXES, se=300), replicates="bootstrap", rng=0)
    },
    "bootstrap": lambda: {"weight": fitted(replicates="bootstrap", rng=0)},
    "draws": lambda: {
        "weight": DF.calib.draw_weights(Totals(SEXES, se=300), weight="d", draws=4, rng=0),
        "design": DESIGN,
    },
}


@pytest.fixture(params=SOURCES, scope="module")
def sample(request):
    return SOURCES[request.param]()


@pytest.mark.parametrize("stat", ["total", "mean", "median", "sd", "gini", "quintile_ratio"])
def test_covariances_differences_and_sums_agree(sample, stat):
    options = {"values": "y", "stat": stat, "by": "tenure", **sample}
    covariance, figures = DF.calib.covariance(**options), DF.calib.estimate(**options)
    np.testing.assert_allclose(np.diag(covariance), figures.se**2)
    np.testing.assert_allclose(covariance, covariance.T)
    difference = DF.calib.compare(**options).iloc[0]
    assert difference.se == pytest.approx(np.sqrt([1, -1] @ covariance.to_numpy() @ [1, -1]))
    for function in ({"own": 1, "rent": -1}, lambda e: e["own"] - e["rent"]):
        found = DF.calib.contrast(function, **options).iloc[0]
        np.testing.assert_allclose(found.drop(["cv", "n"]), difference, 1e-6)
        assert found.n == figures.n.sum()


def test_the_covariance_of_totals_is_that_of_the_psus():
    totals = DF[["y", "income"]].mul(DF.d, axis=0).groupby(DF.psu).sum()
    found = DF.calib.covariance(["y", "income"], weight="d", design=DESIGN)
    np.testing.assert_allclose(found, 40 * totals.cov())


def test_a_quotient_of_totals_is_a_ratio(sample):
    found = DF.calib.contrast(lambda e: e["y"] / e["income"], ["y", "income"], **sample)
    expected = DF.calib.estimate("y", stat="ratio", denominator="income", **sample)
    # What replicates lack is added by slopes that are the same.
    np.testing.assert_allclose(found.drop(columns="p"), expected, 1e-6)


def test_an_interquartile_range_by_replicates_and_by_the_delta_method():
    def width(e):
        return e[0.75] - e[0.25]

    options = {"values": "y", "stat": "quantile", "q": [0.25, 0.75]}
    made = DF.calib.replicates("bootstrap", n=400, rng=0)
    each = [
        np.ptp(
            np.quantile(np.repeat(DF.y, w.round().astype(int)), [0.25, 0.75], method="inverted_cdf")
        )
        for _, w in made.weights.items()
    ]
    found = DF.calib.contrast(width, replicates=made, **options).iloc[0]
    assert found.se == pytest.approx(np.sqrt(np.sum((each - found.estimate) ** 2) / 399))
    assert DF.calib.contrast(width, **options).se.item() == pytest.approx(found.se, 0.2)


def test_several_results_and_a_function_as_statistic():
    made = DF.calib.replicates("jk1", weight="d", design=DESIGN)
    sums = {"gap": {"F": 1, "M": -1}, "women": {"F": 1}}
    found = DF.calib.contrast(
        sums, stat=lambda df, w: w @ df.y / w.sum(), by="sex", replicates=made
    )
    expected = DF.calib.contrast(
        lambda e: {"gap": e.F - e.M, "women": e.F}, "y", stat="mean", by="sex", replicates=made
    )
    pd.testing.assert_frame_equal(found, expected)
    assert found.n.tolist() == [len(DF), (DF.sex == "F").sum()]
    assert found.p["gap"] == pytest.approx(
        2 * stats.t.sf(abs(found.estimate / found.se)["gap"], 39)
    )


def test_what_the_totals_fix_has_no_error_and_is_no_finding():
    fit = fitted(SEXES * 0 + 9000)
    found = DF.calib.contrast(lambda e: e.F / e.M - 1, by="sex", weight=fit).iloc[0]
    assert found.se < 1e-8
    assert (found.estimate, found.p) == (0, 1)


def test_a_figure_without_an_error_spoils_only_what_uses_it():
    df = DF.assign(group=np.where(DF.psu == 0, "lone", DF.sex))
    options = {"values": "y", "stat": "mean", "by": "group", "weight": "d", "design": DESIGN}
    assert df.calib.contrast({"F": 1, "M": -1}, **options).se.notna().all()
    with pytest.warns(CalibWarning, match="single PSU"):
        assert df.calib.contrast({"F": 1, "lone": -1}, **options).se.isna().all()
    with pytest.warns(CalibWarning, match="single PSU"):
        assert df.calib.covariance(**options).isna().sum().tolist() == [1, 1, 3]


@pytest.mark.parametrize(("cv", "warns"), [(0.2, False), (0.3, True)])
def test_a_function_that_bends_within_its_errors_brings_a_warning(cv, warns, recwarn):
    df = pd.DataFrame({"y": 1 + cv * np.sqrt(99) * (-1.0) ** np.arange(100)})
    df.calib.contrast(lambda e: 1 / e.item(), "y", stat="mean")
    assert any("far from straight" in str(warning.message) for warning in recwarn) == warns


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ({"F": 1, "X": -1}, "names 'X', which is no figure .* Those are 'F', 'M'"),
        (lambda e: e["X"], "asks for 'X', which is no figure"),
        (lambda e: [e.F], "must return a number"),
        ({"F": "1"}, "takes a function of the estimates"),
        ("y", "takes a function of the estimates"),
    ],
)
def test_faults(function, message):
    with pytest.raises(InputError, match=message):
        DF.calib.contrast(function, "y", by="sex")


def satterthwaite(*parts):
    return sum(v for v, _ in parts) ** 2 / sum(v**2 / dof for v, dof in parts)


@pytest.mark.parametrize("replicates", [None, "jk1"])
@pytest.mark.parametrize("psus", [4, 31, 32])
def test_a_reference_survey_of_few_psus_lends_its_degrees_of_freedom(psus, replicates, tmp_path):
    rng, psu = np.random.default_rng(0), np.arange(40 * psus) // 40
    reference = pd.DataFrame({"psu": psu, "x": rng.normal(10, 2, psus)[psu], "w": 100.0})
    poll = pd.DataFrame({"x": rng.normal(10, 2, 200)}).assign(
        y=lambda df: df.x + rng.normal(size=200)
    )
    totals = reference.calib.totals(means=["x"], weight="w", design=SampleDesign(psu="psu"))
    poll.calib.fit(totals, design=SampleDesign(), distance="linear", replicates=replicates).save(
        tmp_path / "fit"
    )
    fit = pdcalib.load(tmp_path / "fit")
    found = poll.calib.estimate("y", stat="mean", weight=fit, details=True).iloc[0]
    lent = np.polyfit(poll.x, poll.y, 1)[0] ** 2 * reference.groupby("psu").x.mean().sem() ** 2
    expected = satterthwaite((lent, psus - 1), (found.se**2 - lent, 199)) if psus <= 31 else 199
    assert found.df == pytest.approx(expected, rel=0.01)
    assert found.ci_high - found.estimate == pytest.approx(stats.t.ppf(0.975, found.df) * found.se)
    slope = poll.calib.glm("y ~ 1", weight=fit).coefficients.iloc[0]
    assert slope.ci_high == pytest.approx(found.ci_high, rel=1e-3)


@pytest.mark.parametrize("replicates", [None, "jk1"])
def test_a_small_second_phase_lends_its_degrees_of_freedom(replicates):
    df = pd.DataFrame(
        {"late": np.arange(400) < 200, "y": np.random.default_rng(0).normal(size=400)}
    )
    df = df.assign(kept=~df.late | (df.index < 10), w=100.0)
    steps = [Subsample("kept", strata="late")]
    fit = df.calib.fit(weight="w", design=SampleDesign(), steps=steps, replicates=replicates)
    found = df.calib.estimate("y", stat="mean", weight=fit, details=True).iloc[0]
    followed = 0.25 * 0.95 * df.y[:10].var() / 10
    rest = max(found.se**2 - followed, 0)
    assert found.df == pytest.approx(satterthwaite((followed, 9), (rest, 209)), rel=0.01)
    early = df.calib.estimate("y", stat="mean", where=~df.late, weight=fit, details=True)
    assert early.df.item() == 199


def test_a_ratio_of_totals_that_move_together_is_no_fault():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"x": rng.lognormal(0, 0.7, 30)})
    df["y"] = df.x * rng.normal(1, 0.01, 30)
    ratio = df.calib.contrast(lambda e: e["y"] / e["x"], ["x", "y"])
    residuals = (df.y - df.x * df.y.sum() / df.x.sum()) / df.x.sum()
    assert ratio.se.item() == pytest.approx(np.sqrt(30 * residuals.var()), 1e-5)
