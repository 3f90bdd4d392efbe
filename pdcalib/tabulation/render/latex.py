"""A publication table as LaTeX with booktabs. All text is escaped here."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace

from pdcalib.tabulation.render.model import Cell, Line, Printout, printable
from pdcalib.tabulation.render.paging import parts_to_fit

_MATHS = {"±": "pm", "×": "times", "≤": "leq", "≥": "geq", "▲": "uparrow", "▼": "downarrow"}
_ESCAPES = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "#$%&_{}"},
        # After the end of a row, the first three would be read as its options.
        **{sign: f"{{{sign}}}" for sign in "[]*"},
        **{sign: f"\\ensuremath{{\\{name}}}" for sign, name in _MATHS.items()},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "`": r"\textasciigrave{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"{\ttfamily\char34}",
        "\N{MINUS SIGN}": r"\ensuremath{-}",
        "\N{NO-BREAK SPACE}": "~",
        "\N{NARROW NO-BREAK SPACE}": r"\,",
        "\N{THIN SPACE}": r"\,",
        **dict.fromkeys("\t\r\n\x7f", " "),
    }
)
_LIGATURE = re.compile(r"([-',])(?=\1)")
# In characters: the widest table in small type, and in the size of footnotes. The second may reach
# into the margins of a page, which is better than a table in parts.
_NARROW, _PAGE = 72, 104
# In characters: a column's padding, the most room that labels claim, and an unbroken heading.
_PADDING, _WIDEST_LABELS, _SHORT_HEADING = 2, 24, 10
_EM_PER_CHARACTER, _SMALLER = 0.52, 0.8
# A table with more rows than this may not fit on a page.
_MOST_FLOATING = 40


def escape(text: str) -> str:
    return _LIGATURE.sub(r"\1{}", printable(text).translate(_ESCAPES))


def table_latex(table: Printout, *, embedded: bool = False) -> str:
    """The table, in parts if it is wide, and as a longtable if it is long.

    One that is `embedded` in a notebook has no float and no caption, since Quarto adds its own.
    """
    labels = min(max(len(line.label) + 2 * line.indent for line in table.lines), _WIDEST_LABELS)
    if sum(_column_widths(table)) > _PAGE - labels:
        table = replace(table, inline=False)
    parts = parts_to_fit(table, _column_widths(table), _PAGE - labels)
    return "\n".join(
        _part(part, widths, embedded=embedded, has_caption=not (number or embedded))
        for number, (part, widths) in enumerate(parts)
    )


def _column_widths(table: Printout) -> list[float]:
    """Each column's width in characters. It breaks no figure, and no word of a heading."""
    headings = (path[-1] for path in table.columns)
    words = ([text] if len(text) <= _SHORT_HEADING else text.split(" ") for text in headings)
    widths = [1.05 * max(map(len, of_heading)) for of_heading in words]
    for line in table.lines:
        for column, cell in enumerate(line.cells):
            figure, *smaller = _texts(cell, inline=table.inline)
            widths[column] = max(widths[column], len(figure), *(_SMALLER * len(s) for s in smaller))
    return [width + _PADDING for width in widths]


def _texts(cell: Cell, *, inline: bool) -> list[str]:
    """The figure, and then what stands below it in smaller type."""
    if inline or cell.stand_in() is not None:
        return [cell.one_line()]
    return [cell.text + cell.marks, *filter(None, [cell.margin_text, cell.details, cell.letters])]


def _ems(characters: float) -> str:
    return f"{characters * _EM_PER_CHARACTER:.1f}em"


def _part(table: Printout, widths: list[float], *, embedded: bool, has_caption: bool) -> str:
    """One tabular or longtable."""
    longest = max(len(line.label) + 2 * line.indent for line in table.lines)
    room = min(longest, max(_NARROW - sum(widths), _WIDEST_LABELS, 0.9 * _PAGE - sum(widths)))
    size = r"\small" if room + sum(widths) <= _NARROW else r"\footnotesize"
    rows = [row for line in table.lines for row in _rows(line, room, widths, inline=table.inline)]
    head, columns = [r"\toprule", *_head(table, widths), r"\midrule"], f"{{l{'r' * len(widths)}}}"
    caption = rf"\caption{{{escape(table.title)}}}" if table.title and has_caption else ""
    title = "" if has_caption else _styled(escape(table.title), bold=True, italic=False)
    above = [words for words in (title, escape(table.subtitle)) if words]
    notes = [r"\footnotesize\raggedright", *(rf"{escape(note)}\par" for note in table.notes)]
    setup = rf"{size}\setlength{{\tabcolsep}}{{4pt}}"
    if not embedded and len(rows) <= _MOST_FLOATING:
        lines = [r"\begin{table}[htbp]", rf"\centering{setup}", caption]
        lines += [rf"{words}\par\smallskip" for words in above]
        lines += [r"\makebox[\linewidth]{%", rf"\begin{{tabular}}{columns}", *head, *rows]
        lines += [r"\bottomrule", r"\end{tabular}}\par\smallskip", *notes, r"\end{table}"]
    else:
        centred = r"\setlength{\LTleft}{0pt plus 1fil minus 1fil}\setlength{\LTright}{\LTleft}"
        lines = [rf"\begingroup{setup}", centred, rf"\begin{{longtable}}{columns}"]
        lines += [caption and rf"{caption}\\", *(_over_all(words, len(widths)) for words in above)]
        lines += [*head, r"\endfirsthead", *head, r"\endhead", r"\bottomrule", r"\endfoot", *rows]
        lines += [r"\end{longtable}", *notes, r"\endgroup"]
    return "\n".join(filter(None, lines)) + "\n"


def _over_all(escaped: str, columns: int) -> str:
    """A row of text as wide as the page, which does not widen the table."""
    box = rf"\makebox[0pt]{{\parbox{{\linewidth}}{{\centering {escaped}}}}}"
    return rf"\multicolumn{{{columns + 1}}}{{c}}{{{box}}} \\[1ex]"


def _head(table: Printout, widths: list[float]) -> Iterator[str]:
    headers = sorted(table.headers, key=lambda header: header.column)
    for row in range(table.depth):
        cells, rules = [""], []
        for header in (h for h in headers if h.row <= row < h.row + h.height):
            # A heading that is several rows high stands in the last of them.
            words = header.lettered_text if row == header.row + header.height - 1 else ""
            text, room = escape(words), sum(widths[header.column :][: header.width]) - _PADDING
            if len(words) > room and " " in words:
                side = r"\raggedleft" if header.last else r"\centering"
                text = rf"\parbox[b]{{{_ems(room + 1)}}}{{{side} {text}}}"
            if not header.last:
                first = header.column + 2
                text = rf"\multicolumn{{{header.width}}}{{c}}{{{text}}}"
                rules.append(rf"\cmidrule(lr){{{first}-{first + header.width - 1}}}")
            cells.append(text)
        yield " & ".join(cells) + r" \\" + "".join(rules)


def _rows(line: Line, room: float, widths: list[float], *, inline: bool) -> Iterator[str]:
    """A row for the line's figures, and further ones for what stands below them."""
    label = _styled(escape(line.label), bold=line.is_bold, italic=line.kind == "base")
    room = room if line.cells else room + sum(widths)
    if len(line.label) + 2 * line.indent > room:
        label = rf"\parbox[b]{{{_ems(room - 2 * line.indent)}}}{{\raggedright {label}\strut}}"
    label = r"\quad " * line.indent + label
    if not line.cells:
        yield rf"\multicolumn{{{len(widths) + 1}}}{{l}}{{{label}}} \\*"
        return
    texts = [_texts(cell, inline=inline) for cell in line.cells]
    figures = (
        _styled(_signed(of_cell[0]), bold=cell.strong, italic=line.kind == "base")
        for cell, of_cell in zip(line.cells, texts, strict=True)
    )
    depth = max(map(len, texts))
    yield " & ".join([label, *figures]) + (r" \\*[-2pt]" if depth > 1 else r" \\")
    for level in range(1, depth):
        below = (rf"{{\scriptsize {_signed(t[level])}}}" if t[level:] else "" for t in texts)
        yield " & ".join(["", *below]) + (r" \\*[-2pt]" if level + 1 < depth else r" \\")


def _signed(figure: str) -> str:
    return escape(figure.replace("-", "\N{MINUS SIGN}"))


def _styled(escaped: str, *, bold: bool, italic: bool) -> str:
    command = r"\textbf" if bold else r"\textit" if italic else ""
    return f"{command}{{{escaped}}}" if command and escaped else escaped
