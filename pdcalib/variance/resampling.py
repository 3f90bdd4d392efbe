"""Making replicate weights from the design of a sample."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, get_args

import numpy as np
import pandas as pd

from pdcalib.arrays import MAX_DENSE_CELLS, Floats, Ints, Seed, divide, offsets, rank_within
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column, Columns, snapshot
from pdcalib.columns.units import Units
from pdcalib.errors import InputError, check_choice, check_count, check_unused
from pdcalib.variance.replicates import Origin, Replicates, check_rho, with_origin
from pdcalib.variance.sample_design import SampleDesign, SinglePsu, read_design

MadeMethod = Literal["brr", "fay", "jk1", "jkn", "bootstrap"]
MAX_REPLICATES = 65_536
_BOOTSTRAP_REPLICATES = 200
_DRAWS_AT_ONCE = 10_000_000


@dataclass(frozen=True, kw_only=True)
class ResamplingArguments:
    method: MadeMethod
    weight: Column | None
    strata: Columns | None
    psu: Columns | None
    household: Columns | None
    n: int | None
    rho: float | None
    single_psu: SinglePsu
    rng: Seed

    def __post_init__(self) -> None:
        check_choice("method", self.method, get_args(MadeMethod))
        reason = f'with method="{self.method}"'
        if self.method != "fay":
            check_unused(reason, rho=self.rho)
        if self.method in ("jk1", "jkn"):
            check_unused(reason, n=self.n, rng=self.rng)
        if self.method == "jk1":
            check_unused(f'{reason}; use "jkn"', strata=self.strata)
        if self.method in ("brr", "fay") and self.strata is None:
            raise InputError(f'method="{self.method}" needs strata=.')
        if self.n is not None:
            check_count("n", self.n, 2)


def make_replicates(frame: pd.DataFrame, given: ResamplingArguments) -> Replicates:
    method, n, rho, rng = given.method, given.n, given.rho, given.rng
    reader = Reader(snapshot(frame))
    units = Units.read(reader, given.household)
    base = units.to_rows(units.base_weights(reader, given.weight))
    design = read_design(reader, units, base != 0, given.strata, given.psu, given.single_psu)
    sizes = design.sizes[design.stratum_of_psu]
    if (sizes == 1).all():
        raise InputError("Every stratum has a single PSU, so there is nothing to resample.")
    count = {
        "bootstrap": n or _BOOTSTRAP_REPLICATES,
        "jk1": len(sizes),
        "jkn": int((sizes > 1).sum()),
    }.get(method) or _hadamard_order(len(design.sizes), n)
    if count * len(frame) > MAX_DENSE_CELLS or count > MAX_REPLICATES:
        raise InputError(
            f"{count:,} replicates of {len(frame):,} rows would not fit in memory. Give psu= and "
            'strata= that group the rows, or use method="bootstrap" with a smaller n=.'
        )
    scale = 1 - 1 / sizes[sizes > 1] if method == "jkn" else None
    factors: Callable[[Ints], Floats]
    if method == "bootstrap":
        factors = partial(_bootstrap, sizes, _draw(design, count, np.random.default_rng(rng)))
    elif method in ("jk1", "jkn"):
        factors = partial(_jackknife, design)
    else:
        rho = check_rho(0.5 if rho is None else rho) if method == "fay" else None
        deviations = (1 - (rho or 0)) * _halves(design, rng)
        factors = partial(_half_samples, design.stratum_of_psu, deviations)
    names: list[object] = [f"rep{number}" for number in range(1, count + 1)]
    make = partial(_weights, base, design.psu_of_row, factors, np.arange(count))
    origin = Origin(units.identity(reader, base, reader.columns_read()), names, make)
    rule = Replicates(pd.DataFrame(np.zeros((0, count))), method, rho=rho, scale=scale)
    return with_origin(rule, origin)


def _weights(
    base: Floats, psu: Ints, factors: Callable[[Ints], Floats], numbers: Ints, columns: slice
) -> Floats:
    """`factors` gives (PSUs, replicates) for the replicates with these numbers."""
    weights = factors(numbers[columns])[psu]
    weights *= base[:, None]
    return weights


def _hadamard_order(strata: int, asked: int | None) -> int:
    least = max(2 ** strata.bit_length(), 4)
    if asked is not None and (asked <= strata or asked & (asked - 1)):
        raise InputError(
            f"For {strata} strata to balance, n= must be {least} or a larger power of 2."
        )
    return asked or least


def _halves(design: SampleDesign, rng: Seed) -> Floats:
    """Each PSU's signed deviation from 1. Larger strata are dealt into two halves."""
    stratum, size = design.stratum_of_psu, design.sizes[design.stratum_of_psu]
    order = (
        np.arange(len(size)) if rng is None else np.random.default_rng(rng).permutation(len(size))
    )
    second = np.empty(len(size), bool)
    second[order] = rank_within(stratum[order], len(design.sizes)) % 2 == 1
    # With unequal halves these deviations still cancel, and give an unbiased variance.
    balance = np.sqrt((size // 2) / ((size + 1) // 2))
    return np.where(second, -1 / np.maximum(balance, 1e-300), balance)


def _half_samples(stratum: Ints, deviations: Floats, numbers: Ints) -> Floats:
    """Sylvester's Hadamard matrix has -1 where its row and column share an odd number of bits."""
    shared = (np.arange(stratum.max() + 1)[:, None] + 1) & numbers
    for shift in (16, 8, 4, 2, 1):
        shared ^= shared >> shift
    return np.asarray(1 + deviations[:, None] * (1 - 2 * (shared & 1)).astype(np.int8)[stratum])


def _jackknife(design: SampleDesign, numbers: Ints) -> Floats:
    stratum, size = design.stratum_of_psu, design.sizes[design.stratum_of_psu]
    left_out = np.flatnonzero(size > 1)[numbers]
    factors = np.where(
        stratum[:, None] == stratum[left_out], size[left_out] / (size[left_out] - 1), 1.0
    )
    factors[left_out, np.arange(len(left_out))] = 0
    return factors


def _draw(design: SampleDesign, count: int, rng: np.random.Generator) -> Ints:
    """Rao and Wu (1988): how often each PSU is among n - 1 draws from its stratum's n."""
    # One byte is enough: the counts are about Poisson with mean 1.
    draws = np.ones((len(design.stratum_of_psu), count), np.uint8)
    for start, n in zip(offsets(design.sizes), design.sizes, strict=False):
        step = max(_DRAWS_AT_ONCE // n, 1)
        for first in range(0, count if n > 1 else 0, step):
            drawn = rng.multinomial(n - 1, np.full(n, 1 / n), min(step, count - first))
            draws[start : start + n, first : first + step] = drawn.T
    return draws


def _bootstrap(size: Ints, draws: Ints, numbers: Ints) -> Floats:
    return draws[:, numbers] * divide(size, size - 1, 1.0)[:, None]
