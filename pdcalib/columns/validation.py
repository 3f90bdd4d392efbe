"""Putting rules to pandera, and collecting every fault so that one error can list them all."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from copy import copy
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any, cast

import numpy as np
import pandas as pd
import pandera.pandas as pa
from pandera.backends.pandas.components import ColumnBackend
from pandera.backends.pandas.container import DataFrameSchemaBackend
from pandera.config import ValidationDepth, config_context, get_config_global
from pandera.errors import SchemaErrors
from pandera.pandas import DataFrameSchema

from pdcalib.columns.rules import NOT_NULL, UNIQUE, Breach, Rule, Test, Tests
from pdcalib.columns.source import Column, Source
from pdcalib.errors import InputError

# While a call validates: by label, how the call's source knows each column that pandera was given.
_already_read: ContextVar[Mapping[Hashable, tuple[Source, Column, str]]] = ContextVar("read")


def build_schema(
    rules: Iterable[Rule], names: Collection[Hashable]
) -> tuple[DataFrameSchema, list[Rule]]:
    """A schema of these columns, and the rules that it leaves to checks of the whole frame.

    Its columns are shared with other schemas, and must not be changed.
    """
    tests: dict[Hashable, Tests] = dict.fromkeys(names, ())
    never_null, unique, of_frame = set(), None, []
    for rule in rules:
        in_frame = all(isinstance(spec, Hashable) and spec in names for spec in rule.columns)
        if in_frame and rule.test:
            tests[rule.columns[0]] += (rule.test,)
        elif in_frame and rule.check == NOT_NULL:
            never_null.add(rule.columns[0])
        elif in_frame and rule.check == UNIQUE:
            unique = list(rule.columns)
        else:
            of_frame.append(rule)
    # The repr keeps apart names that are equal, as 1 and True are.
    columns = tuple((name, repr(name), tests[name], name not in never_null) for name in names)
    schema: Any = copy(_schema_of_columns(columns))
    schema.unique = unique
    return _on_pandas_backend(schema), of_frame


@lru_cache(maxsize=256)
def _schema_of_columns(columns: tuple[tuple[Hashable, str, Tests, bool], ...]) -> DataFrameSchema:
    return DataFrameSchema(
        {
            name: pa.Column(
                checks=[as_check(test.check, partial(_cells_passing, test)) for test in tests],
                nullable=nullable,
            )
            for name, _, tests, nullable in columns
        }
    )


def as_check(name: str, passing: Callable[[Any], bool | pd.Series]) -> pa.Check:
    return pa.Check(passing, ignore_na=False, name=name, error=name)


def _cells_passing(test: Test, column: pd.Series) -> bool | pd.Series:
    """Which cells of the column that pandera passes meet the test, or whether all do."""
    if known := _already_read.get({}).get(column.name):
        source, spec, role = known
        if _is_same(column, source.series(spec, role)):
            # The source has parsed these very cells, and knows which rows are excused.
            return not test.breaches(spec, role, source)
    return _unbroken(test.breaches("cell", "", Source(column.to_frame("cell"))), column.index)


def rows_passing(rule: Rule, frame: pd.DataFrame, adopted: Iterable[pd.Series]) -> bool | pd.Series:
    """Which rows obey the rule, or True if all do. `adopted` Series count as columns."""
    source = Source(frame)
    for column in adopted:
        source.adopt(column, str(column.name))
    return _unbroken(rule.breaches(source), frame.index)


def _unbroken(breaches: list[Breach], index: pd.Index) -> bool | pd.Series:
    return not breaches or pd.Series(~np.any([breach.rows for breach in breaches], axis=0), index)


def _is_same(first: pd.Series, second: pd.Series) -> bool:
    """Whether they hold the same cells. Views of one array are not compared cell by cell."""
    if isinstance(first.dtype, np.dtype) and first.dtype == second.dtype:
        shared = first.values.__array_interface__ == second.values.__array_interface__
    else:
        shared = first.array is second.array
    return bool(shared or first.equals(second))


def run_schema(
    schema: DataFrameSchema, frame: pd.DataFrame, *, inplace: bool
) -> pd.DataFrame | SchemaErrors:
    """The validated frame, or pandera's errors. All checks run, even if it is switched off."""
    with config_context(validation_enabled=True, validation_depth=ValidationDepth.SCHEMA_AND_DATA):
        try:
            return _on_pandas_backend(schema).validate(frame, lazy=True, inplace=inplace)
        except SchemaErrors as errors:
            return errors


def _on_pandas_backend(schema: DataFrameSchema) -> DataFrameSchema:
    """The schema, kept off pandera's Narwhals backend, which loses the labels of the rows."""
    if not getattr(get_config_global(), "use_narwhals_backend", False):
        return schema
    pinned: Any = copy(schema)
    pinned.columns = {name: copy(column) for name, column in pinned.columns.items()}
    pinned.get_backend = lambda _: DataFrameSchemaBackend()
    for column in pinned.columns.values():
        column.get_backend = lambda _: ColumnBackend()
    return cast(DataFrameSchema, pinned)


def enforce(source: Source, rules: Sequence[Rule]) -> list[Breach]:
    """Every breach of the rules, if pandera refuses the columns that they are about."""
    return [breach for breaches in _validate(source, rules).values() for breach in breaches]


def _validate(source: Source, rules: Sequence[Rule]) -> dict[Rule, list[Breach]]:
    """The breaches of each rule; empty if pandera accepts the columns."""
    breaches = cache(lambda rule: rule.shortcut() if rule.shortcut else rule.breaches(source))
    # Each column has a fixed cost, and reading has shown that those without a rule are there.
    ruled = [c for rule in rules for c in rule.columns if source.is_column(c)]
    read = {name: (source, name, "") for name in (ruled if rules else source.in_use)}
    placed, labels = [], dict[int, str]()
    for rule in rules:
        if rule.role is not None and not source.is_column(spec := rule.columns[0]):
            # A Series or a level of the index becomes a column too.
            label = labels.setdefault(id(source.series(spec, rule.role)), f"<Series {len(labels)}>")
            read[label], rule = (source, spec, rule.role), replace(rule, columns=[label])
        placed.append(rule)
    # A rule that lists no columns may read any.
    columns = {} if all(rule.columns for rule in rules) else dict(source.in_use)
    columns |= {label: source.series(spec, role) for label, (_, spec, role) in read.items()}

    def passing(rule: Rule, frame: pd.DataFrame) -> bool | pd.Series:
        names = filter(source.is_column, rule.columns or columns)
        if all(_is_same(frame[name], columns[name]) for name in names):
            return not breaches(rule)
        return rows_passing(rule, frame, source.adopted.values())

    schema, of_frame = build_schema(placed, read)
    schema.checks = [as_check(rule.check, partial(passing, rule)) for rule in of_frame]
    # The caller's frame stays out of it: pandera marks the frames that it has seen.
    frame = pd.DataFrame(dict(enumerate(columns.values())), source.frame.index, copy=False)
    # pandera looks a column up for every check, which is quickest among plain objects.
    frame.columns = pd.Index(list(columns), object, tupleize_cols=False)
    context = copy_context()
    context.run(_already_read.set, read)
    verdict = context.run(run_schema, schema, frame, inplace=True)
    if isinstance(verdict, pd.DataFrame):
        return {}
    if not any(map(breaches, rules)):
        raise verdict
    return {rule: breaches(rule) for rule in rules}


class Faults:
    """Errors that were met while reading, and rules that wait for `check`, in their order."""

    def __init__(self) -> None:
        self._entries: list[InputError | Rule] = []
        self._validated = False

    @property
    def rules(self) -> list[Rule]:
        return [entry for entry in self._entries if isinstance(entry, Rule)]

    @property
    def errors(self) -> list[InputError]:
        return [entry for entry in self._entries if isinstance(entry, InputError)]

    def add(self, fault: str | InputError) -> None:
        self._entries.append(InputError(fault) if isinstance(fault, str) else fault)

    def require(self, *rules: Rule) -> None:
        self._entries += rules

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Note an `InputError` and carry on after the block."""
        try:
            yield
        except InputError as error:
            self.add(error)

    def check(self, source: Source) -> None:
        """Put the waiting rules to pandera, and raise their breaches with the earlier errors."""
        # Once pandera has seen the frame, columns without a rule give it nothing to judge.
        due = bool(self.rules or (source.in_use and not self._validated))
        breaches = _validate(source, self.rules) if due else {}
        errors = []
        for entry in self._entries:
            if isinstance(entry, InputError):
                errors.append(entry)
            else:
                errors += [breach.error() for breach in breaches.get(entry, ())]
        self._entries = list(errors)
        self._validated |= due
        raise_together(errors)


def raise_together(errors: Sequence[InputError]) -> None:
    """Raise one error that lists all these, if there are any."""
    if not errors:
        return
    messages = list(dict.fromkeys(map(str, errors)))
    listed = "".join(f"\n  - {message}" for message in messages)
    distinct = {(str(e), *e.failure_cases["column"][:1]): e.failure_cases for e in errors}
    cases = [frame for frame in distinct.values() if len(frame)]
    raise InputError(
        f"The input has {len(messages)} faults:{listed}" if messages[1:] else messages[0],
        failure_cases=pd.concat(cases, ignore_index=True) if cases else None,
    )
