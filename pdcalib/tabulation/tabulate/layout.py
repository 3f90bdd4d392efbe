"""Setting a table's figures out as printed lines, with headings and bases. No figure changes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Set
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from math import isnan

import numpy as np

from pdcalib.arrays import Floats
from pdcalib.tabulation.language.numbers import NumberFormat
from pdcalib.tabulation.render.model import ABSENT, Cell, Chart, Line, Printout
from pdcalib.tabulation.tabulate.arguments import TabulateArguments
from pdcalib.tabulation.tabulate.axes import Variable
from pdcalib.tabulation.tabulate.cells import Tabulation
from pdcalib.tabulation.tabulate.findings import Findings
from pdcalib.tabulation.tabulate.formats import TableFormats
from pdcalib.tabulation.tabulate.suppression import SUPPRESSED
from pdcalib.tabulation.tabulate.wording import (
    domain_name,
    notes_on_questions,
    paragraphs,
    say_domain,
    subtitle,
)

_ERRORS, _DETAILS = {"moe", "se", "ci", "cv"}, {"se", "ci", "cv", "count", "n"}


@dataclass(frozen=True)
class TableLayout:
    """The usual layout: variables down the side, and the banner across the top."""

    table: Tabulation
    arguments: TabulateArguments
    findings: Findings

    @cached_property
    def shown(self) -> Set[str]:
        return self.arguments.shown if self.table.has_errors else self.arguments.shown - _ERRORS

    @cached_property
    def formats(self) -> TableFormats:
        return TableFormats.of(self.table, self.arguments, self.findings.figures)

    @property
    def title(self) -> str:
        return "" if self.arguments.title is None else str(self.arguments.title)

    def printout(self) -> Printout:
        table, by_row = self.table, self.findings.by_row
        cells, columns = self.cells(), table.banner.printed()
        for heading, kind, values in self._base_columns() if by_row else ():
            columns.append((heading, self.base_name(kind, kind.title())))
            for of_line, base in zip(cells, self.base_cells(kind, values), strict=True):
                of_line.append(base)
        return Printout(
            self.title,
            subtitle(table, self.arguments, self.shown),
            columns,
            list(self._lines(cells)),
            self.notes(),
            [] if by_row else self.findings.letters,
            table.language,
            repeated=0 if by_row else 1,
            chart=self.chart(self.arguments),
        )

    def chart(self, arguments: TabulateArguments) -> Chart:
        words = subtitle(self.table, arguments, frozenset())
        return Chart(words, self.closing_notes(), self.table.rule.level)

    def notes(self) -> list[str]:
        figures, say = self.findings.figures, self.table.language.say
        notes, absent = list(self.findings.marks), np.isnan(figures["estimate"])
        if (absent & ~figures["suppressed"]).any():
            notes.append(f"{ABSENT} {say('The sample has no cases.')}")
        if "moe" in self.shown and (~absent & np.isnan(figures["moe"])).any():
            notes.append(
                say("Where a figure has no margin of error, the sample is too small to give one.")
            )
        return notes + self.findings.remarks + self._note_on_unit() + self.closing_notes()

    def _note_on_unit(self) -> list[str]:
        """The note, if any, on lines that lack the unit which the subtitle gives."""
        table, formats = self.table, self.formats.lines
        if self.arguments.unit == 1 or table.in_percent:
            return []
        pairs = zip(table.side.printed(), formats, strict=True)
        names = [f"{path[-2]} ({path[-1]})" for path, form in pairs if form.unit == 1]
        note = table.language.say(
            "The unit does not apply to {names}.", names=table.language.listed(names)
        )
        return [note] if names else []

    def closing_notes(self) -> list[str]:
        """The notes on the questions and the domain, and then the user's."""
        table = self.table
        domain = say_domain(domain_name(self.arguments.where), table.noun, table.language)
        return notes_on_questions(table) + domain + paragraphs(self.arguments.notes)

    def cells(self) -> list[list[Cell]]:
        """The figures' cells, line by line."""
        return [
            self._line_cells(line, strong=variable.stands_out(line - span.start))
            for variable, span in self.table.side.spans()
            for line in range(span.start, span.stop)
        ]

    def _line_cells(self, line: int, *, strong: bool) -> list[Cell]:
        figures, form = self.findings.figures, self.formats.lines[line]
        estimates, margins, marks, letters = (
            figures[name][line].tolist() for name in ("estimate", "moe", "marks", "letters")
        )
        if "moe" not in self.shown:
            margins = [np.nan] * len(margins)
        details: Iterable[str] = repeat("")
        if self.shown & _DETAILS:
            details = (self._details(line, column) for column in range(len(estimates)))
        cells = estimates, repeat(form), margins, marks, letters, details
        return list(map(Cell, *cells, self.points(line, form), repeat(strong)))

    def points(self, line: int, form: NumberFormat) -> Iterator[tuple[float, float, float]]:
        """The line's estimates and intervals, in the units in which they are printed."""
        names = "estimate", "ci_low", "ci_high"
        scaled = ((form.factor * self.findings.figures[name][line]).tolist() for name in names)
        return zip(*scaled, strict=True)

    def _details(self, line: int, column: int) -> str:
        figure = {name: values[line, column] for name, values in self.findings.figures.items()}
        form, language, details = self.formats.lines[line], self.table.language, []
        if "se" in self.shown and not isnan(figure["se"]):
            details.append(language.say("se {error}", error=form.error_text(figure["se"])))
        if "ci" in self.shown and not isnan(figure["ci_low"] + figure["ci_high"]):
            low, high = (form.text(form.stepped(figure[end])) for end in ("ci_low", "ci_high"))
            details.append(language.say("({low} to {high})", low=low, high=high))
        if "cv" in self.shown and not isnan(figure["cv"]):
            share = language.format(1, percent=True).text(figure["cv"])
            details.append(language.say("cv {share}", share=share))
        if "count" in self.shown and not isnan(figure["count"]):
            details.append(f"N={self.formats.weighted.text(figure['count'])}")
        if "n" in self.shown and not isnan(figure["estimate"]):
            details.append(f"n={self.formats.cases.text(figure['n'])}")
        return " ".join(details)

    def scale(self, variable: Variable, line: int) -> str:
        """What a plot calls the axis of this line of a variable."""
        is_summary = line >= len(variable.labels) - variable.summaries
        if is_summary and line not in variable.nets:
            unit = self.arguments.unit if self.table.side.is_summary.all() else 1
            return self.table.language.in_unit(variable.headings[0], unit)
        return "%" * self.table.in_percent

    def _lines(self, cells: list[list[Cell]]) -> Iterator[Line]:
        """The printed lines, with the bases once if they can be."""
        side, say, by_row = self.table.side, self.table.language.say, self.findings.by_row
        letters, bases = (self.findings.letters, {}) if by_row else ([], self.findings.bases)
        same_bases = len({variable.base_text for variable in side.variables}) == 1
        same_bases &= all(_are_same(sizes[1:], sizes[0]) for sizes in bases.values())
        above: tuple[str, ...] = ()
        for position, (variable, span) in enumerate(side.spans()):
            paths = variable.paths
            # A variable that nobody answered still has its headings.
            for line, path in enumerate(paths or [(*variable.headings, "")], span.start):
                yield from headings_between(above, above := path[:-1])
                if paths:
                    letter = f" ({letters[line]})" if letters and letters[line] else ""
                    place = line - span.start
                    style = self.scale(variable, place), variable.stands_out(place)
                    yield Line("figures", path[-1] + letter, len(above), cells[line], *style)
            if not same_bases or position == len(side.variables) - 1:
                indent = 0 if same_bases else len(variable.headings) + variable.own_base
                if variable.base_text:
                    yield Line("base", say("Base: {who}", who=variable.base_text), indent, [])
                for kind, values in bases.items():
                    name = self.base_name(kind, f"{kind.title()} base")
                    yield Line("base", name, indent, self.base_cells(kind, values[position]))

    def base_name(self, kind: str, phrase: str) -> str:
        unit = self.formats.weighted.unit if kind == "weighted" else 1
        return self.table.language.in_unit(self.table.language.say(phrase), unit)

    def base_cells(self, kind: str, values: Floats) -> list[Cell]:
        form = self.formats.weighted if kind == "weighted" else self.formats.cases
        return [Cell(value, form, marks=SUPPRESSED * isnan(value)) for value in values.tolist()]

    def _base_columns(self) -> Iterator[tuple[str, str, Floats]]:
        """The heading, kind and values of each column of bases, for row percentages.

        They are everyone's, and those of each variable which some did not answer.
        """
        bases = self.findings.bases
        for position, variable in enumerate(self.table.banner.variables):
            as_everyone = all(_are_same(sizes[position], sizes[0]) for sizes in bases.values())
            if not position or not as_everyone:
                heading = variable.base_heading if position else self.table.language.say("Base")
                yield from ((heading, kind, values[position]) for kind, values in bases.items())


def headings_between(above: tuple[str, ...], headings: tuple[str, ...]) -> Iterator[Line]:
    """A line for each of the `headings` that a line does not share with the line above."""
    for depth, heading in enumerate(headings):
        if headings[: depth + 1] != above[: depth + 1]:
            yield Line("heading", heading, depth, [])


def _are_same(bases: Floats, others: Floats) -> bool:
    return not bases.size or np.allclose(bases, others, 1e-9, 0, equal_nan=True)
