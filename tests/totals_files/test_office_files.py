import io
import warnings
from contextlib import suppress
from functools import partial

import layouts
import numpy as np
import openpyxl
import pandas as pd
import pytest
from office_tables import OfficeTable, as_csv

from pdcalib import CalibError, CalibWarning, InputError, Shares

pytestmark = pytest.mark.filterwarnings("ignore:read_totals")

PEOPLE = pd.DataFrame({"sex": [*"FMFM"], "age": ["20-29", "20-29", "30+", "30+"]})
AGES = {"classes": {"age": "Age"}, "bands": "age"}


def read(text, frame=PEOPLE, **options):
    (margin,) = frame.calib.read_totals(io.StringIO(text.replace("|", "\n")), **options)
    return margin.x.to_dict()


def read_back(seed):
    """With every option, and then with fewer. It says whether those were read too."""
    table = OfficeTable(seed)
    rows, options = table.written()
    make = [as_csv, lambda rows: layouts.as_workbook([rows])][seed % 10 == 0]
    frame, guessed = table.frame, False

    def weights(**given):
        return frame.calib.rake(frame.calib.read_totals(make(rows), **given)).tolist()

    expected = pytest.approx(list(table.expected.values()))
    if table.can_be_tiled:
        assert weights(**options) == expected
    else:
        with pytest.raises(InputError, match="band '18-29' of 'age' cuts through"):
            weights(**options)
    for left_out in (["classes"], ["classes", "where"], [*options], [[*options][seed % 3]]):
        with suppress(CalibError):
            assert weights(**{k: v for k, v in options.items() if k not in left_out}) == expected
            guessed |= left_out == ["classes"]
    return guessed


# The seeds whose layout is guessed without classes=. More may join them, but none may be lost.
GUESSED = [
    {0, 1, 3, 4, 6, 7, 9, 11, 12, 13, 14, 17, 18, 19, 24, 27, 30, 32, 33},
    {40, 41, 42, 43, 44, 45, 46, 47, 49, 51, 52, 53, 57}
    | {60, 61, 62, 64, 65, 67, 68, 69, 72, 74, 75, 77, 78, 79},
]


@pytest.mark.extended
@pytest.mark.parametrize("batch", range(2))
def test_random_office_tables_are_read_exactly_or_refused(batch):
    guessed = set(filter(read_back, range(40 * batch, 40 * batch + 40)))
    assert guessed >= GUESSED[batch]


@pytest.mark.parametrize(
    "labels",
    [
        ["under 20", "20-24", "25-29", "30+"],
        ["0 to 20", "20 to 25", "25 to 30", "over 30"],
        ["19 and under", "20 through 24", "25\N{EN DASH}29 years", "over 29"],
        ["Y_LT20", "Y20-24", "Y25-29", "Y_GE30"],
        ["unter 20 Jahre", "20 bis unter 25", "25 bis unter 30", "30 Jahre und älter"],
        ["Moins de 20 ans", "20 à 24 ans", "25 à 29 ans", "30 ans ou plus"],
        ["(-0.001, 19.0]", "(19, 24]", "(24, 29]", "(29, inf]"],
    ],
)
@pytest.mark.parametrize("right", [True, False])
def test_spellings_of_ranges(labels, right):
    ends = [19, 29, np.inf] if right else [20, 30, np.inf]
    frame = pd.DataFrame({"age": pd.cut([22, 50], ends, right=right)})
    office = pd.DataFrame({"Age": labels, "n": [1, 20, 300, 4000]})
    with pytest.warns(CalibWarning, match=r"left out.*\(1\)"):
        totals = frame.calib.read_totals(office, **AGES, drop_others=True)
    assert frame.calib.rake(totals).tolist() == pytest.approx([320, 4000])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (
            "Age,n|20-24,1|25-34,2|35+,3",
            AGES,
            "'20-29' of 'age' cuts through the file's class '25-34'",
        ),
        ("Age,n|20-24,1|26-29,2|30+,3", AGES, "No class of the file begins at 25"),
        ("Age,n|20-29,1|30,2|31,3", AGES, r"labels={'age': {'31': '31\+'}}"),
        (
            "Age,n|20-24,500|25-29,510|20-29,1016|30+,3",
            AGES,
            "do not agree.*1,01[06].*but.*1,01[06]",
        ),
        ("Age,n|20-24,1|25-29,:|30+,3", AGES, "':' at B3"),
        ("Age,n|0-19,7|20-29,1|30+,3", AGES, r"'0-19' \(7\).*drop_others=True"),
        ("Age,n|20-24,1|25-29,2|30+,3", {"classes": {"age": "Age"}}, "pass bands='age'"),
        ("Y,Age,n|2020,20-29,1|2021,20-29,1", {**AGES, "values": "n"}, "where={'Y': '2021'}"),
        ("Age,2020,|,F,M|20-29,1,2|30+,3,4", {**AGES, "values": 2020}, "row 2 tell them apart"),
        ("Age,2020,2021|20-29,1,2|30+,3,4", AGES, "'2020'.*'2021'.*values="),
        ("Y,Age,n|2020,0-19,1|2020,20-29,1|2020,30+,3", {**AGES, "values": 2020}, "no heading"),
        (
            "Y,Age,n|2020,20-29,1",
            {**AGES, "where": {"Y": 2019}, "values": "n"},
            "2019 in 'Y', which has '2020'",
        ),
        ("Alter,n|20-29,1|30+,3", AGES, "(?s)'Age', which heads no column.*headed 'Alter'"),
        ("S,n|Frau,1|Mann,3", {"classes": {"sex": "S"}, "drop_others": True}, "'Frau'.*labels="),
        (
            "k,n|x:F,1|x:M,2|y:F,3|y:M,4",
            {"classes": {"sex": "k"}, "labels": {"sex": ":(.)"}},
            "repeated",
        ),
        ("sex,n|F,1|M,2", {"labels": {"sex": "F"}}, "one group"),
        ("sex,n|F,1|M,2", {"labels": {"sex": {"F": ["M"]}}}, "not a list"),
        ("sex,n|F,1|M,2", {"replace": "-"}, "takes a dict"),
        ("sex,Standard error|F,1|M,2", {}, "only column of numbers"),
        ("k,sex,n|a,F,1|Total,F,1", {"where": {"k": ["a", "Total"]}}, "count twice"),
        (
            "age,F,M|20-29,1,2||age,M,F|30+,3,4",
            {"classes": {"age": "age", "sex": "row 1"}},
            "row 4",
        ),
        ("sex,n|F,1|M,2", {"classes": {"Sex": "sex"}}, "keys are the frame's columns"),
        ("sex,n|F,1|M,2", {"bands": "age"}, "bands= names 'age'"),
        ("sex,n|F,1|M,2", {"bands": "sex"}, "no ranges"),
        (
            ",,F,,M|,20-29,30+,20-29,30+|n,1,2,3,4",
            {"classes": {"sex": "row 1", "age": "row 2"}, "drop_others": True},
            "B3 has no label of 'sex'",
        ),
    ],
)
def test_a_refusal_names_its_cause(text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize("classes", [None, {"sex": "sex"}])
@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("Y,sex,n|1,F,1|1,M,2|2,F,30|2,M,40|3,F,9|3,M,9", {"where": {"Y": [1, 2]}}, [31, 42]),
        ("Y,sex,n|1,F,1|,M,2|2,F,30|,M,40", {"where": {"Y": 2}}, [30, 40]),
        ("sex,k,n|F,a,1|,b,2|M,a,4|,b,8", {"where": {"k": ["a", "b"]}}, [3, 12]),
        ("sex,2020,2021|F,1,2|M,3,4", {"where": {"row 1": 2021}}, [2, 4]),
        ("sex,n|1,10|2,20|3,400", {"labels": {"sex": {1: "F", 2: "M", 3: "M"}}}, [10, 420]),
        ("sex,n|Sex: F,10|Sex: M,20", {"labels": {"sex": ": (.)"}}, [10, 20]),
        ("sex,n|F,10 p|M,20[b]", {"flags": True}, [10, 20]),
        ("sex,n|F,10.0452|M,2.5", {"scale": 1000}, [10045.2, 2500]),
        ("sex,n|F,10|M,20|X,:|Total,31", {"drop_others": True}, [10, 20]),
        ("sex,n|F,10|M,20|X,1", {"drop_others": False}, [10, 20, 1]),
    ],
)
def test_options_work_with_and_without_classes(text, options, expected, classes):
    assert list(read(text, classes=classes, **options).values()) == pytest.approx(expected)


def test_shares_stay_shares_when_others_are_left_out():
    file = io.StringIO("Age,x\n0-19,0.2\n20-24,0.1\n25-29,0.1\n30+,0.6")
    (margin,) = PEOPLE.calib.read_totals(file, **AGES, drop_others=True)
    assert isinstance(margin, Shares)
    assert PEOPLE.calib.rake(margin).tolist() == pytest.approx([0.5, 0.5, 1.5, 1.5])


def test_a_frame_from_an_api_is_left_as_it_was():
    columns = pd.MultiIndex.from_product([[2022, 2023], ["F", "M"]])
    office = pd.DataFrame(
        np.arange(12).reshape(3, 4), pd.Index([20, "21-29", "30+"], name="Age"), columns
    )
    before, classes = office.copy(), {"sex": "row 2", "age": "Age"}
    totals = PEOPLE.calib.read_totals(office, classes=classes, values=2023, bands="age")
    assert PEOPLE.calib.rake(totals).tolist() == pytest.approx([8, 10, 10, 11])
    pd.testing.assert_frame_equal(office, before)
    with pytest.raises(InputError, match=r"no number at row '30.' of the column 'M'"):
        PEOPLE.calib.read_totals(
            office.mask(office == 11), classes=classes, values=2023, bands="age"
        )


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("sex,year,population|F,2023,5100 [p]|M,2023,4900 [p]", {}, r"'5100 \[p\]'"),
        ("sex,year,population|F,2023,x|M,2023,y", {}, "only column of numbers is 'year'"),
        ("sex,n,target %|F,100,25|M,100,25|X,100,50", {}, "values="),
        ("Group,n|F,11|M,9|Ages,|20-29,8|30-39,2|40-49,3|50+,7", {}, "'sex'"),
        ("sex,alder,n|F,low,1|F,high,2|M,low,3|M,high,4", {}, "'alder' tell them apart"),
        ("sex,n|F,1|M,2|All adults,9", {}, "'All adults' in the file"),
        ("age,n|0-4,1|09-May,2", {}, "dates.*'09-May': '5-9'"),
        ("<html><table>", {}, "web page"),
    ],
)
def test_guesses_that_would_misread_are_refused(text, options, message):
    frame = pd.DataFrame(
        {"sex": [*"FMFMFM"], "age": ["20-29", "30-39", "40-49", "50+", "0-4", "5-9"]}
    )
    with pytest.raises(InputError, match=message):
        read(text, frame, **options)


def test_labels_merged_over_several_columns():
    text = "Y,age,k,n|1,20-29,a,1|,,b,2|,30+,a,4|,,b,8|Y,age,k,n|2,20-29,a,9|,30+,a,9"
    given = {"where": {"Y": 1, "k": ["a", "b"]}, "classes": {"age": "age"}}
    assert read(text, **given) == {"20-29": 3, "30+": 12}


def test_a_blank_in_a_frame_repeats_nothing():
    office = pd.DataFrame({"sex": ["F", "F", "M", None], "k": [*"abab"], "n": [1, 2, 4, 8]})
    given = {"where": {"k": ["a", "b"]}, "drop_others": True}
    for table in (office, office.pivot(index="sex", columns="k", values="n").fillna(0)):
        (margin,) = PEOPLE.calib.read_totals(table, classes={"sex": "sex"}, **given)
        assert margin.x.to_dict() == {"F": 3, "M": 4}


def test_parts_that_are_added_to_their_whole_are_pointed_out():
    with pytest.warns(CalibWarning, match="count twice"):
        read("sex,n|F,3|girls,1|M,4", labels={"sex": {"girls": "F"}})


def test_a_merged_year_takes_all_its_columns():
    found = read("age,2022,,2023,|,M,F,M,F|20-29,1,2,3,4|30+,5,6,7,8", values=2023)
    assert found == {("20-29", "M"): 3, ("20-29", "F"): 4, ("30+", "M"): 7, ("30+", "F"): 8}


@pytest.mark.parametrize(
    "text", ["sex,unit,n|F,thousands,5|M,thousands,4", "Persons ('000)||sex,n|F,5|M,4"]
)
def test_a_unit_of_thousands_is_pointed_out(text):
    for reading in (read, partial(read, classes={"sex": "sex"})):
        with pytest.warns(CalibWarning, match="did not scale.*scale="):
            assert reading(text) == {"F": 5, "M": 4}


def test_what_the_fit_says_of_a_file_is_of_use():
    def message(text):
        with pytest.raises(CalibError) as error:
            PEOPLE.calib.rake(PEOPLE.calib.read_totals(io.StringIO(text.replace("|", "\n"))))
        return str(error.value)

    assert "'F.' for 'sex'" in message("sex,age,n|F.,20-29,1|F,30+,2|M,20-29,3|M,30+,4")
    assert "drop them from every margin" in message("age,n|0-19,1|20-29,2|30+,3")
    assert "Totals(..., partial=True)" in message("age,n|20-29,2")


REGIONS = pd.DataFrame({"region": ["North", "North", "South"], "age": ["20-29", "30+", "30+"]})
BY_CODE = {"frame": REGIONS, "classes": {"region": "code"}, "drop_others": True}


@pytest.mark.parametrize(("ours", "other"), [("1.1", "1.10"), ("01", "1"), ("n", "N"), (1, "001")])
def test_a_key_takes_no_other_code_that_looks_like_it(ours, other):
    labels = {"region": {ours: "North", 2: "South"}}
    found = read(f"code,n|{other},100|{ours},5|02,7", labels=labels, **BY_CODE)
    assert found == {"North": 5, "South": 7}
    text = f"code,sex,n|{other},F,50|{other},M,70|{ours},F,5|{ours},M,7"
    with pytest.warns(CalibWarning, match="spells otherwise"):
        assert read(text, classes={"sex": "sex"}, where={"code": ours}) == {"F": 5, "M": 7}


@pytest.mark.parametrize("classes", [None, {"sex": "sex"}])
def test_a_sum_over_where_tells_of_what_it_lacks(classes):
    text = "year,area,sex,n|2020,A,F,1|2020,A,M,2|2020,B,F,10|2020,B,M,20|2021,A,F,4|2021,A,M,8"
    with pytest.raises(InputError, match="lists 'B' for 'area', but the other"):
        read(text, classes=classes, where={"area": ["A", "B"], "year": 2021})
    with pytest.warns(CalibWarning, match=r"nothing to add for \(area=B, year=2021\)"):
        found = read(text, classes=classes, where={"area": ["A", "B"], "year": [2020, 2021]})
    assert found == {"F": 15, "M": 30}


def test_each_area_of_a_sum_by_labels_fills_the_bands_by_itself():
    given = BY_CODE | {"labels": {"region": {"A": "North", "B": "North"}}, "bands": "age"}
    given["classes"] = {"region": "code", "age": "Age"}
    text = "code,Age,n|A,20-24,1|A,25-29,2|A,30+,3|B,30+,60"
    assert read(f"{text}|B,20-29,40", **given) == {("North", "20-29"): 43, ("North", "30+"): 63}
    with pytest.raises(InputError, match=r"begins at 25 for \(region=B\)"):
        read(f"{text}|B,20-24,40", **given)
    with pytest.warns(CalibWarning, match="no number under 'B'"):
        read(text, **given)


def test_a_negative_code_is_not_added_in():
    with pytest.raises(InputError, match="negative: '-9' at B3"):
        read("Age,n|20-24,500|25-29,-9|30+,950", **AGES)


def test_small_classes_that_overlap_may_differ_by_their_rounding():
    text = "Age,n|20-24,75|25-29,75|30+,110|20-29,"
    assert read(text + "151", **AGES) == {"20-29": 151, "30+": 110}
    with pytest.raises(InputError, match="do not agree"):
        read(text + "152", **AGES)


@pytest.mark.parametrize("text", ["sex,n|F,3|M,4||In thousands", "u,sex,n|THS_PER,F,3|THS_PER,M,4"])
def test_thousands_in_a_footnote_or_a_code_bring_a_warning(text):
    with pytest.warns(CalibWarning, match="scale="):
        read(text, classes={"sex": "sex"})


def test_a_range_in_other_words_is_not_taken_for_another_class():
    with pytest.raises(InputError, match=r"labels=\{'age': \{'30-': "):
        read("Age,n|20-29,1|30-,2", drop_others=True, **AGES)


def test_what_is_left_out_of_packed_headings_is_counted_for_both_sexes():
    heads = ",".join(f"{sex}:{age}" for sex in "FM" for age in ("0-19", "20-29", "30+"))
    given = {"classes": {"sex": "row 1", "age": "row 1"}, "bands": "age", "drop_others": True}
    with pytest.warns(CalibWarning, match=r"'0-19' \(55\)"):
        read(f"{heads}|5,6,7,50,60,70", labels={"sex": "^(.)", "age": ":(.*)"}, **given)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("code,sex,n|1902,F,3|2004,M,4", {}),
        ("label,sex,n,flag|Women,F,3,p|Men,M,4,", {}),
        ("sex,n|F,3,|M,4,", {}),
        ("sex,n,sample,Last updated|F,3,2010,2024-01-03|M,4,1985,2024-02-01", {}),
        ("id,name,sex,n|1,a,F,1|1,a,M,1|2,b,F,2|2,b,M,3", {"where": {"id": [1, 2]}}),
        ("year,sex,n|2011,F,3|2021,M,4", {"where": {"year": [2011, 2021]}, "drop_others": True}),
        ("period,sex,count|2021Q2,F,3|2021Q2,M,4", {"values": None}),
    ],
)
def test_codes_flags_and_listed_values_are_no_variation(text, options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert read(text, **{"classes": {"sex": "sex"}, "values": "n"} | options) == {
            "F": 3,
            "M": 4,
        }
    assert not any("vary" in str(warning.message) for warning in caught)


def test_what_varies_is_named_in_headings_sheets_and_other_columns():
    with pytest.raises(InputError, match="headings of row 1 vary among the totals: '2011', '2021'"):
        read(",2011,2021|,F,M|n,3,4", classes={"sex": "row 2"})
    book = openpyxl.Workbook()
    for year, row in (("2011", ["F", 3]), ("2021", ["M", 4])):
        (sheet := book.create_sheet(year)).append(["sex", "n"])
        sheet.append(row)
    book.save(file := io.BytesIO())
    with pytest.raises(InputError, match="The sheets vary"):
        PEOPLE.calib.read_totals(io.BytesIO(file.getvalue()), classes={"sex": "sex"})
    by_sex = {"classes": {"sex": "sex"}, "values": "n"}
    with pytest.raises(InputError, match="'year' vary"):
        read(
            "k,year,sex,n|A,2023,F,1|A,2023,M,2|B,2019,F,1|B,2019,M,2",
            where={"k": [*"AB"]},
            **by_sex,
        )
    with pytest.raises(InputError, match="'UNIT_MULT' vary"):
        read("sex,UNIT_MULT,n|F,0,1000|M,3,2", **by_sex)
    with pytest.warns(CalibWarning, match="only some of its rows say 'percent'"):
        read("sex,n,unit|F,1000,|M,2,percent", **by_sex)
    with pytest.warns(CalibWarning, match="values of 'source' vary.*'census', 'register'"):
        read("source,Age,n|census,20-24,1|register,25-29,2|register,30+,3", **AGES)


@pytest.mark.parametrize("classes", [None, {"sex": "sex", "age": "age"}])
def test_a_class_that_equals_the_others_is_a_sum_in_any_language(classes):
    text = "sex,age,n|合計,20-29,30|F,20-29,10|M,20-29,20|F,30+,300|M,30+,400|合計,30+,"
    assert sum(read(text + "700", classes=classes).values()) == 730
    assert sum(read(text + "710", classes=classes, drop_others=False).values()) == 1470


def test_overlapping_classes_agree_within_the_rounding_that_they_show():
    text = "Age,n|20-24,21430|25-29,21470|30+,1203000|20+,"
    assert read(text + "1246000", **AGES) == {"20-29": 42900, "30+": 1203000}
    with pytest.raises(InputError, match="do not agree"):
        read(text + "1246501", **AGES)


def test_where_picks_among_the_classes_of_a_band():
    picked = {"Age": ["20\uff5e24歳", "25~29", "30歳以上"]}
    text = "Age,n|20\uff5e24歳,1|25~29,2|30歳以上,3|20-29,99|Median,41"
    assert read(text, where=picked, **AGES) == {"20-29": 3, "30+": 3}


def test_a_table_after_a_long_one_is_found():
    frame = pd.DataFrame({"area": range(3000), "sex": [*"FM"] * 1500})
    text = "area,n\n" + "".join(f"{area},7\n" for area in range(3000)) + "\nsex,n\nF,1\nM,2"
    assert [margin.x.sum() for margin in frame.calib.read_totals(io.StringIO(text))] == [21000, 3]


@pytest.mark.parametrize(
    "unit", ["Miles de personas", "Mil pessoas", "in migliaia", "tusental", "千人"]
)
def test_thousands_in_other_languages(unit):
    with pytest.warns(CalibWarning, match="scale="):
        read(f"({unit})|sex,n|F,5|M,4", classes={"sex": "sex"})


def test_text_in_an_unknown_code_page_points_to_encoding():
    with pytest.raises(InputError, match="pass encoding="):
        PEOPLE.calib.read_totals(io.BytesIO("年齢,男,女\n歳,510,490".encode("cp932")))


def test_a_suggested_call_leaves_the_users_words_as_they_are():
    frame, text = pd.DataFrame({"sex": ["F", "M"]}), "Ellipsis,a,b\nF,1,2\nM,3,4"
    with pytest.raises(InputError, match=r"classes={'sex': 'Ellipsis'}, values=\.\.\."):
        frame.calib.read_totals(io.StringIO(text), classes={"sex": "Ellipsis"})
