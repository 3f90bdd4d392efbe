"""The fit of one partition, and what the tasks take from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pdcalib.columns.reader import Reader
from pdcalib.encoding.builder import Inputs
from pdcalib.encoding.controls import area_names_beside
from pdcalib.fitting.options import Options
from pdcalib.fitting.outcome import Outcome
from pdcalib.results.frames import ControlsTable, areas_frame
from pdcalib.weighting.calibrate import calibrate_frame

# The column that says which of the spanning totals a row is a part of.
PLACE = "_calib_place"


def with_area_columns(table: pd.DataFrame) -> pd.DataFrame:
    """A table that is indexed by area, with the levels of its index as its first columns."""
    names = area_names_beside(table.index.names, table.columns)
    return table.rename_axis(names).reset_index()


def with_result_columns(areas: pd.DataFrame, types: dict[str, type]) -> pd.DataFrame:
    """An empty frame of area columns, followed by results of these types: a meta for Dask."""
    areas = areas.set_axis(area_names_beside(list(areas.columns), types), axis=1)
    return areas.assign(**{name: pd.Series(dtype=dtype) for name, dtype in types.items()})


@dataclass(frozen=True)
class FittedPart:
    """The fit of one partition.

    `spanning` gives its part of the totals that span partitions, as rows of `.controls`.
    """

    outcome: Outcome
    spanning: Callable[[], pd.DataFrame] | None = None

    def tables(self) -> PartTables:
        controls = self.outcome.encoded.controls
        local = np.flatnonzero(controls.marked([m.places is None for m in controls.margins]))
        frame = ControlsTable.of(self.outcome).frame(local) if len(local) else None
        return PartTables(
            with_area_columns(areas_frame(self.outcome)),
            frame,
            self.spanning() if self.spanning else None,
        )


@dataclass(frozen=True)
class PartTables:
    """One partition's rows of `.areas` and `.controls`, and its part of the spanning totals."""

    areas: pd.DataFrame | None = None
    controls: pd.DataFrame | None = None
    spanning: pd.DataFrame | None = None


Fit = Callable[[Reader, Inputs, Options], FittedPart]


def fit_alone(reader: Reader, inputs: Inputs, options: Options) -> FittedPart:
    """The fit of a partition that shares no total with another."""
    return FittedPart(calibrate_frame(reader, inputs, options).weighting.outcome)


def part_tables(fit: Fit, reader: Reader, inputs: Inputs | None, options: Options) -> PartTables:
    return PartTables() if inputs is None else fit(reader, inputs, options).tables()


def by_row(
    fit: Fit, reader: Reader, inputs: Inputs | None, options: Options
) -> dict[str, np.ndarray]:
    """Each row's `weight`, and the number of its `unit` in the partition."""
    if inputs is None:
        return {"weight": np.zeros(0), "unit": np.zeros(0, np.int64)}
    outcome = fit(reader, inputs, options).outcome
    units = outcome.encoded.units
    return {"weight": units.to_rows(outcome.weights), "unit": units.of_row}


def summed_spanning_totals(parts: list[pd.DataFrame | None]) -> pd.DataFrame | None:
    """The spanning totals as rows of `.controls`, summed over the partitions; None if none."""
    if not (filled := [part for part in parts if part is not None and len(part)]):
        return None
    stacked = pd.concat(filled, ignore_index=True)
    sums = stacked.groupby(PLACE)[["before", "after"]].sum()
    first = stacked.drop_duplicates(PLACE).set_index(PLACE).sort_index()
    return first.assign(**sums, status="met").reset_index(drop=True)
