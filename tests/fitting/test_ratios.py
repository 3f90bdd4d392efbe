"""The least factor that the rows of a mean keep, which holds only where an area fails."""

import pandas as pd
import pytest

from pdcalib import CalibWarning, Means

DF = pd.DataFrame({"x": [1.0, 2.0]})


def test_relaxing_an_impossible_mean_leaves_each_row_a_thousandth():
    with pytest.warns(CalibWarning, match="Repaired"):
        weights = DF.calib.rake([2, Means(0.5, of="x")], on_infeasible="relax")
    assert weights.tolist() == pytest.approx([1.999, 0.001])


def test_a_mean_that_can_hold_may_take_a_row_lower():
    weights = DF.calib.rake([2, Means(1.0001, of="x")], on_infeasible="relax")
    assert weights.tolist() == pytest.approx([1.9998, 0.0002], rel=1e-4)
