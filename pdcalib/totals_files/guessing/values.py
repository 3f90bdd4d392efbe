"""Which of several columns of numbers holds the totals."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from pdcalib.columns.labels.spelling import plain, quoted
from pdcalib.columns.numerals import CONVENTIONS
from pdcalib.errors import some
from pdcalib.totals_files.arguments import FileArguments
from pdcalib.totals_files.cells.grids import CellGrid, Percent
from pdcalib.totals_files.cells.notes import Notes
from pdcalib.totals_files.cells.places import by_position, column_spec, shown
from pdcalib.totals_files.meaning import SHARE_WORD
from pdcalib.totals_files.refusals import Choice, ChoiceError, LayoutError

NO_TOTALS = re.compile(
    r"year|time|time.period|period|date|jahr|année|code|id|se|moe|.*\berrors?\b.*", re.IGNORECASE
)


def headed_by(grid: CellGrid, captions: dict[int, list[str]], values: object) -> list[int]:
    """The columns among `captions` that `values=` names."""
    if (place := by_position(grid, values, "values")) is not None and place.kind == "column":
        return [column for column in captions if column == place.at]
    return [column for column, heads in captions.items() if plain(values) in map(plain, heads)]


def choose_values(
    grid: CellGrid,
    captions: dict[int, list[str]],
    body: Sequence[int],
    arguments: FileArguments,
    notes: Notes,
) -> int:
    """The column that holds the totals. Counts win over their own percentages."""

    def is_share(column: int) -> bool:
        cells = (grid.cells[row][column] for row in body)
        signs = (isinstance(c, Percent) or str(c).endswith("%") for c in cells)
        return any(map(SHARE_WORD.search, captions[column])) or any(signs)

    chosen = columns = list(captions)
    if arguments.values is not None:
        chosen = headed_by(grid, captions, arguments.values)
    elif len(columns) > 1:
        signed = set(filter(is_share, columns))
        shares, counts = ([c for c in columns if (c in signed) == kind] for kind in (True, False))
        if arguments.shares is not None:
            chosen = (shares if arguments.shares else counts) or columns
        elif len(counts) == 1 and all(_in_step(grid, body, counts[0], column) for column in shares):
            chosen = counts
    names = {column: quoted(" ".join(headings)) for column, headings in captions.items()}
    listed = some((names[column] for column in chosen or columns), len(chosen or columns), 8)
    if arguments.values is not None and chosen[1:]:
        raise LayoutError(f"values={quoted(arguments.values)} heads several columns: {listed}.")
    if not chosen:
        raise LayoutError(
            f"values={quoted(arguments.values)} heads none of the columns of numbers {listed}."
        )
    if chosen[1:]:
        first = some((shown(grid.cells[body[0]][column]) for column in chosen), len(chosen), 8)
        raise ChoiceError(
            f"The columns of numbers {listed} could each hold the totals; they begin with {first}. "
            "If just one of them does, name it as values=.",
            Choice("values", [column_spec(grid, column) for column in chosen]),
        )
    if arguments.values is None and NO_TOTALS.fullmatch(" ".join(captions[chosen[0]])):
        raise LayoutError(
            f"The only column of numbers is {listed}. If it has the totals, name it as values=."
        )
    for column in columns:
        if column != chosen[0]:
            notes.skip(f"the column {names[column]}")
    return chosen[0]


def _in_step(grid: CellGrid, body: Sequence[int], counts: int, shares: int) -> bool:
    """Whether two columns are in proportion but for rounding, in all or in groups of 100%."""
    pairs = [(grid.cells[row][counts], grid.cells[row][shares]) for row in body]
    complete = [pair for pair in pairs if None not in pair]
    cells = [" ".join(str(cell).removesuffix("%").split()) for pair in complete for cell in pair]
    for convention in CONVENTIONS if cells else ():
        read = convention.read_lines("\n".join(cells)).reshape(-1, 2)
        if np.isnan(read[:, 0]).sum() > 1:
            continue
        count, share = read[(read > 0).any(axis=1) & ~np.isnan(read).any(axis=1)].T
        whole = 100 if share.max(initial=0) > 1 else 1
        apart = np.abs(share[1:] * count[:-1] - share[:-1] * count[1:])
        breaks = 1 + np.flatnonzero(apart > 0.0055 * whole * (count[1:] + count[:-1]))
        sums = np.array([run.sum() / whole for run in np.split(share, breaks)])
        are_wholes = (np.abs(sums - np.maximum(sums.round(), 1)) < 0.03).all()
        if len(share) > 1 and (not len(breaks) or are_wholes):
            return True
    return False
