"""Replicate factors for a public file, from which its strata and PSUs cannot be read.

The households are put into groups that each span many hidden areas, and a group follows one row of
a Hadamard matrix. Whole PSUs of a survey are dealt into random groups (Wolter 2007). Other
households get random signs, which make the variance unbiased however they are dealt.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pdcalib.arrays import Floats, Ints, divide, first_of, indicator, sum_by
from pdcalib.public_use.geography import Geography
from pdcalib.public_use.hidden import MOST_LINKAGE, crossed, worst_linkage
from pdcalib.variance.replication.factors import hadamard, has_hadamard

# Fay's coefficient. It makes the variance 4 / R times the sum of squares, as in the ACS.
RHO = 0.5
# Rows are not shared further for the sake of linkage once so few degrees of freedom are left.
_FEWEST_ROWS = 20


@dataclass(frozen=True)
class Patterns:
    """By household: its row of the matrix, its sign, and the group that it moves with by chance."""

    row: Ints
    sign: Ints
    group: Ints

    @classmethod
    def deal(cls, geography: Geography, replicates: int, rng: np.random.Generator) -> Patterns:
        """Round the rows, area by area, so that those of one area get different rows."""
        psu, hidden, labels = geography.psu, geography.hidden, rng.permutation(replicates - 1)
        count = int(psu.max()) + 1
        if count == len(psu):
            widest_last = sorted((own.codes for own in hidden), key=lambda codes: -codes.max())
            place = _shuffled_within(widest_last, count, rng)
            return cls(labels[place % len(labels)], rng.choice([-1, 1], count), psu)
        # Balance on anything but the survey's own strata would hide variance that is real.
        place = _shuffled_within([geography.survey_strata[first_of(psu, count)]], count, rng)[psu]
        rows = min(len(labels), max(count // 2, 2))
        wider = [areas for areas in hidden if areas.codes.max() + 1 < count]
        while rows > _FEWEST_ROWS and worst_linkage(wider, place % rows) > 0.9 * MOST_LINKAGE:
            rows = max(rows * 4 // 5, _FEWEST_ROWS)
        return cls(labels[place % rows], np.ones(len(psu), np.intp), place % rows)

    @property
    def dof(self) -> int:
        return max(len(np.unique(self.row)) - 1, 1)

    def factors(
        self, replicates: int, weights: Floats, domain: Ints, reach: Floats, total_error: Floats
    ) -> tuple[Floats, Ints]:
        """(kinds, replicates), and the kind of each household.

        `reach` is how far each household's factors go, as a multiple of the usual. The sum of the
        weights in each `domain` gets the relative `total_error`, and no other.
        """
        kind = crossed(domain, self.row, self.sign + 1, np.unique(reach, return_inverse=True)[1])
        first, size = first_of(kind, int(kind.max()) + 1), len(total_error)
        order = next(n for n in range(replicates, 2 * replicates + 4) if has_hadamard(n))
        moves = hadamard(order)[1 + self.row[first], :replicates] * (self.sign * reach)[first, None]
        shares = sum_by(kind, weights / sum_by(domain, weights, size)[domain], len(first))
        means = indicator(domain[first], size, shares).T @ moves
        groups = np.bincount(domain[np.unique(crossed(domain, self.group), return_index=True)[1]])
        moves = (moves - means[domain[first]]) * np.sqrt(divide(groups, groups - 1, 1.0))[
            domain[first], None
        ]
        # Where the signs happen to cancel, the total moves up and down in turn.
        means = np.where(
            np.abs(means).max(axis=1, keepdims=True) > 1e-9, means, (-1) ** np.arange(replicates)
        )
        common = means * (total_error / np.sqrt(np.mean(means**2, axis=1)))[:, None]
        return 1 + (1 - RHO) * (moves + common[domain[first]]), kind


def _shuffled_within(areas: list[Ints], count: int, rng: np.random.Generator) -> Ints:
    """Each one's place in a random order that keeps the areas together."""
    keys = [rng.permutation(codes.max() + 1)[codes] for codes in areas]
    return np.argsort(np.lexsort([rng.permutation(count), *keys]))
