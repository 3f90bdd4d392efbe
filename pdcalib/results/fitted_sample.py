"""What estimates, tables and later fits may know of a fit."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, divide
from pdcalib.columns.identity import RowIdentity
from pdcalib.columns.reader import Reader
from pdcalib.columns.units import Units
from pdcalib.design.sample_design import SampleDesign
from pdcalib.design.stages import Clusters, Sample, Stage
from pdcalib.encoding.binding import BoundMargin
from pdcalib.errors import InputError
from pdcalib.margins.reference_surveys import can_be_combined
from pdcalib.results.weighting import Weighting
from pdcalib.variance.caveats import NO_CAVEAT, Caveat
from pdcalib.variance.fit_effects import FitEffects
from pdcalib.variance.taylor.derivative import Adjustment
from pdcalib.variance.taylor.linearisation import Linearisation
from pdcalib.variance.taylor.regrouping import Regrouped

# A judgement: a sampling fraction that takes 2% off a variance, 1% off its root, needs no word.
_SMALL_SHARE = 0.02


@dataclass(frozen=True)
class Drawing:
    """How the first fit's frame was drawn and resampled, on its rows. Any part may be unknown.

    `inclusion` is known if the replicates were shrunk for a finite population.
    """

    design: SampleDesign | None
    sample: Sample | None
    resampled: Clusters | None
    inclusion: Floats | None


class FittedSample:
    """The frame that was fitted, its units, and a weight and a base weight for each row.

    If the fit was built upon an `earlier` one, `earlier_rows` has each row's place in that.
    The design then stays with the first of them, the `origin`. `doubts` are the caveats of a saved
    fit that did not come out the same again. `kept_estimator` is for estimates to fill and reuse.
    """

    def __init__(
        self,
        weighting: Weighting,
        units: Units,
        identity: RowIdentity,
        drawing: Drawing,
        earlier: tuple[FittedSample, Ints] | None = None,
    ) -> None:
        self.weighting, self.units, self.identity = weighting, units, identity
        self.frame, self.weights, self.drawing = identity.frame, identity.weights, drawing
        self._earlier = earlier
        self.doubts: Caveat = NO_CAVEAT if earlier is None else earlier[0].doubts
        self.kept_estimator: object = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"kept_estimator": None}

    @property
    def origin(self) -> FittedSample:
        return self if self._earlier is None else self._earlier[0].origin

    def in_origin(self, rows: Ints) -> Ints:
        """The place of these rows in the frame of the `origin`."""
        return rows if self._earlier is None else self._earlier[0].in_origin(self._earlier[1][rows])

    @property
    def base(self) -> Floats:
        return self.units.to_rows(self.weighting.base)

    @property
    def unadjusted(self) -> Floats:
        return self.units.to_rows(self.weighting.unadjusted)

    @property
    def dropped(self) -> Bools | None:
        """The rows that a step left out, if there is a step of that kind."""
        dropped = self.weighting.dropped
        return None if dropped is None else self.units.to_rows(dropped)

    @property
    def has_phases(self) -> bool:
        return any(step.rates is not None for step in self.weighting.steps)

    @property
    def divisions(self) -> list[tuple[list[Hashable], Ints]]:
        """The columns, and each unit's code, of all areas that weights were fitted within."""
        weighting, divisions = self.weighting, {}
        if self._earlier is not None:
            earlier, parent = self._earlier[0], self._parent
            divisions = {tuple(names): codes[parent] for names, codes in earlier.divisions}
        fits = (step.outcome for step in weighting.steps[weighting.inherited :])
        for fit in filter(None, (weighting.last_fit, *fits)):
            controls, area = fit.encoded.controls, fit.encoded.unit_area
            for regions in (controls.areas, *(margin.regions for margin in controls.margins)):
                if regions.names and tuple(regions.names) not in divisions:
                    divisions[tuple(regions.names)] = regions.of_area[area]
        return [(list(names), codes) for names, codes in divisions.items()]

    @property
    def is_filtered(self) -> bool:
        """Whether the frame lacks units to which an earlier fit gave a weight."""
        if self._earlier is None:
            return False
        earlier = self._earlier[0]
        absent = np.bincount(self._parent, minlength=earlier.units.size) == 0
        return bool(earlier.weighting.weights[absent].any()) or earlier.is_filtered

    @property
    def _parent(self) -> Ints:
        """The unit of the earlier fit that each unit lies in."""
        assert self._earlier is not None
        earlier, rows = self._earlier
        return np.asarray(earlier.units.of_row[self.units.of(rows)])

    @cached_property
    def pieces(self) -> tuple[list[Adjustment], Ints]:
        """The adjustments on the pieces that linearisation walks, and each one's row in `origin`.

        The pieces are the units, and then whatever earlier fits had beyond this frame. Those
        weigh nothing here, but they did take part in the earlier steps.
        """
        steps = self.weighting.steps[self.weighting.inherited :]
        adjustments = [step.adjustment for step in steps]
        if self._earlier is None:
            return adjustments, self.units.first
        (earlier, rows), parent = self._earlier[0].pieces, self._parent
        absent = np.flatnonzero(np.bincount(parent, minlength=len(rows)) == 0)
        if len(absent):
            unit = np.append(np.arange(len(parent)), np.full(len(absent), -1))
            adjustments = [Regrouped(adjustment, unit) for adjustment in adjustments]
        parent = np.append(parent, absent)
        if not np.array_equal(parent, np.arange(len(rows))):
            earlier = [Regrouped(adjustment, parent) for adjustment in earlier]
        return [*earlier, *adjustments], rows[parent]

    def linearisation(
        self, rows: Ints, stages: list[Stage], inclusion: Floats | None, *, replicated: bool
    ) -> Linearisation:
        """The linearisation for these rows. If `replicated`, it holds only what replicates lack.

        `stages` and `inclusion` are on the rows of the `origin`.
        """
        units, (adjustments, first) = self.units, self.pieces
        derivatives = [step.derivative(replicated=replicated) for step in adjustments]
        if units.households is None and self._earlier is None:
            of_row = None if self.is_whole(rows) else rows
            return Linearisation(stages, self.weights, None, of_row, derivatives, inclusion)
        weights = np.pad(units.of(self.weights), (0, len(first) - units.size))
        inclusion = None if inclusion is None else inclusion[first]
        return Linearisation(stages, weights, first, units.of_row[rows], derivatives, inclusion)

    def effects(
        self, weights: Floats, linearisation: Linearisation, stages: list[Stage], *, local: bool
    ) -> FitEffects | None:
        """The overfitting and the kinks, if there are any. `local` is as in `Adjustment.kinks`."""
        kinks = []
        for position, adjustment in enumerate(self.pieces[0]):
            for caveat, kink in adjustment.kinks(local=local).items():
                later = linearisation.with_fixed_targets().derivatives[position + 1 :]
                moved = replace(
                    linearisation, stages=[], derivatives=[kink, *later], inclusion=None
                )
                kinks.append((caveat, moved))
        kept = linearisation.kept_shares(stages)
        return FitEffects(weights, kept, kinks) if kinks or kept is not None else None

    def effects_on_replicates(
        self, weights: Floats, linearisation: Linearisation, method: str
    ) -> FitEffects | None:
        """The `effects` under replicates. Where their design is not known, each unit is a PSU."""
        origin = self.origin
        psu = np.where(origin.base != 0, origin.units.of_row, -1)
        drawn = self.drawing.resampled or Clusters(psu, np.minimum(psu, 0))
        stages = [drawn.as_stage()] if drawn.psu.max() >= 0 else []
        return self.effects(weights, linearisation, stages, local=method != "bootstrap")

    def is_whole(self, rows: Ints) -> bool:
        return np.array_equal(rows, np.arange(len(self.weights)))

    @property
    def margins(self) -> list[BoundMargin]:
        return [m for fit in self.weighting.calibrations for m in fit.encoded.controls.margins]

    @property
    def has_uncertain_totals(self) -> bool:
        soft = any(m.se is not None and m.se.any() for m in self.margins)
        return soft or self.has_reference_errors

    @property
    def has_reference_errors(self) -> bool:
        return any(m.sampling is not None and m.sampling.survey is not None for m in self.margins)

    @property
    def caveats(self) -> Caveat:
        """The caveats that every estimate from these weights has."""
        errors = [margin.sampling for margin in self.margins if margin.sampling is not None]
        caveats = NO_CAVEAT if can_be_combined(errors) else Caveat.ONE_OR_TWO_SURVEYS
        unknown = any(sampling.survey is None for sampling in errors)
        return self.doubts | caveats | (Caveat.REFERENCE if unknown else NO_CAVEAT)

    @property
    def share_lost_to_shrinking(self) -> float:
        """The largest share of a unit's variance that replicates lose to a finite population.

        A unit that is drawn with chance π and then kept with chance p adds 1 - π p, of which they
        have only 1 - π.
        """
        if self.drawing.inclusion is None or not self.has_phases:
            return 0.0
        phases = (step for step in self.weighting.steps if step.rates is not None)
        kept = np.prod([np.clip(divide(s.before, s.weights, 1.0), 0, 1) for s in phases], axis=0)
        drawn = self.drawing.inclusion[self.in_origin(self.units.first)]
        shares = divide(drawn * (1 - kept), 1 - drawn * kept, 0.0)
        return float(shares[self.weighting.weights != 0].max(initial=0))

    def left_out_of_replicates(self) -> Caveat:
        """Caveats for the variance that replicates miss, and only linearisation can add."""
        caveats = Caveat.SOFT_TOTALS if self.has_uncertain_totals else NO_CAVEAT
        return caveats | (
            Caveat.PHASES if self.share_lost_to_shrinking > _SMALL_SHARE else NO_CAVEAT
        )

    def check_no_donors(self, use: str) -> None:
        if self.weighting.last_fit.donors:
            raise InputError(
                f"{use} cannot be used on a fit with borrowed households, because its weights "
                "miss the totals without them. Work on `.roster`, with its column 'weight'."
            )

    def check_not_skipped(self, use: str) -> None:
        if np.isnan(self.weights).any():
            raise InputError(f"The fit has skipped areas. Fit again without them to {use}.")

    def locate(self, reader: Reader) -> Ints:
        """Where each row of another frame stands in this one."""
        return self.identity.locate(reader, "weight")
