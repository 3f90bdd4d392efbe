"""Whatever the partitions and whatever came before, Dask gives what pandas gives, or refuses."""

import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from distributed import Client, LocalCluster
from oracles import random_survey, sums

import pdcalib.distributed  # noqa: F401
from pdcalib import Agree, CalibWarning, Factors, InputError, Means, Shares, Totals

PERSONS = random_survey(0, 25, 6).assign(
    pid=lambda df: range(len(df)), tract=lambda df: df.area // 3
)
# Classes that some areas lack, and amounts whose format only some areas show.
PERSONS.loc[PERSONS.area < 2, "tenure"] = "own"
PERSONS["code"] = np.where((PERSONS.area < 3) | (PERSONS.sex == "F"), "1", "01")
PERSONS["text"] = [f"{d * 99:,.0f}" for d in PERSONS.d.where(PERSONS.hh > 0, 2e4)]
PERSONS["wave"] = PERSONS.hh % 2
OF_HOUSEHOLDS = ["area", "tract", "tenure", "income", "d"]


def total(*columns):
    return sums(PERSONS, PERSONS.true, list(columns))


def long(series, lazy=False):
    frame = series.reset_index(name="total")
    return dd.from_pandas(frame.sample(frac=1, random_state=0), 2, sort=False) if lazy else frame


SMALL_AND_LARGE = pd.DataFrame({"area": range(6), "age": 0, "total": [0.8, 30, 35, 0.9, 30, 31]})
MARGINS = {
    "series": lambda lazy: total("area", "sex"),
    "dict": lambda lazy: {("area", "age"): total("area", "age").to_dict()},
    "frame": lambda lazy: long(total("area", "sex"), lazy),
    "two-way": lambda lazy: total("area", "age").unstack(),
    "numerals": lambda lazy: long(
        (total("area", "sex") * np.repeat([1e4, 9, 9, 9, 9, 9], 2)).map("{:,.0f}".format), lazy
    ),
    "levels": lambda lazy: [total("area"), long(total("tract", "tenure"), lazy)],
    "file": lambda lazy: [total("area"), total("sex")],
    "amounts": lambda lazy: Totals(total("area") * 1500, of="text"),
    "soft": lambda lazy: Totals(total("area", "sex"), se=20),
    "means": lambda lazy: Means({"tenure": {"rent": 27_000}}, of="income", partial=True),
    "factors": lambda lazy: Factors(
        {"tenure": {"rent": "110%"}, "code": {"01": 1.2}}, partial=True
    ),
    "shares": lambda lazy: Shares({"sex": {"F": 48, "M": 52}}),
    "shares by tract": lambda lazy: Shares(total("tract", "sex") / total("tract")),
    "crossed shares": lambda lazy: Shares(total("tenure", "sex") / PERSONS.true.sum()),
    "small percentages": lambda lazy: Shares(
        dd.from_pandas(SMALL_AND_LARGE, 3) if lazy else SMALL_AND_LARGE, partial=True
    ),
    "two tables of percentages": lambda lazy: Shares(
        {"sex": {"F": 52}, "age": {0: 0.9}}, partial=True
    ),
    "agree": lambda lazy: [total("area"), Agree("wave", on="sex")],
}


def upstream(rng, folder):
    def spread(frame):
        return dd.from_pandas(frame, int(rng.integers(1, 8)), sort=False)

    def merged():
        households = PERSONS[["hh", *OF_HOUSEHOLDS]].drop_duplicates("hh")
        return spread(PERSONS.drop(columns=OF_HOUSEHOLDS)).merge(spread(households), on="hh")

    def from_parquet():
        spread(PERSONS).to_parquet(folder, write_index=False, overwrite=True)
        return dd.read_parquet(folder)

    steps = [
        lambda: spread(PERSONS),
        lambda: spread(PERSONS.sample(frac=1, random_state=rng)),
        lambda: spread(PERSONS).shuffle("hh"),
        lambda: spread(PERSONS).shuffle("area", ignore_index=True),
        lambda: spread(PERSONS).sort_values("income").reset_index(drop=True),
        merged,
        merged,
        from_parquet,
    ]
    return steps[rng.integers(len(steps))]()


def check_against_pandas(margin, rng, folder):
    given = {"by": "area", "weight": "d", "household": "hh" if rng.integers(2) else None}
    given["on_infeasible"] = "drop"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibWarning)
        expected = PERSONS.calib.rake(MARGINS[margin](False), **given)
        ddf, totals = upstream(rng, folder), MARGINS[margin](bool(rng.integers(2)))
        found = ddf.calib.assign_weights(totals, **given).compute()
        assert sorted(found.pid) == list(PERSONS.pid)
        np.testing.assert_allclose(found.weight, expected[found.pid], rtol=1e-6, atol=1e-7)
        lazy = ddf.calib.rake(totals, **given)
        if rng.integers(2):
            table = ddf.calib.crosstab("wave", weight=lazy, values="text").text
            amounts = PERSONS.text.str.replace(",", "").astype(float)
            np.testing.assert_allclose(table, sums(PERSONS, expected * amounts, "wave"), rtol=1e-6)
            return
        try:
            found = ddf.assign(w=lazy)[["pid", "w"]].compute()
        except InputError as error:
            said = str(error)
            assert "assign_weights" in said
        else:
            np.testing.assert_allclose(found.w, expected[found.pid], rtol=1e-6, atol=1e-7)


@pytest.mark.extended
@pytest.mark.parametrize("margin", MARGINS)
def test_on_threads(margin, tmp_path):
    rng = np.random.default_rng(list(MARGINS).index(margin))
    with dask.config.set(scheduler="threads"):
        check_against_pandas(margin, rng, tmp_path)


# Dask's own clean-up leaves sockets and files to the garbage collector.
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
def test_on_a_cluster(tmp_path):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    rng = np.random.default_rng(100)
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster):
        for margin in MARGINS:
            check_against_pandas(margin, rng, tmp_path / "rows")


def by_sex(ddf):
    """Totals under which women weigh 1 and men 3."""
    return {
        "totals": ddf.compute().groupby(["area", "sex"]).size() * np.tile([1, 3], 6),
        "by": "area",
    }


def assert_by_sex(frame, name="w"):
    np.testing.assert_allclose(frame[name], np.where(frame.sex == "F", 1, 3))


@pytest.mark.parametrize("shuffle", [True, False])
def test_rows_and_weights_come_from_one_read(shuffle):
    """Each read gives another order, and Dask cannot know."""
    ddf = dd.from_pandas(PERSONS.set_index("area", drop=False).rename_axis("label"), 3)
    ddf = ddf.map_partitions(lambda part: part.sample(frac=1), meta=PERSONS[:0]).clear_divisions()
    assert_by_sex(ddf.calib.assign_weights(**by_sex(ddf), name="w", shuffle=shuffle).compute())


def test_a_series_after_a_merge_is_refused_wherever_it_cannot_be_tied():
    areas = dd.from_pandas(pd.DataFrame({"area": range(6), "rooms": 1}), 3)
    ddf = dd.from_pandas(PERSONS, 4).merge(areas)
    lazy = ddf.calib.rake(**by_sex(ddf))
    for use in (
        lambda: ddf.assign(w=lazy),
        lambda: ddf.assign(w=(2 * lazy).round()),
        lambda: ddf.income * lazy,
        lambda: ddf[ddf.age > 0].calib.crosstab("sex", weight=lazy),
        lambda: ddf.calib.crosstab("sex", weight=lazy.to_frame().weight),
    ):
        with pytest.raises(InputError, match="assign_weights"):
            use()
    with pytest.warns(CalibWarning, match="cannot be matched to rows"):
        lazy.compute()
    drawn = ddf.calib.sample(5, strata="area", weight=lazy, rng=0).compute()
    assert_by_sex(drawn.assign(w=1 / drawn.inverse_factor))
    found = ddf.calib.crosstab("sex", weight=ddf.d * ddf.rooms).total
    np.testing.assert_allclose(found, PERSONS.groupby("sex").d.sum())


def test_a_series_is_tied_by_labels_only_if_they_are_unique():
    unique = dd.from_pandas(PERSONS, 3).clear_divisions()
    lazy = unique.calib.rake(**by_sex(unique))
    assert_by_sex(unique[unique.age > 0].assign(w=lazy).compute())
    assert (unique.income * lazy).sum().compute() == pytest.approx(
        PERSONS.income @ np.where(PERSONS.sex == "F", 1, 3)
    )
    with pytest.raises(InputError, match="reset_index"):
        unique.reset_index(drop=True).calib.crosstab("sex", weight=lazy)
    repeating = unique.reset_index(drop=True)
    with pytest.raises(InputError, match="labels repeat"):
        repeating.assign(w=repeating.calib.rake(**by_sex(repeating))).compute()


def test_other_columns_keep_their_types(tmp_path):
    columns = {"a": [1, 1, 2, 2], "flag": [True, False, None, True], "langs": [["en"], [], [], []]}
    pq.write_table(pa.table(columns), tmp_path / "rows.parquet")
    ddf = dd.read_parquet(tmp_path)
    weighted = ddf.calib.assign_weights(
        {("a", "flag"): {(1, True): 4, (1, False): 2, (2, None): 5, (2, True): 1}}, by="a"
    )
    assert weighted.compute().weight.tolist() == pytest.approx([4, 2, 5, 1])
    for result in (weighted, ddf.calib.sample(2, strata="a", rng=0)):
        pd.testing.assert_frame_equal(result.compute()[list(columns)].sort_index(), ddf.compute())


def test_an_index_of_several_levels():
    ddf = dd.from_pandas(PERSONS[["hh", "pid", "area"]], 2).groupby(["hh", "pid"]).first()
    labels = ddf.compute().index
    pd.testing.assert_index_equal(ddf.calib.rake(total("area"), by="area").compute().index, labels)
    drawn = ddf.calib.sample(3, strata="area", rng=0).compute().index
    assert (drawn.names, drawn.isin(labels).sum()) == (["hh", "pid"], 18)


def test_numbers_that_no_partition_finds_odd_are_refused_as_in_pandas():
    df = pd.DataFrame({"a": [0, 1], "w": ["1,5", "1.5"]})
    for frame in (df, dd.from_pandas(df, 2)):
        with pytest.raises(InputError, match="two ways of writing"):
            dask.compute(frame.calib.rake(Factors(2), by="a", weight="w"))


def test_assign_checks_frames_with_known_divisions_too():
    ddf = dd.from_pandas(PERSONS.set_index("hh"), 3)
    lazy = ddf.calib.rake(**by_sex(ddf))
    assert_by_sex(ddf.assign(w=lazy).compute())
    with pytest.raises(InputError, match="assign_weights"):
        ddf.sort_values("sex").reset_index(drop=True).assign(w=lazy)
