"""Each closest rounding against all the others, and the figures that have been published."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from pdcalib import ConvergenceError
from pdcalib.rounding.program import cheapest_steps


def records(cells):
    """A row for each cell, with its place in columns a, b, ... and its value as the weight."""
    places = np.indices(cells.shape).reshape(cells.ndim, -1)
    return pd.DataFrame(dict(zip("abcd", places, strict=False))).assign(w=cells.ravel())


def tiny_table(seed, shape):
    """In fifths for odd seeds, which gives ties, zeros and whole numbers."""
    rng = np.random.default_rng(seed)
    return rng.integers(0, 12, shape) / 5 if seed % 2 else rng.uniform(0, 3, shape)


def neighbours(cells):
    """Every table whose cells are these, rounded up or down."""
    raised = np.array(list(product([0, 1], repeat=cells.size))).reshape(-1, *cells.shape)
    return np.where(raised, np.ceil(cells), np.floor(cells))


def costs(candidates, cells, margin, grand_total):
    """Each candidate's weighted sum of changes; infinite if anything moves by 1 or more."""
    changes, total = candidates - cells, 0
    for axes, weight in [((), 1), (1, margin), (2, margin), ((1, 2), grand_total)]:
        moves = np.abs(changes.sum(axes)).reshape(len(changes), -1)
        total += np.where(moves.max(axis=1) < 1 - 1e-9, weight * moves.sum(axis=1), np.inf)
    return total


def assert_cheapest(rounded, cells, margin, grand_total):
    least = costs(neighbours(cells), cells, margin, grand_total).min()
    assert costs(np.array([rounded]), cells, margin, grand_total) == pytest.approx(least, abs=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_one_table_changes_its_cells_by_least(seed):
    cells = tiny_table(seed, (3, 4))
    assert_cheapest(records(cells).calib.crosstab("a", "b", weight="w", round_to=1), cells, 0, 0)
    assert_cheapest(pd.DataFrame(cells - 1).calib.round_table(), cells - 1, 0, 0)


def test_margins_decide_between_tables_whose_cells_are_as_close():
    rounded = pd.DataFrame([[0.5, 0.3], [0.5, 0.0]]).calib.round_table()
    np.testing.assert_array_equal(rounded, [[1, 0], [0, 0]])


@pytest.mark.parametrize("seed", range(10))
def test_linked_tables_weigh_margins_above_cells(seed):
    cells = tiny_table(seed, (3, 4))
    df, options = records(cells), {"weight": "w", "round_to": 1}
    assert_cheapest(df.calib.crosstabs([("a", "b")], **options)[0], cells, 3, 1000)
    table = df.calib.tabulate("a", "b", stat="total", census=True, **options)
    assert_cheapest(table.estimates["b"], cells, 3, 1000)


@pytest.mark.parametrize("seed", range(0, 8, 2))
def test_shares_change_by_least_in_each_column(seed):
    cells = tiny_table(seed, (4, 3))
    df, options = records(cells), {"weight": "w", "normalize": "columns", "round_to": 0.01}
    exact = 100 * cells / cells.sum(axis=0)
    for shares in (
        df.calib.crosstab("a", "b", **options),
        df.calib.tabulate("a", "b", census=True, **options).estimates["b"],
    ):
        percent = np.round(100 * shares.to_numpy())
        for column in range(3):
            assert_cheapest(percent[:, [column]], exact[:, [column]], 0, 0)


def test_sums_that_no_steps_can_meet_are_an_error():
    pairs, ones = sparse.csr_array(1 - np.eye(3)), np.ones(3)
    # Only halves make every pair sum to 1.
    for network in (False, True):
        with pytest.raises(ConvergenceError, match="could not be rounded"):
            cheapest_steps(ones, pairs, ones, ones, 1, network=network)


def published(seed):
    """What each call gives for a table with zeros, negative amounts and, if `seed` is odd, ties."""
    df = records(5 * tiny_table(seed, (2, 2, 2, 2))).assign(y=np.tile([1, 2, -1, 0], 4))
    calib, counts = df.calib, {"weight": "w", "round_to": 5}
    percent, nested = {"weight": "w", "round_to": 0.01}, (["a", "b"], ["c", "d"])
    tables = {
        "crosstab": calib.crosstab(*nested, **counts),
        "crosstab of shares": 100 * calib.crosstab(["a", "b"], "c", normalize="all", **percent),
        "round_table": calib.crosstab(*nested, weight="w", values="y").calib.round_table(5),
        "crosstabs": calib.crosstabs([("a", "b"), ("b", "c"), ("a", "c")], **counts),
        "tabulate": calib.tabulate(
            ["a", "b"], "c", stat="total", values="y", census=True, **counts
        ).estimates,
        "tabulate of shares": 100
        * calib.tabulate([("a", "b")], "c", census=True, **percent).estimates,
    }
    return {call: np.ravel(table).round().astype(int).tolist() for call, table in tables.items()}


# From release 0.3. A table that has been published must come out the same again. The solver
# decides exact ties, and its versions can differ; on these tables scipy 1.15 and 1.17 agree.
PUBLISHED = {
    0: {
        "crosstab": [10, 5, 0, 0, 10, 15, 10, 10, 10, 15, 10, 0, 15, 0, 10, 5],
        "crosstab of shares": [11, 1, 21, 17, 18, 10, 11, 11],
        "round_table": [10, 10, 0, 0, 15, 25, -10, 0, 10, 30, -15, 0, 10, 0, -10, 0],
        "crosstabs": [15, 45, 35, 25, 35, 15, 40, 30, 40, 20, 35, 25],
        "tabulate": [50, 60, -10, 25, 50, -25, 40, 55, -15, 35, 55, -20],
        "tabulate of shares": [12, 18, 2, 38, 34, 43, 28, 30, 26, 22, 18, 29],
    },
    3: {
        "crosstab": [10, 0, 0, 5, 0, 10, 10, 5, 0, 0, 5, 5, 5, 5, 5, 0],
        "crosstab of shares": [15, 6, 17, 24, 2, 12, 18, 6],
        "round_table": [10, 0, 0, 0, 0, 20, -10, 0, 0, 0, -5, 0, 10, 10, -5, 0],
        "crosstabs": [10, 30, 10, 15, 10, 10, 25, 20, 20, 20, 15, 10],
        "tabulate": [20, 30, -10, 10, 20, -10, 5, 10, -5, 25, 40, -15],
        "tabulate of shares": [21, 30, 12, 41, 32, 50, 14, 3, 25, 24, 35, 13],
    },
}


@pytest.mark.parametrize("seed", PUBLISHED)
def test_published_figures_stay(seed):
    assert published(seed) == PUBLISHED[seed]
