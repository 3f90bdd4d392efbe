"""Nonresponse adjustment by weighting cells."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pdcalib.arrays import divide, sum_by
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column, Columns
from pdcalib.columns.units import Units
from pdcalib.errors import InputError, plural, some


def adjust_nonresponse(
    frame: pd.DataFrame,
    responded: Column,
    cells: Columns | None,
    weight: Column | None,
    household: Columns | None,
) -> pd.Series:
    reader = Reader(frame)
    units = Units.read(reader, household)
    base = units.base_weights(reader, weight)
    with reader.faults.collecting():
        answered = units.flags(reader, responded, "responded")
    with reader.faults.collecting():
        key = reader.key(cells, "cells")
        cell = units.groups(reader, cells, "cells")
    reader.check()
    everyone, respondents = sum_by(cell, base, key.size), sum_by(cell, base * answered, key.size)
    silent = np.flatnonzero((respondents == 0) & (everyone > 0))
    if len(silent):
        named = some((f"({key.describe(cell) or 'all'})" for cell in silent), len(silent))
        raise InputError(
            f"There are no respondents in {plural(len(silent), 'cell')}: {named}. "
            "Merge each with a similar cell."
        )
    return units.series(base * answered * divide(everyone, respondents, 0.0)[cell], "weight")
