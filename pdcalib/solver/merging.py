"""Merging units that are bound to get the same factor."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pdcalib.arrays import Floats, Ints, Sparse, is_constant, sum_by
from pdcalib.solver.problem import Problem
from pdcalib.solver.shared_rows import SharedRows

Bits = NDArray[np.uint64]
# Below this many units per area, finding the identical ones costs more than it saves.
_WORTH_MERGING = 500


def _scramble(bits: Bits) -> Bits:
    """The SplitMix64 mixer (Steele, Lea and Flood 2014)."""
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(multiplier)
    return bits ^ (bits >> np.uint64(31))


def _traits(problem: Problem) -> list[Floats]:
    """The arrays that tell units apart, other than their rows."""
    traits = [problem.lower, problem.upper, problem.scale]
    traits += [] if problem.offset is None else [problem.offset]
    side = 2.0 * problem.unit_area + (problem.base < 0)
    return [side, *(values for values in traits if not is_constant(values))]


def _fingerprints(matrix: Sparse, keys: Bits) -> Bits:
    """64 bits per row that do not depend on the order of its entries.

    Entries are added, so `keys` must be random: hashes of 1, 2, 3, ... have sums that collide.
    """
    entries = keys.take(matrix.indices)
    if (matrix.data != 1).any():
        entries = _scramble(entries ^ _scramble(matrix.data.view(np.uint64)))
    running = np.zeros(len(entries) + 1, np.uint64)
    np.cumsum(entries, out=running[1:])
    return np.asarray(np.diff(running[matrix.indptr]))


def distinct_rows(matrix: Sparse) -> Ints:
    """A number for each row, which equal rows share. It does not depend on their order."""
    count = matrix.shape[0]
    return merge_alike(Problem.single(matrix, np.ones(count), np.zeros(matrix.shape[1])))[1]


def merged_if_worth_it(problem: Problem) -> tuple[Problem, Ints | slice]:
    """What `merge_alike` returns, or the problem as it is if merging would not pay."""
    if isinstance(matrix := problem.matrix, SharedRows):
        pays = _merged_kinds(matrix).max(initial=0) + 1 < 0.7 * matrix.seed.shape[0]
    else:
        pays = problem.n_units >= _WORTH_MERGING * problem.n_areas
    return merge_alike(problem) if pays else (problem, slice(None))


def _merged_kinds(matrix: SharedRows) -> Ints:
    """A number for each kind of row, shared by kinds that are equal in the columns in use."""
    return distinct_rows(matrix.seed[:, np.unique(matrix.column)])


def merge_alike(problem: Problem) -> tuple[Problem, Ints]:
    """The problem with one unit per distinct row, and the merged unit of each old one.

    The merged units come in an order that does not depend on the order of the old ones.
    """
    rng = np.random.default_rng(0)
    keys, matrix = rng.integers(0, 2**64, problem.n_controls, np.uint64), problem.matrix
    if not isinstance(matrix, SharedRows):
        prints = _fingerprints(matrix, keys)
    elif problem.n_units:
        problem = replace(problem, matrix=(matrix := matrix.with_kinds(_merged_kinds(matrix))))
        prints = _scramble(matrix.kind.astype(np.uint64) + np.uint64(1))
    else:
        return problem, np.arange(0)
    for values in _traits(problem):
        prints = _scramble(prints) ^ np.ascontiguousarray(values).view(np.uint64)
    order = np.argsort(prints)
    prints = prints[order]
    starts = np.ones(len(order), bool)
    starts[1:] = prints[1:] != prints[:-1]
    merged = np.empty(len(order), np.intp)
    merged[order] = np.cumsum(starts) - 1
    kept = order[starts]
    if not _truly_alike(problem, kept[merged], rng.uniform(1, 2, problem.n_controls)):
        return problem, np.arange(problem.n_units)
    return replace(problem.with_units(kept), base=sum_by(merged, problem.base, len(kept))), merged


def _truly_alike(problem: Problem, twin: Ints, direction: Floats) -> bool:
    """Whether each unit equals its `twin`, by a random projection that no fingerprint affects."""
    projection, size = problem.matrix @ direction, problem.magnitudes @ direction
    same_rows = bool((np.abs(projection - projection[twin]) <= 1e-12 * size).all())
    return same_rows and all(np.array_equal(trait, trait[twin]) for trait in _traits(problem))
