"""Bounds on factors and on weights, as one range of factors per unit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pdcalib.arrays import Floats, constant, is_constant
from pdcalib.columns.numerals import is_number
from pdcalib.errors import InputError

BoundPair: TypeAlias = tuple[float | None, float | None]
UNLIMITED = (-np.inf, np.inf)


def read_bounds(given: BoundPair | None, option: str) -> tuple[float, float]:
    if given is None:
        return UNLIMITED
    pair = isinstance(given, tuple | list | np.ndarray) and len(given) == 2
    if not pair or not all(end is None or (is_number(end) and end == end) for end in given):
        raise InputError(f"{option}={given!r} must be (lower, upper), with None for no bound.")
    low, high = (
        default if end is None else float(end)
        for end, default in zip(given, UNLIMITED, strict=True)
    )
    if low >= high:
        raise InputError(f"{option}={given!r}: the lower bound must be below the upper one.")
    if high <= 0:
        raise InputError(f"{option}={given!r}: the upper bound must be positive.")
    return low, high


@dataclass(frozen=True)
class Bounds:
    """`lowest` is the distance's own floor. Weight bounds bind units of positive base weight.

    `ranges` is a ready-made range of factors per unit, in place of the bounds.
    """

    lowest: float
    factor: tuple[float, float] = UNLIMITED
    weight: tuple[float, float] = UNLIMITED
    ranges: tuple[Floats, Floats] | None = None

    @property
    def on_weights(self) -> bool:
        return self.weight != UNLIMITED

    @property
    def given(self) -> bool:
        return self.on_weights or self.factor != UNLIMITED

    def factor_range(self, base: Floats) -> tuple[Floats, Floats]:
        if self.ranges is not None:
            return self.ranges
        lower = constant(max(self.lowest, self.factor[0]), len(base))
        upper = constant(self.factor[1], len(base))
        if not self.on_weights:
            return lower, upper
        positive = base > 0
        divisor = np.where(positive, base, 1.0)
        return (
            np.where(positive, np.maximum(lower, self.weight[0] / divisor), lower),
            np.where(positive, np.minimum(upper, self.weight[1] / divisor), upper),
        )

    def weights(self, base: Floats, factors: Floats) -> Floats:
        """`base * factors`, moved by the last bit where rounding would cross a bound."""
        weights = factors if is_constant(base) and base[0] == 1 else base * factors
        if not self.given:
            return weights
        positive = base > 0
        for side, factor, weight in zip((-1, 1), self.factor, self.weight, strict=True):
            with np.errstate(all="ignore"):
                grazing = positive & (side * weights / base > side * factor)
                weights = np.where(grazing, np.nextafter(weights, -side * np.inf), weights)
                grazing = (
                    positive
                    & (side * (weights - weight) > 0)
                    & np.isclose(weights, weight, 1e-12, 0)
                )
            weights = np.where(grazing, weight, weights)
        return weights

    def broken_by(self, base: Floats, weights: Floats) -> bool:
        if not self.given and self.ranges is None:
            return self.lowest >= 0 and bool(
                np.fmin.reduce(weights, initial=0) < 0 and (weights * base < 0).any()
            )
        lower, upper = self.factor_range(base)
        ends = base * np.where(base == 0, 0.0, lower), base * np.where(base == 0, 0.0, upper)
        slack = 1e-12 * np.abs(weights)
        return bool(
            ((weights < np.minimum(*ends) - slack) | (weights > np.maximum(*ends) + slack)).any()
        )
