"""The columns and labels of an exported file, in each format."""

import datetime as dt
import io
import json

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pyreadstat
import pytest

from pdcalib import CalibWarning, InputError, SampleDesign

READERS = {"dta": pyreadstat.read_dta, "sav": pyreadstat.read_sav}
both_programs = pytest.mark.parametrize("suffix", READERS)
TRUST = {1: "Low", 5: "High", 9: "Refused"}


def exported(df, tmp_path, suffix, **options):
    df.calib.fit(10, replicates="jk1").export(path := tmp_path / f"file.{suffix}", **options)
    if suffix in READERS:
        return READERS[suffix](path, user_missing=True)
    return (pd.read_csv if suffix == "csv" else pd.read_parquet)(path), path


@pytest.mark.parametrize("suffix", ["csv", "parquet", "dta", "sav"])
def test_the_kept_columns_come_first_and_the_weights_are_exact(suffix, tmp_path):
    df = pd.DataFrame({"y": [0.1, np.nan, 1 / 3], "Weight": [70, 80, 90], "rep7": 1, "x": "=1+1"})
    df = df.set_axis(pd.Index([5, 6, 7], name="id"))
    data, _ = exported(df, tmp_path, suffix)
    kept = ["id", "y", "Weight_original", "rep7_original", "x"]
    assert list(data) == [*kept, "weight", "rep1", "rep2", "rep3"]
    np.testing.assert_allclose(
        data[["id", "y", "weight"]], np.c_[df.index, df.y, df.calib.rake(10)], 1e-15
    )
    assert data.x.tolist() == ["=1+1"] * 3
    data, _ = exported(df, tmp_path, suffix, keep=["x", (2 * df.y).rename("twice")])
    assert list(data)[:3] == ["x", "twice", "weight"]


def test_the_columns_of_the_design_are_written_whatever_is_kept():
    df = pd.DataFrame({"region": list("aabb"), "school name": list("wxyz"), "y": range(4)})
    fit = df.calib.fit(design=SampleDesign(strata="region", psu="school name", population=8))
    for keep in (["y"], ["region", "y"]):
        fit.export(buffer := io.BytesIO(), keep=keep)
        data = pd.read_csv(io.BytesIO(buffer.getvalue()))
        assert sorted(data) == ["design_probability", "design_psu", "region", "weight", "y"]
        assert data.design_probability.tolist() == [0.25] * 4


AWKWARD = pd.DataFrame(
    {
        "flag": pd.array([True, None, False]),
        "serial": [2**60 + 1, 2**60 + 2, 3],
        "large": [3_000_000_000, 1, 2],
        "mixed": [1, "DK", None],
        "band": pd.cut([1, 20, np.nan], [0, 15, 65]),
        "answer": pd.Categorical([2, "DK", 1], [2, 1, "DK"]),
        "size": pd.Categorical([30, 10, 30]),
        "day": [dt.date(2024, 1, 2), None, dt.date(2024, 1, 4)],
        "time": pd.to_datetime(["2024-01-02 03:00", None, "2024-01-04 00:00"]).tz_localize(
            "Asia/Tokyo"
        ),
        "month": pd.period_range("2024-01", periods=3, freq="M"),
        "count": pd.Series([1, None, 3], dtype=object),
        "essay": ["é" * 3000, "", None],
    }
)


@both_programs
def test_awkward_columns_keep_their_meaning(suffix, tmp_path):
    data, meta = exported(AWKWARD, tmp_path, suffix)
    np.testing.assert_array_equal(
        data[["flag", "count"]].astype(float), [[1, 1], [np.nan] * 2, [0, 3]]
    )
    assert data.serial.tolist() == [str(serial) for serial in AWKWARD.serial]
    assert data[["large", "size"]].iloc[0].tolist() == [3_000_000_000, 30]
    assert data.mixed.tolist() == ["1", "DK", ""]
    labels = meta.variable_value_labels
    assert data.band.map(labels["band"]).tolist()[:2] == ["(0, 15]", "(15, 65]"]
    assert data.answer.map(labels["answer"]).tolist() == ["2", "DK", "1"]
    assert (data.day[0], data.time[0]) == (dt.date(2024, 1, 2), pd.Timestamp("2024-01-02 03:00"))
    assert (data.month[0], data.essay[0]) == ("2024-01", "é" * 3000)


def test_awkward_columns_go_into_parquet(tmp_path):
    data, _ = exported(AWKWARD, tmp_path, "parquet")
    assert list(data.answer.cat.categories) == ["2", "1", "DK"]
    assert (data.band[0], data.mixed[1], data.month[0]) == ("(0, 15]", "DK", "2024-01")
    assert (data.serial[0], data["size"][0]) == (2**60 + 1, 30)


@pytest.fixture
def spss(tmp_path):
    df = pd.DataFrame({"trust": [1.0, 9, 5, 3], "sex": list("fmfm"), "age": [30.0, 40, 50, 60]})
    pyreadstat.write_sav(
        df,
        str(tmp_path / "source.sav"),
        column_labels={"trust": "Trust " + "é" * 100, "age": "Age"},
        variable_value_labels={"trust": TRUST, "sex": {"f": "Female", "m": "Male"}},
        missing_ranges={"trust": [9]},
    )
    return pyreadstat.read_sav(tmp_path / "source.sav", user_missing=True)


@pytest.mark.parametrize("labelled", [False, True])
def test_spss_gets_the_codes_labels_and_missing_values_of_its_source(spss, labelled, tmp_path):
    df, meta = spss
    data, written = exported(
        df.calib.labelled(meta) if labelled else df, tmp_path, "sav", labels=meta
    )
    pd.testing.assert_frame_equal(data[list(df)], df)
    assert written.variable_value_labels == meta.variable_value_labels
    assert written.missing_ranges == meta.missing_ranges
    assert written.column_labels[:3] == meta.column_labels


def test_stata_is_told_what_it_cannot_hold(spss, tmp_path):
    df, meta = spss
    with pytest.warns(CalibWarning) as told:
        _, written = exported(df, tmp_path, "dta", labels=meta)
    assert [
        "'sex' have lost" in str(told[0].message),
        "stay in 'trust'" in str(told[1].message),
    ] == [True] * 2
    assert written.variable_value_labels == {"trust": TRUST}
    assert meta.column_labels[0].startswith(written.column_labels[0])


@both_programs
def test_the_missing_values_of_stata_stay_missing(suffix, tmp_path):
    source = pd.DataFrame({"pay": [1.5, "a", 3.0]})
    labels = {
        "missing_user_values": {"pay": ["a"]},
        "variable_value_labels": {"pay": {"a": "Refused"}},
    }
    pyreadstat.write_dta(source, str(tmp_path / "source.dta"), **labels)
    df, meta = pyreadstat.read_dta(tmp_path / "source.dta", user_missing=True)
    data, _ = exported(df, tmp_path, suffix, labels=meta)
    assert list(map(str, data.pay)) == ["1.5", "a" if suffix == "dta" else "nan", "3.0"]


def test_labels_come_from_a_dict_too_and_follow_a_column_that_is_set_aside(tmp_path):
    df, labels = (
        pd.DataFrame({"trust": [1, 5], "weight": [70, 80]}),
        {"trust": TRUST, "weight": "Kilograms"},
    )
    _, written = exported(df, tmp_path, "dta", labels=labels)
    assert written.variable_value_labels == {"trust": TRUST}
    assert written.column_labels[:3] == [None, "Kilograms", None]
    schema = pq.read_schema(exported(df, tmp_path, "parquet", labels=labels)[1])
    assert json.loads(schema.field("trust").metadata[b"value_labels"])["5"] == "High"
    assert schema.field("weight_original").metadata == {b"label": b"Kilograms"}


@pytest.mark.parametrize(
    ("name", "suffix", "options", "message"),
    [
        ("my column", "dta", {}, "Stata does not take 'my column'"),
        ("by", "sav", {}, "SPSS does not take 'by'"),
        ("y", "xlsx", {}, "must end in .csv"),
        ("y", "csv", {"keep": ["z"]}, "keep=: the frame has no column 'z'"),
        ("y", "dta", {"labels": {"z": "Z"}}, "labels=: the frame has no column 'z'"),
    ],
)
def test_what_cannot_be_written_is_refused(name, suffix, options, message, tmp_path):
    df = pd.DataFrame({name: [1, 2]})
    with pytest.raises(InputError, match=message):
        exported(df, tmp_path, suffix, **options)
    assert "y" in exported(df, tmp_path, "dta", keep=df[name].rename("y"))[0]


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_true_and_false_take_labels(suffix, tmp_path):
    fit = pd.DataFrame({"poor": [True, False, True], "w": 2.0}).calib.fit(weight="w")
    fit.export(path := tmp_path / f"file.{suffix}", labels={"poor": {True: "yes", False: "no"}})
    read = getattr(pyreadstat, f"read_{suffix}")
    assert read(str(path), apply_value_formats=True)[0].poor.tolist() == ["yes", "no", "yes"]


@pytest.mark.parametrize("dtype", ["boolean", "bool[pyarrow]", object, "category"])
def test_a_csv_file_spells_true_and_false_as_r_does(dtype, tmp_path):
    df = pd.DataFrame({"ill": pd.Series([True, None, False], dtype=dtype), "old": True})
    data, path = exported(df, tmp_path, "csv", keep=["ill", "old"])
    cells = [line.split(",")[:2] for line in path.read_text().splitlines()[1:]]
    assert cells == [["TRUE", "TRUE"], ["", "TRUE"], ["FALSE", "TRUE"]]
    assert data.ill.dropna().tolist() == [True, False]
    assert df.old.dtype == bool
