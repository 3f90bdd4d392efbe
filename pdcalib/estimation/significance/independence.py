"""Tests of independence in a two-way table (Rao and Scott 1984; Koch, Freeman and Freeman 1975).

They are those of R survey's `svychisq`.
"""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
import scipy
from scipy import linalg

from pdcalib.arrays import Floats, Ints, divide
from pdcalib.blas import single_threaded_blas
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.source import Columns
from pdcalib.errors import InputError, plural, warn
from pdcalib.estimation.intervals import Estimates, IntervalRule, IntervalWarnings
from pdcalib.estimation.statistics.ratio import Ratio
from pdcalib.estimation.statistics.sums import Sum
from pdcalib.estimation.variance_estimators import VarianceEstimator
from pdcalib.estimation.weighted_sample import WeightedSample
from pdcalib.variance.sample_arguments import SampleArguments

IndependenceTest = Literal["F", "chisq", "wald", "adjusted_wald"]
MAX_CELLS = 400
# Cochran's (1954) rule: at most a fifth of the cells may expect fewer than five rows.
_FEW_EXPECTED, _SPARSE_CELLS = 5, 0.2
# A judgement, which examples/studies/weak_spots.py checks.
_FOR_WALD = 10


def independence(
    frame: pd.DataFrame, arguments: SampleArguments, index: Columns, columns: Columns, test: str
) -> pd.Series:
    sample = WeightedSample.read(frame, arguments)
    reader, estimator, records = sample.reader, sample.estimator, sample.records
    sides = records.classes(index, "index"), records.classes(columns, "columns")
    if arguments.skipna:
        records.skip_missing([*reader.listed(index), *reader.listed(columns)])
    reader.check()
    reader.warn_of_unused_answers()
    counted = (records.counted(np.zeros(len(frame), np.intp)) == 0) & (estimator.weights != 0)
    cell = np.where(counted, 0, -1)
    shape: list[int] = []
    names = [" and ".join(map(quoted, key.names)) or "Nothing" for key, _ in sides]
    for name, (_, codes) in zip(names, sides, strict=True):
        present, place = np.unique(codes[counted], return_inverse=True)
        if not 2 <= len(present) <= MAX_CELLS // max(shape, default=2):
            cells = f", which makes {len(present) * shape[0]:,} cells" if shape else ""
            raise InputError(
                f"{name} has {plural(len(present), 'value')} with weight{cells}. The test needs "
                f"two or more classes each way, and at most {MAX_CELLS} cells."
            )
        cell[counted] = cell[counted] * len(present) + place
        shape.append(len(present))
    outcome, _ = table_test(estimator, cell, (shape[0], shape[1]), test, " by ".join(names))
    return pd.Series(outcome, ["statistic", "df", "df_denominator", "p"], name=test)


def warn_of_caveats(figures: Estimates, name: str) -> bool:
    """Whether the errors behind a test are in doubt, with one warning if they are."""
    worst = np.arange(len(figures.se)) == figures.caveats.argmax()
    IntervalWarnings(lambda _: name, worst).about_errors(figures)
    return bool(figures.caveats.any())


@single_threaded_blas()
def table_test(
    estimator: VarianceEstimator, cell: Ints, shape: tuple[int, int], test: str, name: str
) -> tuple[Floats, bool]:
    """The statistic, its degrees of freedom and p; and whether the errors have a caveat.

    `cell` has each row's flat position, or -1.
    """
    size, rows = shape[0] * shape[1], int((cell >= 0).sum())
    counts = Sum(cell, size)
    shares = Ratio(counts, Sum(np.minimum(cell, 0), 1), np.zeros(size, np.intp))
    figures = estimator.measure(shares, IntervalRule("t", 0.95))
    has_caveat = warn_of_caveats(figures, name)
    p, dof = figures.estimate.reshape(shape), float(figures.dof[0])
    if (p < 0).any():
        raise InputError(f"Some cells of {name} have a negative weight, so it cannot be tested.")
    expected = np.outer(p.sum(axis=1), p.sum(axis=0))
    if expects_few(p, estimator.weights[cell >= 0]):
        warn(
            f"Over a fifth of the cells of {name} expect fewer than {_FEW_EXPECTED} rows, counted "
            "as effective cases, so p may be wrong. Merge the rare classes."
        )
    elif "wald" in test and _effective(estimator.weights[cell >= 0]) * expected.min() < _FOR_WALD:
        warn(
            f"A cell of {name} expects fewer than {_FOR_WALD} effective cases, and Wald's test "
            'then finds too much. Use test="F", or merge the rare classes.'
        )
    if figures.se.max() < 1e-6 / np.sqrt(rows):
        raise InputError(f"The table of {name} has no sampling error, so there is nothing to test.")
    if np.isnan(figures.se).any():
        outcome = np.full(4, np.nan)
    elif test in ("F", "chisq"):
        pearson = rows * float(((p - expected) ** 2 / expected).sum())
        effects = rows * _design_effects(p, _covariance(estimator, shares))
        outcome = _rao_scott(pearson, effects, dof, second_order=test == "F")
    else:
        totals = counts.under(estimator.weights).reshape(shape)
        covariance = _covariance(estimator, Ratio(counts))
        outcome = _wald(totals, covariance, dof, name, adjusted=test != "wald")
    return outcome, has_caveat


def _effective(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def expects_few(p: Floats, weights: Floats) -> bool:
    """Whether a table with the shares `p` breaks Cochran's rule, at the weights' effective size."""
    expected = _effective(weights) * np.outer(p.sum(axis=1), p.sum(axis=0))
    return bool(np.mean(expected < _FEW_EXPECTED - 1e-9) > _SPARSE_CELLS)


def _covariance(estimator: VarianceEstimator, statistic: Ratio) -> Floats:
    covariance = estimator.variance(statistic, jointly=True).covariance
    assert covariance is not None
    return covariance


def _design_effects(p: Floats, covariance: Floats) -> Floats:
    """The matrix (C' D⁻¹ C)⁻¹ C' D⁻¹ V D⁻¹ C, for the interactions C and D = diag(p)."""
    interactions = np.kron(*(linalg.null_space(np.ones((1, count))) for count in p.shape))
    scaled = interactions * divide(np.ones(1), p.ravel(), 0.0)[:, None]
    return np.asarray(linalg.pinvh(interactions.T @ scaled) @ scaled.T @ covariance @ scaled)


def _rao_scott(pearson: float, effects: Floats, dof: float, *, second_order: bool) -> Floats:
    trace = np.trace(effects)
    with np.errstate(all="ignore"):
        if not second_order:
            df = len(effects)
            return np.array([pearson, df, np.nan, scipy.special.chdtrc(df, pearson * df / trace)])
        df = trace**2 / np.trace(effects @ effects)
        return f_test(pearson / trace, df, df * dof)


def _wald(totals: Floats, covariance: Floats, dof: float, name: str, *, adjusted: bool) -> Floats:
    """Wald's test of the differences N_ij - N_i N_j / N, but for the first row and column."""
    whole, (height, width) = totals.sum(), totals.shape
    down, across = totals.sum(axis=1) / whole, totals.sum(axis=0) / whole
    apart = (totals - whole * np.outer(down, across))[1:, 1:].ravel()
    slopes = np.kron((np.eye(height) - down[:, None])[1:], (np.eye(width) - across[:, None])[1:])
    covariance, df = slopes @ covariance @ slopes.T, len(apart)
    if df > dof or np.linalg.matrix_rank(covariance, hermitian=True) < df:
        raise InputError(
            f"Wald's test of {name} needs {df} degrees of freedom, which the design or the "
            'table\'s empty cells do not leave. Use test="F".'
        )
    statistic = apart @ np.linalg.solve(covariance, apart) / df
    if adjusted and dof < np.inf:
        return f_test(statistic * (dof - df + 1) / dof, df, dof - df + 1)
    return f_test(statistic, df, dof)


def f_test(statistic: float, df: float, dof: float) -> Floats:
    p = (
        scipy.special.chdtrc(df, statistic * df)
        if dof == np.inf
        else scipy.special.fdtrc(df, dof, statistic)
    )
    return np.array([statistic, df, dof, p])
