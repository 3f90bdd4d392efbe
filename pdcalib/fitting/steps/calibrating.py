"""A calibration as a step: to known totals, or to the sample as it was earlier."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace

import numpy as np
import pandas as pd

from pdcalib.arguments.calls import checked_constructor
from pdcalib.arrays import Bools
from pdcalib.columns.source import Column, Columns
from pdcalib.encoding.bounds import BoundPair, NumberPair
from pdcalib.encoding.builder import Inputs
from pdcalib.errors import InputError, check_unused
from pdcalib.fitting.options import (
    Bounding,
    DistanceName,
    FitArguments,
    Matrix,
    Options,
    SolverName,
    read_options,
)
from pdcalib.fitting.remedies.choices import OnInfeasible
from pdcalib.fitting.steps.base import AppliedStep, Incoming, Replicator
from pdcalib.fitting.steps.chain import CALIBRATION, Chain, Step, states_totals
from pdcalib.margins.kinds import Factors, Margins
from pdcalib.margins.stated import StatedMargin, read_margins

# The level of the test that dropped households have single rows only as often as kept ones. It is
# the conventional one, and weighs counting households needlessly against losing unlisted members.
_BY_CHANCE = 0.05


@checked_constructor()
@dataclass(frozen=True, eq=False)
class Calibrate(Step):
    """A calibration that is not the last step, or one to the sample itself.

    Parameters
    ----------
    totals, household_totals : margins, optional
        As in `rake`.
    classes, sums : list of columns, optional
        Meet the counts of these classes and the totals of these numeric columns, as the sample
        gave them before the last step that dropped rows. A tuple of columns is crossed. They count
        rows, or households if each dropped household has only one row. Rows that are
        `vacant` count only as households.
    by, tol, max_iter
        By default those of the fit.
    bounds, weight_bounds, trim, bounding
        As in `rake`. `bounds` are relative to the weights that come into this step.
    distance, on_infeasible, scale, person_weighted, covariance, solver
        As in `rake`.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"sex": list("FFFM"), "responded": [1, 1, 0, 1]})
    >>> steps = [pdcalib.Nonresponse("responded"), pdcalib.Calibrate(classes=["sex"])]
    >>> df.calib.rake(steps=steps).round(2).tolist()
    [1.5, 1.5, 0.0, 1.0]
    """

    totals: Margins = None
    _: KW_ONLY
    household_totals: Margins = None
    classes: Column | Sequence[Columns] | None = None
    sums: Columns | None = None
    by: Columns | None = None
    distance: DistanceName | None = "raking"
    bounds: BoundPair | None = None
    weight_bounds: BoundPair | None = None
    trim: NumberPair | None = None
    on_infeasible: OnInfeasible | None = "raise"
    scale: Column | None = None
    person_weighted: bool = False
    covariance: Matrix | None = None
    bounding: Bounding | None = "exact"
    solver: SolverName | None = "newton"
    tol: float | None = None
    max_iter: int | None = None

    def __post_init__(self) -> None:
        targets = self.totals, self.household_totals, self.classes, self.sums
        if all(target is None for target in targets):
            raise InputError("Calibrate needs totals, household_totals=, classes= or sums=.")

    def _apply(self, chain: Chain) -> tuple[AppliedStep, Replicator]:
        inputs, options = step_arguments(self, chain.inputs, chain.options)
        options.check_no_borrowing("in Calibrate; give the totals to the fit itself")
        if options.policy.skip and not chain.at_last_step:
            raise InputError('on_infeasible="skip" leaves NaN weights, so it is for the last step.')
        if self.classes is None and self.sums is None:
            return chain.pose(inputs, options).solved()
        earlier, kept = _last_to_drop(chain), chain.incoming().weighted
        margins = _margins_with_sample(self, chain.incoming(earlier), kept, inputs.vacant)
        return chain.pose(inputs, options, margins, earlier).solved()

    def _describe(self, chain: Chain) -> str:
        return chain.describe_calibration()

    @property
    def _name(self) -> str:
        return CALIBRATION


def _last_to_drop(chain: Chain) -> int:
    """The position of the last step that dropped units, or else of the last that might have."""
    dropping = [
        (bool((~step.kept & chain.weighted_after(position)).any()), position)
        for position, step in enumerate(chain.steps)
        if step.kept is not None
    ]
    if not dropping:
        raise InputError(
            "classes= and sums= refer to the sample before rows were dropped, but no "
            "Eligibility, Nonresponse or Subsample comes before this step."
        )
    position, inherited = max(dropping)[1], chain.inherited
    if inherited and position < len(inherited.steps) and not inherited.is_whole[position]:
        raise InputError(
            "classes= and sums= refer to the sample before the fit in weight= dropped rows, but "
            "this frame lacks some of that sample. Fit the whole frame, or give this step to "
            "that fit."
        )
    return position


def step_arguments(step: Calibrate, inputs: Inputs, options: Options) -> tuple[Inputs, Options]:
    """The step's arguments, with those of the fit that describe the frame or the solver."""
    names = {field.name for field in fields(FitArguments)} & {field.name for field in fields(step)}
    stated = {name: getattr(step, name) for name in names if getattr(step, name) is not None}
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
    arguments = replace(inherited, **stated)
    options = read_options(arguments)
    return arguments, replace(options, method=replace(options.method, workers=method.workers))


def _margins_with_sample(
    step: Calibrate, incoming: Incoming, kept: Bools, vacant: Column | None
) -> list[StatedMargin]:
    """The step's margins, with factors of 1 on the totals of the earlier sample, `incoming`."""
    reader, rows = incoming.reader, incoming.units.to_rows(incoming.weighted)
    households, uncounted = _members_are_unknown(incoming, kept), None
    if vacant is not None and not households:
        with reader.faults.collecting():
            uncounted = reader.flags(vacant, "vacant")
            rows = rows & ~uncounted
    listed = [step.classes] if isinstance(step.classes, tuple) else reader.listed(step.classes)
    margins = [] if listed else [Factors(1.0)]
    for entry in listed:
        with reader.faults.collecting():
            names: list[Column] = [reader.adopt(part, "classes") for part in reader.listed(entry)]
            if not names:
                raise InputError("classes= holds an empty list, in place of a column.")
            for name in names:
                incoming.require_classes(name, "classes", kept, uncounted)
            key = reader.grouping(names, "classes")
            margins.append(Factors(pd.Series(1.0, key.index()[np.unique(key.codes[rows])])))
    for column in reader.listed(step.sums):
        with reader.faults.collecting():
            reader.as_given(column, "sums")
            margins.append(Factors(1.0, of=column))
    if households:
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
    return bool(dropped.all() and kept.any() and single[kept].mean() ** len(dropped) < _BY_CHANCE)


def check_no_idle_options(inputs: Inputs) -> None:
    """Refuse the options of a calibration in a fit that has no totals to apply them to."""
    if states_totals(inputs):
        return
    shared = ("totals", "household_totals", "by", "tol", "max_iter")
    changed = {}
    for option in fields(Calibrate):
        setting = getattr(inputs, option.name, option.default)
        default = option.default
        is_default = setting == default if isinstance(setting, str) else setting is default
        changed[option.name] = not is_default and option.name not in shared
    check_unused("without totals. For a step, give it to Calibrate(...)", **changed)
