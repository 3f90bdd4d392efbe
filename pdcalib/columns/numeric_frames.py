"""Reading a frame whose every cell is a number."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats
from pdcalib.columns import rules
from pdcalib.columns.labels.spelling import is_total_word, quoted
from pdcalib.columns.numerals import read_numbers
from pdcalib.columns.source import Source
from pdcalib.columns.validation import enforce
from pdcalib.errors import InputError, failure_cases, plural, some


def read_cells(
    table: pd.DataFrame, checks: rules.Tests, subject: str = "The table", hint: str = ""
) -> Floats:
    """The cells as numbers, (rows, columns). Raises if any fails the `checks`."""
    if not table.size:
        raise InputError(f"{subject} is empty.")
    if all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in table.dtypes):
        values: Floats = table.to_numpy(float)
    else:
        named_columns = ((cells, f"{subject}: column {quoted(n)}") for n, cells in table.items())
        values = np.column_stack([read_numbers(cells, name)[0] for cells, name in named_columns])
    # One long column is one pass for each test, and needs no copy in the order of memory.
    order: Literal["C", "F"] = "F" if values.flags.f_contiguous else "C"
    cells = Source(pd.DataFrame({"cell": values.ravel(order)}, copy=False))
    faults, cases = [], []
    for breach in enforce(cells, rules.numeric("cell", "", checks)):
        broken = breach.rows.reshape(values.shape, order=order)
        rows, columns = np.nonzero(broken)
        places = zip(rows, columns, strict=True)
        named = (quoted((table.index[row], table.columns[column])) for row, column in places)
        faults.append(f"{breach.check} in {plural(len(rows), 'cell')}: {some(named, len(rows))}")
        for column in np.unique(columns):
            cases.append(failure_cases(table.iloc[broken[:, column], column], breach.check))
    if faults:
        raise InputError(
            f"{subject} is {', and '.join(f.removeprefix('is ') for f in faults)}.{hint}",
            failure_cases=pd.concat(cases, ignore_index=True),
        )
    return values


def margin_label(table: pd.DataFrame, values: Floats, *, only_if_summing: bool) -> object:
    """The label of a last row or column that is a margin and not a class, or None."""
    ends = [axis.get_level_values(0)[-1] for axis in table.axes]
    summing = [len(v) > 1 and np.allclose(v[-1], v[:-1].sum(axis=0)) for v in (values, values.T)]
    if all(summing) and min(values.shape) > 2 and isinstance(ends[0], str) and ends[0] == ends[1]:
        return ends[0] if values.any() else None
    for last, sums in zip(ends, summing, strict=True):
        if is_total_word(last) and (sums or not only_if_summing):
            return last
    return None
