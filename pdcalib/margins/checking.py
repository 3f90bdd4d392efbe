"""Validating tables of totals by the rules of `totals_schema`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Ints, offsets
from pdcalib.columns import rules
from pdcalib.columns.codes import group
from pdcalib.columns.reader import Reader
from pdcalib.columns.schemas import totals_rules
from pdcalib.columns.source import Source
from pdcalib.columns.validation import enforce
from pdcalib.errors import InputError, failure_cases
from pdcalib.margins.matching import MatchedTable


@dataclass(frozen=True)
class Submitted:
    """A table, what errors call it, and whether its values may be negative."""

    table: MatchedTable
    subject: str
    negative: bool = False


def faults_of(tables: Sequence[Submitted], reader: Reader) -> list[InputError | None]:
    """Each table's error, or None. They are stacked, because each validation has a fixed cost."""
    faults: list[InputError | None] = [None] * len(tables)
    for negative in {submitted.negative for submitted in tables}:
        alike = [i for i, submitted in enumerate(tables) if submitted.negative == negative]
        values = [tables[i].table.values for i in alike]
        starts = offsets(np.array([len(totals) for totals in values]))
        entries = [_entries(tables[i].table, reader) + starts[k] for k, i in enumerate(alike)]
        stacked = {"entry": np.concatenate(entries), "total": np.concatenate(values)}
        listed = totals_rules(["entry"], negative=negative)
        breaches = enforce(Source(pd.DataFrame(stacked, copy=False)), listed)
        for k, i in enumerate(alike):
            breached = {breach.check: breach.rows[starts[k] : starts[k + 1]] for breach in breaches}
            faults[i] = _error(tables[i], breached, reader)
    return faults


def check_table(submitted: Submitted, reader: Reader) -> None:
    if (fault := faults_of([submitted], reader)[0]) is not None:
        raise fault


def _entries(table: MatchedTable, reader: Reader) -> Ints:
    """A code for each entry, equal for those whose labels were matched to the same class."""
    sizes = [reader.vocabulary(name).size for name in table.codes]
    return group(list(table.codes.values()), sizes, len(table.values))[0].astype(np.intp)


def _error(submitted: Submitted, marked: dict[str, Bools], reader: Reader) -> InputError | None:
    table = submitted.table
    broken = {check: np.flatnonzero(rows) for check, rows in marked.items() if rows.any()}
    if not broken:
        return None
    if (repeats := broken.get(rules.UNIQUE)) is not None:
        first = repeats[np.unique(_entries(table, reader)[repeats], return_index=True)[1]]
        fault = f"the total is repeated for {table.describe(reader, first)}"
    else:
        fault = "the value is " + ", and ".join(
            f"{check.removeprefix('is ')} for {table.describe(reader, entries)}"
            for check, entries in broken.items()
        )
    cases = [
        failure_cases(pd.Series(table.values[e], table.labels(reader, e), name="total"), check)
        for check, e in broken.items()
    ]
    return InputError(
        f"{submitted.subject}: {fault}.", failure_cases=pd.concat(cases, ignore_index=True)
    )
