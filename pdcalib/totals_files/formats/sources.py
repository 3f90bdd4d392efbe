"""Whatever `read_totals` is given, as grids."""

from __future__ import annotations

import gzip
import io
import zlib
from os import PathLike
from pathlib import Path
from typing import IO, TypeAlias

import pandas as pd

from pdcalib.errors import InputError, check_unused
from pdcalib.totals_files.arguments import FileArguments
from pdcalib.totals_files.cells.grids import CellGrid, grid_of_frame, too_large
from pdcalib.totals_files.clues import Clues
from pdcalib.totals_files.formats.text_files import read_text
from pdcalib.totals_files.formats.workbooks import COMPOUND, ZIP, read_workbook

File: TypeAlias = str | PathLike[str] | IO[bytes] | IO[str] | pd.DataFrame | pd.Series

MAX_BYTES = 100_000_000


def read_grids(file: File, arguments: FileArguments, clues: Clues) -> list[CellGrid]:
    """A grid for each sheet that has cells, or one for a text file or a frame."""
    text_options = {"encoding": arguments.encoding, "sep": arguments.sep}
    if isinstance(file, pd.Series):
        file = file.rename("total" if file.name is None else file.name).to_frame()
    if isinstance(file, pd.DataFrame):
        check_unused("with a DataFrame", sheet_name=arguments.sheet_name, **text_options)
        grids = [grid_of_frame(file)] * (not file.empty)
    elif isinstance(content := _content(file), bytes) and content.startswith((ZIP, COMPOUND)):
        if arguments.encoding is not None or arguments.sep is not None:
            raise InputError("encoding= and sep= are for text files, and this is a workbook.")
        grids = read_workbook(content, arguments.sheet_name)
    elif arguments.sheet_name is not None:
        raise InputError("sheet_name= is for workbooks, and this is a text file.")
    else:
        grids = [read_text(content, arguments.encoding, arguments.sep, clues)]
    if not (grids := [grid for grid in grids if grid.cells.size]):
        again = " If it is a buffer that was read before, seek(0) first." * hasattr(file, "seek")
        what = "file" if arguments.sheet_name is None else "sheet"
        raise InputError(f"The {what} is empty, so it has no table.{again}")
    return grids


def _content(file: File | gzip.GzipFile) -> bytes | str:
    if isinstance(file, str | PathLike):
        with Path(file).expanduser().open("rb") as opened:
            return _content(opened)
    if not hasattr(file, "read"):
        raise InputError(
            f"read_totals takes a path, a buffer or a DataFrame, not a {type(file).__name__}."
        )
    content: bytes | str = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise too_large(f"{MAX_BYTES // 10**6} MB")
    if not (isinstance(content, bytes) and content.startswith(b"\x1f\x8b")):
        return content
    try:
        return _content(gzip.GzipFile(fileobj=io.BytesIO(content)))
    except (EOFError, OSError, zlib.error) as error:
        raise InputError(f"The gzipped file is damaged or was cut short: {error}.") from None
