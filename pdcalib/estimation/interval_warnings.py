"""Warnings about errors and intervals that cannot be taken at their word."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pdcalib.arrays import Bools
from pdcalib.errors import plural, some, warn
from pdcalib.estimation.intervals import Estimates
from pdcalib.estimation.statistics.estimators import Ratio
from pdcalib.variance.caveats import WORDING, Caveat

_FEW_DEGREES = 20


@dataclass(frozen=True)
class IntervalWarnings:
    """`label` names a figure by its position, and only those that are `shown` count."""

    label: Callable[[int], str]
    shown: Bools | bool = True

    def _tell(self, marked: Bools, say: Callable[[str], str]) -> None:
        positions = np.flatnonzero(marked & self.shown)
        if len(positions):
            named = some(map(self.label, positions.tolist()), len(positions))
            warn(say(f"{plural(len(positions), 'figure')} ({named})"))

    def about_errors(self, figures: Estimates) -> None:
        self._tell(
            figures.in_one_psu & np.isnan(figures.low),
            lambda named: (
                f"The domain lies in a single PSU for {named}, which leaves no degrees of freedom. "
                "What cannot be estimated is NaN. Use larger domains."
            ),
        )
        most = (figures.left_out * self.shown * ~figures.in_one_psu).max(initial=0)
        self._tell(
            (figures.left_out > 0) & ~figures.in_one_psu,
            lambda named: (
                f"The domain is empty in up to {plural(most, 'replicate')} for {named}. Those "
                "replicates are left out, so the standard error may be too small."
            ),
        )
        for caveat in Caveat(int(np.bitwise_or.reduce(figures.caveats, initial=0))):
            if (warning := WORDING[caveat].warning) is not None:
                self._tell(figures.flagged(caveat), warning.format)

    def about_constant_flags(self, figures: Estimates, mean: Ratio) -> None:
        at_end = (figures.se == 0) & np.isin(figures.estimate, (0, 1)) & (figures.dof < np.inf)
        if at_end.any() and mean.is_proportion:
            self._tell(
                at_end,
                lambda named: (
                    f"The interval has no width for {named}, as every row has the same value. For "
                    'a column of 0 and 1, use astype(bool), stat="share" and interval="beta".'
                ),
            )

    def about_normal_intervals(self, figures: Estimates, *, shares: bool) -> None:
        known = ~np.isnan(figures.se)
        better = 'interval="beta"' if shares else 'interval="t"'
        advice = f'Pass {better}, or interval="normal" to keep them without this warning.'
        self._tell(
            known & (figures.dof < _FEW_DEGREES),
            lambda named: (
                f"Normal intervals are too narrow for {named}, with fewer than {_FEW_DEGREES} "
                f"degrees of freedom. {advice}"
            ),
        )
        at_end = np.isin(figures.estimate, (0, 1)) & (figures.dof < np.inf)
        self._tell(
            known & shares & ((figures.low < -1e-12) | (figures.high > 1 + 1e-12) | at_end),
            lambda named: (
                f"Normal intervals of shares reach outside 0 to 1, or have no width, for {named}. "
                f"{advice}"
            ),
        )
