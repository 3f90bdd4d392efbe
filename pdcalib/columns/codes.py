"""Columns as small integers, and the joins and groupings done on those."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, SupportsIndex

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pdcalib.arrays import MAX_DENSE_CELLS, Ints, first_of, is_sorted
from pdcalib.columns.labels.spelling import assignments
from pdcalib.errors import InputError

# More labels than this are taken for ids, which are sorted only if someone needs them sorted.
_SORTED_UP_TO = 20_000
_WIDTHS = [(width, np.iinfo(width).max) for width in (np.int8, np.int16, np.int32, np.int64)]


@dataclass(frozen=True)
class Coded:
    """A column as `labels[codes]`. A missing value has a label of its own, the last."""

    name: Hashable
    codes: Ints
    labels: pd.Index
    missing: int | None = None
    ordered: bool = True
    # Set where the codes are known to be 0, 1, 2, ... in runs: where each run starts.
    starts: Ints | None = None

    @property
    def size(self) -> int:
        return len(self.labels)

    @cached_property
    def objects(self) -> NDArray[np.object_]:
        return label_objects(self.labels)

    def in_order(self) -> Coded:
        """The same column, with codes that follow the order of the labels."""
        if self.ordered:
            return self
        known = self.size - (self.missing is not None)
        order = np.concatenate([label_order(self.labels[:known]), np.arange(known, self.size)])
        return Coded(self.name, inverse(order)[self.codes], self.labels[order], self.missing)


def label_objects(labels: pd.Index) -> NDArray[np.object_]:
    """The labels as an array of objects, without the slow conversion of categories."""
    if isinstance(labels, pd.CategoricalIndex):
        categories = np.fromiter([*labels.dtype.categories.tolist(), np.nan], object)
        return np.asarray(categories[labels.array.codes])
    return np.asarray(labels.to_numpy(object))


def inverse(order: Ints) -> Ints:
    """The inverse of a permutation."""
    rank = np.empty(len(order), np.intp)
    rank[order] = np.arange(len(order))
    return rank


def label_order(labels: pd.Index) -> Ints:
    """The positions that sort the labels; by type and text if they cannot be compared."""
    try:
        return np.asarray(labels.argsort())
    except TypeError:
        return np.argsort([f"{type(label).__name__} {label}" for label in labels])


def decoded(column: pd.Series) -> pd.Series:
    """The column, with an Arrow dictionary made a categorical, which pandas handles better."""
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type"):
        categorical = column.array.__arrow_array__().to_pandas().array
        return pd.Series(categorical, column.index, name=column.name)
    return column


def natural_labels(labels: pd.Index) -> pd.Index:
    """The labels in their natural type, unless floats would round large whole numbers."""
    inferred = labels.infer_objects()
    made_floats = inferred.dtype.kind == "f" and labels.dtype == object
    return labels if made_floats and (abs(inferred) >= 2**53).any() else inferred


def labelled(values: Mapping[Any, Any] | pd.Series) -> pd.Series:
    """A dict as a Series whose labels are its keys, to the last digit."""
    series = pd.Series(values)
    if isinstance(values, Mapping) and series.index.dtype.kind == "f":
        return series.set_axis(natural_labels(pd.Index(list(values), dtype=object)))
    return series


def encode_column(column: pd.Series) -> Coded:
    column = decoded(column)
    if isinstance(dtype := column.dtype, pd.CategoricalDtype):
        each = pd.Categorical.from_codes(
            np.arange(len(dtype.categories)), dtype=dtype, validate=False
        )
        return _with_missing(column.name, column.array.codes, pd.CategoricalIndex(each), True)
    if isinstance(dtype, np.dtype) and dtype.kind in "iu" and len(column):
        codes, values, starts = compress(column.to_numpy())
        return Coded(column.name, codes, pd.Index(values, copy=False), starts=starts)
    try:
        codes, labels = pd.factorize(column)
    except TypeError as error:
        raise InputError(f"Column {column.name!r} cannot be used as labels: {error}.") from None
    coded = _with_missing(column.name, codes, labels, False)
    return coded.in_order() if coded.size <= _SORTED_UP_TO else coded


def _with_missing(name: Hashable, codes: Ints, labels: pd.Index, ordered: bool) -> Coded:
    if codes.min(initial=0) >= 0:
        return Coded(name, codes, labels, None, ordered)
    missing = len(labels)
    codes = np.where(codes < 0, missing, codes.astype(np.intp))
    return Coded(name, codes, with_missing_label(labels), missing, ordered)


def with_missing_label(labels: pd.Index) -> pd.Index:
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iub":
        labels = labels.astype(object)
    if isinstance(labels, pd.CategoricalIndex):
        codes = np.append(labels.codes, [-1])
        return pd.CategoricalIndex(pd.Categorical.from_codes(codes, dtype=labels.dtype))
    if not len(labels):
        return pd.Index([np.nan])
    return labels.take(np.append(np.arange(len(labels)), -1), fill_value=np.nan)


def compress(values: Ints) -> tuple[Ints, Ints, Ints | None]:
    """Codes 0, 1, 2, ... for integers, the sorted distinct values, and run starts if sorted.

    The codes are wide, since arithmetic on a narrow type overflows without a word.
    """
    if not len(values):
        return np.zeros(0, np.intp), values, None
    if is_sorted(values[:1000]) and is_sorted(values):
        changes = np.ones(len(values), bool)
        np.not_equal(values[1:], values[:-1], out=changes[1:])
        starts = np.flatnonzero(changes)
        distinct = values[starts]
        if distinct[0] == 0 and distinct[-1] == len(distinct) - 1 and values.dtype.kind == "i":
            return values.astype(np.intp, copy=False), distinct, starts
        lengths = np.diff(starts, append=len(values))
        return np.repeat(np.arange(len(starts)), lengths), distinct, starts
    lowest, highest = int(values.min()), int(values.max())
    if highest - lowest > 4 * len(values) + 1000 or highest >= 2**63:
        codes, distinct = pd.factorize(values, sort=True)
        return codes, distinct, None
    shifted = values.astype(np.intp, copy=False)
    codes, used = _without_gaps(shifted - lowest if lowest else shifted, highest - lowest + 1)
    return codes, (used + lowest).astype(values.dtype), None


def _without_gaps(codes: Ints, size: int) -> tuple[Ints, Ints]:
    """The codes, renumbered so that all occur, and those of the `size` old ones that did."""
    present = np.zeros(size, bool)
    present[codes] = True
    used = np.flatnonzero(present)
    return codes if len(used) == size else (np.cumsum(present) - 1).take(codes), used


def _mixed_radix(key: Ints, space: int, codes: Ints, size: int) -> Ints:
    """`key * size + codes`, in the narrowest type that holds it."""
    dtype = next(width for width, largest in _WIDTHS if space * size <= largest)
    key = key.astype(dtype)
    key *= dtype(size)
    return np.add(key, codes, out=key, casting="unsafe")


def group(columns: Sequence[Ints], sizes: Sequence[int], length: int) -> tuple[Ints, int]:
    """Each row's combination of codes, numbered in lexicographic order, and how many occur."""
    if not columns:
        return np.zeros(length, np.intp), min(length, 1)
    key: Ints = np.zeros(length, np.int8)
    space = 1
    for codes, size in zip(columns, sizes, strict=True):
        if space * size >= 2**62:
            key, distinct, _ = compress(key)
            space = len(distinct)
        key, space = _mixed_radix(key, space, codes, max(size, 1)), space * max(size, 1)
    key, distinct, _ = compress(key)
    return key, len(distinct)


def combine(columns: Sequence[Ints], sizes: Sequence[int], length: int) -> tuple[Ints, list[Ints]]:
    """Each row's combination as `group` numbers it, and each column's code in each combination."""
    combination, count = group(columns, sizes, length)
    first = first_of(combination, count)
    return combination, [codes[first] for codes in columns]


def join(left: Sequence[Ints], right: Sequence[Ints], sizes: Sequence[int]) -> Ints:
    """The position on the right of each combination on the left, or -1."""
    wanted: Ints = np.zeros(len(left[0]), np.int8)
    offered: Ints = np.zeros(len(right[0]), np.int8)
    space, roomy = 1, 8 * (len(wanted) + len(offered)) + 10_000
    sizes = [max(size, 1) for size in sizes]
    for left_codes, right_codes, size in zip(left, right, sizes, strict=True):
        wanted = _mixed_radix(wanted, space, left_codes, size)
        offered = _mixed_radix(offered, space, right_codes, size)
        space *= size
        if space > roomy:
            offered, distinct = pd.factorize(offered)
            wanted, offered = pd.Index(distinct).get_indexer(wanted) + 1, offered + 1
            space = len(distinct) + 1
    position = np.full(space, -1, np.int32)
    position[offered] = np.arange(len(offered))
    return position.take(wanted)


class Key:
    """The groups of rows that agree on one or more columns.

    `starts` is set if the groups are known to come one after another.
    """

    def __init__(self, columns: Sequence[Coded], length: int) -> None:
        self.columns = list(columns)
        only = self.columns[0] if len(self.columns) == 1 else None
        self.starts = None if only is None else only.starts
        if only is not None and not isinstance(only.labels, pd.CategoricalIndex):
            self.codes, self.size = only.codes, only.size
        elif only is not None:
            self.codes, used = _without_gaps(only.codes.astype(np.intp), only.size)
            self.size, self.label_codes = len(used), [used]
        else:
            codes, sizes = [c.codes for c in self.columns], [c.size for c in self.columns]
            self.codes, self.size = group(codes, sizes, length)

    @property
    def names(self) -> list[Hashable]:
        return [column.name for column in self.columns]

    @cached_property
    def first(self) -> Ints:
        """The first row of each group."""
        return first_of(self.codes, self.size) if self.starts is None else self.starts

    @cached_property
    def label_codes(self) -> list[Ints]:
        """Each group's code in each column."""
        return [column.codes[self.first] for column in self.columns]

    @cached_property
    def order(self) -> Ints:
        """The groups in the order of their labels, whatever the order of the rows."""
        if all(column.ordered for column in self.columns):
            return np.arange(self.size)
        return np.lexsort([column.in_order().codes[self.first] for column in self.columns[::-1]])

    def describe(self, group: SupportsIndex) -> str:
        row = self.first[group]
        return assignments(self.names, (c.labels[c.codes[row]] for c in self.columns))

    def index(self) -> pd.Index:
        return make_index([column.labels for column in self.columns], self.label_codes, self.names)


def make_index(
    labels: Sequence[pd.Index], codes: Sequence[Ints], names: Sequence[Hashable]
) -> pd.Index:
    levels = [level.take(positions) for level, positions in zip(labels, codes, strict=True)]
    if len(levels) == 1:
        return levels[0].rename(names[0])
    return pd.MultiIndex.from_arrays(levels, names=names)


def check_dense_size(rows: int, columns: pd.Index, what: str, hint: str = "") -> None:
    """Raise if a dense table of these rows and columns would be too large."""
    if rows * columns.size > MAX_DENSE_CELLS:
        raise InputError(
            f"{what} would have {rows:,} rows and {columns.size:,} columns, because "
            f"{list(columns.names)} has that many classes. Is one of them an id?{hint}"
        )
