"""Whether a public file's estimates are unbiased, and its intervals hold the truth.

    python examples/studies/public_file.py [--draws 1000]

Files are drawn from a census, and from a new clustered survey of it each time. Their figures are
for the adjusted population, and through the inverse factors for the unadjusted one.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import numpy as np
import pandas as pd

import pdcalib

FILE = {"household": "hh", "keep": ["tenure", "race", "age_group", "income"]}
FIGURES = {
    "renters": {"values": "renter"},
    "young adults": {"values": "young"},
    "share of race b": {"values": "b", "stat": "mean"},
    "mean income": {"values": "income", "stat": "mean", "household": "hh"},
}
DESIGNS = ["census, 5%", "census, 40 per tract", "clustered survey"]


@cache
def census():
    town = pdcalib.datasets.town(tracts=12, blocks_per_tract=50, block_size=30)
    totals = town.person_totals("tract", "sex", "age_group")
    return town.persons, town.persons.calib.fit(totals, household="hh", by="tract")


def with_figures(df):
    flags = {"renter": df.tenure == "rent", "young": df.age_group == "15-29", "b": df.race == "b"}
    return df.assign(**{name: 1.0 * own for name, own in flags.items()})


def release(design, rng):
    df, fit = census()
    given = FILE | {"top_code": {"income": 0.99}, "rng": rng}
    if design != "clustered survey":
        size = {"frac": 0.05} if "%" in design else {"n": 40}
        return df.calib.public_use(**size, weight=fit, strata="tract", **given)
    blocks = df.drop_duplicates("block").groupby("tract").sample(8, random_state=rng).block
    survey = df.assign(d=50 / 8)[df.block.isin(blocks)]
    totals = fit.weights.groupby([df.age_group], observed=True).sum()
    drawn = pdcalib.SampleDesign(strata="tract", psu="block")
    adjusted = survey.calib.fit(totals, household="hh", weight="d", design=drawn)
    return survey.calib.public_use(800, weight=adjusted, **given)


def estimates(job):
    design, seed = job
    warnings.simplefilter("ignore", pdcalib.CalibWarning)
    file = release(design, np.random.default_rng(seed))
    data, made = with_figures(file.data), file.replicates
    undone = made.weights.mul(data.inverse_factor, axis=0)
    weights = {
        "adjusted": {"weight": "weight", "replicates": made},
        "unadjusted": {
            "weight": data.weight * data.inverse_factor,
            "replicates": pdcalib.Replicates(undone, "fay", rho=0.5, df=made.df),
        },
    }
    return [
        {"design": design, "population": population, "figure": figure}
        | data.calib.estimate(**asked, **given, interval="t").iloc[0].to_dict()
        for population, given in weights.items()
        for figure, asked in FIGURES.items()
    ]


def truth(design, population, figure):
    """Worked out by pandas. The survey is adjusted to the ages alone."""
    df, fit = census()
    weights = fit.weights if population == "adjusted" else pd.Series(1.0, df.index)
    if population == "adjusted" and design == "clustered survey":
        totals = weights.groupby([df.age_group], observed=True).sum()
        weights = df.calib.rake(totals, household="hh")
    asked, df = FIGURES[figure], with_figures(df).assign(w=weights)
    df = df.drop_duplicates("hh") if "household" in asked else df
    return df.w @ df[asked["values"]] / (df.w.sum() if "stat" in asked else 1)


def summary(own):
    true, spread = truth(*own.name), own.estimate.std()
    return pd.Series(
        {
            "bias / spread": (own.estimate.mean() - true) / spread,
            "se / spread": (own.se**2).mean() ** 0.5 / spread,
            "coverage": 100 * ((own.ci_low <= true) & (true <= own.ci_high)).mean(),
        }
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    jobs = [(design, seed) for design in DESIGNS for seed in range(parser.parse_args().draws)]
    with ProcessPoolExecutor() as pool:
        found = pd.DataFrame(
            [row for rows in pool.map(estimates, jobs, chunksize=20) for row in rows]
        )
    grouped = found.groupby(["design", "population", "figure"], sort=False)
    print(grouped[["estimate", "se", "ci_low", "ci_high"]].apply(summary).round(2).to_string())
