import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from zones import Region

import pdcalib
from pdcalib import Borrow, InputError, Pool, Shares, Totals

TOWN = Region(0)
COUNTS = TOWN.households("zone")
BASE = TOWN.zones.puma.map(TOWN.seed.drop_duplicates("hh").groupby("puma").d.sum())


def test_without_match_every_zone_draws_on_all():
    spread = TOWN.allocate(household_totals=COUNTS, match=None, zones=TOWN.zones.index)
    base = TOWN.seed.groupby("hh").d.first()
    np.testing.assert_allclose(spread.weights, np.outer(base / base.sum(), COUNTS))
    np.testing.assert_allclose(spread.areas.n_effective, base.sum() ** 2 / (base @ base))


def test_without_households_the_rows_keep_their_labels():
    seed = TOWN.seed.set_axis(TOWN.seed.index[::-1] + 7)
    spread = seed.calib.allocate(TOWN.persons("zone", "sex"), zones=TOWN.zones, match="puma")
    assert spread.weights.index.equals(seed.index)
    found = spread.weights.groupby(seed.sex).sum().T.stack()
    np.testing.assert_allclose(found, TOWN.persons("zone", "sex"))


def test_the_scale_comes_from_the_best_count():
    spread = TOWN.allocate(TOWN.persons("zone", "sex"), household_totals=COUNTS)
    np.testing.assert_allclose(spread.areas.scale, COUNTS / BASE)
    by_tract = TOWN.households("tract")
    spread = TOWN.allocate(household_totals=by_tract)
    np.testing.assert_allclose(spread.areas.scale, TOWN.zones.tract.map(by_tract) / 2 / BASE)


def test_zones_without_a_count_share_the_seed():
    spread = TOWN.allocate(Shares({"sex": {"F": 0.5, "M": 0.5}}))
    persons = spread.estimate().estimate
    np.testing.assert_allclose(persons, TOWN.zones.puma.map(TOWN.seed.groupby("puma").d.sum()) / 4)


def test_the_zones_shares_of_the_whole():
    spread = TOWN.allocate(household_totals=[1000, Shares(COUNTS / COUNTS.sum())])
    np.testing.assert_allclose(spread.weights.sum(), 1000 * COUNTS / COUNTS.sum())
    np.testing.assert_allclose(spread.areas[["min_factor", "max_factor"]], 1)


def test_a_partial_total_of_zero_does_not_empty_a_zone():
    renters = TOWN.households("zone", "tenure")[1::2].copy()
    renters[100, "rent"] = 0
    spread = TOWN.allocate(
        household_totals=[TOWN.households("tract"), Totals(renters, partial=True)]
    )
    assert spread.weights[100].sum() > 0


@pytest.mark.parametrize("options", [{}, {"bounds": (0.2, 5)}, {"distance": "linear"}])
@pytest.mark.parametrize("empty", [[100], [100, 101, 105], list(range(100, 108))])
def test_empty_zones_are_ordinary(empty, options):
    counts = COUNTS.mask(COUNTS.index.isin(empty), 0)
    sexes = TOWN.persons("zone", "sex").drop(empty[:1], level="zone")
    sexes = sexes.mask(sexes.index.isin(empty, "zone"), 0)
    by_tract = TOWN.heads[~TOWN.heads.zone.isin(empty)].groupby(["tract", "tenure"]).true.sum()
    spread = TOWN.allocate(
        sexes, household_totals=[counts, by_tract] if len(by_tract) else counts, **options
    )
    np.testing.assert_allclose(spread.weights.sum(), counts)
    assert set(spread.areas.status) == {"ok"}
    assert not spread.synthesize(rng=0).zone.isin(empty).any()
    assert spread.estimate("income", stat="mean").estimate.isna().sum() == len(empty)


def test_persons_in_a_zone_without_households_are_a_conflict():
    with pytest.raises(pdcalib.InfeasibleError, match=r"zone=100: households=0 and .* conflict"):
        TOWN.allocate(TOWN.persons("zone"), household_totals=COUNTS.mask(COUNTS.index == 100, 0))


def test_labels_match_loosely_and_ids_may_have_levels():
    zones = TOWN.zones.assign(puma=TOWN.zones.puma.map({"a": "01", "b": "02"}))
    seed = TOWN.seed.assign(puma=TOWN.seed.puma.map({"a": 1, "b": 2}))
    spread = seed.calib.allocate(
        household_totals=TOWN.households("tract", "zone"),
        zones=zones.set_index("tract", append=True),
        match="puma",
        household="hh",
        weight="d",
    )
    np.testing.assert_allclose(spread.weights, TOWN.allocate(household_totals=COUNTS).weights)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"zones": TOWN.zones.reset_index()}, "named index"),
        ({"zones": pd.concat([TOWN.zones, TOWN.zones[:1]])}, "lists 100 more than once"),
        ({"zones": TOWN.zones[1:]}, "zone=100.*no such zone"),
        ({"zones": TOWN.zones.assign(puma=[*"aabbaabc"])}, r"zones \(zone=107\).*puma=c"),
        ({"zones": TOWN.zones.assign(puma=[*"aabbaab", None])}, "'puma'.* missing"),
        ({"zones": TOWN.zones[["tract"]]}, "zones= has no column 'puma'"),
        ({"match": "tract"}, "no column 'tract'"),
        ({"match": None, "totals": TOWN.persons("puma")}, "both the seed and zones= have"),
        ({"totals": TOWN.persons("zone", "sex")[1:]}, r"no total for \(zone=100, sex=F\)"),
        ({"totals": TOWN.persons("tract")[1:]}, r"no total for \(tract=0\)"),
        ({"totals": TOWN.persons("age")[1:]}, "'age' has no total for 0"),
        ({"totals": {"county": {1: 5}}}, "no column 'county'.*zones= has 'zone', 'tract'"),
        ({"totals": Shares({"tract": {0: 0.5, 1: 0.5}})}, "regions' counts"),
        ({"by": "zone"}, "by= cannot be used"),
        ({"on_infeasible": Borrow()}, "widen match="),
        ({"on_infeasible": Pool("sex")}, "zones= has no column 'sex'"),
        ({"bounds": (2, 3), "weight_bounds": (0, 1)}, "no weight within"),
    ],
)
def test_bad_input(options, message):
    before = TOWN.seed.copy(), TOWN.zones.copy()
    with pytest.raises(InputError, match=message):
        TOWN.allocate(household_totals=COUNTS, **options)
    assert TOWN.seed.equals(before[0])
    assert TOWN.zones.equals(before[1])


def test_later_edits_do_not_reach_the_result():
    town = Region(0)
    spread = town.allocate(household_totals=COUNTS)
    expected = pickle.loads(pickle.dumps(spread)).synthesize(rng=0)
    town.seed.loc[:, "income"], town.zones.loc[:, "tract"] = 0.0, 9
    pd.testing.assert_frame_equal(spread.synthesize(rng=0), expected)


def test_the_report_keeps_labels_as_text():
    name = "<b>$x$"
    zones, counts = TOWN.zones.rename_axis(name), COUNTS.rename_axis(name)
    spread = TOWN.allocate(TOWN.persons("tract", "sex"), household_totals=counts, zones=zones)
    page = spread.to_html()
    assert "&lt;b&gt;$x$" in page
    assert name not in page
    assert "40 households" in repr(spread)
    figure = spread.plot()
    axes = figure.axes[0]
    assert [text.get_text() for text in axes.get_legend().texts] == [f"by {name}", "by tract"]
    np.testing.assert_allclose(
        np.unique(axes.collections[0].get_offsets()[:, 0]), np.unique(COUNTS)
    )
    pytest.importorskip("matplotlib.pyplot").close(figure)


def test_an_empty_zone_stays_empty_under_a_lower_bound():
    given = {"household_totals": COUNTS.mask(COUNTS.index == 100, 0), "bounds": (0.2, 5)}
    with pytest.raises(pdcalib.InfeasibleError, match="a count of 0 leaves it empty"):
        TOWN.allocate(TOWN.persons("zone"), **given)
    with pytest.warns(pdcalib.CalibWarning, match="1 relaxed"):
        assert (
            not TOWN.allocate(TOWN.persons("zone"), **given, on_infeasible="relax")
            .weights[100]
            .any()
        )


def test_an_empty_zone_has_no_shares():
    sexes = TOWN.persons("zone", "sex")
    shares = Shares(sexes.mask(sexes.index.isin([100], "zone"), 0), normalize=True)
    spread = TOWN.allocate(shares, household_totals=COUNTS.mask(COUNTS.index == 100, 0))
    found = spread.estimate("sex", stat="share").estimate.drop(100)
    np.testing.assert_allclose(found, (sexes / sexes.groupby("zone").transform("sum")).drop(100))
    with pytest.raises(InputError, match=r"no total for \(zone=100"):
        TOWN.allocate(shares, household_totals=COUNTS)


def test_only_soft_totals_of_which_one_presses_the_weights_to_0():
    rng = np.random.default_rng(0)
    seed = pd.DataFrame(
        {"homes": 1.0, "persons": rng.integers(1, 6, 60), "cars": rng.integers(0, 4, 60)}
    )
    seed["income"], seed["w"] = rng.lognormal(3, 1, 60).round(), rng.uniform(5, 30, 60)
    zones = pd.DataFrame(index=pd.Index(range(2), name="zone"))
    wide = pd.DataFrame(
        [[400, 1200, 0, 12e3], [400, 1200, 600, 13e3]], zones.index, seed.columns[:4]
    )
    totals = pdcalib.Totals(wide, of=list(wide), se=(0.02 * wide).clip(lower=1.46))
    with warnings.catch_warnings(action="ignore"):
        spread = seed.calib.allocate(totals, zones=zones, weight="w")
    np.testing.assert_allclose(spread.weights.sum(), 400, rtol=0.2)
