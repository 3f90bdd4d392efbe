"""The tables of a file, once they are found, and what was passed over on the way."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

from pdcalib.columns.spelling import quoted
from pdcalib.errors import some, warn
from pdcalib.margins.files.grids import Grid


@dataclass
class Found:
    """One margin: an entry for each number.

    Attributes
    ----------
    labels : for each entry, one per name. "Total" stands for a sum, and None for a missing class
    places : each entry's row and column
    captions : the headings of the numbers
    of : the column that is totalled
    listed : whether it comes from a list of variables, levels and targets
    """

    grid: Grid
    names: list[Hashable]
    captions: list[str]
    of: Hashable = None
    listed: bool = False
    labels: list[tuple[Any, ...]] = field(default_factory=list)
    places: list[tuple[int, int]] = field(default_factory=list)

    @property
    def cells(self) -> list[Any]:
        return [self.grid.rows[row][column] for row, column in self.places]


@dataclass(frozen=True, kw_only=True)
class Hints:
    """The options that settle what a file leaves open."""

    values: Hashable
    columns: Sequence[Hashable]
    amounts: bool | None
    shares: bool | None


class Notes:
    def __init__(self) -> None:
        self._skipped: list[str] = []
        self._taken: list[str] = []

    def skip(self, what: str) -> None:
        self._skipped.append(what)

    def skip_row(self, grid: Grid, row: int) -> None:
        filled = [(c, cell) for c, cell in enumerate(grid.rows[row]) if cell is not None]
        if filled:
            words = " ".join(str(cell) for _, cell in filled)
            shown = words if len(words) <= 40 else words[:37] + "..."
            self.skip(f"{quoted(shown)} at {grid.address(row, filled[0][0])}")

    def take(self, what: str) -> None:
        self._taken.append(what)

    def tell(self) -> None:
        parts = [
            f"{verb} {some(told, len(told), 12, '; ')}."
            for verb, listed in (("skipped", self._skipped), ("took", self._taken))
            if (told := list(dict.fromkeys(listed)))
        ]
        if parts:
            warn("read_totals " + " It ".join(parts))
