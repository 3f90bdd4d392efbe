import numpy as np
import pytest
from oracles import sums
from zones import zone_case

import pdcalib

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def case(data):
    return zone_case(data / "acs_oregon")


def test_the_stated_zones_fail(case):
    df, totals, _ = case

    def failing(totals):
        status = df.calib.diagnose(totals, weight="WGTP", by="TAZ").areas.status
        assert len(status) == 930
        return list(status.index[status.isin(["infeasible", "inconsistent"])])

    assert failing(totals[:-1]) == [195, 233, 369]
    assert len(failing(totals)) == 56


def test_relaxing_weights_every_zone_and_lists_the_misses(case):
    df, by_zone, by_tract = case
    with pytest.warns(pdcalib.CalibWarning, match="Repaired"):
        fit = df.calib.fit([*by_zone, *by_tract], weight="WGTP", by="TAZ", on_infeasible="relax")
    assert (fit.weights >= 0).all()
    assert set(fit.areas.status) <= {"ok", "boundary", "repaired"}
    np.testing.assert_allclose(sums(df, fit.weights, "TAZ"), by_zone[0].sort_index(), rtol=1e-9)
    controls = fit.controls
    persons = controls[controls.margin == "NP"].set_index("TAZ").after.sort_index()
    np.testing.assert_allclose(persons, sums(df, fit.weights * df.NP, "TAZ"))
    workers = controls[controls.margin == "workers"].sort_values(["TRACTGEOID", "level"]).after
    np.testing.assert_allclose(workers, sums(df, fit.weights, ["TRACTGEOID", "workers"]))
    missed = ~np.isclose(controls.after, controls.target, rtol=1e-9, atol=0)
    assert (missed == (controls.status == "relaxed")).all()
