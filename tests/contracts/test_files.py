"""Every call leaves an existing file whole if a write fails, and users' text stays text."""

import csv
import io
import os
import re
import zipfile
from functools import reduce
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
from calls import CALLS, survey

from pdcalib import Book, InputError, Question, load
from pdcalib.report import summary

WRITERS = [call for call in CALLS if call.path]
every_writer = pytest.mark.parametrize("call", WRITERS, ids=str)
MARKUP = '=1+1 <mark a="b">&amp;</mark>'


@pytest.fixture(autouse=True)
def without_figures(monkeypatch):
    """Drawing takes most of a report's time, and a picture can hold no markup."""
    monkeypatch.setattr(summary, "_picture", lambda data: "")


def write(call, destination):
    return call.run(survey(), **{call.path: destination})


class Page(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(page)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def text_of(content, suffix):
    """What a reader sees in the file, which must hold no formula and no element of the user's."""
    if suffix == ".pdcalib":
        return load(io.BytesIO(content)).frame.to_csv().replace('""', '"')
    if suffix == ".csv":
        return "\n".join(cell for row in csv.reader(io.StringIO(content.decode())) for cell in row)
    if suffix == ".md":
        assert not re.search(r"(?<!\\)<", content.decode())
        return content.decode().replace("\\", "")
    if suffix == ".tex":
        signs = {
            r"\textless{}": "<",
            r"\textgreater{}": ">",
            r"{\ttfamily\char34}": '"',
            r"\&": "&",
        }
        return reduce(lambda text, sign: text.replace(*sign), signs.items(), content.decode())
    if suffix == ".html":
        page = Page(content.decode())
        assert "mark" not in page.tags
        return "\n".join(page.texts)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = [archive.read(name) for name in archive.namelist() if name.endswith(".xml")]
    elements = [element for part in parts for element in ElementTree.fromstring(part).iter()]
    tags = [element.tag.rpartition("}")[2] for element in elements]
    assert not {"mark", "f"} & set(tags)
    return "\n".join(e.text or "" for e, tag in zip(elements, tags, strict=True) if tag == "t")


def test_every_call_with_a_path_is_listed_as_a_writer():
    assert [call for call in CALLS if "path" in call.parameters and call.name != "load"] == WRITERS


@every_writer
def test_a_failed_write_leaves_the_old_file_and_no_other(call, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    (path := tmp_path / f"old{call.suffix}").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        write(call, path)
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.fixture(scope="module")
def marked_up():
    """What each class writes, with markup in every place that takes the user's text."""
    sex, tenure, area, weight, zone = (f"{MARKUP} {n}" for n in ["s", "t", "a", "w", "z"])
    df = survey().rename(columns={"sex": sex, "tenure": tenure, "area": area, "w": weight})
    for name in [sex, tenure, area]:
        df[name] = MARKUP + df[name]
    totals = df.groupby([area, sex])[weight].sum() * 1.1
    fit = df.calib.fit(totals, by=area, weight=weight)
    question = Question(tenure, name=f"{MARKUP} q", nets={f"{MARKUP} net": [MARKUP + "own"]})
    table = df.calib.tabulate(question, sex, weight=fit, title=MARKUP, notes=f"{MARKUP} note")
    by_zone = totals.rename_axis([zone, sex])
    zones = by_zone.unstack()[[]]
    return {
        "Calibration": fit,
        "PublicUseFile": df.calib.public_use(weight=fit, keep=[sex, area], hidden=[], rng=0),
        "Allocation": df.calib.allocate(by_zone, zones=zones, weight=weight),
        "PublicationTable": table,
        "Book": Book([table], title=f"{MARKUP} book", notes=f"{MARKUP} survey"),
    }


@every_writer
def test_users_text_stays_text_in_a_file_and_in_a_buffer(call, marked_up, tmp_path):
    owner = marked_up[call.name.partition(".")[0]]
    call.function(owner, path := tmp_path / f"new{call.suffix}")
    call.function(owner, buffer := io.BytesIO())
    text = text_of(path.read_bytes(), call.suffix)
    assert MARKUP + "F" in text
    assert text.count("=1+1 <") == text.count(MARKUP)
    assert text_of(buffer.getvalue(), call.suffix) == text


@every_writer
def test_what_cannot_be_written_to_is_refused_by_name(call, tmp_path):
    with pytest.raises(InputError, match=r"path=.*folder does not exist"):
        write(call, tmp_path / "absent" / f"new{call.suffix}")
    with pytest.raises(InputError, match="path= takes"):
        write(call, 1 if call.suffix in (".html", ".md", ".tex") else None)
