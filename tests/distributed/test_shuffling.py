"""Rows and results come through a shuffle as they went in."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from pdcalib.distributed.partitioning import shuffling
from pdcalib.distributed.partitioning.partitions import Router

N = 60
AT = np.arange(N)
DF = pd.DataFrame(
    {
        "key": AT * 7 % 5,
        "growing": 2 ** AT.astype("int64"),
        "signed": AT - 40,
        "unsigned": np.uint64(2**63) + AT.astype("uint64"),
        "nullable": pd.array([None, 2**60 + 1] * 30, "Int64"),
        "text": pd.array(["01", None, "é"] * 20, "string"),
        "mixed": pd.Series([1, "1", (2, 3)] * 20, dtype=object),
        "words": pd.Series(["a", "b"] * 30, dtype=object),
        "ordered": pd.Categorical.from_codes(AT % 3, ["z", "a", "m", "unused"], ordered=True),
        "many": pd.Categorical.from_codes(AT * 20, -np.arange(2000)),
        "cut": pd.cut(AT, 4),
        "when": pd.date_range("2020", periods=N, tz="UTC"),
        0: AT % 2 == 0,
    }
)
INDEXES = {
    "range": DF.index,
    "repeated": pd.Index(AT % 4, name="key"),
    "objects": pd.Index([f"r{i}" for i in AT], dtype=object),
    "two levels": pd.MultiIndex.from_arrays([AT // 3, DF.ordered], names=["home", None]),
}


def parts_of(df):
    return [df.iloc[start:stop] for start, stop in ((0, 5), (5, 5), (5, 33), (33, N))]


def regrouped(parts, meta):
    return shuffling.regroup(list(map(dask.delayed, parts)), meta, Router(["key"], 9))


@pytest.mark.parametrize("index", INDEXES)
def test_there_and_back(index):
    df = DF.set_axis(INDEXES[index])
    parts, bucket = parts_of(df), Router(["key"], 9)(df)
    moved = regrouped(parts, df[:0])
    for number, part in enumerate(dask.compute(*moved)):
        pd.testing.assert_frame_equal(shuffling.without_stamps(part), df[bucket == number])
    stamp = dask.delayed(lambda part: shuffling.stamped(part, {"signed": part.signed.to_numpy()}))
    back = shuffling.send_back(list(map(stamp, moved)), df[:0], {"signed": AT[:0]}, len(parts))
    for found, part in zip(dask.compute(*back), parts, strict=True):
        pd.testing.assert_series_equal(found.signed, part.signed)


def test_partitions_with_categories_of_their_own():
    df = DF[["key"]].assign(kind=[f"k{i // 7}" for i in AT])
    parts = [part.astype({"kind": "category"}) for part in parts_of(df)]
    meta = dd.utils.clear_known_categories(parts[0][:0])
    found = [part for part in dask.compute(*regrouped(parts, meta)) if len(part)]
    assert {part.kind.dtype.name for part in found} == {"category"}
    assert pd.concat(found).kind.sort_index().tolist() == df.kind.tolist()


def test_unknown_categories_keep_their_order_if_they_have_one():
    df = DF[["key", "ordered"]]
    meta = dd.utils.clear_known_categories(df[:0])
    found = [part for part in dask.compute(*regrouped(parts_of(df), meta)) if len(part)]
    assert {part.ordered.dtype for part in found} == {df.ordered.dtype}


@pytest.mark.parametrize("count", [1, 3, 7])
def test_a_sample_does_not_follow_the_partitions_categories(count):
    df = pd.DataFrame({"key": AT % 2, "kind": [f"k{-i // 9 % 7}" for i in AT]})

    def drawn(ddf):
        return sorted(ddf.calib.sample(7, strata="key", sort_by="kind", rng=0).compute().index)

    found = drawn(dd.from_pandas(df, count).astype({"kind": "category"}))
    assert found == drawn(dd.from_pandas(df, 1))
