"""The numbers behind `prior_variance="auto"`, against posterior modes in one dimension."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special


def log_odds(first, second, variance):
    """The posterior mode for two types' counts, if each type's effect has this prior variance."""

    def score(odds):
        return first - (first + second) * special.expit(odds) - odds / (2 * variance)

    return optimize.brentq(score, -30, 30)


def test_common_parameters_have_a_prior_variance_of_a_hundred():
    df = pd.DataFrame({"type": [*"aaaaaaaaab", None], "block": 1})
    imputation = df.calib.impute_nonrespondents("type", block="block", responded=df.type.notna())
    expected = special.expit(log_odds(9, 1, 100))
    assert imputation.probabilities.a.item() == pytest.approx(expected, abs=1e-6)


def test_the_variance_of_blocks_is_drawn_towards_one():
    """Each of two blocks has one type only, in one respondent and five who were followed up."""
    df = pd.DataFrame({"type": [*"aaaaaabbbbbb", None], "block": [1] * 6 + [2] * 6 + [3]})
    df["responded"] = df.index.isin([0, 6])
    imputation = df.calib.impute_nonrespondents(
        "type", block="block", responded="responded", by_block="type"
    )
    logs = np.linspace(-3, 4, 141)
    likelihood = 10 * special.log_expit([log_odds(1, 0, np.exp(log)) for log in logs])
    expected = logs[np.argmax(likelihood - (logs / 1.5) ** 2 / 2)]
    variance = float(re.search(r"prior variance ([\d.]+)", repr(imputation))[1])
    assert np.log(variance) == pytest.approx(expected, abs=0.15)
