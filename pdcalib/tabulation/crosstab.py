"""Weighted tables, shaped like those of `pd.crosstab`."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Literal, get_args

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Ints, Seed
from pdcalib.columns.codes import check_dense_size, compress
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.source import Column, Columns
from pdcalib.errors import InputError, check_choice, check_unused
from pdcalib.estimation.domains import Records
from pdcalib.estimation.estimate import measure
from pdcalib.estimation.intervals import IntervalRule, IntervalWarnings
from pdcalib.estimation.statistics.base import DomainStatistic
from pdcalib.estimation.statistics.quantile import Quantile
from pdcalib.estimation.statistics.ratio import Ratio
from pdcalib.estimation.statistics.sums import Sum
from pdcalib.estimation.weighted_sample import WeightedSample
from pdcalib.results.calibration import Calibration
from pdcalib.results.weight_draws import WeightDraws
from pdcalib.rounding.controlled import round_cells
from pdcalib.tabulation.rounded import round_table
from pdcalib.variance.sample_arguments import SampleArguments

TableStat = Literal["total", "mean", "median"]
Normalize = bool | Literal["all", "index", "columns", 0, 1]
# In larger tables, only the cells that have rows are worked out.
_WORTH_THINNING = 100_000


@dataclass(frozen=True)
class _Grid:
    """The cell of each row of the frame. An axis that is summed over has length 1."""

    row: Ints | None
    column: Ints | None
    shape: tuple[int, int]

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def summed(self, rows: bool, columns: bool) -> _Grid:
        shape = 1 if rows else self.shape[0], 1 if columns else self.shape[1]
        return _Grid(None if rows else self.row, None if columns else self.column, shape)

    def cells(self, length: int) -> Ints:
        cell = np.zeros(length, np.intp) if self.row is None else self.row * self.shape[1]
        return cell if self.column is None else cell + self.column


_Filler = Callable[[_Grid, Floats], None]


def _normalised_over(normalize: Normalize) -> tuple[bool, bool] | None:
    """Whether the denominators sum over the rows, and over the columns."""
    if normalize is False:
        return None
    name = "all" if normalize is True else {0: "index", 1: "columns"}.get(normalize, normalize)  # type: ignore[arg-type]
    check_choice("normalize", name, ("all", "index", "columns"))
    return name != "index", name != "columns"


@dataclass(frozen=True, kw_only=True)
class TableArguments(SampleArguments):
    """What `crosstab` and `crosstabs` both take."""

    values: Column | None = None
    margins: bool = False
    margins_name: Hashable = "All"
    round_to: float | None = None
    dropna: bool = False

    @property
    def skips_blank_classes(self) -> bool:
        return self.dropna or (self.skipna and self.values is None)


@dataclass(frozen=True, kw_only=True)
class CrosstabArguments(TableArguments):
    index: Columns
    columns: Columns | None = None
    stat: TableStat = "total"
    normalize: Normalize = False
    rng: Seed = None
    se: bool = False

    def __post_init__(self) -> None:
        normalized = _normalised_over(self.normalize) is not None
        check_choice("stat", self.stat, get_args(TableStat))
        if self.stat != "total":
            reason = f'with stat="{self.stat}", which does not add up'
            check_unused(reason, normalize=normalized, round_to=self.round_to)
            if self.values is None:
                raise InputError(f'stat="{self.stat}" needs values=.')
        if self.round_to is None:
            check_unused("without round_to=", rng=self.rng)
        else:
            round_table.check_base("round_to", self.round_to)
            check_unused("with round_to=", se=self.se)
        if not self.se:
            check_unused(
                "without se=True", replicates=self.replicates, census=self.census, **self.shorthand
            )


def crosstab(frame: pd.DataFrame, given: CrosstabArguments) -> pd.DataFrame:
    over, stat, values = _normalised_over(given.normalize), given.stat, given.values
    sample = WeightedSample.read(frame, given)
    estimators = sample.estimators if given.se else []
    reader, records, sets = sample.reader, sample.records, sample.weight_sets
    weights, skipping = sets[0], given.skips_blank_classes
    with reader.faults.collecting():
        amounts = None if values is None else records.values(values, "values", weights)
    with reader.faults.collecting():
        down, row = read_labels(records, given.index, "index", skipping=skipping)
        if down is None:
            raise InputError("index= needs at least one column.")
    with reader.faults.collecting():
        across, column = read_labels(records, given.columns, "columns", skipping=skipping)
    reader.check()
    assert down is not None
    only = stat if values is None else reader.series(values, "values").name
    axes = down, pd.Index([only]) if across is None else across
    check_dense_size(len(down), axes[1], "The table")
    if given.round_to is not None:
        round_table.check_size(len(down) * len(axes[1]))
    grid = _Grid(row, None if across is None else column, (len(down), len(axes[1])))
    if not len(down) * len(axes[1]):
        return pd.DataFrame(np.zeros(grid.shape), *axes)

    def statistic(part: _Grid, cells: Ints, occupied: Ints | None) -> DomainStatistic:
        size = part.size if occupied is None else len(occupied)
        domain = records.counted(cells)
        if stat == "median":
            assert amounts is not None
            return Quantile(domain, size, amounts, 0.5)
        if over is None:
            return Ratio(Sum(domain, size, amounts), Sum(domain, size) if stat == "mean" else None)
        whole = part.summed(*over)
        denominator = Sum(records.counted(whole.cells(reader.length)), whole.size, amounts)
        places = np.divmod(np.arange(size) if occupied is None else occupied, part.shape[1])
        parent = _Grid(*places, part.shape).summed(*over).cells(size)
        return Ratio(Sum(domain, size, amounts), denominator, parent)

    # Woodruff's standard error comes from an interval, which is that of `estimate`.
    by_t = stat == "median" and given.se and estimators[0].stated

    def fill(part: _Grid, block: Floats) -> None:
        cells, occupied = part.cells(reader.length), None
        if part.size > max(reader.length, _WORTH_THINNING):
            cells, occupied, _ = compress(cells)
        own = statistic(part, cells, occupied)
        if not given.se:
            found = own.under(weights) if len(sets) == 1 else np.mean(list(map(own.under, sets)), 0)
        else:
            measured = measure(estimators, own, IntervalRule("t" if by_t else "normal", 0.95))
            IntervalWarnings(partial(_cell_name, axes, part, occupied)).about_errors(measured)
            found = measured.se
        # As in pandas, the shares of an empty row or column are 0.
        found = found if over is None or given.se else np.nan_to_num(found)
        if occupied is None:
            block[:] = found.reshape(part.shape)
        else:
            block[:] = 0 if stat == "total" else np.nan
            block[np.divmod(occupied, part.shape[1])] = found

    # As in pandas, a margin that would be all ones is left out.
    more_rows = given.margins and over != (True, False)
    more_columns = given.margins and over != (False, True) and across is not None
    if given.round_to is None:
        table = _with_margins(fill, grid, more_rows, more_columns)
    else:
        precision = round_table.precision_of(
            reader.series(column, "").dtype
            for column in (given.weight, values)
            if column is not None and not isinstance(column, Calibration | WeightDraws)
        )
        table = _rounded(fill, grid, axes, over, given, precision)
        table = table[: grid.shape[0] + more_rows, : grid.shape[1] + more_columns]
    labels = (
        round_table.with_margin(axis, given.margins_name) if more else axis
        for axis, more in zip(axes, (more_rows, more_columns), strict=True)
    )
    return pd.DataFrame(table, *labels, copy=False)


def _cell_name(
    axes: tuple[pd.Index, pd.Index], part: _Grid, occupied: Ints | None, cell: int
) -> str:
    places = divmod(cell if occupied is None else occupied[cell], part.shape[1])
    kept = zip(axes, places, (part.row, part.column), strict=True)
    return " by ".join(quoted(axis[place]) for axis, place, on in kept if on is not None) or "all"


def read_labels(
    records: Records, spec: Columns | None, role: str, *, skipping: bool
) -> tuple[pd.Index | None, Ints]:
    """The labels, and each row's place among them. `skipping` leaves out the missing classes."""
    key, place = records.classes(spec, role)
    if not key.columns:
        return None, place
    labels, listed = key.index()[key.order], records.listed(key, len(key.columns) * skipping)
    if listed.all():
        return labels, place
    records.skip_missing(records.reader.listed(spec))
    return labels[listed], np.maximum(np.cumsum(listed) - 1, 0)[place]


def _with_margins(fill: _Filler, grid: _Grid, rows: bool, columns: bool) -> Floats:
    height, width = grid.shape
    table = np.empty((height + rows, width + columns))
    for down, own_rows in enumerate([np.s_[:height], np.s_[height:]][: 1 + rows]):
        for across, own_columns in enumerate([np.s_[:width], np.s_[width:]][: 1 + columns]):
            fill(grid.summed(bool(down), bool(across)), table[own_rows, own_columns])
    return table


def _rounded(
    fill: _Filler,
    grid: _Grid,
    axes: tuple[pd.Index, pd.Index],
    over: tuple[bool, bool] | None,
    given: CrosstabArguments,
    precision: float,
) -> np.ndarray:
    """The table, with at least the margins that are wanted."""
    base, margins = given.round_to, given.margins
    assert base is not None
    groups = [round_table.nesting(axis) for axis in axes]
    generator = round_table.generator(given.rng)
    if over is None or all(over):
        cells = _with_margins(fill, grid, False, False) / base
        whole = round_cells(cells, groups[0], groups[1], generator, precision)
        return round_table.in_units_of(base, round_table.with_sums(whole))
    by_row = over[1]
    lines = _with_margins(fill, grid, margins and by_row, margins and not by_row) / base
    lines = lines if by_row else lines.T
    multiples = round_table.round_each_row(lines, groups[by_row], generator)
    table = round_table.in_units_of(base, multiples)
    return table if by_row else table.T
