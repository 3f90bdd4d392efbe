"""Variance estimators for one set of weights: none, Taylor linearisation, or replication."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, divide
from pdcalib.columns.units import is_relative
from pdcalib.design.stages import Clusters
from pdcalib.errors import InputError
from pdcalib.estimation.domain_sizes import DomainSizes
from pdcalib.estimation.intervals import Estimates, IntervalRule
from pdcalib.estimation.statistics.sums import Domains, Sum
from pdcalib.memory import LastResult
from pdcalib.variance.caveats import NO_CAVEAT, Caveat
from pdcalib.variance.fit_effects import FitEffects, inflation
from pdcalib.variance.replication.matrix import ReplicateMatrix
from pdcalib.variance.replication.mismatch_checks import warn_if_off_centre
from pdcalib.variance.replication.replicates import JACKKNIVES
from pdcalib.variance.taylor.derivative import TargetErrors
from pdcalib.variance.taylor.linearisation import Influence, Linearisation
from pdcalib.variance.taylor.small_sources import SmallSources

if TYPE_CHECKING:
    from pdcalib.estimation.statistics.base import DomainStatistic, Statistic

# Judgements. Leaving out one row moves a quantile by a whole step or not at all, so its jackknife
# needs groups of about this many rows.
_ROWS_LEFT_OUT = 10
# A figure jumps if it moves by this share of its error when the weights change by a millionth.
_JUMP = 0.01
_MOST_RESIDUALS = 50_000_000


class Variance(NamedTuple):
    """Each figure's variance, with `left_out` and `caveats` as in `Estimates`.

    Attributes
    ----------
    kept : the share of its degrees of freedom that a fit has left
    small_parts : (2, figures), as `SmallSources.parts` gives them; None if there are none
    covariance : (figures, figures), if it was asked for
    failed : if it was, the replicates that gave no figure at all
    """

    value: Floats
    left_out: Ints
    caveats: Ints
    kept: Floats | float = 1.0
    small_parts: Floats | None = None
    covariance: Floats | None = None
    failed: tuple[object, ...] = ()

    def dof(self, of_design: Floats) -> Floats:
        """The degrees of freedom, given those of the design."""
        left = np.maximum(of_design * np.maximum(self.kept, 1e-9), 1)
        return self.with_small_parts(np.minimum(of_design, left))

    def with_small_parts(self, dof: Floats) -> Floats:
        """Satterthwaite's (1946) degrees of freedom, if `dof` are those of the rest, and more."""
        if self.small_parts is None:
            return dof
        small, spread = self.small_parts
        whole = np.maximum(self.value, small)
        spread = spread + divide((whole - small) ** 2, dof, np.inf)
        return np.asarray(np.fmin(dof, divide(whole**2, spread, np.inf).clip(1)))


@dataclass
class VarianceEstimator:
    """The rule that gives statistics their variance. This base is for a census, which has none.

    Attributes
    ----------
    stated, finite : whether there is a `SampleDesign`, and whether it has a finite population
    inclusion : each row's probability of being drawn without replacement, or 0
    caveats : those that hold for every figure
    """

    weights: Floats
    _: KW_ONLY
    clusters: Clusters | None = None
    stated: bool = False
    finite: bool = False
    inclusion: Floats | float = 0.0
    caveats: Caveat = NO_CAVEAT
    effects: FitEffects | None = None
    small_sources: SmallSources | None = None
    _last_sizes: LastResult[DomainSizes] = field(default_factory=LastResult, init=False)

    @property
    def knows_population(self) -> bool:
        """Whether the weights sum to the size of the population."""
        return self.finite or not is_relative(self.weights)

    @property
    def replicates_quantiles(self) -> bool:
        """Whether `variance` holds for a quantile itself, and not just for the share below it."""
        return False

    def variance(self, statistic: Statistic, *, jointly: bool = False) -> Variance:
        """The variance of each figure, and `jointly` their covariances too."""
        none = np.zeros(size := statistic.size, np.intp)
        covariance = np.zeros((size, size)) if jointly else None
        return Variance(np.zeros(size), none, none + self.caveats.value, covariance=covariance)

    def errors(self, statistic: Statistic) -> TargetErrors:
        """The covariance of its figures, from sources that are the same for any statistic."""
        return TargetErrors.none(statistic.size)

    def measure(self, statistic: DomainStatistic, rule: IntervalRule) -> Estimates:
        """The figures with their standard errors and intervals."""
        estimate = statistic.under(self.weights)
        dof, rows = self.dof_and_rows(statistic.domains)
        unknown, none = np.full(len(rows), np.nan), np.zeros(len(rows), np.intp)
        figures = Estimates(
            estimate=estimate, se=unknown, dof=dof, rows=rows, left_out=none, caveats=none
        )
        return statistic.with_intervals(self, figures, rule)

    def dof_and_rows(self, domains: Domains) -> tuple[Floats, Ints]:
        """Each figure's degrees of freedom, and the rows of its domain that have a weight."""
        sizes = self.sizes(domains)
        return domains.by_figure(sizes.dof).copy(), domains.by_figure(sizes.rows).copy()

    def sizes(self, domains: Domains) -> DomainSizes:
        """The sizes by domain. They are kept, since the tables of a report share their columns."""

        def measure() -> DomainSizes:
            members = Sum(domains.of_row.copy(), domains.size, None, domains.overlap)
            return DomainSizes(members, self.weights, self.clusters, self.inclusion)

        counts = [] if domains.overlap is None else [domains.overlap.counts]
        return self._last_sizes.get([np.array(domains.size), domains.of_row, *counts], measure)

    def with_errors(self, statistic: Statistic, figures: Estimates) -> Estimates:
        """The `figures`, with the standard errors and caveats of the statistic."""
        variance = self.variance(statistic)
        # One PSU can be compared with the zeros of the others, but its mean with nothing.
        is_total = len(statistic.sums) == 1
        blind = np.isnan(figures.estimate) | (figures.in_one_psu & (not is_total))
        dof = variance.dof(figures.dof)
        se = np.where(blind, np.nan, np.sqrt(variance.value))
        left_out, caveats = variance.left_out, variance.caveats
        return replace(figures, se=se, dof=dof, left_out=left_out, caveats=caveats)

    def flags(self, statistic: Statistic) -> Ints:
        """The caveats that do not depend on the size of the variance."""
        flags = np.full(statistic.size, self.caveats.value)
        if self.clusters is not None:
            flags |= statistic.doubts(self.weights)
            if self._minds_ties:
                flags[statistic.jumps(self.weights)] |= Caveat.TIES
        return flags

    @property
    def _minds_ties(self) -> bool:
        return True

    def _small_parts(self, statistic: Statistic) -> Floats | None:
        if self.small_sources is None or statistic.is_smooth is None:
            return None
        parts = [*map(self.small_sources.parts, statistic.influences(self.weights))]
        return np.hstack(parts) if parts else None


@dataclass
class TaylorVariance(VarianceEstimator):
    linearisation: Linearisation

    @cached_property
    def _of_residuals(self) -> Linearisation:
        return self.linearisation.with_fixed_targets()

    def variance(self, statistic: Statistic, *, jointly: bool = False) -> Variance:
        covariance = None
        influences: Iterable[Influence]
        if jointly:
            influences = [whole := Influence.side_by_side(statistic.influences(self.weights))]
            covariance = self.linearisation.covariance(whole, _MOST_RESIDUALS)
            value = covariance.diagonal().clip(0)
        else:
            value, influences = statistic.linearised(self.linearisation, self.weights)
        flags, kept, start = self.flags(statistic), np.ones(len(value)), 0
        if (effects := self.effects) is not None:
            for influence in influences:
                span = slice(start, start := start + influence.direct.shape[1])
                kept[span] = effects.kept_shares(influence)
                if kept[span].min(initial=1) < 1:
                    value[span] += inflation(kept[span]) * self._of_residuals.variance(influence)
                flags[span] |= effects.caveats(influence, value[span], kept[span], replicated=False)
        covariance = None if covariance is None else rescaled(covariance, value)
        none = np.zeros(len(value), np.intp)
        return Variance(value, none, flags, kept, self._small_parts(statistic), covariance)

    def errors(self, statistic: Statistic) -> TargetErrors:
        (influence,) = statistic.influences(self.weights)
        if self.linearisation.entries(influence) > _MOST_RESIDUALS:
            raise InputError(
                f"The covariance of {statistic.size:,} totals of so large a calibrated survey "
                "would not fit in memory. Fit it with replicates=, or ask for fewer classes."
            )
        return self.linearisation.errors(influence)


@dataclass
class ReplicateVariance(VarianceEstimator):
    """The variance of a statistic over replicate weights.

    Attributes
    ----------
    unverified : whether the replicates may yet turn out to belong to other weights
    soft : the linearisation of what the replicates lack: the error of the totals, and what a
        finite population correction took from that of nonresponse
    """

    matrix: ReplicateMatrix
    unverified: bool
    soft: Linearisation | None

    def variance(self, statistic: Statistic, *, jointly: bool = False) -> Variance:
        estimate = statistic.under(self.weights)
        spread = self.matrix.deviations(statistic.under, estimate, jointly=jointly)
        covariance = spread.covariance
        if self.unverified and statistic.sums:
            rows = partial(statistic.sums[0].contributors, self.weights)
            if warn_if_off_centre(estimate, spread.shift, spread.share, rows):
                self.unverified, self.caveats = False, self.caveats | Caveat.MISMATCH
        value, flags = spread.variance, self.flags(statistic)
        flags[spread.left_out > 0] |= Caveat.EMPTY_REPLICATES
        if self._is_jackknife:
            flags[self._defeats_jackknife(statistic, estimate, value)] |= Caveat.JACKKNIFE
        if statistic.is_smooth is None:
            flags |= self.effects.possible_caveats if self.effects else NO_CAVEAT
            flags |= NO_CAVEAT if self.soft is None else self.matrix.fit_caveats
        elif self.soft or self.effects:
            start = 0
            for influence in statistic.influences(self.weights):
                span = slice(start, start := start + influence.direct.shape[1])
                if self.soft is not None:
                    value[span] += self.soft.variance(influence)
                if (effects := self.effects) is not None:
                    kept = effects.kept_shares(influence)
                    flags[span] |= effects.caveats(influence, value[span], kept, replicated=True)
            if covariance is not None and self.soft is not None:
                whole = Influence.side_by_side(statistic.influences(self.weights))
                covariance += self.soft.covariance(whole, _MOST_RESIDUALS)
        small = self._small_parts(statistic)
        return Variance(value, spread.left_out, flags, 1.0, small, covariance, spread.failed)

    @property
    def _minds_ties(self) -> bool:
        return self.matrix.replicates.method != "bootstrap"

    def errors(self, statistic: Statistic) -> TargetErrors:
        replicates = self.matrix.replicates
        figures = np.hstack([statistic.under(block) for _, block in self.matrix.blocks()]).T
        centre = statistic.under(self.weights)
        deviations = np.nan_to_num(figures - centre)
        if replicates.center == "mean":
            deviations -= deviations.mean(axis=0)
        root = np.sqrt(np.broadcast_to(replicates.scale, len(figures)))
        errors = TargetErrors(sparse.csr_array(root[:, None] * deviations), np.ones(len(figures)))
        if self.soft is None:
            return errors
        (influence,) = statistic.influences(self.weights)
        return errors + self.soft.errors(influence)

    def _defeats_jackknife(self, statistic: Statistic, estimate: Floats, variance: Floats) -> Bools:
        """Whether each figure moves in steps, for which the jackknife is not consistent."""
        if statistic.is_smooth is None:
            # A smooth statistic answers a tiny change in the weights with a tiny change.
            nudged = self.weights * (1 + 1e-6 * np.sin(np.arange(len(self.weights))))
            moved, se = np.abs(statistic.under(nudged) - estimate), np.sqrt(variance)
            in_steps = (moved == 0) | (moved > _JUMP * se)
            return np.asarray(in_steps & (se > 1e-7 * np.abs(estimate)))
        few = np.count_nonzero(self.weights) < _ROWS_LEFT_OUT * len(self.matrix.names)
        return np.full(statistic.size, few and not statistic.is_smooth)

    @property
    def _is_jackknife(self) -> bool:
        return self.matrix.replicates.method in JACKKNIVES

    @property
    def replicates_quantiles(self) -> bool:
        return not self._is_jackknife and self.soft is None


def rescaled(covariance: Floats, variances: Floats) -> Floats:
    """The covariances that have the same correlations, and these variances."""
    factors = np.sqrt(divide(variances, covariance.diagonal().clip(0), 0.0))
    scaled = covariance * np.outer(factors, factors)
    np.fill_diagonal(scaled, variances)
    return np.asarray(scaled)
