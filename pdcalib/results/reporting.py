"""What displays, summaries, plots and reports say of a fit."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple
from uuid import UUID, uuid4

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Ints, divide
from pdcalib.columns.labels.spelling import text
from pdcalib.columns.units import Units
from pdcalib.diagnosis.sentences import say_bounds
from pdcalib.diagnosis.statuses import AreaStatus, TotalStatus, tally
from pdcalib.encoding.controls import shares_in_region
from pdcalib.errors import number, plural
from pdcalib.fitting.options import Options
from pdcalib.fitting.outcome import Outcome
from pdcalib.fitting.steps.descriptions import margin_title
from pdcalib.report.display import Card, say_counts
from pdcalib.report.plots import PlotData
from pdcalib.report.summary import Summary
from pdcalib.results import frames
from pdcalib.results.frames import ControlsTable
from pdcalib.results.weighting import Weighting, kish_effect
from pdcalib.version import VERSION

_EXTREMES_SHOWN = 5
_MOST_TARGETS = 500


@dataclass(frozen=True)
class Stamp:
    """What it takes to repeat a fit, and a `key` that is the same in all copies of it."""

    seed: str = ""
    release: str = VERSION
    key: UUID = field(default_factory=uuid4)

    def facts(self) -> dict[str, str]:
        seed = {"Seed": self.seed} if self.seed else {}
        return {"Release": f"pdcalib {self.release}", **seed}

    def sentences(self) -> str:
        seed = f" The seed of the replicates is {self.seed}." * bool(self.seed)
        return f"The weighting was run with pdcalib {self.release}.{seed}"


def _live_weights(outcome: Outcome) -> tuple[Floats, Floats]:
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
    encoded, (weights, base) = outcome.encoded, _live_weights(outcome)
    facts = ({} if weighting.is_plain else {"Steps": ", ".join(weighting.names)}) | settings
    facts["Areas"] = say_counts(tally(AreaStatus, outcome.status))
    if weighting.has_totals:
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


def summarise(weighting: Weighting, settings: dict[str, str], stamp: Stamp) -> Summary:
    outcome = weighting.outcome
    weights, base = _live_weights(outcome)
    margins, totals = ControlsTable.of(outcome).overview()
    if not weighting.has_totals:
        margins, totals = margins.iloc[:0], totals.iloc[:0]
    if not weighting.is_plain:
        base = weighting.base[weighting.base != 0]
    effect = kish_effect(weights)
    return Summary(
        card=card(weighting, settings | stamp.facts()),
        design_effect=effect,
        base_design_effect=kish_effect(base),
        effective_sample_size=len(weights) / effect,
        margins=margins,
        totals=totals,
        extremes=_extremes_frame(outcome),
        notes=weighting.notes(),
        steps=None if weighting.is_plain else weighting.table_from_base(),
    )


def extreme_units(factors: Floats) -> Ints:
    """The units with the highest and the lowest factors, from the top down."""
    known = np.flatnonzero(~np.isnan(factors))
    if len(known) > 2 * _EXTREMES_SHOWN:
        known = known[np.argpartition(factors[known], [_EXTREMES_SHOWN, -_EXTREMES_SHOWN])]
        known = np.concatenate([known[:_EXTREMES_SHOWN], known[-_EXTREMES_SHOWN:]])
    return known[np.argsort(-factors[known], kind="stable")]


def id_columns(index: pd.Index) -> dict[Hashable, pd.Index]:
    return {name or "row": index.get_level_values(i) for i, name in enumerate(index.names)}


def _extremes_frame(outcome: Outcome) -> pd.DataFrame:
    encoded = outcome.encoded
    units = extreme_units(factors := divide(outcome.weights, encoded.base))
    ids = id_columns(encoded.units.index()[units])
    areas = encoded.controls.areas
    where = {
        name: labels[codes[encoded.unit_area[units]]]
        for name, labels, codes in zip(areas.names, areas.labels, areas.codes, strict=True)
    }
    base, weights = encoded.base[units], outcome.weights[units]
    figures = {"base weight": base, "weight": weights, "factor": factors[units]}
    return pd.DataFrame(where | ids | figures)


def plot_data(weighting: Weighting) -> PlotData:
    outcome = weighting.outcome
    controls, (weights, base) = outcome.encoded.controls, _live_weights(outcome)
    before, after = ControlsTable.of(outcome).relative_gaps()
    listed = np.flatnonzero(controls.as_listed(outcome.total_status)[0])
    names, row = [m.name for m in controls.margins if m.end <= 0], controls.margin_of[listed]
    before, after = before[listed], after[listed]
    if len(row) <= 25 and not controls.areas.names:
        labels = controls.labels(listed)
        pairs = zip(labels["margin"], labels["level"], strict=True)
        names = [margin if level == "all" else f"{margin}: {level}" for margin, level in pairs]
        row = np.arange(len(row))
    if not weighting.has_totals:
        names, row, before, after = [], row[:0], before[:0], after[:0]
    return PlotData(names, row, before, after, weights / base, outcome.encoded.units.noun)


class Target(NamedTuple):
    """A total. `shares` and `numbers` are before, after and as wanted, or NaN if meaningless."""

    headings: tuple[str, ...]
    level: str
    status: str
    shares: list[float]
    numbers: list[float]


@dataclass(frozen=True, kw_only=True, eq=False)
class Account:
    """How the weights were made, for the notes on methods of tables.

    Attributes
    ----------
    story : a paragraph for each step
    steps : as in `Summary`
    targets : by step, unless they are too many to list
    last : the last calibration, whose targets are under the final weights
    is_given : whether the weights are taken as they came
    key : the same in all copies
    """

    noun: str
    story: list[str]
    steps: pd.DataFrame
    targets: dict[str, list[Target]]
    last: str
    is_given: bool
    key: UUID

    @classmethod
    def of(cls, weighting: Weighting, stamp: Stamp) -> Account:
        story, targets, last, changes = [], {}, "", _changes_of_units(weighting)
        for position, (name, step) in enumerate(zip(weighting.names, weighting.steps, strict=True)):
            sentences = [*changes.get(position, []), step.description, *step.remarks]
            if step.outcome is not None:
                is_final = step.outcome is weighting.last_fit
                last = name if is_final else last
                outcome = weighting.outcome if is_final else step.outcome
                weights = "final weights" if is_final else "weights of this step"
                sentences += _say_misses(outcome, weights)
                if outcome.encoded.problem.n_controls <= _MOST_TARGETS:
                    targets[name] = list(_targets(outcome))
            story.append(" ".join(sentences))
        noun, steps = weighting.last_fit.encoded.units.noun, weighting.table_from_base()
        if negative := int((weighting.weights < 0).sum()):
            story.append(f"The weight is negative for {plural(negative, noun)}.")
        return cls(
            noun="row" if changes else noun,
            story=[*story, stamp.sentences()],
            steps=steps,
            targets=targets,
            last=last,
            is_given=weighting.is_given,
            key=stamp.key,
        )


def _changes_of_units(weighting: Weighting) -> dict[int, list[str]]:
    """A sentence for each step at which a fit with other units took over, by its position."""
    if (earlier := weighting.earlier) is None:
        return {}
    old, new = (w.last_fit.encoded.units for w in (earlier, weighting))
    if (old.size, old.noun) == (new.size, new.noun):
        return _changes_of_units(earlier)
    before, after = (plural(u.size, u.noun.replace("row", "case")) for u in (old, new))
    sentence = f"So far {before} were weighted. From here on there are {after}."
    return _changes_of_units(earlier) | {weighting.inherited: [sentence]}


def _say_misses(outcome: Outcome, weights: str) -> Iterator[str]:
    controls = outcome.encoded.controls
    listed, status = controls.as_listed(outcome.total_status)
    counts, count = tally(TotalStatus, status[listed]), int(listed.sum())
    met, soft = counts.pop("met", 0), counts.pop("soft", 0)
    targets = plural(count, "target")
    share = "the target" if count == 1 else f"all {targets}"
    yield f"The {weights} meet {share if met == count else f'{met:,} of {targets}'}."
    if controls.within.any():
        yield "Some had only to be met within a range."
    if free := [margin.name for margin in controls.margins if margin.missing == "free"]:
        yield f"The targets for {', '.join(free)} are shares of those who answered."
    kept = (m for m in controls.margins if m.missing == "keep" and m.unanswered is not None)
    if names := [margin.name for margin in kept if np.any(margin.unanswered)]:
        yield (
            f"Cases with no answer for {' or '.join(names)} keep their share of the sample. The "
            "population's shares hold among the others, so they are listed here as shares of all "
            "cases, which are smaller."
        )
    if soft:
        yield f"They only approach {plural(soft, 'target')} with a standard error."
    if counts:
        yield f"They miss {plural(sum(counts.values()), 'target')}: {say_counts(counts)}."


def _targets(outcome: Outcome) -> Iterator[Target]:
    table = ControlsTable.of(outcome)
    controls, encoded = table.controls, outcome.encoded
    numbers = np.array([table.before, table.after, table.target])
    shares: Floats = np.full(numbers.shape, np.nan)
    before = controls.multipliers(encoded.incidence, encoded.problem.base)
    after = controls.multipliers(outcome.incidence, outcome.cell_weights)
    for margin, span in controls.spans():
        if margin.is_count and margin.variables and not margin.partial:
            shares[:, span] = [shares_in_region(margin, row[span]) for row in numbers]
        elif margin.kind == "share" and margin.basis == "ratio":
            shares[:, span] = divide(numbers, np.array([before, after, after]))[:, span]
        if margin.missing == "free":
            # Its blanks are spread over the classes, so the other figures are in no table.
            shares[0, span] = numbers[:, span] = np.nan
    frame, shown = table.frame(), np.flatnonzero(table.listed)
    areas = frame.iloc[:, : frame.columns.get_loc("margin")]
    region = np.concatenate([margin.region for margin in controls.margins])
    for place in np.lexsort((region[shown], controls.margin_of[shown])).tolist():
        control = shown[place]
        known = areas.iloc[place].dropna().items() if areas.shape[1] else ()
        area = ", ".join(f"{text(name)}: {text(label)}" for name, label in known)
        title = margin_title(controls.margins[controls.margin_of[control]])
        headings = tuple(filter(None, [title, area]))
        level, status = frame["level"].iloc[place], frame["status"].iloc[place]
        figures = shares[:, control].tolist(), numbers[:, control].tolist()
        yield Target(headings, level, status, *figures)
