"""The areas of a fit, and the wider regions that totals may cover."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, SupportsIndex

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Ints
from pdcalib.columns import rules
from pdcalib.columns.codes import combine, join, label_order, make_index
from pdcalib.columns.labels.spelling import assignments, quoted
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Columns
from pdcalib.columns.units import Units
from pdcalib.errors import some


@dataclass(frozen=True)
class Regions:
    """A division of the areas: into single areas, into tracts, or into one whole.

    Attributes
    ----------
    codes : one (regions,) array per column, into `labels`
    of_area : (areas,)
    """

    names: list[Hashable]
    labels: list[pd.Index]
    codes: list[Ints]
    of_area: Ints
    are_areas: bool = False

    @property
    def size(self) -> int:
        return len(self.codes[0]) if self.codes else 1

    @property
    def scope(self) -> str:
        return f"by {', '.join(map(str, self.names))}" if self.names else "for the whole file"

    def index(self) -> pd.Index:
        if not self.names:
            return pd.RangeIndex(1, name="area")
        return make_index(self.labels, self.codes, self.names)

    def frame(self, columns: dict[str, Any]) -> pd.DataFrame:
        """A frame of these columns with a row per region, in the order of the labels."""
        index = self.index()
        frame = pd.DataFrame(columns).set_axis(index)
        return frame if index.is_monotonic_increasing else frame.take(label_order(index))

    def describe(self, region: SupportsIndex) -> str:
        pairs = zip(self.labels, self.codes, strict=True)
        return assignments(self.names, (labels[codes[region]] for labels, codes in pairs))

    def name(self, marked: Bools) -> str:
        """The marked regions, listed for a message."""
        named = (f"({self.describe(region)})" for region in np.flatnonzero(marked))
        return some(named, int(marked.sum())) if self.names else "the frame"


class Areas:
    """The groups of `by=`.

    Areas with rows come first, in the order of their labels; then those only in the totals.
    """

    def __init__(self, reader: Reader, units: Units, by: Columns | None) -> None:
        self._reader = reader
        self.names = [reader.adopt(column, "by") for column in reader.listed(by)]
        self._key = key = reader.key(list(self.names), "by")
        ids = [] if units.households is None else units.households.names
        hint = (
            " An id may appear in one area only. If ids start again in each area, pass "
            f"household={[*self.names, *ids]}. If the same households return in several waves, "
            f"also pass design=SampleDesign(psu={quoted(ids[0]) if len(ids) == 1 else ids}), or "
            'the survey\'s own PSUs, as under "Repeated surveys" in the manual. Otherwise the '
            "waves count as independent, and the errors of averages and changes are wrong."
        )
        self.of_unit = units.groups(reader, list(self.names), "by", hint)
        self.of_row = key.codes
        self._codes: list[Ints] = [c.codes[key.first].astype(np.intp) for c in key.columns]
        self._regional: dict[Hashable, bool] = {}

    @property
    def size(self) -> int:
        return len(self._codes[0]) if self.names else 1

    def locate(self, codes: dict[Hashable, Ints]) -> Ints:
        """The area of each entry of a table; new areas are added."""
        wanted = [codes[name] for name in self.names]
        sizes = [self._reader.vocabulary(name).size for name in self.names]
        area = join(wanted, self._codes, sizes).astype(np.intp)
        new = np.flatnonzero(area < 0)
        if len(new):
            number, added = combine([column[new] for column in wanted], sizes, len(new))
            area[new] = self.size + number
            self._codes = [np.concatenate(pair) for pair in zip(self._codes, added, strict=True)]
        return area

    def occupied(self, names: Sequence[Hashable]) -> tuple[Ints, list[Ints]]:
        """The area and the class codes of each combination of them that has rows."""
        columns = [self._reader.coded(name, "totals") for name in names]
        codes = [self.of_row, *(column.codes for column in columns)]
        sizes = [self.size, *(column.size for column in columns)]
        area, *classes = combine(codes, sizes, len(self.of_row))[1]
        return area.astype(np.intp), classes

    def is_regional(self, name: Hashable) -> bool:
        """Whether a column is the same throughout each area, as a tract is in its blocks."""
        if name in self.names or not self.names:
            return name in self.names
        if self._reader.whole is not None:
            return name in self._reader.whole.regional
        if name not in self._regional:
            codes, key = self._reader.coded(name, "totals").codes, self._key
            early = codes[key.first[key.codes[:1000]]] == codes[:1000]
            self._regional[name] = bool(
                early.all() and not rules.varies_within(codes, key.codes, key.first).any()
            )
        return self._regional[name]

    def each(self) -> Regions:
        """The division in which each area is a region."""
        labels = [self._reader.vocabulary(name).labels for name in self.names]
        return Regions(self.names, labels, self._codes, np.arange(self.size), True)

    def regions(self, names: Sequence[Hashable]) -> Regions:
        """The division by regional columns. Without rows, an area's region may be unknown."""
        if not names:
            return Regions([], [], [], np.zeros(self.size, np.intp), self.size == 1)
        vocabularies = [self._reader.vocabulary(name) for name in names]
        columns = []
        for name, vocabulary in zip(names, vocabularies, strict=True):
            if name in self.names:
                columns.append(self._codes[self.names.index(name)])
                continue
            codes = np.zeros(self.size, np.intp)
            codes[: self._key.size] = vocabulary.column.codes[self._key.first]
            if self.size > self._key.size:
                codes[self._key.size :] = vocabulary.add(pd.Index(["<no rows>"]))[0]
            columns.append(codes)
        of_area, by_region = combine(columns, [v.size for v in vocabularies], self.size)
        return Regions(list(names), [v.labels for v in vocabularies], by_region, of_area)
