"""Finding the rows that weights were made for, in whatever the frame has become since.

Index labels do not identify rows: `merge` and `reset_index` hand them to other rows. So the labels
are only a claim, which the columns must bear out. Failing that, rows are looked up by an id.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Ints, first_of
from pdcalib.columns.codes import Coded, group
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.numerals import is_numeric
from pdcalib.columns.rules import varies_within
from pdcalib.columns.source import Source
from pdcalib.errors import InputError, some, warn

# Agreement counts as no accident if this many rows, and this share, differ from their neighbour.
_TELLING_ROWS, _TELLING_SHARE = 30, 0.1


class Comparison:
    """Named index levels count as columns. A change of type alone is no change."""

    def __init__(self, now: pd.DataFrame, then: pd.DataFrame) -> None:
        self.now, self.then = Source(now), Source(then)
        self._translated: dict[Hashable, Ints] = {}

    @cached_property
    def earlier(self) -> list[Hashable]:
        return _usable(self.then)

    @cached_property
    def common(self) -> list[Hashable]:
        present = set(_usable(self.now))
        return [name for name in self.earlier if name in present]

    def old(self, name: Hashable) -> Coded:
        return self.then.coded(name, "")

    def translated(self, name: Hashable) -> Ints:
        """Each present value's code in the earlier column, or -1."""
        if name not in self._translated:
            new = self.now.coded(name, "")
            self._translated[name] = _positions(new, self.old(name))[new.codes]
        return self._translated[name]

    def same(self, name: Hashable, rows: Ints | None) -> bool:
        """Whether each row holds what its earlier row held. None stands for all rows, in order."""
        now, then = self.now.series(name, ""), self.then.series(name, "").array
        then = then if rows is None else then.take(rows)
        if now.dtype == self.then.series(name, "").dtype:
            return bool(now.array.equals(then))
        if is_numeric(now) and is_numeric(before := pd.Series(then, copy=False)):
            narrow = before.dtype.kind == "f" and getattr(now.dtype, "itemsize", 8) == 4
            ours, theirs = (
                c.to_numpy(np.float32 if narrow else float, na_value=np.nan) for c in (now, before)
            )
            return np.array_equal(ours, theirs, equal_nan=True)
        codes = self.old(name).codes
        return np.array_equal(self.translated(name), codes if rows is None else codes[rows])

    def is_recoding(self, name: Hashable, rows: Ints) -> bool:
        """Whether rows that had one value still have one value."""
        old = self.old(name)
        return self.is_constant_within(name, old.codes[rows], old.size)

    def is_constant_within(self, name: Hashable, groups: Ints, count: int) -> bool:
        codes = self.now.coded(name, "").codes
        return not varies_within(codes, groups, first_of(groups, count)).any()

    def has_only_old_values(self, name: Hashable) -> bool:
        return bool(self.translated(name).min() >= 0)

    def kinds(self, names: Sequence[Hashable]) -> tuple[Ints, int]:
        """The earlier rows, numbered by their values in these columns."""
        columns = [self.old(name) for name in names]
        return group([c.codes for c in columns], [c.size for c in columns], self.then.length)

    def joint_kinds(self, names: Sequence[Hashable]) -> tuple[Ints, Ints, int]:
        """As `kinds`, for the present rows too; the columns must have only old values."""
        codes = [np.concatenate([self.translated(n), self.old(n).codes]) for n in names]
        sizes = [self.old(name).size for name in names]
        kind, count = group(codes, sizes, self.now.length + self.then.length)
        return kind[: self.now.length], kind[self.now.length :], count


def _usable(source: Source) -> list[Hashable]:
    """Neither repeated nor holding collections."""
    frame = source.frame
    names = frame.columns[~frame.columns.duplicated(keep=False)].tolist()
    names += [n for n in frame.index.names if n is not None and n not in frame.columns]
    opaque = {n for n, dtype in frame.dtypes.items() if dtype.kind == "O"}
    return [name for name in names if name not in opaque or _is_hashable(source, name)]


def _is_hashable(source: Source, name: Hashable) -> bool:
    column = source.series(name, "")
    if isinstance(column.dtype, pd.CategoricalDtype | pd.StringDtype):
        return True
    try:
        source.coded(name, "")
    except InputError:
        return False
    return True


def _positions(new: Coded, old: Coded) -> Ints:
    """Of the new labels among the old, by value or else as text."""
    ours, theirs = (_known_labels(column) for column in (new, old))
    found = np.full(len(ours), -1)
    for as_type in (None, np.float32, str):
        if as_type is np.float32 and not (ours.dtype == np.float32 and theirs.dtype.kind == "f"):
            continue
        with suppress(TypeError, ValueError, pd.errors.InvalidIndexError):
            pair = [
                labels if as_type is None else labels.astype(as_type) for labels in (theirs, ours)
            ]
            found = np.where(found < 0, pair[0].get_indexer(pair[1]), found)
        if found.min(initial=0) >= 0:
            break
    return np.append(found, -1 if old.missing is None else old.missing)


def _known_labels(column: Coded) -> pd.Index:
    labels = column.labels[: column.missing]
    labels = labels.categories[labels.codes] if isinstance(labels, pd.CategoricalIndex) else labels
    # Intervals would take in the numbers that lie inside them.
    return labels.astype(object) if isinstance(labels, pd.IntervalIndex) else labels


@dataclass(frozen=True, eq=False)
class RowIdentity:
    """
    Attributes
    ----------
    frame : DataFrame
        A snapshot from when the `weights` (rows,) were made.
    inputs : columns, or None
        All that the weights were made from; None if some of it was not a column.
    ids : columns
        Those of `household=`.
    """

    frame: pd.DataFrame
    weights: Floats
    inputs: Sequence[Hashable] | None
    ids: Sequence[Hashable]

    def locate(self, source: Source, role: str) -> Ints:
        """Where each row of the present frame stood."""
        if self not in source.located:
            both = Comparison(source.frame, self.frame)
            rows = _by_label(source.frame.index, self.frame.index)
            if rows is None or not self._labels_hold(both, rows):
                rows = self._by_id(both)
            if rows is None:
                raise _lost(role, both)
            source.located[self] = rows
        return source.located[self]

    def _labels_hold(self, both: Comparison, rows: Ints) -> bool:
        labels, earlier = both.now.frame.index, self.frame.index
        moved = None if labels.equals(earlier) else rows
        if moved is not None and not labels.is_unique and not _copies_agree(both, rows):
            return False
        if self.inputs is not None and all(
            both.now.has(name) and both.same(name, moved) for name in self.inputs
        ):
            # Whichever rows these are, they would have been given these weights.
            return True
        kept = [name for name in both.common if both.same(name, moved)]
        changed = [name for name in both.common if name not in kept]
        if labels.is_(earlier):
            # No step that moves rows leaves the very same index in place, short of set_axis.
            return not _is_rearranged(both, changed)
        if self._is_scrambled(both, rows, kept, changed):
            return False
        if earlier.is_unique and earlier.dtype.kind not in "iuf" and earlier.nlevels == 1:
            return True
        if len(kept) == len(both.earlier) and self._follow_from(both, kept):
            return True
        return self._are_vouched_for(both, rows, kept, changed)

    def _is_scrambled(
        self, both: Comparison, rows: Ints, kept: list[Hashable], changed: list[Hashable]
    ) -> bool:
        """Ids can be issued again, to another wave. Then more columns speak against than for."""
        against = sum(not both.is_recoding(name, rows) for name in changed)
        others = (name for name in kept if name not in self.ids)
        return against > 0 and against > sum(
            1 < both.kinds([n])[1] < len(self.frame) for n in others
        )

    def _follow_from(self, both: Comparison, names: list[Hashable]) -> bool:
        kind, count = both.kinds(names)
        return not varies_within(self.weights, kind, first_of(kind, count)).any()

    def _are_vouched_for(
        self, both: Comparison, rows: Ints, kept: list[Hashable], changed: list[Hashable]
    ) -> bool:
        """By the columns that are unchanged, although others were recoded or dropped."""
        recoded = all(both.is_recoding(name, rows) for name in changed)
        trusted = kept
        if not recoded or any(map(both.has_only_old_values, changed)):
            # Values may have moved, and then a row number may have been made anew as well.
            trusted = [name for name in kept if not _is_counter(both, name)]
        if self._single_out(both, rows, trusted):
            return True
        kind, count = both.kinds(trusted)[0], len(rows)
        if not _is_no_accident(kind, rows):
            return False
        # Had a few rows been dropped and the rest renumbered, the last would come from further on.
        renumbered = (
            looks_renumbered(both.now.frame.index, len(kind)) and kind[count - 1] in kind[count:]
        )
        return self._single_out(both, rows, kept) or (recoded and not renumbered)

    def _single_out(self, both: Comparison, rows: Ints, names: list[Hashable]) -> bool:
        if self.ids and set(self.ids) <= set(names):
            return True
        kind, count = both.kinds(names)
        return bool(names) and np.bincount(kind, minlength=count)[kind[rows]].max() == 1

    def _by_id(self, both: Comparison) -> Ints | None:
        """Each row must equal an earlier row, in an id and all that is not recoded."""
        names = [name for name in both.common if both.has_only_old_values(name)]
        keys = [self.ids, self.frame.index.names]
        keys += [[name] for name in names if both.old(name).size >= len(self.frame)]
        keys = [key for key in keys if len(key) and set(key) <= set(names)]
        if not keys:
            return None
        varying = [name for name in names if both.kinds([name])[1] > 1]
        if len(varying) < 2 and all(_is_dense(both, name) for name in varying):
            # Such numbers may have been shifted or made anew, and nothing else would show it.
            return None
        now, then, count = both.joint_kinds(names)
        equal = np.bincount(then, minlength=count)[now]
        # Twins in one household have the same weights, so either will do.
        if (equal == 0).any() or (self.ids not in keys and (equal > 1).any()):
            return None
        rows = first_of(then, count)[now]
        others = [name for name in both.common if name not in names]
        return rows if all(both.is_recoding(name, rows) for name in others) else None


def _by_label(labels: pd.Index, earlier: pd.Index) -> Ints | None:
    if labels.equals(earlier):
        return np.arange(len(labels))
    if not earlier.is_unique or labels.nlevels != earlier.nlevels:
        return None
    rows = np.asarray(earlier.get_indexer(labels))
    return rows if rows.min() >= 0 else None


def looks_renumbered(labels: pd.Index, earlier_rows: int) -> bool:
    """Fewer rows than there were, labelled 0, 1, 2, ..."""
    fewer = len(labels) < earlier_rows and labels.name is None
    return bool(fewer and labels.equals(pd.RangeIndex(len(labels))))


def _copies_agree(both: Comparison, rows: Ints) -> bool:
    """Rows that share a label are copies of one row, and not strangers brought in by concat."""
    return all(both.is_constant_within(name, rows, both.then.length) for name in both.common)


def _is_rearranged(both: Comparison, changed: list[Hashable]) -> bool:
    if not any(map(both.has_only_old_values, changed)):
        return False
    now, then, count = both.joint_kinds([n for n in both.common if both.has_only_old_values(n)])
    return np.array_equal(np.bincount(now, minlength=count), np.bincount(then, minlength=count))


def _is_dense(both: Comparison, name: Hashable) -> bool:
    """Whole numbers with few gaps."""
    labels = both.old(name).labels
    if labels.dtype.kind not in "iuf":
        return False
    values = labels.to_numpy(float, na_value=np.nan)
    return bool((values % 1 == 0).all() and np.ptp(values) < 2 * len(values))


def _is_counter(both: Comparison, name: Hashable) -> bool:
    """Such as `range` and `ngroup` give."""
    return _is_dense(both, name) and bool(both.then.series(name, "").is_monotonic_increasing)


def _is_no_accident(kind: Ints, rows: Ints) -> bool:
    """Whether other rows would have disagreed. Not so if the frame is sorted or repeats itself."""
    telling = rows[kind[rows] != kind[(rows + 1) % len(kind)]]
    if len(telling) < max(_TELLING_ROWS, _TELLING_SHARE * len(rows)):
        return False
    shifts = np.arange(1, len(kind))
    for row in np.concatenate([own[:: max(len(own) // 100, 1)] for own in (telling, rows)]):
        shifts = shifts[kind[(row + shifts) % len(kind)] == kind[row]]
    return not len(shifts)


def _lost(role: str, both: Comparison) -> InputError:
    rows = _by_label(both.now.frame.index, both.then.frame.index)
    changed = [] if rows is None else [n for n in both.common if not both.same(n, rows)]
    if rows is None:
        sign = "its index labels do not match"
    elif changed:
        sign = f"under the same index labels, {some(map(quoted, changed), len(changed))} changed"
    else:
        sign = "too few of the earlier columns are left to tell the rows apart"
    return InputError(
        f"{role}= cannot find its rows in this frame: {sign}. Was it renumbered, as by merge or "
        "reset_index? To carry a fit through a merge, keep the index labels: "
        "df.join(other.set_index(key), on=key). Or give the frame a column of unique ids before "
        "the fit, and keep it. Recode into new columns, and drop none. Rows that were added since "
        "need a new fit."
    )


def locate_given(weights: pd.DataFrame, source: Source, role: str) -> Ints:
    """By the data's own copy of these columns if it has one, and else by label."""
    if (rows := _by_content(weights, source.frame)) is not None:
        return rows
    if looks_renumbered(source.frame.index, len(weights)):
        warn(
            f"{role}= has {len(weights):,} rows, and the frame only the first {source.length:,} "
            "labels. If the frame was renumbered, as by merge or reset_index, its rows get other "
            "rows' weights: keep the weights as columns of the frame instead. If not, select "
            "the same rows of the weights."
        )
    positions = pd.Series(np.arange(len(weights)), weights.index)
    return np.asarray(source.align(positions, role))


def _by_content(weights: pd.DataFrame, frame: pd.DataFrame) -> Ints | None:
    names = weights.columns
    if not (names.is_unique and frame.columns.is_unique and names.isin(frame.columns).all()):
        return None
    if frame.index.is_(weights.index):
        return None
    ours, theirs = (_hashes(table, names) for table in (frame, weights))
    distinct, first = np.unique(theirs, return_index=True)
    found = pd.Index(distinct).get_indexer(ours)
    return first[found] if found.min() >= 0 else None


def _hashes(table: pd.DataFrame, names: pd.Index) -> np.ndarray:
    """A blank is taken for 0, as files of half-samples mean it."""
    hashes = np.zeros(len(table), np.uint64)
    for name in names:
        values = pd.to_numeric(table[name], errors="coerce").to_numpy(float, na_value=np.nan)
        hashes = hashes * np.uint64(1_000_003) + pd.util.hash_array(np.nan_to_num(values) + 0.0)
    return hashes
