"""What every step is given, and what it hands back."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, constant, divide, indicator
from pdcalib.columns.areas import Areas
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column
from pdcalib.columns.units import Units
from pdcalib.fitting.outcome import Outcome
from pdcalib.fitting.steps.rates import ResponseRates
from pdcalib.parallel import Workers
from pdcalib.variance.taylor.derivative import Adjustment, Derivative, Hessian, TargetErrors

# Blanks are taken to come of being dropped if their rows are kept at most this many times as often
# as other rows. It is a judgement, and decides only which advice an error gives.
_BLANKS_FOLLOW_DROPPING = 0.5


@dataclass(frozen=True)
class Incoming:
    """The sample as a step finds it. The arrays are by unit.

    `weighted` marks those that have a weight here or in some replicate. The rest may be blank.
    """

    reader: Reader
    units: Units
    areas: Areas
    weights: Floats
    weighted: Bools
    workers: Workers

    def excuse_all_but(self, units: Bools) -> None:
        """From here on, let all other units be blank."""
        self.reader.excuse(self.units.to_rows(~units))

    def require_classes(
        self, column: Column, role: str, kept: Bools, exempt: Bools | None = None
    ) -> None:
        """Refuse blanks, which more likely mean a question that only the `kept` units were asked.

        The labels of `as_missing=` form a class, and the `exempt` rows may be blank.
        """
        answers = self.reader.as_given(column, role)
        subject = self.reader.subject(column, role)
        counted = self.reader.unexcused(answers, np.ones(len(answers), bool))
        counted = counted if exempt is None else counted & ~exempt
        blank = answers.isna().to_numpy(bool) & counted

        def say(rows: str) -> str:
            is_kept = self.units.to_rows(kept)
            known = is_kept[counted & ~blank]
            ordered = getattr(answers.dtype, "ordered", False)
            widen = 'cat.add_categories("unknown")' if ordered else 'astype("string")'
            hint = f'To make a class of the blanks, use {widen}.fillna("unknown").'
            if not len(known) or is_kept[blank].mean() <= _BLANKS_FOLLOW_DROPPING * known.mean():
                hint = (
                    "Too few of the blank rows are kept to stand for a class of their own. Fill "
                    "in their true classes, or leave the column out."
                )
            return (
                f"{subject} is missing in {rows}. It must be known for those who are dropped as "
                f"well as those who are kept. {hint}"
            )

        self.reader.forbid(blank, answers, "is missing", say)


@dataclass
class ReplicateBlock:
    """Some replicates on their way through the steps.

    Attributes
    ----------
    base : (units,), the full sample's base weights
    history : (units, replicates) that came to each of the fit's own steps, by its position
    replay : gives those that came to an inherited step
    troubles : the positions of the replicates that something is to be said about
    """

    names: list[object]
    base: Floats
    history: dict[int, Floats]
    replay: Callable[[int], Floats]
    troubles: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))

    @property
    def weights(self) -> Floats:
        return self.history[max(self.history)]

    def before(self, position: int) -> Floats:
        """The weights that came to the step at this position."""
        return self.history[position] if position in self.history else self.replay(position)

    def advance(self, weights: Floats) -> None:
        self.history[max(self.history) + 1] = weights

    @cached_property
    def copies(self) -> Floats:
        """How many times each unit counts in each replicate."""
        bases, base = self.before(0), self.base[:, None]
        return np.where(base != 0, divide(bases, base), bases != 0)

    def report(self, trouble: str, replicates: Ints | list[int]) -> None:
        """Note the replicates, by position, that a warning is to name for this `trouble`."""
        if len(replicates):
            self.troubles[trouble] += list(replicates)


# Repeats a step on a block of replicates, and returns their weights (units, replicates).
Replicator = Callable[[ReplicateBlock], Floats]


@dataclass(frozen=True, kw_only=True)
class AppliedStep:
    """What a step did to the full sample.

    Attributes
    ----------
    before, weights : (units,)
    kept : (units,), if the step is of a kind that drops units
    rates : if it drops units by chance, as nonresponse does
    outcome : if it is a calibration
    limits_weights : whether it has limits on the weights themselves
    name, description : for the reader of a report; the chain adds them
    """

    before: Floats
    weights: Floats
    adjustment: Adjustment
    kept: Bools | None = None
    rates: ResponseRates | None = None
    outcome: Outcome | None = None
    limits_weights: bool = False
    remarks: tuple[str, ...] = ()
    name: str = ""
    description: str = ""

    def on(self, units: Ints) -> AppliedStep:
        """The step as a later fit's units see it, each of which lies in one of these `units`."""
        kept = None if self.kept is None else self.kept[units]
        return replace(self, before=self.before[units], weights=self.weights[units], kept=kept)


@dataclass(frozen=True)
class Inherited:
    """The steps of the fit that another is built upon.

    Attributes
    ----------
    steps : on the units of the new fit
    is_whole : for each step, whether the new frame has all the units that came to it
    replicates_before : gives the replicate weights (rows, replicates) that came to a step
    """

    steps: list[AppliedStep]
    is_whole: list[bool]
    replicates_before: Callable[[int], Floats]


@dataclass(frozen=True)
class KnownFactors(Adjustment):
    """An adjustment by factors that are fixed in advance. `retention` is as in `Derivative`."""

    factors: Floats
    retention: Floats | None = None

    def replicated(self, block: ReplicateBlock) -> Floats:
        return block.weights * self.factors[:, None]

    def derivative(self, *, replicated: bool) -> Derivative:
        nothing = constant(0, len(self.factors))
        return Derivative(
            hessian=Hessian.empty(),
            cells=indicator(np.zeros(len(nothing), np.intp), 1),
            response=nothing,
            root=None,
            slope=self.factors,
            pull=nothing,
            retention=self.retention,
            terms=[],
            target_errors=TargetErrors.none(0),
        )
