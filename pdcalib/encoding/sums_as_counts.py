"""Sums of a column, such as beds by kind of hospital, that are about to be taken for counts."""

from __future__ import annotations

import re

import numpy as np

from pdcalib.arrays import Floats, sum_inside
from pdcalib.columns.areas import Areas
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.numerals import is_numeric
from pdcalib.columns.reader import Reader
from pdcalib.columns.units import Units, is_relative
from pdcalib.encoding.binding import BoundMargin
from pdcalib.errors import number, warn
from pdcalib.margins.stated import StatedMargin

_WEIGHT = re.compile(
    r"weight|wgt|wght|wt|pond|gewicht|peso|factor|^p?w\d*$|_w$|^w_|^d$", re.IGNORECASE
)
# Totals within this factor of what the sample gives are taken to be of the same thing.
_NEAR = 1.5


def warn_if_sums(
    reader: Reader,
    units: Units,
    areas: Areas,
    base: Floats,
    stated: StatedMargin,
    margin: BoundMargin,
) -> None:
    """Warn if counts are named after a numeric column, and look like its sums."""
    name, frame = stated.heading, reader.frame
    if margin.kind != "total" or margin.of is not None or not reader.is_column(name):
        return
    column = frame[name]
    if column.ndim > 1 or not is_numeric(column) or name in stated.table.codes:
        return
    if _WEIGHT.search(str(name)) or margin.places is not None:
        return
    control = margin.find([reader.coded(n, "totals").codes for n in margin.variables], areas.of_row)
    values = np.nan_to_num(column.to_numpy(float, na_value=np.nan), posinf=0, neginf=0)
    weights = units.to_rows(base)
    if margin.households:
        control, values, weights = units.of(control), units.of(values), base
    counts, sums, unweighted = (
        sum_inside(control, terms, margin.size)
        for terms in (weights, weights * values, values * (weights != 0))
    )
    wanted = margin.values
    if min(wanted.sum(), counts.sum(), sums.sum()) <= 0 or _is_near(wanted, counts):
        return
    if is_relative(base):
        # The level then says nothing, except that a column of weights sums to the counts.
        like_sums = not _is_near(wanted, unweighted) and _follows(wanted, sums, counts)
    else:
        like_sums = _is_near(wanted, sums)
    if like_sums:
        warn(
            f"The totals for {margin.name} are taken for counts of {margin.counts}, "
            f"{number(wanted.sum())} in all, but they look like sums of {quoted(name)}. If they "
            f"are, pass Totals(series, of={quoted(name)}). If they are counts, rename the Series."
        )


def _is_near(wanted: Floats, in_sample: Floats) -> bool:
    return bool(1 / _NEAR < wanted.sum() / in_sample.sum() < _NEAR) if in_sample.sum() else False


def _follows(wanted: Floats, sums: Floats, counts: Floats) -> bool:
    """Whether the totals are divided among the classes like the sums, and far from the counts."""
    from_sums, from_counts = (
        np.abs(wanted / wanted.sum() - in_sample / in_sample.sum()).sum()
        for in_sample in (sums, counts)
    )
    return bool(from_counts > 0.2 and from_sums < from_counts)
