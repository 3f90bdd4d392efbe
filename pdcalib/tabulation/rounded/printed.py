"""Rounding a table to print, so that every sum in it holds and one total has one value."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, Sparse, divide, entry_rows, indicator, scale_rows
from pdcalib.tabulation.rounded import round_table
from pdcalib.tabulation.rounded.round_table import in_units_of, round_alike, row_marks, sums_among
from pdcalib.tabulation.tabulate.axes import Axis, Classes
from pdcalib.tabulation.tabulate.cells import Tabulation


@dataclass(frozen=True)
class _AxisSums:
    """The lines of an axis, and the sums that hold among them.

    After the lines that are shown come one for all, then who answered each variable and who not.

    Attributes
    ----------
    members : (rows, lines)
    sums : (relations, lines)
        Each says that one line is the sum of some others.
    everyone : int
        The line for all.
    base : (variables,)
        The line that each variable's shares are of.
    """

    members: Sparse
    sums: Sparse
    everyone: int
    base: Ints

    @classmethod
    def of(cls, axis: Axis, weighted: Bools, *, shown: bool = True) -> _AxisSums:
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
        row_of_line = np.zeros(len(part), np.intp)
        row_of_line[members.indices] = entry_rows(members)
        signatures = members.T @ row_marks(members.shape[0])
        relations = sums_among(members.__getitem__, part, row_of_line, signatures)
        return cls(members, relations, everyone, np.array(base))


def rounded_figures(
    table: Tabulation, estimates: Floats, unit: float, *, census: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The rounded estimates, weighted bases, and unweighted bases (None if those stay exact).

    Bases are rounded to the `unit` only in a table of counts. In a census the unweighted bases are
    such counts too, and would give the exact ones away.
    """
    if (is_summary := table.side.is_summary).any():
        # A mean score is in other units than the table, and adds up to nothing.
        signed = list(table.side.signed_nets())
        side = Axis([variable.without_summaries() for variable in table.side.variables])
        table = replace(table, side=side)
        rounded = rounded_figures(table, estimates[~is_summary], unit, census=census)
        estimates = estimates.copy()
        estimates[~is_summary] = rounded[0]
        for line, classes, signs in signed:
            # A net without a base stays NaN.
            multiples = np.round(signs @ estimates[classes] / unit) + 0 * estimates[line]
            estimates[line] = _in_units_or_nan(unit, multiples)
        return estimates, *rounded[1:]
    weights = table.weights
    across = _AxisSums.of(table.banner, weights != 0)
    height, width = table.shape
    if table.stat not in ("share", "total"):
        estimates = _in_units_or_nan(unit, np.round(estimates / unit))
    else:
        down = _AxisSums.of(table.side, weights != 0)
        if table.overall:
            shares = _rounded_overall_shares(table, down, across, unit)
            estimates = _in_units_or_nan(unit, shares + 0 * estimates)
        elif table.stat == "share":
            shares = _rounded_column_shares(table, down, across, estimates / unit, unit)
            estimates = _in_units_or_nan(unit, shares)
        else:
            terms = weights if table.values is None else weights * table.values
            totals = in_units_of(unit, _rounded_totals(down, across, terms / unit))
            estimates = totals[:height, :width]
            if table.values is None:
                cases = None
                if census:
                    cases = in_units_of(unit, _rounded_totals(down, across, (weights != 0) / unit))
                    cases = cases[down.base, :width]
                return estimates, totals[down.base, :width], cases
    step = 1 / 10**table.base_decimals
    if table.overall:
        bases = table.bases(effective=False)["weighted"]
        return estimates, in_units_of(step, np.round(bases / step)), None
    down = _AxisSums.of(table.side, weights != 0, shown=False)
    bases = in_units_of(step, _rounded_totals(down, across, weights / step))
    return estimates, bases[down.base, :width], None


def _in_units_or_nan(unit: float, multiples: Floats) -> Floats:
    return np.where(np.isnan(multiples), np.nan, in_units_of(unit, np.nan_to_num(multiples)))


def _cell_sums(down: _AxisSums, across: _AxisSums, terms: Floats) -> Floats:
    return np.asarray((down.members.T @ scale_rows(across.members, terms)).toarray())


def _signatures(down: _AxisSums, across: _AxisSums) -> Floats:
    """A whole number per cell: equal for cells of the same rows, and 0 for empty ones."""
    return _cell_sums(down, across, row_marks(down.members.shape[0]))


def _rounded_totals(down: _AxisSums, across: _AxisSums, terms: Floats) -> Floats:
    """Each cell's sum of `terms`, rounded to whole numbers that add up along both axes."""
    totals, signatures = _cell_sums(down, across, terms), _signatures(down, across)
    height, width = totals.shape
    in_columns = sparse.kron(down.sums, sparse.eye_array(width))
    in_lines = sparse.kron(sparse.eye_array(height), across.sums)
    relations = sparse.vstack([in_columns, in_lines])
    importance = np.ones(totals.shape)
    importance[down.everyone, :] = importance[:, across.everyone] = round_table.MARGIN
    importance[down.everyone, across.everyone] = round_table.GRAND_TOTAL
    return round_alike(totals, signatures, relations, importance, signatures == 0)


def _rounded_overall_shares(
    table: Tabulation, down: _AxisSums, across: _AxisSums, unit: float
) -> Floats:
    """Shares of the whole table, in multiples of `unit`. Those of one base add up both ways."""
    shares, values = np.zeros(table.shape), 1.0 if table.values is None else table.values
    blocks: dict[bytes, tuple[Bools, list[tuple[slice, slice]]]] = {}
    for (side, lines), (top, columns) in product(table.side.spans(), table.banner.spans()):
        base = table.in_base(side.answered, top.answered)
        blocks.setdefault(np.packbits(base).tobytes(), (base, []))[1].append((lines, columns))
    weight_sets = np.array([estimator.weights for estimator in table.variance_estimators])
    for base, places in blocks.values():
        sets = weight_sets * base * values
        terms = divide(sets, sets.sum(axis=1, keepdims=True), 0.0).mean(axis=0)
        rounded = _rounded_totals(down, across, terms / unit)
        for place in places:
            shares[place] = rounded[place]
    return shares


def _rounded_column_shares(
    table: Tabulation, down: _AxisSums, across: _AxisSums, shown: Floats, unit: float
) -> Floats:
    """The `shown` shares, which are in multiples of `unit`, rounded to whole numbers.

    They add up only down a column, and only among lines of one base.
    """
    (height, width), signatures = shown.shape, _signatures(down, across)
    base = np.arange(len(signatures))
    base[:height] = np.repeat(down.base, [len(v.labels) for v in table.side.variables])
    kind = np.unique(signatures[base, across.everyone], return_inverse=True)[1]
    alike = np.diff((abs(down.sums) @ indicator(kind, len(kind))).indptr) == 1
    known = np.ones((len(base), width), bool)
    known[:height] = ~np.isnan(shown)
    of_cell, of_base = signatures[:, :width], signatures[base, :width]
    known &= of_base != 0
    shares = np.where(known, 1 / unit, 0.0)
    shares[:height] = np.nan_to_num(shown)
    # A base whose amounts sum to 0 has no shares to add up.
    relations = sparse.kron(down.sums[np.flatnonzero(alike)], sparse.eye_array(width), "csr")
    relations = relations[np.flatnonzero(abs(relations) @ (1.0 * ~known.ravel()) == 0)]
    importance = np.where(of_cell == of_base, round_table.GRAND_TOTAL, 1.0)
    rounded = round_alike(shares, of_cell + 1j * of_base, relations, importance, of_cell == 0)
    return np.where(known, rounded, np.nan)[:height]
