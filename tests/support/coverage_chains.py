"""The cases of the coverage study that have steps, or totals from a reference survey."""

from functools import cache
from itertools import cycle

import numpy as np
from coverage_cases import OPTIONS, draw, population

from pdcalib import Calibrate, Eligibility, Nonresponse, SampleDesign, Shares, Subsample, Trim

MODEL = ["age", "rooms", "owner"]
STEPS = {
    "eligibility": [Eligibility("resolved", cells="owner")],
    "cells": [Nonresponse("responded", cells=["age", "owner"], among="in_scope")],
    "rates": [Nonresponse("responded", cells="age", weighted=False)],
    "joined": [Nonresponse("responded", cells=["age", "band"], min_count=15, max_factor=2.2)],
    "model": [Nonresponse("responded", predictors=MODEL)],
    "unweighted model": [Nonresponse("responded", predictors=MODEL, weighted=False)],
    "classes": [Nonresponse("responded", predictors=MODEL, classes=5)],
    "strata": [Subsample("selected", strata="age")],
    "poisson": [Subsample("tossed", probability="chance")],
    "sample": [Subsample("selected", strata="age"), Calibrate(classes="owner", sums="rooms")],
    "trim": [Nonresponse("responded", predictors=MODEL), Trim(upper=45)],
    "quantiles": [Nonresponse("responded", predictors=MODEL), Trim(quantiles=(0.05, 0.9))],
}
STEPS["chain"] = [*STEPS["eligibility"], *STEPS["model"], *STEPS["sample"]]
CENSUS = 960


@cache
def cases():
    """Each step under two designs. Then censuses, samples of a half, and reference surveys."""
    kinds = [(name, None) for name in STEPS for _ in range(2)] + [("chain", None)] * 2
    kinds += [(name, "census") for name in ("cells", "model", "sample", "chain")]
    kinds += [(name, "half") for name in ("cells", "model", "chain")]
    kinds += [(name, None) for name in ("reference", "reference", "reference and model")]
    designs, methods = cycle(OPTIONS["design"]), cycle(OPTIONS["replicates"])
    return [
        {
            "steps": name,
            "design": design or next(designs),
            "replicates": {"census": None, "half": "bootstrap"}.get(design, next(methods)),
            "households": number % 3 == 1,
            "areas": "separate" if number % 5 == 2 else "none",
        }
        for number, (name, design) in enumerate(kinds)
    ]


def _from_small_population(case, rng):
    df = population(case["households"])
    count = CENSUS * (1 + (case["design"] == "half"))
    homes = np.concatenate([np.arange(count // 2), 8000 + np.arange(count // 2)])
    df = df[df.hh.isin(rng.choice(homes, CENSUS, replace=False))]
    df = df.assign(hh=df.hh.factorize()[0], d=count / CENSUS).reset_index(drop=True)
    return df.assign(psu=df.hh), SampleDesign(psu="hh", population=count)


def _fielded(df, rng):
    """Who answers, and who is asked again. The young in small homes answer least."""
    homes = df.drop_duplicates("hh").set_index("hh")

    def happens(chance):
        return rng.random(len(homes)) < chance

    chance = 0.4 + 0.15 * homes.age
    drawn = {
        "resolved": happens(0.85 + 0.1 * homes.owner),
        "responded": happens(1 / (1 + np.exp(0.7 - 0.4 * homes.age - 0.2 * homes.rooms))),
        "tossed": happens(chance),
        "selected": homes.assign(u=rng.random(len(homes))).groupby("age").u.rank(pct=True)
        <= chance,
        "chance": chance,
    }
    added = {name: own[df.hh].to_numpy() for name, own in drawn.items()}
    return df.assign(**added, in_scope=~df["empty"], band=df.rooms.clip(1, 8).astype(int))


def job(case, rng):
    """A sample, its design, and the arguments of `fit`."""
    small = case["design"] in ("census", "half")
    df, design = _from_small_population(case, rng) if small else draw(case, rng)
    name, by = case["steps"], "region" if case["areas"] == "separate" else None
    given = {"weight": "d", "by": by, "household": "hh" if case["households"] else None}
    given["steps"] = STEPS.get(name.removeprefix("reference and "))
    if name == "chain":
        ages = Shares(population(case["households"]).groupby("age").size(), normalize=True)
        given["steps"] = [*given["steps"], Calibrate(ages), Trim(quantiles=(None, 0.95))]
    if name.startswith("reference"):
        # It is a third the size of the sample.
        reference, drawn = draw(case | {"design": "simple"}, rng)
        reference = reference[reference.psu % 3 == 0].assign(d=lambda own: 3 * own.d)
        options = {"means": "rooms", "weight": "d", "by": by, "design": drawn}
        given["totals"] = reference.calib.totals(["age", "owner"], **options)
    return _fielded(df, rng), design, given
