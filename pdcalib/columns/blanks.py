"""Answers that count as blank, and blanks that do not count because their row has no weight."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools
from pdcalib.columns.codes import encode_column
from pdcalib.columns.labels.spelling import plain
from pdcalib.errors import InputError

AsMissing: TypeAlias = Hashable | Collection[Hashable] | Mapping[Any, Any] | None

# These columns say who is in the sample, and so they count in every row, as they stand.
SAMPLE_ROLES = frozenset(
    {"household", "weight", "base", "design", "strata", "psu", "population", "probability"}
)
# A list of labels applies to these alone. Household 99, or area 98, is no refusal.
_ANSWER_ROLES = frozenset(
    {"", "totals", "of", "Agree: on", "classes", "means", "sums", "cells", "predictors"}
    | {"values", "index", "columns", "AnyOf", "where"}
)


@dataclass(frozen=True)
class NonAnswers:
    """The labels of `as_missing=`: those for every column in one of `roles`, or by column."""

    everywhere: list[Hashable] = field(default_factory=list)
    by_column: dict[Hashable, list[Hashable]] = field(default_factory=dict)
    roles: frozenset[str] = _ANSWER_ROLES

    @classmethod
    def read(
        cls, as_missing: AsMissing, *, domains: bool, option: str = "as_missing"
    ) -> NonAnswers:
        """The labels that the option names. With `domains`, `by=` holds answers, not areas."""
        if isinstance(as_missing, Mapping):
            by_column = {name: _label_list(labels, option) for name, labels in as_missing.items()}
            return cls(by_column=by_column)
        roles = _ANSWER_ROLES | {"by"} if domains else _ANSWER_ROLES
        return cls(_label_list(as_missing, option), roles=roles)

    def blanked(self, column: pd.Series, role: str) -> pd.Series:
        """The column with these labels made blank; the same object if it has none of them."""
        labels = self.by_column.get(column.name, self.everywhere if role in self.roles else [])
        if labels and isinstance(column.dtype, pd.CategoricalDtype):
            categories = column.dtype.categories
            named = categories[_rows_with_labels(categories.to_series(), labels)]
            return column.cat.set_categories(categories.drop(named)) if len(named) else column
        if not labels or not (rows := _rows_with_labels(column, labels)).any():
            return column
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
            column = column.convert_dtypes()
        return column.mask(rows)


def _label_list(listed: object, option: str) -> list[Hashable]:
    labels = list(listed) if pd.api.types.is_list_like(listed) else [listed]  # type: ignore[call-overload]
    if isinstance(listed, Mapping) or not all(map(pd.api.types.is_scalar, labels)):
        raise InputError(
            f'{option}= takes a list of labels, such as ["Refused", 99], or a dict of such lists '
            "by column."
        )
    return [label for label in labels if label is not None]


def _rows_with_labels(column: pd.Series, labels: list[Hashable]) -> Bools:
    """The rows that hold one of the labels, whatever its type, case and spacing."""
    wanted = set(map(plain, labels))
    if column.dtype.kind == "b" or pd.api.types.is_list_like(next(iter(column.dropna()), None)):
        return np.zeros(len(column), bool)
    if column.dtype.kind in "iuf":
        numbers = [label for label in wanted if isinstance(label, int | float)]
        # Single precision stores 99.9 as another number.
        singles = [float(np.float32(number)) for number in numbers if number % 1]
        return np.asarray(column.isin([*numbers, *singles]), bool)
    coded = encode_column(column)
    is_wanted = np.array([plain(label) in wanted for label in coded.labels], bool)
    return np.asarray((is_wanted & coded.labels.notna())[coded.codes])


def filled(column: pd.Series, excused: Bools) -> pd.Series:
    """The column with another row's value in its `excused` blanks, which so form no class."""
    blank = column.isna().to_numpy(bool)
    if not (blank & excused).any() or (blank | excused).all():
        return column
    rows = np.where(blank & excused, np.argmin(blank | excused), np.arange(len(column)))
    return column.take(rows).set_axis(column.index)
