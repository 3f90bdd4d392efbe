"""Designs, intervals, design effects and differences of R survey 4.5.

They are stored by parity/make_design_answers.R.
"""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pdcalib import SampleDesign, Totals
from pdcalib.variance.taylor import linearisation

pytestmark = pytest.mark.parity

FOLDER = Path(__file__).parent / "parity"
ANSWERS = pd.read_csv(FOLDER / "design_answers.csv").groupby(["name", "calibrated", "stat"])
SAMPLE = pd.read_csv(FOLDER / "stages.csv")
SCHOOLS = {"strata": "stratum", "psu": "psu"}
DESIGNS = {
    "simple": SampleDesign(population=1000),
    "stratified": SampleDesign(strata="stratum", population="people"),
    "clusters": SampleDesign(**SCHOOLS, population="psus"),
    "take_all": SampleDesign(**SCHOOLS, population="psus_all"),
    "two_stages": SampleDesign(
        **SCHOOLS, population="psus", within=SampleDesign(psu="class", population="classes")
    ),
    "three_stages": SampleDesign(
        **SCHOOLS,
        population="psus",
        within=SampleDesign(
            strata="grade",
            psu="class",
            population="classes_of_grade",
            within=SampleDesign(population="pupils"),
        ),
    ),
    "brewer": SampleDesign(strata="stratum", probability="p"),
    "certain": SampleDesign(strata="stratum", probability="p_certain"),
    "brewer_stages": SampleDesign(
        **SCHOOLS, probability="p_psu", within=SampleDesign(psu="class", probability="p_class")
    ),
    "poisson": SampleDesign(probability="p", poisson=True),
}
DESIGNS["jackknife"] = DESIGNS["clusters"]
LONELY = ("certainty", "adjust", "average")
DESIGNS |= {name: SampleDesign(strata="lonely", psu="psu", single_psu=name) for name in LONELY}
STATISTICS = {
    "total": {"values": "y"},
    "counts": {"values": "region"},
    "mean": {"values": "y", "stat": "mean"},
    "ratio": {"values": "y", "denominator": "x", "stat": "ratio"},
    "shares": {"values": "region", "stat": "share"},
    "beta": {"values": "rare", "stat": "share"},
    "xlogit": {"values": "rare", "stat": "share", "interval": "logit"},
    "domain_beta": {"values": "rare", "stat": "share", "by": "zone"},
    "domain_means": {"values": "y", "stat": "mean", "by": "zone"},
    "domain_deff": {"values": "y", "stat": "mean", "by": "zone"},
    "median": {"values": "y", "stat": "median"},
    "difference": {"values": "y", "stat": "mean", "by": "zone"},
    "difference_of_totals": {"values": "y", "by": "zone"},
}


@cache
def arguments(name, calibrated):
    given = {"design": DESIGNS[name], "weight": "w" if name in LONELY else None}
    totals = [SAMPLE.calib.estimate(values, **given).estimate for values in (None, "sex", "x")]
    if name == "jackknife":
        weight = SAMPLE.psus / SAMPLE.groupby("stratum").psu.transform("nunique")
        given = {"replicates": SAMPLE.calib.replicates("jkn", **given), "weight": weight}
    if not calibrated:
        return given
    count, men = 1.05 * totals[0].item(), 1.1 * totals[1]["M"]
    margins = [{"sex": {"F": count - men, "M": men}}, Totals(1.02 * totals[2].item(), of="x")]
    return {"weight": SAMPLE.calib.fit(margins, **given, tol=1e-12)}


@pytest.mark.parametrize("expanded", [False, True])
@pytest.mark.parametrize(("name", "calibrated"), sorted({key[:2] for key in ANSWERS.groups}))
def test_every_figure(name, calibrated, expanded, monkeypatch):
    monkeypatch.setattr(linearisation, "_worth_expanding", lambda *sizes: expanded)
    stats = [key[2] for key in ANSWERS.groups if key[:2] == (name, calibrated)]
    assert len(stats) >= 3
    for stat in stats:
        given = STATISTICS[stat] | arguments(name, calibrated)
        if stat.startswith("difference"):
            found = SAMPLE.calib.compare(**given)
        else:
            found = SAMPLE.calib.estimate(**given, details=True)
        for column, expected in ANSWERS.get_group((name, calibrated, stat)).groupby("column"):
            np.testing.assert_allclose(
                found[column], expected.value, rtol=1e-6, err_msg=f"{column} of {stat}"
            )
