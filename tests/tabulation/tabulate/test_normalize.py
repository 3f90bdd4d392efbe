import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pdcalib import AnyOf, CalibWarning, InputError, Numeric, Question, Suppress
from pdcalib.tabulation.tabulate import cells

GIVEN = {"weight": "w", "psu": "psu", "interval": "normal", "skipna": True}
SIDE = [Question("vote", nets={"Left": ["a", "b"]}, where="asked"), AnyOf(["tea", "gin"])]


def poll(seed, size=1500):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"vote": rng.choice([*"abc", None], size), "sex": rng.choice([*"FM"], size)})
    df["age"] = np.where(
        rng.random(size) < 0.2, np.nan, rng.integers(0, 2, size) + (df.vote == "a")
    )
    df[["asked", "tea", "gin"]] = rng.random((size, 3)) < [0.8, 0.5, 0.3]
    return df.assign(w=rng.uniform(1, 4, size), psu=df.index // 5, y=rng.gamma(2, size=size))


def linearised(df, cell, base, amounts=1):
    """A share, and each PSU's part in its error."""
    terms = df.w * amounts
    share = terms[cell & base].sum() / terms[base].sum()
    return share, (terms * base * (cell - share) / terms[base].sum()).groupby(df.psu).sum()


def cells_of(df):
    everyone, answered = df.w > 0, df.asked & df.vote.notna()
    votes = [["a"], ["b"], ["c"], ["a", "b"]]
    lines = [(df.vote.isin(own) & answered, answered) for own in votes]
    lines += [(df.tea, everyone), (df.gin, everyone)]
    columns = [(everyone, everyone), *((df.sex == own, everyone) for own in "FM")]
    return lines, columns + [(df.age == own, df.age.notna()) for own in range(3)]


@pytest.mark.parametrize("values", [None, "y"])
@pytest.mark.parametrize("normalize", ["columns", "index", "all"])
def test_shares_errors_and_bases(normalize, values):
    df = poll(0)
    table = df.calib.tabulate(SIDE, ["sex", "age"], normalize=normalize, values=values, **GIVEN)
    lines, columns = cells_of(df)
    expected = []
    for line, of_line in lines:
        for column, of_column in columns:
            base = line if normalize == "index" else of_line
            base = base & (column if normalize == "columns" else of_column)
            share, parts = linearised(df, line & column, base, df.y if values else 1)
            expected.append([share, np.sqrt(len(parts)) * parts.std(), base.sum()])
    np.testing.assert_allclose(table.cells[["estimate", "se", "n_domain"]], expected, atol=1e-12)
    sizes = np.reshape(expected, (6, 6, 3))[..., 2]
    if normalize == "index":
        found = table.bases.xs("unweighted", axis=1, level="base")
        assert found.to_numpy().tolist() == sizes[:, [0, 1, 3]].tolist()
    else:
        found = table.bases.xs("unweighted", level="base")
        assert found.to_numpy().tolist() == sizes[[0, 4]].tolist()


def test_row_percentages_print_their_bases_and_compare_rows():
    df = poll(1)
    table = df.calib.tabulate("vote", ["sex", "age"], normalize="index", letters="none", **GIVEN)
    for age in range(3):
        found = {
            own: linearised(df, df.age == age, (df.vote == own) & df.age.notna()) for own in "abc"
        }
        for own, (share, parts) in found.items():
            beaten = [
                name
                for name, (other, others) in found.items()
                if share - other > stats.norm.ppf(0.975) * np.sqrt(300) * (parts - others).std()
            ]
            assert table.letters.loc[("vote", own), ("age", age)] == " ".join(beaten)
    assert table.letters.loc[("vote", "a"), ("age", 2)] == "b c"
    text = str(table).splitlines()
    assert text[0].startswith("Row percentages")
    assert "Base of age" in text[1]
    assert "Base of sex" not in text[1]
    first = df[df.vote == "a"]
    bases = [
        f(own) for own in (first, first.dropna(subset="age")) for f in (lambda d: d.w.sum(), len)
    ]
    assert text[4].split()[:2] + text[4].split()[-4:] == ["a", "(a)", *(f"{n:,.0f}" for n in bases)]


def test_a_small_row_is_withheld():
    df = poll(2)
    table = df.calib.tabulate(
        SIDE, "sex", normalize="index", suppress=Suppress(min_base=400), **GIVEN
    )
    small = [line.sum() < 400 for line, _ in cells_of(df)[0]]
    assert table.estimates.isna().all(axis=1).tolist() == small != [False] * 6


@pytest.mark.parametrize("seed", range(4))
def test_rounded_rows_and_overall_percentages_add_up(seed):
    df, given = poll(seed), GIVEN | {"round_to": 0.01, "margins": True}
    for normalize in ("index", "all"):
        table = df.calib.tabulate(SIDE, ["sex", "age"], normalize=normalize, **given)
        assert (table.cells.estimate - table.cells.unrounded).abs().max() < 0.01
        percent = (100 * table.estimates).round().astype(int)
        assert (percent["sex"].sum(axis=1) == percent["All", "All"]).all()
        votes = percent.loc["vote"]
        if normalize == "index":
            assert (percent["age"].sum(axis=1) == 100).all()
        else:
            assert votes["age"][:3].sum().sum() == votes["sex"][:3].sum().sum() == 100
            assert (votes.loc["a"] + votes.loc["b"] == votes.loc["Left"]).all()


@pytest.mark.parametrize("normalize", ["columns", "index", "all"])
@pytest.mark.parametrize("replicated", [False, True])
def test_stacking_changes_no_figure_of_a_fit(normalize, replicated, monkeypatch):
    """Taken apart, each block is the statistic that `estimate` and `compare` are tested on."""
    df = poll(3).assign(w=lambda df: 1.0 + df.psu % 3)
    replicates = df.calib.replicates("bootstrap", weight="w", psu="psu", n=20, rng=0)
    totals = df.groupby("tea").w.sum() * [0.9, 1.2]
    fit = df.calib.fit(
        totals, weight="w", household="psu", replicates=replicates if replicated else None
    )
    given = {"weight": fit, "normalize": normalize, "letters": True, "interval": "t", "level": 0.7}
    stacked = df.calib.tabulate(SIDE, ["sex", "age", AnyOf(["tea", "asked"])], **given).cells
    monkeypatch.setattr(cells, "_MOST_ENTRIES", 0)
    apart = df.calib.tabulate(SIDE, ["sex", "age", AnyOf(["tea", "asked"])], **given).cells
    pd.testing.assert_frame_equal(stacked, apart, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(
    ("side", "given", "message"),
    [
        ("vote", {"normalize": "rows"}, "index"),
        ("vote", {"normalize": "index", "stat": "total"}, 'is for stat="share"'),
        (Numeric("y"), {"normalize": "all"}, "table of their own"),
        ("vote", {"normalize": "all", "letters": True, "against": "rest"}, "overall percentages"),
    ],
)
def test_refusals(side, given, message):
    with pytest.raises(InputError, match=message):
        poll(0).calib.tabulate(side, "sex", **given)


@pytest.mark.parametrize("normalize", ["columns", "index"])
def test_the_rest_is_of_those_who_were_asked(normalize):
    df, given = (
        poll(4),
        {"letters": "none", "against": "rest", "level": 0.5, "normalize": normalize},
    )
    df["tea"] |= ~df.asked | ((df.vote == "a") & df.gin)
    axes = [Question("vote", where="asked"), "tea"][:: 1 if normalize == "index" else -1]
    whole, part = (own.calib.tabulate(*axes, **given).letters for own in (df, df[df.asked]))
    pd.testing.assert_frame_equal(whole, part)
    assert {"▲", "▼"} <= set(whole.to_numpy().ravel())


@pytest.mark.parametrize("normalize", ["index", "all"])
def test_items_across_the_top_keep_their_own_bases(normalize):
    df = poll(5).assign(gin=lambda df: (1.0 * df.gin).where(df.asked))
    drinks = AnyOf(["tea", "gin"], own_bases=True, nets={"Any": ["tea", "gin"]})
    table = df.calib.tabulate("sex", drinks, normalize=normalize, **GIVEN)
    items = [(df.tea, df.w > 0), (df.gin == 1, df.asked), (df.tea | (df.gin == 1), df.asked)]
    for line, sex in enumerate("FM"):
        for column, (chosen, base) in enumerate(items, 1):
            base = base & (df.sex == sex) if normalize == "index" else base
            share, parts = linearised(df, chosen & (df.sex == sex), base)
            found = table.cells.loc[4 * line + column, ["estimate", "se", "n_domain"]]
            expected = [share, np.sqrt(len(parts)) * parts.std(), base.sum()]
            assert found.tolist() == pytest.approx(expected)
    assert "Base of gin" in str(table)
    with pytest.warns(CalibWarning, match="own_bases=True"):
        df.calib.tabulate("sex", AnyOf(["tea", "gin"]), normalize=normalize, **GIVEN)


def test_the_rest_of_an_item_is_of_those_who_were_asked_it():
    df = pd.DataFrame({"vote": [*"ab"] * 200 + ["b"] * 400, "tea": [1, 1, 0, 0] * 200})
    df["gin"] = df.tea.where(df.index < 400)
    drinks = AnyOf(["tea", "gin"], own_bases=True)
    table = df.calib.tabulate("vote", drinks, letters=True, against="rest", interval="t")
    assert set(table.letters.to_numpy().ravel()) == {""}
