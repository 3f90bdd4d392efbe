"""Classes that have several totals, and what in the file tells those apart."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from pdcalib.arrays import Bools, first_of
from pdcalib.columns.numerals import is_number, is_numeral
from pdcalib.errors import some
from pdcalib.totals_files.advice import RepeatError, name_column
from pdcalib.totals_files.cells.entries import Entries, Labels
from pdcalib.totals_files.cells.places import along_row, shown

_HEAD_ROWS, _COLUMNS_COMPARED = 30, 200


def without_repeats(
    entries: Entries, counted: Bools, named: Entries, *, overlapping: bool
) -> Bools:
    """Which entries to keep. Raises, in the labels of `named`, if a `counted` one is repeated.

    Among `overlapping` bands an office may print one row twice, and the copy is dropped.
    """
    groups, count = entries.groups()
    first = first_of(groups, count)[groups]
    repeats = np.flatnonzero((first != np.arange(len(entries))) & counted)
    copies = repeats[:0]
    if overlapping:
        pairs = [_rows_of(entries, chosen) for chosen in (first[repeats], repeats)]
        copies = repeats[[original == repeat for original, repeat in zip(*pairs, strict=True)]]
    if len(real := np.setdiff1d(repeats, copies)):
        alike = np.flatnonzero(groups == groups[real[0]]).tolist()
        places = some(map(entries.address, alike), len(alike), 3)
        raise RepeatError(
            f"The total is repeated for ({named.describe(alike[0])}), at {places}. "
            + _what_differs(entries, alike)
        )
    return ~np.isin(np.arange(len(entries)), copies)


def _rows_of(entries: Entries, chosen: Any) -> list[tuple[Any, ...]]:
    """The sheet, the column and the whole row's cells of each chosen entry."""
    places = entries.places[chosen].tolist()
    return [(s, column, *entries.grids[s].cells[row].tolist()) for s, row, column in places]


def _what_differs(entries: Entries, alike: list[int]) -> str:
    """Advice that names the sheet, row or column which tells these entries apart."""
    sheets, rows, columns = (list(dict.fromkeys(axis)) for axis in entries.places[alike].T.tolist())
    if sheets[1:]:
        names = [entries.grids[sheet].sheet for sheet in sheets]
        return _advice("The sheets", '"sheet"', names, f"sheet_name={names[0]!r}")
    grid = entries.grids[sheets[0]]
    if columns[1:]:
        for row in range(min(rows[0], _HEAD_ROWS)):
            heads = list(dict.fromkeys(along_row(grid, row, 0)[columns].tolist()))
            if heads[1:]:
                spec = f'"row {row + 1}"'
                choice = f"where={{{spec}: {shown(heads[0])}}}"
                return _advice(f"The headings of row {row + 1}", spec, heads, choice)
        return (
            "No heading tells these columns apart. If a number such as 1,200 was split at its "
            'comma, put it in quotes in the file. Otherwise name one, as in values="column B".'
        )
    telling = []
    for column in range(min(grid.cells.shape[1], _COLUMNS_COMPARED)):
        cells = list(dict.fromkeys(grid.cells[rows, column].tolist()))
        has_totals = column == columns[0] or (column > columns[0] and any(map(_is_amount, cells)))
        if cells[1:] and not has_totals:
            telling.append((len(Labels.of(grid.cells[:, column]).distinct), column, cells))
    if not telling:
        return "Nothing else in their rows tells them apart."
    # A column of other numbers differs too, but has far more values than one of labels.
    _, column, cells = min(telling, key=lambda line: (None in line[2], -len(line[2]), *line[:2]))
    spec = name_column(grid, column)
    advice = _advice(f"The values of {spec}", spec, cells, f"where={{{spec}: {shown(cells[-1])}}}")
    merged = " A blank with labels to its right repeats the label above, so fill it in the file."
    return advice + merged * (None in cells and grid.frame is None)


def _is_amount(cell: Any) -> bool:
    return is_number(cell) or (isinstance(cell, str) and is_numeral(cell) and len(cell) != 4)


def _advice(subject: str, spec: str, labels: Sequence[Hashable], choice: str) -> str:
    return (
        f"{subject} tell them apart: {some(map(shown, labels), len(labels), 8)}. Keep one with "
        f"{choice}, or list several in where= to sum them. If they are the classes of a variable, "
        f"name {spec} for it in classes=."
    )
