"""A publication table as Markdown, for pandoc, Quarto and GitHub. All text is escaped here."""

from __future__ import annotations

import re

from pdcalib.tabulation.render.model import BLANK, Line, Printout, printable

# Besides the usual signs: what would start a link, an emoji, a dash or an ellipsis.
_MARKUP = re.compile(r"""[\\`*_{}\[\]<>#|$~^@&"']|:(?=\S)|(?<=-)-|(?<=\.)\.|(?<=www)\.""")
# What would make a paragraph a list, a rule, a caption or a title.
_OPENING = re.compile(r"^(\w*)([-+=.:%()])")


def escape(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", " ".join(filter(None, re.split("[ \t\r\n]", printable(text)))))


def _paragraph(text: str) -> str:
    return _OPENING.sub(r"\1\\\2", escape(text))


def _bold(escaped: str, applies: bool = True) -> str:
    return f"**{escaped.strip()}**" if escaped.strip() and applies else escaped


def table_markdown(table: Printout) -> str:
    """The title, the subtitle, a pipe table with one row of headings, and the notes."""
    colon = table.language.colon
    head = [
        colon(" / ".join(path[:-1]), path[-1]) if path[1:] else path[0]
        for path in table.lettered_columns()
    ]
    rows = [["", *map(escape, head)], *(_row(line, len(head)) for line in table.lines)]
    # pandoc shares out the width of a page by the dashes, so those follow the widest cells.
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, [":".ljust(widths[0], "-"), *(":".rjust(width, "-") for width in widths[1:])])
    grid = "\n".join(
        f"| {' | '.join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])} |"
        for row in rows
    )
    parts = [
        _bold(escape(table.title)),
        _paragraph(table.subtitle),
        grid,
        *map(_paragraph, table.notes),
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


def _row(line: Line, width: int) -> list[str]:
    label = "&emsp;" * line.indent + _bold(escape(line.label), line.is_bold)
    cells = line.cells or [BLANK] * width
    return [label, *(_bold(escape(cell.one_line()), cell.strong) for cell in cells)]
