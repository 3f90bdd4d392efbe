"""Margins from reference microdata, ready to weight another sample to."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pdcalib.arrays import divide
from pdcalib.columns import rules
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column, Columns
from pdcalib.errors import InputError
from pdcalib.estimation.domains import Records
from pdcalib.estimation.statistics.estimators import Sum
from pdcalib.margins.kinds import Margin, Means, Totals
from pdcalib.results.weight_argument import Weight, read_weights


def reference_totals(
    frame: pd.DataFrame,
    classes: Column | Sequence[Columns] | None,
    means: Columns | None,
    weight: Weight | None,
    household: Columns | None,
    by: Columns | None,
) -> list[Margin]:
    reader = Reader(frame)
    records = Records(reader, household, skipna=False)
    weights = read_weights(reader, weight, rules.AMOUNT)
    records.check_weights(weights)
    areas = reader.listed(by)
    reader.key(areas, "by")

    def sums(columns: list[Column], values: np.ndarray | None = None) -> pd.Series:
        key, group = records.classes(columns, "classes")
        if len(set(key.names)) < len(key.names):
            raise InputError(f"A margin names a column twice, or one that is in by=: {key.names}.")
        found = Sum(records.counted(group), key.size, values).under(weights)
        return pd.Series(found, key.index()[key.order] if columns else None, name="total")

    def plain(values: pd.Series, columns: list[Column]) -> pd.Series | float:
        return values if columns else float(values.item())

    listed = [classes] if isinstance(classes, tuple) else reader.listed(classes)
    margins: list[Margin] = []
    for margin in listed or [None]:
        with reader.faults.collecting():
            columns = [*areas, *reader.listed(margin)]
            margins.append(Totals(plain(sums(columns), columns)))
    for column in reader.listed(means):
        with reader.faults.collecting():
            values = reader.amounts(column, "means")
            reader.numbers(column, "means", rules.AMOUNT)
            records.units.require_constant_numbers(
                reader, column, "means", reader.subject(column, "means")
            )
            above = sums(areas, values)
            mean = pd.Series(divide(above.to_numpy(), sums(areas).to_numpy()), above.index)
            margins.append(Means(plain(mean, areas), of=reader.series(column, "means").name))
    reader.check()
    return margins
