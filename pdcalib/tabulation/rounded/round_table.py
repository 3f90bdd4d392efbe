"""Rounding a published table so that it still adds up."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, Seed, Sparse, indicator, max_by, sum_by
from pdcalib.columns import rules
from pdcalib.columns.codes import group
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.numerals import is_number
from pdcalib.columns.numeric_frames import margin_label, read_cells
from pdcalib.errors import InputError
from pdcalib.rounding.controlled import round_cells
from pdcalib.rounding.linked import round_linked

MAX_ROUNDED_CELLS = 2_000_000
# What a change in a margin or in the grand total of linked tables costs, beside 1 in a cell.
MARGIN, GRAND_TOTAL = 3.0, 1000.0


def check_base(option: str, base: float) -> None:
    if not (is_number(base) and 0 < base < np.inf):
        raise InputError(f"{option}={base!r} must be a positive number.")


def nesting(index: pd.Index) -> list[Ints]:
    """The groups that the outer levels of an index form, the coarsest first."""
    if not isinstance(index, pd.MultiIndex):
        return []
    codes = [np.asarray(level, np.intp) + 1 for level in index.codes]
    sizes = [len(level) + 1 for level in index.levels]
    return [group(codes[:depth], sizes[:depth], len(index))[0] for depth in range(1, index.nlevels)]


def precision_of(dtypes: Iterable[Any]) -> float:
    """The relative error of the coarsest floats among the dtypes, after a few operations."""
    sizes = {
        np.dtype(getattr(d, "numpy_dtype", d)).itemsize
        for d in dtypes
        if d.kind == "f" and not isinstance(d, pd.SparseDtype)
    }
    return 2 * float(np.finfo(f"f{min(sizes, default=8)}").eps)


def check_size(cells: int) -> None:
    if cells > MAX_ROUNDED_CELLS:
        raise InputError(
            f"The table has {cells:,} cells, and at most {MAX_ROUNDED_CELLS:,} can be rounded "
            "together. Round it region by region."
        )


def generator(rng: Seed) -> np.random.Generator | None:
    return None if rng is None else np.random.default_rng(rng)


def round_each_row(values: Floats, groups: list[Ints], rng: np.random.Generator | None) -> Floats:
    """The values in whole numbers, each row adding up by itself, as percentages do."""
    row, column = np.divmod(np.arange(values.size), values.shape[1])
    nested = [row * (int(grouping.max()) + 1) + grouping[column] for grouping in groups]
    return round_cells(values.reshape(-1, 1), [row, *nested], [], rng).reshape(values.shape)


def in_units_of(base: float, multiples: Floats) -> np.ndarray:
    """`multiples * base`: as integers if the base is whole, and else with its decimals."""
    if float(base).is_integer():
        return np.round(multiples * base).astype(np.int64)
    return np.round(multiples * base, -int(Decimal(repr(float(base))).as_tuple().exponent)) + 0.0


def with_sums(cells: Floats) -> Floats:
    """The cells, with a last column of row sums and a last row of column sums."""
    across = np.column_stack([cells, cells.sum(axis=1)])
    return np.vstack([across, across.sum(axis=0)])


def with_margin(index: pd.Index, name: Hashable) -> pd.Index:
    """The index, with a last label `name` for the margin."""
    if name in index.get_level_values(0):
        raise InputError(
            f"The table already has a label {quoted(name)}. Pass another margins_name=."
        )
    if isinstance(index, pd.MultiIndex):
        extra = pd.MultiIndex.from_tuples([(name, *[""] * (index.nlevels - 1))], names=index.names)
        return index.append(extra)
    return pd.Index([*index, name], name=index.name, tupleize_cols=False)


def round_table(
    table: pd.DataFrame, base: float, margins: bool, margins_name: Hashable, rng: Seed
) -> pd.DataFrame:
    check_base("base", base)
    check_size(table.size)
    values = read_cells(table, rules.AMOUNT)
    if (label := margin_label(table, values, only_if_summing=True)) is not None:
        raise InputError(
            f"{quoted(label)} holds the table's sums, which would not add up if rounded as "
            "cells. Drop it, and pass margins=True."
        )
    rows, columns = map(nesting, table.axes)
    precision = precision_of(table.dtypes)
    multiples = round_cells(values / base, rows, columns, generator(rng), precision)
    if not margins:
        return pd.DataFrame(in_units_of(base, multiples), table.index, table.columns)
    axes = (with_margin(axis, margins_name) for axis in table.axes)
    return pd.DataFrame(in_units_of(base, with_sums(multiples)), *axes)


def row_marks(rows: int, seed: int = 0) -> Floats:
    """A random whole number per row. Their sums are exact, and tell any two sets of rows apart."""
    return 1.0 * np.random.default_rng(seed).integers(1, 2**53 // rows, rows)


def sums_among(
    members_at: Callable[[Ints], Sparse], part: Ints, row_of_line: Ints, signatures: Floats
) -> Sparse:
    """The sums that hold among lines, (relations, lines): 1 for each piece, -1 for their sum.

    A line is a sum if the lines of another part that lie within it also fill it. Then those whose
    one known row it holds have the same rows as itself, and so the same sum of marks.

    Parameters
    ----------
    members_at : for some rows, the matrix (rows, lines) of the lines that they lie in
    part : numbers, in turn, sets of lines that share no row
    row_of_line, signatures : one row of each line, and the sum of the `row_marks` of them all
    """
    keys, pieces = [np.zeros(0, np.int64)], [np.zeros(0, np.intp)]
    for lines in np.split(np.arange(len(part)), np.flatnonzero(np.diff(part)) + 1):
        if len(lines := lines[signatures[lines] > 0]):
            holding = members_at(row_of_line[lines]).tocoo()
            small, large = lines[holding.row], holding.col.astype(np.int64)
            is_filled = sum_by(large, signatures[small], len(part)) == signatures
            within = is_filled[large] & (part[large] != part[small])
            keys.append(large[within] * len(part) + part[small[within]])
            pieces.append(small[within])
    distinct, relation = np.unique(np.concatenate(keys), return_inverse=True)
    entries = np.ones(len(relation)), (relation, np.concatenate(pieces))
    summed = sparse.csr_array(entries, (len(distinct), len(part)))
    return summed - indicator(distinct // len(part), len(part))


def round_alike(
    values: Floats, signatures: np.ndarray, relations: Sparse, importance: Floats, empty: Bools
) -> Floats:
    """The values in whole numbers that keep the `relations`, and are equal where signatures are."""
    _, first, figure = np.unique(signatures.ravel(), return_index=True, return_inverse=True)
    # Numbered as they stand in the table, so that the order of the rows decides no tie.
    order = np.argsort(first)
    first, figure = first[order], np.argsort(order)[figure]
    merged = (relations @ indicator(figure, len(first))).tocsr()
    merged = merged[np.flatnonzero(abs(merged).sum(axis=1))]
    weight = max_by(figure, importance.ravel(), len(first))
    rounded = round_linked(values.ravel()[first], merged, weight, empty.ravel()[first])
    return rounded[figure].reshape(values.shape)
