import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pdcalib

os.environ.setdefault("MPLBACKEND", "agg")


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("PDCALIB_TEST_DATA"):
        pytest.skip("PDCALIB_TEST_DATA does not name the folder of real data")
    return Path(os.environ["PDCALIB_TEST_DATA"])


@pytest.fixture(scope="session")
def housing(data):
    return pd.read_csv(data / "acs_oregon/housing.csv.gz").copy()


@pytest.fixture(scope="session")
def acs(data, housing):
    """The persons, and the arguments of the ACS case."""
    df = pd.read_csv(data / "acs_oregon/persons.csv.gz").merge(housing, on="SERIALNO").copy()
    df["age"] = pd.cut(df.AGEP, [-1, 14, 29, 44, 64, 200])
    df["tenure"] = np.where(df.TEN <= 2, "own", "rent")
    return df, {
        "totals": df.groupby(["SEX", "age"], observed=True).PWGTP.sum(),
        "household_totals": df.drop_duplicates("SERIALNO").groupby("tenure").WGTP.sum(),
        "household": "SERIALNO",
        "weight": "WGTP",
    }


@pytest.fixture(scope="session")
def town():
    return pdcalib.datasets.town(tracts=2, blocks_per_tract=4, block_size=80)


@pytest.fixture
def people():
    """Six households; `w` is a base weight."""
    return pd.DataFrame(
        {
            "hh": [1, 1, 2, 3, 3, 3, 4, 5, 5, 6],
            "sex": list("FMFFMMMFFM"),
            "tenure": ["own"] * 3 + ["rent"] * 3 + ["own", "rent", "rent", "rent"],
            "income": [50.0, 50, 20, 70, 70, 70, 30, 40, 40, 10],
            "w": [2.0, 2, 3, 1, 1, 1, 2, 4, 4, 3],
        }
    )
