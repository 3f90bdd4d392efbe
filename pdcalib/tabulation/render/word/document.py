"""A Word document of publication tables. This module needs python-docx."""

from __future__ import annotations

from datetime import UTC, datetime
from io import BytesIO
from typing import Any

from docx import Document
from docx.enum.section import WD_ORIENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement, parse_xml
from docx.oxml.ns import nsdecls, qn
from docx.shared import Pt

from pdcalib.tabulation.render.model import METHODS, Printout, Section, Volume, printable
from pdcalib.tabulation.render.paging import parts_to_fit
from pdcalib.tabulation.render.word import markup
from pdcalib.tabulation.render.word.grid import column_widths, grid
from pdcalib.tabulation.render.word.markup import paragraph, run, spacing, twips

# In points: an A4 page, and the room for a table's number in the contents.
_SHORT_SIDE, _LONG_SIDE, _PAGE_MARGIN, _NUMBER = 595, 842, 42, 56
_SIZES = {1: 16, 2: 12, 3: 10}
# In points: the least and the most room for the labels.
_LABELS, _WIDEST_LABELS = 150, 220
_SPELLINGS = {"en": "en-GB", "fr": "fr-FR", "de": "de-DE", "es": "es-ES"}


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
        upright_room = _SHORT_SIDE - 2 * _PAGE_MARGIN - _LABELS
        turned = any(sum(column_widths(table)) > upright_room for table in tables)
        section = document.sections[0]
        width, height = (_LONG_SIDE, _SHORT_SIDE) if turned else (_SHORT_SIDE, _LONG_SIDE)
        section.orientation = WD_ORIENT.LANDSCAPE if turned else WD_ORIENT.PORTRAIT
        section.page_width, section.page_height = Pt(width), Pt(height)
        section.left_margin = section.right_margin = Pt(_PAGE_MARGIN)
        section.top_margin = section.bottom_margin = Pt(_PAGE_MARGIN)
        section.footer_distance = Pt(_PAGE_MARGIN / 2)
        self._room = width - 2 * _PAGE_MARGIN
        self._end = document.element.body[-1]

    def content(self) -> bytes:
        """The bytes of the document's file."""
        self._document.save(packed := BytesIO())
        return packed.getvalue()

    def add_table(self, table: Printout, level: int = 2, page: int | None = None) -> None:
        """Add the table, in parts if it is wide. With a `page`, it begins that page of a book."""
        pieces: list[str] = []
        for part, widths in parts_to_fit(table, column_widths(table), self._room - _LABELS):
            if part.title:
                pieces.append(_heading(part.title, level, None if pieces else page))
            form = markup.KEEP_WITH_NEXT + spacing(before=4 if part.title else 12, after=4)
            pieces.append(paragraph(run(table.subtitle), form))
            pieces.append(grid(part, [min(self._room - sum(widths), _WIDEST_LABELS), *widths]))
            pieces += [
                paragraph(run(note, markup.size(8)), spacing(before=0 if position else 6))
                for position, note in enumerate(part.notes)
            ]
        self._add(*pieces)

    def add_contents(self, book: Volume) -> None:
        self._number_pages(book.language.say("{title}, page", title=book.title))
        self._add(_heading(book.title, 1), _heading(book.language.say("Contents"), 2))
        self._add(*(_contents_entry(page, *entry) for page, entry in enumerate(book.contents)))

    def add_methods(self, sections: list[Section], page: int) -> None:
        self._add(_heading(METHODS, 1, page))
        for section in sections:
            self._add(_heading(section.heading, 2))
            for content in section.contents:
                if isinstance(content, Printout):
                    self.add_table(content, 3)
                else:
                    self._add(paragraph(run(content), spacing(before=4)))

    def _add(self, *pieces: str) -> None:
        """Add paragraphs and tables. The body must end with the properties of its section."""
        for element in list(parse_xml(f"<w:body {nsdecls('w')}>{''.join(pieces)}</w:body>")):
            self._end.addprevious(element)

    def _number_pages(self, words: str) -> None:
        footer = self._document.sections[0].footer.paragraphs[0]
        footer.alignment = WD_ALIGN_PARAGRAPH.RIGHT
        before, number = footer.add_run(printable(words) + " "), footer.add_run("1")
        before.font.size = number.font.size = Pt(8)
        # python-docx has no name for a field.
        before.element.addnext(field := OxmlElement("w:fldSimple", {qn("w:instr"): "PAGE"}))
        field.append(number.element)


def _heading(text: str, level: int, page: int | None = None) -> str:
    """A heading. With a `page`, it starts a new one, and has the bookmark that leads there."""
    looks = '<w:rFonts w:ascii="Arial" w:hAnsi="Arial"/>' + markup.color("000000")
    words, form = (
        run(text, looks + markup.size(_SIZES[level])),
        f'<w:pStyle w:val="Heading{level}"/>',
    )
    if page is None:
        return paragraph(words, form)
    start = f'<w:bookmarkStart w:id="{page}" w:name="page{page}"/>'
    return paragraph(f'{start}{words}<w:bookmarkEnd w:id="{page}"/>', form + "<w:pageBreakBefore/>")


def _contents_entry(page: int, name: str, subject: str) -> str:
    indent = twips(_NUMBER)
    form = f'<w:tabs><w:tab w:pos="{indent}" w:val="left"/></w:tabs>{spacing(before=3)}'
    form += f'<w:ind w:left="{indent}" w:hanging="{indent}"/>'
    runs = run(f"{name}\t", markup.BOLD + markup.color("1A56A0")) + run(subject)
    return paragraph(f'<w:hyperlink w:anchor="page{page}">{runs}</w:hyperlink>', form)
