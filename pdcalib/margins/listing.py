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
from pdcalib.margins.kinds import Factors, Margin, Margins, Means, Shares, Totals
from pdcalib.margins.reference_surveys import Estimated


@dataclass(frozen=True, eq=False)
class WideColumn:
    """A margin's `of`, for one column of a wide table. Columns of one `table` rank as one."""

    column: Column
    label: Hashable
    table: int


def as_margins(totals: Margins) -> list[Margin]:
    if isinstance(totals, list | tuple):
        return [margin for element in totals for margin in as_margins(element)]
    if isinstance(totals, Totals | Means | Factors):
        if isinstance(totals.of, Mapping):
            return _columns_of(totals, dict(totals.of))
        if isinstance(totals.of, list | pd.Index):
            if not all(map(pd.api.types.is_hashable, totals.of)):
                raise InputError("A list as of= holds the names of columns, and nothing else.")
            return _columns_of(totals, {name: name for name in totals.of})
    if isinstance(totals, Shares):
        inner = totals.x if isinstance(totals.x, list) else [totals.x]
        if inner and all(isinstance(margin, Margin) for margin in inner):
            return [_as_shares(totals, margin) for margin in as_margins(inner)]
    if totals is None:
        return []
    return [totals if isinstance(totals, Margin) else Totals(totals)]


def estimated_of(margin: Margin) -> Estimated | None:
    return margin._estimated  # noqa: SLF001


def _as_shares(shares: Shares, margin: Margin) -> Margin:
    """The margin as shares if it is counts by class, as from `df.calib.totals`; else as it is."""
    if not isinstance(margin, Totals) or margin.of is not None or is_number(margin.x):
        return margin
    counts = margin.x
    if shares.missing != "raise" and isinstance(counts, pd.Series):
        counts = counts[counts.index.to_frame().notna().all(axis=1).to_numpy()]
    return replace(shares, x=counts, normalize=True, _estimated=estimated_of(margin))


def _columns_of(margin: Totals | Means | Factors, amounts: dict[Hashable, Column]) -> list[Margin]:
    """A margin for each column of a wide table."""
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
    """The totals under each label. A frame's classes are its named index, else other columns."""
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
    """The names in a margin's table that may be columns of the data, unchecked."""
    table = getattr(margin, "x", None)
    if isinstance(table, pd.Series):
        return list(table.index.names)
    if isinstance(table, pd.DataFrame):
        return [*table.index.names, *table.columns.names, *table.columns]
    return list(table) if isinstance(table, Mapping) else []
