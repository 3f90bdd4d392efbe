import gzip
import io
import re
import threading
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import layouts
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
import xlwt

from pdcalib import CalibWarning, InputError, Shares, Totals

PEOPLE = pd.DataFrame({"sex": ["F", "M"]})
ROWS = [["sex", "n"], ["F", 5100], ["M", 4900]]
ODS = "application/vnd.oasis.opendocument.spreadsheet"


def read(file, frame=PEOPLE, **options):
    (margin,) = frame.calib.read_totals(io.BytesIO(file.getvalue()), **options)
    return margin


def zipped(parts):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return file


def parts_of(file):
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name).decode() for name in archive.namelist()}


def by_xlsxwriter(finish):
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(ROWS):
            sheet.write_row(number, 0, row)
        finish(book, sheet)
    return file


def as_ods(rows):
    def cell(value):
        kind = "string" if isinstance(value, str) else f'float" office:value="{value}'
        return (
            "<table:table-cell "
            f'office:value-type="{kind}"><text:p>{value}</text:p></table:table-cell>'
        )

    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    content = (
        "<office:document-content><table:table "
        f'table:name="T">{body}</table:table></office:document-content>'
    )
    return zipped({"mimetype": ODS, "META-INF/manifest.xml": "<m/>", "content.xml": content})


def test_open_document_and_strict_workbooks():
    strict = {
        name: text.replace(
            "schemas.openxmlformats.org/spreadsheetml/2006", "purl.oclc.org/ooxml/spreadsheetml"
        ).replace(
            "schemas.openxmlformats.org/officeDocument/2006/rel",
            "purl.oclc.org/ooxml/officeDocument/rel",
        )
        for name, text in parts_of(layouts.as_workbook([ROWS])).items()
    }
    for file in (as_ods(ROWS), zipped(strict)):
        assert read(file).x.to_dict() == {"F": 5100, "M": 4900}
    with pytest.warns(CalibWarning, match="'49001' at T!B3.*footnote mark"):
        read(as_ods([*ROWS[:2], ["M", "49001"]]))


@pytest.mark.parametrize(
    ("code", "kind", "expected"),
    [
        ("0.0%", Shares, 51),
        ('0"%"', Shares, 0.51),
        ("0\\%", Shares, 0.51),
        ("#,##0_%", Totals, 51),
        ("0;-0%", Totals, 51),
    ],
)
def test_percent_signs_in_number_formats(code, kind, expected):
    def finish(book, sheet):
        sheet.write_column(1, 1, [51, 49], book.add_format({"num_format": code}))

    margin = read(by_xlsxwriter(finish))
    assert (type(margin), margin.x["F"]) == (kind, pytest.approx(expected))


def test_raised_footnote_marks_and_escapes_are_no_part_of_a_cell():
    def finish(book, sheet):
        raised = book.add_format({"font_script": 1})
        sheet.write_rich_string(2, 1, "4900", raised, "1")
        sheet.write_rich_string(2, 0, "M", raised, "a)")
        sheet.write(1, 0, "F\r")

    assert read(by_xlsxwriter(finish)).x.to_dict() == {"F": 5100, "M": 4900}


def test_formulas_that_were_never_calculated():
    zero = by_xlsxwriter(lambda _, sheet: sheet.write_formula(2, 1, "=10000-B2"))
    for file in (zero, layouts.as_workbook([[ROWS[0], ["F", "=1+1"], ["M", "=10000-B2"]]])):
        with pytest.raises(InputError, match=r"formula =1.* at .*B[23].*calculated"):
            read(file)
    known = by_xlsxwriter(lambda _, sheet: sheet.write_formula(2, 1, "=B2-100", None, 5000))
    assert read(known).x.tolist() == [5100, 5000]
    assert read(layouts.as_workbook([[*ROWS, ["Total", "=B2+B3"]]])).x.tolist() == [5100, 4900]


def test_labels_that_became_dates():
    frame, book = pd.DataFrame({"age": ["0-4", "5-9", "10-14"]}), openpyxl.Workbook()
    for row in (["age", "n"], ["0-4", 1], [datetime(2024, 5, 9), 2], [datetime(2014, 10, 1), 3]):
        book.active.append(row)
    book.save(file := io.BytesIO())
    labels = {"age": {"2024-05-09": "5-9", "2014-10-01": "10-14"}}
    with pytest.raises(InputError, match="dates") as error:
        read(file, frame)
    assert f"labels={labels}" in str(error.value)
    assert read(file, frame, labels=labels).x.tolist() == [1, 2, 3]


def test_damaged_and_empty_files():
    parts = parts_of(whole := layouts.as_workbook([ROWS]))
    sheet = "xl/worksheets/sheet1.xml"
    damaged = [
        whole.getvalue()[:-200],
        zipped(parts | {sheet: parts[sheet][:-150]}).getvalue(),
        zipped({"notes.txt": "none"}).getvalue(),
        b"\xd0\xcf\x11\xe0" + bytes(600),
        gzip.compress(b"sex,n\nF,1\nM,2\n")[:-12],
    ]
    for content in damaged:
        with pytest.raises(InputError, match="damaged"):
            read(io.BytesIO(content))
    for file in (io.BytesIO(b" \n"), layouts.as_workbook([[]])):
        with pytest.raises(InputError, match="empty"):
            read(file)


def test_reads_that_overlap_mute_only_openpyxl_and_leave_the_filters(monkeypatch):
    parts = parts_of(by_xlsxwriter(lambda book, sheet: None))
    parts["xl/styles.xml"] = re.sub("<cellStyles.*</cellStyles>", "", parts["xl/styles.xml"])
    file, load = zipped(parts), openpyxl.load_workbook
    with pytest.warns(UserWarning, match="no default style"):
        load(file)
    gates = [(threading.Event(), threading.Event()) for _ in range(2)]
    waiting = iter(gates)

    def held(*arguments, **options):
        arrived, released = next(waiting)
        arrived.set()
        released.wait(10)
        return load(*arguments, **options)

    monkeypatch.setattr(openpyxl, "load_workbook", held)
    before, reads = list(warnings.filters), []
    with ThreadPoolExecutor(2) as pool:
        for arrived, _ in gates:
            reads.append(pool.submit(read, file))
            assert arrived.wait(10)
        with pytest.raises(CalibWarning):
            warnings.warn("meanwhile", CalibWarning, stacklevel=1)
        for (_, released), result in zip(gates, reads, strict=True):
            released.set()
            assert result.result().x.tolist() == [5100, 4900]
    assert warnings.filters == before


def with_cell(kind, odd):
    """A two-way table whose cells are all percentages, or that has one odd cell."""
    rows = [["region", "F", "M"], ["N", 0.1, 0.2], ["S", 0.3, 0.4]]
    if kind == "ods":
        parts, cell = (
            parts_of(as_ods(rows)),
            'office:value-type="float" office:value="0.3"><text:p>0.3</text:p>',
        )
        old, new = {
            "percent": ('"float"', '"percentage"'),
            "error": (
                cell,
                'office:value-type="float" office:value="0" calcext:value-type="error">'
                "<text:p>#DIV/0!</text:p>",
            ),
            "formula": (cell, 'table:formula="of:=1/3">'),
        }[odd]
        return zipped(parts | {"content.xml": parts["content.xml"].replace(old, new)})
    if kind == "xls":
        sheet = (book := xlwt.Workbook()).add_sheet("T", cell_overwrite_ok=True)
        for row, column in np.ndindex(3, 3):
            sheet.write(
                row,
                column,
                rows[row][column],
                xlwt.easyxf(num_format_str="0%" if odd == "percent" else "0.0"),
            )
        if odd == "error":
            sheet.row(2).set_cell_error(1, "#DIV/0!")
    else:
        book = openpyxl.load_workbook(layouts.as_workbook([rows]))
        book.calculation.fullCalcOnLoad = None
        book.worksheets[-1]["B3"] = {"percent": 0.3, "error": "#DIV/0!", "formula": "=1/3"}[odd]
        for cell in (cell for row in book.worksheets[-1] for cell in row if odd == "percent"):
            cell.number_format = "0%"
    book.save(file := io.BytesIO())
    return file


@pytest.mark.parametrize("kind", ["xlsx", "xls", "ods"])
def test_a_cell_means_the_same_in_every_kind_of_workbook(kind):
    frame = pd.DataFrame({"sex": [*"FMFM"], "region": [*"NNSS"]})
    with pytest.raises(InputError, match="scale= is for counts"):
        read(with_cell(kind, "percent"), frame, scale=2)
    assert read(with_cell(kind, "percent"), frame).x.tolist() == pytest.approx([0.1, 0.2, 0.3, 0.4])
    with pytest.raises(InputError, match=r"not a number: '#DIV/0!' at .*B3"):
        read(with_cell(kind, "error"), frame)
    # An .xls file has no way to say that a formula lacks its value.
    if kind != "xls":
        with pytest.raises(InputError, match=r"formula =1/3 at .*B3"):
            read(with_cell(kind, "formula"), frame)


@pytest.mark.parametrize("labels", [[0.5, 1.0], [50, 100], ["50%", "100%"]], ids=str)
def test_labels_in_a_percent_format(labels):
    book = openpyxl.load_workbook(layouts.as_workbook([[["hours", "n"], [0.5, 30], [1.0, 700]]]))
    for cell in book.worksheets[-1]["A"]:
        cell.number_format = "0%"
    book.save(file := io.BytesIO())
    assert read(file, pd.DataFrame({"hours": labels})).x.to_dict() == dict(
        zip(labels, [30, 700], strict=True)
    )
