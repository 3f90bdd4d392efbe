"""Whole households for Oregon's 930 transport zones, from one ACS sample.

    python examples/synthetic_population.py FOLDER

FOLDER holds housing.csv.gz, persons.csv.gz, zones.csv and tracts.csv, as in `acs_oregon`.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import pdcalib  # noqa: F401

folder = Path(sys.argv[1])
columns = ["SERIALNO", "WGTP", "NP", "AGEHOH", "HHINCADJ", "NWESR", "HTYPE"]
housing = pd.read_csv(folder / "housing.csv.gz", usecols=columns)
housing = housing.assign(
    size=housing.NP.clip(upper=4),
    age=pd.cut(housing.AGEHOH, [0, 24, 54, 64, np.inf], labels=False) + 1,
    income=pd.cut(housing.HHINCADJ, [-np.inf, 21297, 42593, 85185, np.inf], labels=False) + 1,
    workers=housing.NWESR.clip(upper=3) + 1,
)
persons = pd.read_csv(folder / "persons.csv.gz", usecols=["SERIALNO", "AGEP", "SEX"])
seed = persons.merge(housing, on="SERIALNO")
zones = pd.read_csv(folder / "zones.csv", index_col="TAZ")
tracts = pd.read_csv(folder / "tracts.csv", index_col="TRACTGEOID")


def classes(table, column):
    """Four columns of totals, as those of the classes 1 to 4 of a seed column."""
    return table.set_axis(pd.Index([1, 2, 3, 4], name=column), axis=1)


spread = seed.calib.allocate(
    household="SERIALNO",
    household_totals=[
        zones.HHBASE,
        classes(zones.filter(like="HHSIZE"), "size"),
        classes(zones.filter(like="HHAGE"), "age"),
        classes(zones.filter(like="HHINC"), "income"),
        classes(tracts.filter(like="HHWORK"), "workers"),
        classes(tracts[["SF", "MF", "MH", "DUP"]], "HTYPE"),
    ],
    zones=zones[["TRACTGEOID"]],
    weight="WGTP",
    on_infeasible="relax",
)
print(spread, end="\n\n")
spread.to_html("allocation.html")

medians = spread.estimate("HHINCADJ", stat="median", by="TRACTGEOID", household="SERIALNO")
print("Median household income", medians.head(), sep="\n", end="\n\n")

people, misses = spread.synthesize(rng=0, return_misses=True)
print(f"{people.synthetic_household.nunique():,} households of {len(people):,} persons")
print("Totals that whole households miss", misses[misses.miss != 0], sep="\n")
people.to_csv("synthetic_persons.csv", index=False)
