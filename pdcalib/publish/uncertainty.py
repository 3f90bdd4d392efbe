"""Standard errors and intervals for a statistic, by whichever method the arguments ask for."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from pdcalib.arrays import Bools, Floats, Ints, divide, first_of, indicator
from pdcalib.columns import rules
from pdcalib.columns.codes import Key, encode_column
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column, Columns
from pdcalib.columns.spelling import quoted
from pdcalib.columns.units import Units
from pdcalib.errors import InputError, check_unused
from pdcalib.publish.statistics import Quantile, Ratio, Statistic
from pdcalib.publish.weights import Weight, read_weights
from pdcalib.results.calibration import Calibration, fitted_sample
from pdcalib.results.fitted_sample import FittedSample
from pdcalib.variance.belonging import warn_if_foreign, warn_if_off_centre
from pdcalib.variance.linearisation import Regression, total_variance
from pdcalib.variance.replicate_matrix import ReplicateMatrix
from pdcalib.variance.replicates import Replicates
from pdcalib.variance.sample_design import SampleDesign, SinglePsu, read_design


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """The arguments that say how the sample was drawn."""

    replicates: Replicates | None = None
    strata: Columns | None = None
    psu: Columns | None = None
    single_psu: SinglePsu = "raise"

    @property
    def design_options(self) -> dict[str, object]:
        return {"strata": self.strata, "psu": self.psu, "single_psu": self.single_psu != "raise"}

    def read_design(self, reader: Reader, units: Units, sampled: Bools) -> SampleDesign:
        return read_design(reader, units, sampled, self.strata, self.psu, self.single_psu)


@dataclass(frozen=True)
class Interval:
    estimate: Floats
    se: Floats
    low: Floats
    high: Floats


@dataclass
class Uncertainty:
    """With no sampling error: the weights are those of a census."""

    weights: Floats

    def variance(self, statistic: Ratio) -> Floats:
        return np.zeros(statistic.above.size)

    def interval(self, statistic: Statistic, level: float) -> Interval:
        estimate, z = statistic.under(self.weights), ndtri(0.5 + level / 2)
        if isinstance(statistic, Quantile):
            return self._quantile_interval(statistic, estimate, z)
        return _symmetric(estimate, self.variance(statistic), z)

    def _quantile_interval(self, statistic: Quantile, estimate: Floats, z: float) -> Interval:
        """Woodruff (1952): the interval for the share below the quantile, mapped back.

        It is centred on q. With ties, the share at or below the estimate can lie far above that.
        """
        reach = z * np.sqrt(self.variance(statistic.share_below(estimate, self.weights)))
        low, high = (statistic.at(self.weights, statistic.q + side * reach) for side in (-1, 1))
        return Interval(estimate, (high - low) / (2 * z), low, high)


def _symmetric(estimate: Floats, spread: Floats, z: float | Floats) -> Interval:
    se = np.where(np.isnan(estimate), np.nan, np.sqrt(spread))
    return Interval(estimate, se, estimate - z * se, estimate + z * se)


@dataclass
class _Replicated(Uncertainty):
    """`in_doubt`: the replicates may yet turn out to belong to other weights."""

    matrix: ReplicateMatrix
    in_doubt: bool

    def variance(self, statistic: Statistic) -> Floats:
        estimate = statistic.under(self.weights)
        spread, shift, share = self.matrix.deviations(statistic.under, estimate)
        if self.in_doubt and isinstance(statistic, Ratio):
            rows = statistic.above.contributors(self.weights)
            self.in_doubt = not warn_if_off_centre(estimate, shift, share, rows)
        return spread

    def _quantile_interval(self, statistic: Quantile, estimate: Floats, z: float) -> Interval:
        # The jackknife is not consistent for quantiles; the other methods are.
        if self.matrix.replicates.method in ("jk1", "jkn"):
            return super()._quantile_interval(statistic, estimate, z)
        direct, tied = (
            _symmetric(estimate, self.variance(statistic), z),
            statistic.tied(estimate, self.weights),
        )
        if not tied.any():
            return direct
        # Among ties the replicates jump between a few values, which no normal interval describes.
        mapped = super()._quantile_interval(statistic, estimate, z)
        low, high = (
            np.where(tied, a, b) for a, b in ((mapped.low, direct.low), (mapped.high, direct.high))
        )
        return replace(direct, low=low, high=high)


@dataclass
class _Linearised(Uncertainty):
    """`design` and `sample_weights` cover the whole sample, and `rows` the frame."""

    design: SampleDesign
    sample_weights: Floats
    rows: Ints
    regression: Regression | None

    def variance(self, statistic: Ratio) -> Floats:
        placing = indicator(self.rows, len(self.sample_weights)).T.tocsr()
        blocks = statistic.influences(self.weights, dense=self.regression is not None)
        return np.concatenate(
            [
                total_variance(self.design, self.sample_weights, placing @ b, self.regression)
                for b in blocks
            ]
        )


def read_uncertainty(
    reader: Reader, units: Units, weight: Weight | None, sampling: Sampling
) -> Uncertainty:
    weights = read_weights(reader, weight, rules.AMOUNT)
    fit = weight if isinstance(weight, Calibration) else None
    replicates = sampling.replicates
    if replicates is not None:
        check_unused("with replicates=", **sampling.design_options)
        if fit is not None and replicates is not fit.replicates:
            raise InputError(
                "These replicates were not calibrated with this fit, so they would not measure "
                "its variance. Pass them to df.calib.fit(replicates=...) instead."
            )
    elif fit is not None and not any(
        v is not None and v is not False for v in sampling.design_options.values()
    ):
        replicates = fit.replicates
    reader.check()
    if replicates is not None:
        matrix = ReplicateMatrix(replicates, reader)
        told = fit is None and warn_if_foreign(matrix, weights, reader.frame)
        return _Replicated(weights, matrix, not told and matrix.made_from is None)
    if fit is not None:
        return _linearised_on_residuals(reader, units, weights, fitted_sample(fit), sampling)
    design = sampling.read_design(reader, units, weights != 0)
    return _Linearised(weights, design, weights, np.arange(reader.length), None)


def _linearised_on_residuals(
    reader: Reader, units: Units, weights: Floats, fitted: FittedSample, sampling: Sampling
) -> Uncertainty:
    """The residuals reach rows that a filter has removed, so the fitted frame is the sample."""
    rows, whole = fitted.locate(reader), fitted.weights
    if np.isnan(whole).any():
        raise InputError("The fit has skipped areas. Fit again without them to linearise.")
    if not np.array_equal(rows, np.arange(len(whole))):
        earlier = Reader(fitted.frame)
        strata, psu, ids = (
            [_as_fitted(column, reader, earlier, rows) for column in reader.listed(spec)]
            for spec in (sampling.strata, sampling.psu, [] if fitted.units.ids else list(units.ids))
        )
        sampling = replace(sampling, strata=strata, psu=psu or None)
        reader, units = earlier, Units.read(earlier, ids)
    if fitted.units.households is not None:
        units = fitted.units
    design = sampling.read_design(reader, units, fitted.base != 0)
    return _Linearised(weights, design, whole, rows, fitted.regression())


def _as_fitted(column: Column, reader: Reader, earlier: Reader, rows: Ints) -> pd.Series:
    """A column of the design, on all the rows that were fitted."""
    now = reader.series(column, "psu")
    complete = np.bincount(rows, minlength=earlier.length).all()
    with suppress(InputError):
        if complete:
            then = now.take(first_of(rows, earlier.length)).set_axis(earlier.frame.index)
        else:
            then = earlier.series(column, "psu")
        # Labels and types may have changed, as long as they mark out the same groups.
        old, new = encode_column(then.take(rows)), encode_column(now)
        if len({Key(columns, len(rows)).size for columns in ([old], [new], [old, new])}) == 1:
            return then
    raise InputError(
        f"{quoted(now.name)} has been added or changed since the fit, so it is not known for "
        "the rows that were filtered out. Estimate on the whole frame, with by=."
    )


def combine_draws(intervals: list[Interval], level: float) -> Interval:
    """Rubin's (1987) rules, with his degrees of freedom."""
    estimates, count = np.array([interval.estimate for interval in intervals]), len(intervals)
    within = np.mean([interval.se**2 for interval in intervals], axis=0)
    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    freedom = (count - 1) * np.minimum(1 + divide(within, between, np.inf), 1e6) ** 2
    return _symmetric(estimates.mean(axis=0), within + between, stdtrit(freedom, 0.5 + level / 2))
