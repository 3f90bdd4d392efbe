"""The columns of weights that a public file gets, and the bias that it must not have."""

from __future__ import annotations

from dataclasses import dataclass
from operator import itemgetter

import numpy as np
from scipy import sparse

from pdcalib.arrays import Floats, Ints, Sparse, sum_by
from pdcalib.errors import InputError, warn
from pdcalib.public_use.arguments import PublicUseArguments
from pdcalib.public_use.coarsening import Coarsener, KeptFigures
from pdcalib.public_use.disclosure.geography import crossed
from pdcalib.public_use.disclosure.risk import RiskReport
from pdcalib.public_use.extract import Extract
from pdcalib.public_use.matching import MatchedTotals, regression
from pdcalib.public_use.tallies import FEWEST_HOUSEHOLDS, KeptColumns, Tally, households_in

# A shift of more standard errors than this lowers the coverage of 95% intervals to 92%.
_COSTLY = 0.5
# A judgement. Among the many cells of two-way tables, chance can give more, but not this much.
_BIASED_TABLE = 1.0
# A judgement: with this share of the population in the wrong areas, any figure may be biased.
_MOST_MISPLACED = 0.1


@dataclass(frozen=True)
class FileWeights:
    """The weights of the drawn units: those that are right, and those that are published."""

    exact: Floats
    exact_unadjusted: Floats
    weights: Floats
    inverse: Floats
    before_matching: Floats | None = None

    @classmethod
    def of(cls, totals: MatchedTotals, coarsener: Coarsener | None) -> FileWeights:
        """The weights as the `coarsener` leaves them, if there is one, and then matched."""
        drawn, first = totals.extract.drawn, totals.extract.sample.units.first
        exact: Floats = drawn.weights[drawn.units] / drawn.chances
        unadjusted: Floats = drawn.bases[first[drawn.units]] / drawn.chances
        ratios: Floats = unadjusted / exact
        weights, before, is_whole = exact, None, (drawn.chances == 1).all()
        if coarsener is not None:
            weights = coarsener.coarsened(exact, exact, np.ones(len(exact)))
        if totals.size and not (is_whole and coarsener is None):
            before, weights = weights, totals.matched(weights)
            if not is_whole:
                # Here the factors make up for the draw, which is no cost of coarsening.
                exact, unadjusted = exact * weights / before, unadjusted * weights / before
                totals.warn_if_crowded()
        if coarsener is not None and (before is None or (ratios != 1).any()):
            ratios = coarsener.coarsened(ratios, unadjusted, weights)
        return cls(exact, unadjusted, weights, ratios, before)

    @property
    def is_coarsened(self) -> bool:
        return not np.allclose(self.weights, self.exact, rtol=1e-9, atol=0)

    @property
    def unadjusted(self) -> Floats:
        return self.weights * self.inverse

    def report_to(self, report: RiskReport, extract: Extract) -> dict[str, str]:
        """What readers must be told of each column, which also warns. A biased file is refused."""
        shifts = {
            "weight": report.weight_column("weight", self.weights, self.exact, self.weights),
            "inverse_factor": report.weight_column(
                "inverse_factor", self.inverse, self.exact_unadjusted, self.unadjusted
            ),
        }
        both = (np.unique(c, return_inverse=True)[1] for c in (self.weights, self.inverse))
        report.linkage("weight and inverse_factor", crossed(*both))
        if self.before_matching is not None:
            # A reader who knows the method can divide the factors out.
            groups = np.unique(self.before_matching, return_inverse=True)[1]
            report.linkage("weight before matching", groups)
        if self.before_matching is not None and (extract.drawn.chances == 1).all():
            shifts["weight"] = max(
                shifts["weight"], self._shift_in_tables(extract), key=itemgetter(1)
            )
            if shifts["weight"][1] > _BIASED_TABLE and report.coarsener.hidden:
                self._refuse_bias(report.coarsener, shifts["weight"])
        return self._costs(shifts, report.coarsener, extract.arguments)

    def _shift_in_tables(self, extract: Extract) -> tuple[str, float]:
        """The cell of a two-way table that moves most. Matched columns would show no bias."""
        tables = KeptFigures.of_pairs(extract.of_file, extract.adding)
        shifts = (t.largest_shift(self.exact, self.weights, FEWEST_HOUSEHOLDS) for t in tables)
        return max(shifts, key=itemgetter(1), default=("", 0.0))

    def _costs(
        self,
        shifts: dict[str, tuple[str, float]],
        coarsener: Coarsener,
        arguments: PublicUseArguments,
    ) -> dict[str, str]:
        costs = {
            column: _say_shift(figure, shift)
            for column, (figure, shift) in shifts.items()
            if shift > _COSTLY and (column == "weight" or (self.inverse != 1).any())
        }
        if arguments.frac is None and coarsener.hidden:
            # The report lists smaller classes, whose figures mean little anyway.
            largest = coarsener.figures.largest_shift(self.exact, self.weights, coarsener.min_count)
            self._refuse_bias(coarsener, largest)
        for column, cost in costs.items():
            advice = "Lower min_count."
            if coarsener.hidden:
                advice = (
                    "It differs much between the hidden areas. Put those, or wider ones, in keep=."
                )
            warn(f"Coarsening {column} {cost}. {advice}")
        return {column: f"Coarsening it {cost}." for column, cost in costs.items()}

    def _refuse_bias(self, coarsener: Coarsener, largest: tuple[str, float]) -> None:
        figure, shift = largest
        moved = self.weights / self.weights.sum() - self.exact / self.exact.sum()
        misplaced = {areas.name: _misplaced(areas.codes, moved) for areas in coarsener.hidden}
        name = max(misplaced, key=misplaced.__getitem__)
        if shift <= _COSTLY and misplaced[name] <= _MOST_MISPLACED:
            return
        cost = f"puts {misplaced[name]:.0%} of the population in the wrong areas"
        cost = _say_shift(figure, shift) if shift > _COSTLY else cost
        raise InputError(
            f"The right weights would reveal {name}, and hiding that {cost}, so the file would be "
            "biased. Either put those strata or areas in keep=, or draw with frac=, at a rate that "
            "takes no household for certain."
        )


def _say_shift(figure: str, shift: float) -> str:
    return f"moves {figure} by {shift:.1f} standard errors"


def _misplaced(area: Ints, moved: Floats) -> float:
    """The share of the weight that changes areas, less what moves at random within them would."""
    count = int(area.max()) + 1
    net, squares = sum_by(area, moved, count), sum_by(area, moved**2, count)
    return float(np.sqrt(np.maximum(net**2 - squares, 0)).sum() / 2)


def weight_sets(weights: Floats, totals: MatchedTotals, shown: KeptColumns | None) -> Floats:
    """The weights (drawn units, sets) under each set of `WeightDraws`. They average to `weights`.

    How a household's weight varies over the sets would mark its area. So only as much of that is
    kept as the `shown` columns predict, unless those are None.
    """
    extract, drawn = totals.extract, totals.extract.drawn
    sets = np.column_stack([of_set[drawn.units] for of_set in extract.weight_sets])
    moves = sets / drawn.weights[drawn.units, None] - 1
    if shown is not None:
        basis = _predictors(extract, shown)
        moves = basis @ regression(basis, weights, basis.T @ (weights[:, None] * moves))
    if totals.size:
        wanted = np.column_stack([*map(totals.of_frame, extract.weight_sets)])
        gaps = wanted - totals.matrix.T @ (weights[:, None] * (1 + moves))
        moves += totals.matrix @ regression(totals.matrix, weights, gaps)
    return np.asarray(weights[:, None] * (1 + moves))


def _predictors(extract: Extract, shown: KeptColumns) -> Sparse:
    """What each drawn unit adds to the totals of each column, and of all classes crossed."""
    classes = shown.class_names
    tallies = [Tally(), Tally(classes), *(Tally((name,)) for name in classes), *shown.one_way()]
    tallies = [both for tally in tallies for both in extract.with_households(tally)]
    sums = [extract.adding @ shown.sum(tally).matrix for tally in dict.fromkeys(tallies)]
    stacked = sparse.hstack(sums, format="csr")
    return stacked[
        :, np.flatnonzero(households_in(stacked) >= min(FEWEST_HOUSEHOLDS, extract.size))
    ]
