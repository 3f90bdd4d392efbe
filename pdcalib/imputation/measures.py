"""Bias and root mean squared error of repeated imputations (Zanutto and Zaslavsky, section 5)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pdcalib.arguments import forms
from pdcalib.arguments.calls import checked
from pdcalib.arrays import Floats, Ints, divide, indicator
from pdcalib.columns import rules
from pdcalib.columns.numeric_frames import read_cells
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column
from pdcalib.errors import InputError


@checked(estimates=forms.list_of(forms.FRAME), truth=forms.FRAME, size=forms.COLUMN)
def imputation_errors(
    estimates: Sequence[pd.DataFrame],
    truth: pd.DataFrame,
    *,
    area: Column | None = None,
    size: pd.Series | None = None,
) -> pd.DataFrame:
    """How far the estimates from repeated follow-up samples lie from the truth.

    Errors are shares of a unit's addresses, and units are weighted by their addresses. The
    squared bias is corrected for the noise of few samples, and set to 0 if that leaves less.

    Parameters
    ----------
    estimates : sequence of DataFrame, (blocks, types)
        One per sample, such as `Imputation.totals`. A type that is left out counts as 0.
    truth : DataFrame, (blocks, types)
        The true counts.
    area : Series or index level, optional
        The area of each block.
    size : Series, optional
        The addresses of each block; by default the row sums of `truth`.

    Returns
    -------
    DataFrame
        `bias` and `rmse` at the levels `block`, `area` and `district`, with a column per type.

    Examples
    --------
    Both samples put one owner too many in each block of ten.

    >>> import pandas as pd, pdcalib
    >>> truth = pd.DataFrame({"own": [6, 4], "rent": [4, 6]})
    >>> pdcalib.imputation_errors([truth + [1, -1], truth + [1, -1]], truth).round(2)
                      own  rent
    level    measure
    block    bias     0.1   0.1
             rmse     0.1   0.1
    district bias     0.1   0.1
             rmse     0.1   0.1
    """
    if len(estimates) < 2:
        raise InputError("estimates must be a list of two or more frames, one per sample.")
    reader, true = Reader(truth), read_cells(truth, rules.COUNT, "truth")
    if any(not estimate.columns.isin(truth.columns).all() for estimate in estimates):
        raise InputError("The estimates have types that truth lacks.")
    aligned = (reader.align(estimate, "estimates") for estimate in estimates)
    filled = (estimate.reindex(columns=truth.columns, fill_value=0) for estimate in aligned)
    errors = np.array([read_cells(counts, rules.AMOUNT, "estimates") - true for counts in filled])
    sizes = true.sum(axis=1) if size is None else reader.numbers(size, "size", rules.COUNT)
    levels: dict[str, Ints] = {"block": np.arange(len(truth))}
    if area is not None:
        levels["area"] = reader.key(area, "area").codes
    levels["district"] = np.zeros(len(truth), np.intp)
    reader.check()
    rows: dict[tuple[str, str], Floats] = {}
    for level, unit in levels.items():
        adder = indicator(unit, int(unit.max()) + 1).T
        weight = adder @ sizes
        relative = np.array([divide(adder @ error, weight[:, None], 0.0) for error in errors])
        squared_bias = relative.mean(axis=0) ** 2 - relative.var(axis=0, ddof=1) / len(errors)
        rows[level, "bias"] = np.sqrt(np.maximum(weight @ squared_bias / weight.sum(), 0))
        rows[level, "rmse"] = np.sqrt(weight @ (relative**2).mean(axis=0) / weight.sum())
    index = pd.MultiIndex.from_tuples(rows, names=["level", "measure"])
    return pd.DataFrame(list(rows.values()), index, truth.columns)
