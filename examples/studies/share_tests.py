"""How often `compare` finds a difference between two shares that are the same, at the 5% level.

    python examples/studies/share_tests.py [--rounds 30] [--bases 10 25 ...]

With equal weights the rate is an exact sum over the possible samples. With unequal ones it is
simulated: each round draws 40 samples of every base, and compares all pairs of them.
"""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import pandas as pd

# The tests check the same cases.
sys.path.append(str(Path(__file__).parents[2] / "tests/support"))
from share_rates import exact_rate, simulated_rates

SHARES = [0.01, 0.02, 0.03, 0.05, 0.1, 0.2, 0.3, 0.5]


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
