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


@pytest.mark.parametrize("layout", ["C", "F", "Float64"])
def test_no_edit_of_a_cell_escapes_the_checks(layout):
    rng, rows = np.random.default_rng(0), 25_001
    df = pd.DataFrame({"w": rng.uniform(1, 3, rows)})
    cells = rng.choice([0.5, 1.5], (rows, 40)) * df.w.to_numpy()[:, None]
    cells = np.asfortranarray(cells) if layout == "F" else cells
    frame = pd.DataFrame(cells, copy=False)
    frame = frame.astype(layout) if layout == "Float64" else frame
    # The array is edited behind the back of pandas, where the frame shares it.
    edited, replicates = (
        frame.iloc if layout == "Float64" else cells,
        Replicates(frame, "fay", rho=0.5),
    )
    expected = 2 * np.sqrt(np.mean((cells.sum(axis=0) - df.w.sum()) ** 2))
    for fault in (np.nan, np.inf):
        se = df.calib.estimate(weight="w", replicates=replicates).se.item()
        assert se == pytest.approx(expected)
        before, edited[1, 3] = edited[1, 3], fault
        with pytest.raises(InputError, match="replicates="):
            df.calib.estimate(weight="w", replicates=replicates)
        edited[1, 3] = before
    df.calib.estimate(weight="w", replicates=replicates)
    edited[1::51, :] = 1000.0
    with pytest.warns(CalibWarning, match="do not belong"):
        df.calib.estimate(weight="w", replicates=replicates)
