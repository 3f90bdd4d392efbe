"""A statistic that the user computes, whose error comes from replicates."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Grouped, Ints, pick
from pdcalib.columns.numerals import is_number
from pdcalib.errors import InputError
from pdcalib.estimation.statistics.estimators import Domains, Functional
from pdcalib.variance.taylor.linearisation import Influence

StatFunction: TypeAlias = Callable[[pd.DataFrame, pd.Series], float | pd.Series]


@dataclass(frozen=True)
class UserFunction(Functional):
    """`size` counts the figures: for each domain, one or else one for each of the `labels`.

    Attributes
    ----------
    rows, frames : those of each domain
    """

    function: StatFunction
    rows: list[Ints]
    frames: list[pd.DataFrame]
    labels: pd.Index | None

    @classmethod
    def read(
        cls, function: StatFunction, frame: pd.DataFrame, domain: Ints, size: int, weights: Floats
    ) -> UserFunction:
        """The labels are those that the function gives for any domain of the full sample."""
        grouped = Grouped(domain + 1, size + 1)
        rows = [grouped.of(code) for code in np.arange(1, size + 1)[:, None]]
        unlabelled = cls(domain, size, function, rows, [frame.take(own) for own in rows], None)
        found = [own for own in unlabelled.results(weights) if own is not None]
        indexes = [own.index for own in found if isinstance(own, pd.Series)]
        if not indexes:
            return unlabelled
        labels = indexes[0].append(indexes[1:]).unique()
        return cls(domain, size * len(labels), function, rows, unlabelled.frames, labels)

    @property
    def domains(self) -> Domains:
        count = len(self.rows)
        return Domains(self.domain, count, np.arange(count).repeat(self.size // max(count, 1)))

    def results(self, weights: Floats) -> Iterator[float | pd.Series | None]:
        """None for a domain without weight. The function gets copies, so it can spoil nothing."""
        for rows, frame in zip(self.rows, self.frames, strict=True):
            own = np.array(pick(weights, rows))
            if not own.any():
                yield None
                continue
            try:
                found = self.function(frame.copy(), pd.Series(own, frame.index, name="weight"))
            except Exception as error:
                error.add_note(
                    "The function in stat= was called as function(frame, weights), with the rows "
                    "of one domain. The weights of a replicate may be 0 or negative."
                )
                raise
            numeric = isinstance(found, pd.Series) and pd.api.types.is_numeric_dtype(found)
            if not (is_number(found) or (numeric and found.index.is_unique)):  # type: ignore[union-attr]
                raise InputError(
                    "The function in stat= must return a number, or a Series of numbers with "
                    f"distinct labels, not this {type(found).__name__}."
                )
            yield found

    def under_one(self, weights: Floats) -> Floats:
        figures = np.full((len(self.rows), 1 if self.labels is None else len(self.labels)), np.nan)
        for line, found in zip(figures, self.results(weights), strict=True):
            if found is not None and isinstance(found, pd.Series) != (self.labels is not None):
                raise InputError("The function in stat= returns now a number and now a Series.")
            if isinstance(found, pd.Series):
                line[:] = found.reindex(self.labels).to_numpy(float, na_value=np.nan)
            elif found is not None:
                line[:] = found
        return figures.ravel()

    def influences(self, weights: Floats) -> Iterator[Influence]:
        raise InputError(
            "A function as stat= cannot be linearised. Make replicates with df.calib.replicates, "
            "and pass them as replicates= here, or to fit."
        )
