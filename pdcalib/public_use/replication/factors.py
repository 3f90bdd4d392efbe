"""The replicate weights of a public file, from which its strata and PSUs cannot be read."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Ints, divide, first_of, indicator, sum_by
from pdcalib.columns.identity import RowIdentity
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.units import Units
from pdcalib.design.stages import Clusters
from pdcalib.errors import warn
from pdcalib.public_use.disclosure.geography import LINKAGE_AIM, Geography, crossed, worst_linkage
from pdcalib.public_use.disclosure.top_coding import TailCode
from pdcalib.public_use.replication.source_design import SourceDesign
from pdcalib.public_use.sample import Drawn
from pdcalib.variance.replication.factors import hadamard, has_hadamard
from pdcalib.variance.replication.replicates import (
    Provenance,
    Replicates,
    first_replicate_maker,
    with_provenance,
)

# Fay's coefficient. It makes the variance 4 / R times the sum of squares, as in the ACS.
RHO = 0.5
# Linkage may cut the rows down to this, a judgement: with 19 degrees of freedom, t is 2.09.
_FEWEST_ROWS = 20
# At a reach of 2 a factor is 0. This much is a judgement, to leave room for the total's own error.
_MOST_REACH = 1.8


@dataclass(frozen=True)
class Patterns:
    """How each household's weight varies over the replicates.

    The households are put into groups that each span many hidden areas, and a group follows one
    row of a Hadamard matrix. Whole PSUs of a survey are dealt into random groups (Wolter 2007).
    Other households get random signs, which make the variance unbiased however they are dealt.

    By household: its `row` of the matrix, its `sign`, and the `group` that it moves with by chance.
    """

    row: Ints
    sign: Ints
    group: Ints

    @classmethod
    def deal(cls, geography: Geography, replicates: int, rng: np.random.Generator) -> Patterns:
        """Patterns with rows dealt in rotation: by hidden area, or to whole PSUs by stratum."""
        psu, hidden, labels = geography.psu, geography.hidden, rng.permutation(replicates - 1)
        count = int(psu.max()) + 1
        if count == len(psu):
            widest_last = sorted((areas.codes for areas in hidden), key=lambda codes: -codes.max())
            place = _shuffled_within(widest_last, count, rng)
            return cls(labels[place % len(labels)], rng.choice([-1, 1], count), psu)
        # Balance on anything but the survey's own strata would hide variance that is real.
        place = _shuffled_within([geography.survey_strata[first_of(psu, count)]], count, rng)[psu]
        rows = min(len(labels), max(count // 2, 2))
        wider = [areas for areas in hidden if areas.codes.max() + 1 < count]
        while rows > _FEWEST_ROWS and worst_linkage(wider, place % rows) > LINKAGE_AIM:
            rows = max(rows * 4 // 5, _FEWEST_ROWS)
        return cls(labels[place % rows], np.ones(len(psu), np.intp), place % rows)

    @property
    def dof(self) -> int:
        return max(len(np.unique(self.row)) - 1, 1)

    def factors(
        self, replicates: int, weights: Floats, domain: Ints, reach: Floats, sum_cv: Floats
    ) -> tuple[Floats, Ints]:
        """The distinct rows of Fay's factors, (kinds, replicates), and each household's among them.

        A household's factors lie `reach` times Fay's 1 - RHO from 1. The sum of the weights in each
        `domain` varies by exactly its coefficient of variation, `sum_cv`.
        """
        kind = crossed(domain, self.row, self.sign + 1, np.unique(reach, return_inverse=True)[1])
        first, size = first_of(kind, int(kind.max()) + 1), len(sum_cv)
        order = next(n for n in range(replicates, 2 * replicates + 4) if has_hadamard(n))
        moves = hadamard(order)[1 + self.row[first], :replicates] * (self.sign * reach)[first, None]
        shares = sum_by(kind, weights / sum_by(domain, weights, size)[domain], len(first))
        means = indicator(domain[first], size, shares).T @ moves
        groups = np.bincount(domain[np.unique(crossed(domain, self.group), return_index=True)[1]])
        correction = np.sqrt(divide(groups, groups - 1, 1.0))
        moves = (moves - means[domain[first]]) * correction[domain[first], None]
        # Where the signs happen to cancel, the total moves up and down in turn.
        varies = np.abs(means).max(axis=1, keepdims=True) > 1e-9
        means = np.where(varies, means, (-1) ** np.arange(replicates))
        common = means * (sum_cv / np.sqrt(np.mean(means**2, axis=1)))[:, None]
        return 1 + (1 - RHO) * (moves + common[domain[first]]), kind


def _shuffled_within(areas: list[Ints], count: int, rng: np.random.Generator) -> Ints:
    """The place of each of `count` PSUs in a random order that keeps the areas together."""
    keys = [rng.permutation(codes.max() + 1)[codes] for codes in areas]
    return np.argsort(np.lexsort([rng.permutation(count), *keys]))


def factor_reach(source: SourceDesign, drawn: Drawn, tail_codes: list[TailCode]) -> Floats:
    """How far each household's replicate factors lie from 1, in multiples of Fay's 1 - RHO.

    Top-coded households move further, for the spread of their amounts that is now hidden. A finite
    population correction is the same for all, since it would tell the strata apart.
    """
    reach = np.ones(len(drawn.units))
    for code in tail_codes:
        reach = np.maximum(reach, code.coded * min(code.hidden_spread, _MOST_REACH))
        if code.hidden_spread > _MOST_REACH:
            warn(
                f"A few amounts of {quoted(code.name)} are so large that {code.end}-coding hides "
                "much of its variance, so standard errors of its mean and total are too small."
            )
    if source.inclusion is not None:
        reach *= np.sqrt(np.max(1 - drawn.chances * source.inclusion[drawn.units]))
    return reach


def weight_sum_cvs(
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


def with_replicates(
    data: pd.DataFrame, names: list[str], factors: Floats, kind: Ints, row: Ints, dof: int
) -> tuple[pd.DataFrame, Replicates]:
    """The file with its replicate columns, and their `Replicates`.

    For each record, `kind` picks its `factors`, and `row` is its row of the Hadamard matrix.
    """
    weights = data["weight"].to_numpy()
    replicate_weights = np.ascontiguousarray(factors.T).take(kind, axis=1)
    replicate_weights *= weights
    columns = pd.DataFrame(replicate_weights.T, data.index, names, copy=False)
    inputs = [data.columns[0], "weight"]
    identity = RowIdentity(data[inputs].copy(), weights.copy(), inputs, inputs[:1])
    clusters = Clusters(row, np.zeros_like(row))
    first = first_replicate_maker(replicate_weights.T)
    provenance = Provenance(identity, list(names), first, clusters, stated=True)
    rule = Replicates(columns, "fay", rho=RHO, df=dof)
    return pd.concat([data, columns], axis=1), with_provenance(rule, provenance, columns)
