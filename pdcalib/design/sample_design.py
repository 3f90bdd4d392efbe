"""How a sample was drawn, as users state it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from pdcalib.arguments import forms
from pdcalib.arguments.calls import checked_constructor
from pdcalib.columns.source import Column, Columns
from pdcalib.errors import InputError, check_unused

SinglePsu = Literal["raise", "certainty", "merge", "adjust", "average"]


@checked_constructor(poisson=forms.FLAG.with_hint("Give the column as probability=."))
@dataclass(frozen=True, kw_only=True, eq=False)
class SampleDesign:
    """One stage of sampling. Pass it as `design=` to `fit`, `estimate`, `crosstab` or `replicates`.

    Without `population` or `probability`, the units count as drawn with replacement. With one of
    them at every stage, the design gives the weights too, unless the call has `weight=`.

    Parameters
    ----------
    strata : column or list of columns, optional
        The groups that were sampled separately.
    psu : column or list of columns, optional
        The units that were drawn; by default each household, or row, of a weight other than 0.
        Labels need only be distinct within their stratum and their unit of the stage before.
    population : column or number, optional
        How many such units the stratum has, for a simple random sample without replacement.
    probability : column, optional
        In place of `population`, each unit's probability of being drawn at this stage. 1 means
        certain. The variance is Brewer's approximation.
    poisson : bool
        Each unit was drawn on its own, so that the size of the sample is random.
    single_psu : {"raise", "certainty", "merge", "adjust", "average"}
        A stratum with one sampled unit is an error, adds no variance, joins the next stratum, is
        compared with the mean of all units, or adds the mean variance of the other strata. Later
        stages take the choice of the one before, unless they make their own. They cannot merge.
    within : SampleDesign, optional
        The next stage, within each of these units.

    Examples
    --------
    Each stratum's two units stand for its population, so the weights are 5 and 10.

    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"stratum": list("aabb"), "N": [10, 10, 20, 20], "y": [1, 3, 2, 6]})
    >>> design = pdcalib.SampleDesign(strata="stratum", population="N")
    >>> df.calib.estimate("y", design=design)[["estimate", "se"]].round(1)
         estimate    se
    all     100.0  39.0
    """

    strata: Columns | None = None
    psu: Columns | None = None
    population: Column | None = None
    probability: Column | None = None
    poisson: bool = False
    single_psu: SinglePsu = "raise"
    within: SampleDesign | None = None

    def __post_init__(self) -> None:
        if self.probability is not None:
            check_unused("with probability=", population=self.population)
        elif self.poisson:
            raise InputError("poisson=True needs probability=.")
        if self.within is not None and self.within.single_psu == "merge":
            raise InputError('single_psu="merge" is for the first stage only.')


def stages_of(design: SampleDesign) -> list[SampleDesign]:
    return [design] if design.within is None else [design, *stages_of(design.within)]
