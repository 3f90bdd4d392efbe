"""The statistic and the step that the guide for contributors adds, each as one class."""

import numpy as np
import pytest
from manual import BLOCK, PAGES

from pdcalib import InputError
from pdcalib.estimation.statistics.functional import FUNCTIONALS


@pytest.fixture(scope="module")
def guide():
    namespace = {"__name__": "__main__"}
    for block in BLOCK.finditer(PAGES["docs/background/contributing.md"].read_text("utf-8")):
        exec(block[2], namespace)
    yield namespace
    del FUNCTIONALS["geometric_mean"]


@pytest.fixture(scope="module")
def homes(guide):
    df = guide["df"].drop_duplicates("hh").iloc[:300]
    return df.assign(w=10 + df["hh"] % 7, log=np.log(df["income"]))


@pytest.mark.parametrize("method", [None, "jk1"])
def test_the_new_statistic_has_the_errors_of_the_delta_method(homes, method):
    fit = homes.calib.fit({"tenure": {"own": 2000, "rent": 2000}}, weight="w", replicates=method)
    options = {"by": "race", "weight": fit, "details": True}
    geometric = homes.calib.estimate("income", stat="geometric_mean", **options)
    of_logs = homes.calib.estimate("log", stat="mean", **options)
    # The jackknife differs from the delta method by terms of order 1 / n.
    rtol = 1e-9 if method is None else 0.02
    np.testing.assert_allclose(geometric["estimate"], np.exp(of_logs["estimate"]))
    np.testing.assert_allclose(geometric["cv"], of_logs["se"], rtol)
    np.testing.assert_allclose(geometric["deff"], of_logs["deff"], 2 * rtol)


def test_the_new_statistic_can_be_compared_and_is_offered(homes):
    options = {"stat": "geometric_mean", "by": "tenure", "weight": "w"}
    (own, rent), errors = homes.calib.estimate("income", **options)[["estimate", "se"]].to_numpy().T
    difference = homes.calib.compare("income", **options).iloc[0]
    assert difference[["difference", "se"]].tolist() == pytest.approx(
        [own - rent, np.hypot(*errors)]
    )
    with pytest.raises(InputError, match="geometric_mean"):
        homes.calib.estimate("income", stat="harmonic_mean")


@pytest.mark.parametrize("method", [None, "jk1"])
def test_the_new_step_equals_base_weights_that_hold_its_factors(guide, homes, method):
    totals, options = {"sex": {"F": 2000, "M": 2000}}, {"replicates": method}
    stepped = homes.calib.fit(totals, weight="w", steps=[guide["Multiply"]("overlap")], **options)
    direct = homes.calib.fit(totals, weight=homes["w"] * homes["overlap"], **options)
    assert stepped.steps.index.tolist() == ["multiply", "calibration"]
    np.testing.assert_allclose(*(homes.calib.estimate("age", weight=f) for f in (stepped, direct)))
