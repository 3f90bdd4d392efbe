"""The numbers in the cells of a file, by one convention for them all."""

from __future__ import annotations

import re
from collections.abc import Callable
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.numerals import CONVENTIONS, NOT_NUMERIC, is_numeral
from pdcalib.errors import InputError, failure_cases, some
from pdcalib.totals_files.cells.entries import Entries
from pdcalib.totals_files.cells.grids import Cells, Percent, Uncalculated, filled
from pdcalib.totals_files.cells.notes import Notes
from pdcalib.totals_files.refusals import Choice, ChoiceError

# A flag after a number, such as "[p]", "*" or "e". A k or an m is a unit, and no flag.
FLAG = re.compile(
    r"(?<=[\d%])[^\S\n]*(?:\[[^\]\n]{1,12}\]|\([^)\n]{1,4}\)|[*†‡⁰¹²³⁴-⁹]+|"
    r"(?!(?i:k|m|mn|bn|mio|mrd|tsd|ths)$)[a-zA-Z]{1,4})$",
    re.MULTILINE,
)


def read_cells(
    cells: Cells, wanted: Bools, address: Callable[[int], str], point: str | None, *, flags: bool
) -> tuple[Floats, Bools]:
    """Each cell's number, or NaN; and whether it has a percent sign.

    The `wanted` cells must agree on a decimal `point`. The others only help to choose it.
    """
    kinds, types = pd.factorize(np.fromiter(map(type, cells), object, len(cells)))
    is_real = [kind is not bool and issubclass(kind, Real | Decimal) for kind in types]
    numeric = np.array(is_real, bool)[kinds]
    texts = np.flatnonzero(np.array([kind is str for kind in types], bool)[kinds])
    signs = np.array([kind is Percent for kind in types], bool)[kinds]
    values = np.full(len(cells), np.nan)
    values[numeric] = cells[numeric].astype(float)
    if len(texts):
        lines = "\n".join(cells[texts].tolist())
        if lines.count("\n") >= len(texts):
            lines = "\n".join(text.replace("\n", " ") for text in cells[texts])
        lines = FLAG.sub("", lines) if flags else lines
        if "%" in lines:
            signs[texts] = [line.endswith("%") for line in lines.split("\n")]
            lines = re.sub(r"[^\S\n]*%$", "", lines, flags=re.MULTILINE)
        values[texts] = _by_one_convention(
            lines, wanted[texts], point, lambda n: _by_address(cells, texts[n], address)
        )
    return values, signs


def _by_address(cells: Cells, positions: Ints, address: Callable[[int], str]) -> pd.Series:
    return pd.Series(cells[positions], list(map(address, positions.tolist())), object)


def _listed(cases: pd.Series) -> str:
    """Up to three of the cases, as in "'x' at B3"."""
    return some((f"{quoted(cell)} at {place}" for place, cell in cases.items()), len(cases), 3)


def _by_one_convention(
    lines: str, wanted: Bools, point: str | None, cases_of: Callable[[Ints], pd.Series]
) -> Floats:
    """Each line's number, or NaN, by the decimal mark that fits the wanted lines, or raise."""
    if "," not in lines and "." not in lines:
        return CONVENTIONS[0].read_lines(lines)
    readings = {convention.decimal: convention.read_lines(lines) for convention in CONVENTIONS}
    unread = {mark: np.isnan(reading) for mark, reading in readings.items()}
    numerals = ~(unread["."] & unread[","])
    failing = {mark: np.flatnonzero(unread[mark] & numerals & wanted) for mark in point or readings}
    possible = [mark for mark, lost in failing.items() if not len(lost)]
    differ = wanted & numerals & (readings["."] != readings[","])
    if possible[1:] and differ.any():
        possible = [mark for mark in possible if not (unread[mark] & numerals).any()] or possible
    if len(possible) == 1 or (possible and not differ.any()):
        return readings[min(possible, key=lambda mark: unread[mark].sum())]
    if possible:
        cases = cases_of(np.flatnonzero(differ))
        mark = "," if "," in cases.iloc[0] else "."
        raise ChoiceError(
            f"{mark!r} could mark thousands or decimals in {_listed(cases)}. Pass "
            f"thousands={mark!r} or decimal={mark!r}.",
            Choice("thousands", [".", ","]),
            failure_cases=failure_cases(cases, NOT_NUMERIC),
        )
    cases = cases_of(
        np.unique(np.concatenate([lost[: 21 if point else 1] for lost in failing.values()]))
    )
    fault = (
        f"With decimal={point!r}, some numbers cannot be read"
        if point
        else "The file writes numbers in two ways"
    )
    raise InputError(
        f"{fault}; see {_listed(cases)}.", failure_cases=failure_cases(cases, NOT_NUMERIC)
    )


def require_numbers(entries: Entries) -> None:
    unread = np.flatnonzero(np.isnan(entries.values))
    if not len(unread):
        return
    cell, place = entries.cell(unread[0]), entries.address(unread[0])
    if cell is None:
        raise InputError(f"There is no number at {place}. Fill it, or remove its row.")
    if isinstance(cell, Uncalculated):
        raise InputError(
            f"The formula {cell} at {place} seems never to have been calculated, as the program "
            "that wrote it cannot. Open the workbook in a spreadsheet, recalculate it and save it."
        )
    cells = entries.cells
    cases = _by_address(cells, unread[filled(cells[unread])], entries.address)
    meant = "..." if re.search(r"\d", str(cell)) else 0
    advice = f"Say what it stands for, as in replace={{{quoted(cell)}: {meant}}}."
    choice = Choice("replace", [], cell)
    if isinstance(cell, str) and is_numeral(FLAG.sub("", cell)):
        advice = "If what follows the number is only a flag, pass flags=True."
        choice = Choice("flags", [True])
    message = f"This is not a number: {_listed(cases)}. {advice}"
    raise ChoiceError(message, choice, failure_cases=failure_cases(cases, NOT_NUMERIC))


def require_no_negatives(entries: Entries) -> None:
    """Raise if a count is negative. Summing would hide a code such as -9."""
    if len(negative := np.flatnonzero(entries.values < 0)):
        cases = _by_address(entries.cells, negative, entries.address)
        raise InputError(
            f"A count is negative: {_listed(cases)}. If that is a code, say what it stands for, as "
            f"in replace={{{quoted(cases.iloc[0])}: 0}}.",
            failure_cases=failure_cases(cases, "is negative"),
        )


def note_texts_among_numbers(entries: Entries, notes: Notes) -> None:
    """Note stray texts, which may end in a raised footnote mark that the format does not show."""
    if not any(grid.formatted for grid in entries.grids):
        texts = [entry for entry, cell in enumerate(entries.cells) if isinstance(cell, str)]
        if 0 < len(texts) <= len(entries) / 2:
            cases = _listed(_by_address(entries.cells, np.array(texts), entries.address))
            notes.assume(f"the text {cases} for a number, whose last digit may be a footnote mark")
