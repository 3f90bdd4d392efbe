"""The right standard errors of a public file's kept figures, to hold its replicates against.

A figure of the file errs as the frame's own does, and by the draw. The draw moves only the part of
it that the matched totals do not predict.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from scipy import sparse

from pdcalib.arrays import (
    ENTRIES_AT_ONCE,
    Floats,
    Ints,
    Sparse,
    divide,
    entry_rows,
    indicator,
    offsets,
    rank_within,
    scale_rows,
    squared_entries,
)
from pdcalib.columns.labels.spelling import text
from pdcalib.errors import some, warn
from pdcalib.estimation.statistics.ratio import Ratio
from pdcalib.estimation.statistics.sums import Sum
from pdcalib.public_use.disclosure.geography import crossed
from pdcalib.public_use.extract import Extract
from pdcalib.public_use.matching import MatchedTotals, regression
from pdcalib.public_use.replication.target_errors import TargetMoves
from pdcalib.public_use.tallies import FEWEST_HOUSEHOLDS, KeptColumns, Tally, households_in
from pdcalib.variance.replication.replicates import column_slices

# All are judgements. An error differs much from the right one outside these ratios.
_LOWEST, _LOWEST_OF_OWN, _HIGHEST = 0.7, 0.9, 1.5
# Errors are not compared below this share of a simple sample's.
_SLIGHT = 0.1
# Strata are ignored, and so stay best hidden, while no error grows by more than this factor.
_TOLERATED_LOSS = 1.2
# In a systematic draw, runs of this many neighbours count as strata.
_RUN = 4
# A file with less of a frame than this tells enough of that frame's error, if it has no design.
_SMALL_PART = 0.25


class DrawSpread(IntEnum):
    """What a draw is taken to be spread over: nothing, its strata, or the order within those."""

    NOTHING, STRATA, ORDER = range(3)


def draw_strata(stratum: Ints, spread: DrawSpread) -> Ints:
    """The strata for the variance of units that stand in the order of the draw."""
    # Strata that gave one unit are joined to each other.
    stratum = np.where(np.bincount(stratum)[stratum] > 1, stratum + 1, 0)
    if spread is DrawSpread.STRATA:
        return stratum
    last = np.maximum(np.bincount(stratum)[stratum] // _RUN - 1, 0)
    return crossed(stratum, np.minimum(rank_within(stratum, stratum.max() + 1) // _RUN, last))


@dataclass(frozen=True)
class LinearFigures:
    """Figures as `sums @ mixing` (units, figures), which is `matched @ slopes` and a residual."""

    sums: Sparse
    mixing: Floats
    slopes: Floats


@dataclass
class Precision:
    """The total, and the share or mean, of each kept class and amount.

    `domain` has each drawn unit's kept stratum, and `shown` the columns as they are published.
    """

    totals: MatchedTotals
    target_moves: TargetMoves
    weights: Floats
    domain: Ints
    shown: KeptColumns

    def __post_init__(self) -> None:
        extract = self._extract
        coded, columns = extract.arguments.tail_coded, extract.of_file
        tallies = [t for t in columns.one_way() if not {*t.classes} & {*coded}]
        self._tallies = [Tally(), *tallies]
        blocks = [extract.adding @ columns.sum(tally).matrix for tally in self._tallies]
        sums, widths = sparse.hstack(blocks, format="csr"), [block.shape[1] for block in blocks]
        self._starts, holding = offsets(np.array(widths)), households_in(sums)
        is_class = np.repeat([bool(tally.classes) for tally in self._tallies], widths)
        whole = np.bincount(
            sums.indices, sums.data == blocks[0].data[entry_rows(sums)], len(holding)
        )
        lacking = np.where(is_class, extract.size - whole, extract.size)
        # The count of rows comes first, as the denominator, and is no figure itself.
        self._places = 1 + np.flatnonzero(np.minimum(holding, lacking)[1:] >= FEWEST_HOUSEHOLDS)
        self._true = self._published = self._linear(sums)
        if coded:
            blocks = [extract.adding @ self.shown.sum(tally).matrix for tally in self._tallies]
            self._published = self._linear(sparse.hstack(blocks, format="csr"))

    @property
    def _extract(self) -> Extract:
        return self.totals.extract

    @property
    def overfitting(self) -> float:
        """How many times too small the draw's error would be, as residuals are fitted to it."""
        size, unseen = self._extract.size, 1 - self._extract.drawn.chances.mean()
        return float(1 + unseen * (size / max(size - self.totals.size, size / 2) - 1))

    def _linear(self, sums: Sparse) -> LinearFigures:
        totals, unit = sums.T @ self.weights, np.eye(sums.shape[1])
        of_means = unit[:, self._places] - unit[:, :1] * (totals[self._places] / totals[0])
        mixing, matched = np.hstack([unit[:, self._places], of_means]), self.totals.matrix
        moments = (matched.T @ scale_rows(sums, self.weights)) @ mixing
        return LinearFigures(sums, mixing, regression(matched, self.weights, moments))

    def _variances(
        self, stages: list[tuple[Floats, Ints | None]], *, matched: bool, psus: Sparse | None = None
    ) -> Floats:
        """The figures' variances at each stage, whose PSUs are the units or their sums by `psus`.

        A stage is given by each PSU's finite population correction, and its stratum. Without
        strata it is a Poisson sample.
        """
        figures = self._true
        variances = np.zeros((len(stages), figures.mixing.shape[1]))
        for columns in column_slices(variances.shape[1], ENTRIES_AT_ONCE // self._extract.size):
            values = figures.sums @ figures.mixing[:, columns]
            if matched and self.totals.size:
                values -= self.totals.matrix @ figures.slopes[:, columns]
            values *= self.weights[:, None]
            values = values if psus is None else psus @ values
            squares = values**2
            for variance, (fpc, stratum) in zip(variances, stages, strict=True):
                if stratum is None:
                    variance[columns] = fpc @ squares
                    continue
                adding = indicator(stratum, int(stratum.max()) + 1, fpc).T
                counts, mass = np.bincount(stratum, fpc > 0), np.bincount(stratum, fpc)
                growth = divide(counts, counts - 1, 0.0).clip(0)
                centred = divide(growth, mass, 0.0) @ (adding @ values) ** 2
                variance[columns] = (fpc * growth[stratum]) @ squares - centred
        return variances.clip(0)

    def gains_from(self, psu: Ints, stratum: Ints) -> bool:
        """Whether the PSUs' strata take much off the error of a mean. `psu` is by drawn unit."""
        psus, ones = indicator(psu, len(stratum)).T.tocsr(), np.ones(len(stratum))
        stages = [(ones, draw_strata(codes, DrawSpread.STRATA)) for codes in (0 * stratum, stratum)]
        # What matched figures would gain, those of their subgroups still do.
        plain, stratified = self._variances([*stages], matched=False, psus=psus) + self._slight
        return bool((plain > _TOLERATED_LOSS**2 * stratified)[len(self._places) :].any())

    @cached_property
    def _by_spread(self) -> Floats:
        """The variance of each figure under each `DrawSpread` that the method of the draw has."""
        arguments, drawn = self._extract.arguments, self._extract.drawn
        strata: list[Ints | None] = [None]
        if arguments.method != "poisson":
            spreads = [DrawSpread.STRATA, *[DrawSpread.ORDER] * (arguments.balance_on is None)]
            strata = [self.domain, *(draw_strata(drawn.stratum, spread) for spread in spreads)]
        if (drawn.chances == 1).all():
            return self._of_frame[None]
        of_draw = self._variances([(1 - drawn.chances, codes) for codes in strata], matched=True)
        return np.asarray(self._of_frame + self.overfitting**2 * of_draw)

    @cached_property
    def _of_frame(self) -> Floats:
        """The variances of the figures in the frame, a mean's times the squared count of rows."""
        extract, figures = self._extract, self._true
        sample, chances = extract.sample, extract.drawn.chances
        if not sample.says_how_drawn and chances.mean() < _SMALL_PART:
            (residual,) = self._variances(
                [(chances, np.zeros(extract.size, np.intp))], matched=True
            )
            return np.asarray(residual + self.target_moves.variance(figures.slopes))
        if (estimator := sample.estimator).clusters is None:
            return np.zeros(figures.mixing.shape[1])
        rows = Sum(np.zeros(sample.reader.length, np.intp), 1)
        of_totals, of_means = [], []
        for tally in self._tallies:
            total = extract.of_frame.sum(tally)
            places = total.domain[extract.rows[extract.of_file.key(tally.classes).first]]
            mean = Ratio(total, rows, np.zeros(total.size, np.intp))
            of_totals.append(estimator.variance(Ratio(total)).value[places])
            of_means.append(estimator.variance(mean).value[places] * sample.weights.sum() ** 2)
        return np.append(
            np.concatenate(of_totals)[self._places], np.concatenate(of_means)[self._places]
        )

    @cached_property
    def _slight(self) -> Floats:
        simple = np.ones(self._extract.size), np.zeros(self._extract.size, np.intp)
        (variance,) = self._variances([simple], matched=False)
        # A figure that cannot vary is left with rounding error.
        squares = (squared_entries(self._true.sums).T @ self.weights**2) @ self._true.mixing**2
        return np.asarray(_SLIGHT**2 * variance + 1e-10 * squares)

    @property
    def needed_spread(self) -> DrawSpread:
        """The least that the replicates must allow for, to keep the gain of the draw."""
        variances = self._by_spread + self._slight
        is_enough = (variances <= _TOLERATED_LOSS**2 * variances[-1]).all(axis=1)
        return DrawSpread(int(is_enough.argmax()))

    @cached_property
    def weighted_sums(self) -> Sparse:
        """What each unit adds to the figures' sums and then to the matched totals, weighted."""
        both = sparse.hstack([self._published.sums, self.totals.matrix], format="csr")
        return scale_rows(both, self.weights)

    def of_replicates(self, moved: Floats, corrections: Floats, scale: Floats | float) -> Floats:
        """The figures' variances, if the `weighted_sums` have `moved` (sums, replicates).

        The replicates are then calibrated, which makes these `corrections` to the matched totals.
        """
        figures = self._published
        deviations = (
            figures.mixing.T @ moved[: len(figures.mixing)] + figures.slopes.T @ corrections
        )
        return np.asarray((scale * deviations**2).sum(axis=1))

    def ratios(self, variances: Floats) -> Floats:
        """Each figure's standard error over the right one, or 1 where both are slight."""
        return np.asarray(
            np.sqrt((variances + self._slight) / (self._by_spread[-1] + self._slight))
        )

    def differences(self, variances: Floats, *, are_own: bool = False) -> dict[Hashable, str]:
        """For each column whose errors differ much, a sentence on how; it warns of those.

        The survey's own replicates differ only by what top codes hide, and not by chance.
        """
        ratios, right = self.ratios(variances), self._by_spread[-1]
        factors = np.sqrt(divide(variances, right * (right > 1e-6 * self._slight), np.inf))
        places = np.append(self._places, self._places)
        tally = np.searchsorted(self._starts, places, side="right") - 1
        differs, sentences = (
            (ratios < (_LOWEST_OF_OWN if are_own else _LOWEST)) | (ratios > _HIGHEST),
            {},
        )
        for position in np.unique(tally[differs]):
            (name,) = self._tallies[position].names
            sentences[name] = _say_factors(
                f"some figures of {text(name)}", factors[differs & (tally == position)]
            )
        if sentences:
            advice = "For the right errors of a column's totals, list it in match=."
            if are_own:
                advice = "New ones allow for coded amounts, so give replicates= another number."
            elif {*sentences} <= {*self._extract.arguments.tail_coded}:
                advice = "If the fit was calibrated to classes of it, keep and match those."
            warn(
                f"{some(sentences.values(), len(sentences), 3, ' ')} The codebook says so. {advice}"
            )
        return sentences


def _say_factors(figures: str, factors: Floats) -> str:
    finite = factors[np.isfinite(factors)]
    if not len(finite):
        return f"The replicates give {figures} a standard error, though the right one is 0."
    span = " to ".join(
        dict.fromkeys(
            f"{factor:.2g}" if factor < 10 else f"{factor:,.0f}"
            for factor in (finite.min(), finite.max())
        )
    )
    return f"The replicates give {figures} {span} times the right standard error."
