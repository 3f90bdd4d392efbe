"""Saving a web page or a Word document."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import IO, TYPE_CHECKING, TypeAlias

from pdcalib.errors import InputError, missing_extra
from pdcalib.tabulation.render.model import Printout

if TYPE_CHECKING:
    from pdcalib.tabulation.render.word import WordDocument

Document: TypeAlias = "str | PathLike[str] | IO[bytes]"


def save_page(page: str, path: str | PathLike[str] | None) -> str | None:
    """The page if there is no `path`. Otherwise it is written there, and None is returned."""
    if path is None:
        return page
    Path(path).write_text(page, encoding="utf-8")
    return None


@contextmanager
def word_document(path: Document, title: str, tables: list[Printout]) -> Iterator[WordDocument]:
    """An empty document, saved to `path` on exit. It is landscape if one of `tables` needs it."""
    try:
        from pdcalib.tabulation.render.word import WordDocument
    except ImportError as error:
        raise missing_extra("to_docx", "python-docx", "word") from error
    if isinstance(path, str | PathLike):
        if Path(path).suffix.lower() != ".docx":
            raise InputError(f"The name of a document ends in .docx, which {str(path)!r} does not.")
        path = str(Path(path))
    yield (document := WordDocument(title, tables))
    document.save(path)
