"""The population, the designs and the options of `fit` that the coverage study crosses."""

from functools import cache
from itertools import combinations, product

import numpy as np
import pandas as pd
from scipy import sparse

from pdcalib import Agree, Collapse, Factors, Means, Pool, Relax, SampleDesign, Shares, Totals

REMEDIES = {
    "none": "raise",
    "skip": "skip",
    "rescale": "rescale",
    "relax": "relax",
    "relative": Relax("relative"),
    "absolute": Relax("absolute"),
    "squared": Relax("squared"),
    "drop": "drop",
    "collapse": Collapse({"dwelling": ["boat", "flat", "house"]}),
    "pool": [Pool("country"), "drop"],
}
OPTIONS = {
    "remedy": list(REMEDIES),
    "margin": ["counts", "sums", "means", "shares", "missing", "factors", "agree"],
    "limits": ["none", "bounds", "weight_bounds", "trim", "recode", "bankier"],
    "extra": ["none", "scale", "person_weighted", "covariance", "vacant", "cyclic"],
    "distance": ["raking", "linear", "ml", "chi2", "logit"],
    "design": ["simple", "stratified", "clusters", "pps"],
    "firmness": ["exact", "soft", "range"],
    "areas": ["none", "separate", "linked"],
    "replicates": ["jackknife", "fay", "bootstrap"],
    "households": [False, True],
}
FIGURES = {
    "total": {"values": "income"},
    "mean": {"values": "rent", "stat": "mean"},
    "share": {"values": "car", "stat": "share"},
    "median": {"values": "income", "stat": "median"},
}
# Households in each of the two regions' samples, and the groups that replicates treat as PSUs.
SIZE, GROUPS = 480, 16
# How many normal errors the soft totals of a case may need.
ERRORS = 6


def allowed(case):
    """Whether `fit` takes these options together. Some may not be chosen yet."""
    distance, limits, extra = (case.get(name) for name in ("distance", "limits", "extra"))
    return not (
        (distance == "logit" and limits in ("recode", "bankier"))
        or (extra == "covariance" and distance not in (None, "linear"))
        or (extra == "covariance" and limits not in (None, "none", "recode"))
        or (extra == "cyclic" and distance in ("linear", "logit"))
        or (extra in ("person_weighted", "vacant") and case.get("households") is False)
        or (case.get("remedy") == "pool" and case.get("areas") == "none")
        or (case.get("margin") == "agree" and case.get("firmness") == "range")
    )


@cache
def cases():
    """A greedy covering: every two options that can go together are in some case."""
    rng = np.random.default_rng(0)
    missing = [
        ((first, one), (second, other))
        for first, second in combinations(OPTIONS, 2)
        for one, other in product(OPTIONS[first], OPTIONS[second])
        if allowed({first: one, second: other})
    ]
    found = []
    while missing:
        case, wanted = dict(missing[0]), {frozenset(pair) for pair in missing}
        for name in (name for name in OPTIONS if name not in case):
            values = [value for value in OPTIONS[name] if allowed(case | {name: value})]
            gains = [sum({(name, v), held} in wanted for held in case.items()) for v in values]
            case[name] = values[np.argmax(gains + rng.random(len(values)))]
        found.append({name: case[name] for name in OPTIONS})
        missing = [pair for pair in missing if not set(pair) <= case.items()]
    return found


@cache
def population(households):
    """16,000 households in 800 villages. With `households`, a row for each of their members."""
    rng = np.random.default_rng(0)
    village = np.repeat(np.arange(800), 20)
    count = len(village)
    df = pd.DataFrame({"hh": np.arange(count), "village": village, "region": village // 400})
    df["age"], df["owner"] = rng.integers(0, 3, count), rng.random(count) < 0.6
    df["rooms"] = rng.gamma(6, 0.7, count)
    df["dwelling"] = rng.choice(["boat", "flat", "house"], count, p=[0.003, 0.4, 0.597])
    df["reported_age"] = df.age.where(rng.random(count) > 0.1)
    wealth = rng.normal(0, 0.12, 800)[village] + 0.2 * df.age + 0.3 * df.owner + 0.1 * df.rooms
    df["income"] = np.exp(9.5 + wealth + rng.normal(0, 0.35, count))
    df["rent"] = 600 + 300 * wealth + rng.normal(0, 80, count)
    df["car"] = wealth + rng.normal(0, 0.4, count) > 0.9
    df["size"] = df.rooms**0.5 * rng.lognormal(0, 0.2, count)
    df["freedom"], df["empty"] = rng.uniform(0.5, 1.5, count), rng.random(count) < 0.05
    # The frame misses more of the young and of large homes, so calibration has work to do.
    df["listed"] = rng.random(count) < 0.86 + 0.06 * df.age - 0.045 * df.rooms
    if households:
        df = df.loc[df.index.repeat(np.where(df["empty"], 1, rng.integers(1, 4, count)))]
    return df.assign(country=0).reset_index(drop=True)


@cache
def _frames(households):
    """The listed households of each region, and where each one's rows begin."""
    df = population(households)
    heads = df.drop_duplicates("hh")
    starts = np.append(heads.index, len(df))
    return [own for _, own in heads[heads.listed].groupby("region")], starts


def _drawn(frame, design, rng):
    """Households, with their weights and PSUs."""
    if design == "clusters":
        villages = rng.choice(frame.village.unique(), 2 * GROUPS)
        rows = [np.flatnonzero(frame.village.to_numpy() == village) for village in villages]
        psu = np.arange(len(rows)).repeat([len(own) for own in rows])
        return np.concatenate(rows), np.full(len(psu), frame.village.nunique() / len(rows)), psu
    if design == "pps":
        chance = (frame["size"] / frame["size"].sum()).to_numpy()
        rows = rng.choice(len(frame), SIZE, p=chance)
        return rows, 1 / (SIZE * chance[rows]), np.arange(SIZE)
    rows = rng.choice(len(frame), SIZE, replace=design == "simple")
    return rows, np.full(SIZE, len(frame) / SIZE), np.arange(SIZE)


def draw(case, rng):
    """A sample and its design. Only "stratified" is without replacement."""
    frames, starts = _frames(case["households"])
    pieces = []
    for frame in frames:
        rows, weights, psu = _drawn(frame, case["design"], rng)
        own = {
            "hh": frame.hh.to_numpy()[rows],
            "d": weights / 0.75,
            "psu": psu,
            "listed": len(frame),
        }
        pieces.append(pd.DataFrame(own))
    homes = pd.concat(pieces, ignore_index=True)
    homes["survey"] = rng.integers(0, 2, len(homes))
    first, sizes = starts[homes.hh], np.diff(starts)[homes.hh]
    home = np.arange(len(homes)).repeat(sizes)
    rows = first[home] + np.arange(len(home)) - (sizes.cumsum() - sizes)[home]
    df = population(case["households"]).take(rows).reset_index(drop=True)
    df = df.assign(**{name: homes[name].to_numpy()[home] for name in homes} | {"hh": home})
    finite = {"population": "listed"} if case["design"] == "stratified" else {}
    return df, SampleDesign(strata="region", psu="psu", **finite)


def replicates(df, case, rng):
    """Of random groups of PSUs, to keep them few."""
    group = df.psu % GROUPS
    finite = {"population": df.listed * GROUPS / SIZE} if case["design"] == "stratified" else {}
    if case["design"] == "half":
        design = SampleDesign(psu="hh", population=2 * df.hh.nunique())
        return df.calib.replicates("bootstrap", design=design, weight="d", n=32, rng=rng)
    if case["replicates"] == "fay":
        finite = {name: groups * 2 / GROUPS for name, groups in finite.items()}
        design = SampleDesign(strata=["region", (group // 2).rename("pair")], psu=group, **finite)
        return df.calib.replicates("fay", design=design, weight="d")
    design = SampleDesign(strata="region", psu=group, **finite)
    if case["replicates"] == "jackknife":
        return df.calib.replicates("jkn", design=design, weight="d")
    return df.calib.replicates("bootstrap", design=design, weight="d", n=32, rng=rng)


@cache
def _known(households, vacant, *names):
    """The population's count of rows, and its total of rooms, by some columns."""
    df = population(households)
    grouped = df[~(df["empty"] & vacant)].groupby(list(names) or "country")
    found = grouped.size().astype(float), grouped.rooms.sum()
    return found if names else tuple(own.item() for own in found)


def _main_margin(case, known, errors):
    """By age. Soft values are off by `errors` times their standard errors."""
    kind, firmness = case["margin"], case["firmness"]
    if kind == "agree":
        return Agree("survey", on="age", se=100 if firmness == "soft" else None)
    local = ["region"] * (case["areas"] == "separate" and kind in ("counts", "sums", "means"))
    counts, rooms = known(*local, "age")
    make, values, more = {
        "counts": (Totals, counts, {}),
        "sums": (Totals, rooms, {"of": "rooms"}),
        "means": (Means, rooms / counts, {"of": "rooms"}),
        "shares": (Shares, counts / counts.sum(), {}),
        "missing": (Shares, counts / counts.sum(), {"missing": "keep"}),
        "factors": (Factors, pd.Series([1.09, 1.0, 0.93], pd.Index(range(3), name="age")), {}),
    }[kind]
    if kind == "missing":
        values = values.rename_axis("reported_age")
    if firmness != "soft":
        return make(values, **more, within=0.03 if firmness == "range" else None)
    se, errors = 0.025 * values, errors[: len(values)]
    if make is Shares:
        # As from a simple random sample of 3,000.
        se, steps = np.sqrt(values * (1 - values) / 3000), np.sqrt(values / 3000) * errors
        return make(values + steps - values * steps.sum(), **more, se=se)
    return make(values + se * errors, **more, se=se)


def _totals(case, errors):
    def known(*names):
        return _known(case["households"], case["extra"] == "vacant", *names)

    kind, remedy, local = case["margin"], case["remedy"], ["region"] * (case["areas"] != "none")
    count, rooms = known(*local)
    totals = [_main_margin(case, known, errors)]
    if kind != "factors":
        totals.insert(0, count)
    if kind not in ("sums", "means"):
        totals.append(Means(rooms / count, of="rooms"))
    if case["areas"] == "linked":
        totals.append(Totals(known("dwelling")[0][["flat"]], partial=True))
    if remedy in ("collapse", "pool"):
        # Some samples have no boat.
        dwellings = known(*local, "dwelling")[0]
        totals.append(Shares(dwellings, normalize=True) if kind == "factors" else dwellings)
    elif remedy not in ("none", "skip"):
        # These disagree with the count, in every sample.
        totals.append(1.03 * known(*local, "owner")[0])
    return totals


def arguments(case, df, errors):
    """Those of `fit`, but for the design and the replicates."""
    mean = 16_000 / (2 * SIZE)
    given = {"totals": _totals(case, errors), "weight": "d", "distance": case["distance"]}
    given["on_infeasible"] = REMEDIES[case["remedy"]]
    if case["areas"] != "none":
        given["by"] = "region"
    if case["households"]:
        given["household"] = "hh"
        if case["margin"] != "factors":
            given["household_totals"] = 16_000
    if case["distance"] == "logit":
        given["bounds"] = (0.3, 3)
    wide = 0.25 * (case["design"] == "pps")
    given |= {
        "none": {},
        "bounds": {"bounds": (0.72, 1.35)},
        "weight_bounds": {"weight_bounds": (0.7 * mean * (1 - wide), (1.35 + wide) * mean)},
        "trim": {"trim": (0.7 * (1 - wide), 1.35 + wide)},
        "recode": {"bounds": (0.8, 1.25), "bounding": "recode"},
        "bankier": {"bounds": (0.6, 1.6), "bounding": "bankier"},
    }[case["limits"]]
    if case["extra"] == "covariance":
        # Each household is tied to its neighbour in the same region.
        homes = df.drop_duplicates("hh")
        root, region = np.sqrt(homes.d.to_numpy()), homes.region.to_numpy()
        ties = 0.3 * root[1:] * root[:-1] * (region[1:] == region[:-1])
        given["covariance"] = sparse.diags_array([ties, root**2, ties], offsets=[-1, 0, 1])
    return given | {
        "scale": {"scale": "freedom"},
        "person_weighted": {"person_weighted": True},
        "vacant": {"vacant": "empty"},
        "cyclic": {"solver": "cyclic"},
    }.get(case["extra"], {})


def job(case, rng):
    """A sample, its design, and the arguments of `fit`."""
    df, design = draw(case, rng)
    return df, design, arguments(case, df, rng.standard_normal(ERRORS))
