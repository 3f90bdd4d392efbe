import numpy as np
import pandas as pd
import pytest

from pdcalib import InputError, SampleDesign


def by_differences(z):
    """Half the squared differences between neighbours, in a loop (Wolter 2007)."""
    return ((z - np.roll(z, 1)) ** 2).sum() / 2


def sample(rows):
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"w": rng.uniform(5, 15, rows)}, rng.permutation(rows))
    return df.assign(y=np.linspace(0, 30, rows) + rng.normal(size=rows))


def variance(df, **given):
    replicates = df.calib.replicates("sdr", weight="w", **given)
    return df.calib.estimate("y", weight="w", replicates=replicates).se.item() ** 2


@pytest.mark.parametrize(("rows", "n"), [(3, 4), (11, 12), (40, None), (79, None), (150, 160)])
def test_with_a_hadamard_row_for_each_unit_it_is_exact(rows, n):
    df = sample(rows)
    assert variance(df, n=n) == pytest.approx(by_differences((df.w * df.y).to_numpy()))


def test_the_factors_are_those_of_the_acs():
    df = sample(500)
    replicates = df.calib.replicates("sdr", weight="w")
    factors = np.unique(replicates.weights.div(df.w, axis=0).round(4))
    assert (factors.tolist(), replicates.scale) == ([0.2929, 1, 1.7071], 4 / 80)


def test_a_long_file_with_a_trend_or_a_period():
    df = sample(20_000).assign(w=1.0)
    for y in (50 * df.y.sort_values().to_numpy() + df.y, np.arange(20_000) % 79):
        assert variance(df.assign(y=y)) == pytest.approx(by_differences(np.array(y)), rel=0.45)


def test_households_strata_and_a_finite_population():
    df = sample(120).assign(hh=-(np.arange(120) // 2), stratum=np.arange(120) // 2 % 3)
    df["w"] = df.groupby("hh").w.transform("first")
    totals = (df.w * df.y).groupby([df.stratum, df.hh], sort=False).sum()
    expected = 0.8 * sum(by_differences(own.to_numpy()) for _, own in totals.groupby("stratum"))
    design = SampleDesign(strata="stratum", psu="hh", population=100)
    assert variance(df, design=design) == pytest.approx(expected)


def test_an_order_without_a_matrix_is_refused():
    with pytest.raises(InputError, match="nearest that works is 48"):
        sample(10).calib.replicates("sdr", n=50)
