"""Peak memory at each size limit that the manual states, from inputs that are small.

    python tests/benchmarks/memory.py [case ...]

Each case runs in a process of its own.
"""

import numpy as np
import pandas as pd
from measure import peak_gb, run_cases, seconds

import pdcalib

RNG = np.random.default_rng(0)


def rows(count, **classes):
    codes = {name: RNG.permutation(count) % size for name, size in classes.items()}
    return pd.DataFrame(codes).assign(y=RNG.random(count))


def jackknife():
    df = rows(15_811, sex=2)
    fit = df.calib.fit({"sex": {0: 9000, 1: 8000}}, replicates=df.calib.replicates("jk1"))
    df.calib.estimate("y", by="sex", weight=fit)


def bootstrap():
    df = rows(1_250_000, sex=2)
    replicates = df.calib.replicates("bootstrap", rng=0)
    df.calib.estimate("y", replicates=replicates)
    return replicates.weights


def half_samples():
    df = rows(15_000, stratum=7_500)
    return df.calib.replicates("brr", strata="stratum", n=16_384).weights


def crosstab():
    df = rows(200_000, a=15_811, b=15_811)
    df.calib.crosstab("a", "b", values="y", stat="mean", margins=True)
    df.calib.crosstab("a", "b", normalize="index", margins=True)
    df.calib.crosstab("a", "b", se=True)


def spread(kinds, zones, each, *wider, columns=0):
    seed = rows(kinds, sex=2, **{f"c{n}": 3 for n in range(columns)})
    places = pd.DataFrame(index=pd.RangeIndex(zones, name="zone"))
    counts = pd.Series(each, places.index)
    amounts = pdcalib.Totals(counts * seed.y.mean() * 1.01, of="y")
    return seed.calib.allocate([counts, amounts, *wider], zones=places)


def allocation():
    spread(20_000, 12_500, 100.0)


def linked_zones():
    spread(20_000, 500, 100.0, {"sex": {0: 24_000, 1: 26_000}})


def zone_totals():
    seed, zones = rows(100, kind=100), pd.RangeIndex(200_000, name="zone")
    totals = pd.DataFrame(1.0, zones, pd.RangeIndex(100, name="kind"))
    seed.calib.allocate(totals, zones=pd.DataFrame(index=zones))


def synthesis():
    spread(100, 100, 285_000.0, columns=3).synthesize(rng=0)


def composition():
    rows(200_000, a=15_811, b=15_811).calib.composition(household="a", classes="b")


def rounding():
    table = pd.DataFrame(RNG.random((100_000, 20)) * 9)
    table.calib.round_table(rng=0)
    table.calib.round_table()


def shares_in_areas():
    df = rows(200_000, a=100, area=100_000)
    df.calib.diagnose(pdcalib.Shares(df.a.value_counts(normalize=True)), by="area")


def shares_without_a_level():
    df = rows(50_000, a=1000, hh=50_000)
    shares = pdcalib.Shares(df.a.value_counts(normalize=True))
    df.calib.rake(shares, household="hh", household_totals=60_000)


def imputation():
    df = rows(400_000, block=50_000, type=100).assign(responded=lambda df: df.y < 0.7)
    df["group"] = (df.type % 5).astype("category")
    df["type"] = df.type.where(df.responded | (df.block % 3 == 0))
    given = {"block": "block", "responded": "responded", "by_block": "group"}
    df.calib.impute_nonrespondents("type", **given, by_response="group").draw(rng=0)


CASES = [
    jackknife,
    bootstrap,
    half_samples,
    crosstab,
    composition,
    rounding,
    shares_in_areas,
    shares_without_a_level,
    imputation,
    allocation,
    linked_zones,
    zone_totals,
    synthesis,
]


def show_peak(case):
    print(f"{case.__name__:24}{seconds(case, 1):8.1f} s{peak_gb():7.2f} GB", flush=True)


if __name__ == "__main__":
    run_cases(CASES, show_peak)
