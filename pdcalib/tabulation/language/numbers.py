"""How numbers are written, by one rule for every format."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import copysign, isfinite

# A figure within this share of its size from a half is that half, but for the noise of a sum.
_NOISE = 1e-13


@dataclass(frozen=True)
class Notation:
    """The marks for decimals and thousands, and what follows a percentage."""

    decimal: str = "."
    thousands: str = ","
    percent: str = "%"

    def written(self, digits: str) -> str:
        """These English digits, with this notation's marks."""
        if self.decimal == "." and self.thousands == ",":
            return digits
        return digits.translate({ord("."): self.decimal, ord(","): self.thousands})


@dataclass(frozen=True)
class NumberFormat:
    """How a figure is printed. A half is rounded away from zero, as spreadsheets round it.

    Attributes
    ----------
    unit : what the figure is divided by, such as 1,000
    step : what the figures were rounded to, and their errors are too; or 0
    """

    decimals: int = 0
    percent: bool = False
    notation: Notation = Notation()
    unit: float = 1
    step: float = 0

    @cached_property
    def factor(self) -> float:
        """What a figure is multiplied by in print."""
        return 100 if self.percent else 1 / self.unit

    def text(self, value: float) -> str:
        return self._digits(value * self.factor) + self.notation.percent * self.percent

    def error_text(self, error: float) -> str:
        """A margin or standard error as printed. That of a percentage is in points."""
        if self.hides(error):
            return "<" + self._digits(self._least)
        return self._digits(self.stepped(error) * self.factor)

    def hides(self, error: float) -> bool:
        """Whether an error is real, but would be printed as 0."""
        return 1e-4 < error * self.factor / self._least < 0.5 - _NOISE

    def stepped(self, value: float) -> float:
        """The nearest multiple of the step, unless the decimals alone round to that."""
        if not self.step or self._least < 1.001 * 10.0**-self.decimals or not isfinite(value):
            return value
        return copysign((abs(value) / self.step + 0.5) // 1 * self.step, value)

    def stored(self, value: float) -> float:
        """The number for a workbook, which then shows the digits that `text` has."""
        stored = value / self.unit
        return float(f"{stored:.13g}") if self._is_half(value * self.factor) else stored

    @cached_property
    def _least(self) -> float:
        return max(10.0**-self.decimals, self.step * self.factor)

    def _is_half(self, shown: float) -> bool:
        digits = abs(shown) * 10.0**self.decimals
        return digits < 1e11 and abs(digits % 1 - 0.5) <= _NOISE * digits

    def _digits(self, shown: float) -> str:
        if self._is_half(shown):
            shown += copysign(0.25 * 10.0**-self.decimals, shown)
        return self.notation.written(f"{shown:z,.{self.decimals}f}")
