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
    """Snapshots of the seed and the zones, kept for the result.

    Attributes
    ----------
    base : (units,), of the seed
    zones : in the order that zones are numbered in, with a plain index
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
    """The zones with their ids as columns, on a plain index."""
    return zones.drop(columns=zones.index.names, errors="ignore").reset_index()


class SeedBuilder(ProblemBuilder):
    """A builder that ties the margins to the zones, and encodes the seed as one area.

    Attributes
    ----------
    zoned : the margins on the zones
    slots : the same, with an entry (a slot) for each class of the seed's own columns
    """

    def __init__(self, reader: SeedReader, zones: Zones, inputs: Inputs) -> None:
        self.zones = zones
        self.zoned: list[BoundMargin] = []
        super().__init__(reader, replace(inputs, hint_shares=False))
        self.slots = self._margins

    def _bind(
        self, stated_margins: list[StatedMargin], areas: Areas
    ) -> tuple[list[StatedMargin], list[BoundMargin]]:
        """The margins by the seed's own columns, as stated and as slots. Also sets `zoned`."""
        in_known_zones = []
        for stated in stated_margins:
            with self.reader.faults.collecting():
                in_known_zones.append(self._in_known_zones(stated))
        kept, self.zoned = super()._bind(in_known_zones, self.zones)
        return list(map(self._by_seed_only, kept)), [self._slots(m, areas) for m in self.zoned]

    def _in_known_zones(self, stated: StatedMargin) -> StatedMargin:
        """The margin without its zeros for unlisted zones, and without empty zones' shares."""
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
        if len(stray := np.flatnonzero(outside & (table.values != 0))):
            entries = table.describe(self.reader, stray)
            raise InputError(f"The totals list {entries}, but zones= has no such zone.")
        if stated.kind == "share" and not stated.partial and not stated.is_of_areas(zones.names):
            # An empty zone has no shares. Any other is told later that it lacks them.
            outside |= (sum_by(zone + 1, table.values, zones.size + 1) == 0)[zone + 1]
        table = table.take(np.flatnonzero(~outside))
        return replace(stated, table=table, se=None if stated.se is None else stated.se[~outside])

    def _by_seed_only(self, stated: StatedMargin) -> StatedMargin:
        """The margin without its codes of the zones' columns."""
        codes = {n: c for n, c in stated.table.codes.items() if not self.zones.is_regional(n)}
        return replace(stated, table=replace(stated.table, codes=codes))

    def _slots(self, margin: BoundMargin, whole: Areas) -> BoundMargin:
        """The margin over the `whole` seed, with one entry per class of the seed's own columns."""
        of_seed = [i for i, name in enumerate(margin.variables) if not self.zones.is_regional(name)]
        classes, labels = [margin.classes[i] for i in of_seed], [margin.labels[i] for i in of_seed]
        first_entry = first_of(*group(classes, [len(levels) for levels in labels], margin.size))
        return replace(
            margin,
            variables=[margin.variables[i] for i in of_seed],
            labels=labels,
            classes=[codes[first_entry] for codes in classes],
            regions=whole.regions([]),
            region=np.zeros(len(first_entry), np.intp),
            values=np.ones(len(first_entry)),
            se=None,
            missing="raise",
            unanswered=None,
        )


@dataclass(frozen=True)
class SeedSample:
    """The seed's households, merged into types.

    A type is the households of one seed region that get the same factor in every zone.

    Attributes
    ----------
    members : the households that some zone draws on, type after type
    share : (members,), each one's part of its type's base weight
    member_starts : (types + 1,)
    type_starts : (seed regions + 1,)
    base, scale, kind : (types,); `bounds` is by type too
    counts, denominators : (kinds, slots). A kind is a distinct row of these, which types of
        several regions may share.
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
        unit_region, zone_region = zones.matched(units), zones.wider(list(reader.match), "match")
        members = units.canonical_order(reader.frame)
        members = members[(builder.base[members] > 0) & (unit_region[members] >= 0)]
        region, regions = unit_region[members], int(zone_region.max()) + 1
        if (lacking := np.bincount(region, minlength=regions)[zone_region] == 0).any():
            if reader.length:
                reader.check()
            raise InputError(_say_no_rows(zones, reader, zone_region, lacking))
        incidence = builder.encode(Bounds(0.0), merge=False).incidence
        encoded = incidence.counts, incidence.denominators
        matrices = [matrix.tocsr()[members] for matrix in encoded if matrix is not None]
        for matrix in matrices:
            matrix.sum_duplicates()
        kind = distinct_rows(sparse.hstack(matrices, format="csr"))
        # A bound on the weight holds for one household, so then each is a type of its own.
        traits = [np.arange(len(members))] if bounds.on_weights else []
        for values in (builder.scale, *bounds.by_unit):
            traits.append(np.unique(values[members], return_inverse=True)[1])
        keys = [region, kind, *traits]
        member_type, count = group(keys, [int(key.max()) + 1 for key in keys], len(members))
        order, first_member = order_by(member_type), first_of(member_type, count)
        base = sum_by(member_type, builder.base[members], count)
        counts, *denominators = (matrix[first_of(kind, int(kind.max()) + 1)] for matrix in matrices)
        return cls(
            members=members[order],
            share=(builder.base[members] / base[member_type])[order],
            member_starts=offsets(np.bincount(member_type)),
            type_starts=offsets(np.bincount(region[first_member])),
            base=base,
            scale=pick(builder.scale, members[first_member]),
            kind=kind[first_member],
            bounds=bounds.of(members[first_member]),
            counts=counts,
            denominators=denominators[0] if denominators else None,
            region=zone_region,
        )

    @property
    def sizes(self) -> Ints:
        """The number of households of each type."""
        return np.diff(self.member_starts)

    def by_region(self, values: Floats) -> Sparse:
        """The types' `values`, summed into a matrix (seed regions, kinds)."""
        shape = len(self.type_starts) - 1, self.counts.shape[0]
        return sparse.csr_array((values, self.kind, self.type_starts), shape=shape, copy=True)

    def shares(self, n_units: int) -> Sparse:
        """Each unit's part of its type's base weight, (types, units)."""
        parts = self.share, self.members, self.member_starts
        return sparse.csr_array(parts, shape=(len(self.base), n_units), copy=True)


def _say_no_rows(zones: Zones, reader: SeedReader, zone_region: Ints, lacking: np.ndarray) -> str:
    if not reader.match:
        return "The seed has no row with a positive weight."
    regions = zones.regions(reader.match)
    where = regions.name(np.isin(np.arange(regions.size), zone_region[lacking]))
    return (
        f"There are no seed rows for the zones {zones.each().name(lacking)}: the seed has none of "
        f"positive weight in {where}."
    )
