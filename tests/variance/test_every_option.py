"""The cases of the study of error coverage, against the numerical derivative."""

import inspect
import warnings
from dataclasses import fields
from typing import get_args

import coverage_chains
import numpy as np
import pandas as pd
import pytest
from coverage_cases import ERRORS, REMEDIES, arguments, cases, draw

import pdcalib
from pdcalib import Borrow, CalibAccessor, InputError, SampleDesign
from pdcalib.fitting.options import Bounding, DistanceName, SolverName
from pdcalib.fitting.remedies.choices import MissMeasure, Remedy, RemedyName
from pdcalib.fitting.steps.chain import Step
from pdcalib.margins.kinds import Margin

pytestmark = pytest.mark.filterwarnings("ignore::pdcalib.CalibWarning")

GROUPS, STEP = 6, 1e-5
EXACT = {"tol": 1e-11}
# They change no weight, but for the tolerance; or they say how the variance is to be estimated.
WITHOUT_EFFECT = {"self", "tol", "max_iter", "n_jobs", "progress", "schema", "design", "replicates"}
# One only seeds the replicates, and the other recodes the frame before it is read.
WITHOUT_EFFECT |= {"rng", "as_missing"}
# It moves no weight, and tests/weighting/test_given_weights.py has its residuals.
WITHOUT_EFFECT |= {"calibrated_to"}


def sample(number):
    """The first that can be fitted."""
    case = cases()[number]
    for seed in range(20):
        df, _ = draw(case, np.random.default_rng([number, seed]))
        try:
            fit = df.calib.fit(**arguments(case, df, np.zeros(ERRORS)) | EXACT)
        except pdcalib.CalibError:
            continue
        if not fit.weights.hasnans:
            return df.assign(group=df.psu % GROUPS), fit
    raise AssertionError("No sample of this case can be fitted.")


def nudged(case, df, fit, copies, errors):
    """The weights when each row counts `copies` times: its limits and its Λ scale with that."""
    given = arguments(case, df, errors) | {"weight": df.d * copies, "solver": "newton"} | EXACT
    if "trim" in given:
        homes = ~df.hh.duplicated()
        mean = fit.weights.where(homes).groupby(df[given.get("by", "country")]).transform("mean")
        given["weight_bounds"] = [end * mean for end in given.pop("trim")]
    if "weight_bounds" in given:
        given["weight_bounds"] = [end * copies for end in given["weight_bounds"]]
    if "covariance" in given:
        root = np.sqrt(copies[~df.hh.duplicated()].to_numpy())
        given["covariance"] = given["covariance"].multiply(root).multiply(root[:, None])
    return df.calib.rake(**given)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(len(cases())))
def test_the_linearised_error_is_that_of_the_numerical_derivative(number):
    case, (df, fit) = cases()[number], sample(number)
    once, exact = pd.Series(1.0, df.index), np.zeros(ERRORS)

    def slope(copies, errors):
        weights = nudged(case, df, fit, copies, errors)
        return (
            np.average(df.rent, weights=weights) - np.average(df.rent, weights=fit.weights)
        ) / STEP

    variance = GROUPS * np.var(
        [slope(1 + STEP * (df.group == g), exact) for g in range(GROUPS)], ddof=1
    )
    if case["firmness"] == "soft":
        variance += sum(slope(once, STEP * error) ** 2 for error in np.eye(ERRORS))
    with warnings.catch_warnings(record=True, action="always") as told:
        found = df.calib.estimate("rent", stat="mean", weight=fit, design=SampleDesign(psu="group"))
    assert told or 0.85 < found.se.item() / np.sqrt(variance) < 1.3, case


def test_no_option_of_fit_is_left_out():
    df, _ = draw(cases()[0], np.random.default_rng(0))
    given = [arguments(case, df, np.zeros(ERRORS)) for case in cases()]
    chains = [coverage_chains.job(c, np.random.default_rng(0))[2] for c in coverage_chains.cases()]
    parameters = set(inspect.signature(CalibAccessor.fit).parameters)
    assert parameters - WITHOUT_EFFECT == set().union(*given, *chains)
    kinds = {kind for kind in Step.__subclasses__() if kind.__module__.startswith("pdcalib")}
    kinds = {kind for kind in kinds if kind._is_listed}
    assert {type(step) for own in chains for step in own["steps"] or ()} == kinds
    for name, choices in {
        "distance": DistanceName,
        "bounding": Bounding,
        "solver": SolverName,
    }.items():
        assert {own.get(name, get_args(choices)[0]) for own in given} == set(get_args(choices))
    remedies = [r for own in REMEDIES.values() for r in (own if isinstance(own, list) else [own])]
    assert {r for r in remedies if isinstance(r, str)} == set(get_args(RemedyName))
    assert {type(r) for r in remedies} - {str} == set(get_args(Remedy)[1:]) - {Borrow}
    assert {r.misses for r in remedies if isinstance(r, pdcalib.Relax)} == set(
        get_args(MissMeasure)
    )
    margins = [margin for own in given for margin in own["totals"] if isinstance(margin, Margin)]
    assert {type(margin) for margin in margins} == set(Margin.__subclasses__())
    options = {f.name for margin in margins for f in fields(margin)}
    options -= {"name", "priority", "_estimated"}
    used = {f.name for m in margins for f in fields(m) if getattr(m, f.name) is not f.default}
    assert options == used


def test_a_fit_with_borrowed_households_is_refused():
    df = pd.DataFrame({"area": [0, 0, 1, 1], "sex": [*"FMFF"]})
    totals = pd.Series(3.0, pd.MultiIndex.from_product([[0, 1], [*"FM"]], names=["area", "sex"]))
    with pytest.raises(InputError, match="borrowed"):
        df.calib.estimate(weight=df.calib.fit(totals, by="area", on_infeasible=Borrow()))
