"""What each column of a table holds: labels of a variable, numbers, or something else."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pdcalib.columns.labels.spelling import plain, quoted
from pdcalib.errors import InputError
from pdcalib.totals_files.arguments import FileArguments
from pdcalib.totals_files.cells.grids import CellGrid, letters
from pdcalib.totals_files.cells.notes import Notes
from pdcalib.totals_files.cells.numbers import FLAG
from pdcalib.totals_files.cells.places import Place, along_row
from pdcalib.totals_files.clues import Clues
from pdcalib.totals_files.guessing.values import NO_TOTALS, choose_values, headed_by
from pdcalib.totals_files.layout import FileLayout
from pdcalib.totals_files.meaning import totalled_column
from pdcalib.totals_files.refusals import Choice, ChoiceError, LayoutError

_FLAGGED = re.compile(r"[$€£~<>]?\s*\d[\d.,\s]*")


# A layout is proposed from about this many cells, in so many rows at least and at most.
_CELLS_SEEN, _FEWEST_ROWS, _MOST_ROWS = 10_000, 100, 1000


def first_rows(grid: CellGrid, start: int, stop: int) -> range:
    count = min(max(_CELLS_SEEN // grid.cells.shape[1], _FEWEST_ROWS), _MOST_ROWS)
    return range(start, min(start + count, stop))


def propose_columns(
    grid: CellGrid,
    header: list[int],
    body: list[int],
    span: range,
    clues: Clues,
    arguments: FileArguments,
    notes: Notes,
) -> list[FileLayout]:
    """A layout of the `span` for its counts, or for each column of the data that it totals.

    `body` has its first rows that hold a number.
    """
    rows, later = grid.cells, first_rows(grid, span.start, span.stop).stop
    columns = dict(enumerate(rows[body].T.tolist()))
    cells = {c: below for c, below in columns.items() if any(cell is not None for cell in below)}
    heads = {c: [rows[r][c] for r in header if rows[r][c] is not None] for c in cells}
    numeric = [c for c, below in cells.items() if _mostly_numerals(below, clues)]
    for column in cells:
        if column not in numeric or column == min(cells) or any(map(clues.names_in, heads[column])):
            # A variable's classes may be spread over the whole of a long file.
            cells[column] += pd.unique(rows[later : span.stop, column]).tolist()
    stubs = _stubs(grid, cells, heads, numeric, clues, notes)
    numeric = [c for c in numeric if c not in stubs and not _numbers_the_rows(heads[c], cells[c])]
    if not numeric:
        raise LayoutError(
            f"read_totals found no column of totals in the table at {grid.address(body[0], 0)}."
        )
    needs_headings = len(numeric) > 1 and (arguments.values is None or not heads[numeric[-1]])
    if needs_headings and (bare := [c for c in numeric if not heads[c]]):
        row = next(r for r in body if rows[r][bare[0]] is not None)
        if not any(rows[r][bare[0] - 1] is not None for r in header) or len(header) < 2:
            raise LayoutError(
                f"{quoted(rows[row][bare[0]])} at {grid.address(row, bare[0])} has no heading. If "
                "that column only numbers the rows, name the totals as values=."
                + " If a number or a label holds the separator, it needs quotes."
                * (grid.sheet is None)
            )
    for column in cells.keys() - stubs.keys() - set(numeric):
        if heads[column] and not _numbers_the_rows(heads[column], cells[column]):
            notes.skip(f"the column {quoted(heads[column][-1])}")
    for column in columns.keys() - cells.keys() if header else ():
        if column > min(cells) and (head := rows[header[-1]][column]) is not None:
            notes.skip(f"the empty column {quoted(head)}")
    captions = {c: [str(head) for head in heads[c]] for c in numeric}
    place, taken = grid.address(max(header, default=0), numeric[0]), list(stubs.values())
    classes = {name: Place("column", column) for column, name in stubs.items()}
    layout = FileLayout(grid, classes, header, np.arange(span.start, span.stop), np.array(numeric))
    if arguments.values is not None:
        captions = _with_merged(grid, header, numeric)
        numeric = headed_by(grid, captions, arguments.values)
    if len(numeric) > 1:
        totals = [c for c in numeric if not NO_TOTALS.fullmatch(" ".join(captions[c]))]
        if across := _across(grid, header, totals, taken, clues, arguments, notes):
            for column in (column for column in numeric if column not in totals):
                notes.skip(f"the column {quoted(heads[column][-1])}")
            used = {str(rows[row, column]) for row in across.values() for column in totals}
            words = [*dict.fromkeys(w for c in totals for w in captions[c] if w not in used)]
            of = totalled_column(words, place, [*taken, *across], clues, arguments)
            classes = classes | {name: Place("row", row) for name, row in across.items()}
            layout = replace(layout, classes=classes, top=min(across.values()))
            return [replace(layout, columns=np.array(totals), captions=words, of=of)]
        named = {c: clues.name(heads[c][-1]) if heads[c] else None for c in numeric}
        may_be_amounts = arguments.values is None and arguments.amounts is not False
        if may_be_amounts and all(n is not None and clues.is_amount(n) for n in named.values()):
            return [replace(layout, columns=np.array([c]), of=name) for c, name in named.items()]
    chosen = choose_values(grid, captions, body, arguments, notes)
    of = totalled_column(captions[chosen], place, taken, clues, arguments)
    return [replace(layout, columns=np.array([chosen]), captions=captions[chosen], of=of)]


def _with_merged(grid: CellGrid, header: list[int], numeric: list[int]) -> dict[int, list[str]]:
    """The headings of each column, with those that are merged over it."""
    rows = [along_row(grid, row, numeric[0]) for row in header[:-1]]
    rows += [grid.cells[row] for row in header[-1:]]
    return {c: [str(row[c]) for row in rows if row[c] is not None] for c in numeric}


def _mostly_numerals(cells: list[Any], clues: Clues) -> bool:
    filled = [cell for cell in cells if cell is not None]
    # Flags such as "4,800 p" make a column faulty, and not one of remarks.
    numbers = sum(
        clues.is_numeral(cell)
        or bool(_FLAGGED.fullmatch(re.sub(r"(?i)[km]$", "", FLAG.sub("", str(cell)))))
        for cell in filled
    )
    return 3 * numbers > len(filled)


def _numbers_the_rows(heads: list[Any], cells: list[Any]) -> bool:
    """Whether the column is the row numbers that pandas and R write to a file."""
    if not all(str(head).startswith("Unnamed: ") for head in heads):
        return False
    keys = [plain(cell) for cell in cells[:_FEWEST_ROWS] if cell is not None]
    return len(keys) > 1 and keys in (list(range(len(keys))), list(range(1, len(keys) + 1)))


def _stubs(
    grid: CellGrid,
    cells: dict[int, list[Any]],
    heads: dict[int, list[Any]],
    numeric: list[int],
    clues: Clues,
    notes: Notes,
) -> dict[int, Hashable]:
    """The variable of each column of labels, known by its heading or else by its labels."""
    stubs: dict[int, Hashable] = {}
    for column, below in cells.items():
        names = [name for head in heads[column][::-1] for name in clues.names_in(head)]
        if not names or not clues.distinct(below):
            continue
        name = max(names, key=lambda name: clues.fit(name, below))
        recognised, covered = clues.fit(name, below)
        first = column == min(cells) and len(numeric) > 1
        fits_well = min(recognised, covered) >= 0.5 and max(recognised, covered) > 0.8
        if column not in numeric or (recognised and first) or fits_well:
            stubs[column] = name
    if numeric and set(numeric) <= set(stubs) and len(stubs) > 1:
        del stubs[numeric[-1]]
    for column, below in cells.items():
        coded = column in numeric and (stubs or column != min(cells) or len(numeric) < 2)
        if column in stubs or coded or not clues.distinct(below):
            continue
        if _numbers_the_rows(heads[column], below) and column + 1 not in numeric:
            continue
        sheet = clues.name(grid.sheet)
        owners = clues.owners(below, stubs.values())
        if sheet is not None and sheet not in stubs.values() and clues.fit(sheet, below)[0] >= 0.5:
            owners = [sheet]
        heading = quoted(heads[column][-1]) if heads[column] else f'"column {letters(column)}"'
        if len(owners) > 1:
            raise InputError(
                f"The column {heading} could hold labels of {' or '.join(map(quoted, owners))}. "
                f"Say which, as in classes={{{quoted(owners[0])}: {heading}}}."
            )
        if owners:
            stubs[column] = owners[0]
            notes.assume(f"the column {heading} for {quoted(owners[0])}, by its labels")
    if len(set(stubs.values())) < len(stubs) or _side_by_side(list(stubs), numeric):
        raise LayoutError(
            f"Column {letters(max(stubs))} has labels again, as where tables stand side by side."
        )
    return dict(sorted(stubs.items()))


def _side_by_side(stubs: list[int], numeric: list[int]) -> bool:
    """Whether a column of labels stands between columns of numbers."""
    values = [c for c in numeric if c not in stubs and c > min(stubs, default=0)]
    return any(min(values, default=c) < c < max(values, default=c) for c in stubs)


def _across(
    grid: CellGrid,
    header: list[int],
    numeric: list[int],
    stubs: list[Hashable],
    clues: Clues,
    arguments: FileArguments,
    notes: Notes,
) -> dict[Hashable, int]:
    """The row of each variable whose labels head the numbers. Sums get a label in each such row."""
    names, rows = dict[Hashable, int](), grid.cells
    written = [name for r in header for cell in rows[r] for name in clues.names_in(cell)]
    candidates = dict.fromkeys(clues.reader.listed(arguments.columns) or written)
    for row in header:
        heads = [rows[row][column] for column in numeric]
        cells = clues.distinct(heads)
        likely = [name for name in candidates if name not in (*stubs, *names)]
        likely.sort(key=lambda name: clues.fit(name, cells), reverse=True)
        owners = [name for name in likely[:1] if clues.fit(name, cells)[0] > 0]
        if not owners and len(cells) > 1 and not arguments.columns:
            owners = clues.owners(cells, [*stubs, *names])
            if len(owners) == 1 and all(map(clues.is_numeral, cells)):
                notes.assume(f"the headings in row {row + 1} for {quoted(owners[0])}")
        if len(owners) > 1:
            raise ChoiceError(
                f"The headings from {grid.address(row, numeric[0])} on could be labels of "
                f"{' or '.join(map(quoted, owners))}. Pass one as columns=.",
                Choice("columns", owners),
            )
        if owners:
            names[owners[0]] = row
    for column in (c for c in numeric if any(clues.is_sum(None, cell) for cell in rows[header, c])):
        labelled = max((row for row in names.values() if rows[row, column] is not None), default=-1)
        rows[[row for row in names.values() if row > labelled], column] = "Total"
    return names
