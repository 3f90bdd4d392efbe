"""The families of `glm`, each with its canonical link."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy

from pdcalib.arrays import Floats

FamilyName = Literal["gaussian", "binomial", "poisson"]


@dataclass(frozen=True)
class Family:
    """How the mean follows from the linear predictor η.

    Attributes
    ----------
    model, ratio : what the model is called, and the exponential of a coefficient
    cumulant : b(η), so that a row's log likelihood is y η - b(η)
    variance : of the mean; it is also the mean's slope in η
    start : a predictor near each outcome
    """

    model: str
    ratio: str | None
    cumulant: Callable[[Floats], Floats]
    mean: Callable[[Floats], Floats]
    variance: Callable[[Floats], Floats]
    start: Callable[[Floats], Floats]

    @property
    def is_linear(self) -> bool:
        return self.ratio is None


FAMILIES: dict[str, Family] = {
    "gaussian": Family(
        "Linear", None, lambda eta: eta**2 / 2, np.asarray, np.ones_like, np.asarray
    ),
    "binomial": Family(
        "Logistic",
        "Odds ratio",
        lambda eta: np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta))),
        lambda eta: 1 / (1 + np.exp(-eta)),
        lambda mean: mean * (1 - mean),
        lambda y: scipy.special.logit((y + 0.5) / 2),
    ),
    "poisson": Family(
        "Poisson",
        "Rate ratio",
        np.exp,
        np.exp,
        np.asarray,
        lambda y: np.log(y + 0.1 * (y.mean() or 1)),
    ),
}
