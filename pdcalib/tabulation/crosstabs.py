"""Several crosstabs, rounded together so that a total is the same wherever it appears."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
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
from pdcalib.tabulation.grid import Axes, read_grid
from pdcalib.tabulation.rounded import round_table

TableColumns: TypeAlias = Columns | tuple[Columns, Columns | None]
MAX_LINKED_CELLS = 200_000


@dataclass(frozen=True)
class _Table:
    """One table: the names of its classifying columns, its labels, and each row's cell or -1."""

    down: list[Hashable]
    across: list[Hashable]
    axes: Axes
    cell: Ints

    @property
    def size(self) -> int:
        return len(self.axes[0]) * len(self.axes[1])


def crosstabs(
    frame: pd.DataFrame, entries: Sequence[TableColumns], arguments: TableArguments
) -> list[pd.DataFrame]:
    if not isinstance(entries, list) or not entries:
        raise InputError('crosstabs takes a list of tables, such as [("age", "sex"), "race"].')
    if arguments.round_to is not None:
        round_table.check_base("round_to", arguments.round_to)
    sample = WeightedSample.read(frame, arguments)
    reader, records, terms = sample.reader, sample.records, np.mean(sample.weight_sets, axis=0)
    if arguments.values is not None:
        terms = terms * records.values(arguments.values, "values", terms)
    listed = [_index_and_columns(reader, entry) for entry in entries]
    named = [column for pair in listed for axis in pair for column in axis]
    columns = _columns_by_name(reader, named)
    for column in columns.values():
        records.classes(column, "tables")
    reader.check()
    reader.warn_of_unused_answers()
    # Rows that fall together in every table count as one, an atom, from here on.
    key = reader.grouping(list(columns.values()), "index")
    terms = sum_inside(records.counted(key.codes), terms, key.size)
    merged = [reader.series(column, "index").take(key.first).array for column in columns.values()]
    names = pd.Index(list(columns), tupleize_cols=False)
    atoms = Reader(pd.DataFrame(dict(enumerate(merged))).set_axis(names, axis=1))
    label = "total" if arguments.values is None else reader.series(arguments.values, "values").name
    skipping = arguments.skips_blank_classes
    tables = []
    for pair in listed:
        down, across = (list(_columns_by_name(reader, axis)) for axis in pair)
        # Each table leaves out its own missing classes.
        atom_records = Records(atoms, Units(atoms.frame.index))
        grid, axes = read_grid(atom_records, list(down), list(across), label, skipping=skipping)
        tables.append(_Table(down, across, axes, grid.cells().codes))
    if arguments.round_to is None:
        cells = [sum_inside(table.cell, terms, table.size) for table in tables]
    else:
        cells = _rounded_cells(atoms, tables, terms / arguments.round_to)
    return list(map(partial(_table_frame, arguments), tables, cells))


def _columns_by_name(reader: Reader, columns: list[Column]) -> dict[Hashable, Column]:
    by_name: dict[Hashable, Column] = {}
    for column in columns:
        series = reader.series(column, "index")
        if not reader.series(by_name.setdefault(series.name, column), "index").equals(series):
            raise InputError(f"Two columns of the tables are called {quoted(series.name)}.")
    return by_name


def _index_and_columns(reader: Reader, entry: TableColumns) -> tuple[list[Column], list[Column]]:
    index, columns = entry, None
    if isinstance(entry, tuple) and not reader.has(entry):
        if len(entry) not in (1, 2):
            raise InputError(
                f"A table is (index, columns), and one has {len(entry)} parts. To nest columns, "
                'put them in a list: (["sex", "age"], "race").'
            )
        index, columns = (*entry, None)[:2]
    if not reader.listed(index):
        raise InputError("Each table needs at least one column for its index, in tables=.")
    return reader.listed(index), reader.listed(columns)


def _groupings(atoms: Reader, tables: list[_Table], live: Bools) -> list[tuple[Ints, float]]:
    """Each distinct way in which the tables sum the `live` rows: codes by row, and an importance.

    That includes what two tables both imply, even if neither prints it.
    """
    wanted: list[tuple[list[Hashable], Bools]] = [([], live)]
    for table in tables:
        for depth, width in np.ndindex(len(table.down) + 1, len(table.across) + 1):
            wanted.append(([*table.down[:depth], *table.across[:width]], live & (table.cell >= 0)))
    for first, second in combinations(tables, 2):
        if np.array_equal(first.cell >= 0, second.cell >= 0):
            in_second = *second.down, *second.across
            shared = [name for name in (*first.down, *first.across) if name in in_second]
            wanted.append((shared, live & (first.cell >= 0)))
    of_cells = {frozenset([*table.down, *table.across]) for table in tables}
    groupings = {}
    for names, inside in wanted:
        if (known_as := (frozenset(names), inside.tobytes())) not in groupings:
            codes = np.where(inside, atoms.grouping(list(names), "index").codes, -1)
            of_sum = round_table.MARGIN if names else round_table.GRAND_TOTAL
            groupings[known_as] = codes, 1.0 if known_as[0] in of_cells else of_sum
    return list(groupings.values())


def _rounded_cells(atoms: Reader, tables: list[_Table], terms: Floats) -> list[Floats]:
    """The cells of each table, in multiples of the unit."""
    if (count := sum(table.size for table in tables)) > MAX_LINKED_CELLS:
        raise InputError(
            f"The tables have {count:,} cells, and at most {MAX_LINKED_CELLS:,} can be rounded "
            "together. Round them region by region."
        )
    live, marks = terms != 0, round_table.row_marks(len(terms))
    codes, importance = zip(*_groupings(atoms, tables, live), strict=True)
    sizes = [int(grouping.max(initial=0)) + 1 for grouping in codes]
    members = sparse.hstack(list(map(indicator, codes, sizes)), format="csr")
    part, signatures = np.repeat(np.arange(len(sizes)), sizes), members.T @ marks
    relations = round_table.sums_among(members, part)
    rounded = round_table.round_alike(
        members.T @ terms, signatures, relations, np.array(importance)[part], signatures == 0
    )
    distinct, first = np.unique(np.append(signatures, 0), return_index=True)
    by_table = (sum_inside(table.cell, marks * live, table.size) for table in tables)
    return [np.append(rounded, 0)[first[np.searchsorted(distinct, wanted)]] for wanted in by_table]


def _table_frame(arguments: TableArguments, table: _Table, cells: Floats) -> pd.DataFrame:
    index, columns = table.axes
    values = cells.reshape(len(index), len(columns))
    if arguments.margins:
        values = round_table.with_sums(values)
        index = round_table.with_margin(index, arguments.margins_name)
        if table.across:
            columns = round_table.with_margin(columns, arguments.margins_name)
    if arguments.round_to is not None:
        values = round_table.in_units_of(arguments.round_to, values)
    return pd.DataFrame(values[:, : len(columns)], index, columns)
