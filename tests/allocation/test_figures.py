import numpy as np
import pandas as pd
import pytest
from zones import Region

import pdcalib

TOWN = Region(0)
SPREAD = TOWN.allocate(TOWN.persons("tract", "age"), household_totals=TOWN.households("zone"))
WEIGHTS = SPREAD.weights.stack().rename("w")
JOINED = TOWN.joined.join(WEIGHTS, on=["hh", "zone"])


@pytest.mark.parametrize("by", [None, "tract", ["zone", "tenure"], "tenure", []])
@pytest.mark.parametrize(
    "question",
    [
        {},
        {"values": "income", "stat": "mean"},
        {"values": "income", "stat": "total", "household": "hh"},
        {"values": "income", "stat": "median", "household": "hh"},
        {"values": "income", "stat": "quantile", "q": 0.9},
        {"values": "income", "stat": "ratio", "denominator": "d"},
        {"values": "sex", "stat": "share"},
    ],
    ids=str,
)
def test_figures_are_those_of_the_joined_rows(question, by):
    found = SPREAD.estimate(**question, by=by)
    if "household" in question:
        question = question | {"household": ["zone", "hh"]}
    by = "zone" if by is None else by
    expected = JOINED.calib.estimate(**question, by=by, weight="w", census=True)
    pd.testing.assert_frame_equal(found, expected[["estimate"]])


def test_a_mean_by_hand():
    sums = (JOINED.w * JOINED.income).groupby(JOINED.zone).sum() / JOINED.groupby("zone").w.sum()
    np.testing.assert_allclose(SPREAD.estimate("income", stat="mean").estimate, sums)


def test_missing_values_are_refused_or_skipped():
    income = TOWN.seed.income.where(TOWN.seed.hh > 3)
    with pytest.raises(pdcalib.InputError, match="skipna=True"):
        SPREAD.estimate(income)
    known = JOINED[JOINED.hh > 3]
    expected = (known.w * known.income).groupby(known.zone).sum()
    np.testing.assert_allclose(SPREAD.estimate(income, skipna=True).estimate, expected)


@pytest.mark.parametrize("stat", ["total", "mean", "median"])
def test_a_skipped_zone_leaves_its_tract_unknown(stat):
    persons = TOWN.persons("zone").mask(lambda s: s.index == 100, 1)
    with pytest.warns(pdcalib.CalibWarning, match="Skipped 1 of 8"):
        spread = TOWN.allocate(
            persons, household_totals=TOWN.households("zone"), on_infeasible="skip"
        )
    unknown = spread.estimate("income", stat=stat, by="tract").estimate.isna()
    assert unknown.tolist() == [True, False, False, False]
    with pytest.raises(pdcalib.InputError, match=r"zone=100.*skipped"):
        spread.synthesize()


def test_columns_from_a_merge():
    labels = pd.DataFrame({"age": [2, 1, 0], "stage": ["old", "middle", "young"]})
    merged = labels.merge(TOWN.seed).query("sex == 'F'")
    expected = JOINED.merge(labels).query("sex == 'F'").groupby(["tract", "stage"]).w.sum()
    found = SPREAD.estimate(by=["tract", "stage"], seed=merged).estimate
    np.testing.assert_allclose(found[expected.index], expected)
    with pytest.raises(pdcalib.InputError, match="seed="):
        SPREAD.estimate(seed=merged.drop(columns="hh").reset_index(drop=True))
