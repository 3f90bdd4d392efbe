import io

import layouts
import numpy as np
import openpyxl
import pandas as pd
import pytest
from layouts import FRAME

import pdcalib
from pdcalib import Shares, Totals
from pdcalib.totals_files.cells import grids
from pdcalib.totals_files.formats import sources

pytestmark = pytest.mark.filterwarnings("ignore:read_totals")

PEOPLE = pd.DataFrame({"area": [1, 1, 2, 2], "sex": [*"FMFM"], "income": [10.5, 20, 30, 40]})


def read(text, frame=PEOPLE, **options):
    return frame.calib.read_totals(io.StringIO(text), **options)


def entries(series):
    names = series.index.names
    keys = (key if isinstance(key, tuple) else (key,) for key in series.index)
    return {frozenset(zip(names, key, strict=True)): v for key, v in zip(keys, series, strict=True)}


def round_trip(seed):
    rng = np.random.default_rng(seed)
    kind = rng.choice(["long", "two-way", "list"])
    if kind == "list":
        margins = [layouts.random_margin(rng, 1) for _ in range(3)]
        margins = list({margin.index.names[0]: margin for margin in margins}.values())
        sheets = [layouts.list_of_targets(rng, margins)]
    else:
        margins = [
            layouts.random_margin(rng, rng.integers(1 + (kind != "long"), 4)) for _ in range(2)
        ]
        margins = margins[: 1 + (set(margins[0].index.names) != set(margins[1].index.names))]
        write = layouts.long_table if kind == "long" else layouts.two_way_table
        sheets = [write(rng, margin) for margin in margins]
    sheets = [layouts.decorated(rng, rows) for rows in sheets]
    if rng.random() < 0.3:
        found = FRAME.calib.read_totals(layouts.as_workbook(sheets))
    else:
        file, point = layouts.as_text(rng, [row for rows in sheets for row in (*rows, [])])
        try:
            found = FRAME.calib.read_totals(file)
        except pdcalib.InputError as error:
            if "could mark thousands or decimals" not in str(error):
                raise
            found = FRAME.calib.read_totals(io.BytesIO(file.getvalue()), decimal=point)
    assert all(isinstance(margin, Totals) for margin in found)
    assert [entries(margin.x) for margin in found] == list(map(entries, margins))


@pytest.mark.extended
@pytest.mark.parametrize("batch", range(4))
def test_random_tables_in_random_layouts_are_read_back(batch):
    for seed in range(50 * batch, 50 * batch + 50):
        round_trip(seed)


def test_it_says_what_it_skipped():
    with pytest.warns(pdcalib.CalibWarning) as seen:
        (margin,) = read("My title\nsex,remark,n\nF,good,10\nM,,20\nSource: Census, 2020\n")
    assert margin.x.to_dict() == {"F": 10, "M": 20}
    assert str(seen[0].message) == (
        "read_totals skipped 'My title' at A1; the column 'remark'; 'Source: Census 2020' at A5."
    )


@pytest.mark.filterwarnings("error")
def test_a_clean_file_brings_no_warning():
    (margin,) = read("area,F,M,Total\n1,10,20,30\n2,30,40,70\nTotal,40,60,100\n")
    assert PEOPLE.calib.rake([100, margin]).tolist() == pytest.approx([10, 20, 30, 40])


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        (
            "sex;n\nF;1.200\nM;950\n",
            "'1.200' at B2.*thousands='.'",
            {"thousands": "."},
            [1200, 950],
        ),
        ("sex;n\nF;1.200\nM;950\n", "decimal='.'", {"decimal": "."}, [1.2, 950]),
        ("sex,n\nF,-\nM,950\n", "'-' at B2.*replace=", {"replace": {"-": 0}}, [0, 950]),
        ("sex,2019,2020\nF,4,5\nM,6,7\n", "'2019', '2020'.*values=", {"values": 2020}, [5, 7]),
        ("sex,income\nF,4\nM,6\n", "'income' at B1.*amounts=", {"amounts": False}, [4, 6]),
        ("sex,Total income\nF,4\nM,6\n", "'income'.*amounts=", {"amounts": True}, [[4], [6]]),
        ("sex,n,MOE\nF,4 E,1\nM,6 E,2\n", "'n', 'MOE'.*values=", {"values": "MOE"}, [1, 2]),
        ("sex,n,target %\nF,480,51\nM,520,49\n", "'n', 'target %'", {"shares": True}, [51, 49]),
        (
            "who,n\nW,4\nX,6\n",
            "(?s)no table.*column A, headed 'who'.*classes=",
            {"replace": {"who": "sex"}},
            [4, 6],
        ),
    ],
)
def test_an_ambiguity_names_its_cell_and_the_option_that_settles_it(
    text, message, options, expected
):
    with pytest.raises(pdcalib.InputError, match=message):
        read(text)
    assert read(text, **options)[0].x.to_numpy().tolist() == expected


def test_headings_that_fit_two_variables():
    frame, text = PEOPLE.assign(partner=[*"MFFM"]), "area,F,M\n1,10,20\n2,30,40\n"
    with pytest.raises(pdcalib.InputError, match=r"B1 on.*'sex' or 'partner'.*columns="):
        read(text, frame)
    assert read(text, frame, columns="partner")[0].x.index.names == ["area", "partner"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sex,n\nF,1,200\nM,950\n", "'200' at C2 has no heading"),
        ("sex,n\nF,10\nM,\n", "no number at B3"),
        ("sex,n\nF,10\nM,20\nTotal,31\n", "says 31, but its classes sum to 30"),
        ("sex,n\nF,10\nM,20\nF,5\n", "repeated"),
        ("sex,n\nF,48%\nM,52\n", "'52' at B3 stands among percentages"),
        ("sex;n\nF;1,5\nM;2.5\n", "two ways"),
        ("sex,n,,area,n\nF,10,,1,15\nM,20,,2,15\n", "side by side"),
        ("v,l,t\nsex,F,5\nsex,M,5\naera,1,10\n", "variable at A4.*Did you mean 'area'"),
        ("v,l,t\nsex,F,n/a\nsex,M,5\narea,1,10\narea,2,9\n", "'n/a' at C2"),
        ("sex,Mean income\nF,10\nM,20\n", "seem to be means"),
        (",income,income\narea,F,M\n1,10,20\n2,10,20\n", "amounts=True"),
        ("sex,n\nF,4700*\nM,20\n", "'4700.' at B2.*flags=True"),
        ("sex,n\nF,47k\nM,20\n", "replace={'47k'"),
        ("", "is empty"),
    ],
)
def test_faulty_files(text, message):
    with pytest.raises(pdcalib.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "kind", "expected"),
    [
        ("sex,n\nF,48%\nM,52%\n", Shares, [0.48, 0.52]),
        ("sex,target\nF,0.48\nM,0.52\n", Shares, [0.48, 0.52]),
        ("sex,Percent\nF,48\nM,52\n", Shares, [48, 52]),
        ("variable,level,target\nsex,F,48\nsex,M,52\n", Shares, [48, 52]),
        ("sex,total\nF,48\nM,52\n", Totals, [48, 52]),
        ("sex,count,%\nF,480,48\nM,520,52\n", Totals, [480, 520]),
        (",sex,total\n0,F,480\n1,M,520\n", Totals, [480, 520]),
        ("sex,x\nF,48.5\nM,51.5\n", Shares, [48.5, 51.5]),
        ("sex,n\nF,480\nM,520\nTotal,1001\n", Totals, [480, 520]),
        ("F,480\nM,520\n", Totals, [480, 520]),
        ("Gender,Persons\nF,480\nM,520\nX,0\nBoth sexes,1000\n", Totals, [480, 520, 0]),
        ("sep=;\nsex;F;M\ntotal;480;520\n", Totals, [480, 520]),
        ("sex,n\nF,480\n\nsex,n\nM,520\n", Totals, [480, 520]),
    ],
)
def test_what_the_numbers_are(text, kind, expected):
    (margin,) = read(text)
    assert (type(margin), margin.x.index.name, margin.x.tolist()) == (kind, "sex", expected)


def test_subtotals_above_their_classes_and_a_column_called_total():
    text = "area,sex,n\n1,,30\n,F,10\n,M,20\n2,Total,70\n,F,30\n,M,40\n2 Total,,70\n"
    assert read(text, PEOPLE.assign(total=0))[0].x.tolist() == [10, 20, 30, 40]


def test_a_wide_table_of_amounts():
    frame = PEOPLE.assign(rooms=[1, 2, 2, 5])
    weights = frame.calib.rake(read("area,income,rooms\n1,81,8\n2,180,19\n", frame), by="area")
    assert weights.tolist() == pytest.approx([2, 3, 2, 3])


def test_a_workbook_with_merged_cells_percent_formats_and_other_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this file"])
    sheet = book.create_sheet("Targets")
    for row in (["variable", "level", "target"], ["sex", "F", 0.40125], [None, "M", 0.59875]):
        sheet.append(row)
        sheet.cell(sheet.max_row, 3).number_format = "0.0%"
    sheet.merge_cells("A2:A3")
    book.save(tmp_path / "targets.xlsx")
    with pytest.warns(pdcalib.CalibWarning, match="skipped the sheet 'Sheet'"):
        (margin,) = PEOPLE.calib.read_totals(tmp_path / "targets.xlsx")
    assert isinstance(margin, Shares)
    assert margin.x.tolist() == pytest.approx([0.40125, 0.59875])
    with pytest.raises(pdcalib.InputError, match=r"no sheet 'targets'.*'Targets'"):
        PEOPLE.calib.read_totals(tmp_path / "targets.xlsx", sheet_name="targets")


@pytest.mark.parametrize("page", ["cp1251", "cp1250", "cp932"])
def test_the_labels_show_the_code_page(page):
    labels = {"cp1251": ["муж", "жен"], "cp1250": ["muž", "žena ř"], "cp932": ["男", "女"]}[page]
    file = io.BytesIO(f"sex,n\n{labels[0]},4\n{labels[1]},6\n".encode(page))
    (margin,) = pd.DataFrame({"sex": labels}).calib.read_totals(file)
    assert margin.x.to_dict() == dict(zip(labels, [4, 6], strict=True))


def test_counts_can_keep_the_unanswered():
    frame = pd.DataFrame({"sex": ["F", "F", "M", None]})
    weights = frame.calib.rake(read("sex,n\nF,400\nM,600\n", frame, missing="keep"))
    assert weights.tolist() == pytest.approx([150, 150, 450, 250])


def test_pandas_own_workbook_with_a_missing_class(tmp_path):
    frame = PEOPLE.assign(sex=["F", None, "M", None], income=[3, 5, 7, 11])
    counts = frame.groupby(["area", "sex"], dropna=False).income.sum().rename("n")
    counts.to_excel(tmp_path / "counts.xlsx")
    weights = frame.calib.rake(frame.calib.read_totals(tmp_path / "counts.xlsx"))
    assert weights.tolist() == pytest.approx(frame.income.tolist())


def test_sheets_that_give_one_margin_twice():
    book = [[["sex", "n"], ["F", count], ["M", 5]] for count in (3, 4)]
    with pytest.raises(pdcalib.InputError, match="both give totals of 'sex'"):
        PEOPLE.calib.read_totals(layouts.as_workbook(book))


def test_a_compressed_file_of_real_totals(data):
    folder = data / "acs_knox"
    expected = pd.read_csv(folder / "tracts.csv.gz", index_col=0)
    seed = pd.read_csv(folder / "households.csv.gz").copy()
    seed["tract"] = np.resize(expected.index, len(seed))
    (wide,) = seed.calib.read_totals(folder / "tracts.csv.gz")
    pd.testing.assert_frame_equal(wide.x, expected.astype(float), check_column_type=False)


def test_size_limits(monkeypatch):
    with pytest.raises(pdcalib.InputError, match="at most 100 MB"):
        PEOPLE.calib.read_totals(io.BytesIO(bytes(sources.MAX_BYTES + 1)))
    monkeypatch.setattr(grids, "MAX_CELLS", 5)
    with pytest.raises(pdcalib.InputError, match="at most 5 cells"):
        read("sex,n\nF,1\nM,2\n")


def two_way(text):
    return pd.read_csv(io.StringIO(text), index_col=0).rename_axis(columns="sex")


def long(text):
    return pd.read_csv(io.StringIO(text))


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (two_way("area;F;M\n1;10;20\n2;10;20\n"), "sep=';'"),
        (long("sex\ttotal\nF\t10\nM\t20\n"), "sep="),
        (two_way("Report,,\narea,F,M\n1,10,20\n2,10,20\n"), "skiprows="),
        (long("Report,\nsex,total\nF,10\nM,20\n"), "skiprows="),
        (long("area,sex,total\n1,F,10\n,M,20\n2,F,10\n,M,20\n"), "merged"),
        (long("sex,total\nF,10\nM,20\nSource: Census 2020,\n"), "footnote"),
        (long("sex,total\nF,10,\nM,20,\n"), "index_col=False"),
        (long("area,F,M,Total\n1,10,20,30\n2,10,20,30\n"), "two-way"),
    ],
)
def test_a_frame_that_was_read_badly_is_told_why(table, cause):
    with pytest.raises(pdcalib.InputError, match=f"{cause}.*read_totals"):
        PEOPLE.calib.rake(table)


def test_totals_in_thousands_bring_a_warning():
    frame = PEOPLE.assign(w=600.0)
    with pytest.warns(pdcalib.CalibWarning, match="1/1,000 of what the base weights give"):
        frame.calib.rake(long("sex,total\nF,1.200\nM,1.200\n"), weight="w")
    PEOPLE.calib.rake(4000)
