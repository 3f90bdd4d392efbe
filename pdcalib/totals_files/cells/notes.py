"""What was passed over or assumed in reading a file."""

from __future__ import annotations

from pdcalib.columns.labels.spelling import quoted
from pdcalib.errors import some, warn
from pdcalib.totals_files.cells.grids import CellGrid


class Notes:
    """What reading skipped or assumed, gathered for one warning."""

    def __init__(self) -> None:
        self._skipped: list[str] = []
        self._assumed: list[str] = []
        self._others: list[str] = []

    def skip(self, what: str) -> None:
        self._skipped.append(what)

    def skip_row(self, grid: CellGrid, row: int) -> None:
        filled = [(c, cell) for c, cell in enumerate(grid.cells[row]) if cell is not None]
        if filled:
            words = " ".join(str(cell) for _, cell in filled)
            shown = words if len(words) <= 40 else words[:37] + "..."
            self.skip(f"{quoted(shown)} at {grid.address(row, filled[0][0])}")

    def assume(self, what: str) -> None:
        self._assumed.append(what)

    def add(self, sentence: str) -> None:
        """Note a sentence that goes on from "read_totals"."""
        self._others.append(sentence)

    def warn(self) -> None:
        parts = [
            f"{verb} {some(distinct, len(distinct), 12, '; ')}."
            for verb, listed in (("skipped", self._skipped), ("took", self._assumed))
            if (distinct := list(dict.fromkeys(listed)))
        ]
        if parts := parts + list(dict.fromkeys(self._others)):
            warn("read_totals " + " It ".join(parts))
