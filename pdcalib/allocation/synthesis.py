"""Whole households: round each zone's types, then pick the households that stand for them."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial

import numpy as np
import pandas as pd

from pdcalib.allocation.fitting import FittedZones
from pdcalib.allocation.seed import SeedSample, Sources
from pdcalib.arrays import Floats, Grouped, Ints, Seed, offsets, ranges, rank_within, sum_by
from pdcalib.columns.codes import group
from pdcalib.columns.source import set_aside
from pdcalib.diagnosis.statuses import AreaStatus
from pdcalib.encoding.controls import area_names_beside
from pdcalib.errors import InputError, warn
from pdcalib.parallel import Workers
from pdcalib.rounding.closest import AreaUnits, Rounding, miss_costs, round_closest, split_whole

ID = "synthetic_household"
MAX_ROWS, MAX_CELLS = 30_000_000, 200_000_000
_TINY_ZONE = 5
_GOLDEN = (5**0.5 - 1) / 2


class Synthesis:
    """One draw of whole households for every zone.

    `zone` and `unit` are each synthetic household's, in the order of the zones.
    """

    def __init__(self, fitted: FittedZones, sources: Sources, workers: Workers, rng: Seed) -> None:
        rng = np.random.default_rng(rng)
        _check_weights(fitted)
        _check_size(fitted, sources)
        _warn_of_amounts_in_tiny_zones(fitted)
        self._fitted, spread = fitted, fitted.spread
        batches = spread.batches(component := spread.components([]))
        batch_workers = workers if len(batches) == 1 else Workers(progress=False)
        drawn, carried = [], np.zeros(spread.table.shape[1])
        for zones in workers.track(batches, len(batches), "Synthesizing"):
            _, types, area = spread.cells_of(zones)
            copies = _whole_copies(fitted, zones, component[zones], carried, batch_workers, rng)
            used = np.flatnonzero(copies)
            drawn.append(np.array([zones[area[used]], types[used], copies[used]], np.int32))
        zone, types, copies = (joined := np.hstack(drawn))[:, np.argsort(joined[0], kind="stable")]
        self._cells = zone, types, copies
        self.zone, self.unit = (zone.repeat(copies), _draw_units(spread.seed, types, copies, rng))

    def people(self, sources: Sources) -> pd.DataFrame:
        """A copy of the seed's rows for each synthetic household, with its zone and its new id."""
        units = sources.units
        members = Grouped(units.of_row, units.size)
        sizes = members.counts[self.unit]
        rows = sources.seed.take(members.of(self.unit))
        zones = sources.zones.take(self.zone.repeat(sizes))
        return joined_rows(rows, zones, sources.match, np.arange(len(sizes)).repeat(sizes))

    def misses(self) -> pd.DataFrame:
        """A row per total, with its `target`, `fitted` and `synthetic` values, and the `miss`."""
        table = self._fitted.controls_table
        zone, types, copies = self._cells
        synthetic = self._fitted.spread.totals(zone, types, copies.astype(float))[table.listed]
        frame = table.frame().drop(columns=["before", "status"])
        names = area_names_beside(list(frame.columns), ["fitted", "synthetic", "miss"])
        frame = frame.set_axis(names, axis=1).rename(columns={"after": "fitted"})
        return frame.assign(synthetic=synthetic, miss=synthetic - frame["target"].to_numpy())


def joined_rows(
    rows: pd.DataFrame, zones: pd.DataFrame, match: list[Hashable], ids: Ints
) -> pd.DataFrame:
    """The columns of `zones`, the new `ids` and the seed's `rows`, side by side.

    The seed's `match` columns are dropped, and any other whose name is taken is renamed.
    """
    named = [n for n in rows.index.names if n is not None and n not in rows.columns]
    levels = [pd.Series(rows.index.get_level_values(name)) for name in named]
    rows = pd.concat([*levels, rows.reset_index(drop=True)], axis=1)
    rows = set_aside(rows.drop(columns=match), [*zones, ID])
    added = zones.reset_index(drop=True).assign(**{ID: ids})
    return pd.concat([added, rows], axis=1)


def _check_weights(fitted: FittedZones) -> None:
    """Raise if a zone was skipped, or a weight is negative."""
    areas = fitted.spread.controls.areas
    if (skipped := fitted.status == AreaStatus.SKIPPED).any():
        raise InputError(
            f"{areas.name(skipped)} were skipped, and would get no households. Allocate with a "
            'remedy such as on_infeasible="relax", or leave them out of zones= and the totals.'
        )
    if fitted.weights.min(initial=0) < 0:
        raise InputError(
            "Some weights are negative, and cannot become households. Allocate with "
            "bounds=(0, None), or another distance."
        )


def _check_size(fitted: FittedZones, sources: Sources) -> None:
    """Raise if the synthetic population would have too many rows or cells."""
    spread, seed = fitted.spread, fitted.spread.seed
    members = np.bincount(sources.units.of_row)[seed.members]
    sizes, rows = np.add.reduceat(members * seed.share, seed.member_starts[:-1]), 0.0
    for zones in spread.batches(np.arange(len(spread.scale))):
        cells, types, _ = spread.cells_of(zones)
        rows += float(fitted.weights[cells] @ sizes[types])
    columns = sources.seed.shape[1] + sources.zones.shape[1] + 1
    if rows > MAX_ROWS or rows * columns > MAX_CELLS:
        raise InputError(
            f"That would be {rows:,.0f} rows of {columns:,} columns, and the most is {MAX_ROWS:,} "
            f"rows and {MAX_CELLS:,} cells. Give each region its own seed with match=, and use "
            "ddf.calib.allocate on Dask, where this limit holds for each task."
        )


def _warn_of_amounts_in_tiny_zones(fitted: FittedZones) -> None:
    """Warn if many households live in tiny zones that have a mean or an amount to meet.

    One household that must meet its zone's mean income is always a middling one.
    """
    spread = fitted.spread
    amounts = spread.table[:, miss_costs(spread.seed.counts) != 1]
    zones_of_total = np.bincount(amounts.ravel() + 1)
    has_amount = ((amounts >= 0) & (zones_of_total[amounts + 1] == 1)).any(axis=1)
    if not has_amount.any():
        return
    sizes = np.zeros(len(spread.scale))
    for zones in spread.batches(np.arange(len(sizes))):
        cells, _, area = spread.cells_of(zones)
        sizes[zones] = sum_by(area, fitted.weights[cells], len(zones))
    if (share := sizes[has_amount & (sizes < _TINY_ZONE)].sum() / (sizes.sum() or 1)) > 0.1:
        warn(
            f"{share:.0%} of the households live in zones of under {_TINY_ZONE} that have a mean "
            "or an amount among their totals. To meet it, those zones get households near the "
            "mean, so the region has too few extreme ones. Give that total by classes, or for "
            "wider areas, or use estimate for its distribution."
        )


def _whole_copies(
    fitted: FittedZones,
    zones: Ints,
    component: Ints,
    carried: Floats,
    workers: Workers,
    rng: np.random.Generator,
) -> Floats:
    """The weights of these zones' cells, rounded so that the totals stay close.

    `carried` is what the zones so far have too much of each slot, and is added to.
    """
    spread = fitted.spread
    seed, controls = spread.seed, spread.controls
    cells, types, area = spread.cells_of(zones)
    whole, chances = split_whole(fitted.weights[cells])
    kinds, kind = np.unique(seed.kind[types], return_inverse=True)
    counts = seed.counts[kinds].toarray()
    denominators = None if seed.denominators is None else seed.denominators[kinds].toarray()
    used, table = np.unique(spread.table[zones], return_inverse=True)
    table, starts = table.reshape(len(zones), -1), offsets(np.bincount(area, minlength=len(zones)))
    cost = np.ones(len(used))
    cost[table] = miss_costs(seed.counts)
    slot = np.zeros(len(used), np.intp)
    slot[table] = np.arange(table.shape[1])

    def block(zone: int) -> AreaUnits:
        units = starts[zone] + np.flatnonzero(chances[starts[zone] : starts[zone + 1]])
        slots = np.flatnonzero(used[table[zone]] >= 0)
        rows = counts[kind[units]][:, slots]
        if denominators is not None:
            rows -= denominators[kind[units]][:, slots] * controls.ratios[used[table[zone, slots]]]
        return AreaUnits(units, table[zone, slots], rows)

    shared = np.bincount(table.ravel(), minlength=len(used)) > 1
    track = partial(workers.track, label="Synthesizing")
    component = np.unique(component, return_inverse=True)[1]
    rounding = Rounding(cost, shared, slot, carried, component, counted=True, track=track)
    return whole + round_closest(chances, block, sum_by(area, chances, len(zones)), rounding, rng)


def _draw_units(seed: SeedSample, types: Ints, copies: Ints, rng: np.random.Generator) -> Ints:
    """The seed household of each copy, drawn systematically within its cell, by base weight.

    Among the zones with as many copies of a type, the start steps on by the golden ratio, so that
    small zones share its households out evenly too.
    """
    run, count = group(
        [types, copies], [len(seed.base), int(copies.max(initial=0)) + 1], len(types)
    )
    start = (rng.random(count)[run] + _GOLDEN * rank_within(run, count)) % 1
    copy_type = types.repeat(copies)
    along = (start.repeat(copies) + ranges(0 * copies, copies)) / copies.repeat(copies)
    running = np.concatenate([[0], np.cumsum(seed.share)])
    first, last = seed.member_starts[copy_type], seed.member_starts[copy_type + 1] - 1
    picked = np.searchsorted(running, running[first] + along, "right") - 1
    return np.asarray(seed.members[np.clip(picked, first, last)])
