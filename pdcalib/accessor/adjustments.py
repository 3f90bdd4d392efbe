"""Adjusting for undercount and nonresponse."""

from __future__ import annotations

from typing import Literal, Unpack

import pandas as pd
from numpy.typing import ArrayLike

from pdcalib.accessor.base import FrameMethods, packed, refer_to_fit
from pdcalib.arguments.calls import checked
from pdcalib.arrays import Seed
from pdcalib.columns.source import Column, Columns
from pdcalib.fitting.options import FitArguments, FitKeywords, RowKeywords
from pdcalib.fitting.remedies.choices import OnInfeasible
from pdcalib.fitting.steps.nonresponse import Nonresponse
from pdcalib.imputation.imputation import Imputation, ImputationArguments, impute_nonrespondents
from pdcalib.margins.kinds import Margins
from pdcalib.results.weight_draws import WeightDraws
from pdcalib.variance.replication.replicates import Replicates
from pdcalib.weighting.calibrate import adjust_nonresponse
from pdcalib.weighting.draws import draw_undercount, draw_weights
from pdcalib.weighting.principal_person import principal_person
from pdcalib.weighting.undercount import UndercountArguments, adjust_undercount


@checked("df.calib", refer_to_fit)
class AdjustmentMethods(FrameMethods):
    def adjust_undercount(
        self,
        *,
        within: Margins = None,
        whole: Margins = None,
        whole_households: Margins = None,
        means: Margins = None,
        household: Columns | None = None,
        by: Columns | None = None,
        weight: Column | None = None,
        **options: Unpack[RowKeywords],
    ) -> pd.DataFrame:
        """Two fits, added: for persons missed in counted households, and for missed households.

        Omissions are counts in any plain form, or rates such as `Factors(0.05)`. Among them,
        `Means` hold for that part of the weight. They are met as stated, also with `se=`, which is
        for `draw_undercount` and for settling conflicts between them.

        Parameters
        ----------
        within : margins, optional
            Persons missed in counted households. This fit keeps the number of households.
        whole : margins, optional
            Persons in missed households. This fit never lowers a weight.
        whole_households : margins, optional
            Missed households.
        means : Means, optional
            Means over households that both parts, and so the final weights, must give.
        household, by, weight
            As in `rake`.
        **options
            As in `rake`: `distance`, `bounds`, `weight_bounds`, `on_infeasible`, `vacant`,
            `scale`, `person_weighted`, `bounding`, `solver`, `tol`, `max_iter`, `n_jobs`,
            `progress`, `schema` and `as_missing`.
            Bounds hold for the final weight. The logit distance and `Borrow` are refused.

        Returns
        -------
        DataFrame
            `within`, `whole` and their sum `weight`, on the frame's index.

        Examples
        --------
        The census counted 8,838 persons. It missed 200 in counted households, and 300 in others.

        >>> import pdcalib
        >>> town = pdcalib.datasets.town()
        >>> parts = town.persons.calib.adjust_undercount(within=200, whole=300, household="hh")
        >>> parts.sum().round()
        within    9038.0
        whole      300.0
        weight    9338.0
        dtype: float64
        """
        return adjust_undercount(self._frame, packed(UndercountArguments, locals(), options))

    def draw_weights(
        self,
        totals: Margins = None,
        *,
        household: Columns | None = None,
        household_totals: Margins = None,
        weight: Column | None = None,
        by: Columns | None = None,
        draws: int = 20,
        totals_covariance: ArrayLike | None = None,
        replicates: Replicates | None = None,
        rng: Seed = None,
        **options: Unpack[FitKeywords],
    ) -> WeightDraws:
        """Draw the totals from a normal distribution, and `fit` each draw exactly.

        Parameters
        ----------
        totals, household, household_totals, weight, by, replicates
            As in `fit`. Here `se=` on a margin is the spread of its draws, and makes nothing soft.
        draws : int
            How many sets of weights to make.
        totals_covariance : (totals, totals), optional
            In place of `se=`: of all values in `totals` and then `household_totals`, as listed.
        rng : seed or Generator, optional
            The same seed gives the same result.
        **options
            As in `rake`: `distance`, `bounds`, `weight_bounds`, `trim`, `on_infeasible`, `vacant`,
            `scale`, `person_weighted`, `covariance`, `bounding`, `solver`, `tol`, `max_iter`,
            `n_jobs`, `progress`, `schema` and `as_missing`.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"sex": list("FFFM"), "age": [30, 40, 50, 60]})
        >>> draws = df.calib.draw_weights(pdcalib.Totals(100, se=5), draws=3, rng=0)
        >>> draws.weights.sum().round(1).tolist()
        [100.6, 99.3, 103.2]
        """
        arguments = packed(FitArguments, locals(), options)
        return draw_weights(self._frame, arguments, draws, totals_covariance, replicates, rng)

    def draw_undercount(
        self,
        *,
        within: Margins = None,
        whole: Margins = None,
        whole_households: Margins = None,
        means: Margins = None,
        household: Columns | None = None,
        by: Columns | None = None,
        weight: Column | None = None,
        draws: int = 20,
        totals_covariance: ArrayLike | None = None,
        rng: Seed = None,
        **options: Unpack[RowKeywords],
    ) -> WeightDraws:
        """Draw the omissions from a normal distribution, and adjust for each draw.

        Parameters
        ----------
        within, whole, whole_households, means, household, by, weight
            As in `adjust_undercount`.
        draws, totals_covariance, rng
            As in `draw_weights`. The covariance is in the order of the arguments above.
        **options
            As in `adjust_undercount`: `distance`, `bounds`, `weight_bounds`, `on_infeasible`,
            `vacant`, `scale`, `person_weighted`, `bounding`, `solver`, `tol`, `max_iter`,
            `n_jobs`, `progress`, `schema` and `as_missing`.

        Examples
        --------
        >>> import pdcalib
        >>> town = pdcalib.datasets.town()
        >>> missed = pdcalib.Totals(200, se=20)
        >>> df = town.persons
        >>> draws = df.calib.draw_undercount(within=missed, household="hh", draws=3, rng=0)
        >>> draws.weights.sum().round().tolist()
        [9041.0, 9035.0, 9051.0]
        """
        arguments = packed(UndercountArguments, locals(), options)
        return draw_undercount(self._frame, arguments, draws, totals_covariance, rng)

    def principal_person(
        self,
        totals: Margins,
        *,
        household: Columns,
        principal: Column,
        weight: Column | None = None,
        married: Column | None = None,
        sex: Column | None = None,
        on_infeasible: OnInfeasible = "raise",
    ) -> pd.Series:
        """Adjust persons to the totals, and give each household its principal person's weight.

        The result need not meet the totals. Pass it as `weight=` to `rake` for one that does.

        Parameters
        ----------
        totals, household, weight
            As in `rake`.
        principal : boolean column
            True for one person in each household.
        married : boolean column, optional
            True for both spouses. Single principal persons of the spouses' sex are then scaled
            by the ratio of weighted spouses to weighted married principal persons. Nearly all
            couples must have a principal person of the same sex.
        sex : column, optional
            By default the column of the totals in which spouses differ.
        on_infeasible : remedy or list of remedies
            As in `rake`, for the adjustment of the persons. `Collapse` merges empty cells, and with
            `min_count=` small ones, as in Zieschang (1990, section 2). Two classes that merge do so
            for everyone, and `fit` without `household=` shows which did. There are no areas to
            pool, borrow from or skip.

        Examples
        --------
        Every head is a woman, so every household takes the women's weight.

        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"hh": [1, 1, 2, 3, 3], "sex": list("FMFFF")})
        >>> head = ~df["hh"].duplicated()
        >>> totals = {"sex": {"F": 40, "M": 30}}
        >>> df.calib.principal_person(totals, household="hh", principal=head).round(1).tolist()
        [10.0, 10.0, 10.0, 10.0, 10.0]
        """
        return principal_person(
            self._frame, totals, household, weight, principal, married, sex, on_infeasible
        )

    def adjust_nonresponse(
        self,
        *,
        responded: Column,
        cells: Columns | None = None,
        weight: Column | None = None,
        household: Columns | None = None,
        min_count: int | None = None,
        max_factor: float | None = None,
    ) -> pd.Series:
        """Respondents take over the weight of their cell's nonrespondents, who get 0.

        It is short for `rake(steps=[Nonresponse(...)])`. For standard errors that know of the
        adjustment, give that step to `fit`.

        Parameters
        ----------
        responded, cells, min_count, max_factor
            As in `Nonresponse`.
        weight, household
            As in `rake`.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"sex": list("FFFM"), "responded": [True, True, False, True]})
        >>> df.calib.adjust_nonresponse(responded="responded", cells="sex").tolist()
        [1.5, 1.5, 0.0, 1.0]
        """
        step = Nonresponse(responded, cells=cells, min_count=min_count, max_factor=max_factor)
        return adjust_nonresponse(self._frame, step, weight, household)

    def impute_nonrespondents(
        self,
        type: Column,
        *,
        block: Columns,
        responded: Column,
        area: Columns | None = None,
        cluster: Columns | None = None,
        overall: Columns | None = None,
        by_block: Columns | None = None,
        by_response: Columns | None = None,
        by_area_response: Columns | None = None,
        by_cluster_response: Columns | None = None,
        prior_variance: float | Literal["auto"] = "auto",
    ) -> Imputation:
        """Fit Zanutto and Zaslavsky's loglinear model to a frame with one row per address.

        Parameters
        ----------
        type : column
            The household type, vacant included; missing where the address is unresolved.
        block, area, cluster : column or list of columns
            A cluster is a few neighbouring blocks, of which one was followed up.
        responded : boolean column
            True for a first-stage response. Other addresses with a type were followed up.
        overall : column or list of columns, optional
            Properties of the type that stand in for it as the main effect.
        by_block, by_response, by_area_response, by_cluster_response : columns, optional
            Properties of the type that interact with block, response, and area or cluster by
            response.
            Classes are crossed, and numeric columns enter linearly. None omits the term.
        prior_variance : "auto" or float
            "auto" estimates how much blocks differ. A number is the variance of a normal prior,
            with mean 0, on every parameter. The paper asks for a large one, and names no figure.

        Examples
        --------
        Every third block was followed up. The expected counts make up the unresolved addresses.

        >>> import pdcalib
        >>> df = pdcalib.datasets.district(blocks=30, areas=2)
        >>> df["type"] = df["type"].where(df["mailed_back"] | (df["block"] % 3 == 0))
        >>> imputation = df.calib.impute_nonrespondents(
        ...     "type", block="block", responded="mailed_back"
        ... )
        >>> int(df["type"].isna().sum()), round(float(imputation.counts.sum().sum()))
        (160, 160)
        """
        return impute_nonrespondents(self._frame, packed(ImputationArguments, locals()))
