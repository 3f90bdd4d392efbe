"""Finding the columns that arguments name, and turning each into codes or numbers once."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints
from pdcalib.columns.blanks import SAMPLE_ROLES, AsMissing, NonAnswers, filled
from pdcalib.columns.codes import Coded, Key, decoded, encode_column
from pdcalib.columns.labels.answers import Coding
from pdcalib.columns.labels.spelling import closest, plain, quoted
from pdcalib.columns.numerals import read_numbers
from pdcalib.errors import InputError, failure_cases, plural, some
from pdcalib.parallel import Workers

Column: TypeAlias = Hashable | pd.Series
Columns: TypeAlias = Column | Sequence[Column]


_ROWS_WORTH_THREADS = 100_000


def _is_arrow_text(dtype: object) -> bool:
    return getattr(dtype, "storage", None) == "pyarrow" and pd.api.types.is_string_dtype(dtype)


def snapshot(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame that later edits do not reach. With copy-on-write that costs nothing."""
    lazy = int(pd.__version__.split(".")[0]) >= 3 or pd.options.mode.copy_on_write is True
    return frame.copy(deep=not lazy)


def set_aside(frame: pd.DataFrame, names: Iterable[Hashable]) -> pd.DataFrame:
    """The frame with `_original` added to these names, as often as it takes to be new."""
    names = list(names)
    taken, renamed = {*frame.columns.get_level_values(0), *names}, dict[Hashable, str]()
    for name in names:
        new = f"{name}_original"
        while new in taken:
            new += "_original"
        taken.add(renamed.setdefault(name, new))
    return frame.rename(columns=renamed, level=0 if frame.columns.nlevels > 1 else None)


def with_columns(frame: pd.DataFrame, added: Mapping[str, Any]) -> pd.DataFrame:
    """A snapshot with these columns added. `assign` fails on columns of several levels."""
    padding = ("",) * (frame.columns.nlevels - 1)
    frame = snapshot(frame)
    for name, values in added.items():
        frame[(name, *padding) if padding else name] = values
    return frame


@dataclass(frozen=True)
class WholeFile:
    """What a partition cannot see for itself, and must know to read its totals as pandas would.

    Attributes
    ----------
    labels : the values of each class column, wherever they occur
    numerals : the `telling_cells` of each column of numbers written as text
    regional : the columns that vary within no area
    """

    labels: Mapping[Hashable, pd.Index]
    numerals: Mapping[Hashable, Sequence[object]]
    regional: frozenset[Hashable]


class Source:
    """A frame as it is, unchecked. Rules look at it through this; everything else uses `Reader`.

    Attributes
    ----------
    in_use : the frame's own columns that have been asked for
    adopted : Series that go by their names, as if they were columns
    located : for each earlier result in use, where the rows stood when it was made
    excused : (rows,), or None
        Rows of weight 0, which may hold anything outside the columns that describe the sample.
    """

    def __init__(self, frame: pd.DataFrame, whole: WholeFile | None = None) -> None:
        self.frame, self.length, self.whole = frame, len(frame), whole
        self.workers = Workers(1, progress=False)
        self.in_use: dict[Hashable, pd.Series] = {}
        self.adopted: dict[Hashable, pd.Series] = {}
        self.located: dict[Hashable, Ints] = {}
        # A Series or array is known by its id, and held so that the id stays its own.
        self._loose: dict[Hashable, tuple[Column, pd.Series]] = {}
        self._coded: dict[int, Coded] = {}
        self._keys: dict[tuple[int, ...], Key] = {}
        self._floats: dict[int, Floats] = {}
        self.excused: Bools | None = None
        self._outside: Bools | None = None
        self.non_answers = NonAnswers()
        self._of_sample: set[int] = set()
        self._blanked: dict[int, pd.Series] = {}
        # One for each set of excused rows. Earlier ones are held so that ids stay their own.
        self._filled: list[dict[int, pd.Series]] = []

    def take_as_missing(
        self,
        labels: AsMissing,
        *,
        domains: bool = False,
        codings: Mapping[Hashable, Coding] | None = None,
    ) -> None:
        """Treat these answers as blanks, in `by=` too with `domains`. Call it before reading."""
        self.non_answers = replace(NonAnswers.read(labels, domains=domains), codings=codings or {})
        for name in self.non_answers.by_column:
            if not self.has(name):
                raise self.unknown(name, "as_missing=")

    def warn_of_unused_answers(self) -> None:
        """Warn of `as_missing=` that matched nothing. Call it once every column has been read."""
        # A partition may lack an answer that the file has.
        if self.whole is None:
            self.non_answers.warn_if_not_found(self.frame)

    def excuse(self, rows: Bools) -> None:
        """Excuse these rows, in place of any that were excused so far."""
        if rows.any() or self.excused is not None:
            self.excused = rows if rows.any() and not rows.all() else None
            self._filled.append({})
            self._floats.clear()

    def narrow(self, inside: Bools) -> None:
        """Read all but the sample's own columns as if the frame had only the rows `inside`."""
        self.excuse(~inside if self.excused is None else ~inside | self.excused)
        self._outside = self.excused

    def unexcused(self, column: pd.Series, rows: Bools) -> Bools:
        """The marked `rows`, without any that are excused in this column."""
        if self.excused is None or id(column) in self._of_sample:
            return rows
        return rows & ~self.excused

    def has(self, name: object) -> bool:
        if not pd.api.types.is_hashable(name) or name is None:
            return False
        return name in self.adopted or name in self.frame.columns or name in self.frame.index.names

    def find(self, name: Hashable) -> Hashable | None:
        """The column that a name in the totals refers to, allowing for case and spacing."""
        if self.has(name):
            return name
        alike = [column for column in self.frame.columns if plain(column) == plain(name)]
        return alike[0] if len(alike) == 1 and name is not None else None

    def unknown(self, name: object, role: str) -> InputError:
        """The error for a column that the frame lacks."""
        guess = closest(name, self.frame.columns, 0.6)
        columns = some(map(quoted, self.frame.columns), self.frame.shape[1], 12)
        return InputError(
            f"{role}: the frame has no column {quoted(name)}. "
            + (f"Did you mean {guess}?" if guess else f"It has {columns}."),
            failure_cases=failure_cases(pd.Series([name], [None], object), "column_in_dataframe"),
        )

    def listed(self, spec: Columns | None) -> list[Column]:
        if isinstance(spec, list | pd.Index) or (isinstance(spec, tuple) and not self.has(spec)):
            return list(spec)
        return [] if spec is None else [spec]

    def is_column(self, spec: Column) -> bool:
        """Whether it names a column of the frame itself, and not a Series or an index level."""
        return self.has(spec) and spec not in self.adopted and spec in self.frame.columns

    def columns_read(self) -> list[Hashable] | None:
        """The names of all that was read; None if some of it is not part of the frame."""
        others = [spec for spec, _ in self._loose.values()]
        return [*self.in_use, *others] if all(map(self.has, others)) else None

    def series(self, spec: Column, role: str) -> pd.Series:
        """The column, with non-answers made blank and the blanks of excused rows filled.

        It is always the same object for the same column, so that it can key the caches.
        """
        column = self.as_given(spec, role)
        if role in SAMPLE_ROLES:
            self._of_sample.add(id(column))
        if id(column) not in self._of_sample:
            if id(column) not in self._blanked:
                self._blanked[id(column)] = self.non_answers.blanked(column, role)
            column = self._blanked[id(column)]
        elif self._outside is None or role in SAMPLE_ROLES:
            return column
        if self.excused is None:
            return column
        if id(column) not in self._filled[-1]:
            self._filled[-1][id(column)] = filled(column, self.excused, self._outside)
        return self._filled[-1][id(column)]

    def as_given(self, spec: Column, role: str) -> pd.Series:
        """The column with the blanks that the user gave it, no more and no fewer."""
        if pd.api.types.is_hashable(spec):
            if spec in self.adopted:
                return self.adopted[spec]
            if spec in self.in_use:
                return self.in_use[spec]
        if self.is_column(spec):
            self.in_use[spec] = decoded(self._look_up(spec, role))
            return self.in_use[spec]
        known_as = id(spec), role if getattr(spec, "name", None) is None else ""
        if known_as not in self._loose:
            self._loose[known_as] = spec, decoded(self._look_up(spec, role))
        return self._loose[known_as][1]

    def _look_up(self, spec: Column, role: str) -> pd.Series:
        if isinstance(spec, np.ndarray) and spec.shape == (self.length,):
            return pd.Series(spec, self.frame.index, name=role)
        if isinstance(spec, pd.Series):
            aligned: pd.Series = self.align(spec, role)
            return aligned if aligned.name is not None else aligned.rename(role)
        if not pd.api.types.is_hashable(spec) or hasattr(spec, "weights"):
            hint = " Pass its `.weights`; replicates are made from base weights, and given to fit."
            raise InputError(
                f"{role}= takes one column or a Series, not a {type(spec).__name__}."
                + (hint if hasattr(type(spec), "household_weights") else "")
            )
        if not self.has(spec):
            raise self.unknown(spec, f"{role}=")
        if spec not in self.frame.columns:
            return pd.Series(self.frame.index.get_level_values(spec), self.frame.index, name=spec)
        column = self.frame[spec]
        if isinstance(column, pd.DataFrame):
            raise InputError(f"{role}=: the frame has more than one column {quoted(spec)}.")
        return column

    def align(self, labelled: Any, role: str) -> Any:
        """A Series or frame in the order of the rows, matched by label."""
        rows, names = self.frame.index, labelled.index.names
        if names != rows.names and all(name in self.frame.columns for name in names):
            rows = self.frame.set_index(list(names)).index
        if labelled.index.equals(rows):
            return labelled if rows is self.frame.index else labelled.set_axis(self.frame.index)
        if not labelled.index.is_unique or labelled.index.nlevels != rows.nlevels:
            raise InputError(
                f"{role}= cannot be aligned with the frame: its index differs, and has "
                + ("other levels." if labelled.index.is_unique else "repeated labels.")
            )
        positions = labelled.index.get_indexer(rows)
        if (positions < 0).any():
            lacking = pd.Series(None, self.frame.index[positions < 0], object, role)
            raise InputError(
                f"{role}= cannot be aligned with the frame: it lacks {self.rows(positions < 0)}.",
                failure_cases=failure_cases(lacking, "is missing"),
            )
        return labelled.take(positions).set_axis(self.frame.index)

    def rows(self, marked: Bools) -> str:
        """The marked rows in words, such as "2 rows (4, 7)"."""
        positions = np.flatnonzero(marked)
        labels = map(quoted, self.frame.index[positions[:5]])
        return f"{plural(len(positions), 'row')} ({some(labels, len(positions))})"

    def adopt(self, spec: Column, role: str) -> Hashable:
        """The column's name. Totals may from now on refer to a Series by it, as to a column."""
        column = self.series(spec, role)
        if isinstance(spec, pd.Series | np.ndarray):
            self.adopted[column.name] = self.as_given(spec, role)
        name: Hashable = column.name
        return name

    def subject(self, spec: Column, role: str) -> str:
        """The column as messages name it, such as weight='w'."""
        return f"{role}={quoted(self.series(spec, role).name)}"

    def coded(self, spec: Column, role: str) -> Coded:
        column = self.series(spec, role)
        if id(column) not in self._coded:
            # Codes may share the column's memory, and a snapshot of the frame covers no Series.
            kept = column if self.is_column(spec) else column.copy()
            self._coded[id(column)] = encode_column(kept)
        return self._coded[id(column)]

    def encode_ahead(self, names: Iterable[object]) -> None:
        """Hash long columns of text side by side, which Arrow lets threads do."""
        if self.length < _ROWS_WORTH_THREADS or not self.frame.columns.is_unique:
            return
        known = dict.fromkeys(name for name in names if self.is_column(name))
        texts = [self.series(n, "") for n in known if _is_arrow_text(self.frame[n].dtype)]
        texts = [column for column in texts if id(column) not in self._coded]
        coded = self.workers.map(encode_column, texts, "")
        self._coded.update(zip(map(id, texts), coded, strict=True))

    def grouping(self, spec: Columns | None, role: str) -> Key:
        """The groups of one or more columns; one group if there are none."""
        columns = [self.coded(column, role) for column in self.listed(spec)]
        known_as = tuple(map(id, columns))
        if known_as not in self._keys:
            self._keys[known_as] = Key(columns, self.length)
        return self._keys[known_as]

    def parsed(self, spec: Column, role: str) -> Floats:
        """The numbers, NaN where blank. Raises if some value is not a number."""
        column = self.series(spec, role)
        if id(column) not in self._floats:
            elsewhere = self.whole.numerals.get(column.name, ()) if self.whole else ()
            values, percent = read_numbers(column, self.subject(spec, role), elsewhere)
            if self.excused is not None and id(column) not in self._of_sample:
                values = np.where(self.excused, values[self.excused.argmin()], values)
            self._floats[id(column)] = values / 100 if percent else values
        return self._floats[id(column)]

    def floats(self, spec: Column, role: str) -> Floats:
        """The numbers, with 0 for what is not a number, so that other checks can go on."""
        column = self.series(spec, role)
        try:
            return self.parsed(spec, role)
        except InputError as error:
            rest = column.astype(object).mask(blamed_rows(column, error), 0)
        try:
            return read_numbers(rest, "")[0]
        except InputError:
            return np.zeros(self.length)


def blamed_rows(column: pd.Series, error: InputError) -> Bools:
    """The rows that `parsed` could not read, going by its error."""
    cells = error.failure_cases["failure_case"]
    rows = column.astype(object).isin(cells) if len(cells) else column.notna()
    return np.asarray(rows, bool)
