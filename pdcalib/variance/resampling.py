"""Making replicate weights from the design of a sample."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy.linalg import hadamard

from pdcalib.arrays import MAX_DENSE_CELLS, Floats, Seed, rank_within
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column, Columns
from pdcalib.columns.units import Units
from pdcalib.errors import InputError, check_choice, check_count, check_unused
from pdcalib.variance.replicates import Replicates, check_rho
from pdcalib.variance.sample_design import SampleDesign, SinglePsu, read_design

MadeMethod = Literal["brr", "fay", "jk1", "jkn", "bootstrap"]
_BOOTSTRAP_REPLICATES = 200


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
    reader = Reader(frame)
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
    if count * len(frame) > MAX_DENSE_CELLS:
        raise InputError(
            f"{count:,} replicates of {len(frame):,} rows would not fit in memory. Give psu= and "
            'strata= that group the rows, or use method="bootstrap" with a smaller n=.'
        )
    scale = None
    if method == "bootstrap":
        factors = _bootstrap(design, count, np.random.default_rng(rng))
    elif method in ("jk1", "jkn"):
        factors, scale = _jackknife(design), (1 - 1 / sizes[sizes > 1] if method == "jkn" else None)
    else:
        rho = check_rho(0.5 if rho is None else rho) if method == "fay" else None
        factors = 1 + (1 - (rho or 0)) * _half_samples(design, count, rng)
    names = [f"rep{number}" for number in range(1, count + 1)]
    weights = pd.DataFrame(
        base[:, None] * factors[design.psu_of_row], frame.index, names, copy=False
    )
    return Replicates(weights, method, rho=rho, scale=scale)


def _hadamard_order(strata: int, asked: int | None) -> int:
    least = max(2 ** strata.bit_length(), 4)
    if asked is not None and (asked <= strata or asked & (asked - 1)):
        raise InputError(
            f"For {strata} strata to balance, n= must be {least} or a larger power of 2."
        )
    return asked or least


def _half_samples(design: SampleDesign, count: int, rng: Seed) -> Floats:
    """Signed deviations from 1, (PSUs, replicates). Larger strata are dealt into two halves."""
    stratum, size = design.stratum_of_psu, design.sizes[design.stratum_of_psu]
    order = (
        np.arange(len(size)) if rng is None else np.random.default_rng(rng).permutation(len(size))
    )
    second = np.empty(len(size), bool)
    second[order] = rank_within(stratum[order], len(design.sizes)) % 2 == 1
    # With unequal halves these deviations still cancel, and give an unbiased variance.
    balance = np.sqrt((size // 2) / ((size + 1) // 2))
    deviation = np.where(second, -1 / np.maximum(balance, 1e-300), balance)
    return np.asarray(deviation[:, None] * hadamard(count, np.int8)[1 + stratum])


def _jackknife(design: SampleDesign) -> Floats:
    stratum, size = design.stratum_of_psu, design.sizes[design.stratum_of_psu]
    left_out = np.flatnonzero(size > 1)
    factors = np.where(
        stratum[:, None] == stratum[left_out], size[left_out] / (size[left_out] - 1), 1.0
    )
    factors[left_out, np.arange(len(left_out))] = 0
    return factors


def _bootstrap(design: SampleDesign, count: int, rng: np.random.Generator) -> Floats:
    """Rao and Wu (1988): n - 1 draws with replacement from each stratum's n PSUs."""
    blocks = [
        rng.multinomial(n - 1, np.full(n, 1 / n), count).T * (n / (n - 1))
        if n > 1
        else np.ones((1, count))
        for n in design.sizes
    ]
    return np.vstack(blocks)
