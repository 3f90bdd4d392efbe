import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest

from pdcalib import InputError, Numeric, Suppress

EVERYTHING = ["estimate", "moe", "se", "ci", "n", "effective_base"]


@pytest.fixture
def poll():
    return pd.DataFrame({"q": [*"aaab"] * 25, "g": ["x"] * 80 + ["y"] * 20, "y": [1.0, 2] * 50})


def line(table, label):
    return " ".join(next(own for own in str(table).splitlines() if label in own[:18]).split())


def test_show_and_decimals_change_only_the_print(poll):
    side = ["q", Numeric("y")]
    table = poll.calib.tabulate(side, show=EVERYTHING, decimals=0)
    pd.testing.assert_frame_equal(table.cells, poll.calib.tabulate(side).cells)
    # The standard error is sqrt(0.75 * 0.25 / 99), or 4.35 points.
    assert line(table, "  a") == "a 75% ±9 se 4 (66% to 84%) n=75"
    assert line(table, "  Mean").startswith("Mean 1.50 ±0.10")
    assert line(poll.calib.tabulate("q", show="estimate", decimals=2), "  a") == "a 75.00%"
    assert line(poll.calib.tabulate(Numeric("y"), decimals=1), "  Mean") == "Mean 1.5 ±0.1"
    assert line(poll.calib.tabulate("q", show=EVERYTHING, census=True), "  a") == "a 75.0% n=75"


def test_effective_bases_are_kishs(survey):
    table = survey.calib.tabulate("tenure", "sex", weight="w", skipna=True, show=EVERYTHING)
    known = survey.dropna(subset="tenure")
    expected = known.w.groupby(known.sex).agg(lambda w: w.sum() ** 2 / (w**2).sum())
    np.testing.assert_allclose(table.bases.loc[("tenure", "effective"), "sex"], expected)
    assert line(table, "Effective").endswith(f"{expected.F:.0f} {expected.M:.0f}")


def test_low_bases_are_marked(poll):
    for least, marks in ((20, ["", "", ""]), (21, ["", "", "!"])):
        table = poll.calib.tabulate("q", "g", low_base=least, interval="t")
        assert table.cells.marks.tolist() == marks * 2
        assert ("fewer than 21 cases" in str(table)) == (least == 21)


def test_every_file_has_the_details_but_of_no_withheld_figure(poll, tmp_path):
    table = poll.calib.tabulate("q", show=EVERYTHING, decimals=0, suppress=Suppress(min_n=26))
    table.to_excel(tmp_path / "t.xlsx")
    table.to_docx(tmp_path / "t.docx")
    rows = docx.Document(tmp_path / "t.docx").tables[0].rows
    for page in (
        table.to_html(),
        str(list(openpyxl.load_workbook(tmp_path / "t.xlsx").active.values)),
        str([cell.text for row in rows for cell in row.cells]),
    ):
        assert "se 4 (66% to 84%) n=75" in page
        assert "34%" not in page
        assert "n=25" not in page


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"show": ["moe"]}, 'must include "estimate"'),
        ({"show": ["estimate", "rse"]}, "not one of"),
        ({"decimals": -1}, "decimals"),
        ({"low_base": 0.5}, "low_base"),
        ({"show": EVERYTHING, "stat": "total", "census": True, "round_to": 5}, "give away"),
    ],
)
def test_faults_are_named(poll, given, message):
    with pytest.raises(InputError, match=message):
        poll.calib.tabulate("q", **given)
