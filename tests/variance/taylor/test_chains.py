"""Linearisation walks a list of adjustments back."""

import numpy as np
import pytest
from oracles import nudged_se, random_survey, sums

from pdcalib import Factors
from pdcalib.results.calibration import fitted_sample
from pdcalib.variance.taylor import linearisation


@pytest.mark.parametrize("expanded", [False, True])
def test_three_calibrations_in_turn(expanded, monkeypatch):
    monkeypatch.setattr(linearisation, "_worth_expanding", lambda *sizes: expanded)
    df = random_survey(0, 300).assign(psu=lambda df: df.hh % 15)
    steps = [
        (sums(df, df.true, "age") * [0.8, 1, 1.2], None),
        (sums(df, df.true, "sex") * [0.9, 1.1], 14),
        (Factors({"tenure": {"own": 1.1, "rent": 0.9}}), None),
    ]

    def fits(copies):
        weights = df.d * copies
        for totals, limit in steps:
            given = {"household": "hh", "distance": "linear", "tol": 1e-12}
            limits = limit and (None, limit * copies)
            fit = df.calib.fit(totals, weight=weights, weight_bounds=limits, **given)
            weights = fit.weights
            yield fit

    def shares(copies):
        *_, last = fits(copies)
        return sums(df, last.weights, "age") / last.weights.sum()

    chain = list(fits(1.0 + 0 * df.psu))
    assert (chain[1].weights == 14).mean() > 0.05
    fitted_sample(chain[-1]).adjustments = [fitted_sample(fit).adjustments[0] for fit in chain]
    found = df.calib.estimate(by="age", stat="share", weight=chain[-1], psu="psu", interval="t")
    np.testing.assert_allclose(found.se, nudged_se(df.psu, shares), rtol=1e-3)
