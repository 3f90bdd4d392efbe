"""Principal Person weighting (Zieschang 1990, sections 2 and 4)."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints, sum_by
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column, Columns
from pdcalib.columns.units import Units
from pdcalib.errors import InputError, some
from pdcalib.fitting.options import FitArguments, read_options
from pdcalib.fitting.remedies.choices import OnInfeasible, read_policy
from pdcalib.margins.kinds import Margins
from pdcalib.margins.stated import read_margins
from pdcalib.weighting.calibrate import calibrate_frame

# A column is sex if a class has over the first share of spouses, and under the second of heads.
# They are judgements, which allow for some couples of one sex or with the other as head.
_MOST_SPOUSES, _FEW_HEADS = 0.8, 0.2


def principal_person(
    frame: pd.DataFrame,
    totals: Margins,
    household: Columns,
    weight: Column | None,
    principal: Column,
    married: Column | None,
    sex: Column | None,
    on_infeasible: OnInfeasible,
) -> pd.Series:
    if (policy := read_policy(on_infeasible)).needs_areas or policy.skip:
        raise InputError(
            'principal_person has no areas, so on_infeasible= cannot be Pool, Borrow or "skip".'
        )
    if sex is not None and married is None:
        raise InputError("sex= is for the marriage adjustment, and needs married=.")
    reader = Reader(frame)
    units = Units.read(reader, household)
    units.base_weights(reader, weight)
    leads = reader.flags(principal, "principal")
    wedded = None if married is None else reader.flags(married, "married")
    stated_margins = read_margins(reader, totals, households=False)
    miscounted = sum_by(units.of_row, leads, units.size) != 1
    ids = some(map(quoted, units.index()[np.flatnonzero(miscounted)[:5]]), int(miscounted.sum()))
    reader.forbid(
        units.to_rows(miscounted),
        reader.series(principal, "principal"),
        "is not True once per household",
        lambda _: f"principal= must be True for exactly one person per household, unlike in {ids}.",
    )
    reader.check()
    inputs = FitArguments(weight=weight, on_infeasible=on_infeasible)
    weights = np.array(
        calibrate_frame(reader, inputs, read_options(inputs), stated_margins).weights
    )
    if wedded is not None:
        classes = [name for stated in stated_margins for name in stated.table.codes]
        candidates = classes if sex is None else [sex]
        weights = weights * _marriage_factors(reader, units, weights, leads, wedded, candidates)
    return units.series(sum_by(units.of_row, weights * leads, units.size), "weight")


def _marriage_factors(
    reader: Reader,
    units: Units,
    weights: Floats,
    leads: Bools,
    wedded: Bools,
    candidates: list[Column],
) -> Floats:
    """Each person's factor: single heads of the spouses' sex get the undercoverage of spouses."""
    heads = leads & wedded
    spouses = wedded & ~leads & units.to_rows(sum_by(units.of_row, heads, units.size) > 0)
    heads &= units.to_rows(sum_by(units.of_row, spouses, units.size) > 0)
    if not weights[heads].sum():
        raise InputError("married= marks no couple of a principal person and a spouse.")
    sex, spouse_sex = _sex_of_spouses(reader, heads, spouses, candidates)
    factor = weights[spouses].sum() / weights[heads].sum()
    return np.where(leads & ~heads & (sex == spouse_sex), factor, 1.0)


def _sex_of_spouses(
    reader: Reader, heads: Bools, spouses: Bools, candidates: list[Hashable]
) -> tuple[Ints, int]:
    """The codes of the first column that tells spouses from heads, and the spouses' usual code."""
    for candidate in candidates:
        codes = reader.coded(candidate, "sex").codes
        usual = int(np.bincount(codes[spouses]).argmax())
        is_usual = codes == usual
        if is_usual[spouses].mean() > _MOST_SPOUSES and is_usual[heads].mean() < _FEW_HEADS:
            return codes, usual
    names = [quoted(reader.series(column, "sex").name) for column in candidates]
    raise InputError(
        "The marriage adjustment needs a column in which principal persons and their spouses "
        f"differ, and they do not in {some(names, len(names)) or 'any margin'}. Choose principal= "
        "so that it has the same sex in each couple. If the sexes are in another column, pass that "
        "as sex=."
    )
