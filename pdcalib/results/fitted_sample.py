"""All that tables, estimates and samples may know of a fit."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Ints
from pdcalib.columns.reader import Reader
from pdcalib.columns.spelling import plain, quoted
from pdcalib.errors import InputError
from pdcalib.fitting.outcome import Outcome
from pdcalib.variance.linearisation import Regression

_ROWS_COMPARED = 1000


class FittedSample:
    """The frame that was fitted, its units, and a weight and a base weight for each row."""

    def __init__(self, outcome: Outcome, frame: pd.DataFrame) -> None:
        self._outcome, self.frame, self.units = outcome, frame, outcome.encoded.units

    @property
    def weights(self) -> Floats:
        return self.units.to_rows(self._outcome.weights)

    @property
    def base(self) -> Floats:
        return self.units.to_rows(self._outcome.encoded.base)

    def regression(self) -> Regression:
        return self._outcome.regression()

    def check_own_rows(self, use: str) -> None:
        if self._outcome.donors:
            raise InputError(
                f"{use} cannot be used on a fit with borrowed households, because its weights "
                "miss the totals without them. Work on `.roster`, with its column 'weight'."
            )

    def locate(self, reader: Reader) -> Ints:
        """Where each row of another frame stands in this one."""
        positions = pd.Series(np.arange(len(self.frame)), self.frame.index)
        rows = np.asarray(reader.align(positions, "weight").to_numpy())
        self._check_same_rows(reader, rows)
        return rows

    def _check_same_rows(self, reader: Reader, rows: Ints) -> None:
        """After a merge or `reset_index`, the labels are still there but belong to other rows."""
        encoded, fitted = self._outcome.encoded, Reader(self.frame)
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
                    f"weight= was fitted to other rows: under the same index labels, "
                    f"{quoted(name)} differs. Was the frame renumbered, as by merge or "
                    "reset_index? Assign the fit's `.weights` to a column before that, or fit "
                    "again."
                )
