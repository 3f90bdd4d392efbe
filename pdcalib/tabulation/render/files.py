"""Opening a Word document to write into, where python-docx may not be installed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from pdcalib.errors import missing_extra
from pdcalib.files import BinaryFile, check_suffix, write_file
from pdcalib.tabulation.render.model import Printout

if TYPE_CHECKING:
    from pdcalib.tabulation.render.word.document import WordDocument


@contextmanager
def word_document(path: BinaryFile, title: str, tables: list[Printout]) -> Iterator[WordDocument]:
    """An empty document, saved to `path` on exit. It is landscape if one of `tables` needs it."""
    try:
        from pdcalib.tabulation.render.word.document import WordDocument
    except ImportError as error:
        raise missing_extra("to_docx", "python-docx", "word") from error
    check_suffix(path, "document", ".docx")
    yield (document := WordDocument(title, tables))
    write_file(path, document.content())
