"""Opening files, and the one way to write one: to a temporary name, and then moved into place."""

from __future__ import annotations

import codecs
import errno
import io
import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeAlias

from pdcalib.errors import InputError

BinaryFile: TypeAlias = str | os.PathLike[str] | IO[bytes]
TextFile: TypeAlias = BinaryFile | IO[str]

_WRITE_BITS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


class _NotAFileError(InputError, TypeError, AttributeError):
    """A value that cannot be written to. Programs may catch it as any of these."""


class _PathError(OSError, InputError):
    """A refusal by the system. Each subclass is also the exception that `open` would raise."""

    def __init__(self, *args: object) -> None:
        InputError.__init__(self, *args)

    def __str__(self) -> str:
        return str(self.args[0])


class _MissingFolderError(_PathError, FileNotFoundError): ...


class _NotAFolderError(_PathError, NotADirectoryError): ...


class _IsAFolderError(_PathError, IsADirectoryError): ...


class _ForbiddenError(_PathError, PermissionError): ...


_REFUSALS: dict[type[OSError], tuple[type[_PathError], str]] = {
    FileNotFoundError: (_MissingFolderError, "Its folder does not exist. Create the folder first"),
    NotADirectoryError: (_NotAFolderError, "What it names as its folder is a file"),
    IsADirectoryError: (_IsAFolderError, "It is a folder. Add the name of a file"),
    PermissionError: (_ForbiddenError, "It or its folder is read-only, or it is in use"),
}


def write_file(path: TextFile, content: str | bytes) -> None:
    """Write to a path or a buffer, text as UTF-8. If that fails, an existing file stays whole.

    Links are followed, and `~` is the home folder. A buffer is left open. Errors call the
    argument `path`.
    """
    if not isinstance(path, str | os.PathLike):
        _write_to_buffer(path, content)
        return
    if "\0" in (name := os.fsdecode(path)):
        raise InputError(f"path={name!r} has a null character, which no file's name can have.")
    data = content.encode() if isinstance(content, str) else content
    try:
        _write_to_path(Path(os.path.expanduser(name)), data)
    except OSError as error:
        if type(error) not in (OSError, *_REFUSALS):
            raise
        kind, reason = _REFUSALS.get(type(error), (_PathError, error.strerror))
        refusal = kind(f"path={name!r} cannot be written. {reason}.")
        refusal.errno, refusal.strerror, refusal.filename = error.errno, error.strerror, name
        raise refusal from None


@contextmanager
def opened(path: BinaryFile) -> Iterator[tuple[IO[bytes], str]]:
    """A path or a buffer as a file to seek in, and what errors call it. A buffer is left open."""
    if not isinstance(path, str | os.PathLike):
        if not isinstance(content := _read_buffer(path), bytes):
            raise _NotAFileError("path= takes the name of a file, or an open binary buffer.")
        yield io.BytesIO(content), "The buffer in path="
        return
    name = os.fsdecode(path)
    try:
        file = open(os.path.expanduser(name), "rb")  # noqa: SIM115
    except (OSError, ValueError) as error:
        kind = _REFUSALS.get(type(error), (_PathError,))[0]  # type: ignore[arg-type]
        raise kind(f"path={name!r} cannot be read: {getattr(error, 'strerror', error)}.") from None
    with file:
        yield file, f"path={name!r}"


def _read_buffer(buffer: Any) -> object:
    """The whole content, even just after it was written; None if it cannot be read."""
    with suppress(AttributeError, OSError, ValueError):
        if buffer.seekable():
            buffer.seek(0)
        return buffer.read()
    return None


def check_suffix(path: BinaryFile, noun: str, suffix: str) -> None:
    if isinstance(path, str | os.PathLike) and Path(path).suffix.lower() != suffix:
        raise InputError(
            f"The name of a {noun} ends in {suffix}, which path={str(path)!r} does not."
        )


def save_text(text: str, path: TextFile | None) -> str | None:
    """The text if there is no `path`. Otherwise it is written there, and None is returned."""
    if path is None:
        return text
    write_file(path, text)
    return None


def save_page(page: str, path: TextFile | None) -> str | None:
    """As `save_text`, for a page of HTML."""
    encoding = getattr(path, "encoding", None)
    if isinstance(encoding, str) and codecs.lookup(encoding).name != "utf-8":
        # The page declares UTF-8, so a browser would misread this buffer's other characters.
        page = page.encode("ascii", "xmlcharrefreplace").decode()
    return save_text(page, path)


def _write_to_buffer(buffer: Any, content: str | bytes) -> None:
    if not callable(getattr(buffer, "write", None)):
        kind = "None" if buffer is None else f"a value of type {type(buffer).__name__}"
        raise _NotAFileError(f"path= takes the name of a file, or an open buffer, not {kind}.")
    try:
        if isinstance(buffer, io.RawIOBase):
            _write_all(buffer, content.encode() if isinstance(content, str) else content)
        else:
            buffer.write(content)
    except TypeError:
        if isinstance(content, bytes):
            raise _NotAFileError(
                'path= takes a binary buffer for this format, such as BytesIO or open(name, "wb").'
            ) from None
        _write_to_buffer(buffer, content.encode())
    except ValueError as error:
        raise _PathError(f"path= is a buffer that cannot be written to: {error}") from None


def _write_all(file: io.RawIOBase, data: bytes) -> None:
    """Write all the data to an unbuffered file, which may take only a part at a time."""
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) or 0 :]


def _write_to_path(path: Path, data: bytes) -> None:
    try:
        old = path.stat()
    except FileNotFoundError:
        _replace(path.resolve(), data, None)
        return
    if not stat.S_ISREG(old.st_mode) or _is_descriptor(path):
        path.write_bytes(data)
        return
    if not old.st_mode & _WRITE_BITS:
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    # Moving a file needs only the folder's permission, so the file's is tried first.
    os.close(os.open(path, os.O_WRONLY))
    if old.st_nlink == 1:
        try:
            _replace(path.resolve(), data, old)
            return
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EPERM, errno.EBUSY, errno.EROFS):
                raise
    _overwrite(path, data)


def _is_descriptor(path: Path) -> bool:
    """Whether the path, like /dev/stdout, stands for a file that a process has open."""
    folder = path.parent.resolve()
    if folder.is_relative_to("/proc") or folder == Path("/dev/fd"):
        return True
    return path.is_symlink() and _is_descriptor(folder / path.readlink())


def _replace(path: Path, data: bytes, old: os.stat_result | None) -> None:
    """Move a new file into place. It gets the owner and permissions of any `old` one."""
    temporary = path.with_name(f".pdcalib-{secrets.token_hex(8)}.tmp")
    mode = 0o666 if old is None else 0o600
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None:
                new = temporary.stat()
                if (new.st_uid, new.st_gid) != (old.st_uid, old.st_gid):
                    os.chown(temporary, old.st_uid, old.st_gid)
                shutil.copystat(path, temporary)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def _overwrite(path: Path, data: bytes) -> None:
    """Write in place, and put the old content back if that fails.

    This is for a file that cannot be swapped for another: it has hard links or another owner, it
    is mounted by itself, or its folder is read-only.
    """
    old = path.read_bytes()
    with path.open("r+b", buffering=0) as file:
        try:
            _write_all(file, data)
        except BaseException:
            spoilt = file.tell()
            file.truncate(len(old))
            file.seek(0)
            _write_all(file, old[:spoilt])
            raise
        file.truncate()
