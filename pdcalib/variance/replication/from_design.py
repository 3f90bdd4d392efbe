"""Making replicate weights from the design of a sample."""

from __future__ import annotations

import secrets
from dataclasses import replace
from functools import partial
from numbers import Integral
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
from pdcalib.design.stages import Clusters, Sample, Stage
from pdcalib.errors import InputError, check_unused, plural, warn
from pdcalib.variance.caveats import NO_CAVEAT, nonresponse_caveat
from pdcalib.variance.replication.factors import (
    FactorMaker,
    bootstrap,
    grouped_jackknife,
    half_samples,
    has_hadamard,
    jackknife,
    successive_differences,
)
from pdcalib.variance.replication.replicates import Provenance, Replicates, with_provenance
from pdcalib.variance.sample_arguments import SampleArguments

MadeMethod = Literal["brr", "fay", "jk1", "jk2", "jkn", "bootstrap", "sdr"]
MAX_REPLICATES = 65_536
_USUAL_COUNTS = {"bootstrap": 200, "sdr": 80}
_MOST_SDR = 4096
_OF_HALVES = ("brr", "fay", "jk2")
_SEED_BITS = 32
UNKNOWN_SEED = "not known, as rng= was a generator"


def _check_options(
    method: MadeMethod, arguments: SampleArguments, n: int | None, rho: float | None, rng: Seed
) -> None:
    reason = f'with method="{method}"'
    if method != "fay":
        check_unused(reason, rho=rho)
    design, grouped = arguments.as_design(), method == "jk1" and n is not None
    if method in ("jk2", "jkn"):
        check_unused(f'{reason}; to delete groups, use "jk1"', n=n)
    if method in ("jkn", "sdr"):
        check_unused(reason, rng=rng)
    if method == "jk1" and not grouped:
        check_unused(f"{reason}, unless n= makes groups", rng=rng)
        check_unused(f'{reason}; use "jkn"', strata=design.strata)
    if method in (*_OF_HALVES, "sdr") or grouped:
        check_unused(f'{reason}; use "bootstrap"', poisson=design.poisson)
    if method in _OF_HALVES and design.strata is None:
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
    count = _count_replicates(method, stages, n)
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
    if method == "bootstrap" and rng is None:
        # A seed that is drawn here can be reported, so that the run can be repeated.
        rng = secrets.randbits(_SEED_BITS)
    resampled = Sample(stages, stated)
    clusters, first = resampled.clusters, stages[0]
    blank = pd.DataFrame(np.zeros((0, count)))
    rule = Replicates(blank, method, rho=rho, scale=1 if method == "jkn" else None)
    if method == "bootstrap":
        factors, inflation = bootstrap(stages, count, np.random.default_rng(rng))
    elif method == "sdr":
        place = first_of(first.psu_of_row + 1, first.n_psus + 1)[1:]
        factors, inflation = successive_differences(first, place, count)
    elif method in _OF_HALVES:
        factors, inflation, second = half_samples(first, rho or 0.0, rng, balanced=method != "jk2")
        # However many PSUs a stratum has, its two halves give one degree of freedom.
        half = np.where(clusters.psu < 0, -1, 2 * clusters.stratum + second[clusters.psu])
        clusters = Clusters(half, clusters.stratum)
    elif n is not None:
        factors, inflation = grouped_jackknife(first, count, rng)
    else:
        (factors, scale), inflation = jackknife(first), 1.0
        rule.scale = float(scale[0]) if method == "jk1" and not np.ptp(scale) else scale
    rule.scale = rule.scale * inflation
    names: list[object] = [f"rep{number}" for number in range(1, count + 1)]
    make = partial(_replicate_weights, base, stages[-1].psu_of_row, factors, np.arange(count))
    inputs = reader.columns_read()
    if inputs is not None and not units.ids and stages_of(design)[len(stages) - 1].psu is None:
        inputs.append(Input.ROW)
    identity = units.identity(reader, base, inputs)
    everyone = np.where(base != 0, 0, -1)
    most = float(count - (method != "jk2"))
    rule.df = min(float(clusters.dof(everyone, 1)[0]), most) or None
    inclusion = resampled.inclusion if resampled.is_finite else None
    caveats = NO_CAVEAT if inclusion is None else nonresponse_caveat(sample.inclusion, base)
    provenance = Provenance(identity, names, make, clusters, stated, inclusion, caveats)
    return with_provenance(rule, replace(provenance, seed=_say_seed(rng)))


def _count_replicates(method: MadeMethod, stages: list[Stage], n: int | None) -> int:
    """How many replicates the method makes of these stages, if `n` were asked for."""
    first = stages[0]
    varying = first.stratum_of_psu[first.fpc > 0]
    if not stages[-1].fpc.any() or (method in ("jk1", "jkn") and len(varying) < 2):
        raise InputError(
            "Every stratum has a single PSU or is certain, so there is nothing to resample. "
            "Without replicates, a fit still has the error of its nonresponse."
        )
    if method in _USUAL_COUNTS:
        return n or _USUAL_COUNTS[method]
    if method in ("brr", "fay"):
        return _hadamard_order(len(first.sizes), n)
    if method == "jk2":
        if (pairs := len(np.unique(varying))) < 2:
            raise InputError('method="jk2" needs two or more strata that vary. Use "jkn".')
        return pairs
    if n is not None and n > len(varying):
        raise InputError(
            f"n={n} groups cannot be made of {plural(len(varying), 'PSU')}. Ask for fewer, or use "
            '"jkn", which deletes one PSU at a time.'
        )
    return n or len(varying)


def _say_seed(rng: Seed) -> str:
    """The seed as a report gives it, which is empty if there is none."""
    if rng is None:
        return ""
    is_written = isinstance(rng, Integral | list | tuple | range | np.ndarray)
    return str(np.asarray(rng).tolist()) if is_written else UNKNOWN_SEED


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
