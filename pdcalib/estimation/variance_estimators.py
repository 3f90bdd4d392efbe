"""Variance estimators for one set of weights: none, Taylor linearisation, or replication."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, divide
from pdcalib.design.stages import Clusters
from pdcalib.errors import InputError
from pdcalib.estimation.fit_effects import FitEffects, inflation
from pdcalib.estimation.intervals import Estimates, IntervalRule
from pdcalib.estimation.statistics.estimators import (
    Contrast,
    Domains,
    Functional,
    Quantile,
    Ratio,
    Smooth,
    Statistic,
    by_entry,
)
from pdcalib.estimation.statistics.user_function import UserFunction
from pdcalib.variance.caveats import NO_CAVEAT, Caveat
from pdcalib.variance.replication.matrix import ReplicateMatrix
from pdcalib.variance.replication.mismatch_checks import warn_if_off_centre
from pdcalib.variance.taylor.derivative import TargetErrors
from pdcalib.variance.taylor.linearisation import Influence, Linearisation

# The jackknife of a statistic with a quantile in it needs groups of about this many rows.
_ROWS_LEFT_OUT = 10
_MOST_RESIDUALS = 50_000_000


class Variance(NamedTuple):
    """By figure. `kept` is the share of its degrees of freedom that a fit has left."""

    value: Floats
    left_out: Ints
    caveats: Ints
    kept: Floats | float = 1.0


@dataclass
class VarianceEstimator:
    """With no sampling error: the weights are those of a census.

    Attributes
    ----------
    stated : bool
        Whether there is a `SampleDesign`.
    finite : bool
        Whether that has a finite population.
    inclusion : (rows,), or 0
        Each row's probability of being drawn, without replacement.
    caveats : Caveat
        Those that hold for every figure.
    """

    weights: Floats
    _: KW_ONLY
    clusters: Clusters | None = None
    stated: bool = False
    finite: bool = False
    inclusion: Floats | float = 0.0
    caveats: Caveat = NO_CAVEAT
    effects: FitEffects | None = None

    def variance(self, statistic: Smooth | Contrast) -> Variance:
        none = np.zeros(statistic.size, np.intp)
        return Variance(np.zeros(statistic.size), none, none + self.caveats.value)

    def errors(self, statistic: Ratio) -> TargetErrors:
        """The covariance of its figures, from sources that are the same for any statistic."""
        return TargetErrors.none(statistic.size)

    def measure(self, statistic: Statistic, rule: IntervalRule) -> Estimates:
        estimate = statistic.under(self.weights)
        dof, rows = self._support(statistic.domains)
        unknown, none = np.full(len(rows), np.nan), np.zeros(len(rows), np.intp)
        figures = Estimates(
            estimate=estimate, se=unknown, dof=dof, rows=rows, left_out=none, caveats=none
        )
        if isinstance(statistic, Quantile):
            return self._quantile(statistic, figures, rule)
        return rule.applied(self._with_error(statistic, figures))

    def _support(self, domains: Domains) -> tuple[Floats, Ints]:
        weighted, overlap = by_entry(domains.overlap, self.weights != 0), domains.overlap
        domain = domains.of_row if weighted.all() else np.where(weighted, domains.of_row, -1)
        rows = np.bincount(domain + np.intp(1), minlength=domains.size + 1)[1:]
        dof = np.full(domains.size, np.inf)
        if self.clusters is not None:
            dof = self.clusters.dof(domain, domains.size, overlap.rows if overlap else None)
        return domains.by_figure(dof), domains.by_figure(rows)

    def kish_sizes(self, domains: Domains) -> Floats:
        """(Σ w)² / Σ (1 - π) w²: the effective sample size that the weights alone suggest."""
        squares = self.weights**2 * (1 - self.inclusion) * (self.clusters is not None)
        return divide(domains.sums(self.weights) ** 2, domains.sums(squares), np.inf)

    def _with_error(self, statistic: Smooth, figures: Estimates) -> Estimates:
        found = self.variance(statistic)
        # One PSU can be compared with the zeros of the others, but its mean with nothing.
        is_total = isinstance(statistic, Ratio) and statistic.denominator is None
        blind = np.isnan(figures.estimate) | (figures.in_one_psu & (not is_total))
        dof = np.minimum(figures.dof, np.maximum(figures.dof * np.maximum(found.kept, 1e-9), 1))
        se = np.where(blind, np.nan, np.sqrt(found.value))
        return replace(figures, se=se, dof=dof, left_out=found.left_out, caveats=found.caveats)

    def _quantile(self, statistic: Quantile, figures: Estimates, rule: IntervalRule) -> Estimates:
        """Woodruff (1952): the interval for the share below the quantile, mapped back.

        It is centred on q. With ties, the share at or below the estimate can lie far above that.
        """
        share = self._with_error(statistic.share_below(figures.estimate, self.weights), figures)
        critical = rule.critical(share.dof)
        low, high = (
            statistic.at(self.weights, statistic.q + side * critical * share.se) for side in (-1, 1)
        )
        se = (high - low) / (2 * critical)
        return replace(share, se=se, low=low, high=high, reference=rule.reference(share.dof))

    def contrast_variance(self, contrast: Contrast, figures: Estimates) -> Variance:
        """A quantile moves with the share below it, by the slope that its interval shows."""
        if not isinstance(contrast.of, Quantile):
            return self.variance(contrast)
        share = contrast.of.share_below(figures.estimate, self.weights)
        slope = np.nan_to_num(divide(figures.se, np.sqrt(self.variance(share).value), 0.0))
        scaled = (sparse.diags_array(slope) @ contrast.coefficients).tocsc()
        return self.variance(Contrast(share, scaled))

    def _flags(self, statistic: Statistic | Contrast) -> Ints:
        """The caveats that do not depend on the size of the variance."""
        flags = np.full(statistic.size, self.caveats.value)
        figures = statistic.of if isinstance(statistic, Contrast) else statistic
        if isinstance(figures, Functional) and self._minds_ties:
            tied = figures.jumps(self.weights)
            if isinstance(statistic, Contrast):
                tied = abs(statistic.coefficients).T @ tied > 0
            flags[tied] |= Caveat.TIES
        return flags

    @property
    def _minds_ties(self) -> bool:
        return True


@dataclass
class TaylorVariance(VarianceEstimator):
    linearisation: Linearisation

    @cached_property
    def _of_residuals(self) -> Linearisation:
        return self.linearisation.of_residuals()

    def variance(self, statistic: Smooth | Contrast) -> Variance:
        influences: Iterable[Influence]
        if isinstance(statistic, Contrast):
            figures = statistic.influence_of_figures(self.weights)
            value = self.linearisation.variance_of_sums(figures, statistic.coefficients)
            influences = figures.summed(statistic.coefficients)
        else:
            influences = list(statistic.influences(self.weights))
            value = np.concatenate([*map(self.linearisation.variance, influences)])
        flags, kept, start = self._flags(statistic), np.ones(len(value)), 0
        if (effects := self.effects) is not None:
            for influence in influences:
                span = slice(start, start := start + influence.own.shape[1])
                kept[span] = effects.kept_shares(influence)
                if kept[span].min(initial=1) < 1:
                    value[span] += inflation(kept[span]) * self._of_residuals.variance(influence)
                flags[span] |= effects.caveats(influence, value[span], kept[span], replicated=False)
        return Variance(value, np.zeros(len(value), np.intp), flags, kept)

    def errors(self, statistic: Ratio) -> TargetErrors:
        (influence,) = statistic.influences(self.weights)
        if self.linearisation.entries(influence) > _MOST_RESIDUALS:
            raise InputError(
                f"The covariance of {statistic.size:,} totals of so large a calibrated survey "
                "would not fit in memory. Fit it with replicates=, or ask for fewer classes."
            )
        return self.linearisation.errors(influence)


@dataclass
class ReplicateVariance(VarianceEstimator):
    """
    Attributes
    ----------
    unverified : bool
        The replicates may yet turn out to belong to other weights.
    soft : Linearisation, optional
        What the replicates lack: the error of the totals, and what a finite population correction
        took from that of nonresponse.
    """

    matrix: ReplicateMatrix
    unverified: bool
    soft: Linearisation | None

    def variance(self, statistic: Statistic | Contrast) -> Variance:
        estimate = statistic.under(self.weights)
        found = self.matrix.deviations(statistic.under, estimate)
        if self.unverified and isinstance(statistic, Ratio):
            rows = partial(statistic.numerator.contributors, self.weights)
            if warn_if_off_centre(estimate, found.shift, found.share, rows):
                self.unverified, self.caveats = False, self.caveats | Caveat.MISMATCH
        value, flags = found.variance, self._flags(statistic)
        flags[found.left_out > 0] |= Caveat.EMPTY_REPLICATES
        figures = statistic.of if isinstance(statistic, Contrast) else statistic
        if self._is_jackknife:
            flags[self._moves_in_steps(statistic, estimate, value)] |= Caveat.JACKKNIFE
        if isinstance(figures, UserFunction):
            flags |= self.effects.possible_caveats if self.effects else NO_CAVEAT
            flags |= NO_CAVEAT if self.soft is None else self.matrix.fit_caveats
        elif not isinstance(figures, Quantile) and (self.soft or self.effects):
            assert not isinstance(statistic, Quantile)
            start = 0
            for influence in statistic.influences(self.weights):
                span = slice(start, start := start + influence.own.shape[1])
                if self.soft is not None:
                    value[span] += self.soft.variance(influence)
                if self.effects is not None:
                    kept = self.effects.kept_shares(influence)
                    flags[span] |= self.effects.caveats(
                        influence, value[span], kept, replicated=True
                    )
        return Variance(value, found.left_out, flags)

    def errors(self, statistic: Ratio) -> TargetErrors:
        replicates = self.matrix.replicates
        found = np.hstack([statistic.under(block) for _, block in self.matrix.blocks()]).T
        centre = statistic.under(self.weights)
        deviations = np.nan_to_num(found - centre)
        if replicates.center == "mean":
            deviations -= deviations.mean(axis=0)
        root = np.sqrt(np.broadcast_to(replicates.scale, len(found)))
        errors = TargetErrors(sparse.csr_array(root[:, None] * deviations), np.ones(len(found)))
        if self.soft is None:
            return errors
        (influence,) = statistic.influences(self.weights)
        return errors + self.soft.errors(influence)

    def _moves_in_steps(
        self, statistic: Statistic | Contrast, estimate: Floats, variance: Floats
    ) -> Bools:
        """The jackknife is not consistent for a quantile, unless it leaves out large groups."""
        figures = statistic.of if isinstance(statistic, Contrast) else statistic
        if isinstance(figures, UserFunction):
            # A smooth statistic answers a tiny change in the weights with a tiny change.
            nudged = self.weights * (1 + 1e-6 * np.sin(np.arange(len(self.weights))))
            moved, se = np.abs(statistic.under(nudged) - estimate), np.sqrt(variance)
            return np.asarray(((moved == 0) | (moved > 1e-2 * se)) & (se > 1e-7 * np.abs(estimate)))
        few = np.count_nonzero(self.weights) < _ROWS_LEFT_OUT * len(self.matrix.names)
        return np.full(
            statistic.size, few and isinstance(figures, Functional) and figures.has_quantile
        )

    @property
    def _is_jackknife(self) -> bool:
        return self.matrix.replicates.method in ("jk1", "jkn")

    @property
    def _minds_ties(self) -> bool:
        return self.matrix.replicates.method != "bootstrap"

    @property
    def _replicates_quantiles(self) -> bool:
        """The jackknife is not consistent for quantiles; the other methods are."""
        return not self._is_jackknife and self.soft is None

    def _quantile(self, statistic: Quantile, figures: Estimates, rule: IntervalRule) -> Estimates:
        if not self._replicates_quantiles:
            return super()._quantile(statistic, figures, rule)
        found = self.variance(statistic)
        se = np.where(figures.in_one_psu, np.nan, np.sqrt(found.value))
        direct = rule.applied(
            replace(figures, se=se, left_out=found.left_out, caveats=found.caveats)
        )
        tied = statistic.tied(figures.estimate, self.weights)
        if not tied.any() and self.effects is None:
            return direct
        # Among ties the replicates jump between a few values, which no normal interval describes.
        mapped = super()._quantile(statistic, figures, rule)
        low, high = np.where(tied, [mapped.low, mapped.high], [direct.low, direct.high])
        return replace(direct, low=low, high=high, caveats=direct.caveats | mapped.caveats)

    def contrast_variance(self, contrast: Contrast, figures: Estimates) -> Variance:
        if not (self._replicates_quantiles and isinstance(contrast.of, Quantile)):
            return super().contrast_variance(contrast, figures)
        found = self.variance(contrast)
        if self.effects is None:
            return found
        return found._replace(
            caveats=found.caveats | super().contrast_variance(contrast, figures).caveats
        )
