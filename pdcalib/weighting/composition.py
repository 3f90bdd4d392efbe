"""Counts of rows by class: per household, or as a frame of totals to fill in."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pdcalib.arrays import sum_by
from pdcalib.columns.codes import check_dense_size, inverse
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column, Columns
from pdcalib.columns.units import Units
from pdcalib.encoding.incidence import assemble
from pdcalib.errors import InputError


def composition(
    frame: pd.DataFrame, household: Columns, classes: Columns, sparse: bool
) -> pd.DataFrame:
    reader = Reader(frame)
    units = Units.read(reader, household)
    with reader.faults.collecting():
        key = reader.key(classes, "classes")
        if not key.columns:
            raise InputError("classes= needs at least one column.")
    reader.check()
    entries = inverse(units.order)[units.of_row], inverse(key.order)[key.codes], None
    counts = assemble([entries], (units.size, key.size)).astype(np.int64)
    counts.sum_duplicates()
    index, columns = units.index()[units.order], key.index()[key.order]
    if sparse:
        return pd.DataFrame.sparse.from_spmatrix(counts, index, columns)
    check_dense_size(units.size, columns, "The composition", " If not, pass sparse=True.")
    return pd.DataFrame(counts.toarray(), index, columns, copy=False)


def template(
    frame: pd.DataFrame,
    classes: Columns | None,
    by: Columns | None,
    weight: Column | None,
    household: Columns | None,
) -> pd.DataFrame:
    reader = Reader(frame)
    units = Units.read(reader, household)
    base = units.base_weights(reader, weight)
    with reader.faults.collecting():
        reader.grouping(by, "by")
        columns = [*reader.listed(by), *reader.listed(classes)]
        key = reader.key(columns, "classes", missing_ok=True)
        if not key.columns or len({"total", *key.names}) <= len(key.names):
            raise InputError(
                "template needs classes= or by=, each column once and none named 'total'."
            )
        groups = units.groups(reader, columns, "classes")
    reader.check()
    counts = np.bincount(groups) if weight is None else sum_by(groups, base, key.size)
    labels = key.index()[key.order].to_frame(index=False)
    return labels.assign(total=counts[key.order].astype(float))
