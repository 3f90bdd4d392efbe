"""Generated problems, each judged by HiGHS. The tests run a few hundred; this runs many.

    python tests/trials.py [problems]

A call fits 30 problems at once, each an area or three linked areas. Weights count as right if they
meet their totals and bounds, and no feasible direction lowers the objective.
"""

import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import linprog

import pdcalib
from pdcalib import Relax, Totals

PER_CALL = 30
GRADIENTS = {
    "raking": np.log,
    "linear": lambda g: g - 1,
    "ml": lambda g: 1 - 1 / g,
    "chi2": lambda g: (1 - g**-2.0) / 2,
}
REMEDIES = ["skip", "skip", "relax", Relax("absolute"), Relax("relative"), Relax("squared")]


@dataclass
class Trial:
    """`margins` are (columns, amount, kind), the count first. Kinds: exact, soft and range."""

    df: pd.DataFrame
    margins: list
    targets: list
    options: dict
    cv: float
    within: float

    def totals(self):
        extras = {"exact": lambda t: {}, "soft": lambda t: {"se": self.cv * t.abs()}}
        extras["range"] = lambda t: {"within": self.within}
        return [
            Totals(t, of=amount, **extras[kind](t))
            for (_, amount, kind), t in zip(self.margins, self.targets, strict=True)
        ]


def generate(seed):
    rng = np.random.default_rng(seed)
    distance = rng.choice([*GRADIENTS, "logit"])
    bounds = [None, None, (0.5, 2), (0.3, 3), (0, 4)][rng.integers(2 * (distance == "logit"), 5)]
    linked, kind = rng.random() < 0.3, rng.choice(["exact", "soft", "range"], p=[0.6, 0.2, 0.2])
    sizes = rng.integers(3, 30, PER_CALL * (3 if linked else 1))
    area = np.repeat(np.arange(len(sizes)), sizes)
    problem, count = area // (3 if linked else 1), len(area)

    def each(values):
        return np.asarray(values)[problem]

    df = pd.DataFrame({"problem": problem, "area": area, "c": rng.integers(0, 3, count)})
    df["d"] = rng.lognormal(0, 0.8, count) * each(10 ** rng.uniform(0, 3, PER_CALL))
    for name in ("x", "y", "z"):
        signs = np.where(rng.random(count) < rng.choice([0, 0, 0.1]), -1, 1)
        size = each(10 ** rng.uniform(0, 9, PER_CALL)) * rng.lognormal(0, 1, count)
        df[name] = signs * size * (rng.random(count) < rng.choice([0.3, 0.8, 1]))
    spread = 0.15 if kind == "soft" else each(rng.choice([0.2, 0.6, 2], PER_CALL))
    true = rng.lognormal(0, spread, count) * (rng.random(count) > 0.1 * (kind != "soft"))
    true = df.d * np.clip(true, *(bounds or (0, None)))
    wider = ["problem"] if linked else ["area"]
    margins = [(["area"], None, "exact"), ([*wider, "c"], None, kind), (["area"], "x", "exact")]
    margins += [(wider, "y", kind), (wider, "z", "exact")][: rng.integers(3)]
    noise, targets = rng.choice([0, 0, 0.02, 0.3], PER_CALL), []
    for columns, amount, _ in margins:
        groups = [df[name] for name in columns]
        exact = (true * (df[amount] if amount else 1)).groupby(groups).sum()
        own = noise[df.problem.groupby(groups).first()] * (len(targets) > 0 or kind != "soft")
        targets.append(exact * rng.lognormal(0, own))
    if seed % 10 == 9:
        # Sums that barely disagree, as after rounding.
        slip = rng.choice([-1, 1], PER_CALL) * 10 ** rng.uniform(-6.5, -3.5, PER_CALL)
        targets[1] *= 1 + slip[df.problem.groupby([df[c] for c in margins[1][0]]).first()]
    options = {"weight": "d", "by": "area", "distance": distance, "bounds": bounds}
    options["on_infeasible"] = REMEDIES[rng.integers(len(REMEDIES))]
    cv, within = 10 ** rng.uniform(-6, -1), rng.choice([0.01, 0.1])
    return Trial(df, margins, targets, options, cv, within)


class System:
    """One problem, with factors as the unknowns and every row scaled to about 1."""

    def __init__(self, trial, rows, sums):
        self.trial, self.d = trial, rows.d.to_numpy()
        parts = []
        for position, (columns, amount, kind) in enumerate(trial.margins):
            keys = list(zip(*(rows[name] for name in columns), strict=True))
            values = self.d * (rows[amount].to_numpy() if amount else 1)
            for key in sorted(set(keys)):
                parts.append(
                    ([k == key for k in keys] * values, sums[position][key], position, kind)
                )
        matrix, targets, self.margin, kinds = map(np.array, zip(*parts, strict=True))
        self.size = np.maximum(np.abs(targets), np.abs(matrix).sum(axis=1))
        self.size[self.size == 0] = 1
        self.matrix, self.targets = matrix / self.size[:, None], targets / self.size
        self.soft = (kinds == "soft") & (targets != 0)
        self.room = (kinds == "range") * trial.within * np.abs(self.targets)
        linear = trial.options["distance"] == "linear"
        low, high = trial.options["bounds"] or (-np.inf if linear else 0, np.inf)
        self.low, self.high = np.full(len(self.d), float(low)), np.full(len(self.d), float(high))
        # A class whose total is 0 may not be met by weights that cancel.
        one_signed = (self.matrix >= 0).all(axis=1) | (self.matrix <= 0).all(axis=1)
        emptied = (self.matrix[(targets == 0) & one_signed] != 0).any(axis=0)
        self.low[emptied] = np.maximum(self.low[emptied], 0)

    def misses(self, factors):
        excess = self.matrix @ factors - self.targets
        return (excess - np.clip(excess, -self.room, self.room)) * ~self.soft

    def minimise(self, of_factors, of_misses, limits=(), box=None):
        """The least of a linear objective, with (costs of misses, most) as further limits."""
        count, eye = len(self.targets), np.eye(len(self.targets))
        low, high = box or (self.low, self.high)
        room = np.where(self.soft, np.inf, self.room)
        padding = np.zeros(len(self.d) + count)
        return linprog(
            np.r_[of_factors + padding[:-count], padding[-count:], of_misses, of_misses],
            A_eq=np.hstack([self.matrix, eye, eye, -eye]),
            b_eq=self.targets,
            A_ub=[np.r_[padding, cost, cost] for cost, _ in limits] or None,
            b_ub=[most for _, most in limits] or None,
            bounds=np.c_[
                np.r_[low, -room, np.zeros(2 * count)],
                np.r_[high, room, np.full(2 * count, np.inf)],
            ],
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )

    def tiers(self):
        """The cost of each total's miss, tier by tier, the dearest at 1."""
        remedy, hard = self.trial.options["on_infeasible"], ~self.soft
        cost, groups = self.size, [self.margin == m for m in np.unique(self.margin)]
        if remedy != "relax":
            groups = [self.margin == 0, self.margin > 0]
        if remedy in (Relax("relative"), Relax("squared")):
            cost = 1 / np.where(self.targets == 0, 1, np.abs(self.targets))
        return [cost * (g & hard) / cost[g & hard].max() for g in groups if (g & hard).any()]

    def gradient(self, factors):
        name = self.trial.options["distance"]
        if name == "logit":
            low, high = self.trial.options["bounds"]
            odds = (factors - low) * (high - 1) / ((high - factors) * (1 - low))
            own = np.log(odds) * (1 - low) * (high - 1) / (high - low)
        else:
            own = GRADIENTS[name](factors)
        counts = self.margin == 0
        counts |= (self.margin == 1) & ~self.soft & self.soft.any()
        growth = (self.targets * self.size)[counts].sum() / (self.matrix.sum(axis=1) * self.size)[
            counts
        ].sum()
        error = np.where(self.soft, self.trial.cv * np.abs(self.targets), np.inf)
        pull = self.d.mean() * growth * (self.matrix @ factors - self.targets) / error**2
        # Rounding in a miss, divided by a tiny variance, is all the noise that there is.
        noise = 1e-9 * self.d.mean() * (error**-2.0).sum()
        # The judge's own leeway of 1e-11 is worth a lot where a tiny factor has a huge gradient.
        noise += 1e-10 * np.abs(self.d * own)[np.isfinite(own)].sum()
        return self.d * own + pull @ self.matrix, noise


def judge(system, factors, status):
    """ "right", "too close to call", or what is wrong."""
    ones, skipping = np.ones(len(system.targets)), system.trial.options["on_infeasible"] == "skip"
    least = system.minimise(0, ones)
    if least.status or 1e-12 < least.fun < 1e-7:
        return "too close to call"
    if (least.fun > 1e-7) != (status in ("skipped", "repaired")):
        return "wrong verdict"
    if least.fun > 1e-7 and skipping:
        return "right"
    if (factors < system.low - 1e-12).any() or (factors > system.high + 1e-12).any():
        return "wrong weights: bounds"
    misses, limits = np.abs(system.misses(factors)), []
    if least.fun <= 1e-7:
        if (misses > 1e-9 * np.maximum(np.abs(system.matrix) @ np.abs(factors), 1)).any():
            return "wrong weights: totals"
        return judge_distance(system, factors, [(ones, 1e-12)])
    # With nearly dependent totals, a miss of rounding size would buy a lot of room.
    allowed = np.where(misses > 2e-9, misses, 0)
    for cost in system.tiers():
        if system.trial.options["on_infeasible"] == Relax("squared"):
            slope = cost**2 * misses
            best = system.minimise(0, slope, limits) if not misses @ cost**2 < 1e-7 else None
            # At the least sum of squares, nothing lowers the misses as its slope weighs them.
            if best is not None and not best.status and best.fun < slope @ misses - 1e-6:
                return "wrong weights: squared misses"
            limits += [
                (row, miss + 1e-11)
                for row, miss in zip(np.diag(ones)[cost > 0], allowed[cost > 0], strict=True)
            ]
            continue
        best = system.minimise(0, cost, limits)
        if not best.status and cost @ misses > best.fun + 1e-6 * (1 + best.fun):
            return "wrong weights: misses"
        limits.append((cost, cost @ allowed + 1e-12))
        # HiGHS would trade these for nothing, as their costs lie below its tolerance.
        faint = (cost > 0) & (cost[cost > 0].min() < 1e-5)
        limits += zip(np.diag(ones)[faint], allowed[faint] + 1e-11, strict=True)
    return judge_distance(system, factors, limits)


def judge_distance(system, factors, limits):
    with np.errstate(all="ignore"):
        gradient, noise = system.gradient(factors)
    natural = system.trial.options["bounds"] if system.trial.options["distance"] == "logit" else ()
    reach = np.abs(factors) + (system.trial.options["distance"] == "linear")
    reach = 0.1 * np.min([reach, *(np.abs(factors - end) for end in natural)], axis=0)
    stuck = ~np.isfinite(gradient)
    # A tight soft total may press a weight below the smallest float.
    exact = system.trial.options["on_infeasible"] == "skip" and not system.soft.any()
    if exact and (stuck & (factors == 0)).any():
        most = system.minimise(-1.0 * (factors == 0), np.zeros(len(system.targets)), limits)
        if not most.status and -most.fun > 1e-5:
            return "wrong weights: needless zero"
    gradient[stuck], reach[stuck] = 0, 0
    scale = np.abs(gradient) @ reach + system.d.sum()
    box = np.maximum(factors - reach, system.low), np.minimum(factors + reach, system.high)
    best = system.minimise(gradient / scale, np.zeros(len(system.targets)), limits, box)
    if not best.status and best.fun < gradient @ factors / scale - 1e-5 - noise / scale:
        return "wrong weights: not the closest"
    return "right"


def run(seed):
    """What became of each problem of one call."""
    trial = generate(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pdcalib.CalibWarning)
        try:
            fit = trial.df.calib.fit(trial.totals(), **trial.options, n_jobs=1)
        except pdcalib.CalibError as error:
            return [type(error).__name__] * PER_CALL
    df = trial.df.assign(factor=fit.factors, status=trial.df.area.map(fit.areas.status))
    sums = [{k if isinstance(k, tuple) else (k,): v for k, v in t.items()} for t in trial.targets]
    verdicts = []
    for _, rows in df.groupby("problem"):
        status = next((s for s in ("skipped", "repaired") if (rows.status == s).any()), "ok")
        verdicts.append(judge(System(trial, rows, sums), rows.factor.to_numpy(), status))
    return verdicts


if __name__ == "__main__":
    problems = int(sys.argv[1]) if sys.argv[1:] else 100_000
    counts = Counter()
    with ProcessPoolExecutor() as pool:
        for seed, verdicts in enumerate(
            pool.map(run, range(-(-problems // PER_CALL)), chunksize=4)
        ):
            counts.update(verdicts)
            if seed % 200 == 199:
                print(dict(counts), flush=True)
            if faults := {
                v: verdicts.index(v) for v in verdicts if v not in ("right", "too close to call")
            }:
                print(f"seed {seed}: {faults}", flush=True)
    print(dict(counts))
