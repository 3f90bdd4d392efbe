"""Reading columns from the user's frame, and noting the rules that they must obey."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats
from pdcalib.columns import rules
from pdcalib.columns.codes import Key
from pdcalib.columns.labels.vocabulary import Vocabulary
from pdcalib.columns.numerals import MAX_CLASS_CODES, is_numeric
from pdcalib.columns.source import Column, Columns, Source, WholeFile
from pdcalib.columns.validation import Faults
from pdcalib.errors import InputError, warn

_CODE = re.compile(r"0\d*|\d\d?")


class Reader(Source):
    """A `Source` that notes the rules for what it reads.

    What is read may be faulty until `check` has passed, so that one error can list it all.
    """

    def __init__(
        self, frame: pd.DataFrame, whole: WholeFile | None = None, *, empty_ok: bool = False
    ) -> None:
        if not (len(frame) or empty_ok):
            raise InputError("The frame has no rows.")
        super().__init__(frame, whole)
        self.faults = Faults()
        self.notes: list[str] = []
        self._vocabularies: dict[Hashable, Vocabulary] = {}
        # Many margins may total one column, and each rule has a cost.
        self._required: set[tuple[int, str, rules.Tests]] = set()

    def check(self) -> None:
        """Validate what has been read with pandera, and raise every fault found so far."""
        self.faults.check(self)

    def excuse(self, rows: Bools) -> None:
        if rows.any() or self.excused is not None:
            self._vocabularies.clear()
            self._required.clear()
        super().excuse(rows)

    def knows(self, name: object) -> bool:
        """Whether totals can be given by a column of just this name."""
        return self.has(name)

    def vocabulary(self, name: Hashable) -> Vocabulary:
        if name not in self._vocabularies:
            elsewhere = self.whole.labels.get(name) if self.whole else None
            self._vocabularies[name] = Vocabulary(self.coded(name, "totals"), self.notes, elsewhere)
        return self._vocabularies[name]

    def key(self, spec: Columns | None, role: str, *, missing_ok: bool = False) -> Key:
        """The groups of these columns, which may not be missing unless `missing_ok`."""
        key = self.grouping(spec, role)
        for column in [] if missing_ok else self.listed(spec):
            self.faults.require(rules.not_null(column, role))
        return key

    def numbers(self, spec: Column, role: str, tests: rules.Tests) -> Floats:
        """The column's numbers, which must pass the tests at the next `check`."""
        values = self.floats(spec, role)
        if (required := (id(self.series(spec, role)), role, tests)) not in self._required:
            self._required.add(required)
            self.faults.require(*rules.numeric(spec, role, tests))
        return values

    def amounts(self, spec: Column, role: str) -> Floats:
        """Numbers to add up. They may be missing, and should not be codes for classes."""
        values = self.numbers(spec, role, (rules.FINITE,))
        column = self.series(spec, role)
        if not is_numeric(column) and _looks_like_codes(self.coded(spec, role).labels):
            warn(
                f"{self.subject(spec, role)} is added up, although it holds text or categories "
                "that could be codes. If they are amounts, use pd.to_numeric; for a row per class, "
                'astype("category") and stat="total" or "share" in estimate.'
            )
        return values

    def flags(self, spec: Column, role: str) -> Bools:
        return np.asarray(self.numbers(spec, role, rules.FLAG) == 1)

    def forbid(self, rows: Bools, column: pd.Series, check: str, say: Callable[[str], str]) -> None:
        """Refuse the marked rows at the next `check`. `say` words the fault, given their list."""
        rule = rules.Rule(check, lambda source: rules.breach(source, column, rows, check, say))
        self.faults.require(rule)


def _looks_like_codes(labels: pd.Index) -> bool:
    if len(labels) > MAX_CLASS_CODES + 1:
        return False
    known = labels.dropna()
    textual = isinstance(labels, pd.CategoricalIndex) or all(isinstance(c, str) for c in known)
    return textual and len(known) > 0 and all(_CODE.fullmatch(str(c).strip()) for c in known)
