"""What the checks of a `Replicates` found, so that a hundred estimates need make them only once."""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import pandas as pd

from pdcalib.arrays import Floats
from pdcalib.design.stages import Clusters
from pdcalib.variance.replication.replicates import Replicates

_ROWS_COMPARED, _LEAST_CELLS = 500, 1_000_000


@dataclass
class CheckMemory:
    """No estimate rests on it: the weights themselves are read anew in every call.

    Attributes
    ----------
    sample : some rows of the `frame`, which show if a column has been changed in place
    means : as in `ReplicateMatrix`
    passed : weights that they were found to belong to, and their clusters under those
    """

    frame: pd.DataFrame
    sample: pd.DataFrame
    means: Floats | None = None
    passed: tuple[Floats, Clusters] | None = None

    @classmethod
    def of(cls, replicates: Replicates, frame: pd.DataFrame) -> CheckMemory | None:
        if frame.size < _LEAST_CELLS:
            return None
        known, sample = _MEMORIES.get(replicates), frame.iloc[:: len(frame) // _ROWS_COMPARED + 1]
        if known is None or known.frame is not frame or not known.sample.equals(sample):
            known = _MEMORIES[replicates] = cls(frame, sample.copy())
        return known


_MEMORIES: WeakKeyDictionary[Replicates, CheckMemory] = WeakKeyDictionary()
