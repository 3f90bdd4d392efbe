"""The outcome of a fit as pandas frames."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Grouped, Ints, divide, max_by, sum_by
from pdcalib.columns.source import set_aside, with_columns
from pdcalib.diagnosis.statuses import AreaStatus, words
from pdcalib.fitting.outcome import Outcome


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
    component = problem.control_component[problem.shared]
    worst = np.maximum(
        worst, max_by(component, gaps[problem.shared], count)[problem.area_component]
    )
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
