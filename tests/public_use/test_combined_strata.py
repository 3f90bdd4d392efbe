"""A public file's replicates keep the gain of stratification, against textbook variances."""

import warnings

import numpy as np
import pandas as pd
import pytest

from pdcalib import Replicates, SampleDesign

DESIGN = SampleDesign(strata="stratum", psu="psu")


def survey(strata, psus, members, gain=3.0):
    """`y` differs much by stratum. So does `z`, which no file is told of."""
    rng, psu = np.random.default_rng(0), np.arange(strata * psus * members) // members
    df = pd.DataFrame({"psu": psu, "stratum": psu // psus, "d": 50.0, "key": range(len(psu))})
    for name in "yz":
        effects = gain * rng.normal(size=strata)[df.stratum] + rng.normal(size=strata * psus)[psu]
        df[name] = effects + rng.normal(size=len(df))
    return df.assign(key=df.key.sample(frac=1, random_state=0).astype(str).to_numpy())


def files(df, runs=12, **options):
    with warnings.catch_warnings(action="ignore"):
        return [df.calib.public_use(keep=["y", "key"], rng=seed, **options) for seed in range(runs)]


def variance_of_mean(df, released, name):
    variances = []
    for file in released:
        weights = file.data.filter(regex="^weight$|^rep")
        means = df.set_index("key")[name][file.data.key].to_numpy() @ weights / weights.sum()
        variances.append(((means - means.weight) ** 2).sum() / 20)
    return np.mean(variances)


def stratified(df, name):
    means = df.groupby(["stratum", "psu"])[name].mean().groupby("stratum")
    return (means.var() / means.size()).sum() / means.ngroups**2


@pytest.mark.parametrize("shape", [(30, 2, 10), (20, 3, 10), (6, 11, 10), (40, 5, 1)], ids=str)
def test_the_whole_survey_has_the_stratified_variance(shape):
    df = survey(*shape)
    released = files(df, weight="d", design=DESIGN, match=False)
    for name in "yz":
        assert variance_of_mean(df, released, name) == pytest.approx(stratified(df, name), rel=0.25)


def test_every_pattern_joins_strata_and_has_a_mirror_image():
    df = survey(10, 2, 20)
    (file,) = files(df, 1, weight="d", design=DESIGN, match=False)
    raised = file.data.filter(like="rep").gt(file.data.weight, axis=0)
    source = df.set_index("key").loc[file.data.key].reset_index()
    assert (source.stratum.groupby(raised.astype(str).sum(axis=1)).nunique() == 2).all()
    assert set(map(tuple, raised.to_numpy())) == set(map(tuple, ~raised.to_numpy()))
    assert file.replicates.df == 5
    reported = file.risk.set_index(["column", "detail"]).figure
    assert reported["replicates, with their mirror images", "the survey's strata"] == pytest.approx(
        5, 0.02
    )


def test_strata_without_a_gain_are_not_paired():
    (file,) = files(survey(30, 4, 10, gain=0), 1, weight="d", design=DESIGN)
    assert not file.risk.column.str.contains("mirror").any()


@pytest.mark.parametrize("method", ["brr", "fay", "jk2"])
@pytest.mark.parametrize("size", [{"hidden": "half"}, {"n": 500}], ids=["whole", "drawn"])
def test_strata_are_read_from_wrapped_replicates(method, size):
    df = survey(30, 2, 20).assign(half=lambda df: df.index % 4, odd=lambda df: df.index % 3)
    made = df.calib.fit(
        df.groupby("odd").d.sum(), weight="d", design=DESIGN, replicates=method
    ).replicates
    fit = df.calib.fit(
        weight="d", replicates=Replicates(made.weights.copy(), method, scale=made.scale)
    )
    expected = stratified(df, "z") + (1 / size["n"] - 1 / len(df) if "n" in size else 0)
    assert variance_of_mean(df, files(df, 20, weight=fit, **size), "z") == pytest.approx(
        expected, rel=0.25
    )


@pytest.mark.parametrize("spread", [{"strata": "stratum"}, {"sort_by": "stratum"}], ids=str)
def test_the_strata_of_the_draw_from_a_census(spread):
    df = survey(10, 400, 1).sample(frac=1, random_state=0).reset_index(drop=True)
    expected = 0.9 * df.groupby("stratum").z.var().mean() / 400
    found = variance_of_mean(df, files(df, frac=0.1, census=True, **spread), "z")
    assert found == pytest.approx(expected, rel=0.25)


def test_a_frame_without_a_design_keeps_its_own_error_between_the_draws_strata():
    df = survey(10, 200, 1)
    expected = df.z.var() / 2000 + 0.5 * df.groupby("stratum").z.var().mean() / 1000
    found = variance_of_mean(df, files(df, frac=0.5, strata="stratum"), "z")
    assert found == pytest.approx(expected, rel=0.2)


def test_a_take_all_stratum_that_is_kept_has_no_error():
    df = survey(2, 200, 1).assign(size=lambda df: np.where(df.stratum, 200, 2000))
    design = SampleDesign(strata="stratum", population="size")
    file = df.calib.public_use(design=design, keep=["y", "stratum"], rng=0)
    found = file.data.calib.estimate("y", stat="mean", by="stratum", replicates=file.replicates).se
    assert found.tolist() == pytest.approx([np.sqrt(0.9 * df.y[:200].var() / 200), 0], 0.02, 1e-6)
