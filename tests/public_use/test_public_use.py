"""The public file: what it holds, and what a reader can get out of it."""

import io
import re

import numpy as np
import pandas as pd
import pytest

import pdcalib
from pdcalib import CalibWarning, InputError, Nonresponse, Replicates, SampleDesign

KEEP = ["sex", "age_group", "tenure", "income"]


@pytest.fixture(scope="module")
def census():
    """`key` stands in for the secret link between a released row and its source."""
    town = pdcalib.datasets.town(tracts=12, blocks_per_tract=20, block_size=40)
    df = town.persons.assign(key=lambda df: np.random.default_rng(0).random(len(df)))
    totals = town.person_totals("tract", "sex", "age_group")
    return df, df.calib.fit(totals, household="hh", by="tract")


@pytest.fixture(scope="module")
def survey(census):
    df = census[0][census[0].block % 2 == 0].assign(d=2.0)
    design = SampleDesign(strata="tract", psu="block")
    return df, df.calib.fit(census[0].sex.value_counts(), household="hh", weight="d", design=design)


def released(source, **given):
    df, fit = source
    given = {"weight": fit, "household": "hh", "keep": [*KEEP, "key"], "rng": 0} | given
    file = df.calib.public_use(**given)
    secrets = df.set_index("key").loc[file.data.key].reset_index(drop=True)
    return file, secrets


def linkage(clue, area):
    """How many times as often as any two households, two with the same clue share an area."""

    def pairs(*columns):
        counts = pd.DataFrame(dict(enumerate(map(np.asarray, columns)))).value_counts()
        return (counts * (counts - 1)).sum()

    return pairs(clue, area) / max(pairs(clue), 1) * len(area) * (len(area) - 1) / pairs(area)


def what_a_reader_finds(data, area, weight):
    homes, area = data.drop_duplicates("hh"), area[~data.hh.duplicated().to_numpy()]
    moves = np.sign(homes.filter(regex=r"^rep\d").div(homes[weight], axis=0).round(6) - 1)
    clues = {
        "order": np.arange(len(homes)) // 5,
        "ids": homes.hh.rank() // 5,
        "weight": homes[weight],
        "inverse_factor": homes.inverse_factor,
        "replicates": moves.astype(str).sum(axis=1),
        "replicates, mirrored": moves.mul(moves.iloc[:, 0], axis=0).astype(str).sum(axis=1),
        "replicates that move": moves.abs().astype(str).sum(axis=1),
    }
    return pd.Series({name: linkage(clue, area) for name, clue in clues.items()})


@pytest.mark.parametrize("size", [{"frac": 0.05}, {"n": 40}])
def test_a_reader_cannot_recover_the_tract(census, size):
    file, secrets = released(census, **size, strata="tract")
    found = what_a_reader_finds(file.data, secrets.tract, "weight")
    assert found.max() <= 2
    reported = file.risk.query("finding == 'linkage'").set_index("column").figure
    both = ["weight", "inverse_factor"]
    np.testing.assert_allclose(reported[both], found[both])
    homes = file.data.assign(tract=secrets.tract).drop_duplicates("hh")
    for column in both:
        counts = pd.crosstab(homes[column], homes.tract)
        assert (counts.sum(axis=1) >= np.maximum(5, 2 * counts.max(axis=1))).all()


def test_the_same_reader_recovers_it_from_a_plain_sample(census):
    df, fit = census
    drawn = df.calib.sample(40, weight=fit, household="hh", strata="tract", rng=0)
    groups = (drawn.hh.rank(method="dense") % 3).rename("group")
    made = drawn.calib.replicates("jkn", weight="sample_weight", strata="tract", psu=groups)
    found = what_a_reader_finds(drawn.join(made.weights), drawn.tract, "sample_weight")
    assert found.min() > 3


def test_a_surveys_strata_and_psus_cannot_be_read(survey):
    file, secrets = released(survey, n=1200)
    assert what_a_reader_finds(file.data, secrets.tract, "weight").max() <= 2
    pattern = (file.data.filter(like="rep").gt(file.data.weight, axis=0)).astype(str).sum(axis=1)
    assert secrets.block.groupby(pattern).nunique().median() >= 2
    found = what_a_reader_finds(file.data, secrets.block, "weight")
    reported = file.risk.set_index(["column", "detail"]).figure["replicates"]
    assert reported["the survey's PSUs"] == pytest.approx(found["replicates"])


@pytest.mark.parametrize("size", [{"frac": 0.05}, {"n": 40}])
def test_it_is_the_draw_of_sample_and_keeps_its_totals(census, size):
    df, fit = census
    file, secrets = released(census, **size, strata="tract", top_code={"income": 0.95})
    drawn = df.calib.sample(**size, weight=fit, household="hh", strata="tract", rng=0)
    data = file.data
    assert sorted(data.key) == sorted(drawn.key)
    assert list(data)[:8] == ["hh", *KEEP, "key", "weight", "inverse_factor"]
    assert data.hh.is_monotonic_increasing
    assert data.groupby("hh").ngroups == secrets.groupby(["hh", data.hh]).ngroups
    for ours, theirs in [(data, drawn), (data.drop_duplicates("hh"), drawn.drop_duplicates("hh"))]:
        assert ours.weight.sum() == pytest.approx(theirs.sample_weight.sum(), rel=1e-9)
        expected = theirs.sample_weight @ theirs.inverse_factor
        assert ours.weight @ ours.inverse_factor == pytest.approx(expected, rel=1e-9)
    homes = data.assign(true=secrets.income).drop_duplicates("hh")
    assert homes.weight @ homes.income == pytest.approx(homes.weight @ homes.true)
    assert (homes.income != homes.true).mean() == pytest.approx(0.05, abs=0.005)
    assert homes.income[homes.income != homes.true].nunique() == 1


def test_row_order_does_not_matter_but_the_seed_alone_does_not_give_the_ids(census):
    df, fit = census
    one, _ = released(census, frac=0.05)
    other, _ = released((df.iloc[np.argsort(-df.hh.to_numpy(), kind="stable")], fit), frac=0.05)
    pd.testing.assert_frame_equal(one.data, other.data)
    shifted, _ = released((df.assign(hh=df.hh + 1), fit.weights), frac=0.05, hidden=[])
    assert set(shifted.data.key) == set(one.data.key)
    assert (shifted.data.key == one.data.key).mean() < 0.05


def test_the_codebook_alone_gives_the_same_errors_from_csv(census):
    file, _ = released(census, n=40, strata="tract", replicates=50)
    expected = file.data.calib.estimate("income", stat="mean", by="sex", replicates=file.replicates)
    data = pd.read_csv(io.StringIO(file.data.to_csv(index=False)))
    told = pd.read_csv(io.StringIO(file.codebook.to_csv()), index_col="column").description[
        "weight"
    ]
    first, last, top, bottom = re.search(r"each of (\w+) to (\w+) .* by (\d+)/(\d+)", told).groups()
    columns = data.loc[:, first:last].assign(weight=data.weight)
    means = (
        columns.mul(data.income, axis=0).groupby(data.sex).sum() / columns.groupby(data.sex).sum()
    )
    variance = (means.sub(means.weight, axis=0) ** 2).sum(axis=1) * int(top) / int(bottom)
    np.testing.assert_allclose(variance**0.5, expected.se)
    call = re.search(r"Replicates\(.*\)", told)[0]
    wrapped = eval(call, {"Replicates": Replicates, "columns": data.loc[:, first:last]})
    asked = {"stat": "mean", "by": "sex", "weight": "weight", "interval": "t"}
    np.testing.assert_allclose(data.calib.estimate("income", **asked, replicates=wrapped), expected)


def mean_variance(source, column, runs=12, stat="mean", **given):
    files = (released(source, rng=seed, **given)[0] for seed in range(runs))
    asked = {"stat": stat, "household": "hh"}
    return np.mean(
        [f.data.calib.estimate(column, **asked, replicates=f.replicates).se ** 2 for f in files]
    )


@pytest.mark.parametrize(
    ("given", "shrunk"), [({}, 1), ({"census": True}, 0.5), ({"top_code": {"y": 0.9}}, 1)]
)
def test_errors_of_a_simple_sample(given, shrunk):
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"hh": range(2000), "y": rng.gamma(1, size=2000), "key": rng.random(2000)})
    given = given | {"frac": 0.5, "keep": ["y", "key"]}
    assert mean_variance((df, None), "y", **given) == pytest.approx(
        shrunk * df.y.var() / 1000, rel=0.12
    )


def test_a_poisson_draw_has_an_uncertain_total():
    df = pd.DataFrame({"hh": range(4000), "one": 1, "key": np.arange(4000.0)})
    given = {"frac": 0.25, "keep": ["one", "key"], "census": True, "stat": "total", "runs": 3}
    assert mean_variance((df, None), "one", **given) == pytest.approx(0, abs=1e-9)
    found = mean_variance((df, None), "one", **given, method="poisson")
    assert found == pytest.approx(4000 * 0.75 / 0.25, rel=0.1)


@pytest.mark.extended
@pytest.mark.parametrize("told", ["design", "fit", "replicates", "wrapped replicates"])
def test_the_error_of_a_clustered_survey_is_carried(told):
    rng, psu = np.random.default_rng(0), np.arange(3200) // 20
    df = pd.DataFrame({"hh": range(3200), "psu": psu, "d": 30.0, "key": rng.random(3200)})
    df = df.assign(
        y=rng.normal(size=160)[psu] + rng.normal(size=3200), pair=psu // 2, odd=df.hh % 7
    )
    design, weight, given = SampleDesign(psu="psu"), "d", {}
    if told == "design":
        given = {"design": design}
    else:
        made = (
            None
            if told == "fit"
            else df.calib.replicates("bootstrap", weight="d", psu="psu", rng=0)
        )
        if told == "wrapped replicates":
            made = Replicates(made.weights, "bootstrap")
        totals = df.groupby("odd").d.sum() * np.linspace(0.95, 1.05, 7)
        weight = df.calib.fit(totals, weight="d", replicates=made, design=None if made else design)
    found = mean_variance((df, weight), "y", 20, n=800, keep=["y", "key"], **given)
    expected = df.groupby("psu").y.mean().var() / 160 + (1 / 800 - 1 / 3200)
    assert found == pytest.approx(expected, rel=0.15)


def test_kept_strata_keep_their_own_weights_and_totals(census):
    df = census[0].assign(half=census[0].tract > 8)
    given = {"n": 30, "strata": ["half", "tract"], "keep": [*KEEP, "key", "half"]}
    data = released((df, census[1]), **given)[0].data.drop_duplicates("hh")
    homes = df.assign(w=census[1].weights).drop_duplicates("hh")
    np.testing.assert_allclose(
        data.groupby("half").weight.sum(), homes.groupby("half").w.sum(), 0.01
    )
    shown, _ = released(census, n=30, strata="tract", keep=["key", "tract"])
    assert "linkage" not in set(shown.risk.finding)
    found = shown.data.calib.estimate(by="tract", household="hh", replicates=shown.replicates)
    np.testing.assert_allclose(found.estimate, homes.groupby("tract").w.sum(), 1e-3)


def test_what_the_report_lists(census):
    df = census[0].assign(rare=np.where(census[0].hh % 400 == 0, "<odd>", "usual"))
    given = {"frac": 0.1, "keep": ["key", "rare", "block", "age"], "top_code": {"age": 85}}
    file, secrets = released((df, census[1]), **given)
    risk = file.risk.set_index(["finding", "column", "detail"]).figure.sort_index()
    assert risk["small class", "rare", "<odd>"] == secrets[secrets.rare == "<odd>"].hh.nunique()
    assert risk["linkage", "block", "tract"] > 10
    assert file.data[file.data.age == file.data.age.max()].hh.nunique() >= 5
    assert "Worst linkage" in repr(file)


def test_dropped_rows_and_persons_as_units():
    df = pdcalib.datasets.fielded(pdcalib.datasets.town())
    fit = df.calib.fit(household="hh", by="tract", steps=[Nonresponse("responded")])
    file = df.calib.public_use(
        400, weight=fit, household="hh", keep=["hh", "sex"], census=True, rng=0
    )
    assert file.data.sex.notna().all()
    homes = file.data.drop_duplicates("hh")
    assert homes.weight @ homes.inverse_factor == pytest.approx(1200, rel=0.01)
    persons = df.calib.public_use(50, keep="tenure", replicates=None, rng=0)
    assert list(persons.data) == ["id", "tenure", "weight", "inverse_factor"]
    assert persons.replicates is None


def test_an_area_that_was_recoded_under_its_own_name_stays_hidden(census):
    df, fit = census
    file, _ = released((df.assign(tract=df.tract > 6), fit), frac=0.1, keep=["tract", "key"])
    tract = df.set_index("key").tract[file.data.key]
    counts = pd.crosstab(file.data.inverse_factor.to_numpy(), tract.to_numpy())
    assert ((counts > 0).sum(axis=1) > 1).all()
    assert "tract" in set(file.risk.detail)


def test_a_top_code_on_a_rare_amount_leaves_the_zeros():
    df = pd.DataFrame({"x": np.r_[np.zeros(298), 500, 700]})
    file = df.calib.public_use(frac=1, keep=["x"], top_code={"x": 0.99}, rng=0)
    assert file.data.x.value_counts().to_dict() == {0: 295, 240: 5}
    assert "above 0, and a few equal to it," in file.codebook.description["x"]


def test_a_surveys_weights_are_not_given_away_as_inverse_factors():
    df = pd.DataFrame({"w": np.linspace(50, 150, 400), "sex": [*"FM"] * 200})
    assert set(df.calib.public_use(100, weight="w", keep="sex").data.inverse_factor) == {1}


def test_areas_that_nobody_named_bring_a_warning(census):
    df = census[0].assign(w=lambda df: 1 + df.tract / 100)
    with pytest.warns(CalibWarning, match="point to 'tract'"):
        released((df, "w"), frac=0.1)
    released((df, "w"), frac=0.1, hidden="tract")
    released((df, "w"), frac=0.1, hidden=[])


def test_a_kept_id_brings_a_warning(census):
    df = census[0].assign(name=census[0].hh.astype(str))
    with pytest.warns(CalibWarning, match="Is it an id"):
        released((df, census[1]), frac=0.05, keep=["key", "name"])


def test_a_biased_draw_is_refused_and_both_ways_out_give_the_mean():
    df = pd.DataFrame({"region": np.repeat([0, 1, 2], [12_000, 2400, 600])})
    df["y"] = 10.0 * df.region + np.random.default_rng(0).normal(size=len(df))
    options = {"strata": "region", "census": True, "rng": 0}
    with pytest.raises(InputError, match=r"would reveal region.*keep=.*frac="):
        df.calib.public_use(150, keep="y", **options)
    for way_out in ({"n": 150, "keep": ["y", "region"]}, {"frac": 0.03, "keep": "y"}):
        data = df.calib.public_use(**way_out, **options).data
        assert np.average(data.y, weights=data.weight) == pytest.approx(df.y.mean(), abs=0.2)


@pytest.mark.parametrize(
    ("mean", "census", "undone"), [(1, False, False), (1, True, True), (1.05, False, True)]
)
def test_weights_that_average_1_are_a_polls_unless_it_is_a_census(mean, census, undone):
    df = pd.DataFrame({"w": mean * np.tile([0.5, 1, 1.5], 700), "sex": [*"FM"] * 1050})
    data = df.calib.public_use(200, weight="w", keep="sex", census=census, hidden=[], rng=0).data
    assert (data.inverse_factor != 1).any() == undone


def test_an_adjustment_that_adds_persons_but_no_households_is_undone(census):
    df = census[0]
    added = df.calib.adjust_undercount(within=pdcalib.Factors(0.03), household="hh").weight
    data = released((df, added), frac=0.2, hidden=[])[0].data
    assert data.weight.sum() / (data.weight @ data.inverse_factor) == pytest.approx(1.03, abs=0.003)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"keep": ["sex", "nowhere"]}, "no column 'nowhere'"),
        ({"keep": ["weight"]}, "name of a column that the file gets"),
        ({"top_code": {"age": 90}}, "not in keep="),
        ({"top_code": {"sex": 0.9}}, "sex"),
        ({"top_code": 0.99}, "takes a dict"),
        ({"hidden": "sex"}, "both keep= and hidden="),
        ({"replicates": "bootstrap"}, "how many the file gets"),
        ({"min_count": 0}, "min_count"),
    ],
)
def test_faults(census, given, message):
    df = census[0].assign(weight=1.0)
    with pytest.raises(InputError, match=message):
        df.calib.public_use(**{"frac": 0.05, "household": "hh", "keep": KEEP} | given)


def test_without_weight_the_design_gives_the_weights():
    df = pd.DataFrame({"s": np.repeat([0, 1], 200), "N": np.repeat([2000, 38000], 200)})
    df["y"] = 10.0 * df["s"]
    options = {"keep": ["y"], "design": SampleDesign(strata="s", population="N"), "rng": 0}
    file = df.calib.public_use(200, **options).data
    assert file["weight"].sum() == pytest.approx(40_000)
    assert np.average(file["y"], weights=file["weight"]) == pytest.approx(9.5, abs=0.05)
    stated = df.calib.public_use(200, weight=df["N"] / 200, **options).data
    pd.testing.assert_frame_equal(file, stated)
