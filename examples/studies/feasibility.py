"""How large must a block be for its totals to be met? The design of Zaslavsky (1988), Table 7.

    python examples/studies/feasibility.py [ACS_FOLDER]

Each line is 50 blocks. Columns (0) to (4) count the failing blocks by the simplest kind of total
that cannot hold: the counts, a main effect, a two-way interaction, and so on.
"""

import sys
from itertools import combinations

import numpy as np
import pandas as pd
from data import CLASSES, adjustment_factors, draw_blocks, households

from pdcalib import Factors


def simulate(persons, size, rate, rng):
    df = draw_blocks(persons, 50, size, rng)
    counts = df.groupby(["block", *CLASSES]).size()
    totals = counts * adjustment_factors().reindex(counts.index.droplevel("block")).to_numpy()
    given = {"household": "hh", "household_totals": Factors(rate), "by": "block"}

    status = df.calib.diagnose(totals, **given).areas["status"]
    row = {word: (status == word).sum() for word in ("inconsistent", "infeasible")}
    solvable = status.index[status.isin(["ok", "boundary"])]
    row["ok"] = len(solvable)
    if len(solvable):
        areas = df[df["block"].isin(solvable)].calib.fit(totals.loc[solvable], **given).areas
        variance = (areas["design_effect"] - 1) * rate**2
        row |= {"maxW": areas["max_weight"].mean(), "minW": areas["min_weight"].mean()}
        row |= {"varW": variance.mean(), "iters": areas["iterations"].mean()}

    failed_before = 0
    for order in range(5):
        margins = [totals.groupby(["block", *kept]).sum() for kept in combinations(CLASSES, order)]
        failed = df.calib.diagnose(margins, **given).areas["status"].str.startswith("in").sum()
        row[f"({order})"], failed_before = failed - failed_before, failed
    return row


everyone = households(*sys.argv[1:])
samples = {
    "two races": everyone[everyone.groupby("hh")["race"].transform("max") < 2],
    "all three": everyone,
}
rng = np.random.default_rng(0)
rows = {
    (name, size, rate): simulate(persons, size, rate, rng)
    for name, persons in samples.items()
    for size in ((10, 20, 50, 100, 200) if name == "two races" else (100, 200))
    for rate in (1.0, 1.05)
}
table = pd.DataFrame(
    rows.values(), pd.MultiIndex.from_tuples(rows, names=["sample", "size", "rate"])
)
print(table.round(3).to_string(na_rep=""))
