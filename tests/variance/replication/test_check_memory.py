import numpy as np
import pandas as pd
import pytest

from pdcalib import CalibWarning, InputError, Replicates


def test_later_calls_see_other_weights_and_changed_replicates():
    rng, rows = np.random.default_rng(0), 30_001
    df = pd.DataFrame(
        {"w": rng.uniform(1, 3, rows), "y": rng.random(rows), "g": np.arange(rows) % 7}
    )
    frame = pd.DataFrame(rng.choice([0.5, 1.5], (rows, 40)) * df.w.to_numpy()[:, None])
    replicates = Replicates(frame, "fay", rho=0.5)

    def check(weight="w"):
        found = df.calib.estimate("y", stat="total", by="g", weight=weight, replicates=replicates)
        deviations = frame.sub(df.w, axis=0).mul(df.y, axis=0).groupby(df.g).sum()
        np.testing.assert_allclose(found.se, np.sqrt((deviations**2).mean(axis=1)) * 2)

    check()
    frame.iloc[1, 3] *= 50
    check()
    with pytest.warns(CalibWarning, match="do not belong"):
        df.calib.estimate("y", weight=df.w * 3, replicates=replicates)
    frame[5] = np.nan
    with pytest.raises(InputError, match="replicates="):
        check()
