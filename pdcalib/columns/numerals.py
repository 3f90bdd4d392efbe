"""Reading numbers, including those that a CSV reader left as text."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_complex_dtype, is_numeric_dtype

from pdcalib.arrays import Floats
from pdcalib.columns.labels.spelling import quoted
from pdcalib.errors import InputError, failure_cases, number, plural, some

# Up to this many distinct whole numbers may be codes for classes. It is a judgement.
MAX_CLASS_CODES = 20
NOT_NUMERIC = "is not numeric"
_SPACERS = re.compile(r"[ '\u2019\u00a0\u202f\u2009](?<=\d.)(?=\d{3}(?!\d))")


@dataclass(frozen=True)
class Convention:
    """A way of writing numbers: its mark for thousands, and its decimal mark."""

    thousands: str
    decimal: str

    @cached_property
    def _numeral(self) -> re.Pattern[str]:
        group, point = re.escape(self.thousands), re.escape(self.decimal)
        whole = rf"(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d+)"
        return re.compile(rf"[+-]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?")

    def _in_python(self, numerals: str) -> str:
        return numerals.replace(self.thousands, "").replace(self.decimal, ".")

    def read(self, numeral: str) -> float | None:
        return float(self._in_python(numeral)) if self._numeral.fullmatch(numeral) else None

    def read_lines(self, lines: str) -> Floats:
        """A number for each line, or NaN. It is many times quicker than `read` for each."""
        if not lines.replace("\n", "").isdecimal():
            lines = _SPACERS.sub("", lines.replace("\u2212", "-"))
            lines = re.sub(rf"(?m)^(?!{self._numeral.pattern}$).*", "nan", lines)
        return np.array(self._in_python(lines).split("\n"), float)


CONVENTIONS = Convention(",", "."), Convention(".", ",")


def is_numeric(values: pd.Series) -> bool:
    dtype = values.dtype
    return bool((is_numeric_dtype(dtype) or is_bool_dtype(dtype)) and not is_complex_dtype(dtype))


def is_number(value: object) -> bool:
    return isinstance(value, Real | Decimal) and not isinstance(value, bool)


def _bare(cell: object) -> str:
    """The cell as text, without padding or the spaces that group its digits."""
    return _SPACERS.sub("", str(cell).strip().replace("\u2212", "-"))


def is_numeral(cell: object) -> bool:
    """Whether some convention reads it as a number."""
    return any(c.read(_bare(cell).removesuffix("%").rstrip()) is not None for c in CONVENTIONS)


def telling_cells(values: pd.Series) -> list[object]:
    """One cell of each sort of numeral, which settle how the column is read as all would."""
    sorts: dict[object, object] = {}
    for cell in [] if is_numeric(values) else values.dropna().unique():
        numeral = _bare(cell)
        first, second = (c.read(numeral.removesuffix("%").rstrip()) for c in CONVENTIONS)
        if first is not None or second is not None:
            sort = first is None, second is None, first == second, numeral.endswith("%")
            sorts.setdefault(sort if isinstance(cell, str) else None, cell)
    return list(sorts.values())


def read_numbers(
    values: pd.Series, subject: str, elsewhere: Sequence[object] = ()
) -> tuple[Floats, bool]:
    """The numbers, NaN where blank, and whether they were written as percentages.

    If this is part of a column, `elsewhere` has the `telling_cells` of the rest.
    """
    if is_numeric(values):
        if isinstance(values.dtype, np.dtype):
            return np.asarray(values.to_numpy(), float), False
        return np.asarray(values.to_numpy(float, na_value=np.nan)), False
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:
        raise InputError(f"{subject} is not numeric: it holds collections.") from None
    cells = [*distinct, *elsewhere]
    numbers = np.full(len(cells) + 1, np.nan)
    numerals: dict[int, str] = {}
    for position, cell in enumerate(cells):
        if isinstance(cell, Real | Decimal | np.bool_):
            numbers[position] = float(cell)
        elif str(cell).strip():
            numerals[position] = _bare(cell)
    percents = [numeral.endswith("%") for numeral in numerals.values()]
    numerals = {at: numeral.removesuffix("%").rstrip() for at, numeral in numerals.items()}
    readings = [[c.read(numeral) for numeral in numerals.values()] for c in CONVENTIONS]
    unread = [at for at, *read in zip(numerals, *readings, strict=True) if read == [None, None]]
    complete = [reading for reading in readings if None not in reading]
    blamed, fault = unread, ""
    if unread:
        is_labelled = getattr(values.dtype, "ordered", False) and len(unread) < len(cells)
        advice = f" If labelled made it so, pass it amounts=[{quoted(values.name)}]." * is_labelled
        fault = _say_unread(values.index[np.isin(codes, unread)], cells, unread, advice)
    elif any(percents) and not (all(percents) and np.isnan(numbers).all()):
        blamed = [at for at, percent in zip(numerals, percents, strict=True) if percent]
        fault = "mixes percentages with plain numbers."
    elif not complete or complete[0] != complete[-1]:
        blamed = [at for at, *read in zip(numerals, *readings, strict=True) if read[0] != read[1]]
        fault = _say_unsettled(readings, list(numerals.values()))
    if fault:
        cases = failure_cases(values[np.isin(codes, blamed)], NOT_NUMERIC)
        raise InputError(f"{subject} {fault}", failure_cases=cases)
    numbers[list(numerals)] = complete[0]
    return numbers[codes], any(percents)


def _say_unread(rows: pd.Index, cells: list[object], unread: list[int], advice: str) -> str:
    mark = cells[unread[0]]
    blank_like = isinstance(mark, str) and (len(unread) < len(cells) or not mark.isalnum())
    if blank_like and not advice:
        advice = f" If that marks a blank, pass na_values={quoted(mark)} to read_csv, or mask it."
    return (
        f"is not numeric in {plural(len(rows), 'row')} ({some(map(quoted, rows), len(rows))}): "
        f"{some((quoted(cells[at]) for at in unread), len(unread))}.{advice}"
    )


def _say_unsettled(readings: list[list[float | None]], numerals: list[str]) -> str:
    """The fault in words, where neither convention reads every numeral, or the two differ."""
    if None in readings[0]:
        english, continental = (numerals[reading.index(None)] for reading in readings[::-1])
        return (
            f"mixes two ways of writing numbers, as in {english!r} and {continental!r}. "
            "Use one, and pass it to read_csv as thousands= and decimal=."
        )
    numeral, first, second = next(
        case
        for case in zip(numerals, *(np.array(r, float) for r in readings), strict=True)
        if case[1] != case[2]
    )
    mark = "," if "," in numeral else "."
    large, small = sorted((first, second), key=abs, reverse=True)
    return (
        f"holds the text {numeral!r}, which could be {large:.0f} or {number(small)}. "
        f"Pass thousands={mark!r} or decimal={mark!r} to read_csv."
    )
