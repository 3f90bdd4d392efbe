"""Whether standard errors match the true spread, under the options and steps of `fit`.

    python examples/studies/error_coverage.py [--samples 250] [--cases 0 1 2] [--folder DIR]

The true spread of a figure comes from all the samples of a case. The first few also get standard
errors, by linearisation and by the case's replicates. The folder keeps each case's results, and its
estimates, which a later run reuses: empty it if the weights or the cases have changed.
"""

import argparse
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import pdcalib

# The tests check the same cases.
sys.path.append(str(Path(__file__).parents[2] / "tests/support"))
import coverage_cases
import coverage_chains
from coverage_cases import FIGURES, replicates

LOWEST, HIGHEST = 0.85, 1.3


def cases():
    return coverage_cases.cases() + coverage_chains.cases()


def figures(df, weights):
    """Computed here, and not by pdcalib."""
    order = np.argsort(df.income.to_numpy())
    middle = order[np.argmax(np.cumsum(weights[order]) >= weights.sum() / 2)]
    means = (weights @ df[name] / weights.sum() for name in ("rent", "car"))
    return [weights @ df.income, *means, df.income.iloc[middle]]


def errors_of(df, fit):
    """The standard error of each figure, and whether it came with a warning."""
    for name, asked in FIGURES.items():
        with warnings.catch_warnings(record=True, action="always") as told:
            se = df.calib.estimate(**asked, weight=fit).se.item()
        yield name, se, bool(told)


def samples_of(number, count):
    """Each with its design, the arguments of `fit`, and its own random numbers."""
    for seed in range(count):
        rng = np.random.default_rng([number, seed])
        case = cases()[number]
        yield *(coverage_chains if "steps" in case else coverage_cases).job(case, rng), rng


def estimates_of(number, samples):
    rows = []
    for df, _, given, _ in samples_of(number, samples):
        # The cyclic solver gives the same weights, only more slowly.
        with suppress(pdcalib.CalibError):
            weights = df.calib.rake(**given | {"solver": "newton", "n_jobs": 1})
            rows += [] if weights.hasnans else [figures(df, weights.to_numpy())]
    return pd.DataFrame(rows, columns=list(FIGURES), dtype=float)


def standard_errors(number, method, wanted):
    """A sample that is refused, or one of whose replicates is, makes way for the next."""
    rows = []
    for df, design, given, rng in samples_of(number, 3 * wanted):
        with suppress(pdcalib.CalibError):
            if method == "linearised":
                fit = df.calib.fit(**given, design=design, n_jobs=1)
            else:
                base = replicates(df, cases()[number], rng)
                fit = df.calib.fit(**given | {"solver": "newton", "n_jobs": 1}, replicates=base)
            rows += [(method, *found) for found in errors_of(df, fit)]
        if len(rows) == wanted * len(FIGURES):
            break
    return rows


def run(samples, folder, number):
    warnings.simplefilter("ignore", pdcalib.CalibWarning)
    case, kept = cases()[number], folder / f"estimates_{number}_{samples}.csv"
    if not kept.exists():
        estimates_of(number, samples).to_csv(kept, index=False)
    estimates = pd.read_csv(kept)
    wanted = {"linearised": max(samples // 16, 2), case["replicates"]: max(samples // 40, 2)}
    wanted.pop(None, None)
    rows = [row for method in wanted for row in standard_errors(number, method, wanted[method])]
    table = summary(pd.DataFrame(rows, columns=["method", "figure", "se", "warned"]), estimates)
    every = pd.MultiIndex.from_product([wanted, FIGURES], names=["method", "figure"])
    table = table.reindex(every).reset_index().assign(case=number, fitted=len(estimates), **case)
    table.assign(verdict=verdicts(table)).to_csv(folder / f"case_{number}.csv", index=False)
    return table


def summary(found, estimates):
    """`noise` is the simulation's own error of the log of the ratio."""
    grouped = found.assign(variance=found.se.astype(float) ** 2).groupby(["method", "figure"])
    table = pd.DataFrame({"runs": grouped.size(), "warned": grouped.warned.mean()})
    figure, variance = table.index.get_level_values("figure"), grouped.variance.mean()
    table["ratio"] = np.sqrt(variance / estimates.var()[figure].to_numpy())
    of_truth = (estimates.astype(float).kurt()[figure].to_numpy() + 2) / max(len(estimates), 1)
    table["noise"] = np.sqrt(grouped.variance.var() / variance**2 / table.runs + of_truth) / 2
    return table


def verdicts(table):
    """A figure gets by on a warning if most of its samples bring one."""
    slack = np.exp(2 * table.noise.astype(float).clip(upper=0.1))
    right = table.ratio.between(LOWEST / slack, HIGHEST * slack)
    choices = {"refused": ~(table.runs >= 2), "right": right, "warned": table.warned >= 0.5}
    return np.select(list(choices.values()), list(choices), "WRONG")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=250)
    parser.add_argument("--cases", type=int, nargs="+", default=range(len(cases())))
    parser.add_argument("--folder", type=Path)
    given = parser.parse_args()
    with TemporaryDirectory() as scratch, ProcessPoolExecutor() as pool:
        work = partial(run, given.samples, given.folder or Path(scratch))
        table = pd.concat(pool.map(work, given.cases), ignore_index=True)
    table["verdict"] = verdicts(table)
    print(f"{len(given.cases)} cases. Figures by verdict:")
    print(pd.crosstab(table.method, table.verdict, margins=True))
    print("Standard error over true spread:")
    print(table.groupby("method").ratio.describe(percentiles=[0.05, 0.5, 0.95]).round(2))
    print(f"A warning came with {table.warned.mean():.1%} of all standard errors.")
    print(table[table.verdict == "WRONG"].round(2).to_string())
