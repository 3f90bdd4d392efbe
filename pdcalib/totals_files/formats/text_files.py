"""A text file as a grid, whatever its encoding and its separator."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Callable, Hashable, Iterable, Iterator
from itertools import islice

from pdcalib.errors import InputError
from pdcalib.totals_files.cells.grids import INVISIBLE, CellGrid, cells_of, tidied
from pdcalib.totals_files.clues import Clues

_SEPARATORS = ",;\t|"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [*(f"cp{n}" for n in (1252, 1250, 1251, *range(1253, 1259), 874)), "mac_roman"]
_CODE_PAGES += [f"cp{n}" for n in (850, 866, 932, 936, 949, 950)]
_LINES_SAMPLED, _SAMPLE = 300, 100_000
# How each begins, and the lines that read it. Under pandas 3, pyjstat needs every `index` given.
_OTHER_FORMATS = {
    "PC-Axis": (
        r"\s*(CHARSET|AXIS-VERSION|CODEPAGE|MATRIX|LANGUAGE|CREATION-DATE|DECIMALS) ?=[^\n]*;",
        '  from pyaxis import pyaxis\n  table = pyaxis.parse(path, encoding="latin-1")["DATA"]',
    ),
    "JSON-stat": (
        r'\s*\{.*"(dimension|class|value)"\s*:',
        "  import json; from pathlib import Path; from pyjstat import pyjstat\n"
        "  table = pyjstat.Dataset(json.loads(Path(path).read_bytes(), object_hook=lambda d: "
        '{"index": list(d["label"]), **d} if type(d.get("label")) is dict else d))'
        '.write("dataframe")',
    ),
}


def read_text(
    content: bytes | str, encoding: str | None, sep: str | None, clues: Clues
) -> CellGrid:
    """The file as a grid. The frame's names and labels help to guess code page and separator."""
    text, garbled = (
        (content, False)
        if isinstance(content, str)
        else _decoded(content, encoding, clues.spellings)
    )
    for name, (opening, lines) in _OTHER_FORMATS.items():
        if re.match(opening, text.lstrip(INVISIBLE)[:_SAMPLE], re.DOTALL):
            raise InputError(
                f"The file is {name}. Read it as follows, and pass the table.\n{lines}"
            )
    if re.match(r"\s*(%PDF|<(!doctype|html|\?xml|table)\b)", text, re.IGNORECASE):
        raise InputError(
            "The file is a web page, XML or PDF, whatever its name says. Save its table as CSV or "
            "as a workbook, or pass the frame that pd.read_html gives."
        )
    for mark in INVISIBLE:
        text = text.replace(mark, "")
    rows = _parsed(text, sep, lambda cell: bool(clues.names_in(cell)))
    cells, fields = cells_of(rows, tidied if '="' in text else str.strip)
    return CellGrid(cells, fields=fields, garbled=garbled)


def _decoded(
    content: bytes, encoding: str | None, spellings: Callable[[], Iterable[str]]
) -> tuple[str, bool]:
    """The text, in Unicode or the code page that shows most `spellings`; and whether none did."""
    marked = (name for mark, name in _MARKS.items() if content.startswith(mark))
    known = encoding or next(marked, "")
    if not known and content[:200].count(0) > len(content[:200]) / 10:
        known = "utf-16-be" if content[:200:2].count(0) > content[1:200:2].count(0) else "utf-16-le"
    try:
        return content.decode(known or "utf-8"), False
    except LookupError:
        raise InputError(f"encoding={encoding!r} is not known.") from None
    except UnicodeError as error:
        if known:
            raise InputError(f"The file is not {known} text: {error}. Pass encoding=.") from None
    words = [word.casefold() for word in spellings() if not word.isascii()][:500]

    def matches(page: str) -> int:
        sample = content[:200_000].decode(page, "replace").casefold()
        return sum(word in sample for word in words)

    page = max(_CODE_PAGES, key=matches)
    return content.decode(page, "replace"), not matches(page)


def _parsed(text: str, sep: str | None, is_name: Callable[[Hashable], bool]) -> Iterator[list[str]]:
    if stated := re.match(r'"?sep=(.)"?[,;]*(?=[\r\n])', text):
        sep, text = sep or stated[1], text[stated.end() :]
    if sep is not None and len(sep) != 1:
        raise InputError(f"sep={sep!r} must be one character.")

    def split(mark: str, lines: str) -> Iterator[list[str]]:
        buffer = io.StringIO(lines, newline="")
        try:
            yield from csv.reader(buffer, delimiter=mark, skipinitialspace=True)
        except csv.Error as error:
            raise InputError(f"The file is not a table of text: {error}.") from None

    def evidence(mark: str) -> tuple[bool, int, bool]:
        rows = [row for row in islice(split(mark, text[:_SAMPLE]), _LINES_SAMPLED) if row[1:]]
        # Commas also stand in numbers and sentences, so they lose a tie.
        named = any(is_name(cell.strip()) for row in rows for cell in row[:_LINES_SAMPLED])
        return named, len(rows), mark != ","

    return split(sep or max(_SEPARATORS, key=evidence), text)
