"""`rake` and its siblings, from the frame to the result."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from pandera.pandas import DataFrameSchema

from pdcalib.arrays import Seed
from pdcalib.columns import rules
from pdcalib.columns.reader import Reader
from pdcalib.columns.schemas import apply_schema, schema_of
from pdcalib.columns.source import Column, Columns, snapshot
from pdcalib.columns.units import Units
from pdcalib.design.from_frame import read_sample, warn_if_other_population
from pdcalib.design.sample_design import SampleDesign
from pdcalib.diagnosis.diagnosis import Diagnosis
from pdcalib.encoding.builder import Inputs, ProblemBuilder, Start
from pdcalib.errors import InfeasibleError, check_unused, warn
from pdcalib.fitting.options import FitArguments, Options, read_options, require_for_options
from pdcalib.fitting.steps.calibrating import check_no_idle_options
from pdcalib.fitting.steps.chain import Chain, PosedCalibration, Step, Steps, read_steps
from pdcalib.fitting.steps.nonresponse import Nonresponse
from pdcalib.margins.stated import StatedMargin
from pdcalib.results.calibration import Calibration, fitted_sample
from pdcalib.results.notices import announce
from pdcalib.results.reporting import say_method
from pdcalib.results.weighting import FittedSample, Weighting
from pdcalib.variance.caveats import Caveat
from pdcalib.variance.replication.from_design import MadeMethod, make_replicates
from pdcalib.variance.replication.matrix import ReplicateMatrix
from pdcalib.variance.replication.mismatch_checks import warn_if_mismatched
from pdcalib.variance.replication.replicates import Replicates, shape_of
from pdcalib.variance.sample_arguments import SampleArguments


def rake(frame: pd.DataFrame, arguments: FitArguments, steps: Steps = None) -> pd.Series:
    options, listed = read_options(arguments), read_steps(steps)
    options.check_no_borrowing("in rake")
    fitted = fitted_sample(calibrate(arguments.reader(frame), arguments, options, steps=listed))
    # Nothing else holds these weights, so the copy that `.weights` makes can be spared.
    weights = np.require(fitted.weights, requirements="W")
    return pd.Series(weights, frame.index, name="weight", copy=False)


def fit(
    frame: pd.DataFrame,
    arguments: FitArguments,
    steps: Steps,
    replicates: Replicates | MadeMethod | None,
    design: SampleDesign | None,
    rng: Seed,
) -> Calibration:
    options, reader = read_options(arguments), arguments.reader(snapshot(frame))
    listed = read_steps(steps)
    sampling = SampleArguments(
        weight=arguments.weight, household=arguments.household, design=design
    )
    if isinstance(replicates, str):
        seed = None if replicates in ("jk1", "jkn", "sdr") else rng
        replicates = make_replicates(reader.frame, sampling, replicates, rng=seed)
    else:
        check_unused('unless replicates= names a method, such as "bootstrap"', rng=rng)
    weight = replace(sampling, replicates=replicates).effective_weight(reader)
    arguments = replace(arguments, weight=weight)
    return calibrate(reader, arguments, options, steps=listed, replicates=replicates, design=design)


def diagnose(frame: pd.DataFrame, arguments: FitArguments, steps: Steps) -> Diagnosis:
    """The diagnosis of the first calibration that fails, or else of the last."""
    try:
        return _last_calibration(frame, arguments, steps).fitter.diagnose()
    except InfeasibleError as error:
        return cast(Diagnosis, error.diagnosis)


def validate(frame: pd.DataFrame, arguments: FitArguments, steps: Steps) -> None:
    """Do all that `fit` does before it solves the last calibration."""
    _last_calibration(frame, arguments, steps)


def _last_calibration(
    frame: pd.DataFrame, arguments: FitArguments, steps: Steps
) -> PosedCalibration:
    options, reader = read_options(arguments), arguments.reader(frame)
    chain = Chain(reader, arguments, options, Start.read(reader, arguments), replicated=False)
    if listed := read_steps(steps):
        check_no_idle_options(arguments)
    posed = chain.up_to_last_solve(listed) or chain.last_posed()
    reader.warn_of_unused_answers()
    return posed


def schema(frame: pd.DataFrame, arguments: FitArguments) -> DataFrameSchema:
    options = read_options(arguments)
    reader = Reader(apply_schema(frame, arguments.schema)[0])
    reader.take_as_missing(arguments.as_missing)
    require_for_options(ProblemBuilder(reader, arguments), options)
    return schema_of(reader, arguments.schema)


def calibrate(
    reader: Reader,
    inputs: Inputs,
    options: Options,
    *,
    steps: Sequence[Step] = (),
    replicates: Replicates | None = None,
    design: SampleDesign | None = None,
    stated_margins: list[StatedMargin] | None = None,
    subject: str = "",
) -> Calibration:
    """The fit, after any steps. One that outlives the call needs a reader of a snapshot."""
    start, bases = _read_start(reader, inputs, replicates)
    units, chain = start.units, Chain(reader, inputs, options, start, replicated=bases is not None)
    if steps:
        check_no_idle_options(inputs)
    final = chain.up_to_last_solve(steps, stated_margins)
    reader.warn_of_unused_answers()
    sample = None
    if design is not None:
        sample = read_sample(reader, units, units.to_rows(start.base != 0), design, stated=True)
        warn_if_other_population(sample, design, units, units.to_rows(start.base))
    if bases is not None and warn_if_mismatched(bases, units.to_rows(start.base), reader.frame):
        bases.caveats |= Caveat.MISMATCH_IN_FIT
    if final is not None:
        chain.solve(final, subject)
    last = chain.last_posed()
    fits = [step.outcome for step in chain.steps if step.outcome is not None]
    weighting = Weighting(chain.steps, fits[-1] if fits else last.fitter.fit(last.fitter.encoded))
    _announce(weighting, subject)
    inputs_read = _input_columns(reader, units, weighting, bases)
    identity = units.identity(reader, units.to_rows(weighting.weights), inputs_read)
    fitted = FittedSample(weighting, identity, sample, bases.inclusion if bases else None)
    if bases is not None:
        bases.caveats |= fitted.caveats
        weights = chain.replicated(bases)
        replicates = bases.refitted(weights, identity, sample, fitted.left_out_of_replicates())
    regions = _area_labels(last) if weighting.last_fit.donors else {}
    settings = {"Method": say_method(last.fitter.options)} if fits else {}
    if replicates is not None:
        settings["Replicates"] = f"{shape_of(replicates)[1]} ({replicates.method})"
    return Calibration(weighting, fitted, settings, regions, replicates)


def _read_start(
    reader: Reader, inputs: Inputs, replicates: Replicates | None
) -> tuple[Start, ReplicateMatrix | None]:
    start, bases = Start.read(reader, inputs), None
    if replicates is not None:
        with reader.faults.collecting():
            bases = ReplicateMatrix(replicates, reader)
            bases.require_constant(reader, start.units)
            if start.weighted is not None:
                resampled = start.units.of(bases.means[1] != 0)
                start = replace(start, weighted=start.weighted | resampled)
    return start, bases


def _announce(weighting: Weighting, subject: str) -> None:
    for name, step in zip(weighting.names, weighting.steps, strict=True):
        if step.outcome is not None:
            several = len(weighting.calibrations) > 1
            announce(step.outcome, f"{subject}{name.capitalize()}: " if several else subject)
    if rules.in_replicate.get() and any(step.limits_weights for step in weighting.steps):
        warn(
            "Within apply, weight_bounds=, trim= and Trim do not scale with a replicate's factors, "
            "so standard errors come out too small. Pass the replicates to df.calib.fit instead."
        )


def _input_columns(
    reader: Reader, units: Units, weighting: Weighting, bases: ReplicateMatrix | None
) -> list[Hashable] | None:
    """The columns that a row's weight and replicate weights follow from, if they do."""
    tied = any(fit.covariance is not None for fit in weighting.calibrations)
    columns = None if tied else reader.columns_read()
    if bases is None or units.ids or columns is None:
        return columns
    return None if bases.inputs is None else [*columns, *bases.inputs]


def _area_labels(posed: PosedCalibration) -> dict[Hashable, pd.Index]:
    """Each area's label in every column that a borrowed row must take from its new area."""
    margins, areas = posed.fitter.encoded.controls.margins, posed.builder.areas
    names = [name for margin in margins for name in margin.regions.names]
    labels = {}
    for name in dict.fromkeys([*areas.names, *names]):
        regions = areas.regions([name])
        labels[name] = regions.index().take(regions.of_area)
    return labels


def adjust_nonresponse(
    frame: pd.DataFrame, step: Nonresponse, weight: Column | None, household: Columns | None
) -> pd.Series:
    reader, inputs = Reader(frame), FitArguments(weight=weight, household=household)
    options = read_options(inputs)
    chain = Chain(reader, inputs, options, Start.read(reader, inputs), replicated=False)
    chain.apply(step)
    return chain.start.units.series(chain.weights, "weight")
