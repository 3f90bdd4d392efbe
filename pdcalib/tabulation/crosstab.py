"""Weighted tables, shaped like those of `pd.crosstab`."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Seed
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.source import Column, Columns
from pdcalib.errors import InputError, check_unused
from pdcalib.estimation.estimate import measure
from pdcalib.estimation.intervals import IntervalRule, IntervalWarnings
from pdcalib.estimation.weighted_sample import WeightedSample
from pdcalib.results.calibration import Calibration
from pdcalib.results.weight_draws import WeightDraws
from pdcalib.rounding.controlled import round_cells
from pdcalib.tabulation.grid import Axes, TableGrid, read_grid
from pdcalib.tabulation.rounded import round_table
from pdcalib.variance.sample_arguments import SampleArguments

TableStat = Literal["total", "mean", "median"]
Normalize = bool | Literal["all", "index", "columns", 0, 1]
# In larger tables, only the cells that have rows are worked out.
_WORTH_THINNING = 100_000
# Writes the figures of a grid into a block of the table.
_Filler = Callable[[TableGrid, Floats], None]


def _summed_axes(normalize: Normalize) -> tuple[bool, bool] | None:
    """Whether the denominators sum over the rows, and over the columns; None without shares."""
    if normalize is False:
        return None
    name = "all" if normalize is True else {0: "index", 1: "columns"}.get(normalize, normalize)  # type: ignore[arg-type]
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
        normalized = _summed_axes(self.normalize) is not None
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
            reason = "without se=True"
            check_unused(reason, replicates=self.replicates, census=self.census, **self.shorthand)


def crosstab(frame: pd.DataFrame, arguments: CrosstabArguments) -> pd.DataFrame:
    summed, stat, values = _summed_axes(arguments.normalize), arguments.stat, arguments.values
    sample = WeightedSample.read(frame, arguments)
    estimators = sample.estimators if arguments.se else []
    reader, records, weight_sets = sample.reader, sample.records, sample.weight_sets
    weights, label = weight_sets[0], stat
    with reader.faults.collecting():
        amounts = None if values is None else records.values(values, "values", weights)
        label = stat if values is None else reader.series(values, "values").name
    skipping = arguments.skips_blank_classes
    grid, axes = read_grid(records, arguments.index, arguments.columns, label, skipping=skipping)
    if arguments.round_to is not None:
        round_table.check_size(grid.size)
    if not grid.size:
        return pd.DataFrame(np.zeros(grid.shape), *axes)
    # Woodruff's standard error comes from an interval, which is that of `estimate`.
    uses_t = stat == "median" and arguments.se and estimators[0].stated
    rule = IntervalRule("t" if uses_t else "normal", 0.95)

    def fill(part: TableGrid, block: Floats) -> None:
        if part.size > max(reader.length, _WORTH_THINNING):
            part = part.thinned()
        if summed is None:
            statistic = part.statistic(stat, amounts)
        else:
            statistic = part.statistic("share", amounts, part.summed(*summed))
        if arguments.se:
            measured = measure(estimators, statistic, rule)
            IntervalWarnings(partial(_cell_name, axes, part)).about_errors(measured)
            figures = measured.se
        else:
            figures = np.mean(list(map(statistic.under, weight_sets)), axis=0)
            # As in pandas, the shares of an empty row or column are 0.
            figures = figures if summed is None else np.nan_to_num(figures)
        if part.occupied is None:
            block[:] = figures.reshape(part.shape)
        else:
            block[:] = 0 if stat == "total" else np.nan
            if summed is not None and arguments.se:
                # A share without a base has no standard error.
                wholes = part.summed(*summed)
                bases = wholes.statistic("total", amounts).under(weight_sets[0])
                np.copyto(block, np.nan, where=bases.reshape(wholes.shape) == 0)
            block[part.places()] = figures

    # As in pandas, a margin that would be all ones is left out.
    more_rows = arguments.margins and summed != (True, False)
    more_columns = arguments.margins and summed != (False, True) and grid.across is not None
    if arguments.round_to is None:
        table = _filled_table(fill, grid, more_rows, more_columns)
    else:
        precision = round_table.precision_of(
            reader.series(column, "").dtype
            for column in (arguments.weight, values)
            if column is not None and not isinstance(column, Calibration | WeightDraws)
        )
        table = _rounded_table(fill, grid, axes, arguments, precision)
        table = table[: grid.shape[0] + more_rows, : grid.shape[1] + more_columns]
    labels = (
        round_table.with_margin(axis, arguments.margins_name) if more else axis
        for axis, more in zip(axes, (more_rows, more_columns), strict=True)
    )
    return pd.DataFrame(table, *labels, copy=False)


def _cell_name(axes: Axes, part: TableGrid, figure: int) -> str:
    """A figure's labels for a warning, such as "'F' by 'own'", or "all"."""
    places = (place[figure] for place in part.places())
    kept = zip(axes, places, (part.down, part.across), strict=True)
    labels = [quoted(axis[place]) for axis, place, classes in kept if classes is not None]
    return " by ".join(labels) or "all"


def _filled_table(fill: _Filler, grid: TableGrid, more_rows: bool, more_columns: bool) -> Floats:
    """The figures, with a last row of margins if `more_rows`, and a column if `more_columns`."""
    height, width = grid.shape
    table = np.empty((height + more_rows, width + more_columns))
    for down, rows in enumerate([np.s_[:height], np.s_[height:]][: 1 + more_rows]):
        for across, columns in enumerate([np.s_[:width], np.s_[width:]][: 1 + more_columns]):
            fill(grid.summed(bool(down), bool(across)), table[rows, columns])
    return table


def _rounded_table(
    fill: _Filler, grid: TableGrid, axes: Axes, arguments: CrosstabArguments, precision: float
) -> np.ndarray:
    """The rounded figures, with at least the margins that are wanted."""
    base, margins = arguments.round_to, arguments.margins
    assert base is not None
    groups = [round_table.nesting(axis) for axis in axes]
    generator = round_table.generator(arguments.rng)
    if (summed := _summed_axes(arguments.normalize)) is None or all(summed):
        cells = _filled_table(fill, grid, False, False) / base
        whole = round_cells(cells, groups[0], groups[1], generator, precision)
        return round_table.in_units_of(base, round_table.with_sums(whole))
    by_row = summed[1]
    lines = _filled_table(fill, grid, margins and by_row, margins and not by_row) / base
    lines = lines if by_row else lines.T
    multiples = round_table.round_each_row(lines, groups[by_row], generator)
    table = round_table.in_units_of(base, multiples)
    return table if by_row else table.T
