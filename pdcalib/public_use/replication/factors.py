"""The replicate weights of a public file: new ones, or those that a whole survey came with."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pdcalib.arrays import Floats, Ints, divide, first_of, indicator, sum_by
from pdcalib.columns.codes import compress
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.units import Units
from pdcalib.errors import plural, warn
from pdcalib.exports.survey import ReplicateColumns
from pdcalib.public_use.disclosure.geography import Geography
from pdcalib.public_use.disclosure.top_coding import TailCode
from pdcalib.public_use.extract import Extract
from pdcalib.public_use.matching import MatchedTotals, regression
from pdcalib.public_use.replication.patterns import MOST_REACH, RHO, Patterns, VarianceUnits
from pdcalib.public_use.replication.precision import DrawSpread, Precision, draw_strata
from pdcalib.public_use.replication.source_design import SourceDesign
from pdcalib.public_use.sample import Drawn
from pdcalib.results.calibration import fitted_sample
from pdcalib.results.exporting import exported

# Judgements. Patterns are dealt again until each kept figure's error is within this factor of the
# right one. Large files get the fewest deals.
_CLOSE_ENOUGH, _FEWEST_DEALS, _MOST_DEALS, _UNITS_DEALT = 1.2, 5, 100, 300_000


@dataclass(frozen=True)
class FileReplicates:
    """The replicates on the file's rows.

    Attributes
    ----------
    clue : (drawn units,), the same for those that a reader sees moving alike
    patterns : None for the survey's own replicates
    differences : by column, a sentence on standard errors that differ much from the right ones
    """

    columns: ReplicateColumns
    clue: Ints
    patterns: Patterns | None
    differences: dict[Hashable, str]


def has_own_replicates(extract: Extract) -> bool:
    """Whether the file is of a whole survey with replicates, and no others were asked for."""
    arguments = extract.arguments
    if not arguments.is_whole or not (names := extract.replicate_names):
        return False
    return not arguments.states_replicates or arguments.replicates == len(names)


def own_replicates(extract: Extract, psu: Ints, precision: Precision) -> FileReplicates:
    """The replicates of the fit, as it would export them."""
    fit = extract.sample.fit
    assert fit is not None
    fitted, differences = fitted_sample(fit), {}
    columns = exported(fitted, fit.replicates).replicates
    assert columns is not None
    place, drawn = fitted.locate(extract.sample.reader), extract.drawn
    unit_place = place[extract.sample.units.first]
    if lacking := int(columns.weights[unit_place[drawn.weights == 0]].any(axis=1).sum()):
        weights = _made_up(columns.weights[unit_place], precision.totals, lacking)[extract.unit]
    else:
        weights = columns.weights[place[extract.rows]]
    if extract.arguments.tail_coded:
        moves = weights[extract.first] / precision.weights[:, None] - 1
        none = np.zeros((precision.totals.size, len(columns.scale)))
        variances = precision.of_replicates(precision.weighted_sums.T @ moves, none, columns.scale)
        differences = precision.differences(variances, are_own=True)
    return FileReplicates(replace(columns, weights=weights), psu, None, differences)


def _made_up(replicates: Floats, totals: MatchedTotals, lacking: int) -> Floats:
    """The drawn units' replicates, calibrated to the totals that those of the whole frame give.

    The file lacks the units of weight 0, and `lacking` of them have a weight in some replicate.
    """
    extract, matrix = totals.extract, totals.matrix
    of_file = replicates[extract.drawn.units]
    if not totals.size:
        warn(
            f"The file lacks {plural(lacking, extract.sample.units.noun)} of weight 0 whose "
            "replicates are not 0, so its standard errors are approximate. Without match=False, "
            "the other replicate weights make up for that."
        )
        return of_file
    for column, weights in enumerate(of_file.T):
        # In proportion to the replicate's own weights, so that its zeros stay.
        gaps, sizes = totals.of_frame(replicates[:, column]) - matrix.T @ weights, np.abs(weights)
        weights += sizes * (matrix @ regression(matrix, sizes, gaps[:, None]))[:, 0]
    return of_file


class _Deal(NamedTuple):
    """Patterns, their `moves` by `kind`, and the `corrections` that the matched totals need."""

    patterns: Patterns
    moves: Floats
    kind: Ints
    corrections: Floats
    variances: Floats


def new_replicates(
    precision: Precision, geography: Geography, source: SourceDesign, tail_codes: list[TailCode]
) -> FileReplicates:
    """Fay's replicates of combined strata, each calibrated to the matched totals."""
    totals, weights, domain = precision.totals, precision.weights, precision.domain
    extract = totals.extract
    count, rng = extract.arguments.replicate_count, extract.rng
    scale, spread = 1 / (count * (1 - RHO) ** 2), precision.needed_spread
    reach = _reach(source, extract.drawn, tail_codes, uniform=bool(geography.hidden))
    reach, sum_cv = reach * precision.overfitting, None
    if domain.any() or not totals.size:
        by_domain = extract.drawn, extract.sample.units, geography.domains(extract.drawn)
        sum_cv = _weight_sum_cvs(source, *by_domain, poisson=extract.arguments.method == "poisson")

    of_survey = _survey_units(precision, geography, source)

    def deal() -> _Deal:
        units = _with_draw(of_survey, extract, spread)
        patterns = Patterns.deal(units, geography.hidden, count, rng)
        moves, kind = patterns.moves(count, weights, reach, domain, sum_cv)
        moved = (indicator(kind, len(moves)).T @ precision.weighted_sums).T @ moves
        of_totals = moved[len(moved) - totals.size :]
        corrections = precision.target_moves.near(of_totals, scale, rng) - of_totals
        variances = precision.of_replicates(moved, corrections, scale)
        return _Deal(patterns, moves, kind, corrections, variances)

    deals = int(np.clip(_UNITS_DEALT // extract.size, _FEWEST_DEALS, _MOST_DEALS))
    best = _closest((deal() for _ in range(deals)), precision)
    by_row = np.ascontiguousarray(_calibrated(best, totals, weights).T).take(extract.unit, axis=1).T
    columns = ReplicateColumns(by_row, np.full(count, scale), "fay", "estimate", best.patterns.dof)
    return FileReplicates(
        columns, best.patterns.clue, best.patterns, precision.differences(best.variances)
    )


def _calibrated(deal: _Deal, totals: MatchedTotals, weights: Floats) -> Floats:
    """The replicate weights (drawn units, replicates), which meet their own matched totals.

    One regression calibrates them all. Those that it takes below 0 are raked in its place.
    """
    replicates = (1 + deal.moves)[deal.kind]
    if totals.size:
        replicates += totals.matrix @ regression(totals.matrix, weights, deal.corrections)
    replicates *= weights[:, None]
    for column in np.flatnonzero(replicates.min(axis=0) < 0) if totals.size else ():
        base = weights * (1 + deal.moves[deal.kind, column]).clip(1 - MOST_REACH * (1 - RHO))
        if (raked := totals.raked(base, totals.matrix.T @ replicates[:, column])) is not None:
            replicates[:, column] = raked
    return np.asarray(replicates)


def _closest(deals: Iterator[_Deal], precision: Precision) -> _Deal:
    """The first deal whose errors are all close to the right ones, or else the closest."""
    best, least = None, np.inf
    for deal in deals:
        # A figure that no deal can mend must not decide among them.
        misses = np.abs(np.log(precision.ratios(deal.variances))).clip(max=1) / np.log(
            _CLOSE_ENOUGH
        )
        if (misses < 1).all():
            return deal
        if (loss := np.nansum(misses**4)) < least:
            best, least = deal, loss
    assert best is not None
    return best


def _survey_units(
    precision: Precision, geography: Geography, source: SourceDesign
) -> VarianceUnits:
    """The survey's PSUs, with its strata if they bring a gain. By default a household is a PSU."""
    drawn, clusters = precision.totals.extract.drawn, source.clusters
    size = len(drawn.units)
    if clusters is None or clusters.psu.max() < 0:
        return VarianceUnits(np.arange(size), np.full(size, -1))
    psu: Ints
    if geography.psu.max() == size - 1:
        psu, stratum = np.arange(size), clusters.stratum[drawn.units]
    else:
        # A household that was certain is a PSU of its own.
        certain = np.full(len(clusters.psu), -1)
        certain[drawn.units] = clusters.psu.max() + 1 + np.arange(size)
        of_unit = compress(np.append([-1], np.where(clusters.psu < 0, certain, clusters.psu)))[0][
            1:
        ]
        first = first_of(of_unit, int(of_unit.max()) + 1)[1:]
        psu, stratum = of_unit[drawn.units] - 1, clusters.stratum[first]
    if np.ptp(stratum) and precision.gains_from(psu, stratum + 1):
        return VarianceUnits(psu, stratum)
    return VarianceUnits(psu, np.full(len(stratum), -1), stratum)


def _with_draw(units: VarianceUnits, extract: Extract, spread: DrawSpread) -> VarianceUnits:
    """The units, with the strata of the draw for a random part of the single households.

    Of a household's variance, the share of its chance is the frame's, and the rest the draw's.
    """
    if units.is_clustered:
        return units
    drawn, stratum = extract.drawn, units.stratum.copy()
    of_draw = (extract.rng.random(extract.size) >= drawn.chances) | extract.arguments.census
    if spread is DrawSpread.NOTHING:
        stratum[of_draw] = -1
    elif of_draw.any():
        stratum[of_draw] = stratum.max() + 1 + draw_strata(drawn.stratum[of_draw], spread)
    return VarianceUnits(units.psu, stratum)


def _reach(
    source: SourceDesign, drawn: Drawn, tail_codes: list[TailCode], *, uniform: bool
) -> Floats:
    """How far each household's replicate factors lie from 1, in multiples of Fay's 1 - RHO.

    Top-coded households move further, for the spread of their amounts that is now hidden. A finite
    population correction is `uniform` where it would tell hidden strata apart.
    """
    reach = np.ones(len(drawn.units))
    for code in tail_codes:
        reach = np.maximum(reach, code.coded * min(code.hidden_spread, MOST_REACH))
        if code.hidden_spread > MOST_REACH:
            warn(
                f"A few amounts of {quoted(code.name)} are so large that {code.end}-coding hides "
                "much of its variance, so standard errors of its mean and total are too small."
            )
    if source.inclusion is not None:
        fpc = (1 - drawn.chances * source.inclusion[drawn.units]).round(9)
        reach *= np.sqrt(fpc.max() if uniform else fpc)
    return reach


def _weight_sum_cvs(
    source: SourceDesign, drawn: Drawn, units: Units, domain: Ints, *, poisson: bool
) -> Floats:
    """The CV of each domain's sum of weights: the larger of those of adjusted and base weights."""
    size, drawn_domain = int(domain.max()) + 1, domain[drawn.units]
    bases = units.of(drawn.bases) * (drawn.weights != 0)
    count = np.bincount(drawn.stratum)[drawn.stratum]
    fraction = (drawn.expected % 1)[drawn.stratum]
    variances = []
    for weights in (drawn.weights, bases):
        expanded = weights[drawn.units] / drawn.chances
        mean = sum_by(drawn.stratum, expanded, len(drawn.expected))[drawn.stratum] / count
        # A stratum's count varies only by rounding, so its mean weight adds only that variance.
        rounding = mean**2 * fraction * (1 - fraction) / count
        fixed = (1 - drawn.chances) * (expanded - mean) ** 2 + rounding
        squares = (1 - drawn.chances) * expanded**2 if poisson else fixed
        totals = sum_by(drawn_domain, expanded, size)
        of_draw = divide(sum_by(drawn_domain, squares, size), totals**2, 0.0)
        variances.append(of_draw + source.relative_variances(weights, domain, size))
    return np.asarray(np.sqrt(np.max(variances, axis=0)))
