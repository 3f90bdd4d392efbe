"""The steps of a weighting taken together, and what each did to the weights."""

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
from pdcalib.results.notices import notices


def kish_effect(weights: Floats) -> float:
    return float(divide(np.array(len(weights) * (weights @ weights)), np.array(weights.sum() ** 2)))


@dataclass(frozen=True)
class Weighting:
    """`last_fit` is the last calibration. Without one, it holds the weights to their own sums."""

    steps: list[AppliedStep]
    last_fit: Outcome

    @property
    def base(self) -> Floats:
        return self.steps[0].before

    @property
    def unadjusted(self) -> Floats:
        """What inverse factors lead back to. No factor brings back the units that were dropped."""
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
        return len(self.steps) == len(self.calibrations) == 1

    @cached_property
    def dropped(self) -> Bools | None:
        """By unit, if there is a step of a kind that drops units."""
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
        if not self.calibrations or self.steps[-1].outcome is not None:
            return fit
        later = self.steps[-1].name
        cause = TotalStatus.TRIMMED if later == "trim" else TotalStatus.SUPERSEDED
        given_up = np.where(fit.total_status == TotalStatus.MET, cause, fit.total_status)
        fit = replace(fit, weights=self.weights, given_up=given_up)
        problem = fit.encoded.problem
        missed = any_by(problem.control_area, fit.total_status == cause, problem.n_areas)
        missed = problem.linked_to(missed)
        done = np.full(len(missed), "", object) if fit.done is None else fit.done.copy()
        done[missed] = [f"{own}; {later}" if own else later for own in done[missed]]
        return replace(fit, status=np.where(missed, AreaStatus.REPAIRED, fit.status), done=done)

    @cached_property
    def names(self) -> pd.Index:
        """A step of the same kind as an earlier one is numbered."""
        seen: Counter[str] = Counter()
        names = []
        for step in self.steps:
            seen[step.name] += 1
            names.append(step.name if seen[step.name] == 1 else f"{step.name} {seen[step.name]}")
        return pd.Index(names, name="step")

    def table(self) -> pd.DataFrame:
        return pd.DataFrame([_figures(s.before, s.weights) for s in self.steps], self.names)

    def table_from_base(self) -> pd.DataFrame:
        base = _figures(self.base, self.base) | {"min_factor": np.nan, "max_factor": np.nan}
        first = pd.DataFrame([base], pd.Index(["base weights"], name="step"))
        return pd.concat([first, self.table()]).reset_index()

    def notes(self) -> list[str]:
        notes = []
        for name, step in zip(self.names, self.steps, strict=True):
            own = [*step.remarks, *([] if step.outcome is None else notices(step.outcome))]
            notes += own if self.is_plain else [f"{name.capitalize()}: {note}" for note in own]
        return [*notes, *self.last_fit.encoded.notes]


def _figures(before: Floats, weights: Floats) -> dict[str, float]:
    live = (weights != 0) & ~np.isnan(weights)
    factors = weights[live] / before[live] if live.any() else np.full(1, np.nan)
    return {
        "units": int(live.sum()),
        "sum_weights": weights[live].sum(),
        "design_effect": kish_effect(weights[live]),
        "min_factor": factors.min(),
        "max_factor": factors.max(),
    }
