"""A publication table as HTML. Whatever comes from the user is escaped here."""

from __future__ import annotations

import html

from pdcalib.report.display import verbatim
from pdcalib.tabulation.render.model import (
    CONTENTS,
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
  margin: 0.6em 0; border-top: 2px solid; border-bottom: 2px solid }
.pdcalib p { margin: 0.2em 0; max-width: 62em }
.pdcalib .title { font-size: 1.25em; font-weight: 600 }
.pdcalib .note { font-size: 0.85em }
.pdcalib table tr { background: none !important; break-inside: avoid }
.pdcalib table th, .pdcalib table td { padding: 0.2em 0.7em; vertical-align: baseline }
.pdcalib table td { text-align: right; white-space: nowrap }
.pdcalib table thead th { text-align: right; vertical-align: bottom; font-weight: 600 }
.pdcalib table thead th.over { text-align: center; border-bottom: 1px solid #8886 }
.pdcalib table thead { border-bottom: 1px solid }
.pdcalib table tbody th { text-align: left; font-weight: 400 }
.pdcalib table .first { border-left: 1px solid #8884 }
.pdcalib table .heading { border-top: 1px solid #8886; break-after: avoid }
.pdcalib table .heading th { font-weight: 600; padding-top: 0.5em }
.pdcalib table .base { font-style: italic; font-size: 0.9em }
.pdcalib table :not(.base) + .base, .pdcalib table .base + :not(.base) {
  border-top: 1px solid #8886 }
.pdcalib small { display: block; font-size: 0.78em; opacity: 0.75; font-weight: 400 }
.pdcalib td b { display: block; font-size: 0.78em }
.pdcalib td span { display: inline-block; width: 0 }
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
.pdcalib-book #methods .title { font-size: 1em; break-after: avoid }
.pdcalib-book #methods .title + p { break-after: avoid }
@media print { .pdcalib-book .back { display: none } .pdcalib-book section { margin-top: 0 } }
"""
_PAGE_STYLE = "body { font: 14px/1.35 system-ui, sans-serif; color: #1c2430; margin: 2em }"
_PRINT_STYLE = "@media print { body { margin: 0; font-size: 9pt } }"
_UPRIGHT_COLUMNS, _LONGEST_BESIDE_COLUMNS = 8, 40


def escape(text: str) -> str:
    return html.escape(printable(text))


def table_fragment(table: Printout) -> str:
    return verbatim(f"<style>{_STYLE}</style>{_table_body(table)}")


def table_page(table: Printout) -> str:
    return _page(table.title or table.subtitle, [table], _STYLE, _table_body(table))


def book_fragment(book: Volume) -> str:
    return verbatim(f"<style>{_STYLE}{_BOOK_STYLE}</style>{_book_body(book)}")


def book_page(book: Volume) -> str:
    return _page(book.title, book.tables, _STYLE + _BOOK_STYLE, _book_body(book))


def _page(title: str, tables: list[Printout], style: str, body: str) -> str:
    """A whole HTML document, which prints in landscape if a table has many columns."""
    widest = max(len(table.columns) for table in tables)
    turned = "@page { size: landscape }" * (widest > _UPRIGHT_COLUMNS)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title>"
        f"<style>{_PAGE_STYLE}{style}{_PRINT_STYLE}{turned}</style></head>"
        f"<body>{body}</body></html>\n"
    )


def _book_body(book: Volume) -> str:
    anchors = [name.lower().replace(" ", "-") for name, _ in book.contents]
    entries = "".join(
        f'<li><a href="#{anchor}"><b>{name}</b> {escape(subject)}</a></li>'
        for anchor, (name, subject) in zip(anchors, book.contents, strict=True)
    )
    methods = f"<h2>{METHODS}</h2>" + "".join(map(_section, book.methods))
    pages = "".join(
        f'<section id="{anchor}">{page}<a class="back" href="#contents">{CONTENTS}</a></section>'
        for anchor, page in zip(anchors, [*map(_table_body, book.tables), methods], strict=True)
    )
    return (
        f'<div class="pdcalib-book"><h1 id="contents">{escape(book.title)}</h1>'
        f"<h2>{CONTENTS}</h2><ul>{entries}</ul>{pages}</div>"
    )


def _section(section: Section) -> str:
    return f"<h3>{escape(section.heading)}</h3>" + "".join(
        f"<p>{escape(content)}</p>" if isinstance(content, str) else _table_body(content)
        for content in section.contents
    )


def _table_body(table: Printout) -> str:
    title = f'<p class="title">{escape(table.title)}</p>' if table.title else ""
    starts = table.starts
    lines = "".join(_line(line, starts, len(table.columns)) for line in table.lines)
    notes = "".join(f'<p class="note">{escape(note)}</p>' for note in table.notes)
    return (
        f'<div class="pdcalib">{title}<p>{escape(table.subtitle)}</p>'
        f"<table><thead>{_head(table)}</thead><tbody>{lines}</tbody></table>{notes}</div>"
    )


def _head(table: Printout) -> str:
    rows, starts = [f'<td rowspan="{table.depth}"></td>', *[""] * (table.depth - 1)], table.starts
    for header in table.headers():
        last, letter = header.last, header.letter
        kinds = " ".join(["first"] * (header.column in starts) + ["over"] * (not last))
        rows[header.row] += (
            f'<th scope="{"col" if last else "colgroup"}" class="{kinds}" colspan="{header.width}" '
            f'rowspan="{header.height}">{escape(header.text)}'
            + (f"<small>({letter})</small></th>" if letter else "</th>")
        )
    return "".join(f"<tr>{row}</tr>" for row in rows)


def _line(line: Line, starts: set[int], width: int) -> str:
    contents = [_cell(cell) for cell in line.cells] or [""] * width
    cells = "".join(
        f'<td class="first">{content}</td>' if column in starts else f"<td>{content}</td>"
        for column, content in enumerate(contents)
    )
    indent = f' style="padding-left: {0.6 + line.indent}em"' if line.indent else ""
    kind = "group" if line.kind == "heading" and line.indent else line.kind
    if not line.cells and len(line.label) > _LONGEST_BESIDE_COLUMNS:
        indent, cells = f'{indent} colspan="{width + 1}"', ""
    return f'<tr class="{kind}"><th scope="row"{indent}>{escape(line.label)}</th>{cells}</tr>'


def _cell(cell: Cell) -> str:
    if (stand_in := cell.stand_in()) is not None:
        return stand_in
    letters = f" <b>{cell.letters}</b>" if cell.letters else ""
    margin = f" <small>{escape(cell.margin_text)}</small>" if cell.margin_text else ""
    marks = f"<span>{cell.marks}</span>" if cell.marks else ""
    details = f" <small>{escape(cell.details)}</small>" if cell.details else ""
    return f"{cell.text}{marks}{margin}{details}{letters}"
