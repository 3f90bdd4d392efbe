"""Rounding a table so that every sum in it holds, and one total has one value.

Which figures are sums of others, or the same, is read from the rows that they count.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, Sparse, indicator, max_by, scale_rows
from pdcalib.rounding.linked import round_linked
from pdcalib.tabulation.axes import Axis, Classes
from pdcalib.tabulation.cell_estimates import Tabulation
from pdcalib.tabulation.round_table import in_units_of

_MARGIN, _GRAND_TOTAL = 3.0, 1000.0


@dataclass(frozen=True)
class _Lines:
    """An axis as it is shown, then a line for all, then who answered each variable and who not.

    Attributes
    ----------
    members : (rows, lines)
    sums : (relations, lines)
        Each says that one line is the sum of some others.
    base : (variables,)
        The line that each one's shares are of.
    """

    members: Sparse
    sums: Sparse
    everyone: int
    base: Ints

    @classmethod
    def of(cls, axis: Axis, weighted: Bools, *, shown: bool = True) -> _Lines:
        parts = [part for _, part, _ in axis.parts()] if shown else []
        everyone, base = sum(part.size for part in parts), []
        parts.append(Classes(np.zeros(len(weighted), np.intp), 1))
        for variable in axis.variables:
            base.append(everyone if variable.answered is None else sum(p.size for p in parts))
            if variable.answered is not None:
                parts.append(Classes(np.where(variable.answered, 0, 1), 2))
        blocks = [indicator(np.where(weighted, p.of_row, -1), p.size) for p in parts]
        members = sparse.hstack(blocks, format="csr")
        part = np.repeat(np.arange(len(parts)), [p.size for p in parts])
        return cls(members, _sums(members, part), everyone, np.array(base))


def _sums(members: Sparse, part: Ints) -> Sparse:
    """A line is a sum if the lines of another part that lie within it also fill it."""
    shared = (members.T @ members).tocoo()
    size = shared.diagonal()
    within = (shared.data == size[shared.row]) & (part[shared.row] != part[shared.col])
    small, large = shared.row[within], shared.col[within].astype(np.int64)
    keys, relation = np.unique(large * len(part) + part[small], return_inverse=True)
    whole = keys // len(part)
    pieces = sparse.csr_array((np.ones(len(small)), (relation, small)), (len(keys), len(part)))
    return (pieces - indicator(whole, len(part)))[np.flatnonzero(pieces @ size == size[whole])]


def rounded_figures(
    table: Tabulation, estimates: Floats, weighted_bases: Floats, unit: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The estimates, and the weighted bases. Those take the `unit` only if it counts as they do."""
    if unit is None:
        return estimates, weighted_bases
    weights = table.weights
    across = _Lines.of(table.banner, weights != 0)
    height, width = table.shape
    if table.stat in ("mean", "median"):
        estimates = _in_units(unit, np.round(estimates / unit))
    else:
        down = _Lines.of(table.side, weights != 0)
        if table.stat == "share":
            estimates = _in_units(unit, _shares(table, down, across, estimates / unit, unit))
        else:
            terms = weights if table.values is None else weights * table.values
            totals = in_units_of(unit, _totals(down, across, terms / unit))
            estimates = totals[:height, :width]
            if table.values is None:
                return estimates, totals[down.base, :width]
    down = _Lines.of(table.side, weights != 0, shown=False)
    return estimates, in_units_of(1, _totals(down, across, weights))[down.base, :width]


def _in_units(unit: float, multiples: Floats) -> Floats:
    return np.where(np.isnan(multiples), np.nan, in_units_of(unit, np.nan_to_num(multiples)))


def _grid(down: _Lines, across: _Lines, terms: Floats) -> Floats:
    return np.asarray((down.members.T @ scale_rows(across.members, terms)).toarray())


def _signatures(down: _Lines, across: _Lines) -> Floats:
    """Equal for cells of the same rows, and 0 for empty ones. The sums are exact."""
    rows = down.members.shape[0]
    return _grid(down, across, 1.0 * np.random.default_rng(0).integers(1, 2**53 // rows, rows))


def _totals(down: _Lines, across: _Lines, terms: Floats) -> Floats:
    totals, signatures = _grid(down, across, terms), _signatures(down, across)
    height, width = totals.shape
    relations = sparse.vstack(
        [
            sparse.kron(down.sums, sparse.eye_array(width)),
            sparse.kron(sparse.eye_array(height), across.sums),
        ]
    )
    importance = np.ones(totals.shape)
    importance[down.everyone, :] = importance[:, across.everyone] = _MARGIN
    importance[down.everyone, across.everyone] = _GRAND_TOTAL
    return _rounded(totals, signatures, relations, importance, signatures == 0)


def _shares(table: Tabulation, down: _Lines, across: _Lines, shown: Floats, unit: float) -> Floats:
    """Shares add up only down a column, and only among lines of one base."""
    (height, width), signatures = shown.shape, _signatures(down, across)
    base = np.arange(len(signatures))
    base[:height] = np.repeat(down.base, [len(v.labels) for v in table.side.variables])
    kind = np.unique(signatures[base, across.everyone], return_inverse=True)[1]
    alike = np.diff((abs(down.sums) @ indicator(kind, len(kind))).indptr) == 1
    known = np.ones((len(base), width), bool)
    known[:height] = ~np.isnan(shown)
    own, whole = signatures[:, :width], signatures[base, :width]
    known &= whole != 0
    shares = np.where(known, 1 / unit, 0.0)
    shares[:height] = np.nan_to_num(shown)
    # A base whose amounts sum to 0 has no shares to add up.
    relations = sparse.kron(down.sums[np.flatnonzero(alike)], sparse.eye_array(width), "csr")
    relations = relations[np.flatnonzero(abs(relations) @ (1.0 * ~known.ravel()) == 0)]
    importance = np.where(own == whole, _GRAND_TOTAL, 1.0)
    rounded = _rounded(shares, own + 1j * whole, relations, importance, own == 0)
    return np.where(known, rounded, np.nan)[:height]


def _rounded(
    values: Floats, signatures: np.ndarray, relations: Sparse, importance: Floats, empty: Bools
) -> Floats:
    _, first, figure = np.unique(signatures.ravel(), return_index=True, return_inverse=True)
    # Numbered as they stand in the table, so that the order of the rows decides no tie.
    order = np.argsort(first)
    first, figure = first[order], np.argsort(order)[figure]
    merged = (relations @ indicator(figure, len(first))).tocsr()
    merged = merged[np.flatnonzero(abs(merged).sum(axis=1))]
    weight = max_by(figure, importance.ravel(), len(first))
    found = round_linked(values.ravel()[first], merged, weight, empty.ravel()[first])
    return found[figure].reshape(values.shape)
