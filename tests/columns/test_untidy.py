"""Input as it comes from spreadsheets and other people's files."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import pytest

import pdcalib
from pdcalib import InputError, Shares, Totals

TWO = pd.DataFrame({"x": ["a", "a", "b", "b"]})
EXPECTED = [600, 600, 150, 150]


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("data", "labels"),
    [
        ([1, 2], ["1", "2"]),
        ([1, 2], ["01", 2.0]),
        ([1.0, 2.0], ["1", "2.0"]),
        (["01", "02"], [1, 2]),
        (["male", "female"], ["Male ", " FEMALE"]),
        (["0-14", "15+"], ["0\u201314", "15+"]),
        (pd.cut([5, 20], [0, 14, 29]), ["(0, 14]", "(14.0,29.0]"]),
        ([True, False], ["TRUE", "false"]),
        (pd.to_datetime(["2020-01-01", "2020-02-01"]), ["2020-01-01", dt.date(2020, 2, 1)]),
        (np.array([0.1, 0.2], np.float32), ["0.1", 0.2]),
    ],
)
def test_labels_are_matched_loosely_and_noted(data, labels):
    fit = pd.DataFrame({"x": pd.Series(data).repeat(2)}).calib.fit(
        {"x": dict(zip(labels, [1200, 300], strict=True))}
    )
    np.testing.assert_allclose(fit.weights, EXPECTED)
    assert "In 'x', read" in str(fit.summary())


def test_labels_that_do_not_match_show_both_sets_and_the_closest():
    df = pd.DataFrame({"sex": ["female", "male"]})
    with pytest.raises(InputError) as caught:
        df.calib.rake({"sex": {"femail": 5, "male": 6}})
    for part in (
        "data have 'female', 'male'",
        "totals have 'male', 'femail'",
        "closest to 'female' is 'femail'",
    ):
        assert part in str(caught.value)


def test_ambiguous_labels_are_refused():
    with pytest.raises(InputError, match="could mean '01' or '1'"):
        pd.DataFrame({"x": ["1", "01"]}).calib.rake({"x": {1: 5}})
    with pytest.raises(InputError, match="repeated"):
        pd.DataFrame({"x": [1, 1]}).calib.rake({"x": {"1": 5, "01": 6}})
    with pytest.raises(InputError, match="no total"):
        pd.DataFrame({"x": pd.cut([5, 20], [0, 14, 29])}).calib.rake({"x": {5: 5, 20: 6}})


@pytest.mark.parametrize(
    "text",
    [
        "x,total\na,1200\nb,300\nTotal,1500",
        "x,total,,\na,1200,,\n,,,\nb,300,,\n , ,,\nAll,1500,,",
        "x,total\na,1200\nb,300\n,1500",
        ",x,total\n0,a,1200\n1,b,300",
        " X ,Total\na,1200\nb,300",
        'x,total\na,"1,200.0"\nb,300',
        'x,total\na,"1.200,0"\nb,300',
        "x,total\na,1 200\nb,300",
    ],
)
def test_spreadsheet_totals(text):
    np.testing.assert_allclose(TWO.calib.rake(csv(text)), EXPECTED)


def test_total_rows_and_columns_are_checked(people):
    table = pd.crosstab(people.sex, people.tenure, margins=True) * 3
    np.testing.assert_allclose(people.calib.rake(table), 3)
    table.loc["F", "All"] += 1
    with pytest.raises(InputError, match=r"\('F', 'All'\) says 16, but its classes sum to 15"):
        people.calib.rake(table)


def test_a_class_that_is_really_called_all_stays_a_class():
    assert pd.DataFrame({"x": ["All", "b"]}).calib.rake(
        {"x": {"All": 7, "b": 2}}
    ).tolist() == pytest.approx([7, 2])


@pytest.mark.parametrize(
    ("first", "message"),
    [
        ("1,200", "thousands=','.*decimal=','"),
        ("1.200", "thousands='.'"),
        (".", "na_values='.'"),
        ("80%", "percentages"),
    ],
)
def test_numbers_that_cannot_be_read_name_the_option(first, message):
    with pytest.raises(InputError, match=message):
        TWO.calib.rake({"x": {"a": first, "b": "300"}})


def test_numbers_as_text():
    np.testing.assert_allclose(TWO.calib.rake({"x": {"a": "1200", "b": "300"}}), EXPECTED)
    np.testing.assert_allclose(
        TWO.calib.rake([1500, Shares({"x": {"a": "80%", "b": "20 %"}})]), EXPECTED
    )
    np.testing.assert_allclose(
        TWO.calib.rake({"x": {"a": "1.200,5", "b": "1.200"}}), [600.25, 600.25, 600, 600]
    )
    np.testing.assert_allclose(
        TWO.assign(w=["1", "3", "1", "1"]).calib.rake(12, weight="w"), [2, 6, 2, 2]
    )


@pytest.mark.parametrize("totals", [(0.8, 0.2), (80, 20)])
def test_shares_given_as_counts_warn(totals):
    with pytest.warns(pdcalib.CalibWarning, match="Shares"):
        TWO.calib.rake({"x": dict(zip("ab", totals, strict=True))})


def test_shares_are_normalised_only_if_nearly_whole():
    df = pd.DataFrame({"x": list("abc")})
    np.testing.assert_allclose(df.calib.rake(Shares({"x": dict.fromkeys("abc", 33)})), 1)
    with pytest.raises(InputError, match="sum to 90"):
        df.calib.rake(Shares({"x": dict.fromkeys("abc", 30)}))


def test_margins_with_different_sums(people):
    with pytest.raises(pdcalib.InfeasibleError, match=r"(?s)1,000.*1,001.*rescale"):
        people.calib.rake({"sex": {"F": 500, "M": 500}, "tenure": {"own": 401, "rent": 600}})


def test_empty_classes_areas_and_categories_are_accepted():
    df = TWO.assign(x=pd.Categorical(TWO.x, list("abcd")), block=1)
    totals = {
        ("block", "x"): {(1, "a"): 1200, (1, "b"): 300, (1, "c"): 0, (0, "a"): 0, (0, "z"): 0}
    }
    fit = df.calib.fit(totals, by="block")
    np.testing.assert_allclose(fit.weights, EXPECTED)
    assert fit.areas.status.to_dict() == {0: "ok", 1: "ok"}


@pytest.mark.parametrize("distance", ["raking", "linear", "ml", "chi2", "logit"])
def test_a_zero_total_gives_its_rows_weight_0(distance):
    df = TWO.assign(y=list("uvuv"))
    bounds = (0, 9) if distance == "logit" else None
    fit = df.calib.fit(
        {"x": {"a": 0, "b": 8}, "y": {"u": 3, "v": 5}}, distance=distance, bounds=bounds
    )
    assert fit.weights[:2].tolist() == [0, 0]
    assert fit.weights[2:].tolist() == pytest.approx([3, 5])
    assert fit.areas.status.tolist() == ["ok"]


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_the_two_ways_out_for_missing_classes(dtype):
    df = pd.DataFrame({"x": pd.Series(["a", "a", None, None], dtype=dtype)})
    np.testing.assert_allclose(df.calib.rake({"x": {"a": 1200, None: 300}}), EXPECTED)
    np.testing.assert_allclose(
        df.calib.rake(df.groupby("x", dropna=False, observed=True).size() * [600, 150]), EXPECTED
    )
    np.testing.assert_allclose(
        df.calib.rake(Totals({"x": {"a": 1200}}, partial=True)), [600, 600, 1, 1]
    )


def test_vacant_dwellings_count_as_households_only(people):
    df = people[["hh", "sex"]].merge(pd.DataFrame({"hh": range(1, 9)}), how="outer")
    vacant = df.sex.isna()
    w = df.calib.rake(
        [13, {"sex": {"F": 6, "M": 7}}], household="hh", household_totals=10, vacant=vacant
    )
    assert (w[~vacant].sum(), w.groupby(df.hh).first().sum()) == pytest.approx((13, 10))


def test_a_number_may_be_missing_only_where_it_is_not_counted():
    df = pd.DataFrame({"hh": [1, 2, 3], "age": [20, 50, None]})
    w = df.calib.rake([3, pdcalib.Means(30, of="age")], household="hh", vacant=df.age.isna())
    assert w.tolist() == pytest.approx([2, 1, 1])
    with pytest.raises(InputError, match=r"'age' is missing in 1 row \(2\)"):
        df.calib.rake({"age": 90})


@pytest.mark.parametrize("shares", [(0.8, 0.2), (80, 20), ("80%", "20%")])
def test_a_standard_error_in_percent(shares):
    expected = TWO.calib.rake([1500, Shares({"x": {"a": 0.8, "b": 0.2}}, se=0.05)])
    found = TWO.calib.rake([1500, Shares({"x": dict(zip("ab", shares, strict=True))}, se="5%")])
    np.testing.assert_allclose(found, expected)
    with pytest.raises(InputError, match="percent sign"):
        TWO.calib.rake(Totals(1500, se="5%"))


def test_series_are_aligned_by_label(people):
    expected = people.calib.rake(46, weight="w")
    df = people.set_index(["hh", people.index]).iloc[::-1]
    np.testing.assert_allclose(
        df.calib.rake(46, weight=df.w.sample(frac=1, random_state=0)), expected[::-1]
    )
    np.testing.assert_allclose(
        df.calib.rake(46, household="hh", weight="w"),
        df.calib.rake(46, household=df.index.get_level_values(0).to_numpy(), weight="w"),
    )
    np.testing.assert_allclose(people[2:].calib.rake(38, weight=people.w), expected[2:])
    np.testing.assert_allclose(
        people.calib.rake(46, weight=people.groupby("hh").w.first()), expected
    )
    with pytest.raises(InputError, match=r"cannot be aligned.*2 rows \(0, 1\)"):
        people.calib.rake(46, weight=people.w[2:])
    with pytest.raises(InputError, match="repeated labels"):
        people.calib.rake(46, weight=people.w.set_axis([0] * 10))


def from_stata(df):
    file = io.BytesIO()
    df.astype({"sex": "category", "tenure": "category"}).to_stata(file, write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(
    "convert",
    [
        lambda df: df.convert_dtypes(),
        lambda df: df.convert_dtypes(dtype_backend="pyarrow"),
        lambda df: df.astype({"w": np.float32, "income": np.float32, "hh": np.uint8}),
        lambda df: df.astype(object),
        lambda df: df.astype("category"),
        lambda df: df.assign(hh=pd.to_datetime(df.hh, unit="D")),
        from_stata,
    ],
)
def test_dtypes_do_not_matter_to_any_method(people, convert):
    def results(df):
        fit = df.calib.fit(
            {"sex": {"F": 15, "M": 10}},
            household="hh",
            household_totals={"income": 540},
            weight="w",
        )
        assert "Kish" in str(fit.summary())
        return [
            fit.weights,
            df.calib.crosstab(
                "sex", "tenure", weight=fit, values="income", stat="mean", margins=True
            ),
            df.calib.estimate("income", stat="mean", by="sex", weight=fit),
            df.calib.sample(3, weight=fit, household="hh", rng=0).sample_weight,
            df.calib.replicates("jkn", weight="w", strata="tenure", household="hh").weights,
        ]

    for found, expected in zip(results(convert(people)), results(people), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("names", [(0, 1), ("the class", "base weight"), (("a", 1), ("a", 2))])
def test_column_names_of_any_kind(names):
    df = TWO.assign(w=2).set_axis(pd.Index(names, tupleize_cols=False), axis=1)
    fit = df.calib.fit({names[0]: {"a": 1200, "b": 300}}, weight=names[1])
    np.testing.assert_allclose(fit.weights, EXPECTED)
    assert fit.controls.level.tolist() == ["a", "b"]


def test_no_rows_and_one_row():
    with pytest.raises(InputError, match="no rows"):
        TWO[:0].calib.rake(5)
    assert TWO[:1].calib.rake({"x": {"a": 5}}).tolist() == pytest.approx([5])
