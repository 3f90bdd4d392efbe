"""Figures for each zone, straight from the fractional weights."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd
from scipy import sparse

from pdcalib.allocation.fitting import FittedZones
from pdcalib.allocation.seed import Sources
from pdcalib.allocation.spread import CELLS_PER_BATCH
from pdcalib.arrays import Grouped, Sparse, indicator, sum_by
from pdcalib.columns.codes import Key, check_dense_size, encode_column, inverse
from pdcalib.columns.source import Column, Source
from pdcalib.errors import InputError, check_choice
from pdcalib.estimation.estimands import EstimateArguments, PlainStat, read_estimands


def estimate(
    fitted: FittedZones, sources: Sources, given: EstimateArguments, frame: pd.DataFrame | None
) -> pd.DataFrame:
    check_choice("stat", given.stat, get_args(PlainStat))
    of_row = sources.units.of_row
    if frame is not None:
        of_row = of_row[sources.identity.locate(Source(frame), "seed")]
        sources = replace(sources, seed=frame)
    by = sources.ids if given.by is None else Source(sources.seed).listed(given.by)
    wider: list[Hashable] = [n for n in by if _is_of_zones(n, sources)]
    own: list[Column] = [n for n in by if not _is_of_zones(n, sources)]
    if not np.isscalar(given.q or 0):
        raise InputError("Give one number as q=.")
    units, seed = sources.units, fitted.spread.seed
    drawn = sum_by(seed.members, sources.base[seed.members], units.size)[of_row]
    estimands = read_estimands(sources.seed, replace(given, by=own, weight=drawn, census=True))
    key = Key([encode_column(sources.zones[name]) for name in wider], len(sources.zones))
    check_dense_size(key.size, estimands.index, "The estimates")
    shares = (seed.shares(units.size) @ indicator(of_row, units.size).T).tocsr()
    weights = _by_region(fitted, Grouped(inverse(key.order)[key.codes], key.size))
    figures = estimands.statistics[0].under_sparse(weights, shares)[:, estimands.listed]
    index = estimands.index[estimands.listed]
    if wider:
        levels = [key.index()[key.order].repeat(len(index)).to_frame(index=False)]
        if estimands.has_domains or estimands.has_classes:
            levels.append(index[np.tile(np.arange(len(index)), key.size)].to_frame(index=False))
        labels = pd.concat(levels, axis=1)
        index = pd.MultiIndex.from_frame(labels)
        index = index if index.nlevels > 1 else index.get_level_values(0)
    return pd.DataFrame({"estimate": figures.ravel()}, index)


def _is_of_zones(name: Column, sources: Sources) -> bool:
    if not (pd.api.types.is_hashable(name) and name in sources.zones.columns):
        return False
    if name in sources.seed.columns and name not in [*sources.match, *sources.ids]:
        raise InputError(
            f"by={name!r} is a column of both the seed and zones=. Drop it from one of them."
        )
    return True


def _by_region(fitted: FittedZones, regions: Grouped) -> Iterator[Sparse]:
    """The weights (regions, types), for a run of regions at a time."""
    spread, count = fitted.spread, len(regions.counts)
    step = max(CELLS_PER_BATCH * count // max(len(fitted.weights), 1), 1)
    for start in range(0, count, step):
        own = np.arange(start, min(start + step, count))
        cells, types, zone = spread.cells_of(regions.of(own))
        region = np.arange(len(own)).repeat(regions.counts[own])[zone]
        shape = len(own), len(spread.seed.base)
        yield sparse.csr_array((fitted.weights[cells], (region, types)), shape=shape)
