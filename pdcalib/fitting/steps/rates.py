"""The record of a step that drops units: who was in each weighting cell, and who was kept."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints, divide, sum_inside
from pdcalib.columns.labels.spelling import assignments
from pdcalib.errors import some

RATE_COLUMNS = ["cases", "respondents", "weighted_rate", "factor", "joined_to"]


@dataclass(frozen=True)
class WeightingCells:
    """The cells of a step, before any were joined.

    Attributes
    ----------
    of_unit : (units,), -1 for a unit that takes no part
    labels : each column that defines them, with its label in each cell
    group : (cells,), shared by those that were joined
    """

    of_unit: Ints
    labels: list[tuple[Hashable, pd.Index]]
    group: Ints


@dataclass(frozen=True)
class ResponseRates:
    """The figures of each weighting cell. Its name is only spelt out if it is asked for."""

    labels: list[tuple[Hashable, pd.Index]]
    group: Ints
    figures: list[Floats]

    @classmethod
    def of(cls, cells: WeightingCells, kept: Bools, before: Floats, after: Floats) -> ResponseRates:
        size, group, live = len(cells.group), cells.group, before != 0
        terms = 1.0 * live, 1.0 * (live & kept), before, before * kept, after
        cases, respondents, whole, answered, adjusted = (
            sum_inside(cells.of_unit, values, size) for values in terms
        )
        factor = divide(np.bincount(group, adjusted), np.bincount(group, answered))[group]
        return cls(cells.labels, group, [cases, respondents, divide(answered, whole), factor])

    def frame(self) -> pd.DataFrame:
        """A row for each cell that has cases, indexed by its name."""
        columns = [name for name, _ in self.labels]
        labels = zip(*(of_column for _, of_column in self.labels), strict=True)
        names = [assignments(columns, of_cell) for of_cell in labels] or ["all"]
        members = defaultdict(list)
        for cell, group in enumerate(self.group.tolist()):
            members[group].append(cell)
        joined = [
            some((names[c] for c in members[group] if c != cell), len(members[group]) - 1, sep="; ")
            for cell, group in enumerate(self.group.tolist())
        ]
        figures = dict(zip(RATE_COLUMNS, [*self.figures, joined], strict=True))
        frame = pd.DataFrame(figures, pd.Index(names, name="cell"))
        return frame[frame["cases"] > 0].astype({"cases": int, "respondents": int})
