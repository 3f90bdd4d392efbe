"""A publication table as it is printed, whatever the medium. It holds no withheld figure."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from math import isnan, nan
from typing import Literal

from pdcalib.errors import some

CONTENTS, METHODS = "Contents", "Methods"

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    """The text, with a space for each character that would leave a file unable to open."""
    return _NOT_IN_XML.sub(" ", text)


@dataclass(frozen=True)
class NumberFormat:
    decimals: int = 0
    percent: bool = False

    def text(self, value: float, *, margin: bool = False) -> str:
        """The value as printed. A `margin` of error has ±, and is in points, without a % sign."""
        shown = value * (100 if self.percent else 1)
        if margin and self.hides(value):
            return f"±<{10**-self.decimals:.{self.decimals}f}"
        digits = f"{shown:z,.{self.decimals}f}"
        return f"±{digits}" if margin else digits + "%" * self.percent

    def hides(self, margin: float) -> bool:
        """Whether a margin of error is real, but would be printed as 0."""
        return 1e-4 < margin * 10.0 ** (self.decimals + 2 * self.percent) <= 0.5


@dataclass(frozen=True)
class Cell:
    """A figure with its margin of error, its marks and its letters of significance.

    `details` is whatever else is shown beside the figure, such as its interval.
    """

    value: float
    format: NumberFormat
    margin: float = nan
    marks: str = ""
    letters: str = ""
    details: str = ""

    @property
    def text(self) -> str:
        return self.format.text(self.value)

    @property
    def margin_text(self) -> str:
        return "" if isnan(self.margin) else self.format.text(self.margin, margin=True)

    def stand_in(self) -> str | None:
        """What is printed in place of a missing figure; None if the figure is there."""
        return (self.marks or "\N{EN DASH}") if isnan(self.value) else None


@dataclass(frozen=True)
class Line:
    """A row of the table. A heading has no cells, nor has the line that says who is in a base."""

    kind: Literal["heading", "figures", "base"]
    label: str
    indent: int
    cells: list[Cell]


@dataclass(frozen=True)
class Header:
    """A merged cell of the header. The `last` above a column has that column's `letter`, if any."""

    text: str
    row: int
    column: int
    height: int
    width: int
    last: bool
    letter: str

    @property
    def lettered_text(self) -> str:
        return f"{self.text} ({self.letter})" if self.letter else self.text


@dataclass(frozen=True)
class Printout:
    """One table as it is printed. `columns` has each column's headings, from the top down."""

    title: str
    subtitle: str
    columns: list[tuple[str, ...]]
    lines: list[Line]
    notes: list[str]
    letters: list[str] = field(default_factory=list)

    @property
    def subject(self) -> str:
        """The table's title, or else the headings down its side, or else its subtitle."""
        headings = [line.label for line in self.lines if line.kind == "heading" and not line.indent]
        return self.title or some(headings, len(headings), 3, "; ") or self.subtitle

    @property
    def depth(self) -> int:
        """The number of rows in the header."""
        return max(map(len, self.columns))

    @property
    def starts(self) -> set[int]:
        """The first column under each of the top headings."""
        return {header.column for header in self.headers() if header.row == 0}

    @property
    def breaks(self) -> set[int]:
        """The lines with a rule above them: those that begin a variable, or its bases."""
        breaks = set()
        for position, (before, line) in enumerate(pairwise(self.lines), 1):
            is_base = line.kind == "base"
            if is_base != (before.kind == "base") or not (is_base or line.indent):
                breaks.add(position)
        return breaks

    def headers(self) -> Iterator[Header]:
        for row in range(self.depth):
            start = 0
            # A column's last heading is never merged, even if its neighbour's reads the same.
            keys = [(c[: row + 1], n * (len(c) == row + 1)) for n, c in enumerate(self.columns, 1)]
            for (path, last), run in groupby(keys):
                width = len(list(run))
                if len(path) > row:
                    height = self.depth - row if last else 1
                    letter = self.letters[start] if last and self.letters else ""
                    yield Header(path[row], row, start, height, width, bool(last), letter)
                start += width


@dataclass(frozen=True)
class Section:
    """A part of the page on methods: a heading, then paragraphs and tables."""

    heading: str
    contents: list[str | Printout]


@dataclass(frozen=True)
class Volume:
    """A book as it is printed. The titles of its tables have their numbers."""

    title: str
    subjects: list[str]
    tables: list[Printout]
    methods: list[Section]

    @property
    def contents(self) -> list[tuple[str, str]]:
        """The name and the subject of each table, and of the methods."""
        names = [f"Table {number}" for number in range(1, len(self.tables) + 1)]
        subjects = [*self.subjects, "Sample, weighting and margins of error"]
        return list(zip([*names, METHODS], subjects, strict=True))
