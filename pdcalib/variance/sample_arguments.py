"""The arguments that say which weights a frame has, and how it was sampled."""

from __future__ import annotations

from dataclasses import dataclass

from pdcalib.columns.blanks import AsMissing
from pdcalib.columns.filters import Filter
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column, Columns
from pdcalib.columns.units import Units
from pdcalib.design.from_frame import design_weights
from pdcalib.design.sample_design import SampleDesign, SinglePsu
from pdcalib.errors import check_unused
from pdcalib.variance.replication.replicates import Replicates, stated_weights


@dataclass(frozen=True, kw_only=True)
class SampleArguments:
    """The weights, units and design of a call, as `CalibAccessor.estimate` documents them.

    `weight` may also be a `Calibration` or `WeightDraws`, which higher layers read.
    """

    weight: Column | None = None
    household: Columns | None = None
    replicates: Replicates | None = None
    design: SampleDesign | None = None
    strata: Columns | None = None
    psu: Columns | None = None
    single_psu: SinglePsu = "raise"
    census: bool = False
    where: Filter | None = None
    skipna: bool = False
    as_missing: AsMissing = None

    @property
    def shorthand(self) -> dict[str, object]:
        """The options that stand for a design of one stage, for `check_unused`."""
        return {"strata": self.strata, "psu": self.psu, "single_psu": self.single_psu != "raise"}

    @property
    def design_options(self) -> dict[str, object]:
        return {"design": self.design, **self.shorthand}

    @property
    def names_a_design(self) -> bool:
        options = self.design_options.values()
        return any(option is not None and option is not False for option in options)

    def as_design(self) -> SampleDesign:
        if self.design is None:
            return SampleDesign(strata=self.strata, psu=self.psu, single_psu=self.single_psu)
        check_unused("with design=; put it in the SampleDesign", **self.shorthand)
        return self.design

    def effective_weight(self, reader: Reader) -> Column | None:
        """The weights to use: `weight`, else the design's, else those behind the replicates."""
        weight = self.weight
        if weight is None and self.design is not None:
            weight = design_weights(reader, Units.read(reader, self.household), self.as_design())
        return stated_weights(self.replicates, reader) if weight is None else weight
