"""The zones, whose columns totals may name as if they were the seed's."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from pdcalib.arrays import Ints, first_of
from pdcalib.columns.areas import Areas
from pdcalib.columns.codes import group, join
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.labels.vocabulary import Vocabulary
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Columns, WholeFile, snapshot
from pdcalib.columns.units import Units
from pdcalib.errors import InputError, some


def zone_frame(zones: object) -> pd.DataFrame:
    """A snapshot of `zones=` as a frame, checked to have a named index without repeats."""
    if isinstance(zones, pd.Index):
        zones = pd.DataFrame(index=zones)
    frame = zones.to_frame() if isinstance(zones, pd.Series) else zones
    if not isinstance(frame, pd.DataFrame) or None in frame.index.names or not len(frame):
        raise InputError(
            "zones= takes a frame with a row per zone and the zone's id as its named index, as "
            'set_index("zone") gives. Its columns are the wider regions.'
        )
    if len(twice := frame.index[frame.index.duplicated()].unique()):
        raise InputError(f"zones= lists {some(map(quoted, twice), len(twice))} more than once.")
    return snapshot(frame)


class SeedReader(Reader):
    """A reader of the seed that also knows the zones' columns, and takes their labels from them."""

    def __init__(
        self,
        seed: pd.DataFrame,
        zones: pd.DataFrame,
        match: Columns | None,
        whole: WholeFile | None = None,
        *,
        empty_ok: bool = False,
    ) -> None:
        super().__init__(seed, whole, empty_ok=empty_ok)
        self.zones = Reader(zones)
        self.zones.notes = self.notes
        self.match: list[Hashable] = list(self.listed(match))
        for name in self.match:
            if not pd.api.types.is_hashable(name):
                raise InputError(
                    "match= takes names of columns that the seed and zones= both have."
                )
            if not self.has(name):
                raise self.unknown(name, "match=")
            if not self.zones.has(name):
                raise InputError(f"match=: zones= has no column {quoted(name)}.")

    def find(self, name: Hashable) -> Hashable | None:
        column = name if self.zones.has(name) else super().find(name)
        return self.zones.find(name) if column is None else column

    def knows(self, name: object) -> bool:
        return self.has(name) or self.zones.has(name)

    def vocabulary(self, name: Hashable) -> Vocabulary:
        if not self.zones.has(name):
            return super().vocabulary(name)
        if self.has(name) and name not in [*self.match, *self.zones.frame.index.names]:
            raise InputError(
                f"Totals are given by {quoted(name)}, which both the seed and zones= have. If a "
                f"zone draws on the seed rows of its own {quoted(name)}, pass it as match=. "
                "Otherwise drop it from one of them."
            )
        return self.zones.vocabulary(name)

    def unknown(self, name: object, role: str) -> InputError:
        error, zones = super().unknown(name, role), self.zones.frame
        if "totals" not in role or self.zones.has(name):
            return error
        names = [*zones.index.names, *zones.columns]
        hint = f"zones= has {some(map(quoted, names), len(names))}."
        return InputError(f"{error} {hint}", failure_cases=error.failure_cases)


class Zones(Areas):
    """The zones as areas, in the order of their labels. Each holds all classes of the seed."""

    def __init__(self, seed: SeedReader) -> None:
        self._seed, self.frame = seed, seed.zones.frame
        with seed.zones.faults.collecting():
            super().__init__(seed.zones, Units(self.frame.index), list(self.frame.index.names))
            seed.zones.key(list(seed.match), "zones: match")
        seed.zones.check()
        self.rows = first_of(self.of_row, self.size)

    def is_regional(self, name: Hashable) -> bool:
        """Whether `zones=` has this column or index level."""
        return self._reader.has(name)

    def codes(self, name: Hashable) -> Ints:
        """Each zone's code in one of the zones' columns."""
        return self._reader.coded(name, "zones").codes[self.rows].astype(np.intp)

    def find(self, codes: dict[Hashable, Ints]) -> Ints:
        """The zone of each entry of a table, or -1."""
        sizes = [self._reader.vocabulary(name).size for name in self.names]
        return join([codes[name] for name in self.names], self._codes, sizes)

    def occupied(self, names: Sequence[Hashable]) -> tuple[Ints, list[Ints]]:
        of_seed = {n: self._seed.coded(n, "totals") for n in names if not self.is_regional(n)}
        codes, sizes = [c.codes for c in of_seed.values()], [c.size for c in of_seed.values()]
        first_row = first_of(*group(codes, sizes, self._seed.length))
        zone, rows = np.arange(self.size).repeat(len(first_row)), np.tile(first_row, self.size)
        classes = [of_seed[n].codes[rows] if n in of_seed else self.codes(n)[zone] for n in names]
        return zone, classes

    def wider(self, within: Columns | None, role: str) -> Ints:
        """Each zone's region, by columns of the zones."""
        names: list[Hashable] = list(self._reader.listed(within))
        for name in names:
            if not self.is_regional(name):
                raise InputError(f"{role}: zones= has no column {quoted(name)}.")
        return self.regions(names).of_area

    def matched(self, units: Units) -> Ints:
        """The region that draws on each unit of the seed, as `wider` numbers them, or -1."""
        seed, regions = self._seed, self.regions(self._seed.match)
        if not seed.match:
            return np.zeros(units.size, np.intp)
        seed.key(list(seed.match), "match")
        units.groups(seed, list(seed.match), "match")
        unit_codes = []
        for name in seed.match:
            column = seed.coded(name, "match")
            in_zones = self._reader.vocabulary(name).find(column.labels)
            unit_codes.append(in_zones[units.of(column.codes)] + 1)
        sizes = [len(labels) + 1 for labels in regions.labels]
        return join(unit_codes, [codes + 1 for codes in regions.codes], sizes)
