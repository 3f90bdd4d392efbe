"""Rao and Scott's test of independence for each block of a table, by the code of `independence`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby
from math import isnan, nan

import numpy as np
import pandas as pd

from pdcalib.arrays import Ints
from pdcalib.columns.spelling import quoted
from pdcalib.errors import InputError
from pdcalib.estimation.significance.independence import MAX_CELLS, expects_few, table_test
from pdcalib.tabulation.axes import Axis, Variable
from pdcalib.tabulation.cell_estimates import Tabulation

_FIGURES = ["statistic", "df", "df_denominator", "p", "few_cases"]


def block_tests(table: Tabulation) -> tuple[pd.DataFrame, list[str]]:
    """The figures, and a footnote for each variable of the side."""
    if len(table.variance_estimators) > 1 or not table.has_errors:
        raise InputError("test=True is for a sample with one set of weights: no census or draws.")
    tested = [
        (side, top, _test(table, down, across, f"{quoted(side.name)} by {quoted(top.name)}"))
        for side, down in _classified(table.side)
        for top, across in _classified(table.banner)
    ]
    if not tested:
        raise InputError("test=True needs a variable with one answer in both index= and columns=.")
    notes = [
        f"Rao and Scott's test of independence for {heading}: "
        + "; ".join(f"by {top.headings[-1]}, {_outcome(*found[3:])}" for _, top, found in own)
        + "."
        for heading, own in groupby(tested, lambda block: ", ".join(block[0].headings))
    ]
    names = [(side.name, top.name) for side, top, _ in tested]
    index = pd.MultiIndex.from_tuples(names, names=["variable", "column_variable"])
    figures = pd.DataFrame([found for *_, found in tested], index, _FIGURES)
    return figures.astype({"few_cases": bool}), notes


def _classified(axis: Axis) -> Iterator[tuple[Variable, Ints]]:
    """Nets, means and the options of `AnyOf` are single lines, and form no table to test."""
    return ((variable, part.of_row) for variable, part, _ in axis.parts() if part.size > 1)


def _test(table: Tabulation, down: Ints, across: Ints, name: str) -> list[float]:
    weights = table.weights
    counted = (weights != 0) & (down >= 0) & (across >= 0)
    (lines, line), (columns, column) = (
        np.unique(own[counted], return_inverse=True) for own in (down, across)
    )
    shape, cell = (len(lines), len(columns)), np.full(len(weights), -1)
    cell[counted] = line * len(columns) + column
    if min(shape) >= 2 and np.prod(shape) <= MAX_CELLS:
        # One block that cannot be tested, such as one that the totals fix, stops no table.
        with suppress(InputError):
            found = table_test(table.variance_estimators[0], cell, shape, "F", name)
            totals = np.bincount(cell[counted], weights[counted], shape[0] * shape[1])
            return [*found, expects_few(totals.reshape(shape) / totals.sum(), len(line))]
    return [nan] * 4 + [False]


def _outcome(p: float, few_cases: float) -> str:
    if isnan(p):
        return "none is possible"
    doubt = " (in doubt, as the cells have few cases)" * bool(few_cases)
    return ("p < 0.001" if p < 0.001 else f"p = {p:.3f}") + doubt
