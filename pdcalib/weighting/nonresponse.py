"""Nonresponse adjustment by weighting cells, as one step by itself."""

from __future__ import annotations

import pandas as pd

from pdcalib.columns.areas import Areas
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column, Columns
from pdcalib.encoding.builder import Start
from pdcalib.encoding.inputs import Inputs
from pdcalib.fitting.steps.base import Incoming
from pdcalib.fitting.steps.choices import Nonresponse
from pdcalib.fitting.steps.phases import apply_nonresponse
from pdcalib.parallel import Workers


def adjust_nonresponse(
    frame: pd.DataFrame, step: Nonresponse, weight: Column | None, household: Columns | None
) -> pd.Series:
    reader = Reader(frame)
    start = Start.read(reader, Inputs(weight=weight, household=household))
    start.excuse_others(reader)
    units, areas = start.units, Areas(reader, start.units, None)
    incoming = Incoming(reader, units, areas, start.base, start.base != 0, Workers())
    return units.series(apply_nonresponse(step, incoming)[0].weights, "weight")
