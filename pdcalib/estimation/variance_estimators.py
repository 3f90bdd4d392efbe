"""Variance estimators for one set of weights: none, Taylor linearisation, or replication."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from pdcalib.arrays import Floats, Ints, divide
from pdcalib.design.stages import Clusters
from pdcalib.estimation.estimators import Contrast, Domains, Quantile, Ratio, Statistic
from pdcalib.estimation.intervals import Estimates, IntervalRule
from pdcalib.variance.replication.matrix import ReplicateMatrix
from pdcalib.variance.replication.mismatch_checks import warn_if_off_centre
from pdcalib.variance.taylor.linearisation import Linearisation


@dataclass
class VarianceEstimator:
    """With no sampling error: the weights are those of a census.

    Attributes
    ----------
    stated : bool
        Whether there is a `SampleDesign`.
    finite : bool
        Whether that has a finite population.
    """

    weights: Floats
    clusters: Clusters | None = field(default=None, kw_only=True)
    stated: bool = field(default=False, kw_only=True)
    finite: bool = field(default=False, kw_only=True)

    def variance(self, statistic: Ratio | Contrast) -> tuple[Floats, Ints]:
        """Also how many replicates were left out of each figure."""
        return np.zeros(statistic.size), np.zeros(statistic.size, np.intp)

    def measure(self, statistic: Statistic, rule: IntervalRule) -> Estimates:
        estimate = statistic.under(self.weights)
        dof, rows = self._support(statistic.domains)
        unknown, none = np.full(len(rows), np.nan), np.zeros(len(rows), np.intp)
        figures = Estimates(estimate=estimate, se=unknown, dof=dof, rows=rows, left_out=none)
        if isinstance(statistic, Quantile):
            return self._quantile(statistic, figures, rule)
        return rule.applied(self._with_error(statistic, figures))

    def _support(self, domains: Domains) -> tuple[Floats, Ints]:
        weighted = self.weights != 0
        domain = domains.of_row if weighted.all() else np.where(weighted, domains.of_row, -1)
        rows = np.bincount(domain + np.intp(1), minlength=domains.size + 1)[1:]
        dof = np.full(domains.size, np.inf)
        if self.clusters is not None:
            dof = self.clusters.dof(domain, domains.size)
        return domains.by_figure(dof), domains.by_figure(rows)

    def _with_error(self, statistic: Ratio, figures: Estimates) -> Estimates:
        variance, left_out = self.variance(statistic)
        # One PSU can be compared with the zeros of the others, but its mean with nothing.
        blind = np.isnan(figures.estimate) | (
            figures.in_one_psu & (statistic.denominator is not None)
        )
        return replace(figures, se=np.where(blind, np.nan, np.sqrt(variance)), left_out=left_out)

    def _quantile(self, statistic: Quantile, figures: Estimates, rule: IntervalRule) -> Estimates:
        """Woodruff (1952): the interval for the share below the quantile, mapped back.

        It is centred on q. With ties, the share at or below the estimate can lie far above that.
        """
        share = self._with_error(statistic.share_below(figures.estimate, self.weights), figures)
        critical = rule.critical(figures.dof)
        low, high = (
            statistic.at(self.weights, statistic.q + side * critical * share.se) for side in (-1, 1)
        )
        se = (high - low) / (2 * critical)
        return replace(share, se=se, low=low, high=high, reference=rule.reference(figures.dof))

    def contrast_variance(self, contrast: Contrast, figures: Estimates) -> tuple[Floats, Ints]:
        """A quantile moves with the share below it, by the slope that its interval shows."""
        if isinstance(contrast.of, Ratio):
            return self.variance(contrast)
        share = contrast.of.share_below(figures.estimate, self.weights)
        slope = np.nan_to_num(divide(figures.se, np.sqrt(self.variance(share)[0]), 0.0))
        scaled = (sparse.diags_array(slope) @ contrast.coefficients).tocsc()
        return self.variance(Contrast(share, scaled))


@dataclass
class TaylorVariance(VarianceEstimator):
    linearisation: Linearisation

    def variance(self, statistic: Ratio | Contrast) -> tuple[Floats, Ints]:
        runs = [self.linearisation.variance(own) for own in statistic.influences(self.weights)]
        return np.concatenate(runs), np.zeros(statistic.size, np.intp)


@dataclass
class ReplicateVariance(VarianceEstimator):
    """
    Attributes
    ----------
    unverified : bool
        The replicates may yet turn out to belong to other weights.
    soft : Linearised, optional
        The error of soft totals, which are the same in every replicate.
    """

    matrix: ReplicateMatrix
    unverified: bool
    soft: TaylorVariance | None

    def variance(self, statistic: Statistic | Contrast) -> tuple[Floats, Ints]:
        estimate = statistic.under(self.weights)
        found = self.matrix.deviations(statistic.under, estimate)
        if self.unverified and isinstance(statistic, Ratio):
            rows = statistic.numerator.contributors(self.weights)
            self.unverified = not warn_if_off_centre(estimate, found.shift, found.share, rows)
        if self.soft is None or isinstance(statistic, Quantile):
            return found.variance, found.left_out
        return found.variance + self.soft.variance(statistic)[0], found.left_out

    @property
    def _replicates_quantiles(self) -> bool:
        """The jackknife is not consistent for quantiles; the other methods are."""
        return self.matrix.replicates.method not in ("jk1", "jkn") and self.soft is None

    def _quantile(self, statistic: Quantile, figures: Estimates, rule: IntervalRule) -> Estimates:
        if not self._replicates_quantiles:
            return super()._quantile(statistic, figures, rule)
        variance, left_out = self.variance(statistic)
        se = np.where(figures.in_one_psu, np.nan, np.sqrt(variance))
        direct = rule.applied(replace(figures, se=se, left_out=left_out))
        tied = statistic.tied(figures.estimate, self.weights)
        if not tied.any():
            return direct
        # Among ties the replicates jump between a few values, which no normal interval describes.
        mapped = super()._quantile(statistic, figures, rule)
        low, high = np.where(tied, [mapped.low, mapped.high], [direct.low, direct.high])
        return replace(direct, low=low, high=high)

    def contrast_variance(self, contrast: Contrast, figures: Estimates) -> tuple[Floats, Ints]:
        if self._replicates_quantiles:
            return self.variance(contrast)
        return super().contrast_variance(contrast, figures)
