"""Which rows a table or an estimate counts, and the values that it reads from them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints
from pdcalib.columns.codes import Key, encode_column, inverse
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.numerals import MAX_CLASS_CODES, is_numeral, is_numeric, read_numbers
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column, Columns
from pdcalib.columns.units import Units
from pdcalib.errors import InputError

_ONCE = (
    " household= counts each household once, so it needs columns that describe the whole household."
)


class Records:
    """The rows that count, which with households are the first of each."""

    def __init__(self, reader: Reader, units: Units, skipna: bool = False) -> None:
        self.reader, self.units, self.skipna = reader, units, skipna
        by_row = units.households is None
        self._left_out = np.zeros(reader.length, bool) if by_row else ~units.is_first

    def classes(self, spec: Columns | None, role: str) -> tuple[Key, Ints]:
        """The key, and each row's group in the order of the labels. Missing is a class."""
        key = self.reader.key(spec, role, missing_ok=True)
        self.units.groups(self.reader, spec, role, _ONCE)
        ordered = all(column.ordered for column in key.columns)
        return key, key.codes if ordered else inverse(key.order)[key.codes]

    def values(self, spec: Column, role: str, weights: Floats) -> Floats:
        """The numbers of a column. A missing one is 0, and its row is left out."""
        reader = self.reader
        values, subject = reader.amounts(spec, role), reader.subject(spec, role)
        self.units.require_constant_numbers(reader, spec, role, subject, _ONCE)
        missing = np.isnan(values)
        if not missing.any():
            return values
        if not self.skipna:
            hint = "Fill them, or pass skipna=True to leave those rows out."
            reader.forbid(
                missing & (weights != 0),
                reader.series(spec, role),
                "is missing",
                lambda rows: f"{subject} is missing in {rows}. {hint}",
            )
        self._left_out |= missing
        return np.where(missing, 0.0, values)

    def skip_missing(self, specs: list[Column]) -> None:
        """Leave out the rows in which any of these classes is missing."""
        for spec in specs:
            column = self.reader.coded(spec, "values")
            self._left_out |= column.codes == column.missing

    def listed(self, key: Key, last: int) -> Bools:
        """The groups, in label order, that `skip_missing` on the `last` columns has not emptied."""
        kept = np.ones(key.size, bool)
        for column in key.columns[len(key.columns) - last :]:
            kept &= column.codes[key.first[key.order]] != column.missing
        return kept

    def counted(self, domain: Ints) -> Ints:
        """The domain of each row, or -1 if it is left out."""
        excused = self.reader.excused
        left_out = self._left_out if excused is None else self._left_out | excused
        return np.where(left_out, -1, domain) if left_out.any() else domain


def holds_classes(column: pd.Series) -> bool:
    """Whether the column holds classes, and not amounts to add up. Text is judged as a whole."""
    if isinstance(column.dtype, pd.CategoricalDtype) or is_numeric(column):
        return not is_numeric(column)
    labels = encode_column(column).labels.dropna()
    texts = [label.strip() for label in labels if isinstance(label, str) and label.strip()]
    few = len(labels) <= MAX_CLASS_CODES
    try:
        read_numbers(pd.Series(labels, dtype=object), "")
    except InputError as error:
        # Amounts with a stray word among them are a fault, which reading them will report.
        unread = len(error.failure_cases)
        unsettled = not unread or all(map(is_numeral, error.failure_cases["failure_case"]))
        return not unsettled and (few or unread > len(labels) / 2)
    if not all(text.isdecimal() for text in texts) or not texts:
        return False
    padded = next((text for text in texts if text[0] == "0" and len(text) > 1), None)
    if padded is not None and not few:
        raise InputError(
            f"values={quoted(column.name)} holds text such as {padded!r}. If they are codes, use "
            'astype("category"); if they are amounts, pd.to_numeric.'
        )
    return padded is not None
