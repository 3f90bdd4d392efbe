"""The result of fitting several draws of uncertain totals."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pdcalib.arguments.calls import checked_constructor
from pdcalib.arrays import Floats
from pdcalib.columns.identity import RowIdentity
from pdcalib.columns.source import Source
from pdcalib.columns.weight_tables import locate_weights
from pdcalib.errors import InputError, plural
from pdcalib.results.calibration import Calibration


@checked_constructor()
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

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"w1": [10, 10], "w2": [11, 11], "w3": [12, 12]})
    >>> draws = pdcalib.WeightDraws(df)
    >>> df.calib.estimate(weight=draws, census=True)[["estimate", "se"]].round(2)
         estimate    se
    all      22.0  2.31
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        if not isinstance(frame, pd.DataFrame) or frame.shape[1] < 2:
            raise InputError("WeightDraws needs a frame with two or more columns of weights.")
        self.weights = frame
        self.fits: tuple[Calibration, ...] = ()
        self._identity: RowIdentity | None = None

    def __repr__(self) -> str:
        rows, count = self.weights.shape
        return f"WeightDraws: {count} sets of weights for {plural(rows, 'row')}"


def as_weight_draws(columns: list[Floats], identity: RowIdentity) -> WeightDraws:
    names = [f"draw{number}" for number in range(1, len(columns) + 1)]
    weights = pd.DataFrame(np.column_stack(columns), identity.frame.index, names, copy=False)
    draws = WeightDraws(weights)
    draws._identity = identity  # noqa: SLF001
    return draws


def weights_on_rows(draws: WeightDraws, source: Source) -> list[pd.Series]:
    """Each set of weights, on the rows of the source."""
    identity, weights = draws._identity, draws.weights  # noqa: SLF001
    if identity is not None and weights.index.equals(identity.frame.index):
        rows = identity.locate(source, "weight")
    else:
        rows = locate_weights(weights, source, "weight")
    return [column.take(rows).set_axis(source.frame.index) for _, column in weights.items()]
