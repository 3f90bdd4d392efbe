"""Reading `weight=`, which may be a column, a Series or a `Calibration`."""

from __future__ import annotations

from typing import TypeAlias

import pandas as pd

from pdcalib.arrays import Floats, constant, pick
from pdcalib.columns import rules
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column
from pdcalib.columns.units import Units
from pdcalib.errors import InputError
from pdcalib.results.calibration import Calibration, fitted_sample, inverse_factors
from pdcalib.results.weight_draws import WeightDraws

Weight: TypeAlias = Column | Calibration


def read_weights(reader: Reader, weight: Weight | None, checks: rules.Tests) -> Floats:
    """One per row."""
    if isinstance(weight, WeightDraws):
        raise InputError(
            "Only estimates and tables combine WeightDraws. Pass one column of its `.weights`."
        )
    if isinstance(weight, Calibration):
        fitted = fitted_sample(weight)
        fitted.check_own_rows("weight=")
        if (dropped := fitted.dropped) is not None:
            reader.excuse(dropped[fitted.locate(reader)])
        weight = pd.Series(fitted.weights[fitted.locate(reader)], reader.frame.index, copy=False)
    if weight is not None:
        with reader.faults.collecting():
            return reader.numbers(weight, "weight", checks)
    return constant(1, reader.length)


def read_base(
    reader: Reader, weight: Weight | None, base: Column | None, *, of_design: bool = False
) -> Floats:
    """One per row: the given base weights, else those of the fit, else 1.

    Those of a fit make up for the rows that its steps dropped, unless they are `of_design`.
    """
    if base is None and isinstance(weight, Calibration):
        fitted = fitted_sample(weight)
        return pick(fitted.base if of_design else fitted.unadjusted, fitted.locate(reader))
    return Units(reader.frame.index).base_weights(reader, base, "base")


def inverse_factor(frame: pd.DataFrame, weight: Weight, base: Column | None) -> pd.Series:
    reader = Reader(frame)
    weights, bases = read_weights(reader, weight, rules.AMOUNT), read_base(reader, weight, base)
    reader.check()
    return pd.Series(inverse_factors(bases, weights, "row"), frame.index, name="inverse_factor")
