"""Fitting batch after batch, and keeping of each only what the result needs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pdcalib.allocation.spread import Batch, Spread
from pdcalib.allocation.zones import Zones
from pdcalib.arrays import Bools, Floats, Ints, any_by, divide, sum_by
from pdcalib.columns.codes import label_order
from pdcalib.columns.reader import Reader
from pdcalib.diagnosis.diagnosis import AllAreas
from pdcalib.fitting.fitter import Fitter, prepare_remedy
from pdcalib.fitting.options import Options
from pdcalib.fitting.outcome import Outcome
from pdcalib.fitting.remedies.choices import Pool
from pdcalib.parallel import Workers
from pdcalib.results.frames import ControlsTable, areas_frame
from pdcalib.results.notices import far_soft_totals

_AREA_COLUMNS = ["status", "iterations", "max_gap", "sum_weights", "min_factor", "max_factor"]


@dataclass
class FittedZones:
    """The weights and statuses of all zones, filled in batch by batch.

    Attributes
    ----------
    weights : (cells,), summed over the households of each
    status : (zones,)
    far : (controls,), the soft totals that are missed by several standard errors
    frames : the pieces of `.areas`
    """

    spread: Spread
    weights: Floats
    status: Ints
    controls_table: ControlsTable
    far: Bools
    frames: list[pd.DataFrame]
    remarks: list[str]

    @classmethod
    def blank(cls, spread: Spread) -> FittedZones:
        count = len(spread.controls.values)
        target, before, after = np.zeros((3, count))
        table = ControlsTable(spread.controls, target, before, after, np.zeros(count, np.int8))
        weights, status = np.empty(spread.cell_starts[-1]), np.zeros(len(spread.scale), np.int8)
        return cls(spread, weights, status, table, np.zeros(count, bool), [], [])

    def record(self, batch: Batch, outcome: Outcome) -> None:
        """Copy a batch's outcome into its places among all zones."""
        self.weights[batch.cells], self.status[batch.zones] = outcome.weights, outcome.status
        batch_table = ControlsTable.of(outcome)
        for name in ("target", "before", "after", "status"):
            getattr(self.controls_table, name)[batch.controls] = getattr(batch_table, name)
        self.far[batch.controls] = far_soft_totals(outcome)
        self.remarks += outcome.remarks
        self.frames.append(self._area_rows(batch, outcome))

    def _area_rows(self, batch: Batch, outcome: Outcome) -> pd.DataFrame:
        """The batch's rows of `Allocation.areas`."""
        seed, (_, types, area) = self.spread.seed, self.spread.cells_of(batch.zones)
        squared_shares = np.add.reduceat(seed.share**2, seed.member_starts[:-1])[types]
        weights, count = outcome.weights, len(batch.zones)
        sums, squares = (sum_by(area, v, count) for v in (weights, weights**2 * squared_shares))
        columns = {"scale": self.spread.scale[batch.zones], "n_effective": divide(sums**2, squares)}
        frame = areas_frame(outcome)
        added = outcome.encoded.controls.areas.frame(columns)
        return pd.concat([frame[_AREA_COLUMNS], added, frame["remedy"]], axis=1)

    def areas(self) -> pd.DataFrame:
        frame = pd.concat(self.frames)
        return frame.take(label_order(frame.index))


def fit_spread(spread: Spread, zones: Zones, reader: Reader, options: Options) -> FittedZones:
    """The fit of all zones. Raises if any fails, unless such zones are to be skipped."""
    policy, workers = options.policy, options.method.workers
    pools = [zones.wider(r.within, "Pool") for r in policy.repairs if isinstance(r, Pool)]
    spread.check_linked(component := spread.components(pools))
    batches = spread.batches(component)
    if len(batches) > 1:
        quiet = replace(options.method, workers=Workers(workers.n_jobs, progress=False))
        options = replace(options, method=quiet)

    def attempt(batch_zones: Ints) -> tuple[Batch, Fitter, Outcome]:
        batch = spread.batch(batch_zones, options)
        repairs = [
            prepare_remedy(
                remedy, reader, spread.controls, lambda by: zones.wider(by, "Pool")[batch_zones]
            )
            for remedy in policy.repairs
        ]
        fitter = Fitter(batch.encoded, batch.options, repairs)
        return batch, fitter, fitter.attempt(batch.encoded)

    fitted, failing = FittedZones.blank(spread), np.zeros(zones.size, bool)
    for batch_zones in workers.track(batches, len(batches), "Allocating"):
        batch, fitter, outcome = attempt(batch_zones)
        if policy.skip or not outcome.failing.any():
            fitted.record(batch, fitter.finish(outcome))
        elif len(batches) == 1:
            raise fitter.error(outcome)
        else:
            fitted.status[batch_zones], failing[batch_zones] = outcome.status, outcome.failing
        del batch, fitter, outcome
    if failing.any():
        # One problem of all the components that fail, so that the diagnosis covers them all.
        is_tied = any_by(component, failing, zones.size)[component]
        _, fitter, outcome = attempt(np.flatnonzero(is_tied))
        raise fitter.error(outcome, among=AllAreas(spread.controls.areas, fitted.status))
    return fitted
