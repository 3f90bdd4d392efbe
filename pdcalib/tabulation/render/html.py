"""A publication table as HTML. Whatever comes from the user is escaped here."""

from __future__ import annotations

import html
from collections.abc import Callable

from pdcalib.report.display import verbatim
from pdcalib.tabulation.render.model import (
    BLANK,
    METHODS,
    Cell,
    Line,
    Printout,
    Section,
    Volume,
    printable,
)

_STYLE = """
.pdcalib table { border-collapse: collapse; font-variant-numeric: tabular-nums; table-layout: auto;
  margin: 0.6em 0; width: auto; min-width: min(30em, 100%); border: none }
.pdcalib table caption { caption-side: top; text-align: left; color: inherit; padding: 0 0 0.5em }
.pdcalib .title { font-size: 1.25em; font-weight: 600; margin: 0; line-height: 1.6 }
.pdcalib table tfoot { display: table-row-group; border-top: 2px solid }
.pdcalib table tr { background: none !important; break-inside: avoid }
.pdcalib table th, .pdcalib table td { padding: 0.2em 0.7em; vertical-align: baseline }
.pdcalib table td { text-align: right; white-space: nowrap }
.pdcalib table thead th { text-align: right; vertical-align: bottom; font-weight: 600 }
.pdcalib table thead th.over { text-align: center; border-bottom: 1px solid #8886 }
.pdcalib table tfoot td { text-align: left; white-space: normal; padding: 0.3em 0 0;
  border: none }
.pdcalib table tfoot tr { border: none }
.pdcalib .note { font-size: 0.85em; width: 0; min-width: 100% }
.pdcalib table .whole { white-space: nowrap }
.pdcalib table thead { border-top: 2px solid; border-bottom: 1px solid }
.pdcalib table tbody { border-bottom: 2px solid }
.pdcalib table tbody th { text-align: left; font-weight: 400 }
.pdcalib table .first { border-left: 1px solid #8884 }
.pdcalib table .heading { border-top: 1px solid #8886; break-after: avoid }
.pdcalib table .heading th { font-weight: 600; padding-top: 0.5em }
.pdcalib table .base { font-style: italic; font-size: 0.9em }
.pdcalib table :not(.base) + .base, .pdcalib table .base + :not(.base) {
  border-top: 1px solid #8886 }
.pdcalib table .strong, .pdcalib table tbody th.strong { font-weight: 700 }
.pdcalib table .heading td { padding-top: 0.5em }
.pdcalib small, .pdcalib .small { display: block; font-size: 0.78em; opacity: 0.75;
  font-weight: 400 }
.pdcalib .letters { display: block; font-size: 0.78em; font-weight: 700 }
.pdcalib .marks { display: inline-block; width: 0 }
"""
_BOOK_STYLE = """
.pdcalib-book ul { list-style: none; padding: 0; max-width: 62em }
.pdcalib-book li a { display: flex; padding: 0.15em 0; text-decoration: none; color: inherit }
.pdcalib-book li a:hover { text-decoration: underline }
.pdcalib-book li b { flex: 0 0 6em; color: #1a56a0 }
.pdcalib-book section { margin-top: 3.5em; break-before: page }
.pdcalib-book section > p { max-width: 52em }
.pdcalib-book .back { font-size: 0.85em; color: #1a56a0 }
.pdcalib-book #methods .pdcalib { margin: 1.6em 0 }
.pdcalib-book #methods .title { font-size: 1em }
@media print { .pdcalib-book .back { display: none } .pdcalib-book section { margin-top: 0 } }
"""
_PAGE_STYLE = "body { font: 14px/1.35 system-ui, sans-serif; color: #1c2430; margin: 2em }"
_PRINT_STYLE = "@media print { body { margin: 0; font-size: 9pt } }"
_UPRIGHT_COLUMNS, _LONGEST_BESIDE_COLUMNS = 8, 40
# In characters: labels and headings up to these lengths are never broken.
_SHORT_LABEL, _SHORT_HEADING = 30, 12


def escape(text: str) -> str:
    return html.escape(printable(text))


def table_fragment(table: Printout) -> str:
    return verbatim(f"<style>{_STYLE}</style>{_table_body(table)}")


def table_page(table: Printout) -> str:
    return _page(table.title or table.subtitle, [table], _STYLE, _table_body(table))


def book_fragment(book: Volume) -> str:
    body = _book_body(book, list(map(_table_body, book.tables)))
    return verbatim(f"<style>{_STYLE}{_BOOK_STYLE}</style>{body}")


def book_page(book: Volume, advance: Callable[[], object]) -> str:
    """The book as a whole document. `advance` is called after each table."""
    bodies = []
    for table in book.tables:
        bodies.append(_table_body(table))
        advance()
    return _page(book.title, book.tables, _STYLE + _BOOK_STYLE, _book_body(book, bodies))


def _page(title: str, tables: list[Printout], style: str, body: str) -> str:
    """A whole HTML document, which prints in landscape if a table has many columns."""
    widest = max(len(table.columns) for table in tables)
    turned = "@page { size: landscape }" * (widest > _UPRIGHT_COLUMNS)
    return (
        f'<!doctype html>\n<html lang="{tables[0].language.code}"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title>"
        f"<style>{_PAGE_STYLE}{style}{_PRINT_STYLE}{turned}</style></head>"
        f"<body>{body}</body></html>\n"
    )


def _book_body(book: Volume, tables: list[str]) -> str:
    anchors = [*(f"table-{number + 1}" for number in range(len(book.tables))), "methods"]
    contents = escape(book.language.say("Contents"))
    entries = "".join(
        f'<li><a href="#{anchor}"><b>{escape(name)}</b> {escape(subject)}</a></li>'
        for anchor, (name, subject) in zip(anchors, book.contents, strict=True)
    )
    methods = f"<h2>{METHODS}</h2>" + "".join(map(_section, book.methods))
    pages = "".join(
        f'<section id="{anchor}">{page}<a class="back" href="#contents">{contents}</a></section>'
        for anchor, page in zip(anchors, [*tables, methods], strict=True)
    )
    return (
        f'<div class="pdcalib-book"><h1 id="contents">{escape(book.title)}</h1>'
        f"<h2>{contents}</h2><ul>{entries}</ul>{pages}</div>"
    )


def _section(section: Section) -> str:
    return f"<h3>{escape(section.heading)}</h3>" + "".join(
        f"<p>{escape(content)}</p>" if isinstance(content, str) else _table_body(content)
        for content in section.contents
    )


def _table_body(table: Printout) -> str:
    """The table with its title and notes inside it, since Quarto keeps nothing else."""
    title = f'<strong class="title">{escape(table.title)}</strong><br>' if table.title else ""
    starts, width = table.starts, len(table.columns)
    lines = "".join(_line(line, starts, width, inline=table.inline) for line in table.lines)
    notes = "".join(
        f'<tr><td colspan="{width + 1}"><div class="note">{escape(note)}</div></td></tr>'
        for note in table.notes
    )
    return (
        f'<div class="pdcalib"><table><caption>{title}{escape(table.subtitle)}</caption>'
        f"<thead>{_head(table)}</thead><tbody>{lines}</tbody>"
        + f"<tfoot>{notes}</tfoot>" * bool(notes)
        + "</table></div>"
    )


def _classes(**applies: bool) -> str:
    """The attribute that lists the classes which apply, if any do."""
    names = " ".join(name for name, holds in applies.items() if holds)
    return f' class="{names}"' if names else ""


def _head(table: Printout) -> str:
    rows, starts = [f'<td rowspan="{table.depth}"></td>', *[""] * (table.depth - 1)], table.starts
    for header in table.headers:
        last, letter = header.last, header.letter
        is_short = len(header.text) <= _SHORT_HEADING or " " not in header.text
        kinds = _classes(first=header.column in starts, over=not last, whole=is_short)
        rows[header.row] += (
            f'<th scope="{"col" if last else "colgroup"}"{kinds} colspan="{header.width}" '
            f'rowspan="{header.height}">{escape(header.text)}'
            + (f" <small>({letter})</small></th>" if letter else "</th>")
        )
    return "".join(f"<tr>{row}</tr>" for row in rows)


def _line(line: Line, starts: set[int], width: int, *, inline: bool) -> str:
    cells = "".join(
        f"<td{_classes(first=column in starts, strong=cell.strong)}>{_cell(cell, inline)}</td>"
        for column, cell in enumerate(line.cells or [BLANK] * width)
    )
    style = _classes(whole=len(line.label) <= _SHORT_LABEL, strong=line.is_bold)
    style += f' style="padding-left: {0.6 + line.indent}em"' if line.indent else ""
    kind = "group" if line.kind == "heading" and line.indent else line.kind
    if not line.cells and len(line.label) > _LONGEST_BESIDE_COLUMNS:
        style, cells = f'{style} colspan="{width + 1}"', ""
    return f'<tr class="{kind}"><th scope="row"{style}>{escape(line.label)}</th>{cells}</tr>'


def _cell(cell: Cell, inline: bool) -> str:
    if inline or cell.stand_in() is not None:
        return escape(cell.one_line())
    letters = f' <span class="letters">{cell.letters}</span>' if cell.letters else ""
    margin = f" <small>{escape(cell.margin_text)}</small>" if cell.margin_text else ""
    marks = f'<span class="marks">{cell.marks}</span>' if cell.marks else ""
    details = f" <small>{escape(cell.details)}</small>" if cell.details else ""
    return f"{cell.text}{marks}{margin}{details}{letters}"
