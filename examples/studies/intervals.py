"""How often 95% intervals hold the truth, in samples with nonresponse from a known population.

    python examples/studies/intervals.py [--samples 1000]

Each sample goes through the whole chain: design weights, nonresponse adjustment, calibration. Its
errors are then worked out twice, by linearisation and by a bootstrap that repeats the chain.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
import pandas as pd

import pdcalib
from pdcalib import SampleDesign

FIGURES = {
    "total income": {"values": "income"},
    "mean rent": {"values": "rent", "stat": "mean"},
    "share of 2%": {"values": "rare", "stat": "share"},
    "median income": {"values": "income", "stat": "median"},
}


@cache
def population():
    """24,000 households in 400 villages of 4 regions. The young and the renters answer less."""
    rng = np.random.default_rng(0)
    village = np.repeat(np.arange(400), 60)
    df = pd.DataFrame(
        {"village": village, "region": np.searchsorted([40, 120, 240], village, "right")}
    )
    df["age"], df["owner"] = rng.integers(0, 3, len(df)), rng.random(len(df)) < 0.6
    wealth = rng.normal(0, 0.25, 400)[village] + 0.2 * df.age + 0.3 * df.owner
    df["income"] = np.exp(10 + wealth + rng.normal(0, 0.5, len(df)))
    df["rent"] = 900 + 300 * wealth + rng.normal(0, 150, len(df))
    df["rare"] = rng.random(len(df)) < rng.gamma(4, 0.005, 400)[village]
    df["size"] = df.income * rng.lognormal(0, 0.6, len(df))
    return df.assign(response_rate=0.55 + 0.1 * df.age + 0.15 * df.owner)


def stratified(df, rng):
    df = df.assign(households=df.groupby("region").region.transform("size"))
    drawn = df.groupby("region").sample(300, random_state=rng)
    return drawn.assign(d=drawn.households / 300), SampleDesign(
        strata="region", population="households"
    )


def two_stages(df, rng):
    df = df.assign(villages=df.groupby("region").village.transform("nunique"))
    villages = df.drop_duplicates("village").groupby("region").sample(15, random_state=rng).village
    drawn = df[df.village.isin(villages)].groupby("village").sample(20, random_state=rng)
    design = SampleDesign(
        strata="region", psu="village", population="villages", within=SampleDesign(population=60)
    )
    return drawn.assign(d=drawn.villages / 15 * 60 / 20), design


def pps(df, rng):
    drawn = df.calib.sample(1200, weight="size", method="pivotal", rng=rng)
    design = SampleDesign(probability="inclusion_probability")
    return drawn.assign(d=1 / drawn.inclusion_probability), design


def covered(draw, seed):
    df, rng = population(), np.random.default_rng(seed)
    totals = [df.groupby(name).size() for name in ("region", "age", "owner")]
    truth = df.income.sum(), df.rent.mean(), df.rare.mean(), df.income.median()
    sample, design = draw(df, rng)
    sample["answered"] = rng.random(len(sample)) < sample.response_rate

    def adjust(weight):
        return sample.calib.adjust_nonresponse(
            responded="answered", cells=["age", "owner"], weight=weight
        )

    base = sample.calib.replicates("bootstrap", design=design, weight="d", n=50, rng=rng)
    fit = partial(sample.calib.fit, totals, weight=adjust("d"))
    fits = {"linearised": fit(design=design), "bootstrap": fit(replicates=base.apply(adjust))}
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("error", pdcalib.CalibWarning)
        for method, weight in fits.items():
            for (name, asked), true in zip(FIGURES.items(), truth, strict=True):
                row = sample.calib.estimate(**asked, weight=weight).iloc[0]
                found[method, name] = row.ci_low <= true <= row.ci_high
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    seeds = range(parser.parse_args().samples)
    with ProcessPoolExecutor() as pool:
        table = {
            draw.__name__: pd.DataFrame(pool.map(partial(covered, draw), seeds)).mean()
            for draw in (stratified, two_stages, pps)
        }
    print("Coverage of 95% intervals, in percent")
    print((100 * pd.DataFrame(table)).round(1).to_string())
