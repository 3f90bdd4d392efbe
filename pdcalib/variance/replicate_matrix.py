"""Replicate weights on the rows of the frame at hand."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, divide
from pdcalib.columns import rules
from pdcalib.columns.given_weights import locate_given
from pdcalib.columns.identity import RowIdentity
from pdcalib.columns.numeric_frames import read_cells
from pdcalib.columns.reader import Reader
from pdcalib.columns.units import Units
from pdcalib.errors import InputError
from pdcalib.variance.replicates import (
    CELLS_AT_ONCE,
    Origin,
    Replicates,
    column_slices,
    parts_of,
    shape_of,
    with_origin,
)


class ReplicateMatrix:
    """Replicates on the rows of a frame, read some columns at a time so that memory stays small.

    Attributes
    ----------
    made_from : (rows,), or None
        The full-sample weights that they belong to, where that is known.
    inputs : columns, or None
        Those that they were made from.
    """

    def __init__(self, replicates: Replicates, reader: Reader) -> None:
        if not isinstance(replicates, Replicates):
            raise InputError(
                'replicates= takes Replicates, such as Replicates(df[columns], method="sdr").'
            )
        self.replicates, self.length = replicates, reader.length
        self._origin, self._frame = origin, frame = parts_of(replicates)
        self.made_from: Floats | None = None
        self.inputs: Sequence[Hashable] | None = None
        if origin is not None and (
            frame is None or frame.index.equals(origin.identity.frame.index)
        ):
            rows = origin.identity.locate(reader, "replicates")
            first = slice(0, 1)
            if frame is None or np.array_equal(frame.iloc[:, first], origin.make(first)):
                self.made_from, self.inputs = origin.identity.weights[rows], origin.identity.inputs
        else:
            rows = locate_given(replicates.weights, reader, "replicates")
        self.names = list(frame.columns if frame is not None else origin.names if origin else [])
        self._rows = None if np.array_equal(rows, np.arange(shape_of(replicates)[0])) else rows
        self._last: tuple[slice, Floats] | None = None

    def blocks(self, widest: int = CELLS_AT_ONCE) -> Iterator[tuple[slice, Floats]]:
        longest = max(self.length, shape_of(self.replicates)[0])
        for columns in column_slices(len(self.names), min(widest, CELLS_AT_ONCE // longest)):
            if self._last is None or self._last[0] != columns:
                self._last = columns, self._read(columns)
            yield self._last

    def _read(self, columns: slice) -> Floats:
        if self._frame is None:
            assert self._origin is not None
            block = self._origin.make(columns)
            return block if self._rows is None else block[self._rows]
        cells = self._frame.iloc[:, columns]
        cells = cells if self._rows is None else cells.take(self._rows)
        hint = " If a blank means a weight of 0, use fillna(0); a skipped replicate cannot be used."
        return read_cells(cells, rules.AMOUNT, "replicates=", hint)

    def require_steady(self, reader: Reader, units: Units) -> None:
        varies = np.zeros(reader.length, bool)
        for _, block in self.blocks():
            if units.households is not None:
                varies |= rules.varies_in_groups(block, units.households)
        units.collapse(reader, varies, "replicates")

    def refitted(self, weights: Floats, identity: RowIdentity) -> Replicates:
        frame = pd.DataFrame(weights, identity.frame.index, self._columns, copy=False)
        origin = Origin(identity, self.names, partial(_columns_of, weights[:, :1].copy()))
        return with_origin(self.replicates, origin, frame)

    @property
    def _columns(self) -> pd.Index | list[object]:
        return self.names if self._frame is None else self._frame.columns

    def deviations(
        self, under: Callable[[Floats], Floats], estimate: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """A statistic's variance, its replicates' mean deviation, and that mean's share in it."""
        scale = np.broadcast_to(self.replicates.scale, len(self.names))
        plain, first, second = np.zeros((3, len(estimate)))
        for columns, block in self.blocks(CELLS_AT_ONCE // len(estimate)):
            apart = under(block) - estimate[:, None]
            plain += apart.sum(axis=1)
            first += (apart * scale[columns]).sum(axis=1)
            second += (apart**2 * scale[columns]).sum(axis=1)
        shift = plain / len(scale)
        bias = shift**2 * scale.sum()
        centred = np.maximum(second - 2 * shift * first + bias, 0)
        spread = centred if self.replicates.center == "mean" else second
        return spread, shift, divide(bias, second, 0.0)


def _columns_of(matrix: Floats, columns: slice) -> Floats:
    return matrix[:, columns]
