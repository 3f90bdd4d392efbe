"""Replicates get the weights of a fit of their own, and mostly without one."""

import numpy as np
import pandas as pd
import pytest
from oracles import random_survey, sums

from pdcalib import CalibWarning, Relax, Replicates, Shares, Totals
from pdcalib.fitting.fitter import Fitter

pytestmark = pytest.mark.filterwarnings("ignore::pdcalib.CalibWarning")

DF = random_survey(1, 400, 3)
HEADS = DF.drop_duplicates("hh")
AGES, SEXES = (sums(DF, DF.true, ["area", name]) for name in ("age", "sex"))
COUNTS = sums(HEADS, HEADS.true, ["area"])
ONE_OFF = SEXES * np.where(SEXES.index.get_level_values("area") == 1, 1.05, 1)
MEAN = COUNTS.sum() / len(HEADS)
# Totals, options, and whether every replicate can do without a fit of its own.
CASES = {
    "soft": (Totals(AGES, se=0.02 * AGES), {}, True),
    "soft, on another scale": (Totals(50 * AGES, se=AGES), {"household_totals": None}, True),
    "weight bounds": (
        AGES,
        {"weight_bounds": (0.4 * MEAN, 1.9 * MEAN), "on_infeasible": "skip"},
        True,
    ),
    "trim": (AGES, {"trim": (0.4, 1.9)}, True),
    "trim without a count": (AGES, {"trim": (0.4, 1.9), "household_totals": None}, True),
    "column bounds": (AGES, {"bounds": (0.3, 2 + DF.hh % 3)}, True),
    "missing": (Shares({"kept": {0: 0.4, 1: 0.6}}, missing="keep"), {"household": None}, True),
    "rescale": ([AGES, ONE_OFF], {"on_infeasible": "rescale"}, True),
    "relax": ([AGES, ONE_OFF], {"on_infeasible": "relax"}, True),
    "Relax": ([AGES, ONE_OFF], {"on_infeasible": Relax("absolute")}, False),
    "relax within bounds": ([AGES, ONE_OFF], {"on_infeasible": "relax", "bounds": (0.2, 5)}, False),
    "drop": ([AGES, ONE_OFF], {"on_infeasible": "drop"}, False),
    "skip": ([AGES, ONE_OFF], {"on_infeasible": "skip"}, False),
    "ranges": (Totals(AGES, within=0.01), {}, False),
}


def own_fit(df, totals, base, given):
    """A unit's limits scale with its factor. For trimming, its copies are written out."""
    copies = base / df.d
    if "weight_bounds" in given:
        limits = [end * copies.replace(0, 1) for end in given["weight_bounds"]]
        return df.calib.rake(totals, weight=base, **given | {"weight_bounds": limits})
    if "trim" in given:
        halves = df.loc[df.index.repeat((2 * copies).round().astype(int))]
        halves = halves.assign(copy=halves.groupby(level=0).cumcount().to_numpy(), d=halves.d / 2)
        weights = halves.calib.rake(totals, weight="d", **given | {"household": ["hh", "copy"]})
        return weights.groupby(level=0).sum().reindex(df.index, fill_value=0)
    # Soft totals are weighed against the whole sample, so the omitted units must still count.
    soft = getattr(totals, "se", None) is not None
    return df.calib.rake(totals, weight=base + 1e-12 * soft, **given)


@pytest.mark.parametrize("factors", [(0.5, 1.5), (0, 2)])
@pytest.mark.parametrize("name", CASES)
def test_each_replicate_gets_its_own_fit(name, factors, monkeypatch):
    totals, options, is_warm = CASES[name]
    df = DF.assign(kept=(DF.hh % 3).where(lambda c: c < 2))
    drawn = np.random.default_rng(0).choice(factors, (DF.hh.max() + 1, 6))
    bases = pd.DataFrame(drawn[DF.hh] * DF.d.to_numpy()[:, None])
    given = {"household": "hh", "household_totals": COUNTS, "by": "area"} | options
    expected = [own_fit(df, totals, bases[column], given) for column in bases]
    fits, fit = [], Fitter.fit
    monkeypatch.setattr(Fitter, "fit", lambda *a, **k: fits.append(1) or fit(*a, **k))
    replicates = Replicates(bases, "fay", rho=factors[0])
    found = df.calib.fit(totals, weight="d", replicates=replicates, **given).replicates.weights
    np.testing.assert_allclose(found, np.column_stack(expected), rtol=1e-6, atol=1e-7)
    if is_warm and factors[0]:
        assert len(fits) == 1


def test_a_replicate_that_revives_a_unit_gets_its_own_repair():
    df = pd.DataFrame({"k": list("aabb"), "d": [1.0, 1, 0, 0]})
    bases = pd.DataFrame({"r1": [1.0, 1, 1, 1], "r2": [2.0, 1, 0, 0]})
    given = {"totals": {"k": {"a": 4, "b": 6}}, "on_infeasible": "relax"}
    fit = df.calib.fit(**given, weight="d", replicates=Replicates(bases, "bootstrap"))
    np.testing.assert_allclose(fit.replicates.weights["r1"], [2, 2, 3, 3])


@pytest.mark.parametrize("limit", [{"trim": (0.5, 1.5)}, {"weight_bounds": (70, 130)}], ids=str)
@pytest.mark.parametrize("method", ["jkn", "fay", "bootstrap"])
def test_a_limit_that_no_weight_touches_changes_no_replicate(method, limit):
    df = pd.DataFrame(
        {"d": np.random.default_rng(0).uniform(90, 110, 600), "psu": np.arange(600) // 10}
    )
    base = df.calib.replicates(method, weight="d", strata=df.psu // 2, psu="psu")
    free, limited = (
        df.calib.fit(60_000, weight="d", replicates=base, **own) for own in ({}, limit)
    )
    np.testing.assert_allclose(limited.replicates.weights, free.replicates.weights, rtol=1e-7)


def test_limits_within_apply_bring_a_warning():
    base = DF.calib.replicates("jk1", weight="d", psu=DF.hh % 3)
    with pytest.warns(CalibWarning, match="do not scale"):
        base.apply(lambda weight: DF.calib.rake(20_000, weight=weight, trim=(0.1, 9)))
