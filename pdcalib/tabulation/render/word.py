"""A Word document of publication tables. This module needs python-docx."""

from __future__ import annotations

from datetime import UTC, datetime
from io import BytesIO
from typing import Any

from docx import Document
from docx.enum.section import WD_ORIENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Pt, RGBColor

from pdcalib.tabulation.render.model import METHODS, Cell, Line, Printout, Volume, printable
from pdcalib.tabulation.render.paging import parts_to_fit

# In points: an A4 page, and the room for a table's number in the contents.
_SHORT_SIDE, _LONG_SIDE, _PAGE_MARGIN, _NUMBER = 595, 842, 42, 56
_SIZES = {1: 16, 2: 12, 3: 10}
_BLACK, _LINK = RGBColor(0, 0, 0), RGBColor(0x1A, 0x56, 0xA0)
# In points: the least and the most room for the labels, and one step of indent.
LABELS, _WIDEST_LABELS, _INDENT = 150, 220, 9
# In points: a character, a cell's padding and the narrowest column. The last is in characters.
_CHARACTER, _PADDING, _NARROWEST, _LONGEST_WORD = 5.2, 12, 46, 16
_SPELLINGS = {"en": "en-GB", "fr": "fr-FR", "de": "de-DE", "es": "es-ES"}
# A table of up to this many lines is not broken across pages.
_SHORT_TABLE = 12
_GREY = RGBColor(0x66, 0x66, 0x66)


class WordDocument:
    def __init__(self, title: str, tables: list[Printout]) -> None:
        self._document = document = Document()
        about = document.core_properties
        about.author = about.comments = ""
        about.title, about.last_modified_by = printable(title)[:255], ""
        about.created = about.modified = datetime.now(UTC).replace(microsecond=0)
        about.language = code = tables[0].language.code
        for spelling in document.styles.element.iter(qn("w:lang")):
            spelling.set(qn("w:val"), _SPELLINGS[code])
        normal: Any = document.styles["Normal"]
        normal.font.name, normal.font.size = "Arial", Pt(9)
        normal.paragraph_format.space_after, normal.paragraph_format.line_spacing = Pt(2), 1
        widest = LABELS + max(sum(column_widths(table)) for table in tables)
        turned, section = widest > _SHORT_SIDE - 2 * _PAGE_MARGIN, document.sections[0]
        width, height = (_LONG_SIDE, _SHORT_SIDE) if turned else (_SHORT_SIDE, _LONG_SIDE)
        section.orientation = WD_ORIENT.LANDSCAPE if turned else WD_ORIENT.PORTRAIT
        section.page_width, section.page_height = Pt(width), Pt(height)
        section.left_margin = section.right_margin = Pt(_PAGE_MARGIN)
        section.top_margin = section.bottom_margin = Pt(_PAGE_MARGIN)
        section.footer_distance = Pt(_PAGE_MARGIN / 2)
        self._room = width - 2 * _PAGE_MARGIN

    def content(self) -> bytes:
        """The bytes of the document's file."""
        self._document.save(packed := BytesIO())
        return packed.getvalue()

    def add_table(self, table: Printout, level: int = 2) -> Any:
        """Add the table, in parts if it is wide. Return its first heading, or None if untitled."""
        headings: list[Any] = []
        for part, widths in parts_to_fit(table, column_widths(table), self._room - LABELS):
            if part.title:
                headings.append(self._add_heading(part.title, level))
            subtitle = self._document.add_paragraph(printable(table.subtitle)).paragraph_format
            subtitle.keep_with_next = True
            subtitle.space_before, subtitle.space_after = Pt(4 if part.title else 12), Pt(4)
            add_grid(self._document, part, [min(self._room - sum(widths), _WIDEST_LABELS), *widths])
            for position, note in enumerate(part.notes):
                write_run(paragraph := self._document.add_paragraph(), note, size=8)
                paragraph.paragraph_format.space_before = Pt(0 if position else 6)
        return headings[0] if headings else None

    def add_book(self, book: Volume) -> None:
        self._number_pages(book.language.say("{title}, page", title=book.title))
        self._add_heading(book.title, 1)
        self._add_heading(book.language.say("Contents"), 2)
        for place, (name, subject) in enumerate(book.contents):
            self._add_contents_entry(place, name, subject)
        for place, table in enumerate(book.tables):
            _begin_page(self.add_table(table), place)
        _begin_page(self._add_heading(METHODS, 1), len(book.tables))
        for section in book.methods:
            self._add_heading(section.heading, 2)
            for content in section.contents:
                if isinstance(content, Printout):
                    self.add_table(content, 3)
                else:
                    paragraph = self._document.add_paragraph(printable(content))
                    paragraph.paragraph_format.space_before = Pt(4)

    def _add_heading(self, text: str, level: int) -> Any:
        heading = self._document.add_heading(level=level)
        run = write_run(heading, text, size=_SIZES[level])
        run.font.name, run.font.color.rgb = "Arial", _BLACK
        return heading

    def _add_contents_entry(self, place: int, name: str, subject: str) -> None:
        paragraph = self._document.add_paragraph()
        form = paragraph.paragraph_format
        form.left_indent, form.first_line_indent = Pt(_NUMBER), -Pt(_NUMBER)
        form.space_before = Pt(3)
        form.tab_stops.add_tab_stop(Pt(_NUMBER))
        write_run(paragraph, f"{name}\t", bold=True).font.color.rgb = _LINK
        write_run(paragraph, subject)
        # python-docx has no names for links, bookmarks and fields.
        link = OxmlElement("w:hyperlink", {qn("w:anchor"): f"page{place}"})
        link.extend([run.element for run in paragraph.runs])
        paragraph._p.append(link)  # noqa: SLF001

    def _number_pages(self, words: str) -> None:
        footer = self._document.sections[0].footer.paragraphs[0]
        footer.alignment = WD_ALIGN_PARAGRAPH.RIGHT
        write_run(footer, f"{words} ", size=8)
        field = OxmlElement("w:fldSimple", {qn("w:instr"): "PAGE"})
        field.append(write_run(footer, "1", size=8).element)
        footer._p.append(field)  # noqa: SLF001


def _begin_page(heading: Any, place: int) -> None:
    """Start a new page at the heading, with a bookmark that the contents link to."""
    heading.paragraph_format.page_break_before = True
    known_as, run = {qn("w:id"): str(place)}, heading.runs[0].element
    run.addprevious(OxmlElement("w:bookmarkStart", known_as | {qn("w:name"): f"page{place}"}))
    run.addnext(OxmlElement("w:bookmarkEnd", known_as))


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


def add_grid(document: Any, table: Printout, widths: list[float]) -> None:
    grid = document.add_table(0, len(widths))
    grid.autofit = False
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = Pt(width)
    head = [_add_row(grid, ruled=not n, repeats=True) for n in range(table.depth)]
    for header in table.headers():
        cell = head[header.row + header.height - 1][header.column + 1]
        if header.width > 1:
            cell = cell.merge(head[header.row][header.column + header.width])
        paragraph = cell.paragraphs[0]
        paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT if header.last else WD_ALIGN_PARAGRAPH.CENTER
        write_run(paragraph, header.text + f"\n({header.letter})" * bool(header.letter), bold=True)
    breaks = table.breaks
    for position, line in enumerate(table.lines):
        cells = _add_row(grid, ruled=not position or position in breaks, repeats=False)
        _write_line(cells, line, inline=table.inline)
        # Neither a heading nor a base stands alone at the edge of a page.
        bases_follow = position + 1 < len(table.lines) and table.lines[position + 1].kind == "base"
        is_held = len(table.lines) <= _SHORT_TABLE and position + 1 < len(table.lines)
        is_held |= bases_follow or not any(cell.stand_in() is None for cell in line.cells)
        cells[0].paragraphs[0].paragraph_format.keep_with_next = is_held
    _draw_rule(grid.rows[-1].cells, "bottom")


def _add_row(grid: Any, *, ruled: bool, repeats: bool) -> Any:
    """The cells of a new row. A row that `repeats` stands at the top of every page."""
    row = grid.add_row()
    # python-docx has no names for these properties.
    properties = row._tr.get_or_add_trPr()  # noqa: SLF001
    for name in ["w:cantSplit", *["w:tblHeader"] * repeats]:
        properties.append(OxmlElement(name))
    cells = row.cells
    if ruled:
        _draw_rule(cells, "top")
    for cell in cells if repeats else ():
        cell.paragraphs[0].paragraph_format.keep_with_next = True
    return cells


def _draw_rule(cells: Any, side: str) -> None:
    for element in dict.fromkeys(cell._tc for cell in cells):  # noqa: SLF001
        properties = element.get_or_add_tcPr()
        if (borders := properties.find(qn("w:tcBorders"))) is None:
            properties.append(borders := OxmlElement("w:tcBorders"))
        line = {qn("w:val"): "single", qn("w:sz"): "4", qn("w:color"): "888888"}
        borders.append(OxmlElement(f"w:{side}", line))


def _write_line(cells: Any, line: Line, *, inline: bool) -> None:
    """Write a line into a row. One without figures spans the table, so that a question fits."""
    label = (cells[0] if line.cells else cells[0].merge(cells[-1])).paragraphs[0]
    label.paragraph_format.left_indent = Pt(_INDENT * line.indent)
    italic = line.kind == "base"
    write_run(label, line.label, bold=line.is_bold, italic=italic)
    for cell, figure in zip(cells[1:], line.cells, strict=False):
        _write_figure(cell.paragraphs[0], figure, italic=italic, inline=inline)


def _write_figure(paragraph: Any, cell: Cell, *, italic: bool, inline: bool) -> None:
    paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
    if inline or cell.stand_in() is not None:
        write_run(paragraph, cell.one_line(), bold=cell.strong, italic=italic)
        return
    write_run(paragraph, cell.text + cell.marks, bold=cell.strong, italic=italic)
    for text in filter(None, [cell.margin_text, cell.details]):
        write_run(paragraph, "\n" + text, size=7).font.color.rgb = _GREY
    if cell.letters:
        write_run(paragraph, "\n" + cell.letters, size=7, bold=True)


def write_run(
    paragraph: Any,
    text: str,
    *,
    size: float | None = None,
    bold: bool = False,
    italic: bool = False,
) -> Any:
    run = paragraph.add_run(printable(text))
    run.bold, run.italic = bold or None, italic or None
    if size is not None:
        run.font.size = Pt(size)
    return run
