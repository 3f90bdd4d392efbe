"""A loaded fit is the one that was saved, also in another process and in every later release.

Each file in `released/` was saved by one release, and is never written again. `answers.json` has
what that release gave. To add one, run this file with the release installed.
"""

import io
import json
import pickle
import subprocess
import sys
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pandera.pandas as pa
import pytest
import saved_fits
from oracles import random_survey

import pdcalib
import pdcalib.distributed
from pdcalib import (
    Calibrate,
    CalibWarning,
    InputError,
    Nonresponse,
    Replicates,
    SampleDesign,
    Totals,
    Trim,
)
from pdcalib.weighting import loading

RELEASED = Path(__file__).parent / "released"
DESIGN = SampleDesign(strata="area", psu="psu", population=20)


def survey(seed=1):
    df = random_survey(seed, 50, 2).assign(psu=lambda df: df.hh % 7)
    return df.assign(y=df.age + df.income / 2e4, opened=df.hh % 5 > 0, spoke=df.index % 9 > 0)


def reopened(fit):
    fit.save(buffer := io.BytesIO())
    return pdcalib.load(buffer)


def errors(fit, df=None):
    df = fit.frame if df is None else df
    return df.calib.estimate("y", stat="mean", by="sex", weight=fit, details=True, interval="t")


def test_some_cases_of_the_coverage_study_come_back_the_same():
    for fit in (fit for case in saved_fits.CASES[7::45] for fit in saved_fits.fits_of(*case)):
        assert saved_fits.results(reopened(fit)) == saved_fits.results(fit)


@pytest.mark.slow
@pytest.mark.parametrize("part", range(4))
def test_every_case_of_the_coverage_study_is_the_same_in_a_new_process(part, tmp_path):
    fits = [fit for case in saved_fits.CASES[part::4] for fit in saved_fits.fits_of(*case)]
    paths = [tmp_path / f"{number}.pdcalib" for number in range(len(fits))]
    for fit, path in zip(fits, paths, strict=True):
        fit.save(path)
    loaded = json.loads(subprocess.check_output([sys.executable, saved_fits.__file__, *paths]))
    for fit, found in zip(fits, loaded, strict=True):
        assert found == saved_fits.results(fit)


def test_what_is_stored_needs_no_run(monkeypatch):
    fit = survey().calib.fit(9000, weight="d", household="hh", design=DESIGN, replicates="jkn")
    monkeypatch.setattr(loading, "run_again", None)
    loaded = pickle.loads(pickle.dumps(reopened(fit)))
    pd.testing.assert_series_equal(loaded.weights, fit.weights)
    pd.testing.assert_frame_equal(loaded.controls, fit.controls)
    pd.testing.assert_frame_equal(loaded.replicates.weights, fit.replicates.weights)
    alone = [
        f.frame.calib.estimate("y", replicates=f.replicates, details=True) for f in (loaded, fit)
    ]
    pd.testing.assert_frame_equal(*alone)


def chain(between=lambda fit: fit, replicates="bootstrap"):
    """Households and then persons, with nearly everything that a file can hold."""
    df, reference = survey(), survey(2)
    df["band"] = pd.cut(df.income, [0, 2e4, np.inf])
    df["answer"] = pd.Categorical.from_codes(df.age, [1, 2.5, "DK"], ordered=True)
    drawn = {"weight": "d", "design": SampleDesign(psu="psu")}
    homes = df.calib.fit(
        household="hh",
        household_totals=Totals({"tenure": {"own": 450, "rent": 400}}, se=40),
        weight="d",
        design=DESIGN,
        steps=[
            Calibrate(reference.calib.totals("sex", **drawn)),
            Nonresponse("opened", cells="band"),
        ],
        replicates=replicates,
        rng=replicates and 7,
    )
    steps = [
        Calibrate(classes="tenure"),
        Nonresponse("spoke", predictors=["answer"]),
        Trim(upper=25),
    ]
    return df.calib.fit(reference.calib.totals("age", **drawn), weight=between(homes), steps=steps)


@pytest.mark.parametrize("replicates", [None, "bootstrap"])
def test_a_loaded_fit_is_built_upon_and_saved_again(replicates):
    expected = errors(chain(replicates=replicates))
    fit = reopened(reopened(chain(reopened, replicates)))
    pd.testing.assert_frame_equal(errors(fit), expected, rtol=1e-12)


@pytest.mark.parametrize("calibrated_to", [None, {"totals": [("sex", "age")]}])
def test_given_weights_and_wrapped_replicates_come_back(calibrated_to):
    df = survey()
    made = df.calib.replicates("fay", weight="d", strata="psu", psu="hh", rho=0.3)
    wrapped = Replicates(
        made.apply(lambda w: w * 1.0).weights.copy(), "fay", rho=0.3, center="mean"
    )
    fit = df.calib.fit(weight="d", replicates=wrapped, calibrated_to=calibrated_to)
    loaded = reopened(fit)
    pd.testing.assert_frame_equal(errors(loaded), errors(fit))
    assert (repr(loaded), loaded.replicates.rho) == (repr(fit), 0.3)


def test_the_frame_may_be_read_anew_filtered_and_added_to():
    df = survey()
    fit = df.calib.fit(9000, weight="d", household="hh", design=DESIGN)
    later = df.assign(new=1).query("age > 0").sort_values("y")
    pd.testing.assert_frame_equal(errors(reopened(fit), later), errors(fit, later))


def test_later_edits_reach_neither_the_fit_nor_its_file():
    df, totals = survey(), pd.Series({"F": 5000, "M": 4000}).rename_axis("sex")
    schema = pa.DataFrameSchema({"y": pa.Column(parsers=pa.Parser(lambda y: 2 * y))})
    fit = df.calib.fit(totals, weight="d", schema=schema)
    expected, frame = errors(fit), fit.frame
    totals["F"], df["d"], frame["y"] = 1, 1.0, 0.0
    pd.testing.assert_frame_equal(errors(reopened(fit)), expected)
    pd.testing.assert_series_equal(fit.frame.y, 2 * df.y)


def test_fits_with_skipped_areas_or_borrowed_rows_come_back():
    df = pd.DataFrame({"area": [0, 0, 0, 0, 1, 1], "sex": [*"FMFMFF"]})
    totals = pd.Series(3.0, pd.MultiIndex.from_product([[0, 1], [*"FM"]], names=["area", "sex"]))
    for options in (
        {"on_infeasible": pdcalib.Borrow()},
        {"on_infeasible": "skip", "replicates": "jk1"},
    ):
        with pytest.warns(CalibWarning):
            fit = df.calib.fit(totals, by="area", **options)
        pd.testing.assert_frame_equal(reopened(fit).roster, fit.roster)


def test_other_results_say_that_they_are_not_saved(tmp_path):
    df = survey()
    totals = df.groupby("area").size() * 9
    zones = pd.DataFrame(index=pd.Index([0, 1], name="zone"))
    lazy = dd.from_pandas(df, npartitions=2).calib
    by_zone = {"totals": totals.rename_axis("zone"), "zones": zones}
    for result in (
        lazy.fit(totals, by="area"),
        df.calib.allocate(**by_zone),
        lazy.allocate(**by_zone),
    ):
        assert not hasattr(result, "save")
        with pytest.raises(InputError, match=r"cannot be saved or exported.*Write its"):
            result.export(tmp_path / "a.csv")
    with pytest.raises(InputError, match="draw_weights cannot be saved"):
        df.calib.draw_weights(Totals(9000, se=9), draws=2, rng=0).fits[0].save(tmp_path / "a")


def answers(fit):
    table = errors(fit)
    steps = fit.steps.sum_weights
    return [*table.estimate, *table.se, *table.df, *steps, *fit.controls.after]


@pytest.mark.parametrize(
    ("name", "expected"), json.loads((RELEASED / "answers.json").read_text()).items()
)
def test_a_file_of_each_release_opens_whole(name, expected):
    fit = pdcalib.load(RELEASED / name)
    np.testing.assert_allclose(answers(fit), expected, 1e-7)
    assert f"pdcalib {name.partition('-')[0]}" in repr(fit.summary())
    assert list(fit.frame["answer"].cat.categories) == [1, 2.5, "DK"]


def write_released():
    known = json.loads((RELEASED / "answers.json").read_text())
    df = chain().frame
    wrapped = Replicates(df.calib.replicates("jk1", weight="d", psu="psu").weights.copy(), "jk1")
    given = df.calib.fit(weight="d", replicates=wrapped, calibrated_to=[("sex", "answer")])
    for kind, fit in {"chain": chain(replicates="jk2"), "given": given}.items():
        fit.save(RELEASED / (name := f"{pdcalib.__version__}-{kind}.pdcalib"))
        known[name] = answers(fit)
    (RELEASED / "answers.json").write_text(json.dumps(known, indent=1) + "\n")


if __name__ == "__main__":
    write_released()
