import numpy as np
import pandas as pd
import pytest
from zones import Region, knox_case, zone_seed

import pdcalib
from pdcalib import Means

TOWN = Region(0, households=120)
TOTALS = [TOWN.persons("zone", "sex"), TOWN.persons("tract", "age")]
SPREAD = TOWN.allocate(TOTALS, household_totals=TOWN.households("zone"))


def test_households_are_whole_copies_with_new_ids():
    people = SPREAD.synthesize(rng=0)
    assert list(people) == [
        "zone",
        "tract",
        "puma",
        "synthetic_household",
        *TOWN.seed.drop(columns="puma"),
    ]
    assert people.index.equals(pd.RangeIndex(len(people)))
    heads = people.drop_duplicates("synthetic_household")
    assert heads.synthetic_household.tolist() == list(range(len(heads)))
    assert heads.groupby("zone").size().equals(TOWN.households("zone").rename(None))
    expected = heads[["zone", "tract", "synthetic_household", "hh"]].merge(TOWN.seed, on="hh")
    pd.testing.assert_frame_equal(people, expected[list(people)])
    assert people.equals(SPREAD.synthesize(rng=0))
    assert not people.equals(SPREAD.synthesize(rng=1))


def test_the_misses_are_those_of_the_frame():
    mean = Means({"income": 24_000.0})
    spread = TOWN.allocate(TOTALS, household_totals=[TOWN.households("zone"), mean])
    people, misses = spread.synthesize(rng=0, return_misses=True)
    listed = misses.groupby("margin").synthetic.agg(list)
    assert listed["sex"] == people.groupby(["zone", "sex"]).size().tolist()
    assert listed["age"] == people.groupby(["tract", "age"]).size().tolist()
    means = people.drop_duplicates("synthetic_household").groupby("zone").income.mean()
    np.testing.assert_allclose(listed["mean income"], means)
    np.testing.assert_allclose(misses.miss, misses.synthetic - misses.target)
    np.testing.assert_allclose(misses.fitted, misses.target)


def test_copies_follow_the_weights():
    """Even when zones are so small that most hold one copy of a type, or none."""
    rng = np.random.default_rng(0)
    seed = pd.DataFrame({"kind": np.arange(300) % 3, "other": rng.integers(0, 4, 300)})
    seed["d"] = rng.uniform(1, 3, 300) * (1 + 3 * (seed.other == 0))
    counts = pd.DataFrame(rng.poisson(1, (1500, 3))).rename_axis(index="zone", columns="kind")
    spread = seed.rename_axis("id").calib.allocate(counts, zones=counts.index, weight="d")
    found = spread.synthesize(rng=0).id.value_counts().reindex(seed.index, fill_value=0)
    # Independent draws would be off by about the root of 15.
    assert (found - spread.weights.sum(axis=1)).std() < 2


def test_a_wider_count_is_exact_where_zones_have_none():
    spread = TOWN.allocate(TOWN.persons("zone"), household_totals=TOWN.households("tract"))
    heads = spread.synthesize(rng=0).drop_duplicates("synthetic_household")
    assert heads.groupby("tract").size().tolist() == TOWN.households("tract").tolist()


def test_names_that_clash_step_aside():
    seed = TOWN.seed.assign(zone="home", synthetic_household=1).set_index("hh")
    given = {"zones": TOWN.zones, "match": "puma", "household": "hh"}
    people = seed.calib.allocate(household_totals=TOWN.households("zone"), **given).synthesize()
    assert {"hh", "zone_original", "synthetic_household_original"} < set(people)
    assert set(people.zone) == set(TOWN.zones.index)


def test_negative_weights_are_refused():
    sexes = TOWN.persons("zone", "sex") * np.tile([3, 0.1], 8)
    with pytest.warns(pdcalib.CalibWarning, match="negative"):
        spread = TOWN.allocate(sexes, household_totals=TOWN.households("zone"), distance="linear")
    with pytest.raises(pdcalib.InputError, match="negative"):
        spread.synthesize()


def missed(people, table):
    counts = people.groupby([table.index.name, table.columns.name]).size().unstack(fill_value=0)
    return table.sub(counts, fill_value=0).abs().to_numpy().sum()


@pytest.mark.extended
@pytest.mark.parametrize("with_persons", [False, True])
def test_the_oregon_zones(data, with_persons):
    seed, zones, by_zone, by_tract = zone_seed(data / "acs_oregon")
    totals = [*by_zone[:-1], *by_tract]
    if with_persons:
        totals += [by_zone[-1], pdcalib.Totals(float(by_zone[-1].x.sum()), of="NP")]
    with pytest.warns(pdcalib.CalibWarning, match="Repaired"):
        spread = seed.calib.allocate(totals, zones=zones, weight="WGTP", on_infeasible="relax")
    # Persons rank last, so they cannot add to what the three impossible zones miss.
    controls = spread.controls[~spread.controls.margin.str.startswith("NP")]
    assert set(controls.TAZ[controls.status != "met"]) == {195, 233, 369}
    assert (controls.after - controls.target).abs().sum() == pytest.approx(6)
    people = spread.synthesize(rng=0)
    assert people.TAZ.value_counts().reindex(zones.index, fill_value=0).equals(by_zone[0])
    assert sum(missed(people, table) for table in by_tract) <= 20
    if not with_persons:
        assert sum(missed(people, table) for table in by_zone[1:4]) <= 12


@pytest.mark.extended
def test_knox(data):
    seed, zones, totals = knox_case(data / "acs_knox")
    with pytest.warns(pdcalib.CalibWarning, match="soft totals"):
        weights = seed.calib.allocate(totals, zones=zones, weight="WGTP").weights
    misses = weights.T @ seed[list(totals[0].x)] - totals[0].x
    assert (misses.abs() <= 1.645 * totals[0].se).to_numpy().mean() >= 0.998
