"""Whether a public file's estimates are unbiased, and its intervals hold the truth.

    python examples/studies/public_file.py [--draws 1000] [--ce CE]

Files are drawn from a census, and from a new survey of it each time, with and without `match=`.
With the folder CE, the Consumer Expenditure Survey is released whole instead.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import pdcalib

FILE = {"household": "hh", "keep": ["sex", "tenure", "race", "age_group", "income"]}
MATCH = ["age_group", "race"]
# The last is a matched total.
FIGURES = {
    "renters": {"values": "renter"},
    "young renters": {"values": "young_renter"},
    "share of women": {"values": "woman", "stat": "mean"},
    "mean income": {"values": "income", "stat": "mean", "household": "hh"},
    "race b": {"values": "b"},
}
DESIGNS = [
    "census, 5%",
    "census, 40 per tract",
    "calibrated survey",
    "calibrated survey, whole",
    "few PSUs",
    "few PSUs, whole",
]


@cache
def census():
    """The town, in which renting and incomes differ much by tract, and its adjusted weights."""
    town = pdcalib.datasets.town(tracts=12, blocks_per_tract=50, block_size=30)
    df, chance = town.persons, np.random.default_rng(0).random(town.persons.hh.max() + 1)
    df = df.assign(
        tenure=df.tenure.mask(chance[df.hh] < df.tract / 20, "rent"),
        income=df.income * (1.6 - df.tract / 12),
    )
    totals = town.person_totals("tract", "sex", "age_group")
    return df, df.calib.fit(totals, household="hh", by="tract")


def with_figures(df):
    flags = {"renter": df.tenure == "rent", "woman": df.sex == "F", "b": df.race == "b"}
    flags["young_renter"] = flags["renter"] & (df.age_group == "15-29")
    return df.assign(**{name: 1.0 * flag for name, flag in flags.items()})


def age_totals():
    df, fit = census()
    return fit.weights.groupby(df.age_group, observed=True).sum()


def source(design, rng):
    """The fit that a file is drawn from, and the options of the draw."""
    df, fit = census()
    if design.startswith("census"):
        size = {"frac": 0.05} if "%" in design else {"n": 40}
        return fit, {"strata": "tract", "census": True, **size}
    is_calibrated = design.startswith("calibrated")
    count = 8 if is_calibrated else 2
    blocks = df.drop_duplicates("block").groupby("tract").sample(count, random_state=rng).block
    drawn = pdcalib.SampleDesign(strata="tract", psu="block", population=50)
    totals = age_totals() if is_calibrated else None
    fit = df[df.block.isin(blocks)].calib.fit(totals, household="hh", design=drawn)
    return fit, {} if design.endswith("whole") else {"n": 800 if is_calibrated else 400}


def estimates(job):
    design, matched, seed = job
    fit, options = source(design, rng := np.random.default_rng(seed))
    match = (None if design.endswith("whole") else MATCH) if matched else False
    with warnings.catch_warnings(record=True, action="always") as caught:
        file = fit.frame.calib.public_use(
            weight=fit, match=match, top_code={"income": 0.99}, rng=rng, **FILE, **options
        )
    data, made = with_figures(file.data), file.replicates
    weights = {"adjusted": {"weight": "weight", "replicates": made}}
    if design.startswith("census"):
        undone = made.weights.mul(data.inverse_factor, axis=0)
        weights["unadjusted"] = {
            "weight": data.weight * data.inverse_factor,
            "replicates": pdcalib.Replicates(undone, "fay", rho=0.5, df=made.df),
        }
    wanted = fit.weights.groupby(fit.frame.race, observed=True).sum()
    links = file.risk.query("finding == 'linkage' and column.str.contains('weight|factor|repl')")
    facts = {
        "design": design,
        "matched": matched,
        "gap": (data.weight.groupby(data.race, observed=True).sum() / wanted - 1).abs().max(),
        "linkage": links[~links.detail.str.contains("PSU")].figure.max(),
        "warned": any("right" in str(warning.message) for warning in caught),
    }
    with warnings.catch_warnings(action="ignore"):
        return [
            facts
            | {"population": population, "figure": figure}
            | data.calib.estimate(**asked, **given, interval="t").iloc[0].to_dict()
            for population, given in weights.items()
            for figure, asked in FIGURES.items()
        ]


def truth(design, population, figure):
    """Worked out by pandas. The calibrated survey is adjusted to the ages alone."""
    df, fit = census()
    weights = fit.weights if design.startswith("census") and population == "adjusted" else 1.0
    if design.startswith("calibrated"):
        weights = df.calib.rake(age_totals(), household="hh")
    asked, df = FIGURES[figure], with_figures(df).assign(w=weights)
    df = df.drop_duplicates("hh") if "household" in asked else df
    return df.w @ df[asked["values"]] / (df.w.sum() if "stat" in asked else 1)


def accuracy(files):
    design, _, population, figure = files.name
    true, spread = truth(design, population, figure), files.estimate.std()
    spread = spread if spread > 1e-6 * true else np.nan
    covered = (files.ci_low <= true) & (true <= files.ci_high)
    return pd.Series(
        {
            "bias / spread": (files.estimate.mean() - true) / spread,
            "se / spread": (files.se**2).mean() ** 0.5 / spread,
            "coverage": 100 * covered.mean() + 0 * spread,
        }
    )


def simulation(draws):
    jobs = [(d, m, seed) for d in DESIGNS for m in (False, True) for seed in range(draws)]
    with ProcessPoolExecutor() as pool:
        files = pd.DataFrame(
            [row for rows in pool.map(estimates, jobs, chunksize=20) for row in rows]
        )
    grouped = files.groupby(["design", "matched", "population", "figure"], sort=False)
    figures = grouped[["estimate", "se", "ci_low", "ci_high"]].apply(accuracy).dropna()
    print(figures.round(2).to_string())
    by_design = files.groupby(["design", "matched"], sort=False)
    print(by_design.agg({"gap": "max", "linkage": "median", "warned": "mean"}).to_string())


def consumer_expenditure(folder):
    """The reader's errors over those from the survey's replicates, which pandas works out."""
    df = pd.read_csv(Path(folder, "interview.csv.gz"), na_values=".").fillna({"REGION": 0})
    halves, classes = (
        df.filter(like="WTREP").fillna(0),
        ["CUTENURE", "FAM_TYPE", "SEX_REF", "REF_RACE"],
    )
    fit = df.calib.fit(weight="FINLWT21", replicates=pdcalib.Replicates(halves, "brr"))

    def errors(data, weights, scale):
        """Those of the count and the mean income of each class of 30 or more."""
        columns = []
        for name in classes:
            counts = weights.groupby(data[name]).sum()
            means = weights.mul(data.FINCBTXM, axis=0).groupby(data[name]).sum() / counts
            columns += [
                figure[data[name].value_counts().sort_index() >= 30] for figure in (counts, means)
            ]
        figures = pd.concat(columns).to_numpy()
        return np.sqrt(scale * ((figures[:, 1:] - figures[:, :1]) ** 2).sum(axis=1))

    right = errors(df, pd.concat([df.FINLWT21, halves], axis=1), 1 / 44)
    for hidden in ([], ["REGION"]):
        ratios, links = [], []
        for seed in range(20):
            file = df.calib.public_use(
                weight=fit, keep=[*classes, "FINCBTXM"], hidden=hidden, rng=seed
            )
            weights = file.data.filter(regex="^weight$|^rep")
            ratios.append(errors(file.data, weights, file.replicates.scale) / right)
            links.append(file.risk.query("finding == 'linkage' and detail in @hidden").figure.max())
        low, first, last, high = np.quantile(ratios, [0, 0.05, 0.95, 1])
        print(
            f"hidden={hidden}: {len(right)} figures in 20 files, ratios {low:.2f} to {high:.2f}, "
            f"nine in ten {first:.2f} to {last:.2f}; worst linkage {max(links):.1f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--ce")
    arguments = parser.parse_args()
    consumer_expenditure(arguments.ce) if arguments.ce else simulation(arguments.draws)
