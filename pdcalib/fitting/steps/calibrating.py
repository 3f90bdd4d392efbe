"""A calibration as a step: to known totals, or to the sample as it was earlier."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats
from pdcalib.columns.source import Column
from pdcalib.encoding.builder import Inputs
from pdcalib.encoding.encoded import Resampled
from pdcalib.errors import check_unused
from pdcalib.fitting.fitter import Fitter
from pdcalib.fitting.options import FitArguments, Options, read_options
from pdcalib.fitting.outcome import Outcome
from pdcalib.fitting.replicates import ReplicateFits
from pdcalib.fitting.steps.base import Incoming, ReplicateBlock
from pdcalib.fitting.steps.choices import Calibrate
from pdcalib.margins.kinds import Factors
from pdcalib.margins.stated import StatedMargin, read_margins


def arguments_of(step: Calibrate, inputs: Inputs, options: Options) -> tuple[Inputs, Options]:
    """Its own, and those of the fit that describe the frame or the solver."""
    names = {field.name for field in fields(FitArguments)} & {field.name for field in fields(step)}
    own = {name: getattr(step, name) for name in names if getattr(step, name) is not None}
    method = options.method
    inherited = FitArguments(
        household=inputs.household,
        weight=inputs.weight,
        by=inputs.by,
        vacant=inputs.vacant,
        as_missing=inputs.as_missing,
        tol=method.tol,
        max_iter=method.max_iter,
    )
    arguments = replace(inherited, **own)
    found = read_options(arguments)
    return arguments, replace(found, method=replace(found.method, workers=method.workers))


def margins_with_sample(step: Calibrate, incoming: Incoming, kept: Bools) -> list[StatedMargin]:
    """`incoming` is the earlier sample. Its margins are factors of 1 on its own totals."""
    reader, rows = incoming.reader, incoming.units.to_rows(incoming.weighted)
    listed = [step.classes] if isinstance(step.classes, tuple) else reader.listed(step.classes)
    margins = [] if listed else [Factors(1.0)]
    for entry in listed:
        with reader.faults.collecting():
            names: list[Column] = [reader.adopt(own, "classes") for own in reader.listed(entry)]
            for name in names:
                incoming.require_classes(name, "classes")
            key = reader.grouping(names, "classes")
            margins.append(Factors(pd.Series(1.0, key.index()[np.unique(key.codes[rows])])))
    margins += [Factors(1.0, of=column) for column in reader.listed(step.sums)]
    if households := _members_are_unknown(incoming, kept):
        reader.notes.append(
            "The households that were dropped have one row each, so Calibrate counts households."
        )
    of_sample = read_margins(reader, margins, households=households, argument="sums")
    return [
        *read_margins(reader, step.household_totals, households=True),
        *read_margins(reader, step.totals, households=False),
        *(replace(stated, of_sample=True) for stated in of_sample),
    ]


def _members_are_unknown(incoming: Incoming, kept: Bools) -> bool:
    """Whether all the households that were dropped have a single row, and not by chance."""
    single = np.bincount(incoming.units.of_row) == 1
    dropped = single[incoming.weighted & ~kept]
    return bool(dropped.all() and kept.any() and single[kept].mean() ** len(dropped) < 0.05)


def check_no_options(inputs: Inputs) -> None:
    """Of a fit without totals of its own, which has nothing to apply them to."""
    shared = ("totals", "household_totals", "by", "tol", "max_iter")
    changed = {}
    for option in fields(Calibrate):
        given = getattr(inputs, option.name, option.default)
        usual = given is option.default or (isinstance(given, str) and given == option.default)
        changed[option.name] = not usual and option.name not in shared
    check_unused("without totals. For a step, give it to Calibrate(...)", **changed)


@dataclass(frozen=True)
class CalibrationReplicator:
    """`earlier` is the position of the step that the targets' sample came into, if any."""

    fitter: Fitter
    outcome: Outcome
    earlier: int | None

    @cached_property
    def _fits(self) -> ReplicateFits:
        return ReplicateFits(self.fitter, self.outcome)

    def __call__(self, block: ReplicateBlock) -> Floats:
        resampled = Resampled(
            block.weights,
            block.copies if self.outcome.encoded.bounds.on_weights else None,
            None if self.earlier is None else block.history[self.earlier],
        )
        weights, troubles = self._fits.fit(resampled, block.names)
        for what, replicates in troubles.items():
            block.report(what, replicates)
        return weights
