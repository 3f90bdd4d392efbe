"""The rules for the cells of one margin: each class once, and all alike in what is not named."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Ints, first_of
from pdcalib.columns.codes import group
from pdcalib.columns.labels.spelling import plain
from pdcalib.columns.numerals import is_number, is_numeral
from pdcalib.errors import InputError, some
from pdcalib.totals_files.cells.entries import Entries, Labels, Outline
from pdcalib.totals_files.cells.grids import filled
from pdcalib.totals_files.cells.notes import Notes
from pdcalib.totals_files.cells.places import along_row, as_option, column_spec, down_column, shown
from pdcalib.totals_files.meaning import PERIOD, TIME_OR_UNIT, UNIT
from pdcalib.totals_files.refusals import Choice, ChoiceError

_COLUMNS_COMPARED, _MANY_YEARS, _MOST_CODES = 200, 10, 100
_STAMP = re.compile("updated|modified|revised|release|published", re.IGNORECASE)
_CODE = re.compile(r"[ck]ode|\bid\b|nr\b|number", re.IGNORECASE)


class _Line(NamedTuple):
    """A sheet, row or column that the call does not name, with each entry's label in it."""

    spec: Hashable
    subject: str
    labels: Labels

    def cells(self, entries: Ints) -> list[Any]:
        return [self.labels.distinct[code] for code in dict.fromkeys(self.labels.codes[entries])]


def _unnamed_lines(entries: Entries, *, codes: bool) -> list[_Line]:
    """The lines that all the table's parts have. Numbers count if they are years, or as `codes`."""
    parts: dict[tuple[Hashable, str], list[Labels]] = {}
    for position, outline in enumerate(entries.outlines):
        _, rows, columns = entries.places[entries.places[:, 0] == position].T
        for spec, subject, labels in _lines_of(outline, rows, columns, codes) if len(rows) else ():
            parts.setdefault((spec, subject), []).append(labels)
    lines = (_Line(*name, Labels.joined(labels)) for name, labels in parts.items())
    return [line for line in lines if len(line.labels.codes) == len(entries)]


def _lines_of(outline: Outline, rows: Ints, columns: Ints, codes: bool) -> Iterator[_Line]:
    grid, totals = outline.grid, np.flatnonzero(np.bincount(columns))
    if not outline.names_sheet and grid.sheet is not None:
        yield _Line("sheet", "The sheets", Labels.of([grid.sheet]).take(0 * rows))
    top = max(min(outline.header, default=0) - 3, 0)
    above = range(top, max(outline.header, default=0) + 2) if len(totals) > 1 else ()
    for row in (row for row in above if row < rows.min() and row not in outline.label_rows):
        heads = along_row(grid, row, 0)
        if filled(heads[totals]).all() and (codes or not _holds_amounts(heads[totals])):
            labels = Labels.of(heads).take(columns)
            yield _Line(f"row {row + 1}", f"The headings of row {row + 1}", labels)
    compared = range(min(grid.cells.shape[1], _COLUMNS_COMPARED))
    for column in np.setdiff1d(compared, [*outline.stubs, *totals]).tolist():
        # To the right of the totals, numbers near 2000 are more likely amounts than years.
        sample = grid.cells[rows[:: len(rows) // 20 + 1], column]
        is_label = not (_holds_amounts(sample) if column < totals[0] else _numbers_in(sample))
        is_label |= bool(
            TIME_OR_UNIT.fullmatch(str(grid.cells[max(outline.header, default=0), column]))
        )
        if is_label or (codes and column < totals[0]):
            cells = down_column(grid, column, outline.stubs, max(outline.header, default=-1) + 1)
            spec = column_spec(grid, column)
            yield _Line(spec, f"The values of {spec!r}", Labels.of(cells).take(rows))


def _numbers_in(cells: Any) -> list[Any]:
    return [c for c in cells if is_number(c) or (isinstance(c, str) and is_numeral(c))]


def _holds_amounts(cells: Any) -> bool:
    """Whether some are numbers, but not all of them years."""
    return not all(map(_is_period, _numbers_in(cells)))


def without_repeats(
    entries: Entries, counted: Bools, named: Entries, *, overlapping: bool
) -> Bools:
    """Which entries to keep. Raises, in the labels of `named`, if a `counted` one is repeated.

    Among `overlapping` bands an office may print one row twice, and the copy is dropped.
    """
    groups, count = entries.groups()
    first = first_of(groups, count)[groups]
    repeats = np.flatnonzero((first != np.arange(len(entries))) & counted)
    for repeat in repeats.tolist():
        if not (overlapping and _row_of(entries, repeat) == _row_of(entries, first[repeat])):
            raise _repeat_error(named, np.flatnonzero(groups == groups[repeat]))
    return ~np.isin(np.arange(len(entries)), repeats)


def _row_of(entries: Entries, entry: int) -> tuple[Any, ...]:
    table, row, column = entries.places[entry].tolist()
    return table, column, *entries.grids[table].cells[row].tolist()


def _repeat_error(entries: Entries, alike: Ints) -> InputError:
    places = some(map(entries.address, alike), len(alike), 3)
    fault = f"The total is repeated for ({entries.describe(alike[0])}), at {places}."

    def unlikeliness(line: _Line) -> tuple[int, ...]:
        # A column of other numbers differs too, but has far more values than one of labels.
        cells = line.cells(alike)
        return None in cells, _holds_amounts(cells), -len(cells), len(line.labels.distinct)

    telling = [line for line in _unnamed_lines(entries, codes=True) if line.cells(alike)[1:]]
    telling = [t for t in telling if not (t.labels.distinct[_MOST_CODES:] and unlikeliness(t)[1])]
    if not telling:
        return InputError(f"{fault} No other column or heading tells them apart.")
    spec, subject, _ = line = min(telling, key=unlikeliness)
    cells = line.cells(alike)
    message = (
        f"{fault} {subject} tell them apart: {some(map(shown, cells), len(cells), 8)}. Keep one, "
        f"as with where={{{spec!r}: {shown(cells[-1])}}}, or list several to sum them. If they are "
        f"the classes of a variable, name {spec!r} for it in classes=, with labels= if need be."
    )
    if None in cells and entries.grids[0].frame is None:
        message += " A blank with labels to its right repeats the label above, so fill it in."
    return ChoiceError(message, Choice("where", [*map(as_option, cells)], spec))


def check_alike(entries: Entries, where: Mapping[Any, Any], notes: Notes) -> None:
    """Raise if the entries are of several periods or units, and note whatever else varies.

    A code that only repeats a class, or a value of `where=`, does not vary in this sense.
    """
    lists = {spec: values for spec, values in where.items() if pd.api.types.is_list_like(values)}
    sums_periods = any(
        TIME_OR_UNIT.fullmatch(str(s)) or all(map(_is_period, v)) for s, v in lists.items()
    )
    for line in _unnamed_lines(entries, codes=False):
        codes, distinct = line.labels
        cells = [distinct[code] for code in np.flatnonzero(line.labels.in_use[:-1])]
        if len(cells) == 1 and line.labels.in_use[-1] and UNIT.fullmatch(str(cells[0])):
            notes.add(f"read one margin, although only some of its rows say {shown(cells[0])}.")
        is_listed = _are_alike(codes, entries.part)
        if len(cells) < 2 or (is_listed and sums_periods) or _STAMP.search(str(line.spec)):
            continue
        repeated = [labels for labels in entries.labels.values() if _are_alike(codes, labels.codes)]
        is_id = any(_are_alike(codes, key) for key in (entries.groups()[0], *entries.places.T[1:]))
        is_code, heading = bool(repeated) or is_id or is_listed, str(line.spec)
        # A few years may match the classes by chance, but years of birth are no periods.
        is_numbering = is_code and (len(cells) >= _MANY_YEARS or bool(_CODE.search(heading)))
        is_measure = bool(TIME_OR_UNIT.fullmatch(heading)) or all(
            UNIT.fullmatch(str(c)) for c in cells
        )
        is_measure |= all(map(_is_period, cells)) and not is_numbering
        is_measure &= not any(all(map(_is_period, labels.distinct[:-1])) for labels in repeated)
        if is_code and not is_measure:
            continue
        varying = f"{line.subject} vary among the totals: {some(map(shown, cells), len(cells), 8)}."
        if is_measure:
            raise InputError(
                f"{varying} One margin needs one period and one unit. Mend the file, or if they do "
                f"belong together, list them all in where={{{line.spec!r}: [...]}}."
            )
        notes.add(f"read one margin, although t{varying[1:]}")


def _is_period(cell: object) -> bool:
    return bool(PERIOD.fullmatch(str(plain(cell))))


def _are_alike(first: Ints, second: Ints) -> bool:
    """Whether the two codes split the entries into the same groups."""
    counts = [np.count_nonzero(np.bincount(codes)) for codes in (first, second)]
    sizes = [int(first.max()) + 1, int(second.max()) + 1]
    return bool(counts[0] == counts[1] == group([first, second], sizes, len(first))[1])


def check_fields(entries: Entries) -> None:
    """Raise if a row of a text file has more fields than its heading, and so may be shifted."""
    for position, (grid, header, *_) in enumerate(entries.outlines):
        rows = entries.places[entries.places[:, 0] == position, 1]
        if grid.fields is None or not len(rows) or not (top := rows.min()):
            continue
        most = grid.fields[header[0] : header[-1] + 1].max() if header else grid.fields[:top].max()
        fields = grid.fields[top : rows.max() + 1]
        is_long = filled(grid.cells[top : rows.max() + 1, most:]).any(axis=1)
        # Some programs end every row but the heading with a separator.
        is_long |= fields > max(most, np.min(grid.fields[rows]))
        if is_long.any() and most > 1:
            row = top + int(is_long.argmax())
            raise InputError(
                f"Row {row + 1} has {grid.fields[row]} fields, and its heading {most}. If a label "
                "or a number such as 1,200 holds the separator, put it in quotes in the file."
            )
