"""Either side of how much a column must vary before it vouches for the labels of the rows."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

from pdcalib import InputError


@pytest.mark.parametrize(
    ("rows", "changes", "vouches"),
    [(100, 29, False), (100, 30, True), (1000, 99, False), (1000, 100, True)],
)
def test_thirty_rows_and_a_tenth_must_differ_from_their_neighbour(rows, changes, vouches):
    # Runs of two rows, then one long run, whose last row differs from the very first.
    run = np.minimum(np.arange(rows) // 2, changes - 1)
    df = pd.DataFrame({"run": run, "sex": np.arange(rows) % 2, "y": 1.0})
    fit = df.calib.fit({"sex": {0: 600, 1: 900}})
    later = df.drop(columns="sex").set_axis(list(df.index))
    with nullcontext() if vouches else pytest.raises(InputError, match="cannot find its rows"):
        assert later.calib.crosstab("y", weight=fit).to_numpy().sum() == pytest.approx(1500)


def test_a_fit_of_a_part_is_refused_for_the_whole_frame_by_its_size():
    df = pd.DataFrame({"y": [1.0, 2, 3, 4, 5]})
    fit = df[df.y != 2].calib.fit(10)
    with pytest.raises(InputError, match="it has 5 rows, and the weights are for 4"):
        df.calib.estimate("y", weight=fit)
