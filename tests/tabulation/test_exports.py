import re
import zipfile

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
