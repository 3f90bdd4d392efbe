"""Reading numbers, including those that a CSV reader left as text."""

from __future__ import annotations

import re
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_complex_dtype, is_numeric_dtype

from pdcalib.arrays import Floats
from pdcalib.columns.spelling import quoted
from pdcalib.errors import InputError, failure_cases, number, plural, some

NOT_NUMERIC = "is not numeric"
_SPACERS = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f\u2009](?=\d{3}(?!\d))")


@dataclass(frozen=True)
class _Convention:
    thousands: str
    decimal: str

    def read(self, numeral: str) -> float | None:
        group, point = re.escape(self.thousands), re.escape(self.decimal)
        whole = rf"(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d+)"
        if not re.fullmatch(
            rf"[+-]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?", numeral
        ):
            return None
        return float(numeral.replace(self.thousands, "").replace(self.decimal, "."))


_CONVENTIONS = _Convention(",", "."), _Convention(".", ",")


def is_numeric(values: pd.Series) -> bool:
    dtype = values.dtype
    return bool((is_numeric_dtype(dtype) or is_bool_dtype(dtype)) and not is_complex_dtype(dtype))


def is_number(value: object) -> bool:
    return isinstance(value, Real | Decimal) and not isinstance(value, bool)


def read_numbers(values: pd.Series, subject: str) -> tuple[Floats, bool]:
    """The numbers, NaN where blank, and whether they were written as percentages."""
    if is_numeric(values):
        if isinstance(values.dtype, np.dtype):
            return np.asarray(values.to_numpy(), float), False
        return np.asarray(values.to_numpy(float, na_value=np.nan)), False
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:
        raise InputError(f"{subject} is not numeric: it holds collections.") from None
    cells = list(distinct)
    numbers = np.full(len(cells) + 1, np.nan)
    numerals: dict[int, str] = {}
    for position, cell in enumerate(cells):
        if isinstance(cell, Real | Decimal | np.bool_):
            numbers[position] = float(cell)
        elif str(cell).strip():
            numerals[position] = _SPACERS.sub("", str(cell).strip().replace("\u2212", "-"))
    percents = [numeral.endswith("%") for numeral in numerals.values()]
    numerals = {at: numeral.removesuffix("%").rstrip() for at, numeral in numerals.items()}
    readings = [[c.read(numeral) for numeral in numerals.values()] for c in _CONVENTIONS]
    unread = [at for at, *read in zip(numerals, *readings, strict=True) if read == [None, None]]
    if unread:
        rows = values.index[np.isin(codes, unread)]
        mark = str(cells[unread[0]])
        blank_like = isinstance(cells[unread[0]], str) and (
            len(unread) < len(cells) or not mark.isalnum()
        )
        raise InputError(
            f"{subject} is not numeric in {plural(len(rows), 'row')} "
            f"({some(map(quoted, rows), len(rows))}): "
            f"{some((quoted(cells[at]) for at in unread), len(unread))}."
            + (
                f" If that marks a blank, pass na_values={mark!r} to read_csv."
                if blank_like
                else ""
            ),
            failure_cases=failure_cases(values[np.isin(codes, unread)], NOT_NUMERIC),
        )
    if any(percents) and not (all(percents) and np.isnan(numbers).all()):
        raise InputError(f"{subject} mixes percentages with plain numbers.")
    numbers[list(numerals)] = _only_reading(readings, list(numerals.values()), subject)
    return numbers[codes], any(percents)


def _only_reading(readings: list[list[float | None]], numerals: list[str], subject: str) -> Floats:
    whole = [reading for reading in readings if None not in reading]
    if whole and whole[0] == whole[-1]:
        return np.array(whole[0], float)
    if not whole:
        english, continental = (numerals[reading.index(None)] for reading in readings[::-1])
        raise InputError(
            f"{subject} mixes two ways of writing numbers, as in {english!r} and {continental!r}. "
            "Use one, and pass it to read_csv as thousands= and decimal=."
        )
    numeral, first, second = next(
        case
        for case in zip(numerals, *(np.array(r, float) for r in whole), strict=True)
        if case[1] != case[2]
    )
    mark = "," if "," in numeral else "."
    large, small = sorted((first, second), key=abs, reverse=True)
    raise InputError(
        f"{subject} holds the text {numeral!r}, which could be {large:.0f} or {number(small)}. "
        f"Pass thousands={mark!r} or decimal={mark!r} to read_csv."
    )
