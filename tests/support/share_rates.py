"""How often `compare` finds a difference between two shares, at the 5% level."""

import numpy as np
import pandas as pd
from scipy.stats import binom

import pdcalib  # noqa: F401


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
