"""Replicate weights, and the variance that they give."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from typing import Literal, get_args

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats
from pdcalib.columns import rules
from pdcalib.columns.numerals import is_number
from pdcalib.columns.numeric_frames import read_cells
from pdcalib.columns.reader import Reader
from pdcalib.columns.units import Units
from pdcalib.errors import InputError, check_choice, check_unused, number, plural, warn

ReplicateMethod = Literal["sdr", "brr", "fay", "jk1", "jkn", "bootstrap"]
Center = Literal["estimate", "mean"]


class Replicates:
    """Columns of replicate weights, and the rule that turns them into a variance.

    The variance is the sum over replicates of `scale` times the squared deviation.

    Parameters
    ----------
    frame : DataFrame, (rows, replicates)
        Full weights, not multipliers, on the index of the data. They may be 0 or negative.
    method : {"sdr", "brr", "fay", "jk1", "jkn", "bootstrap"}
        With R replicates, `scale` is 4/R, 1/R, 1/(R (1 - rho)²), (R - 1)/R, not known, and
        1/(R - 1).
    rho : float, optional
        Fay's coefficient: the half-samples have factors rho and 2 - rho.
    scale : float or (replicates,), optional
        Replaces the method's own. "jkn" needs it: (n - 1)/n for a stratum of n PSUs.
    center : {"estimate", "mean"}
        Take deviations from the full-sample estimate, or from the mean of the replicates.

    Attributes
    ----------
    weights : DataFrame
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        method: ReplicateMethod = "sdr",
        *,
        rho: float | None = None,
        scale: float | Sequence[float] | Floats | None = None,
        center: Center = "estimate",
    ) -> None:
        check_choice("method", method, get_args(ReplicateMethod))
        check_choice("center", center, get_args(Center))
        if not isinstance(frame, pd.DataFrame) or frame.shape[1] < 2:
            raise InputError("Replicates needs a frame with two or more columns of weights.")
        if method != "fay" or scale is not None:
            check_unused("with scale=" if method == "fay" else f'with method="{method}"', rho=rho)
        self.weights, self.method, self.rho, self.center = frame, method, rho, center
        count = frame.shape[1]
        given = np.asarray(_usual_scale(method, count, rho) if scale is None else scale, float)
        if given.shape not in ((), (count,)) or not (np.isfinite(given) & (given >= 0)).all():
            raise InputError(f"scale= must be one non-negative number, or {count} of them.")
        self.scale: float | Floats = given if given.ndim else float(given)

    def __repr__(self) -> str:
        rows, count = self.weights.shape
        return f"Replicates: {count} ({self.method}) for {plural(rows, 'row')}"


def check_rho(rho: float | None) -> float:
    if rho is None or not is_number(rho) or not 0 <= rho < 1:
        raise InputError(f'method="fay" needs rho= between 0 and 1, such as 0.5, not {rho!r}.')
    return rho


def _usual_scale(method: str, count: int, rho: float | None) -> float:
    if method == "jkn":
        raise InputError(
            'method="jkn" needs scale=: (n - 1)/n for each replicate\'s stratum of n PSUs.'
        )
    if method == "fay":
        return 1 / (count * (1 - check_rho(rho)) ** 2)
    return {"sdr": 4 / count, "brr": 1 / count, "jk1": 1 - 1 / count, "bootstrap": 1 / (count - 1)}[
        method
    ]


def variance(replicates: Replicates, estimate: Floats, repeated: Floats) -> Floats:
    """From (domains,) and (domains, replicates)."""
    center = estimate if replicates.center == "estimate" else repeated.mean(axis=1)
    return np.asarray(((repeated - center[:, None]) ** 2 * replicates.scale).sum(axis=1))


def row_weights(replicates: Replicates, reader: Reader) -> Floats:
    """(rows, replicates), in the order of the frame."""
    if not isinstance(replicates, Replicates):
        raise InputError(
            'replicates= takes Replicates, such as Replicates(df[columns], method="sdr").'
        )
    hint = " If a blank means a weight of 0, use fillna(0); a skipped replicate cannot be used."
    return read_cells(
        reader.align(replicates.weights, "replicates"), rules.AMOUNT, "replicates=", hint
    )


def unit_weights(replicates: Replicates, reader: Reader, units: Units) -> Floats:
    return units.collapse(reader, row_weights(replicates, reader), "replicates")


def warn_if_unlike(replicates: Floats, weights: Floats) -> None:
    """Replicates of other weights, or mere multipliers, give a variance that means nothing."""
    typical, total = replicates.sum() / replicates.shape[1], weights.sum()
    if not total / 1.5 <= typical <= total * 1.5:
        warn(
            f"The replicates sum to {number(typical)} on average, but the weights to "
            f"{number(total)}. They must be full weights, made from the same weight=."
        )


def with_weights(replicates: Replicates, weights: Floats, index: pd.Index) -> Replicates:
    changed = copy(replicates)
    changed.weights = pd.DataFrame(weights, index, replicates.weights.columns, copy=False)
    return changed
