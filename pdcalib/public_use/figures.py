"""The shares and means that a file's columns allow, as a yardstick for what protection costs."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from pdcalib.arrays import Floats, Ints, Sparse, divide, indicator, squared_entries
from pdcalib.columns.codes import Coded
from pdcalib.columns.numerals import MAX_CLASS_CODES, is_numeric
from pdcalib.columns.spelling import assignments, text

_MOST_CLASSES = 50


def holds_amounts(column: pd.Series, coded: Coded) -> bool:
    return is_numeric(column) and coded.size > MAX_CLASS_CODES


@dataclass(frozen=True)
class KeptFigures:
    """`sums` is (households, figures), and `members` counts each household's rows."""

    names: list[str]
    sums: Sparse
    members: Floats

    @classmethod
    def of(cls, data: pd.DataFrame, coded: dict[Hashable, Coded], unit: Ints) -> KeptFigures:
        names, blocks = ["the count of rows"], [sparse.csr_array(np.ones((len(unit), 1)))]
        for name, column in data.items():
            if holds_amounts(column, coded[name]):
                values = np.nan_to_num(column.to_numpy(float, na_value=np.nan), posinf=0, neginf=0)
                names.append(f"the mean of {text(name)}")
                cuts = np.unique(np.quantile(values, np.arange(1, 10) / 10, method="lower"))
                names += [f"the share of a tenth of {text(name)}"] * (len(cuts) + 1)
                blocks.append(sparse.csr_array(values[:, None]))
                blocks.append(indicator(np.searchsorted(cuts, values), len(cuts) + 1))
            elif coded[name].size <= _MOST_CLASSES:
                names += [
                    f"the share of {assignments([name], [own])}" for own in coded[name].labels
                ]
                blocks.append(indicator(coded[name].codes, coded[name].size))
        adding = indicator(unit, int(unit.max()) + 1).T.tocsr()
        sums = adding @ sparse.hstack(blocks, format="csr")
        return cls(names, sums, 1.0 * np.bincount(unit))

    def shifts(self, weights: Floats, changes: Sparse) -> Floats:
        """(figures, columns): what changes to the weights do, in a simple sample's errors."""
        members, by_figure = self.members, self.sums.T
        mean = by_figure @ weights / (weights @ members)
        squares = squared_entries(self.sums).T @ weights**2
        variance = squares - 2 * mean * (by_figure @ (weights**2 * members))
        variance += mean**2 * (weights**2 @ members**2)
        se = np.sqrt(np.where(variance > 1e-9 * squares, variance, 0))
        moved = (changes.T @ self.sums).toarray().T - np.outer(mean, changes.T @ members)
        return divide(moved, se[:, None], 0.0)

    def largest_shift(self, weights: Floats, changed: Floats) -> tuple[str, float]:
        """The figure that moves most, and how far. Rounding error singles out none."""
        shifts = np.abs(self.shifts(weights, sparse.csr_array((changed - weights)[:, None])))
        largest = float(shifts.max())
        return (
            ("no figure moves", 0.0) if largest < 1e-9 else (self.names[shifts.argmax()], largest)
        )
