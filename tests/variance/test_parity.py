"""Estimates and standard errors of R survey 4.5, stored by parity/make_answers.R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pdcalib import Replicates

pytestmark = pytest.mark.parity

FOLDER = Path(__file__).parent / "parity"
ANSWERS = pd.read_csv(FOLDER / "answers.csv").groupby(["method", "distance", "stat"])
SAMPLE = pd.read_csv(FOLDER / "sample.csv")
STATISTICS = {
    "total": {"values": "y"},
    "mean": {"values": "y", "stat": "mean"},
    "share": {"by": "region", "stat": "share"},
    "ratio": {"values": "y", "denominator": "x", "stat": "ratio"},
    "domain_total": {"values": "y", "by": "region"},
    "domain_mean": {"values": "y", "by": "region", "stat": "mean"},
    "quantile": {"values": "y", "stat": "quantile", "q": 0.4},
}


def replicates(method):
    """The jackknives are ours. Half-samples and bootstraps are not unique, so R's are used."""
    if method in ("jk1", "jkn"):
        return SAMPLE.calib.replicates(
            method, weight="w", psu="psu", strata="wide" if method == "jkn" else None
        )
    factors = pd.read_csv(
        FOLDER / ("bootstrap.csv" if method == "bootstrap" else "half_samples.csv")
    )
    factors = 1 + (factors.to_numpy()[SAMPLE.psu - 1] - 1) * {"fay": 0.7, "sdr": 0.5**0.5}.get(
        method, 1
    )
    return Replicates(
        pd.DataFrame(factors).mul(SAMPLE.w, axis=0), method, rho=0.3 if method == "fay" else None
    )


@pytest.mark.parametrize(("method", "distance", "stat"), list(ANSWERS.groups))
def test_estimate(method, distance, stat):
    linearised = method == "linearised"
    design = {"strata": "wide", "psu": "psu"} if linearised else {"replicates": replicates(method)}
    weight = "w"
    if distance != "none":
        totals = [{"sex": {"F": 5900, "M": 5600}}, {"x": 52000}]
        weight = SAMPLE.calib.fit(
            totals, weight="w", distance=distance, replicates=design.pop("replicates", None)
        )
    found = SAMPLE.calib.estimate(**STATISTICS[stat], weight=weight, **design)
    expected = ANSWERS.get_group((method, distance, stat))
    np.testing.assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-6)


@pytest.mark.parametrize("method", ["brr", "fay"])
def test_our_own_half_samples_give_rs_variance_of_totals(method):
    ours = SAMPLE.calib.replicates(method, weight="w", strata="stratum", psu="psu")
    found = SAMPLE.calib.estimate("y", by="region", weight="w", replicates=ours)
    np.testing.assert_allclose(
        found.se, ANSWERS.get_group((method, "none", "domain_total")).se, rtol=1e-9
    )
