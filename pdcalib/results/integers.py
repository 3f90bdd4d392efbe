"""Whole-number weights, by a balanced draw of the households that are rounded up."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pdcalib.arrays import Floats, Ints, Seed, Sparse, indicator
from pdcalib.columns.codes import group
from pdcalib.encoding.controls import Controls
from pdcalib.fitting.outcome import Outcome
from pdcalib.rounding.cube import cube

MAX_BALANCED = 150


def round_weights(outcome: Outcome, order: Ints, rng: Seed) -> Floats:
    encoded, weights = outcome.encoded, outcome.weights
    nearest = np.round(weights)
    weights = np.where(np.abs(weights - nearest) < 1e-9, nearest, weights)
    rounded = np.floor(weights)
    undecided = order[weights[order] > rounded[order]]
    by_class = encoded.problem.matrix @ _classes(encoded.controls)
    cells = encoded.to_units(np.arange(len(encoded.cell_area)))[undecided]
    balance = sparse.hstack(
        [sparse.csr_array(np.ones((len(cells), 1))), by_class[cells]], format="csr"
    )
    chance, area = (weights - rounded)[undecided], encoded.unit_area[undecided]
    rounded[undecided] += cube(chance, balance, area, np.random.default_rng(rng))
    return rounded


def _classes(controls: Controls) -> Sparse:
    """From controls to the classes they count in whichever area, the most important first."""
    column, count = np.full(len(controls.values), -1), 0
    for position in controls.importance:
        margin = controls.margins[position]
        codes, size = group(margin.classes, [len(labels) for labels in margin.labels], margin.size)
        column[controls.margin_of == position] = count + codes.astype(np.intp)
        count += size
    return indicator(np.where(column < MAX_BALANCED, column, -1), min(count, MAX_BALANCED))
