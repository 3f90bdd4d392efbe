"""What a report tells its readers of a fit. It is small, and holds nothing of any one case."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple
from uuid import UUID, uuid4

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats
from pdcalib.columns.spelling import text
from pdcalib.diagnosis.statuses import TotalStatus, tally
from pdcalib.encoding.controls import shares_in_region
from pdcalib.errors import plural
from pdcalib.fitting.outcome import Outcome
from pdcalib.report.display import say_counts
from pdcalib.results.controls_table import ControlsTable
from pdcalib.results.weighting import Weighting

_MOST_TARGETS = 500


class Target(NamedTuple):
    """`shares` are before, after and as wanted; NaN unless its margin counts everyone."""

    headings: tuple[str, ...]
    level: str
    status: str
    shares: tuple[float, float, float]
    weighted: float
    target: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Account:
    """
    Attributes
    ----------
    story : a paragraph for each step
    steps : as in `Summary`
    targets : by step, unless they are too many to list
    key : the same in all copies
    """

    noun: str
    story: list[str]
    steps: pd.DataFrame
    targets: dict[str, list[Target]]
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
                    targets[name] = list(_targets(ControlsTable.of(outcome)))
            story.append(" ".join(sentences))
        if negative := int((weighting.weights < 0).sum()):
            story.append(f"The weight is negative for {plural(negative, noun)}.")
        return cls(noun=noun, story=story, steps=weighting.table_from_base(), targets=targets)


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
    if soft:
        yield f"They only approach {plural(soft, 'target')} with a standard error."
    if counts:
        yield f"They miss {plural(sum(counts.values()), 'target')}: {say_counts(counts)}."


def _targets(table: ControlsTable) -> Iterator[Target]:
    figures = np.array([table.before, table.after, table.target])
    shares: Floats = np.full(figures.shape, np.nan)
    for margin, span in table.controls.spans():
        if margin.is_count and margin.variables and not margin.partial:
            shares[:, span] = [shares_in_region(margin, own[span]) for own in figures]
    frame = table.frame()
    areas = frame.iloc[:, : frame.columns.get_loc("margin")]
    rows = zip(frame.iloc[:, areas.shape[1] :].itertuples(), shares.T[table.listed], strict=True)
    for place, (row, own) in enumerate(rows):
        known = areas.iloc[place].dropna().items() if areas.shape[1] else ()
        area = ", ".join(f"{text(name)}: {text(label)}" for name, label in known)
        headings = tuple(filter(None, [row.margin, area]))
        yield Target(headings, row.level, row.status, tuple(own), row.after, row.target)
