"""Totals whose labels are matched to the data, with blank rows and sums taken out."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Ints, any_by
from pdcalib.columns.codes import group, join, make_index, with_missing_label
from pdcalib.columns.labels.spelling import assignments, quoted
from pdcalib.columns.numerals import is_numeric, read_numbers
from pdcalib.columns.reader import Reader
from pdcalib.errors import InputError, number, plural, some
from pdcalib.margins.forms import RawTable

_NO_LABELS = pd.Index([])


@dataclass(frozen=True)
class MatchedTable:
    """Totals whose labels have been matched to the data: one code array per variable."""

    codes: dict[Hashable, Ints]
    values: Floats
    percent: bool = False

    def take(self, entries: Ints) -> MatchedTable:
        codes = {name: codes[entries] for name, codes in self.codes.items()}
        return replace(self, codes=codes, values=self.values[entries])

    def labels(self, reader: Reader, entries: Ints) -> pd.Index:
        names = list(self.codes)
        levels = [reader.vocabulary(name).labels for name in names]
        codes = [column[entries] for column in self.codes.values()]
        return make_index(levels, codes, names) if names else pd.Index(["all"] * len(entries))

    def describe(self, reader: Reader, entries: Ints) -> str:
        """Up to five entries in the user's labels."""
        columns = [(reader.vocabulary(name).labels, codes) for name, codes in self.codes.items()]
        classes = ([labels[codes[entry]] for labels, codes in columns] for entry in entries)
        cases = (assignments(list(self.codes), labels) for labels in classes)
        return some((f"({case or 'all'})" for case in cases), len(entries))


def variables_of(raw: RawTable, reader: Reader, subject: str) -> list[Hashable]:
    """The columns of the data that the table's levels refer to."""
    names = [reader.find(name) for name in raw.names]
    unknown = [name for name, column in zip(raw.names, names, strict=True) if column is None]
    for name in unknown[:-1]:
        reader.faults.add(reader.unknown(name, subject))
    if unknown:
        some_known = len(unknown) < len(names)
        hint = " Every column of the totals but 'total' names a class." if some_known else ""
        error = reader.unknown(unknown[-1], subject)
        raise InputError(f"{error}{hint}", failure_cases=error.failure_cases)
    if len(set(names)) < len(names):
        raise InputError(f"{subject}: a column is named twice in {names}.")
    return names


@dataclass(frozen=True)
class TableWithSums:
    """A table, and apart from it the rows such as "Total" that it came with."""

    table: MatchedTable
    sums: MatchedTable
    sum_labels: pd.Index

    def check_sums(self, reader: Reader, subject: str, tolerance: float | None) -> None:
        """Raise if a row of sums is off by more than the relative `tolerance`.

        None means that the values do not add up, as with means, and refuses any such row.
        """
        labels, stated = self.sum_labels, self.sums.values
        if not len(labels):
            return
        if tolerance is None:
            raise InputError(
                f"{subject}: the row {quoted(labels[0])} cannot be checked, because these values "
                "do not add up. Remove it, or give it as a margin of its own."
            )
        class_sums = _class_sums(self.table, self.sums)
        wrong = np.flatnonzero(np.abs(class_sums - stated) > tolerance * np.abs(stated))
        if len(wrong):
            cases = (
                f"{quoted(labels[i])} says {number(stated[i], 12)}, but its classes sum to "
                f"{number(class_sums[i], 12)}"
                for i in wrong
            )
            raise InputError(f"{subject}: the row {some(cases, len(wrong), sep='; ')}.")
        reader.notes.append(f"{subject}: checked {plural(len(labels), 'total row')}.")


def match_table(raw: RawTable, reader: Reader, subject: str) -> TableWithSums:
    """The table matched to the data's labels, with blank rows dropped and sums set aside."""
    names = variables_of(raw, reader, subject)
    # Only an error names the column, and renaming takes longer than reading numbers.
    column = raw.values if is_numeric(raw.values) else raw.values.rename("total")
    values, percent = read_numbers(column, subject, raw.elsewhere)
    levels = [_level(raw.values.index, position) for position in range(len(names))]
    blanks, sums = [], []
    for name, (labels, codes) in zip(names, levels, strict=True):
        blank, summed = reader.vocabulary(name).special(labels)
        blanks.append(blank[codes] if blank.any() else np.zeros(len(codes), bool))
        sums.append(summed[codes] if summed.any() else np.zeros(len(codes), bool))
    all_blank = np.logical_and.reduce(blanks) if names else np.zeros(1, bool)
    is_sum = np.logical_or.reduce(sums) if names else np.zeros(1, bool)
    empty = all_blank & np.isnan(values)
    unlabelled = all_blank & ~empty & (values != 0)
    if unlabelled.any() and not all(reader.vocabulary(name).has_missing for name in names):
        # No rows are missing on every column, so this can only be a row of sums.
        is_sum |= unlabelled & np.isclose(values, np.nansum(values[~unlabelled & ~is_sum]))
    matched = {}
    for name, (labels, codes), blank, summed in zip(names, levels, blanks, sums, strict=True):
        classed = ~(empty | summed | (blank & is_sum))
        used = any_by(codes, classed, len(labels))
        lookup = np.full(len(labels), -1, np.int32)
        lookup[used] = reader.vocabulary(name).add(labels if used.all() else labels[used])
        matched[name] = np.where(classed, lookup[codes], -1)
    whole = MatchedTable(matched, values.copy(), percent)
    table = whole.take(np.flatnonzero(~empty & ~is_sum)) if (empty | is_sum).any() else whole
    checked = np.flatnonzero(is_sum & ~np.isnan(values))
    labels = raw.values.index[checked] if len(checked) else _NO_LABELS
    return TableWithSums(table, whole.take(checked), labels)


def _level(index: pd.Index, position: int) -> tuple[pd.Index, Ints]:
    """The labels of one level of the index, and each entry's position among them."""
    if not isinstance(index, pd.MultiIndex):
        return index, np.arange(len(index))
    labels, codes = index.levels[position], np.asarray(index.codes[position])
    return (with_missing_label(labels) if codes.min(initial=0) < 0 else labels), codes


def _class_sums(table: MatchedTable, sums: MatchedTable) -> Floats:
    """The sum of the table's classes that each row of `sums` covers. Its code -1 covers all."""
    kept = np.column_stack([codes >= 0 for codes in sums.codes.values()])
    class_sums = np.zeros(len(sums.values))
    for pattern in np.unique(kept, axis=0):
        rows = np.flatnonzero((kept == pattern).all(axis=1))
        names = [name for name, keep in zip(sums.codes, pattern, strict=True) if keep]
        if not names:
            class_sums[rows] = table.values.sum()
            continue
        both = [np.concatenate([table.codes[name], sums.codes[name][rows]]) for name in names]
        cell, count = group(both, [int(codes.max()) + 1 for codes in both], len(both[0]))
        class_sums[rows] = np.bincount(cell[: -len(rows)], table.values, count)[cell[-len(rows) :]]
    return class_sums


def look_up(table: MatchedTable, other: MatchedTable, reader: Reader) -> Floats:
    """For each entry of `table`, the value in `other`, which may use fewer variables; else NaN."""
    names = list(other.codes)
    if not names:
        return np.full(len(table.values), other.values[0])
    if not set(names) <= set(table.codes):
        return np.full(len(table.values), np.nan)
    sizes = [reader.vocabulary(name).size for name in names]
    positions = join([table.codes[name] for name in names], list(other.codes.values()), sizes)
    return np.append(other.values, np.nan)[positions]
