"""The frames that an allocation was made from."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import pandas as pd

from pdcalib.allocation.seed import SeedBuilder
from pdcalib.allocation.zones import SeedReader
from pdcalib.arrays import Floats
from pdcalib.columns.identity import RowIdentity
from pdcalib.columns.units import Units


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
