"""Letters for the columns that a cell is significantly above, or arrows for a single test."""

from __future__ import annotations

from string import ascii_lowercase
from typing import Literal

import numpy as np

from pdcalib.arrays import Bools, Ints, offsets, rank_within
from pdcalib.tabulation.axes import Axis
from pdcalib.tabulation.comparisons import Against, PairTests

Correction = Literal["holm", "bonferroni", "none"]

ABOVE, BELOW = "▲", "▼"


def column_letters(banner: Axis) -> list[str]:
    """Empty for a column that is compared with no other."""
    letters, count = [""] * banner.size, 0
    for _, part, span in banner.parts():
        for column in range(span.start, span.stop) if part.size > 1 else ():
            letters[column], count = _letter(count), count + 1
    return letters


def _letter(position: int) -> str:
    rounds, last = divmod(position, 26)
    return (_letter(rounds - 1) if rounds else "") + ascii_lowercase[last]


def _significant(tests: PairTests, shown: Bools, correction: Correction, level: float) -> Ints:
    """A cell that is not `shown`, or has no error, is in no pair."""
    pairs = np.flatnonzero(shown[tests.first] & shown[tests.second] & ~np.isnan(tests.p))
    pairs = pairs[np.lexsort((tests.p[pairs], tests.family[pairs]))]
    family = tests.family[pairs]
    size = np.bincount(family, minlength=len(shown))[family]
    if correction == "holm":
        size = size - rank_within(family, len(shown))
    failed = tests.p[pairs] * (1 if correction == "none" else size) >= 1 - level
    # Holm's method stops at a family's first failure.
    failures = offsets(failed)
    return np.asarray(pairs[failures[1:] == failures[np.searchsorted(family, family)]])


def cell_arrows(
    tests: PairTests, shown: Bools, against: Against, correction: Correction, level: float
) -> list[str]:
    pairs, arrows = _significant(tests, shown, correction, level), np.full(len(shown), "")
    above = tests.difference[pairs] > 0
    if against == "rest":
        arrows[tests.second[pairs]] = np.where(above, BELOW, ABOVE)
    arrows[tests.first[pairs]] = np.where(above, ABOVE, BELOW)
    return list(map(str, arrows))


def cell_letters(
    tests: PairTests, shown: Bools, letters: list[str], correction: Correction, level: float
) -> list[str]:
    pairs = _significant(tests, shown, correction, level)
    ends = np.array([tests.first[pairs], tests.second[pairs]])
    higher, lower = np.where(tests.difference[pairs] > 0, ends, ends[::-1])
    beaten: list[list[str]] = [[] for _ in shown]
    for cell, other in sorted(zip(higher.tolist(), lower.tolist(), strict=True)):
        beaten[cell].append(letters[other % len(letters)])
    return [" ".join(own) for own in beaten]


def explain_letters(
    against: Against, correction: Correction, level: float, *, of_rows: bool
) -> str:
    compared, line = ("row", "column") if of_rows else ("column", "row")
    meaning = (
        f"Letters name the {compared}s under the same heading that a figure is significantly above"
    )
    if against != "each":
        before = "the row above it" if of_rows else "the column to its left"
        other = "the other cases under its heading" if against == "rest" else before
        meaning = f"{ABOVE} and {BELOW} mark a figure significantly above or below {other}"
    rule = f"{correction.title()}'s correction for the pairs within each {line} and heading"
    if correction == "none":
        rule = "no correction for the number of pairs"
    return f"{meaning}: two-sided tests at the {100 * (1 - level):.3g}% level, with {rule}."
