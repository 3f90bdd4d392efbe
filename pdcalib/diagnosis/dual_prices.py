"""Reading from the prices of the least miss which few totals are at fault."""

from __future__ import annotations

import numpy as np

from pdcalib.arrays import Floats, Grouped, Ints
from pdcalib.columns.codes import group
from pdcalib.diagnosis.failures import Failure


def priced_totals(failure: Failure) -> tuple[Ints, Floats]:
    """The totals that have a price, the worst first, and that price per unit of the total.

    Where other totals fix the sum of a margin, one class that asks for too much makes all the
    others ask for too little. Taking the usual price off that margin leaves the one.
    """
    problem, (prices, attained) = failure.part.problem, failure.least_miss
    suspects, sizes = failure.suspects, problem.natural_sizes
    per_unit = (prices / sizes)[suspects]
    for members in _whole_margins(failure, suspects) if len(failure.given) else ():
        controls = suspects[members]
        if abs((attained - problem.targets)[controls].sum()) < 1e-5 * sizes[controls].sum():
            per_unit[members] -= _usual(per_unit[members])
    priced = np.abs(per_unit * sizes[suspects])
    blamed = priced >= 1e-2 * priced.max()
    return suspects[blamed], per_unit[blamed]


def _whole_margins(failure: Failure, suspects: Ints) -> list[Ints]:
    """Positions in `suspects`, for each complete margin of several classes in each region."""
    controls, origins = failure.encoded.controls, failure.origins[suspects]
    margin = controls.margin_of[origins]
    region = np.concatenate([m.region for m in controls.margins])[origins]
    codes, count = group([margin, region], [margin.max() + 1, region.max() + 1], len(margin))
    grouped = Grouped(codes, count)
    found = (grouped.of(code) for code in np.flatnonzero(grouped.counts > 1)[:, None])
    return [
        own
        for own in found
        if (origins[own] >= 0).all() and not controls.margins[margin[own[0]]].partial
    ]


def _usual(prices: Floats) -> float:
    """The most frequent; the lowest among equals, so that the blame goes to asking too much."""
    ordered = np.sort(prices)
    near = np.searchsorted(ordered, ordered + 1e-2 * np.abs(ordered).max(), "right")
    return float(ordered[(near - np.arange(len(ordered))).argmax()])
