"""A weight that is 0 in all but name counts as 0."""

import numpy as np
import pandas as pd
import pytest

from pdcalib import CalibWarning, Replicates, Shares, WeightDraws

SAS_ZERO = 16.0**-65
HALVES = Shares({"sex": {"F": 50, "M": 50}})


def survey(zero, scale=1.0):
    weights = scale * np.array([900.0, 1100.0] * 8 + [zero] * 4)
    return pd.DataFrame({"sex": ["F", "M"] * 10, "y": np.arange(20.0), "w": weights})


def cases(df, weight="w"):
    return df.calib.estimate(weight=weight, census=True).n.item()


@pytest.mark.parametrize("scale", [1, 0.5, 1e-3, 1e-100, 1e100])
def test_it_is_no_case_and_is_not_revived(scale):
    df = survey(SAS_ZERO, scale)
    assert cases(df) == cases(df, WeightDraws(df[["w", "w"]])) == 16
    if 1e-9 < scale < 1e9:
        for limits in ({"trim": (0.2, 5)}, {"bounds": (0.5, 2), "weight_bounds": (scale, None)}):
            weights = df.calib.rake(HALVES, weight="w", **limits)
            np.testing.assert_allclose(weights, [1000 * scale] * 16 + [0] * 4, rtol=1e-6)
        assert df.calib.inverse_factor(df.w + 1, base="w")[16:].eq(0).all()


def test_a_frame_of_nothing_else():
    assert survey(SAS_ZERO)[16:].calib.crosstab("sex", weight="w").total.tolist() == [0, 0]


@pytest.mark.parametrize(("share", "expected"), [(2e-60, 20), (0.5e-60, 16)])
def test_the_threshold(share, expected):
    assert cases(survey(1100 * share)) == expected


@pytest.mark.parametrize("scale", [1e-100, 1e-79, 1e-12, 1e100])
def test_real_weights_of_any_scale_count(scale):
    assert cases(survey(1e-9, scale)) == 20


@pytest.mark.parametrize("dtype", ["float64", "Float64"])
def test_a_replicate_without_the_domain_is_left_out(dtype):
    df = pd.DataFrame({"g": [0, 0, 1, 1, 1, 1], "y": [1.0, 3, 2, 4, 6, 9], "w": 10.0})
    factors = np.array([[2, 0, 2, 0], [2, 0, 0, 2], *[[2, 0, 0, 2], [0, 2, 2, 0]] * 2])
    columns = pd.DataFrame(np.where(factors, 10.0 * factors, SAS_ZERO), dtype=dtype)
    with pytest.warns(CalibWarning, match="replicate"):
        means = df.calib.estimate(
            "y", stat="mean", by="g", weight="w", replicates=Replicates(columns, "brr")
        )
    assert means.se[0] == pytest.approx(np.sqrt((0 + 1 + 1) / 4))
