"""Standard errors after nonresponse of households and then of persons, against the true spread.

python examples/studies/two_fits.py [--samples 1000]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import pdcalib
from pdcalib import Nonresponse, SampleDesign

FIGURES = {
    "total income": {"values": "income"},
    "mean income": {"values": "income", "stat": "mean"},
    "share who are ill": {"values": "ill", "stat": "share"},
    "median income": {"values": "income", "stat": "median"},
}
# Households in the population, households in a cluster, and clusters drawn.
DESIGNS = {
    "Households, 2% of them": (40_000, 1, 800),
    "Clusters of 10 households": (40_000, 10, 80),
    "Households, 80% of them": (1000, 1, 800),
}
WITH_ERRORS = 25


def population(households, cluster, rng):
    hh = np.repeat(np.arange(households), rng.integers(1, 6, households))
    df = pd.DataFrame({"hh": hh, "psu": hh // cluster, "region": hh % 3})
    df["young"], df["sex"] = rng.random(len(df)) < 0.4, rng.integers(0, 2, len(df))
    wealth = rng.normal(0, 0.2, households)[df["psu"]] + rng.normal(0, 0.4, households)[hh]
    df["income"] = np.exp(3 + wealth - 0.3 * df["young"] + rng.normal(0, 0.3, len(df)))
    df["ill"] = rng.normal(size=len(df)) - 2 * wealth - df["young"] > 0.5
    return df


def fielded(people, drawn, rng):
    psus = rng.choice(people["psu"].max() + 1, drawn, replace=False)
    df = people[people["psu"].isin(psus)]
    opened = rng.random(people["hh"].max() + 1)[df["hh"]] < 0.65 + 0.1 * df["region"]
    spoke = opened & (rng.random(len(df)) < np.where(df["young"], 0.6, 0.85))
    return df.assign(opened=opened, spoke=spoke)


def two_fits(df, design, totals, replicates=None):
    """Households are adjusted first. Only those that responded are in the file of persons."""
    steps = [Nonresponse("opened", cells="region")]
    homes = df.calib.fit(household="hh", design=design, steps=steps, replicates=replicates)
    steps = [Nonresponse("spoke", cells="young")]
    return df[df["opened"]].calib.fit(totals, weight=homes, steps=steps)


def figures(fit):
    estimates = [fit.frame.calib.estimate(**figure, weight=fit) for figure in FIGURES.values()]
    return pd.concat(estimates).set_axis(list(FIGURES))


def true_figures(fit):
    """The estimates alone, by numpy."""
    df, weights = fit.frame, fit.weights.to_numpy()
    order = np.argsort(df["income"].to_numpy())
    middle = order[np.searchsorted(weights[order].cumsum(), weights.sum() / 2)]
    means = [np.average(df[name], weights=weights) for name in ("income", "ill")]
    return [weights @ df["income"], *means, df["income"].iloc[middle]]


def ratios(households, cluster, drawn, samples):
    rng = np.random.default_rng(0)
    people = population(households, cluster, rng)
    totals = people.groupby("sex").size()
    design = SampleDesign(psu="psu", population=households // cluster)
    estimates, errors = [], {"linearised": [], "bootstrap": []}
    for number in range(samples):
        df = fielded(people, drawn, rng)
        estimates.append(true_figures(fit := two_fits(df, design, totals)))
        if number < WITH_ERRORS:
            made = df.calib.replicates("bootstrap", design=design, household="hh", rng=rng)
            errors["linearised"].append(figures(fit)["se"])
            errors["bootstrap"].append(figures(two_fits(df, design, totals, made))["se"])
    spread = np.std(estimates, axis=0, ddof=1)
    typical = {name: (pd.DataFrame(se) ** 2).mean() ** 0.5 for name, se in errors.items()}
    return pd.DataFrame(typical).div(spread, axis=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    samples = parser.parse_args().samples
    warnings.simplefilter("error", pdcalib.CalibWarning)
    print("Standard error over true spread")
    print(pd.concat({name: ratios(*sizes, samples) for name, sizes in DESIGNS.items()}).round(2))
