"""The steps of a weighting taken together, and what estimates and tables may know of them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints, any_by, divide
from pdcalib.columns.identity import RowIdentity
from pdcalib.columns.reader import Reader
from pdcalib.design.stages import Sample
from pdcalib.diagnosis.statuses import AreaStatus, TotalStatus
from pdcalib.encoding.binding import BoundMargin
from pdcalib.errors import InputError
from pdcalib.fitting.outcome import Outcome
from pdcalib.fitting.steps.base import AppliedStep
from pdcalib.margins.reference_surveys import can_be_combined
from pdcalib.results.notices import notices
from pdcalib.variance.caveats import NO_CAVEAT, Caveat

# A judgement: a sampling fraction that takes 2% off a variance, 1% off its root, needs no warning.
_SMALL_FRACTION = 0.02


def kish_effect(weights: Floats) -> float:
    return float(divide(np.array(len(weights) * (weights @ weights)), np.array(weights.sum() ** 2)))


@dataclass(frozen=True)
class Weighting:
    """The steps of a fit. `last_fit` is the last calibration, or else one to the weights' sums."""

    steps: list[AppliedStep]
    last_fit: Outcome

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
        return len(self.steps) == len(self.calibrations) == 1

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
        if not self.calibrations or self.steps[-1].outcome is not None:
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

    def table(self) -> pd.DataFrame:
        return pd.DataFrame([_step_figures(s.before, s.weights) for s in self.steps], self.names)

    def table_from_base(self) -> pd.DataFrame:
        base = _step_figures(self.base, self.base) | {"min_factor": np.nan, "max_factor": np.nan}
        first = pd.DataFrame([base], pd.Index(["base weights"], name="step"))
        return pd.concat([first, self.table()]).reset_index()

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


class FittedSample:
    """The frame that was fitted, its units, and a weight and a base weight for each row.

    `sample` is its design, if one was stated. `resampled_inclusion` is by row, if its replicates
    were shrunk for a finite population.
    """

    def __init__(
        self,
        weighting: Weighting,
        identity: RowIdentity,
        sample: Sample | None,
        resampled_inclusion: Floats | None,
    ) -> None:
        self._weighting, self.identity, self.sample = weighting, identity, sample
        self.resampled_inclusion = resampled_inclusion
        self.frame = identity.frame
        self.weights = identity.weights
        self.units = weighting.last_fit.encoded.units
        self.adjustments = [step.adjustment for step in weighting.steps]

    @property
    def base(self) -> Floats:
        return self.units.to_rows(self._weighting.base)

    @property
    def unadjusted(self) -> Floats:
        return self.units.to_rows(self._weighting.unadjusted)

    @property
    def dropped(self) -> Bools | None:
        """The rows that a step left out, if there is a step of that kind."""
        dropped = self._weighting.dropped
        return None if dropped is None else self.units.to_rows(dropped)

    @property
    def divisions(self) -> list[tuple[list[Hashable], Ints]]:
        """The columns, and each unit's code, of all areas that weights were fitted within."""
        divisions = {}
        for fit in (self._weighting.last_fit, *self._weighting.calibrations):
            controls, area = fit.encoded.controls, fit.encoded.unit_area
            for regions in (controls.areas, *(margin.regions for margin in controls.margins)):
                if regions.names and tuple(regions.names) not in divisions:
                    divisions[tuple(regions.names)] = regions.of_area[area]
        return [(list(names), codes) for names, codes in divisions.items()]

    @property
    def _margins(self) -> list[BoundMargin]:
        return [m for fit in self._weighting.calibrations for m in fit.encoded.controls.margins]

    @property
    def has_uncertain_totals(self) -> bool:
        soft = any(m.se is not None and m.se.any() for m in self._margins)
        return soft or self.has_reference_errors

    @property
    def has_reference_errors(self) -> bool:
        return any(m.sampling is not None and m.sampling.survey is not None for m in self._margins)

    @property
    def caveats(self) -> Caveat:
        """The caveats that every estimate from these weights has."""
        errors = [margin.sampling for margin in self._margins if margin.sampling is not None]
        return NO_CAVEAT if can_be_combined(errors) else Caveat.REFERENCE

    def left_out_of_replicates(self) -> Caveat:
        """Caveats for the variance that replicates miss, and only linearisation can add."""
        caveats = Caveat.SOFT_TOTALS if self.has_uncertain_totals else NO_CAVEAT
        inclusion, dropped = self.resampled_inclusion, self.dropped
        if inclusion is not None and dropped is not None:
            fraction = np.average(inclusion, weights=self.weights**2) if dropped.any() else 0
            caveats |= Caveat.PHASES if fraction > _SMALL_FRACTION else NO_CAVEAT
        return caveats

    def check_no_donors(self, use: str) -> None:
        if self._weighting.last_fit.donors:
            raise InputError(
                f"{use} cannot be used on a fit with borrowed households, because its weights "
                "miss the totals without them. Work on `.roster`, with its column 'weight'."
            )

    def locate(self, reader: Reader) -> Ints:
        """Where each row of another frame stands in this one."""
        return self.identity.locate(reader, "weight")
