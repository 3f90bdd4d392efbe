import tracemalloc

import numpy as np
import pandas as pd
import pytest

import pdcalib
from pdcalib import AnyOf, CalibWarning, Grid, InputError, Numeric, Question, Suppress

SCALE = ["high", "mid", "low", "never chosen", "DK"]
NETS, SCORES = {"Top": ["high", "mid"], "Rest": ["mid", "low"]}, {"high": 3, "mid": 2, "low": -1}
ITEMS = ["a", "b", "c"]


def questionnaire(seed, size=240):
    rng = np.random.default_rng(seed)

    def blanked(values):
        return pd.Series(values).mask(rng.random(size) < rng.uniform(0, 0.4))

    df = pd.DataFrame({"sex": rng.choice([*"FM"], size), "w": rng.uniform(1, 9, size)})
    for item in ITEMS:
        answers = rng.choice(["high", "mid", "low", "DK"], size, p=rng.dirichlet([9] * 4))
        df[f"q{item}"] = blanked(pd.Categorical(answers, SCALE))
        df[item] = blanked(rng.choice([1, 2, 9], size, p=[0.4, 0.5, 0.1]))
        df[f"m{item}"] = blanked(rng.choice([*"xyz"], size))
    asked = blanked(pd.array(rng.random(size) < 0.8, "boolean"))
    return df.assign(asked=asked, age=blanked(rng.uniform(18, 90, size)), psu=np.arange(size) // 4)


def definitions(df):
    """For each line: its values, who is in them, and the base's name and rows."""
    asked, lines = df.asked.fillna(False).astype(bool), {}
    for name, column in [("qa", df.qa), *((f"G: q{i}", df[f"q{i}"]) for i in ITEMS)]:
        base = asked & column.notna()
        for label, answers in ({own: [own] for own in SCALE} | NETS).items():
            lines[name, label] = column.isin(answers), base, name, base
        score = column.astype(object).map(SCORES)
        lines[name, "Mean"] = score, base & score.notna(), name, base
    lines["age", "Mean"] = df.age, (base := asked & df.age.notna()), "age", base
    for label, items in ({own: [own] for own in ITEMS} | {"ab": ["a", "b"]}).items():
        yes, base = df[items].eq(1).any(axis=1), asked & df[items].notna().all(axis=1)
        lines["Own", label] = yes, base, f"Own: {label}", base
        lines["Any", label] = yes, (base := df[ITEMS].notna().any(axis=1)), "Any", base
    said = df[["ma", "mb", "mc"]]
    for label in ("x", "y", "z", "xy"):
        base = said.notna().any(axis=1)
        lines["Said", label] = said.isin([*label]).any(axis=1), base, "Said", base
    return lines


def entries(*, sort=False):
    scale, nets = {"nets": NETS, "scores": SCORES, "where": "asked"}, {"ab": ["a", "b"]}
    return [
        Question("qa", **scale, sort=sort),
        Grid(["qa", "qb", "qc"], name="G", **scale),
        Numeric("age", where="asked"),
        AnyOf(ITEMS, name="Own", yes=1, own_bases=True, nets=nets, where="asked", sort=sort),
        AnyOf(ITEMS, name="Any", yes=1, own_bases=False, nets=nets, sort=sort),
        AnyOf(["ma", "mb", "mc"], name="Said", mentions=True, nets={"xy": ["x", "y"]}, sort=sort),
    ]


@pytest.mark.parametrize("seed", range(4))
def test_every_cell_net_mean_and_base_is_that_of_pandas(seed):
    df = questionnaire(seed)
    before = df.copy()
    table = df.calib.tabulate(
        entries(sort=seed % 2), "sex", weight="w", skipna=True, interval="t", psu="psu"
    )
    lines, cells = definitions(df), table.cells.set_index(["variable", "level", "column_level"])
    assert set(table.estimates.index) == set(lines)
    for (name, label), (values, counted, base_name, base) in lines.items():
        for column, inside in {"All": True, "F": df.sex == "F", "M": df.sex == "M"}.items():
            w, y = df.w * (counted & inside), values.astype(float).fillna(0)
            mean = w @ y / w.sum()
            by_psu = (w * (y - mean) / w.sum()).groupby(df.psu).sum()
            found = cells.loc[name, label, column]
            assert found.estimate == pytest.approx(mean)
            assert found.se == pytest.approx(np.sqrt(len(by_psu)) * by_psu.std())
            bases = table.bases.xs(base_name).xs(column, axis=1, level="level").iloc[:, 0]
            assert bases.tolist() == pytest.approx([df.w[base & inside].sum(), sum(base & inside)])
    pd.testing.assert_frame_equal(df, before)


@pytest.mark.parametrize("method", [None, "jk1"])
def test_nets_and_means_take_the_errors_and_tests_of_a_fit(method):
    df = questionnaire(5).assign(age=lambda df: df.age + 20 * (df.sex == "F"))
    design = pdcalib.SampleDesign(psu="psu")
    given = {"design": design} | ({"replicates": method} if method else {})
    fit = df.calib.fit({"sex": {"F": 700, "M": 500}}, weight="w", **given)
    table = df.calib.tabulate(entries(), "sex", weight=fit, skipna=True, letters=True)
    cells, lines = table.cells.query("column_variable == 'sex'"), definitions(df)
    for line, stat in [(("qa", "Top"), "share"), (("qa", "Mean"), "mean"), (("Own", "b"), "share")]:
        values = (
            lines[line][0].astype("boolean" if stat == "share" else float).where(lines[line][1])
        )
        expected = df.calib.estimate(values, stat=stat, by="sex", weight=fit, skipna=True)
        found = cells[(cells.variable == line[0]) & (cells.level == line[1])]
        columns = ["estimate", "se", "ci_low", "ci_high"]
        np.testing.assert_allclose(found[columns], expected[columns])
    assert table.letters.loc["age", "Mean"].tolist() == ["", "b", ""]


@pytest.mark.parametrize(("stat", "unit"), [("share", 0.01), ("total", 10)])
def test_rounded_nets_are_the_sums_of_their_rounded_answers(stat, unit):
    df, given = questionnaire(6), {"weight": "w", "stat": stat, "skipna": True, "interval": "t"}
    table = df.calib.tabulate(entries(), "sex", round_to=unit, **given)
    exact = df.calib.tabulate(entries(), "sex", **given).estimates
    for name in ("qa", "G: qb"):
        own = table.estimates.xs(name)
        whole = 1 if stat == "share" else table.bases.loc[name, "weighted"]
        np.testing.assert_allclose(own.loc[SCALE].sum(), whole)
        for net, answers in NETS.items():
            np.testing.assert_allclose(own.loc[net], own.loc[answers].sum())
    means = exact.index.get_level_values("level") == "Mean"
    pd.testing.assert_frame_equal(table.estimates[means], exact[means])
    assert (table.estimates - exact).abs().max().max() < 2 * unit
    alone = df.calib.tabulate(Numeric("age"), "sex", round_to=unit, **given)
    np.testing.assert_allclose(alone.estimates, [means_of(df)])


def means_of(df):
    known = df.dropna(subset="age")
    parts = known, known[known.sex == "F"], known[known.sex == "M"]
    return [np.average(own.age, weights=own.w) for own in parts]


def test_sorting_is_by_weighted_size_and_leaves_nets_last():
    df = pd.DataFrame({"q": [*"aaabbc"], "w": [1, 1, 1, 5, 5, 4]})
    question = Question("q", sort=True, nets={"a": ["a", "b"]})
    table = df.calib.tabulate(question, weight="w", census=True)
    assert list(table.estimates.xs("q").index) == ["b", "c", "a", "Net: a"]
    flags = pd.DataFrame({"often": [1, 1, 0, 0, 0, 0], "rare": [1, 0, *[None] * 4]})
    table = flags.calib.tabulate(AnyOf(flags, name="x", own_bases=True, sort=True), census=True)
    assert list(table.estimates.xs("x").index) == ["rare", "often"]


def test_households_count_once_in_every_kind(survey):
    df = survey.assign(big=survey.income > 25, both=survey.region.map(lambda own: [own, "x"]))
    listed = [
        Question("tenure", where="big", scores={"own": 1, "rent": 3}, sort=True),
        Numeric("income", stats=["mean", "median", "total"]),
        AnyOf("both", nets={"n": ["north", "west"]}),
    ]
    found = df.calib.tabulate(listed, "region", weight="w", household="hh", interval="t")
    heads = df.drop_duplicates("hh")
    expected = heads.calib.tabulate(listed, "region", weight="w", interval="t")
    pd.testing.assert_frame_equal(found.cells, expected.cells)
    assert found.estimates.loc["income", "Total"].iloc[0] == pytest.approx(heads.w @ heads.income)
    for varying in (Question("tenure", where="car"), Numeric("age"), Grid(["region", "sex"])):
        with pytest.raises(InputError, match="household"):
            df.calib.tabulate(varying, weight="w", household="hh")


def test_a_question_across_the_top_has_its_nets_and_filter(survey):
    top = Question("region", nets={"ns": ["north", "south"]}, where="car", base="Drivers")
    table = survey.calib.tabulate("sex", top, stat="total", census=True)
    expected = pd.crosstab(survey.sex[survey.car], survey.region)
    np.testing.assert_allclose(table.estimates["region"], expected.eval("ns = north + south"))
    assert "Base of region: Drivers." in str(table)


def test_the_page_says_who_is_in_each_base_and_what_the_scores_are():
    df = questionnaire(0)
    question = Question("qa", name="Trust?", scores=SCORES, nets=NETS, where="asked", base="Voters")
    table = df.calib.tabulate([question, "sex"], suppress=Suppress(min_n=500), interval="t")
    for shown in (str(table), table.to_html()):
        assert "Base: Voters, if they answered" in shown
        assert "Net: Top" in shown
        assert "high = 3; mid = 2; low = -1. Other answers are left out" in shown
    assert table.estimates.isna().all().all()


def test_unchosen_categories_line_waves_up():
    df = questionnaire(1).assign(wave=pd.Categorical([1] * 240, [1, 2]))
    given = {"observed": False, "census": True, "stat": "total"}
    table = df.calib.tabulate([("qa", "sex")], "wave", skipna=True, **given)
    expected = df.groupby(["qa", "sex", "wave"], observed=False).size().unstack()
    assert table.estimates["wave"].to_numpy().tolist() == expected.to_numpy().tolist()
    table = df.calib.tabulate("qa", as_missing=["never chosen", "dk"], **given)
    assert list(table.estimates.xs("qa").index) == [*SCALE[:3], "(missing)"]
    table = df.calib.tabulate(Question("qa", observed=True), census=True)
    assert "never chosen" not in str(table)


def test_a_grid_has_one_scale():
    ends = {"a": ["low", 1, 3, "high"], "b": ["low", 2, "high", "DK"]}
    df = pd.DataFrame({name: pd.Categorical(own, own) for name, own in ends.items()})
    table = df.calib.tabulate(Grid({"First": "a", "Second": df.b}), census=True)
    assert list(table.estimates.xs("Second").index) == ["low", 1, 2, 3, "high", "DK"]
    assert table.estimates.xs("First").iloc[:, 0].tolist() == [0.25, 0.25, 0, 0.25, 0.25, 0]


def test_blanks_beside_false_bring_a_warning():
    df = pd.DataFrame({"tea": [1, 0, 1, None], "cocoa": [1, 0, None, None], "x": [1, *[None] * 3]})
    with pytest.warns(CalibWarning, match="blanks of 'cocoa' as not chosen"):
        df.calib.tabulate(AnyOf(["tea", "cocoa", "x"]), census=True)
    table = df.calib.tabulate(AnyOf(["tea", "x"]), census=True, skipna=True)
    assert table.estimates.iloc[:, 0].tolist() == pytest.approx([2 / 3, 1 / 3])


def test_as_missing_reaches_every_kind_of_question():
    df = pd.DataFrame({"a": [1, 2, 8, 8], "b": [2, 2, 2, 1], "asked": [1, 8, 1, 0]})
    listed = [
        AnyOf(["a", "b"], yes=1, own_bases=True, name="x"),
        AnyOf(["a", "b"], mentions=True, name="y"),
        Question("a", where="asked"),
    ]
    table = df.calib.tabulate(listed, as_missing=[8], census=True)
    assert table.cells.estimate.tolist() == [0.5, 0.25, 0.5, 0.75, 1]


def test_a_filter_follows_renumbered_rows_or_warns():
    df = pd.DataFrame({"age": [70, 20, 80, 30], "q": [*"ynyn"]})
    old, series = Question("q", where=lambda df: df.age >= 65), Question("q", where=df.age >= 65)
    for other in (df[df.age > 25].reset_index(drop=True), pd.concat([df, df.assign(age=20)])):
        assert other.calib.tabulate(old, census=True).cells.n.tolist() == [2]
        with pytest.warns(CalibWarning, match="wrong rows"):
            other.calib.tabulate(series, census=True)
    assert df[df.age > 25].calib.tabulate(series, census=True).cells.n.tolist() == [2]


def test_split_text_gives_no_empty_or_padded_answers():
    df = pd.DataFrame({"q": pd.Series(["a; b;", "b;;b", "", None]).str.split(";")})
    table = df.calib.tabulate(AnyOf("q"), stat="total", census=True)
    assert table.estimates.xs("q").iloc[:, 0].to_dict() == {"a": 1, "b": 2, "(missing)": 1}


@pytest.mark.parametrize("top", [AnyOf("lists"), AnyOf(["id"], mentions=True), Question("id")])
def test_a_table_too_large_is_refused_before_it_is_made(top):
    df = pd.DataFrame({"id": range(5000), "lists": [[own] for own in range(5000)], "x": 1})
    tracemalloc.start()
    with pytest.raises(InputError, match="5,001 columns"):
        df.calib.tabulate("x", top)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"index": Question("qa", nets={"Top": ["hihg"]})}, "'Top' of 'qa' names 'hihg', but"),
        ({"index": Question("qa", nets={"Top": []})}, "has no answers"),
        ({"index": Question("qa", nets=["high"])}, "takes a dict"),
        ({"index": Question("qa", scores={"high": "3"})}, "a number for each answer"),
        ({"index": Question("qa", scores=SCORES, nets={"Mean": "mid"})}, "one row called 'Mean'"),
        ({"index": Question("qa", where="age")}, "neither True nor False"),
        ({"index": Numeric("qa")}, "qa"),
        ({"index": Numeric("age"), "suppress": "nchs"}, "no rule for Numeric"),
        ({"index": Grid(["qa", "qa"])}, "more than one variable called 'qa'"),
        ({"index": Grid([])}, "one or more columns"),
        ({"index": AnyOf(ITEMS, yes="Yes")}, "yes= of AnyOf names 'Yes'"),
        ({"index": AnyOf(["ma"], mentions=True, own_bases=True)}, "a column for each option"),
        ({"index": ("sex", Question("qa"))}, "cannot be nested"),
        ({"index": "sex", "columns": Grid(["qa"])}, "down the side"),
        ({"index": ("age", "w", "psu"), "observed": False}, "With observed=False"),
    ],
)
def test_faults_are_named(given, message):
    with pytest.raises(InputError, match=message):
        questionnaire(0).calib.tabulate(**given)


def test_a_grid_warns_of_items_whose_scales_are_worded_differently():
    raw, scale = pd.DataFrame({"a": [1, 2] * 50, "b": [1, 2] * 50}), {1: "Agree", 2: "Disagree"}
    longer = raw.calib.labelled({"a": scale, "b": scale | {8: "Don't know"}})
    assert len(longer.calib.tabulate(Grid(["a", "b"])).estimates) == 6
    other = raw.calib.labelled({"a": scale, "b": scale | {1: "Tend to agree"}})
    with pytest.warns(CalibWarning, match="'a' has 'Agree', and 'b' has 'Tend to agree'"):
        other.calib.tabulate(Grid(["a", "b"]))
