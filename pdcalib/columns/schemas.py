"""The rules as pandera schemas that users can apply to any frame, and the users' own schemas."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import pandas as pd
from pandera.pandas import Column, DataFrameModel, DataFrameSchema

from pdcalib.arguments import forms
from pdcalib.arguments.calls import checked
from pdcalib.columns import rules, validation
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.reader import Reader
from pdcalib.errors import FAILURE_COLUMNS, InputError, plural, some

Schema: TypeAlias = DataFrameSchema | type[DataFrameModel]
ColumnNames = Hashable | Sequence[Hashable]
_ROLES = "household", "weight", "by", "classes", "household_classes", "values"


def _listed(names: ColumnNames) -> list[Any]:
    return list(names) if isinstance(names, list | tuple) else [] if names is None else [names]


def _export(
    listed: Sequence[rules.Rule],
    names: Sequence[Hashable],
    title: str,
    adopted: Sequence[pd.Series] = (),
    user_schema: Schema | None = None,
) -> DataFrameSchema:
    """A schema of the rules that shares nothing with others, added to any of the user's."""
    shared, of_frame = validation.build_schema(listed, names)
    schema = deepcopy(shared)
    schema.name = title
    if user_schema is not None:
        columns, schema = schema.columns, deepcopy(_as_schema(user_schema))
        for name, column in columns.items():
            if name in schema.columns:
                merged = schema.columns[name]
                merged.checks = [*merged.checks, *column.checks]
                merged.nullable, merged.required = merged.nullable and column.nullable, True
            elif not schema.strict:
                schema.columns[name] = column
    for rule in of_frame + [rule for rule in listed if rule.check == rules.UNIQUE]:
        needed = [spec for spec in rule.columns if isinstance(spec, Hashable) and spec in names]
        unaided = replace(rule, shortcut=None)
        passing = partial(_frame_check, unaided, needed, schema.columns, adopted)
        schema.checks = [*schema.checks, validation.as_check(rule.check, passing)]
    return schema


def _frame_check(
    rule: rules.Rule,
    needed: Sequence[Hashable],
    columns: Mapping[Hashable, Column],
    adopted: Sequence[pd.Series],
    frame: pd.DataFrame,
) -> pd.Series | bool:
    """Which rows of the frame that pandera passes obey the rule, or True if all do.

    `rename_columns` copies a schema with its checks, and then renames each `Column`. So `columns`
    leads from the names that the rule knows to those in the frame.
    """
    renamed = {name: column.name for name, column in columns.items() if column.name != name}
    present = {*frame.columns, *frame.index.names}
    if absent := [new for name in needed if (new := renamed.get(name, name)) not in present]:
        schema, known = frame.pandera.schema, {column.name for column in columns.values()}
        if schema and (set(absent) <= set(schema.columns) or set(schema.columns) <= known):
            # The absent column is reported on its own, or was taken out of the schema.
            return True
        raise InputError(
            f"This check needs the column {quoted(absent[0])}. If that has been renamed, make the "
            "schema anew with the new name."
        )
    if rule.check == rules.UNIQUE and not renamed.keys() & needed:
        # pandera's `unique` sees to it, but only under the first names.
        return True
    if renamed:
        former = {new: name for name, new in renamed.items()}
        frame = frame.loc[:, [name in former or name not in renamed for name in frame.columns]]
        frame = frame.set_axis([former.get(name, name) for name in frame.columns], axis=1)
        frame = frame.rename_axis([former.get(name, name) for name in frame.index.names])
    return validation.rows_passing(rule, frame, adopted)


def schema_of(reader: Reader, user_schema: Schema | None) -> DataFrameSchema:
    """A schema of the rules that wait in the reader, added to any of the user's."""
    validation.raise_together(reader.faults.errors)
    names = [name for name in reader.in_use if reader.is_column(name)]
    adopted = list(reader.adopted.values())
    return _export(reader.faults.rules, names, "microdata", adopted, user_schema)


def _as_schema(schema: Schema) -> DataFrameSchema:
    if isinstance(schema, type) and issubclass(schema, DataFrameModel):
        return schema.to_schema()
    if not isinstance(schema, DataFrameSchema):
        raise InputError(
            "schema= takes a DataFrameSchema or DataFrameModel from pandera.pandas, not "
            f"{type(schema).__name__}."
        )
    return schema


def apply_schema(
    frame: pd.DataFrame, user_schema: Schema | None
) -> tuple[pd.DataFrame, list[InputError]]:
    """The frame as the user's schema leaves it; or the frame as it was, and the faults."""
    if user_schema is None:
        return frame, []
    schema = _as_schema(user_schema)
    hint = "Call schema.validate(df, lazy=True) yourself, and weight what it returns."
    if schema.parsers:
        raise InputError(f"schema= has a parser of the whole frame, which may move rows. {hint}")
    validated = validation.run_schema(schema, frame, inplace=False)
    if not isinstance(validated, pd.DataFrame):
        return frame, _faults(validated.failure_cases, frame.index)
    if dropped := len(frame) - len(validated):
        raise InputError(f"schema= drops {plural(dropped, 'row')}, which need a weight. {hint}")
    return validated.set_axis(frame.index), []


def _faults(cases: pd.DataFrame, index: pd.Index) -> list[InputError]:
    """One error for each check that failed. pandera repeats a frame's check for every column."""
    cases = cases.astype(object)
    if isinstance(index, pd.MultiIndex):
        # pandera turns these labels into text.
        labels = {str(label): label for label in index}
        cases["index"] = pd.Series([labels.get(text, text) for text in cases["index"]], cases.index)
    of_frame = (cases["schema_context"] == "DataFrameSchema") | cases["column"].isna()
    subjects = cases["column"].map(quoted).mask(of_frame, "the frame")
    by_check = cases[FAILURE_COLUMNS].groupby([subjects, cases["check"].map(str)], sort=False)
    return [
        InputError(f"schema=: {subject} fails {check}{_examples(part)}.", failure_cases=part)
        for (subject, check), part in by_check
    ]


def _examples(cases: pd.DataFrame) -> str:
    """The end of a message: the rows that failed and, if of one column, their values."""
    values = cases["failure_case"].map(quoted).unique()
    rows = cases["index"].dropna().map(quoted).unique()
    where = f" in {plural(len(rows), 'row')} ({some(rows, len(rows))})" if len(rows) else ""
    return where + (f": {some(values, len(values))}" if cases["column"].nunique() < 2 else "")


@checked(**dict.fromkeys(_ROLES, forms.LABELS))
def microdata_schema(
    *,
    household: ColumnNames = None,
    weight: Hashable = None,
    by: ColumnNames = None,
    classes: ColumnNames = None,
    household_classes: ColumnNames = None,
    values: ColumnNames = None,
) -> DataFrameSchema:
    """A pandera schema for a frame with one row per person.

    Parameters
    ----------
    household, by, classes, household_classes : column or list of columns
        They may not be missing. Areas and household classes may not vary within a household.
    weight : column
        Finite, not negative, and the same throughout a household.
    values : column or list of columns
        Numeric columns to be totalled, which must be finite.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"hh": [1, 1, 2, 3, 3], "sex": list("FMFFF")})
    >>> pdcalib.microdata_schema(household="hh", classes=["sex"]).validate(df).shape
    (5, 2)
    """
    ids, labels = _listed(household), [*_listed(by), *_listed(household_classes)]
    listed = [rules.not_null(name, "") for name in [*ids, *_listed(classes), *labels]]
    for names, tests in ((values, rules.AMOUNT), (weight, rules.COUNT)):
        listed += [rule for name in _listed(names) for rule in rules.numeric(name, "", tests)]
    for name in labels if ids else []:
        codes = partial(rules.read_codes, [name], "")
        listed.append(rules.ConstantInHousehold(ids, [name], codes, "").rule())
    for name in _listed(weight) if ids else []:
        floats = partial(rules.read_floats, name, "")
        listed.append(rules.ConstantInHousehold(ids, [name], floats, "").rule())
    in_use = dict.fromkeys(name for rule in listed for name in rule.columns)
    return _export(listed, list(in_use), "microdata")


def totals_rules(classes: Sequence[Hashable], *, negative: bool) -> list[rules.Rule]:
    listed = rules.numeric("total", "", rules.AMOUNT if negative else rules.COUNT)
    return [rules.unique(classes), *listed] if classes else listed


@checked(classes=forms.LABELS)
def totals_schema(classes: ColumnNames, *, negative: bool = False) -> DataFrameSchema:
    """A pandera schema for a frame with class columns and a column `total`.

    Parameters
    ----------
    classes : column or list of columns
        Area columns included. No combination may be repeated.
    negative : bool
        Allow negative totals, as those of a numeric column may be.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> pdcalib.totals_schema("sex").validate(pd.DataFrame({"sex": ["F"], "total": [50]}))
      sex  total
    0   F     50
    """
    names = _listed(classes)
    return _export(totals_rules(names, negative=negative), [*names, "total"], "totals")
