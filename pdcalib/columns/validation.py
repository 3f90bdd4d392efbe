"""Putting rules to pandera, and collecting every fault so that one error can list them all."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from functools import cache, partial
from typing import Any, cast

import pandas as pd
import pandera.pandas as pa
from pandera.backends.pandas.components import ColumnBackend
from pandera.backends.pandas.container import DataFrameSchemaBackend
from pandera.config import ValidationDepth, config_context, get_config_global
from pandera.errors import SchemaErrors
from pandera.pandas import DataFrameSchema

from pdcalib.columns.rules import NOT_NULL, UNIQUE, Breach, Rule
from pdcalib.columns.source import Column, Source
from pdcalib.errors import InputError


def build_schema(
    rules: Iterable[Rule],
    names: Iterable[Hashable],
    is_column: Callable[[Column], bool],
    judge: Callable[[Rule, Any], bool | pd.Series],
    title: str | None = None,
) -> DataFrameSchema:
    """A rule about one column goes to that column, and any other to the frame."""
    checks: dict[Hashable, list[pa.Check]] = {name: [] for name in names}
    of_frame: list[pa.Check] = []
    never_null, unique = set(), None
    for rule in rules:
        own = bool(rule.columns) and all(map(is_column, rule.columns))
        if own and rule.check == NOT_NULL:
            never_null.add(rule.columns[0])
        elif own and rule.check == UNIQUE:
            unique = list(rule.columns)
        else:
            listed = checks[rule.columns[0]] if own and len(rule.columns) == 1 else of_frame
            test = partial(judge, rule)
            listed.append(pa.Check(test, ignore_na=False, name=rule.check, error=rule.check))
    columns = {n: pa.Column(checks=own, nullable=n not in never_null) for n, own in checks.items()}
    return _on_pandas_backend(DataFrameSchema(columns, checks=of_frame, unique=unique, name=title))


def run_schema(
    schema: DataFrameSchema, frame: pd.DataFrame, *, inplace: bool
) -> pd.DataFrame | SchemaErrors:
    """Every check runs, even if pandera has been switched off or made shallow."""
    with config_context(validation_enabled=True, validation_depth=ValidationDepth.SCHEMA_AND_DATA):
        try:
            return _on_pandas_backend(schema).validate(frame, lazy=True, inplace=inplace)
        except SchemaErrors as errors:
            return errors


def _on_pandas_backend(schema: DataFrameSchema) -> DataFrameSchema:
    """pandera's Narwhals backend loses the labels of the rows, which errors have to name."""
    if not getattr(get_config_global(), "use_narwhals_backend", False):
        return schema
    own: Any = copy(schema)
    own.columns = {name: copy(column) for name, column in own.columns.items()}
    own.get_backend = lambda _: DataFrameSchemaBackend()
    for column in own.columns.values():
        column.get_backend = lambda _: ColumnBackend()
    return cast(DataFrameSchema, own)


def enforce(
    source: Source, rules: Sequence[Rule], breaches: Callable[[Rule], list[Breach]] | None = None
) -> list[Breach]:
    """Validate the columns in use. The checks share the codes and numbers that `source` holds."""
    found = cache(breaches or (lambda rule: rule.breaches(source)))
    ruled = [c for rule in rules for c in rule.columns if source.is_column(c)]
    # Each column has a fixed cost, and reading has shown that those without a rule are there.
    # The caller's frame stays out of it: pandera marks the frames that it has seen.
    columns = {name: source.series(name, "") for name in (ruled if rules else source.in_use)}
    schema = build_schema(rules, columns, source.is_column, lambda rule, _: not found(rule))
    verdict = run_schema(
        schema, pd.DataFrame(columns, source.frame.index, copy=False), inplace=True
    )
    if isinstance(verdict, pd.DataFrame):
        return []
    if not (every := [breach for rule in rules for breach in found(rule)]):
        raise verdict
    return every


class Faults:
    """Errors that were met while reading, and rules that wait for `check`, in their order."""

    def __init__(self) -> None:
        self._entries: list[InputError | Rule] = []
        self._shortcuts: dict[Rule, Callable[[], list[Breach]]] = {}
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

    def require_by_shortcut(self, rule: Rule, breaches: Callable[[], list[Breach]]) -> None:
        """For a rule that would redo work which the caller has at hand."""
        self.require(rule)
        self._shortcuts[rule] = breaches

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Note an `InputError` and carry on after the block."""
        try:
            yield
        except InputError as error:
            self.add(error)

    def check(self, source: Source) -> None:
        shortcuts, rules = self._shortcuts, self.rules

        @cache
        def breaches(rule: Rule) -> list[Breach]:
            return shortcuts[rule]() if rule in shortcuts else rule.breaches(source)

        # Once pandera has seen the frame, columns without a rule give it nothing to judge.
        news = bool(rules or (source.in_use and not self._validated))
        broken = news and enforce(source, rules, breaches)
        errors = []
        for entry in self._entries:
            if isinstance(entry, InputError):
                errors.append(entry)
            elif broken:
                errors += [breach.error() for breach in breaches(entry)]
        self._entries, self._shortcuts = list(errors), {}
        self._validated |= news
        raise_together(errors)


def raise_together(errors: Sequence[InputError]) -> None:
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
