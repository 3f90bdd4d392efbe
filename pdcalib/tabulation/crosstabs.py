"""Several crosstabs, rounded together so that a total is the same wherever it appears."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, indicator, sum_inside
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column, Columns
from pdcalib.columns.units import Units
from pdcalib.errors import InputError
from pdcalib.estimation.domains import Records
from pdcalib.estimation.weighted_sample import WeightedSample
from pdcalib.tabulation.crosstab import TableArguments
from pdcalib.tabulation.grid import read_grid
from pdcalib.tabulation.rounded import round_table
from pdcalib.tabulation.rounded.round_table import (
    GRAND_TOTAL,
    MARGIN,
    round_alike,
    row_marks,
    sums_among,
)

TableColumns: TypeAlias = Columns | tuple[Columns, Columns | None]
MAX_LINKED_CELLS = 200_000


@dataclass(frozen=True)
class _Table:
    """`down` and `across` are the names of its columns, and `cell` is by row, or -1."""

    down: list[Hashable]
    across: list[Hashable]
    axes: tuple[pd.Index, pd.Index]
    cell: Ints

    @property
    def size(self) -> int:
        return len(self.axes[0]) * len(self.axes[1])


def crosstabs(
    frame: pd.DataFrame, entries: Sequence[TableColumns], given: TableArguments
) -> list[pd.DataFrame]:
    if not isinstance(entries, list) or not entries:
        raise InputError('crosstabs takes a list of tables, such as [("age", "sex"), "race"].')
    if given.round_to is not None:
        round_table.check_base("round_to", given.round_to)
    sample = WeightedSample.read(frame, given)
    reader, records, terms = sample.reader, sample.records, np.mean(sample.weight_sets, axis=0)
    if given.values is not None:
        terms = terms * records.values(given.values, "values", terms)
    listed = [_split(reader, entry) for entry in entries]
    columns = _by_name(reader, [column for pair in listed for own in pair for column in own])
    for column in columns.values():
        records.classes(column, "tables")
    reader.check()
    # Rows that fall together in every table count as one from here on.
    key = reader.grouping(list(columns.values()), "index")
    terms = sum_inside(records.counted(key.codes), terms, key.size)
    merged = [reader.series(column, "index").take(key.first).array for column in columns.values()]
    names = pd.Index(list(columns), tupleize_cols=False)
    atoms = Reader(pd.DataFrame(dict(enumerate(merged))).set_axis(names, axis=1))
    only = "total" if given.values is None else reader.series(given.values, "values").name
    skipping = given.skips_blank_classes
    tables = []
    for pair in listed:
        down, across = (list(_by_name(reader, own)) for own in pair)
        tables.append(_read(atoms, down, across, only, skipping))
    if given.round_to is None:
        cells = [sum_inside(own.cell, terms, own.size) for own in tables]
    else:
        cells = _rounded(atoms, tables, terms / given.round_to)
    return [_frame(own, found, given) for own, found in zip(tables, cells, strict=True)]


def _by_name(reader: Reader, columns: list[Column]) -> dict[Hashable, Column]:
    found: dict[Hashable, Column] = {}
    for column in columns:
        series = reader.series(column, "index")
        if not reader.series(found.setdefault(series.name, column), "index").equals(series):
            raise InputError(f"Two columns of the tables are called {quoted(series.name)}.")
    return found


def _split(reader: Reader, entry: TableColumns) -> tuple[list[Column], list[Column]]:
    index, columns = entry, None
    if isinstance(entry, tuple) and not reader.has(entry):
        if len(entry) not in (1, 2):
            raise InputError(
                f"A table is (index, columns), and one has {len(entry)} parts. To nest columns, "
                'put them in a list: (["sex", "age"], "race").'
            )
        index, columns = (*entry, None)[:2]
    if not reader.listed(index):
        raise InputError("Each table needs at least one column for its index.")
    return reader.listed(index), reader.listed(columns)


def _read(
    atoms: Reader, down: list[Hashable], across: list[Hashable], only: Hashable, skipping: bool
) -> _Table:
    records = Records(atoms, Units(atoms.frame.index))
    grid, axes = read_grid(records, list(down), list(across), only, skipping=skipping)
    return _Table(down, across, axes, grid.cells().codes)


def _parts(atoms: Reader, tables: list[_Table], live: Bools) -> list[tuple[Ints, float]]:
    """Every way in which the tables sum their rows, once: as codes by row, and its importance.

    That includes what two tables both imply, even if neither prints it.
    """
    wanted: list[tuple[list[Hashable], Bools]] = [([], live)]
    for table in tables:
        for depth, width in np.ndindex(len(table.down) + 1, len(table.across) + 1):
            wanted.append(([*table.down[:depth], *table.across[:width]], live & (table.cell >= 0)))
    for one, other in combinations(tables, 2):
        if np.array_equal(one.cell >= 0, other.cell >= 0):
            shared = [n for n in (*one.down, *one.across) if n in (*other.down, *other.across)]
            wanted.append((shared, live & (one.cell >= 0)))
    whole = {frozenset([*table.down, *table.across]) for table in tables}
    parts = {}
    for names, inside in wanted:
        if (known_as := (frozenset(names), inside.tobytes())) not in parts:
            codes = np.where(inside, atoms.grouping(list(names), "index").codes, -1)
            parts[known_as] = (
                codes,
                1.0 if known_as[0] in whole else MARGIN if names else GRAND_TOTAL,
            )
    return list(parts.values())


def _rounded(atoms: Reader, tables: list[_Table], terms: Floats) -> list[Floats]:
    """The cells of each table, in multiples of the unit."""
    if (count := sum(table.size for table in tables)) > MAX_LINKED_CELLS:
        raise InputError(
            f"The tables have {count:,} cells, and at most {MAX_LINKED_CELLS:,} can be rounded "
            "together. Round them region by region."
        )
    live, marks = terms != 0, row_marks(len(terms))
    codes, importance = zip(*_parts(atoms, tables, live), strict=True)
    sizes = [int(own.max(initial=0)) + 1 for own in codes]
    members = sparse.hstack(list(map(indicator, codes, sizes)), format="csr")
    part, signatures = np.repeat(np.arange(len(sizes)), sizes), members.T @ marks
    relations = sums_among(members, part)
    found = round_alike(
        members.T @ terms, signatures, relations, np.array(importance)[part], signatures == 0
    )
    known, first = np.unique(np.append(signatures, 0), return_index=True)
    cells = (sum_inside(own.cell, marks * live, own.size) for own in tables)
    return [np.append(found, 0)[first[np.searchsorted(known, own)]] for own in cells]


def _frame(table: _Table, cells: Floats, given: TableArguments) -> pd.DataFrame:
    index, columns = table.axes
    values = cells.reshape(len(index), len(columns))
    if given.margins:
        values, index = (
            round_table.with_sums(values),
            round_table.with_margin(index, given.margins_name),
        )
        columns = round_table.with_margin(columns, given.margins_name) if table.across else columns
    if given.round_to is not None:
        values = round_table.in_units_of(given.round_to, values)
    return pd.DataFrame(values[:, : len(columns)], index, columns)
