"""The `.calib` methods of a pandas DataFrame: signatures and documentation."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Unpack

import pandas as pd
from numpy.typing import ArrayLike

from pdcalib.allocation.allocate import allocate
from pdcalib.allocation.allocation import Allocation
from pdcalib.allocation.arguments import AllocateArguments, AllocateKeywords
from pdcalib.arrays import Seed
from pdcalib.columns.schemas import Schema
from pdcalib.columns.source import Column, Columns
from pdcalib.design.sample_design import SampleDesign, SinglePsu
from pdcalib.diagnosis.diagnosis import Diagnosis
from pdcalib.encoding.bounds import BoundPair, NumberPair
from pdcalib.estimation.arguments import EstimateArguments, EstimateKeywords, EstimateStat
from pdcalib.estimation.contrasts import compare
from pdcalib.estimation.estimate import estimate
from pdcalib.estimation.intervals import IntervalName
from pdcalib.estimation.reference_totals import reference_totals
from pdcalib.estimation.variance_selection import VarianceKeywords
from pdcalib.fitting.arguments import (
    Bounding,
    DistanceName,
    FitArguments,
    FitKeywords,
    Matrix,
    SolverName,
    TableKeywords,
    UnitKeywords,
)
from pdcalib.fitting.remedies.choices import OnInfeasible
from pdcalib.imputation.imputation import Imputation, ImputationArguments, impute_nonrespondents
from pdcalib.margins.files.grids import File
from pdcalib.margins.files.reading import FileArguments, read_totals
from pdcalib.margins.kinds import Margin, Margins
from pdcalib.public_use.sample import SampleArguments, SampleMethod, SampleSize, sample
from pdcalib.results.calibration import Calibration
from pdcalib.results.weight_argument import Weight, inverse_factor
from pdcalib.results.weight_draws import WeightDraws
from pdcalib.tabulation.arguments import TabulateArguments
from pdcalib.tabulation.axes import Entries
from pdcalib.tabulation.cell_estimates import TabulatedStat
from pdcalib.tabulation.crosstab import CrosstabArguments, Normalize, TableStat, crosstab
from pdcalib.tabulation.result import PublicationTable
from pdcalib.tabulation.round_table import round_table
from pdcalib.tabulation.significance import Correction
from pdcalib.tabulation.suppression import Suppression
from pdcalib.tabulation.tabulate import tabulate
from pdcalib.variance.replication.from_design import (
    MadeMethod,
    ResamplingArguments,
    make_replicates,
)
from pdcalib.variance.replication.replicates import Replicates
from pdcalib.weighting import calibrate
from pdcalib.weighting.composition import composition, template
from pdcalib.weighting.draws import draw_undercount, draw_weights
from pdcalib.weighting.nonresponse import adjust_nonresponse
from pdcalib.weighting.principal_person import principal_person
from pdcalib.weighting.tables import (
    AxisTotals,
    Screening,
    TableDistance,
    adjust_table,
    screen_table,
)
from pdcalib.weighting.undercount import UndercountArguments, UndercountKeywords, adjust_undercount

if TYPE_CHECKING:
    from pandera.pandas import DataFrameSchema


class CalibAccessor:
    """`df.calib`, under a name that type checkers know: `CalibAccessor(df)`.

    Wherever a column is named, an aligned Series works too, and for keys a list of columns.
    No method changes the frame.
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame

    def rake(
        self,
        totals: Margins = None,
        *,
        household: Columns | None = None,
        household_totals: Margins = None,
        weight: Column | None = None,
        by: Columns | None = None,
        distance: DistanceName = "raking",
        bounds: BoundPair | None = None,
        weight_bounds: BoundPair | None = None,
        trim: NumberPair | None = None,
        on_infeasible: OnInfeasible = "raise",
        vacant: Column | None = None,
        scale: Column | None = None,
        person_weighted: bool = False,
        covariance: Matrix | None = None,
        bounding: Bounding = "exact",
        solver: SolverName = "newton",
        tol: float = 1e-9,
        max_iter: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        schema: Schema | None = None,
    ) -> pd.Series:
        """Weights that meet the totals and stay as close as possible to the base weights.

        Parameters
        ----------
        totals : margins, optional
            Totals counted over rows: a number, dict, Series, DataFrame, `Totals`, `Means`,
            `Shares`, `Factors` or `Agree`, or a list of these.
        household : column or list of columns, optional
            Rows with the same id get one weight. By default every row is a unit.
        household_totals : margins, optional
            Totals that count each household once.
        weight : column, optional
            Base weights, by default 1. A unit with base weight 0 keeps weight 0.
        by : column or list of columns, optional
            Areas, each with its own status. Totals indexed by area hold in each one; totals
            indexed by a wider region, or by none, hold over those areas together.
        distance : {"raking", "linear", "ml", "chi2", "logit"}
            Only "linear" can give negative weights. "logit" needs `bounds`.
        bounds, weight_bounds : (lower, upper), optional
            On weight / base weight, and on the weight. None leaves one side open, and a column
            gives each unit its own.
        trim : (lower, upper), optional
            Keep weights within these multiples of their area's mean weight. The totals still hold.
        on_infeasible : str, Relax, Collapse, Pool, Borrow, or a list of these
            What to try, in order, where totals cannot be met: "raise", "skip", "rescale",
            "drop", "relax", or a remedy object. Only `fit` takes `Borrow`.
        vacant : boolean column, optional
            Rows that stand for an empty dwelling. They count in `household_totals` only.
        scale : column, optional
            How freely each unit's weight moves: Λ = diag(base weight × scale).
        person_weighted : bool
            Divide `scale` by the size of the household.
        covariance : sparse matrix, (units, units), optional
            Λ itself, for the linear distance. Households are in the order of their sorted ids.
        bounding : {"exact", "recode", "bankier"}
            Solve within the bounds; cut factors to them afterwards and report the totals
            missed; or halve Λ for the units outside until none is.
        solver : {"newton", "cyclic"}
            "cyclic" is coordinate descent, for raking, ml and chi2.
        tol : float
            The largest relative gap between a weighted total and its target.
        max_iter : int, optional
            By default 300 Newton steps, or 20,000 cycles.
        n_jobs : int, optional
            Threads; by default one per core. The weights do not depend on it.
        progress : bool, optional
            Whether work of over two seconds shows a bar; by default, in terminals and notebooks.
        schema : pandera DataFrameSchema or DataFrameModel, optional
            Your own rules, applied first. The fit reads the frame that it returns.

        Returns
        -------
        Series
            "weight", on the frame's index, checked against the totals and bounds.

        Raises
        ------
        InputError
            Listing every fault in the data, totals or options.
        InfeasibleError
            Saying which totals conflict, and where.
        ConvergenceError
            If the solver stopped short, as it may under a small `max_iter`.
        """
        arguments = FitArguments(
            totals=totals,
            household=household,
            household_totals=household_totals,
            weight=weight,
            by=by,
            distance=distance,
            bounds=bounds,
            weight_bounds=weight_bounds,
            trim=trim,
            on_infeasible=on_infeasible,
            vacant=vacant,
            scale=scale,
            person_weighted=person_weighted,
            covariance=covariance,
            bounding=bounding,
            solver=solver,
            tol=tol,
            max_iter=max_iter,
            n_jobs=n_jobs,
            progress=progress,
            schema=schema,
        )
        return calibrate.rake(self._frame, arguments)

    def fit(
        self,
        totals: Margins = None,
        *,
        household: Columns | None = None,
        household_totals: Margins = None,
        weight: Column | None = None,
        by: Columns | None = None,
        distance: DistanceName = "raking",
        bounds: BoundPair | None = None,
        weight_bounds: BoundPair | None = None,
        trim: NumberPair | None = None,
        on_infeasible: OnInfeasible = "raise",
        vacant: Column | None = None,
        scale: Column | None = None,
        person_weighted: bool = False,
        covariance: Matrix | None = None,
        bounding: Bounding = "exact",
        solver: SolverName = "newton",
        tol: float = 1e-9,
        max_iter: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        schema: Schema | None = None,
        replicates: Replicates | None = None,
        design: SampleDesign | None = None,
    ) -> Calibration:
        """As `rake`, but returns the weights with everything there is to know about them.

        Parameters
        ----------
        replicates : Replicates, optional
            Base replicate weights. Each is calibrated as the full sample is.
        design : SampleDesign, optional
            How the sample was drawn. Estimates with this fit as `weight` use it.
        """
        arguments = FitArguments(
            totals=totals,
            household=household,
            household_totals=household_totals,
            weight=weight,
            by=by,
            distance=distance,
            bounds=bounds,
            weight_bounds=weight_bounds,
            trim=trim,
            on_infeasible=on_infeasible,
            vacant=vacant,
            scale=scale,
            person_weighted=person_weighted,
            covariance=covariance,
            bounding=bounding,
            solver=solver,
            tol=tol,
            max_iter=max_iter,
            n_jobs=n_jobs,
            progress=progress,
            schema=schema,
        )
        return calibrate.fit(self._frame, arguments, replicates, design)

    def diagnose(
        self,
        totals: Margins = None,
        *,
        household: Columns | None = None,
        household_totals: Margins = None,
        weight: Column | None = None,
        by: Columns | None = None,
        distance: DistanceName = "raking",
        bounds: BoundPair | None = None,
        weight_bounds: BoundPair | None = None,
        trim: NumberPair | None = None,
        on_infeasible: OnInfeasible = "raise",
        vacant: Column | None = None,
        scale: Column | None = None,
        person_weighted: bool = False,
        covariance: Matrix | None = None,
        bounding: Bounding = "exact",
        solver: SolverName = "newton",
        tol: float = 1e-9,
        max_iter: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        schema: Schema | None = None,
    ) -> Diagnosis:
        """Whether `rake` with these arguments can meet the totals and, where not, why."""
        arguments = FitArguments(
            totals=totals,
            household=household,
            household_totals=household_totals,
            weight=weight,
            by=by,
            distance=distance,
            bounds=bounds,
            weight_bounds=weight_bounds,
            trim=trim,
            on_infeasible=on_infeasible,
            vacant=vacant,
            scale=scale,
            person_weighted=person_weighted,
            covariance=covariance,
            bounding=bounding,
            solver=solver,
            tol=tol,
            max_iter=max_iter,
            n_jobs=n_jobs,
            progress=progress,
            schema=schema,
        )
        return calibrate.diagnose(self._frame, arguments)

    def allocate(
        self,
        totals: Margins = None,
        *,
        zones: pd.DataFrame,
        match: Columns | None = None,
        **options: Unpack[AllocateKeywords],
    ) -> Allocation:
        """Spread this sample, the seed, over zones: each household gets a weight in each zone.

        Parameters
        ----------
        totals : margins, optional
            Indexed by zone, by any column of `zones`, or by neither for all zones together.
        zones : DataFrame
            A row per zone, with its id as the named index. The columns are wider regions.
        match : column or list of columns, optional
            Of both the seed and `zones`. A zone draws on the seed rows that agree with it; by
            default on all.
        **options
            Those of `rake`, but for `by`, `covariance` and `Borrow`. The base weights are scaled
            to each zone's size, and `bounds` are relative to that.

        Raises
        ------
        InputError, InfeasibleError, ConvergenceError
            As `rake` does. A zone without seed rows is an `InputError`.
        """
        arguments = AllocateArguments(totals=totals, zones=zones, match=match, **options)
        return allocate(self._frame, arguments)

    def validate(self, totals: Margins = None, **options: Unpack[FitKeywords]) -> pd.DataFrame:
        """Check the frame, totals and options as `rake` would, and solve nothing.

        Takes the arguments of `rake`. Whether the totals can be met is a question for `diagnose`.

        Returns
        -------
        DataFrame
            The frame itself, so that calls chain.

        Raises
        ------
        InputError
            Listing every fault; its `failure_cases` has a row per faulty value.
        """
        calibrate.validate(self._frame, FitArguments(totals=totals, **options))
        return self._frame

    def schema(self, totals: Margins = None, **options: Unpack[FitKeywords]) -> DataFrameSchema:
        """The pandera schema that `rake`, with these arguments, applies to the frame.

        It can validate other frames too. Faults in the totals or options raise here, and so does
        a column that the frame lacks; faulty values in the frame are left for the schema to find.
        """
        return calibrate.schema(self._frame, FitArguments(totals=totals, **options))

    def composition(
        self, *, household: Columns, classes: Columns, sparse: bool = False
    ) -> pd.DataFrame:
        """Households × classes: how many members each household has in each class that occurs."""
        return composition(self._frame, household, classes, sparse)

    def template(
        self,
        classes: Columns | None = None,
        *,
        by: Columns | None = None,
        weight: Column | None = None,
        household: Columns | None = None,
    ) -> pd.DataFrame:
        """A frame of totals to fill in: a row per area and class, and the current count as `total`.

        With `household`, households are counted, for use as `household_totals`.
        """
        return template(self._frame, classes, by, weight, household)

    def read_totals(
        self,
        file: File,
        *,
        sheet_name: str | int | Sequence[str | int] | None = None,
        values: Hashable = None,
        columns: Hashable | Sequence[Hashable] = None,
        shares: bool | None = None,
        amounts: bool | None = None,
        missing: Literal["raise", "keep"] = "raise",
        replace: Mapping[Any, Any] | None = None,
        decimal: str | None = None,
        thousands: str | None = None,
        encoding: str | None = None,
        sep: str | None = None,
    ) -> list[Margin]:
        """Find the margins in a CSV or TSV file or a workbook, by this frame's names and labels.

        A warning says what was skipped. What is ambiguous is an error that names the option needed.

        Parameters
        ----------
        file : path or buffer
        sheet_name : str, int or list, optional
            By default every sheet is read.
        values : str, optional
            The heading of the totals, where several columns hold numbers.
        columns : column or list of columns, optional
            The variable whose classes head the columns of a two-way table.
        shares : bool, optional
            Whether the numbers are shares. By default, percent signs, the heading or the sum say.
        amounts : bool, optional
            Whether numbers that are headed by a numeric column of the frame total that column.
        missing : {"raise", "keep"}
            As in `Shares`. With "keep", counts of a variable with missing answers become shares.
        replace : dict, optional
            Cells to read as something else, such as `{"-": 0, "Gender": "sex"}`.
        decimal, thousands, encoding, sep : str, optional
            As in `pd.read_csv`. By default they are worked out.
        """
        arguments = FileArguments(
            sheet_name=sheet_name,
            values=values,
            columns=columns,
            shares=shares,
            amounts=amounts,
            missing=missing,
            replace=replace,
            decimal=decimal,
            thousands=thousands,
            encoding=encoding,
            sep=sep,
        )
        return read_totals(self._frame, file, arguments)

    def totals(
        self,
        classes: Column | Sequence[Columns] | None = None,
        *,
        means: Columns | None = None,
        weight: Weight | None = None,
        household: Columns | None = None,
        by: Columns | None = None,
    ) -> list[Margin]:
        """This frame's weighted margins, to weight another sample to.

        Parameters
        ----------
        classes : list, optional
            A margin for each column, and a crossed one for each list of columns. Missing values
            are a class. By default there is only the overall count.
        means : column or list of columns, optional
        weight : column or Calibration, optional
        household : column or list of columns, optional
            Count each household once, for use as `household_totals`.
        by : column or list of columns, optional
            Give every margin within these areas.
        """
        return reference_totals(self._frame, classes, means, weight, household, by)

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
        **options: Unpack[UnitKeywords],
    ) -> pd.DataFrame:
        """Two fits, added: for persons missed in counted households, and for missed households.

        Omissions are counts in any plain form, or rates such as `Factors(0.05)`. Among them,
        `Means` hold for that part of the weight.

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
        household, by, weight, **options
            As in `rake`, but for the logit distance and `Borrow`. Bounds hold for the final weight.

        Returns
        -------
        DataFrame
            `within`, `whole` and their sum `weight`, on the frame's index.
        """
        arguments = UndercountArguments(
            within=within,
            whole=whole,
            whole_households=whole_households,
            means=means,
            household=household,
            by=by,
            weight=weight,
            **options,
        )
        return adjust_undercount(self._frame, arguments)

    def draw_weights(
        self,
        totals: Margins = None,
        *,
        draws: int = 20,
        totals_covariance: ArrayLike | None = None,
        replicates: Replicates | None = None,
        rng: Seed = None,
        **options: Unpack[FitKeywords],
    ) -> WeightDraws:
        """Draw the totals from a normal distribution, and `fit` each draw exactly.

        Parameters
        ----------
        totals, replicates, **options
            As in `fit`. Here `se=` on a margin is the spread of its draws, and makes nothing soft.
        draws : int
        totals_covariance : (totals, totals), optional
            In place of `se=`: of all values in `totals` and then `household_totals`, as listed.
        rng : seed or Generator, optional
        """
        arguments = FitArguments(totals=totals, **options)
        return draw_weights(self._frame, arguments, draws, totals_covariance, replicates, rng)

    def draw_undercount(
        self,
        *,
        draws: int = 20,
        totals_covariance: ArrayLike | None = None,
        rng: Seed = None,
        **options: Unpack[UndercountKeywords],
    ) -> WeightDraws:
        """As `draw_weights`, for the arguments of `adjust_undercount`, in their order."""
        arguments = UndercountArguments(**options)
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
    ) -> pd.Series:
        """Adjust persons to the totals, and give each household its principal person's weight.

        The result need not meet the totals. Pass it as `weight=` to `rake` for one that does.

        Parameters
        ----------
        principal : boolean column
            True for one person in each household.
        married : boolean column, optional
            True for both spouses. Single principal persons of the spouses' sex are then scaled
            by the ratio of weighted spouses to weighted married principal persons.
        sex : column, optional
            By default the column of the totals in which spouses differ.
        """
        return principal_person(self._frame, totals, household, weight, principal, married, sex)

    def adjust_nonresponse(
        self,
        *,
        responded: Column,
        cells: Columns | None = None,
        weight: Column | None = None,
        household: Columns | None = None,
    ) -> pd.Series:
        """Respondents take over the weight of their cell's nonrespondents, who get 0."""
        return adjust_nonresponse(self._frame, responded, cells, weight, household)

    def adjust_table(
        self,
        *,
        rows: AxisTotals | None = None,
        columns: AxisTotals | None = None,
        distance: TableDistance = "raking",
        **options: Unpack[TableKeywords],
    ) -> pd.DataFrame:
        """The closest table with these row and column totals. Zeros stay zero.

        Totals in a Series or dict are matched by label, and in a list by position. `options` are
        those of `rake`, such as `bounds`, `solver` and `on_infeasible`.
        """
        return adjust_table(self._frame, rows, columns, FitArguments(distance=distance, **options))

    def screen_table(self, *, rows: AxisTotals, columns: AxisTotals) -> Screening:
        """Whether the table's zeros let it be adjusted to these totals."""
        return screen_table(self._frame, rows, columns)

    def crosstab(
        self,
        index: Columns,
        columns: Columns | None = None,
        *,
        weight: Weight | None = None,
        values: Column | None = None,
        stat: TableStat = "total",
        household: Columns | None = None,
        margins: bool = False,
        margins_name: Hashable = "All",
        normalize: Normalize = False,
        round_to: float | None = None,
        rng: Seed = None,
        skipna: bool = False,
        dropna: bool = False,
        se: bool = False,
        replicates: Replicates | None = None,
        design: SampleDesign | None = None,
        strata: Columns | None = None,
        psu: Columns | None = None,
        single_psu: SinglePsu = "raise",
    ) -> pd.DataFrame:
        """A weighted table, shaped like `pd.crosstab`. Missing values form a class of their own.

        Parameters
        ----------
        index, columns : column or list of columns
        weight : column or Calibration, optional
        values : column, optional
            What to total or average. By default, rows are counted.
        stat : {"total", "mean", "median"}
        household : column or list of columns, optional
            Count each household once.
        margins, margins_name, normalize
            As in `pd.crosstab`.
        round_to : number, optional
            Round to multiples of this, as `round_table` does. 0.01 gives whole percentages.
        rng : seed or Generator, optional
            Makes the rounding unbiased, where otherwise it is the closest.
        skipna : bool
            Leave out rows whose `values` are missing, which otherwise are an error. Without
            `values`, leave out rows whose class is missing.
        dropna : bool
            Leave out rows whose class is missing, with or without `values`.
        se : bool
            Return the standard error of each figure instead.
        replicates, design, strata, psu, single_psu
            For `se`, as in `estimate`.
        """
        arguments = CrosstabArguments(
            index=index,
            columns=columns,
            weight=weight,
            values=values,
            stat=stat,
            household=household,
            margins=margins,
            margins_name=margins_name,
            normalize=normalize,
            round_to=round_to,
            rng=rng,
            skipna=skipna,
            dropna=dropna,
            se=se,
            design=design,
            replicates=replicates,
            strata=strata,
            psu=psu,
            single_psu=single_psu,
        )
        return crosstab(self._frame, arguments)

    def tabulate(
        self,
        index: Entries = None,
        columns: Entries = None,
        *,
        weight: Weight | WeightDraws | None = None,
        stat: TabulatedStat = "share",
        values: Column | None = None,
        household: Columns | None = None,
        margins: bool = False,
        skipna: bool = False,
        round_to: float | None = None,
        suppress: Suppression = None,
        letters: bool | Correction = False,
        level: float = 0.95,
        interval: IntervalName | None = None,
        census: bool = False,
        title: str | None = None,
        notes: str | Sequence[str] | None = None,
        **sampling: Unpack[VarianceKeywords],
    ) -> PublicationTable:
        """A table to publish: several variables by a banner, with bases and margins of error.

        Parameters
        ----------
        index, columns : list of columns, optional
            The variables stacked down the side, and those set across the top after a column for
            all. A tuple of columns nests them, and `AnyOf` is a multiple-choice question.
        stat : {"share", "total", "mean", "median"}
            Shares are of the column. Without `values`, shares and totals count the rows.
        values : column, optional
        margins : bool
            Begin with a row for all.
        skipna : bool
            Missing answers leave their variable's base, and rows with missing `values` leave the
            table. Otherwise the first get a row or column of their own, and the second raise.
        round_to : number, optional
            Round to multiples of this, so that every block still adds up and a total has one value
            throughout. 0.01 gives whole percentages.
        suppress : Suppress or "nchs", optional
            Withhold unreliable figures. "nchs" is the standard of Parker et al. (2017) for shares.
        letters : bool, or {"holm", "bonferroni", "none"}
            Mark the columns of the same variable that a cell is significantly above, at 1 - `level`
            with this correction for the number of pairs. True is "holm".
        title, notes : str or, for notes, list of str, optional
        weight, household, level, interval, census, **sampling
            As in `estimate`. `sampling` is `replicates`, or `design` and its shorthand.
        """
        arguments = TabulateArguments(
            index=index,
            columns=columns,
            weight=weight,
            stat=stat,
            values=values,
            household=household,
            margins=margins,
            skipna=skipna,
            round_to=round_to,
            suppress=suppress,
            letters=letters,
            level=level,
            interval=interval,
            census=census,
            title=title,
            notes=notes,
            **sampling,
        )
        return tabulate(self._frame, arguments)

    def round_table(
        self,
        base: float = 1,
        *,
        margins: bool = False,
        margins_name: Hashable = "All",
        rng: Seed = None,
    ) -> pd.DataFrame:
        """Round to multiples of `base` so that the table still adds up (Cox 1987).

        Every cell, margin and subtotal of a nested index goes to one of its two neighbouring
        multiples, and exact multiples stay. The result is the closest such table, or with `rng`
        an unbiased one. `margins=True` appends the margins.
        """
        return round_table(self._frame, base, margins, margins_name, rng)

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
        base : column, optional
            The weights before adjustment: by default those of the Calibration, else 1.
        household, strata : column or list of columns, optional
        sort_by : column or list of columns, optional
            The order of a systematic draw; by default, that of the ids.
        method : {"systematic", "pivotal", "poisson"}
        balance_on : column or list of columns, optional
            Draw by the cube method, so that the sample reproduces the weighted totals of these
            numeric columns and classes, the first ones most closely.
        rng : seed or Generator, optional

        Returns
        -------
        DataFrame
            The drawn rows, with `inclusion_probability`, `sample_weight` (weight / probability)
            and `inverse_factor` (base / weight).
        """
        arguments = SampleArguments(
            n=n,
            frac=frac,
            weight=weight,
            base=base,
            household=household,
            strata=strata,
            sort_by=sort_by,
            method=method,
            balance_on=balance_on,
            rng=rng,
        )
        return sample(self._frame, arguments)

    def inverse_factor(self, weight: Weight, *, base: Column | None = None) -> pd.Series:
        """Base weight over weight, which undoes the adjustment. Weight 0 gives NaN, and warns."""
        return inverse_factor(self._frame, weight, base)

    def estimate(
        self,
        values: Columns | None = None,
        *,
        stat: EstimateStat = "total",
        by: Columns | None = None,
        weight: Weight | WeightDraws | None = None,
        household: Columns | None = None,
        denominator: Column | None = None,
        q: float | Sequence[float] | None = None,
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
    ) -> pd.DataFrame:
        """A statistic for each domain, with its standard error.

        The variance comes from `replicates`, or those of the Calibration. With a design given
        here, or no replicates, it is linearised, on residuals if `weight` is a Calibration.

        Parameters
        ----------
        values : column, optional
            By default rows are counted. Totals and shares of classes give a row per class.
        stat : {"total", "mean", "share", "ratio", "quantile", "median"}
            A share is that of each class, or of True, within the domain; for numbers or no
            `values`, it is the domain's share of the whole.
        by : column or list of columns, optional
            The domains. Missing values form one of their own.
        weight : column, Calibration or WeightDraws, optional
        household : column or list of columns, optional
            Count each household once.
        denominator : column, optional
            For a ratio.
        q : float or list of floats, optional
            For a quantile; by default 0.5.
        replicates : Replicates, optional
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

        Returns
        -------
        DataFrame
            A row per domain: `estimate`, `se`, `ci_low`, `ci_high`, `cv`, and `n`, the number of
            rows or households counted with a weight other than 0.
        """
        arguments = EstimateArguments(
            values=values,
            stat=stat,
            by=by,
            weight=weight,
            household=household,
            denominator=denominator,
            q=q,
            replicates=replicates,
            strata=strata,
            psu=psu,
            single_psu=single_psu,
            design=design,
            census=census,
            level=level,
            interval=interval,
            skipna=skipna,
        )
        return estimate(self._frame, arguments, details=details)

    def compare(
        self,
        values: Columns | None = None,
        *,
        stat: EstimateStat = "total",
        by: Columns | None = None,
        **options: Unpack[EstimateKeywords],
    ) -> pd.DataFrame:
        """The difference between every two domains, with an error that allows for their covariance.

        Takes the arguments of `estimate`, but for `details`. With classes as `values`, domains are
        compared within each class. Without `by`, the classes are compared with each other.

        Returns
        -------
        DataFrame
            A row per pair, indexed by `first`, `second` and any class: `difference` (first less
            second), `se`, `ci_low`, `ci_high`, and `p`, two-sided and not adjusted for the number
            of pairs.
        """
        return compare(self._frame, EstimateArguments(values=values, stat=stat, by=by, **options))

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
        method : {"brr", "fay", "jk1", "jkn", "bootstrap"}
            Balanced half-samples, Fay's variant, the jackknife without and with strata, and the
            bootstrap of Rao and Wu.
        weight : column, optional
            The base weights.
        design, strata, psu, household, single_psu
            As in `estimate`. Only the bootstrap covers the stages after the first.
        n : int, optional
            The number of replicates: by default 200 for the bootstrap, and for half-samples the
            smallest power of 2 above the number of strata.
        rho : float, optional
            Fay's coefficient, by default 0.5.
        rng : seed or Generator, optional
            For the bootstrap, and for dealing more than two PSUs into halves.
        """
        arguments = ResamplingArguments(
            method=method,
            weight=weight,
            design=design,
            strata=strata,
            psu=psu,
            household=household,
            n=n,
            rho=rho,
            single_psu=single_psu,
            rng=rng,
        )
        return make_replicates(self._frame, arguments)

    def impute_nonrespondents(
        self,
        type: Column,
        *,
        block: Columns,
        responded: Column,
        area: Columns | None = None,
        by_block: Columns | None = None,
        by_response: Columns | None = None,
        by_area_response: Columns | None = None,
        prior_variance: float | Literal["auto"] = "auto",
    ) -> Imputation:
        """Fit Zanutto and Zaslavsky's loglinear model to a frame with one row per address.

        Parameters
        ----------
        type : column
            The household type, vacant included; missing where the address is unresolved.
        block, area : column or list of columns
        responded : boolean column
            True for a first-stage response. Other addresses with a type were followed up.
        by_block, by_response, by_area_response : column or list of columns, optional
            Properties of the type that interact with block, response, and area by response.
            Classes are crossed, and numeric columns enter linearly. None omits the term.
        prior_variance : "auto" or float
            "auto" estimates how much blocks differ. A number is the variance of a normal prior,
            with mean 0, on every parameter; 100 is as weak as the paper's.
        """
        arguments = ImputationArguments(
            type=type,
            block=block,
            responded=responded,
            area=area,
            by_block=by_block,
            by_response=by_response,
            by_area_response=by_area_response,
            prior_variance=prior_variance,
        )
        return impute_nonrespondents(self._frame, arguments)
