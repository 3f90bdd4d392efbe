"""Whole-number weights: which households are rounded up."""

from __future__ import annotations

from functools import partial
from typing import Literal

import numpy as np
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Grouped, Ints, Seed, indicator, sum_by
from pdcalib.columns.codes import group
from pdcalib.encoding.controls import Controls
from pdcalib.fitting.outcome import Outcome
from pdcalib.parallel import Workers
from pdcalib.rounding.closest import AreaUnits, Rounding, miss_costs, round_closest, split_whole
from pdcalib.rounding.cube import cube
from pdcalib.rounding.selection import duel
from pdcalib.solver.merging import distinct_rows

RoundingMethod = Literal["unbiased", "closest"]
MAX_BALANCED = 150
_DENSE_CELLS = 1_000_000
_CROWDED = 500


def round_weights(outcome: Outcome, order: Ints, method: RoundingMethod, rng: Seed) -> Floats:
    rounded, chances = split_whole(outcome.weights)
    undecided, encoded = order[chances[order] > 0], outcome.encoded
    cells = encoded.to_units(np.arange(len(encoded.cell_area)))[undecided]
    draw = _unbiased_ups if method == "unbiased" else _closest_ups
    rounded[undecided] += draw(outcome, chances[undecided], cells, np.random.default_rng(rng))
    return rounded


def _unbiased_ups(
    outcome: Outcome, chances: Floats, cells: Ints, rng: np.random.Generator
) -> Bools:
    encoded = outcome.encoded
    column, size = _class_of_controls(encoded.controls)
    balanced = indicator(np.where(column < MAX_BALANCED, column, -1), min(size, MAX_BALANCED))
    by_class = encoded.problem.matrix.tocsr() @ balanced
    area = encoded.cell_area[cells]
    if len(crowded := np.flatnonzero(np.bincount(area)[area] > _CROWDED)):
        # Units that are alike can settle among themselves, at no cost to any total.
        keys = [area[crowded], distinct_rows(by_class)[cells[crowded]]]
        alike, _ = group(keys, [encoded.problem.n_areas, by_class.shape[0]], len(crowded))
        chances[crowded] = duel(chances[crowded], alike, rng)
    drawn, left = chances > 0.5, np.flatnonzero((chances > 0) & (chances < 1))
    count = sparse.csr_array(np.ones((len(left), 1)))
    balance = sparse.hstack([count, by_class[cells[left]]], format="csr")
    drawn[left] = cube(chances[left], balance, area[left], rng)
    return drawn


def _closest_ups(outcome: Outcome, chances: Floats, cells: Ints, rng: np.random.Generator) -> Bools:
    encoded, problem = outcome.encoded, outcome.encoded.problem
    matrix, members = problem.matrix.tocsr(), Grouped(problem.unit_area[cells], problem.n_areas)

    def area_units(area: int) -> AreaUnits:
        units = members.of(np.array([area]))
        rows = matrix[cells[units]]
        controls, columns = np.unique(rows.indices, return_inverse=True)
        rows = sparse.csr_array((rows.data, columns, rows.indptr), (len(units), len(controls)))
        small = len(units) * len(controls) <= _DENSE_CELLS
        return AreaUnits(units, controls, rows.toarray() if small else rows)

    counted = any(margin.counts_units for margin in encoded.controls.margins)
    sizes = sum_by(problem.unit_area[cells], chances, problem.n_areas)
    track = partial(Workers().track, label="Rounding")
    classes, count = _class_of_controls(encoded.controls)
    costs, carried = miss_costs(matrix), np.zeros(count)
    plan = Rounding(costs, problem.shared, classes, carried, problem.area_component, counted, track)
    return round_closest(chances, area_units, sizes, plan, rng)


def _class_of_controls(controls: Controls) -> tuple[Ints, int]:
    """Each control's class regardless of area, the most important first; and how many there are."""
    column, count = np.full(len(controls.values), -1), 0
    for position in controls.importance:
        margin = controls.margins[position]
        codes, size = group(margin.classes, [len(labels) for labels in margin.labels], margin.size)
        column[controls.margin_of == position] = count + codes.astype(np.intp)
        count += size
    return column, count
