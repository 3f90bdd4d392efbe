import numpy as np
import pandas as pd
import pytest

from pdcalib import Totals


@pytest.mark.filterwarnings("ignore:The totals for")
@pytest.mark.parametrize("distance", ["chi2", "ml"])
def test_steep_distances_reach_weights_on_a_high_bound(distance):
    """The totals come from weights within the bounds, so they can be met."""
    for seed in range(30):
        rng = np.random.default_rng(seed)
        top, df = 10 ** rng.uniform(1, 3.3), pd.DataFrame({"c": rng.integers(0, 3, 500)})
        df["d"], df["x"] = rng.lognormal(5, 1, (2, 500))
        true = df.d * rng.lognormal(np.log(top) - rng.uniform(0, 2), 1.5, 500).clip(max=top)
        totals = [true.groupby(df.c).sum(), Totals(true @ df.x, of="x")]
        weights = df.calib.rake(totals, weight="d", distance=distance, bounds=(0, top))
        assert weights @ df.x == pytest.approx(true @ df.x)
        assert (weights <= top * df.d * (1 + 1e-12)).all()
