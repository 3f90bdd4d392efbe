"""Running a step of the user's own on one set of weights."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats
from pdcalib.columns import rules
from pdcalib.columns.identity import looks_renumbered
from pdcalib.columns.numeric_frames import read_cells
from pdcalib.errors import CalibError, InputError


def run_step(step: Callable[[pd.Series], pd.Series], weights: pd.Series, subject: str) -> Floats:
    """The result in the order of `weights`, with 0 for the rows that it lacks."""
    token = rules.in_replicate.set(True)
    try:
        result = step(weights.copy())
    except CalibError as error:
        error.args = (f"{subject}: {error}", *error.args[1:])
        raise
    except Exception as error:
        error.add_note(f"{subject} was being adjusted.")
        raise
    finally:
        rules.in_replicate.reset(token)
    if not isinstance(result, pd.Series):
        hint = " Return its `.weights`." if hasattr(result, "household_weights") else ""
        raise InputError(f"The step must return a Series, not a {type(result).__name__}.{hint}")
    hint = " For a weight of 0, use fillna(0)."
    values = read_cells(result.to_frame(weights.name), rules.AMOUNT, f"{subject}: the result", hint)
    if result.index.equals(weights.index):
        return values[:, 0]
    unique = weights.index.is_unique and result.index.is_unique
    rows = weights.index.get_indexer(result.index) if unique else np.array([-1])
    if rows.min() < 0 or looks_renumbered(result.index, len(weights)):
        raise InputError(
            "The step must keep the index labels of the weights that it is given. Was the frame "
            "renumbered, as by merge or reset_index? If the step only leaves out the last rows, "
            "give them weight 0."
        )
    adjusted = np.zeros(len(weights))
    adjusted[rows] = values[:, 0]
    return adjusted
