import numpy as np
import pandas as pd
import pytest
from oracles import sums
from scipy import stats

import pdcalib

METHODS = [
    {"method": "systematic"},
    {"method": "pivotal"},
    {"method": "poisson"},
    {"balance_on": ["x", "kind"]},
]


@pytest.mark.parametrize("method", METHODS)
def test_a_large_unit_is_taken_with_certainty(method):
    df = pd.DataFrame({"w": [10, 20, 100], "x": [1, 5, 2], "kind": "a"})
    draws = pd.concat([df.calib.sample(2, weight="w", rng=seed, **method) for seed in range(30)])
    assert (draws.index == 2).sum() == 30
    assert draws.groupby(level=0).inclusion_probability.first().tolist() == pytest.approx(
        [1 / 3, 2 / 3, 1]
    )
    np.testing.assert_allclose(draws.sample_weight, draws.w / draws.inclusion_probability)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [{"n": 7}, {"frac": 0.1}])
def test_frequencies_match_the_probabilities(method, size):
    """Identical strata are independent repeats of one draw."""
    rng, repeats = np.random.default_rng(1), 4000
    one = pd.DataFrame(
        {
            "w": [0, 40, *rng.uniform(0.5, 4, 28)],
            "x": rng.normal(size=30),
            "kind": rng.choice(list("ab"), 30),
        }
    )
    df = one.reset_index(names="unit").merge(pd.DataFrame({"repeat": range(repeats)}), how="cross")
    drawn = df.calib.sample(**size, weight="w", strata="repeat", rng=2, **method)
    wanted = size.get("n", 0.1 * one.w.sum())
    chance = np.array([0, 1, *((wanted - 1) * one.w[2:] / one.w[2:].sum())])
    np.testing.assert_allclose(drawn.inclusion_probability, chance[drawn.unit])
    frequency = np.bincount(drawn.unit, minlength=30) / repeats
    assert (np.abs(frequency - chance) <= 4 * np.sqrt(chance * (1 - chance) / repeats)).all()
    if method != {"method": "poisson"}:
        assert set(drawn.repeat.value_counts()) == {np.floor(wanted), np.ceil(wanted)}


@pytest.mark.parametrize(
    "method", [*METHODS[:3], {"sort_by": "income"}, {"balance_on": ["age", "race"]}]
)
@pytest.mark.parametrize("household", ["id", None])
def test_row_order_does_not_change_the_draw(town, method, household):
    df = town.persons.assign(w=lambda df: 1 + df.hh % 3, id=lambda df: "h" + df.hh.astype(str))
    given = {"weight": "w", "household": household, "strata": "tenure", "rng": 5, **method}
    drawn = df.calib.sample(25, **given)
    assert sorted(df.sample(frac=1, random_state=1).calib.sample(25, **given).index) == list(
        drawn.index
    )
    assert not household or list(df.index[df.id.isin(drawn.id)]) == list(drawn.index)


def test_sorting_and_balancing_bring_the_sample_closer(town):
    df = town.persons.drop_duplicates("hh")

    def spread(**method):
        draws = (df.calib.sample(60, rng=seed, **method) for seed in range(40))
        return np.std([drawn.sample_weight @ drawn.income for drawn in draws])

    plain = spread(method="pivotal")
    assert spread(sort_by="income") < plain / 2
    assert spread(balance_on="income") < plain / 3


def test_a_size_for_each_stratum(people):
    drawn = people.calib.sample({"rent": 1, "own": 2}, household="hh", strata="tenure", rng=0)
    assert drawn.groupby("tenure").hh.nunique().to_dict() == {"own": 2, "rent": 1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 7, "household": "hh"}, "7 from the frame, which has 6"),
        ({"n": 4, "household": "hh", "strata": "tenure"}, "stratum 'own', which has 3"),
        ({"n": 1, "weight": "minus"}, "negative"),
        ({"n": 1, "frac": 0.1}, "either"),
        ({"n": 1, "method": "poisson", "sort_by": "w"}, "sort_by= cannot"),
    ],
)
def test_errors(people, options, message):
    with pytest.raises(pdcalib.InputError, match=message):
        people.assign(minus=-people.w).calib.sample(**options)


def test_a_clash_of_column_names(people):
    with pytest.raises(pdcalib.InputError, match="'sample_weight'"):
        people.assign(sample_weight=1).calib.sample(1)


def test_inverse_factors(people):
    fit = people.calib.fit({"sex": {"F": 28, "M": 0}}, weight="w")
    expected = np.where(people.sex == "F", 0.5, np.nan)
    for call in (
        lambda: fit.inverse_factors,
        lambda: people.calib.inverse_factor(fit),
        lambda: people.calib.inverse_factor(fit.weights, base="w"),
    ):
        with pytest.warns(pdcalib.CalibWarning, match="5 rows with weight 0"):
            np.testing.assert_allclose(call(), expected)
    np.testing.assert_allclose(people.calib.sample(2, weight=fit, rng=0).inverse_factor, 0.5)


@pytest.mark.extended
def test_integer_weights_are_unbiased_and_balanced(town):
    df = town.persons
    fit = df.calib.fit(
        town.person_totals("block", "sex"),
        household="hh",
        household_totals=town.household_totals("block"),
        by="block",
    )
    rng = np.random.default_rng(0)
    draws = pd.concat([fit.integer_weights(rng=rng) for _ in range(400)], axis=1, ignore_index=True)
    assert (draws.dtypes == np.int64).all()
    assert (draws.sub(fit.weights, axis=0).abs() < 1).all(axis=None)
    part = fit.weights % 1
    # Exact binomial tails at 4.5 sigma: many chances are too near 0 or 1 for the normal ones.
    raised = draws.sub(np.floor(fit.weights), axis=0).sum(axis=1)
    tails = np.minimum(stats.binom.cdf(raised, 400, part), stats.binom.sf(raised - 1, 400, part))
    assert tails.min() > stats.norm.sf(4.5)
    households = draws.groupby(df.hh).first().groupby(df.groupby("hh").block.first()).sum()
    assert households.eq(town.household_totals("block"), axis=0).all(axis=None)
    misses = (
        draws.groupby([df.block, df.sex], observed=True)
        .sum()
        .sub(town.person_totals("block", "sex"), axis=0)
    )
    members = pd.crosstab(df.hh, df.sex).loc[df.hh].to_numpy()[np.arange(len(df)), df.sex.cat.codes]
    unbalanced = np.sqrt(sums(df, members * part * (1 - part), ["block", "sex"]).mean())
    assert np.sqrt((misses**2).to_numpy().mean()) < unbalanced / 3
