"""Figures for each zone, straight from the fractional weights."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from pdcalib.allocation.fitting import FittedZones
from pdcalib.allocation.seed import Sources
from pdcalib.allocation.spread import CELLS_PER_BATCH
from pdcalib.arrays import Grouped, Sparse, indicator, sum_by
from pdcalib.columns.codes import Key, check_dense_size, encode_column, inverse
from pdcalib.columns.source import Column, Source
from pdcalib.errors import InputError
from pdcalib.estimation.estimands import EstimateArguments, read_variables


def estimate(
    fitted: FittedZones, sources: Sources, arguments: EstimateArguments, frame: pd.DataFrame | None
) -> pd.DataFrame:
    """The figures of `Allocation.estimate`. `frame` is the seed as it is now, if it was passed."""
    of_row = sources.units.of_row
    if frame is not None:
        of_row = of_row[sources.identity.locate(Source(frame), "seed")]
        sources = replace(sources, seed=frame)
    by = sources.ids if arguments.by is None else Source(sources.seed).listed(arguments.by)
    zone_columns: list[Hashable] = [n for n in by if _is_zone_column(n, sources)]
    seed_columns: list[Column] = [n for n in by if not _is_zone_column(n, sources)]
    if not np.isscalar(arguments.q or 0):
        raise InputError("Give one number as q=.")
    units, seed = sources.units, fitted.spread.seed
    row_base = sum_by(seed.members, sources.base[seed.members], units.size)[of_row]
    of_seed = replace(arguments, by=seed_columns, weight=row_base, census=True)
    estimands, *others = read_variables(sources.seed, of_seed)
    if others:
        raise InputError("An allocation's estimate takes one column as values=.")
    key = Key([encode_column(sources.zones[name]) for name in zone_columns], len(sources.zones))
    check_dense_size(key.size, estimands.index, "The estimates")
    shares = (seed.shares(units.size) @ indicator(of_row, units.size).T).tocsr()
    weights = _weights_by_region(fitted, Grouped(inverse(key.order)[key.codes], key.size))
    figures = estimands.statistics[0].under_sparse(weights, shares)[:, estimands.listed]
    index = estimands.index[estimands.listed]
    if zone_columns:
        levels = [key.index()[key.order].repeat(len(index)).to_frame(index=False)]
        if estimands.has_domains or estimands.has_classes:
            levels.append(index[np.tile(np.arange(len(index)), key.size)].to_frame(index=False))
        index = pd.MultiIndex.from_frame(pd.concat(levels, axis=1))
        index = index if index.nlevels > 1 else index.get_level_values(0)
    return pd.DataFrame({"estimate": figures.ravel()}, index)


def _is_zone_column(name: Column, sources: Sources) -> bool:
    """Whether `name` is a column of the zones. Raises if it could as well be the seed's."""
    if not (pd.api.types.is_hashable(name) and name in sources.zones.columns):
        return False
    if name in sources.seed.columns and name not in [*sources.match, *sources.ids]:
        raise InputError(
            f"by={name!r} is a column of both the seed and zones=. Drop it from one of them."
        )
    return True


def _weights_by_region(fitted: FittedZones, regions: Grouped) -> Iterator[Sparse]:
    """The weights (regions, types), for a run of regions at a time."""
    spread, count = fitted.spread, len(regions.counts)
    step = max(CELLS_PER_BATCH * count // max(len(fitted.weights), 1), 1)
    for start in range(0, count, step):
        run = np.arange(start, min(start + step, count))
        cells, types, zone = spread.cells_of(regions.of(run))
        region = np.arange(len(run)).repeat(regions.counts[run])[zone]
        shape = len(run), len(spread.seed.base)
        yield sparse.csr_array((fitted.weights[cells], (region, types)), shape=shape)
