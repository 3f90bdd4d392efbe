"""Seeded synthetic populations, for examples and experiments. Nobody in them exists."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pdcalib.arguments.calls import checked
from pdcalib.errors import InputError

__all__ = ["Town", "district", "fielded", "poll", "town"]

_AGE_GROUPS = ["0-14", "15-29", "30-44", "45-64", "65+"]
_RACES = ["a", "b", "c"]


@checked()
@dataclass(frozen=True, repr=False)
class Town:
    """A population, and a census of it that missed some people.

    Attributes
    ----------
    persons : DataFrame
        The census, with a row per counted person: `tract`, `block`, `hh`, `role` (head, spouse,
        child or other), `sex`, `age`, `age_group`, and the household's `race`, `tenure` and
        `income`.
    population : DataFrame
        Everyone, with the same columns and `missed`: "no", "within" a counted household, or
        with the "whole" household.

    Examples
    --------
    >>> import pdcalib
    >>> town = pdcalib.datasets.town()
    >>> town
    Town: 8,838 of 9,363 persons counted
    """

    persons: pd.DataFrame
    population: pd.DataFrame

    def person_totals(self, *columns: str) -> pd.Series:
        """The true count of persons by the given `columns`.

        Examples
        --------
        >>> import pdcalib
        >>> town = pdcalib.datasets.town()
        >>> town.person_totals("sex").to_dict()
        {'F': 4732, 'M': 4631}
        """
        return self.population.groupby(list(columns), observed=True).size()

    def household_totals(self, *columns: str) -> pd.Series:
        """The true count of households by the given `columns`.

        Examples
        --------
        >>> import pdcalib
        >>> town = pdcalib.datasets.town()
        >>> town.household_totals("tenure").to_dict()
        {'own': 2623, 'rent': 1463}
        """
        return self.population.drop_duplicates("hh").groupby(list(columns), observed=True).size()

    def __repr__(self) -> str:
        return f"Town: {len(self.persons):,} of {len(self.population):,} persons counted"


def _draw_classes(rng: np.random.Generator, shares: np.ndarray) -> np.ndarray:
    """A class for each row of `shares`, drawn in proportion to them."""
    running = shares.cumsum(axis=1)
    return np.asarray((rng.random((len(shares), 1)) * running[:, -1:] > running).sum(axis=1))


@checked()
def town(
    *,
    tracts: int = 4,
    blocks_per_tract: int = 10,
    block_size: int = 100,
    rng: int | np.random.Generator | None = 0,
) -> Town:
    """A town of households in blocks and tracts, with incomes and a differential undercount.

    Renters, young men and people outside the head's family are missed most often. There are
    `blocks_per_tract` blocks in each of the `tracts`, with `block_size` households on average.
    Another `rng` gives another town.

    Examples
    --------
    >>> import pdcalib
    >>> pdcalib.datasets.town(tracts=2, block_size=50)
    Town: 2,199 of 2,333 persons counted
    """
    generator = np.random.default_rng(rng)
    blocks = tracts * blocks_per_tract
    sizes = np.maximum(np.round(block_size * generator.uniform(0.7, 1.3, blocks)), 1).astype(int)
    block = np.repeat(np.arange(blocks), sizes)
    count, tract = len(block), block // blocks_per_tract
    head_age = np.clip(18 + 74 * generator.beta(1.8, 2.4, count), 18, 95)
    wealth = generator.normal(0, 0.25, tracts)[tract] + generator.normal(0, 0.15, blocks)[block]
    race = _draw_classes(generator, generator.dirichlet([14, 6, 4], tracts)[tract])
    renting = generator.random(count) < 1 / (1 + np.exp(0.045 * (head_age - 38) + 2 * wealth))
    couple = generator.random(count) < np.interp(head_age, [18, 35, 65, 90], [0.2, 0.62, 0.6, 0.25])
    fertility = np.interp(head_age, [18, 28, 40, 52, 62], [0.1, 0.9, 1.7, 0.8, 0.05])
    children = generator.poisson(fertility * np.where(couple, 1, 0.45)).clip(max=6)
    others = generator.poisson(np.where(renting, 0.3, 0.12)).clip(max=3)
    earning = np.interp(head_age, [18, 30, 50, 65, 80], [0.5, 0.9, 1.15, 0.85, 0.6])
    luck = generator.lognormal(wealth - 0.25 * renting, 0.55)
    income = 46_000 * earning * (1 + 0.6 * couple) * luck

    members = np.column_stack([np.ones(count, int), couple, children, others])
    hh, role = np.divmod(np.repeat(np.arange(4 * count), members.ravel()), 4)
    noise, eldest = generator.normal(size=len(hh)), head_age[hh]
    child_age = np.clip(eldest - 30 + 5 * noise, 0, eldest - 17)
    other_age = np.clip(generator.gamma(3, 7, len(hh)) + 14, 16, 95)
    spouse_age = np.maximum(eldest + 3 * noise, 18)
    age = np.choose(role, [eldest, spouse_age, child_age, other_age]).astype(int)
    head_is_male = (generator.random(count) < 0.5)[hh]
    other_is_male = generator.random(len(hh)) < 0.5
    male = np.choose(role.clip(max=2), [head_is_male, ~head_is_male, other_is_male])

    lost_home = generator.random(count) < np.where(renting, 0.05, 0.015)
    young_man = male & (age >= 15) & (age < 30)
    risk = np.array([0, 0.008, 0.025, 0.10])[role] * (1 + renting[hh]) * (1 + young_man)
    missed = np.where(lost_home[hh], 2, 1 * (generator.random(len(hh)) < risk))
    category = pd.Categorical.from_codes
    population = pd.DataFrame(
        {
            "tract": tract[hh] + 1,
            "block": block[hh] + 1,
            "hh": hh + 1,
            "role": category(role, ["head", "spouse", "child", "other"]),
            "sex": category(1 * male, ["F", "M"]),
            "age": age,
            "age_group": category(np.digitize(age, [15, 30, 45, 65]), _AGE_GROUPS, ordered=True),
            "race": category(race[hh], _RACES),
            "tenure": category(1 * renting[hh], ["own", "rent"]),
            "income": income.round(-2)[hh],
            "missed": category(missed, ["no", "within", "whole"]),
        }
    )
    return Town(population[missed == 0].drop(columns="missed").reset_index(drop=True), population)


@checked()
def district(
    *, blocks: int = 4907, areas: int = 10, rng: int | np.random.Generator | None = 0
) -> pd.DataFrame:
    """A census district with the size and overall make-up of Zanutto and Zaslavsky's.

    There is a row per address, about 23 to a block: `ara` (its area), `block`, `mailed_back`, and
    the true `type`, which crosses `race`, `tenure` and `size`, or is "vacant". Blocks differ
    sharply in race and tenure, and response depends on both. The `blocks` are shared equally among
    the `areas`, and another `rng` gives another district.

    Examples
    --------
    >>> import pdcalib
    >>> pdcalib.datasets.district(blocks=100).columns.tolist()
    ['ara', 'block', 'mailed_back', 'type', 'race', 'tenure', 'size']
    """
    generator = np.random.default_rng(rng)
    block = np.repeat(np.arange(blocks), 1 + generator.negative_binomial(1.2, 1.2 / 23.2, blocks))
    count, area_of_block = len(block), np.arange(blocks) * areas // blocks

    def local(across_areas: float, across_blocks: float) -> np.ndarray:
        """Each address's random effect: one of its area, and one of its block."""
        by_area = generator.normal(0, across_areas, areas)
        by_block = generator.normal(0, across_blocks, blocks)
        return np.asarray((by_area - by_area.mean())[area_of_block] + by_block)[block]

    def happens(log_odds: np.ndarray) -> np.ndarray:
        return np.asarray(generator.logistic(size=count) < log_odds)

    log_shares = np.column_stack([np.zeros(count), local(0.8, 2) - 2.7, local(0.5, 1.2) - 2.9])
    race = _draw_classes(generator, np.exp(log_shares))
    renting = happens(local(0.4, 1.5) - 1.3 + 0.9 * (race > 0))
    sizes = np.array([[0.56, 0.34, 0.10], [0.46, 0.37, 0.17], [0.34, 0.41, 0.25]])
    size = _draw_classes(generator, sizes[race] * np.where(renting[:, None], [1.3, 0.85, 0.7], 1))
    vacant = happens(local(0.3, 0.8) - 3.3 + 0.7 * renting)
    willingness = local(0.2, 0.4) + 1.8 - 0.8 * renting - 0.6 * (race > 0) - 0.25 * (size == 2)
    mailed = happens(willingness) & ~vacant
    labels = {"race": _RACES, "tenure": ["own", "rent"], "size": ["1-2", "3-4", "5+"]}
    types = [" ".join(parts) for parts in pd.MultiIndex.from_product(list(labels.values()))]
    kind = np.where(vacant, len(types), np.ravel_multi_index((race, 1 * renting, size), (3, 2, 3)))
    columns = {"ara": area_of_block[block] + 1, "block": block + 1, "mailed_back": mailed}
    columns["type"] = pd.Categorical.from_codes(kind, [*types, "vacant"])
    for (name, classes), codes in zip(labels.items(), (race, renting, size), strict=True):
        with_vacant = np.where(vacant, len(classes), codes)
        columns[name] = pd.Categorical.from_codes(with_vacant, [*classes, "vacant"])
    return pd.DataFrame(columns)


@checked()
def fielded(
    town: Town, *, households: int = 300, rng: int | np.random.Generator | None = 0
) -> pd.DataFrame:
    """A sample of so many `households` from each tract, as it comes back from the field.

    The list of `addresses` gives each one's `tract`, `block` and `tenure`. For some it was never
    `resolved` whether anyone lives there, and renters have `responded` less often than owners. A
    household without an interview has a single row, which is otherwise blank. `town` is the
    population, and `rng` the seed of the draw.

    Examples
    --------
    >>> from pdcalib import datasets
    >>> datasets.fielded(datasets.town()).hh.nunique()
    1200
    """
    generator = np.random.default_rng(rng)
    homes = town.population.drop_duplicates("hh")[["hh", "tract", "tenure"]]
    homes = homes.assign(addresses=homes.groupby("tract")["hh"].transform("size"))
    if households > (fewest := homes["addresses"].min()):
        raise InputError(f"households={households} is more than the {fewest:,} of a tract.")
    homes = homes.groupby("tract").sample(households, random_state=generator)
    resolved = generator.random(len(homes)) < 0.93
    willing = generator.random(len(homes)) < np.where(homes["tenure"] == "own", 0.78, 0.55)
    homes = homes[["hh", "addresses"]].assign(resolved=resolved, responded=resolved & willing)
    sample = town.population.drop(columns="missed").merge(homes, on="hh")
    sample = sample[sample["responded"] | ~sample["hh"].duplicated()].reset_index(drop=True)
    asked = sample.columns.difference(["tract", "block", "tenure", *homes.columns])
    return sample.assign(**{name: sample[name].where(sample["responded"]) for name in asked})


@checked()
def poll(*, size: int = 1500, rng: int | np.random.Generator | None = 0) -> pd.DataFrame:
    """A poll about a tram line, with `size` rows of codes. Another `rng` gives another poll.

    Graduates and older people have answered too often. In every column, -1 means no answer.

    - `sex` is 1 for women and 2 for men, and `education` is 1 without a degree and 2 with one.
    - `age` is 1 for 18-34, 2 for 35-54 and 3 for 55+.
    - `tram` runs from 1 for strong support to 4 for strong opposition, and 8 is "Don't know".
    - `council` and `operator` give the trust in each, from 1 to 5.
    - `car`, `bus` and `bike` are 1 for those who used them, and 2 for the others.
    - `trips` counts the trips of those who used a bus.

    Examples
    --------
    >>> from pdcalib import datasets
    >>> datasets.poll().shape
    (1500, 10)
    """
    generator = np.random.default_rng(rng)
    chances = {"sex": [0.55, 0.45], "age": [0.14, 0.31, 0.55], "education": [0.4, 0.6]}
    df = pd.DataFrame({q: 1 + generator.choice(len(p), size, p=p) for q, p in chances.items()})
    keen = 0.5 * df.education - 0.3 * df.age + generator.normal(size=size)
    support = 4 - np.digitize(keen, [-0.9, -0.1, 0.9])
    df["tram"] = np.where(generator.random(size) < 0.08, 8, support)
    for name, mean in {"council": 2.8, "operator": 3.3}.items():
        df[name] = (mean + 0.4 * keen + generator.normal(size=size)).round().clip(1, 5).astype(int)
    used = {"car": 0.4 + 0.12 * df.age, "bus": 0.4, "bike": 0.5 - 0.12 * df.age}
    for name, chance in used.items():
        df[name] = np.where(generator.random(size) < chance, 1, 2)
    df["trips"] = np.where(df.bus == 1, 1 + generator.poisson(8 - 1.5 * df.age), -1)
    for name in ("age", "education", "operator"):
        df[name] = df[name].mask(generator.random(size) < 0.04, -1)
    return df
