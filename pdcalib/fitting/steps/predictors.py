"""The model matrix of a response propensity, with columns of its own for each area."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints, Sparse, constant, first_of, indicator
from pdcalib.columns import rules
from pdcalib.columns.codes import encode_column, group
from pdcalib.columns.numerals import MAX_CLASS_CODES, is_numeric
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column, Columns
from pdcalib.columns.spelling import quoted
from pdcalib.encoding.incidence import assemble
from pdcalib.errors import InputError, some, warn
from pdcalib.fitting.steps.base import Incoming
from pdcalib.solver.problem import Problem

MAX_PREDICTOR_CLASSES = 2000


@dataclass(frozen=True)
class Predictors:
    """
    Attributes
    ----------
    cell : (units,)
        Units with the same predictors share a row.
    matrix : (cells, columns)
    classes : (cells,) for the intercept and for each class variable, into the columns
    variables : the frame's columns behind each of those
    """

    cell: Ints
    matrix: Sparse
    cell_area: Ints
    column_area: Ints
    n_areas: int
    classes: list[Ints]
    variables: list[list[Column]]
    remarks: list[str]

    @classmethod
    def read(cls, incoming: Incoming, given: Columns, taking_part: Bools) -> Predictors:
        reader, units = incoming.reader, incoming.units
        variables: list[list[Column]] = [[]]
        classes: list[Ints] = [np.zeros(units.size, np.intp)]
        amounts = []
        for entry in [given] if isinstance(given, tuple) else reader.listed(given):
            with reader.faults.collecting():
                columns = reader.listed(entry)
                if len(columns) == 1 and _is_amount(reader, columns[0]):
                    amounts.append(units.numbers(reader, columns[0], "predictors", rules.AMOUNT))
                else:
                    classes.append(_read_classes(incoming, columns, taking_part))
                    variables.append(columns)
        reader.check()
        area, n_areas = incoming.areas.of_unit, incoming.areas.size
        keys = [area, *classes, *(encode_column(pd.Series(own)).codes for own in amounts)]
        cell, count = group(keys, [int(own.max()) + 1 for own in keys], units.size)
        first = first_of(cell, count)
        terms: list[tuple[Ints, Floats | None]] = [(own[first], None) for own in classes]
        terms += [(classes[0][first], _standard(own, taking_part)[first]) for own in amounts]
        entries, column_area = [], area[:0]
        for codes, values in terms:
            column, width = group([area[first], codes], [n_areas, int(codes.max()) + 1], count)
            entries.append((np.arange(count), len(column_area) + column, values))
            column_area = np.append(column_area, area[first][first_of(column, width)])
        return cls(
            cell=cell,
            matrix=assemble(entries, (count, len(column_area))),
            cell_area=area[first],
            column_area=column_area,
            n_areas=n_areas,
            classes=[column for _, column, _ in entries[: len(classes)]],
            variables=variables,
            remarks=_say_coded([reader.series(c, "predictors") for own in variables for c in own]),
        )

    def problem(self, base: Floats, targets: Floats) -> Problem:
        return replace(
            Problem.single(self.matrix, base, targets),
            upper=constant(2, len(base)),
            unit_area=self.cell_area,
            control_area=self.column_area,
            n_areas=self.n_areas,
        )

    def unanswered(self, respondents: Floats) -> Bools:
        """(variables, cells, ...): whether nobody in the cell's class responded."""
        sums = (indicator(own, self.matrix.shape[1]).T @ respondents for own in self.classes)
        return np.array([own[c] == 0 for own, c in zip(sums, self.classes, strict=True)])


def _is_amount(reader: Reader, spec: Column) -> bool:
    """Floats are, unless blanks have made floats of a few codes. Numbers may be text."""
    column = reader.series(spec, "predictors")
    if column.dtype.kind in "Mm":
        raise InputError(
            f"{reader.subject(spec, 'predictors')} holds times. Give numbers or classes."
        )
    if column.dtype.kind == "b" or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    if column.dtype.kind == "f" and not reader.as_given(spec, "predictors").hasnans:
        return True
    try:
        values = reader.parsed(spec, "predictors")
    except InputError:
        return False
    distinct = np.unique(values[np.isfinite(values)])
    if (distinct % 1).any():
        return True
    if len(distinct) > MAX_CLASS_CODES and not is_numeric(column):
        warn(
            f"{reader.subject(spec, 'predictors')} holds whole numbers as text, and gets one "
            'slope. If they are codes, use astype("category"); if they are amounts, pd.to_numeric.'
        )
    return len(distinct) > MAX_CLASS_CODES


def _read_classes(incoming: Incoming, columns: list[Column], taking_part: Bools) -> Ints:
    for column in columns:
        incoming.require_classes(column, "predictors")
    codes = incoming.units.groups(incoming.reader, columns, "predictors")
    if (count := len(np.unique(codes[taking_part]))) > MAX_PREDICTOR_CLASSES:
        raise InputError(
            f"{incoming.reader.subject(columns[0], 'predictors')} has {count:,} classes, and the "
            f"limit is {MAX_PREDICTOR_CLASSES:,}. Is it an id, or numbers written as text?"
        )
    return codes


def _standard(values: Floats, taking_part: Bools) -> Floats:
    own = values[taking_part]
    return np.asarray((values - own.mean()) / (own.std() or 1.0))


def _say_coded(columns: list[pd.Series]) -> list[str]:
    names = [own.name for own in columns if is_numeric(own) and own.nunique() > 2]
    named = some(map(quoted, names), len(names), 20)
    return [f"Took {named} for class codes; as floats they would enter linearly."] * bool(names)
