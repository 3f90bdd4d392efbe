import numpy as np
import pandas as pd
import pytest
from oracles import dummies, gls

import pdcalib

FAGAN = pd.DataFrame(
    [[0, 1, 2, 3, 4], [1, 4, 5, 6, 7], [0, 0, 0, 1, 2], [3, 6, 7, 8, 9], [4, 7, 8, 9, 10]]
)
MARGINS = {"rows": [4, 5, 2, 5, 5], "columns": [3, 4, 4, 5, 5]}
PRINTED = {
    "ml": 1.0 * (FAGAN > 0),
    "raking": [
        [0, 0.624, 0.949, 1.208, 1.219],
        [0.594, 1.168, 1.110, 1.130, 0.998],
        [0, 0, 0, 0.796, 1.204],
        [1.131, 1.112, 0.987, 0.956, 0.814],
        [1.275, 1.097, 0.953, 0.910, 0.765],
    ],
    "chi2": [
        [0, 1.360, 1.007, 0.758, 0.875],
        [1.426, 0.758, 0.894, 0.915, 1.007],
        [0, 0, 0, 1.183, 0.817],
        [0.806, 0.934, 1.048, 1.066, 1.146],
        [0.768, 0.948, 1.051, 1.078, 1.155],
    ],
}


@pytest.mark.parametrize("solver", ["newton", "cyclic"])
@pytest.mark.parametrize("distance", PRINTED)
def test_fagan_and_greenberg(distance, solver):
    adjusted = FAGAN.calib.adjust_table(**MARGINS, distance=distance, solver=solver)
    np.testing.assert_allclose(adjusted, PRINTED[distance], atol=0.0015, rtol=0)
    assert (adjusted == 0).equals(FAGAN == 0)


def test_linear_and_labels():
    table = pd.DataFrame([[4.0, 2, 0], [3, 5, 6]], ["x", "y"], ["a", "b", "c"])
    adjusted = table.calib.adjust_table(
        rows={"y": 15, "x": 7}, columns=pd.Series({"c": 6, "a": 8, "b": 8}), distance="linear"
    )
    matrix = np.hstack([dummies([0, 0, 1, 1, 1]), dummies([0, 1, 0, 1, 2])])
    expected = gls(matrix, np.array([4.0, 2, 3, 5, 6]), np.array([7, 15, 8, 8, 6]))
    np.testing.assert_allclose(adjusted, np.insert(expected, 2, 0).reshape(2, 3))


@pytest.mark.parametrize(("rows", "columns"), [([0.1, 0.9], [0.2, 0.8]), ([0.4, 0.6], [0.5, 0.5])])
def test_thompsons_infeasible_examples(rows, columns):
    table = pd.DataFrame([[0.3, 0.2], [0.5, 0]])
    screening = table.calib.screen_table(rows=rows, columns=columns)
    assert (screening.setting, screening.feasible, list(screening.forced_zeros)) == (
        4,
        False,
        [(0, 0)],
    )
    with pytest.raises(pdcalib.InfeasibleError, match="conflict"):
        table.calib.adjust_table(rows=rows, columns=columns)


@pytest.mark.parametrize(
    ("columns", "ratios"), [([2, 2, 2, 4], [1, 1]), ([1, 3.5, 3.5, 2], [2, 4 / 7])]
)
def test_thompsons_separable_example(columns, ratios):
    cells = [[1, 0, 0, 1], [0, 1, 1, 0], [0, 0, 0, 1], [0, 1, 1, 0], [1, 0, 0, 1]]
    screening = pd.DataFrame(cells, range(1, 6), range(1, 5)).calib.screen_table(
        rows=[2] * 5, columns=columns
    )
    assert (screening.setting, screening.feasible) == (3, ratios == [1, 1])
    assert screening.components.rows.tolist() == [[1, 3, 5], [2, 4]]
    assert screening.components["columns"].tolist() == [[1, 4], [2, 3]]
    assert screening.components.ratio.tolist() == pytest.approx(ratios)


def test_settings_1_and_2():
    for table, setting in ((FAGAN + 1, 1), (FAGAN, 2)):
        screening = table.calib.screen_table(**MARGINS)
        assert (screening.setting, screening.feasible, len(screening.forced_zeros)) == (
            setting,
            True,
            0,
        )


def test_a_cell_forced_to_zero():
    table, margins = pd.DataFrame([[3, 2], [5, 0]]), {"rows": [5, 5], "columns": [5, 5]}
    assert list(table.calib.screen_table(**margins).forced_zeros) == [(0, 0)]
    with pytest.warns(pdcalib.CalibWarning, match="boundary"):
        np.testing.assert_allclose(table.calib.adjust_table(**margins), [[0, 5], [5, 0]])


def test_bad_cells_are_named():
    with pytest.raises(pdcalib.InputError, match=r"negative in 1 cell: \('y', 'a'\)"):
        pd.DataFrame({"a": [1, -1]}, ["x", "y"]).calib.adjust_table(rows=[1, 1])


def test_a_table_with_its_margins_is_refused(people):
    table = pd.crosstab(people.sex, people.tenure, margins=True)
    with pytest.raises(pdcalib.InputError, match="margin 'All'"):
        table.calib.adjust_table(rows=[10, 12, 22], columns=[10, 12, 22])


def test_levels_of_nested_totals_are_matched_by_name():
    table = pd.DataFrame(1.0, pd.MultiIndex.from_product([[0, 1]] * 2, names=["a", "b"]), ["x"])
    rows = pd.Series([1, 2, 3, 4], table.index)
    assert table.calib.adjust_table(rows=rows.swaplevel()).x.tolist() == pytest.approx([1, 2, 3, 4])
