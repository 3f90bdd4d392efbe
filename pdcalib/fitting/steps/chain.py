"""Running the steps in turn, on the sample and then on its replicates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import ClassVar, TypeAlias

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats
from pdcalib.columns import rules
from pdcalib.columns.areas import Areas
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Columns
from pdcalib.encoding.builder import Inputs, ProblemBuilder, Start
from pdcalib.encoding.encoded import Resampled
from pdcalib.errors import CalibError, InputError, plural, some, warn
from pdcalib.fitting.fitter import Fitter
from pdcalib.fitting.linearised.calibration import CalibrationAdjustment
from pdcalib.fitting.options import FitArguments, Options, read_options
from pdcalib.fitting.replicates import ReplicateFits
from pdcalib.fitting.steps.base import AppliedStep, Incoming, Inherited, ReplicateBlock, Replicator
from pdcalib.fitting.steps.descriptions import describe_calibration, say_crossed
from pdcalib.margins.kinds import Factors
from pdcalib.margins.listing import as_margins
from pdcalib.margins.stated import StatedMargin
from pdcalib.variance.replication.matrix import ReplicateMatrix

CALIBRATION = "calibration"
_UNIT_CELLS_AT_ONCE = 8_000_000


class Step(ABC):
    """What users list in `steps=`. The methods are private, as users only construct steps."""

    # Whether users write it in `steps=`, by whose numbers errors then name it.
    _is_listed: ClassVar[bool] = True

    @abstractmethod
    def _apply(self, chain: Chain) -> tuple[AppliedStep, Replicator]:
        """The step on `chain.incoming()`, with its derivative, and the way to repeat it."""

    @abstractmethod
    def _describe(self, chain: Chain) -> str:
        """What the step did, for the reader of a report. It is then the last of `chain.steps`."""

    @property
    def _name(self) -> str:
        return type(self).__name__.lower()


Steps: TypeAlias = Step | Sequence[Step] | None


def states_totals(inputs: Inputs) -> bool:
    return bool(as_margins(inputs.totals) or as_margins(inputs.household_totals))


def read_steps(steps: Steps) -> list[Step]:
    listed = list(steps) if isinstance(steps, list | tuple) else [] if steps is None else [steps]
    for step in listed:
        if not isinstance(step, Step):
            raise InputError(
                "steps= takes a list of Eligibility, Nonresponse, Subsample, Calibrate and Trim, "
                f"not a {type(step).__name__}. Totals go in Calibrate(totals)."
            )
    return listed  # type: ignore[return-value]


@dataclass(frozen=True)
class PosedCalibration:
    """A calibration that is read and checked, but not solved.

    Attributes
    ----------
    before : (units,), the weights that it starts from
    earlier : the position of the step whose incoming sample gives the targets, if any does
    lag : how many steps back that is, this one included
    """

    builder: ProblemBuilder
    fitter: Fitter
    before: Floats
    earlier: int | None
    lag: int

    def solved(self, subject: str = "") -> tuple[AppliedStep, Replicator]:
        """The applied step, and the way to repeat it. An error starts with `subject`."""
        outcome = self.fitter.fit(self.fitter.encoded, subject)
        applied = AppliedStep(
            before=self.before,
            weights=outcome.weights,
            adjustment=CalibrationAdjustment(outcome, self.lag),
            outcome=outcome,
            limits_weights=self.fitter.options.bounds.on_weights,
        )
        fits = cache(lambda: ReplicateFits(self.fitter, outcome))

        def replicated(block: ReplicateBlock) -> Floats:
            copies = block.copies if outcome.encoded.bounds.on_weights else None
            earlier = None if self.earlier is None else block.before(self.earlier)
            weights, troubles = fits().fit(Resampled(block.weights, copies, earlier), block.names)
            for trouble, replicates in troubles.items():
                block.report(trouble, replicates)
            return weights

        return applied, replicated


class Chain:
    """The steps of a fit so far. With `replicated`, each is kept ready for the replicates."""

    def __init__(
        self,
        reader: Reader,
        inputs: Inputs,
        options: Options,
        start: Start,
        *,
        replicated: bool,
        inherited: Inherited | None = None,
    ) -> None:
        self.reader, self.inputs, self.options = reader, inputs, options
        self.start, self._replicated, self.inherited = start, replicated, inherited
        self.steps: list[AppliedStep] = [*inherited.steps] if inherited else []
        self.at_last_step = False
        self._replicators: list[tuple[str, Replicator]] = []
        self._last_posed: PosedCalibration | None = None

    @property
    def weights(self) -> Floats:
        return self.steps[-1].weights if self.steps else self.start.base

    def weighted_after(self, count: int) -> Bools:
        """Whether each unit is left after so many steps."""
        weighted = np.ones(self.start.units.size, bool)
        for kept in (self.start.weighted, *(step.kept for step in self.steps[:count])):
            weighted &= True if kept is None else kept
        return weighted

    @cached_property
    def _areas(self) -> Areas:
        self.start.excuse_others(self.reader)
        return Areas(self.reader, self.start.units, self.inputs.by)

    def incoming(self, count: int | None = None) -> Incoming:
        """The sample after so many steps, by default all. From here on, only its rows are read."""
        count = len(self.steps) if count is None else count
        weights = self.steps[count - 1].weights if count else self.start.base
        workers, weighted = self.options.method.workers, self.weighted_after(count)
        incoming = Incoming(self.reader, self.start.units, self._areas, weights, weighted, workers)
        incoming.excuse_all_but(weighted)
        return incoming

    def apply(self, step: Step, subject: str = "") -> None:
        """Add a step. Its errors and warnings start with the `subject`."""
        with _prefixing_errors(subject):
            applied, replicator = step._apply(self)
        self.steps.append(applied)
        self.steps[-1] = replace(applied, name=step._name, description=step._describe(self))
        self._replicators.append((subject, replicator))

    def up_to_last_solve(
        self, steps: Sequence[Step], stated_margins: list[StatedMargin] | None = None
    ) -> PosedCalibration | None:
        """The calibration to the fit's own totals, if it has any, posed after these steps."""
        has_totals, follows = states_totals(self.inputs), bool(steps or self.inherited)
        if follows:
            # Faults of the frame as a whole are no step's.
            with self.reader.faults.collecting():
                self.incoming()
            self.reader.check()
            if not self.start.base.any():
                raise InputError("All the base weights are 0.")
        listed = 0
        for position, step in enumerate(steps, 1):
            self.at_last_step = position == len(steps) and not has_totals
            listed += step._is_listed
            self.apply(step, f"Step {listed} ({type(step).__name__}): " * step._is_listed)
        if follows and not has_totals:
            return None
        return self.pose(self.inputs, self.options, stated_margins)

    def solve(self, posed: PosedCalibration, subject: str) -> None:
        """Add the calibration to the fit's own totals as the last step."""
        applied, replicator = posed.solved(subject)
        self.steps.append(applied)
        self.steps[-1] = replace(applied, name=CALIBRATION, description=self.describe_calibration())
        self._replicators.append(("", replicator))

    def pose(
        self,
        inputs: Inputs,
        options: Options,
        stated_margins: list[StatedMargin] | None = None,
        earlier: int | None = None,
        *,
        signed: bool = False,
    ) -> PosedCalibration:
        """A calibration of the weights so far, which may be negative only if `signed`.

        `earlier` is as in `PosedCalibration`.
        """
        start, reader, count = self.start, self.reader, len(self.steps)
        if self._replicated:
            options.check_no_borrowing("with replicates=")
        if count:
            before = None if earlier is None else self.steps[earlier].before
            start = Start(start.units, self.weights, self.weighted_after(count), before)
            # The rules on bounds look at this column.
            name = f"the weight after step {count}"
            on_rows = start.units.to_rows(self.weights)
            reader.adopted[name] = pd.Series(on_rows, reader.frame.index, name=name)
            inputs = replace(inputs, weight=name)
            if (self.weights < 0).any() and not (signed or rules.in_replicate.get()):
                raise InputError(
                    "An earlier step left negative weights, which cannot be calibrated again. "
                    "Give it bounds=(0, None)."
                )
        builder = ProblemBuilder(reader, inputs, stated_margins, start)
        # Bounds on weights scale with each unit's replicate factor, so rows cannot be merged.
        merge = not (self._replicated and options.bounds.on_weights)
        fitter = Fitter.of(builder, options, merge=merge)
        lag = 1 if earlier is None else count + 1 - earlier
        self._last_posed = PosedCalibration(builder, fitter, self.weights, earlier, lag)
        return self._last_posed

    def last_posed(self) -> PosedCalibration:
        """The last calibration, or else one that holds the weights to their sum in each area."""
        if self._last_posed is not None:
            return self._last_posed
        household, by = self.inputs.household, self.inputs.by
        inputs = FitArguments(totals=Factors(1.0), household=household, by=by)
        return self.pose(inputs, read_options(inputs), signed=True)

    def describe_calibration(self) -> str:
        """What the last step did, which must be a calibration."""
        assert self.steps[-1].outcome is not None
        return describe_calibration(self.last_posed().fitter.options, self.steps[-1].outcome)

    def say_within(self, columns: Columns | None = None) -> str:
        """A clause that names the areas and these columns, which is empty if there are none."""
        names = say_crossed(self.reader, [*self._areas.names, *self.reader.listed(columns)])
        return f", within each class of {names}" if names else ""

    def replicated(self, bases: ReplicateMatrix) -> Floats:
        """The weights (rows, replicates) that the same steps make of these base weights."""
        units, names, workers = self.start.units, bases.names, self.options.method.workers
        weights = np.empty((len(units.rows), len(names)))
        troubles: dict[tuple[str, str], list[str]] = defaultdict(list)
        first = len(self.steps) - len(self._replicators)
        for columns, base in bases.blocks(max(_UNIT_CELLS_AT_ONCE // units.size, 1)):
            if units.households is not None:
                base = workers.take(base, units.first, np.empty((units.size, base.shape[1])))
            replay = partial(self._replayed, columns)
            block = ReplicateBlock(names[columns], self.start.base, {first: base}, replay)
            for subject, replicator in self._replicators:
                with _prefixing_errors(subject):
                    block.advance(replicator(block))
                for trouble, positions in block.troubles.items():
                    troubles[subject, trouble] += [quoted(block.names[at]) for at in positions]
                block.troubles.clear()
            workers.take(block.weights, units.of_row, weights[:, columns])
        sentences = [
            f"{subject}{len(troubled)} of {plural(len(names), 'replicate')} {trouble}: "
            f"{some(troubled, len(troubled), 20)}."
            for (subject, trouble), troubled in troubles.items()
        ]
        if sentences:
            warn(" ".join(sentences))
        return weights

    def _replayed(self, columns: slice, position: int) -> Floats:
        """These replicates' weights (units, replicates), as they came to an inherited step."""
        assert self.inherited is not None
        return np.asarray(
            self.start.units.of(self.inherited.replicates_before(position)[:, columns])
        )


@contextmanager
def _prefixing_errors(subject: str) -> Iterator[None]:
    try:
        yield
    except CalibError as error:
        error.args = (f"{subject}{error}", *error.args[1:])
        raise
