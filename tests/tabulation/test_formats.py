"""Markdown, LaTeX and plots, and the finish of every format."""

import html
import io
import json
import re
import shutil
import string
import subprocess
import zipfile
from decimal import ROUND_HALF_UP, Decimal

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

from pdcalib import InputError, Numeric, Question, Suppress

LABELS = [
    string.punctuation,
    *["$x^2$", r"\input{a}", "[1] *a* `b`", "<i>&amp;", "a--b...", "@cite :smile:", "www.a.org"],
    *["_under", "1. one", "(a) one", "- one", "% one", ": one", "Table: one", "{{< meta a >}}"],
]


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


@pytest.fixture(scope="module")
def marked_up():
    df = pd.DataFrame({LABELS[0]: LABELS * 60, LABELS[1]: np.repeat(LABELS[7:9], 30 * len(LABELS))})
    return df.calib.tabulate(LABELS[0], LABELS[1], title=LABELS[0], notes=LABELS, letters=True)


@pytest.fixture(autouse=True)
def closing_figures():
    yield
    pyplot.close("all")


def kinds_in(node):
    if isinstance(node, dict):
        yield node.get("t")
        node = list(node.values())
    for part in node if isinstance(node, list) else ():
        yield from kinds_in(part)


@needs("pandoc")
@pytest.mark.parametrize("dialect", ["markdown", "gfm"])
def test_labels_stay_text_in_markdown(marked_up, dialect):
    def converted(to):
        command = ["pandoc", "-f", dialect, "-t", to, "--wrap=none"]
        return subprocess.check_output(command, input=marked_up.to_markdown(), encoding="utf-8")

    kinds = set(kinds_in(json.loads(converted("json"))["blocks"]))
    assert {k for k in kinds if k and not k.startswith(("Align", "ColW"))} == {
        "Para",
        "Plain",
        "Strong",
        "Str",
        "Space",
        "Table",
    }
    page = html.unescape(converted("html"))
    assert all(
        f"<p>{label}</p>" in page and f"\N{EM SPACE}{label}</td>" in page for label in LABELS
    )


def test_latex_has_no_command_of_the_users(marked_up):
    latex = marked_up.to_latex()
    assert r"\textbackslash{}input\{a\}" in latex
    assert not re.search(r"(?<!\\)[$#_^]", latex)


@pytest.mark.slow
@needs("pdflatex")
@needs("pdftotext")
def test_latex_compiles_and_prints_the_labels(marked_up, survey, tmp_path):
    wide = survey.calib.tabulate("hh", survey.psu // 3, language="fr", interval="t", census=True)
    described = survey.calib.describe(["income", "tenure"], by="region", language="de")
    body = [marked_up.to_latex(), marked_up._repr_latex_(), wide.to_latex(), described.to_latex()]
    start = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
    (tmp_path / "a.tex").write_text("\n".join([start, *body, r"\end{document}"]), "utf-8")
    subprocess.run(
        ["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, check=True, capture_output=True
    )
    printed = subprocess.check_output(["pdftotext", "a.pdf", "-"], cwd=tmp_path, encoding="utf-8")
    assert all(label in printed for label in [r"\input{a}", "<i>&amp;", "a--b...", "% one"])


def test_latex_headings_stand_over_their_columns(survey):
    rows = survey.calib.describe("car", by="sex").to_latex().partition(r"\toprule")[2].splitlines()
    assert rows[1].startswith(r" &  & \multicolumn{2}{c}{sex} &  \\\cmidrule(lr){3-4}")
    assert re.search(r"All.* & .*F.* & .*M.* & p \\", rows[2])


def test_labels_stay_text_in_a_plot(marked_up):
    figure = marked_up.plot()
    figure.savefig(io.BytesIO())
    drawn = {text.get_text(): text for text in figure.findobj(Text)}
    assert not any(drawn[label].get_parse_math() for label in LABELS)


def test_a_plot_draws_the_intervals_and_leaves_out_what_is_withheld(survey):
    given = {"weight": "w", "suppress": Suppress(min_n=60), "interval": "beta"}
    table = survey.calib.tabulate(["tenure", Numeric("income")], "sex", **given)
    shares, means = table.plot().axes
    cells = table.cells[~table.cells.suppressed]
    assert len(cells) < len(table.cells)
    for axes, rows, factor in (
        (shares, cells.variable == "tenure", 100),
        (means, cells.variable == "income", 1),
    ):
        points = np.concatenate([line.get_xdata() for line in axes.lines])
        ends = [segment[:, 0] for lines in axes.collections for segment in lines.get_segments()]
        expected = factor * cells.loc[rows, ["estimate", "ci_low", "ci_high"]].sort_values(
            "estimate"
        )
        np.testing.assert_allclose(np.column_stack([points, ends])[points.argsort()], expected)


def test_a_table_too_long_to_plot_is_refused(survey):
    with pytest.raises(InputError, match="1 to 150 lines"):
        survey.calib.tabulate("hh").plot()
    assert not pyplot.get_fignums()


@pytest.mark.parametrize("weight", [1, 0.1, 1 / 3, 7.7])
def test_a_half_is_rounded_away_from_zero_in_text_and_in_a_workbook(weight):
    df = pd.DataFrame({"q": np.repeat([*"abcde"], [1, 5, 29, 57, 108]), "w": weight})
    table = df.calib.tabulate("q", weight="w", decimals=0, census=True)
    table.to_excel(buffer := io.BytesIO())
    stored = [
        row[1] for row in openpyxl.load_workbook(buffer).active.values if row[0] in [*"abcde"]
    ]
    shown = [f"{(100 * Decimal(repr(share))).quantize(1, ROUND_HALF_UP)}%" for share in stored]
    assert shown == table.to_frame().loc["q", "All"].tolist() == ["1%", "3%", "15%", "29%", "54%"]


def test_nets_and_means_are_bold_in_every_format(survey):
    table = survey.calib.tabulate(Question("age", nets={"Young": [0]}, scores={0: 1, 1: 2, 2: 3}))
    bold = ["age", "Net: Young", "Mean"]
    assert re.findall(r"^\| (?:&emsp;)?\*\*(.*?)\*\*", table.to_markdown(), re.MULTILINE) == bold
    assert re.findall(r"\\textbf\{(\D*?)\}", table.to_latex()) == bold
    assert re.findall(r'<th [^>]*strong"[^>]*>(.*?)<', table.to_html()) == bold
    table.to_excel(buffer := io.BytesIO())
    assert [c.value for c in openpyxl.load_workbook(buffer).active["A"] if c.font.b] == bold
    table.to_docx(buffer := io.BytesIO())
    labels = (row.cells[0].paragraphs[0] for row in docx.Document(buffer).tables[0].rows[1:])
    assert [label.text for label in labels if label.runs[0].bold] == bold


def test_a_wide_table_repeats_the_column_for_all_and_has_its_notes_once(survey):
    table = survey.calib.tabulate(
        "sex", survey.hh % 40, title="Wide", notes="A source", interval="t"
    )
    table.to_docx(buffer := io.BytesIO())
    document, expected = docx.Document(buffer), table.to_frame().iloc[0].tolist()
    parts = [
        [c.text.replace("\n", " ") for c in part.rows[3].cells[1:]] for part in document.tables
    ]
    assert [part[0] for part in parts] == [expected[0]] * len(parts) != [expected[0]]
    assert [cell for part in parts for cell in part[1:]] == expected[1:]
    assert [paragraph.text for paragraph in document.paragraphs].count("A source") == 1
    table.to_excel(buffer := io.BytesIO())
    sheet = openpyxl.load_workbook(buffer).active
    women = [row[3::2] for row in sheet.values if row[0] == "F"]
    assert [x for part in women for x in part if x is not None] == pytest.approx(
        table.estimates.iloc[0, 1:].tolist()
    )
    assert (len(sheet.col_breaks), len(sheet.row_breaks)) == (0, 1)


def test_a_notebook_gets_the_title_and_notes_inside_the_table(survey):
    table = survey.calib.tabulate("sex", title="A heading", notes="A source")
    assert re.search("<table.*A heading.*A source.*</table>", table._repr_html_())
    assert re.search("A heading.*A source", table._repr_latex_(), re.DOTALL)
    # Quarto fails on a caption that it has no label for.
    assert "caption" not in table._repr_latex_()


def test_a_workbook_keeps_what_looks_like_a_code_and_a_document_has_its_own_date():
    table = pd.DataFrame({"q": ["a_x0041_", "z"] * 50}).calib.tabulate("q")
    table.to_excel(buffer := io.BytesIO())
    # Without the escape, Excel would read this label as aA.
    with zipfile.ZipFile(buffer) as workbook:
        assert b"a_x005F_x0041_" in b"".join(map(workbook.read, workbook.namelist()))
    table.to_docx(buffer := io.BytesIO())
    assert docx.Document(buffer).core_properties.created > docx.Document().core_properties.created
