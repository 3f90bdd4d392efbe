"""The patterns of a public file's replicates, from which its strata and PSUs cannot be read."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pdcalib.arrays import (
    Bools,
    Floats,
    Ints,
    divide,
    first_of,
    indicator,
    order_by,
    rank_within,
    sum_by,
)
from pdcalib.columns.codes import compress, inverse
from pdcalib.public_use.disclosure.geography import LINKAGE_AIM, HiddenAreas, crossed, worst_linkage
from pdcalib.variance.replication.factors import hadamard, has_hadamard

# Fay's coefficient. It makes the variance 4 / R times the sum of squares, as in the ACS.
RHO = 0.5
# At a reach of 2 a factor is 0. This much is a judgement, to leave room for the total's own error.
MOST_REACH = 1.8
# Linkage may cut the rows down to this, a judgement: with 19 degrees of freedom, t is 2.09.
_FEWEST_ROWS = 20


@dataclass(frozen=True)
class VarianceUnits:
    """The `psu` of each drawn household, and the `stratum` of each PSU, or -1 if it has none.

    A PSU need not have a household in the file. Strata that bring no gain are `ignored`.
    """

    psu: Ints
    stratum: Ints
    ignored: Ints | None = None

    @property
    def is_clustered(self) -> bool:
        return bool(np.bincount(self.psu).max() > 1)

    def paired(self, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """Each household's group, and its deviation. In a stratum, a group's deviations cancel.

        The PSUs of a stratum are paired at random, and an odd one makes a group of three.
        """
        count, stratum = len(self.stratum), self.stratum + 1
        if not stratum.any():
            return compress(self.psu)[0], np.ones(len(self.psu))
        order, size = rng.permutation(count), np.bincount(stratum)[stratum]
        rank = rank_within(stratum[order], int(stratum.max()) + 1)[inverse(order)]
        is_paired = (stratum > 0) & (size > 1)
        deviation = np.where(is_paired & (rank % 2 == 1), -1.0, 1.0)
        of_three = is_paired & (size % 2 == 1) & (rank >= size - 3)
        deviation[of_three] *= np.where(deviation[of_three] < 0, 2**0.5, 2**-0.5)
        group = crossed(stratum, np.where(is_paired, np.minimum(rank, size - 2) // 2, rank))
        return compress(group[self.psu])[0], deviation[self.psu]


@dataclass(frozen=True)
class Patterns:
    """How each household's weight varies over the replicates.

    The PSUs of a stratum move against each other in pairs, and pairs from several strata follow
    one row of a Hadamard matrix (Lu, Brick and Sitter 2006). Each pair or single household gets a
    random sign, which makes the variance unbiased however they are dealt. The PSUs of a survey
    without strata are dealt into random groups (Wolter 2007).

    By household: its `row` of the matrix, its `deviation`, and the `group` that it moves with by
    chance, or -1 if it is paired.
    """

    row: Ints
    deviation: Floats
    group: Ints

    @classmethod
    def deal(
        cls,
        units: VarianceUnits,
        hidden: list[HiddenAreas],
        replicates: int,
        rng: np.random.Generator,
    ) -> Patterns:
        """Patterns with rows dealt in rotation, so that each spans many hidden areas."""
        (group, deviation), is_clustered = units.paired(rng), units.is_clustered
        count, is_paired = int(group.max()) + 1, (units.stratum >= 0)[units.psu]
        first, in_random_groups = first_of(group, count), is_clustered and not is_paired.any()
        widest_last = sorted((areas.codes[first] for areas in hidden), key=lambda c: -c.max())
        if in_random_groups:
            # Without random signs, balance on any but the survey's strata would hide variance.
            widest_last = [] if units.ignored is None else [units.ignored[units.psu[first]] + 1]
        place = _shuffled_within(widest_last, count, rng)
        rows, of_three = min(replicates - 1, count), np.abs(deviation[first]) != 1
        if hidden and (is_clustered or is_paired.any()):
            rows = min(rows, max(count // 2, 2))
            psus = len(np.unique(units.psu))
            wider = [areas for areas in hidden if areas.codes.max() + 1 < psus]
            while rows > _FEWEST_ROWS:
                if worst_linkage(wider, _rows(place, of_three, rows)[group]) <= LINKAGE_AIM:
                    break
                rows = max(rows * 4 // 5, _FEWEST_ROWS)
        row = rng.permutation(replicates - 1)[_rows(place, of_three & bool(hidden), rows)][group]
        if in_random_groups:
            return cls(row, deviation, row)
        return cls(
            row, deviation * rng.choice([-1, 1], count)[group], np.where(is_paired, -1, group)
        )

    @property
    def dof(self) -> int:
        return max(len(np.unique(self.row)) - int(self.group.max() >= 0), 1)

    @property
    def clue(self) -> Ints:
        """A code for each pattern, which differs from that of its mirror image."""
        return crossed(self.row, 1 * (self.deviation > 0))

    def moves(
        self, replicates: int, weights: Floats, reach: Floats, domain: Ints, sum_cv: Floats | None
    ) -> tuple[Floats, Ints]:
        """The distinct rows of Fay's factors less 1, (kinds, replicates), and each household's.

        A household's factors lie `reach` times Fay's 1 - RHO from 1. The sum of the weights in each
        `domain` varies by exactly its coefficient of variation, `sum_cv`, if that is given.
        """
        size, single = int(domain.max()) + 1, self.group >= 0
        distinct = crossed(domain, self.group + 1)
        heads = first_of(distinct, int(distinct.max()) + 1)
        groups = np.bincount(domain[heads[single[heads]]], minlength=size)
        correction = np.where(single, np.sqrt(divide(groups, groups - 1, 1.0).clip(1))[domain], 1)
        reach = np.clip(self.deviation * reach, -MOST_REACH, MOST_REACH) * correction
        kind = crossed(domain, self.row, np.unique(reach, return_inverse=True)[1])
        first = first_of(kind, int(kind.max()) + 1)
        order = next(n for n in range(replicates, 2 * replicates + 4) if has_hadamard(n))
        moves = hadamard(order)[1 + self.row[first], :replicates] * reach[first, None]
        if sum_cv is not None:
            shares = sum_by(kind, weights / sum_by(domain, weights, size)[domain], len(first))
            means = indicator(domain[first], size, shares).T @ moves
            # Where the signs happen to cancel, the total moves up and down in turn.
            varies = np.abs(means).max(axis=1, keepdims=True) > 1e-9
            common = np.where(varies, means, (-1) ** np.arange(replicates))
            common = common * (sum_cv[:size] / np.sqrt(np.mean(common**2, axis=1)))[:, None]
            moves = moves + (common - means)[domain[first]]
        return (1 - RHO) * moves, kind


def _rows(place: Ints, of_three: Bools, rows: int) -> Ints:
    """Each group's row. Groups of three stand out by their factors, so they share rows."""
    if not of_three.any():
        return place % rows
    order = inverse(place)
    rank = rank_within(1 * of_three[order], 2)[place]
    shared = int(np.clip(of_three.sum() // 2, 1, rows))
    return np.where(of_three, rows - 1 - rank % shared, rank % rows)


def _shuffled_within(areas: list[Ints], count: int, rng: np.random.Generator) -> Ints:
    """The place of each of `count` groups in a random order that keeps the areas together."""
    order = rng.permutation(count)
    if areas:
        keys = [rng.permutation(codes.max() + 1)[codes] for codes in reversed(areas)]
        order = order[order_by(crossed(*keys)[order])]
    return inverse(order)
