"""The number format of each line of a table: its decimals, its unit and its rounding."""

from __future__ import annotations

from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

from pdcalib.arrays import Floats
from pdcalib.tabulation.language.language import Language
from pdcalib.tabulation.language.numbers import NumberFormat
from pdcalib.tabulation.tabulate.arguments import TabulateArguments
from pdcalib.tabulation.tabulate.cells import Tabulation
from pdcalib.tabulation.tabulate.findings import Figures


@dataclass(frozen=True)
class TableFormats:
    """The formats of a table's `lines`, of its weighted counts and bases, and of its cases."""

    lines: list[NumberFormat]
    weighted: NumberFormat
    cases: NumberFormat

    @classmethod
    def of(cls, table: Tabulation, arguments: TabulateArguments, figures: Figures) -> TableFormats:
        language, unit, step = table.language, arguments.unit, arguments.round_to
        estimates, moe = (figures[name][~table.side.is_summary] for name in ("estimate", "moe"))
        is_counts = table.stat == "total" and table.values is None
        weighted = language.format(table.base_decimals)
        if unit != 1 and (is_counts or table.in_percent) and not table.side.is_summary.all():
            counts = estimates if is_counts else figures.get("count", table.weights.sum())
            weighted = number_format(np.asarray(counts), np.zeros(0), language, unit=unit)
        if table.in_percent:
            usual = language.format(1 if step is None else _decimals_of(100 * step), percent=True)
        elif step is not None:
            usual = replace(language.format(_decimals_of(step / unit)), unit=unit)
        else:
            usual = weighted if is_counts else number_format(estimates, moe, language, unit=unit)
        weighted, usual = usual if is_counts else weighted, replace(usual, step=step or 0)
        if arguments.decimals is not None:
            usual = replace(usual, decimals=arguments.decimals)
            weighted = replace(usual, step=0) if is_counts and unit != 1 else weighted
        return cls(_line_formats(table, arguments, figures, usual), weighted, language.format())


def number_format(
    estimates: Floats, moe: Floats, language: Language, *, unit: float = 1
) -> NumberFormat:
    """The format that shows about three digits, or no decimals if the figures are whole."""
    sizes, moe = np.abs(estimates, dtype=float) / unit, moe / unit
    sizes = sizes[sizes > 0]
    if np.array_equal(sizes, sizes.round()):
        decimals = int(((moe >= 0.05) & (moe <= 2)).any())
    else:
        decimals = int(np.clip(2 - np.floor(np.log10(np.median(sizes))), 0, 12))
    return replace(language.format(decimals), unit=unit)


def _decimals_of(step: float) -> int:
    return max(-int(Decimal(f"{step:.15g}").normalize().as_tuple().exponent), 0)


def _line_formats(
    table: Tabulation, arguments: TabulateArguments, figures: Figures, usual: NumberFormat
) -> list[NumberFormat]:
    """Each line's number format. The means of a grid's items have the same decimals."""
    side, language = table.side, table.language
    unit = arguments.unit if side.is_summary.all() else 1
    if arguments.decimals is not None and (side.is_summary.all() or arguments.is_description):
        stated = replace(language.format(arguments.decimals), unit=unit)
        return [stated if is_summary else usual for is_summary in side.is_summary]
    alike: dict[tuple[str, str], list[int]] = {}
    for variable, span in side.spans():
        for line in range(span.stop - variable.summaries, span.stop):
            path = variable.printed(line - span.start)
            alike.setdefault((path[0], path[-1]), []).append(line)
    of_summaries: dict[int, NumberFormat] = {}
    for lines in alike.values():
        form = number_format(figures["estimate"][lines], figures["moe"][lines], language, unit=unit)
        of_summaries |= dict.fromkeys(lines, form)
    of_summaries |= {line: usual for line, _, _ in side.signed_nets()}
    return [of_summaries.get(line, usual) for line in range(side.size)]
