"""The steps that users list in `steps=`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

from pdcalib.columns.numerals import is_number
from pdcalib.columns.source import Column, Columns
from pdcalib.encoding.bounds import BoundPair, NumberPair, read_bounds
from pdcalib.errors import InputError, check_count, check_unused
from pdcalib.fitting.options import Bounding, DistanceName, Matrix, SolverName
from pdcalib.fitting.remedies.choices import OnInfeasible
from pdcalib.margins.kinds import Margins


def _check_joining(min_count: int | None, max_factor: float | None) -> None:
    if min_count is not None:
        check_count("min_count", min_count)
    if max_factor is not None and not (is_number(max_factor) and max_factor > 1):
        raise InputError(f"max_factor={max_factor!r} must be a number above 1.")


@dataclass(frozen=True, eq=False)
class Eligibility:
    """The weight of cases whose eligibility is unknown goes to all the others in their cell.

    Parameters
    ----------
    resolved : boolean column
        True where it is known whether the case is eligible, whichever way that fell.
    cells, min_count, max_factor
        As in `Nonresponse`.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"resolved": [True, True, False], "d": [10, 30, 20]})
    >>> df.calib.rake(weight="d", steps=[pdcalib.Eligibility("resolved")]).tolist()
    [15.0, 45.0, 0.0]
    """

    resolved: Column
    _: KW_ONLY
    cells: Columns | None = None
    min_count: int | None = None
    max_factor: float | None = None

    def __post_init__(self) -> None:
        _check_joining(self.min_count, self.max_factor)


@dataclass(frozen=True, eq=False)
class Nonresponse:
    """Respondents stand in for nonrespondents, by weighting cells or by a propensity model.

    Parameters
    ----------
    responded : boolean column
        True for the units that responded.
    cells : column or list of columns, optional
        Respondents take over the weight of their cell. Cells lie within the `by` areas.
    predictors : column or list of columns, optional
        In place of `cells`: weights are divided by the propensities of a logistic regression,
        fitted in each area. Text, categories and up to 20 distinct integers are classes, and
        other numbers enter linearly. A tuple of columns is their cross-classification.
    classes : int, optional
        Cut the propensities at their quantiles into this many cells, and adjust within those.
    weighted : bool
        Whether the model, or the response rates of `cells`, use the weights.
    among : boolean column, optional
        Only these rows take part. The others, such as the ineligible, keep their weight.
    min_count, max_factor : number, optional
        A cell with fewer respondents, or a larger factor, is joined to its neighbour in the order
        of the labels. The last column of `cells` gives way first.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"sex": list("FFFMM"), "responded": [1, 1, 0, 1, 0]})
    >>> df.calib.rake(steps=[pdcalib.Nonresponse("responded", cells="sex")]).tolist()
    [1.5, 1.5, 0.0, 2.0, 0.0]
    """

    responded: Column
    _: KW_ONLY
    cells: Columns | None = None
    predictors: Columns | None = None
    classes: int | None = None
    weighted: bool = True
    among: Column | None = None
    min_count: int | None = None
    max_factor: float | None = None

    def __post_init__(self) -> None:
        _check_joining(self.min_count, self.max_factor)
        if not isinstance(self.weighted, bool):
            raise InputError("weighted= is True or False. The weights go in weight= of the fit.")
        if self.predictors is None:
            check_unused("without predictors=", classes=self.classes)
            return
        check_unused("with predictors=", cells=self.cells)
        if self.classes is None:
            limits = {"min_count": self.min_count, "max_factor": self.max_factor}
            check_unused("with predictors=, unless classes= makes cells of them", **limits)
        else:
            check_count("classes", self.classes, 2)


@dataclass(frozen=True, eq=False)
class Subsample:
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


@dataclass(frozen=True, eq=False)
class Calibrate:
    """A calibration that is not the last step, or one to the sample itself.

    Parameters
    ----------
    totals, household_totals : margins, optional
        As in `rake`.
    classes, sums : list of columns, optional
        Meet the counts of these classes and the totals of these numeric columns, as the sample
        gave them before the last step that dropped rows. A tuple of columns is crossed. They count
        rows, or households if each dropped household has only one row.
    by, tol, max_iter
        By default those of the fit.
    bounds, weight_bounds, trim, bounding
        As in `rake`. `bounds` are relative to the weights that come into this step.
    distance, on_infeasible, scale, person_weighted, covariance, solver
        As in `rake`.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"sex": list("FFFM"), "responded": [1, 1, 0, 1]})
    >>> steps = [pdcalib.Nonresponse("responded"), pdcalib.Calibrate(classes=["sex"])]
    >>> df.calib.rake(steps=steps).round(2).tolist()
    [1.5, 1.5, 0.0, 1.0]
    """

    totals: Margins = None
    _: KW_ONLY
    household_totals: Margins = None
    classes: Column | Sequence[Columns] | None = None
    sums: Columns | None = None
    by: Columns | None = None
    distance: DistanceName = "raking"
    bounds: BoundPair | None = None
    weight_bounds: BoundPair | None = None
    trim: NumberPair | None = None
    on_infeasible: OnInfeasible = "raise"
    scale: Column | None = None
    person_weighted: bool = False
    covariance: Matrix | None = None
    bounding: Bounding = "exact"
    solver: SolverName = "newton"
    tol: float | None = None
    max_iter: int | None = None

    def __post_init__(self) -> None:
        given = self.totals, self.household_totals, self.classes, self.sums
        if all(own is None for own in given):
            raise InputError("Calibrate needs totals, household_totals=, classes= or sums=.")


@dataclass(frozen=True, eq=False)
class Trim:
    """Cut weights to limits, and share what was cut equally among the others in their area.

    That is repeated until no weight is outside, as by R survey's strict `trimWeights`. The sum of
    the weights stays, but totals that were met before are then missed.

    Parameters
    ----------
    lower, upper : number, optional
        Limits on the weight itself.
    quantiles : (lower, upper), optional
        Limits as quantiles of each area's weights, such as `(None, 0.99)`.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"d": [10, 20, 90]})
    >>> df.calib.rake(weight="d", steps=[pdcalib.Trim(upper=60)]).tolist()
    [25.0, 35.0, 60.0]
    """

    lower: float | None = None
    upper: float | None = None
    quantiles: NumberPair | None = None

    def __post_init__(self) -> None:
        ends = self.lower, self.upper
        if not all(end is None or is_number(end) for end in ends):
            raise InputError("lower= and upper= of Trim are numbers.")
        read_bounds(ends, "Trim(lower, upper)")
        read_bounds(self.quantiles, "quantiles")
        for name, end, share in zip(("lower", "upper"), ends, self.shares, strict=True):
            if share is not None and not (is_number(share) and 0 <= share <= 1):
                raise InputError(f"quantiles={self.quantiles!r} must lie between 0 and 1.")
            if share is not None and end is not None:
                raise InputError(f"Give the {name} limit as {name}= or in quantiles=, not both.")
        if all(end is None for end in (*ends, *self.shares)):
            raise InputError("Trim needs lower=, upper= or quantiles=.")

    @property
    def shares(self) -> NumberPair:
        return (None, None) if self.quantiles is None else self.quantiles


Step: TypeAlias = Eligibility | Nonresponse | Subsample | Calibrate | Trim
Steps: TypeAlias = Step | Sequence[Step] | None


def read_steps(given: Steps) -> list[Step]:
    listed = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
    for step in listed:
        if not isinstance(step, Step):
            raise InputError(
                "steps= takes a list of Eligibility, Nonresponse, Subsample, Calibrate and Trim, "
                f"not a {type(step).__name__}. Totals go in Calibrate(totals)."
            )
    return listed  # type: ignore[return-value]
