"""All that tables, estimates and samples may know of a fit."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints
from pdcalib.columns.identity import RowIdentity
from pdcalib.columns.reader import Reader
from pdcalib.design.stages import Sample
from pdcalib.encoding.binding import BoundMargin
from pdcalib.errors import InputError
from pdcalib.margins.sampling_errors import can_be_combined
from pdcalib.results.weighting import Weighting
from pdcalib.variance.caveats import NO_CAVEAT, Caveat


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
        found = {}
        for fit in (self._weighting.last_fit, *self._weighting.calibrations):
            controls, area = fit.encoded.controls, fit.encoded.unit_area
            for regions in (controls.areas, *(margin.regions for margin in controls.margins)):
                if regions.names and tuple(regions.names) not in found:
                    found[tuple(regions.names)] = regions.of_area[area]
        return [(list(names), codes) for names, codes in found.items()]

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
        """Those of every estimate."""
        errors = [margin.sampling for margin in self._margins if margin.sampling is not None]
        return NO_CAVEAT if can_be_combined(errors) else Caveat.REFERENCE

    def left_out_of_replicates(self) -> Caveat:
        """What only linearisation can add to the variance of the replicates."""
        caveats = Caveat.SOFT_TOTALS if self.has_uncertain_totals else NO_CAVEAT
        inclusion, dropped = self.resampled_inclusion, self.dropped
        if inclusion is not None and dropped is not None:
            # Below 2% of the variance, 1% of the standard error, it is not worth a warning.
            material = dropped.any() and np.average(inclusion, weights=self.weights**2) > 0.02
            caveats |= Caveat.PHASES if material else NO_CAVEAT
        return caveats

    def check_own_rows(self, use: str) -> None:
        if self._weighting.last_fit.donors:
            raise InputError(
                f"{use} cannot be used on a fit with borrowed households, because its weights "
                "miss the totals without them. Work on `.roster`, with its column 'weight'."
            )

    def locate(self, reader: Reader) -> Ints:
        """Where each row of another frame stands in this one."""
        return self.identity.locate(reader, "weight")
