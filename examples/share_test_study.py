"""How often `compare` finds a difference between two shares that are the same, at the 5% level.

    python examples/share_test_study.py [--rounds 30] [--bases 10 25 ...]

With equal weights the rate is an exact sum over the possible samples. With unequal ones it is
simulated: each round draws 40 samples of every base, and compares all pairs of them.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import binom

import pdcalib  # noqa: F401

SHARES = [0.01, 0.02, 0.03, 0.05, 0.1, 0.2, 0.3, 0.5]


def findings(samples):
    """Whether each two samples differ. A sample is a frame of `yes` and `weight`."""
    df = pd.concat(samples, keys=range(len(samples)), names=["sample"]).reset_index()
    p = df.calib.compare("yes", stat="share", by="sample", weight="weight", interval="normal").p
    return (p < 0.05).to_numpy(), *(p.index.get_level_values(side) for side in (0, 1))


def exact_rate(bases, shares):
    """Each count that has any chance to speak of is one sample."""
    samples, chances, sides = [], [], []
    for side, (base, share) in enumerate(zip(bases, shares, strict=True)):
        low, high = binom.interval(1 - 1e-4, base, share)
        for hits in range(int(low), int(high) + 1):
            samples.append(pd.DataFrame({"yes": np.arange(base) < hits, "weight": 100.0}))
            chances.append(binom.pmf(hits, base, share))
            sides.append(side)
    found, first, second = findings(samples)
    chances, sides = np.array(chances), np.array(sides)
    return (found * chances[first] * chances[second])[sides[first] != sides[second]].sum()


def simulated_rates(bases, rounds, spread, share):
    """By pair of bases. The weights are lognormal, with this `spread` of their logarithms."""
    rng, base, rates = np.random.default_rng(0), np.repeat(bases, 40), []
    for _ in range(rounds):
        drawn = [
            {"yes": rng.random(n) < share, "weight": rng.lognormal(4, spread, n)} for n in base
        ]
        found, first, second = findings([pd.DataFrame(own) for own in drawn])
        rates.append(pd.Series(found).groupby([base[first], base[second]]).mean())
    return sum(rates) / rounds


def exact_rates(bases, share):
    pairs = [(one, other) for one in bases for other in bases if one <= other]
    return pd.Series({pair: exact_rate(pair, [share] * 2) for pair in pairs})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=30)
    parser.add_argument("--bases", type=int, nargs="+", default=[10, 25, 50, 100, 200, 1000])
    given = parser.parse_args()
    studies = {"equal": partial(exact_rates, given.bases)}
    for spread in (0.5, 1):
        studies[f"lognormal {spread}"] = partial(simulated_rates, given.bases, given.rounds, spread)
    with ProcessPoolExecutor() as pool:
        worst = {name: [own.max() for own in pool.map(s, SHARES)] for name, s in studies.items()}
    print("False findings in percent, for the worst pair of bases, by share and weights")
    print((100 * pd.DataFrame(worst, SHARES)).round(1))
    print(f"Power for 50% against 62% on bases of 200: {exact_rate([200] * 2, [0.5, 0.62]):.1%}")
