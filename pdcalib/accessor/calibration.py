"""Calibrating weights to totals."""

from __future__ import annotations

from typing import Unpack

import pandas as pd

from pdcalib.accessor.base import FrameMethods, packed, refer_to_fit
from pdcalib.allocation.allocate import AllocateArguments, AllocateKeywords, allocate
from pdcalib.allocation.allocation import Allocation
from pdcalib.arguments import forms
from pdcalib.arguments.calls import checked
from pdcalib.arrays import Seed
from pdcalib.columns.blanks import AsMissing
from pdcalib.columns.schemas import Schema
from pdcalib.columns.source import Column, Columns
from pdcalib.design.sample_design import SampleDesign
from pdcalib.diagnosis.diagnosis import Diagnosis
from pdcalib.encoding.bounds import BoundPair, NumberPair
from pdcalib.fitting.options import Bounding, DistanceName, FitArguments, Matrix, SolverName
from pdcalib.fitting.remedies.choices import OnInfeasible
from pdcalib.fitting.steps.chain import Steps
from pdcalib.fitting.steps.given import CalibratedTo
from pdcalib.margins.kinds import Margins
from pdcalib.results.calibration import Calibration
from pdcalib.variance.replication.from_design import MadeMethod
from pdcalib.variance.replication.replicates import Replicates
from pdcalib.weighting import calibrate


@checked("df.calib", refer_to_fit, steps=forms.ANYTHING)
class CalibrationMethods(FrameMethods):
    def rake(
        self,
        totals: Margins = None,
        *,
        household: Columns | None = None,
        household_totals: Margins = None,
        weight: Column | None = None,
        by: Columns | None = None,
        steps: Steps = None,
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
        as_missing: AsMissing = None,
    ) -> pd.Series:
        """Weights that meet the totals and stay as close as possible to the base weights.

        By default this is raking, or iterative proportional fitting. With one margin it is
        post-stratification, and with the linear distance it gives the GREG weights.

        Parameters
        ----------
        totals : margins, optional
            Totals counted over rows: a number, dict, Series, DataFrame, `Totals`, `Means`,
            `Shares`, `Factors` or `Agree`, or a list of these.
        household : column or list of columns, optional
            Rows with the same id get one weight. By default every row is a unit.
        household_totals : margins, optional
            Totals that count each household once.
        weight : column or Calibration, optional
            Base weights, by default 1. A unit with base weight 0 keeps weight 0. A fit brings its
            steps, design and replicates, and its households may be larger than the units here.
        by : column or list of columns, optional
            Areas, each with its own status. Totals indexed by area hold in each one; totals
            indexed by a wider region, or by none, hold over those areas together.
        steps : list of Eligibility, Nonresponse, Subsample, Calibrate and Trim, optional
            Adjustments that come first, in this order and within the areas. The totals, if any,
            are the last step, and the options below belong to it.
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
            Divide `scale` by the number of rows in the household, whether or not totals count them.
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
        as_missing : list of labels, or dict of them by column, optional
            Answers to read as missing, such as `["Refused", 99]`. A list applies to the columns
            that the totals and steps classify by or add up, and never to ids, areas or weights.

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

        Examples
        --------
        Four households are weighted to 100 women, 80 men and 120 households.

        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"hh": [1, 1, 2, 3, 4, 4], "sex": list("FMFMFM")})
        >>> df["weight"] = df.calib.rake(
        ...     {"sex": {"F": 100, "M": 80}}, household="hh", household_totals=120
        ... )
        >>> df.round(2)
           hh sex  weight
        0   1   F    30.0
        1   1   M    30.0
        2   2   F    40.0
        3   3   M    20.0
        4   4   F    30.0
        5   4   M    30.0
        """
        return calibrate.rake(self._frame, packed(FitArguments, locals()), steps)

    def fit(
        self,
        totals: Margins = None,
        *,
        household: Columns | None = None,
        household_totals: Margins = None,
        weight: Column | None = None,
        by: Columns | None = None,
        steps: Steps = None,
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
        as_missing: AsMissing = None,
        replicates: Replicates | MadeMethod | None = None,
        design: SampleDesign | None = None,
        rng: Seed = None,
        calibrated_to: CalibratedTo | None = None,
    ) -> Calibration:
        """As `rake`, but returns the weights with everything there is to know about them.

        These arguments are those of `rake`: `totals`, `household`, `household_totals`,
        `weight`, `by`, `steps`, `distance`, `bounds`, `weight_bounds`, `trim`, `on_infeasible`,
        `vacant`, `scale`, `person_weighted`, `covariance`, `bounding`, `solver`, `tol`,
        `max_iter`, `n_jobs`, `progress`, `schema` and `as_missing`.

        Without totals and steps, the weights stay as they are. The fit then holds a file's own
        weights together with its design or replicates.

        Parameters
        ----------
        replicates : Replicates or str, optional
            Base replicate weights, each of which goes through every step. The name of a method,
            such as "bootstrap" or "jkn", makes them from `design`, as `df.calib.replicates` does.
        design : SampleDesign, optional
            How the sample was drawn. Estimates with this fit as `weight` use it.
        rng : seed or Generator, optional
            For replicates that are made here. Reports give the seed.
        calibrated_to : list of columns, optional
            What `weight` was calibrated to elsewhere, so that standard errors allow for it. A tuple
            of columns is crossed, and a column of amounts is totalled. They count rows; for
            households too, pass `{"totals": [...], "household_totals": [...]}`.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"sex": list("FFFM"), "design_weight": [10, 10, 20, 10]})
        >>> fit = df.calib.fit({"sex": {"F": 60, "M": 50}}, weight="design_weight")
        >>> fit.weights.round(2).tolist()
        [15.0, 15.0, 30.0, 50.0]
        >>> fit.controls.round(2)
          margin level  target  before  after status
        0    sex     F    60.0    40.0   60.0    met
        1    sex     M    50.0    10.0   50.0    met
        """
        arguments = packed(FitArguments, locals())
        return calibrate.fit(self._frame, arguments, steps, replicates, design, rng, calibrated_to)

    def diagnose(
        self,
        totals: Margins = None,
        *,
        household: Columns | None = None,
        household_totals: Margins = None,
        weight: Column | None = None,
        by: Columns | None = None,
        steps: Steps = None,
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
        as_missing: AsMissing = None,
    ) -> Diagnosis:
        """Whether `rake` with these arguments can meet the totals and, where not, why.

        With `steps`, it is about the first calibration that fails, or else the last.

        The arguments are those of `rake`: `totals`, `household`, `household_totals`, `weight`,
        `by`, `steps`, `distance`, `bounds`, `weight_bounds`, `trim`, `on_infeasible`, `vacant`,
        `scale`, `person_weighted`, `covariance`, `bounding`, `solver`, `tol`, `max_iter`,
        `n_jobs`, `progress`, `schema` and `as_missing`.

        Examples
        --------
        The one man cannot stand for 50 if his weight may be at most 30.

        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"sex": list("FFFM"), "age": [30, 40, 50, 60]})
        >>> df.calib.diagnose([100, pdcalib.Means({"age": 45})]).ok
        True
        >>> df.calib.diagnose({"sex": {"F": 60, "M": 50}}, bounds=(10, 30)).ok
        False
        """
        return calibrate.diagnose(self._frame, packed(FitArguments, locals()), steps)

    def allocate(
        self,
        totals: Margins = None,
        *,
        zones: pd.DataFrame,
        match: Columns | None = None,
        household: Columns | None = None,
        household_totals: Margins = None,
        weight: Column | None = None,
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
        household, household_totals, weight
            As in `rake`.
        **options
            As in `rake`: `distance`, `bounds`, `weight_bounds`, `trim`, `on_infeasible`, `vacant`,
            `scale`, `person_weighted`, `bounding`, `solver`, `tol`, `max_iter`, `n_jobs`,
            `progress` and `schema`.
            The base weights are scaled to each zone's size, and `bounds` are relative to that.
            `Borrow` is not among the remedies.

        Raises
        ------
        InputError, InfeasibleError, ConvergenceError
            As `rake` does. A zone without seed rows is an `InputError`.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> seed = pd.DataFrame({"tenure": ["own", "rent"], "income": [60, 30]})
        >>> zones = pd.DataFrame(index=pd.Index(["east", "west"], name="zone"))
        >>> homes = pd.DataFrame({"own": [2, 1], "rent": [1, 1]}, zones.index)
        >>> spread = seed.calib.allocate(homes.rename_axis(columns="tenure"), zones=zones)
        >>> spread.weights.round(1)
        zone  east  west
        0      2.0   1.0
        1      1.0   1.0
        """
        arguments = packed(AllocateArguments, locals(), options)
        return allocate(self._frame, arguments)
