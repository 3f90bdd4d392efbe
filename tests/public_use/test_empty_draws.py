import pandas as pd
import pytest

from pdcalib import CalibWarning


@pytest.fixture
def df():
    return pd.DataFrame({"zone": ["town"] * 1000 + ["isle"] * 2, "w": 1.0})


def test_a_share_that_is_too_small(df):
    with pytest.warns(CalibWarning, match="No row was drawn from the frame.*Raise it"):
        assert df.calib.sample(frac=1e-6, rng=0).empty
    with pytest.warns(CalibWarning, match=r"from 1 of the strata \('isle'\).*n="):
        df.calib.sample(frac=0.01, strata="zone", rng=0)
    for size in ({"frac": 0.5}, {"n": 1}):
        sums = df.calib.sample(**size, strata="zone", rng=0).groupby("zone").sample_weight.sum()
        assert sums.to_dict() == pytest.approx({"isle": 2, "town": 1000})


def test_a_poisson_draw_that_misses(df):
    with pytest.warns(CalibWarning, match='another method=, such as "systematic"'):
        sizes = [len(df.calib.sample(1, method="poisson", rng=seed)) for seed in range(8)]
    assert 0 in sizes
    assert len(df.calib.sample(1, method="systematic", rng=0)) == 1


def test_nothing_asked_of_a_stratum_is_quiet_but_not_of_all(df):
    assert len(df.calib.sample({"town": 5, "isle": 0}, strata="zone", rng=0)) == 5
    df.calib.sample(frac=0.01, weight=1.0 * (df.zone == "town"), strata="zone", rng=0)
    with pytest.warns(CalibWarning, match="n= asks for none"):
        df.calib.sample({"town": 0, "isle": 0}, strata="zone")
    with pytest.warns(CalibWarning, match="every weight is 0"):
        df.calib.sample(frac=0.5, weight=0 * df.w)
