import numpy as np
import pandas as pd
import pyreadstat
import pytest

from pdcalib import AnyOf, CalibWarning, Grid, InputError, Numeric, Question

TRUST = {-1: "Not asked", 1: "None", 5: "Full", 8: "Don't know"}
RAW = pd.DataFrame(
    {
        "trust": [1, 2, 5, 5, 8, -1, np.nan, 4],
        "tea": [1, 1, 2, 2, 1, 2, 1, 1.0],
        "age": [20, 30, -1, 40, 50, 60, 70, 80.0],
        "area": ["n", "s", "n", "", "s", "n", "x", "n"],
    }
)
LABELS = {"trust": TRUST, "tea": {1: "Yes", 2: "No"}, "area": {"n": "North", "s": "South"}}


@pytest.fixture
def sav(tmp_path):
    pyreadstat.write_sav(
        RAW,
        path := str(tmp_path / "poll.sav"),
        column_labels={"trust": "Do you trust <b>?", "tea": "Tea"},
        variable_value_labels=LABELS,
        missing_ranges={"trust": [8, -1]},
    )
    return path


def test_an_spss_file_becomes_a_table(sav):
    raw, meta = pyreadstat.read_sav(sav, user_missing=True)
    before, df = raw.copy(), raw.calib.labelled(meta, not_asked=[-1])
    pd.testing.assert_frame_equal(raw, before)
    assert df.trust.dtype == pd.CategoricalDtype(["None", 2, 4, "Full", "Don't know"], ordered=True)
    assert df.area.value_counts(sort=False).to_dict() == {"North": 4, "South": 2, "x": 1}
    listed = [Question("trust"), Numeric("age"), AnyOf(["tea"], yes="Yes", name="Drinks")]
    table = df.calib.tabulate(listed, labels=meta, census=True)
    expected = [1 / 6, 1 / 6, 1 / 6, 2 / 6, 1 / 6, 350 / 7, 5 / 8]
    assert table.cells.estimate.tolist() == pytest.approx(expected)
    assert "\nDo you trust <b>?\n" in str(table)
    assert "\n  Tea " in str(table)
    assert "Do you trust &lt;b&gt;?" in table.to_html()


def test_answers_that_the_reader_blanked_bring_a_warning(sav):
    raw, meta = pyreadstat.read_sav(sav)
    with pytest.warns(CalibWarning, match="'trust'. Read the file with user_missing=True"):
        raw.calib.labelled(meta, not_asked=[-1])


def test_a_declared_code_among_amounts_brings_a_warning(tmp_path):
    pyreadstat.write_sav(RAW, path := str(tmp_path / "poll.sav"), missing_ranges={"age": [80]})
    raw, meta = pyreadstat.read_sav(path, user_missing=True)
    with pytest.warns(CalibWarning, match="no label in 'age'"):
        raw.calib.labelled(meta)
    assert raw.calib.labelled(meta, not_asked={"age": [80, -1]}).age.mean() == 45


def test_a_stata_file_keeps_its_kinds_of_missing_apart(tmp_path):
    pyreadstat.write_dta(
        pd.DataFrame({"q": [1, 2, "a", "b", 1], "pay": [1.5, "a", 2.0, 3.0, 4.0]}),
        path := str(tmp_path / "poll.dta"),
        variable_value_labels={"q": {1: "Yes", 2: "No", "a": "Don't know", "b": "Skipped"}},
        missing_user_values={"q": ["a", "b"], "pay": ["a"]},
    )
    raw, meta = pyreadstat.read_dta(path, user_missing=True)
    found = raw.calib.labelled(meta, not_asked=["Skipped"]).q
    assert list(found.cat.categories) == ["Yes", "No", "Don't know"]
    assert found.cat.codes.tolist() == [0, 1, 2, -1, 0]
    pay = raw.calib.labelled(meta, not_asked={"pay": "a"}).pay
    assert (pay.dtype, pay.sum()) == (float, 10.5)


@pytest.mark.parametrize("dtype", ["int8", "float32", "Int64", "str", "object", "category"])
@pytest.mark.parametrize("key", [int, float, str])
def test_codes_match_whatever_their_type(dtype, key):
    raw = pd.DataFrame({"q": pd.Series([10, 2, 1, -1], index=[7] * 4).astype(dtype)})
    labels = {"q": {key(10): "ten", key(2): "two", key(1): "one", key(3): "three"}}
    found = raw.calib.labelled(labels, not_asked=-1).q
    assert list(found.cat.categories) == ["one", "two", "three", "ten"]
    assert found.cat.codes.tolist() == [3, 1, 0, -1]
    pd.testing.assert_series_equal(found.to_frame().calib.labelled(labels).q, found)


def test_codes_with_one_label_stay_apart():
    raw = pd.DataFrame({"q": [1, 2, 3, 4, 5, 5.5]})
    found = raw.calib.labelled({"q": {1: "Other", 2: "Other", 3: "", 4: "5"}}).q
    assert found.tolist() == ["Other (1)", "Other (2)", 3, "5 (4)", "5 (5)", 5.5]


def test_a_code_is_not_taken_from_columns_where_it_may_be_real():
    raw = pd.DataFrame({"id": [97, 98, 99], "age": [99, 99, 5], "pay": [99, 10, 20]})
    labels = {"pay": {99: "Not asked"}}
    with pytest.warns(CalibWarning, match="left in 'age', where"):
        found = raw.calib.labelled(labels, not_asked=[99])
    pd.testing.assert_frame_equal(found[["id", "age"]], raw[["id", "age"]])
    assert found.pay.mean() == 15
    assert raw.calib.labelled(labels, not_asked={"age": 99}).age.count() == 1


@pytest.mark.parametrize("labels", [{}, {-1: "Not asked"}, {998: "Don't know"}])
def test_a_real_age_is_kept_beside_other_codes(labels):
    raw = pd.DataFrame({"age": [*range(20, 45), 99, 998]})
    with pytest.warns(CalibWarning, match="left in 'age'"):
        found = raw.calib.labelled({"age": labels}, not_asked=[-1, 99])
    assert found.age.count() == 27
    scale = raw.tail(3).calib.labelled({"age": {44: "Often"}}, not_asked=[99])
    assert scale.age.dropna().tolist() == ["Often", 998]


def test_columns_with_one_heading_are_told_apart():
    labels = {"trust": "Same", "tea": "Same", "age": None}
    table = RAW.calib.tabulate(Grid(["trust", "tea", "age"]), labels=labels, census=True)
    assert {"Same (trust)", "Same (tea)", "age"} <= set(str(table).splitlines())


def test_faults_are_named():
    with pytest.raises(InputError, match=r"\{column: \{code: label\}\}"):
        RAW.calib.labelled({1: "Yes"})
    with pytest.raises(InputError, match="no column 'TRUST'"):
        RAW.calib.labelled({"TRUST": TRUST})
    with pytest.raises(InputError, match="no column 'aeg'"):
        RAW.calib.labelled(LABELS, not_asked={"aeg": -1})
    with pytest.raises(InputError, match="not_asked= takes"):
        RAW.calib.labelled(LABELS, not_asked=[[1]])
    with pytest.raises(InputError, match="columns to headings"):
        RAW.calib.tabulate("tea", labels=LABELS)
