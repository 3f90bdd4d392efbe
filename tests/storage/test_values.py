"""Every kind of column and value comes back from a saved fit as it was, or is refused at once."""

import datetime as dt
import io
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from dateutil.tz import tzoffset

import pdcalib
from pdcalib import Collapse, InputError, Nonresponse, SampleDesign, Totals
from pdcalib.fitting.steps.chain import Step

TIMES = pd.date_range("2024-03-30", periods=4, name="day")
BANDS = pd.cut([1, 20, 70, np.nan], [0, 15, 65, np.inf])
COLUMNS = {
    "float16": np.array([1, 2.5, np.nan, np.inf], np.float16),
    "uint64": np.array([0, 1, 2**63, 2**64 - 1], np.uint64),
    "bool": [True, False, True, True],
    "Int8": pd.array([1, None, -3, 4], "Int8"),
    "boolean": pd.array([True, None, False, True]),
    "Float32": pd.array([1.5, None, 3, 4], "Float32"),
    "default text": ["=1+1", "", "é", np.nan],
    "string": pd.array(["a", None, "", "b"], "string[python]"),
    "arrow text": pd.array(["a", None, "", "b"], "string[pyarrow]"),
    "object text": pd.Series(["a", None, "nan", "b"], dtype=object),
    "two blanks": pd.Series(["a", None, np.nan, pd.NA], dtype=object),
    "only blanks": pd.Series([None] * 4, dtype=object),
    "surrogate": pd.Series(["\udc80", "a", "b", "c"], dtype=object),
    "mixed": pd.Series([1, "1", 1.0, True], dtype=object),
    "rare": pd.Series([Decimal("1.10"), Fraction(1, 3), b"\x00", 10**30], dtype=object),
    "collections": pd.Series([[1, "a"], (1, 2), {"k": {1}}, np.array([1.5, 2])], dtype=object),
    "dates": pd.Series([dt.date(2024, 1, 2), dt.time(3), dt.timedelta(1), pd.NaT], dtype=object),
    "stamps": pd.Series(
        [TIMES[0].tz_localize("Asia/Tokyo"), pd.Period("2024Q1"), pd.Timedelta(5), np.int8(3)],
        dtype=object,
    ),
    "mixed categories": pd.Categorical([1, "DK", 2.5, None], [2.5, "DK", 1, "unused"], True),
    "numeric categories": pd.Categorical([3, 1, 3, 1], [3, 2, 1]),
    "bands": BANDS,
    "intervals": pd.arrays.IntervalArray(list(BANDS)),
    "seconds": TIMES.as_unit("s").where([True, False, True, True]),
    "zoned": TIMES.tz_localize("Europe/Paris"),
    "spans": TIMES - TIMES[0],
    "periods": TIMES.to_period("M"),
    "sparse": pd.arrays.SparseArray([0, 0, 3, 0]),
    "arrow lists": pd.array([[1], [], None, [2, 3]], pd.ArrowDtype(pa.list_(pa.int8()))),
    "arrow strings": pd.array(["a", None, "", "b"], pd.ArrowDtype(pa.string())),
}


def reopened(fit):
    fit.save(buffer := io.BytesIO())
    return pdcalib.load(buffer)


@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_comes_back(name):
    df = pd.DataFrame({name: COLUMNS[name]})
    frame = reopened(df.calib.fit(8)).frame
    pd.testing.assert_frame_equal(frame, df, check_exact=True)
    assert [repr(cell) for cell in frame[name]] == [repr(cell) for cell in df[name]]
    if name not in ("sparse", "collections", "arrow lists"):
        frame.iloc[0, 0] = frame.iloc[1, 0]


@pytest.mark.parametrize(
    "labels",
    [
        pd.RangeIndex(10, 2, -2, name="id"),
        pd.Index([7, 7, 1, 2], name=("a", 1)),
        pd.Index([("a", 1), ("b", 2), "c", 4], tupleize_cols=False),
        TIMES,
        pd.CategoricalIndex(BANDS),
        pd.MultiIndex.from_arrays([BANDS, ["x", None, 1, 2]], names=["band", None]),
    ],
    ids=lambda labels: type(labels).__name__,
)
def test_any_labels_of_rows_and_columns_come_back(labels):
    df = pd.DataFrame(np.arange(16.0).reshape(4, 4), labels, labels)
    fit = reopened(df.calib.fit(8))
    pd.testing.assert_frame_equal(fit.frame, df, check_index_type=True, check_column_type=True)
    pd.testing.assert_index_equal(fit.weights.index, labels)


def test_arguments_with_awkward_labels_are_fitted_again_alike():
    rng = np.random.default_rng(0)
    df = pd.DataFrame(
        {
            "id": range(300),
            ("q", 1): pd.Categorical.from_codes(rng.integers(0, 3, 300), [1, 2.5, "DK"]),
        }
    )
    df["band"], df["y"] = pd.cut(rng.uniform(0, 90, 300), [0, 15, 65, np.inf]), rng.normal(size=300)
    df["day"] = TIMES[rng.integers(0, 2, 300)]
    totals = [
        Totals(
            pd.Series([300, 400, 200], pd.Index([1, 2.5, "DK"], name=("q", 1))), se=np.float32(9)
        ),
        {"band": dict(zip(df["band"].cat.categories, [200, 500, 200], strict=True))},
        pd.DataFrame({"day": TIMES[:2], "total": [450, 450]}),
    ]
    fit = df.calib.fit(
        totals,
        weight=rng.uniform(2, 4, 300),
        steps=Nonresponse(df["y"] > -1, cells=df.index.to_series() % 2),
        design=SampleDesign(psu=np.arange(300) % 30),
        on_infeasible=[Collapse({("q", 1): [[1, 2.5], "DK"]}), "relax"],
        bounds=(0, np.inf),
    )
    loaded = reopened(fit)
    pd.testing.assert_frame_equal(loaded.controls, fit.controls)
    pd.testing.assert_frame_equal(*(df.calib.estimate("y", weight=f) for f in (loaded, fit)))


class Custom(Step):
    def _apply(self, chain):
        return Nonresponse(pd.Series(True, chain.reader.frame.index))._apply(chain)

    def _describe(self, chain):
        return ""


@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        ([object()] * 2, {}, "the column 'c' holds a value of type object"),
        ([1j, 2j], {}, "the column 'c' holds values of type complex128"),
        (pd.Categorical([len, abs], [len, abs]), {}, "the column 'c' holds a value of type"),
        (TIMES[:2].tz_localize(tzoffset("office", 3600)), {}, "no standard name"),
        ([1, 2], {"steps": [Custom()]}, "steps= holds a value of type Custom"),
    ],
)
def test_what_cannot_be_stored_is_refused_when_saving(column, options, message, tmp_path):
    fit = pd.DataFrame({"c": column}).calib.fit(8, **options)
    with pytest.raises(InputError, match=f"cannot be saved: .*{message}"):
        fit.save(tmp_path / "fit.pdcalib")
    assert not list(tmp_path.iterdir())
