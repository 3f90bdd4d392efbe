"""Regression."""

from __future__ import annotations

from typing import Literal

from pdcalib.accessor.base import FrameMethods, packed
from pdcalib.arguments.calls import checked
from pdcalib.columns.blanks import AsMissing
from pdcalib.columns.filters import Filter
from pdcalib.columns.source import Columns
from pdcalib.design.sample_design import SampleDesign, SinglePsu
from pdcalib.estimation.weighted_sample import Weight
from pdcalib.regression.families import FamilyName
from pdcalib.regression.model import Model
from pdcalib.results.weight_draws import WeightDraws
from pdcalib.variance.replication.replicates import Replicates


@checked("df.calib")
class ModelMethods(FrameMethods):
    def glm(
        self,
        formula: str,
        *,
        family: FamilyName = "gaussian",
        where: Filter | None = None,
        weight: Weight | WeightDraws | None = None,
        household: Columns | None = None,
        replicates: Replicates | None = None,
        design: SampleDesign | None = None,
        strata: Columns | None = None,
        psu: Columns | None = None,
        single_psu: SinglePsu = "raise",
        census: bool = False,
        level: float = 0.95,
        interval: Literal["t", "normal"] = "t",
        skipna: bool = False,
        as_missing: AsMissing = None,
    ) -> Model:
        """A linear, logistic or Poisson regression, with the errors of the real weighting.

        This needs the extra `models`.

        Parameters
        ----------
        formula : str
            In the language of formulaic, such as "ill ~ age + C(race)". Text and categoricals are
            classes, `C()` makes classes of numbers, and `offset()` marks a term with coefficient 1.
        family : {"gaussian", "binomial", "poisson"}
            Their links are the identity, the logit and the logarithm.
        interval : {"t", "normal"}
            Student's t has the design's degrees of freedom, less one for each coefficient after
            the first.
        skipna : bool
            Leave out rows in which a column of the formula is missing, which otherwise is an error.
        where, weight, household, level, as_missing
            As in `estimate`.
        replicates, design, strata, psu, single_psu, census
            How the sample was drawn, as in `estimate`.

        Raises
        ------
        InputError
            Naming the terms, if they are collinear or predict the outcome perfectly.

        Examples
        --------
        >>> import pdcalib
        >>> df = pdcalib.datasets.town().persons
        >>> model = df.calib.glm("I(tenure == 'own') ~ age", family="binomial", psu="hh")
        >>> model.coefficients[["estimate", "se"]].round(3)
                     estimate     se
        coefficient
        Intercept       -0.29  0.073
        age              0.02  0.001
        """
        from pdcalib.regression.glm import GlmArguments, glm

        return glm(self._frame, packed(GlmArguments, locals()))
