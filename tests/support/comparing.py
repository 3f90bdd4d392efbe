"""The result of any public call as one flat dict, so that two results can be compared."""

import numbers
from functools import cache

import numpy as np
import pandas as pd
import pytest
from calls import survey

import pdcalib as pc

_PARTS = {
    pc.Allocation: ["weights"],
    pc.Balance: ["table"],
    pc.Calibration: ["weights", "controls"],
    pc.Diagnosis: ["ok", "areas"],
    pc.Imputation: ["counts"],
    pc.Model: ["coefficients", "terms"],
    pc.PublicationTable: ["estimates", "moe", "n"],
    pc.PublicUseFile: ["data"],
    pc.Replicates: ["weights"],
    pc.Screening: ["feasible", "setting"],
    pc.Summary: ["design_effect", "effective_sample_size", "margins"],
    pc.Totals: ["x"],
    pc.WeightDraws: ["weights"],
}


def case(call, *arguments, id=None):
    """A test's parameters. Calls on Dask, and those that draw a plot, are marked as slow."""
    plots = call.name.endswith((".plot", "Calibration.to_html", "Allocation.to_html"))
    marks = [pytest.mark.slow] if plots or call.name.startswith("Dask") else []
    return pytest.param(call, *arguments, id=id or call.name, marks=marks)


@cache
def numbered_survey():
    """The survey with a column `row`, which identifies a row whatever becomes of the index."""
    return survey().assign(row=range(192))


def figures(result, df):
    """{(part, ..., row, column): value}. A row of `df` goes by its `row`, and not by its label."""
    if type(result) in _PARTS:
        parts = {name: getattr(result, name) for name in _PARTS[type(result)]}
    elif isinstance(result, list):
        parts = dict(enumerate(result))
    elif isinstance(result, pd.Series | pd.DataFrame):
        return _cells(pd.DataFrame(result), df)
    else:
        return {(): _plain(result)}
    return {(n, *key): v for n, part in parts.items() for key, v in figures(part, df).items()}


def _cells(table, df):
    if "row" in table and table["row"].is_unique:
        rows = [("row", row) for row in table["row"]]
    elif table.index.equals(df.index):
        rows = [("row", row) for row in df["row"]]
    else:
        rows = [(_plain(label),) for label in table.index]
    assert len(set(rows)) == len(rows), "The rows of the result cannot be told apart."
    columns = [_plain(label) for label in table.columns]
    return {
        (*row, column): _plain(value)
        for row, values in zip(rows, table.to_numpy(object), strict=True)
        for column, value in zip(columns, values, strict=True)
    }


def _plain(value):
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    if pd.isna(value):
        return None
    return float(value) if isinstance(value, numbers.Real | np.bool_) else str(value)


def assert_same(actual, expected):
    assert expected
    assert actual.keys() == expected.keys()
    wrong = {key: (actual[key], v) for key, v in expected.items() if not _close(actual[key], v)}
    assert not wrong


def _close(a, b):
    both_numbers = isinstance(a, float) and isinstance(b, float)
    return a == b or (both_numbers and abs(a - b) <= 1e-7 * max(1, abs(b)))
