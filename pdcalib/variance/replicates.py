"""Replicate weights, and the variance that they give."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats
from pdcalib.columns.identity import RowIdentity
from pdcalib.columns.numerals import is_number
from pdcalib.errors import InputError, check_choice, check_unused, plural

ReplicateMethod = Literal["sdr", "brr", "fay", "jk1", "jkn", "bootstrap"]
Center = Literal["estimate", "mean"]
CELLS_AT_ONCE = 25_000_000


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
        self._frame: pd.DataFrame | None = frame
        self._origin: Origin | None = None
        self.method, self.rho, self.center = method, rho, center
        count = frame.shape[1]
        given = np.asarray(_usual_scale(method, count, rho) if scale is None else scale, float)
        if given.shape not in ((), (count,)) or not (np.isfinite(given) & (given >= 0)).all():
            raise InputError(f"scale= must be one non-negative number, or {count} of them.")
        self.scale: float | Floats = given if given.ndim else float(given)

    @property
    def weights(self) -> pd.DataFrame:
        """A column per replicate. Those from `df.calib.replicates` are written out on first use."""
        if self._frame is None:
            assert self._origin is not None
            self._frame = self._origin.written_out()
        return self._frame

    @weights.setter
    def weights(self, frame: pd.DataFrame) -> None:
        self._frame = frame

    def __repr__(self) -> str:
        rows, count = shape_of(self)
        return f"Replicates: {count} ({self.method}) for {plural(rows, 'row')}"


@dataclass(frozen=True, eq=False)
class Origin:
    """What is known of replicates that were made here.

    `make` gives (rows, replicates) for a slice of them. It need serve only the first, if the
    weights are written out anyway.
    """

    identity: RowIdentity
    names: list[object]
    make: Callable[[slice], Floats]

    def written_out(self) -> pd.DataFrame:
        index = self.identity.frame.index
        weights = np.empty((len(index), len(self.names)), order="F")
        for columns in column_slices(len(self.names), CELLS_AT_ONCE // len(index)):
            weights[:, columns] = self.make(columns)
        return pd.DataFrame(weights, index, self.names, copy=False)


def column_slices(count: int, width: int) -> list[slice]:
    width = max(width, 1)
    return [slice(start, min(start + width, count)) for start in range(0, count, width)]


def with_origin(like: Replicates, origin: Origin, frame: pd.DataFrame | None = None) -> Replicates:
    """Other weights under the same rule for the variance."""
    changed = copy(like)
    changed._origin, changed._frame = origin, frame
    return changed


def parts_of(replicates: Replicates) -> tuple[Origin | None, pd.DataFrame | None]:
    """The origin if it is known, and the weights if they are written out."""
    return replicates._origin, replicates._frame


def shape_of(replicates: Replicates) -> tuple[int, int]:
    origin, frame = parts_of(replicates)
    if frame is None and origin is not None:
        return len(origin.identity.frame), len(origin.names)
    return len(replicates.weights), replicates.weights.shape[1]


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
