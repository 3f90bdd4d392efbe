"""XlsxWriter and openpyxl must write the same workbook."""

import io
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pdcalib

TEXTS = ["=1+1", "<r>a & b</r>", "<r><t>x</t></r>", "_x0041_", " padded ", "{=A1}", "http://a.b"]


@pytest.fixture(scope="module")
def book(survey):
    df = survey.assign(text=np.array(TEXTS)[survey.index % 7], group=survey.psu % 30)
    df["long"] = np.where(df.sex == "F", "A long answer that has to be wrapped. " * 3, "Short")
    given = {"weight": "w", "interval": "t", "title": TEXTS[1], "notes": TEXTS}
    tables = [
        df.calib.tabulate(["text", "long"], ("sex", "age"), letters=True, show="estimate", **given),
        df.calib.tabulate(["text", "region", "age"], "group", show=["estimate", "moe"], **given),
        df.calib.tabulate("sex", "group", show=["estimate", "ci", "n"], language="fr", **given),
        df.calib.describe(["psu", "region"], by="sex", weight="w"),
    ]
    return pdcalib.Book(tables, title=TEXTS[0])


def written(book, engine):
    with pd.ExcelWriter(buffer := io.BytesIO(), engine=engine) as writer:
        book.to_excel(writer)
    return buffer


def looks(cell):
    font, place = cell.font, cell.alignment
    color = font.color.rgb[-6:] if font.color and font.color.type == "rgb" else None
    return (
        (cell.data_type, cell.number_format, cell.quotePrefix),
        (font.name, font.sz, font.b, font.i, font.u, color),
        (place.horizontal, place.vertical, bool(place.wrap_text), place.indent),
        cell.hyperlink and cell.hyperlink.location,
    )


def drawn(sheet):
    cells = [cell for row in sheet for cell in row]
    sides = [(c, side) for c in cells for side in ("left", "top", "bottom")]
    setup, fitted = sheet.page_setup, sheet.sheet_properties.pageSetUpPr
    return {
        "looks": {cell.coordinate: looks(cell) for cell in cells if cell.value},
        "rules": {(c.coordinate, s) for c, s in sides if getattr(getattr(c.border, s), "style", 0)},
        "merged": set(map(str, sheet.merged_cells.ranges)),
        "repeated": (sheet.freeze_panes, sheet.print_title_rows, sheet.print_title_cols),
        "breaks": [[end.id for end in ends.brk] for ends in (sheet.row_breaks, sheet.col_breaks)],
        "page": (setup.orientation, setup.scale, setup.fitToHeight, fitted and fitted.fitToPage),
    }


def widths(sheet):
    return [c.width for c in sheet.column_dimensions.values() for _ in range(c.min, c.max + 1)]


def test_both_engines_draw_the_same_sheets(book):
    quick, usual = (openpyxl.load_workbook(written(book, e)) for e in ("xlsxwriter", "openpyxl"))
    assert quick.sheetnames == usual.sheetnames
    assert usual["Table 2"].col_breaks.brk
    for ours, theirs in zip(quick, usual, strict=True):
        assert drawn(ours) == drawn(theirs)
        np.testing.assert_allclose(widths(ours), widths(theirs), atol=1 / 7)
        for row, size in theirs.row_dimensions.items():
            assert ours.row_dimensions[row].height == pytest.approx(size.height, abs=0.75)


@pytest.mark.filterwarnings("ignore:The default load_merged_cells")
def test_both_engines_keep_text_as_it_is(book):
    # Unlike openpyxl, calamine reads the codes of characters as Excel does.
    quick, usual = (
        pd.read_excel(written(book, engine), None, header=None, engine="calamine")
        for engine in ("xlsxwriter", "openpyxl")
    )
    for name, sheet in quick.items():
        pd.testing.assert_frame_equal(sheet, usual[name])
    # Older releases of calamine leave the code of an underscore as it is in the file.
    assert set(TEXTS) <= set(quick["Table 1"][0].str.replace("_x005F_", "_"))


def test_a_table_joins_the_frames_of_an_xlsxwriter_workbook(survey):
    table = survey.calib.tabulate("sex", title="Data")
    with pd.ExcelWriter(buffer := io.BytesIO(), engine="xlsxwriter") as writer:
        survey.head().to_excel(writer, sheet_name="data")
        table.to_excel(writer)
        with pytest.raises(pdcalib.InputError, match="already has a sheet 'DATA'"):
            table.to_excel(writer, sheet_name="DATA")
    assert openpyxl.load_workbook(buffer).sheetnames == ["data", "Data (2)"]


def test_openpyxl_alone_is_enough(book, monkeypatch):
    monkeypatch.setitem(sys.modules, "xlsxwriter", None)
    monkeypatch.delitem(sys.modules, "pdcalib.tabulation.render.excel.with_xlsxwriter", False)
    book.to_excel(buffer := io.BytesIO())
    workbook = openpyxl.load_workbook(buffer)
    assert (workbook.properties.creator, len(workbook.sheetnames)) == ("openpyxl", 6)
