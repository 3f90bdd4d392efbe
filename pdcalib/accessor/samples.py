"""Drawing public-use samples."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import pandas as pd

from pdcalib.accessor.base import FrameMethods, packed
from pdcalib.arguments import forms
from pdcalib.arguments.calls import checked
from pdcalib.arrays import Seed
from pdcalib.columns.source import Column, Columns
from pdcalib.design.sample_design import SampleDesign
from pdcalib.estimation.weighted_sample import Weight, inverse_factor
from pdcalib.exports.writers import FileLabels
from pdcalib.public_use.arguments import USUAL_REPLICATES, Match, PublicUseArguments
from pdcalib.public_use.file import PublicUseFile
from pdcalib.public_use.sample import DrawArguments, SampleMethod, SampleSize, sample


@checked("df.calib", replicates=forms.ANYTHING)
class SampleMethods(FrameMethods):
    def sample(
        self,
        n: SampleSize | None = None,
        *,
        frac: float | None = None,
        weight: Weight | None = None,
        base: Column | None = None,
        household: Columns | None = None,
        strata: Columns | None = None,
        sort_by: Columns | None = None,
        method: SampleMethod = "systematic",
        balance_on: Columns | None = None,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """Draw whole households with probability proportional to their weight.

        Parameters
        ----------
        n : int, dict or Series, optional
            Households from each stratum: one number for all, or one each.
        frac : float, optional
            In place of `n`, the share of the weighted total of households.
        weight : column or Calibration, optional
            The draw is in proportion to it.
        base : column, optional
            The weights before adjustment: by default those of the Calibration, else 1.
        household, strata : column or list of columns, optional
            Households are drawn whole, and strata one by one.
        sort_by : column or list of columns, optional
            The order of a systematic draw; by default, that of the ids.
        method : {"systematic", "pivotal", "poisson"}
            How to draw. Only "poisson" gives a random sample size.
        balance_on : column or list of columns, optional
            Draw by the cube method, so that the sample reproduces the weighted totals of these
            numeric columns and classes, the first ones most closely.
        rng : seed or Generator, optional
            The same seed gives the same result.

        Returns
        -------
        DataFrame
            The drawn rows, with `inclusion_probability`, `sample_weight` (weight / probability)
            and `inverse_factor` (base / weight).

        Examples
        --------
        >>> import pdcalib
        >>> town = pdcalib.datasets.town()
        >>> drawn = town.persons.calib.sample(frac=0.05, household="hh", rng=0)
        >>> drawn["hh"].nunique(), drawn["sample_weight"].round(1).unique().tolist()
        (199, [20.0])
        """
        return sample(self._frame, packed(DrawArguments, locals()))

    def public_use(
        self,
        n: SampleSize | None = None,
        *,
        keep: Columns,
        frac: float | None = None,
        weight: Weight | None = None,
        base: Column | None = None,
        household: Columns | None = None,
        strata: Columns | None = None,
        sort_by: Columns | None = None,
        method: SampleMethod = "systematic",
        balance_on: Columns | None = None,
        match: Match = None,
        hidden: Columns | None = None,
        top_code: Mapping[Hashable, float] | None = None,
        bottom_code: Mapping[Hashable, float] | None = None,
        min_count: int = 5,
        replicates: int | None = USUAL_REPLICATES,
        design: SampleDesign | None = None,
        census: bool = False,
        labels: FileLabels = None,
        rng: Seed = None,
    ) -> PublicUseFile:
        """A file that hides the geography, of a sample drawn as `sample` does or of everyone.

        With neither `n` nor `frac`, it holds the whole survey.
        Strata, PSUs and the fit's areas are hidden unless they are in `keep`. This is no formal
        guarantee of privacy: read the result's `risk` before you publish.

        Parameters
        ----------
        keep : list of columns
            The only ones that the file shows.
        match : list or bool, optional
            Kept columns, or tuples of them to cross, whose totals the file reproduces. True takes
            the kept part of the fit's margins, and is the default for a whole survey.
        hidden : column or list of columns, optional
            Further areas to hide, such as those that totals were given for without `by=`.
        top_code : dict, optional
            For each amount, a quantile below 1 or a limit. Values above it get their mean.
        bottom_code : dict, optional
            The same for the lowest values. A number between 0 and 1 is a quantile.
        min_count : int
            The fewest households that share a weight or a top code. Smaller classes are reported.
        replicates : int or None
            How many columns of replicate weights the file gets. A whole survey with nothing hidden
            keeps its own, unless this is given.
        design : SampleDesign, optional
            How the frame itself was sampled; by default as the Calibration was told.
        census : bool
            The frame has no sampling error, so a finite population correction applies.
        labels : pyreadstat's metadata, or dict, optional
            For the codebook and `export`. A dict gives a column its label, or `{code: label}`.
        n, frac, weight, base, household, strata, sort_by, method, balance_on, rng
            As in `sample`. `weight` may also be `WeightDraws`, whose sets the file then carries.

        Examples
        --------
        >>> import pdcalib
        >>> df = pdcalib.datasets.town().persons
        >>> release = df.calib.public_use(
        ...     frac=0.05, household="hh", strata="tract", keep=["sex", "tenure"], rng=0
        ... )
        >>> release.data["weight"].unique().tolist()
        [20.0]
        """
        from pdcalib.public_use.release import public_use

        return public_use(self._frame, packed(PublicUseArguments, locals()))

    def inverse_factor(self, weight: Weight, *, base: Column | None = None) -> pd.Series:
        """Base weight over weight, which undoes the adjustment. Weight 0 gives NaN, and warns.

        Parameters
        ----------
        weight : column or Calibration
            The adjusted weights.
        base : column, optional
            The weights before adjustment: by default those of the Calibration, else 1.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> pd.DataFrame({"w": [2.0, 0.5]}).calib.inverse_factor("w").tolist()
        [0.5, 2.0]
        """
        return inverse_factor(self._frame, weight, base)
