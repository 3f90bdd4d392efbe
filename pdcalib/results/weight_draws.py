"""The result of fitting several draws of uncertain totals."""

from __future__ import annotations

import pandas as pd

from pdcalib.errors import InputError, plural
from pdcalib.results.calibration import Calibration


class WeightDraws:
    """Sets of weights, each fitted to one draw of uncertain totals.

    Pass it as `weight=` to `df.calib.estimate`, which combines them by Rubin's rules.

    Parameters
    ----------
    frame : DataFrame
        A column of weights per draw, on the index of the data.

    Attributes
    ----------
    weights : DataFrame
    fits : tuple of Calibration
        The fit behind each column, when made by `df.calib.draw_weights`; otherwise empty.
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        if not isinstance(frame, pd.DataFrame) or frame.shape[1] < 2:
            raise InputError("WeightDraws needs a frame with two or more columns of weights.")
        self.weights = frame
        self.fits: tuple[Calibration, ...] = ()

    def __repr__(self) -> str:
        rows, count = self.weights.shape
        return f"WeightDraws: {count} sets of weights for {plural(rows, 'row')}"
