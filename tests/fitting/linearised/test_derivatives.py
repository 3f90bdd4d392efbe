"""Linearised errors under bounds, remedies and soft totals, against the numerical derivative."""

import warnings

import numpy as np
import pandas as pd
import pytest
from oracles import nudged_se

from pdcalib import CalibWarning, Factors, Means, Relax, SampleDesign, Shares, Totals
from pdcalib.variance.taylor import linearisation

pytestmark = pytest.mark.filterwarnings("ignore:Repaired")


@pytest.fixture(params=[False, True], ids=["written out", "expanded"], autouse=True)
def both_paths(request, monkeypatch):
    monkeypatch.setattr(linearisation, "_worth_expanding", lambda *sizes: request.param)


def sample(seed=0):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"x": rng.uniform(-1, 1, 400), "psu": np.arange(400) % 40})
    df["sex"], df["edu"] = rng.choice([*"FM"], 400), rng.choice(3, 400, p=[0.15, 0.3, 0.55])
    df["y"] = df.x**3 + 0.3 * df.edu + 0.05 * rng.normal(size=400)
    return df.assign(d=100 * rng.lognormal(0, 0.2, 400))


TILT = [40_000, {"x": 40_000 * (sample().x.mean() + 0.11)}]
SEXES = {"sex": {"F": 20_000, "M": 20_000}}
FAR_OFF = [40_000, {"edu": {0: 18_000, 1: 14_000, 2: 8_000}}]
ONE_PERCENT_OVER = [SEXES, {"edu": {0: 6_060, 1: 12_120, 2: 22_220}}]
CASES = {
    "bounds": (TILT, {"bounds": (0.75, 1.3)}),
    "bounds, chi2": (TILT, {"bounds": (0.75, 1.3), "distance": "chi2"}),
    "logit near its bounds": (TILT, {"bounds": (0.72, 1.28), "distance": "logit"}),
    "recoded": (TILT, {"bounds": (0.8, 1.2), "bounding": "recode", "distance": "linear"}),
    "bankier": (TILT, {"bounds": (0.7, 1.3), "bounding": "bankier", "distance": "linear"}),
    "relax on the bounds": (FAR_OFF, {"bounds": (0.5, 2), "on_infeasible": "relax"}),
    "squares on the bounds": (FAR_OFF, {"bounds": (0.3, 2), "on_infeasible": Relax("squared")}),
    "squares": (ONE_PERCENT_OVER, {"on_infeasible": Relax("squared")}),
    "relative": (ONE_PERCENT_OVER, {"on_infeasible": Relax("relative")}),
    "rescaled to a factor": ([Factors(1.05), SEXES], {"on_infeasible": "rescale"}),
    "factors rescaled": (
        [50_000, Factors({"edu": {0: 1.3, 1: 1, 2: 0.9}})],
        {"on_infeasible": "rescale"},
    ),
    "factors relaxed": ([Factors(1.05), SEXES], {"on_infeasible": Relax("squared")}),
    "a range far away": ([40_000, Means(0.4, of="x", within=0.1)], {}),
    "a wide range": ([40_000, Totals(SEXES, within=0.5)], {"distance": "linear"}),
}


@pytest.mark.extended
@pytest.mark.parametrize("name", CASES)
def test_the_error_of_a_total(name):
    df, (totals, options) = sample(), CASES[name]
    given = {"totals": totals, "tol": 1e-11} | options
    expected = nudged_se(df.psu, lambda a: df.y @ df.calib.rake(**given, weight=df.d * a))
    fit = df.calib.fit(**given, weight="d")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*might give up in another sample")
        assert df.calib.estimate("y", weight=fit, psu="psu").se.item() == pytest.approx(
            expected, rel=0.01
        )


def test_a_limit_on_weights_scales_with_the_copies_of_a_unit():
    df = sample()

    def total(a):
        return df.y @ df.calib.rake(
            TILT, weight=df.d * a, weight_bounds=(70 * a, 130 * a), tol=1e-11
        )

    fit = df.calib.fit(TILT, weight="d", weight_bounds=(70, 130))
    assert fit.weights.isin([70, 130]).mean() > 0.2
    found = df.calib.estimate("y", weight=fit, psu="psu").se.item()
    assert found == pytest.approx(nudged_se(df.psu, total), rel=0.01)


def test_recoded_weights_under_a_covariance():
    df = sample()
    ties = np.eye(400) + 0.3 * (np.eye(400, k=1) + np.eye(400, k=-1))
    given = {"distance": "linear", "bounds": (0.8, 1.2), "bounding": "recode"}

    def fit(a):
        root = np.sqrt(df.d * a).to_numpy()
        return df.calib.fit(TILT, weight=df.d * a, covariance=ties * np.outer(root, root), **given)

    expected = nudged_se(df.psu, lambda a: df.y @ fit(a).weights)
    found = df.calib.estimate("y", weight=fit(1), psu="psu").se.item()
    assert found == pytest.approx(expected, rel=0.05)


def test_bounds_that_no_weight_touches_change_nothing():
    df = sample()
    free, bounded = (df.calib.fit(TILT, weight="d", bounds=b) for b in (None, (0.1, 9)))
    pd.testing.assert_frame_equal(*(df.calib.estimate("y", weight=fit) for fit in (free, bounded)))


def test_one_soft_factor_errs_alike_in_all_areas():
    df = pd.DataFrame({"area": np.arange(4000) % 25, "d": 25.0})

    def count(factor):
        fit = df.calib.fit(Factors(factor, se=0.01), weight="d", by="area")
        return df.calib.estimate(weight=fit, strata="area").iloc[0]

    moved = (count(1.0201).estimate - count(1.02).estimate) * 100
    assert count(1.02).se == pytest.approx(moved, rel=0.01)


@pytest.mark.parametrize("by", [None, "area"])
@pytest.mark.parametrize("shares", [[0.5, 0.5], [0.2, 0.8], [0.6, 0.3, 0.1]], ids=str)
def test_soft_shares_have_the_multinomial_covariance(shares, by):
    """The strata fix the sample's own shares, so all error is that of the reference survey."""
    p, size = np.array(shares), 3000
    df = pd.DataFrame({"k": np.repeat(range(len(p)), (400 * p).round().astype(int)), "d": 100.0})
    df["area"] = df.index % 2

    def mean(values):
        se = pd.Series(np.sqrt(p * (1 - p) / size)).rename_axis("k")
        soft = Shares(pd.Series(values).rename_axis("k"), se=se)
        fit = df.calib.fit([40_000, soft] if by is None else soft, weight="d", by=by, tol=1e-12)
        return df.calib.estimate("k", stat="mean", weight=fit, strata=["area", "k"]).iloc[0]

    slopes = (
        np.array(
            [mean(p + 1e-5 * (unit - p)).estimate - mean(p).estimate for unit in np.eye(len(p))]
        )
        / 1e-5
    )
    expected = np.sqrt(slopes @ (np.diag(p) - np.outer(p, p)) @ slopes / size)
    assert mean(p).se == pytest.approx(expected, rel=0.01)


def test_a_share_on_the_edge_of_its_range_has_an_error_and_a_warning():
    df = pd.DataFrame({"renter": np.arange(300) < 66, "d": 100.0})
    totals = [30_000, Totals({"renter": {True: 6_000, False: 24_000}}, within=0.05)]
    with pytest.warns(CalibWarning, match="edge of its range.*se= in place of within="):
        se = df.calib.estimate("renter", stat="share", weight=df.calib.fit(totals, weight="d")).se
    clipped = np.random.default_rng(0).binomial(300, 0.22, 100_000).clip(57, 63) / 300
    assert se.item() == pytest.approx(clipped.std(), rel=0.15)


@pytest.mark.parametrize("method", [None, "jk1", "bootstrap"])
@pytest.mark.parametrize("young", [26, 32], ids=["dropped", "only just met"])
def test_a_figure_that_hangs_on_the_choice_of_drop_brings_a_warning(young, method):
    rng = np.random.default_rng(0)
    df = pd.DataFrame(
        {"young": np.arange(300) < young, "d": 100.0, "psu": rng.permutation(300) % 20}
    )
    replicates = method and df.calib.replicates(
        method, weight="d", psu="psu", **({"n": 10, "rng": 0} if method == "bootstrap" else {})
    )
    with warnings.catch_warnings(action="ignore"):
        fit = df.calib.fit(
            [30_000, {"young": {True: 6_000, False: 24_000}}],
            weight="d",
            bounds=(0.5, 2),
            on_infeasible="drop",
            design=SampleDesign(),
            replicates=replicates,
        )
    with pytest.warns(CalibWarning, match="might give up in another sample"):
        df.calib.estimate("young", stat="share", weight=fit)
    df.calib.estimate(weight=fit)


def test_a_table_marks_only_the_figures_that_a_kink_reaches():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"renter": np.arange(300) < 66, "pet": rng.random(300) < 0.5, "d": 100.0})
    fit = df.calib.fit(
        [30_000, Totals({"renter": {True: 6_000, False: 24_000}}, within=0.05)], weight="d"
    )
    with pytest.warns(CalibWarning, match="2 figures"):
        table = df.calib.tabulate(["renter", "pet"], weight=fit)
    assert table.cells.marks.tolist() == ["§", "§", "", ""]
    assert "§ The margin of error is approximate" in str(table)
    assert "§ The margin of error is approximate" in table.to_html()


def test_bounds_that_the_totals_only_just_allow_bring_a_warning():
    df = sample()
    fit = df.calib.fit(TILT, weight="d", bounds=(0.775, 1.225))
    assert fit.factors.round(9).isin([0.775, 1.225]).mean() > 0.75
    with pytest.warns(CalibWarning, match="Widen the bounds"):
        df.calib.estimate("y", weight=fit)
    df.calib.estimate(weight=fit)
