"""The numbers of a table whose layout was guessed, with their labels and places."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from pdcalib.totals_files.cells.grids import CellGrid


@dataclass
class GuessedTable:
    """A table that was found without `classes=`: one margin, with an entry for each number.

    Attributes
    ----------
    labels : for each entry, one per name. "Total" stands for a sum, and None for a missing class
    places : each entry's row and column
    captions : the headings of the numbers
    of : the column that is totalled
    listed : whether it comes from a list of variables, levels and targets
    """

    grid: CellGrid
    names: list[Hashable]
    captions: list[str]
    of: Hashable = None
    listed: bool = False
    labels: list[tuple[Any, ...]] = field(default_factory=list)
    places: list[tuple[int, int]] = field(default_factory=list)

    @property
    def cells(self) -> list[Any]:
        return [self.grid.rows[row][column] for row, column in self.places]
