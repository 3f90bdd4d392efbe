from itertools import product

import numpy as np
import pandas as pd
import pytest

import pdcalib


def assert_neighbouring(rounded, exact, base):
    rounded, exact = np.asarray(rounded) / base, np.round(np.asarray(exact) / base, 9)
    np.testing.assert_allclose(rounded, np.round(rounded), atol=1e-9)
    assert ((np.round(rounded) == np.floor(exact)) | (np.round(rounded) == np.ceil(exact))).all()


def random_table(seed, nested_rows, nested_columns):
    rng = np.random.default_rng(seed)

    def axis(nested):
        size = rng.integers(1, 9)
        return (
            pd.MultiIndex.from_arrays([*rng.integers(0, 2, (2, size)), range(size)])
            if nested
            else range(size)
        )

    index, columns = axis(nested_rows), axis(nested_columns)
    cells = rng.uniform(-5, 30, (len(index), len(columns))).round(rng.choice([0, 1, 8]))
    return pd.DataFrame(cells * (rng.random(cells.shape) < 0.8), index, columns)


@pytest.mark.extended
@pytest.mark.parametrize("unbiased", [False, True])
@pytest.mark.parametrize("nested", list(product([False, True], repeat=2)))
@pytest.mark.parametrize("base", [1, 5, 0.1])
def test_cells_margins_and_subtotals_go_to_a_neighbour(base, nested, unbiased):
    for seed in range(25):
        table = random_table(seed, *nested)
        full = table.calib.round_table(base, margins=True, rng=seed if unbiased else None)
        cells = full.iloc[:-1, :-1].set_axis(table.index).set_axis(table.columns, axis=1)
        np.testing.assert_allclose(full.iloc[-1], full.iloc[:-1].sum(), atol=1e-9)
        np.testing.assert_allclose(full.iloc[:, -1], full.iloc[:, :-1].sum(axis=1), atol=1e-9)
        assert_neighbouring(cells, table, base)
        assert_neighbouring(full.iloc[-1, -1], table.sum().sum(), base)
        for ours, exact in ((cells, table), (cells.T, table.T)):
            assert_neighbouring(ours.sum(), exact.sum(), base)
            for depth in range(1, exact.index.nlevels):
                pair = [
                    t.groupby(level=list(range(depth)) if depth > 1 else 0).sum()
                    for t in (ours, exact)
                ]
                assert_neighbouring(*pair, base)
                assert_neighbouring(*(t.sum(axis=1) for t in pair), base)


@pytest.mark.parametrize("seed", range(15))
def test_it_is_the_closest_such_table(seed):
    cells = np.random.default_rng(seed).uniform(0, 3, (3, 4))
    options = np.floor(cells) + np.array(list(product([0, 1], repeat=12))).reshape(-1, 3, 4)
    for axis in (1, 2, (1, 2)):
        options = options[
            (np.abs((options - cells).sum(axis)) < 1).reshape(len(options), -1).all(axis=1)
        ]
    found = pd.DataFrame(cells).calib.round_table()
    assert np.abs(found - cells).to_numpy().sum() == pytest.approx(
        np.abs(options - cells).sum((1, 2)).min()
    )


@pytest.mark.extended
def test_random_rounding_is_unbiased():
    rng, draws = np.random.default_rng(0), 2000
    table = pd.DataFrame(rng.uniform(0, 3, (4, 3)), pd.MultiIndex.from_product([[0, 1]] * 2))
    mean = np.mean([table.calib.round_table(rng=rng) for _ in range(draws)], axis=0)
    part = table.to_numpy() % 1
    assert (np.abs(mean - table.to_numpy()) < 4 * np.sqrt(part * (1 - part) / draws)).all()


def test_a_total_that_is_whole_but_for_the_solvers_tolerance_stays():
    assert pd.DataFrame([[0.6, 0.6, 0.8 + 1e-9]]).calib.round_table().to_numpy().sum() == 2


def test_margins_that_are_already_there_are_refused(people):
    for name in ("All", "Everyone"):
        with pytest.raises(pdcalib.InputError, match=f"'{name}' holds the table's sums"):
            people.calib.crosstab(
                "sex", "tenure", margins=True, margins_name=name
            ).calib.round_table(5)
