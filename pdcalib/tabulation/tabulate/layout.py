"""Setting a table's figures out as printed lines, with headings and bases. No figure changes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence, Set
from dataclasses import replace
from decimal import Decimal
from functools import partial
from itertools import repeat
from math import isnan

import numpy as np

from pdcalib.arrays import Floats
from pdcalib.columns.filters import Filter
from pdcalib.tabulation.render.model import Cell, Line, NumberFormat, Printout
from pdcalib.tabulation.tabulate.arguments import TabulateArguments
from pdcalib.tabulation.tabulate.axes import Axis
from pdcalib.tabulation.tabulate.cells import Bases, Tabulation
from pdcalib.tabulation.tabulate.findings import Figures, Findings
from pdcalib.tabulation.tabulate.suppression import SUPPRESSED

_SHARES = {"columns": "Column", "index": "Row", "all": "Overall"}


def lay_out(table: Tabulation, arguments: TabulateArguments, findings: Findings) -> Printout:
    side, figures, by_row = table.side, findings.figures, findings.by_row
    shown = arguments.shown if table.has_errors else arguments.shown - {"moe", "se", "ci"}
    usual, of_bases = _usual_formats(table, arguments, figures)
    forms = _line_formats(side, figures, usual, arguments.decimals)
    cells = [_figure_cells(shown, figures, line, form) for line, form in enumerate(forms)]
    columns = table.banner.printed()
    if by_row:
        for heading, kind, values in _base_columns(table.banner, findings.bases):
            columns.append((heading, kind.title()))
            for of_line, base in zip(cells, _base_cells(kind, values, of_bases), strict=True):
                of_line.append(base)
    bases = {} if by_row else findings.bases
    lines = list(_lines(side, cells, findings.letters * by_row, bases, of_bases))
    notes, absent = list(findings.marks), np.isnan(figures["estimate"])
    if (absent & ~figures["suppressed"]).any():
        notes.append("\N{EN DASH} The sample has no cases.")
    if "moe" in shown and (~absent & np.isnan(figures["moe"])).any():
        notes.append("Where a figure has no margin of error, the sample is too small to give one.")
    notes += findings.remarks + _notes_on_questions(table)
    notes += say_domain(arguments.where, table.noun) + paragraphs(arguments.notes)
    title = "" if arguments.title is None else str(arguments.title)
    subtitle = _subtitle(table, shown, f"{_SHARES[arguments.normalize]} percentages")
    return Printout(title, subtitle, columns, lines, notes, [] if by_row else findings.letters)


def say_domain(where: Filter | None, noun: str) -> list[str]:
    """The note, if any, that tells readers of `where=`."""
    if isinstance(where, str):
        return [f"Only {noun}s for which {where} holds are counted."]
    return [] if where is None else [f"Only a part of the {noun}s is counted."]


def paragraphs(notes: str | Sequence[str] | None) -> list[str]:
    return [notes] if isinstance(notes, str) else list(map(str, notes or []))


def _figure_cells(shown: Set[str], figures: Figures, line: int, form: NumberFormat) -> list[Cell]:
    estimates, margins, marks, letters, *details = (
        figures[name][line].tolist()
        for name in ("estimate", "moe", "marks", "letters", "se", "ci_low", "ci_high", "n")
    )
    if "moe" not in shown:
        margins = [np.nan] * len(margins)
    beside: Iterable[str] = repeat("")
    if shown & {"se", "ci", "n"}:
        beside = map(partial(_details, shown, form), estimates, *details)
    return list(map(Cell, estimates, repeat(form), margins, marks, letters, beside))


def _details(
    shown: Set[str], form: NumberFormat, estimate: float, se: float, low: float, high: float, n: int
) -> str:
    details = []
    if "se" in shown and not isnan(se):
        details.append(form.text(se, margin=True).replace("±", "se "))
    if "ci" in shown and not isnan(low + high):
        details.append(f"({form.text(low)} to {form.text(high)})")
    if "n" in shown and not isnan(estimate):
        details.append(f"n={n:,}")
    return " ".join(details)


def number_format(
    estimates: Floats, moe: Floats, unit: float | None, *, shares: bool
) -> NumberFormat:
    """The decimals of the `unit`, or else tenths of a percent or about three digits."""
    if unit is not None:
        exponent = int(Decimal(repr(float(unit))).normalize().as_tuple().exponent)
        return NumberFormat(max(-exponent - 2 * shares, 0), shares)
    if shares:
        return NumberFormat(1, percent=True)
    sizes = np.abs(estimates, dtype=float)
    sizes = sizes[sizes > 0]
    if np.array_equal(sizes, sizes.round()):
        return NumberFormat(int(((moe >= 0.05) & (moe <= 2)).any()))
    return NumberFormat(int(np.clip(2 - np.floor(np.log10(np.median(sizes))), 0, 12)))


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


def _subtitle(table: Tabulation, shown: Set[str], percentages: str) -> str:
    households, only_summaries = table.noun == "household", table.side.is_summary.all()
    what = {"share": percentages, "total": "Totals"}.get(table.stat, table.stat.title())
    if only_summaries:
        what = "Estimates" + " over households" * households
    elif table.subject is not None:
        what += f" of {table.subject}" + " over households" * households
    else:
        what = what.replace("Totals", "Weighted counts") + " of households" * households
    percent = f"{100 * table.rule.level:g}%"
    points = " in percentage points" * (table.stat == "share" and not only_summaries)
    phrases = {
        "moe": f"{percent} margins of error{points}",
        "se": "standard errors (se)",
        "ci": f"{percent} intervals",
        "n": "the number of cases (n)",
    }
    beside = [phrase for name, phrase in phrases.items() if name in shown]
    listed = " and ".join(filter(None, [", ".join(beside[:-1]), *beside[-1:]]))
    return f"{what}, with {listed}" if listed else what


def _notes_on_questions(table: Tabulation) -> list[str]:
    notes = []
    for variable in (*table.side.variables, *table.banner.variables):
        heading, note = variable.headings[0], variable.note
        if note and heading.endswith((*"?.…",)):
            notes.append(f"{heading} {note[0].upper()}{note[1:]}")
        elif note:
            notes.append(f"{heading}: {note}")
    for variable in table.banner.variables:
        if variable.base_text:
            notes.append(f"{variable.base_heading}: {variable.base_text}.")
    return list(dict.fromkeys(notes))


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
    of_summaries |= {line: usual for line, _, _ in side.signed_nets()}
    return [of_summaries.get(line, usual) for line in range(side.size)]


def _lines(
    side: Axis, cells: list[list[Cell]], letters: list[str], bases: Bases, weighted: NumberFormat
) -> Iterator[Line]:
    """The printed lines, with the `bases` once if they can be. Compared rows have `letters`."""
    same_bases = len({variable.base_text for variable in side.variables}) == 1
    same_bases &= all(_are_same(sizes, sizes[0]) for sizes in bases.values())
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


def _base_columns(banner: Axis, bases: Bases) -> Iterator[tuple[str, str, Floats]]:
    """The heading, kind and values of each column of bases, for row percentages.

    They are everyone's, and those of each variable which some did not answer.
    """
    for position, variable in enumerate(banner.variables):
        as_everyone = all(_are_same(sizes[position], sizes[0]) for sizes in bases.values())
        if not position or not as_everyone:
            heading = variable.base_heading if position else "Base"
            yield from ((heading, kind, values[position]) for kind, values in bases.items())
