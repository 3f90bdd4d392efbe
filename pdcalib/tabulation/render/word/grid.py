"""The grid of a publication table as WordprocessingML."""

from __future__ import annotations

from collections.abc import Iterator

from pdcalib.tabulation.render.model import Cell, Line, Printout
from pdcalib.tabulation.render.word.markup import (
    BOLD,
    ITALIC,
    KEEP_WITH_NEXT,
    aligned,
    color,
    paragraph,
    run,
    size,
    twips,
)

# In points: a step of indent, a character, a cell's padding and the narrowest column.
_INDENT, _CHARACTER, _PADDING, _NARROWEST = 9, 5.2, 12, 46
# In characters.
_LONGEST_WORD = 16
# A table of up to this many lines is not broken across pages.
_SHORT_TABLE = 12

_FIXED_LAYOUT = (
    '<w:tblPr><w:tblW w:type="auto" w:w="0"/><w:tblLayout w:type="fixed"/><w:tblLook '
    'w:firstColumn="1" w:firstRow="1" w:lastColumn="0" w:lastRow="0" w:noHBand="0" w:noVBand="1" '
    'w:val="04A0"/></w:tblPr>'
)
_ABOVE, _BELOW = (
    f'<w:{side} w:val="single" w:sz="4" w:color="888888"/>' for side in ("top", "bottom")
)
_SMALL_GREY, _SMALL_BOLD, _RIGHT = color("666666") + size(7), BOLD + size(7), aligned("right")


def column_widths(table: Printout) -> list[float]:
    """Each column's width in points. It breaks no figure, and only very long words of headings."""
    longest_words = [max(map(len, headings[-1].split()), default=0) for headings in table.columns]
    lengths = [1.1 * min(length, _LONGEST_WORD) for length in longest_words]
    for line in table.lines:
        for column, cell in enumerate(line.cells):
            figure = cell.one_line() if table.inline else cell.stand_in() or cell.text + cell.marks
            small = max(min(len(cell.details), 20), len(cell.margin_text))
            lengths[column] = max(lengths[column], len(figure), 0.7 * small)
    return [max(_CHARACTER * length + _PADDING, _NARROWEST) for length in lengths]


def grid(table: Printout, points: list[float]) -> str:
    """The table without its titles and notes. `points` are the widths, that of the labels first."""
    widths = list(map(twips, points))
    columns = "".join(f'<w:gridCol w:w="{width}"/>' for width in widths)
    rows = "".join([*_head_rows(table, widths), *_line_rows(table, widths)])
    return f"<w:tbl>{_FIXED_LAYOUT}<w:tblGrid>{columns}</w:tblGrid>{rows}</w:tbl>"


def _cell(content: str, widths: list[int], rules: str) -> str:
    """A cell over the columns that have these widths."""
    span = f'<w:gridSpan w:val="{len(widths)}"/>' if len(widths) > 1 else ""
    borders = f"<w:tcBorders>{rules}</w:tcBorders>" if rules else ""
    form = f'<w:tcW w:type="dxa" w:w="{sum(widths)}"/>{span}{borders}'
    return f"<w:tc><w:tcPr>{form}</w:tcPr>{content}</w:tc>"


def _head_rows(table: Printout, widths: list[int]) -> Iterator[str]:
    """The rows of headings, which stand at the top of every page."""
    headers = {(h.row + h.height - 1, h.column + 1): h for h in table.headers}
    for row in range(table.depth):
        yield "<w:tr><w:trPr><w:cantSplit/><w:tblHeader/></w:trPr>"
        column = 0
        while column < len(widths):
            content, span = paragraph("", KEEP_WITH_NEXT), 1
            if (header := headers.get((row, column))) is not None:
                text = header.text + f"\n({header.letter})" * bool(header.letter)
                form = KEEP_WITH_NEXT + (_RIGHT if header.last else aligned("center"))
                content, span = paragraph(run(text, BOLD), form), header.width
            yield _cell(content, widths[column : column + span], "" if row else _ABOVE)
            column += span
        yield "</w:tr>"


def _line_rows(table: Printout, widths: list[int]) -> Iterator[str]:
    """A row for each line. One without figures spans the table, so that a question fits."""
    breaks = {0, *table.breaks}
    for position, line in enumerate(table.lines):
        rules = _ABOVE * (position in breaks) + _BELOW * (position + 1 == len(table.lines))
        italic = ITALIC * (line.kind == "base")
        form = KEEP_WITH_NEXT if _is_held(table.lines, position) else '<w:keepNext w:val="0"/>'
        form += f'<w:ind w:left="{twips(_INDENT * line.indent)}"/>'
        label = paragraph(run(line.label, BOLD * line.is_bold + italic), form)
        yield "<w:tr><w:trPr><w:cantSplit/></w:trPr>"
        yield _cell(label, widths[:1] if line.cells else widths, rules)
        for cell, width in zip(line.cells, widths[1:], strict=False):
            runs = _figure_runs(cell, BOLD * cell.strong + italic, inline=table.inline)
            yield _cell(paragraph(runs, _RIGHT), [width], rules)
        yield "</w:tr>"


def _is_held(lines: list[Line], position: int) -> bool:
    """Whether a line stays with the next, so that no heading or base is alone at a page's edge."""
    if position + 1 < len(lines) and (
        len(lines) <= _SHORT_TABLE or lines[position + 1].kind == "base"
    ):
        return True
    return not any(cell.stand_in() is None for cell in lines[position].cells)


def _figure_runs(cell: Cell, looks: str, *, inline: bool) -> str:
    if inline or cell.stand_in() is not None:
        return run(cell.one_line(), looks)
    runs = run(cell.text + cell.marks, looks)
    for text in filter(None, [cell.margin_text, cell.details]):
        runs += run("\n" + text, _SMALL_GREY)
    return runs + run("\n" + cell.letters, _SMALL_BOLD) if cell.letters else runs
