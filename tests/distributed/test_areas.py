"""Areas without rows, area columns named like results, and columns that are not there."""

import dask
import dask.dataframe as dd
import pandas as pd
import pytest

from pdcalib import InputError, Means, Shares, Totals
from pdcalib.distributed import spanning

HOMES = pd.DataFrame({"block": 1, "state": "a", "hh": [1, 1, 2, 3], "sex": list("FMFM"), "d": 2.0})
BLOCKS = pd.Series([10.0, 0, 0, 0, 0, 0], pd.Index(range(1, 7), name="block"))
HALVES = Shares({"sex": {"F": 0.5, "M": 0.5}})


@pytest.fixture(autouse=True)
def synchronous():
    with dask.config.set(scheduler="synchronous"):
        yield


def partitioned(*parts):
    return dd.from_map(parts.__getitem__, range(len(parts)), meta=parts[0][:0])


def two_areas(name):
    df = pd.DataFrame({name: list("xxyy"), "sex": list("FMFM")})
    return df, pd.Series([3.0, 2, 5, 4], pd.MultiIndex.from_frame(df))


@pytest.mark.parametrize("shuffle", [True, False])
@pytest.mark.parametrize("more", [[], [HALVES], [10]], ids=["alone", "shares", "grand total"])
def test_areas_without_rows_keep_their_totals(more, shuffle):
    options = {"totals": [BLOCKS, *more], "by": "block", "household": "hh", "weight": "d"}
    expected = HOMES.calib.fit(**options)
    fit = partitioned(HOMES[:0], HOMES).calib.fit(**options, shuffle=shuffle)
    weights, areas, controls = dask.compute(fit.weights, fit.areas, fit.controls)
    assert weights.tolist() == pytest.approx(expected.weights.tolist())
    assert weights.sum() == pytest.approx(10)
    assert sorted(areas["block"]) == list(BLOCKS.index)
    assert sorted(controls["target"]) == pytest.approx(sorted(expected.controls["target"]))


def test_areas_without_rows_beside_totals_that_span_partitions(monkeypatch):
    monkeypatch.setattr(spanning, "SMALL_FILE", 0)
    df = pd.concat([HOMES, HOMES.assign(block=2, hh=HOMES["hh"] + 3)], ignore_index=True)
    totals = [BLOCKS.mask(BLOCKS.index == 2, 10), Means({"d": 2}), {"sex": {"F": 12, "M": 8}}]
    ddf = partitioned(df[:4], df[4:], df[:0], df[:0])
    assert ddf.calib.rake(totals, by="block").compute().tolist() == pytest.approx([3, 2] * 4)


def test_a_total_for_a_region_without_rows_is_not_lost_in_an_empty_partition():
    totals, ddf = [BLOCKS, {"state": {"a": 10, "b": 5}}], partitioned(HOMES[:0], HOMES)
    with pytest.raises(InputError, match=r"\(state=b\), but no rows"):
        ddf.calib.rake(totals, by="block", shuffle=False).compute()


@pytest.mark.parametrize(("name", "in_areas"), [("status", "status_area"), ("units", "units_area")])
def test_an_area_column_may_be_named_like_a_result(name, in_areas):
    df, totals = two_areas(name)
    calib = partitioned(df[:2], df[2:]).calib
    fit = calib.fit(totals, by=name)
    areas, controls = dask.compute(fit.areas, fit.controls)
    assert areas.set_index(in_areas)["sum_weights"].to_dict() == pytest.approx({"x": 5, "y": 9})
    assert list(areas) == list(fit.areas.columns)
    assert list(controls) == list(df.calib.fit(totals, by=name).controls)
    assert calib.diagnose(totals, by=name).ok


@pytest.mark.parametrize("name", ["status", "miss"])
def test_a_zone_may_be_named_like_a_result(name):
    df, totals = two_areas(name)
    seed, zones = df[["sex"]], totals.unstack()[[]]
    spread = partitioned(seed).calib.allocate(totals, zones=zones)
    areas, misses = dask.compute(spread.areas, spread.synthesize(rng=0, return_misses=True)[1])
    assert areas.iloc[:, 0].tolist() == ["x", "y"]
    assert list(areas) == list(spread.areas.columns)
    in_pandas = seed.calib.allocate(totals, zones=zones).synthesize(rng=0, return_misses=True)[1]
    for table in [misses, in_pandas]:
        assert table[f"{name}_area"].tolist() == list("xxyy")
        assert table["miss"].tolist() == [0] * 4


def test_an_area_column_called_total_must_be_renamed():
    df, totals = two_areas("total")
    with pytest.raises(InputError, match=r"called 'total'\. Rename it"):
        partitioned(df).calib.rake(totals, by="total")
    df, totals = two_areas("renamed")
    weights = partitioned(df).calib.rake(totals, by="renamed").compute()
    assert weights.tolist() == pytest.approx([3, 2, 5, 4])


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("bounds", ("absent", None)),
        ("weight_bounds", ("absent", None)),
        ("totals", Totals(BLOCKS, of="absent")),
        ("household_totals", Totals(BLOCKS, of="absent")),
    ],
)
def test_an_unknown_column_is_blamed_on_its_argument(argument, value):
    options = {"totals": BLOCKS, "by": "block", "household": "hh", argument: value}
    with pytest.raises(InputError, match=rf"\b{argument}="):
        partitioned(HOMES).calib.rake(**options)
