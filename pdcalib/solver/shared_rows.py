"""The matrix of areas that all draw on one sample, and so have the same rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from pdcalib.arrays import (
    Floats,
    Ints,
    Sparse,
    any_by,
    entry_rows,
    first_of,
    indicator,
    max_by,
    sum_by,
    sum_inside,
    with_entries,
)


@dataclass(frozen=True, eq=False)
class SharedRows:
    """Stands for a sparse (units, controls) matrix, and offers what the solver asks of one.

    A unit is a `kind` of row in an `area`. Each slot holds one `column` of the seed, and counts
    towards another `control` in each area. Products go through a dense (kinds, areas) grid.

    Attributes
    ----------
    seed : (kinds, columns), with each entry in one piece
    kind, area : (units,)
    column : (slots,)
    control : (areas, slots), -1 for none. No area has a control twice.
    """

    seed: Sparse
    kind: Ints
    area: Ints
    column: Ints
    control: Ints
    n_controls: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.kind), self.n_controls

    @property
    def data(self) -> Floats:
        """The values that occur."""
        return np.asarray(self.seed.data)

    @cached_property
    def row_lengths(self) -> Ints:
        """The number of entries in each row, as if every area had a control in every slot."""
        uses = np.bincount(self.column, minlength=self.seed.shape[1])
        lengths = sum_by(entry_rows(self.seed), uses[self.seed.indices], self.seed.shape[0])
        return lengths.astype(np.int32).take(self.kind)

    @cached_property
    def nnz(self) -> int:
        return int(self.row_lengths.sum(dtype=np.intp))

    @cached_property
    def _cell(self) -> Ints:
        return np.asarray(self.kind.astype(np.intp) * len(self.control) + self.area)

    @cached_property
    def _slots_of_columns(self) -> Sparse:
        return indicator(self.column, self.seed.shape[1]).T.tocsr()

    @cached_property
    def _seed_columns(self) -> Sparse:
        return self.seed.T.tocsr()

    def grid(self, values: Floats) -> Floats:
        """The sums of the units' `values`, (kinds, areas)."""
        shape = self.seed.shape[0], len(self.control)
        return sum_by(self._cell, values, shape[0] * shape[1]).reshape(shape)

    def _by_slot(self, values: Floats) -> Floats:
        """The controls' `values` as (slots, areas); 0 where there is no control."""
        return np.append(values, 0.0).take(self.control.T)

    def __matmul__(self, values: Floats) -> Floats:
        grid = self.seed @ (self._slots_of_columns @ self._by_slot(values))
        return np.asarray(grid.ravel().take(self._cell))

    def totals(self, weights: Floats) -> Floats:
        sums = (self._seed_columns @ self.grid(weights))[self.column]
        return sum_inside(self.control.T.ravel(), sums.ravel(), self.n_controls)

    @property
    def T(self) -> _Transposed:
        return _Transposed(self)

    def __getitem__(self, key: Any) -> SharedRows:
        """The matrix of some units, `[units]`, or of some controls, `[:, controls]`."""
        if isinstance(key, tuple):
            place = np.full(self.n_controls + 1, -1)
            place[key[1]] = np.arange(len(key[1]))
            return self.with_table(place[self.control], len(key[1]))
        kind = self.kind[key]
        used = np.bincount(kind, minlength=self.seed.shape[0]) > 0
        if used.sum() > 0.7 * len(used):
            return replace(self, kind=kind, area=self.area[key])
        renumbered = np.cumsum(used, dtype=np.int32) - 1
        seed = self.seed[np.flatnonzero(used)]
        return replace(self, seed=seed, kind=renumbered[kind], area=self.area[key])

    def with_table(self, control: Ints, n_controls: int) -> SharedRows:
        """The matrix with another table of controls; slots that have none are dropped."""
        live = (control >= 0).any(axis=0)
        column = self.column[live]
        return replace(self, column=column, control=control[:, live], n_controls=n_controls)

    def largest_in_columns(self) -> Floats:
        """Each control's largest entry in the seed, which may be more than any unit has."""
        largest = max_by(self.seed.indices, self.seed.data, self.seed.shape[1])[self.column]
        spread = np.tile(largest, len(self.control))
        return max_by(self.control.ravel() + 1, spread, self.n_controls + 1)[1:]

    def largest_in_rows(self, scale: Floats) -> Floats:
        """Each unit's largest entry, with each control's multiplied by its `scale`; at least 0."""
        by_column = np.zeros((self.seed.shape[1], len(self.control)))
        np.maximum.at(by_column, self.column, self._by_slot(scale))
        largest, columns = np.zeros((self.seed.shape[0], len(self.control))), self._seed_columns
        for column in np.flatnonzero(by_column.any(axis=1)):
            span = slice(*columns.indptr[column : column + 2])
            kinds, values = columns.indices[span], columns.data[span, None]
            largest[kinds] = np.maximum(largest[kinds], values * by_column[column])
        return largest.ravel().take(self._cell)

    def reach(self) -> tuple[Ints, Ints]:
        """The pairs of an area and a control that some unit of it counts in."""
        pattern = with_entries(self._seed_columns, np.ones(self.seed.nnz))
        members = (pattern @ self.grid(np.ones(len(self.kind))))[self.column].T
        area, slot = np.nonzero((members > 0) & (self.control >= 0))
        return area, self.control[area, slot]

    def followed_by(self, rows: Sparse, area: Ints) -> SharedRows | None:
        """The matrix with more units, of one entry each. None if a slot cannot hold that alone."""
        matches = self.control[area] == rows.indices[:, None] if rows.nnz == len(area) else None
        if matches is None or not matches.any(axis=1).all():
            return None
        # Columns may fill several slots, so each new kind needs a column and a slot of its own.
        entries, kind = np.unique(matches.argmax(axis=1) + 1j * rows.data, return_inverse=True)
        slots = entries.real.astype(np.intp)
        plain = self
        if (np.bincount(self.column)[self.column[slots]] > 1).any():
            seed = self.seed[:, self.column]
            plain = replace(self, seed=seed, column=np.arange(len(self.column)))
        added = indicator(plain.column[slots], plain.seed.shape[1], entries.imag)
        return replace(
            plain,
            seed=sparse.vstack([plain.seed, added], format="csr"),
            kind=np.concatenate([plain.kind, plain.seed.shape[0] + kind.astype(plain.kind.dtype)]),
            area=np.concatenate([plain.area, area]),
        )

    def with_kinds(self, merged: Ints) -> SharedRows:
        """The matrix with each kind turned into its `merged` one, which is equal in every slot."""
        live = any_by(self.column, np.ones(len(self.column), bool), self.seed.shape[1])
        seed = self.seed[first_of(merged, int(merged.max()) + 1)][:, np.flatnonzero(live)]
        column = (np.cumsum(live) - 1)[self.column]
        return replace(self, seed=seed, kind=merged.astype(np.int32)[self.kind], column=column)

    def tocsr(self) -> Sparse:
        rows = self.seed[:, self.column][self.kind]
        unit = entry_rows(rows)
        control = self.control[self.area[unit], rows.indices]
        kept = control >= 0
        return sparse.csr_array((rows.data[kept], (unit[kept], control[kept])), shape=self.shape)


@dataclass(frozen=True)
class _Transposed:
    rows: SharedRows

    def __matmul__(self, weights: Floats) -> Floats:
        return self.rows.totals(weights)


Rows: TypeAlias = Sparse | SharedRows


def entrywise(matrix: Rows, data: Floats) -> Rows:
    """The matrix with other values in place of `matrix.data`."""
    if isinstance(matrix, SharedRows):
        return replace(matrix, seed=with_entries(matrix.seed, data))
    return with_entries(matrix, data)


def row_lengths(matrix: Rows) -> Ints:
    return matrix.row_lengths if isinstance(matrix, SharedRows) else np.diff(matrix.indptr)


def largest_in_rows(matrix: Rows, scale: Floats) -> Floats:
    """Each row's largest entry, after multiplying each column by its `scale`, which is ≥ 0."""
    if isinstance(matrix, SharedRows):
        return matrix.largest_in_rows(scale)
    return max_by(entry_rows(matrix), scale[matrix.indices] * matrix.data, matrix.shape[0])


def stacked(matrix: Rows, rows: Rows, area: Ints) -> Rows:
    """The matrix followed by `rows`, which lie in `area`."""
    grown = matrix.followed_by(rows.tocsr(), area) if isinstance(matrix, SharedRows) else None
    return grown or sparse.vstack([matrix.tocsr(), rows.tocsr()], format="csr")
