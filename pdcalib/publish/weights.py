"""Reading `weight=`, which may be a column, a Series or a `Calibration`."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TypeAlias

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Ints, constant, pick
from pdcalib.columns import rules
from pdcalib.columns.reader import Column, Reader
from pdcalib.columns.spelling import plain, quoted
from pdcalib.columns.units import Units
from pdcalib.errors import InputError
from pdcalib.results.calibration import Calibration, inverse_factors
from pdcalib.results.weight_draws import WeightDraws

Weight: TypeAlias = Column | Calibration

_ROWS_COMPARED = 1000


def rows_in_fit(fit: Calibration, reader: Reader) -> Ints:
    """Where each row of the frame stands in the frame that was fitted."""
    positions = pd.Series(np.arange(len(fit._units.rows)), fit._units.rows)
    rows = np.asarray(reader.align(positions, "weight").to_numpy())
    _check_same_rows(fit, reader, rows)
    return rows


def _check_same_rows(fit: Calibration, reader: Reader, rows: Ints) -> None:
    """After a merge or `reset_index`, the labels are still there but belong to other rows."""
    encoded, fitted = fit._outcome.encoded, Reader(fit._frame)
    ids = [] if encoded.units.households is None else encoded.units.households.names
    classes = [n for m in encoded.controls.margins for n in (*m.regions.names, *m.variables)]
    some = np.linspace(0, len(rows) - 1, min(len(rows), _ROWS_COMPARED)).astype(np.intp)
    names: list[Hashable] = [n for n in ids if reader.has(n)] or list(dict.fromkeys(classes))
    for name in (name for name in names if reader.has(name) and fitted.has(name)):
        now, then = (
            reader.series(name, "weight").take(some),
            fitted.series(name, "weight").take(rows[some]),
        )
        if now.array.equals(then.array):
            continue
        pairs = {(plain(old), plain(new)) for old, new in set(zip(then, now, strict=True))}
        # Classes may have been relabelled or merged since, but not reshuffled.
        recoded = name not in ids and len(pairs) == len({old for old, _ in pairs})
        if not recoded and any(old != new for old, new in pairs):
            raise InputError(
                f"weight= was fitted to other rows: under the same index labels, {quoted(name)} "
                "differs. Was the frame renumbered, as by merge or reset_index? Assign the fit's "
                "`.weights` to a column before that, or fit again."
            )


def read_weights(reader: Reader, weight: Weight | None, checks: tuple[rules.Rule, ...]) -> Floats:
    """One per row."""
    if isinstance(weight, WeightDraws):
        raise InputError("Only estimate combines WeightDraws. Pass one column of its `.weights`.")
    if isinstance(weight, Calibration):
        weight._check_own_rows("weight=")
        fitted = weight._units.to_rows(weight._outcome.weights)
        weight = pd.Series(fitted[rows_in_fit(weight, reader)], reader.frame.index, copy=False)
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
