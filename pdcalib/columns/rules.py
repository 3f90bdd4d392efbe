"""Each rule for the values of a column, defined once for every call and every schema."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pdcalib.arrays import Bools, Floats, Ints, is_constant
from pdcalib.columns.codes import Key
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.numerals import NOT_NUMERIC
from pdcalib.columns.source import Column, Source, blamed_rows
from pdcalib.errors import InputError, failure_cases, plural, some

# pandera has these two built in, and reports them under these names.
NOT_NULL, UNIQUE = "not_nullable", "multiple_fields_uniqueness"


@dataclass(frozen=True, eq=False)
class Breach:
    """The `rows` of a `column` that fail a `check`, and what to tell the user."""

    column: pd.Series
    rows: Bools
    check: str
    message: str

    def error(self) -> InputError:
        cases = failure_cases(self.column[self.rows], self.check)
        return InputError(self.message, failure_cases=cases)


@dataclass(frozen=True, eq=False)
class Rule:
    """A requirement that any frame can be held to, named by its `check`.

    Attributes
    ----------
    columns : all that `breaches` reads, if any are listed
    role, test : of a rule about one column, the argument that names it, and what its numbers pass
    shortcut : the breaches of the call's frame, from work that the caller has at hand
    """

    check: str
    breaches: Callable[[Source], list[Breach]]
    columns: Sequence[Column] = ()
    role: str | None = None
    test: Test | None = None
    shortcut: Callable[[], list[Breach]] | None = None


def breach(
    source: Source, column: pd.Series, rows: Bools, check: str, say: Callable[[str], str]
) -> list[Breach]:
    """A list of the one breach by these rows; empty if none is marked that is not excused."""
    rows = source.unexcused(column, rows)
    return [Breach(column, rows, check, say(source.rows(rows)))] if rows.any() else []


@dataclass(frozen=True)
class Test:
    """A test of each cell of a column. Without `failed_by`, it is that the cell is a number."""

    check: str
    failed_by: Callable[[Floats], Bools] | None = None

    def breaches(self, spec: Column, role: str, source: Source, flag: bool = False) -> list[Breach]:
        """The column's cells that fail. A `flag` that is no number is worded as no flag."""
        column, subject = source.series(spec, role), source.subject(spec, role)
        if self.failed_by is not None:
            failed, fault = self.failed_by(source.floats(spec, role)), f"{subject} {self.check}"
            return breach(source, column, failed, self.check, lambda rows: f"{fault} in {rows}.")
        try:
            source.parsed(spec, role)
        except InputError as error:
            failed = blamed_rows(column, error)
            message = f"{subject} {_BOOLEAN.check} in {source.rows(failed)}."
            return [Breach(column, failed, self.check, message if flag else str(error))]
        return []


def _negative(values: Floats) -> Bools:
    below = values < 0
    return below & (values > -np.inf) if below.any() else below


def _not_boolean(values: Floats) -> Bools:
    return np.asarray((values != 0) & (values != 1) & ~np.isnan(values))


Tests: TypeAlias = tuple[Test, ...]

FINITE = Test("is infinite", np.isinf)
AMOUNT = (Test("is missing", np.isnan), FINITE)
BOUND = AMOUNT[:1]
COUNT = (*AMOUNT, Test("is negative", _negative))
PROBABILITY = (*AMOUNT, Test("is not above 0 and at most 1", lambda p: (p <= 0) | (p > 1)))
_BOOLEAN = Test("is neither True nor False", _not_boolean)
FLAG = (*AMOUNT, _BOOLEAN)
FLAG_OR_BLANK = (_BOOLEAN,)

# Set while a step of the user's runs on a replicate, whose base weights may be negative.
in_replicate: ContextVar[bool] = ContextVar("in_replicate", default=False)


def numeric(spec: Column, role: str, tests: Tests) -> list[Rule]:
    """The rules that the column holds numbers, and that they pass each test."""
    flag = _BOOLEAN in tests
    return [
        Rule(test.check, partial(test.breaches, spec, role, flag=flag), [spec], role, test)
        for test in (Test(NOT_NUMERIC), *tests)
    ]


def not_null(spec: Column, role: str, subject: str = "", hint: str = "") -> Rule:
    return Rule(NOT_NULL, partial(_null_breaches, spec, role, subject, hint), [spec], role)


def _null_breaches(
    spec: Column, role: str, subject: str, hint: str, source: Source
) -> list[Breach]:
    column, subject = source.series(spec, role), subject or source.subject(spec, role)
    missing = column.isna().to_numpy(bool)
    fault = f"{subject} is missing"
    return breach(source, column, missing, NOT_NULL, lambda rows: f"{fault} in {rows}.{hint}")


def unique(specs: Sequence[Column], message: str = "") -> Rule:
    return Rule(UNIQUE, partial(_repeat_breaches, specs, message), specs)


def _repeat_breaches(specs: Sequence[Column], message: str, source: Source) -> list[Breach]:
    key = source.grouping(list(specs), "")
    repeated = np.bincount(key.codes)[key.codes] > 1
    return breach(source, source.series(specs[0], ""), repeated, UNIQUE, lambda _: message)


def read_codes(specs: Sequence[Column], role: str, source: Source) -> Ints:
    only = len(specs) == 1
    return (source.coded(specs[0], role) if only else source.grouping(list(specs), role)).codes


def read_floats(spec: Column, role: str, source: Source) -> Floats:
    return source.floats(spec, role)


@dataclass(frozen=True, eq=False)
class ConstantInHousehold:
    """The rule that what `read` finds in `columns` does not vary within a `household`."""

    household: Sequence[Column]
    columns: Sequence[Column]
    read: Callable[[Source], NDArray[Any]]
    subject: str
    hint: str = ""

    def rule(self) -> Rule:
        names = [quoted(getattr(column, "name", column)) for column in self.columns]
        check = f"{' × '.join(names)} varies within a household"
        return Rule(check, partial(self._breaches, check), [*self.household, *self.columns])

    def _breaches(self, check: str, source: Source) -> list[Breach]:
        key = source.grouping(list(self.household), "household")
        differs = varies_in_groups(self.read(source), key)
        if self.columns and differs.any():
            differs = source.unexcused(source.series(self.columns[0], ""), differs)
        if not differs.any() or any(column.missing is not None for column in key.columns):
            return []
        faulty = np.unique(key.codes[differs])
        ids = some(map(quoted, key.index()[faulty[:5]]), len(faulty))
        message = (
            f"{self.subject} varies within {plural(len(faulty), 'household')} "
            f"({', '.join(map(str, key.names))} {ids}), in {source.rows(differs)}.{self.hint}"
        )
        return [Breach(source.series(c, ""), differs, check, message) for c in self.columns]


def varies_in_groups(values: NDArray[Any], key: Key) -> Bools:
    """The rows of values (rows, ...) that differ from their group's first; quick if none do."""
    if is_constant(values):
        return np.zeros(len(values), bool)
    if key.starts is not None:
        # Each group's rows stand together, so neighbours tell whether anything varies.
        changes = values[1:] != values[:-1]
        changes[key.starts[1:] - 1] = False
        if not changes.any():
            return np.zeros(len(values), bool)
    differs = varies_within(values, key.codes, key.first)
    return np.asarray(differs.any(axis=tuple(range(1, differs.ndim))))


def varies_within(values: NDArray[np.generic], groups: Ints, first: Ints) -> Bools:
    """The rows that differ from the first row of their group. Missing equals missing."""
    expected = values.take(first, axis=0).take(groups, axis=0)
    differs: Bools = values != expected
    if values.dtype.kind == "f" and differs.any():
        differs &= ~(np.isnan(values) & np.isnan(expected))
    return differs
