"""Which rows a table or an estimate counts, and the values that it reads from them."""

from __future__ import annotations

import numpy as np

from pdcalib.arrays import Floats, Ints
from pdcalib.columns import rules
from pdcalib.columns.codes import Key, inverse
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column, Columns
from pdcalib.columns.units import Units

_ONCE = (
    " household= counts each household once, so it needs columns that describe the whole household."
)


class Records:
    """With households, only the first row of each counts."""

    def __init__(self, reader: Reader, household: Columns | None, skipna: bool) -> None:
        self.reader, self._skipna = reader, skipna
        self.units = Units.read(reader, household)
        self._left_out = np.zeros(reader.length, bool)
        if self.units.households is not None:
            self._left_out[:] = True
            self._left_out[self.units.first] = False

    def check_weights(self, weights: Floats) -> None:
        self.units.collapse(self.reader, weights, "weight")

    def classes(self, spec: Columns | None, role: str) -> tuple[Key, Ints]:
        """The key, and each row's group in the order of the labels. Missing is a class."""
        key = self.reader.key(spec, role, missing_ok=True)
        self.units.groups(self.reader, spec, role, _ONCE)
        ordered = all(column.ordered for column in key.columns)
        return key, key.codes if ordered else inverse(key.order)[key.codes]

    def values(self, spec: Column, role: str, weights: Floats) -> Floats:
        reader = self.reader
        values, subject = reader.numbers(spec, role, (rules.FINITE,)), reader.subject(spec, role)
        self.units.require_steady_numbers(reader, spec, role, subject, _ONCE)
        missing = np.isnan(values)
        if not missing.any():
            return values
        if not self._skipna:
            hint = "Fill them, or pass skipna=True to leave those rows out."
            reader.forbid(
                missing & (weights != 0),
                reader.series(spec, role),
                "is missing",
                lambda rows: f"{subject} is missing in {rows}. {hint}",
            )
        self._left_out |= missing
        return np.where(missing, 0.0, values)

    def counted(self, domain: Ints) -> Ints:
        """The domain of each row, or -1 if it is left out."""
        return np.where(self._left_out, -1, domain) if self._left_out.any() else domain
