"""Where intervals and tests are known to fail, and how often the calls say so.

python examples/studies/weak_spots.py [--samples 1000] [section ...]
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import pdcalib
from pdcalib import Nonresponse, SampleDesign, Subsample

SIGMA = 0.8
SIMPLE = SampleDesign()
# Those of lognormal incomes.
_POINT = special.ndtri(0.8)
TRUE = {
    "gini": special.erf(SIGMA / 2),
    "quintile_ratio": special.ndtr(SIGMA - _POINT) / special.ndtr(-_POINT - SIGMA),
}


def judged(call, true=np.nan):
    """The first figure of a call, whether its interval holds the truth, and whether it warned."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        figure = call().iloc[0]
    covered = figure.ci_low <= true <= figure.ci_high if np.isfinite(true) else np.nan
    return {
        "miss": figure.estimate - np.nan_to_num(true),
        "se": figure.se,
        "covered": covered,
        "warned": bool(caught),
    }


def incomes(rng, rows, sigma=SIGMA):
    return pd.DataFrame({"y": rng.lognormal(10, sigma, rows), "w": 100.0})


def inequality(rng, stat, rows):
    call = partial(incomes(rng, rows).calib.estimate, "y", stat=stat, weight="w", design=SIMPLE)
    return judged(call, TRUE[stat])


def heaps(rng, stat, share, step):
    """This share of 600 incomes is rounded to the step, and the rest to hundreds."""
    df = incomes(rng, 600)
    df["y"] = df.y.round(-2).mask(rng.random(600) < share, (df.y / step).round() * step)
    return judged(partial(df.calib.estimate, "y", stat=stat, weight="w", design=SIMPLE))


def skewed_means(rng, sigma, rows):
    call = partial(
        incomes(rng, rows, sigma).calib.estimate, "y", stat="mean", weight="w", design=SIMPLE
    )
    return judged(call, np.exp(10 + sigma**2 / 2))


def independence(rng, test, rows, sigma):
    """A true null hypothesis counts as covered if it is not rejected."""
    df = pd.DataFrame(
        {"a": rng.choice(3, rows, p=[0.6, 0.3, 0.1]), "w": rng.lognormal(5, sigma, rows)}
    )
    df["b"] = rng.choice(3, rows, p=[0.1, 0.4, 0.5])
    with warnings.catch_warnings(record=True, action="always") as caught:
        p = df.calib.independence("a", "b", weight="w", test=test).p
    return {"miss": np.nan, "se": np.nan, "covered": p >= 0.05, "warned": bool(caught)}


def reference_survey(rng, psus):
    psu = np.repeat(np.arange(psus), 300 // psus)
    x = 10 + 0.4 * rng.normal(size=psus)[psu] + rng.normal(size=len(psu))
    reference = pd.DataFrame({"psu": psu, "x": x, "w": 100.0})
    totals = reference.calib.totals(means=["x"], weight="w", design=SampleDesign(psu="psu"))
    poll = pd.DataFrame({"x": rng.normal(10, 1.08, 800)})
    poll["y"] = poll.x + rng.normal(0, 0.5, 800)
    fit = poll.calib.fit(totals, design=SIMPLE)
    return judged(partial(poll.calib.estimate, "y", stat="mean", weight=fit), 10)


def second_phase(rng, followed):
    """Half of 1,000 answer at once, and a few of the others are followed up."""
    df = pd.DataFrame({"late": np.arange(1000) < 500, "y": rng.normal(size=1000), "w": 100.0})
    df["kept"] = ~df.late | (df.index < followed)
    fit = df.calib.fit(weight="w", design=SIMPLE, steps=[Subsample("kept", strata="late")])
    return judged(partial(df.calib.estimate, "y", stat="mean", weight=fit), 0)


def shortcuts(rng, remedy):
    """5,000 people, whose chance of answering rises steeply with what drives y."""
    df = pd.DataFrame({"x": rng.normal(size=5000), "w": 100.0})
    df["y"], df["answered"] = (
        df.x + rng.normal(0, 0.5, 5000),
        rng.random(5000) < special.expit(df.x),
    )
    steps = [Nonresponse("answered", predictors="x", classes=5 if remedy == "5 classes" else None)]
    steps += [pdcalib.Trim(upper=500)] * (remedy == "trimmed")
    with warnings.catch_warnings(action="ignore"):
        fit = df.calib.fit(weight="w", design=SIMPLE, steps=steps)
    return judged(partial(df.calib.estimate, "y", stat="mean", weight=fit), 0)


CASES = {
    inequality: [(stat, rows) for stat in TRUE for rows in (50, 100, 200, 1000)],
    heaps: [
        (s, *r)
        for s in ("median", "poverty_rate")
        for r in ((0, 100), (0.7, 5000), (1, 2000), (1, 5000))
    ],
    skewed_means: [(sigma, rows) for sigma in (0.8, 1.5) for rows in (30, 100, 1000)],
    independence: [(t, n, s) for t in ("F", "wald") for n in (200, 600, 2000) for s in (0.3, 1.2)],
    reference_survey: [(4,), (10,)],
    second_phase: [(4,), (10,)],
    shortcuts: [("propensities",), ("5 classes",), ("trimmed",)],
}


def summary(samples, section, case):
    runs = pd.DataFrame(
        [section(np.random.default_rng(seed), *case) for seed in range(samples)]
    ).astype(float)
    return {
        "bias / spread": runs.miss.mean() / runs.miss.std() + 0 * runs.covered.mean(),
        "se / spread": (runs.se**2).mean() ** 0.5 / runs.miss.std(),
        "coverage": 100 * runs.covered.mean(),
        "warned": 100 * runs.warned.mean(),
        "missed unsaid": 100 * ((1 - runs.covered) * (1 - runs.warned)).mean(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", help=", ".join(section.__name__ for section in CASES)
    )
    parser.add_argument("--samples", type=int, default=1000)
    arguments = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        for section, cases in CASES.items():
            if section.__name__ in (arguments.sections or [section.__name__]):
                rows = pool.map(partial(summary, arguments.samples, section), cases)
                table = pd.DataFrame(rows, [", ".join(map(str, case)) for case in cases])
                print(
                    section.__name__,
                    table.dropna(axis=1, how="all").round(2).to_string(),
                    "",
                    sep="\n",
                )
