"""Weighting cells in the order of their labels, and joining neighbours that are too weak."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, first_of
from pdcalib.columns.codes import group, inverse


@dataclass(frozen=True)
class Cells:
    """
    Attributes
    ----------
    of_unit : (units,)
        -1 for a unit that takes no part.
    kinship : (cells - 1,)
        For two neighbours: -1 in different areas, else how many leading columns they share.
    """

    of_unit: Ints
    kinship: Ints

    @classmethod
    def of(cls, area: Ints, columns: list[Ints], taking_part: Bools) -> Cells:
        """From codes by unit, in the order of their labels."""
        members = np.flatnonzero(taking_part)
        keys = [codes[members] for codes in (area, *columns)]
        cell, count = group(keys, [int(codes.max(initial=0)) + 1 for codes in keys], len(members))
        first = first_of(cell, count)
        same = np.array([np.diff(codes[first]) == 0 for codes in keys])
        of_unit = np.full(len(area), -1)
        of_unit[members] = cell
        return cls(of_unit, np.cumprod(same, axis=0).sum(axis=0) - 1)

    @property
    def size(self) -> int:
        return len(self.kinship) + 1

    def merged(self, into: Ints) -> Cells:
        of_unit = np.where(self.of_unit < 0, -1, into[self.of_unit])
        return Cells(of_unit, self.kinship[np.diff(into) > 0])


def joined(kinship: Ints, sums: Floats, is_weak: Callable[[Floats], Bools]) -> Ints:
    """The group of each cell. A weak one joins its closer kin, or else the smaller neighbour.

    `sums` is (figures, cells), with the size first. Cells of a `kinship` below 0 stay apart.
    """
    apart = np.ones(len(kinship), bool)
    while True:
        gaps = np.flatnonzero(apart)
        own = np.add.reduceat(sums, np.append(0, gaps + 1), axis=1)
        before, after = np.append(-1, kinship[gaps]), np.append(kinship[gaps], -1)
        weak = is_weak(own) & (np.maximum(before, after) >= 0)
        if not weak.any():
            return np.append(0, np.cumsum(apart))
        size, place = own[0], np.arange(len(weak))
        in_area = place - np.maximum.accumulate(place * (before < 0))
        # Of two weak neighbours the weaker goes first, which may be enough for both.
        turn = np.where(weak, inverse(np.lexsort((in_area % 2, size))), len(weak))
        first = ((before < 0) | (turn < np.roll(turn, 1))) & (
            (after < 0) | (turn < np.roll(turn, -1))
        )
        smaller_before = np.roll(size, 1) <= np.roll(size, -1)
        backwards = (before > after) | ((before == after) & smaller_before)
        apart[gaps[(place - backwards)[weak & first]]] = False
