"""`allocate` gives what `fit` gives on the rows joined to the zones."""

import numpy as np
import pandas as pd
import pytest
from zones import Region

import pdcalib
from pdcalib import Collapse, Factors, Means, Pool, Relax, Shares, Totals
from pdcalib.allocation import spread as spreading


def mean_income(town, by="zone"):
    weighted = town.heads.assign(sum=town.heads.income * town.heads.true).groupby(by)
    return weighted["sum"].sum() / weighted.true.sum()


def shares(counts, level):
    return counts / counts.groupby(level).transform("sum")


MARGINS = {
    "zones": lambda t: ([t.persons("zone", "sex")], [t.households("zone", "tenure")]),
    "tracts": lambda t: ([t.persons("tract", "age")], [t.households("zone", "tenure")]),
    "nested": lambda t: (
        [t.persons("zone", "sex"), t.persons("puma", "age"), t.persons("sex", "age")],
        [t.households("tract", "tenure")],
    ),
    "tract and zone": lambda t: ([t.persons("tract", "zone", "sex")], []),
    "amounts": lambda t: ([], [Totals(float(t.heads.income @ t.heads.true), of="income")]),
    "means": lambda t: ([t.persons("tract", "sex")], [Means(mean_income(t), of="income")]),
    "wider means": lambda t: ([], [Means(mean_income(t, "tract"), of="income")]),
    "shares": lambda t: ([Shares(shares(t.persons("tract", "sex"), "tract"))], []),
    "factors": lambda t: ([Factors({"sex": {"F": 1.05}}, partial=True)], []),
    "partial": lambda t: ([Totals(t.persons("zone", "age")[1::4], partial=True)], []),
    "ranges": lambda t: (
        [Totals(t.persons("zone", "age"), within=0.01), Totals(t.persons("sex"), within=0.002)],
        [],
    ),
}
OPTIONS = [
    {},
    {"distance": "linear"},
    {"distance": "ml"},
    {"distance": "chi2", "scale": "d"},
    {"distance": "logit", "bounds": (0.1, 9)},
    {"bounds": (0.3, 3.5)},
    {"weight_bounds": (1, 8)},
    {"trim": (0.3, 2)},
    {"person_weighted": True, "solver": "cyclic"},
]


def assert_same(spread, fit, tolerance=1e-8):
    expected = fit.household_weights.unstack("zone", fill_value=0)
    pd.testing.assert_frame_equal(spread.weights, expected, rtol=tolerance, atol=tolerance)
    ours, theirs = (
        result.controls.sort_values(["margin", "zone", "level"], kind="stable")
        for result in (spread, fit)
    )
    numbers = ["target", "before", "after"]
    np.testing.assert_allclose(ours[numbers], theirs[numbers], rtol=tolerance, atol=tolerance)
    assert ours.status.tolist() == theirs.status.tolist()
    assert spread.areas.status.equals(fit.areas.status)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("margins", MARGINS)
def test_totals_that_hold(margins, options):
    town = Region(len(margins) + len(str(options)))
    totals, of_households = MARGINS[margins](town)
    options = options | {
        "household_totals": [town.households("zone"), *of_households],
        "tol": 1e-11,
    }
    assert_same(town.allocate(totals, **options), town.fit(totals, **options))


@pytest.mark.filterwarnings("ignore::pdcalib.CalibWarning")
@pytest.mark.parametrize("batch", [10**6, 50])
@pytest.mark.parametrize("regional", [False, True])
@pytest.mark.parametrize(
    "remedy",
    [
        "skip",
        "drop",
        "relax",
        ["rescale", "relax"],
        Relax("absolute"),
        Relax("squared"),
        [Pool("puma"), "relax"],
        [Collapse({"age": [0, 1, 2]}), "relax"],
    ],
    ids=str,
)
def test_remedies(remedy, regional, batch, monkeypatch):
    monkeypatch.setattr(spreading, "CELLS_PER_BATCH", batch)
    town = Region(5)
    ages = town.persons("zone", "age").astype(float)
    ages[101, 2] *= 9
    ages[104, 0] += 11
    totals = [town.persons("tract", "sex"), ages, *[float(town.joined.true.sum() + 7)] * regional]
    options = {"household_totals": town.households("zone"), "on_infeasible": remedy}
    spread, fit = town.allocate(totals, **options), town.fit(totals, **options)
    if remedy == "skip":
        assert spread.areas.status.equals(fit.areas.status)
        assert spread.weights.isna().any().equals(fit.areas.status.eq("skipped").rename(None))
    else:
        assert_same(spread, fit, 1e-5)


@pytest.mark.parametrize("batch", [10**6, 50])
def test_the_diagnosis_covers_every_batch(batch, monkeypatch):
    monkeypatch.setattr(spreading, "CELLS_PER_BATCH", batch)
    town = Region(1)
    sexes = town.persons("zone", "sex")
    sexes[[(100, "F"), (107, "M")]] *= 50
    errors = []
    for call in (town.allocate, town.fit):
        with pytest.raises(pdcalib.InfeasibleError, match="2 of 8 areas") as caught:
            call(sexes, household_totals=town.households("zone"))
        errors.append(caught.value)
    assert str(errors[0]) == str(errors[1])
    ours, theirs = (error.diagnosis for error in errors)
    pd.testing.assert_frame_equal(ours.areas, theirs.areas)
    pd.testing.assert_frame_equal(ours.conflicts, theirs.conflicts)


def test_a_mean_out_of_reach():
    town = Region(0)
    margins = [
        town.households("zone"),
        Means(mean_income(town).mask(lambda s: s.index == 103, 1e6), of="income"),
    ]
    highest = town.seed.income[town.seed.puma == "b"].max()
    with pytest.raises(pdcalib.InfeasibleError, match=f"zone=103.*at most {highest:,.0f}"):
        town.allocate(household_totals=margins)


def test_missing_answers_keep_their_share():
    town = Region(2)
    for frame in (town.seed, town.joined):
        frame["tenure"] = frame.tenure.where(frame.hh > 5)
    margins = [
        town.households("zone"),
        Shares({"tenure": {"own": 0.7, "rent": 0.3}}, missing="keep"),
    ]
    assert_same(town.allocate(household_totals=margins), town.fit(household_totals=margins))


def test_the_order_of_rows_and_zones_decides_nothing():
    town, mixed = Region(3), Region(3)
    mixed.seed, mixed.zones = (f.sample(frac=1, random_state=0) for f in (town.seed, town.zones))
    first, second = (
        own.allocate(town.persons("tract", "age"), household_totals=town.households("zone"))
        for own in (town, mixed)
    )
    pd.testing.assert_frame_equal(first.weights, second.weights, rtol=1e-12)
    households = (
        spread.synthesize(rng=0).groupby("synthetic_household")[["zone", "hh"]].first()
        for spread in (first, second)
    )
    pd.testing.assert_frame_equal(*households)


def test_soft_totals_weigh_against_one_sample():
    """By the first-order conditions of penalised maximum entropy."""
    town = Region(4)
    wanted = town.households("zone", "tenure") * np.tile([1.2, 0.8], 8)
    margin = Totals(wanted, se=0.2 * wanted)
    spread = town.allocate(household_totals=[town.households("zone"), margin])
    heads = town.heads.assign(
        w=spread.weights.stack()
        .loc[list(zip(town.heads.hh, town.heads.zone, strict=True))]
        .to_numpy()
    )
    fitted = heads.groupby(["zone", "tenure"]).w.sum()
    mean_weight = heads.groupby("puma").w.sum() / heads.groupby("puma").hh.nunique()
    pull = (
        ((wanted - fitted) / margin.se**2).unstack().mul(town.zones.puma.map(mean_weight), axis=0)
    )
    logs = np.log(heads.w / heads.d).groupby([heads.zone, heads.tenure]).mean().unstack()
    np.testing.assert_allclose(logs.own - logs.rent, pull.own - pull.rent, rtol=1e-6)


REMEDIES = ["drop", "relax", Relax("squared"), [Collapse({"age": [0, 1, 2]}, min_count=6), "relax"]]


def extreme_case(seed):
    """With a zone to each seed region, soft totals weigh against the same sample as in a fit."""
    town, rng = Region(seed, n_zones=4), np.random.default_rng(seed)
    town.zones = town.zones.loc[[100, 102]]
    town.joined, town.heads = (own[own.zone % 2 == 0] for own in (town.joined, town.heads))
    totals, of_households = [*MARGINS.values()][seed % len(MARGINS)](town)
    ages, counts = town.persons("zone", "age").astype(float), town.households("zone")
    # A dormitory has hardly anyone but the young.
    ages.loc[102] = (ages.loc[102] * [3, rng.choice([0, 0.01]), 0]).to_numpy()
    if seed % 3 == 0:
        soft = [Totals(own, se=(0.02 * own).clip(lower=0.5)) for own in (ages, counts)]
        return town, soft[:1], {"household_totals": soft[1:]}
    given = {"household_totals": [counts, *of_households], "on_infeasible": REMEDIES[seed % 4]}
    return town, [*totals, ages], given


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::pdcalib.CalibWarning")
@pytest.mark.parametrize("batch", range(2))
def test_extreme_zones_under_every_margin(batch):
    for seed in range(17 * batch, 17 * batch + 17):
        town, totals, given = extreme_case(seed)
        assert_same(town.allocate(totals, **given), town.fit(totals, **given), 1e-4)


def test_collapse_counts_households_and_not_their_kinds():
    seed = pd.DataFrame({"age": np.repeat([0, 1, 2], [100, 100, 4])})
    zones = pd.DataFrame(index=pd.Index([1], name="zone"))
    totals = pd.DataFrame([[70.0, 20, 10]], zones.index, pd.Index([0, 1, 2], name="age"))
    with pytest.warns(pdcalib.CalibWarning, match="collapsed"):
        spread = seed.calib.allocate(
            totals, zones=zones, on_infeasible=Collapse({"age": [0, 1, 2]}, min_count=5)
        )
    assert spread.controls.after.tolist() == pytest.approx([70, 30 * 100 / 104, 30 * 4 / 104])
