"""The households and undercount rates that the two Zaslavsky studies draw on."""

from pathlib import Path

import numpy as np
import pandas as pd

import pdcalib

CLASSES = ["sex", "age", "race", "tenure"]


def households(folder=None):
    """A row per person: `hh` from 0, and class codes. Race 2 is the smallest group.

    `folder` holds ACS files persons.csv.gz and housing.csv.gz; by default the town is used.
    """
    if folder is None:
        df = pdcalib.datasets.town().population
        codes = {
            "sex": df["sex"] == "M",
            "race": df["race"].cat.codes,
            "tenure": df["tenure"] == "rent",
        }
        hh, years = df["hh"], df["age"]
    else:
        df = pd.read_csv(Path(folder, "persons.csv.gz"))
        df = df.merge(pd.read_csv(Path(folder, "housing.csv.gz"), usecols=["SERIALNO", "TEN"]))
        race = np.select([df["HISP"] > 1, df["RAC1P"] == 6], [1, 2], 0)
        codes = {"sex": df["SEX"] == 1, "race": race, "tenure": df["TEN"] > 2}
        hh, years = df["SERIALNO"], df["AGEP"]
    codes |= {"hh": pd.factorize(hh)[0], "age": np.digitize(years, [15, 30, 45, 65])}
    return pd.DataFrame(codes).astype(int).sort_values("hh", ignore_index=True, kind="stable")


def adjustment_factors():
    """Invented factors for the 60 classes, spanning the paper's range of 0.982 to 1.211.

    They are highest for renters, the two minorities and young men.
    """
    cells = pd.MultiIndex.from_product([range(2), range(5), range(3), range(2)], names=CLASSES)
    sex, age, race, tenure = cells.to_frame().to_numpy().T
    risk = 1.5 * tenure + (race > 0) + np.array([0.8, 1, 0.7, 0.3, 0])[age] * (1 + sex)
    risk = (risk + np.random.default_rng(0).normal(0, 0.3, len(cells))).clip(0) ** 1.5
    return pd.Series(0.982 + 0.229 * (risk - risk.min()) / np.ptp(risk), cells)


def draw_blocks(persons, blocks, size, rng):
    """Blocks of households drawn with replacement, with new household ids."""
    drawn = pd.DataFrame({"hh": rng.choice(persons["hh"].unique(), blocks * size)})
    drawn = drawn.reset_index(names="copy").merge(persons, on="hh")
    return drawn.assign(hh=drawn["copy"], block=drawn["copy"] // size).drop(columns="copy")
