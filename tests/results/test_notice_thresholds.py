"""Either side of each threshold at which a fit's result brings a warning."""

import warnings

import numpy as np
import pandas as pd
import pytest

from pdcalib import Nonresponse, SampleDesign, Totals

DF = pd.DataFrame({"x": np.arange(100) % 2, "responded": np.arange(100) % 5 > 0, "d": 1.0})


@pytest.mark.parametrize("miss", [2.9, 3.1])
def test_a_soft_total_may_be_missed_by_three_standard_errors(miss):
    soft = Totals({"copy": {1: 50 + 2 * miss}}, partial=True, se=2)
    with warnings.catch_warnings(record=True, action="always") as caught:
        DF.assign(copy=DF.x).calib.rake([{"x": {0: 50, 1: 50}}, soft], weight="d")
    assert any("miss 1 soft total" in str(warning.message) for warning in caught) == (miss > 3)


@pytest.mark.parametrize("lost", [0.019, 0.021])
def test_replicates_may_shrink_the_error_of_nonresponse_by_two_percent(lost):
    # With 80% responding, the variance goes with 1 - 0.8 f, and the replicates' with 1 - f.
    fraction = lost / (0.2 + 0.8 * lost)
    df = DF.assign(d=1 / fraction, population=100 / fraction)
    design, steps = SampleDesign(population="population"), [Nonresponse("responded")]
    fit = df.calib.fit(weight="d", steps=steps, design=design, replicates="jk1")
    with warnings.catch_warnings(record=True, action="always") as caught:
        df.calib.estimate("x", weight=fit.weights, replicates=fit.replicates)
    assert any("nonresponse" in str(warning.message) for warning in caught) == (lost > 0.02)
