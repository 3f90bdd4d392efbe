"""Finding the rows that weights were made for, in whatever the frame has become since.

Index labels do not identify rows: `merge` and `reset_index` hand them to other rows. So the labels
are only a claim, which the columns must bear out. Failing that, rows are looked up by an id.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Ints, first_of
from pdcalib.columns.codes import Coded, group
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.numerals import is_numeric
from pdcalib.columns.rules import varies_within
from pdcalib.columns.source import Source
from pdcalib.errors import InputError, some

# Agreement counts as no accident if this many rows, and this share, differ from their neighbour.
# Both are judgements, which weigh refusing a small frame against giving rows others' weights.
_TELLING_ROWS, _TELLING_SHARE = 30, 0.1


class Input(Enum):
    """What weights follow from, other than columns."""

    # Rows that are alike in every input differ all the same, as when single rows are resampled.
    ROW = auto()


class FramePair:
    """A frame as it is `now`, beside the one that weights were made for `then`.

    Named index levels count as columns. A change of type alone is no change.
    """

    def __init__(self, now: pd.DataFrame, then: pd.DataFrame) -> None:
        self.now, self.then = Source(now), Source(then)
        self._translated: dict[Hashable, Ints] = {}

    @cached_property
    def earlier(self) -> list[Hashable]:
        """The columns of the earlier frame that can be compared."""
        return _comparable_columns(self.then)

    @cached_property
    def common(self) -> list[Hashable]:
        present = set(_comparable_columns(self.now))
        return [name for name in self.earlier if name in present]

    def earlier_coded(self, name: Hashable) -> Coded:
        return self.then.coded(name, "")

    def translated(self, name: Hashable) -> Ints:
        """Each present value's code in the earlier column, or -1."""
        if name not in self._translated:
            new = self.now.coded(name, "")
            self._translated[name] = _label_positions(new, self.earlier_coded(name))[new.codes]
        return self._translated[name]

    def same(self, name: Hashable, rows: Ints | None) -> bool:
        """Whether each row holds what its earlier row held. None stands for all rows, in order."""
        now, then = self.now.series(name, ""), self.then.series(name, "").array
        then = then if rows is None else then.take(rows)
        if now.dtype == self.then.series(name, "").dtype:
            return bool(now.array.equals(then))
        if is_numeric(now) and is_numeric(before := pd.Series(then, copy=False)):
            narrow = before.dtype.kind == "f" and getattr(now.dtype, "itemsize", 8) == 4
            now_numbers, then_numbers = (
                c.to_numpy(np.float32 if narrow else float, na_value=np.nan) for c in (now, before)
            )
            return np.array_equal(now_numbers, then_numbers, equal_nan=True)
        codes = self.earlier_coded(name).codes
        return np.array_equal(self.translated(name), codes if rows is None else codes[rows])

    def is_recoding(self, name: Hashable, rows: Ints) -> bool:
        """Whether rows that had one value still have one value."""
        old = self.earlier_coded(name)
        return self.is_constant_within(name, old.codes[rows], old.size)

    def is_constant_within(self, name: Hashable, groups: Ints, count: int) -> bool:
        codes = self.now.coded(name, "").codes
        return not varies_within(codes, groups, first_of(groups, count)).any()

    def has_only_old_values(self, name: Hashable) -> bool:
        return bool(self.translated(name).min() >= 0)

    def profiles(self, names: Sequence[Hashable]) -> tuple[Ints, int]:
        """Each earlier row's combination of values in these columns, and how many occur."""
        columns = [self.earlier_coded(name) for name in names]
        return group([c.codes for c in columns], [c.size for c in columns], self.then.length)

    def joint_profiles(self, names: Sequence[Hashable]) -> tuple[Ints, Ints, int]:
        """The profiles of the present rows, those of the earlier rows, and how many occur.

        The columns must have only old values.
        """
        codes = [np.concatenate([self.translated(n), self.earlier_coded(n).codes]) for n in names]
        sizes = [self.earlier_coded(name).size for name in names]
        profile, count = group(codes, sizes, self.now.length + self.then.length)
        return profile[: self.now.length], profile[self.now.length :], count


def _comparable_columns(source: Source) -> list[Hashable]:
    """The columns and named index levels that are not repeated and hold no collections."""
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


def _label_positions(new: Coded, old: Coded) -> Ints:
    """The position of each new label among the old, by value or else as text; -1 if none."""
    new_labels, old_labels = (_known_labels(column) for column in (new, old))
    positions = np.full(len(new_labels), -1)
    narrowed = new_labels.dtype == np.float32 and old_labels.dtype.kind == "f"
    for as_type in (None, np.float32, str) if narrowed else (None, str):
        with suppress(TypeError, ValueError, pd.errors.InvalidIndexError):
            offered = old_labels if as_type is None else old_labels.astype(as_type)
            wanted = new_labels if as_type is None else new_labels.astype(as_type)
            positions = np.where(positions < 0, offered.get_indexer(wanted), positions)
        if positions.min(initial=0) >= 0:
            break
    return np.append(positions, [-1 if old.missing is None else old.missing])


def _known_labels(column: Coded) -> pd.Index:
    labels = column.labels[: column.missing]
    labels = labels.categories[labels.codes] if isinstance(labels, pd.CategoricalIndex) else labels
    # Intervals would take in the numbers that lie inside them.
    return labels.astype(object) if isinstance(labels, pd.IntervalIndex) else labels


@dataclass(frozen=True, eq=False)
class RowIdentity:
    """What is kept beside weights, to find their rows again.

    Attributes
    ----------
    frame : a snapshot from when the `weights` (rows,) were made
    inputs : the columns, and any `Input`, that the weights were made from; None if not all known
    ids : the columns of `household=`
    """

    frame: pd.DataFrame
    weights: Floats
    inputs: Sequence[Hashable] | None
    ids: Sequence[Hashable]

    def locate(self, source: Source, role: str) -> Ints:
        """The position that each row of the present frame had in the earlier one."""
        if self not in source.located:
            frames = FramePair(source.frame, self.frame)
            rows = _rows_by_label(source.frame.index, self.frame.index)
            if rows is None or not self._labels_hold(frames, rows):
                rows = self._rows_by_id(frames)
            if rows is None:
                raise _rows_lost_error(role, frames)
            source.located[self] = rows
        return source.located[self]

    def _labels_hold(self, frames: FramePair, rows: Ints) -> bool:
        """Whether the columns bear out the earlier `rows` that the index labels point to."""
        labels, earlier = frames.now.frame.index, self.frame.index
        moved = None if labels.equals(earlier) else rows
        if moved is not None and not labels.is_unique and not _copies_agree(frames, rows):
            return False
        columns = [name for name in self.inputs or () if name is not Input.ROW]
        same = (frames.now.has(name) and frames.same(name, moved) for name in columns)
        same_inputs = self.inputs is not None and all(same)
        if same_inputs and Input.ROW not in (self.inputs or ()):
            # Whichever rows these are, they would have been given these weights.
            return True
        kept = [name for name in frames.common if frames.same(name, moved)]
        changed = [name for name in frames.common if name not in kept]
        if labels.is_(earlier):
            # No step that moves rows leaves the very same index in place, short of set_axis.
            return not is_rearranged(frames, changed, kept)
        if self._is_scrambled(frames, rows, kept, changed):
            return False
        if earlier.is_unique and earlier.dtype.kind not in "iuf" and earlier.nlevels == 1:
            return True
        if len(kept) == len(frames.earlier) and self._weights_follow_from(frames, kept):
            return True
        filtered = same_inputs and not labels.equals(pd.RangeIndex(len(labels)))
        if filtered and _is_only_recoded(frames, rows, kept, changed):
            return True
        return self._are_vouched_for(frames, rows, kept, changed, same_inputs=same_inputs)

    def _is_scrambled(
        self, frames: FramePair, rows: Ints, kept: list[Hashable], changed: list[Hashable]
    ) -> bool:
        """Whether more columns speak against the labels than for, as with another wave's ids."""
        against = sum(not frames.is_recoding(name, rows) for name in changed)
        others = (name for name in kept if name not in self.ids)
        varying = (1 < frames.profiles([name])[1] < len(self.frame) for name in others)
        return against > 0 and against > sum(varying)

    def _weights_follow_from(self, frames: FramePair, names: list[Hashable]) -> bool:
        profile, count = frames.profiles(names)
        return not varies_within(self.weights, profile, first_of(profile, count)).any()

    def _are_vouched_for(
        self,
        frames: FramePair,
        rows: Ints,
        kept: list[Hashable],
        changed: list[Hashable],
        *,
        same_inputs: bool,
    ) -> bool:
        """Whether the unchanged columns confirm the rows, though others were recoded or lost."""
        recoded = all(frames.is_recoding(name, rows) for name in changed)
        trusted = kept
        if not recoded or any(map(frames.has_only_old_values, changed)):
            # Values may have moved, and then a row number may have been made anew as well.
            trusted = [name for name in kept if not _is_counter(frames, name)]
        if self._single_out(frames, rows, trusted):
            return True
        profile, count = frames.profiles(trusted)[0], len(rows)
        # A sort within strata leaves their columns as they were, however many there are.
        sortable = _sortable(frames, changed, rows)
        beside = trusted if count == len(profile) else kept
        if not is_no_accident(profile, rows) or is_rearranged(frames, sortable, beside):
            return False
        # Had a few rows been dropped and the rest renumbered, the last would come from further on.
        renumbered = looks_renumbered(frames.now.frame.index, len(profile))
        renumbered = renumbered and profile[count - 1] in profile[count:]
        return self._single_out(frames, rows, kept) or ((recoded or same_inputs) and not renumbered)

    def _single_out(self, frames: FramePair, rows: Ints, names: list[Hashable]) -> bool:
        """Whether these columns include the households' ids, or tell the rows from all others."""
        if self.ids and set(self.ids) <= set(names):
            return True
        profile, count = frames.profiles(names)
        return bool(names) and np.bincount(profile, minlength=count)[profile[rows]].max() == 1

    def _rows_by_id(self, frames: FramePair) -> Ints | None:
        """The earlier row that each row equals, in an id and all that is not recoded; or None."""
        names = [name for name in frames.common if frames.has_only_old_values(name)]
        keys = [self.ids, self.frame.index.names]
        keys += [[name] for name in names if frames.earlier_coded(name).size >= len(self.frame)]
        keys = [key for key in keys if len(key) and set(key) <= set(names)]
        if not keys:
            return None
        varying = [name for name in names if frames.profiles([name])[1] > 1]
        if len(varying) < 2 and all(_is_dense(frames, name) for name in varying):
            # Such numbers may have been shifted or made anew, and nothing else would show it.
            return None
        now, then, count = frames.joint_profiles(names)
        equal = np.bincount(then, minlength=count)[now]
        # Twins in one household have the same weights, so either will do.
        if (equal == 0).any() or (self.ids not in keys and (equal > 1).any()):
            return None
        rows = first_of(then, count)[now]
        others = [name for name in frames.common if name not in names]
        return rows if all(frames.is_recoding(name, rows) for name in others) else None


def _rows_by_label(labels: pd.Index, earlier: pd.Index) -> Ints | None:
    if labels.equals(earlier):
        return np.arange(len(labels))
    if not earlier.is_unique or labels.nlevels != earlier.nlevels:
        return None
    rows = np.asarray(earlier.get_indexer(labels))
    return rows if rows.min() >= 0 else None


def looks_renumbered(labels: pd.Index, earlier_rows: int) -> bool:
    """Whether there are fewer rows than there were, labelled 0, 1, 2, ..."""
    fewer = len(labels) < earlier_rows and labels.name is None
    return bool(fewer and labels.equals(pd.RangeIndex(len(labels))))


def _copies_agree(frames: FramePair, rows: Ints) -> bool:
    """Whether rows that share a label are copies of one row, and not strangers from a concat."""
    return all(frames.is_constant_within(name, rows, frames.then.length) for name in frames.common)


def is_rearranged(frames: FramePair, changed: list[Hashable], kept: list[Hashable]) -> bool:
    """Whether these columns hold the same rows as before, or some of them, in another order."""
    if not (moved := list(filter(frames.has_only_old_values, changed))):
        return False
    now, then, count = frames.joint_profiles([*moved, *filter(frames.has_only_old_values, kept)])
    return bool((np.bincount(now, minlength=count) <= np.bincount(then, minlength=count)).all())


def _is_only_recoded(
    frames: FramePair, rows: Ints, kept: list[Hashable], changed: list[Hashable]
) -> bool:
    recoded = all(frames.is_recoding(name, rows) for name in changed)
    return recoded and not is_rearranged(frames, _sortable(frames, changed, rows), kept)


def _sortable(frames: FramePair, changed: list[Hashable], rows: Ints) -> list[Hashable]:
    """The columns that a sort may have changed: all but recodings of values that repeat."""
    # Any order of distinct values passes for a recoding.
    repeating = [name for name in changed if 2 * frames.earlier_coded(name).size <= len(rows)]
    return [name for name in changed if not (name in repeating and frames.is_recoding(name, rows))]


def _is_dense(frames: FramePair, name: Hashable) -> bool:
    """Whether the earlier column holds whole numbers with few gaps."""
    labels = frames.earlier_coded(name).labels
    if labels.dtype.kind not in "iuf":
        return False
    values = labels.to_numpy(float, na_value=np.nan)
    return bool((values % 1 == 0).all() and np.ptp(values) < 2 * len(values))


def _is_counter(frames: FramePair, name: Hashable) -> bool:
    """Whether the earlier column is a running number, such as `range` and `ngroup` give."""
    return _is_dense(frames, name) and bool(frames.then.series(name, "").is_monotonic_increasing)


def is_no_accident(profile: Ints, rows: Ints) -> bool:
    """Whether other rows would have disagreed. Not so if the frame is sorted or repeats itself."""
    telling = rows[profile[rows] != profile[(rows + 1) % len(profile)]]
    if len(telling) < max(_TELLING_ROWS, _TELLING_SHARE * len(rows)):
        return False
    shifts = np.arange(1, len(profile))
    probes = [candidates[:: max(len(candidates) // 100, 1)] for candidates in (telling, rows)]
    for row in np.concatenate(probes):
        shifts = shifts[profile[(row + shifts) % len(profile)] == profile[row]]
    return not len(shifts)


def _rows_lost_error(role: str, frames: FramePair) -> InputError:
    labels, earlier = frames.now.frame.index, frames.then.frame.index
    rows = _rows_by_label(labels, earlier)
    changed = [] if rows is None else [n for n in frames.common if not frames.same(n, rows)]
    if rows is None and len(labels) > len(earlier) and earlier.isin(labels).all():
        sign = (
            f"it has {len(labels):,} rows, and the weights are for {len(earlier):,}. If those are "
            "a part of this frame, make the call on that part"
        )
    elif rows is None:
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
