"""Bounds on factors and on weights, as one range of factors per unit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints, constant, is_constant
from pdcalib.columns import rules
from pdcalib.columns.numerals import is_number
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column, Source
from pdcalib.columns.units import Units
from pdcalib.errors import InputError

NumberPair: TypeAlias = tuple[float | None, float | None]
BoundPair: TypeAlias = tuple[Column, Column]
End: TypeAlias = float | Floats
UNLIMITED = (-np.inf, np.inf)
_ROLES = ("bounds", "bounds", "weight_bounds", "weight_bounds")


def read_bounds(bounds: BoundPair | None, option: str) -> tuple[tuple[float, float], list[Column]]:
    """The two ends as numbers, infinite if absent or a column, and as columns or None."""
    if bounds is None:
        return UNLIMITED, [None, None]
    is_pair = isinstance(bounds, tuple | list | np.ndarray) and len(bounds) == 2
    column_types = () if option == "trim" else (str, pd.Series)
    if not is_pair or not all(
        isinstance(end, column_types) or end is None or (is_number(end) and end == end)
        for end in bounds
    ):
        raise InputError(f"{option}={bounds!r} must be (lower, upper), with None for no bound.")
    columns = [end if isinstance(end, column_types) else None for end in bounds]
    low, high = (
        float(end) if is_number(end) else default  # type: ignore[arg-type]
        for end, default in zip(bounds, UNLIMITED, strict=True)
    )
    if low >= high:
        raise InputError(f"{option}={bounds!r}: the lower bound must be below the upper one.")
    if high <= 0:
        raise InputError(f"{option}={bounds!r}: the upper bound must be positive.")
    return (low, high), columns


@dataclass(frozen=True)
class Bounds:
    """The limits on factors and weights. The latter, and `trim`, bind positive base weights only.

    Attributes
    ----------
    lowest : the distance's own floor
    ranges : a ready-made range of factors per unit, in place of the bounds
    columns, values : for each end of `factor` and of `weight`, any column that stands in its place,
        and once that is read its (units,)
    mean : (units,), the mean weight that `trim` refers to; until it is known, that does not bind
    copies : (units,), how many times each unit counts in a replicate; its limits scale with that
    """

    lowest: float
    factor: tuple[float, float] = UNLIMITED
    weight: tuple[float, float] = UNLIMITED
    ranges: tuple[Floats, Floats] | None = None
    trim: tuple[float, float] = UNLIMITED
    columns: tuple[Column, ...] = (None,) * 4
    values: tuple[Floats | None, ...] = (None,) * 4
    mean: Floats | None = None
    copies: Floats | None = None

    @property
    def trims(self) -> bool:
        return self.trim != UNLIMITED

    @property
    def has_columns(self) -> bool:
        return any(column is not None for column in self.columns)

    @property
    def on_weights(self) -> bool:
        has_column = any(column is not None for column in self.columns[2:])
        return self.weight != UNLIMITED or self.trims or has_column

    @property
    def are_set(self) -> bool:
        """Whether the user set any bound."""
        return self.on_weights or self.factor != UNLIMITED or self.has_columns

    @property
    def by_unit(self) -> list[Floats]:
        """The ends that were read from columns, each (units,)."""
        return [values for values in self.values if values is not None]

    def read(self, reader: Reader, units: Units) -> Bounds:
        """The bounds with their columns' values, by unit."""
        values: list[Floats | None] = [None] * 4
        for end, (column, role) in enumerate(zip(self.columns, _ROLES, strict=True)):
            with reader.faults.collecting():
                if column is not None:
                    values[end] = units.numbers(reader, column, role, rules.BOUND).copy()
        return replace(self, values=tuple(values))

    def on_rows(self, source: Source) -> Bounds:
        """The bounds with their columns' values, by row and unchecked."""
        ends = zip(self.columns, _ROLES, strict=True)
        values = (None if column is None else source.floats(column, role) for column, role in ends)
        return replace(self, values=tuple(values))

    def of(self, units: Ints) -> Bounds:
        """The bounds of these units."""
        values = tuple(None if by_unit is None else by_unit[units] for by_unit in self.values)
        mean = None if self.mean is None else self.mean[units]
        copies = None if self.copies is None else self.copies[units]
        return replace(self, values=values, mean=mean, copies=copies)

    def _ends(self) -> tuple[list[End], list[End]]:
        """The lower and upper end of the factors, and those of the weights."""
        numbers = (*self.factor, *self.weight)
        ends: list[End] = [n if v is None else v for n, v in zip(numbers, self.values, strict=True)]
        if self.mean is not None:
            with np.errstate(invalid="ignore"):
                low, high = (end * self.mean for end in self.trim)
            ends[2:] = np.fmax(ends[2], low), np.fmin(ends[3], high)
        if self.copies is not None:
            scale = np.where(self.copies > 0, self.copies, 1.0)
            ends[2:] = ends[2] * scale, ends[3] * scale
        return ends[:2], ends[2:]

    def factor_range(self, base: Floats) -> tuple[Floats, Floats]:
        """Each unit's lowest and highest factor under all the bounds."""
        if self.ranges is not None:
            return self.ranges
        (low, high), weight = self._ends()
        lower, upper = (
            end if isinstance(end, np.ndarray) else constant(end, len(base))
            for end in (np.maximum(self.lowest, low), high)
        )
        if not self.on_weights:
            return lower, upper
        positive = base > 0
        divisor = np.where(positive, base, 1.0)
        lower = np.where(positive, np.maximum(lower, weight[0] / divisor), lower)
        upper = np.where(positive, np.minimum(upper, weight[1] / divisor), upper)
        return lower, upper

    def weights(self, base: Floats, factors: Floats) -> Floats:
        """The weights `base * factors`, moved by one bit where rounding would cross a bound."""
        weights = factors if is_constant(base) and base[0] == 1 else base * factors
        if not self.are_set:
            return weights
        positive = base > 0
        for side, factor, weight in zip((-1, 1), *self._ends(), strict=True):
            with np.errstate(all="ignore"):
                grazing = positive & (side * weights / base > side * factor)
                weights = np.where(grazing, np.nextafter(weights, -side * np.inf), weights)
                beyond = positive & (side * (weights - weight) > 0)
                grazing = beyond & np.isclose(weights, weight, 1e-12, 0)
            weights = np.where(grazing, weight, weights)
        return weights

    def is_on_weight_bound(self, weights: Floats) -> Bools:
        """Which weights lie on a bound of the weight itself, and not of the factor."""
        if not self.on_weights:
            return np.zeros(len(weights), bool)
        low, high = (np.isclose(weights, end, 1e-7, 0) for end in self._ends()[1])
        return np.asarray(low | high)

    def broken_by(self, base: Floats, weights: Floats) -> Bools | None:
        """Which of the weights (units, ...) are out of bounds; None if none is."""
        if not self.are_set and self.ranges is None:
            if self.lowest < 0 or np.fmin.reduce(weights, axis=None, initial=0) >= 0:
                return None
            outside = weights * base < 0
        else:
            low, high = (base * np.where(base.T == 0, 0.0, e).T for e in self.factor_range(base))
            slack = 1e-12 * np.abs(weights)
            outside = weights < np.minimum(low, high) - slack
            outside |= weights > np.maximum(low, high) + slack
        return outside if outside.any() else None
