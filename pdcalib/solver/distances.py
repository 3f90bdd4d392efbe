"""The distances between fitted and base weights, each known by its link function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from pdcalib.arrays import Floats


@dataclass(frozen=True)
class Distance:
    """A distance, by its link: a unit's factor is `factor(origin + scale * x @ multipliers)`.

    At `origin` the factor and its slope are both 1. The origin is placed so that extreme
    factors keep their precision. `slope` takes the factor, not the predictor, and so does
    `gradient`, which undoes `factor`. Factors lie between `lowest` and `highest`.
    """

    name: str
    origin: float
    factor: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    gradient: Callable[[Floats], Floats]
    lowest: float = 0.0
    highest: float = np.inf


def _identity(values: Floats) -> Floats:
    return values.copy()


def _reciprocal(predictor: Floats) -> Floats:
    """-1 / predictor; infinite outside the dual domain, which a line search reads as too far."""
    factors = np.full(predictor.shape, np.inf)
    np.divide(-1.0, predictor, out=factors, where=predictor < 0)
    return factors


def _reciprocal_root(predictor: Floats) -> Floats:
    return np.sqrt(_reciprocal(2 * predictor))


def _cube(factor: Floats) -> Floats:
    return factor * factor * factor


def _logistic(low: float, high: float, predictor: Floats) -> Floats:
    steepness = (high - low) / ((1 - low) * (high - 1))
    share: Floats = scipy.special.expit(steepness * predictor + np.log((1 - low) / (high - 1)))
    return low + (high - low) * share


def _logistic_slope(low: float, high: float, factor: Floats) -> Floats:
    # The floor keeps a saturated unit able to come back from its bound.
    return np.maximum((factor - low) * (high - factor) / ((1 - low) * (high - 1)), 1e-12)


def _log_odds(low: float, high: float, factor: Floats) -> Floats:
    room = 1e-15 * (high - low)
    odds = (
        np.maximum(factor - low, room) * (high - 1) / (np.maximum(high - factor, room) * (1 - low))
    )
    return np.asarray(np.log(odds) * (1 - low) * (high - 1) / (high - low))


def _power_gradient(power: int, factor: Floats) -> Floats:
    return np.asarray((factor**power - 1) / power)


def logit(low: float, high: float) -> Distance:
    """The bounded distance of Deville and Särndal (1992)."""
    parts = (partial(part, low, high) for part in (_logistic, _logistic_slope, _log_odds))
    factor, slope, gradient = parts
    return Distance("logit", 0.0, factor, slope, gradient, low, high)


RAKING = Distance("raking", 0.0, np.exp, _identity, np.log)
LINEAR = Distance("linear", 1.0, _identity, np.ones_like, partial(_power_gradient, 1), -np.inf)
ML = Distance("ml", -1.0, _reciprocal, np.square, partial(_power_gradient, -1))
CHI2 = Distance("chi2", -0.5, _reciprocal_root, _cube, partial(_power_gradient, -2))
UNBOUNDED = {distance.name: distance for distance in (RAKING, LINEAR, ML, CHI2)}
