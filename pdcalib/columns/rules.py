"""The rules for values, used both when reading input and in the pandera schemas."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pdcalib.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Rule:
    fault: str
    broken_by: Callable[[Floats], Bools]


def _negative(values: Floats) -> Bools:
    return (values < 0) & (values > -np.inf)


PRESENT = Rule("missing", np.isnan)
FINITE = Rule("infinite", np.isinf)
NOT_NEGATIVE = Rule("negative", _negative)

AMOUNT = (PRESENT, FINITE)
COUNT = (*AMOUNT, NOT_NEGATIVE)


def broken_rules(values: Floats, rules: tuple[Rule, ...]) -> list[tuple[Rule, Bools]]:
    lowest, highest = values.min(initial=0.0), values.max(initial=0.0)
    if highest < np.inf and (lowest >= 0 or (lowest > -np.inf and NOT_NEGATIVE not in rules)):
        return []
    return [(rule, broken) for rule in rules if (broken := rule.broken_by(values)).any()]


def varies_within(values: NDArray[np.generic], groups: Ints, first: Ints) -> Bools:
    """The rows that differ from the first row of their group. Missing equals missing."""
    expected = values.take(first, axis=0).take(groups, axis=0)
    differs: Bools = values != expected
    if values.dtype.kind == "f" and differs.any():
        differs &= ~(np.isnan(values) & np.isnan(expected))
    return differs
