"""The standard errors that come with a table of totals."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdcalib.arrays import Floats
from pdcalib.columns.numerals import is_number
from pdcalib.columns.reader import Reader
from pdcalib.errors import InputError
from pdcalib.margins.checking import Submitted
from pdcalib.margins.forms import RawTable, raw_tables
from pdcalib.margins.matching import Table, look_up, match_table
from pdcalib.margins.sampling_errors import Estimated, SamplingErrors


@dataclass(frozen=True)
class StandardErrors:
    """As they were `given`, and as `needed` for each total. They are yet to be validated."""

    given: Table
    needed: Table
    subject: str

    @classmethod
    def read(
        cls, reader: Reader, se: Any, raw: RawTable, table: Table, kind: str, subject: str
    ) -> StandardErrors:
        subject = f"se= of {subject}"
        if isinstance(se, Mapping) and raw.names and all(map(is_number, se.values())):
            se = {raw.names[0] if len(raw.names) == 1 else tuple(raw.names): se}
        options = raw_tables(se, None, reader)
        if len(options) > 1:
            options = [o for o in options if o.names == raw.names and (o.names or o.of == raw.of)]
        if not options:
            raise InputError(f"{subject} is missing.")
        matched = match_table(options[0], reader, subject)
        matched.check_sums(reader, subject, None)
        given = matched.table
        if given.percent != table.percent and (table.percent or kind not in ("share", "factor")):
            raise InputError(f"{subject} and its values must both have a percent sign, or neither.")
        return cls(given, replace(table, values=look_up(table, given, reader)), subject)

    def submitted(self) -> list[Submitted]:
        """A value that is not needed may be missing, so of all only the labels are validated."""
        labels = replace(self.given, values=np.zeros(len(self.given.values)))
        return [Submitted(labels, self.subject), Submitted(self.needed, self.subject)]

    @property
    def values(self) -> Floats:
        """Percentages become proportions."""
        return self.needed.values / 100 if self.given.percent else self.needed.values


def errors_of_table(
    estimated: Estimated, reader: Reader, raw: RawTable, table: Table
) -> SamplingErrors:
    """Totals may have been left out or reordered since they were estimated."""
    index, found = estimated.index, np.full(len(table.values), np.nan)
    if list(index.names) == (raw.names or [None]):
        codes = {
            name: reader.vocabulary(name).find(index.get_level_values(level))
            for level, name in enumerate(table.codes)
        }
        listed = np.all([np.ones(len(index), bool), *(own >= 0 for own in codes.values())], axis=0)
        places = Table(codes, np.arange(1.0 * len(index))).take(np.flatnonzero(listed))
        found = look_up(table, places, reader)
    errors = estimated.errors.take(np.nan_to_num(found, nan=-1).astype(np.intp))
    return replace(errors, survey=None) if np.isnan(found).any() else errors
