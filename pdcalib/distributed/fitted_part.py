"""The fit of one partition, and what the tasks take from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pdcalib.columns.reader import Reader
from pdcalib.encoding.builder import Inputs
from pdcalib.fitting.options import Options
from pdcalib.fitting.outcome import Outcome
from pdcalib.results.calibration import outcome_of
from pdcalib.results.frames import ControlsTable, areas_frame
from pdcalib.weighting.calibrate import calibrate

# The column that says which of the spanning totals a row is a part of.
PLACE = "_calib_place"


@dataclass(frozen=True)
class FittedPart:
    """`spanning` gives its part of the totals that span partitions, as rows of `.controls`."""

    outcome: Outcome
    spanning: Callable[[], pd.DataFrame] | None = None

    def tables(self) -> Tables:
        controls = self.outcome.encoded.controls
        own = np.flatnonzero(controls.marked([m.places is None for m in controls.margins]))
        frame = ControlsTable.of(self.outcome).frame(own) if len(own) else None
        return Tables(
            areas_frame(self.outcome).reset_index(),
            frame,
            self.spanning() if self.spanning else None,
        )


@dataclass(frozen=True)
class Tables:
    areas: pd.DataFrame | None = None
    controls: pd.DataFrame | None = None
    spanning: pd.DataFrame | None = None


Fit = Callable[[Reader, Inputs, Options], FittedPart]


def fit_alone(reader: Reader, inputs: Inputs, options: Options) -> FittedPart:
    return FittedPart(outcome_of(calibrate(reader, inputs, options)))


def tables(fit: Fit, reader: Reader, inputs: Inputs | None, options: Options) -> Tables:
    return Tables() if inputs is None else fit(reader, inputs, options).tables()


def by_row(
    fit: Fit, reader: Reader, inputs: Inputs | None, options: Options
) -> dict[str, np.ndarray]:
    """Each row's `weight`, and the number of its `unit` in the partition."""
    if inputs is None:
        return {"weight": np.zeros(0), "unit": np.zeros(0, np.int64)}
    outcome = fit(reader, inputs, options).outcome
    units = outcome.encoded.units
    return {"weight": units.to_rows(outcome.weights), "unit": units.of_row}


def summed_up(parts: list[pd.DataFrame | None]) -> pd.DataFrame | None:
    """The spanning totals, from each partition's part in them."""
    if not (found := [part for part in parts if part is not None and len(part)]):
        return None
    every = pd.concat(found, ignore_index=True)
    sums = every.groupby(PLACE)[["before", "after"]].sum()
    first = every.drop_duplicates(PLACE).set_index(PLACE).sort_index()
    return first.assign(**sums, status="met").reset_index(drop=True)
