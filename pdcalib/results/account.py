"""What a report tells its readers of a fit. It is small, and holds nothing of any one case."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple
from uuid import UUID, uuid4

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, divide
from pdcalib.columns.spelling import text
from pdcalib.diagnosis.statuses import TotalStatus, tally
from pdcalib.encoding.controls import shares_in_region
from pdcalib.errors import plural
from pdcalib.fitting.outcome import Outcome
from pdcalib.fitting.steps.descriptions import margin_title
from pdcalib.report.display import say_counts
from pdcalib.results.controls_table import ControlsTable
from pdcalib.results.weighting import Weighting

_MOST_TARGETS = 500


class Target(NamedTuple):
    """`shares` and `numbers` are before, after and as wanted; NaN where they do not apply."""

    headings: tuple[str, ...]
    level: str
    status: str
    shares: list[float]
    numbers: list[float]


@dataclass(frozen=True, kw_only=True, eq=False)
class Account:
    """
    Attributes
    ----------
    story : a paragraph for each step
    steps : as in `Summary`
    targets : by step, unless they are too many to list
    last : the last calibration, whose targets are under the final weights
    key : the same in all copies
    """

    noun: str
    story: list[str]
    steps: pd.DataFrame
    targets: dict[str, list[Target]]
    last: str
    key: UUID = field(default_factory=uuid4)

    @classmethod
    def of(cls, weighting: Weighting) -> Account:
        story, targets, noun = [], {}, weighting.last_fit.encoded.units.noun
        for name, step in zip(weighting.names, weighting.steps, strict=True):
            sentences = [step.description, *step.remarks]
            if step.outcome is not None:
                last = step.outcome is weighting.last_fit
                outcome = weighting.outcome if last else step.outcome
                sentences += _say_misses(
                    outcome, "final weights" if last else "weights of this step"
                )
                if outcome.encoded.problem.n_controls <= _MOST_TARGETS:
                    targets[name] = list(_targets(outcome))
            story.append(" ".join(sentences))
        if negative := int((weighting.weights < 0).sum()):
            story.append(f"The weight is negative for {plural(negative, noun)}.")
        names = (
            n for n, step in zip(weighting.names, weighting.steps, strict=True) if step.outcome
        )
        steps, last_name = weighting.table_from_base(), ["", *names][-1]
        return cls(noun=noun, story=story, steps=steps, targets=targets, last=last_name)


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
    kept = (own for own in controls.margins if own.missing == "keep" and own.unanswered is not None)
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
            shares[:, span] = [shares_in_region(margin, own[span]) for own in numbers]
        elif margin.kind == "share" and margin.basis == "ratio":
            shares[:, span] = divide(numbers, np.array([before, after, after]))[:, span]
        if margin.missing == "free":
            # Its blanks are spread over the classes, so the other figures are in no table.
            shares[0, span] = numbers[:, span] = np.nan
    frame, listed = table.frame(), table.listed
    areas = frame.iloc[:, : frame.columns.get_loc("margin")]
    region = np.concatenate([margin.region for margin in controls.margins])
    shown = np.flatnonzero(listed)
    for place in np.lexsort((region[shown], controls.margin_of[shown])).tolist():
        control = shown[place]
        known = areas.iloc[place].dropna().items() if areas.shape[1] else ()
        area = ", ".join(f"{text(name)}: {text(label)}" for name, label in known)
        title = margin_title(controls.margins[controls.margin_of[control]])
        yield Target(
            tuple(filter(None, [title, area])),
            frame["level"].iloc[place],
            frame["status"].iloc[place],
            shares[:, control].tolist(),
            numbers[:, control].tolist(),
        )
