"""The statuses of areas and of totals. Their lower-case names are what users see."""

from __future__ import annotations

from enum import IntEnum

import numpy as np
import pandas as pd

from pdcalib.arrays import Ints


class AreaStatus(IntEnum):
    OK = 0
    BOUNDARY = 1
    REPAIRED = 2
    SKIPPED = 3
    INFEASIBLE = 4
    INCONSISTENT = 5


class TotalStatus(IntEnum):
    MET = 0
    SOFT = 1
    SKIPPED = 2
    RESCALED = 3
    DROPPED = 4
    RELAXED = 5
    COLLAPSED = 6
    POOLED = 7
    RECODED = 8
    TRIMMED = 9
    SUPERSEDED = 10


def words(kind: type[IntEnum], codes: Ints) -> pd.Index:
    """Each status by its lower-case name."""
    return pd.Index([status.name.lower() for status in kind]).take(codes)


def tally(kind: type[IntEnum], codes: Ints) -> dict[str, int]:
    """How often each status occurs, by its lower-case name; none with a count of 0."""
    counts = np.bincount(codes, minlength=len(kind))
    return {status.name.lower(): int(counts[status]) for status in kind if counts[status]}
