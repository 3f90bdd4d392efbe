"""From a town's census to rounded tables that agree, and a 5% public-use file with its codebook.

python examples/publish.py [FILE.csv]
"""

import sys
from pathlib import Path

import pandas as pd

import pdcalib

town = pdcalib.datasets.town(tracts=10, blocks_per_tract=20)
df = town.persons
fit = df.calib.fit(
    town.person_totals("tract", "sex", "age_group"),
    household="hh",
    household_totals=town.household_totals("tract", "tenure"),
    by="tract",
)

print("Persons, rounded to 5. Each table adds up, and a total is the same in all of them.")
linked = [("age_group", "sex"), ("age_group", "race"), (["tenure", "race"], "sex")]
for table in df.calib.crosstabs(linked, weight=fit, margins=True, round_to=5):
    print(table, end="\n\n")

release = df.calib.public_use(
    frac=0.05,
    weight=fit,
    household="hh",
    strata="tract",
    keep=["sex", "age_group", "race", "tenure", "income"],
    top_code={"income": 0.99},
    rng=0,
)
print(release, release.risk.round(2).to_string(), sep="\n\n")
if len(sys.argv) > 1:
    path = Path(sys.argv[1])
    release.data.to_csv(path, index=False)
    release.codebook.to_csv(path.with_stem(f"{path.stem}_codebook"))

public = release.data
undone = public["weight"] * public["inverse_factor"]
comparison = {
    "adjusted census": df.calib.crosstab("tenure", weight=fit)["total"],
    "file": public.calib.crosstab("tenure", weight="weight")["total"],
    "its standard error": public.calib.estimate(by="tenure", replicates=release.replicates)["se"],
    "unadjusted census": df.calib.crosstab("tenure")["total"],
    "file x inverse factor": public.calib.crosstab("tenure", weight=undone)["total"],
}
print("\nThe inverse factors take the file back to the unadjusted counts, up to sampling error.")
print(pd.DataFrame(comparison).round().astype(int).to_string())
