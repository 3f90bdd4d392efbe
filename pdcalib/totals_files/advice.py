"""What a refusal shows of a file, and the call that it suggests. Nothing here decides a total."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pdcalib.columns.labels.spelling import plain, quoted
from pdcalib.columns.numerals import is_numeral
from pdcalib.errors import InputError, some
from pdcalib.totals_files.cells.grids import CellGrid, filled, letters
from pdcalib.totals_files.cells.places import shown
from pdcalib.totals_files.clues import Clues
from pdcalib.totals_files.matching.bands import read_bands

# How much of a file is looked at, and how much is shown.
_ROWS, _COLUMNS, _SHEETS, _TOP = 3000, 40, 12, 40
_LINES_SHOWN, _NUMERIC_SHOWN, _LONGEST = 10, 2, 70


class LayoutError(InputError):
    """The table was not found as expected, so the message is to show what the file holds."""


class RepeatError(LayoutError):
    """A class has several totals. If the layout was stated, the file need not be shown."""


def _row_of_headings(grid: CellGrid) -> int:
    """The first row that is over half as full as the fullest near the top."""
    counts = filled(grid.cells[:_TOP]).sum(axis=1)
    return int(np.argmax(counts >= min(counts.max(), max(0.55 * counts.max(), 2))))


def heading_of(grid: CellGrid, column: int) -> Any:
    return grid.cells[_row_of_headings(grid), column]


def name_column(grid: CellGrid, column: int) -> str:
    """The column as an option would name it: by its heading if unique, else as "column B"."""
    row = _row_of_headings(grid)
    heading, above = grid.cells[row, column], grid.cells[: row + 1].ravel().tolist()
    unique = heading is not None and above.count(heading) == 1
    return shown(heading) if unique else f'"column {letters(column)}"'


@dataclass(frozen=True)
class _CellLine:
    """A row, a column or the sheets, with its distinct cells. `spec` is how options name it."""

    title: str
    spec: str
    cells: list[Any]

    def __str__(self) -> str:
        most = 16 if self.title.startswith("row") and len(self.text) < 200 else 6
        cells = list(map(_shortened, self.cells[:most]))
        if len(self.cells) > most:
            cells[-3:] = ["...", *map(_shortened, self.cells[-2:])]
        return f"  {self.title}: {', '.join(cells)}"

    @cached_property
    def is_numeric(self) -> bool:
        """Whether it seems to hold amounts, and not codes or years, which are short and few."""
        first = self.cells[:50]
        numbers = [cell for cell in first if re.match(r"-?\d[\d,. ]*( \w{1,3})?$", str(cell))]
        large = sum(len(str(cell)) > 4 or not isinstance(plain(cell), int) for cell in numbers)
        return len(numbers) > len(first) / 2 and (large > 1 or len(self.cells) > 200)

    @cached_property
    def keys(self) -> set[Hashable]:
        return set(map(plain, self.cells))

    @cached_property
    def text(self) -> str:
        return "\n".join(key for key in self.keys if isinstance(key, str))

    @cached_property
    def n_ranges(self) -> int:
        """How many cells are ranges. Bare numbers count if they run on from 0, as ages do."""
        years = next(year for year in range(len(self.keys) + 1) if year not in self.keys)
        return _count_ranges(self.text.split("\n")[:300]) + years * (years > 15)

    @cached_property
    def n_inner_ranges(self) -> int:
        """How many ranges stand within headings such as "Total!!Male!!5 to 9 years"."""
        parts = {part.strip() for part in re.split(r"[!;:|\n]+", self.text[:30_000])}
        return _count_ranges(parts) + 16 * ({*map(str, range(16))} <= parts)


def _count_ranges(labels: Iterable[str]) -> int:
    return sum(map(bool, read_bands([label for label in labels if not is_numeral(label)])))


def _shortened(cell: Any) -> str:
    return text if len(text := shown(cell)) <= _LONGEST else text[:_LONGEST] + "..."


def _distinct(cells: Any) -> list[Any]:
    return [cell for cell in dict.fromkeys(cells.tolist()) if cell is not None]


def _lines(grid: CellGrid) -> tuple[list[_CellLine], list[_CellLine]]:
    """The first rows that are no titles, and the columns."""
    cells, head = grid.cells[:_ROWS], _row_of_headings(grid)
    wide = np.flatnonzero(filled(cells[: head + 2, 1:]).any(axis=1))[-5:]
    rows = [_CellLine(f"row {n + 1}", f'"row {n + 1}"', _distinct(cells[n, :_ROWS])) for n in wide]
    columns = []
    for n in range(min(cells.shape[1], _COLUMNS)):
        heading = "" if cells[head, n] is None else f", headed {_shortened(cells[head, n])}"
        below = _distinct(cells[head + 1 :, n])
        columns.append(_CellLine(f"column {letters(n)}{heading}", name_column(grid, n), below))
    return [row for row in rows if not row.is_numeric], [line for line in columns if line.cells]


@dataclass(frozen=True, order=True)
class _Sighting:
    """Where a variable of the frame seems to be, and the option that it would need."""

    strength: tuple[float, float]
    spec: str
    needs: str


def _sightings(name: Hashable, lines: list[_CellLine], clues: Clues) -> Iterator[_Sighting]:
    labels = clues.labels(name)
    words = [label for label in labels if isinstance(label, str) and len(label) > 1][:30]
    banded = 1 < len(labels) < 200 and any(not isinstance(label, int) for label in labels)
    banded = banded and sum(map(bool, read_bands(clues.written_labels(name)))) > len(labels) / 2
    for line in lines:
        shared = len(line.keys & labels) / len(labels)
        if banded and line.n_ranges > 1:
            yield _Sighting((1, line.n_ranges), line.spec, "" if shared == 1 else "bands")
        elif banded and line.n_inner_ranges > 1:
            yield _Sighting((0.9, line.n_inner_ranges), line.spec, "bands and labels")
        elif shared >= 0.5 and (words or all(isinstance(label, str) for label in labels)):
            yield _Sighting((shared, 1), line.spec, "")
        elif clues.name(line.spec.strip("'")) == name:
            yield _Sighting((0.4, 0), line.spec, "" if shared else "labels")
        elif words and all(re.search(rf"\b{re.escape(word)}s?\b", line.text) for word in words):
            yield _Sighting((0.45, len(line.cells)), line.spec, "labels")


def with_advice(
    error: LayoutError, grids: list[CellGrid], clues: Clues, *, stated: bool
) -> InputError:
    """The error, with what the file holds and, unless the layout was `stated`, a call to try."""
    if stated and isinstance(error, RepeatError):
        return InputError(str(error))
    sheets = [grid.sheet for grid in grids if grid.sheet is not None]
    names = [name for name in clues.class_names[:_COLUMNS] if clues.labels(name)]
    looks = []
    for grid in grids[:_SHEETS]:
        rows, columns = _lines(grid)
        lines = [*rows, *columns, *[_CellLine("", '"sheet"', list(sheets))] * (len(sheets) > 1)]
        seen = {name: max(_sightings(name, lines, clues), default=None) for name in names}
        looks.append((grid, rows, columns, {name: best for name, best in seen.items() if best}))
    grid, rows, columns, sightings = max(looks, key=lambda look: len(look[3]))
    specs = {sighting.spec for sighting in sightings.values()}
    amounts = [column for column in columns if column.is_numeric and column.spec not in specs]
    telling = [column for column in columns if column not in amounts[_NUMERIC_SHOWN:]]
    telling.sort(key=lambda column: (column.spec not in specs, len(column.cells) == 1))
    parts = [str(error)]
    if len(sheets) > 1:
        listed = some(map(quoted, sheets), len(sheets), _SHEETS)
        parts.append(f"The workbook has the sheets {listed}.")
    parts.append("The file has:" if grid.sheet is None else f"The sheet {grid.sheet!r} has:")
    parts += map(str, [*rows, *(column for column in columns if column in telling[:_LINES_SHOWN])])
    if not stated:
        needs_sheet = len(sheets) > 1 and '"sheet"' not in specs
        parts += _suggest_call(sightings, clues, grid.sheet if needs_sheet else None)
    return InputError("\n".join(parts), failure_cases=error.failure_cases)


def _suggest_call(
    sighted: dict[Hashable, _Sighting], clues: Clues, sheet: str | None
) -> Iterator[str]:
    """The lines of a message that suggest a call of `read_totals`."""
    places = {name: seen.spec for name, seen in sighted.items()} or {clues.names[0]: "..."}
    options = [f"sheet_name={sheet!r}"] * (sheet is not None)
    options.append(f"classes={{{', '.join(f'{quoted(n)}: {spec}' for n, spec in places.items())}}}")
    bands = [name for name, seen in sighted.items() if "bands" in seen.needs]
    options += [f"bands={bands if bands[1:] else bands[0]!r}"] if bands else []
    yield (
        'Say where each variable stands: under a heading, or in "column B", "row 8" or "sheet". '
        f"Try\n  read_totals(file, {', '.join(options)}, drop_others=True)\n"
        "Add values= for the heading of the totals, and where= to keep only some rows, such as a "
        "year."
    )
    unplaced = [name for name in clues.class_names if name not in places]
    unseen = [name for name in unplaced if not clues.is_amount(name)]
    if unseen and sighted:
        names = some(map(quoted, unseen), len(unseen))
        yield f"If the file has {names} in other words, add that to classes= and labels=."
    if respelt := [quoted(name) for name, seen in sighted.items() if "labels" in seen.needs]:
        yield f"The file spells {' and '.join(respelt)} otherwise than the frame, so add labels=."
