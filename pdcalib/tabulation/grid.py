"""The cells of a table, and their statistic: for `crosstab`, `crosstabs` and `tabulate` alike."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints, index_type, ranges
from pdcalib.columns.codes import check_dense_size, compress
from pdcalib.columns.source import Columns
from pdcalib.errors import InputError
from pdcalib.estimation.domains import Records
from pdcalib.estimation.statistics.base import DomainStatistic
from pdcalib.estimation.statistics.quantile import Quantile
from pdcalib.estimation.statistics.ratio import Ratio
from pdcalib.estimation.statistics.sums import Domains, Overlap, Sum

TabulatedStat = Literal["share", "total", "mean", "median"]
Axes = tuple[pd.Index, pd.Index]


@dataclass(frozen=True)
class Members:
    """Which rows are in which of `size` classes: a code by entry of the `overlap`, or -1."""

    codes: Ints
    size: int
    overlap: Overlap | None = None

    @classmethod
    def everyone(cls, inside: Bools) -> Members:
        """One class, of the rows that are `inside`."""
        return cls(np.where(inside, 0, -1), 1)

    @property
    def _compact(self) -> tuple[Ints, Overlap]:
        """The codes and their overlap, without entries of -1."""
        if self.overlap is not None:
            return self.codes, self.overlap
        inside = self.codes >= 0
        return self.codes[inside], Overlap(inside.astype(np.intp))

    @property
    def depth(self) -> float:
        """The mean number of classes that a row is in, and at least 1."""
        return 1.0 if self.overlap is None else max(float(self.overlap.counts.mean()), 1.0)

    def within(self, inside: Bools) -> Members:
        """These classes, without the rows that are not `inside`."""
        return self if inside.all() else Members.everyone(inside).crossed(self)

    def crossed(self, inner: Members) -> Members:
        """Every class of these with every class of `inner`, which runs fastest."""
        size = self.size * inner.size
        if self.overlap is None and inner.overlap is None:
            codes = np.multiply(self.codes, inner.size, dtype=np.intp)
            codes += inner.codes
            codes[(self.codes < 0) | (inner.codes < 0)] = -1
            return Members(codes, size)
        (outer_codes, outer), (inner_codes, other) = self._compact, inner._compact
        partners, overlap = other.counts, other
        if not (outer.counts == 1).all():
            partners, overlap = other.counts[outer.rows], Overlap(outer.counts * other.counts)
            inner_codes = inner_codes[ranges(other.starts[outer.rows], partners)]
        firsts = np.multiply(outer_codes, inner.size, dtype=index_type(size))
        return Members(np.repeat(firsts, partners) + inner_codes, size, overlap)

    def total(self, values: Floats | None = None) -> Sum:
        return self._count if values is None else Sum(self.codes, self.size, values, self.overlap)

    @cached_property
    def _count(self) -> Sum:
        return Sum(self.codes, self.size, None, self.overlap)


@dataclass(frozen=True)
class TableGrid:
    """The classes `down` a table and `across` it. An axis that is summed over is None.

    Cells are numbered line by line.

    Attributes
    ----------
    counted : (rows,), those in the table. The axes hold no others.
    occupied : if set, the only cells that get a figure
    """

    down: Members | None
    across: Members | None
    counted: Bools
    occupied: Ints | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.down.size if self.down else 1, self.across.size if self.across else 1

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def summed(self, rows: bool, columns: bool) -> TableGrid:
        """The grid with its `rows` merged into one, or its `columns`, or both."""
        down, across = None if rows else self.down, None if columns else self.across
        return TableGrid(down, across, self.counted)

    def thinned(self) -> TableGrid:
        """The grid with figures only for the cells that have rows."""
        cells = self.cells().codes
        return replace(self, occupied=compress(cells[cells >= 0])[1])

    def places(self) -> tuple[Ints, Ints]:
        """The line and the column of each figure."""
        cells = np.arange(self.size) if self.occupied is None else self.occupied
        return np.divmod(cells, self.shape[1])

    def cells(self) -> Members:
        if self.down is None or self.across is None:
            cells = self.down or self.across or Members.everyone(self.counted)
        else:
            cells = self.down.crossed(self.across)
        if self.occupied is None:
            return cells
        return Members(pd.Index(self.occupied).get_indexer(cells.codes), len(self.occupied))

    def statistic(
        self, stat: TabulatedStat, values: Floats | None, base: TableGrid | None = None
    ) -> DomainStatistic:
        """The figures of the cells. `base` is this grid summed: what shares or counts are among."""
        cells = self.cells()
        if stat == "median":
            assert values is not None
            return Quantile(cells.codes, cells.size, values, 0.5)
        if stat == "mean":
            return Ratio(cells.total(values), cells.total())
        if base is None or (stat == "total" and values is not None):
            return Ratio(cells.total(values))
        (line, column), (height, width), wholes = self.places(), base.shape, base.cells()
        parent = line % height * width + column % width
        if stat == "share":
            return Ratio(cells.total(values), wholes.total(values), parent)
        among = Domains(wholes.codes, wholes.size, parent, wholes.overlap)
        return Ratio(cells.total(), among=among)


def read_grid(
    records: Records, index: Columns, columns: Columns | None, label: Hashable, *, skipping: bool
) -> tuple[TableGrid, Axes]:
    """The grid of a crosstab and the labels of its axes, once the reader's checks have passed.

    Without `columns` there is one, called `label`. `skipping` leaves out the missing classes.
    """
    reader = records.reader
    with reader.faults.collecting():
        lines, down = _read_axis(records, index, "index", skipping)
        if lines is None:
            raise InputError("index= needs at least one column.")
    with reader.faults.collecting():
        headings, across = _read_axis(records, columns, "columns", skipping)
    reader.check()
    reader.warn_of_unused_answers()
    assert lines is not None
    axes = lines, pd.Index([label]) if headings is None else headings
    check_dense_size(len(lines), axes[1], "The table")
    side = Members(records.counted(down), len(lines))
    top = None if headings is None else Members(records.counted(across), len(headings))
    return TableGrid(side, top, side.codes >= 0), axes


def _read_axis(
    records: Records, spec: Columns | None, role: str, skipping: bool
) -> tuple[pd.Index | None, Ints]:
    """The labels, if there are any columns, and each row's place among them."""
    key, place = records.classes(spec, role)
    if not key.columns:
        return None, place
    labels, listed = key.index()[key.order], records.listed(key, len(key.columns) * skipping)
    if listed.all():
        return labels, place
    records.skip_missing(records.reader.listed(spec))
    return labels[listed], np.maximum(np.cumsum(listed) - 1, 0)[place]
