"""The one function through which files are written."""

import errno
import io
import os
import pickle
import signal
import stat
import tempfile

import pytest

from pdcalib import InputError
from pdcalib.files import save_page, write_file

resource = pytest.importorskip("resource")


@pytest.fixture
def old(tmp_path):
    (path := tmp_path / "old").write_bytes(b"old content")
    return path


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_an_old_file_keeps_its_permissions_and_a_new_one_gets_the_usual(old, tmp_path):
    write_file(new := tmp_path / ("n" * 255), "±")
    assert (mode(new), new.read_bytes()) == (mode(old), b"\xc2\xb1")
    old.chmod(0o640)
    os.utime(old, (0, 0))
    write_file(old, b"new")
    assert (mode(old), old.read_bytes()) == (0o640, b"new")
    assert old.stat().st_mtime > 0


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_an_old_file_keeps_its_owner(old):
    os.chown(old, 1234, 5678)
    write_file(old, b"new")
    assert (old.stat().st_uid, old.stat().st_gid) == (1234, 5678)


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_link_is_written_through(old, tmp_path, link):
    link(old, name := tmp_path / "link")
    write_file(name, b"new")
    assert old.read_bytes() == b"new"
    assert name.samefile(old)


def test_a_link_to_nothing_makes_its_file(tmp_path):
    (link := tmp_path / "link").symlink_to("later")
    write_file(link, b"new")
    assert (tmp_path / "later").read_bytes() == b"new"


def test_a_pipe_stays_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_file(pipe, b"new")
        assert reader.read() == b"new"


def test_standard_output_that_goes_to_a_file_is_not_replaced(capfd):
    write_file("/dev/stdout", "page")
    assert capfd.readouterr().out == "page"


@pytest.mark.parametrize("hard_link", [False, True])
@pytest.mark.parametrize("room", [4, 20])
def test_a_write_that_runs_out_of_room_changes_nothing(old, tmp_path, hard_link, room):
    if hard_link:
        os.link(old, tmp_path / "link")
    before, limits = set(tmp_path.iterdir()), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(OSError, match="too large") as caught:
            write_file(old, b"x" * 100)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert caught.value.errno == errno.EFBIG
    assert (old.read_bytes(), set(tmp_path.iterdir())) == (b"old content", before)


def failing(error):
    def fail(*arguments):
        raise error

    return fail


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_an_interrupt_leaves_no_trace(old, tmp_path, monkeypatch, step):
    monkeypatch.setattr(os, step, failing(KeyboardInterrupt))
    for path in [old, tmp_path / "new"]:
        with pytest.raises(KeyboardInterrupt):
            write_file(path, b"new")
    assert (old.read_bytes(), list(tmp_path.iterdir())) == (b"old content", [old])


def test_a_file_that_cannot_be_swapped_is_written_in_place(old, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "replace", failing(OSError(errno.EBUSY, "busy")))
    write_file(old, b"new")
    assert (old.read_bytes(), list(tmp_path.iterdir())) == (b"new", [old])


def test_a_tilde_is_the_home_folder(old, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    write_file("~/old", b"new")
    assert old.read_bytes() == b"new"


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("absent/new", FileNotFoundError),
        ("old/new", NotADirectoryError),
        ("", IsADirectoryError),
        ("old", PermissionError),
    ],
)
def test_a_refusal_is_also_the_systems_error(old, tmp_path, name, kind):
    old.chmod(0o444)
    with pytest.raises(kind, match=r"^path=") as caught:
        write_file(tmp_path / name, b"new")
    assert isinstance(caught.value, InputError)
    assert caught.value.filename == str(tmp_path / name)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    assert (old.read_bytes(), list(tmp_path.iterdir())) == (b"old content", [old])


@pytest.mark.parametrize("value", [None, 1, b"name", ["name"], io.StringIO()])
def test_a_value_that_takes_no_bytes_is_refused(value):
    with pytest.raises(InputError, match="path= takes") as caught:
        write_file(value, b"new")
    assert isinstance(caught.value, TypeError)
    assert isinstance(caught.value, AttributeError)


def test_a_buffer_that_is_closed_or_for_reading_is_refused(old):
    with old.open("rb") as file, pytest.raises(InputError, match="path="):
        write_file(file, b"new")
    with pytest.raises(InputError, match="path="):
        write_file(file, b"new")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"mode": "w+b"}, b"\xc2\xb1"),
        ({"mode": "w+b", "buffering": 0}, b"\xc2\xb1"),
        ({"mode": "w+", "encoding": "utf8"}, "±"),
        ({"mode": "w+", "encoding": "cp1252"}, "&#177;"),
    ],
)
def test_a_page_goes_to_any_buffer_which_stays_open(options, expected):
    with tempfile.TemporaryFile(**options) as buffer:
        assert save_page("±", buffer) is None
        buffer.seek(0)
        assert buffer.read() == expected
