"""Adjusting a two-way table to its margins, and screening it first."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Ints, connected_components, divide, sum_by
from pdcalib.columns import rules
from pdcalib.columns.codes import labelled
from pdcalib.columns.labels.spelling import quoted, text
from pdcalib.columns.numeric_frames import margin_label, read_cells
from pdcalib.columns.reader import Reader
from pdcalib.encoding.bounds import Bounds
from pdcalib.encoding.builder import Inputs, ProblemBuilder
from pdcalib.errors import InputError, some
from pdcalib.fitting.options import FitArguments
from pdcalib.solver.feasibility.relaxation import Misses, solve_relaxed
from pdcalib.solver.problem import Problem
from pdcalib.solver.solve import Method
from pdcalib.weighting.calibrate import rake

TableDistance = Literal["raking", "linear", "ml", "chi2"]
AxisTotals: TypeAlias = pd.Series | Mapping[Any, float] | Sequence[float] | Floats


class _LongTable:
    """The cells that are not 0 as rows, and the margins as totals for them."""

    def __init__(
        self, table: pd.DataFrame, rows: AxisTotals | None, columns: AxisTotals | None
    ) -> None:
        self.values = read_cells(table, rules.COUNT)
        if (label := margin_label(table, self.values, only_if_summing=False)) is not None:
            raise InputError(
                f"The table has the margin {quoted(label)}. Drop it, and give the totals as rows= "
                "and columns=; if it is a class, rename it."
            )
        self.places = np.nonzero(self.values)
        if not len(self.places[0]):
            raise InputError("Every cell of the table is 0.")
        names = table.index.name, table.columns.name
        distinct = None not in names and len({*names, "cell"}) == 3
        self.names: Sequence[Hashable] = names if distinct else ("row", "column")
        self.frame = pd.DataFrame({"cell": self.values[self.places]})
        self.totals = {}
        stated = {"rows": rows, "columns": columns}
        axes = zip(self.names, table.axes, self.places, stated.items(), strict=True)
        for name, axis, place, (option, totals) in axes:
            if not axis.is_unique:
                raise InputError(f"The table's {option} have repeated labels.")
            self.frame[name] = pd.Categorical.from_codes(place, _flat_labels(axis))
            if totals is not None:
                self.totals[name] = _labelled_totals(totals, axis, option).rename_axis(name)
        if not self.totals:
            raise InputError("Give rows=, columns=, or both.")


def _flat_labels(index: pd.Index) -> pd.Index:
    """Labels that can be the categories of a column."""
    if index.nlevels > 1:
        return pd.Index([", ".join(map(text, labels)) for labels in index])
    return pd.Index([text(label) if pd.isna(label) else label for label in index], dtype=object)


def _labelled_totals(stated: AxisTotals, axis: pd.Index, option: str) -> pd.Series:
    if isinstance(stated, pd.Series | Mapping):
        totals = labelled(stated)
        names = totals.index.names
        if len(set(names) - {None}) == axis.nlevels > 1 and set(names) == set(axis.names):
            totals = totals.reorder_levels(axis.names)
    elif np.ndim(stated) == 1 and len(stated) == len(axis):
        totals = pd.Series(list(stated), axis)
    else:
        raise InputError(
            f"{option}= needs a Series, a dict, or {len(axis)} totals in the table's order."
        )
    return totals.set_axis(_flat_labels(totals.index))


def adjust_table(
    table: pd.DataFrame, rows: AxisTotals | None, columns: AxisTotals | None, options: FitArguments
) -> pd.DataFrame:
    long = _LongTable(table, rows, columns)
    arguments = replace(
        options, totals=list(long.totals.values()), weight="cell", hint_shares=False
    )
    adjusted = np.zeros(table.shape)
    adjusted[long.places] = rake(long.frame, arguments)
    return pd.DataFrame(adjusted, table.index, table.columns)


@dataclass(frozen=True)
class Screening:
    """The structure of a table, after Thompson (1981).

    Attributes
    ----------
    setting : int
        1: no cell is 0. 2: some are, but the table is inseparable and can be adjusted.
        3: it separates into components, each of which can be adjusted once its column totals
        are scaled to its row totals. 4: some component cannot, with its cells kept positive.
    feasible : bool
        Whether the totals can be met with every positive cell kept positive (Fagan and
        Greenberg 1988).
    components : DataFrame
        A row per inseparable component: its `rows`, `columns`, `row_total`, `column_total`
        and their `ratio`.
    forced_zeros : MultiIndex
        The positive cells that are 0 in every table that meets the totals, or comes closest.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> table = pd.DataFrame([[1, 0], [1, 1]], ["north", "south"], ["own", "rent"])
    >>> screening = table.calib.screen_table(rows=[60, 40], columns=[60, 40])
    >>> screening.setting, screening.forced_zeros.tolist()
    (4, [('south', 'own')])
    """

    setting: int
    feasible: bool
    components: pd.DataFrame
    forced_zeros: pd.MultiIndex


def screen_table(table: pd.DataFrame, rows: AxisTotals, columns: AxisTotals) -> Screening:
    if rows is None or columns is None:
        raise InputError("screen_table needs both rows= and columns=.")
    long = _LongTable(table, rows, columns)
    inputs = Inputs(totals=list(long.totals.values()), weight="cell", hint_shares=False)
    encoded = ProblemBuilder(Reader(long.frame), inputs).encode(Bounds(0.0), merge=False)
    height, count = len(table), sum(table.shape)
    # Rows and then columns are the nodes of a graph, and the cells its links.
    node_of = []
    for margin, start, size in zip(encoded.controls.margins, (0, height), table.shape, strict=True):
        if len(absent := margin.classes[0][margin.classes[0] >= size]):
            labels = some(map(quoted, margin.labels[0][absent]), len(absent))
            raise InputError(f"The totals of {margin.name} list {labels}, which the table lacks.")
        node_of.append(start + margin.classes[0])
    node: Ints = np.concatenate(node_of)
    component = connected_components(long.places[0], height + long.places[1], count)
    targets, is_row, size = encoded.problem.targets, node < height, int(component.max()) + 1
    row_total, column_total = (
        sum_by(component[node[side]], targets[side], size) for side in (is_row, ~is_row)
    )
    ratio = np.where(row_total == column_total, 1.0, divide(row_total, column_total, np.inf))
    scaled = targets * np.where(is_row, 1.0, np.nan_to_num(ratio, posinf=1.0)[component[node]])
    problem = Problem.single(encoded.problem.matrix, encoded.problem.base, scaled)
    misses = Misses(1 * ~is_row, np.ones(len(node)), np.zeros(len(node), np.intp))
    factors = solve_relaxed(problem, misses, np.ones(1, bool), Method(tol=1e-11))[0].factors
    is_met = problem.gaps(problem.base * factors).max() <= 1e-9
    adjustable = factors.all() and is_met and ratio.all()
    real = np.flatnonzero((np.bincount(component) > 1) | (row_total + column_total > 0))
    parts = {
        "rows": [list(table.index[component[:height] == c]) for c in real],
        "columns": [list(table.columns[component[height:] == c]) for c in real],
        "row_total": row_total[real],
        "column_total": column_total[real],
        "ratio": ratio[real],
    }
    places = zip(table.axes, long.places, strict=True)
    zeros = [axis.to_flat_index()[place[factors == 0]] for axis, place in places]
    return Screening(
        setting=4 if not adjustable else 3 if len(real) > 1 else 1 if long.values.all() else 2,
        feasible=bool(adjustable and np.allclose(ratio, 1, rtol=1e-9, atol=0)),
        components=pd.DataFrame(parts).rename_axis("component"),
        forced_zeros=pd.MultiIndex.from_arrays(zeros, names=long.names),
    )
