"""What other packages, and their settings, must not change. Each case needs a fresh process."""

import os
import subprocess
import sys

import pytest

NARWHALS = """
import pandas as pd, pandera.pandas as pa, pdcalib
df = pd.DataFrame({"sex": ["F", "M"] * 2, "age": [30, 200, 40, 50]}, index=list("abcd"))
schema = pa.DataFrameSchema({"age": pa.Column(checks=pa.Check.le(115))})
df.calib.rake({"sex": {"F": 6, "M": 8}})
try:
    df.calib.rake({"sex": {"F": 6, "M": 8}}, schema=schema)
except pdcalib.InputError as error:
    print(*error.failure_cases["index"])
"""
BROKEN_PYARROW = """
import sys, dask, pdcalib
sys.modules["pyarrow"] = None
try:
    import pdcalib.distributed
except ImportError as error:
    print(error.__cause__)
"""
WIDE_FIT = """
import hashlib, numpy as np, pandas as pd, pdcalib
rng = np.random.default_rng(0)
df = pd.DataFrame(rng.integers(0, 200, (20_000, 3)), columns=list("abc"))
true = pd.Series(rng.uniform(1, 3, len(df)))
weights = df.calib.rake([true.groupby(df[name]).sum() for name in df])
print(hashlib.sha256(weights.to_numpy().tobytes()).hexdigest())
"""


def printed(script, **environment):
    command = [sys.executable, "-W", "error::UserWarning", "-c", script]
    return subprocess.check_output(command, env=os.environ | environment, text=True).strip()


def test_rows_are_named_under_the_narwhals_backend_of_pandera():
    assert printed(NARWHALS, PANDERA_USE_NARWHALS_BACKEND="True") == "b"


@pytest.mark.extended
def test_a_failed_import_of_dask_keeps_its_cause():
    assert "pyarrow" in printed(BROKEN_PYARROW)


@pytest.mark.extended
def test_weights_do_not_depend_on_blas_threads():
    one, two = (printed(WIDE_FIT, OPENBLAS_NUM_THREADS=threads) for threads in "12")
    assert one == two
