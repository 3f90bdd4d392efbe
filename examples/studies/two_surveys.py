"""Two surveys of one population, weighted apart and together. After Zieschang (1990), Tables 4, 5.

    python examples/studies/two_surveys.py [CE_FOLDER]

CE_FOLDER holds diary.csv.gz and interview.csv.gz from the Consumer Expenditure public-use files.
By default two samples of the synthetic town stand in for them.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import pdcalib
from pdcalib import Agree, Totals

AGES = ["children", "adults", "seniors"]
DOMAINS = ["region", "tenure", "family"]
CAVEAT = """\
The public CE weights are already calibrated to population controls. So this shows what
composition adds to controls, but not what controls add to design weights, and it has no
Principal Person column. A lower CV does not show a lower bias: where the surveys differ
systematically, composition only averages the difference."""


def consumer_expenditure(folder):
    files = {
        name: pd.read_csv(Path(folder, f"{name}.csv.gz"), na_values=".")
        for name in ("diary", "interview")
    }
    ce = pd.concat(files, names=["survey"]).reset_index(level=0).reset_index(drop=True)
    family = pd.cut(
        ce["FAM_TYPE"], [0, 5, 7, 8, 9], labels=["couple", "single parent", "single", "other"]
    )
    df = pd.DataFrame(
        {
            "survey": ce["survey"],
            "region": ce["REGION"].map({1: "Northeast", 2: "Midwest", 3: "South", 4: "West"}),
            "tenure": np.where(ce["CUTENURE"] <= 3, "own", "rent"),
            "family": family,
            "children": ce["PERSLT18"],
            "adults": ce["FAM_SIZE"] - ce["PERSLT18"] - ce["PERSOT64"],
            "seniors": ce["PERSOT64"],
            "base": ce["FINLWT21"],
        }
    )
    # The Bureau's controls are not public, so the average of the two surveys stands in.
    controls = df[AGES].mul(df["base"], axis=0).sum() / 2
    return df, pdcalib.Replicates(ce.filter(like="WTREP").fillna(0), "brr", center="mean"), controls


def synthetic():
    people = pdcalib.datasets.town(blocks_per_tract=100).population
    homes = people.groupby("hh").agg(region=("tract", "first"), tenure=("tenure", "first"))
    homes[AGES] = pd.crosstab(people["hh"], np.digitize(people["age"], [18, 65])).to_numpy()
    kinds = [
        (people["role"] == "spouse").groupby(people["hh"]).any(),
        homes["children"] > 0,
        homes[AGES].sum(axis=1) == 1,
    ]
    homes["family"] = np.select(kinds, ["couple", "single parent", "single"], "other")
    sizes = {"diary": 2000, "interview": 4500}
    samples = {
        name: homes.sample(n, random_state=n).assign(base=len(homes) / n)
        for name, n in sizes.items()
    }
    df = pd.concat(samples, names=["survey"]).reset_index(level=0).reset_index(drop=True)
    replicates = df.calib.replicates("brr", weight="base", strata=df.index.to_series() % 60, rng=0)
    return df, replicates, homes[AGES].sum()


df, replicates, controls = consumer_expenditure(sys.argv[1]) if len(sys.argv) > 1 else synthetic()
own = [
    Totals({"survey": {"diary": total, "interview": total}}, of=age)
    for age, total in controls.items()
]
gls = {"weight": "base", "distance": "linear", "bounds": (0, None), "replicates": replicates}
fits = {
    "controls only": df.calib.fit(own, **gls),
    "with composition": df.calib.fit([*own, Agree("survey", on=DOMAINS, partial=True)], **gls),
}

columns = {}
for name, fit in fits.items():
    domains = {"all": df.assign(all="units").calib.estimate(by=["survey", "all"], weight=fit)}
    domains |= {domain: df.calib.estimate(by=["survey", domain], weight=fit) for domain in DOMAINS}
    found = pd.concat({key: table.rename_axis(["survey", ""]) for key, table in domains.items()})
    found = found[found.index.get_level_values(-1).notna()]
    for survey in ("diary", "interview") if name == "controls only" else ("diary",):
        own_rows = found.xs(survey, level="survey")
        label = survey if name == "controls only" else "both"
        columns[name, label] = own_rows["estimate"].map("{:,.0f}".format) + own_rows["cv"].map(
            " ({:.2%})".format
        )
print("Consumer units, with their replicate CV")
print(pd.DataFrame(columns).to_string())
if len(sys.argv) > 1:
    print(f"\n{CAVEAT}")
