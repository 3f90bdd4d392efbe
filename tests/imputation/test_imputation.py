import pickle

import numpy as np
import pandas as pd
import pytest
from oracles import dummies

import pdcalib

PLACE = {"block": "block", "area": "ara", "responded": "mailed_back"}
TERMS = {
    "by_block": ["race", "tenure"],
    "by_response": ["race", "size"],
    "by_area_response": ["tenure"],
}


def hide(df, followed_up):
    hidden = ~df.mailed_back & ~df.block.isin(followed_up)
    return df.assign(
        **{name: df[name].mask(hidden) for name in df.columns.difference(list(PLACE.values()))}
    )


@pytest.fixture(scope="module")
def dense():
    """Every margin is positive, so that the likelihood has a finite maximum."""
    rng, n = np.random.default_rng(0), 4000
    block = rng.integers(0, 12, n)
    df = pd.DataFrame({"block": block, "ara": block // 6, "size": rng.choice([1, 2, 4], n)})
    df["race"] = np.where(rng.random(n) < 0.25 + 0.04 * block, "a", "b")
    df["tenure"] = np.where(rng.random(n) < 0.7 - 0.03 * block, "own", "rent")
    df["type"] = df.race + df.tenure + df["size"].astype(str)
    df["mailed_back"] = rng.random(n) < 0.8 - 0.2 * (df.tenure == "rent") - 0.03 * df["size"]
    return hide(df, [0, 2, 3, 7, 10])


def poisson_regression(df, terms):
    """Iteratively reweighted least squares on the full table; `size` is numeric."""
    types = (
        df.dropna().drop_duplicates("type")[["type", "race", "tenure", "size"]].sort_values("type")
    )
    cells = (
        df[["block", "ara"]]
        .assign(cluster=df.block // 3)
        .drop_duplicates()
        .sort_values("block")
        .merge(pd.DataFrame({"mailed_back": [False, True]}), how="cross")
        .merge(types, how="cross")
    )
    keys = ["block", "mailed_back", "type"]
    counts = (
        df.groupby(keys)
        .size()
        .reindex(pd.MultiIndex.from_frame(cells[keys]), fill_value=0)
        .to_numpy()
    )
    seen = (
        pd.Series(counts).groupby([cells.block, cells.mailed_back]).transform("sum").to_numpy() > 0
    )
    columns = [
        dummies(cells.groupby(["block", "mailed_back"]).ngroup()),
        dummies(cells.groupby(terms.get("overall", "type")).ngroup()),
    ]
    for role, outer in (
        ("by_block", ["block"]),
        ("by_response", ["mailed_back"]),
        ("by_area_response", ["mailed_back", "ara"]),
        ("by_cluster_response", ["mailed_back", "cluster"]),
    ):
        names = terms.get(role) or []
        if names:
            columns.append(
                dummies(cells.groupby([*outer, *(n for n in names if n != "size")]).ngroup())
            )
        if "size" in names:
            columns.append(dummies(cells.groupby(outer).ngroup()) * cells[["size"]].to_numpy())
    design = np.hstack(columns)
    mean = counts[seen] + 1.0
    for _ in range(25):
        working = np.log(mean) + (counts[seen] - mean) / mean
        beta = np.linalg.lstsq(
            design[seen] * np.sqrt(mean)[:, None], working * np.sqrt(mean), rcond=1e-10
        )[0]
        mean = np.exp(design[seen] @ beta)
    table = (
        cells.assign(mu=np.exp(design @ beta))
        .query("not mailed_back")
        .pivot(index="block", columns="type", values="mu")
    )
    return table.div(table.sum(axis=1), axis=0)


@pytest.mark.filterwarnings("ignore:by_response='size' enters linearly")
@pytest.mark.parametrize("without", [[], *([name] for name in TERMS), list(TERMS)], ids=str)
def test_probabilities_match_a_poisson_regression(dense, without):
    terms = {role: names for role, names in TERMS.items() if role not in without}
    found = dense.calib.impute_nonrespondents(
        "type", **PLACE, **terms, prior_variance=1e6
    ).probabilities
    assert list(found.index) == [1, 4, 5, 6, 8, 9, 11]
    np.testing.assert_allclose(
        found, poisson_regression(dense, terms).loc[found.index], atol=1e-4, rtol=0
    )


@pytest.mark.filterwarnings("ignore:by_response='size' enters linearly")
@pytest.mark.parametrize(
    "more",
    [
        {"overall": ["race", "tenure"]},
        {"overall": ["race"]},
        {"by_cluster_response": ["race"]},
        {"overall": ["race", "tenure"], "by_cluster_response": ["race"], "by_block": None},
    ],
    ids=str,
)
def test_a_coarser_main_effect_and_a_term_for_clusters(dense, more):
    cluster = (dense.block // 3).rename("cluster") if "by_cluster_response" in more else None
    found = dense.calib.impute_nonrespondents(
        "type", **PLACE, **TERMS | more, cluster=cluster, prior_variance=1e6
    ).probabilities
    expected = poisson_regression(dense, TERMS | more).loc[found.index]
    np.testing.assert_allclose(found, expected, atol=1e-4, rtol=0)
    assert (found - poisson_regression(dense, TERMS).loc[found.index]).abs().max(axis=None) > 0.003


def test_clusters_pass_on_what_their_followed_up_block_shows():
    """Nonrespondents rent in some clusters and own in others, which respondents do not show."""
    rng, block = np.random.default_rng(0), np.arange(9000) // 50
    df = pd.DataFrame({"block": block, "ara": 0, "cluster": block // 3})
    df["mailed_back"] = rng.random(len(df)) < 0.6
    renting = np.where(
        df.mailed_back, rng.uniform(0.2, 0.8, 180)[block], 0.2 + 0.6 * (df.cluster % 2)
    )
    df["tenure"] = df["type"] = np.where(rng.random(len(df)) < renting, "rent", "own")
    seen = hide(df, range(0, 180, 3)).assign(cluster=df.cluster)
    options = {"cluster": "cluster", "by_cluster_response": "tenure"}
    for by_block in (None, "tenure"):
        found = seen.calib.impute_nonrespondents("type", **PLACE, by_block=by_block, **options)
        shares = found.probabilities.rent.groupby(lambda block: block // 3 % 2).mean()
        assert shares[1] - shares[0] > 0.3
        assert found.draw(rng=0).cluster.equals(df.cluster)
    mixed = seen.assign(cluster=df.block // 6)
    found = mixed.calib.impute_nonrespondents("type", **PLACE, **options).probabilities.rent
    assert found.std() < 0.02
    with pytest.raises(pdcalib.InputError, match="more than one cluster"):
        seen.assign(cluster=df.index // 7).calib.impute_nonrespondents("type", **PLACE, **options)


@pytest.mark.filterwarnings("ignore:by_response='size' enters linearly")
def test_fitted_margins_equal_the_observed_for_every_term(dense, monkeypatch):
    from pdcalib.imputation import model

    runs, solve = [], model.newton
    monkeypatch.setattr(
        model,
        "newton",
        lambda problem, *a, **k: runs.append((problem, solve(problem, *a, **k))) or runs[0][1],
    )
    dense.calib.impute_nonrespondents("type", **PLACE, **TERMS, prior_variance=1e8)
    known = dense.dropna()
    strata = (
        known[["block", "ara", "mailed_back"]]
        .drop_duplicates()
        .sort_values(["block", "mailed_back"], ascending=[True, False])
    )
    cells = strata.merge(
        known.drop_duplicates("type")[["type", "race", "tenure", "size"]].sort_values("type"),
        how="cross",
    )
    cells["fitted"] = runs[0][0].base * runs[0][1].factors
    margins = [
        ["block", "mailed_back"],
        ["type"],
        ["block", "race", "tenure"],
        ["mailed_back", "race"],
        ["mailed_back", "ara", "tenure"],
    ]
    for margin in margins:
        np.testing.assert_allclose(
            cells.groupby(margin).fitted.sum(), known.groupby(margin).size(), rtol=1e-6
        )
    np.testing.assert_allclose(
        (cells.fitted * cells["size"]).groupby(cells.mailed_back).sum(),
        known.groupby("mailed_back")["size"].sum(),
        rtol=1e-6,
    )


@pytest.fixture(scope="module")
def sparse():
    """Block 5 has no respondents, and area 3 no block in the sample."""
    df = pdcalib.datasets.district(blocks=60, areas=3)
    df = hide(df.assign(mailed_back=df.mailed_back & (df.block != 5)), range(1, 41, 3))
    df["address"] = df.index + 1000
    return df, df.calib.impute_nonrespondents("type", **PLACE, **TERMS)


@pytest.mark.parametrize("variance", [1, 100, 1e6])
def test_thin_data_give_finite_probabilities(sparse, variance):
    df, _ = sparse
    imputation = df.calib.impute_nonrespondents("type", **PLACE, **TERMS, prior_variance=variance)
    assert np.isfinite(imputation.probabilities).all(axis=None)
    unresolved = df[df.type.isna()].groupby("block").size()
    assert 5 in unresolved
    pd.testing.assert_series_equal(imputation.counts.sum(axis=1), unresolved.astype(float))


def test_a_draw_is_within_1_and_takes_the_nearest_donor(sparse):
    df, imputation = sparse
    drawn = imputation.draw(rng=0)
    filled = drawn[drawn.imputed]
    assert drawn.imputed.equals(df.type.isna())
    pd.testing.assert_frame_equal(drawn.loc[~drawn.imputed, df.columns], df.dropna())
    counts = filled.groupby(["block", "type"], observed=False).size().unstack().to_numpy()
    assert (np.abs(counts - imputation.counts.to_numpy()) < 1).all()
    for row, donor in zip(filled.itertuples(), df.loc[filled.donor].itertuples(), strict=True):
        assert (row.type, row.race, row.size) == (donor.type, donor.race, donor.size)
        alike = df[df.type == row.type]
        assert (donor.block == row.block) == (alike.block == row.block).any()
        assert abs(donor.ara - row.ara) == (alike.ara - row.ara).abs().min()
    assert pickle.loads(pickle.dumps(imputation)).draw(rng=0).equals(drawn)


@pytest.mark.extended
def test_draws_are_unbiased(sparse):
    _, imputation = sparse
    rng = np.random.default_rng(0)
    draws = pd.concat([imputation.draw(rng=rng).query("imputed") for _ in range(200)])
    mean = draws.groupby(["block", "type"], observed=False).size().unstack().to_numpy() / 200
    assert np.abs(mean - imputation.counts.to_numpy()).max() < 4.5 * 0.5 / 200**0.5


def test_the_person_roster(sparse):
    df, imputation = sparse
    sizes = {"1-2": 2, "3-4": 3, "5+": 5, "vacant": 0}
    known = df.dropna()
    persons = known.loc[
        known.index.repeat(known["size"].astype(str).map(sizes)), ["address", "block", "race"]
    ]
    roster, drawn = (
        imputation.draw(rng=3, persons=persons, address="address"),
        imputation.draw(rng=3),
    )
    expected = drawn.loc[drawn.index.repeat(drawn["size"].astype(str).map(sizes))]
    columns = ["address", "block", "race", "imputed"]
    assert (
        roster.sort_values("address")[columns].to_numpy().tolist()
        == expected[columns].to_numpy().tolist()
    )


def test_faults(dense):
    with pytest.raises(pdcalib.InputError, match="by_block='noise' must be a property of the type"):
        dense.assign(noise=dense.index % 2).calib.impute_nonrespondents(
            "type", **PLACE, by_block="noise"
        )
    with pytest.raises(pdcalib.InputError, match="'type' is missing for respondents"):
        dense.assign(mailed_back=True).calib.impute_nonrespondents("type", **PLACE)


def test_error_measures_by_hand():
    truth = pd.DataFrame({"a": [4, 10], "b": [6, 20]})
    estimates = [
        pd.DataFrame({"a": [5, 10], "b": [5, 20]}),
        pd.DataFrame({"a": [7, 13], "b": [3, 17]}),
    ]
    found = pdcalib.imputation_errors(estimates, truth, area=pd.Series([0, 0]))["a"]
    # Relative errors are 0.1 and 0.3 in the block of 10, and 0 and 0.1 in the block of 30.
    assert found["block", "rmse"] == pytest.approx(np.sqrt((10 * 0.05 + 30 * 0.005) / 40))
    assert found["block", "bias"] == pytest.approx(np.sqrt((10 * 0.03 + 30 * 0) / 40))
    assert found["area", "bias"] == found["district", "bias"] == pytest.approx(np.sqrt(6) / 40)


def test_integer_codes_do_not_enter_linearly_without_a_word(dense):
    with pytest.warns(pdcalib.CalibWarning, match=r"'size' enters linearly.*\(1, 2, 4\)"):
        dense.calib.impute_nonrespondents("type", **PLACE, by_response="size")
    for size in (dense["size"].astype("category"), dense["size"] - dense["size"].mean()):
        dense.calib.impute_nonrespondents("type", **PLACE, by_response=size)


def test_a_type_that_never_responds_is_a_structural_zero():
    """So respondents have no say in its share, which is that of the follow-up: 1 in 4."""
    types = ["home"] * 90 + ["home"] * 3 + ["vacant"] + [None]
    df = pd.DataFrame({"type": types, "block": [0] * 94 + [1], "mailed": np.arange(95) < 90})
    found = df.calib.impute_nonrespondents("type", block="block", responded="mailed")
    assert found.probabilities.loc[1, "vacant"] == pytest.approx(0.25, abs=0.005)


@pytest.mark.parametrize("variance", [0.1, 2.0])
def test_the_variance_between_blocks_is_estimated(variance):
    rng, block = np.random.default_rng(0), np.arange(400).repeat(30)
    odds = rng.normal(0, variance**0.5, (400, 3))[block] + rng.gumbel(size=(len(block), 3))
    df = pd.DataFrame({"block": block, "type": pd.Categorical(odds.argmax(axis=1))})
    df = hide(df.assign(ara=0, mailed_back=rng.random(len(df)) < 0.7), range(200))
    shown = repr(df.calib.impute_nonrespondents("type", **PLACE, by_block="type"))
    estimate = float(shown.split("prior variance ")[1].removesuffix(" (estimated)"))
    assert variance / 2 < estimate < variance * 2


def test_the_default_beats_leaving_blocks_out_and_keeps_the_vacants():
    district = pdcalib.datasets.district(blocks=600)
    df, truth = hide(district, range(1, 601, 3)), pd.crosstab(district.block, district.type)
    model, baseline = (
        df.calib.impute_nonrespondents("type", **PLACE, **terms).totals
        for terms in (TERMS, TERMS | {"by_block": None})
    )
    errors = [((found.to_numpy() - truth.to_numpy()) ** 2).sum() for found in (model, baseline)]
    assert errors[0] < 0.9 * errors[1]
    np.testing.assert_allclose(model["vacant"], baseline["vacant"])
