"""A second phase of sampling as a step."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import pandas as pd

from pdcalib.arguments.calls import checked_constructor
from pdcalib.arrays import divide
from pdcalib.columns import rules
from pdcalib.columns.numerals import is_number
from pdcalib.columns.source import Column, Columns
from pdcalib.errors import InputError, check_unused, number, warn
from pdcalib.fitting.steps.base import AppliedStep, KnownFactors, Replicator
from pdcalib.fitting.steps.chain import Chain, Step
from pdcalib.fitting.steps.phases import Phase

# The sum of the weights may move by this many standard errors without a warning. A normal sum moves
# further in 6 samples of ten million. That is a judgement, which leaves room for skewed weights.
_IMPLAUSIBLE_SCORE = 5


@checked_constructor()
@dataclass(frozen=True, eq=False)
class Subsample(Step):
    """A second phase of sampling, drawn from the units that have weight so far.

    Parameters
    ----------
    selected : boolean column
        True for the units of the second phase.
    strata : column or list of columns, optional
        A simple random sample was drawn in each, so weights are multiplied by N / n.
    probability : column or number, optional
        In place of `strata`, each unit's chance of being selected, independently of the others.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"ill": [1, 0, 0, 0], "tested": [1, 1, 0, 0]})
    >>> df.calib.rake(steps=[pdcalib.Subsample("tested", strata="ill")]).tolist()
    [1.0, 3.0, 0.0, 0.0]
    """

    selected: Column
    _: KW_ONLY
    strata: Columns | None = None
    probability: Column | None = None

    def __post_init__(self) -> None:
        if self.probability is not None:
            check_unused("with probability=", strata=self.strata)

    def _apply(self, chain: Chain) -> tuple[AppliedStep, Replicator]:
        phase = Phase.read(chain.incoming(), "selected units", self.selected, "selected")
        if self.probability is not None:
            return self._divide_by_chances(phase)
        phase = replace(phase, hint="Merge each with a similar stratum.")
        return phase.adjust_in_cells(self.strata, "Subsample: strata", weighted=False)

    def _divide_by_chances(self, phase: Phase) -> tuple[AppliedStep, Replicator]:
        incoming, reader, column = phase.incoming, phase.incoming.reader, self.probability
        reader.check()
        kept = phase.flagged & phase.taking_part
        if not kept.any():
            raise InputError(f"{reader.subject(self.selected, 'selected')} is False in every row.")
        incoming.excuse_all_but(kept)
        if is_number(column) and not reader.has(column):
            column = pd.Series(column, reader.frame.index, float, "probability")
        chance = incoming.units.numbers(reader, column, "Subsample: probability", rules.PROBABILITY)
        reader.check()
        adjustment = KnownFactors(divide(1.0 * kept, chance, 0.0), np.where(kept, chance, 1.0))
        applied = phase.applied(adjustment, adjustment.factors)
        before, after = incoming.weights.sum(), applied.weights.sum()
        # The second term allows for one unit more or less, even where all were certain.
        se = np.sqrt((1 - chance) @ applied.weights**2 + np.mean(incoming.weights**2 / chance))
        if abs(after - before) > _IMPLAUSIBLE_SCORE * se:
            warn(
                "probability= of the Subsample does not fit who was selected: the weights summed "
                f"to {number(before, 4)} before it, and now to {number(after, 4)}."
            )
        return applied, adjustment.replicated

    def _describe(self, chain: Chain) -> str:
        if self.probability is not None:
            return "The weights of a subsample were divided by its chances of selection."
        strata = chain.say_within(self.strata)
        return f"A subsample took over the weight of those who were not selected{strata}."
