"""The input rules as pandera schemas, for use in a pipeline ahead of the fit."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pdcalib.columns import rules
from pdcalib.columns.codes import Key, encode_column
from pdcalib.columns.numerals import read_numbers
from pdcalib.errors import InputError

if TYPE_CHECKING:
    from pandera.pandas import DataFrameSchema

Names = Hashable | Sequence[Hashable]


def _listed(names: Names) -> list[Any]:
    return list(names) if isinstance(names, list | tuple) else [] if names is None else [names]


def _is_numeric(column: pd.Series) -> bool:
    try:
        read_numbers(column, "")
    except InputError:
        return False
    return True


def _obeys(rule: rules.Rule, column: pd.Series) -> pd.Series | bool:
    if not _is_numeric(column):
        return True
    return pd.Series(~rule.broken_by(read_numbers(column, "")[0]), column.index)


def _is_steady(household: list[Hashable], name: Hashable, frame: pd.DataFrame) -> pd.Series | bool:
    if not {name, *household} <= set(frame.columns):
        return True
    key = Key([encode_column(frame[column]) for column in household], len(frame))
    varies = rules.varies_within(encode_column(frame[name]).codes, key.codes, key.first)
    return pd.Series(np.logical_not(varies), frame.index)


def _numeric_column(checks: tuple[rules.Rule, ...]) -> Any:
    import pandera.pandas as pa

    listed = [pa.Check(partial(_obeys, rule), error=f"is {rule.fault}") for rule in checks]
    return pa.Column(checks=[pa.Check(_is_numeric, error="is not numeric"), *listed])


def microdata_schema(
    *,
    household: Names = None,
    weight: Hashable = None,
    by: Names = None,
    classes: Names = None,
    household_classes: Names = None,
    values: Names = None,
) -> DataFrameSchema:
    """A pandera schema for a frame with one row per person.

    Parameters
    ----------
    household, by, classes, household_classes : column or list of columns
        They may not be missing. Areas and household classes may not vary within a household.
    weight : column
        Finite, not negative, and the same throughout a household.
    values : column or list of columns
        Numeric columns to be totalled, which must be finite.
    """
    import pandera.pandas as pa

    steady = [*_listed(by), *_listed(household_classes), *_listed(weight)]
    columns = {name: pa.Column() for name in [*_listed(household), *_listed(classes), *steady]}
    columns |= {name: _numeric_column(rules.AMOUNT) for name in _listed(values)}
    columns |= {name: _numeric_column(rules.COUNT) for name in _listed(weight)}
    checks = [
        pa.Check(
            partial(_is_steady, _listed(household), name),
            error=f"{name!r} varies within a household",
        )
        for name in (steady if _listed(household) else [])
    ]
    return pa.DataFrameSchema(columns, checks=checks, name="microdata")


def totals_schema(classes: Names, *, negative: bool = False) -> DataFrameSchema:
    """A pandera schema for a frame with class columns and a column `total`.

    Parameters
    ----------
    classes : column or list of columns
        Area columns included. No combination may be repeated.
    negative : bool
        Allow negative totals, as those of a numeric column may be.
    """
    import pandera.pandas as pa

    columns = {name: pa.Column(nullable=True) for name in _listed(classes)}
    columns["total"] = _numeric_column(rules.AMOUNT if negative else rules.COUNT)
    return pa.DataFrameSchema(columns, unique=_listed(classes), name="totals")
