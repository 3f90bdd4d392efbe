"""The seed laid over the zones, as problems of a bounded size. A cell is a type in a zone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from pdcalib.allocation.seed import SeedBuilder, SeedSample
from pdcalib.allocation.zones import Zones
from pdcalib.arrays import (
    Bools,
    Floats,
    Grouped,
    Ints,
    Sparse,
    any_by,
    connected_components,
    divide,
    first_of,
    offsets,
    pick,
    ranges,
    sum_by,
    sum_inside,
    with_entries,
)
from pdcalib.columns.units import Units
from pdcalib.diagnosis.sentences import say_bounds
from pdcalib.encoding.binding import BoundMargin
from pdcalib.encoding.controls import Controls
from pdcalib.encoding.encoded import EncodedProblem
from pdcalib.encoding.incidence import IncidenceMatrix
from pdcalib.encoding.shares import sets_level
from pdcalib.errors import InputError, some
from pdcalib.fitting.options import Options
from pdcalib.solver.merging import distinct_rows
from pdcalib.solver.shared_rows import Rows, SharedRows

CELLS_PER_BATCH = 600_000
MAX_CELLS, MAX_LINKED_CELLS, MAX_ZONE_TOTALS = 250_000_000, 10_000_000, 20_000_000
# Past this many grid points per cell, zones have so few rows in common that sharing costs more.
_THINNEST_GRID = 8
# Where the totals give no household at all, base weights of 0 would rule out any repair.
_NEXT_TO_NONE = 0.5


@dataclass(frozen=True)
class _ZoneCells(Units):
    """Cells as the units of a problem, which messages call by the noun of the seed's units."""

    unit_noun: str = ""

    @property
    def noun(self) -> str:
        return self.unit_noun

    @property
    def why_none(self) -> str:
        return "a count of 0 leaves it empty"


@dataclass(frozen=True)
class Batch:
    """Zones that share no total with the others, and where their pieces stand in the whole."""

    encoded: EncodedProblem
    options: Options
    zones: Ints
    cells: Ints
    controls: Ints


@dataclass(frozen=True)
class Spread:
    """The seed in every zone, from which the problem of any batch of zones is built.

    Attributes
    ----------
    table : (zones, slots), the control that each class counts towards in each zone, or -1
    scale : (zones,), what the base weights are multiplied by. An empty zone has 0, and no cells.
    """

    seed: SeedSample
    controls: Controls
    table: Ints
    scale: Floats
    noun: str

    @classmethod
    def of(cls, builder: SeedBuilder, seed: SeedSample) -> Spread:
        zones, margins = builder.zones, list(zip(builder.zoned, builder.slots, strict=True))
        controls = Controls(builder.zoned, zones.each())
        _check_size(np.diff(seed.type_starts)[seed.region], sum(m.size for m in builder.slots))
        by_margin = []
        for (margin, slots), start in zip(margins, controls.starts, strict=False):
            entry = _entries(margin, slots, zones)
            by_margin.append(np.where(entry < 0, entry, entry + np.int32(start)))
        table = np.hstack(by_margin)
        ends = offsets(np.array([slots.size for slots in builder.slots]))
        spans = list(map(slice, ends, ends[1:]))
        scale = zone_scales(seed, controls, table, spans)
        present = (seed.by_region(seed.base) @ abs(seed.counts)).toarray() > 0
        for (margin, slots), span in zip(margins, spans, strict=True):
            lacking = (table[:, span] < 0) & present[seed.region, span] & (scale > 0)[:, None]
            if lacking.any() and not margin.partial:
                builder.reader.faults.add(_say_lacking(margin, slots, lacking))
        builder.reader.check()
        return cls(seed, controls, table, scale, builder.units.noun)

    @cached_property
    def cell_starts(self) -> Ints:
        """The first cell of each zone, and then the number of cells, (zones + 1,)."""
        return offsets(np.diff(self.seed.type_starts)[self.seed.region] * (self.scale > 0))

    def cells_of(self, zones: Ints) -> tuple[Ints, Ints, Ints]:
        """The cells of these zones, each cell's type, and its zone's position in `zones`."""
        counts = self.cell_starts[zones + 1] - self.cell_starts[zones]
        types = ranges(self.seed.type_starts[self.seed.region[zones]], counts)
        return ranges(self.cell_starts[zones], counts), types, np.arange(len(zones)).repeat(counts)

    def totals(self, zone: Ints, types: Ints, weights: Floats) -> Floats:
        """The totals, (controls,), that these weights of types in zones give; a mean as a mean."""
        seed, controls = self.seed, self.controls
        shape = len(self.scale), seed.counts.shape[0]
        by_kind = sparse.csr_array((weights, (zone, seed.kind[types])), shape=shape)

        def summed(rows: Sparse) -> Floats:
            sums = (by_kind @ rows).tocoo()
            return sum_inside(self.table[sums.row, sums.col], sums.data, len(controls.values))

        totals = summed(seed.counts)
        if seed.denominators is None:
            return totals
        return np.where(controls.is_mean, divide(totals, summed(seed.denominators)), totals)

    def components(self, regions: list[Ints]) -> Ints:
        """Each zone's component: the zones that shared totals or these `regions` tie together."""
        divisions = {m.regions.scope: m.regions.of_area for m in self.controls.margins}
        return linked_areas([*divisions.values(), *regions], len(self.scale))

    def check_linked(self, component: Ints) -> None:
        """Raise if a component has too many cells to be solved at once."""
        cells = sum_by(component, np.diff(self.cell_starts), len(component))
        if cells.max() > MAX_LINKED_CELLS:
            zones = np.count_nonzero(component == cells.argmax())
            raise InputError(
                f"Shared totals or Pool tie {zones:,} zones together, with {cells.max():,.0f} "
                f"weights, and the most is {MAX_LINKED_CELLS:,}. Leave out the widest totals, or "
                "use fewer classes, so that more households are alike."
            )

    def batches(self, component: Ints) -> list[Ints]:
        """The zones of each batch: whole components, those of one seed region side by side."""
        count = int(component.max()) + 1
        order = np.argsort(self.seed.region[first_of(component, count)], kind="stable")
        sizes = sum_by(component, np.diff(self.cell_starts) + self.table.shape[1], count)[order]
        cuts = np.flatnonzero(np.diff((np.cumsum(sizes) - sizes) // CELLS_PER_BATCH)) + 1
        grouped = Grouped(component, count)
        return [np.sort(grouped.of(batch_components)) for batch_components in np.split(order, cuts)]

    @cached_property
    def _region_entries(self) -> list[Grouped]:
        return [Grouped(margin.region, margin.regions.size) for margin in self.controls.margins]

    @cached_property
    def _part_of_sample(self) -> Floats:
        """The part of the seed that each zone holds, the seed being one sample of them all."""
        region = self.seed.region
        return divide(self.scale, sum_by(region, self.scale, len(region))[region], 0.0)

    def batch(self, zones: Ints, options: Options) -> Batch:
        """The problem of these zones, which must be whole components, in rising order."""
        seed, (controls, positions) = self.seed, self._controls_of(zones)
        cells, types, area = self.cells_of(zones)
        table = self.table[zones]
        table = np.where(table < 0, -1, np.searchsorted(positions, table))
        rows = seed.kind[types], area, table, len(positions)
        counts, denominators = _cell_rows(seed.counts, *rows), None
        if seed.denominators is not None:
            # A ratio's entries depend on its target, so the zones' rows differ after all.
            counts, denominators = counts.tocsr(), _cell_rows(seed.denominators, *rows).tocsr()
        soft, options = controls.se.any(), replace(options, bounds=seed.bounds.of(types))
        encoded = EncodedProblem.build(
            units=_ZoneCells(pd.RangeIndex(len(cells)), unit_noun=self.noun),
            base=seed.base[types] * self.scale[zones][area],
            scale=pick(seed.scale, types),
            cell_of_unit=None,
            cell_sample=None,
            cell_area=area,
            controls=controls,
            incidence=IncidenceMatrix(counts, denominators, []),
            bounds=options.solver_bounds,
            notes=[],
            sampled=seed.sizes[types] * self._part_of_sample[zones][area] if soft else None,
            members=seed.sizes[types] if options.policy.repairs else None,
        )
        if (crossed := np.greater(*options.bounds.factor_range(encoded.base))).any():
            raise InputError(
                f"Some {self.noun}s have no weight within {say_bounds(options.bounds)} in "
                f"{controls.areas.name(any_by(area, crossed, len(zones)))}. bounds= is relative "
                "to the base weights as scaled to the zone."
            )
        return Batch(encoded, options, zones, cells, positions)

    def _controls_of(self, zones: Ints) -> tuple[Controls, Ints]:
        """The controls of these zones alone, and their positions among all controls."""
        whole = self.controls.areas
        areas = replace(whole, codes=[c[zones] for c in whole.codes], of_area=np.arange(len(zones)))
        margins, positions = [], []
        spans = self.controls.spans()
        for (margin, span), grouped in zip(spans, self._region_entries, strict=True):
            used, of_area = np.unique(margin.regions.of_area[zones], return_inverse=True)
            kept = margin.take(entries := np.sort(grouped.of(used)))
            codes = [column[used] for column in margin.regions.codes]
            regions = replace(margin.regions, codes=codes, of_area=of_area)
            region = np.searchsorted(used, kept.region)
            margins.append(replace(kept, regions=regions, region=region))
            positions.append(span.start + entries)
        return Controls(margins, areas), np.concatenate(positions)


def _check_size(types: Ints, slots: int) -> None:
    """Raise if there are too many weights or totals. `types` is each zone's number of types."""
    zones, cells = len(types), int(types.sum())
    if cells > MAX_CELLS or zones * slots > MAX_ZONE_TOTALS:
        raise InputError(
            f"{zones:,} zones with up to {types.max():,} kinds of household make {cells:,} weights "
            f"and {zones * slots:,} totals, and the most is {MAX_CELLS:,} and {MAX_ZONE_TOTALS:,}. "
            "Give each region its own seed with match=, and use ddf.calib.allocate on Dask, which "
            "fits the regions apart. Or allocate fewer zones at a time."
        )


def linked_areas(divisions: list[Ints], count: int) -> Ints:
    """Each area's component. Areas are linked if they lie in one region of any of `divisions`."""
    areas = np.arange(count)
    firsts = [first_of(region, int(region.max(initial=0)) + 1)[region] for region in divisions]
    return connected_components(np.tile(areas, len(firsts)), np.concatenate(firsts), count)


def _cell_rows(seed: Sparse, kind: Ints, area: Ints, table: Ints, n_controls: int) -> Rows:
    """The (cells, controls) matrix, which stores each kind's row only once where that pays."""
    used, kind = np.unique(kind, return_inverse=True)
    seed = seed[used]
    # The same column often serves a zone's total and a tract's.
    column = distinct_rows(seed.T.tocsr()) if len(used) else np.arange(seed.shape[1])
    seed = seed[:, first_of(column, int(column.max()) + 1)]
    rows = SharedRows(seed, kind.astype(np.int32), area, column, table, n_controls)
    return rows if 0 < len(used) * len(table) <= _THINNEST_GRID * len(kind) else rows.tocsr()


def _entries(margin: BoundMargin, slots: BoundMargin, zones: Zones) -> Ints:
    """The margin's entry for each slot in each zone, or -1, (zones, slots)."""
    zone = np.arange(zones.size).repeat(slots.size)
    slot_classes = dict(zip(slots.variables, slots.classes, strict=True))
    classes = [
        np.tile(slot_classes[name], zones.size) if name in slot_classes else zones.codes(name)[zone]
        for name in margin.variables
    ]
    return margin.find(classes, zone).reshape(zones.size, slots.size)


def _say_lacking(margin: BoundMargin, slots: BoundMargin, lacking: np.ndarray) -> str:
    regions, (zone, slot) = margin.regions, np.nonzero(lacking)
    pairs = np.unique(np.column_stack([regions.of_area[zone], slot]), axis=0)
    cases = (", ".join(filter(None, [regions.describe(r), slots.level(s)])) for r, s in pairs)
    return (
        f"The margin {margin.name} has no total for {some(map('({})'.format, cases), len(pairs))}. "
        "Every zone can hold every class of its seed, so give 0 for those that it lacks"
        + ("." if margin.kind == "share" else ". If they are unknown, pass partial=True.")
    )


def zone_scales(seed: SeedSample, controls: Controls, table: Ints, slots: list[slice]) -> Floats:
    """What each zone multiplies the base weights by to come near its totals; 0 if it is empty.

    Zones share their seed equally, until totals say more. Later evidence overrides earlier. `table`
    is (zones, slots) of controls, and `slots` are those of each margin.
    """
    base = seed.by_region(seed.base)
    sums = (base @ seed.counts).toarray()
    holders = (base @ with_entries(seed.counts, np.ones(seed.counts.nnz))).sum(axis=0)
    # An amount is read as the number of households that it takes to make it up.
    typical = divide(sums.sum(axis=0), holders, 0.0)
    typical[any_by(seed.counts.indices, seed.counts.data < 0, len(typical))] = 0
    scale = 1 / np.bincount(seed.region)[seed.region]
    for positions in _evidence(controls.margins):
        first = controls.margins[positions[0]]
        region = np.arange(len(scale)) if first.of_areas else first.regions.of_area
        wanted, current = np.zeros((2, int(region.max()) + 1))
        for position in positions:
            margin, control = controls.margins[position], table[:, slots[position]]
            worth: Floats = np.ones(control.shape[1])
            if not _is_count(margin):
                worth = divide(worth, typical[slots[position]], 0.0)
            worth = worth * (control >= 0)
            before = scale * (sums[seed.region, slots[position]] * worth).sum(axis=1)
            level = 1.0 if margin.basis == "fixed" else before.sum()
            asked = level * (controls.values[control] * worth).sum(axis=1)
            current += sum_by(region, before, len(current))
            wanted += sum_by(region, asked, len(current)) / np.bincount(region)
        scale = scale * divide(np.where(wanted > 0, wanted, _NEXT_TO_NONE), current, 1.0)[region]
    return np.where(_empty_zones(controls, seed.bounds.are_set), 0.0, scale)


def _is_count(margin: BoundMargin) -> bool:
    """Whether the margin fixes how many persons or households there are, or each zone's share."""
    return margin.of_areas or (sets_level(margin) and margin.basis == "fixed")


def _evidence(margins: list[BoundMargin]) -> Iterator[list[int]]:
    """The positions of the margins that set the zones' scales, in groups, the weakest first.

    Amounts and partial counts come level by level; then one complete count after another.
    """
    levels: dict[tuple[int, str], list[int]] = {}
    for position, margin in enumerate(margins):
        if margin.basis == "fixed" and not _is_count(margin):
            levels.setdefault((margin.regions.size, margin.regions.scope), []).append(position)
    yield from (levels[level] for level in sorted(levels))

    def precedence(position: int) -> tuple[float, bool, float, int]:
        margin = margins[position]
        fineness = margin.size if margin.of_areas else margin.regions.size
        return fineness, margin.counts != "persons", margin.priority or 0, -position

    counts = [position for position, margin in enumerate(margins) if _is_count(margin)]
    yield from ([position] for position in sorted(counts, key=precedence))


def _empty_zones(controls: Controls, bounded: bool) -> Bools:
    """Whether each zone has an exact count of 0, and no total of its own that says otherwise.

    Under bounds the count decides alone, since base weights above 0 might not let it hold.
    """
    counted_out, claimed = np.zeros((2, controls.areas.size), bool)
    # Dwellings may be vacant, so persons decide only where households are not counted.
    by_households = any(_is_count(m) and m.households for m in controls.margins)
    for margin in controls.margins:
        regions = margin.regions
        if margin.basis == "fixed" and not margin.of_areas:
            nonzero = any_by(margin.region, margin.values != 0, regions.size)[regions.of_area]
            listed = np.bincount(margin.region, minlength=regions.size)[regions.of_area] > 0
            claimed |= nonzero & regions.are_areas
            if _is_count(margin) and margin.se is None and margin.households == by_households:
                counted_out |= listed & ~nonzero
    return np.asarray(counted_out & (bounded | ~claimed))
