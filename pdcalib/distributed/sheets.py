"""Margins, cut up so that each partition gets the totals of its own areas."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import dask.dataframe as dd
import pandas as pd
from dask.dataframe.dispatch import make_meta

from pdcalib.columns.reader import Reader
from pdcalib.columns.spelling import plain
from pdcalib.distributed.partitions import Lazy
from pdcalib.errors import InputError
from pdcalib.margins.forms import RawTable, raw_tables
from pdcalib.margins.kinds import Agree, Margin, Margins, Totals, as_margins
from pdcalib.margins.matching import variables_of


@dataclass(frozen=True)
class Sheet:
    """One table of one margin. `rows` is a pandas or Dask frame of `names` and `total`.

    `margin` holds only the options, so that it is light to send; where there is no table to
    cut, `rows` is None and `margin` is whole.
    """

    argument: str
    margin: Margin
    names: list[Hashable]
    rows: Any = None

    @property
    def is_lazy(self) -> bool:
        return isinstance(self.rows, dd.DataFrame)

    @property
    def spans_areas(self) -> bool:
        """Whether, if it is not indexed by area, it holds over several areas together."""
        return isinstance(self.margin, Totals | Agree)

    def columns(self, reader: Reader) -> list[Any]:
        margin = self.margin
        named = [getattr(margin, "of", None)]
        if isinstance(margin, Agree):
            named = [margin.survey, *reader.listed(margin.of)]
            named += [name for item in reader.listed(margin.on) for name in reader.listed(item)]
        found = (
            name if isinstance(name, pd.Series) else reader.find(name) or name
            for name in named
            if name is not None
        )
        return [*self.names, *found]


def with_rows(margin: Margin, rows: pd.DataFrame | None) -> Margin:
    return margin if rows is None else replace(margin, x=rows)  # type: ignore[call-arg]


def read_sheets(reader: Reader, argument: str, given: Margins) -> list[Sheet]:
    sheets = []
    for margin in as_margins(given):
        x = getattr(margin, "x", None)
        if isinstance(margin, Agree):
            sheets.append(Sheet(argument, margin, []))
        elif isinstance(x, dd.DataFrame | dd.Series):
            sheets.append(_lazy_sheet(reader, argument, margin, x))
        else:
            raws = raw_tables(x, getattr(margin, "of", None), reader)
            sheets += [_sheet(reader, argument, margin, raw) for raw in raws]
    return sheets


def _sheet(reader: Reader, argument: str, margin: Margin, raw: RawTable) -> Sheet:
    names = variables_of(raw, reader, argument)
    options: dict[str, Any] = {} if raw.of is None else {"of": raw.of}
    if options and not hasattr(margin, "of"):
        raise InputError("Shares needs classes, not a numeric column.")
    if not names:
        return Sheet(argument, replace(margin, x=raw.values.iloc[0], **options), [])  # type: ignore[call-arg]
    rows = raw.values.rename_axis(names).reset_index(name="total")
    return Sheet(argument, replace(margin, x=0, **options), names, rows)  # type: ignore[call-arg]


def _lazy_sheet(reader: Reader, argument: str, margin: Margin, table: Lazy) -> Sheet:
    if isinstance(table, dd.Series):
        table = table.rename("total").to_frame()
    if any(name is not None for name in make_meta(table).index.names):
        table = table.map_partitions(pd.DataFrame.reset_index)
    given = [name for name in table.columns if plain(name) != "total"]
    if len(given) != len(table.columns) - 1:
        raise InputError(f"A Dask frame as {argument}= needs class columns and a column 'total'.")
    names = variables_of(RawTable(pd.Series(), given), reader, argument)
    if names != given:
        table = table.rename(columns=dict(zip(given, names, strict=True)))
    return Sheet(argument, replace(margin, x=0), names, table)  # type: ignore[call-arg]
