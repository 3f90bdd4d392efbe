"""A statistic that the user computes, whose error comes from replicates."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Grouped, Ints, pick
from pdcalib.columns.numerals import is_number
from pdcalib.errors import InputError
from pdcalib.estimation.statistics.functional import Functional
from pdcalib.estimation.statistics.sums import Domains
from pdcalib.variance.taylor.linearisation import Influence

StatFunction: TypeAlias = Callable[[pd.DataFrame, pd.Series], float | pd.Series]


@dataclass(frozen=True)
class UserFunction(Functional):
    """The user's `function`: a figure for each domain, or one for each of its `labels`.

    It has no `values`, but reads each domain's `rows` and `frames`.
    """

    function: StatFunction
    rows: list[Ints]
    frames: list[pd.DataFrame]
    labels: pd.Index | None

    is_smooth = None

    @classmethod
    def read(
        cls, function: StatFunction, frame: pd.DataFrame, domain: Ints, size: int, weights: Floats
    ) -> UserFunction:
        """The statistic, with every label that the function gives for a domain of the sample."""
        grouped = Grouped(domain + 1, size + 1)
        rows = [grouped.of(code) for code in np.arange(1, size + 1)[:, None]]
        frames = [frame.take(inside) for inside in rows]
        unlabelled = cls(domain, size, np.zeros(0), function, rows, frames, None)
        answers = unlabelled.results(weights)
        if not (indexes := [answer.index for answer in answers if isinstance(answer, pd.Series)]):
            return unlabelled
        labels = indexes[0].append(indexes[1:]).unique()
        return replace(unlabelled, size=size * len(labels), labels=labels)

    @property
    def domains(self) -> Domains:
        count = len(self.rows)
        return Domains(self.domain, count, np.arange(count).repeat(self.size // max(count, 1)))

    def results(self, weights: Floats) -> Iterator[float | pd.Series | None]:
        """The function's result for each domain, or None without weight. It gets only copies."""
        for rows, frame in zip(self.rows, self.frames, strict=True):
            in_domain = np.array(pick(weights, rows))
            if not in_domain.any():
                yield None
                continue
            series = pd.Series(in_domain, frame.index, name="weight")
            try:
                answer = self.function(frame.copy(), series)
            except Exception as error:
                error.add_note(
                    "The function in stat= was called as function(frame, weights), with the rows "
                    "of one domain. The weights of a replicate may be 0 or negative."
                )
                raise
            numeric = isinstance(answer, pd.Series) and pd.api.types.is_numeric_dtype(answer)
            if not (is_number(answer) or (numeric and answer.index.is_unique)):  # type: ignore[union-attr]
                raise InputError(
                    "The function in stat= must return a number, or a Series of numbers with "
                    f"distinct labels, not this {type(answer).__name__}."
                )
            yield answer

    def under_one(self, weights: Floats) -> Floats:
        figures = np.full((len(self.rows), 1 if self.labels is None else len(self.labels)), np.nan)
        for line, answer in zip(figures, self.results(weights), strict=True):
            if answer is not None and isinstance(answer, pd.Series) != (self.labels is not None):
                raise InputError("The function in stat= returns now a number and now a Series.")
            if isinstance(answer, pd.Series):
                line[:] = answer.reindex(self.labels).to_numpy(float, na_value=np.nan)
            elif answer is not None:
                line[:] = answer
        return figures.ravel()

    def influences(self, weights: Floats) -> Iterator[Influence]:
        raise not_linear_error()

    def simple_variance(self, weights: Floats, finite: bool) -> Floats:
        return np.full(self.size, np.nan)


def not_linear_error() -> InputError:
    return InputError(
        "A function as stat= cannot be linearised. Make replicates with df.calib.replicates, and "
        "pass them as replicates= here, or to fit."
    )
