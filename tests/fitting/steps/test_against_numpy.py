"""Chains of steps, against the same steps written out in numpy for each area by itself."""

import numpy as np
import pandas as pd
import pytest
from oracles import dummies, gls, nudged_se, random_survey

from pdcalib import Calibrate, Eligibility, Nonresponse, Replicates, SampleDesign, Subsample, Trim
from pdcalib.variance.taylor import linearisation

COUNTS = pd.Series([1900.0, 1500.0], pd.Index(["own", "rent"], name="tenure"))


def fielded(areas, households):
    """The frame, and a row for each of its units. What was not asked is blank."""
    df, rng = random_survey(1, 300, areas), np.random.default_rng(2)
    df = df if households else df.drop_duplicates("hh")
    count = df.hh.max() + 1

    def draw(chance):
        return rng.random(count)[df.hh] < chance

    df = df.assign(psu=df.hh % 10, rooms=rng.gamma(5, 1, count)[df.hh], kind=df.hh % 3)
    df["resolved"], df["in_scope"] = draw(0.9), draw(0.9)
    df["responded"] = draw(1 / (1 + np.exp(0.8 - 0.3 * df.rooms)))
    df["chance"] = 0.4 + 0.2 * df.kind
    df["selected"] = draw(df.chance)
    df["y"] = df.rooms + 2 * (df.tenure == "own") + rng.normal(size=count)[df.hh]
    return df, df.drop_duplicates("hh").assign(size=df.groupby("hh").size().to_numpy())


def in_cells(weights, counted, kept, cell, among=True):
    x = dummies(cell) * np.broadcast_to(among, len(kept))[:, None]
    return np.where(among, weights * kept * (x @ (counted @ x / ((counted * kept) @ x))), weights)


def propensities(homes, counted):
    x = np.column_stack([dummies(homes.kind), homes.rooms])
    beta = np.zeros(4)
    for _ in range(20):
        p = 1 / (1 + np.exp(-x @ beta))
        score = x.T @ (counted * (homes.responded.to_numpy() - p))
        beta += np.linalg.solve(x.T @ (x * (counted * p * (1 - p))[:, None]), score)
    return p


def trimmed(weights, copies, lower, upper):
    each, free = weights / np.where(copies > 0, copies, 1), weights > 0
    while (outside := free & ((each < lower) | (each > upper))).any():
        each[outside], free = each[outside].clip(lower, upper), free & ~outside
        each[free] += (weights.sum() - each @ copies) / copies[free].sum()
    return each * copies


def by_hand(name, homes, history, copies):
    """`history` has the weights before each step so far."""
    w, live = history[-1], copies * (history[-1] != 0)
    flags = {name: homes[name].to_numpy() for name in ("resolved", "responded", "selected")}
    if name == "eligibility":
        return in_cells(w, w, flags["resolved"], homes.kind)
    if name == "cells":
        return in_cells(w, w, flags["responded"], homes.tenure, homes.in_scope.to_numpy())
    if name == "rates":
        return in_cells(w, live, flags["responded"], homes.tenure)
    if name in ("model", "unweighted model"):
        return w * flags["responded"] / propensities(homes, w if name == "model" else live)
    if name == "strata":
        return in_cells(w, live, flags["selected"], homes.kind)
    if name == "poisson":
        return w * flags["selected"] / homes.chance.to_numpy()
    if name == "trim":
        return trimmed(w, copies, 6, 30)
    x = dummies(homes.tenure)
    if name == "totals":
        return gls(x, w, COUNTS.to_numpy())
    x = np.column_stack([x, homes.rooms]) * homes["size"].to_numpy()[:, None]
    dropping = max(
        i for i in range(len(history) - 1) if (history[i + 1][history[i] > 0] == 0).any()
    )
    return gls(x, w, history[dropping] @ x)


def step(name, areas):
    totals = pd.concat(dict.fromkeys(range(areas), COUNTS), names=["area"])
    return {
        "eligibility": Eligibility("resolved", cells="kind"),
        "cells": Nonresponse("responded", cells="tenure", among="in_scope"),
        "rates": Nonresponse("responded", cells="tenure", weighted=False),
        "model": Nonresponse("responded", predictors=["kind", "rooms"]),
        "unweighted model": Nonresponse("responded", predictors=["kind", "rooms"], weighted=False),
        "strata": Subsample("selected", strata="kind"),
        "poisson": Subsample("selected", probability="chance"),
        "trim": Trim(6, 30),
        "totals": Calibrate(household_totals=totals, distance="linear"),
        "sample": Calibrate(classes="tenure", sums="rooms", distance="linear"),
    }[name]


CHAINS = [
    ["eligibility", "cells", "totals", "trim"],
    ["model", "trim", "sample"],
    ["totals", "unweighted model", "poisson"],
    ["rates", "strata", "sample", "totals"],
    ["eligibility", "poisson", "model", "sample"],
]


@pytest.mark.parametrize(("areas", "households"), [(1, False), (2, True)])
@pytest.mark.parametrize("chain", CHAINS, ids="-".join)
def test_weights_replicates_and_derivatives(chain, areas, households, monkeypatch):
    df, homes = fielded(areas, households)

    def weights(copies):
        found = []
        for _, own in homes.groupby("area"):
            history = [(own.d * copies[own.index]).to_numpy()]
            for name in chain:
                history.append(by_hand(name, own, history, copies[own.index].to_numpy()))
            found.append(np.column_stack(history[1:]))
        return np.vstack(found)

    def shares(copies):
        sums = (weights(copies)[:, -1] * homes.y * homes["size"]).groupby(homes.kind).sum()
        return sums / sums.sum()

    given = {"weight": "d", "by": "area", "household": "hh" if households else None, "tol": 1e-12}
    given["steps"] = [step(name, areas) for name in chain]
    fit = df.calib.fit(**given, design=SampleDesign(psu="psu"), replicates="jk1")
    np.testing.assert_allclose(fit.step_weights.loc[homes.index], weights(1.0 + 0 * homes.d), 1e-8)
    for psu in (0, 7):
        expected = weights((homes.psu != psu) * 10 / 9)[:, -1]
        np.testing.assert_allclose(
            fit.replicates.weights.loc[homes.index].iloc[:, psu], expected, 1e-8
        )
    blanked, expected = (
        df.assign(y=df.y.where(fit.weights != 0)),
        nudged_se(homes.psu, shares, 1e-6),
    )
    for expanded in (False, True):
        monkeypatch.setattr(linearisation, "_worth_expanding", lambda *_, to=expanded: to)
        asked = {"stat": "share", "by": "kind", "interval": "t"}
        found = blanked.calib.estimate("y", **asked, weight=fit, design=SampleDesign(psu="psu"))
        np.testing.assert_allclose(found.se, expected, rtol=1e-4)


@pytest.mark.parametrize("limits", [{"weight_bounds": (None, 22)}, {"trim": (0.4, 1.8)}])
def test_limits_after_nonresponse_scale_with_the_replicate_factor_alone(limits):
    df, _ = fielded(1, False)
    base = df.calib.replicates("bootstrap", weight="d", psu="psu", n=4, rng=0)
    fit = df.calib.fit(
        COUNTS * 0.8, weight="d", steps=[step("rates", 1)], replicates=base, **limits
    )
    for name, weights in fit.replicates.weights.items():
        copies = (base.weights[name] / df.d)[weights > 0]
        most = 22 if "weight_bounds" in limits else 1.8 * weights.sum() / copies.sum()
        assert (weights / copies).max() == pytest.approx(most)


def test_quantiles_as_limits():
    df, _ = fielded(2, False)
    df = df.assign(y=df.y + df.d)
    given = {"weight": "d", "by": "area", "steps": [Trim(quantiles=(0.1, 0.8))]}
    copies = pd.DataFrame(np.random.default_rng(0).poisson(1, (len(df), 1000)), df.index)
    fit = df.calib.fit(**given, replicates=Replicates(copies.mul(df.d, axis=0), "bootstrap"))
    for found, counts in [(fit.weights, 1 + 0 * df.psu), (fit.replicates.weights[0], copies[0])]:
        for _, own in df.assign(copies=counts).groupby("area"):
            limits = np.quantile(own.d.repeat(own.copies), [0.1, 0.8])
            expected = trimmed((own.d * own.copies).to_numpy(), own.copies.to_numpy(), *limits)
            np.testing.assert_allclose(found[own.index], expected)
    resampled = df.calib.estimate("y", stat="mean", weight=fit).se.item()
    linearised = df.calib.estimate("y", stat="mean", weight=fit, design=SampleDesign()).se.item()
    assert linearised == pytest.approx(resampled, rel=0.07)
