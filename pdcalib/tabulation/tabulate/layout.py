"""Setting a table's figures out as lines, with headings and bases."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from math import isnan

import numpy as np

from pdcalib.arrays import Floats
from pdcalib.tabulation.render.model import Cell, Line, NumberFormat, Printout
from pdcalib.tabulation.tabulate.arguments import TabulateArguments
from pdcalib.tabulation.tabulate.axes import Axis
from pdcalib.tabulation.tabulate.cells import Tabulation
from pdcalib.tabulation.tabulate.display import Display, number_format
from pdcalib.tabulation.tabulate.findings import Figures, Findings
from pdcalib.tabulation.tabulate.suppression import SUPPRESSED

_SHARES = {
    "columns": "Column percentages",
    "index": "Row percentages",
    "all": "Overall percentages",
}


def lay_out(table: Tabulation, arguments: TabulateArguments, findings: Findings) -> Printout:
    side, figures, by_row = table.side, findings.figures, arguments.normalize == "index"
    display = arguments.display if table.has_errors else arguments.display.without_errors()
    usual, of_bases = _usual_formats(table, arguments, figures)
    forms = _line_formats(side, figures, usual, display.decimals)
    cells = [display.cells(figures, line, form) for line, form in enumerate(forms)]
    columns = table.banner.printed()
    if by_row:
        for heading, kind, values in _base_columns(table.banner, findings.bases):
            columns.append((heading, kind.title()))
            for of_line, base in zip(cells, _base_cells(kind, values, of_bases), strict=True):
                of_line.append(base)
    lines = _lines(
        side, cells, findings.letters * by_row, {} if by_row else findings.bases, of_bases
    )
    notes, absent = list(findings.marks), np.isnan(figures["estimate"])
    if (absent & ~figures["suppressed"]).any():
        notes.append("\N{EN DASH} The sample has no cases.")
    if "moe" in display.shown and (~absent & np.isnan(figures["moe"])).any():
        notes.append("Where a figure has no margin of error, the sample is too small to give one.")
    notes += findings.remarks + _notes_on_questions(table)
    notes += (
        [arguments.notes] if isinstance(arguments.notes, str) else map(str, arguments.notes or [])
    )
    return Printout(
        title="" if arguments.title is None else str(arguments.title),
        subtitle=_subtitle(table, display, _SHARES[arguments.normalize]),
        columns=columns,
        letters=[""] * len(columns) if by_row else findings.letters,
        lines=list(lines),
        notes=notes,
    )


def _usual_formats(
    table: Tabulation, arguments: TabulateArguments, figures: Figures
) -> tuple[NumberFormat, NumberFormat]:
    """The number formats of the figures, and of the weighted bases."""
    counts = arguments.stat == "total" and table.values is None
    form = of_bases = NumberFormat(table.base_decimals)
    if not counts or arguments.round_to is not None:
        estimates, moe = (figures[name][~table.side.is_summary] for name in ("estimate", "moe"))
        form = number_format(estimates, moe, arguments.round_to, shares=arguments.stat == "share")
    shown = form if arguments.decimals is None else replace(form, decimals=arguments.decimals)
    return shown, form if counts else of_bases


def _subtitle(table: Tabulation, display: Display, percentages: str) -> str:
    shares = table.stat == "share" and not table.side.is_summary.all()
    errors = display.described(table.rule.level, shares=shares)
    if table.side.is_summary.all():
        return "Estimates" + " over households" * (table.noun == "household") + errors
    what = {"share": percentages, "total": "Totals"}.get(table.stat, table.stat.title())
    households = table.noun == "household"
    if table.subject is not None:
        what += f" of {table.subject}" + " over households" * households
    else:
        what = what.replace("Totals", "Weighted counts") + " of households" * households
    return what + errors


def _notes_on_questions(table: Tabulation) -> list[str]:
    side, banner = table.side.variables, table.banner.variables
    notes = [
        _note_under(variable.headings[0], variable.note)
        for variable in (*side, *banner)
        if variable.note
    ]
    notes += [
        f"{variable.base_heading}: {variable.base_text}."
        for variable in banner
        if variable.base_text
    ]
    return list(dict.fromkeys(notes))


def _note_under(heading: str, note: str) -> str:
    """The note after its heading, with a colon unless the heading ends a sentence."""
    return (
        f"{heading} {note[0].upper()}{note[1:]}"
        if heading.endswith((*"?.…",))
        else f"{heading}: {note}"
    )


def _line_formats(
    side: Axis, figures: Figures, usual: NumberFormat, decimals: int | None
) -> list[NumberFormat]:
    """Each line's number format. The means of a grid's items have the same decimals."""
    if decimals is not None and side.is_summary.all():
        return [NumberFormat(decimals)] * side.size
    alike: dict[tuple[str, str], list[int]] = {}
    for variable, span in side.spans():
        for line in range(span.stop - variable.summaries, span.stop):
            path = variable.printed(line - span.start)
            alike.setdefault((path[0], path[-1]), []).append(line)
    of_summaries: dict[int, NumberFormat] = {}
    for lines in alike.values():
        form = number_format(figures["estimate"][lines], figures["moe"][lines], None, shares=False)
        of_summaries |= dict.fromkeys(lines, form)
    return [of_summaries.get(line, usual) for line in range(side.size)]


def _lines(
    side: Axis,
    cells: list[list[Cell]],
    letters: list[str],
    bases: dict[str, Floats],
    weighted: NumberFormat,
) -> Iterator[Line]:
    """The printed lines, with the `bases` once if they can be. Compared rows have `letters`."""
    same_bases = len({variable.base_text for variable in side.variables}) == 1 and all(
        _are_same(sizes, sizes[0]) for sizes in bases.values()
    )
    above: tuple[str, ...] = ()
    for position, (variable, span) in enumerate(side.spans()):
        paths = [variable.printed(line) for line in range(len(variable.labels))]
        # A variable that nobody answered still has its headings.
        for line, path in enumerate(paths or [(*variable.headings, "")], span.start):
            yield from headings_between(above, above := path[:-1])
            if paths:
                letter = f" ({letters[line]})" if letters and letters[line] else ""
                yield Line("figures", path[-1] + letter, len(above), cells[line])
        if not same_bases or position == len(side.variables) - 1:
            indent = 0 if same_bases else len(variable.headings) + variable.own_base
            if variable.base_text:
                yield Line("base", f"Base: {variable.base_text}", indent, [])
            for kind, values in bases.items():
                base_cells = _base_cells(kind, values[position], weighted)
                yield Line("base", f"{kind.title()} base", indent, base_cells)


def headings_between(above: tuple[str, ...], headings: tuple[str, ...]) -> Iterator[Line]:
    """A line for each of the `headings` that a line does not share with the line above."""
    for depth, heading in enumerate(headings):
        if headings[: depth + 1] != above[: depth + 1]:
            yield Line("heading", heading, depth, [])


def _are_same(bases: Floats, others: Floats) -> bool:
    return np.allclose(bases, others, 1e-9, 0, equal_nan=True)


def _base_cells(kind: str, values: Floats, weighted: NumberFormat) -> list[Cell]:
    form = weighted if kind == "weighted" else NumberFormat()
    return [Cell(value, form, marks=SUPPRESSED * isnan(value)) for value in values.tolist()]


def _base_columns(banner: Axis, bases: dict[str, Floats]) -> Iterator[tuple[str, str, Floats]]:
    """The heading, kind and values of each column of bases, for row percentages.

    They are everyone's, and those of each variable which some did not answer.
    """
    for position, variable in enumerate(banner.variables):
        if not position or not all(
            _are_same(sizes[position], sizes[0]) for sizes in bases.values()
        ):
            heading = variable.base_heading if position else "Base"
            yield from ((heading, kind, values[position]) for kind, values in bases.items())
