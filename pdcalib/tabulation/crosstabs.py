"""Several crosstabs, rounded together so that a total is the same wherever it appears."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations, repeat
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, Sparse, offsets, one_of, sum_inside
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


@dataclass(frozen=True)
class _Atoms:
    """Sets of rows that fall together in every table, each known by its `first` row."""

    columns: dict[Hashable, pd.Series]
    first: Ints

    def reader(self, names: Iterable[Hashable]) -> Reader:
        """A reader of these columns by atom. One for all the tables would hold too much."""
        names = list(dict.fromkeys(names))
        arrays = (self.columns[name].array.take(self.first) for name in names)
        frame = pd.DataFrame(dict(enumerate(arrays)), pd.RangeIndex(len(self.first)), copy=False)
        return Reader(frame.set_axis(pd.Index(names, tupleize_cols=False), axis=1))


def _narrowed(codes: Ints) -> Ints:
    """The codes, which may be -1, in the smallest type that holds them."""
    return codes.astype(np.min_scalar_type(-1 - int(codes.max(initial=0))))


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
    key = reader.grouping(list(columns.values()), "index")
    terms = sum_inside(records.counted(key.codes), terms, key.size)
    atoms = _Atoms({name: reader.series(c, "index") for name, c in columns.items()}, key.first)
    label = "total" if arguments.values is None else reader.series(arguments.values, "values").name
    skipping = arguments.skips_blank_classes
    tables = []
    for pair in listed:
        down, across = (list(_columns_by_name(reader, axis)) for axis in pair)
        # Each table leaves out its own missing classes.
        of_table = atoms.reader([*down, *across])
        atom_records = Records(of_table, Units(of_table.frame.index))
        grid, axes = read_grid(atom_records, list(down), list(across), label, skipping=skipping)
        tables.append(_Table(down, across, axes, _narrowed(grid.cells().codes)))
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


def _ways_to_sum(tables: list[_Table], live: Bools) -> Iterator[tuple[list[Hashable], bytes]]:
    """The columns by which the tables sum the `live` rows, and which rows, as packed bits.

    That includes what two tables both imply, even if neither prints it.
    """
    yield [], np.packbits(live).tobytes()
    packed = [np.packbits(live & (table.cell >= 0)).tobytes() for table in tables]
    for table, rows in zip(tables, packed, strict=True):
        for depth, width in np.ndindex(len(table.down) + 1, len(table.across) + 1):
            yield [*table.down[:depth], *table.across[:width]], rows
    bases: dict[bytes, int] = {}
    base = [bases.setdefault(np.packbits(t.cell >= 0).tobytes(), len(bases)) for t in tables]
    names = [[*table.down, *table.across] for table in tables]
    for first, second in combinations(range(len(tables)), 2):
        shared = [name for name in names[first] if name in names[second]]
        if shared and base[first] == base[second]:
            yield shared, packed[first]


def _groupings(atoms: _Atoms, tables: list[_Table], live: Bools) -> list[tuple[Ints, float]]:
    """Each distinct way to sum the `live` rows, as codes by row and an importance."""
    of_cells = {frozenset([*table.down, *table.across]) for table in tables}
    groupings = {}
    for names, rows in _ways_to_sum(tables, live):
        if (known_as := (frozenset(names), rows)) not in groupings:
            inside = np.unpackbits(np.frombuffer(rows, np.uint8), count=len(live))
            codes = np.where(inside, atoms.reader(names).grouping(names, "index").codes, -1)
            of_sum = round_table.MARGIN if names else round_table.GRAND_TOTAL
            groupings[known_as] = _narrowed(codes), 1.0 if known_as[0] in of_cells else of_sum
    return list(groupings.values())


def _rounded_cells(atoms: _Atoms, tables: list[_Table], terms: Floats) -> list[Floats]:
    """The cells of each table, in multiples of the unit."""
    if (count := sum(table.size for table in tables)) > MAX_LINKED_CELLS:
        raise InputError(
            f"The tables have {count:,} cells, and at most {MAX_LINKED_CELLS:,} can be rounded "
            "together. Round them region by region."
        )
    live = terms != 0
    # Among so many cells, one set of marks would now and then give two the same signature.
    marks, more_marks = (round_table.row_marks(len(terms), seed) * live for seed in range(2))
    codes, importance = zip(*_groupings(atoms, tables, live), strict=True)
    sizes = np.array([int(grouping.max(initial=0)) + 1 for grouping in codes])
    starts, part, by_part = offsets(sizes), np.repeat(np.arange(len(sizes)), sizes), np.array(codes)

    def signed(codes: Ints, size: int) -> np.ndarray:
        return sum_inside(codes, marks, size) + 1j * sum_inside(codes, more_marks, size)

    def members_at(rows: Ints) -> Sparse:
        inside = (of_rows := by_part[:, rows].T) >= 0
        lines = (of_rows + starts[:-1])[inside]
        entries = np.ones(len(lines)), lines, offsets(inside.sum(axis=1))
        return sparse.csr_array(entries, (len(rows), len(part)))

    signatures = np.concatenate([*map(signed, codes, sizes)])
    values = np.concatenate([*map(sum_inside, codes, repeat(terms), sizes)])
    rows = np.concatenate([*map(_row_of_each, codes, sizes)])
    relations = round_table.sums_among(members_at, part, rows, signatures.real)
    rounded = round_table.round_alike(
        values, signatures, relations, np.array(importance)[part], signatures == 0
    )
    distinct, first = np.unique(np.append(signatures, 0), return_index=True)
    rounded = np.append(rounded, 0)[first]
    return [rounded[np.searchsorted(distinct, signed(t.cell, t.size))] for t in tables]


def _row_of_each(codes: Ints, size: int) -> Ints:
    """Some row that has each code, leaving out those whose code is -1."""
    return one_of(codes + np.intp(1), size + 1)[1:]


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
