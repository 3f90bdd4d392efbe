"""`rake` and its siblings, from the frame to the result."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
from pandera.pandas import DataFrameSchema

from pdcalib.columns import rules
from pdcalib.columns.reader import Reader
from pdcalib.columns.schemas import apply_schema, schema_of
from pdcalib.columns.source import snapshot
from pdcalib.columns.units import Units
from pdcalib.design.from_frame import design_weights, read_sample, warn_if_other_population
from pdcalib.design.sample_design import SampleDesign, check_design
from pdcalib.diagnosis.diagnosis import Diagnosis
from pdcalib.encoding.builder import ProblemBuilder, Start
from pdcalib.encoding.inputs import Inputs
from pdcalib.errors import warn
from pdcalib.fitting.arguments import FitArguments
from pdcalib.fitting.fitter import Fitter
from pdcalib.fitting.options import Options, read_options
from pdcalib.fitting.replicate_fits import calibrate_replicates
from pdcalib.fitting.requirements import require_for_options
from pdcalib.margins.stated import StatedMargin
from pdcalib.results.calibration import Calibration, fitted_sample
from pdcalib.results.describing import say_method
from pdcalib.results.notices import announce
from pdcalib.variance.caveats import NO_CAVEAT, Caveat
from pdcalib.variance.replication.matrix import ReplicateMatrix
from pdcalib.variance.replication.mismatch_checks import warn_if_mismatched
from pdcalib.variance.replication.replicates import Replicates, shape_of, stated_weights


def rake(frame: pd.DataFrame, arguments: FitArguments) -> pd.Series:
    options = read_options(arguments)
    options.check_no_borrowing("in rake")
    fitted = fitted_sample(calibrate(arguments.reader(frame), arguments, options))
    # Nothing else holds these weights, so the copy that `.weights` makes can be spared.
    weights = np.require(fitted.weights, requirements="W")
    return pd.Series(weights, frame.index, name="weight", copy=False)


def fit(
    frame: pd.DataFrame,
    arguments: FitArguments,
    replicates: Replicates | None,
    design: SampleDesign | None,
) -> Calibration:
    options, reader = read_options(arguments), arguments.reader(snapshot(frame))
    if design is not None:
        check_design("design", design)
        if arguments.weight is None:
            units = Units.read(reader, arguments.household)
            arguments = replace(arguments, weight=design_weights(reader, units, design))
    if arguments.weight is None:
        arguments = replace(arguments, weight=stated_weights(replicates, reader))
    return calibrate(reader, arguments, options, replicates=replicates, design=design)


def diagnose(frame: pd.DataFrame, arguments: FitArguments) -> Diagnosis:
    options = read_options(arguments)
    return Fitter.of(ProblemBuilder(arguments.reader(frame), arguments), options).diagnose()


def validate(frame: pd.DataFrame, arguments: FitArguments) -> None:
    """All that `fit` does before it solves."""
    options = read_options(arguments)
    Fitter.of(ProblemBuilder(arguments.reader(frame), arguments), options)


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
    replicates: Replicates | None = None,
    design: SampleDesign | None = None,
    stated_margins: list[StatedMargin] | None = None,
    subject: str = "",
) -> Calibration:
    """A result that outlives the call needs a reader of a snapshot."""
    start, bases = Start.read(reader, inputs), None
    units = start.units
    if replicates is not None:
        options.check_no_borrowing("with replicates=")
        with reader.faults.collecting():
            bases = ReplicateMatrix(replicates, reader)
            bases.require_constant(reader, units)
            if start.weighted is not None:
                start = replace(start, weighted=start.weighted | units.of(bases.means[1] != 0))
    builder = ProblemBuilder(reader, inputs, stated_margins, start)
    # Bounds on weights scale with each unit's replicate factor, so rows cannot be merged.
    fitter = Fitter.of(builder, options, merge=bases is None or not options.bounds.on_weights)
    sample = None
    if design is not None:
        sampled = units.to_rows(builder.base != 0)
        sample = read_sample(reader, units, sampled, design, stated=True)
        warn_if_other_population(sample, design, units, units.to_rows(builder.base))
    if bases is not None and warn_if_mismatched(bases, units.to_rows(builder.base), reader.frame):
        bases.caveats |= Caveat.MISMATCH_IN_FIT
    if options.bounds.on_weights and rules.in_replicate.get():
        warn(
            "Within apply, weight_bounds= and trim= do not scale with a replicate's factors, so "
            "standard errors come out too small. Pass the replicates to df.calib.fit instead."
        )
    outcome = fitter.fit(fitter.encoded, subject)
    announce(outcome, subject)
    inputs_read = _inputs(builder, options, bases)
    identity = units.identity(reader, units.to_rows(outcome.weights), inputs_read)
    if bases is not None:
        weights = calibrate_replicates(fitter, outcome, bases)
        soft = Caveat.SOFT_TOTALS if outcome.encoded.controls.se.any() else NO_CAVEAT
        replicates = bases.refitted(weights, identity, sample, soft)
    regions = _regions(builder, fitter) if outcome.donors else {}
    settings = _settings(options, replicates)
    return Calibration(outcome, identity, settings, regions, replicates, sample)


def _inputs(
    builder: ProblemBuilder, options: Options, bases: ReplicateMatrix | None
) -> list[Hashable] | None:
    """The columns that a row's weight and replicate weights follow from, if they do."""
    own = builder.reader.columns_read() if options.covariance is None else None
    if bases is None or builder.units.ids or own is None:
        return own
    return None if bases.inputs is None else [*own, *bases.inputs]


def _regions(builder: ProblemBuilder, fitter: Fitter) -> dict[Hashable, pd.Index]:
    """Each area's label in every column that a borrowed row must take from its new area."""
    names = [name for margin in fitter.encoded.controls.margins for name in margin.regions.names]
    found = {}
    for name in dict.fromkeys([*builder.areas.names, *names]):
        regions = builder.areas.regions([name])
        found[name] = regions.index().take(regions.of_area)
    return found


def _settings(options: Options, replicates: Replicates | None) -> dict[str, str]:
    settings = {"Method": say_method(options)}
    if replicates is not None:
        settings["Replicates"] = f"{shape_of(replicates)[1]} ({replicates.method})"
    return settings
