"""Making replicate weights from the design of a sample."""

from __future__ import annotations

from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from pdcalib.arrays import MAX_DENSE_CELLS, Floats, Ints, Seed, first_of
from pdcalib.columns.identity import Input
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import snapshot
from pdcalib.columns.units import Units
from pdcalib.design.from_frame import read_sample, warn_if_other_population
from pdcalib.design.sample_design import stages_of
from pdcalib.design.stages import Clusters, Sample
from pdcalib.errors import InputError, check_unused, warn
from pdcalib.variance.caveats import NO_CAVEAT, nonresponse_caveat
from pdcalib.variance.replication.factors import (
    FactorMaker,
    bootstrap,
    half_samples,
    has_hadamard,
    jackknife,
    successive_differences,
)
from pdcalib.variance.replication.replicates import Provenance, Replicates, with_provenance
from pdcalib.variance.sample_arguments import SampleArguments

MadeMethod = Literal["brr", "fay", "jk1", "jkn", "bootstrap", "sdr"]
MAX_REPLICATES = 65_536
_USUAL_COUNTS = {"bootstrap": 200, "sdr": 80}
_MOST_SDR = 4096


def _check_options(
    method: MadeMethod, arguments: SampleArguments, n: int | None, rho: float | None, rng: Seed
) -> None:
    reason = f'with method="{method}"'
    if method != "fay":
        check_unused(reason, rho=rho)
    if method in ("jk1", "jkn"):
        check_unused(reason, n=n, rng=rng)
    design = arguments.as_design()
    if method == "jk1":
        check_unused(f'{reason}; use "jkn"', strata=design.strata)
    if method == "sdr":
        check_unused(reason, rng=rng)
    if method in ("brr", "fay", "sdr"):
        check_unused(f'{reason}; use "bootstrap"', poisson=design.poisson)
    if method in ("brr", "fay") and design.strata is None:
        raise InputError(f'method="{method}" needs strata=.')
    if method == "sdr" and n and not (n <= _MOST_SDR and has_hadamard(n)):
        nearest = min(filter(has_hadamard, range(4, _MOST_SDR + 1)), key=lambda m: abs(m - n))
        raise InputError(
            f'method="sdr" needs a Hadamard matrix of order n=, and has none for {n}. '
            f"The largest is {_MOST_SDR:,}, and the nearest that works is {nearest}."
        )


def make_replicates(
    frame: pd.DataFrame,
    arguments: SampleArguments,
    method: MadeMethod,
    *,
    n: int | None = None,
    rho: float | None = None,
    rng: Seed = None,
) -> Replicates:
    _check_options(method, arguments, n, rho, rng)
    design, stated = arguments.as_design(), arguments.design is not None
    reader = Reader(snapshot(frame))
    units = Units.read(reader, arguments.household)
    base = units.to_rows(units.base_weights(reader, arguments.effective_weight(reader)))
    sample = read_sample(reader, units, base != 0, design, stated=stated)
    warn_if_other_population(sample, design, units, base)
    stages = sample.stages if method == "bootstrap" else sample.stages[:1]
    while len(stages) > 1 and not stages[-1].fpc.any():
        stages = stages[:-1]
    first = stages[0]
    varying = int(np.count_nonzero(first.fpc))
    if not stages[-1].fpc.any() or (method in ("jk1", "jkn") and varying < 2):
        raise InputError(
            "Every stratum has a single PSU or is certain, so there is nothing to resample. "
            "Without replicates, a fit still has the error of its nonresponse."
        )
    if method in _USUAL_COUNTS:
        count = n or _USUAL_COUNTS[method]
    else:
        count = varying if method in ("jk1", "jkn") else _hadamard_order(len(first.sizes), n)
    if count * len(frame) > MAX_DENSE_CELLS or count > MAX_REPLICATES:
        raise InputError(
            f"{count:,} replicates of {len(frame):,} rows would not fit in memory. The most is "
            f"{MAX_REPLICATES:,} replicates and {MAX_DENSE_CELLS:,} weights. Give psu= and strata= "
            'that group the rows, or use method="bootstrap" with a smaller n=.'
        )
    if any(stage.fpc.any() for stage in sample.stages[len(stages) :]):
        warn(
            f'method="{method}" resamples the first stage only. With a finite population that '
            'leaves out some variance. method="bootstrap" covers every stage.'
        )
    if method == "fay" and rho is None:
        rho = 0.5
    resampled = Sample(stages, stated)
    clusters = resampled.clusters
    blank = pd.DataFrame(np.zeros((0, count)))
    rule = Replicates(blank, method, rho=rho, scale=1 if method == "jkn" else None)
    if method == "bootstrap":
        factors, inflation = bootstrap(stages, count, np.random.default_rng(rng))
        rule.scale = rule.scale * inflation
    elif method == "sdr":
        place = first_of(first.psu_of_row + 1, first.n_psus + 1)[1:]
        factors, inflation = successive_differences(first, place, count)
        rule.scale = rule.scale * inflation
    elif method in ("jk1", "jkn"):
        factors, scale = jackknife(first)
        rule.scale = float(scale[0]) if method == "jk1" and not np.ptp(scale) else scale
    else:
        factors, inflation, second = half_samples(first, rho or 0.0, rng)
        # However many PSUs a stratum has, its two halves give one degree of freedom.
        half = np.where(clusters.psu < 0, -1, 2 * clusters.stratum + second[clusters.psu])
        clusters = Clusters(half, clusters.stratum)
        rule.scale = rule.scale * inflation
    names: list[object] = [f"rep{number}" for number in range(1, count + 1)]
    make = partial(_replicate_weights, base, stages[-1].psu_of_row, factors, np.arange(count))
    inputs = reader.columns_read()
    if inputs is not None and not units.ids and stages_of(design)[len(stages) - 1].psu is None:
        inputs.append(Input.ROW)
    identity = units.identity(reader, base, inputs)
    everyone = np.where(base != 0, 0, -1)
    rule.df = min(float(clusters.dof(everyone, 1)[0]), count - 1.0) or None
    inclusion = resampled.inclusion if resampled.is_finite else None
    caveats = NO_CAVEAT if inclusion is None else nonresponse_caveat(sample.inclusion, base)
    provenance = Provenance(identity, names, make, clusters, stated, inclusion, caveats)
    return with_provenance(rule, provenance)


def _replicate_weights(
    base: Floats, psu: Ints, factors: FactorMaker, numbers: Ints, columns: slice
) -> Floats:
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
