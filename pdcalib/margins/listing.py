"""What users pass as totals, as a flat list of margins that each total one thing."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.numerals import is_number
from pdcalib.columns.source import Column
from pdcalib.errors import InputError, some
from pdcalib.margins.kinds import Factors, Margin, Margins, Means, Shares, Totals, estimated_of


@dataclass(frozen=True, eq=False)
class WideColumn:
    """Stands as `of` for one column of a wide table. The columns of one `table` rank as one."""

    column: Column
    label: Hashable
    table: int


def as_margins(given: Margins) -> list[Margin]:
    if isinstance(given, list | tuple):
        return [margin for item in given for margin in as_margins(item)]
    if isinstance(given, Totals | Means | Factors) and isinstance(
        given.of, list | Mapping | pd.Index
    ):
        return _columns_of(
            given, dict(given.of if isinstance(given.of, Mapping) else {n: n for n in given.of})
        )
    if isinstance(given, Shares):
        inner = given.x if isinstance(given.x, list) else [given.x]
        if inner and all(isinstance(margin, Margin) for margin in inner):
            return [_as_shares(given, margin) for margin in as_margins(inner)]
    if given is None:
        return []
    return [given if isinstance(given, Margin) else Totals(given)]


def _as_shares(shares: Shares, margin: Margin) -> Margin:
    """Counts by class, as `df.calib.totals` gives them, become shares. Other margins stay."""
    if not isinstance(margin, Totals) or margin.of is not None or is_number(margin.x):
        return margin
    counts = margin.x
    if shares.missing != "raise" and isinstance(counts, pd.Series):
        counts = counts[counts.index.to_frame().notna().all(axis=1).to_numpy()]
    return replace(shares, x=counts, normalize=True, _estimated=estimated_of(margin))


def _columns_of(margin: Totals | Means | Factors, amounts: dict[Hashable, Column]) -> list[Margin]:
    if not amounts:
        raise InputError("of= lists no columns.")
    labels = list(amounts)
    values = _split(margin.x, labels, "The wide table")
    errors = (
        _split(margin.se, labels, "se=") if _labels_of(margin.se) else [margin.se] * len(labels)
    )
    return [
        replace(margin, x=x, se=se, of=WideColumn(amounts[label], label, id(margin)))
        for label, x, se in zip(labels, values, errors, strict=True)
    ]


def _labels_of(table: Any) -> list[Hashable]:
    if hasattr(table, "columns"):
        return list(table.columns)
    return list(table.keys()) if isinstance(table, Mapping | pd.Series) else []


def _split(table: Any, labels: list[Hashable], subject: str) -> list[Any]:
    """A frame's classes are its named index, or else its other columns."""
    present = _labels_of(table)
    if lacking := [label for label in labels if present.count(label) != 1]:
        raise InputError(
            f"{subject} needs one column for each entry of of=, and does not have that for "
            f"{some(map(quoted, lacking), len(lacking))}. It has "
            f"{some(map(quoted, present), len(present)) or 'none'}."
        )
    if not hasattr(table, "columns") or None not in getattr(table, "_meta", table).index.names:
        return [table[label] for label in labels]
    if classes := [name for name in present if name not in labels]:
        return [table[[*classes, label]].rename(columns={label: "total"}) for label in labels]
    if len(table) > 1:
        raise InputError(
            f"{subject} has several rows, so it needs an index named after a column of the data. "
            "Use set_index, and leave that column out of of=."
        )
    return [table[label].sum(min_count=1) for label in labels]


def named_columns(margin: Margin) -> list[object]:
    """What its table plainly calls columns, before anything is checked."""
    table = getattr(margin, "x", None)
    if isinstance(table, pd.Series):
        return list(table.index.names)
    if isinstance(table, pd.DataFrame):
        return [*table.index.names, *table.columns.names, *table.columns]
    return list(table) if isinstance(table, Mapping) else []
