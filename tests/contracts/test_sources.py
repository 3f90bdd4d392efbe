"""Weights and errors are the same, whether a column, a design, replicates or a fit bring them."""

from functools import cache

import numpy as np
import pytest
from calls import CALLS
from comparing import assert_same, figures, numbered_survey

import pdcalib as pc

DF = numbered_survey().copy()
# Each stratum has 12 PSUs, so the design implies the weights `w`.
DF["w"] = 8.0 + DF["stratum"]
DF["population"] = 12 * DF["w"]
DESIGN = pc.SampleDesign(strata="stratum", psu="psu", population="population")


@cache
def jackknife():
    return DF.calib.replicates("jkn", design=DESIGN)


# Arguments that bring out a call's errors. They are of totals, whose jackknife is exact.
WITH_ERRORS = {
    "CalibAccessor.estimate": {"stat": "total", "interval": "t"},
    "CalibAccessor.compare": {"stat": "total", "interval": "t"},
    "CalibAccessor.covariance": {"stat": "total"},
    "CalibAccessor.contrast": {"stat": "total", "interval": "t"},
    "CalibAccessor.tabulate": {"stat": "total", "interval": "t"},
    "CalibAccessor.crosstab": {"se": True},
    "CalibAccessor.independence": {"test": "wald"},
    "CalibAccessor.fit": {"totals": None},
    "CalibAccessor.replicates": {"strata": None, "psu": None},
}
# These start from base weights, or are on Dask. They refuse a fit, and say what to pass.
FROM_BASE_WEIGHTS = """
    schema allocate adjust_nonresponse adjust_undercount draw_undercount draw_weights
    principal_person replicates template
"""
REFUSE_A_FIT = {f"CalibAccessor.{name}" for name in FROM_BASE_WEIGHTS.split()}
REFUSE_A_FIT |= {call.name for call in CALLS if call.name.startswith("Dask")}
OTHER_MEANING = {("microdata_schema", "weight"), ("CalibAccessor.public_use", "replicates")}


def taking(*names):
    return [
        call
        for call in CALLS
        if all(n in call.parameters and (call.name, n) not in OTHER_MEANING for n in names)
    ]


def result(call, **sample):
    # A fit brings base weights too, which a column cannot.
    alike = {"base": "w"} if "base" in call.parameters else {}
    return figures(call.run(DF, **alike | sample), DF)


@pytest.mark.parametrize("call", taking("weight"), ids=str)
def test_a_fit_gives_the_weights_of_a_column(call):
    fit = DF.calib.fit(weight="w")
    if call.name in REFUSE_A_FIT:
        on_dask = call.name.startswith("Dask")
        with pytest.raises(
            pc.InputError, match="column names" if on_dask else "Pass its `.weights`"
        ):
            call.run(DF, weight=fit)
        if on_dask:
            return
    weight = fit.weights.iloc[::-1] if call.name in REFUSE_A_FIT else fit
    assert_same(result(call, weight=weight), result(call, weight="w"))


@pytest.mark.parametrize(
    ("call", "source"),
    [(call, source) for source in ["design", "replicates"] for call in taking("weight", source)],
    ids=str,
)
def test_a_design_and_replicates_give_their_weights(call, source):
    sample = sampled_by(source) | WITH_ERRORS.get(call.name, {})
    assert_same(result(call, weight=None, **sample), result(call, weight="w", **sample))


def sampled_by(source):
    return {source: DESIGN if source == "design" else jackknife()}


def errors(call, **sample):
    """The figures of a call, or of an estimate from the fit or the margins that it returns."""
    returned = call.run(DF, **sample | WITH_ERRORS.get(call.name, {}))
    if call.name == "CalibAccessor.totals":
        # The count of women is one of these totals, so it has their error and no other.
        returned = DF.assign(w=1.0).calib.fit(returned, weight="w")
    if isinstance(returned, pc.Calibration):
        returned = DF.calib.estimate(by="sex", weight=returned, interval="t")[["estimate", "se"]]
    return figures(returned, DF)


@pytest.mark.parametrize("call", taking("design", "replicates"), ids=str)
def test_errors_are_those_of_the_design(call):
    expected = errors(call, design=DESIGN)
    sources = [sampled_by("replicates")]
    if call.name in ("CalibAccessor.glm", "CalibAccessor.describe"):
        # Their figures are no totals, so each way to their errors is compared with itself.
        assert_same(errors(call, weight=DF.calib.fit(design=DESIGN)), expected)
        expected, sources = errors(call, **sources[0]), [{"weight": DF.calib.fit(**sources[0])}]
    elif call.name not in REFUSE_A_FIT:
        fits = [DF.calib.fit(**sampled_by(s)) for s in ["design", "replicates"]]
        sources += [{"weight": fit} for fit in fits]
    for sample in sources:
        assert_same(errors(call, **sample), expected)


def test_the_design_gives_the_textbook_error():
    """Cochran (1977), formula 5.12, on the totals of the PSUs."""
    totals = (DF["w"] * DF["income"]).groupby([DF["stratum"], DF["psu"]]).sum()
    variances = 12 * totals.groupby("stratum").var() * (1 - 1 / (8 + np.arange(4)))
    se = DF.calib.estimate("income", design=DESIGN)["se"].item()
    assert se == pytest.approx(np.sqrt(variances.sum()))
