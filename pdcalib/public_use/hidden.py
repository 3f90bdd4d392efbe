"""The areas that a public file hides, and how well a clue tells them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pdcalib.arrays import Floats, Ints, divide, first_of, max_by
from pdcalib.columns.codes import compress, group

# Households that share a clue may share a hidden area this many times as often as any two do.
MOST_LINKAGE = 2.0


def _pairs(codes: Ints) -> float:
    counts = np.bincount(codes).astype(float)
    return float(counts @ (counts - 1) / 2)


def crossed(*codes: Ints) -> Ints:
    return group(codes, [int(own.max()) + 1 for own in codes], len(codes[0]))[0]


def same_division(one: Ints, other: Ints) -> bool:
    return len({int(compress(codes)[0].max()) for codes in (one, other, crossed(one, other))}) == 1


@dataclass(frozen=True)
class HiddenAreas:
    """One division of the file's households. The `codes` run from 0 without a gap."""

    name: str
    codes: Ints

    @property
    def _chance(self) -> float:
        count = len(self.codes)
        return _pairs(self.codes) / max(count * (count - 1) / 2, 1)

    def linkage(self, clue: Ints) -> float:
        """How many times as often as random pairs, those with the same clue share an area."""
        alike = _pairs(clue) * self._chance
        return _pairs(crossed(clue, self.codes)) / alike if alike else np.nan

    def linkage_of_neighbours(self, order: Ints) -> float:
        codes = self.codes[order]
        return float(np.mean(codes[1:] == codes[:-1]) / self._chance) if self._chance else np.nan

    def largest_shares(self, clue: Ints) -> Floats:
        """By value of the clue: the most that any one area holds of its households."""
        both, sizes = crossed(clue, self.codes), np.bincount(clue)
        counts = np.bincount(both)
        return divide(max_by(clue[first_of(both, len(counts))], counts, len(sizes)), sizes, 0.0)


def worst_linkage(hidden: list[HiddenAreas], clue: Ints) -> float:
    return float(np.nanmax([0.0, *(areas.linkage(clue) for areas in hidden)]))
