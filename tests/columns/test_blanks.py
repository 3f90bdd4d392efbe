"""`as_missing=`, and blanks in rows of weight 0."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from oracles import random_survey, sums

import pdcalib.distributed  # noqa: F401
from pdcalib import InputError, Replicates, Shares, Totals

AGES = Shares({"age": {0: 0.3, 1: 0.3, 2: 0.4}}, missing="keep")


@pytest.fixture
def df():
    df = random_survey(0, 60, areas=2).assign(area=lambda df: df.area + 98)
    return df.assign(coded=df.age.where(df.index % 9 > 0, 99), age=df.age.where(df.index % 9 > 0))


@pytest.mark.parametrize("kind", [int, float, str, "category", "Int64", object])
@pytest.mark.parametrize("labels", [[98, 99], "99", {"age": [99]}])
def test_named_answers_are_read_as_blanks(df, kind, labels):
    """Household 99 and the areas 98 and 99 stay what they are."""
    given = {"household": "hh", "by": "area", "weight": "d"}
    coded = df.assign(age=df.coded.astype(kind))
    before = coded.copy()
    found = coded.calib.rake(AGES, **given, as_missing=labels)
    np.testing.assert_allclose(found, df.calib.rake(AGES, **given))
    pd.testing.assert_frame_equal(coded, before)


def test_on_dask(df):
    lazy = dd.from_pandas(df.assign(age=df.coded), npartitions=2)
    found = lazy.calib.rake(AGES, by="area", weight="d", as_missing=[99]).compute()
    np.testing.assert_allclose(found.sort_index(), df.calib.rake(AGES, by="area", weight="d"))


def test_in_estimates_and_tables(df):
    df["said"] = df.sex.where(df.hh % 7 > 0, " refused")
    given = {"weight": "d", "as_missing": ["Refused", 99], "skipna": True}
    mean = df.calib.estimate("coded", stat="mean", **given).estimate.item()
    known = df.dropna()
    assert mean == pytest.approx(np.average(known.age, weights=known.d))
    expected = sums(known[known.hh % 7 > 0], known.d, ["coded", "sex"]).unstack()
    pd.testing.assert_frame_equal(
        df.calib.crosstab("coded", "said", **given),
        expected,
        check_names=False,
        check_index_type=False,
        check_column_type=False,
    )
    table = df.calib.tabulate("said", **given, interval="t").estimates
    answered = sums(df[df.hh % 7 > 0], df.d, "sex")
    np.testing.assert_allclose(table.iloc[:, 0], answered / answered.sum())
    by = df.calib.estimate(by="said", weight="d", as_missing="Refused")
    assert by.index.isna().tolist() == [False, False, True]


def test_a_code_in_single_precision():
    df = pd.DataFrame({"x": np.array([1, 3, 99.9], "float32")})
    assert df.calib.estimate("x", as_missing=99.9, skipna=True, census=True).estimate.item() == 4


def test_faulty_labels(df):
    with pytest.raises(InputError, match="as_missing=: the frame has no column 'agee'"):
        df.calib.rake(AGES, as_missing={"agee": 99})
    with pytest.raises(InputError, match="takes a list of labels"):
        df.calib.rake(AGES, as_missing=[[98, 99]])


def test_rows_of_weight_0_may_hold_anything(df):
    out = df.hh % 5 == 0
    kept = df[~out]
    totals = [sums(kept, kept.true, "sex"), Totals(kept.true @ kept.income, of="income")]
    given = {"household": "hh", "weight": "d", "scale": "freedom"}
    given["household_totals"] = sums(kept.drop_duplicates("hh"), kept.true, "tenure")
    untidy = df.assign(
        d=df.d * ~out,
        sex=df.sex.mask(out, "unknown"),
        tenure=df.tenure.mask(out & df.hh.duplicated()),
        income=df.income.mask(out),
        freedom=np.where(out, np.nan, 1.0),
    )
    expected = kept.assign(freedom=1.0).calib.rake(totals, **given).reindex(df.index, fill_value=0)
    np.testing.assert_allclose(untidy.calib.rake(totals, **given), expected)
    with pytest.raises(InputError, match=r"household='hh' is missing"):
        untidy.assign(hh=df.hh.mask(out)).calib.rake(totals, **given)


def test_not_if_a_replicate_gives_them_weight():
    df = pd.DataFrame({"sex": ["F", "M", "F", None], "d": [1.0, 1, 1, 0]})
    base = Replicates(pd.DataFrame({"a": [1.0, 1, 0, 1], "b": [1.0, 1, 2, 0]}), "bootstrap")
    with pytest.raises(InputError, match="'sex' is missing in 1 row"):
        df.calib.fit({"sex": {"F": 2, "M": 2}}, weight="d", replicates=base)
