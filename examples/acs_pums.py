"""Make ACS household weights reproduce the survey's own person totals.

    python examples/acs_pums.py PERSONS HOUSING

The arguments are a person file and a housing file of the American Community Survey's public-use
microdata, as CSV. Vacant units and group quarters have no tenure, and are left out.
"""

import argparse
import re

import pandas as pd

import pdcalib

AGES = {"0-14": 14, "15-29": 29, "30-44": 44, "45-64": 64, "65+": 200}


def read(path, pattern):
    """Column names are in lower case in some years, and SERIALNO has letters in others."""
    frame = pd.read_csv(
        path,
        usecols=lambda name: bool(re.fullmatch(pattern, name.upper())),
        dtype={"SERIALNO": str, "serialno": str},
    )
    return frame.rename(columns=str.upper).copy()


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("persons")
parser.add_argument("housing")
paths = parser.parse_args()

housing = read(paths.housing, r"SERIALNO|TEN|HINCP|WGTP\d*").dropna(subset="TEN")
df = read(paths.persons, "SERIALNO|SEX|AGEP|PWGTP").merge(housing, on="SERIALNO").copy()
df["age"] = pd.cut(df["AGEP"], [-1, *AGES.values()], labels=list(AGES))
df["tenure"] = df["TEN"].isin([1, 2]).map({True: "own", False: "rent"})
replicates = df.filter(regex=r"^WGTP\d+$")

fit = df.calib.fit(
    df.groupby(["SEX", "age"], observed=True)["PWGTP"].sum(),
    household="SERIALNO",
    household_totals=df.calib.template("tenure", weight="WGTP", household="SERIALNO"),
    weight="WGTP",
    replicates=pdcalib.Replicates(replicates, "sdr") if replicates.shape[1] else None,
)
print(fit.summary())
if "HINCP" in df:
    print("\nMean household income")
    print(df.calib.estimate("HINCP", stat="mean", weight=fit, household="SERIALNO", skipna=True))
