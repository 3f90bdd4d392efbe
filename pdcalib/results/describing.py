"""The figures about an outcome that displays, summaries and plots show."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Ints, divide
from pdcalib.columns.units import Units
from pdcalib.diagnosis.sentences import say_bounds
from pdcalib.diagnosis.statuses import AreaStatus, TotalStatus, tally
from pdcalib.errors import number, plural
from pdcalib.fitting.options import Options
from pdcalib.fitting.outcome import Outcome
from pdcalib.report.display import Card, say_counts
from pdcalib.report.plots import PlotData
from pdcalib.report.summary import Summary
from pdcalib.results import frames
from pdcalib.results.controls_table import ControlsTable
from pdcalib.results.weighting import Weighting, kish_effect

_EXTREMES_SHOWN = 5


def _weighted(outcome: Outcome) -> tuple[Floats, Floats]:
    """Weights and base weights of the units that have both."""
    weights, base, _ = frames.with_donors(outcome)
    live = (base != 0) & ~np.isnan(weights)
    return weights[live], base[live]


def say_method(options: Options) -> str:
    parts = [options.method.distance.name, say_bounds(options.bounds)]
    parts.append("" if options.bounding == "exact" else f'bounding="{options.bounding}"')
    return ", ".join(filter(None, parts))


def say_size(units: Units) -> str:
    size = plural(units.size, units.noun)
    return size if units.households is None else f"{size}, {plural(len(units.rows), 'row')}"


def card(weighting: Weighting, settings: dict[str, str]) -> Card:
    outcome = weighting.outcome
    encoded, (weights, base) = outcome.encoded, _weighted(outcome)
    facts = ({} if weighting.is_plain else {"Steps": ", ".join(weighting.names)}) | settings
    facts["Areas"] = say_counts(tally(AreaStatus, outcome.status))
    if weighting.calibrations:
        listed, status = encoded.controls.as_listed(outcome.total_status)
        facts["Totals"] = say_counts(tally(TotalStatus, status[listed]))
    if len(weights):
        factors = weights / base
        facts["Weights"] = (
            f"{number(weights.min(), 4)} to {number(weights.max(), 4)}, "
            f"summing to {number(weights.sum())}"
        )
        facts["Factors"] = f"{number(factors.min(), 4)} to {number(factors.max(), 4)}"
    return Card(f"Calibration of {say_size(encoded.units)}", facts, [])


def summarise(weighting: Weighting, settings: dict[str, str]) -> Summary:
    outcome = weighting.outcome
    weights, base = _weighted(outcome)
    margins, totals = ControlsTable.of(outcome).overview()
    if not weighting.calibrations:
        margins, totals = margins.iloc[:0], totals.iloc[:0]
    effect = kish_effect(weights)
    return Summary(
        card=card(weighting, settings),
        design_effect=effect,
        base_design_effect=kish_effect(
            base if weighting.is_plain else weighting.base[weighting.base != 0]
        ),
        effective_sample_size=len(weights) / effect,
        margins=margins,
        totals=totals,
        extremes=_extremes(outcome),
        notes=weighting.notes(),
        steps=None if weighting.is_plain else weighting.table_from_base(),
    )


def extreme_units(factors: Floats) -> Ints:
    """Those with the highest and the lowest factors, from the top down."""
    known = np.flatnonzero(~np.isnan(factors))
    if len(known) > 2 * _EXTREMES_SHOWN:
        known = known[np.argpartition(factors[known], [_EXTREMES_SHOWN, -_EXTREMES_SHOWN])]
        known = np.concatenate([known[:_EXTREMES_SHOWN], known[-_EXTREMES_SHOWN:]])
    return known[np.argsort(-factors[known], kind="stable")]


def id_columns(index: pd.Index) -> dict[Hashable, pd.Index]:
    return {name or "row": index.get_level_values(i) for i, name in enumerate(index.names)}


def _extremes(outcome: Outcome) -> pd.DataFrame:
    encoded = outcome.encoded
    units = extreme_units(factors := divide(outcome.weights, encoded.base))
    ids = id_columns(encoded.units.index()[units])
    areas = encoded.controls.areas
    where = {
        name: labels[codes[encoded.unit_area[units]]]
        for name, labels, codes in zip(areas.names, areas.labels, areas.codes, strict=True)
    }
    figures = {
        "base weight": encoded.base[units],
        "weight": outcome.weights[units],
        "factor": factors[units],
    }
    return pd.DataFrame(where | ids | figures)


def plot_data(weighting: Weighting) -> PlotData:
    outcome = weighting.outcome
    controls, (weights, base) = outcome.encoded.controls, _weighted(outcome)
    before, after = ControlsTable.of(outcome).relative_gaps()
    listed = np.flatnonzero(controls.as_listed(outcome.total_status)[0])
    names, row = [m.name for m in controls.margins if m.end <= 0], controls.margin_of[listed]
    before, after = before[listed], after[listed]
    if len(row) <= 25 and not controls.areas.names:
        labels = controls.labels(listed)
        pairs = zip(labels["margin"], labels["level"], strict=True)
        names = [margin if level == "all" else f"{margin}: {level}" for margin, level in pairs]
        row = np.arange(len(row))
    if not weighting.calibrations:
        names, row, before, after = [], row[:0], before[:0], after[:0]
    return PlotData(names, row, before, after, weights / base, outcome.encoded.units.noun)
