"""The catalogue of phrases, and tables of every kind in other languages."""

import ast
import io
import re
import warnings
from pathlib import Path

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

import pdcalib
from pdcalib import AnyOf, Book, Grid, InputError, Numeric, Question, Suppress
from pdcalib.tabulation.language.language import catalogue
from pdcalib.variance.caveats import WORDING

FIELD = re.compile(r"\{\w+\}")
# Every label is Greek, so that any Latin word in a table is one of its fixed phrases.
RNG = np.random.default_rng(0)
DF = pd.DataFrame({name: RNG.choice([*"λμπ", None], 600) for name in "ζθ"})
DF = DF.assign(
    **{name: pd.Series(RNG.random(600) < 0.4, dtype="boolean").mask(DF.ζ.isna()) for name in "ξψ"}
)
DF = DF.assign(
    **{name: RNG.lognormal(7, 1, 600) for name in "φω"},
    δ=RNG.choice([*"λμ", None], 600),
    η=range(600),
)
ALL_SHOWN = ["estimate", "moe", "se", "ci", "cv", "count", "n", "effective_base"]
QUESTIONS = [
    Question("ζ", nets={"Σ": ["λ"], "Δ": {"λ": 1, "μ": -1}}, scores={"λ": 1}, where="ξ"),
    Grid(["θ"], base="Π"),
    Numeric("φ", stats=["mean", "median", "total", "sd", "q1", "q3"]),
    AnyOf(["ξ", "ψ"], nets={"Σ": ["ξ", "ψ"]}, own_bases=True),
]


def tables(language):
    def tabulate(*axes, **options):
        return DF.calib.tabulate(*axes, weight="ω", language=language, **options)

    rule = Suppress(min_n=9, min_base=9, max_cv=0.3, flag_cv=0.2)
    with warnings.catch_warnings(action="ignore"):
        yield tabulate(
            QUESTIONS, "δ", test=True, letters=True, show=ALL_SHOWN, suppress=rule, low_base=99
        )
        yield tabulate(
            "ζ",
            "δ",
            as_missing=["π"],
            skipna=True,
            normalize="index",
            letters="none",
            unit=1e3,
            where="ξ",
        )
        yield tabulate(
            "ζ",
            "δ",
            normalize="all",
            household="η",
            suppress="nchs",
            letters=True,
            against="previous",
        )
        yield tabulate("ζ", "δ", stat="total", unit=1e6, margins=True, where=DF.φ > 9000)
        yield tabulate(Grid(["ζ", "θ"], across=True), "δ", letters=True, against="rest")
        yield tabulate("ζ", values="ξ", stat="mean", skipna=True, household="η")
        yield tabulate("ζ", values="φ", stat="ratio", denominator="ω", unit=10)
        for stat in [
            "total",
            "mean",
            "quantile",
            "variance",
            "gini",
            "poverty_rate",
            "quintile_ratio",
        ]:
            yield tabulate("ζ", values="φ", stat=stat)
        described = ["ζ", "ξ", Numeric("φ", stats=["mean", "median"], where="ξ")]
        yield DF.calib.describe(described, by="δ", weight="ω", language=language)
        model = DF.calib.glm("ξ ~ θ + φ", family="binomial", skipna=True, where=DF.φ > 99)
        yield model.table(exp=True, language=language)


def texts(table):
    """All that a reader sees, in each format."""
    yield from (
        str(table),
        table.to_markdown().replace("&emsp;", ""),
        table.to_frame().to_csv(index_label=["", ""]),
    )
    yield re.sub("<style>.*</style>|<[^>]*>|&[#\\w]+;", " ", table.to_html(), flags=re.DOTALL)
    table.to_excel(workbook := io.BytesIO())
    sheet = openpyxl.load_workbook(workbook).active
    yield " ".join([sheet.title, *(c for row in sheet.values for c in row if isinstance(c, str))])
    table.to_docx(document := io.BytesIO())
    yield " ".join(docx.Document(document).element.xpath("//w:t/text()"))


def latin_words(text):
    # These symbols, and the names of authors, are the same in every language.
    return set(re.findall("[A-Za-z]+", text)) - {"n", "N", "p", "Holm", *"abcd"}


@pytest.fixture(scope="module")
def greek():
    return {phrase: " ".join(["Ω", *FIELD.findall(phrase)]) for phrase in catalogue()}


def test_no_word_of_a_table_escapes_the_catalogue(greek):
    for table in tables(greek):
        assert not latin_words(str(table))


@pytest.mark.slow
def test_nor_does_any_word_of_a_file_or_a_plot(greek):
    for table in tables(greek):
        figure = table.plot()
        drawn = " ".join(text.get_text() for text in figure.findobj(Text))
        pyplot.close(figure)
        assert not latin_words(" ".join([*texts(table), drawn]))


@pytest.mark.parametrize("language", ["fr", "de", "es"])
def test_a_language_has_every_phrase_with_its_fields(language):
    alike = {"Variance", "Coefficient", "Median", "Base", "{title}, page", "Base: {who}"}
    for phrase, wordings in catalogue().items():
        assert sorted(FIELD.findall(wordings[language])) == sorted(FIELD.findall(phrase))
        assert (
            wordings[language] != phrase
            or phrase in alike
            or not latin_words(FIELD.sub("", phrase))
        )
    printed = " ".join(map(str, tables(language)))
    assert not re.findall(r"\b(the|of|with|and|All|Mean|Weighted|missing)\b", printed)
    assert not re.search(r"\d\.\d\d?\b", printed)


def test_every_phrase_that_the_source_says_is_in_the_catalogue():
    said = {wording.footnote for wording in WORDING.values()}
    for path in Path(pdcalib.__file__).parent.glob("[tr]*/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            name = getattr(node, "func", None)
            if getattr(name, "attr", getattr(name, "id", "")) == "say" and node.args:
                said |= {node.args[0].value} if isinstance(node.args[0], ast.Constant) else set()
    assert len(said) > 60
    assert said <= set(catalogue())


def test_users_labels_and_the_frames_are_not_translated():
    df = pd.DataFrame({"q": ["All", "Mean", None] * 20})
    table = df.calib.tabulate("q", language="fr")
    assert table.to_frame().loc["q"].index.tolist() == ["All", "Mean", "(non renseigné)"]
    pd.testing.assert_frame_equal(table.cells, df.calib.tabulate("q").cells)


@pytest.mark.parametrize(
    ("options", "printed", "code"),
    [
        ({}, "12,345.7", "#,##0.0"),
        ({"language": "fr"}, "12\u202f345,7", "[$-40C]#,##0.0"),
        ({"language": "de"}, "12.345,7", "[$-407]#,##0.0"),
        ({"language": "de", "decimal": ".", "thousands": "'"}, "12'345.7", "[$-807]#,##0.0"),
        ({"decimal": ","}, "12.345,7", "[$-407]#,##0.0"),
        ({"language": "es", "thousands": ","}, "12,345.7", "#,##0.0"),
        ({"thousands": ""}, "12345.7", "0.0"),
    ],
)
def test_marks_in_numbers(options, printed, code):
    df = pd.DataFrame({"y": [12345.67]})
    table = df.calib.tabulate(values="y", stat="mean", census=True, decimals=1, **options)
    assert table.to_frame().iloc[0, 0] == printed
    table.to_excel(buffer := io.BytesIO())
    cells = (cell for row in openpyxl.load_workbook(buffer).active for cell in row)
    assert [cell.number_format for cell in cells if cell.value == 12345.67] == [code]


def test_a_book_has_the_language_of_its_tables_but_for_the_methods():
    book = Book([DF.calib.tabulate("ζ", language={"language": "es", "Contents": "<Lista>"})])
    assert str(book).startswith("Tablas\n\nTabla 1: ζ\nMetodología")
    assert "The tables are not weighted." in str(book)
    assert '<html lang="es">' in book.to_html()
    assert "<Lista>" not in book.to_html()
    book.to_excel(buffer := io.BytesIO())
    assert openpyxl.load_workbook(buffer).sheetnames == ["<Lista>", "Tabla 1", "Metodología"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"language": "it"}, "language="),
        ({"language": {"Weighted bases": "x"}}, "Did you mean 'Weighted base'"),
        ({"language": {"Net: {name}": "Netto"}}, "same words in braces"),
        ({"decimal": ",", "thousands": ","}, "cannot both"),
        ({"thousands": "0"}, "thousands="),
    ],
)
def test_faults_are_named(options, message):
    with pytest.raises(InputError, match=message):
        DF.calib.tabulate("ζ", **options)
