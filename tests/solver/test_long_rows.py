"""One area with hundreds of totals of amounts, whose Hessian comes from a list of pairs."""

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linprog

import pdcalib

AMOUNTS = [f"x{j}" for j in range(14)]


def tax_records(noise):
    """The frame, its totals, and the same as a matrix of (records, totals) and targets."""
    rng, rows = np.random.default_rng(0), 1500
    df = pd.DataFrame({"state": rng.integers(0, 12, rows), "band": rng.integers(0, 4, rows)})
    df["d"], df["y"] = rng.lognormal(3, 0.5, rows), rng.normal(size=rows)
    df[AMOUNTS] = rng.lognormal(2, 1, (rows, len(AMOUNTS))) * (rng.random((rows, 14)) < 0.4)
    true, totals, columns, targets = df.d * rng.uniform(0.7, 1.4, rows), [], [], []
    for name in AMOUNTS:
        for by in ("state", "band"):
            sums = (df[name] * true).groupby(df[by]).sum()
            sums *= rng.lognormal(0, noise, len(sums))
            totals.append(pdcalib.Totals(sums, of=name))
            columns.append(oracles.dummies(df[by]) * df[[name]].to_numpy())
            targets.append(sums)
    return df, totals, np.hstack(columns), np.concatenate(targets)


def test_linear_weights_and_their_variance_follow_the_formulas():
    df, totals, matrix, targets = tax_records(noise=0)
    fit = df.calib.fit(totals, weight="d", distance="linear")
    weights = oracles.gls(matrix, df.d.to_numpy(), targets)
    np.testing.assert_allclose(fit.weights, weights, rtol=1e-7)

    root = np.sqrt(df.d.to_numpy())
    slopes = np.linalg.lstsq(matrix * root[:, None], df.y * root, rcond=1e-11)[0]
    expected = np.sqrt(len(df) * np.var(weights * (df.y - matrix @ slopes), ddof=1))
    found = df.calib.estimate("y", stat="total", weight=fit)
    assert found.se.item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.filterwarnings("ignore::pdcalib.CalibWarning")
def test_least_misses_equal_those_of_highs():
    df, totals, matrix, targets = tax_records(noise=0.05)
    remedy = pdcalib.Relax("absolute")
    weights = df.calib.rake(totals, weight="d", bounds=(0.5, 2), on_infeasible=remedy)
    assert (weights / df.d).between(0.5 - 1e-12, 2 + 1e-12).all()

    slack = sparse.eye_array(len(targets))
    best = linprog(
        np.repeat([0, 1], [len(df), 2 * len(targets)]),
        A_eq=sparse.hstack([sparse.csr_array(matrix.T), slack, -slack]),
        b_eq=targets,
        bounds=[*zip(0.5 * df.d, 2 * df.d, strict=True), *[(0, None)] * (2 * len(targets))],
    )
    assert np.abs(weights @ matrix - targets).sum() == pytest.approx(best.fun, rel=1e-7)
