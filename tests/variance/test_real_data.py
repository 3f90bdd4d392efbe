import pandas as pd
import pytest

from pdcalib import Replicates


def test_the_bureaus_published_standard_errors(data):
    df = pd.read_csv(data / "acs_washington/housing.csv.gz").copy()
    published = pd.read_csv(data / "acs_washington/published.csv")
    replicates = Replicates(df.filter(regex=r"^wgtp\d+$"), "sdr")
    tenures = [[1, 2, 3, 4], [1, 2], [3, 4], [1], [2], [3], [4]]
    vacancies = [range(1, 8), [1], [3], [2, 4, 5, 6, 7]]
    domains = [df.WGTP > 0, *map(df.TEN.isin, tenures), *map(df.VACS.isin, vacancies)]
    found = pd.concat(
        [df.calib.estimate(inside, weight="WGTP", replicates=replicates) for inside in domains]
    )
    assert found.estimate.round().tolist() == published.pums_est_15.tolist()
    assert found.se.round().tolist() == published.pums_se_15.tolist()


def test_mean_income_after_raking_matches_r_survey(acs):
    df, case = acs
    given = {"stat": "mean", "household": "SERIALNO"}
    replicated = df.calib.fit(**case, replicates=Replicates(df.filter(regex=r"^WGTP\d+$"), "sdr"))
    found = df.calib.estimate("HINCP", weight=replicated, **given).iloc[0]
    assert (found.estimate, found.se) == pytest.approx((58677.266184, 658.677477), rel=1e-6)
    linearised = df.calib.estimate("HINCP", weight=df.calib.fit(**case), **given).iloc[0]
    assert (linearised.se, linearised.n) == pytest.approx((786.895888, 4212), rel=1e-6)
