"""Setting a table's figures out as lines, with headings and bases."""

from __future__ import annotations

from collections.abc import Iterator
from decimal import Decimal
from math import isnan

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats
from pdcalib.tabulation.arguments import TabulateArguments
from pdcalib.tabulation.axes import Axis, Variable
from pdcalib.tabulation.cell_estimates import Tabulation
from pdcalib.tabulation.render.model import Cell, Line, NumberFormat, Printout
from pdcalib.tabulation.suppression import SUPPRESSED, Mark


def set_out(
    table: Tabulation,
    given: TabulateArguments,
    figures: pd.DataFrame,
    bases: tuple[Floats, Floats],
    letters: list[str],
    marked: list[Mark],
    remarks: list[str],
) -> Printout:
    """`remarks` are the footnotes on tests."""
    counts, margins = given.stat == "total" and table.values is None, table.has_errors
    form = of_bases = NumberFormat(table.base_decimals)
    if not counts or given.round_to is not None:
        own = figures[~np.repeat(table.side.is_summary, table.banner.size)]
        form = _number_format(own, given.round_to, shares=given.stat == "share")
    formats = form, form if counts else of_bases
    notes = [f"{mark.sign} {mark.footnote}" for mark in marked if mark.cells.any()]
    if (figures.estimate.isna() & ~figures.suppressed).any():
        notes.append("\N{EN DASH} The sample has no cases.")
    if margins and (figures.estimate.notna() & figures.moe.isna()).any():
        notes.append("Where a figure has no margin of error, the sample is too small to give one.")
    notes += remarks + _notes_on_questions(table)
    notes += [given.notes] if isinstance(given.notes, str) else map(str, given.notes or [])
    return Printout(
        title="" if given.title is None else str(given.title),
        subtitle=_subtitle(table, margins=margins),
        columns=[own.printed(n) for own in table.banner.variables for n in range(len(own.labels))],
        letters=letters,
        lines=list(_lines(table.side, figures, bases, formats, margins=margins)),
        notes=notes,
    )


def _subtitle(table: Tabulation, *, margins: bool) -> str:
    errors = f", with {100 * table.rule.level:g}% margins of error" * margins
    if table.side.is_summary.all():
        return "Estimates" + " over households" * (table.noun == "household") + errors
    what = {"share": "Column percentages", "total": "Totals"}.get(table.stat, table.stat.title())
    households = table.noun == "household"
    if table.subject is not None:
        what += f" of {table.subject}" + " over households" * households
    else:
        what = what.replace("Totals", "Weighted counts") + " of households" * households
    return what + errors + " in percentage points" * (margins and table.stat == "share")


def _notes_on_questions(table: Tabulation) -> list[str]:
    side, banner = table.side.variables, table.banner.variables
    notes = [f"{own.headings[0]}: {own.note}" for own in (*side, *banner) if own.note]
    notes += [f"Base of {own.headings[0]}: {own.base_text}." for own in banner if own.base_text]
    return list(dict.fromkeys(notes))


def _number_format(figures: pd.DataFrame, unit: float | None, *, shares: bool) -> NumberFormat:
    """Without a `unit`, tenths of a percent, or about three digits of a typical figure."""
    if unit is not None:
        exponent = int(Decimal(repr(float(unit))).normalize().as_tuple().exponent)
        return NumberFormat(max(-exponent - 2 * shares, 0), shares)
    if shares:
        return NumberFormat(1, percent=True)
    sizes = figures.estimate.abs().to_numpy(float)
    sizes = sizes[sizes > 0]
    if np.array_equal(sizes, sizes.round()):
        return NumberFormat(int(figures.moe.between(0.05, 2).any()))
    return NumberFormat(int(np.clip(2 - np.floor(np.log10(np.median(sizes))), 0, 12)))


def _summary_formats(
    side: Axis, figures: pd.DataFrame, width: int
) -> dict[tuple[str, str], NumberFormat]:
    """By top heading and label, so that the means of a grid's items have the same decimals."""
    cells: dict[tuple[str, str], list[int]] = {}
    for variable, span in side.spans():
        for line in range(span.stop - variable.summaries, span.stop):
            path = variable.printed(line - span.start)
            cells.setdefault((path[0], path[-1]), []).extend(
                range(line * width, (line + 1) * width)
            )
    return {
        key: _number_format(figures.iloc[own], None, shares=False) for key, own in cells.items()
    }


def _lines(
    side: Axis,
    figures: pd.DataFrame,
    bases: tuple[Floats, Floats],
    formats: tuple[NumberFormat, NumberFormat],
    *,
    margins: bool,
) -> Iterator[Line]:
    """`formats` are those of the figures and of the weighted bases, which come once if they can."""
    shown = figures[["estimate", "moe", "marks", "letters"]].assign(
        moe=figures.moe if margins else np.nan
    )
    cells, width = [Cell(*row) for row in shown.itertuples(index=False)], bases[0].shape[1]
    same_bases = bool(
        (bases[1] == bases[1][0]).all()
        and np.allclose(bases[0], bases[0][0], equal_nan=True)
        and len({variable.base_text for variable in side.variables}) == 1
    )
    above: tuple[str, ...] = ()
    of_summaries = _summary_formats(side, figures, width)
    for position, (variable, span) in enumerate(side.spans()):
        paths = [variable.printed(line) for line in range(len(variable.labels))]
        for line, path in enumerate(paths or [(*variable.headings, "")]):
            for depth in range(len(path) - 1):
                if path[: depth + 1] != above[: depth + 1]:
                    yield Line("heading", path[depth], depth, [], formats[0])
            own, form = (
                slice((span.start + line) * width, (span.start + line + 1) * width),
                formats[0],
            )
            if paths and line >= len(paths) - variable.summaries:
                form = of_summaries[path[0], path[-1]]
            if paths:
                yield Line("figures", path[-1], len(path) - 1, cells[own], form)
            above = path[:-1]
        if not same_bases or position == len(side.variables) - 1:
            indent = 0 if same_bases else len(variable.headings) + variable.own_base
            of_bases = bases[0][position], bases[1][position]
            yield from _base_lines(variable, of_bases, formats[1], indent)


def _base_lines(
    variable: Variable, bases: tuple[Floats, Floats], weighted: NumberFormat, indent: int
) -> Iterator[Line]:
    if variable.base_text:
        yield Line("base", f"Base: {variable.base_text}", indent, [], weighted)
    kinds = zip(("Weighted", "Unweighted"), bases, (weighted, NumberFormat()), strict=True)
    for kind, values, form in kinds:
        cells = [Cell(value, marks=SUPPRESSED * isnan(value)) for value in values.tolist()]
        yield Line("base", f"{kind} base", indent, cells, form)
