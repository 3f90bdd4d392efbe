"""Errors of coefficients, and of a change between overlapping waves, after nonresponse and raking.

python examples/studies/models_and_changes.py [--samples 1000]
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize, special

from pdcalib import Nonresponse, SampleDesign

MODELS = {"gaussian": "np.log(income)", "binomial": "ill", "poisson": "visits"}
STRATA, PSUS, DRAWN, MEMBERS = 20, 200, 6, 15


@cache
def population():
    """The same people in two years."""
    rng, psu = np.random.default_rng(0), np.arange(STRATA * PSUS * MEMBERS) // MEMBERS
    df = pd.DataFrame({"psu": psu, "stratum": psu // PSUS, "age": rng.uniform(-1, 1, len(psu))})
    df["woman"], df["young"] = rng.integers(0, 2, len(df)), df.age < -0.3
    wealth = rng.normal(0, 0.2, psu.max() + 1)[psu] + df.stratum / 50 + rng.normal(0, 0.4, len(df))
    years = []
    for year, growth in ((2024, 0), (2025, 0.04)):
        risk = 0.8 * df.age + 0.3 * df.woman - wealth
        income = np.exp(
            3 + growth + 0.3 * df.age - 0.2 * df.woman + wealth + rng.normal(0, 0.2, len(df))
        )
        ill, visits = rng.random(len(df)) < special.expit(risk - 0.5), rng.poisson(np.exp(risk))
        years.append(df.assign(year=year, income=income, ill=1 * ill, visits=visits))
    return pd.concat(years, ignore_index=True)


def truth():
    """By numpy and scipy. The models are of both years together."""
    df, links = population(), (np.asarray, special.expit, np.exp)
    x, figures = np.column_stack([np.ones(len(df)), df.age, df.woman]), {}
    outcomes = np.log(df.income), df.ill, df.visits
    for family, y, mean in zip(MODELS, outcomes, links, strict=True):
        scores = lambda b, y=y, mean=mean: x.T @ (y - mean(x @ b)) / len(x)  # noqa: E731
        solution = optimize.root(scores, np.zeros(3)).x
        figures |= {f"{family}: age": solution[1], f"{family}: woman": solution[2]}
    means = df.groupby("year").income.mean()
    return pd.Series(figures | {"change in mean income, %": 100 * (means[2025] / means[2024] - 1)})


def waves(rng):
    """Of the six PSUs of a stratum, four are in both years. The young answer less."""
    places = np.array([rng.choice(PSUS, DRAWN, replace=False) for _ in range(STRATA)])
    psus, df = places + PSUS * np.arange(STRATA)[:, None], population()
    df = df[
        df.psu.isin(psus[:, 1:].ravel()).where(df.year == 2025, df.psu.isin(psus[:, :-1].ravel()))
    ]
    # Each wave has a fixed number of PSUs, so the rotation groups are strata too.
    group = np.select([df.psu.isin(psus[:, 0]), df.psu.isin(psus[:, -1])], [-1, -2], df.stratum)
    answered = rng.random(len(df)) < np.where(df.young, 0.55, 0.8)
    return df.assign(group=group, answered=answered, d=PSUS / (DRAWN - 1))


def figures(seed):
    df, people = waves(rng := np.random.default_rng(seed)), population()
    totals = [people.groupby(["year", name]).size() for name in ("woman", "young")]
    options = {"weight": "d", "by": "year", "design": SampleDesign(strata="group", psu="psu")}
    options["steps"] = [Nonresponse("answered", cells="young")]
    fits = {"linearised": df.calib.fit(totals, **options)}
    fits["bootstrap"] = df.calib.fit(totals, **options, replicates="bootstrap", rng=rng)
    tables = {}
    for errors, fit in fits.items():
        rows = {}
        for family, outcome in MODELS.items():
            model = df.calib.glm(f"{outcome} ~ age + woman", family=family, weight=fit)
            rows |= {f"{family}: {name}": model.coefficients.loc[name] for name in ("age", "woman")}
        change = df.calib.contrast(
            lambda e: 100 * (e[2025] / e[2024] - 1), "income", stat="mean", by="year", weight=fit
        )
        tables[errors] = pd.DataFrame(rows | {"change in mean income, %": change.iloc[0]}).T
    return pd.concat(tables, names=["errors", "figure"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    with ProcessPoolExecutor() as pool:
        results = pd.concat(pool.map(figures, range(parser.parse_args().samples), chunksize=20))
    true = truth()[results.index.get_level_values("figure")].to_numpy()
    results["covered"] = 100 * ((results.ci_low <= true) & (true <= results.ci_high))
    grouped = results.assign(variance=results.se**2).groupby(["errors", "figure"], sort=False)
    ratios = grouped.variance.mean() ** 0.5 / grouped.estimate.std()
    print(pd.DataFrame({"se / spread": ratios, "coverage": grouped.covered.mean()}).round(2))
