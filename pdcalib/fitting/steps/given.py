"""Weights that came with the file, as the first step of a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, constant, sum_by
from pdcalib.columns import rules
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.numerals import MAX_CLASS_CODES
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column, Columns
from pdcalib.errors import InputError, warn
from pdcalib.fitting.steps.base import AppliedStep, Incoming, KnownFactors, Replicator
from pdcalib.fitting.steps.calibrating import Calibrate, step_arguments
from pdcalib.fitting.steps.chain import Chain, Step
from pdcalib.fitting.steps.descriptions import say_margins
from pdcalib.margins.kinds import Totals
from pdcalib.margins.stated import StatedMargin, read_margins

Calibrated: TypeAlias = Column | Sequence[Columns]
CalibratedTo: TypeAlias = Calibrated | Mapping[str, Calibrated]

GIVEN, CALIBRATED_ELSEWHERE = "given", "earlier calibration"
_ROLE = "calibrated_to"
# A judgement. Weights are seldom calibrated to more classes of one column, and amounts have more.
_MOST_CODES = 100
# Another. Nor are they often calibrated to a class with fewer rows than this.
_FEWEST_IN_CLASS = 3


@dataclass(frozen=True, eq=False)
class Given(Step):
    """The base weights as they are. `source` is a sentence on where they come from.

    With `calibrated_to`, it is a calibration to their own totals. That moves no weight, and has the
    derivative of the one that was done elsewhere.
    """

    source: str
    calibrated_to: CalibratedTo | None = None
    _is_listed = False

    def _apply(self, chain: Chain) -> tuple[AppliedStep, Replicator]:
        incoming = chain.incoming()
        before, kept = incoming.weights, None if incoming.weighted.all() else incoming.weighted
        if self.calibrated_to is None:
            same = KnownFactors(constant(1, len(before)))
            applied = AppliedStep(before=before, weights=before, adjustment=same, kept=kept)
            return applied, same.replicated
        margins = [
            margin
            for households, entries in _by_unit(self.calibrated_to, incoming).items()
            for margin in _met_margins(incoming, entries, chain.inputs.vacant, households)
        ]
        inputs, options = step_arguments(Calibrate(1), chain.inputs, chain.options)
        applied, replicator = chain.pose(
            replace(inputs, hint_shares=False), options, margins
        ).solved()
        return replace(applied, kept=kept), replicator

    def _describe(self, chain: Chain) -> str:
        if (outcome := chain.steps[-1].outcome) is None:
            return self.source
        return f"{self.source} They had been calibrated to targets for {say_margins(outcome)}."

    @property
    def _name(self) -> str:
        return GIVEN if self.calibrated_to is None else CALIBRATED_ELSEWHERE


def _by_unit(calibrated_to: CalibratedTo, incoming: Incoming) -> dict[bool, list[Columns]]:
    """The entries, by whether their totals count households."""
    reader = incoming.reader
    by_argument = calibrated_to if isinstance(calibrated_to, Mapping) else {"totals": calibrated_to}
    if not by_argument or not set(by_argument) <= {"totals", "household_totals"}:
        raise InputError(
            'A dict as calibrated_to= has the keys "totals" and "household_totals", each with a '
            "list of columns. The totals themselves are read from the weights."
        )
    return {
        argument == "household_totals": [spec] if isinstance(spec, tuple) else reader.listed(spec)
        for argument, spec in by_argument.items()
    }


def _met_margins(
    incoming: Incoming, entries: list[Columns], vacant: Column | None, households: bool
) -> list[StatedMargin]:
    """The totals that the weights give within each area, as one margin for each entry."""
    reader, units = incoming.reader, incoming.units
    counted = units.to_rows(incoming.weighted) & (units.is_first if households else True)
    if vacant is not None and not households:
        counted &= ~reader.flags(vacant, "vacant")
    weights = units.to_rows(incoming.weights) * counted

    def margin(names: list[Column], terms: Floats, of: Column = None) -> Totals:
        key = reader.grouping([*incoming.areas.names, *names], _ROLE)
        sums, held = sum_by(key.codes, terms, key.size), np.unique(key.codes[counted])
        return Totals(
            pd.Series(sums, key.index()).iloc[held] if key.columns else sums.item(), of=of
        )

    margins = []
    for entry in entries:
        names: list[Column] = [reader.adopt(part, _ROLE) for part in reader.listed(entry)]
        if not names and not isinstance(entry, tuple):
            raise InputError("calibrated_to= holds an empty list. For the count, write ().")
        for name in names:
            _require_answers(reader, name, counted)
        reader.check()
        if len(names) == 1 and _holds_amounts(reader, names[0], counted):
            amounts = reader.numbers(names[0], _ROLE, (rules.FINITE,))
            reader.check()
            margins.append(margin([], weights * np.where(counted, amounts, 0), names[0]))
        else:
            margins.append(margin([n for n in names if n not in incoming.areas.names], weights))
    if not margins:
        raise InputError("calibrated_to= names no column. For the count alone, write [()].")
    return read_margins(reader, margins, households=households, argument=_ROLE)


def _require_answers(reader: Reader, name: Column, counted: Bools) -> None:
    column = reader.series(name, _ROLE)

    def say(rows: str) -> str:
        return (
            f"calibrated_to={quoted(name)} is missing in {rows}. Fill in the values that the "
            "calibration used, or make a class of the blanks with fillna."
        )

    reader.forbid(column.isna().to_numpy(bool) & counted, column, "is missing", say)


def _holds_amounts(reader: Reader, name: Column, counted: Bools) -> bool:
    """Whether the column was totalled, and not taken as classes."""
    column = reader.series(name, _ROLE)[counted]
    if column.dtype.kind not in "iuf":
        return False
    distinct = column.unique()
    if isinstance(column.dtype, pd.Float32Dtype | pd.Float64Dtype) or (distinct % 1 != 0).any():
        return True
    are_amounts = len(distinct) > _MOST_CODES
    are_sparse = len(distinct) > MAX_CLASS_CODES and column.value_counts().min() < _FEWEST_IN_CLASS
    if are_amounts or are_sparse:
        warn(
            f"calibrated_to={quoted(name)} holds {len(distinct):,} whole numbers, which are taken "
            f"for {'amounts' if are_amounts else 'classes'}. If they are codes, use "
            'astype("category"); if not, astype("Float64").'
        )
    return are_amounts
