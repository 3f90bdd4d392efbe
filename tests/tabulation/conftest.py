import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def survey():
    rng = np.random.default_rng(0)
    hh = np.sort(rng.integers(0, 300, 700))

    def of_household(values):
        return np.asarray(values)[hh]

    df = pd.DataFrame({"hh": hh, "sex": rng.choice([*"FM"], 700), "age": rng.integers(0, 3, 700)})
    df["region"] = of_household(rng.choice(["north", "south", "west"], 300))
    df["tenure"] = of_household(rng.choice(["own", "rent", None], 300, p=[0.55, 0.35, 0.1]))
    df["w"], df["income"] = (
        of_household(rng.uniform(5, 30, 300)),
        of_household(rng.gamma(3, 9, 300)),
    )
    df["car"] = rng.random(700) < np.where(df.region == "west", 0.9, 0.5)
    return df.assign(bus=rng.random(700) < 0.6, psu=hh // 6)
