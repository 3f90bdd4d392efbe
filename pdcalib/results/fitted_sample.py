"""All that tables, estimates and samples may know of a fit."""

from __future__ import annotations

from functools import cached_property

from pdcalib.arrays import Floats, Ints
from pdcalib.columns.identity import RowIdentity
from pdcalib.columns.reader import Reader
from pdcalib.design.stages import Sample
from pdcalib.errors import InputError
from pdcalib.fitting.linearised.calibration import CalibrationAdjustment
from pdcalib.fitting.outcome import Outcome
from pdcalib.variance.adjustment import Adjustment


class FittedSample:
    """The frame that was fitted, its units, and a weight and a base weight for each row.

    `sample` is its design, if one was stated.
    """

    def __init__(self, outcome: Outcome, identity: RowIdentity, sample: Sample | None) -> None:
        self._outcome, self.identity, self.sample = outcome, identity, sample
        self.frame = identity.frame
        self.weights = identity.weights
        self.units = outcome.encoded.units

    @property
    def base(self) -> Floats:
        return self.units.to_rows(self._outcome.encoded.base)

    @property
    def has_soft_totals(self) -> bool:
        return bool(self._outcome.encoded.controls.se.any())

    @cached_property
    def adjustments(self) -> list[Adjustment]:
        return [CalibrationAdjustment(self._outcome)]

    def check_own_rows(self, use: str) -> None:
        if self._outcome.donors:
            raise InputError(
                f"{use} cannot be used on a fit with borrowed households, because its weights "
                "miss the totals without them. Work on `.roster`, with its column 'weight'."
            )

    def locate(self, reader: Reader) -> Ints:
        """Where each row of another frame stands in this one."""
        return self.identity.locate(reader, "weight")
