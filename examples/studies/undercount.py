"""Does reweighting restore household structure? The design of Zaslavsky (1988), Table 8.

    python examples/studies/undercount.py [ACS_FOLDER]

Each person of 100 true blocks of 50 households is missed independently, at the rate of their
class. The enumerated block holds every outcome, weighted by its chance, and is then reweighted
to the true totals. Figures are percentages of households, and means.
"""

import sys

import numpy as np
import pandas as pd
from data import CLASSES, adjustment_factors, draw_blocks, households

LARGEST_HOUSEHOLD = 9


def enumerate_outcomes(true):
    """Every non-empty subset of every household, as a household of its own with a `chance`."""
    factors = adjustment_factors().reindex(pd.MultiIndex.from_frame(true[CLASSES])).to_numpy()
    true = true.assign(missed=(1 - 1 / factors).clip(0), bit=2 ** true.groupby("hh").cumcount())
    subsets = 2 ** true.groupby("hh")["hh"].transform("size") - 1
    rows = true.loc[true.index.repeat(subsets)]
    rows = rows.assign(subset=rows.groupby(level=0).cumcount() + 1).reset_index(drop=True)
    counted = (rows["subset"] & rows["bit"]) > 0
    rows["hh"] = rows.groupby(["hh", "subset"]).ngroup()
    rows["chance"] = (
        rows["missed"].mask(counted, 1 - rows["missed"]).groupby(rows["hh"]).transform("prod")
    )
    return rows[counted & (rows["chance"] > 0)]


def describe(persons, weights):
    """The distribution and mean of each statistic that the totals do not control."""
    homes = persons.assign(
        weight=weights, adult=persons["age"] > 0, male_age=(persons["age"] + 1) * persons["sex"]
    )
    homes = homes.groupby("hh").agg(
        weight=("weight", "first"),
        size=("age", "size"),
        adults=("adult", "sum"),
        oldest_male=("male_age", "max"),
    )
    with_children = homes[homes["size"] > homes["adults"]]
    statistics = {
        "size": (homes, "size"),
        "adults, with children": (with_children, "adults"),
        "age group of oldest male": (homes, "oldest_male"),
        "the same, with children": (with_children, "oldest_male"),
    }
    return {
        title: (
            100
            * part.calib.crosstab(part[column].clip(upper=5), weight="weight", normalize=True)[
                "total"
            ]
        ).to_dict()
        | {"mean": np.average(part[column], weights=part["weight"])}
        for title, (part, column) in statistics.items()
    }


persons = households(*sys.argv[1:])
persons = persons[persons.groupby("hh")["hh"].transform("size") <= LARGEST_HOUSEHOLD]
true = draw_blocks(persons, 100, 50, np.random.default_rng(0))
seen = enumerate_outcomes(true)
adjusted = seen.calib.rake(
    true.groupby(["block", *CLASSES]).size(),
    household="hh",
    household_totals=true.groupby("block")["hh"].nunique(),
    weight="chance",
    by="block",
)
results = {
    "true": describe(true, 1.0),
    "enumerated": describe(seen, seen["chance"]),
    "adjusted": describe(seen, adjusted),
}
for title in results["true"]:
    table = pd.DataFrame({name: found[title] for name, found in results.items()}).T
    table = table.reindex(columns=[*range(6), "mean"]).fillna(0).rename(columns={5: "5+"})
    print(f"{title}\n{table.round(3).to_string()}\n")
