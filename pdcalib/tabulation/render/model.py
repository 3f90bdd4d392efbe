"""A publication table as it is printed, whatever the medium. It holds no withheld figure."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby, pairwise
from math import isnan, nan
from typing import Literal, NamedTuple

from pdcalib.tabulation.language.language import ENGLISH, Language
from pdcalib.tabulation.language.numbers import NumberFormat

ABSENT = "\N{EN DASH}"

# The page on methods is in English, whatever the language of the book.
METHODS = "Methods"

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    """The text, with a space for each character that would leave a file unable to open."""
    return _NOT_IN_XML.sub(" ", text)


class Cell(NamedTuple):
    """A figure with its margin of error, its marks and its letters of significance.

    Attributes
    ----------
    details : whatever else is shown beside the figure, such as its interval
    words : text that stands in place of a figure, such as a p-value
    point : the estimate and the ends of its interval, as a plot has them; None if it is not drawn
    strong : whether it stands out from the answers, as a net or a mean does
    """

    value: float
    format: NumberFormat
    margin: float = nan
    marks: str = ""
    letters: str = ""
    details: str = ""
    point: tuple[float, float, float] | None = None
    strong: bool = False
    words: str | None = None

    @classmethod
    def of_words(cls, words: str) -> Cell:
        return cls(nan, NumberFormat(), words=words)

    @property
    def text(self) -> str:
        return self.format.text(self.value)

    @property
    def margin_text(self) -> str:
        return "" if isnan(self.margin) else "±" + self.format.error_text(self.margin)

    def stand_in(self) -> str | None:
        """What is printed in place of a figure; None if the figure is there."""
        if self.words is not None:
            return self.words
        return (self.marks or ABSENT) if isnan(self.value) else None

    def one_line(self) -> str:
        """All that the cell holds."""
        if (stand_in := self.stand_in()) is not None:
            return stand_in
        parts = self.text + self.marks, self.margin_text, self.details, self.letters
        return " ".join(filter(None, parts))


BLANK = Cell.of_words("")


@dataclass(frozen=True)
class Line:
    """A row of the table. Most headings have no cells, nor has the line that says who is in a base.

    Neighbouring lines whose figures are on one `scale` share an axis in a plot. A `strong` line
    stands out from the answers.
    """

    kind: Literal["heading", "figures", "base"]
    label: str
    indent: int
    cells: list[Cell]
    scale: str = ""
    strong: bool = False

    @property
    def is_bold(self) -> bool:
        return self.strong or (self.kind == "heading" and not self.indent)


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
class Chart:
    """What a plot says in place of a table's subtitle and notes, which tell of printed cells.

    Attributes
    ----------
    level : that of the intervals
    neutral : for a model, the value that stands for no effect; 1 for ratios
    """

    subtitle: str = ""
    notes: Sequence[str] = ()
    level: float = 0.95
    neutral: float | None = None


@dataclass(frozen=True)
class Printout:
    """One table as it is printed.

    Attributes
    ----------
    columns : each column's headings, from the top down
    repeated : how many of them, such as the one for all, stand in every part of a wide table
    inline : whether details stand beside their figures even where they could stand below
    chart : what a plot of it says
    """

    title: str
    subtitle: str
    columns: list[tuple[str, ...]]
    lines: list[Line]
    notes: list[str]
    letters: list[str] = field(default_factory=list)
    language: Language = ENGLISH
    repeated: int = 0
    inline: bool = False
    chart: Chart = Chart()

    @property
    def subject(self) -> str:
        """The table's title, or else the headings down its side, or else its subtitle."""
        headings = [line.label for line in self.lines if line.kind == "heading" and not line.indent]
        return self.title or self.language.some(headings, 3, "; ") or self.subtitle

    @cached_property
    def depth(self) -> int:
        """The number of rows in the header."""
        return max(map(len, self.columns))

    @property
    def starts(self) -> set[int]:
        """The first column under each of the top headings."""
        return {header.column for header in self.headers if header.row == 0}

    @property
    def breaks(self) -> set[int]:
        """The lines with a rule above them: those that begin a variable, or its bases."""
        breaks = set()
        for position, (before, line) in enumerate(pairwise(self.lines), 1):
            is_base = line.kind == "base"
            if is_base != (before.kind == "base") or not (is_base or line.indent):
                breaks.add(position)
        return breaks

    def paths(self) -> Iterator[tuple[tuple[str, ...], Line]]:
        """Each line, after the labels of the lines that it is indented under and its own."""
        path: tuple[str, ...] = ()
        for line in self.lines:
            yield (path := (*path[: line.indent], line.label)), line

    def lettered_columns(self) -> list[tuple[str, ...]]:
        """Each column's headings, of which the last has any letter."""
        letters = self.letters or [""] * len(self.columns)
        return [
            (*path[:-1], path[-1] + f" ({letter})" * bool(letter))
            for path, letter in zip(self.columns, letters, strict=True)
        ]

    @cached_property
    def headers(self) -> list[Header]:
        return list(self._headers())

    def _headers(self) -> Iterator[Header]:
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
    language: Language

    @property
    def contents(self) -> list[tuple[str, str]]:
        """The name and the subject of each table, and of the methods."""
        say = self.language.say
        names = [say("Table {number}", number=n) for n in range(1, len(self.tables) + 1)]
        subjects = [*self.subjects, say("Sample, weighting and margins of error")]
        return list(zip([*names, say("Methods")], subjects, strict=True))
