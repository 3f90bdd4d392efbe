"""Estimates, tests and replicates."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from pdcalib.accessor.base import FrameMethods, packed
from pdcalib.arguments import forms
from pdcalib.arguments.calls import checked
from pdcalib.arrays import Seed
from pdcalib.columns.blanks import AsMissing
from pdcalib.columns.filters import Filter
from pdcalib.columns.source import Column, Columns
from pdcalib.design.sample_design import SampleDesign, SinglePsu
from pdcalib.estimation.estimands import EstimateArguments, EstimateStat
from pdcalib.estimation.estimate import estimate
from pdcalib.estimation.intervals import IntervalName
from pdcalib.estimation.joint import covariance
from pdcalib.estimation.significance.contrasts import compare
from pdcalib.estimation.significance.functions import FigureFunction, contrast
from pdcalib.estimation.significance.independence import IndependenceTest, independence
from pdcalib.estimation.weighted_sample import Weight
from pdcalib.results.weight_draws import WeightDraws
from pdcalib.variance.replication.from_design import MadeMethod, make_replicates
from pdcalib.variance.replication.replicates import Replicates
from pdcalib.variance.sample_arguments import SampleArguments


@checked("df.calib", n=forms.optional(forms.count(2)))
class EstimateMethods(FrameMethods):
    def estimate(
        self,
        values: Columns | None = None,
        *,
        stat: EstimateStat = "total",
        by: Columns | None = None,
        where: Filter | None = None,
        weight: Weight | WeightDraws | None = None,
        household: Columns | None = None,
        denominator: Column | None = None,
        q: float | Sequence[float] | None = None,
        line_by: Columns | None = None,
        replicates: Replicates | None = None,
        design: SampleDesign | None = None,
        strata: Columns | None = None,
        psu: Columns | None = None,
        single_psu: SinglePsu = "raise",
        census: bool = False,
        level: float = 0.95,
        interval: IntervalName | None = None,
        details: bool = False,
        skipna: bool = False,
        as_missing: AsMissing = None,
    ) -> pd.DataFrame:
        """A statistic for each domain, with its standard error.

        A total is the Horvitz-Thompson estimator, and a mean or a share that of Hájek.
        The variance comes from `replicates`, or those of the Calibration. With a design given
        here, or no replicates, it comes from Taylor linearisation, on the regression residuals if
        `weight` is a Calibration.

        Parameters
        ----------
        values : column or list of columns, optional
            By default rows are counted. Totals and shares of classes give a row per class. Two or
            more columns add the level `variable`, and each loses only its own blanks to `skipna`.
        stat : str or function
            "total", "mean", "share", "ratio", "quantile", "median", "variance", "sd", "gini",
            "poverty_rate" or "quintile_ratio". A share is that of each class, or of True, within
            the domain; for numbers or no `values`, it is the domain's share of the whole. The
            poverty line is 60% of the median of the whole frame. A function takes a domain's rows
            and their weights, returns a number or a Series, and needs replicates.
        by : column or list of columns, optional
            The domains. Missing values form one of their own.
        where : column of True and False, or a function or `pd.col` that gives one, optional
            Count only these rows. Unlike a filter on the frame, it keeps the whole design.
        weight : column, Calibration or WeightDraws, optional
            The weights. Pass a fit itself, so that the errors allow for its steps.
        household : column or list of columns, optional
            Count each household once.
        denominator : column, optional
            For a ratio.
        q : float or list of floats, optional
            For a quantile; by default 0.5.
        line_by : column or list of columns, optional
            For a poverty rate, the groups with a line of their own, such as years.
        replicates : Replicates, optional
            Replicate weights that belong to `weight`. A fit brings its own.
        design : SampleDesign, optional
            By default that of the Calibration. Failing that there is one stratum, in which each
            household of positive weight is a PSU.
        strata, psu, single_psu
            Short for a `SampleDesign` of these alone, but with normal intervals by default.
        census : bool
            There is no sampling error, so only the spread of `WeightDraws` is left.
        level : float
            Of the confidence interval.
        interval : {"normal", "t", "logit", "beta"}, optional
            The last two are for shares; "beta" is Korn and Graubard's. With a `SampleDesign` the
            default is "beta" for shares and "t" for the rest. Without one it is "normal", with a
            warning where that is unsafe.
        details : bool
            Add `df` (degrees of freedom), `deff` (design effect), `n_effective`, and `n_domain`,
            which for the share or count of a class is `n` of all its domain's classes together.
        skipna : bool
            Leave out rows whose `values` are missing. Otherwise missing numbers are an error, and
            missing classes get a row of their own. Without `values`, it is for missing `by`.
        as_missing : list of labels, or dict of them by column, optional
            Answers to read as missing, such as `["Refused", 99]`, in `values` and `by`.

        Returns
        -------
        DataFrame
            A row per domain: `estimate`, `se`, `ci_low`, `ci_high`, `cv`, and `n`, the number of
            rows or households counted with a weight other than 0.

        Warns
        -----
        CalibWarning
            Naming the figures whose standard error may be wrong, and what would be right.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"income": [10, 20, 30, 40] * 50, "w": [4, 3, 2, 1] * 50})
        >>> df.calib.estimate("income", stat="gini", weight="w")[["estimate", "n"]].round(3)
             estimate    n
        all      0.27  200
        """
        return estimate(self._frame, packed(EstimateArguments, locals()), details=details)

    def compare(
        self,
        values: Columns | None = None,
        *,
        stat: EstimateStat = "total",
        by: Columns | None = None,
        where: Filter | None = None,
        weight: Weight | WeightDraws | None = None,
        household: Columns | None = None,
        denominator: Column | None = None,
        q: float | Sequence[float] | None = None,
        line_by: Columns | None = None,
        replicates: Replicates | None = None,
        design: SampleDesign | None = None,
        strata: Columns | None = None,
        psu: Columns | None = None,
        single_psu: SinglePsu = "raise",
        census: bool = False,
        level: float = 0.95,
        interval: IntervalName | None = None,
        skipna: bool = False,
        as_missing: AsMissing = None,
    ) -> pd.DataFrame:
        """The difference between every two domains, with an error that allows for their covariance.

        With classes as `values`, domains are compared within each class. Without `by`, the classes
        are compared with each other. Shares near 0 or 1, or on small bases, get Newcombe's (1998)
        interval and its test.

        Parameters
        ----------
        values, stat, by, where, weight, household, denominator, q, line_by, skipna, as_missing
            As in `estimate`.
        replicates, design, strata, psu, single_psu, census, level, interval
            How the sample was drawn, and the interval, as in `estimate`.

        Returns
        -------
        DataFrame
            A row per pair, indexed by `first`, `second` and any class: `difference` (first less
            second), `se`, `ci_low`, `ci_high`, and `p`, two-sided and not adjusted for the number
            of pairs.

        Examples
        --------
        >>> import pdcalib
        >>> town = pdcalib.datasets.town()
        >>> town.persons.calib.compare("age", stat="mean", by="sex", psu="hh").round(2)
                      difference    se  ci_low  ci_high     p
        first second
        F     M            -0.43  0.37   -1.16      0.3  0.25
        """
        return compare(self._frame, packed(EstimateArguments, locals()))

    def covariance(
        self,
        values: Columns | None = None,
        *,
        stat: EstimateStat = "total",
        by: Columns | None = None,
        where: Filter | None = None,
        weight: Weight | WeightDraws | None = None,
        household: Columns | None = None,
        denominator: Column | None = None,
        q: float | Sequence[float] | None = None,
        line_by: Columns | None = None,
        replicates: Replicates | None = None,
        design: SampleDesign | None = None,
        strata: Columns | None = None,
        psu: Columns | None = None,
        single_psu: SinglePsu = "raise",
        census: bool = False,
        skipna: bool = False,
        as_missing: AsMissing = None,
    ) -> pd.DataFrame:
        """The covariances of the figures that `estimate` gives, as a square frame on its index.

        The diagonal has the squares of their standard errors.

        Parameters
        ----------
        values, stat, by, where, weight, household, denominator, q, line_by, skipna, as_missing
            As in `estimate`.
        replicates, design, strata, psu, single_psu, census
            How the sample was drawn, as in `estimate`.

        Examples
        --------
        >>> import pdcalib
        >>> town = pdcalib.datasets.town()
        >>> town.persons.calib.covariance("age", stat="mean", by="sex", psu="hh").round(2)
        sex     F     M
        sex
        F    0.13  0.06
        M    0.06  0.13
        """
        return covariance(self._frame, packed(EstimateArguments, locals()))

    def contrast(
        self,
        function: FigureFunction,
        values: Columns | None = None,
        *,
        stat: EstimateStat = "total",
        by: Columns | None = None,
        where: Filter | None = None,
        weight: Weight | WeightDraws | None = None,
        household: Columns | None = None,
        denominator: Column | None = None,
        q: float | Sequence[float] | None = None,
        line_by: Columns | None = None,
        replicates: Replicates | None = None,
        design: SampleDesign | None = None,
        strata: Columns | None = None,
        psu: Columns | None = None,
        single_psu: SinglePsu = "raise",
        census: bool = False,
        level: float = 0.95,
        interval: IntervalName | None = None,
        skipna: bool = False,
        as_missing: AsMissing = None,
    ) -> pd.DataFrame:
        """Any function of the figures that `estimate` gives, such as a change, with its error.

        The error comes from the function of each replicate, or else from the delta method.

        Parameters
        ----------
        function : function or dict
            A function takes the estimates as a Series, and returns a number, or a Series or dict
            of several. A dict gives some labels their coefficients in a sum, as {2025: 1, 2024: -1}
            does; a dict of such dicts names several sums.
        values, stat, by, where, weight, household, denominator, q, line_by, skipna, as_missing
            As in `estimate`.
        replicates, design, strata, psu, single_psu, census, level, interval
            How the sample was drawn, and the interval, as in `estimate`.

        Returns
        -------
        DataFrame
            A row per result, with the columns of `estimate` and `p`, the two-sided p-value against
            0. `n` counts the rows in the domains of the figures that the result depends on.

        Examples
        --------
        >>> import pdcalib
        >>> df = pdcalib.datasets.town().persons
        >>> ratio = df.calib.contrast(lambda e: e["F"] / e["M"], "age", stat="mean", by="sex")
        >>> ratio[["estimate", "se", "n"]].round(3)
                  estimate     se     n
        contrast     0.989  0.011  8838
        """
        return contrast(self._frame, function, packed(EstimateArguments, locals()))

    def independence(
        self,
        index: Columns,
        columns: Columns,
        *,
        weight: Weight | None = None,
        test: IndependenceTest = "F",
        where: Filter | None = None,
        household: Columns | None = None,
        skipna: bool = False,
        as_missing: AsMissing = None,
        replicates: Replicates | None = None,
        design: SampleDesign | None = None,
        strata: Columns | None = None,
        psu: Columns | None = None,
        single_psu: SinglePsu = "raise",
    ) -> pd.Series:
        """Test whether two variables are independent in the population, allowing for the design.

        Parameters
        ----------
        index, columns : column or list of columns
            Their values are taken as classes.
        test : {"F", "chisq", "wald", "adjusted_wald"}
            The first two are Rao and Scott's (1984) corrections of Pearson's statistic, of second
            and of first order. "chisq" reports the statistic uncorrected, and corrects only `p`.
        skipna : bool
            Leave out rows in which either class is missing. Otherwise missing is a class.
        weight, where, household, as_missing, replicates, design, strata, psu, single_psu
            As in `estimate`.

        Returns
        -------
        Series
            `statistic`, `df`, `df_denominator` (NaN for "chisq") and `p`.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> votes = ["yes"] * 30 + ["no"] * 20 + ["yes"] * 20 + ["no"] * 30
        >>> df = pd.DataFrame({"sex": ["F"] * 50 + ["M"] * 50, "vote": votes})
        >>> df.calib.independence("sex", "vote").round(3)
        statistic          3.960
        df                 1.000
        df_denominator    99.000
        p                  0.049
        Name: F, dtype: float64
        """
        return independence(self._frame, packed(SampleArguments, locals()), index, columns, test)

    def replicates(
        self,
        method: MadeMethod = "brr",
        *,
        weight: Column | None = None,
        design: SampleDesign | None = None,
        strata: Columns | None = None,
        psu: Columns | None = None,
        household: Columns | None = None,
        n: int | None = None,
        rho: float | None = None,
        single_psu: SinglePsu = "raise",
        rng: Seed = None,
    ) -> Replicates:
        """Make replicate weights from the design. Pass them to `fit` or to `estimate`.

        Parameters
        ----------
        method : {"brr", "fay", "jk1", "jk2", "jkn", "bootstrap", "sdr"}
            Balanced half-samples, Fay's variant, the plain, the paired and the stratified
            jackknife, the bootstrap of Rao and Wu, and successive differences in the order of the
            rows.
        weight : column, optional
            The base weights.
        design, strata, psu, household, single_psu
            As in `estimate`. Only the bootstrap covers the stages after the first.
        n : int, optional
            The number of replicates: by default 200 for the bootstrap, 80 for "sdr", and for
            half-samples the smallest power of 2 above the number of strata. With `n`, "jk1"
            deals the PSUs of each stratum into so many groups, and deletes one group at a time.
        rho : float, optional
            Fay's coefficient, by default 0.5.
        rng : seed or Generator, optional
            For the bootstrap, and for dealing PSUs into halves or groups.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"w": [10, 10, 10]})
        >>> df.calib.replicates("jk1", weight="w").weights
           rep1  rep2  rep3
        0   0.0  15.0  15.0
        1  15.0   0.0  15.0
        2  15.0  15.0   0.0
        """
        arguments = packed(SampleArguments, locals())
        return make_replicates(self._frame, arguments, method, n=n, rho=rho, rng=rng)
