"""The result of a fit."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pdcalib.arguments.calls import checked
from pdcalib.arrays import Floats, Seed, divide
from pdcalib.columns.identity import RowIdentity
from pdcalib.columns.source import Columns, snapshot
from pdcalib.columns.units import Units
from pdcalib.errors import InputError, missing_extra, plural, warn
from pdcalib.exports.setup_lines import Program, setup_lines
from pdcalib.exports.writers import FileFormat, FileLabels, export
from pdcalib.files import BinaryFile, TextFile, save_page, write_file
from pdcalib.fitting.outcome import Outcome
from pdcalib.report.plots import plot_fit
from pdcalib.report.summary import Summary, report_page
from pdcalib.results import frames, reporting
from pdcalib.results.call import FitCall
from pdcalib.results.exporting import exported
from pdcalib.results.fitted_sample import FittedSample
from pdcalib.results.frames import ControlsTable
from pdcalib.results.integers import RoundingMethod, round_weights
from pdcalib.results.reporting import Account, Stamp
from pdcalib.results.weighting import Weighting
from pdcalib.variance.replication.replicates import Replicates

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def inverse_factors(base: Floats, weights: Floats, noun: str) -> Floats:
    if zeros := int((weights == 0).sum()):
        warn(f"The inverse factor is NaN for {plural(zeros, noun)} with weight 0.")
    return divide(base, weights)


@dataclass(frozen=True)
class Fitted:
    """What a run of a fit leaves.

    Attributes
    ----------
    settings : facts for its displays
    regions : each area's label in every column that a borrowed row takes from its new area
    """

    sample: FittedSample
    settings: dict[str, str]
    regions: dict[Hashable, pd.Index]


@dataclass(frozen=True)
class Stored:
    """What a saved fit knows without being run, and the way to run it."""

    identity: RowIdentity
    controls: pd.DataFrame
    run: Callable[[], Fitted]


@checked()
class Calibration:
    """The result of `df.calib.fit`. Its Series and frames are built on first use.

    Pass it as `weight=` to estimates and tables, so that their errors allow for the weighting.
    Editing `.weights` does not change the fit, so take a `.copy()` of it to work on.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"sex": list("FFFM"), "age": [30, 40, 50, 60]})
    >>> fit = df.calib.fit({"sex": {"F": 45, "M": 45}})
    >>> fit.weights.round(1).tolist()
    [15.0, 15.0, 15.0, 45.0]
    >>> fit.controls.round(1)
      margin level  target  before  after status
    0    sex     F    45.0     3.0   45.0    met
    1    sex     M    45.0     1.0   45.0    met
    """

    def __init__(
        self,
        source: Fitted | Stored,
        replicates: Replicates | None,
        call: FitCall | None,
        stamp: Stamp,
    ) -> None:
        self._source, self._replicates, self._call, self._stamp = source, replicates, call, stamp
        self._identity = source.identity if isinstance(source, Stored) else source.sample.identity

    @cached_property
    def _fitted(self) -> Fitted:
        return self._source.run() if isinstance(self._source, Stored) else self._source

    @property
    def _sample(self) -> FittedSample:
        return self._fitted.sample

    @property
    def _weighting(self) -> Weighting:
        return self._sample.weighting

    @property
    def _units(self) -> Units:
        return self._sample.units

    @property
    def _outcome(self) -> Outcome:
        return self._weighting.outcome

    @cached_property
    def _account(self) -> Account:
        return Account.of(self._weighting, self._stamp)

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the frame that was fitted, as it was then."""
        return snapshot(self._identity.frame)

    @cached_property
    def weights(self) -> pd.Series:
        """The weight of each row, on the frame's index."""
        identity = self._identity
        return pd.Series(identity.weights, identity.frame.index, name="weight", copy=True)

    @cached_property
    def household_weights(self) -> pd.Series:
        """The weight of each household, sorted by id; without `household=`, of each row."""
        order = self._units.order
        return pd.Series(self._outcome.weights[order], self._units.index()[order], name="weight")

    @cached_property
    def factors(self) -> pd.Series:
        """The g-weights: weight over base weight for each row; NaN where the base weight is 0."""
        return self._units.series(divide(self._weighting.weights, self._weighting.base), "factor")

    @cached_property
    def inverse_factors(self) -> pd.Series:
        """Base weight over weight for each row; NaN, with a warning, where the weight is 0.

        After steps that drop rows, the base weights are those that the last of them gave.
        """
        weighting, units = self._weighting, self._units
        factors = inverse_factors(weighting.unadjusted, weighting.weights, units.noun)
        return units.series(factors, "inverse_factor")

    @cached_property
    def steps(self) -> pd.DataFrame:
        """A row per step: the `units` with a weight after it, their `sum_weights`, Kish's
        `design_effect`, and the step's own `min_factor` and `max_factor` among them.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"sex": list("FFFM"), "responded": [1, 1, 0, 1]})
        >>> df.calib.fit(60, steps=[pdcalib.Nonresponse("responded", cells="sex")]).steps.round(2)
                     units  sum_weights  design_effect  min_factor  max_factor
        step
        nonresponse      3          4.0           1.03         1.0         1.5
        calibration      3         60.0           1.03        15.0        15.0
        """
        return self._weighting.table()

    @cached_property
    def step_weights(self) -> pd.DataFrame:
        """The weight of each row after each step, on the frame's index.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"responded": [1, 1, 0]})
        >>> df.calib.fit(60, steps=[pdcalib.Nonresponse("responded")]).step_weights.round(2)
        step  nonresponse  calibration
        0             1.5         30.0
        1             1.5         30.0
        2             0.0          0.0
        """
        weights = np.column_stack([step.weights for step in self._weighting.steps])
        return pd.DataFrame(self._units.to_rows(weights), self._units.rows, self._weighting.names)

    @cached_property
    def response_rates(self) -> pd.DataFrame:
        """A row per weighting cell of each step that drops units, indexed by `step` and `cell`.

        It has the `cases`, the `respondents` among them, their `weighted_rate`, the `factor` that
        they got, and any cells that it was `joined_to`. A step without cells has a row per area,
        with its mean factor.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"sex": list("FFFFM"), "responded": [1, 1, 0, 0, 1]})
        >>> df.calib.fit(steps=[pdcalib.Nonresponse("responded", cells="sex")]).response_rates
                           cases  respondents  weighted_rate  factor joined_to
        step        cell
        nonresponse sex=F      4            2            0.5     2.0
                    sex=M      1            1            1.0     1.0
        """
        return self._weighting.response_rates()

    @property
    def replicates(self) -> Replicates | None:
        """The calibrated replicate weights, if `fit` was given `replicates=`."""
        return self._replicates

    @cached_property
    def roster(self) -> pd.DataFrame:
        """The frame, then any borrowed rows, with `weight`, `borrowed` and `unit` added.

        A borrowed row carries the area that it now counts in and its donor's id, so `unit`
        numbers the households afresh. With borrowed rows the index is new too. A column of
        the frame with one of the three names gets the suffix `_original`.
        """
        return frames.roster_frame(self._outcome, self._sample.frame, self._fitted.regions)

    @cached_property
    def controls(self) -> pd.DataFrame:
        """A row per total: its area, `margin`, `level`, `target`, `before`, `after`, `status`.

        They are those of the last calibration, and `after` is under the final weights.
        """
        if isinstance(self._source, Stored):
            return snapshot(self._source.controls)
        controls = ControlsTable.of(self._outcome).frame()
        return controls if self._weighting.has_totals else controls.iloc[:0]

    @cached_property
    def areas(self) -> pd.DataFrame:
        """A row per area: `status`, `iterations`, `max_gap`, weight statistics and `remedy`."""
        return frames.areas_frame(self._outcome)

    def integer_weights(
        self, *, method: RoundingMethod = "unbiased", rng: Seed = None
    ) -> pd.Series:
        """Each weight rounded up or down. Skipped areas give `<NA>`.

        Parameters
        ----------
        method : {"unbiased", "closest"}
            "unbiased" rounds a weight up with the chance of its fraction. An area's number of
            units stays within 1, but its other totals, and those shared by areas, can be missed
            by more than need be. "closest" searches for the least sum of misses, shared totals
            included, and keeps those chances only roughly.
        rng : int or Generator, optional
            The same seed gives the same result.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"sex": list("FFFM"), "age": [30, 40, 50, 60]})
        >>> fit = df.calib.fit({"sex": {"F": 10, "M": 5}})
        >>> sorted(fit.integer_weights(rng=0).tolist())
        [3, 3, 4, 5]
        """
        self._sample.check_no_donors("integer_weights")
        order = self._units.canonical_order(self._sample.frame)
        rounded = self._units.series(round_weights(self._outcome, order, method, rng), "weight")
        return rounded.astype("Int64" if rounded.hasnans else np.int64)

    def summary(self) -> Summary:
        """Totals before and after, the spread of the weights, extreme units and remedies used.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"sex": list("FFFM"), "age": [30, 40, 50, 60]})
        >>> fit = df.calib.fit({"sex": {"F": 45, "M": 45}})
        >>> fit.summary().margins.round(2)
          margin  totals  not met  worst gap before  worst gap after
        0    sex       2        0              0.98              0.0
        """
        return reporting.summarise(self._weighting, self._fitted.settings, self._stamp)

    def plot(self) -> Figure:
        """A matplotlib figure of the gaps before and after, and of the factors.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"sex": list("FFFM"), "age": [30, 40, 50, 60]})
        >>> fit = df.calib.fit({"sex": {"F": 45, "M": 45}})
        >>> fit.plot().savefig("fit.png")
        """
        return plot_fit(reporting.plot_data(self._weighting))

    def to_html(self, path: TextFile | None = None) -> str | None:
        """Write a self-contained report, or return it as text if there is no `path`.

        `path` is the name of a file, or a buffer. If the write fails, an existing file stays whole.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"sex": list("FFFM"), "age": [30, 40, 50, 60]})
        >>> fit = df.calib.fit({"sex": {"F": 45, "M": 45}})
        >>> fit.to_html("fit.html")
        """
        page = report_page(self.summary(), reporting.plot_data(self._weighting))
        return save_page(page, path)

    def save(self, path: BinaryFile) -> None:
        """Write the fit and its frame to a file that `pdcalib.load` opens, in any later release.

        `path` is the name of a file, or a binary buffer. If the write fails, an existing file stays
        whole. The file holds every column of the frame, so it is as confidential as that is.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"sex": list("FFFM"), "age": [30, 40, 50, 60]})
        >>> df.calib.fit({"sex": {"F": 45, "M": 45}}).save("wave.pdcalib")
        >>> pdcalib.load("wave.pdcalib").weights.round(1).tolist()
        [15.0, 15.0, 15.0, 45.0]
        """
        try:
            from pdcalib.results.saving import saved
        except ImportError as error:
            raise missing_extra("save", "pyarrow", "io") from error
        write_file(path, saved(self))

    def export(
        self,
        path: BinaryFile,
        *,
        keep: Columns | None = None,
        labels: FileLabels = None,
        format: FileFormat | None = None,
    ) -> None:
        """Write the frame with `weight` and `rep1`, `rep2`, ... for another program.

        The replicate columns carry the whole error of the fit. If it has no replicates, the columns
        of its design are written in their place. `setup` gives the lines that declare either.

        Parameters
        ----------
        path : path or binary buffer
            Ending in .csv, .parquet, .dta for Stata or .sav for SPSS. If the write fails, an
            existing file stays whole.
        keep : column or list of columns, optional
            By default all, and any named index. One with the name of an added column gets the
            suffix `_original`.
        labels : pyreadstat's metadata, or dict, optional
            A dict gives a column its label, or `{code: label}`. CSV has no place for labels.
        format : {"csv", "parquet", "dta", "sav"}, optional
            By default the ending of `path` says, and a buffer gets CSV.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"age": [30, 40, 50]})
        >>> df.calib.fit(90, replicates="jk1").export("wave.csv")
        >>> pd.read_csv("wave.csv").round(1)
           age  weight  rep1  rep2  rep3
        0   30    30.0   0.0  45.0  45.0
        1   40    30.0  45.0   0.0  45.0
        2   50    30.0  45.0  45.0   0.0
        """
        export(
            exported(self._sample, self._replicates),
            self._identity.frame,
            path,
            keep,
            labels,
            format,
        )

    def setup(self, program: Program) -> str:
        """The lines that declare the design of the file from `export`, and comment on its errors.

        Parameters
        ----------
        program : {"r", "stata", "sas", "python"}
            The lines take the file's content as `data`, or in Stata as the data in memory. Those
            for R define `design`, and those for Python `fit`.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"age": [30, 40, 50, 60]})
        >>> print(df.calib.fit(90, replicates="jk1").setup("stata"))
        * The standard errors come from 4 replicates (jk1), which allow for the weighting.
        svyset [pweight=weight], jkrweight(rep1-rep4, multiplier(0.75)) vce(jackknife) mse ///
            dof(3)
        <BLANKLINE>
        """
        return setup_lines(exported(self._sample, self._replicates), program)

    def __repr__(self) -> str:
        return reporting.card(self._weighting, self._fitted.settings).text()

    def _repr_html_(self) -> str:
        return reporting.card(self._weighting, self._fitted.settings).html()


def fitted_sample(fit: Calibration) -> FittedSample:
    """What other packages may know of a fit. It is kept off the class so as not to be public."""
    return fit._sample  # noqa: SLF001


def settings_of(fit: Calibration) -> dict[str, str]:
    return fit._fitted.settings  # noqa: SLF001


def stamp_of(fit: Calibration) -> Stamp:
    return fit._stamp  # noqa: SLF001


def call_of(fit: Calibration, use: str) -> FitCall:
    """The call that made the fit. `use` is what an error says cannot be done without one."""
    if (call := fit._call) is None:  # noqa: SLF001
        raise InputError(f"A fit of draw_weights cannot be {use}. Use the `.weights` of the draws.")
    return call


def account_of(fit: Calibration) -> Account:
    return fit._account  # noqa: SLF001


def has_design(fit: Calibration) -> bool:
    """Whether the fit was told how the sample was drawn."""
    return fit.replicates is not None or fitted_sample(fit).drawing.sample is not None
