"""The steps of a weighting taken together."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, any_by, divide
from pdcalib.diagnosis.statuses import AreaStatus, TotalStatus
from pdcalib.fitting.outcome import Outcome
from pdcalib.fitting.steps.base import AppliedStep
from pdcalib.fitting.steps.given import GIVEN
from pdcalib.fitting.steps.rates import RATE_COLUMNS
from pdcalib.results.notices import notices


def kish_effect(weights: Floats) -> float:
    return float(divide(np.array(len(weights) * (weights @ weights)), np.array(weights.sum() ** 2)))


@dataclass(frozen=True)
class Weighting:
    """The steps of a fit, from the first on, even if that was done by an `earlier` fit.

    Attributes
    ----------
    last_fit : the last calibration of these units, or else one to the weights' sums
    weighted : (units,), those with a base weight here or in a replicate, unless all have one
    """

    steps: list[AppliedStep]
    last_fit: Outcome
    weighted: Bools | None = None
    earlier: Weighting | None = None

    @property
    def inherited(self) -> int:
        """How many of the steps are those of the earlier fit."""
        return len(self.earlier.steps) if self.earlier else 0

    @property
    def has_totals(self) -> bool:
        return any(fit is self.last_fit for fit in self.calibrations)

    @property
    def is_given(self) -> bool:
        """Whether the weights came with the file, and nothing is known of how they were made."""
        return [step.name for step in self.steps] == [GIVEN]

    def with_weights(self, weights: Floats) -> Weighting:
        """The same steps, which end in these weights (units,)."""
        last, fit = replace(self.steps[-1], weights=weights), self.last_fit
        if last.outcome is fit or not self.has_totals:
            fit = replace(fit, weights=weights)
            last = replace(last, outcome=fit) if last.outcome is self.last_fit else last
        return replace(self, steps=[*self.steps[:-1], last], last_fit=fit)

    @property
    def base(self) -> Floats:
        return self.steps[0].before

    @property
    def unadjusted(self) -> Floats:
        """The weights that inverse factors lead back to. No factor restores dropped units."""
        dropping = [step.weights for step in self.steps if step.kept is not None]
        return dropping[-1] if dropping else self.base

    @property
    def weights(self) -> Floats:
        return self.steps[-1].weights

    @property
    def calibrations(self) -> list[Outcome]:
        return [step.outcome for step in self.steps if step.outcome is not None]

    @property
    def is_plain(self) -> bool:
        """Whether it is a single calibration."""
        return len(self.steps) == 1 and self.has_totals

    @cached_property
    def dropped(self) -> Bools | None:
        """Whether each unit was dropped; None if no step is of a kind that drops units."""
        kept = [step.kept for step in self.steps if step.kept is not None]
        return ~np.all(kept, axis=0) if kept else None

    @cached_property
    def outcome(self) -> Outcome:
        """The last calibration's totals under the final weights, beside the first base weights."""
        fit = self.last_fit
        if self.is_plain:
            return fit
        base = self.base if self.dropped is None else self.base * ~self.dropped
        fit = replace(fit, encoded=replace(fit.encoded, base=base))
        if not self.has_totals or self.steps[-1].outcome is not None:
            return fit
        later = self.steps[-1].name
        cause = TotalStatus.TRIMMED if self.steps[-1].limits_weights else TotalStatus.SUPERSEDED
        given_up = np.where(fit.total_status == TotalStatus.MET, cause, fit.total_status)
        fit = replace(fit, weights=self.weights, given_up=given_up)
        problem = fit.encoded.problem
        missed = any_by(problem.control_area, fit.total_status == cause, problem.n_areas)
        missed = problem.linked_to(missed)
        done = np.full(len(missed), "", object) if fit.done is None else fit.done.copy()
        done[missed] = [f"{remedy}; {later}" if remedy else later for remedy in done[missed]]
        return replace(fit, status=np.where(missed, AreaStatus.REPAIRED, fit.status), done=done)

    @cached_property
    def names(self) -> pd.Index:
        """The steps' names. One of the same kind as an earlier one is numbered."""
        seen: Counter[str] = Counter()
        names = []
        for step in self.steps:
            seen[step.name] += 1
            names.append(step.name if seen[step.name] == 1 else f"{step.name} {seen[step.name]}")
        return pd.Index(names, name="step")

    def figures(self) -> list[dict[str, float]]:
        """The figures of the base weights, then of each step. Each fit counts its own units."""
        if self.earlier is None:
            first = [
                _step_figures(self.base, self.base) | {"min_factor": np.nan, "max_factor": np.nan}
            ]
        else:
            first = self.earlier.figures()
        return first + [_step_figures(s.before, s.weights) for s in self.steps[self.inherited :]]

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.figures()[1:], self.names)

    def table_from_base(self) -> pd.DataFrame:
        return pd.DataFrame(self.figures(), self.names.insert(0, "base weights")).reset_index()

    def response_rates(self) -> pd.DataFrame:
        named = zip(self.names, self.steps, strict=True)
        tables = {name: step.rates.frame() for name, step in named if step.rates is not None}
        if tables:
            return pd.concat(tables, names=["step"])
        return pd.DataFrame(
            None, pd.MultiIndex.from_tuples([], names=["step", "cell"]), RATE_COLUMNS
        )

    def notes(self) -> list[str]:
        notes = []
        for name, step in zip(self.names, self.steps, strict=True):
            remarks = [*step.remarks, *([] if step.outcome is None else notices(step.outcome))]
            notes += (
                remarks if self.is_plain else [f"{name.capitalize()}: {note}" for note in remarks]
            )
        return [*notes, *self.last_fit.encoded.notes]


def _step_figures(before: Floats, weights: Floats) -> dict[str, float]:
    live = (weights != 0) & ~np.isnan(weights)
    factors = weights[live] / before[live] if live.any() else np.full(1, np.nan)
    return {
        "units": int(live.sum()),
        "sum_weights": weights[live].sum(),
        "design_effect": kish_effect(weights[live]),
        "min_factor": factors.min(),
        "max_factor": factors.max(),
    }
