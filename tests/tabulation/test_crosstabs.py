"""Tables that are rounded together."""

from itertools import compress

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from pdcalib import InputError
from pdcalib.rounding import linked
from pdcalib.tabulation.rounded import round_table

TABLES = [
    ("age", "sex"),
    ("age", "race"),
    ("race", "sex"),
    (["tract", "sex"], "band"),
    (["tract", "age"], ["race", "sex"]),
    ("band", "tract"),
    "race",
]


def census(seed, count=1500):
    rng = np.random.default_rng(seed)
    sizes = {"age": 6, "sex": 2, "race": 3, "tract": 4}
    df = pd.DataFrame({name: rng.integers(0, size, count) for name, size in sizes.items()})
    return df.assign(band=df.age // 2, w=rng.uniform(0.9, 1.3, count), y=rng.normal(1, 3, count))


def long(table):
    levels = [name for name in table.columns.names if name is not None]
    return table.stack(levels, future_stack=True) if levels else table.iloc[:, 0]


def exact(df, entry, **given):
    return df.calib.crosstab(*(entry if isinstance(entry, tuple) else [entry]), **given)


@pytest.mark.parametrize("seed", range(4))
def test_every_total_that_two_tables_imply_is_the_same(seed, monkeypatch):
    monkeypatch.setattr(linked, "_LARGE", 10_000 * (seed % 2))
    df = census(seed)
    tables = df.calib.crosstabs(TABLES, weight="w", round_to=5)
    for entry, table in zip(TABLES, tables, strict=True):
        assert (table % 5 == 0).all(axis=None)
        assert (table - exact(df, entry, weight="w")).abs().max(axis=None) < 5
    cells = [long(table).rename("n").reset_index() for table in tables]
    cells = [own.assign(band=own.age // 2) if "age" in own else own for own in cells]
    for one in cells:
        assert one.n.sum() == 5 * round(df.w.sum() / 5)
        for other in cells:
            if shared := [name for name in one if name in other and name != "n"]:
                assert one.groupby(shared).n.sum().equals(other.groupby(shared).n.sum())
    shuffled = df.sample(frac=1, random_state=0).calib.crosstabs(TABLES, weight="w", round_to=5)
    assert all(one.equals(other) for one, other in zip(tables, shuffled, strict=True))


@pytest.mark.parametrize("given", [{}, {"values": "y"}, {"dropna": True}, {"household": "hh"}])
def test_they_are_laid_out_as_crosstab_does(given):
    df = census(0, 300).assign(race=lambda df: df.race.where(df.index % 11 > 0))
    df = df.assign(hh=df.index).iloc[np.r_[:300, :50]]
    given = given | {"weight": "w", "margins": True, "margins_name": "Total"}
    plain, rounded = (df.calib.crosstabs(TABLES, **given, round_to=unit) for unit in (None, 0.5))
    for entry, one, other in zip(TABLES, plain, rounded, strict=True):
        pd.testing.assert_frame_equal(one, exact(df, entry, **given))
        pd.testing.assert_frame_equal(one, other, atol=1)
        np.testing.assert_allclose(other.iloc[:-1].sum(), other.iloc[-1])


def test_faults():
    df = census(0)
    with pytest.raises(InputError, match="list of tables"):
        df.calib.crosstabs(("age", "sex"))
    with pytest.raises(InputError, match="has 3 parts"):
        df.calib.crosstabs([("age", "sex", "race")])
    with pytest.raises(InputError, match="region by region"):
        df.calib.crosstabs([("w", "y")], round_to=5)


def test_the_bases_of_a_census_table_are_rounded_too():
    df = census(1, 1003)
    table = df.calib.tabulate(["age", "race"], "sex", stat="total", census=True, round_to=5)
    assert (table.bases % 5 == 0).all(axis=None)
    np.testing.assert_array_equal(table.bases.loc["age"], [table.estimates.loc["age"].sum()] * 2)
    assert "1,003" not in repr(table)
    weighted = df.calib.tabulate("age", "sex", stat="total", weight="w", census=True, round_to=5)
    everyone, *sexes = weighted.bases.loc["age", "unweighted"]
    assert everyone == sum(sexes) == 1005


@pytest.mark.parametrize("seed", range(10))
def test_the_sums_among_lines_are_those_that_sets_of_rows_show(seed):
    rng = np.random.default_rng(seed)
    fine = rng.integers(0, 8, 30)
    parts = [fine, fine // 2, np.where(fine < 3, 0, -1), 0 * fine, *rng.integers(-1, 2, (4, 30))]
    lines = [(n, {*np.flatnonzero(p == c)}) for n, p in enumerate(parts) for c in range(8)]
    expected = []
    for whole, (its_part, rows) in enumerate(lines):
        for other in set(range(len(parts))) - {its_part} if rows else ():
            pieces = [n == other and bool(piece) and piece <= rows for n, piece in lines]
            if sum(len(piece) for _, piece in compress(lines, pieces)) == len(rows):
                expected.append(pieces - np.eye(len(lines))[whole])
    members = sparse.csr_array([[1.0 * (row in rows) for _, rows in lines] for row in range(30)])
    known_rows = np.array([min(rows, default=0) for _, rows in lines])
    part, signatures = np.repeat(range(len(parts)), 8), members.T @ round_table.row_marks(30)
    relations = round_table.sums_among(members.__getitem__, part, known_rows, signatures)
    np.testing.assert_array_equal(relations.toarray(), expected)
