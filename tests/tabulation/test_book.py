import io
import pickle
import re
import sys
import zipfile

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest

import pdcalib
from pdcalib import (
    Book,
    Calibrate,
    Eligibility,
    InputError,
    Nonresponse,
    Subsample,
    Suppress,
    Trim,
    parallel,
)

SEX = pd.Series({"F": 520.0, "M": 480.0}).rename_axis("sex")
AGE = pd.Series({"old": 300.0, "young": 700.0}).rename_axis("age")


def wave(seed, size=400):
    rng = np.random.default_rng(seed)
    answers = {"sex": [*"FFM"], "age": ["old", "young"], "vote": [*"ab"]}
    df = pd.DataFrame({name: rng.choice(own, size) for name, own in answers.items()})
    df[["resolved", "selected", "responded"]] = rng.random((size, 3)) < 0.85
    return df.assign(d=rng.uniform(1, 3, size), psu=df.index // 4)


def methods_of(book):
    return " ".join(str(book).split("\nMethods\n")[1].split())


def kish(weights):
    size = weights.sum() ** 2 / (weights**2).sum()
    return f"{len(weights):,} {size:,.0f} {len(weights) / size:.2f} {98 / np.sqrt(size):.1f}"


def test_each_wave_has_its_own_targets_and_margins_of_error():
    waves = [wave(0), wave(1, 900)]
    fits = [df.calib.fit([SEX, AGE], weight="d", bounds=(0.1, 9)) for df in waves]
    tables = [
        df.calib.tabulate("vote", "sex", weight=fit) for df, fit in zip(waves, fits, strict=True)
    ]
    again = waves[0].calib.tabulate("vote", "age", weight=fits[0], normalize="index")
    book = Book([*tables, pickle.loads(pickle.dumps(again))])
    _, *sections = re.split("Weighting of (?:tables 1, 3|table 2) ", methods_of(book))
    for df, fit, text in zip(waves, fits, sections, strict=True):
        weights, women = fit.weights, df.sex == "F"
        assert "by raking to targets for sex and age." in text
        assert "factors were kept between 0.1 and 9. The final weights meet all 4 targets." in text
        assert (
            f"F {df.d[women].sum() / df.d.sum():.1%} 52.0% 52.0% {df.d[women].sum():,.0f} 520 520"
            in text
        )
        assert f"All {kish(weights)} sex F {kish(weights[women])} M {kish(weights[~women])}" in text
    assert f"vote a {kish(fits[0].weights[waves[0].vote == 'a'])}" in sections[0]
    assert "vote a" not in sections[1]


def test_the_steps_are_told_and_missed_targets_are_not_hidden():
    df = wave(2)
    steps = [
        Eligibility("resolved", cells="age"),
        Subsample("selected", probability=0.85),
        Nonresponse("responded", predictors=["sex", ("sex", "age")], classes=2),
        Calibrate(SEX, distance="linear"),
        Trim(upper=5),
    ]
    fit = df.calib.fit(weight="d", steps=steps, design=pdcalib.SampleDesign(psu="psu"))
    text = methods_of(Book([df.calib.tabulate("vote", weight=fit)]))
    women, kept = fit.weights[df.sex == "F"].sum(), df.resolved & df.selected & df.responded
    before = fit.step_weights.nonresponse[df.sex == "F"].sum()
    for said in [
        "weight of the others, within each class of age.",
        "divided by its chances of selection",
        "within 2 classes of the chance of responding,",
        "from a logistic regression on sex and sex by age.",
        "(GREG) to targets for sex. The final weights meet 0 of 2 targets.",
        "They miss 2 targets: 2 trimmed",
        "trimmed to lie at or below 5,",
        f"Base weights 400 {df.d.sum():.0f}",
        f"Trim {kept.sum()} 1,000",
        f"{women / 1000:.1%} 52.0% {before:.0f} {women:.0f} 520",
        "F (trimmed)",
        "at random, in clusters.",
        "The sample is clustered",
    ]:
        assert said in text


def test_parts_of_the_sample_and_other_weights_are_told_apart():
    df = wave(3)
    replicates = df.calib.replicates("bootstrap", weight="d", n=30, rng=0)
    by_age = pd.concat({"old": SEX, "young": 2 * SEX}, names=["age"])
    fit, old = df.calib.fit(by_age, by="age", weight="d", replicates=replicates), df.age == "old"
    tables = [
        df.calib.tabulate("vote", weight=fit),
        df[old].calib.tabulate("vote", weight=fit),
        df.calib.tabulate("vote", weight="d"),
        df.calib.tabulate("vote"),
    ]
    text = methods_of(Book(tables))
    assert re.search(r"age: young F \S+ 52.0% 52.0% \S+ 1,040 1,040", text)
    assert "30 bootstrap replicates, each of which was weighted in the same steps" in text
    assert f"All {kish(fit.weights[old])}" in text.split("Margins of error of table 2")[1]
    assert "table 3 The tables use weights that were made beforehand." in text
    assert "table 4 The tables are not weighted." in text


def test_shares_of_households_and_of_those_who_answered_are_given_as_shares():
    df = wave(6).assign(
        own=lambda df: df.psu % 3 > 0, age=lambda df: df.age.mask(df.index % 5 == 0)
    )
    tenure = pdcalib.Shares({"own": {True: 0.6, False: 0.4}})
    margins = [SEX, pdcalib.Shares(AGE, normalize=True, missing="free")]
    fit = df.calib.fit(margins, household="psu", household_totals=tenure)
    text = methods_of(Book([df.calib.tabulate("vote", weight=fit)]))
    assert f"True {df.own.mean():.1%} 60.0% 60.0%" in text
    assert "old \N{EN DASH} 30.0% 30.0% \N{EN DASH}" in text
    assert "The targets for age are shares of those who answered." in text
    assert "own (of households)" in text


def test_each_margin_is_told_with_its_own_areas():
    df = wave(7)
    steps = [Nonresponse("responded", among="resolved")]
    fit = df.calib.fit([AGE, SEX], by="sex", steps=steps)
    text = methods_of(Book([df.calib.tabulate("vote", weight=fit)]))
    assert "targets for age and the number of cases within each sex." in text
    assert "Cases that are not marked as resolved kept their weight." in text


def test_kept_blanks_and_a_trim_by_wave_are_explained():
    df = wave(8).assign(age=lambda df: df.age.mask(df.index % 5 == 0), wave=lambda df: df.index % 2)
    shares = pdcalib.Shares(AGE, normalize=True, missing="keep")
    fit = df.calib.fit(shares, by="wave", trim=(0.2, 4))
    text = methods_of(Book([df.calib.tabulate("vote", weight=fit)]))
    assert "between 0.2 and 4 times their mean in each wave." in text
    assert "Cases with no answer for age keep their share of the sample." in text
    assert re.search(r"wave: 0 old \S+ 24.0% 24.0% [^:]*\(missing\) 20.0% [^:]* wave: 1 old", text)


def test_a_heading_that_tables_define_differently_is_listed_with_their_numbers():
    df = wave(9)
    old = pdcalib.Question("sex", where=df.age == "old")
    text = methods_of(Book([df.calib.tabulate("vote", own) for own in ("sex", old, "sex")]))
    women = df.sex == "F"
    assert f"sex, in tables 1, 3 F {women.sum()} " in text
    assert f"sex, in table 2 F {(women & (df.age == 'old')).sum()} " in text


def test_the_methods_do_not_undo_the_rounding_of_a_census():
    df = wave(4, 437)
    given = {"weight": df.calib.fit(SEX), "stat": "total", "census": True, "round_to": 10}
    assert not re.search(r"\d", methods_of(Book([df.calib.tabulate("vote", "sex", **given)])))


def test_every_format_has_links_that_lead_somewhere_and_no_withheld_figure(tmp_path):
    nasty = "=<i>&\x07'"
    df = (
        wave(5).rename(columns={"sex": nasty}).assign(y=lambda df: 77777.0 + 11111 * (df.index > 1))
    )
    df["rare"] = df.index <= 1
    fit = df.calib.fit(SEX.rename_axis(nasty))
    given = {
        "weight": fit,
        "stat": "mean",
        "values": "y",
        "suppress": Suppress(min_n=5),
        "interval": "t",
    }
    tables = [df.calib.tabulate("rare", title=nasty, **given), df.calib.tabulate(nasty, weight=fit)]
    book = Book(tables, title=nasty, notes=[nasty])
    book.to_excel(workbook := tmp_path / "book.xlsx")
    book.to_docx(document := tmp_path / "book.docx")
    page, clean = book.to_html(), nasty.replace("\x07", " ")
    assert "<i>" not in page
    assert set(re.findall(r'href="#(.*?)"', page)) == set(re.findall(r' id="(.*?)"', page))
    sheets = openpyxl.load_workbook(workbook)
    assert sheets.sheetnames == ["Contents", "Table 1", "Table 2", "Methods"]
    links = [(row[0].hyperlink.location, row[1].value) for row in sheets["Contents"]["A4:B5"]]
    assert links == [("'Table 1'!A1", clean), ("'Table 2'!A1", clean)]
    assert not [cell for sheet in sheets for row in sheet for cell in row if cell.data_type == "f"]
    body = docx.Document(document).element.xml
    assert re.findall('w:anchor="(.*?)"', body) == re.findall('w:name="(.*?)"', body) != []
    assert len(docx.Document(document).tables) == 5
    for path in (workbook, document):
        with zipfile.ZipFile(path) as parts:
            page += "".join(parts.read(name).decode("latin-1") for name in parts.namelist())
    assert "88,888" in page
    assert not re.search("77,?77[67]", page)


@pytest.mark.parametrize("tables", [[], [pd.DataFrame()], None])
def test_a_book_needs_tables(tables):
    with pytest.raises(InputError, match="one or more tables"):
        Book(tables)


@pytest.mark.parametrize("method", ["to_html", "to_excel", "to_docx"])
@pytest.mark.parametrize(
    ("quiet", "progress", "terminal", "shown"),
    [
        (0, None, True, True),
        (0, True, False, True),
        (0, False, True, False),
        (3600, True, True, False),
    ],
)
def test_a_slow_book_shows_its_progress(method, quiet, progress, terminal, shown, monkeypatch):
    monkeypatch.setattr(parallel, "QUIET_SECONDS", quiet)
    monkeypatch.setattr(sys, "stderr", screen := io.StringIO())
    screen.isatty = lambda: terminal
    book = Book([wave(0).calib.tabulate("vote", "sex")] * 2)
    getattr(book, method)(io.BytesIO(), progress=progress)
    assert ("Writing" in screen.getvalue()) == shown
