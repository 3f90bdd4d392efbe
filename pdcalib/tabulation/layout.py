"""Setting a table's figures out as lines, with headings and bases."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from math import isnan

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats
from pdcalib.tabulation.arguments import TabulateArguments
from pdcalib.tabulation.axes import Axis, Variable
from pdcalib.tabulation.cell_estimates import Tabulation
from pdcalib.tabulation.display import Display, number_format
from pdcalib.tabulation.render.model import Cell, Line, NumberFormat, Printout
from pdcalib.tabulation.suppression import SUPPRESSED, Mark


def set_out(
    table: Tabulation,
    given: TabulateArguments,
    figures: pd.DataFrame,
    bases: dict[str, Floats],
    letters: list[str],
    marked: list[Mark],
    remarks: list[str],
) -> Printout:
    """`bases` are by kind, (variables, columns), and `remarks` are the footnotes on tests."""
    counts, display = given.stat == "total" and table.values is None, given.display
    display = display if table.has_errors else display.without_errors()
    form = of_bases = NumberFormat(table.base_decimals)
    if not counts or given.round_to is not None:
        own = figures[~np.repeat(table.side.is_summary, table.banner.size)]
        form = number_format(own, given.round_to, shares=given.stat == "share")
    of_bases = form if counts else of_bases
    if display.decimals is not None:
        form = replace(form, decimals=display.decimals)
    notes = [f"{mark.sign} {mark.footnote}" for mark in marked if mark.cells.any()]
    if (figures.estimate.isna() & ~figures.suppressed).any():
        notes.append("\N{EN DASH} The sample has no cases.")
    if "moe" in display.shown and (figures.estimate.notna() & figures.moe.isna()).any():
        notes.append("Where a figure has no margin of error, the sample is too small to give one.")
    notes += remarks + _notes_on_questions(table)
    notes += [given.notes] if isinstance(given.notes, str) else map(str, given.notes or [])
    return Printout(
        title="" if given.title is None else str(given.title),
        subtitle=_subtitle(table, display),
        columns=[own.printed(n) for own in table.banner.variables for n in range(len(own.labels))],
        letters=letters,
        lines=list(_lines(table.side, figures, bases, (form, of_bases), display)),
        notes=notes,
    )


def _subtitle(table: Tabulation, display: Display) -> str:
    shares = table.stat == "share" and not table.side.is_summary.all()
    errors = display.described(table.rule.level, shares=shares)
    if table.side.is_summary.all():
        return "Estimates" + " over households" * (table.noun == "household") + errors
    what = {"share": "Column percentages", "total": "Totals"}.get(table.stat, table.stat.title())
    households = table.noun == "household"
    if table.subject is not None:
        what += f" of {table.subject}" + " over households" * households
    else:
        what = what.replace("Totals", "Weighted counts") + " of households" * households
    return what + errors


def _notes_on_questions(table: Tabulation) -> list[str]:
    side, banner = table.side.variables, table.banner.variables
    notes = [f"{own.headings[0]}: {own.note}" for own in (*side, *banner) if own.note]
    notes += [f"Base of {own.headings[0]}: {own.base_text}." for own in banner if own.base_text]
    return list(dict.fromkeys(notes))


def _formats(
    side: Axis, figures: pd.DataFrame, usual: NumberFormat, decimals: int | None
) -> list[NumberFormat]:
    """For each line. The means of a grid's items have the same decimals."""
    if decimals is not None and side.is_summary.all():
        return [NumberFormat(decimals)] * side.size
    alike: dict[tuple[str, str], list[int]] = {}
    for variable, span in side.spans():
        for line in range(span.stop - variable.summaries, span.stop):
            path = variable.printed(line - span.start)
            alike.setdefault((path[0], path[-1]), []).append(line)
    cells, found = np.arange(len(figures)).reshape(side.size, -1), dict[int, NumberFormat]()
    for lines in alike.values():
        own = figures.iloc[cells[lines].ravel()]
        found |= dict.fromkeys(lines, number_format(own, None, shares=False))
    return [found.get(line, usual) for line in range(side.size)]


def _lines(
    side: Axis,
    figures: pd.DataFrame,
    bases: dict[str, Floats],
    formats: tuple[NumberFormat, NumberFormat],
    display: Display,
) -> Iterator[Line]:
    """`formats` are those of the figures and of the weighted bases, which come once if they can."""
    rows, width = figures.itertuples(index=False), len(figures) // side.size
    forms = iter(_formats(side, figures, formats[0], display.decimals))
    same_bases = len({variable.base_text for variable in side.variables}) == 1 and all(
        np.allclose(own, own[0], 1e-9, 0, equal_nan=True) for own in bases.values()
    )
    above: tuple[str, ...] = ()
    for position, variable in enumerate(side.variables):
        paths = [variable.printed(line) for line in range(len(variable.labels))]
        # A variable that nobody answered still has its headings.
        for path in paths or [(*variable.headings, "")]:
            for depth in range(len(path) - 1):
                if path[: depth + 1] != above[: depth + 1]:
                    yield Line("heading", path[depth], depth, [], formats[0])
            above = path[:-1]
            if paths:
                form = next(forms)
                cells = [display.cell(row, form) for row in islice(rows, width)]
                yield Line("figures", path[-1], len(above), cells, form)
        if not same_bases or position == len(side.variables) - 1:
            indent = 0 if same_bases else len(variable.headings) + variable.own_base
            of_bases = {kind: values[position] for kind, values in bases.items()}
            yield from _base_lines(variable, of_bases, formats[1], indent)


def _base_lines(
    variable: Variable, bases: dict[str, Floats], weighted: NumberFormat, indent: int
) -> Iterator[Line]:
    if variable.base_text:
        yield Line("base", f"Base: {variable.base_text}", indent, [], weighted)
    for kind, values in bases.items():
        form = weighted if kind == "weighted" else NumberFormat()
        cells = [Cell(value, marks=SUPPRESSED * isnan(value)) for value in values.tolist()]
        yield Line("base", f"{kind.title()} base", indent, cells, form)
