"""A publication table as a frame of its printed text."""

from __future__ import annotations

import pandas as pd

from pdcalib.tabulation.render.model import BLANK, Printout


def table_frame(table: Printout) -> pd.DataFrame:
    """A row per line under its headings. The title, subtitle and notes are in its `attrs`."""
    labels, rows, width = [], [], len(table.columns)
    for path, line in table.paths():
        if line.cells or line.kind == "base":
            heading, level = (path[:-1], path[-1]) if line.indent else (path, "")
            labels.append((" / ".join(heading), level))
            rows.append([cell.one_line() for cell in line.cells or [BLANK] * width])
    columns = [("",) * (table.depth - len(path)) + path for path in table.lettered_columns()]
    index = pd.MultiIndex.from_tuples(labels, names=["variable", "level"])
    frame = pd.DataFrame(rows, index, pd.MultiIndex.from_tuples(columns))
    if table.depth == 1:
        frame.columns = frame.columns.get_level_values(0)
    frame.attrs = {"title": table.title, "subtitle": table.subtitle, "notes": list(table.notes)}
    return frame
