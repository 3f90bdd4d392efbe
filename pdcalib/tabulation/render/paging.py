"""A table that is too wide for a page, in parts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from pdcalib.tabulation.render.model import Printout


def parts_to_fit(
    table: Printout, widths: list[float], room: float
) -> Iterator[tuple[Printout, list[float]]]:
    """The parts whose columns fit into the `room`, each with its widths. The last has the notes."""
    for span in _spans(table, widths, room):
        columns = [*range(table.repeated if span.start else 0), *span]
        title = table.title
        if title and span.start:
            title = table.language.say("{title} (continued)", title=title)
        part = replace(
            table,
            title=title,
            columns=[table.columns[column] for column in columns],
            letters=table.letters and [table.letters[column] for column in columns],
            lines=[
                replace(line, cells=line.cells and [line.cells[column] for column in columns])
                for line in table.lines
            ],
            notes=table.notes if span.stop == len(widths) else [],
        )
        yield part, [widths[column] for column in columns]


def _spans(table: Printout, widths: list[float], room: float) -> Iterator[range]:
    """The new columns of each part, broken between headings where they can be."""
    start, starts, repeated = 0, {*table.starts, len(widths)}, table.repeated
    while start < len(widths):
        # The repeated columns are never left alone in a part.
        first = max(start, repeated)
        stop, left = min(first + 1, len(widths)), room - sum(widths[:repeated])
        while stop < len(widths) and sum(widths[first : stop + 1]) <= left:
            stop += 1
        stop = max((column for column in starts if first < column <= stop), default=stop)
        yield range(start, start := stop)
