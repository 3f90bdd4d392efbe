"""Warnings of counts that look like something else: sums, shares, thousands, or other units."""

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
from pdcalib.encoding.controls import Controls
from pdcalib.encoding.incidence import IncidenceMatrix
from pdcalib.errors import number, some, warn
from pdcalib.margins.stated import StatedMargin

_WEIGHT = re.compile(
    r"weight|wgt|wght|wt|pond|gewicht|peso|factor|^p?w\d*$|_w$|^w_|^d$", re.IGNORECASE
)

# These thresholds are judgements, which weigh a slip that goes unseen against a needless warning.
# Totals within this factor of what the sample gives are taken to be of the same thing.
_NEAR = 1.5
# Totals are unlike the sample's counts if more than this share of them lies in other classes.
_MISPLACED = 0.1
# Totals that sum to 1 or 100 within this share, as 99 and 101 do, look like rounded shares. They
# pass for counts if the base weights come within this factor of the same sum.
_ROUNDING, _SAME_SIZE = 0.011, 1.25
# Totals are a thousandfold off if they are within this factor of being so.
_ROUGHLY = 2


def warn_if_sums(
    reader: Reader,
    units: Units,
    areas: Areas,
    base: Floats,
    stated: StatedMargin,
    margin: BoundMargin,
) -> None:
    """Warn if counts are named after a numeric column, such as beds, and look like its sums."""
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
        np.abs(wanted / wanted.sum() - in_sample / in_sample.sum()).sum() / 2
        for in_sample in (sums, counts)
    )
    return bool(from_counts > _MISPLACED and from_sums < from_counts)


def warn_if_other_units(
    reader: Reader, units: Units, stated_margins: list[StatedMargin], margins: list[BoundMargin]
) -> None:
    """Warn of margins from `df.calib.totals` of households taken for rows, or the reverse."""
    of_households, of_rows, ids = [], [], units.ids
    for stated, margin in zip(stated_margins, margins, strict=True):
        if (counted := stated.counted) is None:
            continue
        if stated.households and units.households is not None:
            if len(ids) == 1 and units.households.names[0] in counted.repeating:
                of_rows.append(margin.name)
        elif counted.household:
            of_households.append(margin.name)
            # Without household=, the reference's ids may yet show that the rows are persons.
            ids = units.ids or [*counted.household]
    if not (of_households or of_rows) or not (units.ids or all(map(reader.has, ids))):
        return
    key = reader.grouping(ids, "household")
    if key.size == reader.length:
        return
    household = f"household={quoted(key.names[0]) if len(key.names) == 1 else key.names}"
    if of_households:
        warn(
            f"The totals for {some(of_households, len(of_households))} count households, but are "
            f"taken to count rows, of which a household has several here. Pass them as "
            f"household_totals=, with {household}."
        )
    if of_rows:
        warn(
            f"The totals for {some(of_rows, len(of_rows))} count the rows of a frame in which a "
            f"household has several, but are taken to count households. Pass them as totals=, or "
            f"give df.calib.totals {household}."
        )


def warn_if_shares(controls: Controls, incidence: IncidenceMatrix, base: Floats) -> None:
    """Warn of counts that sum to 1 or 100 where the sample does not: they are probably shares."""
    counts = [(m, span) for m, span in controls.spans() if m.kind == "total" and m.of is None]
    if any(not margin.variables for margin, _ in counts):
        return
    for margin, span in counts:
        if margin.partial or not margin.size or margin.places is not None:
            continue
        sums = margin.region_sums(margin.values)
        sums = sums[sums > 0]
        for whole in (1, 100):
            if len(sums) and np.abs(sums - whole).max() <= _ROUNDING * whole:
                before = (incidence.counts.T @ base)[span].sum() / len(sums)
                if not whole / _SAME_SIZE <= before <= whole * _SAME_SIZE:
                    warn(
                        f"The totals for {margin.name} sum to {whole}, and are taken for counts. "
                        "If they are proportions or percentages, pass them as Shares(...)."
                    )


def warn_if_in_thousands(
    controls: Controls, incidence: IncidenceMatrix, base: Floats, n_areas: int
) -> None:
    """Warn of totals a thousandfold off base weights that are on the population's scale."""
    before, off = np.abs(incidence.counts.T @ base), {}
    for margin, span in controls.spans():
        if margin.kind == "total" and margin.places is None and before[span].any():
            ratio = np.abs(margin.values).sum() / before[span].sum()
            # One sample, copied into each of about a thousand areas, is as far off by design.
            copied = _is_about(ratio * n_areas, 1)
            if _is_about(ratio, 1000) or (_is_about(ratio * 1000, 1) and not copied):
                off[margin.name] = ratio
    if off:
        ratio = next(iter(off.values()))
        size = f"{ratio:,.0f} times" if ratio > 1 else f"1/{1 / ratio:,.0f} of"
        warn(
            f"The totals for {some(off, len(off))} are {size} what the base weights give. Is one "
            "of them in thousands, or was 1.200 read as 1.2? df.calib.read_totals reads such files."
        )


def _is_about(ratio: float, expected: float) -> bool:
    return expected / _ROUGHLY < ratio < expected * _ROUGHLY
