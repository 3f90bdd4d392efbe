import re
import zipfile

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest

import pdcalib
from pdcalib import Suppress

NASTY = ["=1+1", "<b>bold</b>", "#N/A", "@x\x07", "007"]


@pytest.fixture(scope="module")
def table(survey):
    df = survey.assign(**{"<i>": np.array(NASTY)[survey.index % 5]})
    return df.calib.tabulate(
        ["<i>", ("sex", "car")],
        ["region", ("sex", "age")],
        weight="w",
        round_to=0.001,
        letters=True,
        title="=A1 <u>: first/second",
        notes="<script>",
    )


def cells_of(sheet):
    return [cell for row in sheet.iter_rows() for cell in row if cell.value is not None]


def test_labels_stay_text_in_html(table, tmp_path):
    table.to_html(tmp_path / "table.html")
    for page in (table._repr_html_(), (tmp_path / "table.html").read_text("utf-8")):
        assert not re.search("<(i|u|script)>|<b>bold", page)
        assert "&lt;b&gt;bold" in page
        assert "http" not in page


def test_the_page_shows_each_figure_with_its_margin(table):
    shown = re.findall(r"([\d.]+)% <small>±([\d.]+)", table.to_html())
    np.testing.assert_allclose(
        np.array(shown, float), 100 * table.cells[["estimate", "moe"]], atol=0.0501
    )
    assert repr(table).count("±") == len(shown)


def test_the_workbook_has_numbers_and_no_formulas(table, tmp_path):
    table.to_excel(tmp_path / "table.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    cells = cells_of(sheet)
    assert {cell.data_type for cell in cells} == {"s", "n"}
    assert {"=1+1", "#N/A", "007", "=A1 <u>: first/second"} <= {cell.value for cell in cells}
    for code, column in (("#,##0.0%", "estimate"), ('"±"#,##0.0%', "moe")):
        values = [cell.value for cell in cells if cell.number_format == code]
        np.testing.assert_allclose(values, table.cells[column])
    assert sheet.freeze_panes == "B7"
    merged = {sheet[area.coord.split(":")[0]].value: area.size for area in sheet.merged_cells}
    assert (merged["region"], merged["All"]) == (
        {"columns": 9, "rows": 1},
        {"columns": 3, "rows": 3},
    )


def test_several_tables_share_a_workbook(table, survey, tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx", engine="openpyxl") as writer:
        table.to_excel(writer)
        table.to_excel(writer)
        survey.calib.tabulate("sex").to_excel(writer)
        table.to_excel(writer, sheet_name="Last")
        with pytest.raises(pdcalib.InputError, match="already has"):
            table.to_excel(writer, sheet_name="last")
    names = openpyxl.load_workbook(tmp_path / "book.xlsx").sheetnames
    assert names == ["=A1 <u> first second", "=A1 <u> first second (2)", "Table 3", "Last"]


def test_a_suppressed_figure_is_in_no_file(tmp_path):
    df = pd.DataFrame({"g": ["few"] * 2 + ["many"] * 50, "y": [777_000.0, 777_554, *range(50)]})
    table = df.calib.tabulate("g", values="y", stat="mean", suppress=Suppress(min_n=30))
    table.to_excel(tmp_path / "table.xlsx")
    with zipfile.ZipFile(tmp_path / "table.xlsx") as book:
        parts = [
            book.read(name).decode()
            for name in book.namelist()
            if "sheet" in name or "Strings" in name
        ]
    for text in ("".join(parts), table.to_html(), repr(table), table.cells.to_csv()):
        assert not re.search("777,?27", text)
        assert "24.5" in text
    assert "* Not shown, because it rests on fewer than 30 cases." in table.to_html()
    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    assert [cell.value for cell in sheet[5] if cell.value is not None] == ["few", "*"]


def answers(labels=("yes", "no"), **options):
    return pd.DataFrame({"answer": [*labels] * 50}).calib.tabulate("answer", **options)


@pytest.mark.parametrize("character", ["\x00", "\x0b", "\ufffe", "\uffff"])
def test_any_label_gives_files_that_open(character, tmp_path):
    table = answers([f"a{character}b", "c"], title=f"T{character}t", notes="half \ud83d emoji")
    table.to_excel(tmp_path / "table.xlsx")
    table.to_html(tmp_path / "table.html")
    table.to_docx(tmp_path / "table.docx")
    assert docx.Document(tmp_path / "table.docx").tables[0].cell(2, 0).text == "a b"
    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx")["T t"]
    assert {"a b", "T t", "half   emoji"} <= {cell.value for cell in cells_of(sheet)}
    assert ">a b<" in (tmp_path / "table.html").read_text("utf-8")


@pytest.mark.parametrize("engine", ["openpyxl", "xlsxwriter"])
def test_sheet_names_obey_excel(engine, tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx", engine=engine) as writer:
        for title in ("history", "📊" * 20, "📊" * 20, "'a'"):
            answers(title=title).to_excel(writer)
        for name in ("History", "📊" * 16, "a\ufffe", "a/b", ""):
            with pytest.raises(pdcalib.InputError, match="sheet_name="):
                answers().to_excel(writer, sheet_name=name)
    names = openpyxl.load_workbook(tmp_path / "book.xlsx").sheetnames
    assert names == ["history (2)", "📊" * 15, "📊" * 12 + " (2)", "a"]


@pytest.mark.parametrize(
    ("rule", "named", "names", "kept"),
    [
        ("replace", True, ["A", "B"], False),
        ("replace", False, ["A", "B", "A (2)"], False),
        ("new", True, ["A", "B", "A (2)", "A (3)"], True),
        ("error", False, ["A", "B", "A (2)", "A (3)"], True),
    ],
)
def test_a_writer_says_what_becomes_of_an_old_sheet(rule, named, names, kept, tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        for title in "AB":
            answers(["old", "older"], title=title).to_excel(writer)
    with pd.ExcelWriter(path, engine="openpyxl", mode="a", if_sheet_exists=rule) as writer:
        for _ in range(2):
            answers(title="A").to_excel(writer, sheet_name="A" if named else None)
    book = openpyxl.load_workbook(path)
    assert book.sheetnames == names
    assert ("old" in {cell.value for cell in cells_of(book["A"])}) == kept


def test_a_table_is_not_laid_over_old_figures(tmp_path):
    answers(title="A").to_excel(path := tmp_path / "book.xlsx")
    writer = pd.ExcelWriter(path, engine="openpyxl", mode="a", if_sheet_exists="overlay")
    with writer, pytest.raises(pdcalib.InputError, match="cannot overlay"):
        answers().to_excel(writer, sheet_name="A")


def test_long_questions_and_answers_have_room(tmp_path):
    question, answer = "How often did you go? " * 8, "Not as often as I would like. " * 4
    df = pd.DataFrame({question: [answer, "Two\nlines"] * 50, "sex": [*"FFMM"] * 25})
    df.calib.tabulate([question], "sex").to_excel(tmp_path / "table.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    heights = {cell.value: sheet.row_dimensions[cell.row].height for cell in sheet["A"]}
    widths = [own.width for own in sheet.column_dimensions.values()]
    assert "A5:G5" in {area.coord for area in sheet.merged_cells}
    assert heights[question] >= 13 * len(question) / sum(widths)
    assert heights[answer] >= 13 * len(answer) / widths[0]
    assert heights["Two\nlines"] >= 26


def test_word_has_real_tables_that_fit_and_repeat_their_headings(survey, tmp_path):
    df = survey.assign(group=survey.psu % 14, few=np.where(survey.index < 3, "few", "<many>"))
    given = {"weight": "w", "interval": "t", "suppress": Suppress(min_n=4), "title": "T"}
    df.calib.tabulate(["sex", "few"], ["region", "group"], **given).to_docx(tmp_path / "t.docx")
    document = docx.Document(tmp_path / "t.docx")
    page, printed = document.sections[0], {}
    assert len(document.tables) == 3
    for part in document.tables:
        room = page.page_width - page.left_margin - page.right_margin
        assert sum(column.width for column in part.columns) <= room + 635 * len(part.columns)
        assert ["tblHeader" in row._tr.xml for row in part.rows][:3] == [True, True, False]
        head, *rows = ([cell.text for cell in row.cells] for row in part.rows[1:])
        for row in rows:
            printed.setdefault(row[0], {}).update(zip(head[1:], row[1:], strict=True))
    women = (df.w * (df.sex == "F")).groupby(df.group).sum() / df.w.groupby(df.group).sum()
    assert [printed["F"][str(own)].split()[0] for own in range(14)] == [f"{p:.1%}" for p in women]
    assert set(printed["few"].values()) == {"*"}
    assert printed["Unweighted base"]["All"] == "700"
    assert "<many>" in printed
    with pytest.raises(pdcalib.InputError, match=r"ends in \.docx"):
        answers().to_docx(tmp_path / "t.doc")
