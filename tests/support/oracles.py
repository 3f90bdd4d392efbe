"""Independent calculations, which use nothing from pdcalib."""

import numpy as np
import pandas as pd
from scipy.optimize import linprog

CLASSES = ["sex", "age", "race", "tenure"]


def block_system(persons, totals, households):
    """The dense system A w = t of one census block. `totals` is indexed by class."""
    table = pd.crosstab(persons.hh, [persons[name].astype(str) for name in CLASSES])
    table = table.reindex(columns=totals.index, fill_value=0)
    return np.vstack([np.ones(len(table)), table.to_numpy().T]), np.append(households, totals)


def feasible(matrix, targets, bounds=(0, None)):
    if not len(targets):
        return True
    return linprog(np.zeros(matrix.shape[1]), A_eq=matrix, b_eq=targets, bounds=bounds).status == 0


def verdict(matrix, targets, bounds=(0, None)):
    augmented = np.column_stack([matrix, targets])
    if np.linalg.matrix_rank(augmented, 1e-9) > np.linalg.matrix_rank(matrix, 1e-9):
        return "inconsistent"
    return "ok" if feasible(matrix, targets, bounds) else "infeasible"


def gls(matrix, base, targets, covariance=None):
    """Zieschang's formula 3.2, with `matrix` as (units, totals)."""
    spread = (np.diag(base) if covariance is None else covariance) @ matrix
    return base + spread @ np.linalg.pinv(matrix.T @ spread, 1e-11) @ (targets - matrix.T @ base)


def dummies(column):
    return pd.get_dummies(column).to_numpy(float)


def random_survey(seed, households=60, areas=1):
    """Persons with base weights `d`, and weights `true` that meet any totals made from them."""
    rng = np.random.default_rng(seed)
    count = households * areas
    hh = np.repeat(np.arange(count), rng.integers(1, 5, count))
    base = rng.lognormal(2, 0.5, count)
    return pd.DataFrame(
        {
            "area": hh // households,
            "hh": hh,
            "sex": rng.choice(["F", "M"], len(hh)),
            "age": rng.integers(0, 3, len(hh)),
            "tenure": rng.choice(["own", "rent"], count)[hh],
            "income": rng.lognormal(10, 0.7, count)[hh],
            "d": base[hh],
            "true": (base * rng.uniform(0.75, 1.35, count))[hh],
        }
    )


def sums(frame, weights, columns):
    return frame.assign(_w=weights).groupby(columns, observed=True)["_w"].sum()


def nudged_se(psu, statistic, step=1e-4):
    """The standard error with replacement, from how `statistic(copies)` moves with each PSU."""
    start = statistic(1.0 + 0 * psu)
    moves = [(statistic(1 + step * (psu == own)) - start) / step for own in np.unique(psu)]
    return np.sqrt(len(moves)) * np.std(moves, axis=0, ddof=1)
