"""The rows that pass `where=`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools
from pdcalib.columns import rules
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column
from pdcalib.columns.units import Units
from pdcalib.errors import warn

Filter: TypeAlias = Column | Callable[[pd.DataFrame], pd.Series]


def passing(reader: Reader, units: Units, where: Filter) -> Bools:
    """Whether each row passes. A blank does not, and the members of a household must agree."""
    if isinstance(where, getattr(pd.api.typing, "Expression", ())):
        where = reader.frame.assign(where=where)["where"]
    elif callable(where):
        where = where(reader.frame)
    elif isinstance(where, pd.Series) and _may_be_renumbered(reader.frame.index, where.index):
        warn(
            "where= is a Series of another frame, and this one's index was reset or repeats, "
            "so it may pick the wrong rows. Pass a function, such as lambda df: df.age >= 18."
        )
    passes = reader.numbers(where, "where", rules.FLAG_OR_BLANK) == 1
    units.collapse(reader, passes, "where")
    return np.asarray(passes)


def _may_be_renumbered(rows: pd.Index, known: pd.Index) -> bool:
    return not rows.equals(known) and (rows.has_duplicates or rows.equals(pd.RangeIndex(len(rows))))
