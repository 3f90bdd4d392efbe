"""A publication table as plain text."""

from __future__ import annotations

from textwrap import fill

from pdcalib.tabulation.render.model import METHODS, Cell, Printout, Volume


def table_text(table: Printout) -> str:
    head = [[""] * (len(table.columns) + 1) for _ in range(table.depth)]
    for header in table.headers:
        head[header.row + header.height - 1][header.column + 1] = header.lettered_text
    body = [
        ["  " * line.indent + line.label, *map(Cell.one_line, line.cells)] for line in table.lines
    ]
    rows = [*head, *body]
    # A long question has no figures beside it, and so need not push the others' aside.
    widths = [max(map(len, column)) for column in zip(*(r for r in rows if r[1:]), strict=True)]
    grid = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join(filter(None, [table.title, table.subtitle, *grid, *table.notes]))


def book_text(book: Volume) -> str:
    parts = [book.title, "\n".join(book.language.colon(*entry) for entry in book.contents)]
    parts += [*map(table_text, book.tables), METHODS]
    for section in book.methods:
        parts.append(section.heading)
        for content in section.contents:
            parts.append(fill(content, 100) if isinstance(content, str) else table_text(content))
    return "\n\n".join(parts)
