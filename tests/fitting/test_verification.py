"""Faults that are put in on purpose must not get past the verification."""

import numpy as np
import pandas as pd
import pytest

from pdcalib import Collapse, ConvergenceError, Replicates
from pdcalib.encoding.bounds import Bounds
from pdcalib.fitting import fitter, replicates

pytestmark = pytest.mark.filterwarnings("ignore::pdcalib.CalibWarning")


def test_weights_outside_their_bounds_are_never_returned(monkeypatch):
    df = pd.DataFrame({"sex": list("FFMM")})
    # The total still holds, but 3 is above the bound.
    monkeypatch.setattr(Bounds, "weights", lambda *_: np.array([3.0, 1, 2, 2]))
    with pytest.raises(ConvergenceError, match="bounds"):
        df.calib.rake({"sex": {"F": 4, "M": 4}}, bounds=(0.5, 2.5))


def test_a_missed_collapsed_total_is_never_returned(monkeypatch):
    df = pd.DataFrame({"age": pd.Categorical(["a", "a", "c", "c"], ["a", "b", "c"])})
    honest = fitter._weights

    def off(*args):
        weights, donors = honest(*args)
        return weights * np.where(np.isclose(weights, 2) & (df.age == "c"), 1, 1.1), donors

    monkeypatch.setattr(fitter, "_weights", off)
    remedy = Collapse({"age": [["a", "b"], ["c"]]})
    with pytest.raises(ConvergenceError):
        df.calib.rake({"age": {"a": 4, "b": 2, "c": 4}}, on_infeasible=remedy)


@pytest.mark.parametrize("options", [{}, {"weight_bounds": (0.1, 9)}], ids=["together", "each"])
@pytest.mark.parametrize("error", [[1.001, 1, 1, 1], [np.nan, 1, 1, 1], [-0.5, 2.5, 1, 1]])
def test_wrong_weights_of_a_replicate_are_never_returned(monkeypatch, options, error):
    """The last error keeps the totals, and breaks a bound."""
    honest = replicates.WarmStart._verified

    def spoilt(self, posed, weights):
        weights.T[...] *= error
        return honest(self, posed, weights)

    monkeypatch.setattr(replicates.WarmStart, "_verified", spoilt)
    df = pd.DataFrame({"sex": list("FFMM"), "hh": range(4)})
    bases = Replicates(
        pd.DataFrame({"r1": [1.5, 1.5, 0.5, 0.5], "r2": [0.5, 0.5, 1.5, 1.5]}), "brr"
    )
    fit = df.calib.fit({"sex": {"F": 4, "M": 6}}, household="hh", replicates=bases, **options)
    np.testing.assert_allclose(fit.replicates.weights.T, [[2, 2, 3, 3]] * 2)
