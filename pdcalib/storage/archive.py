"""The zip itself: its manifest, its Parquet tables, and a limit on what they may expand to."""

from __future__ import annotations

import io
import json
import zipfile
from collections.abc import Sequence
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pdcalib.errors import InputError
from pdcalib.version import VERSION

FORMAT = 1
MANIFEST, _KIND = "fit.json", "pdcalib fit"
# A file may take this much memory, and this many times its size beyond. Judgements: data seldom
# pack so tightly, and a file whose data would is written unpacked.
_ALWAYS_ALLOWED, _MOST_EXPANSION = 256 * 2**20, 250
# Members are written as they are, so the zip expands only if someone has packed it again.
_ALWAYS_UNZIPPED, _MOST_UNZIPPING = 32 * 2**20, 20
_CELL_BYTES = 8


class UnreadableError(InputError):
    """A file that is no saved fit, or not one that can be opened. The message follows its name."""


def _allowance(size: int) -> int:
    return _ALWAYS_ALLOWED + _MOST_EXPANSION * size


def _cell_bytes(metadata: pq.FileMetaData) -> int:
    """About how much memory a Parquet file's cells take, apart from repeats of a text."""
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
    cells = max(sum(abs(chunk.num_values) for chunk in chunks), metadata.num_rows)
    return int(_CELL_BYTES * cells + sum(abs(chunk.total_uncompressed_size) for chunk in chunks))


def _is_text(kind: pa.DataType) -> bool:
    return bool(kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()))


def _text_bytes(column: pa.ChunkedArray) -> int:
    lengths = (
        pc.binary_length(chunk.dictionary).take(chunk.indices)
        if pa.types.is_dictionary(chunk.type)
        else pc.binary_length(chunk)
        for chunk in column.chunks
    )
    return sum(pc.sum(of_chunk).as_py() or 0 for of_chunk in lengths)


class ArchiveWriter:
    """A zip in memory. Unless it is `packed`, its tables are not compressed."""

    def __init__(self, *, packed: bool) -> None:
        self._packed, self._buffer, self._needed = packed, io.BytesIO(), 0
        self._zip = zipfile.ZipFile(self._buffer, "w")

    def close(self) -> None:
        self._zip.close()

    def reserve(self, size: int) -> None:
        """Note bytes of memory that a reader will need."""
        self._needed += size

    def add(self, arrays: Sequence[pa.Array], *, packed: bool = True) -> str:
        """The name of a new table of these columns, which are named by their positions."""
        table, sink = pa.table(arrays, list(map(str, range(len(arrays))))), pa.BufferOutputStream()
        packed = packed and self._packed
        options = {"use_dictionary": packed, "compression": "zstd" if packed else "none"}
        pq.write_table(table, sink, write_statistics=False, **options)
        name, content = f"tables/{len(self._zip.filelist) + 1}.parquet", sink.getvalue()
        texts = sum(_text_bytes(column) for column in table.columns if _is_text(column.type))
        self.reserve(_cell_bytes(pq.read_metadata(pa.BufferReader(content))) + texts)
        self._zip.writestr(zipfile.ZipInfo(name), memoryview(content))
        return name

    def finished(self, fit: dict[str, Any]) -> bytes | None:
        """The whole file; None if a reader would refuse it for expanding so far."""
        manifest = {"kind": _KIND, "format": FORMAT, "release": VERSION, "fit": fit}
        self._zip.writestr(zipfile.ZipInfo(MANIFEST), json.dumps(manifest, allow_nan=False))
        self._zip.close()
        content = self._buffer.getvalue()
        return content if self._needed <= _allowance(len(content)) else None


class ArchiveReader:
    """An open zip, whose manifest is known to be that of a fit in a format that can be read."""

    def __init__(self, file: IO[bytes]) -> None:
        size = file.seek(0, io.SEEK_END)
        file.seek(0)
        is_zip = file.read(2) == b"PK"
        if not is_zip:
            raise UnreadableError("is not a saved fit. Only files from `fit.save` can be loaded.")
        self._zip, self._left = zipfile.ZipFile(file), _allowance(size)
        if MANIFEST not in self._zip.namelist():
            raise UnreadableError(f"is a zip, but not a saved fit: it has no {MANIFEST}.")
        unzipped = sum(member.file_size for member in self._zip.infolist())
        if unzipped > _ALWAYS_UNZIPPED + _MOST_UNZIPPING * size:
            raise _oversized()
        manifest = json.loads(self._read(MANIFEST))
        if not isinstance(manifest, dict) or manifest.get("kind") != _KIND:
            raise UnreadableError(f"is not a saved fit: its {MANIFEST} is of something else.")
        if type(number := manifest["format"]) is not int or number < 1:
            raise ValueError("it has no format number")
        if number > FORMAT:
            raise UnreadableError(
                f"has format {number}, from pdcalib {str(manifest.get('release'))[:20]}. This is "
                f"pdcalib {VERSION}, which reads formats up to {FORMAT}. Install a newer release."
            )
        self.fit: dict[str, Any] = manifest["fit"]

    def _read(self, name: str) -> bytes:
        member = self._zip.getinfo(name)
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("it was packed again by another method")
        with self._zip.open(member) as file:
            # Without a size, a member that understates its own would be unpacked whole.
            return file.read(member.file_size)

    def reserve(self, size: int) -> None:
        """Refuse the file if it has now asked for more memory than its size accounts for."""
        self._left -= max(size, 0)
        if self._left < 0:
            raise _oversized()

    def table(self, name: str) -> list[pa.ChunkedArray]:
        """The columns of a table."""
        content = pa.py_buffer(self._read(name))
        metadata = pq.read_metadata(pa.BufferReader(content))
        self.reserve(_cell_bytes(metadata))
        schema = metadata.schema.to_arrow_schema()
        texts = [field.name for field in schema if _is_text(field.type)]
        table = pq.ParquetFile(pa.BufferReader(content), read_dictionary=texts).read()
        self.reserve(sum(_text_bytes(table[text]) for text in texts))
        return [c.cast(field.type) for c, field in zip(table.columns, schema, strict=True)]


def _oversized() -> UnreadableError:
    return UnreadableError(
        "is oversized: it would take far more memory than its size accounts for."
    )
