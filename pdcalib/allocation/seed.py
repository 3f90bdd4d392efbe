"""The seed, read once: what each household brings to a zone, whichever zone that is."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from pdcalib.allocation.zones import SeedReader, Zones
from pdcalib.arrays import Floats, Ints, Sparse, first_of, offsets, order_by, pick, sum_by
from pdcalib.columns.areas import Areas
from pdcalib.columns.codes import group
from pdcalib.columns.identity import RowIdentity
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.units import Units
from pdcalib.encoding.binding import BoundMargin
from pdcalib.encoding.bounds import Bounds
from pdcalib.encoding.builder import Inputs, ProblemBuilder
from pdcalib.errors import InputError
from pdcalib.margins.stated import StatedMargin
from pdcalib.solver.merging import distinct_rows


@dataclass(frozen=True)
class Sources:
    """Both are snapshots. `zones` is in the order that zones are numbered in, with a plain index.

    Attributes
    ----------
    base : (units,), of the seed
    notes : on labels that were matched loosely
    """

    seed: pd.DataFrame
    units: Units
    base: Floats
    identity: RowIdentity
    zones: pd.DataFrame
    ids: list[Hashable]
    match: list[Hashable]
    notes: list[str]

    @classmethod
    def of(cls, builder: SeedBuilder, reader: SeedReader) -> Sources:
        zones = builder.zones
        frame = flat_zones(zones.frame.take(zones.rows))
        notes = list(dict.fromkeys(reader.notes))
        units = builder.units
        # Rows of one household are alike, and any others may differ in some zone.
        identity = units.identity(reader, 1.0 * units.of_row, None)
        return cls(
            reader.frame, units, builder.base, identity, frame, zones.names, reader.match, notes
        )


def flat_zones(zones: pd.DataFrame) -> pd.DataFrame:
    return zones.drop(columns=zones.index.names, errors="ignore").reset_index()


class SeedBuilder(ProblemBuilder):
    """Ties the margins to the zones, and encodes the seed as one area with a total per class.

    Attributes
    ----------
    zoned : the margins on the zones
    slots : the same, with an entry for each class of the seed's own columns
    """

    def __init__(self, reader: SeedReader, zones: Zones, inputs: Inputs) -> None:
        self.zones = zones
        self.zoned: list[BoundMargin] = []
        super().__init__(reader, replace(inputs, hint_shares=False))
        self.slots = self._margins

    def _bind(
        self, stated_margins: list[StatedMargin], areas: Areas
    ) -> tuple[list[StatedMargin], list[BoundMargin]]:
        known = []
        for stated in stated_margins:
            with self.reader.faults.collecting():
                known.append(self._in_known_zones(stated))
        kept, self.zoned = super()._bind(known, self.zones)
        return list(map(self._of_seed, kept)), [self._slots(m, areas) for m in self.zoned]

    def _in_known_zones(self, stated: StatedMargin) -> StatedMargin:
        table, zones = stated.table, self.zones
        if stated.kind == "agree":
            raise InputError("Agree cannot be used in allocate.")
        if stated.missing == "free":
            raise InputError('missing="free" cannot be used in allocate. Use "keep".')
        if not set(zones.names) <= set(table.codes):
            if stated.kind == "share" and all(map(zones.is_regional, table.codes)):
                raise InputError(
                    f"Shares apply within each zone, so those of {quoted(list(table.codes))} "
                    "cannot be used. Give the regions' counts."
                )
            return stated
        outside = (zone := zones.find(table.codes)) < 0
        if len(asking := np.flatnonzero(outside & (table.values != 0))):
            raise InputError(
                f"The totals list {table.describe(self.reader, asking)}, but zones= has no such "
                "zone."
            )
        if stated.kind == "share" and not stated.partial and not stated.is_of_areas(zones.names):
            # An empty zone has no shares. Any other is told later that it lacks them.
            outside |= (sum_by(zone + 1, table.values, zones.size + 1) == 0)[zone + 1]
        table = table.take(np.flatnonzero(~outside))
        return replace(stated, table=table, se=None if stated.se is None else stated.se[~outside])

    def _of_seed(self, stated: StatedMargin) -> StatedMargin:
        codes = {n: own for n, own in stated.table.codes.items() if not self.zones.is_regional(n)}
        return replace(stated, table=replace(stated.table, codes=codes))

    def _slots(self, margin: BoundMargin, whole: Areas) -> BoundMargin:
        own = [i for i, name in enumerate(margin.variables) if not self.zones.is_regional(name)]
        classes, labels = [margin.classes[i] for i in own], [margin.labels[i] for i in own]
        sample = first_of(*group(classes, [len(known) for known in labels], margin.size))
        return replace(
            margin,
            variables=[margin.variables[i] for i in own],
            labels=labels,
            classes=[codes[sample] for codes in classes],
            regions=whole.regions([]),
            region=np.zeros(len(sample), np.intp),
            values=np.ones(len(sample)),
            se=None,
            missing="raise",
            unanswered=None,
        )


@dataclass(frozen=True)
class SeedSample:
    """A type is the households of one seed region that get the same factor in every zone.

    Attributes
    ----------
    members : the households that some zone draws on, type after type
    share : (members,), each one's part of its type's base weight
    member_starts : (types + 1,)
    type_starts : (seed regions + 1,)
    base, scale, kind : (types,); `bounds` is by type too
    counts, denominators : (kinds, slots). Types of several regions may be of one kind.
    region : (zones,), the seed region that each draws on
    """

    members: Ints
    share: Floats
    member_starts: Ints
    type_starts: Ints
    base: Floats
    scale: Floats
    kind: Ints
    bounds: Bounds
    counts: Sparse
    denominators: Sparse | None
    region: Ints

    @classmethod
    def read(cls, builder: SeedBuilder, reader: SeedReader, bounds: Bounds) -> SeedSample:
        units, zones = builder.units, builder.zones
        of_unit, of_zone = zones.matched(units), zones.wider(list(reader.match), "match")
        members = units.canonical_order(reader.frame)
        members = members[(builder.base[members] > 0) & (of_unit[members] >= 0)]
        region, regions = of_unit[members], int(of_zone.max()) + 1
        if (lacking := np.bincount(region, minlength=regions)[of_zone] == 0).any():
            if reader.length:
                reader.check()
            raise InputError(_say_no_rows(zones, reader, of_zone, lacking))
        incidence = builder.encode(Bounds(0.0), merge=False).incidence
        both = [
            m.tocsr()[members] for m in (incidence.counts, incidence.denominators) if m is not None
        ]
        for matrix in both:
            matrix.sum_duplicates()
        kind = distinct_rows(sparse.hstack(both, format="csr"))
        # A bound on the weight holds for one household, so then each is a type of its own.
        traits = [np.arange(len(members))] if bounds.on_weights else []
        traits += [
            np.unique(values[members], return_inverse=True)[1]
            for values in (builder.scale, *bounds.by_unit)
        ]
        keys = [region, kind, *traits]
        own, count = group(keys, [int(key.max()) + 1 for key in keys], len(members))
        order, sample = order_by(own), first_of(own, count)
        base = sum_by(own, builder.base[members], count)
        counts, *denominators = (matrix[first_of(kind, int(kind.max()) + 1)] for matrix in both)
        return cls(
            members=members[order],
            share=(builder.base[members] / base[own])[order],
            member_starts=offsets(np.bincount(own)),
            type_starts=offsets(np.bincount(region[sample])),
            base=base,
            scale=pick(builder.scale, members[sample]),
            kind=kind[sample],
            bounds=bounds.of(members[sample]),
            counts=counts,
            denominators=denominators[0] if denominators else None,
            region=of_zone,
        )

    @property
    def sizes(self) -> Ints:
        """The households of each type."""
        return np.diff(self.member_starts)

    def by_region(self, values: Floats) -> Sparse:
        """(types,) as (seed regions, kinds)."""
        shape = len(self.type_starts) - 1, self.counts.shape[0]
        return sparse.csr_array((values, self.kind, self.type_starts), shape=shape, copy=True)

    def shares(self, n_units: int) -> Sparse:
        """(types, units)"""
        parts = self.share, self.members, self.member_starts
        return sparse.csr_array(parts, shape=(len(self.base), n_units), copy=True)


def _say_no_rows(zones: Zones, reader: SeedReader, of_zone: Ints, lacking: np.ndarray) -> str:
    if not reader.match:
        return "The seed has no row with a positive weight."
    regions = zones.regions(reader.match)
    where = regions.name(np.isin(np.arange(regions.size), of_zone[lacking]))
    return (
        f"There are no seed rows for the zones {zones.each().name(lacking)}: the seed has none of "
        f"positive weight in {where}."
    )
