"""Confidence intervals: Wald's θ ± t se, the logit interval, and Korn and Graubard's (1998)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import scipy

from pdcalib.arrays import Bools, Floats, Ints, divide
from pdcalib.columns.numerals import is_number
from pdcalib.errors import InputError, plural, some, warn
from pdcalib.variance.caveats import WORDING, Caveat

IntervalName = Literal["normal", "t", "logit", "beta"]
# A judgement. With this many degrees of freedom, a normal 95% interval covers 93.6%.
_FEW_DEGREES = 20


@dataclass(frozen=True, kw_only=True)
class Estimates:
    """Figures with their errors.

    Attributes
    ----------
    dof : degrees of freedom of the domain; 0 if it lies in one PSU
    rows : those of the domain that have a weight
    left_out : how many replicates gave no value
    caveats : the flags of each one's `Caveat`
    low, high, reference : the interval, and the degrees of freedom that it used; set by a rule
    """

    estimate: Floats
    se: Floats
    dof: Floats
    rows: Ints
    left_out: Ints
    caveats: Ints
    low: Floats = field(default_factory=lambda: np.zeros(0))
    high: Floats = field(default_factory=lambda: np.zeros(0))
    reference: Floats = field(default_factory=lambda: np.zeros(0))

    @property
    def in_one_psu(self) -> Bools:
        return np.asarray((self.dof == 0) & ~np.isnan(self.estimate))

    @property
    def least_dof(self) -> Floats:
        """The domain's degrees of freedom, or fewer where the interval rests on a few draws."""
        return np.fmin(self.dof, self.reference)

    @property
    def scores(self) -> Floats:
        """How many standard errors each figure lies from 0."""
        scores = np.abs(divide(self.estimate, self.se, np.inf))
        scores[(self.se == 0) & (self.estimate == 0)] = 0
        scores[np.isnan(self.se)] = np.nan
        return scores

    def flagged(self, caveat: Caveat) -> Bools:
        return np.asarray((self.caveats & caveat.value != 0) & ~np.isnan(self.se))


def p_values(scores: Floats, dof: Floats) -> Floats:
    """The two-sided p-values under Student's t; NaN without degrees of freedom."""
    tails = scipy.special.stdtr(np.where((dof > 0) & (dof < np.inf), dof, np.nan), -scores)
    return np.asarray(2 * np.where(dof == np.inf, scipy.special.ndtr(-scores), tails))


def check_level(level: float) -> None:
    if not (is_number(level) and 0 < level < 1):
        raise InputError(f"level={level!r} must lie between 0 and 1, such as 0.95.")


@dataclass(frozen=True)
class IntervalRule:
    """A kind of interval. If `capped`, a beta interval's effective size is at most its rows."""

    name: IntervalName
    level: float
    capped: bool = False

    def reference(self, dof: Floats) -> Floats:
        """The degrees of freedom of the distribution that the intervals use."""
        return np.where(self.name == "normal", np.inf, dof)

    def critical(self, dof: Floats) -> Floats:
        """The critical values; NaN for t without degrees of freedom."""
        normal = scipy.special.ndtri(0.5 + self.level / 2)
        if self.name == "normal":
            return np.full(len(dof), normal)
        distinct, position = np.unique(dof, return_inverse=True)
        positive = np.where(distinct > 0, distinct, np.nan)
        student = scipy.special.stdtrit(positive, 0.5 + self.level / 2)
        return np.asarray(np.where(distinct == np.inf, normal, student)[position])

    def applied(self, figures: Estimates) -> Estimates:
        """The figures with their intervals filled in."""
        p, se = figures.estimate, figures.se
        margin = self.critical(figures.dof) * se
        ends = np.array([p - margin, p + margin])
        if self.name in ("logit", "beta"):
            # Rounding can take a share of everything just beyond 1.
            p = np.where(np.abs(p - 1) < 1e-14, 1.0, p)
            inside = (p > 0) & (p < 1) & ((margin > 0) | self.capped)
            at_end = ((p == 0) | (p == 1)) & (figures.dof < np.inf) & ~np.isnan(margin)
            by_beta = at_end | (inside & (self.name == "beta"))
            ends[:, by_beta] = self._beta(p[by_beta], figures, by_beta)
            if self.name == "logit":
                shares = p[inside]
                wide = margin[inside] / (shares * (1 - shares))
                logits = scipy.special.logit(shares) + np.array([-wide, wide])
                ends[:, inside] = scipy.special.expit(logits)
        return replace(figures, low=ends[0], high=ends[1], reference=self.reference(figures.dof))

    def _beta(self, p: Floats, figures: Estimates, chosen: Bools) -> Floats:
        """The ends of Korn and Graubard's (1998) interval: exact, for the effective size."""
        rows, tail = figures.rows[chosen], (1 - self.level) / 2
        penalty = self.critical(np.maximum(rows - 1.0, 1)) / self.critical(figures.dof[chosen])
        # Beyond 1e14 the beta function loses its way, and the interval has no width to speak of.
        most = rows if self.capped else 1e14
        size = np.minimum(divide(p * (1 - p), figures.se[chosen] ** 2, np.inf), 1e14)
        size = np.where((p == 0) | (p == 1), rows, np.minimum(size * penalty**2, most))
        hits, misses = size * p, size * (1 - p)
        low = np.where(p == 0, 0.0, scipy.special.betaincinv(hits, misses + 1, tail))
        high = np.where(p == 1, 1.0, scipy.special.betaincinv(hits + 1, misses, 1 - tail))
        return np.array([low, high])


def usual_interval(*, stated: bool, shares: bool) -> IntervalName:
    """The default interval. `stated` says that there is a `SampleDesign`."""
    return "normal" if not stated else "beta" if shares else "t"


def check_interval(interval: IntervalName | None, stat: str) -> None:
    if interval in ("logit", "beta") and stat != "share":
        raise InputError(f'interval="{interval}" is for shares only. Use "t".')


def combine_draws(sets: list[Estimates], rule: IntervalRule) -> Estimates:
    """The figures over all sets of weights, by Rubin's (1987) rules.

    But for the normal interval, the design's degrees of freedom count too (Barnard and Rubin 1999).
    """
    if len(sets) == 1:
        return sets[0]
    estimates, count = np.array([draw.estimate for draw in sets]), len(sets)
    within = np.mean([draw.se**2 for draw in sets], axis=0)
    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    rubin = (count - 1) * np.minimum(1 + divide(within, between, np.inf), 1e6) ** 2
    complete = sets[0].dof
    sampling = divide(within, within + between, 1.0)
    observed = complete * (1 - 2 / (complete + 3)) * np.maximum(sampling, 1e-12)
    both = divide(np.ones(1), 1 / rubin + divide(np.ones(1), observed, np.inf))
    # That falls to 0 where only the draws move a figure. Satterthwaite's rule never gives less than
    # the poorer part has, so this floor is safe.
    both = np.maximum(both, np.minimum(complete, count - 1) * (1 - sampling) ** 2)
    both = np.where(complete == 0, 0, both)
    combined = replace(
        sets[0],
        estimate=estimates.mean(axis=0),
        se=np.sqrt(within + between),
        dof=both,
        left_out=np.max([draw.left_out for draw in sets], axis=0),
        caveats=np.bitwise_or.reduce([draw.caveats for draw in sets]),
    )
    if rule.name != "normal":
        return rule.applied(combined)
    ends = replace(rule, name="t").applied(replace(combined, dof=rubin))
    return replace(ends, dof=complete)


@dataclass(frozen=True)
class IntervalWarnings:
    """Warnings about the figures that are `shown`. `label` names a figure by its position."""

    label: Callable[[int], str]
    shown: Bools | bool = True

    def _warn(self, marked: Bools, template: str) -> None:
        positions = np.flatnonzero(marked & self.shown)
        if len(positions):
            named = some(map(self.label, positions.tolist()), len(positions))
            warn(template.format(f"{plural(len(positions), 'figure')} ({named})"))

    def about_errors(self, figures: Estimates) -> None:
        self._warn(
            figures.in_one_psu & np.isnan(figures.low),
            "The domain lies in a single PSU for {}, which leaves no degrees of freedom. What "
            "cannot be estimated is NaN. Use larger domains.",
        )
        most = (figures.left_out * self.shown * ~figures.in_one_psu).max(initial=0)
        self._warn(
            (figures.left_out > 0) & ~figures.in_one_psu,
            f"The domain is empty in up to {plural(most, 'replicate')} for {{}}. Those replicates "
            "are left out, so the standard error may be too small.",
        )
        for caveat in Caveat(int(np.bitwise_or.reduce(figures.caveats, initial=0))):
            if (warning := WORDING[caveat].warning) is not None:
                self._warn(figures.flagged(caveat), warning)

    def about_constant_flags(self, figures: Estimates) -> None:
        """Warn of means of 0 and 1 whose rows all have the same value."""
        self._warn(
            (figures.se == 0) & np.isin(figures.estimate, (0, 1)) & (figures.dof < np.inf),
            "The interval has no width for {}, as every row has the same value. For a column of 0 "
            'and 1, use astype(bool), stat="share" and interval="beta".',
        )

    def about_normal_intervals(
        self, figures: Estimates, *, shares: bool, ends: bool = True
    ) -> None:
        """Warn of few degrees of freedom and, if the `ends` are shown, of impossible ones."""
        known = ~np.isnan(figures.se)
        better = 'interval="beta"' if shares else 'interval="t"'
        advice = f'Pass {better}, or interval="normal" to keep them without this warning.'
        self._warn(
            known & (figures.dof < _FEW_DEGREES),
            f"Normal intervals are too narrow for {{}}, with fewer than {_FEW_DEGREES} degrees of "
            f"freedom. {advice}",
        )
        at_end = np.isin(figures.estimate, (0, 1)) & (figures.dof < np.inf)
        self._warn(
            known
            & (shares and ends)
            & ((figures.low < -1e-12) | (figures.high > 1 + 1e-12) | at_end),
            "Normal intervals of shares reach outside 0 to 1, or have no width, for {}. " + advice,
        )


def combine_covariances(estimates: list[Floats], covariances: list[Floats]) -> Floats:
    """The covariance of figures over all sets of weights, by Rubin's rules."""
    if (count := len(estimates)) == 1:
        return covariances[0]
    between = np.atleast_2d(np.cov(estimates, rowvar=False))
    return np.asarray(np.mean(covariances, axis=0) + (1 + 1 / count) * between)
