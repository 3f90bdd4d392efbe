"""From a town's census to a rounded table and a 5% public-use file.

python examples/publish.py [FILE.csv]
"""

import sys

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

print("Persons, rounded to 5. Every row and column adds up.")
print(df.calib.crosstab(["tenure", "race"], "age_group", weight=fit, margins=True, round_to=5))

public = df.calib.sample(
    frac=0.05, weight=fit, household="hh", balance_on=["tenure", "age_group"], rng=0
)
print(f"\nThe public-use file has {public['hh'].nunique():,} households.")
if len(sys.argv) > 1:
    public.to_csv(sys.argv[1], index=False)

undone = public["sample_weight"] * public["inverse_factor"]
comparison = {
    "adjusted census": df.calib.crosstab("tenure", weight=fit)["total"],
    "sample": public.calib.crosstab("tenure", weight="sample_weight")["total"],
    "unadjusted census": df.calib.crosstab("tenure")["total"],
    "sample x inverse factor": public.calib.crosstab("tenure", weight=undone)["total"],
}
print("\nThe inverse factors take the sample back to the unadjusted counts, up to sampling error.")
print(pd.DataFrame(comparison).round().astype(int).to_string())
