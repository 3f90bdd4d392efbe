"""Which top-coded or bottom-coded amounts a reader can work out from the file's other amounts.

The reader looks for an identity among the amounts that were left alone, within a row or over the
members of a household, and solves it for one that was replaced.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, first_of, sum_by
from pdcalib.blas import single_threaded_blas
from pdcalib.columns.numerals import is_numeric
from pdcalib.columns.rules import varies_within
from pdcalib.public_use.disclosure.top_coding import TailCode
from pdcalib.public_use.tallies import KeptColumns, as_amounts

# Judgements. An identity may be off by the first share of an amount, as by rounding or inflation,
# and an amount counts as recovered if it is known to the second.
_ROUGH, _CLOSE = 0.05, 0.01
# It must hold in half of the rows, so the worst are left out a few times while it is sought.
_ROUNDS, _KEPT_EACH_ROUND = 4, 0.85
_MOST_ROWS = 2000


@single_threaded_blas()
def recovered_households(
    shown: KeptColumns, codes: list[TailCode], unit: Ints
) -> dict[Hashable, int]:
    """For each coded column of the file, the households with an amount that can be worked out."""
    if not codes:
        return {}
    amounts = {
        name: as_amounts(column) for name, column in shown.columns.items() if is_numeric(column)
    }
    true = {code.name: np.nan_to_num(code.before) for code in reversed(codes)}
    unknown = {name: amounts[name] != values for name, values in true.items()}
    revealed = {name: np.zeros(len(unit), bool) for name in true}
    # One amount that comes back may complete the identity for another.
    for _ in true:
        for name, values in true.items():
            solved = _solved(name, amounts, values, unknown, unit)
            amounts[name] = np.where(solved, values, amounts[name])
            unknown[name], revealed[name] = unknown[name] & ~solved, revealed[name] | solved
    return {name: len(np.unique(unit[rows])) for name, rows in revealed.items() if rows.any()}


def _solved(
    name: Hashable,
    amounts: dict[Hashable, Floats],
    true: Floats,
    unknown: dict[Hashable, Bools],
    unit: Ints,
) -> Bools:
    """The rows whose true amount follows from the `amounts` that the reader has."""
    count, solved = int(unit.max()) + 1, np.zeros(len(unit), bool)
    touched = sum_by(unit, np.any([*unknown.values()], axis=0), count) > 0
    plain = np.flatnonzero(~touched[unit] & (true != 0))[:_MOST_ROWS]
    rows = np.append(plain, np.flatnonzero(unknown[name]))
    first = first_of(unit, count)
    clues: list[Floats] = [np.ones(len(rows))]
    for other, values in amounts.items():
        clues += [values[rows]] * (other != name)
        if varies_within(values, unit, first).any():
            clues.append(sum_by(unit, values, count)[unit[rows]] - values[rows])
    known, hidden = np.split(np.column_stack(clues), [len(plain)])
    if len(plain) > 3 * len(clues) and (identity := _identity(known, true[plain])) is not None:
        wanted, mean = true[rows[len(plain) :]], amounts[name][rows[len(plain) :]]
        miss = np.abs(hidden @ identity - wanted)
        solved[rows[len(plain) :]] = (miss < _CLOSE * np.abs(wanted)) & (
            miss < np.abs(mean - wanted) / 2
        )
    return solved


def _identity(clues: Floats, amounts: Floats) -> Floats | None:
    """The coefficients with which the clues give most of the amounts; None if there are none."""
    size = np.abs(clues).max(axis=0).clip(1e-300)
    used = np.arange(len(amounts))
    for _ in range(_ROUNDS + 1):
        coefficients = np.linalg.lstsq(clues[used] / size, amounts[used], rcond=1e-10)[0] / size
        misses = np.abs(clues @ coefficients - amounts)
        used = np.argsort(misses)[: int(_KEPT_EACH_ROUND * len(used))]
    spread = np.minimum(np.abs(amounts), 10 * amounts.std())
    return coefficients if np.median(misses - _ROUGH * spread) < 0 else None
