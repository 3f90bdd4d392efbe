import numpy as np
import pandas as pd
import pytest


def test_residuals_come_from_the_regression_weighted_by_scale():
    rng = np.random.default_rng(0)
    x, s = rng.uniform(1, 5, 200), rng.uniform(0.2, 3, 200)
    df = pd.DataFrame({"x": x, "s": s, "d": 10.0, "y": x * s**2 + rng.normal(size=200)})
    fit = df.calib.fit([2050, {"x": 6200}], weight="d", scale="s", distance="linear")
    X = np.column_stack([np.ones(200), x])
    beta = np.linalg.solve(X.T @ (X * s[:, None]), X.T @ (s * df.y))
    z = fit.weights * (df.y - X @ beta)
    assert df.calib.estimate("y", weight=fit).se.item() == pytest.approx(np.sqrt(200 * z.var()))
