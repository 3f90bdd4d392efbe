import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2_contingency

from pdcalib import CalibWarning, InputError, SampleDesign

# R survey's svychisq.
NHANES = {
    "F": [3.151339, 1.922977, 30.76763, 0.05867474],
    "chisq": [16.97285, 3, np.nan, 0.02382562],
    "wald": [5.860186, 3, 16, 0.006727377],
    "adjusted_wald": [5.127663, 3, 14, 0.01336267],
}


@pytest.mark.parity
@pytest.mark.parametrize("test", NHANES)
def test_cholesterol_by_race(data, test):
    df = pd.read_csv(data / "jobs/nhanes.csv.gz")
    given = {"weight": "WTMEC2YR", "design": SampleDesign(strata="SDMVSTRA", psu="SDMVPSU")}
    found = df.calib.independence("race", "HI_CHOL", **given, test=test, skipna=True)
    np.testing.assert_allclose(found, NHANES[test], rtol=1e-6)
    mean = df.calib.estimate("HI_CHOL", stat="mean", **given, skipna=True).iloc[0]
    assert (mean.estimate, mean.se) == pytest.approx((0.1121430, 0.005445840), rel=1e-6)


@pytest.fixture
def df():
    return pd.DataFrame(np.random.default_rng(0).integers(0, [3, 4], (600, 2)), columns=[*"ab"])


def test_a_simple_random_sample_gives_pearsons_test(df):
    pearson = chi2_contingency(pd.crosstab(df.a, df.b))
    found = df.calib.independence("a", "b", test="chisq")
    assert (found.statistic, found.df) == pytest.approx((pearson.statistic, 6))
    assert found.p == pytest.approx(pearson.pvalue, rel=0.01)


@pytest.mark.parametrize("test", ["F", "wald"])
def test_copies_of_a_row_add_nothing(df, test):
    expected = df.calib.independence("a", "b", test=test)
    thrice = pd.concat([df] * 3).rename_axis("id").reset_index()
    for given in ({"psu": "id"}, {"household": "id"}):
        pd.testing.assert_series_equal(
            thrice.calib.independence("a", "b", test=test, **given), expected
        )


def test_replicates_agree_with_linearisation_after_a_fit(df):
    design = SampleDesign(psu=pd.Series(df.index % 60))
    given = {"totals": {"a": {0: 5000, 1: 3000, 2: 2000}}, "design": design}
    fits = (
        df.calib.fit(**given),
        df.calib.fit(**given, replicates=df.calib.replicates("jk1", design=design)),
    )
    np.testing.assert_allclose(
        *(df.calib.independence("a", "b", weight=fit) for fit in fits), rtol=0.03
    )


def test_what_cannot_be_tested(df):
    with pytest.raises(InputError, match="'one' has 1 value"):
        df.assign(one=1).calib.independence("a", "one")
    with pytest.raises(InputError, match="'id' has 600 values"):
        df.assign(id=df.index).calib.independence("id", "a")
    with pytest.raises(InputError, match='test="F"'):
        df.calib.independence("a", "b", psu=pd.Series(df.index % 4), test="wald")
    with pytest.raises(InputError, match="no sampling error"):
        df.calib.independence("a", "b", weight=df.calib.fit(9 * df.groupby([*"ab"]).size()))
    with pytest.warns(CalibWarning, match="fewer than 5 rows"):
        df[:30].calib.independence("a", "b")
