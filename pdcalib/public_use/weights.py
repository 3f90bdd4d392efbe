"""The columns of weights that a public file gets, and the bias that it must not have."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pdcalib.arrays import Floats, Ints, sum_by
from pdcalib.columns.units import Units, is_relative
from pdcalib.errors import InputError, plural, warn
from pdcalib.estimation.weighted_sample import WeightedSample
from pdcalib.public_use.arguments import PublicUseArguments
from pdcalib.public_use.coarsening import Coarsener
from pdcalib.public_use.disclosure.geography import crossed
from pdcalib.public_use.disclosure.risk import RiskReport
from pdcalib.public_use.sample import Drawn

# A shift of more standard errors than this lowers the coverage of 95% intervals to 92%.
_COSTLY = 0.5
# A judgement: with this share of the population in the wrong areas, any figure may be biased.
_MOST_MISPLACED = 0.1
# A judgement: weights average 1 if their mean is within so many standard errors of it.
_DEVIATIONS = 3


def with_bases(drawn: Drawn, sample: WeightedSample, arguments: PublicUseArguments) -> Drawn:
    """The draw, with the weights that its inverse factors lead back to."""
    units = sample.units
    if arguments.base is None and sample.fit is None and not _adjust_a_census(drawn, arguments):
        # A survey's weights adjust nothing, and one over them would only give them away.
        return replace(drawn, bases=units.to_rows(drawn.weights))
    if lost := int(np.count_nonzero((drawn.weights == 0) & (units.of(drawn.bases) != 0))):
        warn(
            f"The weight is 0 for {plural(lost, units.noun)} with a base weight, so the inverse "
            "factors lead to an unadjusted population without them."
        )
    return drawn


def _adjust_a_census(drawn: Drawn, arguments: PublicUseArguments) -> bool:
    """Whether a plain column of weights started from 1. A poll's average 1, and a census's more."""
    if not is_relative(drawn.weights) or arguments.design is not None:
        return False
    weights = drawn.weights[drawn.weights != 0]
    noise = _DEVIATIONS * weights.std() / np.sqrt(len(weights))
    return arguments.census or bool(weights.mean() > 1 + noise)


@dataclass(frozen=True)
class FileWeights:
    """The weights of the drawn units: those that are right, and those that are published."""

    exact: Floats
    exact_unadjusted: Floats
    weights: Floats
    inverse: Floats

    @classmethod
    def coarsened(cls, drawn: Drawn, units: Units, coarsener: Coarsener) -> FileWeights:
        exact = drawn.weights[drawn.units] / drawn.chances
        unadjusted = drawn.bases[units.first[drawn.units]] / drawn.chances
        weights = coarsener.coarsened(exact, exact, np.ones(len(exact)))
        inverse = coarsener.coarsened(unadjusted / exact, unadjusted, weights)
        return cls(exact, unadjusted, weights, inverse)

    @property
    def unadjusted(self) -> Floats:
        return self.weights * self.inverse

    def report_to(self, report: RiskReport) -> None:
        report.weight_column("weight", self.weights, self.exact, self.weights)
        report.weight_column("inverse_factor", self.inverse, self.exact_unadjusted, self.unadjusted)
        both = (np.unique(c, return_inverse=True)[1] for c in (self.weights, self.inverse))
        report.linkage("weight and inverse_factor", crossed(*both))

    def costs(self, coarsener: Coarsener, arguments: PublicUseArguments) -> dict[str, str]:
        """What readers must be told of each column, which also warns. A biased file is refused."""
        shifts = {
            "weight": coarsener.figures.largest_shift(self.exact, self.weights),
            "inverse_factor": coarsener.figures.largest_shift(
                self.exact_unadjusted, self.unadjusted
            ),
        }
        costs = {
            column: f"moves {figure} by {shift:.1f} standard errors"
            for column, (figure, shift) in shifts.items()
            if shift > _COSTLY
        }
        if arguments.frac is None and coarsener.hidden:
            self._refuse_bias(coarsener, costs.get("weight"))
        for column, cost in costs.items():
            advice = "Lower min_count."
            if coarsener.hidden:
                advice = (
                    "It differs much between the hidden areas. Put those, or wider ones, in keep=."
                )
            warn(f"Coarsening {column} {cost}. {advice}")
        return {column: f" Coarsening it {cost}." for column, cost in costs.items()}

    def _refuse_bias(self, coarsener: Coarsener, cost: str | None) -> None:
        moved = self.weights / self.weights.sum() - self.exact / self.exact.sum()
        misplaced = {areas.name: _misplaced(areas.codes, moved) for areas in coarsener.hidden}
        name = max(misplaced, key=misplaced.__getitem__)
        if cost is None and misplaced[name] <= _MOST_MISPLACED:
            return
        cost = cost or f"puts {misplaced[name]:.0%} of the population in the wrong areas"
        raise InputError(
            f"The right weights would reveal {name}, and hiding that {cost}, so the file would be "
            "biased. Either put those strata or areas in keep=, or draw with frac=, at a rate that "
            "takes no household for certain."
        )


def _misplaced(area: Ints, moved: Floats) -> float:
    """The share of the weight that changes areas, less what moves at random within them would."""
    count = int(area.max()) + 1
    net, squares = sum_by(area, moved, count), sum_by(area, moved**2, count)
    return float(np.sqrt(np.maximum(net**2 - squares, 0)).sum() / 2)
