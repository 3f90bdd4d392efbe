"""Weighted tables, shaped like those of `pd.crosstab`."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Ints, Seed
from pdcalib.columns import rules
from pdcalib.columns.codes import check_dense_size
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column, Columns
from pdcalib.errors import InputError, check_choice, check_unused
from pdcalib.publish import rounded
from pdcalib.publish.records import Records
from pdcalib.publish.statistics import Quantile, Ratio, Statistic, Sum
from pdcalib.publish.uncertainty import Sampling, read_uncertainty
from pdcalib.publish.weights import Weight, read_weights
from pdcalib.rounding.controlled import round_cells

TableStat = Literal["total", "mean", "median"]
Normalize = bool | Literal["all", "index", "columns", 0, 1]


@dataclass(frozen=True)
class _Grid:
    """The cell of each row of the frame. An axis that is summed over has length 1."""

    row: Ints | None
    column: Ints | None
    shape: tuple[int, int]

    def summed(self, rows: bool, columns: bool) -> _Grid:
        shape = 1 if rows else self.shape[0], 1 if columns else self.shape[1]
        return _Grid(None if rows else self.row, None if columns else self.column, shape)

    def cells(self, length: int) -> Ints:
        cell = np.zeros(length, np.intp) if self.row is None else self.row * np.intp(self.shape[1])
        return cell if self.column is None else cell + self.column


def _normalised_over(normalize: Normalize) -> tuple[bool, bool] | None:
    """Whether the denominators sum over the rows, and over the columns."""
    if normalize is False:
        return None
    name = "all" if normalize is True else {0: "index", 1: "columns"}.get(normalize, normalize)  # type: ignore[arg-type]
    check_choice("normalize", name, ("all", "index", "columns"))
    return name != "index", name != "columns"


@dataclass(frozen=True, kw_only=True)
class CrosstabArguments(Sampling):
    index: Columns
    columns: Columns | None = None
    weight: Weight | None = None
    values: Column | None = None
    stat: TableStat = "total"
    household: Columns | None = None
    margins: bool = False
    margins_name: Hashable = "All"
    normalize: Normalize = False
    round_to: float | None = None
    rng: Seed = None
    skipna: bool = False
    se: bool = False

    def __post_init__(self) -> None:
        normalized = _normalised_over(self.normalize) is not None
        check_choice("stat", self.stat, get_args(TableStat))
        if self.stat != "total":
            reason = f'with stat="{self.stat}", which does not add up'
            check_unused(reason, normalize=normalized, round_to=self.round_to)
            if self.values is None:
                raise InputError(f'stat="{self.stat}" needs values=.')
        if self.values is None:
            check_unused("without values=", skipna=self.skipna)
        if self.round_to is None:
            check_unused("without round_to=", rng=self.rng)
        else:
            rounded.check_base("round_to", self.round_to)
            check_unused("with round_to=", se=self.se)
        if not self.se:
            check_unused("without se=True", replicates=self.replicates, **self.design_options)


def crosstab(frame: pd.DataFrame, given: CrosstabArguments) -> pd.DataFrame:
    over, stat, values = _normalised_over(given.normalize), given.stat, given.values
    reader = Reader(frame)
    records = Records(reader, given.household, given.skipna)
    uncertainty = read_uncertainty(reader, records.units, given.weight, given) if given.se else None
    weights = read_weights(reader, given.weight, rules.AMOUNT)
    records.check_weights(weights)
    with reader.faults.collecting():
        amounts = None if values is None else records.values(values, "values", weights)
    with reader.faults.collecting():
        down, row = records.classes(given.index, "index")
        if not down.columns:
            raise InputError("index= needs at least one column.")
    with reader.faults.collecting():
        across, column = records.classes(given.columns, "columns")
    reader.check()
    check_dense_size(down.size, across, "The table")
    grid = _Grid(row, column if across.columns else None, (down.size, across.size))
    only = stat if values is None else reader.series(values, "values").name
    axes = (
        down.index()[down.order],
        across.index()[across.order] if across.columns else pd.Index([only]),
    )

    def statistic(part: _Grid) -> Statistic:
        domain, size = records.counted(part.cells(reader.length)), part.shape[0] * part.shape[1]
        if stat == "median":
            assert amounts is not None
            return Quantile(domain, size, amounts, 0.5)
        if over is None:
            return Ratio(Sum(domain, size, amounts), Sum(domain, size) if stat == "mean" else None)
        whole = part.summed(*over)
        below = Sum(
            records.counted(whole.cells(reader.length)), whole.shape[0] * whole.shape[1], amounts
        )
        parent = np.broadcast_to(np.arange(below.size).reshape(whole.shape), part.shape).ravel()
        return Ratio(Sum(domain, size, amounts), below, parent)

    def figures(part: _Grid) -> Floats:
        own = statistic(part)
        found = own.under(weights) if uncertainty is None else uncertainty.interval(own, 0.95).se
        # As in pandas, the shares of an empty row or column are 0.
        return (found if over is None or given.se else np.nan_to_num(found)).reshape(part.shape)

    # As in pandas, a margin that would be all ones is left out.
    more_rows = given.margins and over != (True, False)
    more_columns = given.margins and over != (False, True) and bool(across.columns)
    if given.round_to is None:
        table = _with_margins(figures, grid, more_rows, more_columns)
    else:
        table = _rounded(figures, grid, axes, over, given.margins, given.round_to, given.rng)
        table = table[: down.size + more_rows, : across.size + more_columns]
    labels = (
        rounded.with_margin(axis, given.margins_name) if more else axis
        for axis, more in zip(axes, (more_rows, more_columns), strict=True)
    )
    return pd.DataFrame(table, *labels)


def _with_margins(
    figures: Callable[[_Grid], Floats], grid: _Grid, rows: bool, columns: bool
) -> Floats:
    blocks = [
        [figures(grid.summed(down, across)) for across in (False, True)[: 1 + columns]]
        for down in (False, True)[: 1 + rows]
    ]
    return np.block(blocks)


def _rounded(
    figures: Callable[[_Grid], Floats],
    grid: _Grid,
    axes: tuple[pd.Index, pd.Index],
    over: tuple[bool, bool] | None,
    margins: bool,
    base: float,
    rng: Seed,
) -> np.ndarray:
    """The table, with at least the margins that are wanted."""
    groups, generator = [rounded.nesting(axis) for axis in axes], rounded.generator(rng)
    if over is None or all(over):
        cells = figures(grid) / base
        multiples = rounded.with_sums(round_cells(cells, groups[0], groups[1], generator))
        return rounded.in_units_of(base, multiples)
    by_row = over[1]
    lines = _with_margins(figures, grid, margins and by_row, margins and not by_row) / base
    lines = lines if by_row else lines.T
    multiples = rounded.round_each_row(lines, groups[by_row], generator)
    table = rounded.in_units_of(base, multiples)
    return table if by_row else table.T
