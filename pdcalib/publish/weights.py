"""Reading `weight=`, which may be a column, a Series or a `Calibration`."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Ints, constant, pick
from pdcalib.errors import InputError
from pdcalib.inputs import rules
from pdcalib.inputs.reader import Column, Reader
from pdcalib.inputs.units import Units
from pdcalib.weighting.calibration import Calibration, inverse_factors
from pdcalib.weighting.draws import WeightDraws

Weight: TypeAlias = Column | Calibration


def rows_in_fit(fit: Calibration, reader: Reader) -> Ints:
    """Where each row of the frame stands in the frame that was fitted."""
    positions = pd.Series(np.arange(len(fit._units.rows)), fit._units.rows)
    return np.asarray(reader.align(positions, "weight").to_numpy())


def read_weights(reader: Reader, weight: Weight | None, checks: tuple[rules.Rule, ...]) -> Floats:
    """One per row."""
    if isinstance(weight, WeightDraws):
        raise InputError("Only estimate combines WeightDraws. Pass one column of its `.weights`.")
    if isinstance(weight, Calibration):
        weight._check_own_rows("weight=")
        weight = weight.weights
    if weight is not None:
        with reader.faults.collecting():
            return reader.numbers(weight, "weight", checks)
    return constant(1, reader.length)


def read_base(reader: Reader, weight: Weight | None, base: Column | None) -> Floats:
    """One per row: the given base weights, else those of the fit, else 1."""
    if base is None and isinstance(weight, Calibration):
        return pick(
            weight._units.to_rows(weight._outcome.encoded.base), rows_in_fit(weight, reader)
        )
    return Units(reader.frame.index).base_weights(reader, base, "base")


def inverse_factor(frame: pd.DataFrame, weight: Weight, base: Column | None) -> pd.Series:
    reader = Reader(frame)
    weights, bases = read_weights(reader, weight, rules.AMOUNT), read_base(reader, weight, base)
    reader.faults.check()
    return pd.Series(inverse_factors(bases, weights, "row"), frame.index, name="inverse_factor")
