"""How well are nonrespondents imputed from a follow-up sample? After Zanutto and Zaslavsky.

    python examples/studies/followup.py [--blocks 4907] [--samples 15]

Nonrespondents are followed up in a 30% sample of blocks, and imputed in the others. The baseline
leaves out the block's own make-up, and the weak prior has variance 100, not an estimated one.
Errors are in percent of a unit's addresses.
"""

import argparse

import numpy as np
import pandas as pd

import pdcalib

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--blocks", type=int, default=4907)
parser.add_argument("--samples", type=int, default=15)
options = parser.parse_args()

district = pdcalib.datasets.district(blocks=options.blocks)
truth = district.calib.crosstab("block", "type")
truth.columns = list(truth.columns)
area = district.groupby("block")["ara"].first()
print(
    f"{len(truth):,} blocks, {len(district):,} addresses, {truth.shape[1]} types, "
    f"{district['mailed_back'].mean():.1%} response\n"
)

model = {"block": "block", "area": "ara", "responded": "mailed_back"}
model |= {"by_response": ["race", "size"], "by_area_response": "tenure"}
estimates = {"model": [], "model, rounded": [], "model, weak prior": [], "baseline": []}
rng = np.random.default_rng(0)
for _ in range(options.samples):
    followed_up = rng.choice(truth.index, round(0.3 * len(truth)), replace=False)
    resolved = district["mailed_back"] | district["block"].isin(followed_up)
    seen = district.assign(
        **{c: district[c].where(resolved) for c in ("type", "race", "tenure", "size")}
    )
    imputation = seen.calib.impute_nonrespondents("type", by_block=["race", "tenure"], **model)
    estimates["model"].append(imputation.totals)
    estimates["model, rounded"].append(imputation.draw(rng=rng).calib.crosstab("block", "type"))
    weak = seen.calib.impute_nonrespondents(
        "type", by_block=["race", "tenure"], prior_variance=100, **model
    )
    estimates["model, weak prior"].append(weak.totals)
    estimates["baseline"].append(seen.calib.impute_nonrespondents("type", **model).totals)


def by_race_and_tenure(counts):
    groups = {
        "race a": "a ",
        "race b": "b ",
        "race c": "c ",
        "own": " own ",
        "rent": " rent ",
        "vacant": "vacant",
    }
    return pd.DataFrame(
        {name: counts.filter(like=part).sum(axis=1) for name, part in groups.items()}
    )


tables = {}
for name, found in estimates.items():
    by_type = pdcalib.imputation_errors(found, truth, area=area)
    grouped = pdcalib.imputation_errors(
        [by_race_and_tenure(counts) for counts in found],
        by_race_and_tenure(truth),
        area=area,
        size=truth.sum(axis=1),
    )
    tables[name] = 100 * grouped.assign(**{"mean of types": by_type.mean(axis=1)})
print(pd.concat(tables).round(2).to_string())
print("\nPrevalence:", (100 * by_race_and_tenure(truth).sum() / len(district)).round(1).to_dict())
