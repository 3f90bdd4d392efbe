"""Several publication tables as one report."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

from pdcalib.arguments import forms
from pdcalib.arguments.calls import checked_constructor
from pdcalib.errors import InputError, plural
from pdcalib.files import BinaryFile, TextFile, save_page
from pdcalib.parallel import Workers
from pdcalib.tabulation.book.methods import methods_sections
from pdcalib.tabulation.render.excel.layout import book_sheets
from pdcalib.tabulation.render.excel.workbook import Destination, workbook_at
from pdcalib.tabulation.render.files import word_document
from pdcalib.tabulation.render.html import book_fragment, book_page
from pdcalib.tabulation.render.model import Section, Volume
from pdcalib.tabulation.render.text import book_text
from pdcalib.tabulation.tabulate.result import PublicationTable, parts_of
from pdcalib.tabulation.tabulate.wording import paragraphs


@checked_constructor(tables=forms.ANYTHING)
class Book:
    """A report: contents with links, the numbered tables, and a page on methods.

    That page is written from the fits that the tables were given as `weight=`. It has their steps
    and targets, Kish's design effect, and the margin of error of each column of the banners.
    It is in English, and the rest of the book is in the language of the first table.

    A book that takes over two seconds to write shows a progress bar in terminals and notebooks.
    With `progress=True`, in any of its methods, it does so anywhere, and with `False` nowhere.

    Parameters
    ----------
    tables : list of PublicationTable
        In the order in which they are numbered.
    title : str
        Printed above the contents.
    notes : str or list of str, optional
        Paragraphs that open the page on methods, such as who was asked, how and when.

    Examples
    --------
    >>> import pdcalib
    >>> df = pdcalib.datasets.town().persons
    >>> tables = [df.calib.tabulate(question, "sex") for question in ["tenure", "race"]]
    >>> pdcalib.Book(tables, title="The town")
    Book 'The town' of 2 tables
    """

    def __init__(
        self,
        tables: Iterable[PublicationTable],
        *,
        title: str = "Tables",
        notes: str | Sequence[str] | None = None,
    ) -> None:
        listed = list(tables) if isinstance(tables, Iterable) else [tables]
        if not listed or not all(isinstance(table, PublicationTable) for table in listed):
            raise InputError("Book takes a list of one or more tables from tabulate or describe.")
        printouts, sources = zip(*map(parts_of, listed), strict=True)
        language, numbered = printouts[0].language, []
        for number, printout in enumerate(printouts, 1):
            heading = language.say("Table {number}", number=number)
            heading += f". {printout.title}" * bool(printout.title)
            numbered.append(replace(printout, title=heading))
        opening = paragraphs(notes)
        sections = [Section("The survey", [*opening])] if opening else []
        subjects = [printout.subject for printout in printouts]
        title = language.say(title) if title == "Tables" else title
        sections += methods_sections(sources)
        self._volume = Volume(title, subjects, numbered, sections, language)

    def to_html(self, path: TextFile | None = None, *, progress: bool | None = None) -> str | None:
        """Write one self-contained page, or return it as text if there is no `path`.

        `path` is the name of a file, or a buffer. If the write fails, an existing file stays whole.
        `progress` says whether a write of over two seconds shows a bar.

        Examples
        --------
        >>> import pdcalib
        >>> table = pdcalib.datasets.town().persons.calib.tabulate("tenure", "sex")
        >>> pdcalib.Book([table], title="The town").to_html("report.html")
        """
        book = self._volume
        with Workers(progress=progress).writing(len(book.tables)) as advance:
            return save_page(book_page(book, advance), path)

    def to_excel(self, path: Destination, *, progress: bool | None = None) -> None:
        """Write a workbook to `path`, with a sheet for each table. This needs the extra `excel`.

        `path` is the name of a file, a binary buffer or a `pd.ExcelWriter`, whose `if_sheet_exists`
        is obeyed. If the write to a named file fails, an existing file stays whole.
        `progress` says whether a write of over two seconds shows a bar.

        Examples
        --------
        >>> import pdcalib
        >>> table = pdcalib.datasets.town().persons.calib.tabulate("tenure", "sex")
        >>> pdcalib.Book([table], title="The town").to_excel("report.xlsx")
        """
        book = self._volume
        titles = [book.language.say("Contents"), *(name for name, _ in book.contents)]
        bar = Workers(progress=progress).writing(len(titles))
        with bar as advance, workbook_at(path) as workbook:
            names = [workbook.add(None, title) for title in titles]
            for name, sheet in zip(names, book_sheets(book, names), strict=True):
                workbook.fill(name, sheet)
                advance()

    def to_docx(self, path: BinaryFile, *, progress: bool | None = None) -> None:
        """Write a Word document to `path`, with a page for each table. It needs the extra `word`.

        `path` is the name of a file, or a binary buffer. If the write fails, an existing file stays
        whole.
        `progress` says whether a write of over two seconds shows a bar.

        Examples
        --------
        >>> import pdcalib
        >>> table = pdcalib.datasets.town().persons.calib.tabulate("tenure", "sex")
        >>> pdcalib.Book([table], title="The town").to_docx("report.docx")
        """
        book = self._volume
        bar = Workers(progress=progress).writing(len(book.tables))
        with bar as advance, word_document(path, book.title, book.tables) as document:
            document.add_contents(book)
            for page, table in enumerate(book.tables):
                document.add_table(table, page=page)
                advance()
            document.add_methods(book.methods, len(book.tables))

    def __repr__(self) -> str:
        return f"Book {self._volume.title!r} of {plural(len(self._volume.tables), 'table')}"

    def __str__(self) -> str:
        return book_text(self._volume)

    def _repr_html_(self) -> str:
        return book_fragment(self._volume)
