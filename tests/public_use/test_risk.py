"""The report of risk finds what the kept columns give away, and nothing else."""

import numpy as np
import pandas as pd
import pytest

from pdcalib import CalibWarning, InputError


@pytest.fixture
def df():
    rng, hh = np.random.default_rng(0), np.repeat(np.arange(2000), 2)
    df = pd.DataFrame({"hh": hh, "area": hh // 500, "side": hh // 1000, "sex": [*"FM"] * 2000})
    df["pay"], df["pension"] = rng.lognormal([[10], [8]], 0.6, (2, 4000)).round(2)
    return df.assign(noise=rng.random(4000))


def released(df, **options):
    given = {"frac": 0.5, "household": "hh", "hidden": [], "replicates": None, "rng": 0}
    return df.calib.public_use(**given | options)


def findings(file, finding):
    return file.risk[file.risk.finding == finding].set_index("column")


CLUES = {
    "renamed": lambda df, area: area.map(dict(enumerate("wxyz"))),
    "of persons": lambda df, area: 10 * area + (df.sex == "F"),
    "without ties": lambda df, area: area + df.noise,
    "mostly blank": lambda df, area: (area + df.noise).where(df.hh % 5 == 0),
}


@pytest.mark.parametrize("area", ["area", "side"])
@pytest.mark.parametrize("clue", CLUES.values(), ids=CLUES)
def test_a_kept_column_that_names_a_hidden_area(df, clue, area):
    with pytest.warns(CalibWarning, match=f"gives away {area}, which is in hidden=, by clue"):
        file = released(df.assign(clue=clue(df, df[area])), keep=["sex", "clue"], hidden=area)
    link = findings(file, "linkage").loc["clue"]
    assert (link.detail, link.figure) == (area, pytest.approx(df[area].nunique(), rel=0.1))


def test_two_columns_that_name_it_only_together(df):
    df = df.assign(first=df.hh % 4, second=(df.hh + df.area) % 4)
    with pytest.warns(CalibWarning, match="by all kept classes"):
        file = released(df, keep=["first", "second"], hidden="area")
    assert not {"first", "second"} & set(file.risk.column)


def test_one_class_that_lies_in_one_area(df):
    file = released(
        df.assign(home=np.where(df.hh < 40, "boat", "house")), keep="home", hidden="area"
    )
    exposed = findings(file, "exposed value").loc["home"]
    assert exposed.detail == "boat, in one area of area"
    assert exposed.figure == file.data[file.data.home == "boat"].hh.nunique()


def test_noise_ties_zeros_and_equal_weights_raise_no_alarm(df):
    df["tied"] = df.pay.mask(df.hh < 4, 7.0)
    df["rare"] = df.pay.where(df.noise < 0.05, 0)
    df["large"] = df.hh > 100
    file = released(df, keep=["sex", "tied", "rare"], hidden=["area", "large"])
    assert set(file.risk.finding) == {"linkage", "coarsening"}
    assert not {"sex", "tied", "rare"} & set(file.risk.column)


def test_no_category_is_in_no_row(df):
    job = pd.Categorical(np.where(df.hh < 30, df.hh.astype(str), "other"), ordered=True)
    kept = released(df.assign(job=job), keep="job").data.job
    assert list(kept.cat.categories) == [label for label in job.categories if label in set(kept)]
    assert kept.cat.ordered


TOTALS = {
    "of the household": lambda df: df.groupby("hh").pay.transform("sum"),
    "of the person": lambda df: df.pay + df.pension,
    "of both": lambda df: (df.pay + df.pension).groupby(df.hh).transform("sum"),
    "by month, rounded": lambda df: (df.pay / 12).round(),
    "in constant prices": lambda df: df.pay * (1 + df.hh % 5 / 40),
    "with exceptions": lambda df: df.pay + df.pension + 900 * (df.hh % 10 == 0),
}


@pytest.mark.parametrize("total", TOTALS.values(), ids=TOTALS)
@pytest.mark.parametrize("code", [{"top_code": {"pay": 0.99}}, {"bottom_code": {"pay": 0.01}}])
def test_a_total_gives_a_coded_amount_back(df, total, code):
    df = df.assign(total=total(df))
    with pytest.warns(CalibWarning, match="'pay' can be worked out"):
        file = released(df, keep=["pay", "pension", "total"], **code)
    coded = file.risk[file.risk.finding.str.endswith("code")].figure.item()
    assert 0.1 * coded < findings(file, "recoverable amount").figure["pay"] <= coded
    released(df, keep=["pay", "pension"], **code)


def test_the_count_is_that_of_a_reader_who_subtracts(df):
    df["total"] = df.groupby("hh").pay.transform("sum")
    with pytest.warns(CalibWarning, match="can be worked out"):
        file = released(df, keep=["pay", "total"], top_code={"pay": 0.99, "total": 0.99})
    data = file.data
    coded = data.pay == data.pay.max()
    rest = data.pay.where(~coded, 0).groupby(data.hh).transform("sum")
    exact = (data.total - rest)[coded].round(2).isin(df.pay).sum()
    # The report also counts a total whose mean happens to lie near the true one.
    assert 0 < exact <= findings(file, "recoverable amount").figure["pay"] <= exact + 2


def test_an_amount_that_is_only_correlated_is_no_identity(df):
    released(
        df.assign(spent=df.pay * (0.7 + 0.3 * df.noise)),
        keep=["pay", "spent"],
        top_code={"pay": 0.95},
    )


@pytest.mark.parametrize("limit", [0.02, -9000, 0])
def test_a_bottom_code_keeps_the_total(df, limit):
    df["profit"] = df.pay - 15_000
    file = released(
        df, frac=1, keep="profit", bottom_code={"profit": limit}, top_code={"profit": 0.99}
    )
    cut = df.profit.nsmallest(81).max() if limit == 0.02 else limit
    low = df.profit[df.profit < cut]
    assert file.data.profit.min() == pytest.approx(low.mean())
    assert (file.data.profit == file.data.profit.min()).sum() == len(low)
    assert file.data.profit.sum() == pytest.approx(df.profit.sum())
    assert "Bottom-coded: amounts below" in file.codebook.description["profit"]


@pytest.mark.parametrize(
    "code",
    [
        {"top_code": {"pay": 99}},
        {"top_code": {"pay": 0.01}},
        {"top_code": {"rare": 99}},
        {"bottom_code": {"pay": 0.99}},
        {"top_code": {"pay": 0.7}, "bottom_code": {"pay": 0.3}},
    ],
)
def test_a_code_that_would_flatten_its_column_is_refused(df, code):
    with pytest.raises(InputError, match="would flatten the column"):
        released(df.assign(rare=df.pay.where(df.noise < 0.2, 0)), keep=["pay", "rare"], **code)
