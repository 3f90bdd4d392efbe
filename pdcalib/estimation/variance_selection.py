"""Choosing the variance estimator, from the design, the replicates and the fit that were given."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Ints, first_of
from pdcalib.columns.codes import Key, encode_column
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.numerals import is_number
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column
from pdcalib.columns.units import Units
from pdcalib.design.from_frame import read_sample, warn_if_other_population
from pdcalib.design.sample_design import SampleDesign
from pdcalib.design.stages import Sample, Stage
from pdcalib.errors import InputError, check_unused, warn
from pdcalib.estimation.variance_estimators import (
    ReplicateVariance,
    TaylorVariance,
    VarianceEstimator,
)
from pdcalib.parallel import Workers
from pdcalib.results.calibration import Calibration, fitted_sample
from pdcalib.results.fitted_sample import FittedSample
from pdcalib.variance.caveats import NO_CAVEAT, Caveat, nonresponse_caveat
from pdcalib.variance.replication.matrix import ReplicateMatrix
from pdcalib.variance.replication.mismatch_checks import warn_if_mismatched
from pdcalib.variance.sample_arguments import SampleArguments
from pdcalib.variance.taylor.linearisation import Linearisation
from pdcalib.variance.taylor.small_sources import SmallSources

# A report asks one fit for hundreds of tables, so the fit keeps its estimator. That of a large fit
# would hold too much memory.
_MOST_ROWS_KEPT = 200_000


def select_variance_estimator(
    reader: Reader,
    units: Units,
    weights: Floats,
    fit: Calibration | None,
    sampling: SampleArguments,
) -> VarianceEstimator:
    """The estimator for these weights (rows,), which are those of the `fit` if there is one."""
    if sampling.census:
        return _census_estimator(reader, weights, fit)
    fitted, replicates = fitted_sample(fit) if fit else None, sampling.replicates
    if replicates is not None:
        check_unused("with replicates=", **sampling.design_options)
        if fit is not None and replicates is not fit.replicates:
            raise InputError(
                "These replicates were not calibrated with this fit, so they would not measure "
                "its variance. Pass them to df.calib.fit(replicates=...) instead."
            )
    elif fit is not None and not sampling.names_a_design:
        replicates = fit.replicates
    if replicates is not None or fitted is not None:
        # Otherwise reading the design does this, and each validation has a fixed cost.
        reader.check()
    if replicates is not None:
        reader.workers = Workers(progress=False)
        matrix = ReplicateMatrix(replicates, reader)
        if isinstance(weight := sampling.weight, str) and weight in matrix.names:
            warn(f"weight={weight!r} is itself among the replicates, so errors come out too small.")
        return _replicate_estimator(reader, weights, matrix, fitted)
    if fitted is not None:
        fitted.check_not_skipped("linearise")
        return _cached_fit_estimator(reader, units, weights, fitted, sampling)
    stated = sampling.design is not None
    sample = read_sample(reader, units, weights != 0, sampling.as_design(), stated=stated)
    warn_if_other_population(sample, sampling.as_design(), units, weights)
    finite = sample.is_finite
    return TaylorVariance(
        weights,
        Linearisation(sample.stages, weights),
        clusters=sample.clusters,
        stated=stated,
        finite=finite,
        inclusion=sample.inclusion if finite else 0.0,
        caveats=nonresponse_caveat(sample.inclusion, weights) if finite else NO_CAVEAT,
    )


def _census_estimator(
    reader: Reader, weights: Floats, fit: Calibration | None
) -> VarianceEstimator:
    """An estimator with no variance but that of nonresponse and of any reference survey."""
    if fit is None:
        return VarianceEstimator(weights)
    fitted = fitted_sample(fit)
    if not fitted.has_phases and not fitted.has_reference_errors:
        return VarianceEstimator(weights, caveats=fitted.caveats)
    fitted.check_not_skipped("linearise")
    certain = Stage.of_independent_units(np.zeros(len(fitted.origin.weights)))
    return _fit_estimator(weights, fitted, fitted.locate(reader), Sample([certain], stated=False))


def _cached_fit_estimator(
    reader: Reader, units: Units, weights: Floats, fitted: FittedSample, sampling: SampleArguments
) -> TaylorVariance:
    rows = fitted.locate(reader)
    adds_nothing = fitted.is_whole(rows) and not sampling.names_a_design and not units.ids
    if adds_nothing and isinstance(kept := fitted.kept_estimator, TaylorVariance):
        return kept
    sample = _sample_of_fit(reader, units, fitted, sampling)
    estimator = _fit_estimator(weights, fitted, rows, sample)
    if adds_nothing and len(rows) <= _MOST_ROWS_KEPT:
        fitted.kept_estimator = estimator
    return estimator


def _fit_estimator(
    weights: Floats, fitted: FittedSample, rows: Ints, sample: Sample
) -> TaylorVariance:
    finite, clusters, caveats = sample.is_finite, sample.clusters, fitted.caveats
    inclusion = sample.inclusion if finite else None
    linearisation = fitted.linearisation(rows, sample.stages, inclusion, replicated=False)
    origin, places = fitted.origin, fitted.in_origin(rows)
    clusters = clusters if origin.is_whole(places) else clusters.of(places)
    if inclusion is not None:
        caveats |= nonresponse_caveat(inclusion, origin.base)
        inclusion = inclusion[places]
        if (retention := linearisation.retention) is not None:
            retention = retention[fitted.units.of_row[rows]]
            inclusion = inclusion * retention
            uncertain = np.where(retention < 1, origin.units.of_row[places], -1)
            clusters = clusters.with_separate_units(uncertain)
    return TaylorVariance(
        weights,
        linearisation,
        clusters=clusters,
        stated=sample.stated,
        finite=finite,
        inclusion=0.0 if inclusion is None else inclusion,
        caveats=caveats,
        effects=fitted.effects(weights, linearisation, sample.stages, local=False),
        small_sources=SmallSources.of(linearisation),
    )


def _replicate_estimator(
    reader: Reader, weights: Floats, matrix: ReplicateMatrix, fitted: FittedSample | None
) -> ReplicateVariance:
    caveats, soft, effects, small = matrix.caveats, None, None, None
    passed = matrix.passed_with(weights)
    clusters = passed or matrix.clusters(weights)
    if fitted is None:
        caveats |= matrix.fit_caveats
        if passed is None and warn_if_mismatched(matrix, weights, reader.frame):
            caveats |= Caveat.MISMATCH
        elif passed is None:
            matrix.note_passed(weights, clusters)
    elif np.isnan(fitted.weights).any():
        caveats |= matrix.fit_caveats
    else:
        rows, caveats = fitted.locate(reader), caveats | fitted.doubts
        linearisation = fitted.linearisation(rows, [], fitted.drawing.inclusion, replicated=True)
        soft = linearisation if fitted.has_uncertain_totals or linearisation.phases else None
        effects = fitted.effects_on_replicates(weights, linearisation, matrix.replicates.method)
        small = SmallSources.of(linearisation)
    is_wrapped = fitted is not None and fitted.weighting.is_given and not matrix.knows_clusters
    is_unverified = matrix.made_from is None or is_wrapped
    return ReplicateVariance(
        weights,
        matrix,
        is_unverified and not caveats & (Caveat.MISMATCH | Caveat.MISMATCH_IN_FIT),
        soft,
        clusters=clusters,
        stated=matrix.stated,
        caveats=caveats,
        effects=effects,
        small_sources=small,
    )


def _sample_of_fit(
    reader: Reader, units: Units, fitted: FittedSample, sampling: SampleArguments
) -> Sample:
    """The design on the whole fitted frame, since residuals reach rows that a filter removed."""
    if fitted.drawing.sample is not None and not sampling.names_a_design:
        return fitted.drawing.sample
    if fitted.drawing.sample is not None and sampling.design is None:
        check_unused("with a fit that has a design; pass a whole design=", **sampling.shorthand)
    design, rows = sampling.as_design(), fitted.in_origin(fitted.locate(reader))
    fitted = fitted.origin
    if not fitted.is_whole(rows):
        earlier = Reader(fitted.frame)
        added_ids = [] if fitted.units.ids else units.ids
        ids = [_column_as_fitted(column, reader, earlier, rows) for column in added_ids]
        design = _design_as_fitted(design, reader, earlier, rows)
        reader, units = earlier, Units.read(earlier, ids)
    if fitted.units.households is not None:
        units = fitted.units
    return read_sample(reader, units, fitted.base != 0, design, stated=sampling.design is not None)


def _design_as_fitted(
    design: SampleDesign, reader: Reader, earlier: Reader, rows: Ints
) -> SampleDesign:
    def numbers(column: Column | None) -> Column | None:
        if column is None or (is_number(column) and not reader.has(column)):
            return column
        return _column_as_fitted(column, reader, earlier, rows, same_values=True)

    strata, psu = (
        [_column_as_fitted(column, reader, earlier, rows) for column in reader.listed(spec)] or None
        for spec in (design.strata, design.psu)
    )
    return replace(
        design,
        strata=strata,
        psu=psu,
        population=numbers(design.population),
        probability=numbers(design.probability),
        within=design.within and _design_as_fitted(design.within, reader, earlier, rows),
    )


def _column_as_fitted(
    column: Column, reader: Reader, earlier: Reader, rows: Ints, *, same_values: bool = False
) -> pd.Series:
    """A column of the design, on all the rows that were fitted."""
    now = reader.series(column, "design")
    complete = np.bincount(rows, minlength=earlier.length).all()
    with suppress(InputError):
        if complete:
            then = now.take(first_of(rows, earlier.length)).set_axis(earlier.frame.index)
        else:
            then = earlier.series(column, "design")
        # Labels and types may have changed, as long as they mark out the same groups.
        old, new = encode_column(then.take(rows)), encode_column(now)
        alike = len({Key(columns, len(rows)).size for columns in ([old], [new], [old, new])}) == 1
        if alike and (not same_values or np.array_equal(then.take(rows), now)):
            return then
    raise InputError(
        f"{quoted(now.name)} has been added or changed since the fit, so it is not known for "
        "the rows that were filtered out. Estimate on the whole frame, with by=."
    )
