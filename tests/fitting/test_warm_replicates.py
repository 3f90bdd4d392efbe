"""Replicates get the weights of a fit of their own, and mostly without one."""

import numpy as np
import pandas as pd
import pytest
from oracles import random_survey, sums

from pdcalib import Relax, Replicates, Shares, Totals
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


@pytest.mark.parametrize("factors", [(0.5, 1.5), (0, 2)])
@pytest.mark.parametrize("name", CASES)
def test_each_replicate_gets_its_own_fit(name, factors, monkeypatch):
    totals, options, is_warm = CASES[name]
    df = DF.assign(kept=(DF.hh % 3).where(lambda c: c < 2))
    drawn = np.random.default_rng(0).choice(factors, (DF.hh.max() + 1, 6))
    bases = pd.DataFrame(drawn[DF.hh] * DF.d.to_numpy()[:, None])
    given = {"household": "hh", "household_totals": COUNTS, "by": "area"} | options
    expected = [df.calib.rake(totals, weight=bases[column], **given) for column in bases]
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
