"""Each PSU's factor in each replicate: the jackknife, BRR, Fay's method, SDR and the bootstrap."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import isqrt
from typing import TypeAlias

import numpy as np
from scipy import linalg

from pdcalib.arrays import (
    Bools,
    Floats,
    Ints,
    Seed,
    Sparse,
    divide,
    indicator,
    offsets,
    rank_within,
    scale_rows,
)
from pdcalib.columns.codes import inverse
from pdcalib.design.stages import Stage

# From the numbers of some replicates to (PSUs, replicates).
FactorMaker: TypeAlias = Callable[[Ints], Floats]

_DRAWS_AT_ONCE = 10_000_000


def _paley_order(order: int) -> int | None:
    """1, or one more than a prime of the form 4k + 3, which a power of 2 multiplies to `order`."""
    prime = order - 1
    if order == 1 or (order % 4 == 0 and all(prime % k for k in range(3, isqrt(prime) + 1))):
        return order
    return None if order % 2 else _paley_order(order // 2)


def has_hadamard(order: int) -> bool:
    return order % 4 == 0 and _paley_order(order) is not None


def hadamard(order: int) -> Ints:
    """A Hadamard matrix whose first row is all ones, so that every other row sums to 0."""
    size = _paley_order(order)
    assert size is not None
    core = np.ones((size, size), np.int8)
    if size > 1:
        residue = np.full(size - 1, -1, np.int8)
        residue[np.arange(1, size - 1) ** 2 % (size - 1)] = 1
        core[1:, 1:] = linalg.circulant(residue)
    return np.kron(linalg.hadamard(order // size, np.int8), core)


def _factors(stage: Stage, deviations: Floats, fpc: Floats) -> Floats:
    """1 + the deviations shrunk by the correction, with each stratum's sum kept as it was."""
    if (fpc != 1).any() or stage.adjusts:
        deviations *= np.sqrt(fpc)[:, None]
        summed = indicator(stage.centre_of_psu, stage.centres.shape[0]).T @ deviations
        deviations -= stage.centres.T @ summed
    deviations += 1
    deviations[np.abs(deviations) < 1e-12] = 0
    return deviations


def jackknife(stage: Stage) -> tuple[FactorMaker, Floats]:
    """The factors and scales. Each replicate drops a PSU, and its stratum grows by n / (n - 1)."""
    left_out = np.flatnonzero(stage.fpc)
    members = np.diff(stage.centres.indptr)[stage.centre_of_psu[left_out]]
    growth = np.where(members > 0, divide(members, members - 1, 1.0), 1.0)
    return partial(_jackknife_factors, stage, left_out, growth), stage.scale[left_out] / growth**2


def _jackknife_factors(stage: Stage, left_out: Ints, growth: Floats, numbers: Ints) -> Floats:
    psus = left_out[numbers]
    beside = (stage.centres[stage.centre_of_psu[psus]] != 0).T.toarray()
    factors = np.where(beside, growth[numbers], 1.0)
    factors[psus, np.arange(len(psus))] = 0
    return factors


def grouped_jackknife(stage: Stage, count: int, rng: Seed) -> tuple[FactorMaker, float]:
    """The factors that delete one of `count` groups of PSUs, and the scale's multiplier.

    Each stratum's PSUs are dealt at random into the groups. A stratum with fewer PSUs than groups
    gets smaller moves, which keep its variance unbiased (Kott 2001).
    """
    # Without a seed the deal is fixed, but still no sort order or period of the ids shows in it.
    places = np.random.default_rng(0 if rng is None else rng).random(stage.n_psus)
    order = np.lexsort([places, stage.stratum_of_psu])
    order = order[stage.fpc[order] > 0]
    group = np.full(stage.n_psus, -1)
    group[order] = np.arange(len(order)) % count
    inflation = float(stage.fpc.max(initial=1))
    return partial(_group_factors, stage, group, count, stage.fpc / inflation), inflation


def _group_factors(stage: Stage, group: Ints, count: int, fpc: Floats, numbers: Ints) -> Floats:
    deleted, size = group[:, None] == numbers, stage.sizes[:, None]
    lost = indicator(stage.stratum_of_psu, len(size)).T @ (1.0 * deleted)
    reach = np.sqrt(np.minimum(count * (size - 1) / ((count - 1) * size), 1))
    reach[size == 1] = 1
    growth = divide(lost, size - lost, 0.0)[stage.stratum_of_psu]
    return _factors(stage, np.where(deleted, -1.0, growth) * reach[stage.stratum_of_psu], fpc)


def half_samples(
    stage: Stage, rho: float, rng: Seed, *, balanced: bool
) -> tuple[FactorMaker, float, Bools]:
    """The factors, the scale's multiplier, and whether each PSU is in its stratum's second half.

    If `balanced`, they are those of BRR (McCarthy 1969), or Fay's 1 ± (1 - rho). Otherwise each
    replicate moves one stratum, which is the paired jackknife.
    """
    stratum, size = stage.stratum_of_psu, stage.sizes[stage.stratum_of_psu]
    count = stage.n_psus
    order = np.arange(count) if rng is None else np.random.default_rng(rng).permutation(count)
    second = np.empty(count, bool)
    second[order] = rank_within(stratum[order], len(stage.sizes)) % 2 == 1
    # With unequal halves these deviations still cancel, and give an unbiased variance.
    balance = np.sqrt(np.maximum(size // 2, 1) / ((size + 1) // 2))
    deviations = (1 - rho) * np.where(second, -1 / balance, balance)
    inflation = float(stage.fpc.max(initial=1))
    maker = _half_sample_factors if balanced else _paired_factors
    return partial(maker, stage, deviations, stage.fpc / inflation), inflation, second


def _paired_factors(stage: Stage, deviations: Floats, fpc: Floats, numbers: Ints) -> Floats:
    moved = stage.stratum_of_psu[:, None] == np.unique(stage.stratum_of_psu[fpc > 0])[numbers]
    return _factors(stage, deviations[:, None] * moved, fpc)


def _half_sample_factors(stage: Stage, deviations: Floats, fpc: Floats, numbers: Ints) -> Floats:
    # Sylvester's Hadamard matrix has -1 where its row and column share an odd number of bits.
    shared = (np.arange(len(stage.sizes))[:, None] + 1) & numbers
    for shift in (16, 8, 4, 2, 1):
        shared ^= shared >> shift
    signs = (1 - 2 * (shared & 1)).astype(np.int8)[stage.stratum_of_psu]
    return _factors(stage, deviations[:, None] * signs, fpc)


def successive_differences(stage: Stage, place: Ints, count: int) -> tuple[FactorMaker, float]:
    """The factors 1 + (h - h') / √8 of Fay and Train (1995), and the scale's multiplier.

    h is a PSU's Hadamard row, and h' the next one's. `place` orders the PSUs, and each stratum is
    a loop. That gives ½ Σ (z - the z before)².
    """
    order = np.lexsort([place, stage.stratum_of_psu])
    ends = offsets(stage.sizes)
    following = np.arange(1, stage.n_psus + 1)
    following[ends[1:] - 1] = ends[:-1]
    # Rows come round again, in another order and with other signs, so that no pattern adds up.
    rng = np.random.default_rng(0)
    rows = np.tile(np.arange(1, count), (stage.n_psus // (count - 1) + 1, 1))
    signs = np.ones(rows.shape)
    rows[1:], signs[1:] = rng.permuted(rows[1:], axis=1), rng.choice([-1, 1], rows[1:].shape)
    row_of_psu = indicator(rows.ravel()[: stage.n_psus], count, signs.ravel()[: stage.n_psus])
    alone = following == np.arange(stage.n_psus)
    row_of_next = scale_rows(row_of_psu[following], 8**-0.5 * ~alone)
    steps = scale_rows(row_of_psu, np.where(alone, 0.5, 8**-0.5)) - row_of_next
    inflation = float(stage.fpc.max(initial=1))
    fpc = stage.fpc / inflation
    return partial(_sdr_factors, stage, steps[inverse(order)], hadamard(count), fpc), inflation


def _sdr_factors(stage: Stage, steps: Sparse, rows: Ints, fpc: Floats, numbers: Ints) -> Floats:
    return _factors(stage, steps @ rows[:, numbers], fpc)


def bootstrap(
    stages: list[Stage], count: int, rng: np.random.Generator
) -> tuple[FactorMaker, float]:
    """The factors of the last stage's PSUs, and the scale's multiplier.

    The stages' factors multiply. A later one is shrunk by the mean square of those before it, so
    that each adds its own variance and no more (Beaumont and Émond 2022).
    """
    inflation = float(max(stage.fpc.max(initial=1) for stage in stages))
    if any(stage.adjusts for stage in stages):
        # A single PSU trades weight with all others, so none of them may be near 0.
        inflation *= 2
    square, fpcs = np.ones(1), []
    for stage in stages:
        fpcs.append(stage.fpc / inflation / square[stage.parent])
        square = square[stage.parent] * (1 + fpcs[-1])
    draws = [_bootstrap_counts(stage, count, rng) for stage in stages]
    return partial(_bootstrap_factors, stages, draws, fpcs), inflation


def _bootstrap_counts(stage: Stage, count: int, rng: np.random.Generator) -> Ints:
    """How often each PSU is among n - 1 draws from its stratum's n (Rao and Wu 1988).

    A PSU that is not compared with its stratum gets a Poisson count.
    """
    # One byte is enough: the counts have a mean of about 1.
    draws = np.ones((stage.n_psus, count), np.uint8)
    for start, n in zip(offsets(stage.sizes), stage.sizes, strict=False):
        step = max(_DRAWS_AT_ONCE // n, 1)
        for first in range(0, count if stage.fpc[start] else 0, step):
            width = min(step, count - first)
            if stage.poisson or n == 1:
                drawn = rng.poisson(1, (width, n))
            else:
                drawn = rng.multinomial(n - 1, np.full(n, 1 / n), width)
            draws[start : start + n, first : first + step] = drawn.T
    return draws


def _bootstrap_factors(
    stages: list[Stage], draws: list[Ints], fpcs: list[Floats], numbers: Ints
) -> Floats:
    factors: Floats | None = None
    for stage, counts, fpc in zip(stages, draws, fpcs, strict=True):
        growth = divide(stage.scale, stage.fpc, 1.0)
        of_stage = _factors(stage, counts[:, numbers] * growth[:, None] - 1, fpc)
        # Where corrections differ, keeping a stratum's sum can take a factor just below 0.
        np.maximum(of_stage, 0, out=of_stage)
        factors = of_stage if factors is None else of_stage * factors[stage.parent]
    assert factors is not None
    return factors
