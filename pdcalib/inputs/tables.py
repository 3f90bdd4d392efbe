"""Every plain form of totals, read into one: a Series indexed by classes."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Ints, any_by, first_of
from pdcalib.errors import InputError, number, plural, some
from pdcalib.inputs.codes import group, join, with_missing_label
from pdcalib.inputs.margins import Margin
from pdcalib.inputs.numerals import is_number, is_numeric, read_numbers
from pdcalib.inputs.reader import Reader
from pdcalib.inputs.spelling import assignments, plain, quoted


@dataclass(frozen=True)
class RawTable:
    """Totals as the user wrote them. `names` is empty for a single number."""

    values: pd.Series
    names: list[Hashable]
    of: Any = None


def raw_tables(given: object, of: Any, reader: Reader) -> list[RawTable]:
    if isinstance(given, Mapping):
        if not given:
            raise InputError("The dict of totals is empty.")
        return [_from_item(key, value, of, reader) for key, value in given.items()]
    if isinstance(given, pd.DataFrame):
        given = _stack(given, reader)
    if isinstance(given, pd.Series):
        if None in given.index.names:
            raise InputError(
                "A Series of totals needs index levels named after columns, as "
                "groupby(...).size() gives. Name them with rename_axis, or pass {column: series}."
            )
        return [RawTable(given, list(given.index.names), of)]
    if is_number(given) or isinstance(given, str):
        return [RawTable(pd.Series([given], ["all"]), [], of)]
    raise InputError(
        f"Totals must be a number, a dict, a Series or a DataFrame, not {type(given).__name__}."
    )


def _from_item(key: Hashable, value: object, of: Any, reader: Reader) -> RawTable:
    names = list(key) if isinstance(key, tuple) and not reader.has(key) else [key]
    if isinstance(value, Margin):
        kind = type(value).__name__
        raise InputError(f"Put {kind} around the dict: {kind}({{{quoted(key)}: ...}}).")
    if isinstance(value, Mapping):
        if len(names) > 1 and not all(isinstance(k, tuple) and len(k) == len(names) for k in value):
            raise InputError(f"The totals for {quoted(key)} need keys of {len(names)} labels each.")
        levels = zip(*value, strict=True) if len(names) > 1 else [list(value)]
        labels = [pd.Index(list(level), dtype=object, tupleize_cols=False) for level in levels]
        index = pd.MultiIndex.from_arrays(labels) if len(labels) > 1 else labels[0]
        return RawTable(pd.Series(list(value.values()), index), names, of)
    if isinstance(value, pd.DataFrame):
        value = _stack(value, reader)
    if isinstance(value, pd.Series):
        own = list(value.index.names)
        if all(map(reader.has, own)) and set(names) <= set(own):
            return RawTable(value, own, of)
        if len(own) != len(names) or (all(map(reader.has, own)) and not set(names) & set(own)):
            raise InputError(
                f"The totals for {quoted(key)} are indexed by {own}. For totals of a numeric "
                f"column by class, pass Totals(series, of={quoted(key)})."
            )
        return RawTable(value, names, of)
    if of is not None:
        raise InputError(f"{{{quoted(key)}: number}} names a column to total, and so does of=.")
    return raw_tables(value, key, reader)[0]


def _blank(cells: pd.Series) -> pd.Series:
    if is_numeric(cells) or isinstance(cells.dtype, pd.CategoricalDtype):
        return cells.isna()
    return cells.isna() | (cells.astype(str).str.strip() == "")


def _says_nothing(cells: pd.Series) -> bool:
    """Empty, or the row numbers that `to_csv` writes."""
    numbered = str(cells.name) == "Unnamed: 0" and cells.tolist() == list(range(len(cells)))
    return numbered or bool(_blank(cells).all())


def _stack(frame: pd.DataFrame, reader: Reader) -> pd.Series:
    """A long frame with a column `total`, or a two-way table, as a Series."""
    unnamed = [plain(name) == "" or str(name).startswith("Unnamed: ") for name in frame.columns]
    frame = frame.iloc[
        :, [i for i, bare in enumerate(unnamed) if not (bare and _says_nothing(frame.iloc[:, i]))]
    ]
    totals = [i for i, name in enumerate(frame.columns) if plain(name) == "total"]
    two_way = None not in frame.columns.names and None not in frame.index.names
    if two_way and (not totals or all(reader.find(n) is not None for n in frame.columns.names)):
        row, column = np.divmod(np.arange(frame.size), frame.shape[1])
        levels = [
            axis.get_level_values(level).take(positions)
            for axis, positions in ((frame.index, row), (frame.columns, column))
            for level in range(axis.nlevels)
        ]
        cells = pd.Series(frame.to_numpy().ravel(), pd.MultiIndex.from_arrays(levels))
        return cells[~_blank(cells).to_numpy()]
    if len(totals) != 1:
        raise InputError(
            "A frame of totals needs class columns and a column 'total', or else named axes, as "
            "rename_axis(index=..., columns=...) gives. This one has the columns "
            f"{some(map(quoted, frame.columns), frame.shape[1])}. If they are run together or "
            "are not the header, pass sep= or skiprows= to read_csv."
        )
    named = [level for level, name in enumerate(frame.index.names) if name is not None]
    classes = [frame.index.get_level_values(level) for level in named]
    classes += [pd.Index(frame.iloc[:, i]) for i in range(frame.shape[1]) if i != totals[0]]
    if not classes:
        raise InputError("The frame of totals has a column 'total', but no class columns.")
    return frame.iloc[:, totals[0]].set_axis(pd.MultiIndex.from_arrays(classes))


@dataclass(frozen=True)
class Table:
    """Totals whose labels have been matched to the data: one code array per variable."""

    codes: dict[Hashable, Ints]
    values: Floats
    percent: bool = False

    def take(self, entries: Ints) -> Table:
        codes = {name: codes[entries] for name, codes in self.codes.items()}
        return replace(self, codes=codes, values=self.values[entries])

    def describe(self, reader: Reader, entries: Ints) -> str:
        """Up to five entries in the user's labels."""
        cases = (
            assignments(
                list(self.codes),
                (reader.vocabulary(name).labels[codes[e]] for name, codes in self.codes.items()),
            )
            for e in entries
        )
        return some((f"({case or 'all'})" for case in cases), len(entries))


def variables_of(raw: RawTable, reader: Reader, subject: str) -> list[Hashable]:
    """The columns of the data that the table's levels refer to."""
    names = [reader.find(name) for name in raw.names]
    unknown = [name for name, found in zip(raw.names, names, strict=True) if found is None]
    for name in unknown[:-1]:
        reader.faults.add(str(reader.unknown(name, subject)))
    if unknown:
        raise reader.unknown(unknown[-1], subject)
    if len(set(names)) < len(names):
        raise InputError(f"{subject}: a column is named twice in {names}.")
    return names


def match_table(raw: RawTable, reader: Reader, subject: str, sum_tolerance: float | None) -> Table:
    """Match labels, drop blank rows, and check and drop rows such as "Total".

    `sum_tolerance` is relative; None means that the values do not add up, as with means.
    """
    names = variables_of(raw, reader, subject)
    values, percent = read_numbers(raw.values, subject)
    levels = [_level(raw.values.index, position) for position in range(len(names))]
    blanks, sums = [], []
    for name, (labels, codes) in zip(names, levels, strict=True):
        blank, summed = reader.vocabulary(name).special(labels)
        blanks.append(blank[codes] if blank.any() else np.zeros(len(codes), bool))
        sums.append(summed[codes] if summed.any() else np.zeros(len(codes), bool))
    empty = np.isnan(values) & np.all(blanks, axis=0) if names else np.zeros(1, bool)
    is_sum = np.any(sums, axis=0) if names else np.zeros(1, bool)
    unlabelled = np.all(blanks, axis=0) & ~empty & (values != 0) if names else np.zeros(1, bool)
    if unlabelled.any() and any(reader.coded(name, subject).missing is None for name in names):
        # No rows are missing on every column, so this can only be a row of sums.
        is_sum |= unlabelled & np.isclose(values, np.nansum(values[~unlabelled & ~is_sum]))
    matched = {}
    for name, (labels, codes), blank, summed in zip(names, levels, blanks, sums, strict=True):
        classed = ~(empty | summed | (blank & is_sum))
        used = any_by(codes, classed, len(labels))
        lookup = np.full(len(labels), -1, np.int32)
        lookup[used] = reader.vocabulary(name).add(labels if used.all() else labels[used])
        matched[name] = np.where(classed, lookup[codes], -1)
    whole = Table(matched, values, percent)
    table = whole.take(np.flatnonzero(~empty & ~is_sum)) if (empty | is_sum).any() else whole
    _check_unique(table, reader, subject)
    checked = np.flatnonzero(is_sum & ~np.isnan(values))
    if len(checked):
        _check_sums(table, whole.take(checked), raw.values.index[checked], subject, sum_tolerance)
        reader.notes.append(f"{subject}: checked {plural(len(checked), 'total row')}.")
    return table


def _level(index: pd.Index, position: int) -> tuple[pd.Index, Ints]:
    if not isinstance(index, pd.MultiIndex):
        return index, np.arange(len(index))
    labels, codes = index.levels[position], np.asarray(index.codes[position])
    return (with_missing_label(labels) if codes.min(initial=0) < 0 else labels), codes


def _check_unique(table: Table, reader: Reader, subject: str) -> None:
    sizes = [reader.vocabulary(name).size for name in table.codes]
    entry, count = group(list(table.codes.values()), sizes, len(table.values))
    if count < len(entry):
        repeated = first_of(entry, count)[np.bincount(entry) > 1]
        raise InputError(
            f"{subject}: the total is repeated for {table.describe(reader, repeated)}."
        )


def _check_sums(
    table: Table, sums: Table, labels: pd.Index, subject: str, tolerance: float | None
) -> None:
    if tolerance is None:
        raise InputError(
            f"{subject}: the row {quoted(labels[0])} cannot be checked, because these values do "
            "not add up. Remove it, or give it as a margin of its own."
        )
    kept = np.column_stack([codes >= 0 for codes in sums.codes.values()])
    found = np.zeros(len(labels))
    for pattern in np.unique(kept, axis=0):
        rows = np.flatnonzero((kept == pattern).all(axis=1))
        names = [name for name, keep in zip(sums.codes, pattern, strict=True) if keep]
        if not names:
            found[rows] = table.values.sum()
            continue
        both = [np.concatenate([table.codes[name], sums.codes[name][rows]]) for name in names]
        cell, count = group(both, [int(codes.max()) + 1 for codes in both], len(both[0]))
        found[rows] = np.bincount(cell[: -len(rows)], table.values, count)[cell[-len(rows) :]]
    wrong = np.flatnonzero(np.abs(found - sums.values) > tolerance * np.abs(sums.values))
    if len(wrong):
        cases = (
            f"{quoted(labels[i])} says {number(sums.values[i], 12)}, but its classes sum to "
            f"{number(found[i], 12)}"
            for i in wrong
        )
        raise InputError(f"{subject}: the row {some(cases, len(wrong), sep='; ')}.")


def look_up(table: Table, other: Table, reader: Reader) -> Floats:
    """For each entry of `table`, the value in `other`, which may use fewer variables; else NaN."""
    names = list(other.codes)
    if not names:
        return np.full(len(table.values), other.values[0])
    if not set(names) <= set(table.codes):
        return np.full(len(table.values), np.nan)
    sizes = [reader.vocabulary(name).size for name in names]
    found = join([table.codes[name] for name in names], list(other.codes.values()), sizes)
    return np.append(other.values, np.nan)[found]
