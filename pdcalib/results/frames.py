"""The outcome of a fit as pandas frames: its totals, its areas and its roster."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Grouped, Ints, divide, max_by, sum_by
from pdcalib.columns.source import set_aside, with_columns
from pdcalib.diagnosis.statuses import AreaStatus, TotalStatus, tally, words
from pdcalib.encoding.controls import Controls
from pdcalib.fitting.outcome import Outcome

_TOTALS_SHOWN = 40


@dataclass(frozen=True)
class ControlsTable:
    """A fit's totals, (controls,), as users think of them: a mean as a mean."""

    controls: Controls
    target: Floats
    before: Floats
    after: Floats
    status: Ints

    @classmethod
    def of(cls, outcome: Outcome) -> ControlsTable:
        encoded, status = outcome.encoded, outcome.total_status
        controls, targets = encoded.controls, encoded.problem.targets
        _, before = controls.reported(encoded.incidence, encoded.problem.base, targets)
        target, after = controls.reported(outcome.incidence, outcome.cell_weights, targets)
        after = np.where(status == TotalStatus.SKIPPED, np.nan, after)
        return cls(controls, target, before, after, status)

    @property
    def listed(self) -> Bools:
        return self.controls.as_listed(self.status)[0]

    def tally(self) -> dict[str, int]:
        listed, status = self.controls.as_listed(self.status)
        return tally(TotalStatus, status[listed])

    def frame(self, controls: Ints | None = None) -> pd.DataFrame:
        listed, codes = self.controls.as_listed(self.status)
        if not listed.all():
            controls = np.flatnonzero(listed) if controls is None else controls[listed[controls]]
        chosen = slice(None) if controls is None else controls
        return self.controls.labels(controls).assign(
            target=self.target[chosen],
            before=self.before[chosen],
            after=self.after[chosen],
            status=words(TotalStatus, codes[chosen]),
        )

    def relative_gaps(self) -> tuple[Floats, Floats]:
        """The gaps before and after, relative to the target, or if that is 0 to `before`."""
        size = np.abs(np.where(self.target != 0, self.target, self.before))
        before, after = (divide(v - self.target, size, 0.0) for v in (self.before, self.after))
        return before, after

    def overview(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """A row per margin; and the totals that are not met, or else moved most."""
        controls, count = self.controls, len(self.controls.margins)
        before, after = (np.nan_to_num(np.abs(gaps)) for gaps in self.relative_gaps())
        unmet = controls.as_listed(self.status)[1] != TotalStatus.MET
        margins = pd.DataFrame(
            {
                "margin": [margin.name for margin in controls.margins],
                "totals": np.diff(controls.starts),
                "not met": np.bincount(controls.margin_of[unmet], minlength=count),
                "worst gap before": max_by(controls.margin_of, before, count),
                "worst gap after": max_by(controls.margin_of, after, count),
            }
        )[[margin.end <= 0 for margin in controls.margins]]
        shown = np.arange(len(before))
        if len(shown) > _TOTALS_SHOWN:
            interest = np.where(unmet, before.max() + after, before)
            shown = np.sort(np.argpartition(-interest, _TOTALS_SHOWN)[:_TOTALS_SHOWN])
        return margins, self.frame(shown)


def with_donors(outcome: Outcome) -> tuple[Floats, Floats, Ints]:
    """Weights, base weights and areas of the units, followed by those of the donors."""
    encoded = outcome.encoded
    if outcome.donor_weights is None:
        return outcome.weights, encoded.base, encoded.unit_area
    return (
        np.concatenate([outcome.weights, outcome.donor_weights]),
        np.concatenate([encoded.base, *(encoded.base[donors.unit] for donors in outcome.donors)]),
        np.concatenate([encoded.unit_area, *(donors.area for donors in outcome.donors)]),
    )


def areas_frame(outcome: Outcome) -> pd.DataFrame:
    problem, count = outcome.encoded.problem, len(outcome.status)
    weights, base, area = with_donors(outcome)
    live = base != 0
    weights, factors, area = weights[live], weights[live] / base[live], area[live]
    units, total = np.bincount(area, minlength=count), sum_by(area, weights, count)

    def largest(values: Floats) -> Floats:
        return np.where(units > 0, max_by(area, values, count, -np.inf), np.nan)

    gaps = np.where(problem.softness == 0, outcome.gaps, 0.0)
    worst = max_by(problem.control_area[~problem.shared], gaps[~problem.shared], count)
    shared = max_by(problem.control_component[problem.shared], gaps[problem.shared], count)
    worst = np.maximum(worst, shared[problem.area_component])
    columns = {
        "status": words(AreaStatus, outcome.status),
        "iterations": outcome.solution.iterations,
        "max_gap": np.where(outcome.status == AreaStatus.SKIPPED, np.nan, worst),
        "units": units,
        "zero_weights": np.bincount(area[weights == 0], minlength=count),
        "sum_weights": total,
        "min_weight": -largest(-weights),
        "max_weight": largest(weights),
        "min_factor": -largest(-factors),
        "max_factor": largest(factors),
        "design_effect": divide(units * sum_by(area, weights**2, count), total**2),
        "remedy": pd.Index([""]).repeat(count) if outcome.done is None else pd.Index(outcome.done),
    }
    return outcome.encoded.controls.areas.frame(columns)


def roster_frame(
    outcome: Outcome, frame: pd.DataFrame, regions: dict[Any, pd.Index]
) -> pd.DataFrame:
    """The frame and the donors' rows. `regions` has, per area column, each area's label."""
    units = outcome.encoded.units
    lent = np.concatenate([units.first[:0], *(donors.unit for donors in outcome.donors)])
    area = np.concatenate([units.first[:0], *(donors.area for donors in outcome.donors)])
    members = Grouped(units.of_row, units.size)
    rows = members.of(lent)
    copy = np.repeat(np.arange(len(lent)), members.counts[lent])
    roster = frame.take(np.concatenate([np.arange(len(frame)), rows]))
    borrowed = np.arange(len(roster)) >= len(frame)
    for name, labels in regions.items() if len(lent) else ():
        if name in roster.columns:
            column = pd.concat([frame[name], pd.Series(labels.take(area[copy]))], ignore_index=True)
            roster[name] = column.array
    unit = np.concatenate([units.of_row, units.size + copy])
    added = {"weight": with_donors(outcome)[0][unit], "borrowed": borrowed, "unit": unit}
    roster = with_columns(set_aside(roster, added), added)
    return roster.reset_index(drop=True) if len(lent) else roster
