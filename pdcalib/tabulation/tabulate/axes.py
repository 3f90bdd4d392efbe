"""The variables down the side of a table, or across its top."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints
from pdcalib.columns.labels.spelling import printed, text
from pdcalib.columns.numerals import is_number
from pdcalib.tabulation.language.language import ENGLISH, Language
from pdcalib.tabulation.questions.kinds import NumericStat

ALL, MISSING = "All", "(missing)"
MAX_CELLS, MAX_ROUNDED_CELLS, MAX_COLUMNS = 200_000, 20_000, 2000


@dataclass(frozen=True)
class NumericSummary:
    """What a line estimates in place of the table's own statistic, such as a mean score.

    A net with signs is in the table's own units, and has the `signs` of its variable's classes.
    """

    stat: NumericStat
    values: Floats
    signs: Floats | None = None


@dataclass(frozen=True)
class Classes:
    """Classes that do not overlap. `of_row` is each row's class, or -1."""

    of_row: Ints
    size: int
    summary: NumericSummary | None = None

    @classmethod
    def of_summary(cls, stat: NumericStat, values: Floats, counted: Bools) -> Classes:
        return cls(np.where(counted, 0, -1), 1, NumericSummary(stat, np.where(counted, values, 0)))


@dataclass(frozen=True)
class Variable:
    """Lines that share a base.

    Attributes
    ----------
    name, headings : what the frames call it, and what is printed over it from the top down
    labels : for each line, a label for each level of nesting
    parts : the lines in turn; several parts if they overlap
    answered : (rows,), or None if the base is everyone
    asked : (rows,), those who pass its filter, or None if it has none
    own_base : whether it is one line of a question, whose other lines have other bases
    nets, summaries : which lines are nets, and how many at the end are summaries
    captions : for each level, what to print for a label, if not the label itself
    """

    name: str
    headings: tuple[str, ...]
    labels: list[tuple[Hashable, ...]]
    parts: Iterable[Classes]
    _: KW_ONLY
    answered: Bools | None = None
    asked: Bools | None = None
    base_text: str = ""
    own_base: bool = False
    nets: range = range(0)
    summaries: int = 0
    captions: Sequence[Mapping[Hashable, str]] = ()
    note: str = ""
    is_everyone: bool = False
    language: Language = ENGLISH

    @property
    def base_name(self) -> str:
        return f"{self.name}: {printed(self.labels[0][0])}" if self.own_base else self.name

    @property
    def base_heading(self) -> str:
        name = self.printed(0)[-1] if self.own_base else self.headings[0]
        return self.language.say("Base of {name}", name=name)

    def stands_out(self, line: int) -> bool:
        """Whether the line is a net, or a mean that follows answers."""
        return line in self.nets or 0 < len(self.labels) - self.summaries <= line

    def printed(self, line: int) -> tuple[str, ...]:
        """The line's path as it is printed: the variable's headings, and then the line's labels."""
        say, words = self.language.say, list(map(printed, self.labels[line]))
        if self.is_everyone:
            return (say(ALL),)
        is_summary = line >= len(self.labels) - self.summaries
        if line in self.nets:
            name = words[0].removeprefix("Net: ")
            if not name.lower().startswith(("net:", "net ")):
                phrase = "Net: {difference}" if is_summary else "Net: {name}"
                name = say(phrase, name=name, difference=name)
            return (*self.headings, name)
        if is_summary:
            return (*self.headings, say(words[0]))
        words = [say(MISSING) if word == MISSING else word for word in words]
        for level, captions in enumerate(self.captions):
            words[level] = captions.get(self.labels[line][level], words[level])
        return (*self.headings, *words)

    @cached_property
    def paths(self) -> list[tuple[str, ...]]:
        """The `printed` path of each line."""
        return [self.printed(line) for line in range(len(self.labels))]

    def without_summaries(self) -> Variable:
        if not self.summaries:
            return self
        parts = [part for part in self.parts if part.summary is None]
        return replace(self, labels=self.labels[: -self.summaries], parts=parts, summaries=0)


# One part of a variable, with its place on the axis.
Part: TypeAlias = tuple[Variable, Classes, slice]


@dataclass(frozen=True)
class Axis:
    """The variables down the side of a table, or across its top. Their lines follow in turn."""

    variables: list[Variable]

    @property
    def size(self) -> int:
        return sum(len(variable.labels) for variable in self.variables)

    @property
    def is_summary(self) -> Bools:
        is_summary = np.zeros(self.size, bool)
        for variable, span in self.spans():
            is_summary[span.stop - variable.summaries : span.stop] = True
        return is_summary

    @property
    def is_everyone(self) -> Bools:
        sizes = [len(variable.labels) for variable in self.variables]
        return np.repeat([variable.is_everyone for variable in self.variables], sizes)

    @property
    def summaries(self) -> list[NumericSummary]:
        parts = (
            part for variable in self.variables if variable.summaries for part in variable.parts
        )
        return [part.summary for part in parts if part.summary is not None]

    def signed_nets(self) -> Iterator[tuple[int, slice, Floats]]:
        """The line of each net with signs, the lines of its question's classes, and their signs."""
        for variable, span in self.spans():
            parts = list(variable.parts)[-variable.summaries :] if variable.summaries else []
            for line, part in enumerate(parts, span.stop - len(parts)):
                if part.summary is not None and (signs := part.summary.signs) is not None:
                    yield line, slice(span.start, span.start + len(signs)), signs

    def spans(self) -> Iterator[tuple[Variable, slice]]:
        start = 0
        for variable in self.variables:
            yield variable, slice(start, start := start + len(variable.labels))

    def parts(self) -> Iterator[Part]:
        for variable, span in self.spans():
            start = span.start
            for part in variable.parts:
                if part.size:
                    yield variable, part, slice(start, start + part.size)
                start += part.size

    def printed(self) -> list[tuple[str, ...]]:
        return [path for variable in self.variables for path in variable.paths]

    def labels(self) -> AxisLabels:
        return AxisLabels(
            [variable.name for variable in self.variables for _ in variable.labels],
            [_joined_label(label) for variable in self.variables for label in variable.labels],
            [variable.base_name for variable in self.variables],
        )

    def line_name(self, line: int) -> str:
        """The line's name for a warning, such as sex=F."""
        variable, span = next(placed for placed in self.spans() if line < placed[1].stop)
        label = _joined_label(variable.labels[line - span.start])
        return "=".join(dict.fromkeys([variable.name, text(label)]))


def _joined_label(label: tuple[Hashable, ...]) -> Hashable:
    return label[0] if len(label) == 1 else " / ".join(map(printed, label))


@dataclass(frozen=True)
class AxisLabels:
    """What the frames of a result call each line, and each variable's base."""

    variables: list[str]
    levels: list[Hashable]
    bases: list[str]

    def index(self) -> pd.MultiIndex:
        labels = self.levels
        if any(is_number(label) and label in (0, 1) for label in labels):
            # In one level of an index, True and 1 would be one label.
            labels = [
                str(label) if isinstance(label, bool | np.bool_) else label for label in labels
            ]
        codes, distinct = pd.factorize(pd.Series(labels, dtype=object))
        outer, variables = pd.factorize(pd.Series(self.variables, dtype=object))
        return pd.MultiIndex([variables, distinct], [outer, codes], names=["variable", "level"])
