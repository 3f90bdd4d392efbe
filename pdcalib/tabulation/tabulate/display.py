"""What is shown of a table's figures, and with how many digits. No figure changes here."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from itertools import repeat
from math import isnan
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from pdcalib.arrays import Floats
from pdcalib.errors import InputError, check_choice, check_count
from pdcalib.tabulation.render.model import Cell, NumberFormat

Shown = Literal["estimate", "moe", "se", "ci", "n", "effective_base"]


@dataclass(frozen=True)
class Display:
    shown: frozenset[str]
    decimals: int | None

    @classmethod
    def read(cls, show: Shown | Sequence[Shown], decimals: int | None) -> Display:
        shown = [show] if isinstance(show, str) else list(show)
        for name in shown:
            check_choice("show", name, get_args(Shown))
        if "estimate" not in shown:
            raise InputError('show= must include "estimate", beside which the others stand.')
        if decimals is not None:
            check_count("decimals", decimals, 0)
        return cls(frozenset(shown), decimals)

    def without_errors(self) -> Display:
        return Display(self.shown - {"moe", "se", "ci"}, self.decimals)

    def described(self, level: float, *, shares: bool) -> str:
        """The end of a subtitle, such as ", with 95% intervals", which says what is shown."""
        percent, points = f"{100 * level:g}%", " in percentage points" * shares
        phrases = {
            "moe": f"{percent} margins of error{points}",
            "se": "standard errors (se)",
            "ci": f"{percent} intervals",
            "n": "the number of cases (n)",
        }
        shown = [phrase for name, phrase in phrases.items() if name in self.shown]
        return ", with " * bool(shown) + " and ".join(
            filter(None, [", ".join(shown[:-1]), *shown[-1:]])
        )

    def cells(
        self, figures: Mapping[str, NDArray[Any]], line: int, form: NumberFormat
    ) -> list[Cell]:
        """A line's cells as printed. `figures` are as in `Findings`."""
        estimates, margins, marks, letters, *details = (
            figures[name][line].tolist()
            for name in ("estimate", "moe", "marks", "letters", "se", "ci_low", "ci_high", "n")
        )
        if "moe" not in self.shown:
            margins = [np.nan] * len(margins)
        beside: Iterable[str] = repeat("")
        if self.shown & {"se", "ci", "n"}:
            beside = map(partial(self._details, form), estimates, *details)
        return list(map(Cell, estimates, repeat(form), margins, marks, letters, beside))

    def _details(
        self, form: NumberFormat, estimate: float, se: float, low: float, high: float, n: int
    ) -> str:
        details = []
        if "se" in self.shown and not isnan(se):
            details.append(form.text(se, margin=True).replace("±", "se "))
        if "ci" in self.shown and not isnan(low + high):
            details.append(f"({form.text(low)} to {form.text(high)})")
        if "n" in self.shown and not isnan(estimate):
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
