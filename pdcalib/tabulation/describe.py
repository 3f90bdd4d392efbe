"""`describe`: the characteristics of a sample, as the first table of a paper has them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import isnan, nan

import numpy as np
import pandas as pd

from pdcalib.columns.numerals import is_numeric
from pdcalib.columns.source import Columns
from pdcalib.errors import InputError
from pdcalib.estimation.domains import holds_classes
from pdcalib.tabulation.language.language import capitalised
from pdcalib.tabulation.questions.entries import Entry, listed_entries
from pdcalib.tabulation.questions.kinds import AnyQuestion, Grid, Numeric, NumericStat, Question
from pdcalib.tabulation.questions.questionnaire import Questionnaire
from pdcalib.tabulation.render.model import ABSENT, BLANK, Cell, Chart, Line, Printout
from pdcalib.tabulation.tabulate.arguments import TabulateArguments
from pdcalib.tabulation.tabulate.axes import MISSING, Variable
from pdcalib.tabulation.tabulate.block_tests import BlockTest, block_tests, p_cell, tests_frame
from pdcalib.tabulation.tabulate.findings import table_findings
from pdcalib.tabulation.tabulate.layout import TableLayout, headings_between
from pdcalib.tabulation.tabulate.provenance import TableOrigin
from pdcalib.tabulation.tabulate.reading import read_questionnaire, read_tabulation
from pdcalib.tabulation.tabulate.result import PublicationTable
from pdcalib.tabulation.tabulate.suppression import CAUTION

# A judgement, as gtsummary's: fewer distinct whole numbers than this are codes for classes.
_FEWEST_AMOUNTS = 10
# What stands in brackets after a statistic, and the words for the whole line.
_SPREADS: dict[str, list[NumericStat]] = {"mean": ["sd"], "median": ["q1", "q3"]}
_SIZE_IS = "n\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}"
_PHRASES = {"Mean": "{name}, mean (SD)", "Median": "{name}, median (Q1, Q3)"}


def describe(
    frame: pd.DataFrame, arguments: TabulateArguments, by: Columns | None, test: bool | None
) -> PublicationTable:
    """The table of the variables in `arguments.index`."""
    form = replace(read_questionnaire(frame, arguments), role="variables")
    entries = [_described(form, entry) for entry in listed_entries(arguments.index)]
    if not entries:
        raise InputError("variables= needs one or more columns.")
    groups = tuple(form.records.reader.listed(by)) or None
    arguments = replace(arguments, index=entries, columns=groups)
    table = read_tabulation(form, arguments, top="by")
    is_testable = table.has_errors and len(table.variance_estimators) == 1
    tests = block_tests(table) if test or (test is None and is_testable) else []
    if test and not tests:
        raise InputError("test=True needs two or more groups in by=.")
    findings = table_findings(table, arguments, across=False)
    return PublicationTable(
        (table.side.labels(), table.banner.labels()),
        findings,
        _DescriptionLayout(table, arguments, findings, tests).printout(),
        TableOrigin.of(table, arguments),
        tests_frame(tests) if tests else None,
    )


def _described(form: Questionnaire, entry: Entry) -> Entry:
    """The entry as `tabulate` takes it, with every statistic that its lines print."""
    if isinstance(entry, Grid) and entry.across:
        raise InputError("Grid(across=True) is for tabulate.")
    if isinstance(entry, Question | Grid) and entry.scores is not None:
        raise InputError("scores= is for tabulate. Map the answers to a column of numbers instead.")
    if not isinstance(entry, AnyQuestion | tuple | list) and _holds_amounts(form, entry):
        entry = Numeric(entry)
    if not isinstance(entry, Numeric):
        return entry
    stats: Sequence[NumericStat] = [entry.stats] if isinstance(entry.stats, str) else entry.stats
    if not set(stats) <= set(_SPREADS):
        raise InputError('In describe, Numeric takes stats="mean", "median" or both.')
    return replace(entry, stats=[each for stat in stats for each in (stat, *_SPREADS[stat])])


def _holds_amounts(form: Questionnaire, entry: Entry) -> bool:
    """Whether a plain column holds amounts, and not classes or their codes."""
    column = form.records.reader.series(entry, form.role)
    if pd.api.types.infer_dtype(column) == "boolean" or column.dtype.kind in "mM":
        return False
    if holds_classes(column):
        return False
    values = pd.Series(column.dropna().unique())
    if values.isin(list(form.coding(entry).labels)).all():
        return False
    return len(values) >= _FEWEST_AMOUNTS or (is_numeric(column) and bool((values % 1 != 0).any()))


@dataclass(frozen=True)
class _DescriptionLayout(TableLayout):
    """A line for each class or amount, with the sizes in the heading and a column of p-values."""

    tests: list[BlockTest]

    def printout(self) -> Printout:
        table, language = self.table, self.table.language
        sizes = table.column_sizes()["unweighted"][0]
        pairs = zip(table.banner.printed(), map(language.number, sizes), strict=True)
        columns = [(*path[:-1], f"{path[-1]} ({_SIZE_IS}{size})") for path, size in pairs]
        lines = list(self._described_lines())
        weighted = "Counts (n) are of the sample's {cases}. All other figures are weighted."
        is_weighted = (table.weights[table.counted] != 1).any()
        return Printout(
            self.title,
            language.say(weighted, cases=language.plural(table.noun)) if is_weighted else "",
            columns + [("p",)] * bool(self.tests),
            lines,
            [*self._notes_on_figures(lines, sizes[0] - sizes[1:].sum()), *self.closing_notes()],
            language=language,
            repeated=1,
            inline=True,
            chart=Chart(notes=self.closing_notes()),
        )

    def closing_notes(self) -> list[str]:
        colon, variables = self.table.language.colon, self.table.side.variables
        filtered = (v for v in variables if v.asked is not None)
        return [
            *(f"{colon(v.base_heading, v.base_text)}." for v in filtered),
            *super().closing_notes(),
        ]

    @cached_property
    def _missing(self) -> list[list[float]]:
        """For each variable, how many in each column were asked it and gave no answer."""
        variables = self.table.side.variables
        asked = self.table.sizes([v.asked for v in variables], overall=False, effective=False)
        return list((asked["unweighted"] - self.findings.bases["unweighted"]).tolist())

    def _described_lines(self) -> Iterator[Line]:
        above: tuple[str, ...] = ()
        for missing, (variable, span) in zip(self._missing, self.table.side.spans(), strict=True):
            *outer, heading = variable.headings
            if variable.own_base:
                outer.append(heading)
            yield from headings_between(above, above := tuple(outer))
            is_amount = variable.summaries == len(variable.labels)
            yield from (self._amounts if is_amount else self._classes)(variable, span, len(outer))
            if missing[0]:
                cells = [Cell(count, self.formats.cases) for count in missing]
                label = self.table.language.say(MISSING)
                yield Line("figures", label, len(outer) + 1, cells + [BLANK] * bool(self.tests))

    def _amounts(self, variable: Variable, span: slice, indent: int) -> Iterator[Line]:
        language, estimates = self.table.language, self.findings.figures["estimate"]
        join = language.semicolons if language.notation.decimal == "," else ", ".join
        for line, (label,) in enumerate(variable.labels, span.start):
            if label not in _PHRASES:
                continue
            form, after = self.formats.lines[line], len(_SPREADS[str(label).lower()])
            cells, by_column = [], estimates[line : line + 1 + after].T
            for (value, *spread), point in zip(by_column, self.points(line, form), strict=True):
                listed = join(ABSENT if isnan(each) else form.text(each) for each in spread)
                cells.append(Cell(value, form, details=f"({listed})", point=point))
            words = language.say(_PHRASES[str(label)], name=variable.headings[-1])
            yield Line("heading", words, indent, cells + self._p_cells(line), variable.headings[-1])

    def _classes(self, variable: Variable, span: slice, indent: int) -> Iterator[Line]:
        """The lines of classes. True and False need only one, and so does an item of `AnyOf`."""
        heading, p = f"{variable.headings[-1]}, n (%)", self._p_cells(span.start)
        labels = variable.labels
        if variable.own_base:
            label = f"{variable.printed(0)[-1]}, n (%)"
            yield Line("figures", label, indent, self._shares(span.start) + p, "%")
        elif labels == [(False,), (True,)] and isinstance(labels[0][0], bool | np.bool_):
            yield Line("heading", heading, indent, self._shares(span.stop - 1) + p, "%")
        else:
            yield Line("heading", heading, indent, p and [BLANK] * self.table.banner.size + p)
            for line in range(len(labels)):
                label = " / ".join(variable.printed(line)[len(variable.headings) :])
                strong = variable.stands_out(line)
                cells = self._shares(span.start + line, strong=strong)
                yield Line("figures", label, indent + 1, cells + [BLANK] * len(p), "%", strong)

    def _shares(self, line: int, *, strong: bool = False) -> list[Cell]:
        form, figures = self.formats.lines[line], self.findings.figures
        by_column = figures["estimate"][line], figures["n"][line], self.points(line, form)
        cells = []
        for share, n, point in zip(*by_column, strict=True):
            count, details = nan if isnan(share) else n, f"({form.text(share)})"
            cells.append(
                Cell(count, self.formats.cases, details=details, point=point, strong=strong)
            )
        return cells

    def _p_cells(self, line: int) -> list[Cell]:
        """The cell for the test that begins at this line, if the table has tests."""
        for outcome in (test.outcome for test in self.tests if test.tested.line == line):
            marks = CAUTION * bool(outcome.few_cases or outcome.has_caveat)
            return [p_cell(outcome.p, self.table.language, marks)]
        return [BLANK] * bool(self.tests)

    def _notes_on_figures(self, lines: list[Line], ungrouped: float) -> Iterator[str]:
        table, language = self.table, self.table.language
        cells = [cell for line in lines for cell in line.cells]
        if any(cell.stand_in() == ABSENT for cell in cells):
            yield f"{ABSENT} {language.say('No test is possible, or the sample has no cases.')}"
        if any(CAUTION in cell.one_line() for cell in cells):
            doubt = language.say(
                "The p-value is in doubt, as the groups have few cases or the sampling error is "
                "uncertain."
            )
            yield f"{CAUTION} {doubt}"
        if methods := dict.fromkeys(language.say(test.tested.method) for test in self.tests):
            yield language.colon("p", ". ".join(methods)) + "."
        if any(missing[0] for missing in self._missing):
            yield language.say(
                "Missing answers are counted, and are left out of all other figures."
            )
        if ungrouped and table.banner.variables[1:]:
            yield capitalised(
                language.say(
                    "{cases} without {name}, which count only in the first column: {count}.",
                    cases=language.plural(table.noun),
                    name=table.banner.variables[1].headings[0],
                    count=language.number(ungrouped),
                )
            )
