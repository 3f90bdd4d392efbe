"""The sources of chance in a sample: the stages of its design, and the phases that followed.

The design's variance of the linearised parts holds the error of a later phase too, such as
nonresponse, but shrinks it by the finite population correction. What it lacks is π (1 - p) e² for
each unit that the phase kept, where π is its chance of reaching the phase, p that of being kept,
and e what it adds to the estimate by being kept (Shao and Steel 1999).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdcalib.arrays import Floats, Ints, Sparse, indicator
from pdcalib.design.stages import Stage
from pdcalib.variance.taylor.derivative import Derivative


@dataclass(frozen=True)
class Draw:
    """A stage, with the PSU of each unit. `position` is that of a phase among the adjustments."""

    stage: Stage
    psu: Ints
    position: int = -1

    @cached_property
    def _summing(self) -> Sparse | None:
        if np.array_equal(self.psu, np.arange(self.stage.n_psus)):
            return None
        return indicator(self.psu, self.stage.n_psus).T.tocsr()

    def totals(self, values: Sparse) -> Sparse:
        """The totals (psus, columns) of values (units, columns)."""
        return values if self._summing is None else self._summing @ values


def phase_draws(derivatives: list[Derivative], inclusion: Floats) -> list[Draw]:
    """`inclusion` is each unit's chance under the design, or 0 if it was drawn with replacement."""
    draws = []
    for position, derivative in enumerate(derivatives):
        if derivative.retention is not None:
            if (lacking := inclusion * (1 - derivative.retention)).any():
                stage = Stage.of_independent_units(lacking)
                draws.append(Draw(stage, stage.psu_of_row, position))
            inclusion = inclusion * derivative.retention
    return draws
