import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from zones import Region

import pdcalib
from pdcalib import Shares, Totals
from pdcalib.distributed import allocation

TOWN = Region(0)
COUNTS = TOWN.households("zone")
GIVEN = {"zones": TOWN.zones, "match": "puma", "household": "hh", "weight": "d"}
MARGINS = {
    "tracts": (2, [TOWN.persons("zone", "sex"), TOWN.persons("tract", "age")]),
    "region": (1, [TOWN.persons("sex")]),
    "shares": (2, [Shares({"sex": {"F": 0.5, "M": 0.5}})]),
    "soft": (2, [Totals(TOWN.persons("zone", "age"), se=0.2 * TOWN.persons("zone", "age"))]),
    "one region's": (2, [Totals(TOWN.persons("zone", "sex")[:2], partial=True)]),
}


@pytest.fixture(autouse=True)
def small_tasks(monkeypatch):
    monkeypatch.setattr(allocation, "ZONES_PER_TASK", 1)


def lazy(partitions, totals, **options):
    seed = dd.from_pandas(TOWN.seed.sample(frac=1, random_state=partitions), partitions, sort=False)
    return seed.calib.allocate(totals, household_totals=COUNTS, **GIVEN | options)


@pytest.mark.parametrize("name", MARGINS)
def test_the_fit_is_that_of_pandas(name):
    tasks, totals = MARGINS[name]
    spread, expected = lazy(3, totals), TOWN.allocate(totals, household_totals=COUNTS)
    assert spread.areas.npartitions == tasks
    areas = spread.areas.compute().set_index("zone").sort_index()
    assert list(areas) == list(expected.areas) == list(spread.areas.columns[1:])
    numbers = ["sum_weights", "min_factor", "max_factor", "scale", "n_effective"]
    np.testing.assert_allclose(areas[numbers], expected.areas[numbers], rtol=1e-7)
    misses = spread.synthesize(rng=0, return_misses=True)[1].compute()
    np.testing.assert_allclose(np.sort(misses.fitted), np.sort(expected.controls.after), rtol=1e-7)


def test_households_go_to_parquet_whatever_the_partitions(tmp_path):
    totals, found = MARGINS["tracts"][1], []
    for partitions in (1, 4):
        lazy(partitions, totals).synthesize(rng=0).to_parquet(
            tmp_path / str(partitions), write_index=False
        )
        people = pd.read_parquet(tmp_path / str(partitions))
        heads = people.drop_duplicates("synthetic_household", ignore_index=True)
        assert heads.groupby("zone").size().tolist() == COUNTS.tolist()
        sizes = people.groupby("synthetic_household", sort=False).size()
        assert sizes.tolist() == heads.hh.map(TOWN.seed.hh.value_counts()).tolist()
        found.append(heads[["zone", "hh", "synthetic_household"]])
    pd.testing.assert_frame_equal(*found)


def test_faults_are_those_of_pandas():
    with pytest.raises(pdcalib.InputError, match=r"no seed rows.*zone=107"):
        lazy(2, None, zones=TOWN.zones.assign(puma=[*"aabbaabc"])).areas.compute()
    with pytest.raises(pdcalib.InputError, match="no such zone"):
        lazy(2, None, zones=TOWN.zones[1:]).areas.compute()
    with pytest.raises(pdcalib.InputError, match="takes column names"):
        lazy(2, None, weight=TOWN.seed.d)


@pytest.mark.parametrize(
    ("argument", "passed"),
    [
        ("weight", "nope"),
        ("scale", "nope"),
        ("vacant", "nope"),
        ("bounds", ("nope", None)),
        ("weight_bounds", (None, "nope")),
        ("totals", Totals(5, of="nope")),
        ("household_totals", Totals(5, of="nope")),
    ],
)
def test_an_unknown_column_is_blamed_on_its_argument(argument, passed):
    arguments = GIVEN | {"household_totals": COUNTS, argument: passed}
    with pytest.raises(pdcalib.InputError, match=f"^{argument}=: the frame has no column 'nope'"):
        dd.from_pandas(TOWN.seed, 2).calib.allocate(**arguments)


def test_a_list_as_weight_is_blamed_on_weight():
    seed = dd.from_pandas(TOWN.seed, 2)
    with pytest.raises(pdcalib.InputError, match="weight= takes column names"):
        lazy(2, None, weight=["d"])
    with pytest.raises(pdcalib.InputError, match="weight= takes column names"):
        seed.calib.rake(TOWN.seed.groupby("puma").size(), by="puma", weight=["d"])
