"""A damaged, foreign, oversized or newer file gets an `InputError`, and runs no code."""

import io
import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import pdcalib
from pdcalib import CalibWarning, InputError
from pdcalib.storage import archive

DF = pd.DataFrame({"sex": list("FFFM") * 10, "y": np.arange(40.0)})
FIT = DF.calib.fit({"sex": {"F": 45, "M": 45}}, replicates="jk1")


@pytest.fixture(scope="module")
def content():
    FIT.save(buffer := io.BytesIO())
    return buffer.getvalue()


def rezipped(content, change=lambda manifest: None, **members):
    with zipfile.ZipFile(io.BytesIO(content)) as old:
        parts = {name: old.read(name) for name in old.namelist()}
    change(manifest := json.loads(parts["fit.json"]))
    parts["fit.json"] = json.dumps(manifest)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new:
        for name, part in (parts | members).items():
            new.writestr(name, part)
    return buffer


def parquet(*columns):
    pq.write_table(
        pa.table(columns, [*map(str, range(len(columns)))]),
        buffer := io.BytesIO(),
        store_schema=False,
    )
    return buffer.getvalue()


def test_it_holds_only_json_and_parquet_and_may_be_zipped_again(content):
    names = zipfile.ZipFile(io.BytesIO(content)).namelist()
    assert {name.rpartition(".")[2] for name in names} == {"json", "parquet"}
    pd.testing.assert_series_equal(pdcalib.load(rezipped(content)).weights, FIT.weights)


@pytest.mark.parametrize("foreign", [b"", b"sex,y\nF,1\n", pickle.dumps(DF), parquet([1])])
def test_another_file_is_no_saved_fit(foreign, tmp_path):
    (path := tmp_path / "other.pdcalib").write_bytes(foreign)
    with pytest.raises(InputError, match=r"other.pdcalib' is not a saved fit"):
        pdcalib.load(path)


def test_another_zip_is_no_saved_fit(content):
    DF.to_excel(workbook := io.BytesIO())
    for other in (workbook, rezipped(content, **{"fit.json": "[]"})):
        with pytest.raises(InputError, match="not a saved fit"):
            pdcalib.load(other)


def test_what_is_no_file_is_refused_by_name(tmp_path):
    with pytest.raises(FileNotFoundError, match="cannot be read"):
        pdcalib.load(tmp_path / "absent")
    for path in (tmp_path / "absent", tmp_path, 3, io.StringIO("PK"), "a\0"):
        with pytest.raises(InputError, match="path="):
            pdcalib.load(path)


def test_a_newer_format_asks_for_a_newer_release(content):
    newer = rezipped(content, lambda manifest: manifest.update(format=2, release="9.1.0"))
    with pytest.raises(InputError, match=r"format 2, from pdcalib 9.1.0.*newer release"):
        pdcalib.load(newer)


def test_no_cut_or_flipped_bit_gives_other_weights(content):
    rng = np.random.default_rng(0)
    for place in rng.integers(2, len(content), 60):
        with pytest.raises(InputError, match="damaged"):
            pdcalib.load(io.BytesIO(content[:place]))
        flipped = bytearray(content)
        flipped[place] ^= 1 << rng.integers(8)
        try:
            fit = pdcalib.load(io.BytesIO(flipped))
        except InputError:
            continue
        pd.testing.assert_frame_equal(
            fit.frame.join(fit.replicates.weights), DF.join(FIT.replicates.weights)
        )
        pd.testing.assert_series_equal(fit.weights, FIT.weights)


@pytest.mark.parametrize(
    "entries",
    [
        {"steps": [{"type": "eval", "fields": {"source": "1/0"}}]},
        {"steps": [3]},
        {"design": "psu"},
        {"frame": None},
        {"weights": "tables/1.parquet"},
        {"weights": "../../etc/passwd"},
        {"ids": [{"type": "Timestamp", "parts": [0, "s", "dateutil//etc/localtime"]}]},
        {"ids": [{"type": "numpy", "parts": ["object", 1]}]},
    ],
    ids=str,
)
def test_entries_that_make_no_sense_are_damage(content, entries):
    with pytest.raises(InputError, match="damaged"):
        pdcalib.load(rezipped(content, lambda manifest: manifest["fit"].update(entries)))


def test_what_would_expand_beyond_its_size_is_refused(content, monkeypatch):
    monkeypatch.setattr(archive, "_ALWAYS_ALLOWED", 2**20)
    monkeypatch.setattr(archive, "_ALWAYS_UNZIPPED", 2**20)
    repeated = pa.DictionaryArray.from_arrays(np.zeros(10_000, np.int8), ["x" * 10_000])
    huge = {"type": "range", "parts": [0, 10**12, 1]}
    for bomb in (
        rezipped(content, **{"fit.json": " " * 20_000_000}),
        rezipped(content, **{"tables/1.parquet": parquet(np.zeros(3_000_000, np.int8))}),
        rezipped(content, **{"tables/1.parquet": parquet(repeated)}),
        rezipped(content, lambda manifest: manifest["fit"].update(ids=huge)),
    ):
        with pytest.raises(InputError, match="oversized"):
            pdcalib.load(bomb)


def test_a_frame_that_packs_too_tightly_is_written_unpacked_and_loads(monkeypatch):
    monkeypatch.setattr(archive, "_ALWAYS_ALLOWED", 0)
    monkeypatch.setattr(archive, "_MOST_EXPANSION", 10)
    df = pd.DataFrame(np.zeros((5000, 60)))
    df.calib.fit(9).save(buffer := io.BytesIO())
    pd.testing.assert_frame_equal(pdcalib.load(buffer).frame, df)


def with_women(content, count):
    def change(manifest):
        manifest["fit"]["arguments"]["totals"]["items"][0][1]["items"][0][1] = count

    return pdcalib.load(rezipped(content, change))


@pytest.mark.parametrize("drawn", [{}, {"psu": DF.y}])
def test_if_the_call_gives_other_weights_the_stored_ones_stay_and_estimates_warn(content, drawn):
    fit = with_women(content, 45.001)
    pd.testing.assert_series_equal(fit.weights, FIT.weights)
    np.testing.assert_array_equal(fit.household_weights, FIT.weights)
    for weight in (fit, DF.calib.fit(weight=fit)):
        with pytest.warns(CalibWarning, match="other weights than those stored"):
            assert DF.calib.estimate("y", weight=weight, **drawn).estimate.item() == pytest.approx(
                FIT.weights @ DF.y
            )
    DF.calib.estimate("y", weight=with_women(content, 45.00001), **drawn)


def test_if_the_call_fails_what_was_stored_is_still_there(content):
    fit = with_women(content, -1)
    pd.testing.assert_frame_equal(fit.controls, FIT.controls)
    with pytest.raises(InputError, match="run again, and that fails"):
        DF.calib.estimate("y", weight=fit)
