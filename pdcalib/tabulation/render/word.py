"""A Word document of publication tables. This module needs python-docx."""

from __future__ import annotations

from typing import IO, Any

from docx import Document
from docx.enum.section import WD_ORIENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Pt, RGBColor

from pdcalib.tabulation.render.model import CONTENTS, METHODS, Printout, Volume, printable
from pdcalib.tabulation.render.word_table import (
    LABELS,
    add_grid,
    column_widths,
    parts_to_fit,
    write_run,
)

# In points: an A4 page, and the room for a table's number in the contents.
_SHORT_SIDE, _LONG_SIDE, _PAGE_MARGIN, _NUMBER = 595, 842, 42, 56
_SIZES = {1: 16, 2: 12, 3: 10}
_BLACK, _LINK = RGBColor(0, 0, 0), RGBColor(0x1A, 0x56, 0xA0)


class WordDocument:
    def __init__(self, title: str, tables: list[Printout]) -> None:
        self._document = document = Document()
        about = document.core_properties
        about.author = about.comments = ""
        about.title = printable(title)[:255]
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

    def save(self, path: str | IO[bytes]) -> None:
        self._document.save(path)

    def add_table(self, table: Printout, level: int = 2) -> Any:
        """Its first heading is returned, if it has a title."""
        headings: list[Any] = []
        for part, widths in parts_to_fit(table, self._room):
            if table.title:
                headings.append(self._heading(table.title + " (continued)" * bool(headings), level))
            subtitle = self._document.add_paragraph(printable(table.subtitle)).paragraph_format
            subtitle.keep_with_next = True
            subtitle.space_before = subtitle.space_after = Pt(4)
            add_grid(self._document, part, widths)
            for position, note in enumerate(table.notes):
                write_run(paragraph := self._document.add_paragraph(), note, size=8)
                paragraph.paragraph_format.space_before = Pt(0 if position else 6)
        return headings[0] if headings else None

    def add_book(self, book: Volume) -> None:
        self._number_pages(book.title)
        self._heading(book.title, 1)
        self._heading(CONTENTS, 2)
        for place, (name, subject) in enumerate(book.contents):
            self._entry(place, name, subject)
        for place, table in enumerate(book.tables):
            _begin_page(self.add_table(table), place)
        _begin_page(self._heading(METHODS, 1), len(book.tables))
        for section in book.methods:
            self._heading(section.heading, 2)
            for own in section.contents:
                if isinstance(own, Printout):
                    self.add_table(own, 3)
                else:
                    self._document.add_paragraph(printable(own)).paragraph_format.space_before = Pt(
                        4
                    )

    def _heading(self, text: str, level: int) -> Any:
        run = write_run(
            heading := self._document.add_heading(level=level), text, size=_SIZES[level]
        )
        run.font.name, run.font.color.rgb = "Arial", _BLACK
        return heading

    def _entry(self, place: int, name: str, subject: str) -> None:
        paragraph = self._document.add_paragraph()
        form = paragraph.paragraph_format
        form.left_indent, form.first_line_indent, form.space_before = (
            Pt(_NUMBER),
            -Pt(_NUMBER),
            Pt(3),
        )
        form.tab_stops.add_tab_stop(Pt(_NUMBER))
        write_run(paragraph, f"{name}\t", bold=True).font.color.rgb = _LINK
        write_run(paragraph, subject)
        # python-docx has no names for links, bookmarks and fields.
        link = OxmlElement("w:hyperlink", {qn("w:anchor"): f"page{place}"})
        link.extend([run.element for run in paragraph.runs])
        paragraph._p.append(link)  # noqa: SLF001

    def _number_pages(self, title: str) -> None:
        footer = self._document.sections[0].footer.paragraphs[0]
        footer.alignment = WD_ALIGN_PARAGRAPH.RIGHT
        write_run(footer, f"{title}, page ", size=8)
        field = OxmlElement("w:fldSimple", {qn("w:instr"): "PAGE"})
        field.append(write_run(footer, "1", size=8).element)
        footer._p.append(field)  # noqa: SLF001


def _begin_page(heading: Any, place: int) -> None:
    heading.paragraph_format.page_break_before = True
    known_as, run = {qn("w:id"): str(place)}, heading.runs[0].element
    run.addprevious(OxmlElement("w:bookmarkStart", known_as | {qn("w:name"): f"page{place}"}))
    run.addnext(OxmlElement("w:bookmarkEnd", known_as))
