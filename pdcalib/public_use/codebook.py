"""The codebook of a public file: what each column holds, and how to use the weights."""

from __future__ import annotations

from collections.abc import Hashable

import pandas as pd

from pdcalib.columns.codes import Coded, label_order
from pdcalib.columns.labels.spelling import text
from pdcalib.errors import number, some
from pdcalib.public_use.coarsening import holds_amounts
from pdcalib.public_use.disclosure.top_coding import TailCode
from pdcalib.public_use.replication.factors import RHO

_LABELS_LISTED = 50


def codebook(
    data: pd.DataFrame,
    coded: dict[Hashable, Coded],
    tail_codes: list[TailCode],
    noun: str,
    replicates: tuple[list[str], int],
    costs: dict[str, str],
) -> pd.DataFrame:
    """A row for each column of the file. `replicates` has their names and degrees of freedom."""
    names, dof = replicates
    about: dict[Hashable, str] = dict.fromkeys(coded, "")
    about[data.columns[0]] = f"A number for each {noun}, given at random."
    for code in (code for code in tail_codes if code.coded.any()):
        tied = ", and a few equal to it," * code.breaks_tie
        about[code.name] += " " * bool(about[code.name]) + (
            f"{code.end.capitalize()}-coded: amounts {code.beyond}{tied} are replaced by their "
            f"weighted mean, {number(code.mean)}."
        )
    about["weight"] = "Estimates the adjusted population. It is the mean of a group of weights."
    about["inverse_factor"] = (
        "Multiply the weight, and each replicate weight, by this for the unadjusted population."
    )
    for column, cost in costs.items():
        about[column] += cost
    about |= {name: f"Replicate weight {i} of {len(names)}." for i, name in enumerate(names, 1)}
    if names:
        about["weight"] += (
            f" For a variance, compute the estimate with each of {names[0]} to {names[-1]} in its "
            f"place, and multiply the sum of their squared differences from the estimate by "
            f"4/{len(names)}. Intervals take Student's t with {dof} degrees of freedom. In "
            f'pdcalib that is Replicates(columns, "fay", rho={RHO}, df={dof}).'
        )
    columns = {
        "type": [str(dtype) for dtype in data.dtypes],
        "values": [_say_values(column, coded.get(name)) for name, column in data.items()],
        "missing": [int(column.isna().sum()) for _, column in data.items()],
        "description": [about[name] for name in data.columns],
    }
    return pd.DataFrame(columns, pd.Index(data.columns, name="column"))


def _say_values(column: pd.Series, coded: Coded | None) -> str:
    if coded is None or holds_amounts(column, coded):
        return f"{number(column.min())} to {number(column.max())}"
    labels = coded.labels[pd.unique(coded.codes)].dropna()
    return some(map(text, labels[label_order(labels)]), len(labels), _LABELS_LISTED)
