import os
import warnings
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import workloads
from distributed import Client, LocalCluster

import pdcalib
import pdcalib.distributed
from pdcalib import Factors, InputError, Pool, Shares

GIVEN = {"household": "hh", "by": "block"}


@pytest.fixture(scope="module")
def census():
    df, persons, households = workloads.census(12, 150)
    return df.assign(tract=df.block // 4), persons, households


def scattered(df, parts=5):
    return dd.from_pandas(df.sample(frac=1, random_state=0), npartitions=parts, sort=False)


def assert_same(lazy, frame, expected):
    found = lazy.compute()
    assert (found.name, list(found.index)) == ("weight", list(frame.index.compute()))
    np.testing.assert_allclose(found, expected[found.index], rtol=1e-8)


def test_rake_is_lazy_and_equals_pandas(census):
    df, persons, households = census
    ddf = scattered(df)
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed too early")):
        lazy = ddf.calib.rake(persons, household_totals=households, **GIVEN)
    expected = df.calib.rake(persons, household_totals=households, **GIVEN)
    assert_same(lazy, ddf, expected)
    np.testing.assert_allclose(ddf.assign(w=lazy).compute().w.sort_index(), expected)


@pytest.mark.parametrize("parts", [1, 3, 30])
def test_dask_totals_with_labels_of_another_type(census, parts):
    df, persons, _ = census
    table = persons.reset_index(name="total").assign(block=lambda t: t.block.map("{:03}".format))
    ddf = scattered(df, parts)
    assert_same(ddf.calib.rake(scattered(table, 2), **GIVEN), ddf, df.calib.rake(persons, **GIVEN))


@pytest.mark.parametrize("kind", ["tract", "file", "within"])
def test_totals_beyond_one_area(census, kind):
    df, _, households = census
    totals = {
        "tract": df.groupby(["tract", "sex"], observed=True).size() * 1.1,
        "file": df.groupby("sex", observed=True).size() * 1.1,
        "within": [Factors(1.1), Shares({"sex": {"F": 0.5, "M": 0.5}})],
    }[kind]
    ddf, given = scattered(df), GIVEN | {"household_totals": households}
    assert_same(ddf.calib.rake(totals, **given), ddf, df.calib.rake(totals, **given))


def test_pooled_areas_stay_together_and_statuses_match():
    df, persons, households = workloads.census(18, 50)
    df["tract"] = df.block // 6
    ddf, given = scattered(df), GIVEN | {"household_totals": households}
    diagnosis = ddf.calib.diagnose(persons, **given)
    assert not diagnosis.ok
    statuses = diagnosis.areas.compute().set_index("block").status
    assert statuses.to_dict() == df.calib.diagnose(persons, **given).areas.status.to_dict()
    with pytest.raises(pdcalib.InfeasibleError):
        ddf.calib.rake(persons, **given).compute()
    given["on_infeasible"] = Pool("tract", keep=1)
    with pytest.warns(pdcalib.CalibWarning, match="pooled"):
        assert_same(ddf.calib.rake(persons, **given), ddf, df.calib.rake(persons, **given))


def test_totals_of_an_area_without_rows_are_not_lost():
    ddf = dd.from_pandas(pd.DataFrame({"block": [1] * 8, "x": "a"}), npartitions=8)
    totals = {("block", "x"): {(block, "a"): 4 * (block % 2) for block in range(1, 7)}}
    statuses = ddf.calib.diagnose(totals, by="block").areas.compute().set_index("block").status
    assert statuses.to_dict() == {
        1: "ok",
        2: "ok",
        3: "inconsistent",
        4: "ok",
        5: "inconsistent",
        6: "ok",
    }


@pytest.mark.parametrize("shuffle", [True, False])
def test_parquet_files_whose_index_labels_repeat(census, tmp_path, shuffle):
    df, persons, households = census
    table = persons.reset_index(name="total")
    for name, frame in (("rows", df), ("totals", table)):
        (tmp_path / name).mkdir()
        for tract, part in frame.groupby(frame.block // 4):
            part.to_parquet(tmp_path / name / f"{tract}.parquet", index=False)
    ddf, totals = dd.read_parquet(tmp_path / "rows"), dd.read_parquet(tmp_path / "totals")
    found = ddf.calib.assign_weights(
        totals, household_totals=households, shuffle=shuffle, **GIVEN
    ).compute()
    np.testing.assert_allclose(
        found.weight, df.calib.rake(persons, household_totals=households, **GIVEN)
    )
    assert found.hh.tolist() == df.hh.tolist()


def test_shuffle_false_checks_its_promise(census):
    df, persons, _ = census
    with pytest.raises(InputError, match=r"block=\d+ in one partition"):
        dd.from_pandas(df, npartitions=5).calib.rake(persons, shuffle=False, **GIVEN).compute()


@pytest.mark.parametrize(
    "options",
    [{"by": None}, {"by": "blok"}, {"distance": "ipf"}, {"on_infeasible": pdcalib.Borrow()}],
)
def test_bad_arguments_fail_before_computing(census, options):
    with pytest.raises(InputError):
        scattered(census[0]).calib.rake(census[1], **GIVEN | options)


@pytest.mark.parametrize(
    "options",
    [
        {"index": ["sex", "age"], "margins": True, "round_to": 5},
        {"index": "race", "household": "hh", "normalize": "index"},
        {"index": "age", "values": "hh", "stat": "mean", "margins": True},
        {"index": "age", "values": "hh", "stat": "median", "margins": True},
        {"index": "age", "values": "hh"},
    ],
)
def test_crosstab(census, options):
    df, persons, _ = census
    ddf = scattered(df)
    found = ddf.calib.crosstab(columns="tenure", weight=ddf.calib.rake(persons, **GIVEN), **options)
    expected = df.calib.crosstab(
        columns="tenure", weight=df.calib.rake(persons, **GIVEN), **options
    )
    pd.testing.assert_frame_equal(found, expected)


def test_stratified_sample(census):
    df = census[0].assign(w=lambda df: 1.0 + df.hh % 3)
    lazy = scattered(df).calib.sample(20, strata="tract", household="hh", weight="w", rng=0)
    drawn = lazy.compute()
    assert drawn.groupby("tract").hh.nunique().tolist() == [20] * 3
    assert sorted(drawn.index) == list(df.index[df.hh.isin(drawn.hh)])
    np.testing.assert_allclose(drawn.inclusion_probability, 20 * drawn.w / 1200)
    again = scattered(df, 2).calib.sample(
        dict.fromkeys(range(3), 20), strata="tract", household="hh", weight="w", rng=0
    )
    assert again.compute().sort_index().equals(drawn.sort_index())
    with pytest.raises(InputError, match="each stratum once"):
        scattered(df).calib.sample(dict.fromkeys(range(4), 1), strata="tract")


# Dask's own clean-up leaves sockets and files to the garbage collector.
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.cluster
def test_a_cluster_survives_a_killed_worker_and_forwards_warnings(census, tmp_path):
    df, persons, households = census
    marker = str(tmp_path / "killed")

    def die_once(part, partition_info=None):
        if partition_info and partition_info["number"] == 4 and not Path(marker).exists():
            Path(marker).touch()
            os._exit(1)
        return part

    ddf = scattered(df, 6)
    ddf = ddf.map_partitions(die_once, meta=ddf._meta)
    given = GIVEN | {"household_totals": households}
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            local_directory=str(tmp_path),
        ) as cluster,
        Client(cluster),
    ):
        assert_same(
            ddf.calib.rake(scattered(persons.reset_index(name="total"), 3), **given),
            ddf,
            df.calib.rake(persons, **given),
        )
        assert Path(marker).exists()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert ddf.calib.rake(persons * 9, on_infeasible="skip", **given).compute().isna().all()
        assert any(
            w.category is pdcalib.CalibWarning and "Skipped" in str(w.message) for w in caught
        )
