"""The figures about an outcome that displays, summaries and plots show."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, divide, max_by
from pdcalib.diagnosis.statuses import AreaStatus, TotalStatus, tally
from pdcalib.errors import number, plural
from pdcalib.fitting.outcome import Outcome
from pdcalib.report.display import Card, say_counts
from pdcalib.report.plots import PlotData
from pdcalib.report.summary import Summary
from pdcalib.results import frames
from pdcalib.results.notices import notices

_TOTALS_SHOWN = 40
_EXTREMES_SHOWN = 5


def _weighted(outcome: Outcome) -> tuple[Floats, Floats]:
    """Weights and base weights of the units that have both."""
    weights, base, _ = frames.with_donors(outcome)
    live = (base != 0) & ~np.isnan(weights)
    return weights[live], base[live]


def card(outcome: Outcome, settings: dict[str, str]) -> Card:
    encoded, (weights, base) = outcome.encoded, _weighted(outcome)
    units = encoded.units
    size = plural(units.size, units.noun)
    title = size if units.households is None else f"{size}, {plural(len(units.rows), 'row')}"
    facts = dict(settings)
    facts["Areas"] = say_counts(tally(AreaStatus, outcome.status))
    listed, status = encoded.controls.as_listed(outcome.total_status)
    facts["Totals"] = say_counts(tally(TotalStatus, status[listed]))
    if len(weights):
        factors = weights / base
        facts["Weights"] = (
            f"{number(weights.min(), 4)} to {number(weights.max(), 4)}, "
            f"summing to {number(weights.sum())}"
        )
        facts["Factors"] = f"{number(factors.min(), 4)} to {number(factors.max(), 4)}"
    return Card(f"Calibration of {title}", facts, [])


def _relative_gaps(outcome: Outcome) -> tuple[Floats, Floats]:
    """Before and after. A target of 0 is measured against the base-weighted total."""
    target, before, after = frames.totals_before_and_after(outcome)
    size = np.abs(np.where(target != 0, target, before))
    return divide(before - target, size, 0.0), divide(after - target, size, 0.0)


def summarise(outcome: Outcome, settings: dict[str, str]) -> Summary:
    weights, base = _weighted(outcome)
    controls = outcome.encoded.controls
    before, after = (np.nan_to_num(np.abs(gaps)) for gaps in _relative_gaps(outcome))
    count = len(controls.margins)
    unmet = controls.as_listed(outcome.total_status)[1] != TotalStatus.MET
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
    effect, base_effect = (
        float(divide(np.array(len(w) * (w @ w)), np.array(w.sum() ** 2))) for w in (weights, base)
    )
    return Summary(
        card=card(outcome, settings),
        design_effect=effect,
        base_design_effect=base_effect,
        effective_sample_size=len(weights) / effect,
        margins=margins,
        totals=frames.controls_frame(outcome, shown),
        extremes=_extremes(outcome),
        notes=[*notices(outcome), *outcome.encoded.notes],
    )


def _extremes(outcome: Outcome) -> pd.DataFrame:
    encoded = outcome.encoded
    factors = divide(outcome.weights, encoded.base)
    known = np.flatnonzero(~np.isnan(factors))
    if len(known) > 2 * _EXTREMES_SHOWN:
        known = known[np.argpartition(factors[known], [_EXTREMES_SHOWN, -_EXTREMES_SHOWN])]
        known = np.concatenate([known[:_EXTREMES_SHOWN], known[-_EXTREMES_SHOWN:]])
    units = known[np.argsort(-factors[known], kind="stable")]
    index = encoded.units.index()[units]
    ids = {name or "row": index.get_level_values(i) for i, name in enumerate(index.names)}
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


def plot_data(outcome: Outcome) -> PlotData:
    controls, (weights, base) = outcome.encoded.controls, _weighted(outcome)
    before, after = _relative_gaps(outcome)
    listed = np.flatnonzero(controls.as_listed(outcome.total_status)[0])
    names, row = [m.name for m in controls.margins if m.end <= 0], controls.margin_of[listed]
    before, after = before[listed], after[listed]
    if len(row) <= 25 and not controls.areas.names:
        labels = controls.labels(listed)
        pairs = zip(labels["margin"], labels["level"], strict=True)
        names = [margin if level == "all" else f"{margin}: {level}" for margin, level in pairs]
        row = np.arange(len(row))
    return PlotData(names, row, before, after, weights / base, outcome.encoded.units.noun)
