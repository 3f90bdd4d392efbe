import tracemalloc

import numpy as np
import pandas as pd
import pytest

from pdcalib import CalibWarning, InputError, Shares, Totals

KINDS = {"house": 0.62, "flat": 0.36, "caravan": 0.02}


def zones_of(count):
    return pd.DataFrame(index=pd.RangeIndex(count, name="zone"))


@pytest.mark.extended
@pytest.mark.parametrize("rng", range(3))
def test_rounding_errors_do_not_pile_up_over_small_zones(rng):
    draw, zones = np.random.default_rng(rng), zones_of(200)
    seed = pd.DataFrame({"kind": np.resize([*KINDS], 30), "pay": draw.lognormal(10, 0.8, 30)})
    counts = pd.Series(draw.integers(1, 4, 200), zones.index)
    totals = [counts, Shares({"kind": KINDS}), Totals(counts * seed.pay.mean(), of="pay")]
    joined = seed.merge(zones.reset_index(), how="cross")
    whole = joined.calib.fit(totals, by="zone").integer_weights(method="closest", rng=rng)
    with pytest.warns(CalibWarning, match="100% of the households live in zones of under 5"):
        synthetic = seed.calib.allocate(totals, zones=zones).synthesize(rng=rng)
    for homes in (synthetic, joined.loc[joined.index.repeat(whole)]):
        assert homes.groupby("zone").size().tolist() == counts.tolist()
        assert (homes.kind.value_counts() - counts.sum() * pd.Series(KINDS)).abs().max() < 3
        assert homes.pay.mean() == pytest.approx(seed.pay.mean(), rel=0.01)


@pytest.mark.extended
@pytest.mark.parametrize("per_tract", [2, 4, 20])
@pytest.mark.parametrize("shuffled", [False, True])
def test_rounding_errors_do_not_pile_up_over_small_tracts(per_tract, shuffled):
    tract = np.arange(400) // per_tract
    zones = zones_of(400).assign(
        tract=np.random.default_rng(0).permutation(tract) if shuffled else tract
    )
    seed, shares = pd.DataFrame({"kind": [*KINDS]}), pd.Series(KINDS).rename_axis("kind")
    by_tract = zones.groupby("tract").size().apply(lambda size: size * shares).stack()
    totals = [pd.Series(1.0, zones.index), by_tract]
    joined = seed.merge(zones.reset_index(), how="cross")
    whole = joined.calib.fit(totals, by="zone").integer_weights(method="closest", rng=0)
    for homes in (
        seed.calib.allocate(totals, zones=zones).synthesize(rng=0),
        joined.loc[joined.index.repeat(whole)],
    ):
        assert sorted(homes.zone) == list(range(400))
        assert (homes.kind.value_counts().reindex(KINDS) - 400 * shares).abs().max(skipna=False) < 2
        assert homes.groupby(["tract", "kind"]).size().sub(by_tract, fill_value=0).abs().max() < 1


def test_columns_that_step_aside_keep_apart():
    zones, people = zones_of(2), pd.DataFrame({"zone": [8, 9]})
    for _ in range(3):
        people = people.calib.allocate(pd.Series([5, 7], zones.index), zones=zones).synthesize(
            rng=0
        )
    assert people.columns.is_unique
    assert set(people.zone_original) <= {8, 9}


def test_too_much_is_refused_before_it_is_allocated():
    seed = pd.DataFrame({"pay": np.arange(1.0, 20_001), "sex": [0, 1] * 10_000})

    def allocate(zones, households, *wider):
        pay = Totals(pd.Series(1e4 * households, zones_of(zones).index), of="pay")
        return seed.calib.allocate([pay, *wider], zones=zones_of(zones))

    tracemalloc.start()
    with pytest.raises(InputError, match=r"4,000,000,000 weights.*Dask"):
        allocate(200_000, 10)
    with pytest.raises(InputError, match="tie 2,000 zones together"):
        allocate(2000, 10, {"sex": {0: 1e4, 1: 1e4}})
    with pytest.raises(InputError, match=r"rows of 4 columns.*Dask"):
        allocate(2, 1e8).synthesize()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8
