"""Running the steps in turn, on the sample and then on its replicates."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats
from pdcalib.columns import rules
from pdcalib.columns.areas import Areas
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.reader import Reader
from pdcalib.encoding.builder import Inputs, ProblemBuilder, Start
from pdcalib.errors import CalibError, InputError, plural, some, warn
from pdcalib.fitting.fitter import Fitter
from pdcalib.fitting.linearised.calibration import CalibrationAdjustment
from pdcalib.fitting.options import FitArguments, Options, read_options
from pdcalib.fitting.steps import calibrating, phases
from pdcalib.fitting.steps.base import AppliedStep, Incoming, ReplicateBlock, Replicator
from pdcalib.fitting.steps.choices import Calibrate, Eligibility, Nonresponse, Step, Subsample
from pdcalib.fitting.steps.descriptions import describe_calibration, describe_step
from pdcalib.fitting.steps.trim import apply_trim
from pdcalib.margins.kinds import Factors
from pdcalib.margins.listing import as_margins
from pdcalib.margins.stated import StatedMargin
from pdcalib.variance.replication.matrix import ReplicateMatrix

_UNIT_CELLS_AT_ONCE = 8_000_000


@dataclass(frozen=True)
class PosedCalibration:
    """Read and checked, but not solved. `earlier` is as in `CalibrationReplicator`."""

    builder: ProblemBuilder
    fitter: Fitter
    earlier: int | None = None


class Chain:
    """The weights so far. With `replicated`, each step is kept ready for the replicates."""

    def __init__(
        self, reader: Reader, inputs: Inputs, options: Options, start: Start, *, replicated: bool
    ) -> None:
        self._reader, self._inputs, self._options = reader, inputs, options
        self.start, self._replicated = start, replicated
        self.steps: list[AppliedStep] = []
        self._replicators: list[tuple[str, Replicator]] = []
        self.posed: list[PosedCalibration] = []
        self._subject = ""

    @property
    def weights(self) -> Floats:
        return self.steps[-1].weights if self.steps else self.start.base

    def _weighted(self, count: int) -> Bools:
        """The units that are left after so many steps."""
        weighted = np.ones(self.start.units.size, bool)
        for own in (self.start.weighted, *(step.kept for step in self.steps[:count])):
            weighted &= True if own is None else own
        return weighted

    @cached_property
    def _areas(self) -> Areas:
        self.start.excuse_others(self._reader)
        with self._reader.faults.collecting():
            areas = Areas(self._reader, self.start.units, self._inputs.by)
        self._reader.check()
        if not self.start.base.any():
            raise InputError("All the base weights are 0.")
        return areas

    def _incoming(self, count: int) -> Incoming:
        """The sample after so many steps. From here on, only its rows are read."""
        weights = self.steps[count - 1].weights if count else self.start.base
        workers, units = self._options.method.workers, self.start.units
        found = Incoming(self._reader, units, self._areas, weights, self._weighted(count), workers)
        found.read_only(found.weighted)
        return found

    def up_to_last_solve(
        self, steps: Sequence[Step], stated_margins: list[StatedMargin] | None = None
    ) -> PosedCalibration | None:
        """Apply the steps, and pose the calibration to the fit's own totals, if it has any."""
        inputs = self._inputs
        has_totals = bool(as_margins(inputs.totals) or as_margins(inputs.household_totals))
        if steps and not has_totals:
            calibrating.check_no_options(inputs)
        for position, step in enumerate(steps, 1):
            incoming = self._incoming(len(self.steps))
            self._subject = f"Step {position} ({type(step).__name__}): "
            with _named(self._subject):
                self._apply(step, incoming, last=position == len(steps) and not has_totals)
        self._subject = ""
        if steps and not has_totals:
            return None
        return self._pose(inputs, self._options, stated_margins)

    def _apply(self, step: Step, incoming: Incoming, *, last: bool) -> None:
        if isinstance(step, Calibrate):
            self.solve(self._pose_step(step, last=last))
            return
        if isinstance(step, Eligibility):
            applied, replicator = phases.apply_eligibility(step, incoming)
        elif isinstance(step, Nonresponse):
            applied, replicator = phases.apply_nonresponse(step, incoming)
        elif isinstance(step, Subsample):
            applied, replicator = phases.apply_subsample(step, incoming)
        else:
            applied, replicator = apply_trim(step, incoming)
        self._add(replace(applied, description=describe_step(step, incoming)), replicator)

    def _add(self, step: AppliedStep, replicator: Replicator) -> None:
        self.steps.append(step)
        self._replicators.append((self._subject, replicator))

    def _pose_step(self, step: Calibrate, *, last: bool) -> PosedCalibration:
        inputs, options = calibrating.arguments_of(step, self._inputs, self._options)
        options.check_no_borrowing("in Calibrate; give the totals to the fit itself")
        if options.policy.skip and not last:
            raise InputError('on_infeasible="skip" leaves NaN weights, so it is for the last step.')
        if step.classes is None and step.sums is None:
            return self._pose(inputs, options)
        earlier = self._last_to_drop()
        kept = self._weighted(len(self.steps))
        margins = calibrating.margins_with_sample(step, self._incoming(earlier), kept)
        return self._pose(inputs, options, margins, earlier)

    def _last_to_drop(self) -> int:
        dropping = [
            (bool((~step.kept & self._weighted(position)).any()), position)
            for position, step in enumerate(self.steps)
            if step.kept is not None
        ]
        if not dropping:
            raise InputError(
                "classes= and sums= refer to the sample before rows were dropped, but no "
                "Eligibility, Nonresponse or Subsample comes before this step."
            )
        return max(dropping)[1]

    def _pose(
        self,
        inputs: Inputs,
        options: Options,
        stated_margins: list[StatedMargin] | None = None,
        earlier: int | None = None,
    ) -> PosedCalibration:
        """A calibration of the weights so far."""
        start, reader = self.start, self._reader
        if self._replicated:
            options.check_no_borrowing("with replicates=")
        if self.steps:
            before = None if earlier is None else self.steps[earlier].before
            start = Start(start.units, self.weights, self._weighted(len(self.steps)), before)
            # The rules on bounds look at this column.
            name = f"the weight after step {len(self.steps)}"
            reader.adopted[name] = pd.Series(
                start.units.to_rows(self.weights), reader.frame.index, name=name
            )
            inputs = replace(inputs, weight=name)
            if (self.weights < 0).any() and not rules.in_replicate.get():
                raise InputError(
                    "An earlier step left negative weights, which cannot be calibrated again. "
                    "Give it bounds=(0, None)."
                )
        builder = ProblemBuilder(reader, inputs, stated_margins, start)
        # Bounds on weights scale with each unit's replicate factor, so rows cannot be merged.
        merge = not (self._replicated and options.bounds.on_weights)
        fitter = Fitter.of(builder, options, merge=merge)
        self.posed.append(PosedCalibration(builder, fitter, earlier))
        return self.posed[-1]

    def solve(self, posed: PosedCalibration, subject: str = "") -> None:
        outcome = posed.fitter.fit(posed.fitter.encoded, subject)
        lag = 1 if posed.earlier is None else len(self.steps) + 1 - posed.earlier
        step = AppliedStep(
            name="calibration",
            before=self.weights,
            weights=outcome.weights,
            adjustment=CalibrationAdjustment(outcome, lag),
            outcome=outcome,
            description=describe_calibration(posed.fitter.options, outcome),
        )
        self._add(step, calibrating.CalibrationReplicator(posed.fitter, outcome, posed.earlier))

    def last_posed(self) -> PosedCalibration:
        """In a chain without totals, one that holds the weights to their own sum in each area."""
        if self.posed:
            return self.posed[-1]
        given = self._inputs
        inputs = FitArguments(totals=Factors(1.0), household=given.household, by=given.by)
        return self._pose(inputs, read_options(inputs))

    def replicated(self, bases: ReplicateMatrix) -> Floats:
        """The weights, (rows, replicates)."""
        units, names, workers = self.start.units, bases.names, self._options.method.workers
        weights = np.empty((len(units.rows), len(names)))
        troubles: dict[tuple[str, str], list[str]] = defaultdict(list)
        for columns, given in bases.blocks(max(_UNIT_CELLS_AT_ONCE // units.size, 1)):
            if units.households is not None:
                given = workers.take(given, units.first, np.empty((units.size, given.shape[1])))
            block = ReplicateBlock(names[columns], self.start.base, [given])
            for subject, replicator in self._replicators:
                with _named(subject):
                    block.history.append(replicator(block))
                for what, listed in block.troubles.items():
                    troubles[subject, what] += [quoted(block.names[own]) for own in listed]
                block.troubles.clear()
            workers.take(block.weights, units.of_row, weights[:, columns])
        told = [
            f"{subject}{len(listed)} of {plural(len(names), 'replicate')} {what}: "
            f"{some(listed, len(listed), 20)}."
            for (subject, what), listed in troubles.items()
        ]
        if told:
            warn(" ".join(told))
        return weights


@contextmanager
def _named(subject: str) -> Iterator[None]:
    try:
        yield
    except CalibError as error:
        error.args = (f"{subject}{error}", *error.args[1:])
        raise
