"""Nonresponse that was adjusted for outside the fit, beside a finite population correction.

A unit that was sampled with probability π and responds with probability p adds w² y² (1 - π p) to
the variance. The design alone gives it 1 - π, which for a census is nothing.
"""

from __future__ import annotations

import numpy as np

from pdcalib.arrays import Floats
from pdcalib.variance.caveats import NO_CAVEAT, Caveat

# The share of the variance that may be left out unsaid.
_TOLERATED = 0.2


def nonresponse_caveat(inclusion: Floats, weights: Floats) -> Caveat:
    """By row. Nonrespondents show as weights of 0, beside others that exceed the design's 1 / π."""
    responding = (weights > 0) & (inclusion > 0)
    if not responding.any() or weights.all():
        return NO_CAVEAT
    sampled, own = inclusion[responding], weights[responding]
    rate = (1 / sampled).sum() / own.sum()
    missing, whole = (1 - rate) * own**2 @ sampled, own**2 @ (1 - sampled * rate)
    return (
        Caveat.NONRESPONSE
        if missing > max(_TOLERATED * whole, 1e-3 * np.sum(own**2))
        else NO_CAVEAT
    )
